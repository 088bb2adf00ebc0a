"""All that routes add to a hop: warnings, events and a forecast."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from netcp_core.arrays import Floats
from netcp_core.routes.associator import Cascade
from netcp_core.routes.forecast import expected_arrivals, score_warnings
from netcp_core.routes.tuning import FORECAST
from netcp_stream.alerts.events import Events
from netcp_stream.alerts.ledger import Body, Ledger
from netcp_stream.alerts.recent import Seen
from netcp_stream.alerts.routes.atlas import Atlas
from netcp_stream.alerts.routes.events import RouteEvents
from netcp_stream.alerts.routes.following import Following
from netcp_stream.alerts.routes.lifts import Lifts
from netcp_stream.alerts.routes.warnings import RouteWarnings
from netcp_stream.channels.stations import Position
from netcp_stream.snapshots import Kept, Part

if TYPE_CHECKING:
    from netcp_core import Window
    from netcp_stream.graph.file import GraphFile
    from netcp_stream.presets import Preset

_MANY_CASCADES = 30


class RouteAlerts(Part):
    """`covered` marks the rows that routes forecast for.

    The graph's edges serve the others, and routes `suffice` if no edge leads to any of those
    and they rest on many cascades. Until they do, edges foresee ways that they have no route for.
    """

    warnings: Kept[RouteWarnings]
    events: Kept[RouteEvents]
    lifts: Kept[Lifts]
    _following: Kept[Following]
    _looked: Kept[float]  # the tick of the last update
    _chances: Kept[dict[int, float]]  # by site, where a cascade then threatened it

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
        self.lifts = Lifts(preset, following, self.events)
        self._over: list[Cascade] = []
        self._looked, self._chances, self._due = 0.0, {}, False
        self.set_graph(None)

    def set_graph(self, graph: GraphFile | None) -> None:
        self._graph, self._ready, self._active = graph, False, False
        self._sites: NDArray[np.int64] | None = None
        least = self._preset.network.warning_probability
        self._led = {
            edge.follower
            for edge in (graph.edges if graph else ())
            if edge.probability * (edge.follow_probability or 1.0) >= least
        }

    @property
    def active(self) -> bool:
        """Whether there are routes. They are drawn up on demand, as a graph may yet come."""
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
        following, now = self._following, now_ns / self._preset.tick_ns
        news = following.take(changes)
        following.match(names)
        if following.sites is not self._sites:
            self._cover(names)
        self.events.take(changes, now_ns)
        # Silence alone is slow to change anything, and need not be weighed at every hop.
        self._due = (
            news or abs(now - self._looked) >= FORECAST.every * following.associator.timing.horizon
        )
        if self._due:
            self._looked, self._over = now, following.update(window, linked, now)

    def publish(self, names: Sequence[str], linked: NDArray[np.bool_], now_ns: int) -> list[Body]:
        """Call after `follow`."""
        if not self._due:
            return []
        following, now = self._following, now_ns / self._preset.tick_ns
        associator, bodies, self._chances = following.associator, [], {}
        if len(prospects := expected_arrivals(associator, now)):
            threshold = self._preset.network.warning_probability
            scores = score_warnings(
                prospects, following.atlas.calibration, now, associator.timing, threshold
            )
            wanted = linked & self.covered
            bodies = self.warnings.raise_from(prospects, scores, names, wanted, now_ns)
            sites, chances = prospects["channel"].tolist(), scores["probability"].tolist()
            self._chances = dict(zip(sites, chances, strict=True))
        bodies += self.events.update(self._over, now_ns)
        if self._over:
            self._coincidences.come_second(True, following.atlas.crossing())
        return bodies

    def forecast(self, by_edges: Floats | None = None) -> Floats:
        """Each row's chance of a change within the horizon."""
        by_site = self._unprompted.copy()
        by_site.put([*self._chances], [*self._chances.values()], mode="clip")
        own = by_site[self._following.sites]
        if by_edges is None:
            return own
        return np.where(self.covered, np.maximum(own, by_edges * self._are_few), by_edges)

    def _cover(self, names: Sequence[str]) -> None:
        """A grid knows less of a channel than an edge that was fitted to it."""
        following, preset = self._following, self._preset
        routes, sites = following.associator.routes, following.sites
        stops, count = routes.stops, len(routes.channels) + 1  # the last stands for UNKNOWN
        learned = stops["channel"][stops["route"] < following.atlas.learned]
        on_any, on_learned = (np.bincount(c, None, count) > 0 for c in (stops["channel"], learned))
        led = np.array([name in self._led for name in names], bool)
        self._sites, self.covered = sites, on_learned[sites] | on_any[sites] & ~led
        fitted = following.atlas.fitted
        self._are_few = bool(fitted and fitted.cascades < _MANY_CASCADES)
        self.suffice = not (self._are_few or (led & ~self.covered).any())
        rates = np.r_[routes.onset_rate, preset.background_rate]
        self._unprompted = -np.expm1(-rates * preset.ticks(preset.horizon))
