"""Learns routes, and their number, from onsets alone.

Each round copies the bursts that are worst explained as new routes, finds every cascade, drops the
routes that others could stand in for, and estimates the rest again from their cascades.

To estimate a route, its cascades are stacked at their starts. A stop is then a peak among one
channel's lags. Peaks are fitted highest first, while each gains more likelihood than its penalty.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from netcp_core.arrays import Floats, Indices
from netcp_core.jit import kernel, part
from netcp_core.routes.history import Found, History, find_bursts, find_cascades
from netcp_core.routes.likelihood import chance, robust_weight, t_density
from netcp_core.routes.table import (
    MAX_CHANCE,
    SIZES,
    STOP,
    UNKNOWN,
    USUAL_SIZES,
    AmplitudeModel,
    Records,
    Routes,
    Timing,
    new_channels,
)
from netcp_core.routes.tuning import LEARNING


class Learner:
    """`routes` are the best so far."""

    def __init__(self, history: History, timing: Timing, routes: Routes | None = None) -> None:
        self._history, self._timing = history, timing
        onsets = history.onsets
        self.routes = routes or _no_routes(history)
        self.found: list[Found] = []
        self._owner = np.full(len(onsets), UNKNOWN)
        self._misfit = np.ones(len(onsets))
        self._burst = find_bursts(history, timing.max_delay)
        self._tried = np.zeros(self._burst.max() + 1, bool)
        pairs = np.unique(np.c_[self._burst, onsets["channel"]], axis=0)
        self._breadth = np.bincount(pairs[:, 0])  # channels in each burst
        breadth = self._breadth[self._burst]
        self._anchors = np.argsort(-breadth, kind="stable")[: np.count_nonzero(breadth > 1)]

    def learn(self, rounds: int, should_stop: Callable[[], bool]) -> Routes:
        for _ in range(rounds):
            grew = self.grow()
            self.refine()
            if should_stop() or not grew:
                break
        self.refine()
        return self.routes

    def cascades(self, routes: Routes) -> list[Found]:
        return find_cascades(routes, self._history, self._anchors, self._timing.fewest)[0]

    def grow(self) -> bool:
        """Add routes, unless every burst is explained or has been tried."""
        need = np.bincount(self._burst, self._misfit)
        wanted = ~self._tried & (self._breadth >= self._timing.fewest) & (need >= 1.5)
        most = max(LEARNING.seeds, self._history.channels // 8)
        chosen = np.flatnonzero(wanted)[np.argsort(-need[wanted], kind="stable")[:most]]
        self._tried[chosen] = True
        if len(chosen):
            stops = np.concatenate([self._copy(burst, k) for k, burst in enumerate(chosen)])
            rate = np.full(len(chosen), LEARNING.min_cascades / self._history.exposure.max())
            self.routes = self.routes.followed_by(replace(self.routes, stops=stops, rate=rate))
        return len(chosen) > 0

    def refine(self) -> None:
        history, routes = self._history, self.routes
        if not len(routes):
            return
        found, self._owner = find_cascades(routes, history, self._anchors, self._timing.fewest)
        self.found, self._misfit = found, self._misfits(found)
        if not found:
            self.routes = _no_routes(history)
            return
        evidence = np.full((len(found), len(routes)), -np.inf)
        for row, each in zip(evidence, found, strict=True):
            row[each.hypotheses.route] = each.hypotheses.evidence
        kept = _select_routes(evidence, routes)
        evidence[:, ~kept] = -np.inf
        behind = evidence - evidence.max(axis=1, keepdims=True).clip(0)
        members = np.array([len(each.members) for each in found])
        weight = np.exp(behind * np.minimum(LEARNING.tempering / members, 1)[:, None])
        weight /= weight.sum(axis=1, keepdims=True).clip(1)
        share = np.exp(behind) / np.exp(behind).sum(axis=1, keepdims=True).clip(1)
        false_picks = np.bincount(
            history.onsets["channel"], self._owner == UNKNOWN, history.channels
        )
        channels = routes.channels.copy()
        channels["false_rate"] = (false_picks + 1) / history.exposure
        sizes = sum(each.hypotheses.sizes[0] for each in found) + 10 * USUAL_SIZES
        amplitudes, self._gains = self._amplitude_model(found)
        self.routes = routes = replace(
            routes, channels=channels, sizes=sizes / sizes.sum(), amplitudes=amplitudes
        )
        stops = np.concatenate(
            [
                np.zeros(0, STOP),
                *(self._stops(r, weight[:, r]) for r in np.flatnonzero(kept).tolist()),
            ]
        )
        rate = (share.sum(axis=0) + 0.5) / history.exposure.max()
        routes = replace(routes, stops=stops, rate=rate)
        self.routes = routes.only(np.flatnonzero(routes.breadth >= self._timing.fewest))

    def _copy(self, burst: int, route: int) -> Records:
        onsets = self._history.onsets[self._burst == burst]
        lag = onsets["time"] - onsets["time"][0]
        stops = np.zeros(len(onsets), STOP)
        stops["route"], stops["lag"] = route, lag
        stops["channel"], stops["kind"] = onsets["channel"], onsets["kind"]
        known = self.routes.stops["spread"]
        usual = np.median(known) if len(known) else 0.08 * np.median(lag)
        stops["spread"] = max(LEARNING.seed_spread * usual, 2 * LEARNING.min_spread)
        # Later onsets of a burst are less sure to recur, so their odds start lower.
        stops["odds"] = np.exp(1 - np.arange(len(onsets)) / max(len(onsets) / 5, 6))
        stops["level"] = np.nan
        return stops

    def _misfits(self, found: list[Found]) -> Floats:
        """By onset: 1 if no cascade has it, and less the nearer it came to its stop."""
        misfit = np.ones(len(self._owner))
        for each in found:
            stops = self.routes.stops[each.hypotheses.stop[0, each.members - each.near.start]]
            miss = self._history.times[each.members] - each.hypotheses.start[0] - stops["lag"]
            misfit[each.members] = miss**2
        owned = self._owner != UNKNOWN
        if owned.any():
            misfit[owned] /= misfit[owned] + 9 * np.median(misfit[owned]) + 1
        return misfit

    def _amplitude_model(self, found: list[Found]) -> tuple[AmplitudeModel, Floats]:
        """Also returns, by cascade, what it adds to the levels of its onsets."""
        size = np.array([each.hypotheses.sizes[0] @ SIZES for each in found])
        gain, scatter = np.full(len(found), np.nan), []
        for k, each in enumerate(found):
            stops = self.routes.stops[each.hypotheses.stop[0, each.members - each.near.start]]
            excess = self._history.onsets["level"][each.members] - stops["level"]
            if len(excess := excess[np.isfinite(excess)]) > 1:
                gain[k] = np.median(excess)
                scatter.append((excess - excess.mean()) * (1 - 1 / len(excess)) ** -0.5)
        known = np.isfinite(gain)
        if known.sum() < 2 * LEARNING.min_cascades:
            return self.routes.amplitudes, self.routes.amplitudes.slope * size
        x, y = size[known] - size[known].mean(), gain[known] - gain[known].mean()
        slope = max(float(x @ y / (x @ x + 1)), 0.0)
        own = robust_spread(np.concatenate(scatter))
        gain += slope * size[known].mean() - gain[known].mean()
        amplitudes = AmplitudeModel(slope, max(float(np.std(y - slope * x)), 0.1), own)
        return amplitudes, np.where(known, gain, slope * size)

    def _stops(self, route: int, weight: Floats) -> Records:
        history, timing, old = self._history, self._timing, self.routes.of(route)
        taken = np.flatnonzero(weight > 0.02)
        first, last = old["lag"].min() - timing.max_delay, old["lag"].max() + timing.max_delay
        start, size, near, watched = np.zeros(len(taken)), np.zeros(len(taken)), [], []
        for k, number in enumerate(taken):
            hypotheses = self.found[number].hypotheses
            hypothesis = np.flatnonzero(hypotheses.route == route)[0]
            start[k], size[k] = hypotheses.start[hypothesis], hypotheses.sizes[hypothesis] @ SIZES
            span = history.near(start[k] + first, start[k] + last)
            owner = self._owner[span]
            near.append(span.start + np.flatnonzero((owner == UNKNOWN) | (owner == number)))
            watched.append(np.isfinite(self.found[number].watched["since"]))
        cascade = np.repeat(np.arange(len(taken)), [len(some) for some in near])
        onsets = history.onsets[np.concatenate(near)]
        lag, excess = onsets["time"] - start[cascade], onsets["level"] - self._gains[taken][cascade]
        order = np.lexsort((lag, onsets["channel"]))
        spread = float(np.average(old["spread"], weights=old["odds"] / (1 + old["odds"])))
        penalty = np.log((last - first) / spread) + LEARNING.stop_penalty
        weights, stops = weight[taken] * np.array(watched).T, []
        for some in np.split(order, np.flatnonzero(np.diff(onsets["channel"][order])) + 1):
            channel = onsets["channel"][some[0]]
            marks = onsets["kind"][some], excess[some]
            stack = Stack(weights[channel].copy(), size, cascade[some], lag[some], *marks)
            false_rate = self.routes.channels["false_rate"][channel]
            stops.append(find_stops(stack, false_rate, spread, timing.min_gap, penalty))
            stops[-1]["route"], stops[-1]["channel"] = route, channel
        return np.concatenate(stops)


def robust_spread(values: Floats) -> float:
    return max(1.35 * float(np.median(np.abs(values - np.median(values)))), 0.1)


def _no_routes(history: History) -> Routes:
    onsets = history.onsets
    counts = np.bincount(onsets["channel"], minlength=history.channels)
    channels = new_channels(history.channels, (0.5 * counts + 1) / history.exposure)
    known = onsets[np.isfinite(onsets["level"])]
    for channel in np.unique(known["channel"]):
        levels = known["level"][known["channel"] == channel]
        channels["level"][channel] = np.median(levels)
        channels["level_spread"][channel] = robust_spread(levels) if len(levels) > 4 else 1.0
    kinds = np.bincount(onsets["kind"][onsets["kind"] != UNKNOWN], minlength=len(history.kinds)) + 1
    shares = dict(zip(history.kinds, (kinds / kinds.sum()).tolist(), strict=True))
    return Routes(np.zeros(0, STOP), np.zeros(0), channels, kinds=shares)


def _select_routes(evidence: Floats, routes: Routes) -> np.ndarray:
    """Drop routes, least useful first, until each has cascades that no other explains as well."""
    kept = np.ones(len(routes), bool)
    stops = np.bincount(routes.stops["route"], routes.stops["odds"] > 0.05, len(routes))
    penalty, none = LEARNING.route_penalty * stops + 5, np.zeros((len(evidence), 2))
    while kept.any():
        ranked = np.c_[np.where(kept, evidence, -np.inf), none]
        best, top = ranked.argmax(axis=1), np.partition(ranked, -2, axis=1)[:, -2:]
        gain, greatest = top[:, 1] - top[:, 0], np.zeros(ranked.shape[1])
        # A route began as a copy of one cascade, so its best fit is left out of its gain.
        np.maximum.at(greatest, best, gain)
        worth = (np.bincount(best, gain, len(greatest)) - greatest)[:-2] / penalty
        worth[np.bincount(best, minlength=len(greatest))[:-2] < LEARNING.min_cascades] *= 0.01
        weakest = np.where(kept, worth, np.inf).argmin()
        if worth[weakest] >= 1:
            break
        kept[weakest] = False
    return kept


class Stack(NamedTuple):
    """Cascades, each with a weight and a size, and the onsets of one channel around them."""

    weight: Floats  # by cascade; 0 if the channel was not watched
    size: Floats  # by cascade
    cascade: Indices  # by onset
    lag: Floats  # by onset, rising
    kind: Indices
    excess: Floats  # by onset: its level, less what its cascade's size adds


@kernel
def find_stops(
    stack: Stack, false_rate: float, spread: float, min_gap: float, penalty: float
) -> Records:
    """One channel's STOP records. `spread` is the route's, and a stop must gain `penalty` nats."""
    stops, count = np.zeros(8, STOP), 0
    free = np.ones(len(stack.lag))
    while count < len(stops):
        seed = _highest_peak(stack, free, spread)
        if seed == UNKNOWN:
            break
        stop = stops[count]
        stop.lag, stop.spread, stop.kind = stack.lag[seed], spread, stack.kind[seed]
        gain, membership = _fit_stop(stack, free, false_rate, stop)
        if gain < penalty:
            break
        known = np.isfinite(stack.excess) & (membership * stack.weight[stack.cascade] > 1e-3)
        weight = (membership * stack.weight[stack.cascade])[known]
        stop.level = (weight * stack.excess[known]).sum() / weight.sum()
        count += 1
        # The tails of this peak must not pass for another.
        near = np.abs(stack.lag - stop.lag) < max(min_gap, LEARNING.peak_width * stop.spread)
        free[(membership > 0.5) | (near & (stack.kind == stop.kind))] = 0.0
    return stops[:count]


@part
def _highest_peak(stack: Stack, free: Floats, spread: float) -> int:
    best, highest, low = UNKNOWN, 0.0, 0
    for index in np.flatnonzero(free):
        while stack.lag[low] < stack.lag[index] - 2.0 * spread:
            low += 1
        height = 0.0
        for other in range(low, len(free)):
            x = (stack.lag[other] - stack.lag[index]) / spread
            if x > 2.0:
                break
            if stack.kind[other] == stack.kind[index]:
                height += free[other] * stack.weight[stack.cascade[other]] * (1 - 0.2 * x * x)
        if height > highest:
            best, highest = int(index), height
    return best


@part
def _fit_stop(stack: Stack, free: Floats, false_rate: float, stop: Records) -> tuple[float, Floats]:
    """Fit the stop by EM. Returns its log likelihood ratio, and each onset's membership."""
    weight, usual, log_odds = stack.weight, stop["spread"], 0.0
    ratio, membership, gain = np.zeros(len(free)), np.zeros(len(free)), 0.0
    for _ in range(LEARNING.stop_steps):
        total = np.zeros(len(weight))
        for index in np.flatnonzero(free * (stack.kind == stop["kind"])):
            x = (stack.lag[index] - stop["lag"]) / stop["spread"]
            ratio[index] = t_density(x) / (stop["spread"] * false_rate)
            total[stack.cascade[index]] += ratio[index]
        made = np.array([chance(math.exp(log_odds + size)) for size in stack.size])
        mixture = 1.0 + made * (total - 1.0)
        gain = (weight * np.log(mixture)).sum()
        membership = ratio * (made / mixture)[stack.cascade]
        share = membership * weight[stack.cascade]
        miss = stack.lag - stop["lag"]
        robust = share * np.array([robust_weight(x) for x in miss / stop["spread"]])
        stop["lag"] += (robust * miss).sum() / (robust.sum() + 1e-9)
        prior = LEARNING.spread_prior
        variance = ((robust * miss**2).sum() + prior * usual**2) / (share.sum() + prior)
        stop["spread"] = max(math.sqrt(variance), LEARNING.min_spread)
        for _ in range(3):
            made = np.array([chance(math.exp(log_odds + size)) for size in stack.size])
            slope = share.sum() - (weight * made).sum() - log_odds / LEARNING.odds_prior**2
            curve = (weight * made * (1.0 - made / MAX_CHANCE)).sum() + 1.0 / LEARNING.odds_prior**2
            log_odds += min(max(slope / curve, -1.0), 1.0)
    stop["odds"] = math.exp(log_odds)
    return gain, membership
