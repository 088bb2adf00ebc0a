"""Hypotheses about one cascade's route and start: the search for them, and their posterior.

The search looks only at routes that stop at a given onset's channel, so its cost does not grow with
the network. Ranking uses a binary heap, because only the first few of thousands are wanted, and
numba's own sorts take seconds to compile.
"""

import math
from typing import NamedTuple

import numpy as np

from netcp_core.arrays import Floats, Indices
from netcp_core.jit import inline, kernel, part, step
from netcp_core.routes.likelihood import Hypotheses, likelihood
from netcp_core.routes.table import UNKNOWN, Records, RouteArrays
from netcp_core.routes.tuning import ASSOCIATION


@kernel
def propose(
    routes: RouteArrays, onsets: Records, background: Floats, anchor: int, most: int
) -> tuple[Indices, Floats]:
    """The `most` promising routes, and their starts, that would make the onset `anchor` a stop.

    `background` is each onset's rate without this cascade. A route's cost is minus a rough log
    likelihood of a cascade of size 0.
    """
    own = onsets[anchor]
    entries = routes.entries[routes.first_entry[own.channel] : routes.first_entry[own.channel + 1]]
    cost = np.empty(len(entries))
    for k, entry in enumerate(entries):
        cost[k] = 4.0 * _clash(entry.kind, own.kind) - entry.quiet - entry.peak
    _add_neighbours(routes, onsets, background, anchor, entries, cost)
    count, heap = min(most, len(entries)), np.empty(len(entries), np.int64)
    route, start = np.empty(count, np.int64), np.empty(count)
    heapify(cost, heap)
    for rank in range(count):
        entry = entries[pop_lowest(cost, heap, rank)]
        route[rank], start[rank] = entry.route, own.time - entry.lag
    return route, start


@part
def _add_neighbours(
    routes: RouteArrays,
    onsets: Records,
    background: Floats,
    anchor: int,
    entries: Records,
    cost: Floats,
) -> None:
    used, time = 0, onsets[anchor].time
    distance, heap = np.empty(len(onsets)), np.empty(len(onsets), np.int64)
    for index in range(len(onsets)):
        distance[index] = abs(onsets[index].time - time)
    heapify(distance, heap)
    for rank in range(len(onsets)):
        other = pop_lowest(distance, heap, rank)
        if used == ASSOCIATION.neighbours or distance[other] > routes.reach:
            break
        if other != anchor:
            onset, surprise = onsets[other], -math.log(background[other])
            first, stop = routes.first_entry[onset.channel], routes.first_entry[onset.channel + 1]
            theirs = routes.entries[first:stop]
            used += _support(entries, theirs, onset.time - time, onset.kind, surprise, cost)


@step
def _support(
    entries: Records, theirs: Records, gap: float, kind: int, surprise: float, cost: Floats
) -> bool:
    """Lower the costs of the entries that an onset `gap` later fits. True if any route has both."""
    first, shared = 0, False
    for k in range(len(entries)):
        entry, gain = entries[k], 0.0
        while first < len(theirs) and theirs[first].route < entry.route:
            first += 1
        place = first
        while place < len(theirs) and theirs[place].route == entry.route:
            other, shared = theirs[place], True
            place += 1
            miss, variance = gap - (other.lag - entry.lag), other.spread**2 + entry.spread**2
            if miss * miss < 16.0 * variance and not _clash(other.kind, kind):
                gain = max(gain, other.peak + surprise - 0.5 * miss * miss / variance)
        cost[k] -= gain
    return shared


@inline
def _clash(expected: int, kind: int) -> bool:
    return expected != kind and expected != UNKNOWN and kind != UNKNOWN


class CascadePosterior(NamedTuple):
    log_odds: float  # that there is a cascade,
    probability: float  # and the same as a chance
    ends: float  # it has no stop after this time
    level: float  # of its members, in spreads above their channels' usual; 0 if unknown
    weight: Floats  # by hypothesis
    membership: Floats  # by onset: the chance that it is a member, if there is a cascade
    intensity: Floats  # by onset: what this cascade adds to other cascades' background
    members: Indices


@kernel
def infer(
    routes: RouteArrays,
    channels: Records,
    onsets: Records,
    background: Floats,
    route: Indices,
    start: Floats,
    held: Indices,
) -> tuple[Hypotheses, CascadePosterior]:
    """The best hypothesis on each likely route, best first, and their posterior.

    A hypothesis that lacks most of the onsets `held` describes another cascade, and is ruled out.
    """
    hypotheses = likelihood(routes, channels, onsets, background, route, start)
    for k in range(len(route)):
        if len(held) and hypotheses.membership[k][held].sum() < ASSOCIATION.kept * len(held):
            hypotheses.evidence[k] -= 1e3
    best = _best(hypotheses)
    weight = np.exp(best.evidence - best.evidence[0])
    log_odds = best.evidence[0] + math.log(weight.sum())
    probability = 1.0 / (1.0 + math.exp(min(-log_odds, 50.0)))
    weight /= weight.sum()
    membership = np.minimum((best.membership * weight.reshape(-1, 1)).sum(axis=0), 1.0 - 1e-6)
    intensity = probability * background * membership / (1.0 - membership)
    members = _members(best.stop[0], membership)
    ends, level = best.start[0] + routes.last[best.route[0]], _level(channels, onsets, membership)
    return best, CascadePosterior(
        log_odds, probability, ends, level, weight, membership, intensity, members
    )


@part
def _best(hypotheses: Hypotheses) -> Hypotheses:
    route, start, start_variance, evidence, sizes, stop, membership = hypotheses
    cost, heap = -evidence, np.empty(len(route), np.int64)
    k, count = np.empty(ASSOCIATION.max_hypotheses, np.int64), 0
    heapify(cost, heap)
    for rank in range(len(route)):
        each = pop_lowest(cost, heap, rank)
        is_wanted = count == 0 or evidence[each] > evidence[k[0]] - ASSOCIATION.beam
        for better in k[:count]:
            is_wanted &= route[better] != route[each]
        if is_wanted and count < ASSOCIATION.max_hypotheses:
            k[count], count = each, count + 1
    k = k[:count]
    return Hypotheses(
        route[k], start[k], start_variance[k], evidence[k], sizes[k], stop[k], membership[k]
    )


@part
def _members(stop: Indices, membership: Floats) -> Indices:
    """The likely onsets. Where several vie for one stop their chances add, for the likeliest."""
    chances, vying = membership.copy(), np.flatnonzero((stop != UNKNOWN) & (membership > 0.01))
    for index in vying[membership[vying] <= 0.5]:
        rivals = vying[stop[vying] == stop[index]]
        if rivals[membership[rivals].argmax()] == index:
            chances[index] = membership[rivals].sum()
    return np.flatnonzero(chances > 0.5)


@part
def _level(channels: Records, onsets: Records, membership: Floats) -> float:
    total, count = 0.0, 0.1
    for index in range(len(onsets)):
        channel = channels[onsets[index].channel]
        excess = (onsets[index].level - channel.level) / channel.level_spread
        if not math.isnan(excess):
            total += membership[index] * min(max(excess, -3.0), 5.0)
            count += membership[index]
    return total / count


@step
def heapify(keys: Floats, heap: Indices) -> None:
    """`heap` is as long as `keys`."""
    for place in range(len(heap)):
        heap[place] = place
    for place in range(len(heap) // 2 - 1, -1, -1):
        _sift_down(keys, heap, place, len(heap))


@step
def pop_lowest(keys: Floats, heap: Indices, taken: int) -> int:
    """The index of the lowest key, now that `taken` lower ones are gone. Ties go by index."""
    lowest, left = int(heap[0]), len(heap) - taken - 1
    heap[0] = heap[left]
    _sift_down(keys, heap, 0, left)
    return lowest


@step
def _sift_down(keys: Floats, heap: Indices, place: int, size: int) -> None:
    while 2 * place + 1 < size:
        child = 2 * place + 1
        if child + 1 < size and _precedes(keys, heap[child + 1], heap[child]):
            child += 1
        if not _precedes(keys, heap[child], heap[place]):
            return
        heap[place], heap[child], place = heap[child], heap[place], child


@inline
def _precedes(keys: Floats, one: int, other: int) -> bool:
    return bool(keys[one] < keys[other] or (keys[one] == keys[other] and one < other))
