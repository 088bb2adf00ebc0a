"""The alerts that span channels: `warning`, `lead_lag` and `event`, from the changes of a hop."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from netcp_core.arrays import Floats
from netcp_stream.alerts.common_mode import Glitches
from netcp_stream.alerts.events import Events
from netcp_stream.alerts.lead_lag import Leaders, LeadLagClaims
from netcp_stream.alerts.ledger import Body, Ledger
from netcp_stream.alerts.recent import RecentChanges, Seen
from netcp_stream.alerts.regions import find_regions
from netcp_stream.alerts.routes.alerts import RouteAlerts
from netcp_stream.alerts.warning import Warnings
from netcp_stream.channels.names import station_of
from netcp_stream.channels.stations import Position
from netcp_stream.message import Message, alert_message
from netcp_stream.packet import NS_PER_SECOND
from netcp_stream.presets import Preset
from netcp_stream.snapshots import Kept, Part

if TYPE_CHECKING:
    from netcp_core import Window
    from netcp_stream.alerts.changes import Change
    from netcp_stream.detectors.base import Proposer
    from netcp_stream.graph.file import GraphFile

# A forecast costs by the channels that have changed lately or are warned. With n times this many,
# one between hops waits for n² changes, or all the time would go on forecasting the same again.
_BUSY = 256
_MANY = 2**31


class NetworkAlerts(Part):
    """`forecast` is each row's chance of a change within the horizon, as of the last update.

    Routes warn and make events where there are any. Edges and coincidence serve for the rest.
    """

    forecast: Floats
    _recent: Kept[RecentChanges]
    _glitches: Kept[Glitches]
    _claims: Kept[LeadLagClaims]
    _warnings: Kept[Warnings]
    _events: Kept[Events]
    _routes: Kept[RouteAlerts]
    _now_ns: Kept[int]
    _unforecast: Kept[int]  # changes since the last forecast by edges
    _tidied_ns: Kept[int | None]

    def __init__(
        self, preset: Preset, ledger: Ledger, stations: Mapping[str, Position] | None = None
    ) -> None:
        self._preset = preset
        self._settle_ns = round(preset.network.settle * NS_PER_SECOND)
        self._window_ns = round(preset.window * NS_PER_SECOND)
        self._recent = RecentChanges(round(preset.min_gap / 2 * NS_PER_SECOND))
        self._glitches = Glitches(
            round(preset.network.same_instant * NS_PER_SECOND), preset.tick_ns
        )
        leaders = Leaders(preset.tick_ns, self._recent, self._glitches)
        self._claims = LeadLagClaims(preset, ledger, leaders)
        self._warnings = Warnings(preset, ledger, leaders)
        self._events = Events(preset, ledger)
        self._routes = RouteAlerts(preset, ledger, stations or {}, self._events, self.outcomes)
        self._followers: dict[str, list[str]] = {}
        self._led: set[str] = set()
        self._live: set[str] | None = None  # the stations that are sending
        self._live_rows = 0
        self._now_ns = self._unforecast = 0
        self._tidied_ns = None

    @property
    def outcomes(self) -> Counter[str]:
        """How many warnings have ended in each way."""
        return self._warnings.outcomes

    def set_graph(self, graph: GraphFile | None) -> None:
        edges = graph.edges if graph else ()
        self._routes.set_graph(graph)
        self._followers = {}
        for edge in edges:
            self._followers.setdefault(edge.leader, []).append(edge.follower)
        self._led = {edge.follower for edge in edges}
        stations = len(set(map(station_of, graph.channels))) if graph else 0
        likely = graph.likely_edges() if graph else ()
        self._events.set_regions(find_regions(likely, stations, self._preset.network.min_stations))
        self._live = None

    def lift(
        self,
        window: Window,
        proposer: Proposer,
        rows: NDArray[np.int64],
        names: Sequence[str],
        linked: NDArray[np.bool_],
    ) -> None:
        """Call before sweeping `rows`: the cascades under way raise the hazards on their routes."""
        if self._routes.active:
            self._routes.lifts.update(window, proposer, rows[linked[rows]], names)

    def update(
        self,
        window: Window,
        changes: Sequence[Change],
        names: Sequence[str],
        linked: NDArray[np.bool_],
        now_ns: int,
        hurried: bool = False,
    ) -> list[Message]:
        """Call after each sweep. `names` and `linked` are by row, and `now_ns` is network time.

        A `hurried` sweep is one between hops.
        """
        self._now_ns = now_ns = int(now_ns)
        routed, bodies = self._routes.active, self._tidy()
        if news := [Seen.of(change) for change in changes if linked[change.row]]:
            news.sort(key=lambda seen: (seen.time_ns, seen.channel))
            self._count_live(window, names, linked)
        touched = self._take(news) if news else []
        # To routes, a glitch's changes are as good as taken back.
        marked = [replace(s, void=True) if self._glitches.at(s.time_ns) else s for s in touched]
        if routed:
            self._routes.follow(window, marked, names, linked, now_ns)
        if touched:
            bodies += self._judge_all(window, touched, names)
            self._sort_into_events(touched, routed)
            if any(seen.void for seen in marked):
                bodies += self._warnings.withdraw(now_ns)
        self._unforecast = self._unforecast + len(changes) if hurried else _MANY
        bodies += self._warn(window, marked, names, linked)
        bodies += self._events.publish(now_ns)
        return list(map(alert_message, bodies))

    def flush(self) -> list[Message]:
        """The revisions that large events were holding back. What is open stays open."""
        bodies = self._routes.events.update((), self._now_ns, True) if self._routes.active else []
        bodies += self._events.publish(self._now_ns, everything=True)
        return list(map(alert_message, bodies))

    def restored(self) -> None:
        for seen in self._recent.all():
            self._glitches.add(seen)

    def _warn(
        self, window: Window, changes: list[Seen], names: Sequence[str], linked: NDArray[np.bool_]
    ) -> list[Body]:
        preset, routes, now_ns = self._preset, self._routes, self._now_ns
        if routes.active:
            bodies = routes.warnings.answer(changes, self._claims, now_ns)
            bodies += routes.publish(names, linked, now_ns)
            covered = routes.covered
        else:
            covered, bodies = np.zeros(len(names), bool), routes.events.abandon(now_ns)
        bodies += routes.warnings.lapse(window.head, now_ns)
        if routes.active and routes.suffice and not self._warnings.count:
            self.forecast = routes.forecast()
            return bodies
        busy = max(self._warnings.count, self._recent.channels)
        if self._unforecast < (busy // _BUSY) ** 2 and not routes.active:
            return bodies
        self._unforecast = 0
        forecast = window.forecast(now_ns // preset.tick_ns, preset.ticks(preset.horizon))
        by_edges = forecast.probability
        self.forecast = routes.forecast(by_edges) if routes.active else by_edges
        wanted = linked & ~covered
        bodies += self._warnings.raise_from(forecast, names, wanted, window.head, now_ns)
        return bodies + self._warnings.lapse(forecast, window.head, now_ns)

    def _take(self, news: list[Seen]) -> list[Seen]:
        """The news, and the older changes that it shows to be part of a glitch."""
        for seen in news:
            self._recent.add(seen)
            self._glitches.add(seen)
        majority = max(len(self._live or ()) // 2 + 1, self._events.fewest(), 2)
        # Slow channels often change in one sample, and where routes are learned they say if so.
        is_ordinary = not self._preset.network.same_instant and self._routes.active
        suspects = [seen for seen in news if seen.what == "spike"] if is_ordinary else news
        glitched = self._glitches.find(suspects, majority)
        return list({seen.id: seen for seen in (*news, *glitched)}.values())

    def _judge_all(self, window: Window, changes: list[Seen], names: Sequence[str]) -> list[Body]:
        touched, bodies = {seen.id: seen for seen in changes}, []
        # A leader's data may come after its follower's, so the follower is judged again.
        for seen in (touched | self._later_on_followers(changes)).values():
            bodies += self._judge(window, seen, names)
        return bodies

    def _later_on_followers(self, changes: list[Seen]) -> dict[str, Seen]:
        return {
            later.id: later
            for seen in changes
            for follower in self._followers.get(seen.channel, ())
            for later in self._recent.on(follower)
            if 0 < later.time_ns - seen.time_ns <= self._preset.max_delay * NS_PER_SECOND
        }

    def _judge(self, window: Window, seen: Seen, names: Sequence[str]) -> list[Body]:
        """A change's lead-lag claim, and the end of the warning that it confirms."""
        if seen.channel not in self._led or names[seen.row] != seen.channel:
            return []
        warning_id = self._warnings.awaiting(seen)
        by_route = self._routes.warnings.awaiting(seen) if self._routes.active else None
        body = self._claims.judge(window, seen, names, warning_id or by_route, self._now_ns)
        bodies = [body] if body else []
        if warning_id and (claim := self._claims.standing(seen.id)):
            bodies.append(self._warnings.confirm(seen, claim, self._now_ns))
        return bodies

    def _sort_into_events(self, changes: list[Seen], routed: bool) -> None:
        by_glitch: dict[int, list[Seen]] = {}
        for seen in changes:
            if (glitch_ns := self._glitches.at(seen.time_ns)) is not None:
                by_glitch.setdefault(glitch_ns, []).append(seen)
            elif not routed:
                claim = self._claims.standing(seen.id) or {}
                self._events.add(seen, claim.get("leader_change_id"), self._now_ns)
        for glitch_ns, glitched in by_glitch.items():
            self._events.add_glitch(glitched, glitch_ns, self._now_ns)

    def _count_live(self, window: Window, names: Sequence[str], linked: NDArray[np.bool_]) -> None:
        oldest = (self._now_ns - self._window_ns) // self._preset.tick_ns
        rows = np.flatnonzero(linked[: len(names)] & (window.head[: len(names)] > oldest))
        if self._live is None or len(rows) != self._live_rows:
            self._live = {station_of(names[row]) for row in rows.tolist()}
            self._live_rows = len(rows)
            self._events.set_live(self._live)

    def _tidy(self) -> list[Body]:
        """Forget what has left the window, and close events. Once in a while is enough."""
        now_ns, window_ns = self._now_ns, self._window_ns
        if self._tidied_ns is None:
            self._tidied_ns = now_ns
        if abs(elapsed_ns := now_ns - self._tidied_ns) < self._settle_ns:
            return []
        self._tidied_ns = now_ns
        self._recent.forget(now_ns, window_ns)
        self._glitches.forget(now_ns, window_ns)
        self._claims.keep_only(self._recent.all())
        self._warnings.forget(now_ns, 2 * window_ns)
        # Time that passed with no data says nothing about how quiet the stations are.
        return self._events.age(min(max(elapsed_ns, 0), window_ns) / NS_PER_SECOND, now_ns)
