"""Learns routes, and their number, from onsets alone.

Each round copies the bursts that are worst explained as new routes, finds every cascade, drops the
routes that others could stand in for, and estimates the rest afresh from their cascades.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from netcp_core.routes.bursts import find_bursts
from netcp_core.routes.history import Found, History, Timing, find_cascades
from netcp_core.routes.stops import FINEST, Overlay, find_stops
from netcp_core.routes.table import (
    SIZES,
    STOP,
    UNKNOWN,
    USUAL_SIZES,
    Floats,
    Loudness,
    Records,
    Routes,
    new_channels,
)

FEWEST_CASCADES = 3
_SEEDS = 16  # new routes in a round
_SHARING = 3  # a cascade informs other routes as if it had only this many members
_WORTH = 1.0  # nats a stop, that a route must gain over the next best
_PRICE = 2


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
        # The longest bursts are often two cascades, so the share that is unexplained counts too.
        need = need * need / np.bincount(self._burst)
        most = max(_SEEDS, self._history.channels // 8)
        chosen = np.flatnonzero(wanted)[np.argsort(-need[wanted], kind="stable")[:most]]
        self._tried[chosen] = True
        if len(chosen):
            stops = np.concatenate([self._copy(burst, k) for k, burst in enumerate(chosen)])
            rate = np.full(len(chosen), FEWEST_CASCADES / self._history.exposure.max())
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
            row[each.accounts.route] = each.accounts.evidence
        kept = _worth_keeping(evidence, routes)
        evidence[:, ~kept] = -np.inf
        behind = evidence - evidence.max(axis=1, keepdims=True).clip(0)
        members = np.array([len(each.members) for each in found])
        weight = np.exp(behind * np.minimum(_SHARING / members, 1)[:, None])
        weight /= weight.sum(axis=1, keepdims=True).clip(1) ** 0.5
        share = np.exp(behind) / np.exp(behind).sum(axis=1, keepdims=True).clip(1)
        strays = np.bincount(history.onsets["channel"], self._owner == UNKNOWN, history.channels)
        channels = routes.channels.copy()
        channels["strays"] = (strays + 1) / history.exposure
        sizes = sum(each.accounts.sizes[0] for each in found) + 10 * USUAL_SIZES
        loudness, self._loud = self._loudness(found)
        self.routes = routes = replace(
            routes, channels=channels, sizes=sizes / sizes.sum(), loudness=loudness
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
        stops["spread"] = max(1.3 * usual, 2 * FINEST)
        stops["odds"] = np.exp(1 - np.arange(len(onsets)) / max(len(onsets) / 5, 6))
        stops["level"] = np.nan
        return stops

    def _misfits(self, found: list[Found]) -> Floats:
        """By onset: 1 if no cascade has it, and less the nearer it came to its stop."""
        misfit = np.ones(len(self._owner))
        for each in found:
            stops = self.routes.stops[each.accounts.stop[0, each.members - each.near.start]]
            miss = self._history.times[each.members] - each.accounts.start[0] - stops["lag"]
            misfit[each.members] = miss**2
        owned = self._owner != UNKNOWN
        if owned.any():
            misfit[owned] /= misfit[owned] + 9 * np.median(misfit[owned]) + 1
        return misfit

    def _loudness(self, found: list[Found]) -> tuple[Loudness, Floats]:
        """Also, by cascade, how much its size adds to the levels of its onsets."""
        size = np.array([each.accounts.sizes[0] @ SIZES for each in found])
        loud, scatter = np.full(len(found), np.nan), []
        for k, each in enumerate(found):
            stops = self.routes.stops[each.accounts.stop[0, each.members - each.near.start]]
            excess = self._history.onsets["level"][each.members] - stops["level"]
            if len(excess := excess[np.isfinite(excess)]) > 1:
                loud[k] = np.median(excess)
                scatter.append((excess - excess.mean()) * (1 - 1 / len(excess)) ** -0.5)
        known = np.isfinite(loud)
        if known.sum() < 2 * FEWEST_CASCADES:
            return self.routes.loudness, self.routes.loudness.slope * size
        x, y = size[known] - size[known].mean(), loud[known] - loud[known].mean()
        slope = max(float(x @ y / (x @ x + 1)), 0.0)
        own = robust_spread(np.concatenate(scatter))
        loud += slope * size[known].mean() - loud[known].mean()
        loudness = Loudness(slope, max(float(np.std(y - slope * x)), 0.1), 1.4 * own)
        return loudness, np.where(known, loud, slope * size)

    def _stops(self, route: int, weight: Floats) -> Records:
        history, timing, old = self._history, self._timing, self.routes.of(route)
        taken = np.flatnonzero(weight > 0.02)
        usual = old["lag"][old["odds"] >= min(np.median(old["odds"]), 0.01)]
        first, last = usual.min() - timing.max_delay, usual.max() + timing.max_delay
        start, size, near, watched = np.zeros(len(taken)), np.zeros(len(taken)), [], []
        for k, number in enumerate(taken):
            accounts = self.found[number].accounts
            account = np.flatnonzero(accounts.route == route)[0]
            start[k], size[k] = accounts.start[account], accounts.sizes[account] @ SIZES
            span = history.near(start[k] + first, start[k] + last)
            owner = self._owner[span]
            near.append(span.start + np.flatnonzero((owner == UNKNOWN) | (owner == number)))
            watched.append(np.isfinite(self.found[number].watched["since"]))
        cascade = np.repeat(np.arange(len(taken)), [len(some) for some in near])
        onsets = history.onsets[np.concatenate(near)]
        lag, excess = onsets["time"] - start[cascade], onsets["level"] - self._loud[taken][cascade]
        order = np.lexsort((lag, onsets["channel"]))
        spread = float(np.average(old["spread"], weights=old["odds"] / (1 + old["odds"])))
        spread *= 0.9
        price = np.log((last - first) / spread) + _PRICE
        weights, stops = weight[taken] * np.array(watched).T, []
        for some in np.split(order, np.flatnonzero(np.diff(onsets["channel"][order])) + 1):
            channel = onsets["channel"][some[0]]
            marks = onsets["kind"][some], excess[some]
            overlay = Overlay(weights[channel].copy(), size, cascade[some], lag[some], *marks)
            strays = self.routes.channels["strays"][channel]
            stops.append(find_stops(overlay, strays, spread, timing.min_gap, price))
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


def _worth_keeping(evidence: Floats, routes: Routes) -> np.ndarray:
    """Drop routes, least useful first, until each has cascades that no other explains as well."""
    kept = np.ones(len(routes), bool)
    stops = np.bincount(routes.stops["route"], routes.stops["odds"] > 0.05, len(routes))
    none = np.zeros((len(evidence), 2))
    while kept.any():
        ranked = np.c_[np.where(kept, evidence, -np.inf), none]
        best, top = ranked.argmax(axis=1), np.partition(ranked, -2, axis=1)[:, -2:]
        gain, greatest = top[:, 1] - top[:, 0], np.zeros(ranked.shape[1])
        # A route that began as a copy of one cascade is bound to suit that one.
        np.maximum.at(greatest, best, gain)
        worth = (np.bincount(best, gain, len(greatest)) - greatest)[:-2] / (_WORTH * stops + 5)
        worth[np.bincount(best, minlength=len(greatest))[:-2] < FEWEST_CASCADES] *= 0.01
        weakest = np.where(kept, worth, np.inf).argmin()
        if worth[weakest] >= 1:
            break
        kept[weakest] = False
    return kept
