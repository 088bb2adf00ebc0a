"""A station's horizontal components, whose findings count as its vertical channel's.

They have a filter of their own but no row, so alerts keep the vertical's name. They show S waves
far better than it does, and are also more easily disturbed, so one alone is doubted.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from operator import attrgetter
from typing import NamedTuple

from netcp_stream.detectors.batch import Batch, TickBlock
from netcp_stream.detectors.onset_detector import OnsetDetector
from netcp_stream.engine.meter import Meter
from netcp_stream.engine.timeline import Chunk, Seam, Timeline
from netcp_stream.pick import Pick
from netcp_stream.snapshots import Kept, Part

PER_STATION = 2


class ComponentTuning(NamedTuple):
    """How far a horizontal's finding is believed."""

    # The most strength that one axis has by itself: a weak candidate, for a graph to lift.
    alone: float = 0.5
    # The most that any has, so that a vertical which sees an arrival plainly is the one to time it.
    strongest: float = 2.0
    # A station's latest so many findings are kept while its vertical is silent.
    most_waiting: int = 16


TUNING = ComponentTuning()


def place_of(component: int) -> tuple[int, int]:
    """Its vertical's row, and its axis in the meter."""
    return component // PER_STATION, 1 + component % PER_STATION


class Components(Part):
    """The components of the channel in row r have the rows 2r and 2r + 1 of `filter`."""

    filter: Kept[OnsetDetector]
    timelines: Kept[dict[int, Timeline]]
    _latest: Kept[dict[int, Pick]]  # by component
    _waiting: Kept[dict[int, list[Pick]]]  # by the vertical's row, until it has caught up

    def __init__(
        self, vertical: OnsetDetector, meter: Meter, new_timeline: Callable[[str, Chunk], Timeline]
    ) -> None:
        preset = vertical.preset
        self.filter = type(vertical)(preset, vertical.settings)
        self._vertical, self._meter, self._new_timeline = vertical, meter, new_timeline
        self._gap_ns = preset.ticks(preset.min_gap) * preset.tick_ns
        self._delay_ns = preset.ticks(preset.max_delay) * preset.tick_ns
        self._oldest_ns = (preset.ticks(preset.window) * preset.tick_ns) - self._gap_ns
        self.timelines, self._latest, self._waiting = {}, {}, {}
        self._batch: dict[int, tuple[int, Chunk]] = {}  # by component, with its packet's number
        self._found: list[tuple[int, Pick]] = []  # likewise

    def new_part(self) -> Timeline:
        return self._new_timeline("", Chunk.empty())

    def take(self, row: int, name: str, chunk: Chunk, packet: int) -> bool:
        """Samples of a component of the vertical in `row`. False if that has two others."""
        for own in range(PER_STATION * row, PER_STATION * (row + 1)):
            if own not in self.timelines:
                self.timelines[own] = self._new_timeline(name, chunk)
                self._start(own, chunk.rate)
            if self.timelines[own].name == name:
                for each in self.timelines[own].accept(chunk):
                    self._queue(own, each, packet)
                return True
        return False

    def forget(self, row: int) -> None:
        self._filter()
        self._found = [each for each in self._found if each[1].row // PER_STATION != row]
        self._waiting.pop(row, None)
        for own in range(PER_STATION * row, PER_STATION * (row + 1)):
            self.timelines.pop(own, None)
            self._latest.pop(own, None)

    def process(self, batch: Batch, packets: Sequence[int], ends_ns: Sequence[int]) -> TickBlock:
        """What the verticals' detector makes of a batch, with their components' findings added.

        A vertical takes nothing from a later packet than its own, so batching changes nothing.
        """
        self._vertical.gather_evidence(batch)
        self._filter()
        if self._found or self._waiting:
            rows = batch.rows.tolist()
            numbers = dict(zip(rows, packets, strict=True))
            found, self._found = self._found, []
            for number, finding in found:
                if number <= numbers.get(finding.row // PER_STATION, number):
                    self._wait(finding)
                else:
                    self._found.append((number, finding))
            for row, end_ns in zip(rows, ends_ns, strict=True):
                self._merge(row, end_ns)
        return self._vertical.block(batch)

    def drain(self) -> None:
        """Call when no vertical's packet is waiting to be processed."""
        self._filter()
        for _, finding in self._found:
            self._wait(finding)
        self._found = []

    def _start(self, own: int, rate: float) -> None:
        self.filter.start(own, name := self.timelines[own].name, rate)
        self._meter.start(*place_of(own), name, rate)

    def _queue(self, own: int, chunk: Chunk, packet: int) -> None:
        if own in self._batch:
            self._filter()
        if chunk.seam is Seam.NEW_RATE:
            self._start(own, chunk.rate)
        elif chunk.seam:
            self.filter.gap(own)
        self._batch[own] = packet, chunk
        self._meter.hear(*place_of(own), chunk, packet)

    def _filter(self) -> None:
        if queued := self._batch:
            self._batch, chunks = {}, [chunk for _, chunk in queued.values()]
            starts_ns, samples = [c.start_ns for c in chunks], [c.samples for c in chunks]
            found = self.filter.find(Batch.gather(list(queued), starts_ns, samples))
            self._found += [(queued[each.row][0], each) for each in found if each.what != "spike"]

    def _wait(self, finding: Pick) -> None:
        waiting = self._waiting.setdefault(finding.row // PER_STATION, [])
        waiting[:] = [*waiting[1 - TUNING.most_waiting :], finding]

    def _merge(self, row: int, end_ns: int) -> None:
        for finding in sorted(self._waiting.pop(row, ()), key=attrgetter("time_ns", "row")):
            if finding.time_ns >= end_ns:
                self._wait(finding)
            elif end_ns - finding.time_ns < self._oldest_ns:
                self._admit(finding, row, end_ns)

    def _admit(self, finding: Pick, row: int, now_ns: int) -> None:
        """A horizontal is no stronger than the other is, unless it follows a P wave."""
        self._latest[finding.row], other = finding, self._latest.get(finding.row ^ 1)
        held = self._vertical.evidence.findings.get(row, ())
        sure_ns = [finding.time_ns - each.time_ns for each in held if each.strength >= 1]
        # The vertical has it too. One dated just before owes its power to that same arrival.
        if any(-2 * self._gap_ns < since_ns < self._gap_ns for since_ns in sure_ns):
            return
        most = TUNING.alone
        if sum(0 < since_ns < self._delay_ns for since_ns in sure_ns) == 1:
            most = TUNING.strongest
        elif other and abs(other.time_ns - finding.time_ns) < self._gap_ns / 2:
            most = min(other.strength, TUNING.strongest)
        self._vertical.evidence.admit(
            finding._replace(row=row, strength=min(finding.strength, most)), now_ns
        )
