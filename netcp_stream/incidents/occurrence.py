"""All that one incident has gathered, and where that says to look."""

from __future__ import annotations

import hashlib
from collections import Counter
from collections.abc import Collection, Container, Iterable, Mapping
from dataclasses import dataclass, field
from itertools import groupby, islice
from typing import Any

from netcp_stream.alerts.kinds import Body
from netcp_stream.channels.thresholds import Limit
from netcp_stream.incidents.course import Course
from netcp_stream.packet import NS_PER_SECOND
from netcp_stream.pick import Pick
from netcp_stream.routine.channel import ABSENT, Move, label_of

MOST_GATHERED = 2000  # of its moves, and of its alerts
MOST_SUSPECTS = 20
_ONE_SURGE_NS = 60 * NS_PER_SECOND  # Stages that are passed within this need only one page.
_AS_RARE = 4.0  # Moves within this factor of the rarest are ranked by their order alone.
_LEADERS_BLAME = 0.6  # So a leader that two followers ignore is likelier at fault than either.


@dataclass(slots=True)
class Occurrence:
    course: Course
    news_ns: int  # when it last had a cause that was new to it
    id: str = ""
    key: str = ""
    stage: str = ""  # what sets its key apart from that of its channel's nearer threshold
    time_ns: int = 0
    stated_ns: int = 0  # when its suspects were last ranked
    reasons: list[str] = field(default_factory=list)
    period: float = 0.0
    is_critical: bool = False
    moves: dict[str, Move] = field(default_factory=dict)  # each channel's rarest of each sort
    causes: dict[str, str] = field(default_factory=dict)  # by channel, the reason that it gave
    exceedances: dict[str, Body] = field(default_factory=dict)  # by id, as last told
    event: Body | None = None  # the largest: a few of its fields, and its nearest channel
    alerts: dict[str, None] = field(default_factory=dict)  # ids, in order

    @property
    def magnitude(self) -> float | None:
        return self.event["magnitude"] if self.event else None

    def gravity(self) -> Body:
        """The fields that say how bad it is."""
        fields = {
            "severity": "critical" if self.is_critical else "warning",
            "reasons": list(self.reasons),
            "returns": self.course.returns or None,
            "return_period": float(f"{self.period:.2g}") or None,
            "magnitude": self.magnitude,
        }
        return {name: value for name, value in fields.items() if value is not None}

    def name(self, channel: str, span_ns: int, taken: Container[str]) -> None:
        """Date it by its first suspect, and give it a key.

        Replicas learn different things, and so rank suspects differently. The key rests instead on
        the first exceedance, or else on the cause that stands furthest out of its noise.
        """
        told = [(min(it["time"], it["issued"]), it["channel"]) for it in self.exceedances.values()]
        own = [move for move in self.moves.values() if move.pick.channel == channel]
        rarest = min((move.count for move in own), default=0.0)
        times_ns = [move.pick.time_ns for move in own if move.count == rarest]
        self.time_ns = min([*times_ns, *(at for at, it in told if it == channel)] or [self.news_ns])
        picks = sorted((move.pick for move in self.causing()), key=_by_strength)
        time_ns, where = min(told) if told else (picks[0].time_ns, picks[0].channel)
        key = _hashed(f"{time_ns // span_ns} {where}{self.stage}")
        while key in taken:  # Two can be dated back to one moment, and each must page.
            key = _hashed(key)
        self.key = key

    def cause(self, reason: str, channels: Iterable[str]) -> None:
        self.reasons = sorted({*self.reasons, reason})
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
        self.exceedances[told["id"]] = told
        self.is_critical |= told["passed"]
        self.course.come_to(told)
        if len(self.exceedances) > MOST_GATHERED:
            ended = (
                key for key, it in reversed(self.exceedances.items()) if it["status"] != "open"
            )
            self.exceedances.pop(next(ended, ""), None)

    def first_and_worst(self) -> tuple[Body, Body]:
        """The first exceedance, and the furthest of its threshold's. Those that passed go first."""
        told = [it for it in self.exceedances.values() if it["passed"]] or self.exceedances.values()
        first = min(told, key=lambda each: (each["time"], each["channel"]))
        own = (it for it in told if _threshold_of(it) == _threshold_of(first))
        return first, max(own, key=_excess) if first["passed"] else first

    def excess(self) -> Body:
        """The field that says how far its first threshold has been passed, if one has."""
        worst = self.first_and_worst()[1] if self.exceedances else None
        return {"excess": float(f"{_excess(worst):.3g}")} if worst and worst["passed"] else {}

    def is_outdone_by(self, told: Body) -> bool:
        """Whether an exceedance is a further stage than one of its own, and came well after."""
        limit = Limit(told["direction"], told["threshold"])
        return any(
            (own["channel"], own["direction"]) == (told["channel"], limit.direction)
            and told["time"] - own["time"] > _ONE_SURGE_NS
            and limit.excess(own["threshold"]) < 0
            for own in self.exceedances.values()
        )

    def add_event(self, told: Body, reach_ns: int, slack_ns: int) -> None:
        """If it is on a channel that gave a cause, and is neither long before those nor after."""
        members, held = told["members"], self.event
        is_ours = any(member["channel"] in self.causes for member in members)
        if not is_ours or told["time"] > self.course.last_ns + slack_ns:
            return
        if told["time"] + members[-1]["lag"] * NS_PER_SECOND < self.time_ns - reach_ns:
            return  # Events on slow gauges stay open for days.
        self.add_alert(told["id"])
        nearest = min(members, key=lambda member: member.get("distance", float("inf")))
        event = {key: told.get(key) for key in ("id", "issued", "magnitude", "stations")}
        event["channel"] = nearest["channel"]
        if told.get("retracted"):
            self.event = None if held and held["id"] == told["id"] else held
        elif not held or held["id"] == told["id"] or _size(event) > _size(held):
            self.event = event

    def add_alert(self, alert_id: str) -> None:
        if len(self.alerts) < MOST_GATHERED:
            self.alerts[alert_id] = None

    def suspects(
        self, tick_ns: int, leaders: Mapping[str, Collection[str]]
    ) -> tuple[list[str], list[int]]:
        """The likeliest origin first, and the rank of each.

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
        groups = enumerate(groupby(in_order, keys.__getitem__), 1)
        places = dict(islice(((it, k) for k, (_, tied) in groups for it in tied), MOST_SUSPECTS))
        return list(places), list(places.values())

    def _blame(self) -> Mapping[str, float]:
        blame: Any = Counter()
        for move in self.moves.values():
            if move.pick.what == ABSENT and move.leader:
                blame.update({move.pick.channel: 1.0, move.leader.channel: _LEADERS_BLAME})
        return dict(blame)


def _by_strength(pick: Pick) -> tuple[float, str, int]:
    return -pick.strength, pick.channel, pick.time_ns


def _threshold_of(told: Body) -> tuple[str, Limit]:
    return told["channel"], Limit(told["direction"], told["threshold"])


def _excess(told: Body) -> float:
    return _threshold_of(told)[1].excess(told["peak"])


def _hashed(text: str) -> str:
    return hashlib.blake2b(text.encode(), digest_size=8).hexdigest()


def _size(event: Body) -> tuple[float, int]:
    return -9.0 if event["magnitude"] is None else event["magnitude"], event["stations"]
