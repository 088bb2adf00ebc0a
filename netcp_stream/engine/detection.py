"""Which detector each channel of samples has: the preset's, a second one, or a forwarder's."""

import logging
from collections.abc import Callable, Iterator, Mapping, Sequence
from itertools import repeat
from typing import Any

import numpy as np
from numpy.typing import NDArray

from netcp_stream.channels.gains import Gains
from netcp_stream.channels.thresholds import Thresholds
from netcp_stream.detectors.base import Detector
from netcp_stream.detectors.batch import Batch, Integers
from netcp_stream.detectors.onset_detector import OnsetDetector
from netcp_stream.detectors.registry import detector_of
from netcp_stream.engine.codes import CodeScreen
from netcp_stream.engine.components import Components, place_of
from netcp_stream.engine.health import Signs
from netcp_stream.engine.meter import Meter
from netcp_stream.engine.relayed import Relayed
from netcp_stream.engine.roster import Roster
from netcp_stream.engine.settings import EngineSettings, Timing
from netcp_stream.engine.steps import Advanced, Read, Step
from netcp_stream.engine.tally import Tally
from netcp_stream.engine.timeline import Chunk, Timeline
from netcp_stream.presets import Preset
from netcp_stream.presets.choice import suits
from netcp_stream.snapshots import Kept, Part

log = logging.getLogger("netcp_stream.engine")

MAIN, SECOND, RELAYED = range(3)


class Detection(Part):
    """One detector, with what screens its samples and measures amplitudes and horizontals."""

    detector: Kept[Detector]
    codes: Kept[CodeScreen | None]
    meter: Kept[Meter | None]
    components: Kept[Components | None]

    def __init__(
        self,
        preset: Preset,
        settings: EngineSettings,
        roster: Roster,
        tally: Tally,
        new_timeline: Callable[[str, Chunk], Timeline],
    ) -> None:
        self.detector = detector = detector_of(preset).make()
        self._roster, self._tally = roster, tally
        self._thresholds, gains = Thresholds(settings.thresholds), Gains(settings.positions)
        self._gains = gains
        self.codes = CodeScreen(settings.max_channels) if detector.screens_codes else None
        self.meter, self.components = None, None
        if not detector.reads_levels:
            self.meter = Meter(Timing.of(preset), gains)
        if isinstance(detector, OnsetDetector):
            detector.evidence.sensitivities = roster.sensitivities
            if self.meter and detector.hears_horizontals:
                self.components = Components(detector, self.meter, new_timeline)

    @staticmethod
    def compile(preset: Preset) -> None:
        chosen = detector_of(preset)
        chosen.compile()
        if chosen.kind.screens_codes:
            CodeScreen.compile()
        if not chosen.kind.reads_levels:
            Meter.compile(Timing.of(preset))

    def start(self, row: int, rate: float) -> None:
        self.detector.start(row, name := self._roster.names[row], rate)
        if self.codes:
            self.codes.clear(row)
        if self.meter:
            self.meter.start(row, 0, name, rate)

    def resume(self, row: int, rate: float) -> None:
        """After a restore."""
        if self.meter:
            self.meter.resume(row, 0, self._roster.names[row], rate)

    def resume_horizontals(self) -> None:
        if self.meter and self.components:
            for own, timeline in self.components.timelines.items():
                self.meter.resume(*place_of(own), timeline.name, timeline.rate)

    def gap(self, row: int) -> None:
        self.detector.gap(row)

    def ready(self, rows: Integers) -> NDArray[np.bool_]:
        return self.detector.ready(rows)

    def forget(self, row: int) -> None:
        if self.components:
            self.components.forget(row)

    def process(self, batch: Batch, packets: Sequence[int], ends_ns: Integers) -> Iterator[Step]:
        """Codes for "no value" become NaN in the batch itself."""
        if self.codes:
            self._screen(self.codes, batch)
        copy, ends = Batch(*batch[:3], batch.samples.copy()), ends_ns.tolist()  # It may be altered.
        if self.components and self.components.timelines:
            block = self.components.process(copy, packets, ends)
        else:
            block = self.detector.process(copy)
        if self.meter:
            block = self.meter.measure(batch, packets, ends, block)
        for row, reason in block.faults:
            self._tally.note(reason, self._roster.names[row])
        yield Advanced(block, ends_ns, packets, batch.start_ns)
        if self.detector.reads_levels:
            yield Read(batch, ends_ns)

    def _screen(self, codes: CodeScreen, batch: Batch) -> None:
        sent = batch.samples.copy() if self._thresholds else batch.samples
        for row, count in codes.screen(batch):
            state, name = codes.state[row], self._roster.names[row]
            if self._may_be_full(name):
                packet = batch.rows.tolist().index(row)
                own = np.arange(*batch.bounds[packet : packet + 2])
                full = own[np.isnan(batch.samples[own]) & (sent[own] >= 99) & (sent[own] < 100)]
                batch.samples[full], count = sent[full], count - len(full)
                state["dropped"] -= len(full)
            if count and state["dropped"] == count:
                log.warning("%r: took %.10g for a code that means no value", name, state["code"])
            self._tally.counts["no_value_code"] += count

    def _may_be_full(self, name: str) -> bool:
        """Whether a threshold shows that 99.9 is within its range, as for a percentage."""
        counts = self._gains.of(name).counts
        return any(50 <= limit.value * counts < 100 for limit in self._thresholds.limits(name))


class Detections(Part):
    main: Kept[Detection]
    second: Kept[Detection | None]  # of the channels that the preset's detector does not suit
    relayed: Kept[Relayed]
    others: Kept[dict[int, int]]  # by row, where it is not MAIN

    def __init__(
        self,
        preset: Preset,
        settings: EngineSettings,
        roster: Roster,
        tally: Tally,
        new_timeline: Callable[[str, Chunk], Timeline],
    ) -> None:
        self._preset, self._second, self._roster = preset, settings.second(preset), roster
        self._shared = settings, roster, tally, new_timeline
        self.relayed, self.others = Relayed(preset, roster, settings.max_channels), {}
        self.renew()

    def renew(self) -> None:
        """Begin with detectors that know no channel."""
        self.main = Detection(self._preset, *self._shared)
        self.second = Detection(self._second, *self._shared) if self._second else None
        self.local = [self.main, self.second] if self.second else [self.main]

    def of(self, row: int) -> Detection | Relayed:
        kind = self.others.get(row, MAIN)
        return self.relayed if kind == RELAYED else self.local[kind]

    def is_relayed(self, row: int) -> bool:
        return self.others.get(row) == RELAYED

    def kinds(self, rows: Integers) -> Integers:
        return np.fromiter(map(self.others.get, rows.tolist(), repeat(MAIN)), np.int64, len(rows))

    def needs_second(self, name: str, rate: float) -> bool:
        return bool(self.second) and not suits(self._preset, name, rate)

    def start(self, row: int, rate: float, is_relayed: bool) -> None:
        self.others.pop(row, None)
        if is_relayed or self.needs_second(self._roster.names[row], rate):
            self.others[row] = RELAYED if is_relayed else SECOND
        self.of(row).start(row, rate)

    def resume(self, timelines: Mapping[int, Timeline], afresh: bool = False) -> None:
        """After a restore. A row starts again if another detector now suits it, or if `afresh`."""
        for row, timeline in timelines.items():
            kind, is_second = self.others.get(row), self.needs_second(timeline.name, timeline.rate)
            if kind == RELAYED or (not afresh and is_second == (kind == SECOND)):
                self.of(row).resume(row, timeline.rate)
            else:
                self.start(row, timeline.rate, is_relayed=False)
        for each in self.local:
            each.resume_horizontals()

    def forget(self, row: int) -> None:
        self.of(row).forget(row)
        self.others.pop(row, None)

    def drain(self, horizontals: bool = False) -> None:
        """Call when no vertical's packet is waiting."""
        for each in self.local:
            if each.meter:
                each.meter.drain()
            if horizontals and each.components:
                each.components.drain()

    def ready(self, rows: Integers) -> NDArray[np.bool_]:
        """Which could raise a change now."""
        ready = self.relayed.ready(rows)
        for detection, own in self._shares(rows):
            ready[own] = detection.ready(rows[own])
        return ready

    def signs(self, rows: Integers, quality: NDArray[np.void]) -> Signs:
        """A forwarder has judged its own signals, so nothing here finds fault with those."""
        ready, may_stand_still = np.ones((2, len(rows)), bool)
        for detection, own in self._shares(rows):
            ready[own] = detection.ready(rows[own])
            may_stand_still[own] = detection.detector.may_stand_still(rows[own])
        warm_up = max(each.detector.warm_up for each in self.local)
        return Signs(quality, ready, may_stand_still, warm_up, self.relayed.conditions[rows])

    def swung(self, rows: Integers) -> Iterator[Step]:
        for detection, own in self._shares(rows):
            yield from detection.meter.swung(rows[own]) if detection.meter else ()

    def _shares(self, rows: Integers) -> list[tuple[Detection, Any]]:
        """Each detection here that has some of these rows, and an index of those."""
        if not self.others:
            return [(self.main, slice(None))]
        kinds = self.kinds(rows)
        return [(each, kinds == k) for k, each in enumerate(self.local) if (kinds == k).any()]
