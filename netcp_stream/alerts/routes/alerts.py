"""All that routes add to a hop: warnings, events, a forecast, and prompts for the next sweep."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from netcp_core.arrays import Floats
from netcp_core.routes.outlook import look_ahead
from netcp_core.routes.table import UNKNOWN
from netcp_core.routes.tracker import Cascade
from netcp_core.routes.worries import worry
from netcp_stream.alerts.events import Events
from netcp_stream.alerts.ledger import Body, Ledger
from netcp_stream.alerts.recent import Seen
from netcp_stream.alerts.routes.atlas import Atlas
from netcp_stream.alerts.routes.events import RouteEvents
from netcp_stream.alerts.routes.following import Following
from netcp_stream.alerts.routes.warnings import RouteWarnings
from netcp_stream.channels.stations import Position
from netcp_stream.snapshots import Kept, Part

if TYPE_CHECKING:
    from netcp_core import Window
    from netcp_stream.graph.file import GraphFile
    from netcp_stream.presets import Preset


class RouteAlerts(Part):
    """`covered` marks the rows that routes forecast for. The graph's edges serve the others."""

    warnings: Kept[RouteWarnings]
    events: Kept[RouteEvents]
    _following: Kept[Following]

    def __init__(
        self,
        preset: Preset,
        ledger: Ledger,
        stations: Mapping[str, Position],
        coincidences: Events,
        outcomes: Counter[str],
    ) -> None:
        self._preset, self._stations, self._coincidences = preset, stations, coincidences
        self._following = following = Following(preset)
        self.warnings = RouteWarnings(preset, ledger, following, outcomes)
        self.events = RouteEvents(preset, ledger, following, coincidences)
        self._over: list[Cascade] = []
        self.set_graph(None)

    def set_graph(self, graph: GraphFile | None) -> None:
        self._graph, self._ready = graph, False
        self._led = (
            {edge.follower for edge in graph.edges if edge.probability > 0.5} if graph else set()
        )
        self._sites: NDArray[np.int64] | None = None
        self._active = False

    @property
    def active(self) -> bool:
        """Whether there are routes. They are drawn up only now, since a graph may follow a start."""
        if not self._ready:
            atlas = Atlas(self._preset, self._graph, self._stations)
            self._ready, self._active = True, bool(atlas)
            if atlas:
                self._following.use(atlas)
            self._coincidences.come_second(bool(atlas), atlas.crossing())
        return self._active

    def follow(
        self,
        window: Window,
        changes: Sequence[Seen],
        names: Sequence[str],
        linked: NDArray[np.bool_],
        now_ns: int,
    ) -> None:
        following = self._following
        following.take(changes)
        self._over = following.update(window, names, linked, now_ns / self._preset.tick_ns)
        self.events.take(changes, now_ns)
        if self._over:
            self._coincidences.come_second(True, following.atlas.crossing())
        if following.sites is not self._sites:
            self._cover(names)

    def publish(
        self, names: Sequence[str], linked: NDArray[np.bool_], now_ns: int
    ) -> tuple[list[Body], Floats]:
        """Call after `follow`. Also returns each row's chance of a change within the horizon."""
        following, now = self._following, now_ns / self._preset.tick_ns
        tracker, forecast, bodies = following.tracker, self._unprompted, []
        if len(prospects := look_ahead(tracker, now)):
            threshold = self._preset.network.warning_probability
            worries = worry(prospects, following.atlas.calibration, now, tracker.timing, threshold)
            wanted = linked & self.covered
            bodies = self.warnings.raise_from(prospects, worries, names, wanted, now_ns)
            forecast = forecast.copy()
            forecast[prospects["channel"]] = worries["probability"]
        over, self._over = self._over, []
        return bodies + self.events.update(over, now_ns), forecast[following.sites]

    def _cover(self, names: Sequence[str]) -> None:
        """A grid knows less of a channel than an edge that was fitted to it."""
        following = self._following
        routes, self._sites = following.tracker.routes, following.sites
        count, learned = len(routes.channels), routes.stops["route"] < following.atlas.learned
        on_any = np.bincount(routes.stops["channel"], minlength=count) > 0
        on_learned = np.bincount(routes.stops["channel"][learned], minlength=count) > 0
        free = np.array([name not in self._led for name in names], bool)
        sites = self._sites
        self.covered = (sites != UNKNOWN) & (on_learned[sites] | on_any[sites] & free)
        self._unprompted = -np.expm1(-routes.onset_rate * following.tracker.timing.horizon)
