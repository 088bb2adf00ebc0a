"""Which routes and starts are worth weighing, if a given onset belongs to a cascade.

Only the routes that stop at its channel are looked at, so the cost does not grow with the network.
"""

import math

import numpy as np

from netcp_core.jit import inline, kernel, part, step
from netcp_core.routes.ranking import begin_ranking, next_lowest
from netcp_core.routes.table import UNKNOWN, Arrays, Floats, Indices, Records

_WITNESSES = 12  # the onsets nearest in time that have a say
_TAKEN = 0.02  # an onset has none if others would have brought it with this chance, in one spread


@kernel
def propose(
    routes: Arrays, onsets: Records, rivals: Floats, anchor: int, most: int
) -> tuple[Indices, Floats]:
    """The `most` promising routes, and their starts, that would make the onset `anchor` a stop.

    `rivals` is the rate at which each onset would have come anyway. A route's cost is minus a
    rough log likelihood of a cascade of size 0.
    """
    own = onsets[anchor]
    calls = routes.calls[routes.into[own.channel] : routes.into[own.channel + 1]]
    cost = np.empty(len(calls))
    for k, call in enumerate(calls):
        cost[k] = 4.0 * _clash(call.kind, own.kind) - call.quiet - call.peak
    _hear_witnesses(routes, onsets, rivals, anchor, calls, cost)
    count, heap = min(most, len(calls)), np.empty(len(calls), np.int64)
    route, start = np.empty(count, np.int64), np.empty(count)
    begin_ranking(cost, heap)
    for rank in range(count):
        call = calls[next_lowest(cost, heap, rank)]
        route[rank], start[rank] = call.route, own.time - call.lag
    return route, start


@part
def _hear_witnesses(
    routes: Arrays, onsets: Records, rivals: Floats, anchor: int, calls: Records, cost: Floats
) -> None:
    heard, usual, time = 0, math.inf, onsets[anchor].time
    distance, heap = np.empty(len(onsets)), np.empty(len(onsets), np.int64)
    for index in range(len(onsets)):
        distance[index], usual = abs(onsets[index].time - time), min(usual, rivals[index])
    begin_ranking(distance, heap)
    for rank in range(len(onsets)):
        other = next_lowest(distance, heap, rank)
        if heard == _WITNESSES or distance[other] > routes.reach:
            break
        if other != anchor and rivals[other] < max(_TAKEN / routes.spread, 4.0 * usual):
            onset, surprise = onsets[other], -math.log(rivals[other])
            theirs = routes.calls[routes.into[onset.channel] : routes.into[onset.channel + 1]]
            heard += _support(calls, theirs, onset.time - time, onset.kind, surprise, cost)


@step
def _support(
    calls: Records, theirs: Records, gap: float, kind: int, surprise: float, cost: Floats
) -> bool:
    """Lower the calls' costs by what an onset `gap` later says. True if they share any route."""
    first, shared = 0, False
    for k in range(len(calls)):
        call, gain = calls[k], 0.0
        while first < len(theirs) and theirs[first].route < call.route:
            first += 1
        place = first
        while place < len(theirs) and theirs[place].route == call.route:
            other, shared = theirs[place], True
            place += 1
            miss, variance = gap - (other.lag - call.lag), other.spread**2 + call.spread**2
            if miss * miss < 16.0 * variance and not _clash(other.kind, kind):
                gain = max(gain, max(other.peak + surprise, 2.0) - 0.5 * miss * miss / variance)
        cost[k] -= gain
    return shared


@inline
def _clash(expected: int, kind: int) -> bool:
    return expected != kind and expected != UNKNOWN and kind != UNKNOWN
