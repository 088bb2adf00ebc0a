"""Association by the graph's edges: who led each pick, and whom it will lead.

The window's sweeps do the inference. This puts what they say of ticks in terms of picks.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

from netcp_stream.association.values import Association, Forecast, Level, Link, Network
from netcp_stream.detectors.batch import tick_of
from netcp_stream.graph.routes import level_of
from netcp_stream.packet import NS_PER_SECOND
from netcp_stream.pick import Pick
from netcp_stream.snapshots import Kept, Part

if TYPE_CHECKING:
    from netcp_core import Window
    from netcp_core.arrays import Floats
    from netcp_stream.graph.file import GraphFile
    from netcp_stream.presets import Preset

KEY = "edges"  # Edges do not tell one cascade from another.


# A forecast's cost grows with the channels that have changed lately or are warned. So with n times
# this many, forecasts between hops are made only once in n² picks.
_BUSY = 256


class EdgeAssociator(Part):
    """`is_glitch` says whether a time is that of a common-mode glitch, which leads nothing."""

    _recent: Kept[dict[str, dict[str, Pick]]]  # by channel and id, while in the window
    _unforecast: Kept[set[int]]  # the rows with a pick since the last forecast
    _warned: Kept[int]  # channels, at most, since the last hop

    def __init__(self, preset: Preset, is_glitch: Callable[[int], bool]) -> None:
        self._preset, self._tick_ns, self._is_glitch = preset, preset.tick_ns, is_glitch
        self._same_ns = round(preset.min_gap / 2 * NS_PER_SECOND)
        self._recent, self._unforecast, self._warned = {}, set(), 0
        self.set_graph(None)

    def set_graph(self, graph: GraphFile | None) -> None:
        self._followers: dict[str, list[str]] = {}
        for edge in graph.edges if graph else ():
            self._followers.setdefault(edge.leader, []).append(edge.follower)
        self._led = {name for followers in self._followers.values() for name in followers}

    def link(self, window: Window, picks: Sequence[Pick], network: Network) -> Association:
        """The links of these picks, and of later ones on their followers, which may have been
        reported first."""
        for pick in picks:
            self._recent.setdefault(pick.channel, {})[pick.id] = pick
            self._unforecast.add(pick.row)
        if not (picks and self._led):
            return Association()
        reach_ns = self._preset.max_delay * NS_PER_SECOND
        looked = {pick.id: pick for pick in picks} | {
            later.id: later
            for pick in picks
            for follower in self._followers.get(pick.channel, ())
            for later in self._recent.get(follower, {}).values()
            if 0 < later.time_ns - pick.time_ns <= reach_ns
        }
        links = [
            (pick, self._link(window, pick, network.names))
            for pick in looked.values()
            if pick.channel in self._led and network.names[pick.row] == pick.channel
        ]
        least = self._preset.network.faded_link
        causes = {pick.id: (KEY,) for pick, link in links if link and link.total >= least}
        return Association(links=links, causes=causes)

    def forecast(
        self, window: Window, network: Network, is_hop: bool
    ) -> tuple[list[Forecast], Floats | None]:
        """The arrivals due, and each row's chance of any change.

        Between hops it gives only those that new picks can bear on, and even they may wait.
        """
        busy = max(self._warned, len(self._recent))
        if not is_hop and (not self._led or len(self._unforecast) < (busy // _BUSY) ** 2):
            return [], None
        preset, threshold = self._preset, self._preset.network.warning_probability
        forecasts, names, tick_ns = [], network.names, self._tick_ns
        near = None if is_hop else [*self._unforecast]
        margin = preset.ticks(preset.network.settle / 2)
        ahead = window.forecast(network.now_ns // tick_ns, preset.ticks(preset.horizon), near)
        rows = (network.linked & (ahead.excited >= preset.network.faded_probability)).nonzero()[0]
        columns = (field[rows].tolist() for field in (network.head, *ahead))
        for row, head, chance, excited, low, median, high, via, origin, origin_tick in zip(
            rows.tolist(), *columns, strict=True
        ):
            is_of_use = origin >= 0 and (excited >= threshold or network.is_warned(names[row]))
            leader = self._pick_at(names[origin], origin_tick) if is_of_use else None
            if leader and not self._has_changed_since(names[row], leader.time_ns):
                # Each edge on the way adds an error that the last forecast could not know.
                low_ns, high_ns = low * tick_ns, (high + 1) * tick_ns
                slack_ns = high_ns - low_ns + margin * tick_ns
                when = self._middle(median), low_ns, high_ns, head * tick_ns, slack_ns
                known_ns = leader.known_ns or network.now_ns
                whence = leader.channel, leader.time_ns, known_ns, names[via]
                opens, horizon = excited >= threshold, preset.horizon
                size = leader.amplitude
                level = Level(level_of(size), leader=leader.channel) if size else None
                forecasts.append(Forecast(row, KEY, horizon, chance, opens, *when, *whence, level))
        self._unforecast, self._warned = set(), max(len(forecasts), 0 if is_hop else self._warned)
        return forecasts, ahead.probability

    def recent(self) -> list[Pick]:
        return [pick for picks in self._recent.values() for pick in picks.values()]

    def age(self, now_ns: int) -> None:
        window_ns = self._preset.window * NS_PER_SECOND
        for old in [pick for pick in self.recent() if abs(now_ns - pick.time_ns) > window_ns]:
            del self._recent[old.channel][old.id]
            if not self._recent[old.channel]:
                del self._recent[old.channel]

    def _link(self, window: Window, pick: Pick, names: Sequence[str]) -> Link | None:
        if pick.is_void:
            return None
        tick = tick_of(pick.time_ns, self._tick_ns)
        reach = self._preset.ticks(self._preset.min_gap) // 2
        causes = [
            (cause.probability, leader)
            for cause in window.causes(pick.row, tick - reach, tick + reach)
            if (leader := self._pick_at(names[cause.leader], cause.tick))
            and leader.time_ns < pick.time_ns
        ]
        if not causes:
            return None
        (probability, leader), total = causes[0], sum(chance for chance, _ in causes)
        return Link(leader.channel, leader.time_ns, leader.id or None, probability, total)

    def _pick_at(self, channel: str, tick: int) -> Pick | None:
        """The change at a tick, with no id if it raised no alert. None if it leads nothing."""
        time_ns = self._middle(tick)
        picks = self._recent.get(channel, {}).values()
        near = [pick for pick in picks if abs(pick.time_ns - time_ns) <= self._same_ns]
        pick = min(near, key=lambda it: (it.retracted, abs(it.time_ns - time_ns)), default=None)
        if (pick and pick.is_void) or self._is_glitch(time_ns):
            return None
        return pick or Pick(0, time_ns, time_ns, time_ns, strength=1.0, channel=channel)

    def _has_changed_since(self, channel: str, time_ns: int) -> bool:
        picks = self._recent.get(channel, {}).values()
        return any(pick.time_ns >= time_ns and not pick.is_void for pick in picks)

    def _middle(self, tick: int) -> int:
        return tick * self._tick_ns + self._tick_ns // 2
