"""What the rhythm detector remembers of a channel, and the settings that its kernels read."""

from typing import NamedTuple

import numpy as np

from netcp_stream.detectors.waveform import SCREEN

FRAME, STRIDE = 2.0, 0.5  # seconds in a spectrum, and between two
BINS_PER_HZ = 2
BINS = 45 * BINS_PER_HZ  # Mains hum, at 50 or 60 Hz, lies above them all.
# A faster channel is thinned to between this rate and twice it.
KEPT_RATE = 128
LOW_PASSES = 4

# A path is the best run of frames that ends in its bin.
PATH = np.dtype(
    [
        ("score", "f8"),
        ("frames", "f8"),
        ("earned", "f8"),  # its score but for the losses
        ("origin", "f8"),  # its mean bin as it began,
        ("centre", "f8"),  # and of late
    ]
)

CHANNEL = np.dtype(
    [
        *SCREEN,
        # Fixed by the rate.
        ("thinning", "i8"),
        ("frame_samples", "i8"),  # after thinning, like all counts below
        ("stride_samples", "i8"),
        ("bins", "i8"),  # those in use
        ("hum", "i8", (2,)),  # the bins into which a slow channel folds the mains
        ("sections", "f8", (LOW_PASSES, 5)),
        # The samples.
        ("delays", "f8", (LOW_PASSES, 2)),
        ("skipped", "i8"),
        ("run", "i8"),  # since the last gap
        ("recent", "f8", (round(2 * KEPT_RATE * FRAME),)),
        # The usual spectrum. Powers are logarithms.
        ("frames", "i8"),
        ("usual", "f8", (BINS,)),
        ("lessons", "i8"),
        ("deafened", "i8"),  # frames for which the whole spectrum has been far above it
        ("gathered", "f8", (2, BINS)),  # the sums of the lesson being gathered, and of the last
        # The search.
        ("paths", PATH, (BINS,)),
        ("told", "f8"),  # the strength of the present rhythm, as last told
        ("times", "i8", (3,)),  # its time, low and high
        ("quiet", "i8"),  # frames since any path was strong
    ],
    align=True,
)


class Plan(NamedTuple):
    """Durations are in frames."""

    threshold: float
    rise: float
    lowest: int  # bin
    memory: int
    warm_up: int
    lasting: int
    reach: int  # no onset is dated further back
    rest: int  # a channel is quiet for this long between two rhythms
