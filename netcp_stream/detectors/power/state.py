"""What the power detector remembers of a channel, and the settings that its kernels read."""

from typing import NamedTuple

import numpy as np

from netcp_stream.detectors.findings import RECORD
from netcp_stream.detectors.waveform import SCREEN

ORDER = 8  # of the autoregression that whitens the noise
KEPT_SAMPLES = 512  # of the whitened signal, for timing an onset to the sample

# The columns of a step's power.
UNFILTERED = 0  # of the differences: no filter rings in it, so it shows how long a glitch lasted
PLAIN = 1  # before whitening,
ABOVE = 2  # and the part of that from samples above zero
WIDE = 3  # before whitening, with the long periods too
LOW_BANDS = 4  # the three of the settings, whitened
HIGH_BANDS = 7  # up to three more, which fill the spectrum above those
COLUMNS = 10

BLOCK = 8  # steps; swells are measured in blocks,
BLOCKS = 7  # by the median of this many

CHANNEL = np.dtype(
    [
        *SCREEN,
        # Fixed by the rate.
        ("step_samples", "i8"),
        ("gap_steps", "i8"),
        ("columns", "i8"),  # those in use
        ("sections", "f8", (2 * COLUMNS, 5)),  # a high-pass and a low-pass for each column
        ("edges", "f8", (COLUMNS, 2)),  # Hz
        ("freedom", "f8", (COLUMNS,)),  # independent samples in a step
        # The filters.
        ("samples", "i8"),
        ("delays", "f8", (2 * COLUMNS, 2)),
        ("backward", "f8", (ORDER,)),
        ("cross", "f8", (ORDER,)),
        ("energy", "f8", (ORDER,)),
        ("fast_power", "f8"),
        ("slow_power", "f8"),
        ("whitened", "f8", (KEPT_SAMPLES,)),
        ("sums", "f8", (COLUMNS,)),
        ("steps", "i8"),
        ("next_ns", "i8"),  # the end of the latest step
        # The noise.
        ("noise", "f8", (COLUMNS,)),
        ("unrest", "f8", (COLUMNS,)),  # how much more its power varies than Gaussian noise's
        ("weight", "f8", (COLUMNS,)),  # of a step in a score
        # Arrivals. All the integers are steps.
        ("break_step", "i8"),  # the first after the latest gap
        ("fence", "i8"),  # where the present segment began
        ("onset", "i8"),  # the latest candidate,
        ("strength", "f8"),  # its strength,
        ("times", "i8", (3,)),  # and its time, low and high
        ("spike", "i8"),
        ("pulse", "i8"),
        # Swells. Powers are logarithms.
        ("blocks", "i8"),
        ("block_powers", "f8", (COLUMNS, BLOCKS)),
        ("floor", "f8", (COLUMNS,)),
        ("floor_at_rest", "f8", (COLUMNS,)),  # as it was before it was last lifted
        ("wander", "f8", (COLUMNS,)),  # the mean distance from the floor
        ("calm", "i8", (COLUMNS,)),  # the last step near the floor
        ("lifted_until", "i8"),  # till this step the floor keeps up with a change already known
        ("swell", RECORD),  # the latest,
        ("swell_column", "i8"),  # and where it is, or 0 once it is settled
        # A finding that has yet to last for the minimum duration.
        ("waiting", RECORD),  # of no strength if there is none
        ("waiting_floor", "f8", (COLUMNS,)),  # what it rose from,
        ("waiting_peak", "f8"),  # and how far
    ],
    align=True,
)


class Plan(NamedTuple):
    """Durations are in steps."""

    threshold: float
    pulse: float  # the rise in power at which a pulse is as likely as not
    swell: float  # the logarithm of the rise that is a swell in any noise
    boost: float  # multiplies the strength of a swell
    head: int  # an arrival must outlast this
    shortest: int  # it is first scored this long after it,
    late: int  # has lasted once it is this old,
    longest: int  # and is last scored at this age
    reference: int  # it is compared with this long before it
    memory: int
    warm_up: int
    pulse_gap: int  # the least time between two pulses
    reach: int  # no onset is dated further back
    lasting_ns: int  # the minimum duration
