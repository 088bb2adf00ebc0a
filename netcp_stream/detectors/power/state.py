"""What the power filter remembers of a channel, and the settings that its kernels read."""

from typing import NamedTuple

import numpy as np

ORDER = 8  # of the autoregression that whitens the noise
BANDS = 3
# A step's power has one more column, for the differences of the samples as they came. No filter
# rings in it, so it shows how long a glitch really lasted.
UNFILTERED = BANDS
COLUMNS = BANDS + 1
KEPT_SAMPLES = 512  # of the whitened signal, for timing an onset to the sample

# Rows of `sections`: the high-pass before the whitening, then a high- and a low-pass for each band.
SECTIONS = 1 + 2 * BANDS

CHANNEL = np.dtype(
    [
        # Fixed by the rate.
        ("rate", "f8"),
        ("step_samples", "i8"),
        ("gap_steps", "i8"),
        ("flat_samples", "i8"),
        ("sections", "f8", (SECTIONS, 5)),  # b0, b1, b2, a1, a2
        ("edges", "f8", (BANDS, 2)),  # Hz
        ("freedom", "f8", (COLUMNS,)),  # independent samples in a step; 0 for a band past Nyquist
        # The input.
        ("started", "i8"),
        ("broken", "i8"),  # the next sample does not follow on from `previous`
        ("previous", "f8"),
        ("difference", "f8"),
        ("offset", "f8"),
        ("missing", "i8"),  # the length of the present run of missing samples,
        ("repeats", "i8"),  # and of equal ones
        ("repeat_share", "f8"),
        ("quantum", "f8"),  # the smallest difference seen
        ("bridged", "i8"),  # the last step in which a missing sample was bridged
        # The filters.
        ("samples", "i8"),
        ("delays", "f8", (SECTIONS, 2)),
        ("backward", "f8", (ORDER,)),
        ("cross", "f8", (ORDER,)),
        ("energy", "f8", (ORDER,)),
        ("fast_power", "f8"),
        ("slow_power", "f8"),
        ("whitened", "f8", (KEPT_SAMPLES,)),
        ("sums", "f8", (COLUMNS,)),
        # The noise.
        ("steps", "i8"),
        ("noise", "f8", (COLUMNS,)),
        ("unrest", "f8", (COLUMNS,)),  # how much more its power varies than Gaussian noise's
        # The search.
        ("fence", "i8"),  # the step at which the present segment began
        ("onset", "i8"),  # the latest candidate's step,
        ("strength", "f8"),  # its strength,
        ("times", "i8", (3,)),  # and its time, low and high
        ("spike", "i8"),  # the latest spike's step
    ],
    align=True,
)


class Plan(NamedTuple):
    """Durations are in steps."""

    threshold: float
    head: int  # power must outlast this
    shortest: int  # an onset is first scored this long after it,
    longest: int  # and last
    reference: int  # it is compared with this long before it
    memory: int
    warm_up: int
    spikes: bool  # whether to report them
