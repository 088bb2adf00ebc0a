"""Which routes and starts are worth weighing, if a given onset belongs to a cascade.

Only the routes that stop at its channel are looked at, so the cost does not grow with the network.
"""

import math

import numpy as np

from netcp_core.jit import inline, kernel, step
from netcp_core.routes.table import UNKNOWN, Arrays, Floats, Indices, Records

_WITNESSES = 12  # the onsets nearest in time that have a say
_TAKEN = 0.02  # an onset has none if others would have brought it with this chance, in one spread


@kernel
def propose(
    routes: Arrays, onsets: Records, rivals: Floats, anchor: int, most: int
) -> tuple[Indices, Floats]:
    """The `most` promising routes, and their starts, that would make the onset `anchor` a stop.

    `rivals` is the rate at which each onset would have come anyway. The score is a rough
    likelihood of a cascade of size 0.
    """
    own = onsets[anchor]
    calls = routes.calls[routes.into[own.channel] : routes.into[own.channel + 1]]
    score = np.empty(len(calls))
    for k, call in enumerate(calls):
        score[k] = call.quiet + call.peak - 4.0 * _clash(call.kind, own.kind)
    heard, usual = 0, rivals.min()
    for other in np.argsort(np.abs(onsets["time"] - own.time)):
        onset = onsets[other]
        gap = onset.time - own.time
        if heard == _WITNESSES or abs(gap) > routes.reach:
            break
        if other != anchor and rivals[other] < max(_TAKEN / routes.spread, 4.0 * usual):
            theirs = routes.calls[routes.into[onset.channel] : routes.into[onset.channel + 1]]
            heard += _support(calls, theirs, gap, onset.kind, -math.log(rivals[other]), score)
    best = np.arange(len(score))
    if len(score) > most:
        best = np.flatnonzero(score >= np.partition(score, -most)[-most])[:most]
    route, start = np.empty(len(best), np.int64), np.empty(len(best))
    for place, call in enumerate(calls[best]):
        route[place], start[place] = call.route, own.time - call.lag
    return route, start


@step
def _support(
    calls: Records, theirs: Records, gap: float, kind: int, surprise: float, score: Floats
) -> bool:
    """Add what another onset, `gap` later, says for each call. True if they share any route."""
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
        score[k] += gain
    return shared


@inline
def _clash(expected: int, kind: int) -> bool:
    return expected != kind and expected != UNKNOWN and kind != UNKNOWN
