"""The level detector, as the engine sees it."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray
from pydantic import PositiveFloat

from netcp_stream.detectors.base import DetectorSettings
from netcp_stream.detectors.batch import Batch, Integers
from netcp_stream.detectors.findings import Finding
from netcp_stream.detectors.level import cycles, judge, kernel, noise, runs
from netcp_stream.detectors.level.state import CHANNEL, KEPT, NEWS, WHAT, Plan
from netcp_stream.detectors.onset_detector import OnsetDetector
from netcp_stream.detectors.table import Table
from netcp_stream.packet import NS_PER_SECOND
from netcp_stream.presets import Preset
from netcp_stream.snapshots import Kept


class LevelSettings(DetectorSettings):
    threshold: PositiveFloat = 14.0  # the score at which an onset is as likely as not


class LevelDetector(OnsetDetector):
    """Looks for changes in slow sensors, each by the model of its own kind."""

    name = "level"
    Settings = LevelSettings

    table: Kept[Table]

    def __init__(self, preset: Preset, settings: LevelSettings) -> None:
        super().__init__(preset, settings)
        self._plan = Plan(
            threshold=preset.threshold(settings.threshold),
            gap_ns=preset.ticks(preset.min_gap) * preset.tick_ns,
            lasting_ns=round(preset.min_duration * NS_PER_SECOND),
        )
        self._reach_ns = (preset.ticks(preset.window) - 2) * preset.tick_ns - self._plan.gap_ns
        self._scratch = np.zeros((judge.SCRATCH_ROWS, KEPT))
        self.table = Table(channel=CHANNEL)

    def start(self, row: int, channel: str, rate: float) -> None:
        super().start(row, channel, rate)
        self.table.clear(row)
        state, samples = self.table["channel"][row], max(1, round(self.preset.tick * rate))
        state["rate"], state["step_samples"] = rate, samples
        state["step_ns"] = samples * NS_PER_SECOND / rate
        state["slots"] = cycles.plan_slots(state["step_ns"])
        state["hold"], state["cycle"], state["raised_ns"] = 1, -1, -math.inf
        state["sample"] = math.nan

    def ready(self, rows: Integers) -> NDArray[np.bool_]:
        channels = self.table["channel"]
        # A held channel has few readings for its age, and is no worse for that.
        return channels["steps"][rows] >= noise.FEWEST

    def may_stand_still(self, rows: Integers) -> NDArray[np.bool_]:
        channels = self.table["channel"]
        resting = (channels["zeros"][rows] >= runs.MOSTLY) & (channels["wet"][rows] < runs.LONG)
        resting &= channels["run_values"][rows, 0] == 0
        return resting | runs.is_sluggish(channels["run_lengths"][rows], channels["hold"][rows])

    def find(self, batch: Batch) -> list[Finding]:
        findings = []
        for news in self.advance(batch):
            finding = _finding(news, self.preset.tick_ns, self.rates[news["row"]])
            if int(news["known_ns"]) - finding.time_ns < self._reach_ns:
                findings.append(finding)
            elif news["is_new"]:
                # A channel much slower than the tick can take longer than the window to be sure.
                self.evidence.set_aside(finding)
        return findings

    def advance(self, batch: Batch) -> NDArray[np.void]:
        """Take the samples, and return their NEWS records."""
        channels = self.table["channel"]
        news = np.zeros(batch.most_steps(channels["step_samples"]), NEWS)
        return news[: kernel.run(channels, batch, self._plan, self._scratch, news)]


def _finding(news: Any, tick_ns: int, rate: float) -> Finding:
    row, kind, time_ns, low_ns, high_ns, _, _, strength, size, shift, reach = news.tolist()
    # The tick of the last calm reading is no place for the onset. If it were, two channels that
    # change together could be pulled a tick apart, and either be said to lead.
    low_ns = min(low_ns + tick_ns, time_ns)
    amplitude = float(f"{reach:.4g}") or None
    known_ns = int(news["known_ns"]) + round(NS_PER_SECOND / rate)
    found = row, time_ns, low_ns, high_ns, strength, WHAT[kind], size, shift
    return Finding(*found, amplitude=amplitude, known_ns=known_ns)
