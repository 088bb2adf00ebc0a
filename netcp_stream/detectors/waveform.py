"""What the detectors of waveforms share: screening out what is no signal, and filter sections.

They work on the differences of the samples. So an offset costs no precision, however wild, and the
jump across a gap is simply left out.
"""

import math
from typing import Any, NamedTuple

from netcp_core.jit import exact_step
from netcp_stream.detectors.batch import LARGEST_SAMPLE, Batch, Floats


class ScreenTuning(NamedTuple):
    """What the screen takes for a gap."""

    # So few missing samples are bridged. Losing the next second to each would blind a lossy link.
    longest_bridge: int = 3
    # A run of equal samples is padding once it is this long, in samples and in seconds. Noise of a
    # few counts does not repeat so long by chance.
    flat_samples: int = 16
    flat_seconds: float = 0.2
    # A run that a jump led to may be a swing that is clipped, and has this many times as long to
    # end. A run of zeros is never that.
    clipped_run: int = 10
    # Where this share of the samples repeat, the channel is coarse and no run is padding.
    coarse_share: float = 0.5
    # A difference this many times the usual may be the jump into padding, so it is held back.
    jump: float = 6.0
    # The usual is the root mean square of about this many differences, to keep up with an onset.
    usual_samples: float = 32.0


TUNING = ScreenTuning()

# The fields that `screen` needs in a channel's record.
SCREEN = [
    ("rate", "f8"),
    ("flat_samples", "i8"),
    ("share_memory", "f8"),  # of `repeat_share`, in samples
    ("screened", "i8"),
    ("broken", "i8"),  # the next sample does not follow on from `previous`
    ("resumed", "i8"),  # the same for the next difference; its reader clears this
    ("previous", "f8"),
    ("missing", "i8"),  # the length of the present run of missing samples
    ("held", "i8"),  # samples that may yet prove to be padding: a jump, and then repeats
    ("jump", "f8"),
    ("mean_square", "f8"),  # of the recent differences
    ("repeat_share", "f8"),
    ("quantum", "f8"),  # the smallest difference seen
]

Section = tuple[float, float, float, float, float]  # b0, b1, b2, a1, a2
PASS: Section = (1.0, 0.0, 0.0, 0.0, 0.0)


def prepare(channel: Any, rate: float, memory: float) -> None:
    """Fill in the fields that the rate fixes. `memory` is in seconds."""
    channel["rate"] = rate
    channel["flat_samples"] = max(TUNING.flat_samples, round(TUNING.flat_seconds * rate))
    channel["share_memory"] = max(memory * rate, 4 * channel["flat_samples"])


def butterworth(corner: float, high_pass: bool) -> Section:
    """A second-order section by the bilinear transform. `corner` is a share of the rate."""
    warped = math.tan(math.pi * corner)
    scale = 1 / (1 + math.sqrt(2) * warped + warped**2)
    gain, sign = (scale, -1) if high_pass else (scale * warped**2, 1)
    first, second = 2 * (warped**2 - 1) * scale, (1 - math.sqrt(2) * warped + warped**2) * scale
    return gain, 2 * sign * gain, gain, first, second


def high_pass_of_differences(corner: float) -> Section:
    """Given a signal's differences, this gives the signal, high-passed."""
    gain, _, _, first, second = butterworth(corner, high_pass=True)
    return gain, -gain, 0.0, first, second


@exact_step
def section(channel: Any, index: int, sample: float) -> float:
    """One of the channel's `sections`, in transposed direct form II."""
    taps, delays = channel.sections, channel.delays
    out = taps[index, 0] * sample + delays[index, 0]
    delays[index, 0] = taps[index, 1] * sample - taps[index, 3] * out + delays[index, 1]
    delays[index, 1] = taps[index, 2] * sample - taps[index, 4] * out
    return float(out)


def interrupt(channel: Any) -> None:
    """The next sample does not follow on from the last."""
    channel["broken"] = channel["resumed"] = 1
    channel["held"] = channel["missing"] = channel["jump"] = 0


@exact_step
def capacity(channels: Any, batch: Batch) -> int:
    """A bound on the differences that `screen` can release in the course of a batch."""
    count = len(batch.samples)
    for row in batch.rows:
        count += channels[row].held + channels[row].missing
    return int(count)


@exact_step
def screen(channel: Any, sample: float, out: Floats) -> int:
    """Take a sample, and write to `out` the differences that it releases. Returns their number.

    That is usually one, but samples are held back while they may prove to be padding. Padding and
    long runs of missing samples are dropped, and then `resumed` is set.
    """
    if not abs(sample) < LARGEST_SAMPLE:
        channel.missing += 1
        if channel.broken or channel.missing > TUNING.longest_bridge:
            _drop(channel)
        return 0
    change, channel.previous = sample - channel.previous, sample
    # A run of equal samples is ordinary on a coarse channel, and padding on any other.
    coarse = channel.repeat_share >= TUNING.coarse_share
    if change == 0 and (channel.held or not coarse):
        _hold_repeat(channel)
        return 0
    # A leap to exactly zero and back is a converter's filling, however short.
    if channel.jump and change == sample and channel.held > 1:
        _drop(channel)
    if channel.broken:
        channel.broken, out[0] = 0, 0.0
        return 1
    count = 0
    if channel.held:
        count = _release(channel, channel.jump, 1, out, count)
        count = _release(channel, 0.0, channel.held - 1, out, count)
        channel.held, channel.jump = 0, 0.0
    if change**2 > _least_jump_squared(channel) and not channel.missing:
        channel.held, channel.jump = 1, change
        return count
    span, channel.missing = channel.missing + 1, 0
    return _release(channel, change / span, span, out, count)


@exact_step
def time_after(channel: Any, batch: Batch, packet: int, index: int, later: int) -> int:
    """When a difference ends, if `screen` released it and `later` more on taking sample `index`."""
    place = index - batch.bounds[packet] + 1 - later - channel.held
    return int(batch.start_ns[packet] + round(place * 1e9 / channel.rate))


@exact_step
def _least_jump_squared(channel: Any) -> float:
    return float(TUNING.jump**2 * max(channel.mean_square, channel.quantum**2))


@exact_step
def _hold_repeat(channel: Any) -> None:
    if channel.broken:
        return
    channel.held, channel.missing = channel.held + channel.missing + 1, 0
    may_be_clipped = channel.jump != 0 and channel.previous != 0
    if channel.held >= channel.flat_samples * (TUNING.clipped_run if may_be_clipped else 1):
        if channel.quantum:
            _note_repeats(channel, channel.held, 1.0)
        _drop(channel)


@exact_step
def _release(channel: Any, change: float, times: int, out: Floats, count: int) -> int:
    if times:
        if change != 0 and (channel.quantum == 0 or abs(change) * times < channel.quantum):
            channel.quantum = abs(change) * times
        # Bounded, so that a wild value is soon forgotten.
        square = min(change**2, _least_jump_squared(channel))
        channel.mean_square += (square - channel.mean_square) / TUNING.usual_samples
        _note_repeats(channel, times, 0.0 if change else 1.0)
    for index in range(count, count + times):
        out[index] = change
    return count + times


@exact_step
def _note_repeats(channel: Any, samples: int, share: float) -> None:
    channel.screened += samples
    pace = samples / min(channel.share_memory, channel.screened + channel.flat_samples)
    channel.repeat_share += pace * (share - channel.repeat_share)


@exact_step
def _drop(channel: Any) -> None:
    channel.broken = channel.resumed = 1
    channel.held, channel.missing, channel.jump = 0, 0, 0.0
