"""Every sensor's channels of readings, and the passing of time for those whose values hold.

A held value can be repeated only up to a time when no newer reading can still be on its way. That
is the sensor's own time, less a delay. It moves with the sensor's messages, with the wall clock
between them, and with any neighbour that is working through a backlog.
"""

import math
from collections import Counter, OrderedDict, defaultdict, deque
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from fnmatch import fnmatchcase
from itertools import pairwise
from operator import attrgetter

import numpy as np

from netcp_stream.packet import MAX_TIME_NS, NS_PER_SECOND, Packet
from netcp_stream.wire.limits import LeftOut, SensorSettings
from netcp_stream.wire.readings.clock import Cadence, Hold, Reading, SampleClock, Slots
from netcp_stream.wire.readings.upkeep import may_count_messages

_LEAST_DELAY_NS, _MOST_DELAY_NS = NS_PER_SECOND, 60 * NS_PER_SECOND
_FINEST_GRID_NS, _USUAL_GRID_NS = NS_PER_SECOND, 10 * NS_PER_SECOND
_BACKLOG_NS = 30 * NS_PER_SECOND
_SAME_CLOCK_NS = 600 * NS_PER_SECOND  # Less than any two time zones differ by.
_HISTORY_DELAYS = 5  # After so many with no history, a sensor has stopped sending it.
_MAY_HOLD = attrgetter("may_hold")

Entry = tuple[str, Hold, Reading]
"""A channel's name, what its silence means, and one reading."""

_Placed = list[tuple[str, SampleClock, Slots]]


@dataclass
class _Sensor:
    """The channels that share one clock."""

    clocks: dict[str, SampleClock] = field(default_factory=dict)
    counters: set[str] = field(default_factory=set)
    time_ns: int = 0  # of its last live message, or 0 if it has none
    arrival_ns: int = 0
    carried_ns: int = 0
    gained_ns: int = 0  # by how much its stamps have lately outrun the wall clock
    delay_ns: int = _LEAST_DELAY_NS
    pace_ns: int = 0  # the sampler's, at `time_ns`
    history_ns: int = 0  # the delay that its batches of history need
    history_until_ns: int = 0  # by arrival
    paused: bool = False
    cut_off: bool = False  # The broker was lost, and no time has passed for it since.

    def time_at(self, arrival_ns: int) -> int:
        return self.time_ns + arrival_ns - self.arrival_ns

    def leave_gap(self, until_ns: float) -> None:
        heard_ns = max(self.time_ns, self.carried_ns - _LEAST_DELAY_NS)
        for clock in self.clocks.values():
            clock.leave_gap(heard_ns, until_ns)
        self.cut_off = False


class Sampler:
    """When it has `capacity` channels, it forgets the sensor that has been silent longest."""

    def __init__(
        self, settings: SensorSettings, capacity: int, dropped: Counter[str], left_out: LeftOut
    ) -> None:
        self.grids: dict[str, Cadence] = {}
        """Of each held or slow channel. It is saved, since measuring it again may take days."""
        self.is_watched: Callable[[str], bool] = lambda channel: False
        """Whether a channel's value matters though it has never changed, as with a threshold."""
        self.is_past: Callable[[str, float], bool] = lambda channel, value: False
        """Whether a value is past its channel's threshold, and so should not wait."""
        self._settings, self._capacity = settings, capacity
        self._dropped, self._left_out = dropped, left_out
        self._sensors: OrderedDict[str, _Sensor] = OrderedDict()
        self._holding: dict[str, _Sensor] = {}
        self._channels = 0
        self._grid_ns: float = _USUAL_GRID_NS
        self._followed_seconds: deque[int] = deque(maxlen=8)
        self._pace_ns = 0  # The time that has passed by any sensor's stamps, right or wrong.

    def add(
        self, name: str, entries: Sequence[Entry], arrival_ns: int, delayed: bool = False
    ) -> list[Packet]:
        """The packets settled by one message of the sensor `name`, with its entries in time order.

        A `delayed` one shows that the broker kept the sensor's messages through an outage.
        """
        if not entries:
            return []
        sensor, first_ns = self._heard(name), entries[0][2].time_ns
        if sensor.cut_off and not delayed:
            sensor.leave_gap(first_ns)
        sensor.cut_off = False
        placed = self._place_all(name, sensor, entries)
        placed += self._advance(sensor, first_ns, entries[-1][2].time_ns, arrival_ns)
        return _packets(placed)

    def add_history(
        self, name: str, entries: Sequence[Entry], arrival_ns: int | None = None
    ) -> list[Packet]:
        """Readings that say nothing of the sensor's present time.

        With `arrival_ns` they came amid live ones, so held values will leave room for the next.
        """
        if not entries:
            return []
        sensor = self._heard(name)
        clocks = sensor.clocks
        new = [e for e in entries if e[0] not in clocks or not clocks[e[0]].is_past(e[2].time_ns)]
        if len(new) < len(entries):
            self._dropped["old_reading"] += len(entries) - len(new)
        if new and arrival_ns is not None:
            age_ns = max(sensor.time_at(arrival_ns), new[-1][2].time_ns) - new[0][2].time_ns
            sensor.history_ns = min(2 * age_ns + _LEAST_DELAY_NS, _SAME_CLOCK_NS)
            sensor.history_until_ns = arrival_ns + _HISTORY_DELAYS * sensor.history_ns
        return _packets(self._place_all(name, sensor, new))

    def poll(self, now_ns: int) -> list[Packet]:
        """The held values up to `now_ns`, by which time every message has been added."""
        placed: _Placed = []
        for sensor in self._holding.values():
            if sensor.paused or not sensor.time_ns:
                continue
            if sensor.cut_off:
                sensor.leave_gap(sensor.time_at(now_ns))
            placed += self._carry(sensor, sensor.time_at(now_ns), now_ns)
        return _packets(placed)

    def interrupt(self) -> None:
        """The broker was lost. No value holds from now until the next poll or live message."""
        for sensor in self._holding.values():
            sensor.cut_off = True

    def pause(self, name: str, paused: bool) -> None:
        """While it is paused, only a sensor's own messages move its time."""
        if sensor := self._sensors.get(name):
            sensor.paused = paused

    def go_stale(self, name: str) -> None:
        """Messages were missed, so each of the sensor's channels has a gap until its next."""
        if sensor := self._sensors.get(name):
            sensor.leave_gap(math.inf)

    def end(self, name: str) -> list[Packet]:
        """The sensor has died, and its values with it."""
        sensor = self._sensors.get(name, _Sensor())
        time_ns, sensor.time_ns, sensor.cut_off = sensor.time_ns, 0, False
        return _packets(
            [
                (channel, clock, slots)
                for channel, clock in sensor.clocks.items()
                for slots in clock.end(time_ns, self._grid_ns)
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

    def forget_channels(self, name: str, channels: Iterable[str]) -> None:
        clocks = self._sensors.get(name, _Sensor()).clocks
        for channel in channels:
            self._channels -= clocks.pop(channel, None) is not None
            self.grids.pop(channel, None)

    def channels_under(self, name: str, path: str) -> list[str]:
        """Those of a sensor's channels that are called `path`, or lie below it."""
        clocks = self._sensors[name].clocks if name in self._sensors else {}
        below = f"{path}/"
        return [channel for channel in clocks if channel == path or channel.startswith(below)]

    def knows(self, name: str, channel: str) -> bool:
        return name in self._sensors and channel in self._sensors[name].clocks

    def clocks(self) -> dict[str, SampleClock]:
        return {
            channel: clock
            for sensor in self._sensors.values()
            for channel, clock in sensor.clocks.items()
            if channel not in sensor.counters
        }

    def _heard(self, name: str) -> _Sensor:
        if (sensor := self._sensors.get(name)) is None:
            sensor = self._sensors[name] = _Sensor()
        self._sensors.move_to_end(name)
        return sensor

    def _place_all(self, name: str, sensor: _Sensor, entries: Sequence[Entry]) -> _Placed:
        placed: _Placed = []
        for entry in entries:
            placed += self._place(sensor, *entry)
        if any(map(_MAY_HOLD, sensor.clocks.values())):
            self._holding[name] = sensor
        else:
            self._holding.pop(name, None)
        while self._channels > self._capacity:
            self._dropped["forgotten_channel"] += self.forget(next(iter(self._sensors)))
        return placed

    def _place(self, sensor: _Sensor, channel: str, hold: Hold, reading: Reading) -> _Placed:
        if channel in sensor.counters:
            return []
        clock = sensor.clocks.get(channel)
        if clock is None:
            clock = sensor.clocks[channel] = self._new_clock(channel, hold)
        cadence = clock.cadence
        placed = clock.add(reading, not clock.rate and self.is_past(channel, reading.value))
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
        grid = self.grids.get(channel)
        if grid and not clock.rate and (grid.regular or hold is not Hold.NEVER):
            clock.adopt(grid)
        self._channels += 1
        return clock

    def _note_cadence(self, channel: str, clock: SampleClock) -> None:
        self.grids.pop(channel, None)
        if clock.cadence.regular and clock.rate * _USUAL_GRID_NS > NS_PER_SECOND:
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
            self._pace_ns = max(self._pace_ns, sensor.pace_ns + last_ns - sensor.time_ns)
        sensor.time_ns, sensor.arrival_ns, sensor.pace_ns = last_ns, arrival_ns, self._pace_ns
        placed: _Placed = []
        if abs(last_ns - sensor.carried_ns) >= _LEAST_DELAY_NS:
            placed += self._carry(sensor, last_ns, arrival_ns)
        if (
            sensor.gained_ns > _BACKLOG_NS
            and last_ns // NS_PER_SECOND not in self._followed_seconds
        ):
            self._followed_seconds.append(last_ns // NS_PER_SECOND)
            placed += self._follow_backlog(last_ns, arrival_ns)
        return placed

    def _follow_backlog(self, time_ns: int, arrival_ns: int) -> _Placed:
        """Stamps that outrun the wall clock are a backlog. Hold the others' values up to them.

        The stamps may be fast, so none gains more than has passed since it was heard.
        """
        placed: _Placed = []
        for other in self._holding.values():
            own_ns = min(time_ns, other.time_ns + self._pace_ns - other.pace_ns)
            is_near = time_ns - other.carried_ns < _SAME_CLOCK_NS
            if is_near and own_ns > other.carried_ns and not (other.paused or other.cut_off):
                other.time_ns, other.arrival_ns, other.pace_ns = own_ns, arrival_ns, self._pace_ns
                placed += self._carry(other, own_ns, arrival_ns)
        return placed

    def _carry(self, sensor: _Sensor, time_ns: int, now_ns: int) -> _Placed:
        placed: _Placed = []
        if time_ns > MAX_TIME_NS:
            return placed
        delay_ns = max(sensor.delay_ns, sensor.history_ns * (now_ns < sensor.history_until_ns))
        sensor.carried_ns = time_ns
        for channel, clock in sensor.clocks.items():
            if not clock.may_hold:
                continue
            cadence = clock.cadence
            held = clock.carry(time_ns - delay_ns, self._grid_ns, self._is_awaited(channel, clock))
            placed += [(channel, clock, slots) for slots in held]
            if clock.cadence is not cadence:
                self._note_cadence(channel, clock)
        return placed

    def _is_awaited(self, channel: str, clock: SampleClock) -> bool:
        return not clock.rate and clock.holds and self.is_watched(channel)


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
