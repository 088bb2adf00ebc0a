"""The spectrum of a channel's latest frame, its baseline, and the score of what stands out."""

import math
from typing import Any

import numpy as np

from netcp_core.jit import part, vector_kernel
from netcp_stream.detectors.batch import Floats
from netcp_stream.detectors.rhythm.state import (
    BINS,
    BINS_PER_HZ,
    FALL_PATH,
    FRAME,
    KEPT_RATE,
    LOW_PASSES,
    STRIDE,
    Plan,
    RhythmTuning,
)
from netcp_stream.detectors.waveform import butterworth, section

MAINS = (50, 60)  # Hz


def prepare(channel: Any, rate: float) -> None:
    """Fill in the fields that the rate fixes."""
    channel["decimation"] = decimation = max(1, int(rate / KEPT_RATE))
    kept = rate / decimation
    channel["frame_samples"] = max(1, round(FRAME * kept))
    channel["stride_samples"] = max(1, round(STRIDE * kept))
    channel["bins"] = min(BINS, int(0.45 * kept * BINS_PER_HZ))
    channel["hum"] = [round(abs(hum - kept * round(hum / kept)) * BINS_PER_HZ) for hum in MAINS]
    if decimation > 1:
        channel["sections"] = butterworth(BINS / BINS_PER_HZ / rate, high_pass=False)


@part
def add_sample(channel: Any, difference: float) -> bool:
    """Take a screened sample. Returns whether it ends a frame."""
    if channel.decimation > 1:
        for index in range(LOW_PASSES):
            difference = section(channel, index, difference)
        channel.skipped = (channel.skipped + 1) % channel.decimation
        if channel.skipped:
            return False
    channel.recent[channel.run % channel.frame_samples] = difference
    channel.run += 1
    spare = channel.run - channel.frame_samples
    return bool(spare >= 0 and spare % channel.stride_samples == 0)


@vector_kernel
def measure(channel: Any, work: Floats, powers: Floats) -> None:
    """The frame's power in each bin, under a Hann window, by Goertzel's recurrence."""
    size = channel.frame_samples
    turn = 2 * math.pi * channel.decimation / channel.rate / BINS_PER_HZ
    gains, newer, older = work[0], work[1], work[2]
    for k in range(BINS):
        gains[k], newer[k], older[k] = 2 * math.cos(turn * k), 0.0, 0.0
    for index in range(size):
        sample = channel.recent[(channel.run + index) % size]
        sample *= math.sin(math.pi * (index + 0.5) / size) ** 2
        for k in range(BINS):
            newer[k], older[k] = sample + gains[k] * newer[k] - older[k], newer[k]
    # Rounding to the channel's quantum is noise too, and keeps a logarithm finite.
    rounding = size * channel.quantum**2 / 1e4 + 1e-300
    for k in range(BINS):
        power = newer[k] ** 2 + older[k] ** 2 - gains[k] * newer[k] * older[k]
        powers[k] = max(power, 0.0) + rounding


@part
def smooth(powers: Floats, levels: Floats) -> None:
    """The logarithm of each bin's power, with some of its neighbours'."""
    for k in range(BINS):
        around = powers[max(k - 1, 0)] + powers[min(k + 1, BINS - 1)]
        levels[k] = math.log(powers[k] / 2 + around / 4)


@part
def learn_baseline(channel: Any, levels: Floats, plan: Plan) -> None:
    present, last, baseline = channel.epoch_sums[0], channel.epoch_sums[1], channel.baseline
    epoch, outlier = plan.tuning.epoch, plan.tuning.outlier
    for k in range(BINS):
        present[k] += min(levels[k], baseline[k] + outlier) if channel.epochs else levels[k]
    rise = levels[: channel.bins].mean() - baseline[: channel.bins].mean()
    is_overloaded = channel.epochs and rise > plan.tuning.overload
    channel.overloaded = channel.overloaded + 1 if is_overloaded else 0
    channel.frames += 1
    if channel.frames % epoch:
        return
    if channel.overloaded >= 2 * epoch:
        channel.epochs, present[:] = 0, 0.0
        return
    fall = 0.0
    for k in range(channel.bins):
        fall += (baseline[k] - present[k] / epoch) / channel.bins
    channel.epochs = 1 if fall > outlier else channel.epochs + 1
    # During the warm-up each epoch is learned at once, so one of them is then learned twice.
    sums = present if channel.epochs * epoch <= plan.warm_up else last
    pace = 1 / min(channel.epochs, max(1.0, plan.memory / epoch))
    for k in range(BINS):
        baseline[k] += pace * (sums[k] / epoch - baseline[k])
        last[k], present[k] = present[k], 0.0


@part
def score(channel: Any, powers: Floats, rises: Floats, plan: Plan, gains: Floats) -> None:
    """Fill `gains` with what each bin adds to a path: its rise, plus its height over its flanks."""
    tuning, muscle = plan.tuning, 0.0
    if channel.bins > tuning.muscle_from:
        muscle = max(0.0, np.median(rises[tuning.muscle_from : channel.bins]))
    blink = max(0.0, rises[1 : tuning.blink_below].mean() - tuning.blink_rise)
    gains[:] = -tuning.most_loss
    for k in range(plan.lowest, channel.bins):
        if min(abs(k - channel.hum[0]), abs(k - channel.hum[1])) <= tuning.flank_near:
            rises[k] = 0.0
            continue
        flanks = 0.0
        for offset in range(tuning.flank_near, tuning.flank_far):
            flanks += powers[max(k - offset, 0)] + powers[min(k + offset, channel.bins - 1)]
        flanks /= 2 * (tuning.flank_far - tuning.flank_near)
        peak = rises[k] + channel.baseline[k] - math.log(flanks)
        rise = min(rises[k] - muscle * min(1.0, k / tuning.muscle_full), tuning.most_rise)
        blink_share = (tuning.blink_end - k) / (tuning.blink_end - tuning.blink_full)
        rise -= blink * min(1.0, max(0.0, blink_share))
        gain = min(rise + peak - plan.rise, rises[k] - tuning.least_rise)
        gains[k] = min(max(gain, -tuning.most_loss), tuning.most_gain)
    if channel.bins > tuning.fast_from + tuning.fast_width:
        fall = -rises[plan.lowest : tuning.slow_below].mean() - tuning.slow_fall
        first = fast_stretch(channel, rises, tuning)
        rise = rises[first : first + tuning.fast_width].mean() - tuning.fast_rise
        gains[FALL_PATH] = min(max(2 * min(fall, rise), -tuning.most_loss), tuning.most_gain / 2)


@part
def fast_stretch(channel: Any, rises: Floats, tuning: RhythmTuning) -> int:
    """The first bin of the stretch of fast bins that has risen most."""
    best, most, width = tuning.fast_from, -math.inf, tuning.fast_width
    for first in range(tuning.fast_from, channel.bins - width + 1, width // 2):
        rise = rises[first : first + width].sum()
        if rise > most:
            best, most = first, rise
    return best
