"""The level detector's tunable values, and what it remembers of a channel.

A *step* is one sample, or the mean of a tick's samples where a channel is faster than the tick.
A *run* is a stretch of equal steps. A *reading* is a step that is not merely held over from the
last, and its *age* is how many have come since. Lengths count a channel's own steps or readings,
so each is judged at its own pace.
"""

from typing import NamedTuple

import numpy as np


class LevelTuning(NamedTuple):
    """The values that users do not set. Lengths are in readings, unless they say steps."""

    # Kinds of channel.
    # A run of no more steps than this is the flicker of a rounded measurement, and no state.
    flicker: int = 2
    # A state has at most this many values, unless most of its runs last `long_run` steps.
    most_states: int = 4
    long_run: int = 64
    # A channel must first stand still for this many steps, or a held reading would be a state.
    first_dwell: int = 30
    # With this share of zeros, zero is a channel's resting value, as it is a rain gauge's.
    resting_zeros: float = 0.6
    # A channel whose runs average this many readings may stand still for any time.
    sluggish_run: int = 3
    # Excursions, and having behaved as no state does, are remembered for this many steps. That is
    # two weeks at five minutes, or a dry season at an hour.
    long_memory: int = 4000
    # It may stand where it is in the habit of resting for this many days, which covers a weekend,
    # or for twice as long as it has before.
    rest_days: float = 3.0
    # After so many rests at different values, as a machine's axis has, the latter holds anywhere.
    habitual_rests: int = 3
    # A counter rises so many times and never falls between two restarts. One that overflows sooner
    # has risen so many times, and at least twice between each.
    counter_rises: int = 8
    counter_streak: int = 24

    # Bad data.
    # An unfinished step is dropped after a hole of this many steps.
    stale_step: int = 10
    # Nothing is compared across a longer hole. Across a shorter one, a move of up to this many
    # standard deviations of the channel's wander is no change.
    longest_hole: int = 60
    hole_deviations: float = 3.0
    # A reading this many standard deviations of a difference from both neighbours is a spike.
    spike: float = 4.0
    # A leap to one repeated value, so many times the largest recent move, is an outage.
    outage_leap: float = 5.0

    # Cycles.
    # A slot's move is its mean over this many periods.
    cycle_memory: int = 8
    # A slot learns no more than this many standard deviations from a move that it has not seen
    # twice, so that one change does not echo every day.
    cycle_clip: float = 3.0
    # A cycle is taken up, or given up, when that leaves this share of the squared error.
    cycle_gain: float = 0.8
    # After the clocks change somewhere, a channel has so many days to show that it follows them,
    # which reaches past the weekend. The log odds against that begin at this.
    clock_doubt: float = 3.0
    clock_odds: float = 1.0

    # Sinusoids, which are fitted to the moves over blocks of steps.
    # Any smooth wander looks like sinusoids for a while, so their error counts so many times over.
    wave_handicap: float = 3.0
    # A block starts as one step, and is doubled up to so many times, and to so many seconds.
    most_doublings: int = 4
    longest_block: float = 480.0
    # The fit is renewed after so many blocks, and needs this many. Each has so many rounds, in
    # which it may take on one more sinusoid.
    refit: int = 48
    fewest_for_harmonics: int = 96
    harmonic_rounds: int = 8
    # Moves that are less correlated with the next hold no cycle worth the cost of a fit.
    least_smoothness: float = 0.25
    # A move counts as at most so many times the mean one, so that a step is no sinusoid.
    harmonic_clip: float = 5.0
    # A sinusoid has been seen for so many periods, and each is at least so many blocks.
    fewest_periods: float = 2.5
    shortest_period: float = 4.0
    # Its power is so many times the median of so many frequencies around it. Noise reaches that
    # at one frequency in a million.
    peak_ratio: float = 20.0
    peak_neighbours: int = 24
    # It is dropped if that adds no more than so many times the variance that the fit leaves.
    faintest: float = 2.0

    # Noise.
    # It is not known at all from fewer readings, nor a segment's drift from fewer differences.
    warm_up: int = 12
    fewest_differences: int = 4
    # Differences are winsorised at this many times the fifth largest, so that a few changes or
    # spikes do not count.
    clip: float = 1.5
    # Noise that has grown counts at once: the variance is at least this share of that of the latest
    # so many differences, which allows for the error of so short an estimate.
    latest_share: float = 0.7
    latest: int = 32
    # Too low a correlation makes wander look like change, so it is raised by this many of 1 / √n.
    correlation_margin: float = 0.5

    # Splits.
    # Times whose log likelihood is within this of the best make up the 90% interval.
    interval_drop: float = 3.0
    # A change of spread needs this many differences before it.
    fewest_for_spread: int = 8
    # One difference counts as at most so many times louder or quieter than the variance, so that
    # neither a few wild readings nor a few repeats are a change of spread.
    loudest: float = 16.0
    quietest: float = 1e4
    # Repeats are counted before the latest so many readings, which may be of a stuck sensor.
    recent: int = 16
    # Overdispersion is learned over this many readings, and a channel is young until then.
    maturity: int = 600
    # It starts at 1, weighted as so many readings, and no score counts as over this many times the
    # usual. Otherwise a change would hide behind its own scores.
    dispersion_prior: int = 50
    dispersion_cap: float = 6.0
    # On a mature channel a change this brief is weighed against its excursions instead.
    burst: int = 8
    # A new channel's turns need this many times more score, since every slow wander begins as one.
    young_turns: float = 8.0
    # The noise has this many fewer degrees of freedom than readings: lines, split and correlation.
    fitted_terms: int = 8
    # A split that may be older than the oldest tried is wander, unless it is this significant.
    undated: float = 2.0
    # A weak split whose interval is wider than this is of no use to the graph.
    widest_weak: int = 5
    # This significance needs no more readings. A switch or a shower has it at once.
    sure: float = 4.0
    # A size is reported as at most this. Beside a signal with no noise, a larger one means nothing.
    largest_size: float = 1e4

    # Plain steps, which need nothing that the channel has learned.
    # So many readings on each side are flat, and this share of the step comes in one reading.
    plain_readings: int = 10
    plain_abruptness: float = 0.6
    # One of this many standard deviations is raised whatever the channel's excursions.
    plain_size: float = 5.0
    # One of this many is raised with no split, if bad data has left the learned noise so many times
    # the variance on either side.
    rescued_size: float = 7.0
    spoilt_noise: float = 5.0

    # Excursions: changes that did not stay.
    # A change must reach this share of the excursion of this rank, so a few are not yet a pattern.
    excursion_share: float = 0.9
    excursion_rank: int = 4
    # A segment this long has a slope of its own, and a change that grows so long is a trend.
    trend: int = 32
    # A change is reported again when its strength or its amplitude has grown by these factors.
    stronger: float = 1.05
    larger: float = 1.2

    # Swings.
    # A channel that keeps climbing reports how far it has got once in so many readings.
    extreme_every: int = 16

    # Channels that rest at zero.
    # A shower's size is a sum that keeps this share each step, which tells it from long drizzle.
    shower_decay: float = 0.75
    # It is over once that sum has faded as it does in this many dry steps.
    dry_steps: int = 6
    # Until there have been so many, each is raised. After that, the largest quarter are.
    fewest_showers: int = 16
    # Those have at least this strength, which a graph that knows the gauge can easily lift.
    shower_strength: float = 0.8
    # A fall to zero after so many steady steps is a machine stopping, and not the end of rain.
    shutdown: int = 12


class Plan(NamedTuple):
    """The settings as the kernels read them."""

    threshold: float  # the log likelihood ratio at which a change is as likely as not
    gap_ns: int  # changes that are closer than this are one
    min_duration_ns: int
    tuning: LevelTuning


KEPT = 256  # readings
RUNS = 16
EXCURSIONS = 16  # the largest are kept
SHOWERS = 128  # about a year's, so that what counts as a downpour does not follow the seasons
SLOTS = 8 * 288  # a day and a week, at five minutes
BLOCKS = 2048  # three weeks at 15 minutes, which tells the moon's tide from the sun's
HARMONICS = 12

HOUR_NS = 3600e9
DAY_NS = 24 * HOUR_NS

# The ways in which a segment can end, and what a finding calls each.
STEP, TURN, SPREAD = range(3)
WHAT = ("level", "slope", "variance")
# The kinds of swing, which follow those in a report.
JUMP, EXTREME = 3, 4
REPORTED = (*WHAT, "jump", "extreme")
# The ages of a split at which overdispersion is learned. No older split is tried.
SCALES = (2, 4, 8, 16, 32, 64)
OLDEST = SCALES[-1]
# The rows of scratch space: three of fits, by kind, and then these.
RATIOS, RESIDUALS, DRIFTS, SCRATCH_ROWS = range(3, 7)

# A change that has begun, and whose size may still be growing.
CHANGE = np.dtype(
    [
        ("open", "i1"),
        ("shower", "i1"),  # its amplitude is the highest that `shower_sum` has been
        ("plain", "i1"),  # it is raised whatever the channel's excursions
        ("trend", "i1"),  # a new slope that has kept going
        ("muted", "i1"),  # it only undoes a change that was too brief to raise
        ("kind", "i8"),
        ("time_ns", "i8"),
        ("low_ns", "i8"),
        ("high_ns", "i8"),
        ("age", "i8"),  # readings since it began
        ("before", "i8"),  # readings in the segment that it ended
        ("base", "f8"),  # the level from which it set out
        ("slope", "f8"),  # that level's drift in a reading
        ("significance", "f8"),  # its score over the threshold
        ("size", "f8"),
        ("shift", "f8"),
        ("amplitude", "f8"),  # how far it has taken the channel, in the channel's units
        ("reported_strength", "f8"),
        ("reported_amplitude", "f8"),
    ],
    align=True,
)

CHANNEL = np.dtype(
    [
        ("rate", "f8"),
        ("step_samples", "i8"),
        ("step_ns", "f8"),
        ("latest_ns", "i8"),  # of the latest sample
        ("began_ns", "i8"),  # of the present step's first sample
        ("samples", "i8"),  # in the present step
        ("sum", "f8"),  # of those
        ("sample", "f8"),  # the latest
        ("sample_quantum", "f8"),  # the least difference between samples, where a step has several
        ("steps", "i8"),
        ("stepped_ns", "i8"),  # when the latest whole step began
        # Runs, newest first. The first is still going on.
        ("runs", "i8"),
        ("run_values", "f8", (RUNS,)),
        ("run_lengths", "i8", (RUNS,)),
        ("hold", "i8"),  # steps for which each reading is repeated
        ("quantum", "f8"),  # the sensor's resolution
        ("is_state", "i1"),
        ("analogue_step", "i8"),  # the latest step at which it behaved as no state does, or 0
        ("zeros", "f8"),  # the share of recent steps that were exactly zero
        ("shower_sum", "f8"),  # a fading sum of the latest steps
        ("nonzero_steps", "i8"),  # in the latest stretch with no zero
        ("rests", "i8"),
        ("rest_values", "f8", (2,)),  # of the latest long runs that ended
        ("longest_rest", "i8"),
        ("is_resting", "i1"),
        ("is_out", "i1"),  # whether this run is an outage
        ("out_step", "i8"),  # the latest step of one
        # Angles.
        ("turn", "f8"),  # 360 or 2π, or 0 if it is not known to be an angle
        ("usual_move", "f8"),  # between samples, over the latest `moves`
        ("moves", "i8"),
        ("crossing", "f8"),  # the turn, with its sign, that would explain the latest leap
        ("since_crossing", "i8"),  # samples
        # Counters. The first four are since it last fell.
        ("rises", "i8"),
        ("climb", "f8"),
        ("largest_rise", "f8"),
        ("rise_rate", "f8"),  # the latest, in a nanosecond
        ("streak", "i8"),  # rises since a fall that could not be a restart
        ("restart_ns", "i8"),
        ("restart_top", "f8"),  # from which it fell then, or 0
        ("restart_interval_ns", "i8"),
        ("keeps_habit", "i1"),
        ("missed_habit", "i1"),  # whether its latest fall was out of turn
        # Readings, by age. Older ones are moved by what cycles and holes have explained.
        ("count", "i8"),
        ("values", "f8", (KEPT,)),  # despiked
        ("differences", "f8", (KEPT,)),  # of each from the last, before despiking
        ("breaks", "i1", (KEPT,)),  # whether that difference was a change, and so not noise
        ("times", "i8", (KEPT,)),
        ("reading", "f8"),  # the latest, as it came
        ("segment", "i8"),  # readings since the last change
        ("regime", "i8"),  # readings since the last change of spread
        # The noise.
        ("drift", "f8"),  # the mean difference between readings
        ("difference_variance", "f8"),
        ("floor", "f8"),  # the least variance that the sensor's resolution allows
        ("correlation", "f8"),
        ("overdispersion", "f8", (len(WHAT), len(SCALES))),  # mean score over the model's, less 1
        ("overdispersion_count", "f8", (len(WHAT), len(SCALES))),
        # Changes.
        ("change", CHANGE),
        ("weak_change", CHANGE),  # the latest split that fell short
        ("raised_ns", "f8"),  # the onset of the latest change that was raised
        ("raised_shift", "f8"),
        ("raised_base", "f8"),
        ("raised_variance_ratio", "f8"),  # if the noise grew with it, or else 0
        ("excursions", "f8", (EXCURSIONS,)),  # their amplitudes
        ("excursion_steps", "i8", (EXCURSIONS,)),  # when they ended
        ("showers", "i8"),
        ("shower_amplitudes", "f8", (SHOWERS,)),
        ("least_shower", "f8"),  # the amplitude that a shower must reach
        # Cycles: a day's, a week's, and the sinusoids.
        ("slots", "i8", (2,)),
        ("cycle", "i8"),  # the one in use, or -1
        ("cycle_errors", "f8", (3, 2)),  # for each, the squared error without it and with it
        ("cycle_counts", "f8", (3,)),
        ("cycle_drifts", "f8", (3,)),  # the mean move
        ("cycle_noise", "f8", (2,)),  # the mean absolute error
        ("slot_moves", "f4", (SLOTS,)),
        ("slot_counts", "i1", (SLOTS,)),
        ("slot_misses", "i1", (SLOTS,)),  # the sign of its last error, if that was clipped
        ("clock_ns", "i8"),  # how far the clock that the slots follow has been put forward
        ("rival_ns", "i8"),  # the same, for the one that they may follow instead
        ("rival_from_ns", "i8"),
        ("clock_errors", "f8", (2,)),  # of each, summed since they were last compared
        ("clock_leap", "f8"),  # the move in this step that a change of clock explains
        ("clock_lead", "f8"),  # the log odds of the one over the other
        ("clock_change_ns", "i8"),  # when the clocks next change somewhere
        ("doublings", "i8"),  # of a block, from one step
        ("blocks", "i8"),
        ("block_ns", "i8"),  # when the latest ended
        ("block_value", "f8"),  # the step then
        ("block_moves", "f4", (BLOCKS,)),  # a ring
        ("refit_at", "i8"),  # blocks
        ("fitted_ns", "i8"),
        ("waves", "i8"),
        ("wave_paces", "f8", (HARMONICS,)),  # radians a nanosecond
        ("wave_heights", "f8", (HARMONICS,)),
        ("wave_phases", "f8", (HARMONICS,)),  # at `fitted_ns`
    ],
    align=True,
)

# A change or a swing as it is reported.
REPORT = np.dtype(
    [
        *((name, "i8") for name in ("row", "kind", "time_ns", "low_ns", "high_ns")),
        ("known_ns", "i8"),
        ("is_new", "i8"),  # whether it has only now become more likely than not
        *((name, "f8") for name in ("strength", "size", "shift", "amplitude", "before")),
    ]
)
