"""All that one incident has gathered, and where that says to look."""

from __future__ import annotations

from collections import Counter
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field
from itertools import groupby
from typing import Any

from netcp_stream.alerts.kinds import Body
from netcp_stream.routine.channel import ABSENT, Move, label_of
from netcp_stream.routine.network import Alarm

MOST_GATHERED = 2000  # of its moves, and of its alerts
_AS_RARE = 4.0  # Moves within this factor of the rarest are ranked by their order alone.
_LEADERS_BLAME = 0.6  # So a leader that two followers ignore is likelier at fault than either.


@dataclass(slots=True)
class Occurrence:
    last_ns: int  # when it last had a cause
    held_ns: int = 0  # when one of its exceedances was last open
    id: str = ""
    key: str = ""
    stage: str = ""  # what sets its key apart from that of its channel's nearer threshold
    time_ns: int = 0
    reasons: list[str] = field(default_factory=list)
    period: float = 0.0
    is_critical: bool = False
    moves: dict[str, Move] = field(default_factory=dict)  # each channel's rarest of each sort
    causes: dict[str, str] = field(default_factory=dict)  # by channel, the reason that it gave
    exceedances: dict[str, Body] = field(default_factory=dict)  # by id, as last told
    event: Body | None = None  # the largest: its id, magnitude, stations and nearest channel
    alerts: dict[str, None] = field(default_factory=dict)  # ids, in order
    stated: Body | None = None  # its fields, until there is more to say

    def raise_by(self, alarm: Alarm, now_ns: int) -> None:
        self.period = max(self.period, alarm.period)
        self.cause(alarm.reason, (move.pick.channel for move in alarm.moves), now_ns)
        self.gather(alarm.moves)

    def cause(self, reason: str, channels: Iterable[str], now_ns: int) -> None:
        self.last_ns, self.reasons = now_ns, sorted({*self.reasons, reason})
        for channel in channels:
            if reason == "did_not_follow" or channel not in self.causes:
                self.causes[channel] = reason

    def gather(self, moves: Iterable[Move]) -> None:
        for move in moves:
            leader = move.leader.channel if move.leader and move.pick.what == ABSENT else ""
            key = "\n".join((move.pick.channel, label_of(move.pick), move.pick.what, leader))
            held = self.moves.get(key)
            if move.count < held.count if held else len(self.moves) < MOST_GATHERED:
                self.moves[key] = move

    def causing(self) -> list[Move]:
        """The moves of the channels that raised it."""
        return [move for move in self.moves.values() if move.pick.channel in self.causes]

    def add_exceedance(self, told: Body) -> None:
        """Or a revision of one. Past the bound, the latest that has ended makes room."""
        self.exceedances[told["id"]], self.stated = told, None
        self.is_critical |= told["passed"]
        if len(self.exceedances) > MOST_GATHERED:
            ended = (
                key for key, it in reversed(self.exceedances.items()) if it["status"] != "open"
            )
            self.exceedances.pop(next(ended, ""), None)

    def add_alert(self, alert_id: str) -> None:
        if len(self.alerts) < MOST_GATHERED:
            self.alerts[alert_id] = None

    def suspects(self, tick_ns: int, leaders: Mapping[str, Collection[str]]) -> list[list[str]]:
        """The likeliest origin first, in groups that are tied.

        First come the rarest moves in the order in which they came, since an effect can be as rare
        as its cause. Then come the other causes, and then whatever else was out of the ordinary.
        """
        moves = [move for move in self.moves.values() if move.pick.what != ABSENT]
        blame = self._blame()
        ranks: dict[str, tuple[Any, ...]] = {}

        def rank(channel: str, *key: Any) -> None:
            ranks[channel] = min(key, ranks.get(channel, key))

        rarest = min((move.count for move in moves), default=0.0)
        for move in moves:
            if "rare" in self.reasons and move.count <= _AS_RARE * rarest:
                rank(move.pick.channel, 0, move.pick.time_ns // tick_ns)
            rank(move.pick.channel, 4, move.count)
            if move.leader:
                rank(move.leader.channel, 5, move.count)
        for channel, share in blame.items():
            rank(channel, 1 if self.causes.get(channel) == "did_not_follow" else 3, -share)
        for told in self.exceedances.values():
            rank(told["channel"], 2, told["time"] // tick_ns)
            if told.get("leader"):
                rank(told["leader"], 5, 0.0)
        # Of two that moved in one tick, the graph may know that one leads the other.
        keys = {
            channel: (*key, any(ranks.get(each) == key for each in leaders.get(channel, ())))
            for channel, key in ranks.items()
        }
        in_order = sorted(keys, key=lambda channel: (keys[channel], channel))
        return [list(tied) for _, tied in groupby(in_order, keys.__getitem__)]

    def _blame(self) -> Mapping[str, float]:
        blame: Any = Counter()
        for move in self.moves.values():
            if move.pick.what == ABSENT and move.leader:
                blame.update({move.pick.channel: 1.0, move.leader.channel: _LEADERS_BLAME})
        return dict(blame)
