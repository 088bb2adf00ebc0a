"""Every sensor's channels of readings, and the passing of time for those whose values hold.

A held value can be repeated only up to a time when no newer reading can still be on its way. That
is the sensor's own time, less a delay. It moves with the sensor's messages, with the wall clock
between them, and with any neighbour that is working through a backlog.
"""

from collections import Counter, OrderedDict, defaultdict, deque
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from fnmatch import fnmatchcase
from itertools import pairwise
from operator import attrgetter

import numpy as np

from netcp_stream.packet import MAX_TIME_NS, NS_PER_SECOND, Packet
from netcp_stream.wire.limits import LeftOut, SensorSettings
from netcp_stream.wire.readings.clock import Cadence, Hold, Reading, SampleClock, Slots
from netcp_stream.wire.readings.fields import may_count_messages

_LEAST_DELAY_NS, _MOST_DELAY_NS = NS_PER_SECOND, 60 * NS_PER_SECOND
_FINEST_GRID_NS, _USUAL_GRID_NS = NS_PER_SECOND, 10 * NS_PER_SECOND
_BACKLOG_NS = 30 * NS_PER_SECOND
_SAME_CLOCK_NS = 600 * NS_PER_SECOND  # Less than any two time zones differ by.
_MAY_HOLD = attrgetter("may_hold")

Entry = tuple[str, Hold, Reading]
"""A channel's name, what its silence means, and one reading."""

_Placed = list[tuple[str, SampleClock, Slots]]


@dataclass
class _Sensor:
    """The channels that share one clock."""

    clocks: dict[str, SampleClock] = field(default_factory=dict)
    counters: set[str] = field(default_factory=set)
    time_ns: int = 0  # of its last message
    arrival_ns: int = 0
    carried_ns: int = 0
    gained_ns: int = 0  # by how much its stamps have lately outrun the wall clock
    delay_ns: int = _LEAST_DELAY_NS
    paused: bool = False


class Sampler:
    """When it has `capacity` channels, it forgets the sensor that has been silent longest."""

    def __init__(
        self, settings: SensorSettings, capacity: int, dropped: Counter[str], left_out: LeftOut
    ) -> None:
        self.grids: dict[str, Cadence] = {}
        """The cadence of each held channel. It is saved, since measuring it again may take days."""
        self._settings, self._capacity = settings, capacity
        self._dropped, self._left_out = dropped, left_out
        self._sensors: OrderedDict[str, _Sensor] = OrderedDict()
        self._holding: dict[str, _Sensor] = {}
        self._channels = 0
        self._grid_ns: float = _USUAL_GRID_NS
        self._followed_seconds: deque[int] = deque(maxlen=8)

    def add(
        self, name: str, entries: Sequence[Entry], arrival_ns: int, historical: bool = False
    ) -> list[Packet]:
        """The packets settled by one message of the sensor `name`, with its entries in time order.

        `historical` readings fill in the past, so they say nothing of the sensor's present time.
        """
        if not entries:
            return []
        if (sensor := self._sensors.get(name)) is None:
            sensor = self._sensors[name] = _Sensor()
        self._sensors.move_to_end(name)
        placed: _Placed = []
        for entry in entries:
            placed += self._place(sensor, *entry, historical)
        if any(map(_MAY_HOLD, sensor.clocks.values())):
            self._holding[name] = sensor
        else:
            self._holding.pop(name, None)
        sensor.paused = historical
        if not historical:
            placed += self._advance(
                sensor, entries[0][2].time_ns, entries[-1][2].time_ns, arrival_ns
            )
        while self._channels > self._capacity:
            self._dropped["forgotten_channel"] += self.forget(next(iter(self._sensors)))
        return _packets(placed)

    def poll(self, now_ns: int) -> list[Packet]:
        """The held values up to `now_ns`, by which time every message has been added."""
        placed: _Placed = []
        for sensor in self._holding.values():
            placed += self._carry(sensor, sensor.time_ns + now_ns - sensor.arrival_ns)
        return _packets(placed)

    def pause(self, name: str) -> None:
        """Hold none of the sensor's values until it is heard again."""
        if sensor := self._sensors.get(name):
            sensor.paused = True

    def end(self, name: str, prefix: str = "") -> list[Packet]:
        """The channels of a sensor that start with `prefix` have a gap until their next reading."""
        sensor = self._sensors.get(name, _Sensor())
        return _packets(
            [
                (channel, clock, slots)
                for channel, clock in sensor.clocks.items()
                if channel.startswith(prefix)
                for slots in clock.end(sensor.time_ns, self._grid_ns)
            ]
        )

    def forget(self, name: str) -> int:
        """Returns how many channels the sensor had."""
        self._holding.pop(name, None)
        clocks = self._sensors.pop(name, _Sensor()).clocks
        self._channels -= len(clocks)
        return len(clocks)

    def forget_under(self, topic: str) -> None:
        for name in [name for name in self._sensors if f"{name}/".startswith(f"{topic}/")]:
            self.forget(name)

    def knows(self, name: str, channel: str) -> bool:
        return name in self._sensors and channel in self._sensors[name].clocks

    def clocks(self) -> dict[str, SampleClock]:
        return {
            channel: clock
            for sensor in self._sensors.values()
            for channel, clock in sensor.clocks.items()
            if channel not in sensor.counters
        }

    def _place(
        self, sensor: _Sensor, channel: str, hold: Hold, reading: Reading, historical: bool
    ) -> _Placed:
        if channel in sensor.counters:
            return []
        clock = sensor.clocks.get(channel)
        if clock is None:
            clock = sensor.clocks[channel] = self._new_clock(channel, hold)
        if historical and reading.time_ns < (clock.due_ns or 0) - clock.cadence.period_ns:
            self._dropped["old_reading"] += 1
            return []
        cadence = clock.cadence
        placed = clock.add(reading)
        if clock.cadence is not cadence:
            if not cadence.period_ns and self._counts_messages(channel, placed):
                sensor.counters.add(channel)
                clock.hold = Hold.NEVER
                self._left_out.note(channel, "counts messages")
                return []
            self._note_cadence(channel, clock)
        return [(channel, clock, slots) for slots in placed]

    def _new_clock(self, channel: str, hold: Hold) -> SampleClock:
        if _matches(channel, self._settings.periodic):
            hold = Hold.NEVER
        elif _matches(channel, self._settings.on_change):
            hold = Hold.ALWAYS
        clock = SampleClock(hold, self._settings.rate, self._dropped)
        if channel in self.grids and not clock.rate and hold is not Hold.NEVER:
            clock.adopt(self.grids[channel])
        self._channels += 1
        return clock

    def _note_cadence(self, channel: str, clock: SampleClock) -> None:
        self.grids.pop(channel, None)
        if clock.cadence.regular:
            self._grid_ns = max(_FINEST_GRID_NS, min(self._grid_ns, NS_PER_SECOND / clock.rate))
        else:
            self.grids[channel] = clock.cadence
            if len(self.grids) > self._capacity:
                del self.grids[next(iter(self.grids))]

    def _counts_messages(self, channel: str, first: list[Slots]) -> bool:
        if not may_count_messages(channel) or _matches(channel, self._settings.keep):
            return False
        steps = [later.value - earlier.value for earlier, later in pairwise(first)]
        return set(steps) <= {0, 1, 2, 3} and steps.count(1) >= max(
            3, 0.7 * np.count_nonzero(steps)
        )

    def _advance(self, sensor: _Sensor, first_ns: int, last_ns: int, arrival_ns: int) -> _Placed:
        # The delay is twice what a message spans, or twice how late it was, and decays by 10% each.
        overdue_ns = sensor.carried_ns - sensor.delay_ns - first_ns
        needed_ns = 2 * max(last_ns - first_ns, overdue_ns if overdue_ns < _SAME_CLOCK_NS else 0)
        wanted_ns = max(_LEAST_DELAY_NS, needed_ns, sensor.delay_ns * 9 // 10)
        sensor.delay_ns = min(wanted_ns, _MOST_DELAY_NS)
        if abs(last_ns - sensor.time_ns) < _SAME_CLOCK_NS:
            gained_ns = last_ns - sensor.time_ns - 2 * (arrival_ns - sensor.arrival_ns)
            sensor.gained_ns = max(0, min(sensor.gained_ns + gained_ns, 2 * _BACKLOG_NS))
        sensor.time_ns, sensor.arrival_ns = last_ns, arrival_ns
        placed: _Placed = []
        if abs(last_ns - sensor.carried_ns) >= _LEAST_DELAY_NS:
            placed += self._carry(sensor, last_ns)
        # Stamps that outrun the wall clock are a backlog. Hold the others' values up to them.
        in_backlog = sensor.gained_ns > _BACKLOG_NS
        if in_backlog and last_ns // NS_PER_SECOND not in self._followed_seconds:
            self._followed_seconds.append(last_ns // NS_PER_SECOND)
            for other in self._holding.values():
                if 0 < last_ns - other.carried_ns < _SAME_CLOCK_NS:
                    other.time_ns, other.arrival_ns = last_ns, arrival_ns
                    placed += self._carry(other, last_ns)
        return placed

    def _carry(self, sensor: _Sensor, time_ns: int) -> _Placed:
        placed: _Placed = []
        if sensor.paused or time_ns > MAX_TIME_NS:
            return placed
        sensor.carried_ns = time_ns
        for channel, clock in sensor.clocks.items():
            if not clock.may_hold:
                continue
            cadence = clock.cadence
            held = clock.carry(time_ns - sensor.delay_ns, self._grid_ns)
            placed += [(channel, clock, slots) for slots in held]
            if clock.cadence is not cadence:
                self._note_cadence(channel, clock)
        return placed


def _matches(channel: str, globs: Iterable[str]) -> bool:
    return any(fnmatchcase(channel, glob) for glob in globs)


def _packets(placed: _Placed) -> list[Packet]:
    """Channels whose samples fall at the same times share a packet. Each keeps its order."""
    if len(placed) == 1 and placed[0][2].length == 1:
        channel, clock, (start_ns, _, value) = placed[0]
        return [Packet((channel,), start_ns, clock.rate, np.array(value, ndmin=2))]
    groups: dict[tuple[int, int, float], dict[str, float]] = defaultdict(dict)
    for channel, clock, (start_ns, length, value) in placed:
        rate = clock.rate if length == 1 else NS_PER_SECOND / clock.cadence.period_ns
        groups[start_ns, length, rate].setdefault(channel, value)
    return [
        Packet(tuple(values), start_ns, rate, np.array([[*values.values()]]).T.repeat(length, 1))
        for (start_ns, length, rate), values in sorted(groups.items(), key=lambda item: item[0][0])
    ]
