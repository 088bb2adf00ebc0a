"""Judges each channel's condition. It has at most one, and the ledger makes alerts of them."""

from collections.abc import Iterable, Iterator, Mapping
from enum import IntEnum
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from netcp_stream.alerts.health import Report
from netcp_stream.engine.quorum import CLOCK, Delivery, Quorum, Reporter, Rows
from netcp_stream.engine.roster import Roster
from netcp_stream.engine.settings import Timing
from netcp_stream.engine.timeline import Timeline
from netcp_stream.packet import NS_PER_SECOND
from netcp_stream.snapshots import Kept, Part

SILENCE_NS = 60 * NS_PER_SECOND  # of arrival time
_LONGEST_SILENCE_NS = 86_400 * NS_PER_SECOND  # A logger may upload only once a day.
_FEWEST_FLAT_SAMPLES = 30
_LONGEST_WARM_UP = 250  # samples, for a channel so slow that they outlast the window


class Condition(IntEnum):
    """In rising order of precedence. NumPy is given the `value`, for a member slows it tenfold."""

    ok = 0
    clipped = 1
    blind = 2
    flat = 3
    missing = 4
    late = 5
    wrong_clock = 6
    repeating = 7
    silent = 8


_DETAILS = {
    Condition.clipped: "the signal is clipped",
    Condition.blind: "samples arrive, but the detector could not raise a change",
    Condition.flat: "the signal is a flat line",
    Condition.missing: "every sample is NaN, infinite or a code for no value",
    Condition.late: "data is {distance:.1f} s behind the network: late, or a slow clock",
    Condition.wrong_clock: "the clock is {distance:.1f} s {side} the network's",
    Condition.repeating: "all that arrives is dated before what has been received, and is dropped",
    Condition.silent: "no data is arriving",
}


class Signs(NamedTuple):
    """What is known of the signal of each row that advanced in a hop."""

    quality: NDArray[np.void]
    ready: NDArray[np.bool_]
    may_stand_still: NDArray[np.bool_]
    warm_up: float  # the detector's, in seconds
    told: Rows | int = 0  # the condition that a forwarder has found


class Health(Part):
    """The arrays are by row."""

    _conditions: Kept[Rows]
    _on_time_ns: Kept[Rows]  # the pace when last in step
    _unready_ns: Kept[Rows]  # how much data it has delivered since it could last raise a change
    _warmed_up: Kept[NDArray[np.bool_]]

    def __init__(self, timing: Timing, quorum: Quorum, roster: Roster, capacity: int) -> None:
        self._timing, self._quorum, self._roster = timing, quorum, roster
        self._conditions, self._on_time_ns, self._unready_ns = np.zeros((3, capacity), np.int64)
        self._warmed_up = np.zeros(capacity, bool)

    @property
    def has_faults(self) -> bool:
        return bool(self._conditions[: self._quorum.size].any())

    def conditions(self, rows: Rows) -> list[str]:
        names = [condition.name for condition in Condition]
        return [names[found] for found in self._conditions[rows].tolist()]

    def of_signals(self, rows: Rows) -> Rows:
        """The conditions, less the faults of time."""
        found = self._conditions[rows]
        return np.where(found > Condition.missing.value, Condition.ok.value, found)

    def add_channel(self, row: int) -> None:
        self._on_time_ns[row] = self._quorum.pace_ns
        self._unready_ns[row] = self._warmed_up[row] = 0

    def review(self, delivery: Delivery, signs: Signs, heads_ns: Rows) -> list[Report]:
        """After a hop. `heads_ns` is by row."""
        rows, quorum, patience = delivery.rows, self._quorum, self._timing.patience
        found = self._conditions[: quorum.size].copy()
        signal = np.maximum(self._judge_signal(signs, delivery.rates), signs.told)
        # A channel that is blind for a cause that has been named is not called blind too.
        self._unready_ns[rows[signal > Condition.blind.value]] = 0
        signal = np.maximum(signal, self._judge_sight(delivery, signs))
        found[rows] = np.maximum(signal, self._judge_clock(rows))
        # Both tests, so that neither one channel's flood nor a jump of the network is enough.
        distance = np.abs(quorum.head_ns[: quorum.size] - float(quorum.time_ns or 0))
        found[quorum.idle_for(patience) & (distance > patience)] = Condition.silent.value
        found[quorum.retired()] = Condition.ok.value
        reports = []
        for row in (found != self._conditions[: quorum.size]).nonzero()[0].tolist():
            condition, head_ns = Condition(found[row]), int(heads_ns[row])
            lasted_ns = self._lasted_ns(row, condition, delivery, signs)
            reports.append(self._report(row, condition, head_ns, lasted_ns))
        return reports

    def impose(self, faults: Iterable[tuple[int, Condition]], heads_ns: Rows) -> list[Report]:
        """For conditions that are known by arrival times."""
        return [
            self._report(row, condition, int(heads_ns[row]))
            for row, condition in faults
            if self._conditions[row] != condition
        ]

    def standing(self, heads_ns: Rows) -> list[Report]:
        """Every fault that lasts, again."""
        rows = np.flatnonzero(self._conditions).tolist()
        faults = [(row, Condition(self._conditions[row])) for row in rows]
        reports = [self._report(row, fault, int(heads_ns[row])) for row, fault in faults]
        reporters = self._quorum.reporters.items()
        return reports + [self.of_reporter(name) for name, each in reporters if each.is_faulty]

    def of_reporter(self, name: str) -> Report:
        """A channel of onsets, or the sender of clocks, can have no fault but its time."""
        now_ns = self._quorum.time_ns or 0
        reporter = self._quorum.reporters.get(name) or Reporter(now_ns, 0)  # One gone has no fault.
        condition = clock_condition(reporter, self._timing)
        name = "clock" if name == CLOCK else name
        return _report(name, condition, now_ns, now_ns, reporter.offset_ns)

    def silent(self) -> Rows:
        """The rows that are, the longest first."""
        rows = np.flatnonzero(self._conditions[: self._quorum.size] == Condition.silent)
        return rows[np.argsort(self._quorum.heard_ns[rows], kind="stable")]

    def retire(self, row: int) -> Report:
        self._conditions[row], now_ns = Condition.ok, self._quorum.time_ns or 0
        return Report(self._roster.names[row], "retired", now_ns, now_ns)

    def _judge_signal(self, signs: Signs, rates: NDArray[np.float64]) -> Rows:
        state, lasting = signs.quality, rates * (self._timing.stride / NS_PER_SECOND)
        flat = state["repeats"] >= np.maximum(lasting, _FEWEST_FLAT_SAMPLES)
        found = np.where(state["since_clip"] < lasting, Condition.clipped.value, Condition.ok.value)
        found[signs.may_stand_still] = Condition.ok.value
        if flat.any():
            found[flat & ~signs.may_stand_still] = Condition.flat
            found[flat & np.isnan(state["last"])] = Condition.missing
        return found

    def _judge_sight(self, delivery: Delivery, signs: Signs) -> Rows | int:
        """A first warm-up is no fault, unless it is long overdue."""
        rows, delivered_ns = delivery.rows, delivery.lengths_ns
        self._warmed_up[rows] |= signs.ready
        if signs.ready.all():
            self._unready_ns[rows] = 0
            return Condition.ok.value
        self._unready_ns[rows] = (self._unready_ns[rows] + delivered_ns) * ~signs.ready
        usual_ns = np.maximum(2 * signs.warm_up, _LONGEST_WARM_UP / delivery.rates) * NS_PER_SECOND
        first_ns = np.maximum(usual_ns, self._timing.window)
        allowed_ns = np.where(self._warmed_up[rows], self._timing.reorder, first_ns)
        return (self._unready_ns[rows] > allowed_ns) * Condition.blind.value

    def _judge_clock(self, rows: Rows) -> Rows:
        quorum, timing = self._quorum, self._timing
        offset, burst = quorum.offset_ns[rows], quorum.burst_ns[rows]
        # A late channel must halve its lag to recover, so that it does not flap at the limit.
        limit = timing.reorder / (1 + (self._conditions[rows] == Condition.late.value))
        late = offset < -(limit + burst)
        wrong = (offset > timing.patience + burst) | (offset < -timing.latest)
        self._on_time_ns[rows[~(late | wrong)]] = quorum.pace_ns
        # Being out of step for a moment is normal: after an outage, someone has to be back first.
        lasted = quorum.pace_ns - self._on_time_ns[rows] > timing.reorder + burst
        return np.where(wrong, Condition.wrong_clock.value, late * Condition.late.value) * lasted

    def _lasted_ns(self, row: int, condition: Condition, delivery: Delivery, signs: Signs) -> int:
        """How much of the channel's latest data shows a fault of its signal."""
        if condition is Condition.blind:
            return int(self._unready_ns[row])
        if condition not in (Condition.clipped, Condition.flat, Condition.missing):
            return 0
        place = delivery.rows.searchsorted(row)
        count = signs.quality[place]["since_clip" if condition is Condition.clipped else "repeats"]
        return round(int(count) * NS_PER_SECOND / float(delivery.rates[place]))

    def _report(self, row: int, condition: Condition, head_ns: int, lasted_ns: int = 0) -> Report:
        self._conditions[row], quorum = condition, self._quorum
        now_ns = head_ns if quorum.time_ns is None else quorum.time_ns
        is_of_time = condition in (Condition.late, Condition.wrong_clock)
        times_ns = now_ns if is_of_time else head_ns - lasted_ns, now_ns
        return _report(self._roster.names[row], condition, *times_ns, quorum.offset_ns[row])


def clock_condition(reporter: Reporter, timing: Timing) -> Condition:
    if not reporter.is_faulty:
        return Condition.ok
    return Condition.late if -timing.latest <= reporter.offset_ns < 0 else Condition.wrong_clock


def _report(name: str, condition: Condition, time_ns: int, now_ns: int, offset_ns: float) -> Report:
    offset = float(offset_ns) / NS_PER_SECOND
    side = "ahead of" if offset > 0 else "behind"
    detail = _DETAILS.get(condition, "").format(distance=abs(offset), side=side)
    return Report(name, condition.name, time_ns, now_ns, detail, round(offset, 3))


class Arrivals:
    """What only arrival times can show: that a channel has stopped, even if all have."""

    def __init__(self) -> None:
        self.latest_ns: dict[str, int] = {}  # by channel
        # Where each channel's timeline stands, and the poll at which it was first seen there.
        self._progress: dict[str, tuple[int, int]] = {}

    def faults(
        self, now_ns: int, timelines: Mapping[int, Timeline], patience_ns: int, bursts_ns: Rows
    ) -> Iterator[tuple[int, Condition]]:
        """The rows that nothing arrives for, and those of which all that arrives is dropped."""
        latest, progress, self._progress = self.latest_ns.copy(), self._progress, {}
        self.latest_ns.clear()
        allowed_ns = min(max(SILENCE_NS, patience_ns), _LONGEST_SILENCE_NS)
        limits_ns = (allowed_ns + 2 * bursts_ns[[*timelines]]).tolist()
        for (row, timeline), limit_ns in zip(timelines.items(), limits_ns, strict=True):
            name = timeline.name
            self.latest_ns[name] = latest_ns = latest.get(name, now_ns)
            stood_ns, since_ns = progress.get(name, (None, now_ns))
            if stood_ns != timeline.next_ns or not timeline.is_behind:
                since_ns = now_ns
            self._progress[name] = timeline.next_ns, since_ns
            if now_ns - latest_ns > limit_ns:
                yield row, Condition.silent
            elif latest_ns - since_ns > limit_ns:
                yield row, Condition.repeating
