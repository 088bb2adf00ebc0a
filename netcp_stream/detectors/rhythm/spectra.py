"""The spectrum of a channel's latest frame, and its usual spectrum."""

import math
from typing import Any

from netcp_core.jit import part, vector_kernel
from netcp_stream.detectors.batch import Floats
from netcp_stream.detectors.rhythm.state import (
    BINS,
    BINS_PER_HZ,
    FRAME,
    KEPT_RATE,
    LOW_PASSES,
    STRIDE,
    Plan,
)
from netcp_stream.detectors.waveform import butterworth, section

MAINS = (50, 60)  # Hz
# Frames are learned from in lessons of this many, and one lesson late, so that the first seconds of
# a seizure do not become usual.
LESSON = 12
# No frame counts as more than this above the usual. A lesson this far below it shows that the usual
# was learned from a fault.
STRANGE = 3.0
# So do two lessons' worth of frames that are all this far above it.
DEAFENING = 6.0


def tune_spectra(channel: Any, rate: float) -> None:
    channel["thinning"] = thinning = max(1, int(rate / KEPT_RATE))
    kept = rate / thinning
    channel["frame_samples"] = max(1, round(FRAME * kept))
    channel["stride_samples"] = max(1, round(STRIDE * kept))
    channel["bins"] = min(BINS, int(0.45 * kept * BINS_PER_HZ))
    channel["hum"] = [round(abs(hum - kept * round(hum / kept)) * BINS_PER_HZ) for hum in MAINS]
    if thinning > 1:
        channel["sections"] = butterworth(BINS / BINS_PER_HZ / rate, high_pass=False)


@part
def absorb(channel: Any, difference: float) -> bool:
    """Take a screened sample. Returns whether it ends a frame."""
    if channel.thinning > 1:
        for index in range(LOW_PASSES):
            difference = section(channel, index, difference)
        channel.skipped = (channel.skipped + 1) % channel.thinning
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
    turn = 2 * math.pi * channel.thinning / channel.rate / BINS_PER_HZ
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
def learn(channel: Any, levels: Floats, plan: Plan) -> None:
    gathering, last = channel.gathered[0], channel.gathered[1]
    for k in range(BINS):
        gathering[k] += min(levels[k], channel.usual[k] + STRANGE) if channel.lessons else levels[k]
    rise = levels[: channel.bins].mean() - channel.usual[: channel.bins].mean()
    channel.deafened = channel.deafened + 1 if channel.lessons and rise > DEAFENING else 0
    channel.frames += 1
    if channel.frames % LESSON:
        return
    if channel.deafened >= 2 * LESSON:
        channel.lessons, gathering[:] = 0, 0.0
        return
    fall = 0.0
    for k in range(channel.bins):
        fall += (channel.usual[k] - gathering[k] / LESSON) / channel.bins
    channel.lessons = 1 if fall > STRANGE else channel.lessons + 1
    # A channel's first lessons cannot wait, and one of them is then learned twice.
    lesson = gathering if channel.lessons * LESSON <= plan.warm_up else last
    pace = 1 / min(channel.lessons, max(1.0, plan.memory / LESSON))
    for k in range(BINS):
        channel.usual[k] += pace * (lesson[k] / LESSON - channel.usual[k])
        last[k], gathering[k] = gathering[k], 0.0
