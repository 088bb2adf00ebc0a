"""The routes in use: the graph's, then a grid of sources if there are positions."""

from __future__ import annotations

import hashlib
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from netcp_core.routes.locating import PHASES, Locator, Medium, Origin, aperture, make_grid
from netcp_core.routes.table import UNKNOWN, Calibration, Routes, new_channels
from netcp_stream.channels.sites import Sites
from netcp_stream.channels.stations import Place, on_the_globe
from netcp_stream.graph.routes import route_timing
from netcp_stream.message import format_time
from netcp_stream.presets.choice import is_seismic

if TYPE_CHECKING:
    from netcp_core.routes.associator import Cascade
    from netcp_stream.graph.file import GraphFile
    from netcp_stream.pick import Pick
    from netcp_stream.presets import Preset

_SIGMAS_90, _SIGMAS_90_ACROSS = 1.64, 2.15  # of a normal distribution, in one and two dimensions


@dataclass(frozen=True)
class TableRules:
    resolvable: int = 4  # ticks that a wave must take to cross the network, for positions to help
    between_cascades: int = 50  # times `max_delay`: assumed of a grid, until it has seen some
    unforeseen: float = 0.03  # the share of cascades that is left to a grid, beside learned routes
    # Until routes rest on this many cascades, edges foresee ways that they have no route for.
    many_cascades: int = 30


RULES = TableRules()


def sites_for(preset: Preset, stations: Mapping[str, Place], graph: GraphFile | None) -> Sites:
    positions = stations or (graph.positions if graph else {})
    return Sites(positions, by_place=is_seismic(preset))


class RouteTable:
    """A site is a channel of the graph, or a listed station that has none. Routes stop at sites.

    `covers` marks the rows that routes forecast for, and they suffice if edges can add nothing.
    """

    def __init__(
        self, preset: Preset, graph: GraphFile | None, stations: Mapping[str, Place]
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
        self.locator = self._locator(places)
        self.learned = len(self.fitted.routes) if self.fitted else 0  # the first routes are these
        self.calibration = self.fitted.calibration if self.fitted else Calibration()
        delay = self.fitted.delay if self.fitted else preset.ticks(preset.network.settle) / 3
        self.timing = route_timing(preset, len(set(map(self.listing.site_of, self.sites))), delay)
        lags = self.fitted.routes.stops["lag"].tobytes() if self.fitted else b""
        content = repr(self.sites).encode() + places.tobytes() + lags
        self.fingerprint = hashlib.blake2b(content, digest_size=8).hexdigest()
        self.sites_by_row, self.covers = np.zeros(0, np.int64), np.zeros(0, bool)
        self.rows_by_site = np.full(len(self.sites), UNKNOWN)  # the first that stands for each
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
        # A grid knows less of a channel than an edge that was fitted to it.
        is_led = channel in self._led
        self.covers[row] = site in self._on_routes or (site in self._on_grid and not is_led)
        self.suffices &= bool(self.covers[row]) or not is_led

    def routes(self) -> Routes:
        if not self.fitted:
            assert self.locator
            return self.locator.routes
        learned = self.fitted.routes
        others = new_channels(len(self.sites) - len(learned.channels), self._false_rate)
        learned = replace(learned, channels=np.concatenate([learned.channels, others]))
        return learned.followed_by(self.locator.routes) if self.locator else learned

    def is_learned(self, cascade: Cascade) -> bool:
        """Whether its likeliest route is a learned one, and not the grid's."""
        return bool(cascade.hypotheses.route[0] < self.learned)

    def site_of(self, channel: str) -> int:
        if channel in self._number:
            return self._number[channel]
        return self._by_listing.get(self._entry(channel) or "", UNKNOWN)

    def label(self, pick: Pick) -> str | None:
        """A grid expects phases, and would take a direction for the wrong one."""
        return pick.phase if self.locator else pick.label

    def crossing(self) -> float | None:
        """The most seconds that a wave could take to cross the network, if that is known."""
        if not self.locator:
            return None
        medium, width = self.locator.medium, aperture(self.locator.grid.positions)
        return float(width * medium.slowness[-1] * np.exp(2 * medium.error) * self._preset.tick)

    def describe(self, origin: Origin) -> dict[str, Any]:
        """An event's `origin`. Errors bound it with 90% confidence, if the medium is uniform."""
        place = {"x": round(origin.east, 3), "y": round(origin.north, 3)}
        if degrees := on_the_globe((origin.east, origin.north), self._stations):
            place |= {"latitude": round(degrees[0], 5), "longitude": round(degrees[1], 5)}
        speeds = 1 / (origin.medium.slowness * self._preset.tick)
        return {
            "time": format_time(round(origin.time * self._preset.tick_ns)),
            **place,
            "depth": round(origin.depth, 3),
            "time_error": round(_SIGMAS_90 * origin.time_error * self._preset.tick, 3),
            "horizontal_error": round(_SIGMAS_90_ACROSS * origin.across_error, 3),
            "depth_error": round(_SIGMAS_90 * origin.depth_error, 3),
            "speeds": dict(zip(PHASES, speeds.round(2).tolist(), strict=True)),
        }

    def _entry(self, channel: str) -> str | None:
        entry = self.listing.listed_as(channel)
        return entry and self.listing.first_at_site(entry)

    def _locator(self, places: np.ndarray) -> Locator | None:
        preset = self._preset
        speed = preset.network.wave_speed * preset.tick
        if not speed or aperture(places) < RULES.resolvable * speed:
            return None
        rate = 1 / (RULES.between_cascades * preset.ticks(preset.max_delay))
        if self.fitted:
            rate = RULES.unforeseen * float(self.fitted.routes.rate.sum())
        return Locator(make_grid(places), Medium.about(speed), rate, self._false_rate)
