"""Which of a message's times dates its readings.

A field called `ts` may hold `millis()`, a radio's microsecond counter or the time of the last
boot. What shows a time is that it advances with arrival, or with a date written beside it. It may
be far off and still do so, and a recording may be played at any speed, so a stamp is believed
until it has behaved like a counter.
"""

import logging
from collections import Counter, deque
from collections.abc import Sequence
from typing import NamedTuple

from netcp_stream.files.stamps import DAY_NS
from netcp_stream.files.zones import zone_setting
from netcp_stream.packet import NS_PER_SECOND
from netcp_stream.wire.limits import ChannelMemory, SensorSettings
from netcp_stream.wire.readings.clock import Hold, Reading
from netcp_stream.wire.readings.sampler import Entry, Sampler
from netcp_stream.wire.readings.stamps import LocalClock, StatedTime

log = logging.getLogger(__name__)

_NEAR_NS = 90 * NS_PER_SECOND  # A stamp so near its arrival is a time, even in whole minutes.
_STEPS = 2  # In a row, that change the verdict.
_STALL_NS = 2 * NS_PER_SECOND  # More than whole seconds or a repeated message can explain.
_LEAP_NS = 400 * DAY_NS  # More than lies between two readings.
_WRONG_UNITS = (10**3, 10**6, 10**9)  # Milliseconds, read as seconds, run 1,000 times too fast.
_LEAST_STEP_NS = 80_000_000  # Quicker messages may be a recording that is played as fast.
_JITTER = 0.1
_MINUTE_NS = 60 * NS_PER_SECOND

Row = tuple[str, Hold, float]
"""A channel's name, what its silence means, and its value."""


class Stamp(NamedTuple):
    field: str
    time: StatedTime


class Pace:
    """Whether one field advances as time does."""

    def __init__(self) -> None:
        self.is_time = True
        self.recent: deque[tuple[int, bool, Sequence[Row]]] = deque(maxlen=_STEPS + 1)
        """The last messages' rows, each after its other time and whether that was a stamp."""
        self._since: tuple[int, int] | None = None  # The stamp, and when it was first seen.
        self._against = 0

    def observe(self, stamp: StatedTime, now_ns: int, stamped: bool, rows: Sequence[Row]) -> None:
        is_news = not self.recent or self.recent[-1][2] != rows
        self.recent.append((now_ns, stamped, rows))
        last_ns, then_ns = self._since or (stamp.time_ns, now_ns)
        step_ns, elapsed_ns = stamp.time_ns - last_ns, now_ns - then_ns
        if step_ns or not self._since:
            self._since = stamp.time_ns, now_ns
        elif elapsed_ns < _STALL_NS or not is_news:
            return  # The same reading may be sent again.
        if self.is_time:
            disagrees = _counts(step_ns, elapsed_ns, stamp.counted)
        else:
            disagrees = elapsed_ns > 0 and abs(step_ns - elapsed_ns) <= 2 * _JITTER * elapsed_ns
        self._against = self._against + 1 if disagrees else 0
        if self._against >= _STEPS:
            self.is_time, self._against = not self.is_time, 0


def _counts(step_ns: int, elapsed_ns: int, is_number: bool) -> bool:
    """Whether a step is that of a stopped clock, or of a counter in some other unit."""
    if elapsed_ns < _LEAST_STEP_NS or not step_ns or not is_number:
        return elapsed_ns > 0 and not step_ns
    if step_ns % _MINUTE_NS == 0 and step_ns % (1000 * NS_PER_SECOND):
        return False  # 300 is likelier five minutes of a recording than 0.3 s of `millis()`.
    speed = step_ns / elapsed_ns
    return abs(step_ns) > _LEAP_NS or any(abs(speed / unit - 1) < _JITTER for unit in _WRONG_UNITS)


class Dating:
    def __init__(
        self, settings: SensorSettings, sampler: Sampler, capacity: int, dropped: Counter[str]
    ) -> None:
        self.local_clocks = ChannelMemory(LocalClock, capacity, dropped)
        self.paces = ChannelMemory(Pace, capacity, dropped)
        self._zone = zone_setting(settings.timezone) if settings.timezone else None
        self._is_told = settings.time_field is not None
        self._sampler, self._dropped = sampler, dropped

    def entries(
        self,
        topic: str,
        sensor: str,
        stamps: Sequence[Stamp],
        rows: Sequence[Row],
        arrival_ns: int,
        delayed: bool,
    ) -> list[Entry]:
        """The rows, dated by the first of their `stamps` that is a time, or else by arrival."""
        again: list[Entry] = []
        for place, (field, time) in enumerate(stamps):
            is_near = abs(time.time_ns - arrival_ns) < _NEAR_NS
            if not self._is_told and (field in self.paces or not (is_near or delayed)):
                pace, later = self.paces[field], stamps[place + 1 :]
                if not delayed:
                    again += self._judge(sensor, stamps[place], later, rows, arrival_ns)
                if not pace.is_time:
                    continue
            return again + _dated(rows, self._in_utc(topic, time, arrival_ns, delayed), True)
        if delayed:
            self._dropped["untimed_backlog"] += 1
            return []
        return again + _dated(rows, arrival_ns, False)

    def _judge(
        self, sensor: str, stamp: Stamp, others: Sequence[Stamp], rows: Sequence[Row], now_ns: int
    ) -> list[Entry]:
        """If the stamp turns out to be no time, the readings that it had dated, dated again."""
        pace = self.paces[stamp.field]
        dates = [each.time.time_ns for each in others if not (each.time.counted or each.time.local)]
        was_time = pace.is_time
        pace.observe(stamp.time, dates[0] if dates else now_ns, bool(dates), rows)
        if pace.is_time or not was_time:
            return []
        log.info("%r does not advance as time does, so it dates no reading", stamp.field[:200])
        self._sampler.forget_channels(sensor, (row[0] for each in pace.recent for row in each[2]))
        earlier = list(pace.recent)[:-1]
        return [
            entry for time_ns, stamped, old in earlier for entry in _dated(old, time_ns, stamped)
        ]

    def _in_utc(self, topic: str, time: StatedTime, arrival_ns: int, delayed: bool) -> int:
        if not time.local:
            return time.time_ns
        clock = self.local_clocks[topic]
        if self._zone:
            return clock.in_zone(self._zone, time.time_ns, arrival_ns, delayed)
        if clock.learn_zone(topic, time.time_ns, arrival_ns):
            self._sampler.forget_under(topic)  # Its readings so far were dated hours wrong.
        return time.time_ns - clock.offset_ns


def _dated(rows: Sequence[Row], time_ns: int, stamped: bool) -> list[Entry]:
    return [(channel, hold, Reading(time_ns, stamped, value)) for channel, hold, value in rows]
