"""The power detector's tunable values, and what it remembers of a channel.

Power is summed over *steps* of about 40 ms. Steps are named by their age: the step of age `n` is
the `n`th latest, and `totals[n]` is the power summed over the latest `n` steps.
"""

import math
from typing import NamedTuple

import numpy as np

from netcp_stream.detectors.waveform import SCREEN
from netcp_stream.pick import RECORD


class PowerTuning(NamedTuple):
    """The values that users do not set. Durations are in steps, and rises are ratios of power."""

    # Filters.
    # The corners of the two high-passes, over the foot of the lowest band. The first keeps the
    # microseism out of the whitening filter, and the second lets long-period waves be swells.
    high_pass_corner: float = 2.0
    wide_corner: float = 0.125
    # A slow channel cannot spare so much of its spectrum, so the first is at most this share of
    # the rate.
    high_pass_share: float = 0.03
    # A high band spans two octaves, or more where three such would not fill the spectrum.
    high_band_span: float = 4.0
    # Real noise varies by some percent, so the thousands of samples in a fast channel's step have
    # no more degrees of freedom than this.
    most_freedom: float = 8.0
    # The whitening fit sees white noise of this share of the power added. Without it the empty end
    # of the spectrum, where a digitiser rings ahead of a sharp onset, is amplified without limit.
    white_floor: float = 0.01
    # Whitened power beyond this many times the usual is an event, and counts for less in that fit.
    loud: float = 3.0
    # The present power follows each sample by the first share, and leaps to the second share of a
    # loud one, so that an event counts as loud from its start.
    loud_pace: float = 0.15
    loud_attack: float = 0.3
    # Rain and electronics make most rises just above the bands of earthquakes, so the first high
    # band has this weight in a score.
    first_high_weight: float = 0.15

    # Noise.
    # Overdispersion is measured on runs as long as the shortest arrival. A run's rise is capped,
    # so that an event does not pass for noise.
    dispersion_steps: int = 6
    dispersion_cap: float = 20.0
    # A new channel starts at an overdispersion usual for real noise, weighted as so many steps.
    first_dispersion: float = 2.0
    first_dispersion_steps: int = 100
    # The noise level learns from power up to this many standard deviations above itself.
    noise_clip: float = 6.0
    # A noise level this many times the power of all the steps kept was learned from wild samples.
    stale_noise: float = 8.0
    # After a gap longer than this, the power is not compared with that before it.
    long_gap: int = 25

    # Arrivals. Scores are multiples of the threshold.
    # A strong rise is believed at once if this share of its score lies after its head. A knock or
    # a footstep has no such tail.
    strong_score: float = 1.5
    tail_share: float = 0.5
    # A weak one is believed if this share is left once `late_after` of the patience has passed,
    # which is half a second. Most bursts of noise are over by then.
    weak_score: float = 0.95
    late_share: float = 0.3
    late_after: float = 0.3
    # A glitch raises the unfiltered power this many times, and leaves this share in the tail.
    glitch_rise: float = 25.0
    glitch_tail: float = 0.02
    # A band that rises by this much while the whole does not is a change of spectrum.
    spectrum_rise: float = 2.0
    # A finding is reported again when its strength has grown by this factor.
    revision: float = 1.1

    # Timing an onset.
    # Times whose log likelihood is within this of the best make up the 90% interval.
    interval_drop: float = 3.0
    # Power under this share of the loudest sample's counts as quiet: it is a digitiser's precursor.
    precursor: float = 0.0025
    # The search uses samples up to this long after the onset, and four times as long before.
    timing_margin: int = 4

    # Pulses.
    # With steps of more seconds than this, two steps are too long to be a pulse.
    longest_pulse_step: float = 0.1
    # The ground swings both ways and a glitch leaps one way, so each side must hold this share.
    pulse_balance: float = 0.12
    # The high bands must hold this share, or it is the start of something slower.
    pulse_high_share: float = 0.5

    # Swells. These rises are logarithms.
    # The floor forgets over this many blocks, and climbs by at most a factor e in that time. That
    # keeps up with a day's drift, and not with an earthquake.
    floor_memory: int = 120
    # The floor is never more than this above the level, so a loud spell hides nothing after it.
    floor_slack: float = math.log(3.0)
    # A swell is this far above the floor, plus so many of the level's mean deviations.
    least_swell: float = math.log(2.5)
    swell_deviations: float = 12.0
    # A level this near the floor, or within two mean deviations, has not begun to rise.
    near_floor: float = 0.25
    # If the newest three blocks have less than this share of the mean power, a filter is ringing.
    ringing_share: float = 0.7

    # The minimum duration.
    # A change is over when the power is under this many times its floor, or this share of its peak.
    least_lasting_rise: float = 1.8
    faded_share: float = 0.03


class Plan(NamedTuple):
    """The settings as the kernels read them. Durations are in steps."""

    threshold: float
    pulse: float  # the rise in power at which a pulse is as likely as not
    swell: float  # the logarithm of the rise that is a swell in any noise
    boost: float  # multiplies the strength of a swell
    head: int  # an arrival must outlast this
    shortest: int  # the age at which an arrival is first scored
    late: int  # the age from which a weak one must still show
    longest: int  # the age at which it is last scored
    reference: int  # it is compared with this long before it
    memory: int
    warm_up: int
    pulse_gap: int  # the least time between two pulses
    oldest_onset: int  # no swell is dated further back
    min_duration_ns: int
    tuning: PowerTuning


ORDER = 8  # of the autoregression that whitens the noise
KEPT_SAMPLES = 512  # of the whitened signal, for timing an onset to the sample
BLOCK = 8  # steps in a block
BLOCKS = 7  # a band's level is the median power of this many blocks

# The columns of a step's power.
UNFILTERED = 0  # of the differences: no filter rings in it, so it shows how long a glitch lasted
HIGH_PASSED = 1  # before whitening
POSITIVE = 2  # the part of HIGH_PASSED from samples above zero
WIDE = 3  # before whitening, with the long periods too
LOW_BANDS = 4  # the three of the settings, whitened
HIGH_BANDS = 7  # up to three more, which fill the spectrum above those
COLUMNS = 10

CHANNEL = np.dtype(
    [
        *SCREEN,
        # Fixed by the rate.
        ("step_samples", "i8"),
        ("gap_steps", "i8"),  # the least time between two arrivals
        ("columns", "i8"),  # those in use
        ("sections", "f8", (2 * COLUMNS, 5)),  # a high-pass and a low-pass for each column
        ("edges", "f8", (COLUMNS, 2)),  # Hz
        ("freedom", "f8", (COLUMNS,)),  # the degrees of freedom of a step's power
        # The filters.
        ("samples", "i8"),
        ("delays", "f8", (2 * COLUMNS, 2)),
        ("backward", "f8", (ORDER,)),
        ("cross", "f8", (ORDER,)),
        ("energy", "f8", (ORDER,)),
        ("fast_power", "f8"),  # of the latest whitened samples
        ("slow_power", "f8"),  # what is usual for that
        ("whitened", "f8", (KEPT_SAMPLES,)),
        ("sums", "f8", (COLUMNS,)),
        ("steps", "i8"),
        ("next_ns", "i8"),  # the end of the latest step
        # The noise.
        ("noise", "f8", (COLUMNS,)),
        ("overdispersion", "f8", (COLUMNS,)),  # its power's variance over Gaussian noise's
        ("weight", "f8", (COLUMNS,)),  # of a step in a score
        # Arrivals. The integers are steps, but for `times`.
        ("break_step", "i8"),  # the first after the latest gap
        ("segment_start", "i8"),  # the latest gap or accepted onset
        ("onset", "i8"),  # the latest candidate
        ("strength", "f8"),  # its strength
        ("times", "i8", (3,)),  # its time, low and high
        ("spike", "i8"),  # the latest
        ("pulse", "i8"),  # the latest
        # Swells. Levels and floors are logarithms of power.
        ("blocks", "i8"),
        ("block_powers", "f8", (COLUMNS, BLOCKS)),
        ("floor", "f8", (COLUMNS,)),
        ("floor_before", "f8", (COLUMNS,)),  # as it was before the latest change
        ("deviation", "f8", (COLUMNS,)),  # the level's mean distance from the floor
        ("near_floor_step", "i8", (COLUMNS,)),  # the latest at which the level was near it
        ("rebase_until", "i8"),  # until this step the floor rises with the level
        ("swell", RECORD),  # the latest
        ("swell_column", "i8"),  # where it is, or 0 once it is settled
        # A finding that has yet to last for the minimum duration.
        ("waiting", RECORD),  # of no strength if there is none
        ("waiting_floor", "f8", (COLUMNS,)),  # what it rose from
        ("waiting_peak", "f8"),  # its greatest rise
    ],
    align=True,
)
