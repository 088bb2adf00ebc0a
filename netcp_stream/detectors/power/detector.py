"""Runs the power filter over a batch of packets."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray
from pydantic import PositiveFloat

from netcp_core.jit import kernel
from netcp_stream.detectors.base import DetectorSettings
from netcp_stream.detectors.batch import Batch, Floats, Integers
from netcp_stream.detectors.findings import RECORD, WEAKEST, Finding
from netcp_stream.detectors.onset_detector import OnsetDetector
from netcp_stream.detectors.power import scan
from netcp_stream.detectors.power.describe import describe, describe_spike, time_onset
from netcp_stream.detectors.power.state import CHANNEL, COLUMNS, UNFILTERED, Plan
from netcp_stream.detectors.power.whitening import absorb, screen
from netcp_stream.detectors.table import Table
from netcp_stream.presets import Preset
from netcp_stream.snapshots import Kept

PASS, STOP = (1.0, 0.0, 0.0, 0.0, 0.0), (0.0, 0.0, 0.0, 0.0, 0.0)


Band = tuple[PositiveFloat, PositiveFloat]


class PowerSettings(DetectorSettings):
    """Durations are in seconds."""

    bands: tuple[Band, Band, Band]  # Hz, lowest first
    step: PositiveFloat  # power is summed over steps this long
    head: PositiveFloat  # a rise must outlast this,
    patience: PositiveFloat  # and has this much longer to prove itself
    reference: PositiveFloat  # against the power over this long before it
    memory: PositiveFloat  # the noise model forgets over this time
    warm_up: PositiveFloat
    threshold: PositiveFloat  # the score at which an onset is as likely as not

    @property
    def lowest_frequency(self) -> float:
        return self.bands[0][0]


class PowerDetector(OnsetDetector):
    """Looks for a lasting rise in the whitened power of three frequency bands."""

    name = "power"
    Settings = PowerSettings

    table: Kept[Table]

    def __init__(self, preset: Preset, settings: PowerSettings) -> None:
        def steps(seconds: float) -> int:
            return max(1, round(seconds / settings.step))

        super().__init__(preset, settings)
        self.warm_up = settings.warm_up
        head = steps(max(settings.head, preset.min_duration))
        self._plan = Plan(
            threshold=preset.threshold(settings.threshold),
            head=head,
            shortest=head + max(3, steps(settings.head / 2)),
            longest=head + max(4, steps(settings.patience)),
            reference=steps(settings.reference),
            memory=steps(settings.memory),
            warm_up=steps(settings.warm_up),
            spikes=preset.min_duration == 0,
        )
        kept = self._plan.longest + self._plan.reference + scan.UNREST_STEPS
        self._totals = np.zeros((kept + 1, COLUMNS))
        self.table = Table(channel=CHANNEL, powers=np.dtype((float, (kept, COLUMNS))))

    def start(self, row: int, channel: str, rate: float) -> None:
        super().start(row, channel, rate)
        self.table.clear(row)
        self._tune(row, rate)

    def _tune(self, row: int, rate: float) -> None:
        channel = self.table["channel"][row]
        size = max(1, math.ceil(self.settings.step * rate - 0.25))
        channel["rate"] = rate
        channel["step_samples"] = size
        # The margin keeps two onsets `min_gap` apart after each is timed to the sample.
        channel["gap_steps"] = max(
            self._plan.shortest, math.ceil(self.preset.min_gap * rate / size) + 3
        )
        channel["flat_samples"] = max(16, 5 * size)
        channel["unrest"] = 1.0
        # A slow channel has the same filters as one that just holds the lowest band, slowed down.
        bands = np.array(self.settings.bands) * min(1.0, rate / 2.5 / self.settings.bands[0][1])
        sections = [_butterworth(bands[0, 0] / rate, high_pass=True)]
        for band, (low, high) in enumerate(bands):
            top = high if high < 0.45 * rate else rate / 2
            present = low < 0.4 * rate
            sections.append(_butterworth(low / rate, high_pass=True) if present else STOP)
            sections.append(_butterworth(top / rate, high_pass=False) if top == high else PASS)
            channel["edges"][band] = low, top
            channel["freedom"][band] = 2 * (top - low) * size / rate if present else 0.0
        channel["freedom"][UNFILTERED] = size
        channel["sections"] = sections

    def gap(self, row: int) -> None:
        self.table["channel"]["broken"][row] = 1

    def ready(self, rows: Integers) -> NDArray[np.bool_]:
        return self.table["channel"]["steps"][rows] >= self._plan.warm_up

    def find(self, batch: Batch) -> list[Finding]:
        channels = self.table["channel"]
        # A step has at most one piece of news.
        found = np.empty(batch.most_steps(channels["step_samples"]), RECORD)
        count = _run(channels, self.table["powers"], batch, self._plan, self._totals, found)
        return Finding.from_records(found[:count])


def _butterworth(corner: float, high_pass: bool) -> tuple[float, ...]:
    """A second-order section by the bilinear transform. `corner` is a share of the rate."""
    warped = math.tan(math.pi * corner)
    scale = 1 / (1 + math.sqrt(2) * warped + warped**2)
    gain, sign = (scale, -1) if high_pass else (scale * warped**2, 1)
    feedback = 2 * (warped**2 - 1) * scale, (1 - math.sqrt(2) * warped + warped**2) * scale
    return gain, 2 * sign * gain, gain, *feedback


@kernel
def _run(
    channels: Any, powers: Floats, batch: Batch, plan: Plan, totals: Floats, found: Any
) -> int:
    count = 0
    for packet, row in enumerate(batch.rows):
        channel, first = channels[row], batch.bounds[packet]
        memory = float(plan.memory * channel.step_samples)
        for index in range(first, batch.bounds[packet + 1]):
            sample = screen(channel, batch.samples[index], memory)
            if math.isnan(sample):
                continue
            absorb(channel, sample, memory)
            if channel.samples % channel.step_samples:
                continue
            _close_step(channel, powers[row])
            scan.sum_steps(channel, powers[row], totals)
            scan.learn_noise(channel, totals, plan)
            next_ns = batch.start_ns[packet] + round((index + 1 - first) * 1e9 / channel.rate)
            if _follow(channel, totals, next_ns, plan, found[count]):
                found[count].row = row
                count += 1
    return count


@kernel
def _close_step(channel: Any, powers: Floats) -> None:
    # A coarse channel flickers between two values, so less power than that means nothing.
    flicker = channel.quantum**2 / 4 / channel.step_samples
    for column in range(COLUMNS):
        power = channel.sums[column] / channel.step_samples + flicker * channel.freedom[column]
        powers[channel.steps % len(powers), column] = max(power, 1e-300)
        channel.sums[column] = 0.0
    channel.steps += 1


@kernel
def _follow(channel: Any, totals: Floats, next_ns: int, plan: Plan, onset: Any) -> bool:
    """Update the channel's candidate. Returns whether there is news, put in `onset`."""
    # Until a run of equal samples ends, it may be the start of padding.
    if channel.repeats >= max(4, 2 * channel.step_samples) and channel.repeat_share < 0.5:
        return False
    earliest = max(channel.fence + channel.gap_steps, plan.warm_up)
    oldest = min(plan.longest, channel.steps - earliest)
    age = scan.likeliest_age(channel, totals, oldest, WEAKEST * plan.threshold, plan)
    if age >= plan.shortest:
        step, rise = channel.steps - age, scan.glitch_rise(channel, totals, age, plan)
        if rise:
            # It leaves the candidate alone: should a tail follow after all, it is an onset.
            if (
                not plan.spikes
                or step - channel.spike < plan.shortest
                or channel.bridged >= step - 1
            ):
                return False
            channel.spike = step
            times = time_onset(channel, totals, next_ns, age, oldest, plan)
            onset.time_ns, onset.low_ns, onset.high_ns = times
            describe_spike(channel, rise, plan, onset)
            return True
        strength = scan.onset_strength(channel, totals, age, plan)
        if strength > (WEAKEST if step - channel.onset >= channel.gap_steps else channel.strength):
            channel.onset, channel.strength = step, strength
            times = time_onset(channel, totals, next_ns, age, oldest, plan)
            channel.times[0], channel.times[1], channel.times[2] = times
            if strength >= 1:
                channel.fence = step
            describe(channel, totals, age, plan, onset)
            return True
    return _confirm(channel, totals, plan, onset)


@kernel
def _confirm(channel: Any, totals: Floats, plan: Plan, onset: Any) -> bool:
    """An accepted onset keeps its time, but grows surer as its segment goes on."""
    age = channel.steps - channel.onset
    if channel.onset != channel.fence or channel.strength < 1 or age > plan.longest:
        return False
    strength = scan.onset_strength(channel, totals, age, plan)
    if strength <= 1.1 * channel.strength:
        return False
    channel.strength = strength
    describe(channel, totals, age, plan, onset)
    return True
