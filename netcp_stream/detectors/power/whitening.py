"""One sample at a time: screening, high-pass, adaptive whitening and the band filters."""

from typing import Any

from netcp_core.jit import kernel
from netcp_stream.detectors.batch import LARGEST_SAMPLE
from netcp_stream.detectors.power.state import BANDS, KEPT_SAMPLES, ORDER, UNFILTERED

# So few missing samples are bridged. Losing the next second to each would blind a lossy link.
LONGEST_BRIDGE = 3
# Power beyond this many times the usual is an event, and counts for less in the noise model.
LOUD = 3.0
# The fit sees white noise of this share of the power added. Else it would amplify the empty end of
# the spectrum without limit, and that is where a digitiser's filter rings ahead of a sharp onset.
WHITE_FLOOR = 0.03


@kernel
def screen(channel: Any, sample: float, memory: float) -> float:
    """The sample less the channel's offset, or NaN if it is missing or padding."""
    if not abs(sample) < LARGEST_SAMPLE:
        channel.missing += 1
        if channel.broken or not channel.started or channel.missing > LONGEST_BRIDGE:
            channel.broken = 1
            return float("nan")
        channel.bridged = channel.steps
        channel.difference = 0.0
        return float(channel.previous - channel.offset)
    channel.missing = 0
    change = sample - channel.previous
    channel.repeats = channel.repeats + 1 if change == 0 else 0
    # A run of equal samples is ordinary on a coarse channel, and padding on any other.
    flat = channel.repeats >= channel.flat_samples and channel.repeat_share < 0.5
    if flat or not channel.started or (channel.samples == 0 and change == 0):
        channel.offset += change
        channel.previous = sample
        channel.started = channel.broken = 1
        return float("nan")
    if channel.broken:
        # Take up the jump, so that the filters do not ring, and begin a new segment.
        channel.offset += change
        channel.fence = channel.steps + 1
        channel.broken = 0
        change = 0.0
    elif change != 0 and (channel.quantum == 0 or abs(change) < channel.quantum):
        channel.quantum = abs(change)
    pace = 1 / min(memory, channel.samples + 1)
    channel.repeat_share += pace * ((channel.repeats > 0) - channel.repeat_share)
    channel.difference = change
    channel.previous = sample
    return float(sample - channel.offset)


@kernel
def absorb(channel: Any, sample: float, memory: float) -> None:
    """Add a screened sample to the power of the present step."""
    white = _whiten(channel, _section(channel, 0, sample), memory)
    channel.whitened[channel.samples % KEPT_SAMPLES] = white
    channel.samples += 1
    for band in range(BANDS):
        passed = _section(channel, 2 * band + 2, _section(channel, 2 * band + 1, white))
        channel.sums[band] += passed * passed
    channel.sums[UNFILTERED] += channel.difference**2


@kernel
def _section(channel: Any, index: int, sample: float) -> float:
    """A second-order section in transposed direct form II."""
    taps, delays = channel.sections, channel.delays
    out = taps[index, 0] * sample + delays[index, 0]
    delays[index, 0] = taps[index, 1] * sample - taps[index, 3] * out + delays[index, 1]
    delays[index, 1] = taps[index, 2] * sample - taps[index, 4] * out
    return float(out)


@kernel
def _whiten(channel: Any, sample: float, memory: float) -> float:
    """The prediction error of a lattice filter, fitted by Burg's method with forgetting.

    Its reflection coefficients cannot leave [-1, 1], so no input makes it unstable.
    """
    settled = channel.samples > 6 * ORDER and channel.slow_power > 0
    weight = 1.0
    if settled and channel.fast_power > LOUD * channel.slow_power:
        weight = LOUD * channel.slow_power / channel.fast_power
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
