"""`warning` alerts from routes: a cascade is under way, and should reach this channel next.

A warning is of one arrival. If that passes the channel by, the warning ends, and a later phase
gets a warning of its own.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from netcp_core.routes.associator import Cascade
from netcp_core.routes.forecast import timely_within
from netcp_core.routes.table import Records
from netcp_stream.alerts.lead_lag import LeadLagClaims
from netcp_stream.alerts.ledger import Body, Ledger
from netcp_stream.alerts.outcomes import came_true, ended
from netcp_stream.alerts.recent import Seen
from netcp_stream.alerts.routes.following import Following
from netcp_stream.message import format_time
from netcp_stream.packet import NS_PER_SECOND
from netcp_stream.snapshots import Kept, Part

if TYPE_CHECKING:
    from netcp_stream.presets import Preset

_MOST_REVISIONS = 8  # so that alerts grow linearly with the channels
_WORTH_REVISING = 0.15  # of probability
_FADED = 0.25  # of the probability that opens a warning
_DIRECTIONS = ("up", "down")


class _Outlook(NamedTuple):
    """One channel's prospect, and its worry. Times are in ticks."""

    site: int
    cascade: int
    kind: int
    time: float
    probability: float
    timely: float
    low: float
    high: float
    opens: bool


@dataclass(slots=True)
class _Pending:
    """`alive` is when its cascade last supported it. Times are in ticks."""

    body: Body
    row: int
    cascade: int
    leader_id: str
    time: float
    low: float
    high: float
    alive: float


class RouteWarnings(Part):
    _open: Kept[dict[str, _Pending]]  # by channel

    def __init__(
        self, preset: Preset, ledger: Ledger, following: Following, outcomes: Counter[str]
    ) -> None:
        self._preset, self._ledger, self._following = preset, ledger, following
        self._outcomes, self._open = outcomes, {}
        self._tick_ns = preset.tick_ns
        self._patience = preset.ticks(preset.network.settle + preset.min_duration)

    def awaiting(self, seen: Seen) -> str | None:
        """The id of the open warning that a change fulfils."""
        pending = self._open.get(seen.channel)
        return pending.body["id"] if pending and self._fulfils(pending, seen) else None

    def answer(self, changes: Sequence[Seen], claims: LeadLagClaims, now_ns: int) -> list[Body]:
        """End the warnings whose channel has changed, or whose leader turned out not to have."""
        bodies = []
        for seen in changes:
            pending = self._open.get(seen.channel)
            if seen.void:
                misled = [name for name, each in self._open.items() if each.leader_id == seen.id]
                bodies += [self._end(name, "retracted", now_ns, retracted=True) for name in misled]
            elif pending and self._fulfils(pending, seen):
                outcome, fields = came_true(pending.body, seen, claims.standing(seen.id))
                bodies.append(self._end(seen.channel, outcome, now_ns, **fields))
            elif pending and not seen.revision and seen.time_ns / self._tick_ns > pending.high:
                bodies.append(self._end(seen.channel, "unattributed", now_ns, change_id=seen.id))
        return bodies

    def raise_from(
        self,
        prospects: Records,
        scores: Records,
        names: Sequence[str],
        wanted: NDArray[np.bool_],
        now_ns: int,
    ) -> list[Body]:
        """New warnings for the rows `wanted`, and news of those that are open."""
        associator, bodies, now = self._following.associator, [], now_ns / self._tick_ns
        near = timely_within(associator.routes.spread, associator.timing.horizon)
        faded = _FADED * self._preset.network.warning_probability
        live = np.flatnonzero(scores["probability"] >= faded)
        columns = [
            prospects[name][live].tolist() for name in ("channel", "cascade", "kind", "time")
        ]
        rows = self._following.rows[columns[0]].tolist()
        for row, *fields, score in zip(rows, *columns, scores[live].tolist(), strict=True):
            pending = self._open.get(names[row])
            if row < 0 or not wanted[row] or not (pending or score[-1]):
                continue
            outlook = _Outlook(*fields, *score)
            if pending and outlook.time > pending.time + 2 * near:
                if now - associator.timing.delay < pending.time + near or not outlook.opens:
                    continue
                bodies.append(self._end(names[row], "expired", now_ns))
            elif pending:
                pending.alive, pending.cascade = now, outlook.cascade
                if not _is_news(pending, outlook, near):
                    continue
            for first in self._following.arrivals(self._cascade(outlook))[:1]:
                bodies.append(self._publish(names[row], row, outlook, first.seen, now_ns))
        return bodies

    def lapse(self, head: NDArray[np.int64], now_ns: int) -> list[Body]:
        """End the warnings that no cascade has supported for a while."""
        bodies, now = [], now_ns / self._tick_ns
        for name, pending in list(self._open.items()):
            if abs(now - pending.alive) > self._patience:
                silent = head[pending.row] < min(pending.time, now - self._patience)
                bodies.append(self._end(name, "unobserved" if silent else "expired", now_ns))
        return bodies

    def _cascade(self, outlook: _Outlook) -> Cascade:
        cascades = self._following.associator.state.cascades
        return next(each for each in cascades if each.number == outlook.cascade)

    def _fulfils(self, pending: _Pending, seen: Seen) -> bool:
        time, following = seen.time_ns / self._tick_ns, self._following
        if seen.void or seen.revision or time < pending.low - self._patience:
            return False
        return pending.low <= time <= pending.high or any(
            each.number == pending.cascade and following.claims(each, seen)
            for each in following.associator.state.cascades
        )

    def _publish(
        self, channel: str, row: int, outlook: _Outlook, leader: Seen, now_ns: int
    ) -> Body:
        expected_ns = round(outlook.time * self._tick_ns)
        via = self._following.last_before(self._cascade(outlook), outlook.site, outlook.time)
        fields: Body = {
            "time": format_time(expected_ns),
            "probability": round(outlook.probability, 4),
            "timely": round(outlook.timely, 4),
            "time_low": format_time(round(outlook.low * self._tick_ns)),
            "time_high": format_time(round(outlook.high * self._tick_ns)),
            "horizon": self._preset.horizon,
            "leader": leader.channel,
            "lag": round(max(expected_ns - leader.time_ns, 0) / NS_PER_SECOND, 6),
            "leader_time": format_time(leader.time_ns),
            "via": via or leader.channel,
        }
        if kind := [*self._following.associator.routes.kinds, None][outlook.kind]:
            fields["direction" if kind in _DIRECTIONS else "phase"] = kind
        if pending := self._open.get(channel):
            body = self._ledger.revise(pending.body, now_ns, **fields)
        else:
            fields |= {"status": "open", "first_issued": format_time(now_ns)}
            body = self._ledger.open("warning", channel, expected_ns, now_ns, **fields)
        times = outlook.time, outlook.low, outlook.high, now_ns / self._tick_ns
        self._open[channel] = _Pending(body, row, outlook.cascade, leader.id, *times)
        return body

    def _end(self, channel: str, outcome: str, now_ns: int, **fields: Any) -> Body:
        self._outcomes[outcome] += 1
        return self._ledger.revise(self._open.pop(channel).body, now_ns, **ended(outcome) | fields)


def _is_news(pending: _Pending, outlook: _Outlook, near: float) -> bool:
    moved = abs(outlook.time - pending.time) > near / 3
    changed = abs(outlook.probability - pending.body["probability"]) > _WORTH_REVISING
    return (moved or changed) and pending.body["revision"] < _MOST_REVISIONS
