"""`lead_lag` alerts: a channel changed, and the window attributes the change to a leader's."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

from netcp_stream.alerts.common_mode import Glitches
from netcp_stream.alerts.ledger import Body, Ledger
from netcp_stream.alerts.recent import RecentChanges, Seen
from netcp_stream.message import format_time
from netcp_stream.packet import NS_PER_SECOND
from netcp_stream.snapshots import Kept, Part

if TYPE_CHECKING:
    from netcp_core import Window
    from netcp_stream.presets import Preset

# A claim that was made, or that a warning awaits, stands down to this share of the threshold.
_LENIENCE = 0.2
_WORTH_REVISING = 0.1


@dataclass(frozen=True, slots=True)
class Leaders:
    """Looks up the change behind a tick of the window."""

    tick_ns: int
    recent: RecentChanges
    glitches: Glitches

    def onset(self, channel: str, tick: int) -> tuple[int, str | None] | None:
        """Its time, and its alert's id if it raised one. None if it cannot lead anything."""
        time_ns = int(tick) * self.tick_ns + self.tick_ns // 2
        seen = self.recent.near(channel, time_ns)
        if (seen and seen.void) or self.glitches.at(time_ns) is not None:
            return None
        return (seen.time_ns, seen.id) if seen else (time_ns, None)


class LeadLagClaims(Part):
    _bodies: Kept[dict[str, Body]]  # each claim's last revision, by the follower's change's id

    def __init__(self, preset: Preset, ledger: Ledger, leaders: Leaders) -> None:
        self._threshold = preset.network.lead_lag_probability
        self._ledger = ledger
        self._leaders = leaders
        self._bodies = {}

    def standing(self, change_id: str) -> Body | None:
        body = self._bodies.get(change_id)
        return None if body is None or body.get("retracted") else body

    def keep_only(self, changes: Iterable[Seen]) -> None:
        self._bodies = {s.id: self._bodies[s.id] for s in changes if s.id in self._bodies}

    def judge(
        self, window: Window, seen: Seen, names: Sequence[str], warning_id: str | None, now_ns: int
    ) -> Body | None:
        """The claim about a change, if it is new or says something new."""
        standing = self.standing(seen.id)
        threshold = self._threshold * (_LENIENCE if standing or warning_id else 1)
        fields = self._attribution(window, seen, names, threshold)
        if fields is None:
            body = standing and self._ledger.retract(standing, now_ns)
        elif (last := self._bodies.get(seen.id)) is None:
            fields |= {"change_id": seen.id, "warning_id": warning_id}
            body = self._ledger.open("lead_lag", seen.channel, seen.time_ns, now_ns, **fields)
        elif not standing:
            body = self._ledger.revise(last, now_ns, seen.time_ns, retracted=False, **fields)
        elif _differs(last, fields):
            body = self._ledger.revise(last, now_ns, seen.time_ns, **fields)
        else:
            body = None
        if body:
            self._bodies[seen.id] = body
        return body

    def _attribution(
        self, window: Window, seen: Seen, names: Sequence[str], threshold: float
    ) -> Body | None:
        if seen.void or self._leaders.glitches.at(seen.time_ns) is not None:
            return None
        causes = [
            (cause, onset)
            for cause in window.causes(seen.row, seen.first_tick, seen.last_tick)
            if (onset := self._leaders.onset(names[cause.leader], cause.tick))
            and onset[0] < seen.time_ns
        ]
        # Several leaders of one front share the credit, so none need pass the threshold alone.
        if not causes or sum(cause.probability for cause, _ in causes) < threshold:
            return None
        cause, (leader_ns, leader_change_id) = causes[0]
        return {
            "probability": round(float(cause.probability), 4),
            "time_low": seen.time_low,
            "time_high": seen.time_high,
            "leader": names[cause.leader],
            "lag": round((seen.time_ns - leader_ns) / NS_PER_SECOND, 6),
            "leader_time": format_time(leader_ns),
            "leader_change_id": leader_change_id,
        }


def _differs(body: Body, fields: Body) -> bool:
    moved = abs(body["probability"] - fields["probability"]) >= _WORTH_REVISING
    return moved or any(
        body[name] != fields[name] for name in ("leader", "lag", "leader_change_id")
    )
