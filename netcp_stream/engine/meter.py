"""Gives picks their amplitudes, and each hop the peaks of the waveforms, whatever the detector.

A pick's amplitude is the largest high-passed swing, on any component of its sensor, from its onset
to the next change. It is in what the vertical sends, so no graph or archive depends on a gain.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from netcp_stream.channels.gains import Gains
from netcp_stream.detectors.batch import Batch, Integers, TickBlock
from netcp_stream.detectors.table import Table
from netcp_stream.engine import peaks
from netcp_stream.engine.peaks import AXES, BINS, TUNING
from netcp_stream.engine.steps import Swung
from netcp_stream.engine.timeline import Chunk
from netcp_stream.packet import NS_PER_SECOND
from netcp_stream.pick import Pick
from netcp_stream.snapshots import Kept, Part

if TYPE_CHECKING:
    from netcp_stream.engine.settings import Timing

_MOST_QUEUED = 4096  # horizontals' chunks


class Meter(Part):
    """A row's vertical is its axis 0, and its horizontals are 1 and 2."""

    table: Kept[Table]
    _found: Kept[dict[int, list[Pick]]]  # by row, as the detector last gave them
    _measured: Kept[dict[int, list[Pick]]]  # the same with their amplitudes
    _due_ns: Kept[dict[int, int]]  # by row, when to measure its picks again

    def __init__(self, timing: Timing, gains: Gains) -> None:
        self._bin_ns, self._gains = max(timing.window // BINS, 1), gains
        self._ages_ns = [round(age * timing.window) for age in TUNING.ages]
        self.table = Table(sensor=peaks.SENSOR, component=np.dtype((peaks.COMPONENT, (AXES,))))
        self._found, self._measured, self._due_ns = {}, {}, {}
        self._queue: list[tuple[int, int, Chunk]] = []  # an index, a packet's number and samples
        self._names: dict[int, str] = {}

    @classmethod
    def compile(cls, timing: Timing) -> None:
        meter = cls(timing, Gains({}))
        meter.start(0, 0, "", 1.0)
        meter._take(Batch.gather([0], [0], np.ones((1, 1))))
        meter.swung(np.zeros(1, np.int64))
        meter._sized(Pick(0, 0, 0, 0, 1.0), 0)

    @property
    def is_crowded(self) -> bool:
        return len(self._queue) >= _MOST_QUEUED

    def start(self, row: int, axis: int, name: str, rate: float) -> None:
        """A component begins afresh, and with the vertical so do the row's picks."""
        if row >= self.table.size or (not axis and self._names.get(row) != name):
            self.table.clear(row)
        if not axis:
            for each in (self._found, self._measured, self._due_ns):
                each.pop(row, None)
        peaks.prepare(self.table["component"][row, axis], rate)
        self._calibrate(row, axis, name, rate)

    def resume(self, row: int, axis: int, name: str, rate: float) -> None:
        """After a restore. The gains may have changed, and an old checkpoint has no meter."""
        if row < self.table.size and self.table["component"][row, axis]["rate"]:
            self._calibrate(row, axis, name, rate)
        else:
            self.start(row, axis, name, rate)

    def hear(self, row: int, axis: int, chunk: Chunk, packet: int) -> None:
        """A horizontal's samples, which wait for `measure` or `drain`."""
        self._queue.append((AXES * row + axis, packet, chunk))

    def measure(
        self, batch: Batch, packets: Sequence[int], ends_ns: Sequence[int], block: TickBlock
    ) -> TickBlock:
        """The detector's block for this batch, with amplitudes, and any picks that have grown.

        A vertical takes nothing from a later packet than its own, so batching changes nothing.
        """
        if self._queue:
            numbers = dict(zip(batch.rows.tolist(), packets, strict=True))
            later = [it for it in self._queue if it[1] > numbers.get(it[0] // AXES, it[1])]
            self._queue = [it for it in self._queue if it[1] <= numbers.get(it[0] // AXES, it[1])]
            self.drain()
            self._queue = later
        self._take(Batch(AXES * batch.rows, *batch[1:]))
        if block.findings or block.asides or self._due_ns:
            heads_ns = dict(zip(batch.rows.tolist(), ends_ns, strict=True))
            block = self._with_amplitudes(block, heads_ns)
        self.drain()
        return block

    def drain(self) -> None:
        """Call when no vertical's packet is waiting to be measured."""
        if self._queue:
            (indices, _, chunks), self._queue = zip(*self._queue, strict=True), []
            starts_ns, samples = [c.start_ns for c in chunks], [c.samples for c in chunks]
            self._take(Batch.gather(indices, starts_ns, samples))

    def swung(self, rows: Integers) -> list[Swung]:
        """The peaks of these rows since they were last asked for."""
        return [Swung(rows, *peaks.collect(self.table["sensor"], rows))]

    def _take(self, batch: Batch) -> None:
        peaks.measure(self.table["sensor"], self.table["component"], batch, self._bin_ns)

    def _calibrate(self, row: int, axis: int, name: str, rate: float) -> None:
        self._gains.note(name, rate)
        sensor, gain = self.table["sensor"][row], self._gains.of(name)
        if not axis:
            self._names[row] = name
            sensor["order"], sensor["metres"] = gain.motion or (-1, 0.0)
        vertical = self._gains.of(self._names[row])
        is_comparable = gain.unit == vertical.unit and 1 not in (gain.counts, vertical.counts)
        scale = abs(vertical.counts / gain.counts) if is_comparable else 1.0
        self.table["component"][row, axis]["scale"] = scale

    def _with_amplitudes(self, block: TickBlock, heads_ns: dict[int, int]) -> TickBlock:
        findings, due_ns = {}, self._due_ns
        self._found |= block.findings
        due = [row for row in due_ns.keys() & heads_ns.keys() if heads_ns[row] >= due_ns[row]]
        for row in sorted({*block.findings, *due}):
            picks = self._measure_row(row, heads_ns[row])
            if row in block.findings or picks != self._measured.get(row):
                findings[row] = self._measured[row] = picks
        asides = [self._sized(pick, heads_ns[pick.row]) for pick in block.asides]
        return block._replace(findings=findings, asides=asides)

    def _measure_row(self, row: int, head_ns: int) -> list[Pick]:
        found, picks = self._found[row], []
        earlier = {pick.time_ns: pick for pick in self._measured.get(row, ())}
        vertical = self.table["component"][row, 0]
        seconds = int(vertical["samples"]) / float(vertical["rate"])
        begun_ns = int(vertical["last_ns"]) - seconds * NS_PER_SECOND
        for pick in found:
            old = earlier.get(pick.time_ns, pick)
            is_final = old is not pick and head_ns - pick.time_ns > 2 * self._ages_ns[-1]
            if pick.amplitude is None and (is_final or pick.high_ns < begun_ns - self._ages_ns[0]):
                picks.append(pick._replace(amplitude=old.amplitude, clipped=old.clipped))
            else:
                later = (it.time_ns for it in found if it.time_ns > pick.time_ns and not it.is_weak)
                picks.append(self._sized(pick, head_ns, next(later, None)))
        times_ns = (it.time_ns + age for it in found if not it.amplitude for age in self._ages_ns)
        self._due_ns.pop(row, None)
        if coming := [time_ns for time_ns in times_ns if time_ns > head_ns]:
            self._due_ns[row] = min(coming)
        return picks

    def _sized(self, pick: Pick, head_ns: int, next_ns: int | None = None) -> Pick:
        if pick.amplitude is not None:
            return pick
        first = pick.time_ns // self._bin_ns
        # The bin in which its time runs out is left out, as it is not full when that is due.
        last = min(head_ns // self._bin_ns, (pick.time_ns + self._ages_ns[-1]) // self._bin_ns - 1)
        if next_ns is not None:
            last = min(last, max(next_ns // self._bin_ns - 1, first))
        peak, is_clipped = peaks.largest(self.table["sensor"], pick.row, first, last)
        return pick._replace(amplitude=float(f"{peak:.6g}"), clipped=is_clipped)
