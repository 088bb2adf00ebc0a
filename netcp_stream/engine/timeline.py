"""One channel's packets, as they arrive, made into chunks of samples in order.

A packet is on time, ahead or behind, against the channel's own next expected sample. One that is
ahead waits a while for the hole before it to fill, unless readings are too slow to overtake each
other. One that is behind is dropped, unless enough like it follow to show that the clock has
stepped back.
"""

from __future__ import annotations

from bisect import insort
from enum import IntEnum
from typing import Annotated, NamedTuple, Protocol

import numpy as np

from netcp_stream.engine.history import FEWEST_COMPARED, History, add_span, covers
from netcp_stream.engine.settings import Timing
from netcp_stream.engine.tally import Tally
from netcp_stream.pacing import follow
from netcp_stream.packet import NS_PER_SECOND
from netcp_stream.snapshots import ByName, Kept, Part, Samples

RATE_TOLERANCE = 0.05  # a measured rate wavers by less than this; a new rate differs by more
MAX_JITTER_NS = 250_000_000
MAX_WAITING = 1024  # packets
_EXACT_NS = NS_PER_SECOND / 100  # A stamp within a hundredth of a sample is exact; this is at 1 Hz.
_SLOW_RATE = 0.2  # Hz. Readings so far apart do not overtake each other, so a hole is a loss.
_FEW_LOST = 3.5  # readings. A longer hole may be a wrong stamp, or about to be filled by a backlog.
_MOST_JOINED = 64  # packets, and samples, that are compared with the history at once


class Seam(IntEnum):
    """How a chunk joins the one before it."""

    NONE = 0
    GAP = 1
    STEP_BACK = 2
    NEW_RATE = 3


class Chunk(NamedTuple):
    start_ns: int
    end_ns: int
    rate: float
    samples: Samples
    seam: Seam = Seam.NONE

    @classmethod
    def empty(cls) -> Chunk:
        """For a timeline that is about to be restored."""
        return cls(0, 0, 1.0, np.empty(0))

    @property
    def duration_ns(self) -> int:
        return self.end_ns - self.start_ns


class Network(Protocol):
    """What a timeline needs to know about the other channels."""

    time_ns: int | None
    pace_ns: int

    def is_near(self, time_ns: int) -> bool: ...


class _Doubt(NamedTuple):
    """Where the chunks that seem to be behind began, and the network's time then."""

    began_ns: int
    network_ns: int


class Timeline(Part):
    name: Kept[str]
    rate: Kept[float]
    next_ns: Kept[int]
    ahead: Kept[list[Annotated[Chunk, ByName]]]  # by start
    _history: Kept[History]
    _span_ns: Kept[int]  # where the present unbroken span began
    _last_ns: Kept[int]  # the length of the last chunk
    _jitter_ns: Kept[float]
    _idle_from: Kept[int]  # the network's pace when the wait for a hole began
    _behind: Kept[list[Annotated[Chunk, ByName]]]  # dropped ones that follow each other, in case
    _doubt: Kept[Annotated[_Doubt, ByName]]

    def __init__(self, name: str, first: Chunk, timing: Timing, network: Network, tally: Tally):
        """`first` only sets the clock and the rate. It still has to be accepted."""
        self.name = name
        self.rate = first.rate
        self.next_ns = first.start_ns
        self._timing, self._network, self._tally = timing, network, tally
        self._history = History()
        self._span_ns = first.start_ns
        self._last_ns = first.duration_ns
        self._jitter_ns = float(MAX_JITTER_NS)  # Generous, until the clock has shown its quality.
        self.ahead, self._behind, self._idle_from, self._doubt = [], [], 0, _Doubt(0, 0)

    @property
    def is_behind(self) -> bool:
        """Whether the last packet was dropped for its time."""
        return bool(self._behind)

    def accept(self, chunk: Chunk) -> list[Chunk]:
        """The chunks that this packet makes ready, in order."""
        ready = self._place(chunk)
        if not self.ahead:
            return ready
        if ready:
            ready += self._catch_up()
            if len(ready) > 1:
                self._tally.note("reordered", self.name)
            self._idle_from = self._network.pace_ns
        while self._waited_enough():
            ready += self._skip_hole()
        return ready

    def follow(self, span: Chunk) -> list[Chunk]:
        """`accept`, for a span whose samples a forwarder has already put in order."""
        seam, offset_ns = span.seam, span.start_ns - self.next_ns
        is_new_clock = seam is Seam.STEP_BACK or -offset_ns > self._timing.latest
        if span.end_ns <= self.next_ns and not is_new_clock:
            self._tally.note("duplicate", self.name)
            return []
        if abs(span.rate - self.rate) > RATE_TOLERANCE * self.rate:
            seam = Seam.NEW_RATE
        elif is_new_clock or offset_ns * span.rate > NS_PER_SECOND:
            seam = Seam.STEP_BACK if is_new_clock else Seam.GAP
        elif self._span_ns == span.start_ns:
            seam = Seam.NONE  # the first
        self._tally.counts["gaps"] += seam is Seam.GAP
        self.rate, self.next_ns = span.rate, span.end_ns
        return [span if seam is span.seam else span._replace(seam=seam)]

    def awaits(self, start_ns: int, rate: float) -> bool:
        """Whether samples from this time simply come next, with nothing to repair or to release."""
        is_exact = abs(start_ns - self.next_ns) * rate <= _EXACT_NS
        return is_exact and rate == self.rate and not (self.ahead or self._behind)

    def extend(self, duration_ns: int, end_ns: int, samples: bytes) -> None:
        """All that `accept` would do with a chunk that it `awaits`."""
        self._jitter_ns /= 2
        self._history.extend(samples)
        self.next_ns, self._last_ns = end_ns, duration_ns

    def forget_samples(self) -> None:
        """For a channel that will come as spans."""
        self._history, self.ahead, self._behind = History(), [], []

    def expire(self) -> list[Chunk]:
        """Give up on a hole if the rest of the network has gone on without it."""
        waited = self._network.pace_ns - self._idle_from
        if self.ahead and waited > self._timing.reorder + 2 * self._last_ns:
            return self._skip_hole()
        return []

    def flush(self) -> list[Chunk]:
        """Give up on every hole."""
        ready = []
        while self.ahead:
            ready += self._skip_hole()
        return ready

    def _place(self, chunk: Chunk) -> list[Chunk]:
        offset = chunk.start_ns - self.next_ns
        if abs(offset) * self.rate <= _EXACT_NS:
            self._jitter_ns /= 2
            return [self._take(chunk)]
        reach, half_sample = self._reach(chunk), NS_PER_SECOND / 2 / self.rate
        tolerance = max(half_sample, min(4 * self._jitter_ns, reach))
        if offset > reach:
            self._hold(chunk)
            return []
        repeated = round(-offset * self.rate / NS_PER_SECOND)
        if offset < -tolerance or (
            repeated > 1 and self._history.ends_with(chunk.samples[:repeated])
        ):
            if offset >= -reach and not self._history.ends_with(chunk.samples[:repeated]):
                self._jitter_ns = -offset
            return self._place_behind(chunk, repeated, int(tolerance * self.rate / NS_PER_SECOND))
        self._jitter_ns = max(abs(offset), 0.97 * self._jitter_ns)
        if offset > tolerance:  # Too small a hole for a packet to fill, so nothing to wait for.
            return [self._take(chunk, Seam.GAP)]
        start_ns = follow(self.next_ns, chunk.start_ns)
        return [
            self._take(Chunk(start_ns, start_ns + chunk.duration_ns, chunk.rate, chunk.samples))
        ]

    def _reach(self, chunk: Chunk) -> float:
        """The largest error of a stamp that cannot be a lost or a repeated packet."""
        shorter = min(chunk.duration_ns, self._last_ns)
        return max(NS_PER_SECOND / 2 / self.rate, min(0.45 * shorter, MAX_JITTER_NS))

    def _take(self, chunk: Chunk, seam: Seam = Seam.NONE) -> Chunk:
        if seam:
            add_span(self._history.spans, self._span_ns, self.next_ns)
            self._span_ns = chunk.start_ns
            self._tally.counts["gaps"] += seam is Seam.GAP
        if abs(chunk.rate - self.rate) > RATE_TOLERANCE * self.rate:
            self._tally.note("rate_change", self.name)
            self.rate, seam = chunk.rate, Seam.NEW_RATE
        self._history.extend(chunk.samples.tobytes())
        self._behind.clear()
        self.next_ns = chunk.end_ns
        self._last_ns = chunk.end_ns - chunk.start_ns
        return chunk._replace(seam=seam) if seam else chunk

    def _hold(self, chunk: Chunk) -> None:
        if any(chunk[:2] == held[:2] for held in self.ahead):
            first = next(held for held in self.ahead if chunk[:2] == held[:2])
            same = np.array_equal(first.samples, chunk.samples, equal_nan=True)
            self._tally.note("duplicate" if same else "conflict", self.name)
            return
        if not self.ahead:
            self._idle_from = self._network.pace_ns
        insort(self.ahead, chunk, key=lambda held: held.start_ns)

    def _waited_enough(self) -> bool:
        waiting = len(self.ahead)
        held_ns = sum(chunk.duration_ns for chunk in self.ahead)
        if waiting and self.rate <= _SLOW_RATE and self._follows_a_loss():
            return True
        return waiting > MAX_WAITING or (waiting > 2 and held_ns > self._timing.reorder)

    def _follows_a_loss(self) -> bool:
        """Whether the first slow reading that waits is after a short hole, or is borne out."""
        first, few_ns = self.ahead[0], _FEW_LOST * NS_PER_SECOND / self.rate
        hole_ns = first.start_ns - self.next_ns
        goes_on = len(self.ahead) > 1 and self.ahead[1].start_ns - first.end_ns < few_ns
        return hole_ns < few_ns or (goes_on and hole_ns <= self._timing.latest)

    def _skip_hole(self) -> list[Chunk]:
        self._idle_from = self._network.pace_ns
        return [self._take(self.ahead.pop(0), Seam.GAP), *self._catch_up()]

    def _catch_up(self) -> list[Chunk]:
        """Take what no longer has a hole before it, and drop what the channel will never reach."""
        ready = []
        while self.ahead and self.ahead[0].start_ns - self.next_ns <= self._reach(self.ahead[0]):
            ready += self._place(self.ahead.pop(0))
        while self.ahead and self.ahead[-1].start_ns - self.next_ns > self._timing.latest:
            self.ahead.pop()
            self._tally.note("stray", self.name)
        return ready

    def _place_behind(self, chunk: Chunk, repeated: int, slack: int) -> list[Chunk]:
        if overlap := self._history.overlap(chunk.samples, repeated, slack):
            self._tally.note("duplicate", self.name)
            return self._take_tail(chunk, overlap, Seam.NONE)
        reason = self._why_behind(chunk, repeated)
        self._suspect(chunk)
        if self._clock_stepped(chunk, reason, repeated):
            self._tally.note("clock_step", self.name)
            first, *others = self._behind
            return [self._take(first, Seam.STEP_BACK), *map(self._take, others)]
        self._tally.note(reason, self.name)
        # Its values do not continue ours, so the join must not look like a step in the signal.
        return self._take_tail(chunk, repeated, Seam.GAP)

    def _take_tail(self, chunk: Chunk, skip: int, seam: Seam) -> list[Chunk]:
        tail = chunk.samples[skip:]
        if not len(tail):
            return []
        end_ns = self.next_ns + round(len(tail) * NS_PER_SECOND / chunk.rate)
        taken = self._take(Chunk(self.next_ns, end_ns, chunk.rate, tail), seam)
        self._last_ns = chunk.duration_ns
        return [taken]

    def _why_behind(self, chunk: Chunk, repeated: int) -> str:
        middle_ns = min((chunk.start_ns + chunk.end_ns) // 2, self.next_ns - 1)
        if middle_ns < self._span_ns and not covers(self._history.spans, middle_ns):
            return "late"  # Whatever its values: a rounded reading nearly always has a twin.
        if repeated >= len(chunk.samples) and self._history.contains(chunk.samples):
            return "duplicate"
        return "conflict" if self._history.reaches(repeated) else "old"

    def _suspect(self, chunk: Chunk) -> None:
        behind = self._behind
        if not behind or abs(chunk.start_ns - behind[-1].end_ns) > self._reach(chunk):
            behind.clear()
            self._doubt = _Doubt(chunk.start_ns, self._network.time_ns or chunk.start_ns)
        behind.append(chunk)
        if len(behind) > MAX_WAITING or chunk.start_ns - behind[0].end_ns > self._timing.patience:
            del behind[0]

    def _clock_stepped(self, chunk: Chunk, reason: str, repeated: int) -> bool:
        """Whether the dropped chunks are new data under a changed clock, and not old data again."""
        network, timing = self._network, self._timing
        began_ns, network_then_ns = self._doubt
        lasted_ns = chunk.end_ns - began_ns
        if len(self._behind) < 2 or lasted_ns < timing.reorder // 2:
            return False
        if reason != "late" and self._history.reaches(repeated):
            return self._is_new(repeated)
        if reason == "late":
            came_back = network.is_near(chunk.end_ns) and not network.is_near(self.next_ns)
            return came_back or lasted_ns >= timing.patience
        # Too old to compare. A resend outruns the network, and under a replay the network stands.
        advance_ns = (network.time_ns or network_then_ns) - network_then_ns
        return advance_ns >= timing.patience and lasted_ns <= 1.2 * advance_ns

    def _is_new(self, repeated: int) -> bool:
        """Whether the dropped chunks differ from what was received for their times."""
        last, history = self._behind[-1], self._history
        samples = np.concatenate([chunk.samples for chunk in self._behind[-_MOST_JOINED:]])
        age = repeated - len(last.samples)
        samples = samples[: len(samples) + min(age, 0)]
        if len(samples) < FEWEST_COMPARED or history.contains(samples[-_MOST_JOINED:]):
            return False
        slack = 2 + round(RATE_TOLERANCE * repeated + self._reach(last) * self.rate / NS_PER_SECOND)
        # Across a gap there are fewer samples than the time would hold.
        youngest = max(age - slack, 0) if last.start_ns >= self._span_ns else 0
        return not history.resembles(samples, youngest, max(age, 0) + slack)
