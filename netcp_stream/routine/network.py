"""The network's routine, and the bar for an incident.

Among many channels, one or another is always doing something rare. So the moves of the last few
moments get one score: the sum, over channels, of the logarithm of how many times rarer each is than
chance alone would bring. That score has precedents of its own, which say how often the network
reaches it. The bar is thereby calibrated on the user's data, for any number of channels and however
they depend on each other. So are the bars for one channel's records, and for followers that fail to
come.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from operator import attrgetter
from typing import Annotated, Any, Literal, NamedTuple, get_args

from pydantic import Field, TypeAdapter

from netcp_stream.packet import NS_PER_SECOND
from netcp_stream.pick import Pick
from netcp_stream.routine.channel import (
    ABSENT,
    SWINGS,
    Channel,
    Extent,
    Marks,
    Move,
    is_marked,
    label_of,
)
from netcp_stream.routine.followers import Followers, Heard, Links, Miss, channel_of
from netcp_stream.routine.precedents import Measure, Precedents
from netcp_stream.routine.tuning import TUNING, Spans
from netcp_stream.snapshots import Kept, Part

Score = Literal["cascades", "records", "misses"]


@dataclass(slots=True)
class History:
    """What a fit has learned of routine, in `watched` seconds."""

    watched: Annotated[float, Field(ge=0, allow_inf_nan=False)]
    scores: dict[Score, Precedents]
    channels: dict[str, Channel]
    links: Links

    def to_dict(self) -> dict[str, Any]:
        return dict(TypeAdapter(History).dump_python(self, mode="json"))

    @staticmethod
    def from_dict(saved: dict[str, Any]) -> History:
        return TypeAdapter(History).validate_python(saved)


class Alarm(NamedTuple):
    """Moves that need a person, and how often the network has as bad."""

    reason: Literal["rare", "did_not_follow"]
    period: float
    moves: Sequence[Move]


class Review(NamedTuple):
    alarms: Sequence[Alarm] = ()
    unusual: Sequence[Move] = ()  # since the last review, whether or not they are in an alarm


class Routine(Part):
    """Give it each move as it comes, and call `advance` and `review` as time goes on."""

    followers: Kept[Followers]
    marks: Kept[Marks]
    _now: Kept[float]  # seconds of watching
    _since: Kept[float]  # below 0 once it has taken over a history
    _time_ns: Kept[int | None]  # the data's time at `_now`
    _pace_ns: Kept[int | None]
    _channels: Kept[dict[str, Channel]]
    _scores: Kept[dict[Score, Precedents]]
    _together: Kept[dict[str, Move]]  # by channel, its rarest of the last few moments
    _fresh: Kept[list[Move]]  # the unusual ones since the last review
    _presumed: Kept[dict[str, float]]  # by channel, the strength of what it did before the watch

    def __init__(self, spans: Spans, capacity: int) -> None:
        self.spans, self._capacity, self.followers = spans, capacity, Followers(spans)
        self._now, self._since, self._time_ns, self._pace_ns = 0.0, 0.0, None, None
        self._scores = {name: Precedents() for name in get_args(Score)}
        self.marks, self._channels, self._together, self._fresh = {}, {}, {}, []
        self._presumed = {}
        self.set_history(None)

    @property
    def watched(self) -> float:
        return self._now - self._since

    @property
    def is_blank(self) -> bool:
        return self._time_ns is None and not self.watched

    @property
    def has_news(self) -> bool:
        """Whether to review now. One for each move of a wide cascade would cost their square."""
        return 4 * len(self._fresh) > len(self._together)

    def advance(self, time_ns: int, pace_ns: int | None) -> None:
        """`pace_ns` counts the time that samples have covered. Onsets alone give None.

        Their silence is then watched time, but no leap may count for more than all before it.
        """
        passed = 0.0 if self._time_ns is None else (time_ns - self._time_ns) / NS_PER_SECOND
        if pace_ns is None or self._pace_ns is None:
            seconds = min(passed, max(self.watched, self.spans.warm_up))
        else:
            seconds = (pace_ns - self._pace_ns) / NS_PER_SECOND
        if passed < -self.spans.settle or passed - seconds > self.spans.settle:
            self.followers.interrupt()
        self._now, self._time_ns, self._pace_ns = self._now + max(seconds, 0), time_ns, pace_ns

    def join(self, name: str, sends_onsets: bool = False) -> Channel:
        """One that comes back has kept its routine, unless very many others have come since."""
        channel = self._channels.get(name)
        if channel is None or channel.sends_onsets != sends_onsets:
            if len(self._channels) >= 2 * self._capacity:
                del self._channels[oldest := next(iter(self._channels))]
                self.followers.forget(oldest)
            self._channels[name] = channel = Channel(self._now, sends_onsets)
            # A channel of onsets was watching all along, and had nothing to say.
            if not self._adopt(name) and sends_onsets:
                channel.since = self._since
        return self._channels[name]

    def set_history(self, history: History | None) -> None:
        """A channel takes over its history if that is longer than its own watch."""
        self._history = history
        self._leading: dict[str, list[str]] = defaultdict(list)  # by channel, its keys of links
        for key in history.links if history else ():
            self._leading[channel_of(key)].append(key)
        for name in self._channels:
            self._adopt(name)

    def presume(self, seconds: float, changes: Iterable[Pick]) -> None:
        """Begin with a stretch of which only the changes are known, as after an upgrade.

        Until the warm-up is over, only what far outdoes those is raised.
        """
        self._since = -seconds
        for channel in self._channels.values():
            channel.since = self._since
        for pick in changes:
            self._presumed[pick.channel] = max(pick.strength, self._presumed.get(pick.channel, 0))

    def history(self) -> History:
        channels = {name: each.moved(0) for name, each in self._channels.items()}
        return History(self._now, self._scores, channels, self.followers.relied_on())

    def rate(self, pick: Pick) -> float:
        """The return period of a change or a swing, which is named. It is learned from."""
        channel = self._channels.get(pick.channel) or self.join(pick.channel)
        ahead = self._ahead(pick.time_ns)
        is_timely = abs(ahead) <= 2 * self.spans.warm_up  # A wrong clock's is taken to be now.
        move = channel.rate(pick, self._now + ahead * is_timely, self.spans)
        if is_timely and not pick.revision and pick.what not in SWINGS:
            move.leader = self.followers.take(pick)
        if move.period > self._by_chance() and self._is_news(move, -ahead):
            self._fresh.append(move)
        return move.period

    def period_of_cascade(self, periods: Iterable[float], time_ns: int) -> float:
        """Of changes on several channels at once, given the return period of each."""
        at = self._now + min(self._ahead(time_ns), 0)
        return self._period("cascades", self._score(periods), max(at, self._since))

    def review(self, heard: Heard) -> Review:
        missed = self.followers.misses(self._time_ns or 0, heard)
        absent = [move for miss in missed if (move := self._rate_miss(miss))]
        if not (self._fresh or absent):
            return Review()
        fresh, self._fresh = sorted(self._fresh, key=_in_order), []
        alarms = [*([self._judge_moves(fresh)] if fresh else ()), *map(self._judge_miss, absent)]
        raised = [alarm for alarm in alarms if alarm and self._can_vouch_for(alarm)]
        until = self._now + min(TUNING.shift, TUNING.shift_per_calm * self.watched)
        for move in (move for alarm in raised for move in alarm.moves):
            if channel := self._channels.get(move.pick.channel):
                channel.note(move, until)
        return Review(raised, [*fresh, *absent])

    def mark(self, moves: Iterable[Move]) -> None:
        """Take the like of these for routine from now on."""
        for pick in (move.pick for move in moves):
            self._together.pop(pick.channel, None)
            marks = self.marks.setdefault(pick.channel, {})
            marks.setdefault(label_of(pick), Extent({}, pick.before)).widen(pick)

    def rare_period(self, moves: Sequence[Move]) -> float:
        """The time between occurrences as unusual as these together. 0 if they need no person."""
        if not any(move.is_clear for move in moves):
            return 0.0
        periods = {move.pick.channel: move.period for move in sorted(moves, key=_period_of)}
        score, every = self._score(periods.values()), self.spans.every
        period, watched = self._judge("cascades", score, max(moves, key=_period_of))
        least = min(every / TUNING.channel_share, TUNING.young_channel * watched)
        is_rare = period >= min(every, TUNING.young_network * watched)
        is_rare &= score >= math.log(least / self._by_chance())
        between = self._judge_record(max(moves, key=attrgetter("seen", "beyond")))
        return max(period, between) if is_rare or between else 0.0

    def _can_vouch_for(self, alarm: Alarm) -> bool:
        if self._now >= self.spans.warm_up:
            return True
        is_new = any(self._outdoes_presumed(move.pick) for move in alarm.moves)
        return is_new and self.watched >= self.spans.warm_up

    def _outdoes_presumed(self, pick: Pick) -> bool:
        """A strength grows as the square of a size, and a swing's is not a change's."""
        known = self._presumed.get(pick.channel)
        return not known or (pick.what not in SWINGS and pick.strength > TUNING.worse**2 * known)

    def _is_routine(self, move: Move) -> bool:
        marks = self.marks.get(move.pick.channel)
        return move.is_routine or bool(marks and is_marked(move.pick, marks))

    def _is_news(self, move: Move, age: float) -> bool:
        """Whether it counts in the score. A fit sees each change once, and none that is lifted."""
        pick = move.pick
        if (pick.is_weak and pick.what not in SWINGS) or self._is_routine(move):
            return False
        if move.began is not None and age > self.spans.quiet:
            # A change grows for longer than its incident lasts, and has not come back for that.
            return not pick.revision and move.at - move.began >= self.spans.quiet
        return not pick.revision or age <= self.spans.together or move.count < 1

    def _adopt(self, name: str) -> bool:
        history, own = self._history, self._channels[name]
        if not history or not (past := history.channels.get(name)):
            return False
        ahead = self._now - history.watched
        # An archive of onsets has no swings, so it cannot tell a channel of samples what is usual.
        if past.sends_onsets != own.sends_onsets or past.since + ahead >= own.since:
            return False
        self._channels[name] = replace(past.moved(ahead), faults=own.faults)
        for key in self._leading.get(name, ()):
            self.followers.links[key] = {k: replace(it) for k, it in history.links[key].items()}
        if ahead < self._since:
            self._since = ahead
            self._scores |= {key: each.moved(ahead) for key, each in history.scores.items()}
        return True

    def _ahead(self, time_ns: int) -> float:
        return 0.0 if self._time_ns is None else (time_ns - self._time_ns) / NS_PER_SECOND

    def _by_chance(self) -> float:
        """The return period of the rarest move that chance brings to one cascade."""
        return max(len(self._channels), 1) * self.spans.together

    def _score(self, periods: Iterable[float]) -> float:
        chance = self._by_chance()
        return sum(math.log(each / chance) for each in periods if each > chance)

    def _period(self, name: Score, score: float, at: float) -> float:
        watched, warm_up = at - self._since, self.spans.warm_up
        span = self._since + max(TUNING.youth * watched, warm_up * (watched >= 2 * warm_up)), at
        measure, counted = Measure(score, 1.0, 0.0), TUNING.counted_for_network
        return self._scores[name].rarity(measure, span, self.spans.quiet, counted).period

    def _judge(self, name: Score, score: float, move: Move) -> tuple[float, float]:
        """A score's return period, and the seconds of watching that this rests on."""
        at = self._now if move.began is None else move.began
        return self._period(name, score, at), max(at - self._since, self.spans.tick)

    def _learn(self, name: Score, score: float, move: Move) -> None:
        if move.is_precedent:
            counted = TUNING.counted_for_network
            self._scores[name].add(score, self._now, 0, self.spans.quiet, counted)

    def _judge_moves(self, fresh: Sequence[Move]) -> Alarm | None:
        oldest = self._now - self.spans.together
        together = {name: it for name, it in self._together.items() if it.seen >= oldest}
        for move in fresh:
            held, move.seen = together.get(move.pick.channel), self._now
            together[move.pick.channel] = move if not held or move.period > held.period else held
        self._together, moves = together, list(together.values())
        period = self.rare_period([*moves, *fresh])
        self._learn("cascades", self._score(map(_period_of, moves)), max(moves, key=_period_of))
        if (record := max(fresh, key=_beyond)).beyond >= TUNING.record:
            self._learn("records", min(record.beyond, TUNING.first), record)
        if not period:
            return None
        least = TUNING.bystander * self._score([max(map(_period_of, moves))])
        own = (move for move in fresh if move is not together[move.pick.channel])
        return Alarm(
            "rare", period, [it for it in (*moves, *own) if self._score([it.period]) >= least]
        )

    def _judge_record(self, move: Move) -> float:
        """The time between such records, if this one is rare by itself, or else 0.

        One channel's score is small beside a cascade's, however far it goes.
        """
        if move.beyond < TUNING.record:
            return 0.0
        period, watched = self._judge("records", min(move.beyond, TUNING.first), move)
        young = 1 / TUNING.young_firsts if move.beyond >= TUNING.first else TUNING.young_channel
        bar = min(self.spans.every / TUNING.records_share, young * watched)
        is_rare = period >= bar and watched >= TUNING.records_from * self.spans.every
        return period if is_rare and move.is_clear else 0.0

    def _rate_miss(self, miss: Miss) -> Move | None:
        leader, link = miss
        if not (channel := self._channels.get(link.channel)):
            return None
        due_ns = leader.time_ns + link.lag_ns
        pick = Pick(-1, due_ns, due_ns, due_ns, 1.0, ABSENT, link.reliance, phase=link.label)
        at = self._now + self._ahead(due_ns)
        move = channel.rate(pick._replace(channel=link.channel), at, self.spans)
        if move.is_precedent:
            self.followers.count(miss)
        return None if self._is_routine(move) else replace(move, leader=leader)

    def _judge_miss(self, move: Move) -> Alarm | None:
        period, watched = self._judge("misses", score := math.log(move.pick.size), move)
        self._learn("misses", score, move)
        bar = min(self.spans.every / TUNING.misses_share, TUNING.young_channel * watched)
        return Alarm("did_not_follow", period, [move]) if period >= bar else None


_period_of, _beyond = attrgetter("period"), attrgetter("beyond")


def _in_order(move: Move) -> tuple[int, str, str]:
    return move.pick.time_ns, move.pick.channel, move.pick.what
