"""Metropolis moves on one follower's leaders and background rates, at several temperatures.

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

NO_EDGE = -1
BLIND_SHARE = 0.15  # of new edges, which come from the prior and not from the pool
WALK_SHARE = 0.35  # of the moves; the rest are trades
LEAST_RATE, MOST_RATE = 1e-13, 3.0  # a tick; beyond these a hazard loses its digits


class Follower(NamedTuple):
    """All that the likelihood needs. A lag is a column of the cells' cells."""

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
    """Each temperature has a *replica*. `replica[0]` is the one that samples the posterior."""

    powers: Floats  # of the likelihood, by temperature
    replica: Indices  # by temperature
    keys: Indices  # (replicas, most leaders + 1): the edges, then NO_EDGE
    rates: Floats  # (replicas, states)
    pool: Indices  # ascending keys, from which most new edges are proposed
    random: Random


class Trace(NamedTuple):
    keys: Indices  # (records, temperatures, most leaders + 1)
    rates: Floats  # (records, states); this and the rest are of the first temperature
    changes: Floats  # by record: how many are expected
    probability: Floats  # by onset: that it is a change, summed over the records


class Scratch(NamedTuple):
    quiet: Floats  # by onset
    scores: Floats  # by replica: its log likelihood, or NaN until it has been updated
    work: Indices  # one number: the pairs and onsets visited


@lean_kernel
def run_sweeps(
    data: Follower, cells: Cells, chain: Chain, moves: int, every: int, trace: Trace, room: Scratch
) -> None:
    """Fill `trace`, with one record for `every` sweeps. A replica gets `moves` in each sweep."""
    for record in range(len(trace.keys)):
        for _ in range(every):
            _exchange(chain, room.scores)
            for level in range(len(chain.powers) - 1, -1, -1):
                _update(data, cells, chain, level, moves, room)
        for level in range(len(chain.powers)):
            for slot in range(chain.keys.shape[1]):
                trace.keys[record, level, slot] = chain.keys[chain.replica[level], slot]
        for state in range(len(data.exposure)):
            trace.rates[record, state] = chain.rates[chain.replica[0], state]
        for onset, quiet in enumerate(room.quiet):  # The first temperature was the last to use it.
            probability = (1.0 - quiet / data.sureness[onset]) / (1.0 - quiet)
            trace.probability[onset] += probability
            trace.changes[record] += probability


@inline
def _update(
    data: Follower, cells: Cells, chain: Chain, level: int, moves: int, room: Scratch
) -> None:
    replica, power = chain.replica[level], chain.powers[level]
    keys, rates, quiet = chain.keys[replica], chain.rates[replica], room.quiet
    count, score = 0, 0.0
    for onset in range(len(quiet)):
        quiet[onset] = data.sureness[onset]
    while keys[count] != NO_EDGE:
        score += _log_unanswered(data, cells, keys[count])
        _apply(data, cells, keys[count], True, room)
        count += 1
    for state in range(len(rates)):
        score += _redraw_rate(data, state, rates, power, quiet, chain.random)
    room.work[0] += 4 * len(quiet) + 100 * len(rates)
    for _ in range(moves):
        if uniform(chain.random) < WALK_SHARE:
            score += _walk(data, cells, chain, keys[:count], power, room)
        else:
            count, gain = _trade(data, cells, chain, keys, count, power, room)
            score += gain
    room.scores[replica] = score


@inline
def _exchange(chain: Chain, scores: Floats) -> None:
    """Neighbouring temperatures may swap replicas, the hottest first, so that news travels far."""
    for level in range(len(chain.powers) - 2, -1, -1):
        cold, hot = chain.replica[level], chain.replica[level + 1]
        gap = chain.powers[level] - chain.powers[level + 1]
        if accepts(chain.random, gap * (scores[hot] - scores[cold])):
            chain.replica[level], chain.replica[level + 1] = hot, cold


@inline
def _redraw_rate(
    data: Follower, state: int, rates: Floats, power: float, quiet: Floats, random: Random
) -> float:
    """Move a rate, and put it into `quiet`. Returns its state's part of the log likelihood."""
    own, rate = quiet[data.states[state] : data.states[state + 1]], rates[state]
    score = _log_hazards(own, math.exp(-rate)) - rate * data.exposure[state]
    width = 1.0 if below(random, 2) else 1.5 / math.sqrt(1.0 + power * len(own))
    moved = rate * math.exp(width * logistic(random))
    if LEAST_RATE < moved < MOST_RATE:
        rival = _log_hazards(own, math.exp(-moved)) - moved * data.exposure[state]
        # The log of a rate has a standard logistic prior about that of the usual rate.
        prior = moved / rate * ((data.usual_rate + rate) / (data.usual_rate + moved)) ** 2
        if accepts(random, power * (rival - score) + math.log(prior)):
            rates[state], score = moved, rival
    background = math.exp(-rates[state])
    for onset in range(len(own)):
        own[onset] *= background
    return score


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
def _replaced(
    data: Follower,
    cells: Cells,
    going: tuple[int, int],
    coming: tuple[int, int],
    needed: float,
    room: Scratch,
) -> float:
    """Replace edges if that gains more than `needed`. Returns the gain, or else NaN."""
    keys, gain, last = (going[0], going[1], coming[0], coming[1]), 0.0, 0
    for index in range(4):
        last = index if keys[index] != NO_EDGE else last
    for index in range(last + 1):
        if keys[index] != NO_EDGE:
            gain += _gain(data, cells, keys[index], index > 1, room)
            if index < last or gain > needed:
                _apply(data, cells, keys[index], index > 1, room)
    if gain > needed:
        return gain
    for index in range(last - 1, -1, -1):
        if keys[index] != NO_EDGE:
            _apply(data, cells, keys[index], index < 2, room)
    return math.nan


@inline
def _walk(
    data: Follower, cells: Cells, chain: Chain, keys: Indices, power: float, room: Scratch
) -> float:
    """Move one edge to a neighbouring cell. Returns the gain in log likelihood."""
    if len(keys) == 0:
        return 0.0
    slot = below(chain.random, len(keys))
    key, cell = keys[slot], keys[slot] % len(cells.prior)
    to = cells.neighbours[cell, below(chain.random, cells.neighbours.shape[1])]
    if to == cell:
        return 0.0
    needed = math.log(uniform(chain.random) * cells.prior[cell] / cells.prior[to]) / power
    gain = _replaced(data, cells, (key, NO_EDGE), (key - cell + to, NO_EDGE), needed, room)
    if math.isnan(gain):
        return 0.0
    keys[slot] = key - cell + to
    return gain


@inline
def _trade(
    data: Follower,
    cells: Cells,
    chain: Chain,
    keys: Indices,
    count: int,
    power: float,
    room: Scratch,
) -> tuple[int, float]:
    """Drop up to two edges and add up to two, as rivals are seldom likely together.

    Returns the new number of edges, and the gain in log likelihood.
    """
    dropped, added = _size_of_trade(chain.random)
    kept, log_ratio, size = count - dropped, 0.0, len(cells.prior)
    if kept < 0 or kept + added > len(keys) - 1:
        return count, 0.0
    for slot in range(count - 1, kept - 1, -1):
        other = below(chain.random, slot + 1)
        keys[slot], keys[other] = keys[other], keys[slot]
    going = keys[kept] if dropped > 0 else NO_EDGE, keys[kept + 1] if dropped > 1 else NO_EDGE
    first = _propose(data, cells, chain) if added > 0 else NO_EDGE
    coming = first, _propose(data, cells, chain) if added > 1 else NO_EDGE
    required = 0
    for index in range(added):
        required += coming[index] // size < data.required
        for slot in range(kept):
            if keys[slot] // size == coming[index] // size:
                return count, 0.0
    for index in range(dropped):
        required -= going[index] // size < data.required
    if required != 0 or (added == 2 and coming[0] // size == coming[1] // size):
        return count, 0.0
    for index in range(added):
        log_ratio += _log_worth(data, cells, chain, coming[index], kept + index)
    for index in range(dropped):
        log_ratio -= _log_worth(data, cells, chain, going[index], kept + index)
    needed = (math.log(uniform(chain.random)) - log_ratio) / power
    gain = _replaced(data, cells, going, coming, needed, room)
    if math.isnan(gain):
        return count, 0.0
    for index in range(max(added, dropped)):
        keys[kept + index] = coming[index]
    return kept + added, gain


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
    cell = _count_below(cells.cumulative[:-1], uniform(chain.random))
    return below(chain.random, len(data.waited)) * len(cells.prior) + cell


@inline
def _log_worth(data: Follower, cells: Cells, chain: Chain, key: int, others: int) -> float:
    """The log prior and proposal ratios of adding an edge to so many others."""
    prior = cells.prior[key % len(cells.prior)]
    pooled = (_count_below(chain.pool, key + 1) - _count_below(chain.pool, key)) / len(chain.pool)
    proposal = BLIND_SHARE * prior / len(data.waited) + (1.0 - BLIND_SHARE) * pooled
    return data.log_link_odds[others] + math.log(prior / proposal / (others + 1))


@inline
def _count_below(ascending: Floats | Indices, value: float) -> int:
    low, high = 0, len(ascending)
    while low < high:
        middle = (low + high) >> 1
        if ascending[middle] < value:
            low = middle + 1
        else:
            high = middle
    return low
