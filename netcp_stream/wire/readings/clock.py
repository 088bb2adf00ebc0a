"""Turns one channel's readings into evenly spaced samples.

A reading takes the channel's next slot if it is near it, and the slots are drawn slowly towards
the readings' times. So jitter and a drifting sender leave one unbroken channel. What a silence
means depends on the sensor. If it reports at even times, a silence is a gap. If it reports only a
new value, its last reading still holds, and fills the slots.
"""

import math
from collections import Counter
from enum import Enum, auto
from itertools import pairwise
from statistics import fmean, median
from typing import NamedTuple

from netcp_stream.pacing import follow, round_rate
from netcp_stream.packet import NS_PER_SECOND

NETWORK_DELAY_NS = NS_PER_SECOND // 2
# A radio repeats each message, and a Zigbee device sends its fields one by one, within this time.
BURST_NS = 3 * NS_PER_SECOND // 2

_LEAST_PAUSE_NS = 2 * BURST_NS
_LEAST_PAUSES = 4
_COARSEST_GRID_NS = 60 * NS_PER_SECOND

MOST_HELD_SAMPLES = 1000  # From one silence at one time. What comes before them is a gap.

_FIRST_READINGS = 5
_TRIAL_READINGS = 10
_LATER_READINGS = 40
_MOST_READINGS = 400
_MOST_ARRIVALS = 10_000  # Readings with no stamps need 2 s to show a rate, however many they are.
_MOST_OUTAGES = 8
_PULL = 0.06  # The share of its error that a slot makes up, and the most it moves, in periods.
_RATE_CHANGE = 0.025
_BACKLOG_NS = 2 * NS_PER_SECOND
_LONGEST_WAIT_NS = 90 * NS_PER_SECOND
_HELD_INTERVALS, _LEAST_HOLD_NS = 30, 600 * NS_PER_SECOND
_STATE_HOLD_NS = 25 * 3600 * NS_PER_SECOND  # A sleeping switch checks in once a day.
_FAR_BEHIND_NS = 900 * NS_PER_SECOND
_CLOCK_STEP_READINGS = 3


class Cadence(NamedTuple):
    """`period_ns` is the spacing of the channel's samples, and `usual_ns` that of its readings."""

    period_ns: float
    usual_ns: float
    regular: bool


def measure(times: list[int], stamped: bool, regular_share: float) -> Cadence | None:
    """None if these readings cannot tell yet. `stamped`: the sensor gave the times.

    Readings are regular if `regular_share` of the intervals between them are alike.
    """
    intervals = [later - earlier for earlier, later in pairwise(sorted(times))]
    whole_seconds = all(time % NS_PER_SECOND == 0 for time in times)
    coarse = whole_seconds or not stamped
    if starts := _burst_starts(sorted(times)):
        if len(starts) <= _LEAST_PAUSES:
            return None
        intervals = [later - earlier for earlier, later in pairwise(starts)]
    if not any(intervals):
        return None
    if usual := _usual(intervals, NETWORK_DELAY_NS if coarse else 0, regular_share):
        return Cadence(fmean(usual), median(intervals), True)
    if whole_seconds and min(intervals) and max(intervals) - min(intervals) == NS_PER_SECOND:
        return Cadence(fmean(intervals), median(intervals), True)  # Such as every 2.5 s.
    if coarse and min(intervals) < NETWORK_DELAY_NS and sorted(intervals)[-2] < _LEAST_PAUSE_NS:
        period = _mean_over_bunches(intervals)
        return Cadence(period, period, True) if period else None
    # Fine enough that most readings get a sample of their own.
    apart = sorted(filter(None, intervals))
    return Cadence(min(apart[(len(apart) - 1) // 4], _COARSEST_GRID_NS), median(apart), False)


def _usual(intervals: list[int], jitter_ns: int, share: float) -> list[int]:
    """The intervals that are alike, if they are `share` of all and fill most of the time."""
    middle = median(intervals)
    usual = [each for each in intervals if abs(each - middle) <= max(middle / 4, jitter_ns)]
    outages = 1 + len(intervals) // 20
    fills_time = 2 * sum(usual) > sum(sorted(intervals)[:-outages])
    return usual if fills_time and len(usual) >= share * len(intervals) else []


def _burst_starts(times: list[int]) -> list[int]:
    """When each burst began, if the readings come in short bursts between long pauses."""
    starts, pauses, longest = times[:1], [], 0
    for earlier, later in pairwise(times):
        if later - earlier > BURST_NS:
            starts.append(later)
            pauses.append(later - earlier)
        longest = max(longest, later - starts[-1])
    if not pauses or len(starts) == len(times) or longest > 2 * NS_PER_SECOND:
        return []
    return starts if median(pauses) >= max(_LEAST_PAUSE_NS, 5 * longest) else []


def _mean_over_bunches(intervals: list[int]) -> float:
    """For fast readings that arrive together or share a stamp: from one bunch to another."""
    mean = fmean(intervals)
    pauses = [k for k, interval in enumerate(intervals) if interval > mean]
    return fmean(intervals[pauses[0] + 1 : pauses[-1] + 1]) if len(pauses) > 1 else mean


class Hold(Enum):
    """Whether a value holds through a silence."""

    NEVER = auto()
    IF_IRREGULAR = auto()
    AS_STATE = auto()
    ALWAYS = auto()


class Reading(NamedTuple):
    time_ns: int
    stamped: bool  # The sensor gave the time.
    value: float


class Slots(NamedTuple):
    """`length` samples in a row that have one value."""

    start_ns: int
    length: int
    value: float


class SampleClock:
    """One channel's slots. Readings wait, and `rate` is 0, until the cadence is known."""

    def __init__(self, hold: Hold, rate: float | None, dropped: Counter[str]) -> None:
        self.hold = hold
        self.rate = rate or 0.0
        period_ns = NS_PER_SECOND / rate if rate else 0.0
        self.cadence = Cadence(period_ns, period_ns, True)
        self.waiting: list[Reading] = []
        self.due_ns: int | None = None
        self._measures = rate is None
        self._dropped = dropped
        self._whole_seconds = True
        self._times: list[int] = []
        self._last: Reading | None = None
        self._behind = 0
        self._outages: list[tuple[int, float]] = []  # Spans that the last value must not fill.
        self._on_trial = True  # The first few readings may look regular by chance.
        self._is_guess = False

    @property
    def holds(self) -> bool:
        if self.hold is Hold.IF_IRREGULAR:
            return not self.cadence.regular
        return self.hold is not Hold.NEVER

    @property
    def may_hold(self) -> bool:
        if self.hold is Hold.IF_IRREGULAR:
            return not (self.cadence.regular and self.rate)
        return self.hold is not Hold.NEVER

    def add(self, reading: Reading, is_urgent: bool = False) -> list[Slots]:
        """The samples that this reading settles. An urgent one makes do with a guess at a rate."""
        self._whole_seconds &= reading.time_ns % NS_PER_SECOND == 0
        if self._outages and self._outages[-1][0] < reading.time_ns < self._outages[-1][1]:
            self._outages[-1] = (self._outages[-1][0], reading.time_ns)
        self.waiting.append(reading)
        if self._measures:
            self._measure(reading)
        if is_urgent and not self.rate:
            self._guess()
        if self.rate and len(self.waiting) == 1 and not self.holds:
            return self._place_even(self.waiting.pop())
        if len(self.waiting) > _MOST_READINGS:
            del self.waiting[0]
            self._dropped["unknown_rate"] += 1
        return self._place_waiting()

    def carry(self, time_ns: int, grid_ns: float, is_awaited: bool = False) -> list[Slots]:
        """The samples settled by a silence until `time_ns`. Without a rate, `grid_ns` serves.

        A value that has never changed gives none, unless it `is_awaited`.
        """
        if not self.may_hold:
            return []
        is_news = self._has_changed() or (is_awaited and self.waiting)
        if is_news and time_ns - self.waiting[-1].time_ns > self._patience_ns(grid_ns):
            self._stop_waiting(grid_ns)
        return self._place_waiting() + self._fill(time_ns - self.cadence.period_ns / 4)

    def end(self, time_ns: int, grid_ns: float) -> list[Slots]:
        """The last samples of a value that holds until `time_ns` and no longer."""
        if self._has_changed():
            self._stop_waiting(grid_ns)
        slots = self.carry(time_ns, grid_ns)
        self._last, self.waiting, self._outages = None, [], []
        return slots

    def leave_gap(self, from_ns: int, until_ns: float) -> None:
        """Readings may have been missed, so no value holds in this span before the next comes."""
        if self.may_hold and not (self._outages and self._outages[-1][1] == math.inf):
            self._outages = [*self._outages, (from_ns, until_ns)][-_MOST_OUTAGES:]

    def is_past(self, time_ns: int) -> bool:
        """Whether a reading of that time would be older than one that has been placed."""
        if self._last:
            return time_ns < self._last.time_ns
        return time_ns < (self.due_ns or 0) - self.cadence.period_ns

    def adopt(self, cadence: Cadence) -> None:
        if not cadence.regular and 0.2 < self.rate * cadence.period_ns / NS_PER_SECOND < 60:
            # Keep the old spacing, since a change of rate restarts the detector's warm-up.
            cadence = cadence._replace(period_ns=self.cadence.period_ns)
        # The stated rate stays a round number for as long as it is near enough.
        if abs(self.rate * cadence.period_ns / NS_PER_SECOND - 1) > _RATE_CHANGE:
            self.rate = round_rate(NS_PER_SECOND / cadence.period_ns, 0.02)
            if not cadence.regular:
                cadence = cadence._replace(period_ns=NS_PER_SECOND / self.rate)
        self.cadence = cadence

    def _has_changed(self) -> bool:
        """Whether a change is waiting for the rate to be measured."""
        return any(earlier.value != later.value for earlier, later in pairwise(self.waiting))

    def _patience_ns(self, grid_ns: float) -> float:
        """How long a change waits for the readings that would show the rate."""
        pairs = list(pairwise(self.waiting))
        if self.holds and all({one.value, other.value} == {0, 1} for one, other in pairs):
            return 3 * grid_ns  # A switch that reports only its changes has no rate to measure.
        intervals = [later.time_ns - earlier.time_ns for earlier, later in pairs]
        if self.hold is Hold.IF_IRREGULAR:  # It may only be slow, or repeat each message.
            return max(3 * max(intervals), _LEAST_HOLD_NS)
        return min(3 * max(min(intervals), grid_ns), _LONGEST_WAIT_NS)

    def _stop_waiting(self, grid_ns: float) -> None:
        span_ns = abs(self.waiting[-1].time_ns - self.waiting[0].time_ns)
        self.adopt(Cadence(grid_ns, span_ns / max(len(self.waiting) - 1, 1), False))

    def _guess(self) -> None:
        """From one long interval. The first readings are still measured, and then overrule it."""
        times = sorted(each.time_ns for each in self.waiting)
        slow = [b - a for a, b in pairwise(times) if b - a >= _COARSEST_GRID_NS]
        if slow and self.hold in (Hold.IF_IRREGULAR, Hold.NEVER):
            self.adopt(Cadence(min(slow), min(slow), True))
            self._is_guess = True

    def _measure(self, reading: Reading) -> None:
        times = self._times
        times.append(reading.time_ns)
        if self._on_trial and self.rate and len(times) >= _TRIAL_READINGS:
            self._on_trial = False
            if (second := measure(times, reading.stamped, 0.6)) and not second.regular:
                self.rate = 0.0
                self.adopt(second)
        if len(times) < (_LATER_READINGS if self.rate and not self._is_guess else _FIRST_READINGS):
            return
        least_span_ns = (4 if self._whole_seconds or self.rate else 2) * NS_PER_SECOND
        full = len(times) >= _MOST_READINGS
        if abs(reading.time_ns - times[0]) < least_span_ns and not (full and reading.stamped):
            if len(times) >= _MOST_ARRIVALS:
                self._times = [reading.time_ns]
            return
        # A busy spell of a sensor that reports on change must not pass for regular readings.
        cadence = measure(times, reading.stamped, 0.7 if self.cadence.regular else 0.95)
        if cadence:
            if self._is_guess and not cadence.regular:
                self.rate = 0.0  # so that the guessed spacing is not kept
            self.adopt(cadence)
            self._is_guess = False
        if cadence or full:
            self._times = [reading.time_ns]

    def _place_waiting(self) -> list[Slots]:
        if not self.rate:
            return []
        waiting, self.waiting = self.waiting, []
        place = self._place_held if self.holds else self._place_even
        return [slots for reading in waiting for slots in place(reading)]

    def _place_even(self, reading: Reading) -> list[Slots]:
        period, last = self.cadence.period_ns, self._last
        error = 0 if self.due_ns is None else reading.time_ns - self.due_ns
        early, late = self._slack(reading.stamped)
        if last and error < -period / 2 and self._is_repeat(reading, last):
            self._dropped["repeated_reading"] += 1
            return []
        if -early <= error <= late:
            return [self._take(reading, self._next_slot(reading))]
        if reading.stamped or error > 0 or error < -2 * early - period:
            # A gap, a repeat or a clock step keeps its time, for the engine's timeline to judge.
            return [self._take(reading, reading.time_ns)]
        self._dropped["too_fast"] += 1
        return []

    def _place_held(self, reading: Reading) -> list[Slots]:
        last = self._last
        if last is None or self.due_ns is None:
            return [self._take(reading, self._next_slot(reading, after_gap=True))]
        if reading.time_ns < max(last.time_ns, self.due_ns - _FAR_BEHIND_NS):
            self._behind += reading.time_ns != last.time_ns  # The same again is no clock step.
            if self._behind >= _CLOCK_STEP_READINGS:
                return [self._take(reading, reading.time_ns)]
            self._dropped["old_reading"] += 1
            return []
        early, late = self._slack(reading.stamped)
        error = reading.time_ns - self.due_ns
        if error < -early or (
            error < -self.cadence.period_ns / 2 and self._is_repeat(reading, last)
        ):
            self._last = reading  # Its slot is filled, so its value is held from the next.
            self._dropped["between_samples"] += 1
            return []
        held = self._fill(reading.time_ns) if error > late else []
        in_step = reading.time_ns - self.due_ns <= late
        return [*held, self._take(reading, self._next_slot(reading, after_gap=not in_step))]

    def _fill(self, time_ns: float) -> list[Slots]:
        """The last value, in the slots before the one nearest to `time_ns`, but for outages."""
        slots = []
        while self._last and self._outages and self._outages[0][0] < time_ns:
            from_ns, until_ns = self._outages[0]
            slots += self._repeat_until(from_ns)
            self._repeat_until(min(until_ns, time_ns))
            if until_ns > time_ns:
                break
            del self._outages[0]
        return slots + self._repeat_until(time_ns)

    def _repeat_until(self, time_ns: float) -> list[Slots]:
        if self._last is None or self.due_ns is None:
            return []
        period = self.cadence.period_ns
        time_ns = min(time_ns, self._last.time_ns + self._longest_hold_ns())
        length = math.floor((time_ns - self.due_ns) / period + 0.5)
        if length <= 0:
            return []
        self.due_ns += round(length * period)
        length = min(length, MOST_HELD_SAMPLES)
        return [Slots(self.due_ns - round(length * period), length, self._last.value)]

    def _longest_hold_ns(self) -> float:
        """A sensor that has died must fall silent in the end, and not pass for a steady one."""
        if self.hold is Hold.ALWAYS:
            return math.inf
        if self.hold is Hold.AS_STATE and not self.cadence.regular:
            return _STATE_HOLD_NS
        return max(_LEAST_HOLD_NS, _HELD_INTERVALS * self.cadence.usual_ns)

    def _is_repeat(self, reading: Reading, last: Reading) -> bool:
        since_ns = reading.time_ns - last.time_ns
        return self.cadence.period_ns >= 2 * BURST_NS and 0 <= since_ns <= BURST_NS

    def _next_slot(self, reading: Reading, after_gap: bool = False) -> int:
        if self.due_ns is None or after_gap:
            return reading.time_ns
        return follow(self.due_ns, reading.time_ns, _PULL, _PULL * self.cadence.period_ns)

    def _take(self, reading: Reading, slot_ns: int) -> Slots:
        self._last, self._behind = reading, 0
        self.due_ns = slot_ns + round(self.cadence.period_ns)
        return Slots(slot_ns, 1, reading.value)

    def _slack(self, stamped: bool) -> tuple[float, float]:
        """How early and how late a reading may be for its slot, in nanoseconds."""
        period = self.cadence.period_ns
        if self.cadence.regular and not stamped:
            early = period / 2 if self.holds and period > _BACKLOG_NS else 3 * period
            return max(early, _BACKLOG_NS), max(0.75 * period, NETWORK_DELAY_NS)
        if self.cadence.regular and self._whole_seconds and period < 0.9 * NS_PER_SECOND:
            return NS_PER_SECOND + period, NS_PER_SECOND + period
        return period / 2, period / 2
