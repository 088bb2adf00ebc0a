"""`warning` alerts from edges: a leader changed, and this channel is expected to.

A channel has at most one warning open. It is revised as the front comes nearer, and its last
revision says how it ended.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from netcp_stream.alerts.lead_lag import Leaders
from netcp_stream.alerts.ledger import Body, Ledger
from netcp_stream.alerts.outcomes import OUTCOMES, came_true, ended
from netcp_stream.alerts.recent import Seen
from netcp_stream.message import format_time, parse_time
from netcp_stream.packet import NS_PER_SECOND
from netcp_stream.snapshots import Kept, Part

if TYPE_CHECKING:
    from netcp_core import Forecast
    from netcp_stream.presets import Preset

_MAX_REFINEMENTS = 6  # However long the path, so that alerts grow linearly with the channels.
_FADED = 0.25  # A warning starts to lapse below this share of the probability that opens one.


@dataclass(slots=True)
class Pending:
    """An open warning. `alive_ns` is when the forecast last supported it."""

    body: Body
    row: int
    origin_tick: int
    low_ns: int
    high_ns: int
    alive_ns: int
    change_id: str | None = None


class _Outlook(NamedTuple):
    """One row of a `Forecast`, in plain numbers."""

    probability: float
    low: int
    median: int
    high: int
    leader: int
    origin: int
    origin_tick: int


class Warnings(Part):
    _open: Kept[dict[str, Pending]]  # by channel
    _answered: Kept[dict[str, int]]  # by channel: leaders' changes up to this tick have had theirs

    def __init__(self, preset: Preset, ledger: Ledger, leaders: Leaders) -> None:
        self._preset, self._tick_ns = preset, preset.tick_ns
        self._ledger = ledger
        self._leaders = leaders
        self._patience_ns = (preset.network.settle + preset.min_duration) * NS_PER_SECOND
        self._open, self._answered = {}, {}
        self.outcomes: Counter[str] = Counter(dict.fromkeys(OUTCOMES, 0))

    @property
    def count(self) -> int:
        """How many are open."""
        return len(self._open)

    def awaiting(self, seen: Seen) -> str | None:
        """The id of the open warning that a change may fulfil."""
        pending = self._open.get(seen.channel)
        if pending is None or seen.void or seen.time_ns <= parse_time(pending.body["leader_time"]):
            return None
        pending.change_id = seen.id
        return pending.body["id"]

    def confirm(self, seen: Seen, claim: Body, now_ns: int) -> Body:
        self._answered[seen.channel] = seen.time_ns // self._tick_ns
        outcome, fields = came_true(self._open[seen.channel].body, seen, claim)
        return self._resolve(seen.channel, outcome, now_ns, **fields)

    def raise_from(
        self,
        forecast: Forecast,
        names: Sequence[str],
        linked: NDArray[np.bool_],
        head: NDArray[np.int64],
        now_ns: int,
    ) -> list[Body]:
        """New warnings, and refinements of those that are open."""
        bodies = []
        rows = np.flatnonzero(forecast.excited >= self._preset.network.warning_probability)
        rows = rows[linked[rows] & (forecast.origin[rows] >= 0)]
        columns = (getattr(forecast, field)[rows].tolist() for field in _Outlook._fields)
        for row, outlook in zip(rows.tolist(), map(_Outlook, *columns), strict=True):
            pending = self._open.get(names[row])
            if pending and self._is_another_cascade(pending, outlook):
                bodies.append(self._give_up(names[row], head, now_ns))
                pending = None
            if pending is None:
                wanted = outlook.origin_tick > self._answered.get(names[row], -(2**63))
            else:
                wanted = self._improves(pending, outlook, names)
            if wanted and (body := self._publish(outlook, row, names, now_ns)):
                bodies.append(body)
        return bodies

    def lapse(self, forecast: Forecast, head: NDArray[np.int64], now_ns: int) -> list[Body]:
        """End the warnings that the forecast has stopped supporting."""
        preset, bodies = self._preset, []
        alive = (forecast.excited >= _FADED * preset.network.warning_probability).tolist()
        window_ns = preset.window * NS_PER_SECOND
        for channel, pending in list(self._open.items()):
            if alive[pending.row]:
                pending.alive_ns = now_ns
            overdue = now_ns - pending.high_ns > window_ns
            if overdue or abs(now_ns - pending.alive_ns) > self._patience_ns:
                bodies.append(self._give_up(channel, head, now_ns))
        return bodies

    def withdraw(self, now_ns: int) -> list[Body]:
        """Retract the warnings whose leader turned out not to have changed."""
        return [
            self._resolve(channel, "retracted", now_ns, retracted=True)
            for channel, pending in list(self._open.items())
            if self._leaders.onset(pending.body["leader"], pending.origin_tick) is None
        ]

    def forget(self, now_ns: int, keep_ns: int) -> None:
        self._answered = {
            channel: tick
            for channel, tick in self._answered.items()
            if abs(now_ns - tick * self._tick_ns) <= keep_ns
        }

    def _is_another_cascade(self, pending: Pending, outlook: _Outlook) -> bool:
        """A warning can outlast a gap in the data, and must not be made over to what comes next."""
        after_ns = outlook.origin_tick * self._tick_ns - pending.high_ns
        before_ns = (pending.origin_tick - outlook.high) * self._tick_ns
        return max(after_ns, before_ns) > self._patience_ns

    def _give_up(self, channel: str, head: NDArray[np.int64], now_ns: int) -> Body:
        pending = self._open[channel]
        heard_ns = int(head[pending.row]) * self._tick_ns
        silent = heard_ns < pending.high_ns < now_ns - self._patience_ns
        outcome = "unattributed" if pending.change_id else "unobserved" if silent else "expired"
        return self._resolve(channel, outcome, now_ns)

    def _improves(self, pending: Pending, outlook: _Outlook, names: Sequence[str]) -> bool:
        body = pending.body
        if outlook.origin == outlook.leader and body["leader"] != body["via"]:
            return body["revision"] <= _MAX_REFINEMENTS
        was, now = body["probability"], outlook.probability
        odds_doubled = now * (1 - was) > 2 * was * (1 - now) and now > was + 0.02
        # Mere waiting also pushes the expected time later; only another leader is news.
        moved = names[outlook.origin] != body["leader"] and not (
            pending.low_ns <= self._middle(outlook.median) <= pending.high_ns
        )
        return (odds_doubled or moved) and body["revision"] < _MAX_REFINEMENTS

    def _publish(
        self, outlook: _Outlook, row: int, names: Sequence[str], now_ns: int
    ) -> Body | None:
        channel, leader = names[row], names[outlook.origin]
        origin_tick = outlook.origin_tick
        if (onset := self._leaders.onset(leader, origin_tick)) is None:
            return None
        leader_ns, expected_ns = onset[0], self._middle(outlook.median)
        low_ns = outlook.low * self._tick_ns
        high_ns = (outlook.high + 1) * self._tick_ns
        fields: Body = {
            "time": format_time(expected_ns),
            "probability": round(outlook.probability, 4),
            "time_low": format_time(low_ns),
            "time_high": format_time(high_ns),
            "horizon": self._preset.horizon,
            "leader": leader,
            "lag": round((expected_ns - leader_ns) / NS_PER_SECOND, 6),
            "leader_time": format_time(leader_ns),
            "via": names[outlook.leader],
        }
        if pending := self._open.get(channel):
            body = self._ledger.revise(pending.body, now_ns, **fields)
        else:
            # The id follows the leader's onset, which unlike a forecast survives a restart.
            fields |= {"status": "open", "first_issued": format_time(now_ns)}
            body = self._ledger.open("warning", channel, leader_ns, now_ns, **fields)
        self._open[channel] = Pending(body, row, origin_tick, low_ns, high_ns, now_ns)
        return body

    def _resolve(self, channel: str, outcome: str, now_ns: int, **fields: Any) -> Body:
        pending = self._open.pop(channel)
        same_change = pending.origin_tick + self._preset.ticks(self._preset.min_gap / 2)
        self._answered[channel] = max(self._answered.get(channel, same_change), same_change)
        self.outcomes[outcome] += 1
        fields = ended(outcome) | {"change_id": pending.change_id} | fields
        return self._ledger.revise(pending.body, now_ns, **fields)

    def _middle(self, tick: int) -> int:
        return tick * self._tick_ns + self._tick_ns // 2
