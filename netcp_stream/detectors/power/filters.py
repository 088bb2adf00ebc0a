"""One sample at a time: high-pass, adaptive whitening and the band filters."""

import math
from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import Any

import numpy as np

from netcp_core.jit import exact_step
from netcp_stream.detectors.batch import Floats
from netcp_stream.detectors.power.state import (
    ABOVE,
    COLUMNS,
    HIGH_BANDS,
    KEPT_SAMPLES,
    LOW_BANDS,
    ORDER,
    PLAIN,
    UNFILTERED,
    WIDE,
)
from netcp_stream.detectors.waveform import PASS, butterworth, high_pass_of_differences, section

Band = tuple[float, float]

# The corners of the two high-passes, over the foot of the lowest band.
PLAIN_CORNER, WIDE_CORNER = 2.0, 0.125
PLAIN_SHARE = 0.03  # of the rate: a slow channel cannot spare so much of its spectrum
# A high band spans two octaves, or more where three such would not fill the spectrum.
HIGH_SPAN = 4.0
# Real noise wanders by some percent, so the thousands of samples in a fast channel's step tell no
# more than this many.
MOST_FREEDOM = 8.0
# Power beyond this many times the usual is an event, and counts for less in the noise model.
LOUD = 3.0
# The fit sees white noise of this share of the power added. Else it would amplify the empty end of
# the spectrum without limit, and that is where a digitiser's filter rings ahead of a sharp onset.
WHITE_FLOOR = 0.01


def tune_filters(channel: Any, bands: Sequence[Band]) -> None:
    """Lay the bands over the spectrum that the channel's rate allows."""
    rate, size = channel["rate"], channel["step_samples"]
    # A slow channel has the same filters as one that just holds the lowest band, slowed down.
    slowing = min(1.0, rate / 2.5 / bands[0][1])
    foot = bands[0][0] * slowing
    channel["sections"] = PASS
    plain = np.clip(PLAIN_SHARE * rate, foot, PLAIN_CORNER * foot)
    for column, corner in ((PLAIN, plain), (WIDE, WIDE_CORNER * foot)):
        channel["sections"][2 * column] = high_pass_of_differences(corner / rate)
        channel["edges"][column] = corner, rate / 2
    channel["freedom"][:LOW_BANDS] = min(size, MOST_FREEDOM)
    low_bands = [(low * slowing, high * slowing) for low, high in bands]
    for column, (low, high) in enumerate([*low_bands, *_high_bands(bands[-1][1], rate)], LOW_BANDS):
        if low >= 0.4 * rate:
            break
        top = high if high < 0.45 * rate else rate / 2
        channel["sections"][2 * column] = butterworth(low / rate, high_pass=True)
        if top < rate / 2:
            channel["sections"][2 * column + 1] = butterworth(top / rate, high_pass=False)
        channel["edges"][column] = low, top
        channel["freedom"][column] = min(2 * (top - low) * size / rate, MOST_FREEDOM)
        channel["columns"] = column + 1


def _high_bands(top: float, rate: float) -> Iterator[Band]:
    """From a little below `top` up to half the rate, if that leaves most of an octave."""
    low = 0.8 * top
    count = math.ceil(math.log(rate / 2 / low, HIGH_SPAN)) if rate / 2 >= 1.6 * low else 0
    return pairwise(np.geomspace(low, rate / 2, min(count, COLUMNS - HIGH_BANDS) + 1).tolist())


@exact_step
def absorb(channel: Any, difference: float, memory: float) -> None:
    """Add a screened sample to the power of the present step."""
    plain = section(channel, 2 * PLAIN, difference)
    white = _whiten(channel, plain, memory)
    channel.whitened[channel.samples % KEPT_SAMPLES] = white
    channel.samples += 1
    channel.sums[UNFILTERED] += difference**2
    channel.sums[PLAIN] += plain**2
    channel.sums[ABOVE] += max(plain, 0.0) ** 2
    channel.sums[WIDE] += section(channel, 2 * WIDE, difference) ** 2
    for column in range(LOW_BANDS, channel.columns):
        # Whitening would cancel the tones by which a machine is heard.
        source = white if column < HIGH_BANDS else plain
        passed = section(channel, 2 * column + 1, section(channel, 2 * column, source))
        channel.sums[column] += passed * passed


@exact_step
def close_step(channel: Any, powers: Floats) -> None:
    # A coarse channel flickers between two values, so less power than that means nothing.
    flicker = channel.quantum**2 / 4 / channel.step_samples
    for column in range(channel.columns):
        power = channel.sums[column] / channel.step_samples + flicker * channel.freedom[column]
        powers[channel.steps % len(powers), column] = max(power, 1e-300)
        channel.sums[column] = 0.0
    channel.steps += 1


@exact_step
def silence(channel: Any) -> None:
    """Stop the filters ringing."""
    channel.delays[:] = 0.0
    channel.backward[:] = 0.0
    channel.fast_power = 0.0


@exact_step
def _whiten(channel: Any, sample: float, memory: float) -> float:
    """The prediction error of a lattice filter, fitted by Burg's method with forgetting.

    Its reflection coefficients cannot leave [-1, 1], so no input makes it unstable.
    """
    settled = channel.samples > 6 * ORDER and channel.slow_power > 0
    weight = 1.0
    if settled:
        # An event's first sample is not yet in `fast_power`, but shows in the input.
        loudness = max(channel.fast_power / channel.slow_power, 0.1 * sample**2 / channel.energy[0])
        weight = LOUD / max(LOUD, loudness)
    pace = weight / min(memory, channel.samples + 1)
    forward = backward = sample
    floor = 2 * WHITE_FLOOR * sample**2
    for stage in range(ORDER):
        delayed = channel.backward[stage]
        channel.backward[stage] = backward
        cross, energy = channel.cross[stage], channel.energy[stage]
        reflection = cross / energy if energy > 0 else 0.0
        channel.cross[stage] += pace * (weight * 2 * forward * delayed - cross)
        channel.energy[stage] += pace * (weight * (forward**2 + delayed**2 + floor) - energy)
        forward, backward = forward - reflection * delayed, delayed - reflection * forward
    power = forward * forward
    channel.fast_power = max(0.85 * channel.fast_power + 0.15 * power, 0.3 * power)
    usual = min(power, LOUD**2 * channel.slow_power) if settled else power
    channel.slow_power += (usual - channel.slow_power) / min(memory, channel.samples / 4 + 1)
    return forward
