"""Finds the source of a cascade, tells which other onsets are its waves, and learns the medium."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from netcp_core.arrays import Floats, Indices
from netcp_core.jit import kernel
from netcp_core.routes.grid import Grid, grid_routes, timed
from netcp_core.routes.hypotheses import infer
from netcp_core.routes.medium import Medium
from netcp_core.routes.search import propose
from netcp_core.routes.sources import Source, fit_plane, fit_point, plane_scatter
from netcp_core.routes.table import UNKNOWN, Records
from netcp_core.routes.tuning import ASSOCIATION, LOCATING, MEDIUM


class Match(NamedTuple):
    """By onset, the wave of a source that suits it best."""

    phase: Indices
    residual: Floats
    spread: Floats
    doubt: Floats  # that the source's own errors add
    is_trailing: np.ndarray  # whether it may be the same wave by a slower way, through the crust

    def fits(self, doubts: float = 0.0) -> np.ndarray:
        spread = np.hypot(self.spread, doubts * self.doubt) if doubts else self.spread
        return abs(self.residual) < LOCATING.gate * spread

    @property
    def is_explained(self) -> np.ndarray:
        return self.fits() | self.is_trailing

    @property
    def is_timed(self) -> np.ndarray:
        """Whether it is near enough to its wave to have had a say in the source."""
        return abs(self.residual) < ASSOCIATION.gate * self.spread


class Locator:
    """Holds the grid's `routes`, and redraws them as cascades teach it the medium.

    `delays` is by channel and phase: what the ground under a station adds to its travel times.
    """

    def __init__(self, grid: Grid, medium: Medium, rate: float, false_rate: float) -> None:
        self.grid, self.medium = grid, medium
        self._placed = np.flatnonzero(np.isfinite(grid.positions[:, 0]))
        self.routes = grid_routes(grid, rate, false_rate)
        self.delays, self._arrivals = np.zeros((2, len(grid.positions), 2))
        self._draw(medium, self.delays)

    def _draw(self, medium: Medium, delays: Floats) -> None:
        self._drawn, self._drawn_delays = medium, delays.copy()
        self.routes = timed(self.routes, self.grid, medium, delays)

    def to_arrays(self) -> dict[str, Floats]:
        """Checkpoints store these keys."""
        delays = np.array([self.delays, self._arrivals, self._drawn_delays])
        return {"medium": self.medium.to_array(), "drawn": self._drawn.to_array(), "delays": delays}

    def restore(self, arrays: Mapping[str, Floats], has_same_channels: bool) -> None:
        fresh, drawn_delays = self.medium, self.delays
        self.medium = fresh.restored(arrays["medium"])
        if self.medium is fresh:
            return
        if has_same_channels and "delays" in arrays:
            self.delays, self._arrivals, drawn_delays = arrays["delays"].copy()
        self._draw(fresh.restored(arrays["drawn"]), drawn_delays)

    def search(self, onsets: Records, channels: Records) -> tuple[Indices, Floats, Indices] | None:
        """For onsets known to belong together: likely nodes, their weights, and the phases."""
        arrays, background = self.routes.arrays, channels["false_rate"][onsets["channel"]]
        anchors = np.argsort(onsets["time"])[[0, len(onsets) // 2]]
        tries = [
            propose(self.routes.index, onsets, background, anchor, ASSOCIATION.max_hypotheses // 2)
            for anchor in anchors
        ]
        route, start = map(np.concatenate, zip(*tries, strict=True))
        if not len(route):
            return None
        nothing = np.zeros(0, np.int64)
        hypotheses, posterior = infer(arrays, channels, onsets, background, route, start, nothing)
        kinds = self.routes.stops["kind"][hypotheses.stop[0]]
        return (
            hypotheses.route,
            posterior.weight,
            np.where(hypotheses.membership[0] > 0.5, kinds, UNKNOWN),
        )

    def locate(self, onsets: Records, phases: Indices, starts: list[Floats]) -> Source:
        """The best point near any of the places `starts`, or a plane wave if that is better."""
        sites, times = self._timed(onsets, phases)
        usual = MEDIUM.usual_depth
        shallow = [np.append(each[:2], usual) for each in starts if each[2] > 3 * usual]
        points = [fit_point(self.medium, sites, times, phases, at)[0] for at in starts + shallow]
        point = max(points, key=lambda each: each.score)
        # A distant source's S comes minutes after its P, so it has one arrival at a station.
        stations = len(set(onsets["channel"].tolist()))
        if stations < max(LOCATING.plane_sites, 0.7 * len(onsets)):
            return point
        to_beat = point.score + LOCATING.plane_margin
        if -len(sites) * math.log(plane_scatter(self.medium, sites)) <= to_beat:
            return point  # Not even a perfect fit would do.
        plane = fit_plane(self.medium, sites, onsets["time"])
        # It comes from below, faster than any wave runs along a layer, or else from far outside.
        is_steep = math.hypot(*plane.state[1:]) * MEDIUM.fastest < self.medium.slowness.min()
        nearest = np.hypot(*(sites[:, :2] - point.state[1:3]).T).min()
        is_possible = is_steep or nearest > self.medium.width
        return plane if is_possible and plane.score > to_beat else point

    def match(self, source: Source, onsets: Records) -> Match:
        """An onset that has a kind is matched to that wave, unless only the other fits."""
        channel, medium = onsets["channel"], self.medium
        sites, phases = self.grid.positions[channel.repeat(2)], np.arange(2 * len(onsets)) & 1
        times, spread, doubt = source.due(medium, sites, phases)
        if source.is_distant:
            residual, phase = onsets["time"] - times[::2], np.zeros(len(onsets), np.int64)
            return Match(phase, residual, spread[::2], doubt[::2], phase > 0)
        origin = source.state[0], source.state[1], source.state[2]
        due = times, spread, doubt
        return Match(*_match(onsets, sites, due, self.delays, origin, medium.crustal))

    def is_placed(self, channels: Indices) -> np.ndarray:
        return np.isfinite(self.grid.positions[channels, 0])

    def across(self, source: Source, channels: Indices) -> Floats:
        """From the epicentre, in km. All stations are alike to a plane wave."""
        if source.is_distant:
            return np.zeros(len(channels))
        return np.hypot(*(self.grid.positions[channels, :2] - source.state[1:3]).T)

    def speeds(self, source: Source, channels: Indices) -> Floats:
        """Of P and S in km a tick: the straight distance to these channels, over the time taken."""
        sites = self.grid.positions[channels]
        due = source.due(self.medium, sites.repeat(2, axis=0), np.arange(2 * len(sites)) & 1)[0]
        distance = sum(math.dist(site, source.state[1:4]) for site in sites.tolist())
        return distance / (due - source.state[0]).reshape(-1, 2).sum(axis=0)

    def passes(self, source: Source, reach: float) -> float:
        """When its last wave is due at the last station within `reach` km."""
        sites = self.grid.positions[self._placed[self.across(source, self._placed) <= reach]]
        times, spread, _ = source.due(self.medium, sites, np.ones(len(sites), np.int64))
        return float(max((times + LOCATING.gate * spread).tolist(), default=-math.inf))

    def learn(self, source: Source, onsets: Records) -> None:
        """From a source and its onsets, once they are all in. This may replace `routes`."""
        match = self.match(source, onsets)
        fits = match.fits()
        if source.is_distant or fits.sum() < LOCATING.min_arrivals:
            return
        onsets, phases, place = onsets[fits], match.phase[fits], np.array(source.state[1:4])
        source, covariance = fit_point(self.medium, *self._timed(onsets, phases), phases, place)
        self.medium = self.medium.taught(
            np.array(source.state[4:]), np.linalg.inv(covariance).astype(float)
        )
        is_timed = match.is_timed
        self.medium = self.medium.scattered(match.residual[is_timed], match.spread[is_timed])
        slots = onsets["channel"], phases
        self._arrivals[slots] = np.minimum(self._arrivals[slots] + 1, LOCATING.delay_memory)
        self.delays[slots] += match.residual[fits] / (LOCATING.delay_prior + self._arrivals[slots])
        drift = np.sqrt(np.mean((self.delays - self._drawn_delays)[slots] ** 2))
        is_stale = self.medium.differs(self._drawn) > LOCATING.rebuild_after
        if is_stale or drift > np.median(match.spread[fits]) / 2:
            self._draw(self.medium, self.delays)

    def _timed(self, onsets: Records, phases: Indices) -> tuple[Floats, Floats]:
        """The onsets' sites, and their times less the stations' delays."""
        channel = onsets["channel"]
        return self.grid.positions[channel], onsets["time"] - self.delays[channel, phases]


@kernel
def _match(
    onsets: Records,
    sites: Floats,
    due: tuple[Floats, Floats, Floats],
    delays: Floats,
    origin: tuple[float, float, float],
    crustal: Floats,
) -> tuple[Indices, Floats, Floats, Floats, np.ndarray]:
    """`sites` and `due` have each onset's P and then its S. `origin` is a time, east and north."""
    (times, spreads, doubts), count = due, len(onsets)
    phase, is_trailing = np.zeros(count, np.int64), np.zeros(count, np.bool_)
    residual, spread, doubt = np.empty(count), np.empty(count), np.empty(count)
    for k in range(count):
        onset, least = onsets[k], np.inf
        across = math.hypot(sites[2 * k, 0] - origin[1], sites[2 * k, 1] - origin[2])
        for wave in range(2):
            own = 2 * k + wave
            miss = onset.time - times[own] - delays[onset.channel, wave]
            cost = abs(miss) / spreads[own] + LOCATING.gate * (onset.kind == 1 - wave)
            if wave == 0 or cost < least:
                phase[k], least = wave, cost
                residual[k], spread[k], doubt[k] = miss, spreads[own], doubts[own]
            # Far off, the first arrivals are head waves, and stronger ones follow in the crust.
            last = origin[0] + crustal[wave] * across + 2 * spreads[own]
            is_trailing[k] |= miss > 0 and onset.time < last
    return phase, residual, spread, doubt, is_trailing
