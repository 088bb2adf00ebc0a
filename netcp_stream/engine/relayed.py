"""The hub's stand-in for the detectors of its forwarders: their picks in, the same steps out."""

from collections.abc import Iterator, Sequence

import numpy as np
from numpy.typing import NDArray

from netcp_stream.detectors.batch import Batch, Integers, tick_of
from netcp_stream.detectors.evidence import Evidence
from netcp_stream.digest import Digest
from netcp_stream.engine.health import Condition
from netcp_stream.engine.roster import Roster
from netcp_stream.engine.steps import Advanced, Read, Step, Swung
from netcp_stream.packet import NS_PER_SECOND
from netcp_stream.pick import Pick
from netcp_stream.presets import Preset
from netcp_stream.snapshots import Kept, Part

Told = tuple[list[Pick], list[Pick], list[Pick]]  # a channel's findings, asides and swings

_WORST = Condition.missing.value  # of a signal. The hub judges clocks and silences itself.


class Relayed(Part):
    """The arrays are by row."""

    evidence: Kept[Evidence]
    conditions: Kept[Integers]  # of the signals, as their forwarders judge them
    _ready: Kept[NDArray[np.bool_]]

    def __init__(self, preset: Preset, roster: Roster, capacity: int) -> None:
        self.evidence, self._tick_ns = Evidence(preset), preset.tick_ns
        self.evidence.sensitivities = roster.sensitivities
        self._reach_ns = (preset.ticks(preset.window) - 2) * preset.tick_ns
        self.conditions, self._ready = np.zeros(capacity, np.int64), np.zeros(capacity, bool)
        self._periods_ns = np.zeros(capacity, np.int64)
        self._told: dict[int, Told] = {}  # by row, until its span is processed

    def start(self, row: int, rate: float) -> None:
        self.evidence.forget(row)
        self.resume(row, rate)

    def resume(self, row: int, rate: float) -> None:
        self._periods_ns[row] = round(NS_PER_SECOND / rate)

    def gap(self, row: int) -> None:
        """Its forwarder has seen to that."""

    def forget(self, row: int) -> None:
        self.conditions[row] = Condition.ok

    def ready(self, rows: Integers) -> NDArray[np.bool_]:
        return self._ready[rows]

    def expect(self, row: int, condition: int, ready: bool, told: Told | None) -> None:
        """What comes with the span of this row that has just gone into the batch."""
        self.conditions[row], self._ready[row] = min(condition, _WORST), ready
        if told:
            self._told[row] = told

    def expect_all(self, rows: Integers, digest: Digest) -> None:
        """The same for each of a digest's spans, which are of these rows."""
        spans = digest.spans
        self.conditions[rows] = np.minimum(spans["condition"], _WORST)
        self._ready[rows] = spans["ready"]
        if told := picks_by_place(digest):
            row_of = dict(zip(spans["row"].tolist(), rows.tolist(), strict=True))
            self._told |= {row_of[place]: picks for place, picks in told.items()}

    def process(self, batch: Batch, packets: Sequence[int], ends_ns: Integers) -> Iterator[Step]:
        """The batch's samples are the readings of its slow channels."""
        told, self._told = self._told, {}
        swings: list[Pick] = []
        listed = batch.rows.tolist() if told else []
        for place, row in [each for each in enumerate(listed) if each[1] in told]:
            findings, asides, more = ([it._replace(row=row) for it in each] for each in told[row])
            self._admit(findings, asides, int(batch.start_ns[place]), int(ends_ns[place]))
            swings += more
        lasts_ns = np.maximum(ends_ns - self._periods_ns[batch.rows], batch.start_ns)
        firsts, ends = tick_of(batch.start_ns, self._tick_ns), tick_of(lasts_ns, self._tick_ns) + 1
        block = self.evidence.block(batch.rows, firsts, ends)
        yield Advanced(block._replace(swings=swings), ends_ns, packets, batch.start_ns)
        if batch.samples.size:
            slow = np.diff(batch.bounds) > 0
            bounds = np.r_[batch.bounds[:-1][slow], batch.samples.size]
            readings = Batch(batch.rows[slow], batch.start_ns[slow], bounds, batch.samples)
            yield Read(readings, ends_ns[slow])

    def _admit(self, findings: list[Pick], asides: list[Pick], start_ns: int, end_ns: int) -> None:
        for pick in findings:
            if pick.time_ns >= min(start_ns, end_ns - self._reach_ns):
                self.evidence.admit(pick, start_ns)
            elif all(it.time_ns != pick.time_ns for it in self.evidence.findings.get(pick.row, ())):
                self.evidence.set_aside(pick)
        for pick in asides:
            self.evidence.set_aside(pick)


def picks_by_place(digest: Digest) -> dict[int, Told]:
    told: dict[int, Told] = {}
    for sort, picks in enumerate((digest.findings, digest.asides, digest.swings)):
        for pick in picks:
            told.setdefault(pick.row, ([], [], []))[sort].append(pick)
    return told


def swung(digest: Digest, rows: Integers) -> list[Swung]:
    """The digest's peaks. `rows` is by its channels, with -1 for those that are not taken."""
    peaks = digest.peaks[rows[digest.peaks["row"]] >= 0]
    swings, times_ns = peaks["swing"].copy(), peaks["time_ns"].copy()
    motions, clipped = peaks["motions"].copy(), peaks["clipped"].copy()
    return [Swung(rows[peaks["row"]], swings, times_ns, motions, clipped)] if peaks.size else []
