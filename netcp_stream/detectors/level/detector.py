"""Runs the level filter over a batch of packets.

A step is one sample, or the mean of a tick's samples where a channel is faster than the tick.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from pydantic import PositiveFloat

from netcp_core.jit import kernel
from netcp_stream.detectors.base import DetectorSettings
from netcp_stream.detectors.batch import LARGEST_SAMPLE, Batch, Floats, Integers
from netcp_stream.detectors.findings import (
    LEVEL,
    RECORD,
    VARIANCE,
    WEAKEST,
    Finding,
)
from netcp_stream.detectors.level import splits
from netcp_stream.detectors.onset_detector import OnsetDetector
from netcp_stream.detectors.table import Table
from netcp_stream.presets import Preset
from netcp_stream.snapshots import Kept

KEPT = 256  # steps: the most that the two segments hold together
SHORTEST = 5  # steps that a new segment needs before it is scored,
PATIENCE = 55  # and how many more it has to prove itself
# Loggers skip a sample now and then. Only a hole of this many steps begins a new segment.
LONGEST_HOLE = 10
# Unrest is learned over this many steps, from scores of at most this.
MEMORY = 600
UNREST_LIMIT = 10.0
FIRST_UNREST = 4.0  # a channel is distrusted until it is known

CHANNEL = np.dtype(
    [
        ("rate", "f8"),
        ("step_samples", "i8"),
        ("gap_steps", "i8"),
        ("latest_ns", "i8"),  # of the latest sample
        ("samples", "i8"),  # in the present step,
        ("sum", "f8"),  # and their sum
        ("steps", "i8"),
        ("values", "f8", (KEPT,)),
        ("times", "i8", (KEPT,)),
        ("quantum", "f8"),  # the smallest difference seen
        ("motion", "f8"),  # the mean absolute difference,
        ("motion_squared", "f8"),  # and the mean squared one
        ("unrest", "f8"),  # how much more the level wanders than the model expects
        ("fence", "i8"),  # the step at which the present segment began
        ("onset", "i8"),  # the latest candidate's step,
        ("strength", "f8"),  # and its strength
    ],
    align=True,
)


class Plan(NamedTuple):
    threshold: float
    shortest: int
    longest: int


class LevelSettings(DetectorSettings):
    threshold: PositiveFloat = 20.0  # the score at which an onset is as likely as not


class LevelDetector(OnsetDetector):
    """Looks for a step in level or in variance, beyond drift and autocorrelation."""

    name = "level"
    Settings = LevelSettings

    table: Kept[Table]

    def __init__(self, preset: Preset, settings: LevelSettings) -> None:
        super().__init__(preset, settings)
        threshold = preset.threshold(settings.threshold)
        shortest = min(max(SHORTEST, preset.ticks(preset.min_duration)), KEPT // 2)
        self._plan = Plan(threshold, shortest, shortest + PATIENCE)
        self._scratch = np.zeros((2, KEPT))
        self.table = Table(channel=CHANNEL)

    def start(self, row: int, channel: str, rate: float) -> None:
        super().start(row, channel, rate)
        self.table.clear(row)
        self._tune(row, rate)

    def _tune(self, row: int, rate: float) -> None:
        channel = self.table["channel"][row]
        size = max(1, round(self.preset.tick * rate))
        least = self.preset.ticks(self.preset.min_gap)
        channel["rate"] = rate
        channel["step_samples"] = size
        channel["gap_steps"] = max(least, math.ceil(self.preset.min_gap * rate / size)) + 1
        channel["unrest"] = FIRST_UNREST

    def ready(self, rows: Integers) -> NDArray[np.bool_]:
        channels = self.table["channel"]
        return channels["steps"][rows] >= channels["gap_steps"][rows] + self._plan.shortest

    def find(self, batch: Batch) -> list[Finding]:
        channels = self.table["channel"]
        found = np.zeros(batch.most_steps(channels["step_samples"]), RECORD)
        return Finding.from_records(
            found[: _run(channels, batch, self._plan, self._scratch, found)]
        )


@kernel
def _run(channels: Any, batch: Batch, plan: Plan, scratch: Floats, found: Any) -> int:
    count = 0
    for packet, row in enumerate(batch.rows):
        channel, first = channels[row], batch.bounds[packet]
        for index in range(first, batch.bounds[packet + 1]):
            time_ns = batch.start_ns[packet] + round((index - first) * 1e9 / channel.rate)
            sample = batch.samples[index]
            if not (abs(sample) < LARGEST_SAMPLE and _absorb(channel, sample, time_ns)):
                continue
            if _follow(channel, plan, scratch, found[count]):
                found[count].row = row
                count += 1
    return count


@kernel
def _absorb(channel: Any, sample: float, time_ns: int) -> bool:
    """Returns whether the sample completes a step."""
    if abs(time_ns - channel.latest_ns) > LONGEST_HOLE * channel.step_samples * 1e9 / channel.rate:
        channel.fence, channel.samples, channel.sum = channel.steps, 0, 0.0
        channel.strength = 0.0
    channel.latest_ns = time_ns
    slot = channel.steps % KEPT
    if channel.samples == 0:
        channel.times[slot] = time_ns
    channel.samples += 1
    channel.sum += sample
    if channel.samples < channel.step_samples:
        return False
    channel.values[slot] = channel.sum / channel.samples
    if channel.steps:
        _learn_motion(channel, abs(channel.values[slot] - channel.values[slot - 1]))
    channel.steps, channel.samples, channel.sum = channel.steps + 1, 0, 0.0
    return True


@kernel
def _learn_motion(channel: Any, change: float) -> None:
    if change and (channel.quantum == 0 or change < channel.quantum):
        channel.quantum = change
    if channel.steps > channel.gap_steps and channel.motion > 0:
        change = min(change, 5 * channel.motion_squared / channel.motion)
    pace = 1 / min(MEMORY, channel.steps)
    channel.motion += pace * (change - channel.motion)
    channel.motion_squared += pace * (change**2 - channel.motion_squared)


@kernel
def _resolution(channel: Any) -> float:
    """The sensor's step, even where a little jitter has been added to its few values.

    Such a sensor moves seldom and far. For Gaussian noise the two terms cancel.
    """
    jump = channel.motion_squared / max(channel.motion, 1e-300) - math.pi / 2 * channel.motion
    return float(max(channel.quantum, jump))


@kernel
def _follow(channel: Any, plan: Plan, scratch: Floats, onset: Any) -> bool:
    """Update the channel's candidate. Returns whether there is news of it, put in `onset`."""
    # An accepted onset is scored on until the next could begin, and only then ends its segment.
    if channel.strength >= 1 and channel.steps - channel.onset >= channel.gap_steps:
        channel.fence, channel.strength = channel.onset, 0.0
    count = min(KEPT, channel.steps - channel.fence)
    oldest = min(plan.longest, count - channel.gap_steps)
    if oldest < plan.shortest or channel.quantum == 0:
        return False
    split, what, strength = _best_split(channel, count, oldest, plan, scratch)
    moved = abs(channel.steps - split.age - channel.onset)
    is_new = channel.strength < 1 and moved >= channel.gap_steps
    if strength <= max(WEAKEST, 0.0 if is_new else channel.strength) or split.age < plan.shortest:
        return False
    if channel.strength >= 1 and moved >= channel.gap_steps // 2:
        return False
    channel.onset, channel.strength = channel.steps - split.age, strength
    onset.time_ns = channel.times[channel.onset % KEPT]
    onset.low_ns = min(channel.times[(channel.steps - split.oldest - 1) % KEPT], onset.time_ns)
    onset.high_ns = max(channel.times[(channel.steps - split.newest) % KEPT], onset.time_ns)
    onset.strength, onset.what, onset.size, onset.shift = strength, what, split.size, split.shift
    return True


@kernel
def _best_split(
    channel: Any, count: int, oldest: int, plan: Plan, scratch: Floats
) -> tuple[splits.Split, int, float]:
    """The better of the two kinds of split of the last `count` steps, its kind and its strength."""
    values, fits = scratch[0, :count], scratch[1]
    latest = channel.values[(channel.steps - 1) % KEPT]
    for place in range(count):
        values[place] = channel.values[(channel.steps - count + place) % KEPT] - latest
    floor = max(_resolution(channel) ** 2 / 4, 1e-300)
    variance = splits.best_variance_split(values, oldest, floor, fits)
    splits.remove_line(values)
    level = splits.best_level_split(values, oldest, floor, fits)
    level_score = level.score / max(1.0, channel.unrest)
    if channel.strength < 1:
        # Under the model, twice the score of a split chosen in advance averages 1.
        usual = min(splits.level_step(values, oldest, floor).score, UNREST_LIMIT)
        channel.unrest += (2 * usual - channel.unrest) / min(MEMORY, channel.steps)
    if variance.score > level_score and variance.age >= 2 * SHORTEST:
        return variance, VARIANCE, variance.score / plan.threshold
    return level, LEVEL, level_score / plan.threshold
