"""The routes in use: the graph's, then a grid of sources if there are positions."""

from __future__ import annotations

import hashlib
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import pairwise
from statistics import fmean
from typing import TYPE_CHECKING, Any

import numpy as np

from netcp_core.routes.grid import PHASES, aperture, make_grid
from netcp_core.routes.locating import Locator, Match
from netcp_core.routes.medium import Layers, Medium
from netcp_core.routes.table import ONSET, UNKNOWN, Calibration, Records, Routes, new_channels
from netcp_stream.channels.gains import Gains
from netcp_stream.channels.sites import Sites
from netcp_stream.channels.stations import Place, on_the_globe
from netcp_stream.graph.routes import level_of, route_timing
from netcp_stream.message import format_time
from netcp_stream.pick import LEAST_DOUBT, Pick
from netcp_stream.presets.choice import is_seismic

if TYPE_CHECKING:
    from netcp_core.routes.associator import Cascade
    from netcp_core.routes.sources import Source
    from netcp_stream.channels.velocity import Layer
    from netcp_stream.graph.file import GraphFile
    from netcp_stream.presets import Preset

_SIGMAS_90, _SIGMAS_90_ACROSS = 1.64, 2.15  # of a normal distribution, in one and two dimensions
_PHASE_NUMBERS = {name: k for k, name in enumerate(PHASES)}


@dataclass(frozen=True)
class TableRules:
    resolvable: int = 4  # ticks that a wave must take to cross the network, for positions to help
    between_cascades: int = 50  # times `max_delay`: assumed of a grid, until it has seen some
    unforeseen: float = 0.03  # the share of cascades that is left to a grid, beside learned routes
    # Until routes rest on this many cascades, edges foresee ways that they have no route for.
    many_cascades: int = 30
    names_kept: int = 2**14  # channels whose sites are remembered


RULES = TableRules()


def sites_for(preset: Preset, stations: Mapping[str, Place], graph: GraphFile | None) -> Sites:
    positions = stations or (graph.positions if graph else {})
    return Sites(positions, by_place=is_seismic(preset))


class RouteTable:
    """A site is a channel of the graph, or a listed station that has none. Routes stop at sites.

    `covers` marks the rows that routes forecast for, and they suffice if edges can add nothing.
    """

    def __init__(
        self,
        preset: Preset,
        graph: GraphFile | None,
        stations: Mapping[str, Place],
        velocity: Sequence[Layer] = (),
    ) -> None:
        self._preset = preset
        self.listing = sites_for(preset, stations, graph)
        self._stations = self.listing.positions
        self.fitted = graph.routes if graph else None
        known = graph.channels if graph and self.fitted else ()
        listed = list(map(self._entry, known))
        self.sites = [
            *known,
            *sorted({*map(self.listing.first_at_site, self._stations)} - {*listed}),
        ]
        self._number = {name: k for k, name in enumerate(self.sites)}
        self._by_listing = {**self._number, **{key: k for k, key in enumerate(listed) if key}}
        nowhere, keys = (np.nan, np.nan), [*listed, *self.sites[len(known) :]]
        places = np.array([self._stations.get(key or "", nowhere) for key in keys]).reshape(-1, 2)
        self._false_rate = preset.network.strays_per_hour / 3600 * preset.tick
        heights = np.array([self._stations[key].elevation if key else 0.0 for key in keys]) / 1000
        placed = heights[~np.isnan(places[:, 0])]
        self._datum = float(np.median(placed)) if placed.size else 0.0  # km above sea level
        self.locator = self._locator(np.column_stack([places, self._datum - heights]), velocity)
        gains = Gains(stations)
        self.log_gains = np.log([abs(gains.of(name).counts) for name in self.sites])
        self.site_of = lru_cache(RULES.names_kept)(self._site_of)
        self.learned = len(self.fitted.routes) if self.fitted else 0  # the first routes are these
        self.calibration = self.fitted.calibration if self.fitted else Calibration()
        delay = self.fitted.delay if self.fitted else preset.ticks(preset.network.settle) / 3
        self.timing = route_timing(preset, len(set(map(self.listing.site_of, self.sites))), delay)
        lags = self.fitted.routes.stops["lag"].tobytes() if self.fitted else b""
        content = repr(self.sites).encode() + places.tobytes() + lags + np.array(velocity).tobytes()
        self.fingerprint = hashlib.blake2b(content, digest_size=8).hexdigest()
        self.sites_by_row, self.covers = np.zeros(0, np.int64), np.zeros(0, bool)
        self.rows_by_site = np.full(len(self.sites), UNKNOWN)  # the first that stands for each
        self.shared: set[int] = set()  # the sites that have had several rows at once
        self.is_young = bool(self.fitted and self.fitted.cascades < RULES.many_cascades)
        self.suffices = not self.is_young
        self._on_routes = {*self.fitted.routes.stops["channel"].tolist()} if self.fitted else set()
        self._on_grid = (
            {*np.flatnonzero(~np.isnan(places[:, 0])).tolist()} if self.locator else set()
        )
        least = preset.network.warning_probability
        self._led = {
            edge.follower
            for edge in (graph.edges if graph else ())
            if edge.probability * (edge.follow_probability or 1.0) >= least
        }

    def __bool__(self) -> bool:
        return bool(self.fitted or self.locator)

    def place(self, row: int, channel: str) -> None:
        """Rows are placed in order, and then again whenever one is given to another channel."""
        if row == len(self.covers):
            self.sites_by_row = np.append(self.sites_by_row, UNKNOWN)
            self.covers = np.append(self.covers, False)
        former, site = self.sites_by_row[row], self.site_of(channel)
        self.sites_by_row[row] = site
        for each in {former, site} - {UNKNOWN}:
            rows = np.flatnonzero(self.sites_by_row == each)
            self.rows_by_site[each] = rows[0] if rows.size else UNKNOWN
            self.shared |= {int(each)} if rows.size > 1 else set()
        # A grid knows less of a channel than an edge that was fitted to it.
        is_led = channel in self._led
        self.covers[row] = site in self._on_routes or (site in self._on_grid and not is_led)
        self.suffices &= bool(self.covers[row]) or not is_led

    def routes(self) -> Routes:
        if not self.fitted:
            assert self.locator
            return self.locator.routes
        learned = self.fitted.usable
        others = new_channels(len(self.sites) - len(learned.channels), self._false_rate)
        learned = replace(learned, channels=np.concatenate([learned.channels, others]))
        return learned.followed_by(self.locator.routes) if self.locator else learned

    def is_learned(self, cascade: Cascade) -> bool:
        """Whether its likeliest route is a learned one, and not the grid's."""
        return bool(cascade.hypotheses.route[0] < self.learned)

    def _site_of(self, channel: str) -> int:
        if channel in self._number:
            return self._number[channel]
        return self._by_listing.get(self._entry(channel) or "", UNKNOWN)

    def leads_site(self, pick: Pick) -> bool:
        """Whether it is on the channel that stands for its site, which is the one warned."""
        return bool(self.rows_by_site[self.site_of(pick.channel)] == pick.row)

    def label(self, pick: Pick) -> str | None:
        """A grid expects phases, and would take a direction for the wrong one."""
        return pick.phase if self.locator else pick.label

    def onset(self, pick: Pick, kind: int) -> tuple[int, int, float, float, float]:
        """An ONSET record. A pick that had to be lifted says little for the cascade that did so."""
        odds_against = 1 / max(pick.probability, LEAST_DOUBT) - 1 if pick.is_weak else 0.0
        noise, level = self._preset.background_rate * odds_against, level_of(pick.amplitude)
        return self.site_of(pick.channel), kind, pick.time_ns / self._preset.tick_ns, level, noise

    def onsets(self, picks: Sequence[Pick]) -> Records:
        """For the locator, to which an onset's kind is its phase. Pn and Pg are both P."""
        site_of, tick_ns = self.site_of, self._preset.tick_ns
        phases = [_PHASE_NUMBERS.get((pick.phase or "")[:1], UNKNOWN) for pick in picks]
        rows = [
            (site_of(pick.channel), phase, pick.time_ns / tick_ns, 0.0, 0.0)
            for pick, phase in zip(picks, phases, strict=True)
        ]
        return np.array(rows, ONSET)

    def as_onsets(self, arrivals: Records, kinds: Sequence[str]) -> Records:
        """The same for EXPECTED_ARRIVAL records, whose kinds are numbered among these."""
        phases = np.array([*(_PHASE_NUMBERS.get(name[:1], UNKNOWN) for name in kinds), UNKNOWN])
        onsets = np.zeros(len(arrivals), ONSET)
        onsets["channel"], onsets["time"] = arrivals["channel"], arrivals["time"]
        onsets["kind"] = phases[arrivals["kind"]]
        return onsets

    def crossing(self) -> float | None:
        """The most seconds that a wave could take to cross the network, if that is known."""
        if not self.locator:
            return None
        return self.locator.medium.crossing * self._preset.tick

    def describe(self, source: Source, picks: Sequence[Pick], match: Match) -> dict[str, Any]:
        """The fields of a `Cascade` that tell of its source. Errors are at 90% confidence."""
        assert self.locator
        tick, onsets = self._preset.tick, self.onsets(picks)
        if source.is_distant:
            east, north = source.state[1:]
            speed = 1 / max(math.hypot(east, north) * tick, 1e-3)
            wave = {"bearing": _degrees(-east, -north), "apparent_speed": round(speed, 2)}
            return {"plane_wave": {"distant": True, **wave}}
        time, east, north, depth = source.state[:4]
        offsets = (self.locator.grid.positions[onsets["channel"], :2] - [east, north]).tolist()
        residuals, paths = (match.residual * tick).tolist(), {}
        for pick, offset, residual in zip(picks, offsets, residuals, strict=True):
            if math.isfinite(residual):
                path = {"distance": round(math.hypot(*offset), 3), "azimuth": _degrees(*offset)}
                paths[pick.id] = path | ({"residual": round(residual, 3)} if pick.phase else {})
        used = (match.is_timed & (onsets["kind"] != UNKNOWN)).nonzero()[0].tolist()
        used = used or [k for k, residual in enumerate(residuals) if math.isfinite(residual)]
        azimuths = sorted(math.degrees(math.atan2(*offsets[k])) for k in used)
        place = {"x": round(east, 3), "y": round(north, 3)}
        if degrees := on_the_globe((east, north), self._stations):
            place |= {"latitude": round(degrees[0], 5), "longitude": round(degrees[1], 5)}
        (of_time, *_), (_, a, b, _), (_, _, c, _), (*_, of_depth) = source.covariance
        across = (a + c) / 2 + math.hypot((a - c) / 2, b)
        speeds = self.locator.speeds(source, onsets["channel"][used]) / tick
        origin = {
            "time": format_time(round(time * self._preset.tick_ns)),
            **place,
            "depth": round(depth - self._datum, 3),
            "time_error": round(_SIGMAS_90 * math.sqrt(of_time) * tick, 3),
            "horizontal_error": round(_SIGMAS_90_ACROSS * math.sqrt(across), 3),
            "depth_error": round(_SIGMAS_90 * math.sqrt(of_depth), 3),
            "rms": round(math.sqrt(fmean(residuals[k] ** 2 for k in used)), 3),
            "gap": round(max(b - a for a, b in pairwise([*azimuths, azimuths[0] + 360])), 1),
            "stations": len(set(onsets["channel"][used].tolist())),
            "speeds": dict(zip(PHASES, speeds.round(2).tolist(), strict=True)),
        }
        return {"origin": origin, "paths": paths}

    def _entry(self, channel: str) -> str | None:
        entry = self.listing.listed_as(channel)
        return entry and self.listing.first_at_site(entry)

    def _locator(self, places: np.ndarray, velocity: Sequence[Layer]) -> Locator | None:
        preset, width = self._preset, aperture(places)
        speed = preset.network.wave_speed * preset.tick
        if not speed or width < RULES.resolvable * speed:
            return None
        rate = 1 / (RULES.between_cascades * preset.ticks(preset.max_delay))
        if self.fitted:
            rate = RULES.unforeseen * float(self.fitted.routes.rate.sum())
        medium = Medium.assumed(speed, width)
        if velocity:
            tops, *speeds = np.array(velocity, float).T
            layers = Layers(tops + self._datum, 1 / (np.array(speeds) * preset.tick))
            medium = Medium.given(layers, width)
        return Locator(make_grid(places), medium, rate, self._false_rate)


def _degrees(east: float, north: float) -> float:
    """Clockwise from north."""
    return round(math.degrees(math.atan2(east, north)), 1) % 360
