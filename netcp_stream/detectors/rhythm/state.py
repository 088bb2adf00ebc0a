"""The rhythm detector's tunable values, and what it remembers of a channel.

A *frame* is the stretch of samples behind one spectrum. A bin's *level* is the logarithm of its
power, and its *rise* is that less its *baseline*, the usual level.
"""

from typing import NamedTuple

import numpy as np

from netcp_stream.detectors.waveform import SCREEN

FRAME, STRIDE = 2.0, 0.5  # seconds in a frame, and between two
BINS_PER_HZ = 2
BINS = 45 * BINS_PER_HZ  # Mains hum, at 50 or 60 Hz, lies above them all.
KEPT_RATE = 128  # A faster channel is decimated to between this rate and twice it.
LOW_PASSES = 4  # sections of the filter before decimation
FALL_PATH = 0  # No rhythm uses this bin's path, so low-voltage fast activity does.


class RhythmTuning(NamedTuple):
    """The values that users do not set. Frequencies are in bins, and durations in frames."""

    # The baseline.
    # It learns from epochs this long, one epoch late, so that a seizure's start stays unusual.
    epoch: int = 12
    # No frame counts as more than this above it. An epoch this far below it shows that it was
    # learned from a fault.
    outlier: float = 3.0
    # So do two epochs in which the whole spectrum is this far above it.
    overload: float = 6.0

    # A frame's score.
    # It gains or loses no more than this, so that one blink or pop cannot make or end a rhythm.
    most_gain: float = 2.0
    most_loss: float = 1.5
    # A rise counts up to this. Beyond it only being a peak helps, which a broad artefact is not.
    most_rise: float = 4.5
    # A peak that has risen by less than this was there all along, however sharp it is.
    least_rise: float = 1.2
    # A peak is compared with the bins this far to either side, clear of its own main lobe.
    flank_near: int = 3
    flank_far: int = 7
    # Muscle is the median rise from the first bin up. All of it is taken off the second bin's rise,
    # and less off lower bins.
    muscle_from: int = 25 * BINS_PER_HZ
    muscle_full: int = 40 * BINS_PER_HZ
    # Blinks and movement are the rise beyond `blink_rise` below the first bin. All of that is taken
    # off up to the second bin, and less and less up to the third.
    blink_below: int = 2 * BINS_PER_HZ
    blink_full: int = 3 * BINS_PER_HZ
    blink_end: int = 8 * BINS_PER_HZ
    blink_rise: float = 2.5
    # In low-voltage fast activity the bins below `slow_below` fall by `slow_fall`, while a stretch
    # of `fast_width` bins above `fast_from` rises by `fast_rise`.
    slow_below: int = 10 * BINS_PER_HZ
    slow_fall: float = 1.5
    fast_from: int = 13 * BINS_PER_HZ
    fast_width: int = 4 * BINS_PER_HZ
    fast_rise: float = 1.0

    # Paths.
    # Moving by a bin costs this much score, so that a path cannot collect noise's peaks.
    drift_cost: float = 0.2
    # A path's frequency is its mean over this much gained score.
    frequency_memory: float = 3.0
    # Seizures evolve. A rhythm that has moved by fewer bins needs so many times the score.
    evolved: float = 2.0
    steady_cost: float = 2.0
    # A rhythm that stays between the first two is alpha. A steady one up to the third is a spindle.
    alpha_low: float = 7.75 * BINS_PER_HZ
    alpha_high: float = 13.0 * BINS_PER_HZ
    spindle_high: float = 15.0 * BINS_PER_HZ
    # A finding is reported again when its strength has grown by this factor.
    revision: float = 1.1


class Plan(NamedTuple):
    """The settings as the kernels read them. Durations are in frames."""

    threshold: float
    rise: float
    lowest: int  # bin
    memory: int
    warm_up: int
    min_duration: int
    oldest_onset: int  # no onset is dated further back
    min_gap: int  # a channel is quiet for this long between two rhythms
    tuning: RhythmTuning


# A path is the best run of frames that ends in its bin.
PATH = np.dtype(
    [
        ("score", "f8"),
        ("frames", "f8"),
        ("gained", "f8"),  # its score but for the losses
        ("origin", "f8"),  # its mean bin as it began
        ("centre", "f8"),  # its mean bin of late
    ]
)

CHANNEL = np.dtype(
    [
        *SCREEN,
        # Fixed by the rate.
        ("decimation", "i8"),
        ("frame_samples", "i8"),  # after decimation, like all counts below
        ("stride_samples", "i8"),
        ("bins", "i8"),  # those in use
        ("hum", "i8", (2,)),  # the bins into which a slow channel aliases the mains
        ("sections", "f8", (LOW_PASSES, 5)),
        # The samples.
        ("delays", "f8", (LOW_PASSES, 2)),
        ("skipped", "i8"),
        ("run", "i8"),  # since the last gap
        ("recent", "f8", (round(2 * KEPT_RATE * FRAME),)),
        # The baseline.
        ("frames", "i8"),
        ("baseline", "f8", (BINS,)),
        ("epochs", "i8"),  # that it was learned from
        ("overloaded", "i8"),  # frames for which the whole spectrum has been far above it
        ("epoch_sums", "f8", (2, BINS)),  # the levels of the present epoch, and of the last
        # The search.
        ("paths", PATH, (BINS,)),
        ("reported", "f8"),  # the strength of the present rhythm, as last reported
        ("times", "i8", (3,)),  # its time, low and high
        ("quiet", "i8"),  # frames since any path was strong
    ],
    align=True,
)
