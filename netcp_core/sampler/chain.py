"""One Markov chain: its state, how it starts, and the kernel that takes it on by whole sweeps.

Before the chains start, a pilot run of a few exact passes with no edges finds the likely segments.
Most ticks almost never hold a change, and a sweep that skips them is that much cheaper. And a long
segment can look hopeless until hundreds of ticks have borne it out, so the filter must know not to
drop it. Both only steer the sampler's effort: any values give the same posterior.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from netcp_core.arrays import Floats, Indices
from netcp_core.impulses.base import empty_network
from netcp_core.impulses.geometric import Geometric
from netcp_core.jit import lean_kernel
from netcp_core.model.segments.onsets import FLAT
from netcp_core.sampler.candidates import Candidates, log_link_odds
from netcp_core.sampler.filter import Workspace, new_workspace
from netcp_core.sampler.graph_moves import MAX_LAGS, Moves, update_graph
from netcp_core.sampler.lattice import Lattice
from netcp_core.sampler.path_update import update_path
from netcp_core.sampler.random import Random, new_random, uniform
from netcp_core.sampler.swaps import Trade, attempt_rate, new_trade, reverse_edge, swap_twins
from netcp_core.state import Network, Paths, changes_of, count_before, empty_paths

PASSES, LEAST_PARTICLES = 3, 200
MARGIN = 20.0  # an edge seldom makes a change more than this much likelier than it is with none
LEAST_CHANCE = 0.025


class Schedule(NamedTuple):
    """What a sweep does beside redrawing every path."""

    learn_graph: bool = True
    least_reversals: float = 0.0  # bounds on the chance of one annealed reversal
    most_reversals: float = 0.0
    reversal_stages: int = 32
    graph_updates: int = 1
    smooth: bool = False  # tally the changes' probabilities, which costs more than their draws


class Tally(NamedTuple):
    """How many sweeps had a change at each node, and a trace for as long as its rows last."""

    changes: Floats
    edges: NDArray[np.bool_]  # (sweeps, edges)
    counts: NDArray[np.int32]  # (sweeps, channels): the number of changes
    reach: Indices  # when smoothing, as `History.reach`


class Chain(NamedTuple):
    """All that a sweep writes. State is `network`, `paths`, `work.random`, `trade.record`."""

    network: Network
    paths: Paths
    work: Workspace
    moves: Moves
    trade: Trade
    series: Indices  # those that a sweep redraws


def new_chain(
    lattice: Lattice,
    candidates: Candidates,
    network: Network,
    particles: int,
    random: Random,
    exact: bool = False,
) -> Chain:
    """A chain at `network`, with no changes yet."""
    nodes, ends = np.diff(lattice.roots), lattice.tick[lattice.roots[1:] - 1]
    work = new_workspace(lattice, network, particles, random, exact)
    moves = Moves(
        reverse=candidates.reverse.copy(),  # a read-only array, as from Dask, would recompile
        required=candidates.required.copy(),
        log_link_odds=log_link_odds(candidates.free_pairs, candidates.max_density),
        score=np.zeros(candidates.channels),
        lags=np.zeros(MAX_LAGS),
        memory=work.memory,
        random=random,
    )
    trade = new_trade(network, empty_paths(nodes, ends))
    return Chain(network, empty_paths(nodes, ends), work, moves, trade, np.arange(nodes.size))


def new_tally(lattice: Lattice, network: Network, sweeps: int = 0) -> Tally:
    edges = np.zeros((sweeps, len(network.present)), bool)
    counts = np.zeros((sweeps, len(network.background)), np.int32)
    return Tally(np.zeros(len(lattice.tick)), edges, counts, np.zeros_like(lattice.reach))


@lean_kernel
def run_sweeps(
    lattice: Lattice, chain: Chain, schedule: Schedule, sweeps: int, tally: Tally
) -> None:
    network, paths, work, moves, trade, redrawn = chain
    for sweep in range(sweeps):
        for series in redrawn:
            update_path(lattice, series, network, paths, series, work, schedule.smooth)
            if schedule.smooth:
                root = lattice.roots[series]
                for node in range(root, lattice.roots[series + 1] - 1):
                    tally.changes[node] += work.history.probability[node - root] * (node > root)
                    tally.reach[node] = work.history.reach[node - root]
        if schedule.learn_graph:
            for _ in range(schedule.graph_updates):
                update_graph(network, paths, moves)
            swap_twins(lattice, network, paths, work.particles, moves)
            rate = min(max(attempt_rate(trade), schedule.least_reversals), schedule.most_reversals)
            if uniform(work.random) < rate:
                reverse_edge(lattice, network, paths, work, moves, trade, schedule.reversal_stages)
        for series in range(0 if schedule.smooth else len(paths.count)):
            root = lattice.roots[series]
            ticks = lattice.tick[root : lattice.roots[series + 1]]
            for change in changes_of(paths, series):
                tally.changes[root + count_before(ticks, change)] += 1
        if sweep < len(tally.edges):
            for edge in range(len(network.present)):
                tally.edges[sweep, edge] = network.present[edge]
            for series in range(len(paths.count)):
                tally.counts[sweep, series % len(network.background)] += paths.count[series]


def focus_visits(lattice: Lattice, channels: int) -> None:
    """Set `lattice.visit_chance` and `reach`. Onset evidence is left alone: it is sparse."""
    if lattice.density == FLAT:
        return
    alone = Candidates.among(channels, allowed=False)
    network = empty_network(Geometric(), channels, alone.leader, alone.follower)
    particles = max(len(lattice.levels) // len(lattice.tick), LEAST_PARTICLES)
    chain = new_chain(lattice, alone, network, particles, new_random(0), exact=True)
    tally = new_tally(lattice, network)
    channel = np.repeat(np.arange(len(lattice.roots) - 1) % channels, np.diff(lattice.roots))
    nodes = np.bincount(channel)
    network.background[:, 1] = 0.02
    for _ in range(PASSES):
        tally.changes.fill(0.0)
        run_sweeps(lattice, chain, Schedule(learn_graph=False, smooth=True), 1, tally)
        network.background[:, 1] = (np.bincount(channel, tally.changes) + 1) / (nodes + 2)
    np.clip(MARGIN * tally.changes, LEAST_CHANCE, 1.0, out=lattice.visit_chance)
    lattice.reach[:] = tally.reach
