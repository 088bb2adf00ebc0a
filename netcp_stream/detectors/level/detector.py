"""The level detector as the engine sees it: batches in, findings out."""

import math
from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray
from pydantic import PositiveFloat

from netcp_stream.detectors.base import DetectorSettings
from netcp_stream.detectors.batch import Batch, Integers
from netcp_stream.detectors.level import cycles, stepping, wraps
from netcp_stream.detectors.level.state import (
    CHANNEL,
    JUMP,
    KEPT,
    REPORT,
    REPORTED,
    SCRATCH_ROWS,
    LevelTuning,
    Plan,
)
from netcp_stream.detectors.onset_detector import OnsetDetector
from netcp_stream.detectors.table import Table, packed
from netcp_stream.packet import NS_PER_SECOND
from netcp_stream.pick import Pick
from netcp_stream.presets import Preset
from netcp_stream.snapshots import Kept


class LevelSettings(DetectorSettings):
    threshold: PositiveFloat = 14.0  # the score at which an onset is as likely as not


class LevelDetector(OnsetDetector):
    """Looks for changes in slow sensors, each by the model of its own kind."""

    name = "level"
    Settings = LevelSettings
    reads_levels = True
    screens_codes = True
    tuning: ClassVar[LevelTuning] = LevelTuning()

    table: Kept[Table]

    def __init__(self, preset: Preset, settings: LevelSettings) -> None:
        super().__init__(preset, settings)
        self._plan = Plan(
            threshold=preset.threshold(settings.threshold),
            gap_ns=preset.ticks(preset.min_gap) * preset.tick_ns,
            min_duration_ns=round(preset.min_duration * NS_PER_SECOND),
            tuning=self.tuning,
        )
        self._packed_plan = packed(self._plan)
        self._oldest_ns = (preset.ticks(preset.window) - 2) * preset.tick_ns - self._plan.gap_ns
        self._scratch = np.zeros((SCRATCH_ROWS, KEPT))
        self.table = Table(channel=CHANNEL)

    @classmethod
    def compile(cls, preset: Preset, settings: LevelSettings) -> None:
        super().compile(preset, settings)
        cls(preset, settings).may_stand_still(np.zeros(0, np.int64))

    def start(self, row: int, channel: str, rate: float) -> None:
        super().start(row, channel, rate)
        self.table.clear(row)
        state, samples = self.table["channel"][row], max(1, round(self.preset.tick * rate))
        state["rate"], state["step_samples"] = rate, samples
        state["step_ns"] = samples * NS_PER_SECOND / rate
        state["slots"] = cycles.cycle_slots(state["step_ns"])
        state["hold"], state["cycle"], state["raised_ns"] = 1, -1, -math.inf
        state["sample"], state["turn"] = math.nan, wraps.turn_of(channel)

    def ready(self, rows: Integers) -> NDArray[np.bool_]:
        channels = self.table["channel"]
        # A held channel has few readings for its age, and is no worse for that.
        return channels["steps"][rows] >= self.tuning.warm_up

    def may_stand_still(self, rows: Integers) -> NDArray[np.bool_]:
        return stepping.may_stand_still(self.table["channel"], rows, self._packed_plan)

    def find(self, batch: Batch) -> list[Pick]:
        findings = []
        for report in self.advance(batch):
            finding = _finding(report, self.preset.tick_ns, self.rates[report["row"]])
            if report["kind"] >= JUMP:
                self.evidence.add_swing(finding)
            elif int(report["known_ns"]) - finding.time_ns < self._oldest_ns:
                findings.append(finding)
            elif report["is_new"]:
                # A channel much slower than the tick can take longer than the window to be sure.
                self.evidence.set_aside(finding)
        return findings

    def advance(self, batch: Batch) -> NDArray[np.void]:
        """Take the samples, and return their REPORT records."""
        channels = self.table["channel"]
        reports = np.zeros(2 * batch.most_steps(channels["step_samples"]), REPORT)
        count = packet = index = 0
        while packet < len(batch.rows):
            filled, packet, index = stepping.run(
                channels, batch, packet, index, self._packed_plan, self._scratch, reports[count:]
            )
            count += filled
            if packet < len(batch.rows):
                cycles.upkeep(channels[batch.rows[packet]], self.tuning)
        return reports[:count]


def _finding(report: Any, tick_ns: int, rate: float) -> Pick:
    row, kind, time_ns, low_ns, high_ns, _, _, *measures = report.tolist()
    strength, size, shift, amplitude, before = measures
    # The tick of the last calm reading is no place for the onset. If it were, two channels that
    # change together could be pulled a tick apart, and either be said to lead.
    low_ns = min(low_ns + tick_ns, time_ns)
    amplitude = float(f"{amplitude or abs(shift):.4g}")
    known_ns = int(report["known_ns"]) + round(NS_PER_SECOND / rate)
    found = row, time_ns, low_ns, high_ns, strength, REPORTED[kind], size, shift
    return Pick(*found, amplitude=amplitude, known_ns=known_ns, before=before)
