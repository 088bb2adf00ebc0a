"""The baseline of the paper's Appendix C: Gibbs sampling of one change indicator at a time.

It has the same posterior as `fit` and the same graph moves, but a change can only move by way of a
state with two changes or none, so it mixes far more slowly. It is here to be compared with.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from netcp_core.arrays import Floats
from netcp_core.errors import InputError
from netcp_core.impulses.geometric import Geometric
from netcp_core.jit import inline, lean_kernel, step
from netcp_core.model.segments.base import Segments
from netcp_core.model.segments.onsets import FLAT
from netcp_core.model.ticks import as_recordings
from netcp_core.rivals import Marginals, Sweeps, gather
from netcp_core.sampler.candidates import Candidates
from netcp_core.sampler.chain import new_chain
from netcp_core.sampler.graph_moves import Moves, update_graph
from netcp_core.sampler.lattice import Lattice, build_lattice, call_density
from netcp_core.sampler.random import Random, logistic, new_random
from netcp_core.state import Network, Paths, quiet_hazard, total_weight

Flags = NDArray[np.bool_]
# Redraws one channel's row of the changes, given what `_fill_conditional` left.
Redraw = Callable[[Lattice, Flags, int, Floats, Floats, Floats, Random], None]

SPENT = 1e-9  # an impulse is dropped once its effect on the odds is below this


def fit_single_site(
    y: Any,
    segments: Segments,
    *,
    chains: int = 2,
    sweeps: int = 5000,
    burn_in: int | None = None,
    seed: int = 0,
) -> Marginals:
    """As `fit`, by the paper's baseline sampler, which redraws one tick at a time.

    Args:
        y: (channels, time); one recording.
        segments, chains, sweeps, burn_in, seed: as for `fit`.

    >>> y = nc.simulate_scenario("S1", "ar", length=100).y
    >>> nc.fit_single_site(y, nc.AR(), sweeps=50).change_probability.shape
    (4, 100)
    """
    lattice = build_lattice(recordings := as_recordings(y, segments), segments)
    sparse = len(lattice.tick) != recordings[0].channels * (recordings[0].length + 1)
    if len(recordings) > 1 or sparse or lattice.density == FLAT:
        raise InputError("single-site Gibbs takes one recording of samples, with no tick left out")
    return gather(lambda rng: dense_sweeps(lattice, flip_each, rng), chains, sweeps, burn_in, seed)


def dense_sweeps(lattice: Lattice, redraw: Redraw, rng: np.random.Generator) -> Sweeps:
    """A chain that redraws each channel with `redraw`, and then the graph."""
    channels, length = len(lattice.roots) - 1, int(lattice.tick[-1])
    candidates, random = Candidates.among(channels), new_random(int(rng.integers(2**63)))
    network = candidates.random_network(Geometric(), length, rng)
    chain = new_chain(lattice, candidates, network, 2, random)
    changes, adjacency = np.zeros((channels, length), bool), np.zeros((channels, channels), bool)
    odds, shapes, responses = np.empty(length), np.empty((channels, 2)), np.empty(changes.shape)
    while True:
        for channel in range(channels):
            count = _fill_conditional(network, changes, channel, odds, shapes, responses)
            redraw(lattice, changes, channel, odds, shapes[:count], responses[:count], random)
        _redraw_graph(network, changes, chain.paths, chain.moves)
        adjacency[network.leader, network.follower] = network.present
        yield changes, adjacency


@lean_kernel
def _fill_conditional(
    network: Network, changes: Flags, channel: int, odds: Floats, shapes: Floats, responses: Floats
) -> int:
    """What the other channels say of this one. Returns its number of followers.

    `odds` is of its own change at each tick. For each follower, `shapes` has the impulse's first
    value and the ratio by which it fades, and an impulse multiplies the follower's likelihood at a
    tick by `1 + impulse * response`.
    """
    _fill_hazards(network, changes, channel, channel, odds)
    for tick in range(len(odds)):
        odds[tick] /= 1.0 - odds[tick]
    count = 0
    for edge in network.out_edges[network.out[channel] : network.out[channel + 1]]:
        if network.present[edge]:
            follower, (weight, decay, _) = network.follower[edge], network.parameters[edge]
            shapes[count, 0] = weight / total_weight(network, follower) * decay
            shapes[count, 1] = 1.0 - decay
            _fill_hazards(network, changes, follower, channel, responses[count])
            for tick in range(len(odds)):
                responses[count, tick] = 1.0 / (
                    responses[count, tick] - (not changes[follower, tick])
                )
            count += 1
    return count


@step
def _fill_hazards(
    network: Network, changes: Flags, channel: int, without: int, hazards: Floats
) -> None:
    """A channel's hazard at each tick, less the impulse of the leader `without`."""
    total = total_weight(network, channel)
    quiet = quiet_hazard(network, channel, total)
    for tick in range(len(hazards)):
        hazards[tick] = quiet
    for edge in range(network.into[channel], network.into[channel + 1]):
        if network.present[edge] and network.leader[edge] != without:
            (weight, decay, _), impulse = network.parameters[edge], 0.0
            for tick in range(1, len(hazards)):
                impulse = impulse * (1.0 - decay) if impulse > SPENT * quiet else 0.0
                if changes[network.leader[edge], tick - 1]:
                    impulse = weight / total * decay
                hazards[tick] += impulse


@lean_kernel
def _redraw_graph(network: Network, changes: Flags, paths: Paths, moves: Moves) -> None:
    for channel in range(len(changes)):
        paths.count[channel] = 0
        for tick in range(changes.shape[1]):
            if changes[channel, tick]:
                paths.ticks[paths.start[channel] + paths.count[channel]] = tick
                paths.count[channel] += 1
    update_graph(network, paths, moves)


def flip_each(
    lattice: Lattice,
    changes: Flags,
    channel: int,
    odds: Floats,
    shapes: Floats,
    responses: Floats,
    random: Random,
) -> None:
    """The `Redraw` of single-site Gibbs."""
    totals = lattice.totals[lattice.roots[channel] : lattice.roots[channel + 1]]
    model = lattice.density, lattice.constants, np.empty(totals.shape[1])
    _flip_each(changes[channel], totals, model, odds, shapes, responses, random)


@lean_kernel
def _flip_each(
    path: Flags,
    totals: Floats,
    model: tuple[int, Floats, Floats],
    odds: Floats,
    shapes: Floats,
    responses: Floats,
    random: Random,
) -> None:
    before, after = 0, 0  # the changes on either side of `tick`, or the ends
    for tick in range(1, len(path)):
        while after <= tick or (after < len(path) and not path[after]):
            after += 1
        split = _log_density(totals, before, tick, model) + _log_density(totals, tick, after, model)
        ratio = odds[tick]
        for follower in range(len(shapes)):
            (fresh, fade), renewed, kept = shapes[follower], 1.0, 1.0
            stale = fresh * fade ** (tick - before) if before else 0.0
            for response in responses[follower, tick + 1 : after + 1]:
                renewed, kept = renewed * (1.0 + fresh * response), kept * (1.0 + stale * response)
                fresh, stale = fresh * fade, stale * fade
                if fresh < SPENT / len(path):
                    break
            ratio *= renewed / kept
        log_odds = split - _log_density(totals, before, after, model) + math.log(ratio)
        path[tick] = logistic(random) < log_odds
        before = tick if path[tick] else before


@inline
def _log_density(totals: Floats, start: int, stop: int, model: tuple[int, Floats, Floats]) -> float:
    address, constants, statistics = model
    for column in range(len(statistics)):
        statistics[column] = totals[stop, column] - totals[start, column]
    return call_density(address, statistics, constants)
