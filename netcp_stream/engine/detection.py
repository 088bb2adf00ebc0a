"""One detector at work on its channels, with what measures their amplitudes and horizontals."""

import logging
from collections.abc import Callable, Iterator, Sequence

from netcp_stream.channels.gains import Gains
from netcp_stream.detectors.base import Detector
from netcp_stream.detectors.batch import Batch, Integers
from netcp_stream.detectors.onset_detector import OnsetDetector
from netcp_stream.detectors.registry import detector_of
from netcp_stream.engine.codes import CodeScreen
from netcp_stream.engine.components import Components, place_of
from netcp_stream.engine.meter import Meter
from netcp_stream.engine.roster import Roster
from netcp_stream.engine.settings import EngineSettings, Timing
from netcp_stream.engine.steps import Advanced, Read, Step
from netcp_stream.engine.tally import Tally
from netcp_stream.engine.timeline import Chunk, Timeline
from netcp_stream.presets import Preset
from netcp_stream.snapshots import Kept, Part

log = logging.getLogger("netcp_stream.engine")


class Detection(Part):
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
        self.codes = CodeScreen(settings.max_channels) if detector.screens_codes else None
        self.meter, self.components = None, None
        if not detector.reads_levels:
            gains = Gains(settings.positions)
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
        yield Advanced(block, ends_ns, packets)
        if self.detector.reads_levels:
            yield Read(batch, ends_ns)

    def _screen(self, codes: CodeScreen, batch: Batch) -> None:
        for row, count in codes.screen(batch):
            state, name = codes.state[row], self._roster.names[row]
            if state["dropped"] == count:
                log.warning("%r: took %.10g for a code that means no value", name, state["code"])
            self._tally.counts["no_value_code"] += count
