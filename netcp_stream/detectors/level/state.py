"""What the level detector remembers of a channel.

A *step* is one sample, or the mean of a tick's samples where a channel is faster than the tick.
A *run* is a stretch of equal steps. A *reading* is a step that is not merely held over from the
last. Lengths count a channel's own steps or readings, so each is judged at its own pace.
"""

from typing import NamedTuple

import numpy as np

KEPT = 256  # readings
RUNS = 16
MOVES = 16  # how many of its largest moves a channel remembers
LONG_MEMORY = 4000  # steps for which a channel's large moves and its wavering are remembered
SHOWERS = 128  # about a year's, so that what counts as a downpour does not follow the seasons
SLOTS = 8 * 288  # a day and a week, at five minutes

# The ways in which a segment can end, and what a finding calls each.
STEP, TURN, SPREAD = range(3)
WHAT = ("level", "slope", "variance")
# The ages of a split, in readings, at which a channel's unrest is learned.
SCALES = (2, 4, 8, 16, 32, 64)
OLDEST = SCALES[-1]

# A change that has begun, and whose size may still be growing.
MOVE = np.dtype(
    [
        ("open", "i1"),
        ("shower", "i1"),  # its reach is the highest that the channel's `fall` has been
        ("plain", "i1"),  # it is raised whatever the channel's habit
        ("steady", "i1"),  # a new slope that has kept going
        ("muted", "i1"),  # it only undoes a move that was too brief to raise
        ("kind", "i8"),
        ("time_ns", "i8"),
        ("low_ns", "i8"),
        ("high_ns", "i8"),
        ("age", "i8"),  # readings since it began
        ("before", "i8"),  # readings in the segment that it ended
        ("base", "f8"),  # the level from which it set out,
        ("slope", "f8"),  # and that level's drift in a reading
        ("significance", "f8"),  # its score over the threshold
        ("size", "f8"),
        ("shift", "f8"),
        ("reach", "f8"),  # how far it has taken the channel, in the channel's units
        ("told_strength", "f8"),  # as last reported
        ("told_reach", "f8"),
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
        ("samples", "i8"),  # in the present step,
        ("sum", "f8"),  # and their sum
        ("sample", "f8"),  # the latest
        ("finest", "f8"),  # the least difference between samples, where a step has several
        ("steps", "i8"),
        ("stepped_ns", "i8"),  # when the latest whole step began
        # Runs, newest first. The first is still going on.
        ("runs", "i8"),
        ("run_values", "f8", (RUNS,)),
        ("run_lengths", "i8", (RUNS,)),
        ("hold", "i8"),  # steps for which each reading is repeated
        ("quantum", "f8"),  # the sensor's resolution
        ("is_state", "i1"),
        ("wavered", "i8"),  # the latest step at which it behaved as no state does, or 0
        ("zeros", "f8"),  # the share of recent steps that were exactly zero
        ("fall", "f8"),  # a fading sum of the latest steps
        ("wet", "i8"),  # steps in the latest stretch with no zero
        # Readings, newest first. Older ones are moved by what cycles and holes have explained.
        ("count", "i8"),
        ("values", "f8", (KEPT,)),  # with lone wild ones replaced
        ("jolts", "f8", (KEPT,)),  # each one's difference from the last, as it came
        ("breaks", "i1", (KEPT,)),  # whether that difference was a change, and so not noise
        ("times", "i8", (KEPT,)),
        ("reading", "f8"),  # the latest, as it came
        ("segment", "i8"),  # readings since the last change,
        ("regime", "i8"),  # and since the last change in spread
        # The noise.
        ("drift", "f8"),  # the mean difference between readings,
        ("jitter", "f8"),  # and its variance
        ("floor", "f8"),  # the least variance that the sensor's resolution allows
        ("correlation", "f8"),
        ("unrest", "f8", (len(WHAT), len(SCALES))),  # how far scores run above the model's
        ("unrest_count", "f8", (len(WHAT), len(SCALES))),
        # Changes.
        ("move", MOVE),
        ("hint", MOVE),  # the latest split that fell short
        ("raised_ns", "f8"),  # the onset of the latest change,
        ("raised_shift", "f8"),  # its shift,
        ("raised_base", "f8"),  # and the level that it left
        ("louder", "f8"),  # the ratio of variances, if its noise grew with it
        ("habit_reaches", "f8", (MOVES,)),
        ("habit_steps", "i8", (MOVES,)),
        ("showers", "i8"),
        ("shower_reaches", "f8", (SHOWERS,)),
        ("downpour", "f8"),  # how far a shower must reach
        # Cycles: a day's, then a week's.
        ("slots", "i8", (2,)),
        ("cycle", "i8"),  # the one in use, or -1
        ("cycle_errors", "f8", (2, 2)),  # for each, the squared error without it and with it
        ("cycle_counts", "f8", (2,)),
        ("cycle_noise", "f8", (2,)),
        ("slot_moves", "f4", (SLOTS,)),
        ("slot_counts", "i1", (SLOTS,)),
        ("slot_misses", "i1", (SLOTS,)),
    ],
    align=True,
)

# A move as it is reported.
NEWS = np.dtype(
    [
        *((name, "i8") for name in ("row", "kind", "time_ns", "low_ns", "high_ns")),
        ("known_ns", "i8"),
        ("is_new", "i8"),  # whether it has only now become more likely than not
        *((name, "f8") for name in ("strength", "size", "shift", "reach")),
    ]
)


class Plan(NamedTuple):
    threshold: float  # the log likelihood ratio at which a change is as likely as not
    gap_ns: int  # changes that are closer than this are one
    lasting_ns: int  # a change must last this long
