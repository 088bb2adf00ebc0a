"""The network's time, as the most clocks have it. Channels of samples and of onsets all vote.

Channels of samples vote at each hop, and the time is the median of the largest group that agrees.
Only those heard from lately have a vote, so dead ones cannot hold time back. "Lately" is measured
in *pace*: the length of the data delivered, whatever its stamps say. A channel slower than the hop
speaks for the time up to its next sample. That *lead* is not yet the present, so it counts only as
the pace covers it.

A channel of onsets, or the sender of `clock` messages, is a *reporter*, and votes whenever it
speaks. A long silence and a fast clock look the same at first. So a reporter's leap forward is
followed, unless samples or regular clocks are arriving, and is undone as soon as that would leave
fewer clocks wrong. A reporter that has proved fast is believed only less its error.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from netcp_stream.channels.names import station_of
from netcp_stream.engine.settings import Timing
from netcp_stream.packet import NS_PER_SECOND
from netcp_stream.snapshots import Kept, Part

Rows = NDArray[np.int64]

# Between groups of equal size, one dated from 1980 to 2100 wins.
_PLAUSIBLE_NS = (315_532_800 * NS_PER_SECOND, 4_102_444_800 * NS_PER_SECOND)
_LONG_AGO = -(2**61)
_WITNESSES = 3  # the fewest reporters that confirm a leap: an onset and a clock can share one fault
_RECENT_TURNS = 64  # Most of those who spoke within so many turns must confirm it too.

CLOCK = ""  # the reporter of `clock` messages; no channel has this name


class Delivery(NamedTuple):
    """What the channels that advanced in a hop brought."""

    rows: Rows
    heads_ns: Rows  # where each one's data ends
    lengths_ns: Rows
    bursts_ns: Rows  # the length of its last packet
    rates: NDArray[np.float64]


@dataclass(slots=True)
class Reporter:
    """A *turn* counts the reporters' statements, which orders them without trusting any clock."""

    head_ns: int  # its latest statement
    turn: int
    offset_ns: int = 0  # that, less the network's time
    fast_ns: int = 0  # the error that it has proved to have
    dissent_turn: int | None = None  # since which it has been out of step,
    dissent_ns: int = 0  # and its own time then
    is_faulty: bool = False  # whether it has stayed out of step

    @property
    def in_step(self) -> bool:
        return self.dissent_turn is None


@dataclass(slots=True)
class _Regulars:
    """Sources that speak steadily. Time does not pass `reach_ns` until they do, or fall silent."""

    votes: int
    turn: int
    reach_ns: int
    grace_ns: int  # they are silent once others have gone on this long without them
    unanswered_ns: int | None = None  # the first claim, since they spoke, that is far past them


class Quorum(Part):
    """The arrays are by row of the channels of samples, and are as of the last hop."""

    size: Kept[int]
    time_ns: Kept[int | None]
    pace_ns: Kept[int]
    step_ns: Kept[int]  # how far the last hop went
    voters: Kept[int]
    punctual: Kept[int]  # how many of them have a sample in every hop
    head_ns: Kept[Rows]  # the end of a channel's data, less its lead
    lead_ns: Kept[Rows]
    progress_ns: Kept[Rows]  # the pace, by its own deliveries alone
    heard_ns: Kept[Rows]  # the pace when it last delivered
    burst_ns: Kept[Rows]  # the length of its packets
    offset_ns: Kept[NDArray[np.float64]]  # its head less the network's time, when last heard
    linked: Kept[NDArray[np.bool_]]  # near enough for lead-lag claims
    reporters: Kept[dict[str, Reporter]]  # by name, in the order of their last turns
    _turn: Kept[int]
    _leap_turn: Kept[int]  # at which time last jumped
    _outvoted_turn: Kept[int | None]  # since which reporters have outvoted the samples
    _unproved: Kept[list[str]]  # reporters that spoke far ahead, until the next to speak in step
    _samples: Kept[_Regulars | None]
    _clocks: Kept[_Regulars | None]

    def __init__(self, timing: Timing, capacity: int, name_of: Callable[[int], str]) -> None:
        self._timing, self._name_of = timing, name_of
        self.reporters, self._unproved, self._turn, self._leap_turn = {}, [], 0, 0
        self._outvoted_turn = self._samples = self._clocks = None
        self._dissenters: dict[str, Reporter] = {}
        self._changed: dict[str, None] = {}
        self.time_ns = None
        self.size = self.pace_ns = self.step_ns = self.voters = self.punctual = 0
        self.head_ns, self.lead_ns, self.progress_ns, self.burst_ns = np.zeros(
            (4, capacity), np.int64
        )
        self.heard_ns = np.full(capacity, _LONG_AGO)
        self.offset_ns = np.zeros(capacity)
        self.linked = np.zeros(capacity, bool)

    def is_near(self, time_ns: Any) -> Any:
        """For a time or an array of them. Data can be late, but only a wrong clock is early."""
        if self.time_ns is None:
            return np.zeros(np.shape(time_ns), bool)
        offset = time_ns - float(self.time_ns)  # Centuries apart would overflow int64.
        return (offset >= -self._timing.window) & (offset <= self._timing.patience)

    def retire(self, row: int) -> None:
        self.heard_ns[row] = _LONG_AGO
        self.linked[row] = self.burst_ns[row] = self.lead_ns[row] = 0

    def retired(self) -> NDArray[np.bool_]:
        return self.heard_ns[: self.size] == _LONG_AGO

    def idle_for(self, duration_ns: int) -> NDArray[np.bool_]:
        """Which channels have been quiet for that long, beyond the wait between their packets."""
        allowed = duration_ns + 2 * self.burst_ns[: self.size]
        return self.pace_ns - self.heard_ns[: self.size] > allowed

    def hop(self, delivery: Delivery) -> int:
        """Hold a vote, given the channels that delivered since the last one. Returns the time."""
        rows, size = delivery.rows, self.size
        self.burst_ns[rows] = np.maximum(delivery.bursts_ns, self.burst_ns[rows] * 0.9)
        periods_ns = (NS_PER_SECOND / delivery.rates).astype(np.int64)
        leads_ns = np.maximum(periods_ns - self._timing.hop, 0)
        heads_ns = delivery.heads_ns - leads_ns
        paced_ns = self._pace(rows, delivery.lengths_ns, leads_ns, self.is_near(heads_ns))
        if self.lead_ns[:size].any():
            covered_ns = np.minimum(self.lead_ns[:size], paced_ns)
            self.head_ns[:size] += covered_ns
            self.lead_ns[:size] -= covered_ns
        self.head_ns[rows], self.lead_ns[rows] = heads_ns, leads_ns
        self.heard_ns[rows] = self.pace_ns
        voters = (~self.idle_for(self._timing.reorder)).nonzero()[0]
        self.voters = len(voters)
        self.punctual = int(np.count_nonzero(self.lead_ns[voters] <= self._timing.hop))
        self._move(self._elect(voters))
        assert self.time_ns is not None
        self.offset_ns[rows] = heads_ns - float(self.time_ns)
        self.linked[:size] = self.is_near(self.head_ns[:size]) & ~self.retired()
        self._samples = None
        if loyal := int(np.count_nonzero(self.linked[voters])):
            grace_ns = self._timing.reorder + 2 * _median(self.burst_ns[voters])
            self._samples = _Regulars(loyal, self._turn, self.time_ns + self.step_ns, grace_ns)
            self._judge_unproved()
        if 2 * loyal > len(voters):
            self._outvoted_turn = None
        return self.time_ns

    def hear(self, name: str, time_ns: int) -> None:
        """A reporter says that it has reached this time."""
        self._turn += 1
        reporter = self.reporters.pop(name, None) or Reporter(time_ns, self._turn)
        interval_ns, self.reporters[name] = time_ns - reporter.head_ns, reporter
        reporter.head_ns, reporter.turn = time_ns, self._turn
        ahead_ns = 0 if self.time_ns is None else time_ns - self.time_ns
        fast_ns = min(reporter.fast_ns, ahead_ns)
        reporter.fast_ns = fast_ns if fast_ns > self._timing.patience else 0
        self._follow(name, time_ns - reporter.fast_ns)
        if not self.is_near(time_ns):
            self._dissent(name, reporter)
        if not self.is_near(time_ns):
            return
        self._agree(name, reporter)
        self._judge_unproved()
        if name == CLOCK and 0 < interval_ns <= self._timing.latest:
            grace_ns = self._timing.reorder + 2 * interval_ns
            self._clocks = _Regulars(1, self._turn, time_ns + grace_ns, grace_ns)

    @property
    def has_changed(self) -> bool:
        return bool(self._changed)

    def take_changed(self) -> list[str]:
        """The reporters that have gone into or out of step, or proved faulty, since last asked."""
        changed, self._changed = list(self._changed), {}
        return changed

    def turns_since(self, reporter: Reporter) -> int:
        return self._turn - reporter.turn

    def forget(self, name: str) -> None:
        self.reporters.pop(name, None)
        if self._dissenters.pop(name, None):
            self._changed[name] = None  # so that its fault is ended
        self._unproved = [other for other in self._unproved if other != name]

    @property
    def confirmed_ns(self) -> int | None:
        """The time that has surely been reached, since a leap by a minority may yet be undone."""
        loyal = [each for _, each in islice(self._loyal(), _RECENT_TURNS)]
        recent = sum(each.turn > self._turn - _RECENT_TURNS for each in loyal)
        witnesses = loyal[: max(_WITNESSES, recent // 2 + 1)]
        if self._samples or not witnesses or witnesses[-1].turn >= self._leap_turn:
            return self.time_ns
        return witnesses[-1].head_ns

    def restored(self) -> None:
        self._dissenters = {name: each for name, each in self.reporters.items() if not each.in_step}

    def _move(self, time_ns: int) -> None:
        if self.time_ns is not None and not 0 <= time_ns - self.time_ns <= self._timing.patience:
            self._leap_turn = self._turn
        self.time_ns = time_ns

    def _follow(self, name: str, claimed_ns: int) -> None:
        """Move time on to a reporter's claim, as far as the regular sources allow."""
        if self.time_ns is None:
            self.time_ns = claimed_ns
        regulars = self._samples or (self._clocks if name != CLOCK else None)
        if regulars and claimed_ns - self.time_ns > self._timing.patience:
            if regulars.unanswered_ns is None:
                regulars.unanswered_ns = claimed_ns
            if abs(claimed_ns - regulars.unanswered_ns) > regulars.grace_ns:
                regulars = self._samples = self._clocks = None
            elif claimed_ns > regulars.reach_ns:
                return
        reached_ns = min(claimed_ns, regulars.reach_ns) if regulars else claimed_ns
        if reached_ns > self.time_ns:
            if not self._samples:
                self.pace_ns += min(reached_ns - self.time_ns, self._timing.window)
            self._move(reached_ns)

    def _agree(self, name: str, reporter: Reporter) -> None:
        reporter.offset_ns = reporter.head_ns - (self.time_ns or 0)
        if self._dissenters.pop(name, None):
            reporter.dissent_turn, reporter.fast_ns, reporter.is_faulty = None, 0, False
            self._changed[name] = None

    def _mark(self, name: str, reporter: Reporter, turn: int) -> None:
        if reporter.in_step:
            reporter.dissent_turn, reporter.dissent_ns = turn, reporter.head_ns
            self._dissenters[name], self._changed[name] = reporter, None

    def _note_fault(self, name: str, reporter: Reporter) -> None:
        """One wrong stamp is no fault of the clock, and someone has to be first after an outage."""
        lasted_ns = abs(reporter.head_ns - reporter.dissent_ns)
        if lasted_ns > self._timing.patience and not reporter.is_faulty:
            reporter.is_faulty, self._changed[name] = True, None

    def _judge_unproved(self) -> None:
        """A source has just confirmed the time, so earlier claims far ahead of it were wrong."""
        for name in self._unproved:
            reporter = self.reporters[name]
            if self.is_near(reporter.head_ns):
                self._agree(name, reporter)
            elif (ahead_ns := reporter.head_ns - (self.time_ns or 0)) > 0 and not reporter.in_step:
                reporter.fast_ns = reporter.offset_ns = ahead_ns
                self._note_fault(name, reporter)
        self._unproved = []

    def _dissent(self, name: str, reporter: Reporter) -> None:
        """A reporter is far from the network's time. Its own prevails if more clocks have it."""
        assert self.time_ns is not None
        self._mark(name, reporter, self._turn)
        time_ns, timing = reporter.head_ns, self._timing
        camp = {
            other: each
            for other, each in self._dissenters.items()
            if abs(each.head_ns - time_ns) <= timing.window
        }
        heads_ns = self.head_ns[: self.size][~self.idle_for(timing.reorder)]
        support = len(set(map(station_of, camp))) + self._preference(time_ns)
        if len(camp) > 1 and time_ns < self.time_ns:  # A tie goes to where time was before.
            support += 0.25
        support += np.count_nonzero(abs(heads_ns - float(time_ns)) <= timing.patience)
        rivals, votes = self._opposition(reporter, support)
        if support > votes:
            self._take_over(time_ns, camp, rivals)
        elif time_ns < self.time_ns:
            reporter.offset_ns = time_ns - self.time_ns
            self._note_fault(name, reporter)
        elif name not in self._unproved:
            self._unproved.append(name)

    def _opposition(self, dissenter: Reporter, enough: float) -> tuple[dict[str, Reporter], int]:
        """The reporters whose clocks would be wrong if the dissenter's were right, and the votes
        of those and of the samples. Counting stops at `enough`."""
        assert self.time_ns is not None and dissenter.dissent_turn is not None
        since, time_ns, timing = dissenter.dissent_turn, dissenter.head_ns, self._timing
        # Those that have not answered a long dissent are gone, and no longer vote.
        is_fresh = abs(time_ns - dissenter.dissent_ns) <= timing.latest
        latest_ns = 2**63
        if is_fresh and time_ns < self.time_ns:
            since, latest_ns = min(since, self._leap_turn), time_ns + timing.patience
        samples = self._samples
        votes = samples.votes if samples and (is_fresh or samples.turn >= since) else 0
        rivals, stations = {}, set[str]()
        for name, each in self._loyal():
            is_regular = is_fresh and name == CLOCK and self._clocks
            if votes + len(stations) >= enough:
                break
            if each.turn >= since or each.head_ns > latest_ns or is_regular:
                rivals[name] = each
                stations.add(station_of(name))
        return rivals, votes + len(stations)

    def _take_over(
        self, time_ns: int, camp: dict[str, Reporter], rivals: dict[str, Reporter]
    ) -> None:
        error_ns, turn = (self.time_ns or 0) - time_ns, min(each.turn for each in camp.values())
        self._move(time_ns)
        self._leap_turn = turn
        if self._samples:
            self._outvoted_turn = turn
        self._samples = self._clocks = None
        for name, each in camp.items():
            self._agree(name, each)
        for name, each in rivals.items():
            self._mark(name, each, turn)
            each.offset_ns, each.fast_ns = error_ns, max(error_ns, 0)

    def _loyal(self) -> Iterator[tuple[str, Reporter]]:
        """The reporters that are in step, the last to speak first."""
        return (pair for pair in reversed(self.reporters.items()) if pair[1].in_step)

    def _preference(self, time_ns: int) -> float:
        return float(0.5 * (_is_plausible(time_ns) - _is_plausible(self.time_ns)))

    def _pace(self, rows: Rows, lengths_ns: Rows, leads_ns: Rows, near: NDArray[np.bool_]) -> int:
        """Move the pace on, and say how far.

        Long packets come one channel at a time, and cover the same stretch. So each channel counts
        its own progress. A few can move the pace only by getting more than a packet ahead of it,
        which they will if the others have died.
        """
        before_ns, bursts_ns = self.pace_ns, self.burst_ns[rows]
        progress_ns = np.maximum(self.progress_ns[rows], before_ns - bursts_ns) + lengths_ns
        if near.any():
            self.step_ns = _median(lengths_ns[near])
            reached_ns = progress_ns - (leads_ns if 2 * len(rows) > self.voters else bursts_ns)
            self.pace_ns = max(before_ns, _median(reached_ns[near]))
        else:  # A few channels that resend an hour must not make all the others seem dead.
            self.step_ns = int(lengths_ns.sum()) // max(self.voters, len(rows))
            self.pace_ns += self.step_ns
        self.progress_ns[rows] = np.minimum(progress_ns, self.pace_ns + bursts_ns)
        return self.pace_ns - before_ns

    def _elect(self, voters: Rows) -> int:
        heads = self.head_ns[voters]
        loyal = heads[self.is_near(heads)]
        if 2 * len(loyal) <= len(voters):
            group = self._largest_group(voters)
            proposed = _median(self.head_ns[group])
            if self._may_take_over(group, proposed, len(loyal)):
                return proposed
        assert self.time_ns is not None
        return max(self.time_ns, _median(loyal)) if len(loyal) else self.time_ns

    def _largest_group(self, voters: Rows) -> Rows:
        voters = voters[np.argsort(self.head_ns[voters], kind="stable")]
        heads = self.head_ns[voters].astype(float)
        ends = np.searchsorted(heads, heads + self._timing.patience, side="right")
        best = np.argmax(ends - np.arange(len(heads)) + 0.5 * _is_plausible(heads))
        return voters[best : ends[best]]

    def _may_take_over(self, group: Rows, proposed_ns: int, loyal: int) -> bool:
        if self.time_ns is None:
            return True
        if self.is_near(proposed_ns):
            return False
        support = len(group) + self._preference(proposed_ns)
        if (since := self._outvoted_turn) is not None:
            support -= sum(each.turn >= since for _, each in self._loyal())
        known = np.count_nonzero(self.is_near(self.head_ns[: self.size]) & ~self.retired())
        if support > known:
            return True
        # The rest have stopped. One station alone may have a wrong clock, so two must agree.
        return support > loyal and len({station_of(self._name_of(row)) for row in group}) > 1


def _median(values: Rows) -> int:
    """The later of two middle values, since data is late far more often than it is early."""
    middle = len(values) // 2
    ordered = values.copy()
    ordered.partition(middle)
    return int(ordered.item(middle))


def _is_plausible(time_ns: Any) -> Any:
    return 1 * ((time_ns >= _PLAUSIBLE_NS[0]) & (time_ns <= _PLAUSIBLE_NS[1]))
