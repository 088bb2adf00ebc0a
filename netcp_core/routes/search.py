"""The search for the routes that could explain an onset and its neighbours in time.

It looks only at routes that stop at the onset's channel, so its cost does not grow with the
network. A grid has thousands of those, and the index is laid out so that they are scored many at a
time.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from netcp_core.arrays import Floats, Indices
from netcp_core.jit import inline, kernel, part
from netcp_core.routes.ranking import heapify, lowest, pop_lowest
from netcp_core.routes.tuning import ASSOCIATION

Singles = NDArray[np.float32]

ROUTE, KIND = range(2)
LAG, VARIANCE, PEAK, QUIET = range(4)
_GATE = np.float32(16.0)  # squared spreads, beyond which two stops do not fit two onsets
_NOTHING, _HALF = np.float32(0.0), np.float32(0.5)


class StopIndex(NamedTuple):
    """An entry for each stop, by channel, then lane, then route.

    A channel's first lane has the routes' first stops there, its second their second, and so on. A
    run is a stretch of a lane whose routes are consecutive, so two runs match entry for entry.
    QUIET is the log chance that a route has a cascade in a given tick and makes no stop up to this
    one, and PEAK is the stop's log odds a tick at its lag.
    """

    labels: NDArray[np.int32]  # (2, entries)
    values: Singles  # (4, entries)
    runs: Indices  # run r has the entries `runs[r]` to `runs[r + 1]`
    first_run: Indices  # the same for the runs of a lane, which is numbered `channel * lanes + k`
    lanes: int
    reach: float  # the time within which onsets may be of one cascade


@kernel
def index_stops(
    stops: NDArray[Any], first: Indices, rate: Floats, detectability: Floats, reach: float
) -> StopIndex:
    """The first three are as in `RouteArrays`, and `detectability` is by channel."""
    lane, lanes = np.zeros(len(stops), np.int64), 1
    for k in range(1, len(stops)):
        if stops[k].route == stops[k - 1].route and stops[k].channel == stops[k - 1].channel:
            lane[k] = lane[k - 1] + 1
            lanes = max(lanes, lane[k] + 1)
    starts = np.zeros(len(detectability) * lanes + 1, np.int64)
    for k in range(len(stops)):
        lane[k] += stops[k].channel * lanes
        starts[lane[k] + 1] += 1
    for k in range(1, len(starts)):
        starts[k] += starts[k - 1]
    labels, values = np.empty((2, len(stops)), np.int32), np.empty((4, len(stops)), np.float32)
    free = starts.copy()
    for route in range(len(rate)):
        own = stops[first[route] : first[route + 1]]
        quiet = _quiet(own, rate[route], detectability)
        for k in range(len(own)):
            stop, entry = own[k], free[lane[first[route] + k]]
            free[lane[first[route] + k]] += 1
            labels[ROUTE, entry], labels[KIND, entry] = route, stop.kind
            values[LAG, entry], values[VARIANCE, entry] = stop.lag, stop.spread**2
            values[PEAK, entry] = math.log(
                0.375 * stop.odds * detectability[stop.channel] / stop.spread
            )
            values[QUIET, entry] = quiet[k]
    runs, first_run = _runs(labels[ROUTE], starts)
    return StopIndex(labels, values, runs, first_run, lanes, reach)


@part
def _quiet(stops: NDArray[Any], rate: float, detectability: Floats) -> Floats:
    lags, heap, quiet = np.empty(len(stops)), np.empty(len(stops), np.int64), np.empty(len(stops))
    for k in range(len(stops)):
        lags[k] = stops[k].lag
    heapify(lags, heap)
    so_far = math.log(rate)
    for rank in range(len(stops)):
        k = pop_lowest(lags, heap, rank)
        so_far -= math.log(1.0 + stops[k].odds * detectability[stops[k].channel])
        quiet[k] = so_far
    return quiet


@part
def _runs(routes: NDArray[np.int32], starts: Indices) -> tuple[Indices, Indices]:
    runs, first_run, count = np.empty(len(routes) + 1, np.int64), np.empty(len(starts), np.int64), 0
    for lane in range(len(starts) - 1):
        first_run[lane] = count
        for entry in range(starts[lane], starts[lane + 1]):
            if entry == starts[lane] or routes[entry] != routes[entry - 1] + 1:
                runs[count], count = entry, count + 1
    runs[count], first_run[-1] = len(routes), count
    return runs[: count + 1].copy(), first_run


@kernel
def propose(
    index: StopIndex, onsets: NDArray[Any], background: Floats, anchor: int, most: int
) -> tuple[Indices, Floats]:
    """The `most` promising routes, and their starts, that would make the onset `anchor` a stop.

    `background` is each onset's rate without this cascade. An entry's cost is minus a rough log
    likelihood of a cascade of size 0.
    """
    own = onsets[anchor]
    first = index.runs[index.first_run[own.channel * index.lanes]]
    cost = np.empty(index.runs[index.first_run[(own.channel + 1) * index.lanes]] - first)
    quiet, peak = index.values[QUIET, first:], index.values[PEAK, first:]
    kinds = index.labels[KIND, first:]
    for k in range(len(cost)):
        cost[k] = 4.0 * _clash(kinds[k], own.kind) - quiet[k] - peak[k]
    distance, heap = np.empty(len(onsets)), np.empty(len(onsets), np.int64)
    for k in range(len(onsets)):
        distance[k] = abs(onsets[k].time - own.time)
    heapify(distance, heap)
    gain, used = np.zeros(len(cost), np.float32), 0
    for rank in range(len(onsets)):
        other = pop_lowest(distance, heap, rank)
        if used == ASSOCIATION.neighbours or distance[other] > index.reach:
            break
        if other != anchor and _support(index, own, onsets[other], background[other], first, gain):
            used += 1
            for k in range(len(cost)):
                cost[k], gain[k] = cost[k] - gain[k], 0.0
    route = lowest(cost, most)
    start = np.empty(len(route))
    for k in range(len(route)):
        entry = first + route[k]
        route[k], start[k] = index.labels[ROUTE, entry], own.time - index.values[LAG, entry]
    return route, start


@inline
def _support(
    index: StopIndex, own: Any, onset: Any, background: float, first: int, gain: Singles
) -> bool:
    """What another onset adds to each of the anchor's entries. True if any route has both."""
    routes, runs, first_run, shared = index.labels[ROUTE], index.runs, index.first_run, False
    seen = np.float32(onset.time - own.time), np.float32(-math.log(background)), onset.kind
    for ours in range(own.channel * index.lanes, (own.channel + 1) * index.lanes):
        for theirs in range(onset.channel * index.lanes, (onset.channel + 1) * index.lanes):
            one, other = first_run[ours], first_run[theirs]
            while one < first_run[ours + 1] and other < first_run[theirs + 1]:
                # In a run, an entry's number is its route's plus a constant.
                a, b = runs[one] - routes[runs[one]], runs[other] - routes[runs[other]]
                our_end, their_end = runs[one + 1] - a, runs[other + 1] - b
                low, high = max(runs[one] - a, runs[other] - b), min(our_end, their_end)
                if low < high:
                    _gains(index, a + low, b + low, seen, gain[a + low - first : a + high - first])
                    shared = True
                one, other = one + (our_end <= their_end), other + (their_end <= our_end)
    return shared


@inline
def _gains(index: StopIndex, ours: int, theirs: int, seen: Any, gain: Singles) -> None:
    """From these two entries on. The loop has no branch and one precision, so it vectorises."""
    gap, surprise, kind = seen
    our_lag, our_variance = index.values[LAG, ours:], index.values[VARIANCE, ours:]
    lag, variance = index.values[LAG, theirs:], index.values[VARIANCE, theirs:]
    peak, kinds = index.values[PEAK, theirs:], index.labels[KIND, theirs:]
    for k in range(len(gain)):
        miss = gap - (lag[k] - our_lag[k])
        square = miss * miss / (variance[k] + our_variance[k])
        value = peak[k] + surprise - _HALF * square
        fits = (square < _GATE) & ~_clash(kinds[k], kind)
        gain[k] = max(gain[k], value if fits else _NOTHING)  # A store under a mask is slow.


@inline
def _clash(expected: int, kind: int) -> Any:
    """A negative kind is unknown."""
    return (expected != kind) & (expected >= 0) & (kind >= 0)
