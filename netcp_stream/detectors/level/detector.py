"""Runs the level detector over a batch of packets, one step at a time."""

import math
from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray
from pydantic import PositiveFloat

from netcp_core.jit import lean_kernel, step
from netcp_stream.detectors.base import DetectorSettings
from netcp_stream.detectors.batch import LARGEST_SAMPLE, Batch, Floats, Integers
from netcp_stream.detectors.level import changes, cycles, readings, splits, swings, wraps
from netcp_stream.detectors.level.state import (
    CHANNEL,
    DAY_NS,
    JUMP,
    KEPT,
    REPORT,
    REPORTED,
    RUNS,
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
        self._scratch = np.zeros((splits.SCRATCH_ROWS, KEPT))
        self.table = Table(channel=CHANNEL)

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
        channels, tuning = self.table["channel"], self.tuning
        lengths, holds = channels["run_lengths"][rows], channels["hold"][rows]
        is_resting = channels["zeros"][rows] >= tuning.resting_zeros
        is_resting &= channels["nonzero_steps"][rows] < tuning.long_run
        is_resting &= channels["run_values"][rows, 0] == 0
        rested_ns = channels["step_ns"][rows] * lengths[:, 0]
        is_brief = (rested_ns < tuning.rest_days * DAY_NS) | (
            lengths[:, 0] < 2 * channels["longest_rest"][rows]
        )
        is_resting |= is_brief & (channels["is_resting"][rows] != 0)
        ended = np.count_nonzero(lengths[:, 1:], axis=1)
        often_does = lengths[:, 1:].sum(axis=1) >= tuning.sluggish_run * holds * ended
        return np.asarray(is_resting | often_does | (lengths[:, 0] < RUNS * holds))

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
            filled, packet, index = _run(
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


@lean_kernel
def _run(
    channels: Any, batch: Batch, begin: int, resume: int, plans: Any, scratch: Floats, reports: Any
) -> tuple[int, int, int]:
    """Go on from a packet and a sample, until the batch ends or that packet's cycles need upkeep.

    Returns how many of `reports` it has filled, and where to go on from.
    """
    plan, count = plans[0], 0
    for packet in range(begin, len(batch.rows)):
        row = batch.rows[packet]
        channel, first = channels[row], batch.bounds[packet]
        for index in range(max(first, resume), batch.bounds[packet + 1]):
            time_ns = batch.start_ns[packet] + round((index - first) * 1e9 / channel.rate)
            sample = batch.samples[index]
            if not abs(sample) < LARGEST_SAMPLE:
                continue
            if not math.isnan(channel.sample):
                wraps.unwrap(channel, sample, time_ns, plan.tuning)
            ends_step = _add_sample(channel, sample, time_ns, plan.tuning.stale_step)
            if not ends_step:
                continue
            if _step(channel, plan):
                # Before the noise is measured again, which this reading would raise.
                if swings.report(channel, plan, reports[count]):
                    reports[count].row, count = row, count + 1
                if _follow(channel, plan, scratch, reports[count]):
                    reports[count].row, count = row, count + 1
            if cycles.needs_upkeep(channel):
                return count, packet, index + 1
    return count, len(batch.rows), 0


@step
def _add_sample(channel: Any, sample: float, time_ns: int, stale_step: int) -> bool:
    """Returns whether the sample completes a step."""
    is_stale = abs(time_ns - channel.latest_ns) > stale_step * channel.step_ns
    if is_stale or channel.samples % channel.step_samples == 0:
        channel.began_ns, channel.samples, channel.sum = time_ns, 0, 0.0
    move = abs(sample - channel.sample)
    if channel.step_samples > 1 and 0 < move < (channel.sample_quantum or math.inf):
        channel.sample_quantum = move
    channel.latest_ns, channel.sample = time_ns, sample
    channel.samples, channel.sum = channel.samples + 1, channel.sum + sample
    return bool(channel.samples == channel.step_samples)


@step
def _step(channel: Any, plan: Plan) -> bool:
    """End a step. Returns whether it is a new reading."""
    value, time_ns, was_held = channel.sum / channel.samples, channel.began_ns, channel.hold > 1
    new_cycle = channel.steps > 0 and cycles.learn(channel, value, time_ns, plan.tuning)
    channel.stepped_ns = time_ns
    readings.update_runs(channel, value, plan.tuning)
    if channel.hold > 1 and not was_held:
        readings.drop_repeats(channel)
    if readings.is_held_over(channel) and not new_cycle:
        return False
    readings.add(channel, value, time_ns, new_cycle, plan.tuning)
    return True


@step
def _follow(channel: Any, plan: Plan, scratch: Floats, report: Any) -> bool:
    """Look for a change in the readings. Returns whether it has filled `report`."""
    changes.grow_older(channel, plan)
    is_measured = not changes.follow_discrete(channel, plan)
    if is_measured and changes.follow_measured(channel, scratch, plan):
        return changes.report(channel, channel.weak_change, plan, report)
    return channel.change.open and changes.report(channel, channel.change, plan, report)
