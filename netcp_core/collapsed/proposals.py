"""Where to try an edge: near where the chain has held it, near a first guess, or anywhere.

An edge's *place* is its follow and spread as the sampler's coordinates, with the log of its delay
between them. A *bump* is a normal distribution about a place, as wide as the data would leave it.
"""

import math
from typing import NamedTuple

import numpy as np

from netcp_core.arrays import Floats, Indices
from netcp_core.impulses.delayed import MAX_SPREAD, MIN_DELAY, MIN_SPREAD, to_coordinate, to_value
from netcp_core.jit import inline, lean_kernel, step
from netcp_core.sampler.graph_moves import guess_edge, observe_lags
from netcp_core.sampler.random import Random, below, logistic, uniform
from netcp_core.state import (
    MAX_COORDINATE,
    NONE,
    Network,
    Paths,
    Triple,
    logistic_density,
    quantile_at,
)

PRIOR_SHARE, GUESS_SHARE = 0.1, 0.25  # The rest of the places come from where an edge has been.
LEAST_PICK_WEIGHT = 0.04  # of an edge that was never held, against one that always was
MOST_BUMPS, MOST_GUESSES, BUMPS_IN_ALL = 32, 12, 80_000
MOST_SETS, SETS_IN_ALL, LARGEST_SET = 192, 8_000, 6
WIDEST = 0.8

TIGHT_SPREAD = 0.025


class Memory(NamedTuple):
    """What a chain has learned to propose.

    `guesses` come from the lags seen in burn-in. `bumps` are a fair sample of all the places where
    an edge has been, so they change ever more slowly, and that leaves the posterior as it is.
    """

    guesses: Floats  # (edges, bumps, 6): a place, and its widths
    bumps: Floats
    held: Indices  # by edge: after how many sweeps it was present
    # Whole sets of a channel's edges, kept in the same way: (channels, sets, LARGEST_SET, ...).
    set_edges: Indices  # NONE after a set's last
    set_bumps: Floats
    set_born: Indices  # (channels, sets): `sets_seen` when each was kept
    sets_seen: Indices  # by channel


def new_memory(channels: int, edges: int) -> Memory:
    bumps = int(np.clip(BUMPS_IN_ALL // max(edges, 1), 3, MOST_BUMPS))
    sets = channels, int(np.clip(SETS_IN_ALL // channels, 4, MOST_SETS)), LARGEST_SET
    return Memory(
        guesses=np.ones((edges, min(bumps, MOST_GUESSES), 6)),
        bumps=np.ones((edges, bumps, 6)),
        held=np.zeros(edges, np.int64),
        set_edges=np.full(sets, NONE),
        set_bumps=np.ones((*sets, 6)),
        set_born=np.zeros(sets[:2], np.int64),
        sets_seen=np.zeros(channels, np.int64),
    )


@step
def place_of(network: Network, edge: int) -> Triple:
    """Parameters outside the prior's range, as from a graph made by hand, are brought into it."""
    values, longest = network.parameters[edge], network.max_delay + 0.5
    delay = min(max(values[1], MIN_DELAY * (1.0 + 1e-9)), longest * (1.0 - 1e-9))
    return (
        to_coordinate(network, 0, values[0]),
        math.log(delay),
        to_coordinate(network, 2, values[2]),
    )


@step
def put_at(network: Network, edge: int, place: Triple) -> None:
    network.parameters[edge, 0] = to_value(network, 0, place[0])
    network.parameters[edge, 1] = math.exp(place[1])
    network.parameters[edge, 2] = to_value(network, 2, place[2])


@step
def prior_density(max_delay: int, place: Triple) -> float:
    low, high = math.log(MIN_DELAY), math.log(max_delay + 0.5)
    if not low < place[1] < high or max(abs(place[0]), abs(place[2])) > MAX_COORDINATE:
        return 0.0
    return logistic_density(place[0]) * logistic_density(place[2]) / (high - low)


@step
def widths_at(network: Network, place: Triple, chances: float) -> Triple:
    """About the standard errors of an edge at this place, whose leader changed `chances` times."""
    follow, spread = to_value(network, 0, place[0]), to_value(network, 2, place[2])
    answers, quantile = follow * chances + 1.0, quantile_at(place[2])
    # Lags are whole ticks, which blurs them as a jitter of 0.2 would.
    scale = math.sqrt(spread**2 + (network.jitter**2 + 0.2**2) * math.exp(-2.0 * place[1]))
    slope = math.log(MAX_SPREAD / MIN_SPREAD) * quantile * (1.0 - quantile) * (spread / scale) ** 2
    return (
        min(1.6 / (1.0 + follow) / math.sqrt((1.0 - follow) * answers + 1e-12), WIDEST),
        min(1.6 * scale / math.sqrt(answers), WIDEST),
        min(0.8 / (slope * math.sqrt(answers)), WIDEST),
    )


@step
def _normal(random: Random) -> float:
    return math.sqrt(-2.0 * math.log(uniform(random))) * math.cos(math.tau * uniform(random))


@step
def near(centre: Triple, widths: Triple, size: float, random: Random) -> Triple:
    """A draw from a bump, made `size` times as wide."""
    return (
        centre[0] + size * widths[0] * _normal(random),
        centre[1] + size * widths[1] * _normal(random),
        centre[2] + size * widths[2] * _normal(random),
    )


@inline
def bump_density(centre: Triple, widths: Triple, size: float, place: Triple) -> float:
    square, volume = 0.0, math.tau**1.5
    for which in range(3):
        square += ((place[which] - centre[which]) / (size * widths[which])) ** 2
        volume *= size * widths[which]
    return math.exp(-0.5 * square) / volume if square < 100.0 else 0.0


@inline
def unpack(bump: Floats) -> tuple[Triple, Triple]:
    return (bump[0], bump[1], bump[2]), (bump[3], bump[4], bump[5])


@step
def keep(network: Network, edge: int, chances: float, bump: Floats) -> None:
    """Put a bump where the edge's parameters are now."""
    place = place_of(network, edge)
    widths = widths_at(network, place, chances)
    for which in range(3):
        bump[which], bump[3 + which] = place[which], widths[which]


@inline
def remember(network: Network, memory: Memory, edge: int, chances: float, random: Random) -> None:
    slot, slots = memory.held[edge], memory.bumps.shape[1]
    memory.held[edge] += 1
    if slot >= slots:
        slot = below(random, slot + 1)
    if slot < slots:
        keep(network, edge, chances, memory.bumps[edge, slot])


@step
def set_pick_chances(memory: Memory, first: int, stop: int, pick_chance: Floats) -> None:
    """Give each of a channel's edges its chance of being proposed. The seldom held get extra."""
    total, most = 0.0, 1
    for edge in range(first, stop):
        most = max(most, memory.held[edge])
    for edge in range(first, stop):
        pick_chance[edge] = LEAST_PICK_WEIGHT + math.sqrt(memory.held[edge] / most)
        total += pick_chance[edge]
    for edge in range(first, stop):
        pick_chance[edge] /= total


@step
def pick_edge(pick_chance: Floats, first: int, stop: int, random: Random) -> int:
    edge, left = first, uniform(random)
    while edge < stop - 1 and left > pick_chance[edge]:
        edge, left = edge + 1, left - pick_chance[edge]
    return edge


@step
def pick_place(memory: Memory, max_delay: int, edge: int, random: Random) -> Triple:
    kind, kept = uniform(random), min(memory.held[edge], memory.bumps.shape[1])
    if kind < PRIOR_SHARE:
        span = math.log((max_delay + 0.5) / MIN_DELAY)
        return logistic(random), math.log(MIN_DELAY) + span * uniform(random), logistic(random)
    is_guess = kept == 0 or kind < PRIOR_SHARE + GUESS_SHARE
    bumps = memory.guesses[edge] if is_guess else memory.bumps[edge, :kept]
    centre, widths = unpack(bumps[below(random, len(bumps))])
    return near(centre, widths, 1.0, random)


@step
def over_prior(memory: Memory, max_delay: int, edge: int, place: Triple) -> float:
    """The density of `pick_place`, over the prior's."""
    density = guessed = _mean_density(memory.guesses[edge], place)
    if memory.held[edge] > 0:
        density = _mean_density(memory.bumps[edge, : memory.held[edge]], place)
    density = GUESS_SHARE * guessed + (1.0 - PRIOR_SHARE - GUESS_SHARE) * density
    return PRIOR_SHARE + density / prior_density(max_delay, place)


@step
def _mean_density(bumps: Floats, place: Triple) -> float:
    total = 0.0
    for slot in range(len(bumps)):
        centre, widths = unpack(bumps[slot])
        total += bump_density(centre, widths, 1.0, place)
    return total / len(bumps)


@lean_kernel
def guess_edges(network: Network, paths: Paths, memory: Memory, lags: Floats) -> None:
    """Guess each edge from its channels' lags. These depend on the paths, so only burn-in may.

    An edge's first guess is that all its lags are of one kind. But they can fall in several tight
    clusters, such as one for each phase, so the other guesses are tight and lie at their quantiles.
    """
    for edge in range(len(network.present)):
        values, guesses = network.parameters[edge], memory.guesses[edge]
        own, (centre, _) = (values[0], values[1], values[2]), guess_edge(network, paths, edge, lags)
        chances, answered = observe_lags(network, paths, edge, lags)
        for which in range(3):
            values[which] = to_value(network, which, centre[which])
        kept = min(answered, len(lags))
        for slot in range(len(guesses)):
            if slot > 0 and kept > 0:
                delay, alike = lags[int((slot - 0.5) / (len(guesses) - 1) * kept)], 0
                for lag in lags[:kept]:
                    alike += abs(lag - delay) <= 2.0 * (1.0 + TIGHT_SPREAD * delay)
                values[0] = (alike * answered / kept + 1.0) / (chances + 2.0)
                values[1], values[2] = delay, TIGHT_SPREAD
            keep(network, edge, float(chances), guesses[slot])
        values[0], values[1], values[2] = own
