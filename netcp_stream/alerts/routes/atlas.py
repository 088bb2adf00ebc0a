"""The routes in use: the graph's, then a grid of sources if there are positions."""

from __future__ import annotations

import hashlib
from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from netcp_core.routes.locating import PHASES, Locator, Medium, Origin, aperture, make_grid
from netcp_core.routes.table import UNKNOWN, Calibration, Routes, new_channels
from netcp_stream.alerts.coincidence import HOUR
from netcp_stream.alerts.ledger import Body
from netcp_stream.channels.names import station_of
from netcp_stream.channels.stations import Position, listed_as, on_the_globe
from netcp_stream.graph.routes import route_timing
from netcp_stream.message import format_time

if TYPE_CHECKING:
    from netcp_core.routes.associator import Cascade
    from netcp_stream.alerts.recent import Seen
    from netcp_stream.detectors.findings import Finding
    from netcp_stream.graph.file import GraphFile
    from netcp_stream.presets import Preset

_RESOLVABLE = 4  # ticks that a wave must take to cross the network, for positions to be of use
_BETWEEN_CASCADES = 50  # times `max_delay`: assumed of a grid, until it has seen some
_UNFORESEEN = 0.03  # the share of cascades that is left to the grid, beside learned routes
_SIGMAS_90, _SIGMAS_90_ACROSS = 1.64, 2.15


class Atlas:
    """A site is a channel of the graph, or a listed station that has none. Routes stop at sites."""

    def __init__(
        self, preset: Preset, graph: GraphFile | None, stations: Mapping[str, Position]
    ) -> None:
        self._preset, self._stations = preset, stations or (graph.positions if graph else {})
        self.fitted = graph.routes if graph else None
        known = graph.channels if graph and self.fitted else ()
        listed = [listed_as(name, self._stations) for name in known]
        self.sites = [*known, *sorted(self._stations.keys() - set(listed))]
        self._number = {name: k for k, name in enumerate(self.sites)}
        self._by_listing = {**self._number, **{key: k for k, key in enumerate(listed) if key}}
        nowhere, keys = (np.nan, np.nan), [*listed, *self.sites[len(known) :]]
        places = np.array([self._stations.get(key or "", nowhere) for key in keys]).reshape(-1, 2)
        self._strays = preset.network.strays_per_hour / HOUR * preset.tick
        self.locator = self._locator(places)
        self.learned = len(self.fitted.routes) if self.fitted else 0  # the first routes are these
        self.calibration = self.fitted.calibration if self.fitted else Calibration()
        delay = self.fitted.delay if self.fitted else preset.ticks(preset.network.settle) / 3
        self.timing = route_timing(preset, len(set(map(station_of, self.sites))), delay)
        lags = self.fitted.routes.stops["lag"].tobytes() if self.fitted else b""
        content = repr(self.sites).encode() + places.tobytes() + lags
        self.fingerprint = hashlib.blake2b(content, digest_size=8).hexdigest()

    def __bool__(self) -> bool:
        return bool(self.fitted or self.locator)

    def routes(self) -> Routes:
        if not self.fitted:
            assert self.locator
            return self.locator.routes
        learned = self.fitted.routes
        others = new_channels(len(self.sites) - len(learned.channels), self._strays)
        learned = replace(learned, channels=np.concatenate([learned.channels, others]))
        return learned.followed_by(self.locator.routes) if self.locator else learned

    def is_learned(self, cascade: Cascade) -> bool:
        """Whether its likeliest route is a learned one, and not the grid's."""
        return bool(cascade.hypotheses.route[0] < self.learned)

    def site_of(self, channel: str) -> int:
        if channel in self._number:
            return self._number[channel]
        return self._by_listing.get(listed_as(channel, self._stations) or "", UNKNOWN)

    def label(self, seen: Seen | Finding) -> str | None:
        """A grid expects phases, and would take a direction for the wrong one."""
        return seen.phase if self.locator else seen.label

    def crossing(self) -> float | None:
        """The most seconds that a wave could take to cross the network, if that is known."""
        if not self.locator:
            return None
        medium, width = self.locator.medium, aperture(self.locator.grid.positions)
        return float(width * medium.slowness[-1] * np.exp(2 * medium.error) * self._preset.tick)

    def describe(self, origin: Origin) -> Body:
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

    def _locator(self, places: np.ndarray) -> Locator | None:
        preset = self._preset
        speed = preset.network.wave_speed * preset.tick
        if not speed or aperture(places) < _RESOLVABLE * speed:
            return None
        rate = 1 / (_BETWEEN_CASCADES * preset.ticks(preset.max_delay))
        if self.fitted:
            rate = _UNFORESEEN * float(self.fitted.routes.rate.sum())
        return Locator(make_grid(places), Medium.about(speed), rate, self._strays)
