"""A route's stops, from the onsets around the cascades that took it.

With the cascades laid over one another at their starts, a stop is a heap of one channel's onsets.
Heaps are taken tallest first, for as long as they pay for the lag and odds that describe them.
"""

import math
from typing import NamedTuple

import numpy as np

from netcp_core.jit import kernel, part
from netcp_core.routes.scatter import density, firmness
from netcp_core.routes.table import STOP, SUREST, UNKNOWN, Floats, Indices, Records
from netcp_core.routes.weighing import chance

FINEST = 0.5  # ticks: no spread is smaller
_BORROWED = 3.0  # a stop's spread starts as this many arrivals' worth of its route's
_ODDS_SCATTER = 3.0  # of the prior on log odds
_ROUNDS = 6


class Overlay(NamedTuple):
    """Cascades, each with a weight and a size, and the onsets of one channel around them."""

    weight: Floats  # by cascade; 0 if the channel was not watched
    size: Floats  # by cascade
    cascade: Indices  # by onset
    lag: Floats  # by onset, rising
    kind: Indices
    excess: Floats  # by onset: its level, less what its cascade's size adds


@kernel
def find_stops(
    overlay: Overlay, strays: float, spread: float, min_gap: float, price: float
) -> Records:
    """One channel's STOP records. `spread` is the route's, and a stop must gain `price` nats."""
    stops, count = np.zeros(8, STOP), 0
    free = np.ones(len(overlay.lag))
    while count < len(stops):
        seed = _tallest(overlay, free, spread)
        if seed == UNKNOWN:
            break
        stop = stops[count]
        stop.lag, stop.spread, stop.kind = overlay.lag[seed], spread, overlay.kind[seed]
        gain, claim = _settle(overlay, free, strays, stop)
        if gain < price:
            break
        known = np.isfinite(overlay.excess) & (claim * overlay.weight[overlay.cascade] > 1e-3)
        weight = (claim * overlay.weight[overlay.cascade])[known]
        stop.level = (weight * overlay.excess[known]).sum() / weight.sum()
        count += 1
        # The tails of this heap must not pass for another.
        near = np.abs(overlay.lag - stop.lag) < max(min_gap, 3.0 * stop.spread)
        free[(claim > 0.5) | (near & (overlay.kind == stop.kind))] = 0.0
    return stops[:count]


@part
def _tallest(overlay: Overlay, free: Floats, spread: float) -> int:
    best, tallest, low = UNKNOWN, 0.0, 0
    for index in np.flatnonzero(free):
        while overlay.lag[low] < overlay.lag[index] - 2.0 * spread:
            low += 1
        height = 0.0
        for other in range(low, len(free)):
            x = (overlay.lag[other] - overlay.lag[index]) / spread
            if x > 2.0:
                break
            if overlay.kind[other] == overlay.kind[index]:
                height += free[other] * overlay.weight[overlay.cascade[other]] * (1 - 0.2 * x * x)
        if height > tallest:
            best, tallest = int(index), height
    return best


@part
def _settle(overlay: Overlay, free: Floats, strays: float, stop: Records) -> tuple[float, Floats]:
    """Fit the stop by EM. Returns its log likelihood ratio, and its claim on each onset."""
    weight, usual, log_odds = overlay.weight, stop["spread"], 0.0
    ratio, claim, gain = np.zeros(len(free)), np.zeros(len(free)), 0.0
    for _ in range(_ROUNDS):
        total = np.zeros(len(weight))
        for index in np.flatnonzero(free * (overlay.kind == stop["kind"])):
            x = (overlay.lag[index] - stop["lag"]) / stop["spread"]
            ratio[index] = density(x) / (stop["spread"] * strays)
            total[overlay.cascade[index]] += ratio[index]
        made = np.array([chance(math.exp(log_odds + size)) for size in overlay.size])
        likelihood = 1.0 + made * (total - 1.0)
        gain = (weight * np.log(likelihood)).sum()
        claim = ratio * (made / likelihood)[overlay.cascade]
        share = claim * weight[overlay.cascade]
        miss = overlay.lag - stop["lag"]
        firm = share * np.array([firmness(x) for x in miss / stop["spread"]])
        stop["lag"] += (firm * miss).sum() / (firm.sum() + 1e-9)
        variance = ((firm * miss**2).sum() + _BORROWED * usual**2) / (share.sum() + _BORROWED)
        stop["spread"] = max(math.sqrt(variance), FINEST)
        for _ in range(3):
            made = np.array([chance(math.exp(log_odds + size)) for size in overlay.size])
            slope = share.sum() - (weight * made).sum() - log_odds / _ODDS_SCATTER**2
            curve = (weight * made * (1.0 - made / SUREST)).sum() + 1.0 / _ODDS_SCATTER**2
            log_odds += min(max(slope / curve, -1.0), 1.0)
    stop["odds"] = math.exp(log_odds)
    stop["spread"] *= math.sqrt(1.0 + 1.0 / max(share.sum(), 0.5))  # the lag is itself in doubt
    return gain, claim
