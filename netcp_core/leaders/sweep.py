"""Metropolis moves on one follower's leaders and background rates.

An edge is a *key*: its leader's place among the candidates times the number of cells, plus its
cell. The likelihood is the chance of no change at every tick, times the odds of one at each of the
follower's onsets. The first is a sum over edges. The second needs only `quiet`, the chance of no
change at each onset, and an edge multiplies that at the onsets that it could have caused.

An onset with Bayes factor B may be no change. Its term is then `hazard + (1 - hazard) / B`, which
is `1 - quiet` if `quiet` starts from `1 - 1 / B`.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from netcp_core.arrays import Floats, Indices
from netcp_core.jit import inline, lean_kernel, step
from netcp_core.sampler.random import Random, accepts, below, logistic, uniform
from netcp_core.state import count_before

NO_EDGE = -1
BLIND_SHARE = 0.15  # of new edges, which come from the prior and not from the pool
WALK_SHARE = 0.35  # of the moves; the rest are trades
HANDING_SHARE = 0.2  # of the walks
LEAST_RATE, MOST_RATE = 1e-13, 3.0  # a tick; beyond these a hazard loses its digits


class Follower(NamedTuple):
    """All that the likelihood needs. A lag is a column of the tables in `Cells`."""

    first: Indices  # by candidate: where its pairs begin, and then their end
    onset: NDArray[np.uint32]  # by pair: an onset that came while the candidate's impulse was live
    lag: NDArray[np.uint32]
    waited: Floats  # (candidates, lags): how many impulses had no answer up to there, and no more
    sureness: Floats  # by onset: one less the inverse of its Bayes factor
    states: Indices  # by state of the background: where its onsets begin, and then their end
    exposure: Floats  # by state: its ticks that have no onset
    usual_rate: float  # the median of each rate's prior
    required: int  # the first so many candidates always lead
    log_link_odds: Floats  # of one more leader, by the number of others that are not required


class Cells(NamedTuple):
    """The grid of an edge's parameters. The last two are (cells, lags)."""

    parameters: Floats  # (cells, 3): follow, delay and spread
    prior: Floats
    cumulative: Floats  # of the prior
    neighbours: Indices  # (cells, moves): each has as many moves back
    lags: Indices  # from 0
    quiet: Floats  # the chance of no answer at a lag, given none before
    log_unanswered: Floats  # that of none up to and including it


class Chain(NamedTuple):
    keys: Indices  # the edges, and then NO_EDGE at least once
    rates: Floats  # by state
    pool: Indices  # ascending keys, from which most new edges are proposed
    random: Random
    power: float = 1.0  # of the likelihood


class Trace(NamedTuple):
    keys: Indices  # (records, most leaders + 1)
    rates: Floats  # (records, states)
    changes: Floats  # by record: how many are expected
    probability: Floats  # by onset: that it is a change, summed over the records


class Scratch(NamedTuple):
    quiet: Floats  # by onset
    work: Indices  # one number: the pairs and onsets visited


@lean_kernel
def run_sweeps(
    data: Follower, cells: Cells, chain: Chain, moves: int, every: int, trace: Trace, room: Scratch
) -> None:
    """Fill `trace`, with one record for `every` sweeps of so many `moves`."""
    for record in range(len(trace.keys)):
        for _ in range(every):
            _sweep(data, cells, chain, moves, room)
        for slot, key in enumerate(chain.keys):
            trace.keys[record, slot] = key
        for state, rate in enumerate(chain.rates):
            trace.rates[record, state] = rate
        for onset, quiet in enumerate(room.quiet):
            probability = (1.0 - quiet / data.sureness[onset]) / (1.0 - quiet)
            trace.probability[onset] += probability
            trace.changes[record] += probability


@inline
def _sweep(data: Follower, cells: Cells, chain: Chain, moves: int, room: Scratch) -> None:
    for onset, sureness in enumerate(data.sureness):
        room.quiet[onset] = sureness
    count = 0
    while chain.keys[count] != NO_EDGE:
        _apply(data, cells, chain.keys[count], True, room)
        count += 1
    for state in range(len(chain.rates)):
        _redraw_rate(data, state, chain, room.quiet)
    room.work[0] += 4 * len(room.quiet) + 100 * len(chain.rates)
    for _ in range(moves):
        if uniform(chain.random) >= WALK_SHARE:
            count = _trade(data, cells, chain, count, room)
        elif count > 0:
            _walk(data, cells, chain, count, room)


@inline
def _redraw_rate(data: Follower, state: int, chain: Chain, quiet: Floats) -> None:
    """Move a rate, and put it into `quiet`."""
    rates, power, random = chain.rates, chain.power, chain.random
    own, rate = quiet[data.states[state] : data.states[state + 1]], rates[state]
    score = _log_hazards(own, math.exp(-rate)) - rate * data.exposure[state]
    width = 1.0 if below(random, 2) else 1.5 / math.sqrt(1.0 + power * len(own))
    moved = rate * math.exp(width * logistic(random))
    if LEAST_RATE < moved < MOST_RATE:
        rival = _log_hazards(own, math.exp(-moved)) - moved * data.exposure[state]
        # The log of a rate has a standard logistic prior about that of the usual rate.
        prior = moved / rate * ((data.usual_rate + rate) / (data.usual_rate + moved)) ** 2
        if accepts(random, power * (rival - score) + math.log(prior)):
            rates[state] = moved
    background = math.exp(-rates[state])
    for onset in range(len(own)):
        own[onset] *= background


@step
def _log_hazards(quiet: Floats, background: float) -> float:
    total = 0.0
    for first in range(0, len(quiet), 16):  # No product of 16 hazards can underflow.
        product = 1.0
        for onset in range(first, min(first + 16, len(quiet))):
            product *= 1.0 - quiet[onset] * background
        total += math.log(product)
    return total


@inline
def _log_unanswered(data: Follower, cells: Cells, key: int) -> float:
    waited, logs = (
        data.waited[key // len(cells.prior)],
        cells.log_unanswered[key % len(cells.prior)],
    )
    total = 0.0
    for lag in range(len(waited)):
        total += waited[lag] * logs[lag]
    return total


@inline
def _apply(data: Follower, cells: Cells, key: int, is_added: bool, room: Scratch) -> None:
    """Put an edge into `quiet`, or take it out."""
    leader, factors = key // len(cells.prior), cells.quiet[key % len(cells.prior)]
    for pair in range(data.first[leader], data.first[leader + 1]):
        factor = factors[data.lag[pair]]
        room.quiet[data.onset[pair]] *= factor if is_added else 1.0 / factor
    room.work[0] += data.first[leader + 1] - data.first[leader]


@inline
def _gain(data: Follower, cells: Cells, key: int, is_added: bool, room: Scratch) -> float:
    """What `_apply` would add to the log likelihood."""
    leader, factors = key // len(cells.prior), cells.quiet[key % len(cells.prior)]
    total, stop = 0.0, data.first[leader + 1]
    for first in range(data.first[leader], stop, 16):
        before = after = 1.0
        for pair in range(first, min(first + 16, stop)):
            quiet, factor = room.quiet[data.onset[pair]], factors[data.lag[pair]]
            before *= 1.0 - quiet
            after *= 1.0 - quiet * (factor if is_added else 1.0 / factor)
        total += math.log(after / before)
    room.work[0] += 100 + 2 * (stop - data.first[leader])
    unanswered = _log_unanswered(data, cells, key)
    return total + (unanswered if is_added else -unanswered)


@step
def _replaces(
    data: Follower,
    cells: Cells,
    going: tuple[int, int],
    coming: tuple[int, int],
    needed: float,
    room: Scratch,
) -> bool:
    """Replace edges in `quiet`, if that adds more than `needed` to the log likelihood."""
    keys, gain, last = (going[0], going[1], coming[0], coming[1]), 0.0, 0
    for index in range(4):
        last = index if keys[index] != NO_EDGE else last
    for index in range(last + 1):
        if keys[index] != NO_EDGE:
            gain += _gain(data, cells, keys[index], index > 1, room)
            if index < last or gain > needed:
                _apply(data, cells, keys[index], index > 1, room)
    if gain > needed:
        return True
    for index in range(last - 1, -1, -1):
        if keys[index] != NO_EDGE:
            _apply(data, cells, keys[index], index < 2, room)
    return False


@inline
def _walk(data: Follower, cells: Cells, chain: Chain, count: int, room: Scratch) -> None:
    """Move one of the `count` edges to a neighbouring cell, or hand it to another leader."""
    slot, size = below(chain.random, count), len(cells.prior)
    key, cell = chain.keys[slot], chain.keys[slot] % size
    if (
        uniform(chain.random) < HANDING_SHARE
    ):  # Channels that change together are rivals at the same lag.
        to = below(chain.random, len(data.waited)) * size + cell
        if min(key, to) // size < data.required or _is_held(chain.keys[:count], to, size):
            return
    else:
        to = key - cell + cells.neighbours[cell, below(chain.random, cells.neighbours.shape[1])]
    if to == key:
        return
    odds = uniform(chain.random) * cells.prior[cell] / cells.prior[to % size]
    if _replaces(data, cells, (key, NO_EDGE), (to, NO_EDGE), math.log(odds) / chain.power, room):
        chain.keys[slot] = to


@inline
def _is_held(keys: Indices, key: int, size: int) -> bool:
    """Whether its leader has an edge among `keys`."""
    is_held = False
    for other in keys:
        is_held |= other // size == key // size
    return is_held


@inline
def _trade(data: Follower, cells: Cells, chain: Chain, count: int, room: Scratch) -> int:
    """Drop up to two edges and add up to two, as rivals are seldom likely together.

    Returns the new number of edges.
    """
    keys = chain.keys
    dropped, added = _size_of_trade(chain.random)
    kept, log_ratio, size = count - dropped, 0.0, len(cells.prior)
    if kept < 0 or kept + added > len(keys) - 1:
        return count
    for slot in range(count - 1, kept - 1, -1):
        other = below(chain.random, slot + 1)
        keys[slot], keys[other] = keys[other], keys[slot]
    going = keys[kept] if dropped > 0 else NO_EDGE, keys[kept + 1] if dropped > 1 else NO_EDGE
    first = _propose(data, cells, chain) if added > 0 else NO_EDGE
    coming = first, _propose(data, cells, chain) if added > 1 else NO_EDGE
    required = 0
    for index in range(added):
        required += coming[index] // size < data.required
        if _is_held(keys[:kept], coming[index], size):
            return count
    for index in range(dropped):
        required -= going[index] // size < data.required
    if required != 0 or (added == 2 and coming[0] // size == coming[1] // size):
        return count
    for index in range(added):
        log_ratio += _log_worth(data, cells, chain, coming[index], kept + index)
    for index in range(dropped):
        log_ratio -= _log_worth(data, cells, chain, going[index], kept + index)
    needed = (math.log(uniform(chain.random)) - log_ratio) / chain.power
    if not _replaces(data, cells, going, coming, needed, room):
        return count
    for index in range(max(added, dropped)):
        keys[kept + index] = coming[index]
    return kept + added


@inline
def _size_of_trade(random: Random) -> tuple[int, int]:
    """How many edges to drop and to add. Each size is as likely as its reverse."""
    chance, heads = uniform(random), below(random, 2)
    if chance < 0.5:
        return heads, 1 - heads
    if chance < 0.8:
        return 1, 1
    return (1 + heads, 2 - heads) if chance < 0.95 else (2, 2)


@inline
def _propose(data: Follower, cells: Cells, chain: Chain) -> int:
    if uniform(chain.random) > BLIND_SHARE:
        return chain.pool[below(chain.random, len(chain.pool))]
    cell = count_before(cells.cumulative[:-1], uniform(chain.random))
    return below(chain.random, len(data.waited)) * len(cells.prior) + cell


@inline
def _log_worth(data: Follower, cells: Cells, chain: Chain, key: int, others: int) -> float:
    """The log prior and proposal ratios of adding an edge to so many others."""
    prior = cells.prior[key % len(cells.prior)]
    pooled = (count_before(chain.pool, key + 1) - count_before(chain.pool, key)) / len(chain.pool)
    proposal = BLIND_SHARE * prior / len(data.waited) + (1.0 - BLIND_SHARE) * pooled
    return data.log_link_odds[others] + math.log(prior / proposal / (others + 1))
