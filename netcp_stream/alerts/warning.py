"""`warning` alerts from edges: a leader changed, and this channel is expected to.

A channel has at most one warning open. It is revised as the front comes nearer, and its last
revision says how it ended.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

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


class Warnings(Part):
    _open: Kept[dict[str, Pending]]  # by channel
    _answered: Kept[dict[str, int]]  # by channel: leaders' changes up to this tick have had theirs

    def __init__(self, preset: Preset, ledger: Ledger, leaders: Leaders) -> None:
        self._preset = preset
        self._ledger = ledger
        self._leaders = leaders
        self._open, self._answered = {}, {}
        self.outcomes: Counter[str] = Counter(dict.fromkeys(OUTCOMES, 0))

    @property
    def any_open(self) -> bool:
        return bool(self._open)

    def awaiting(self, seen: Seen) -> str | None:
        """The id of the open warning that a change may fulfil."""
        pending = self._open.get(seen.channel)
        if pending is None or seen.void or seen.time_ns <= parse_time(pending.body["leader_time"]):
            return None
        pending.change_id = seen.id
        return pending.body["id"]

    def confirm(self, seen: Seen, claim: Body, now_ns: int) -> Body:
        self._answered[seen.channel] = seen.time_ns // self._preset.tick_ns
        outcome, fields = came_true(self._open[seen.channel].body, seen, claim)
        return self._resolve(seen.channel, outcome, now_ns, **fields)

    def raise_from(
        self, forecast: Forecast, names: Sequence[str], linked: NDArray[np.bool_], now_ns: int
    ) -> list[Body]:
        """New warnings, and refinements of those that are open."""
        bodies = []
        threshold = self._preset.network.warning_probability
        for row in np.flatnonzero(forecast.excited >= threshold).tolist():
            pending = self._open.get(names[row])
            if not linked[row] or forecast.origin[row] < 0:
                continue
            if pending is None:
                wanted = forecast.origin_tick[row] > self._answered.get(names[row], -(2**63))
            else:
                wanted = self._improves(pending, forecast, row, names)
            if wanted and (body := self._publish(forecast, row, names, now_ns)):
                bodies.append(body)
        return bodies

    def lapse(self, forecast: Forecast, head: NDArray[np.int64], now_ns: int) -> list[Body]:
        """End the warnings that the forecast has stopped supporting."""
        preset, bodies = self._preset, []
        patience_ns = (preset.network.settle + preset.min_duration) * NS_PER_SECOND
        faded = _FADED * preset.network.warning_probability
        for channel, pending in list(self._open.items()):
            if forecast.excited[pending.row] >= faded:
                pending.alive_ns = now_ns
            overdue = now_ns - pending.high_ns > preset.window * NS_PER_SECOND
            if not overdue and abs(now_ns - pending.alive_ns) <= patience_ns:
                continue
            silent = (
                int(head[pending.row]) * preset.tick_ns < pending.high_ns < now_ns - patience_ns
            )
            outcome = "unattributed" if pending.change_id else "unobserved" if silent else "expired"
            bodies.append(self._resolve(channel, outcome, now_ns))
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
            if abs(now_ns - tick * self._preset.tick_ns) <= keep_ns
        }

    def _improves(
        self, pending: Pending, forecast: Forecast, row: int, names: Sequence[str]
    ) -> bool:
        body = pending.body
        if forecast.origin[row] == forecast.leader[row] and body["leader"] != body["via"]:
            return body["revision"] <= _MAX_REFINEMENTS
        was, now = body["probability"], float(forecast.probability[row])
        odds_doubled = now * (1 - was) > 2 * was * (1 - now) and now > was + 0.02
        expected_ns = self._middle(forecast.median[row])
        # Mere waiting also pushes the expected time later; only another leader is news.
        moved = names[forecast.origin[row]] != body["leader"] and not (
            pending.low_ns <= expected_ns <= pending.high_ns
        )
        return (odds_doubled or moved) and body["revision"] < _MAX_REFINEMENTS

    def _publish(
        self, forecast: Forecast, row: int, names: Sequence[str], now_ns: int
    ) -> Body | None:
        channel, leader = names[row], names[forecast.origin[row]]
        origin_tick = int(forecast.origin_tick[row])
        if (onset := self._leaders.onset(leader, origin_tick)) is None:
            return None
        leader_ns, expected_ns = onset[0], self._middle(forecast.median[row])
        low_ns = int(forecast.low[row]) * self._preset.tick_ns
        high_ns = (int(forecast.high[row]) + 1) * self._preset.tick_ns
        fields = {
            "time": format_time(expected_ns),
            "probability": round(float(forecast.probability[row]), 4),
            "time_low": format_time(low_ns),
            "time_high": format_time(high_ns),
            "horizon": self._preset.horizon,
            "leader": leader,
            "lag": round((expected_ns - leader_ns) / NS_PER_SECOND, 6),
            "leader_time": format_time(leader_ns),
            "via": names[forecast.leader[row]],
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
        return int(tick) * self._preset.tick_ns + self._preset.tick_ns // 2
