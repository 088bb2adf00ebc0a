"""Chooses among the splits of a segment, and says how far the best is to be believed.

Real signals wander more than their model does. So a score is divided by the larger of two
measures of that: the *unrest*, which is how high scores of that kind and age usually run on this
channel, and the *misfit*, which is the slow movement that the split leaves unexplained.
"""

import math
from typing import Any, NamedTuple

from netcp_core.jit import step
from netcp_stream.detectors.batch import Floats
from netcp_stream.detectors.level import noise, splits
from netcp_stream.detectors.level.state import OLDEST, SCALES, SPREAD, STEP, TURN, Plan

# Splits whose log likelihood is within this of the best make up the 90% interval.
INTERVAL_DROP = 3.0
MEMORY = 600  # readings: unrest is learned over this many, and a channel is then fully trusted
UNREST_LIMIT = 6.0  # no score counts for more than this many times the usual
# As if this many calm readings had been seen, so that a change does not hide behind its own scores.
CALM_START = (50, 250, 50)
FIRST_DISTRUST = 8.0  # of turns: every slow wander begins with one
BURST = 8  # readings: on a trusted channel, briefer moves answer to its habit and not its unrest
MISFIT_READINGS = 32
PLAIN_READINGS = 10
STRONGEST = 1e3

SCRATCH_ROWS = 8  # three of fits, three of shifts, one of residuals and one of drifts


class Split(NamedTuple):
    significance: float  # the score over the threshold
    kind: int
    age: int  # the new segment is the last `age` readings
    oldest: int  # the 90% interval of that
    newest: int
    shift: float  # a step's height, a turn's slope, or the ratio of the variances


@step
def _unrest(channel: Any, kind: int, age: int) -> float:
    scale = 0
    while scale < len(SCALES) - 2 and SCALES[scale + 1] < age:
        scale += 1
    share = min(max(age / SCALES[scale] - 1, 0.0), 1.0)
    low, high = channel.unrest[kind, scale], channel.unrest[kind, scale + 1]
    return float(1 + max(low + share * (high - low), 0.0))


@step
def _learn_unrest(channel: Any, kind: int, oldest: int, fits: Floats) -> None:
    """Under the model, twice the score of a split chosen in advance averages 1."""
    for scale, age in enumerate(SCALES):
        if age <= oldest:
            usual = 1 + max(channel.unrest[kind, scale], 0.0)
            excess = min(2 * fits[kind, age], UNREST_LIMIT * usual) - 1
            channel.unrest_count[kind, scale] += 1
            weight = min(channel.unrest_count[kind, scale] + age + CALM_START[kind], MEMORY)
            channel.unrest[kind, scale] += (excess - channel.unrest[kind, scale]) / weight


@step
def _own_noise(
    channel: Any, kind: int, age: int, count: int, scratch: Floats
) -> tuple[float, float]:
    """Fit a split again, under the noise that it leaves. Returns that variance, and the misfit.

    The channel's own measure of the noise is raised by the very change that is in question.
    """
    fits, shifts, left = scratch[:3], scratch[3:6], scratch[6, : count - 1]
    values, share = channel.values[:count], min(1.0, count / min(noise.known(channel), OLDEST))
    splits.fit_lines(values, 0.0, 1.0, fits, shifts)
    splits.leftover(values, 0.0, kind, age, shifts[kind, age], left)
    variance = splits.power(left, 1)
    own = splits.power(left, 2) / variance - 1 if variance > channel.floor else 0.0
    # The estimate is too low in a short series. Where earlier segments showed more, they count.
    own += (4 * own + 2) / count
    if count < noise.known(channel):
        own = max(own, min(channel.correlation, own + 10 / count))
    correlation = min(max(share * own + (1 - share) * channel.correlation, 0.0), 1.0)
    splits.fit_lines(values, correlation, 1.0, fits, shifts)
    splits.leftover(values, correlation, kind, age, shifts[kind, age], left)
    own = splits.power(left, 1) * count / (count - 4)
    variance = max(share * own + (1 - share) * noise.innovation(channel), channel.floor)
    slow = splits.power(left, min(age, MISFIT_READINGS, count // 4))
    # Squared, because a fitted line follows most of a wander that it could not have foretold.
    return variance, max(1.0, slow / variance) ** 2


@step
def weigh(channel: Any, kind: int, age: int, count: int, plan: Plan, scratch: Floats) -> float:
    """The significance of one split of the last `count` readings. Its shift is left in scratch."""
    fits, shifts, unrest = scratch[:3], scratch[3:6], _unrest(channel, kind, age)
    if kind == SPREAD:
        splits.fit_spreads(channel, count, scratch[7], fits, shifts)
        return float(fits[kind, age] / unrest / plan.threshold)
    if count >= noise.FEWEST:
        variance, misfit = _own_noise(channel, kind, age, count, scratch)
    else:
        splits.fit_lines(channel.values[:count], channel.correlation, 1.0, fits, shifts)
        variance, misfit = max(noise.innovation(channel), noise.since(channel, age, count)), 1.0
    distrust = max(0.0, 1 - channel.steps / MEMORY)
    score = fits[kind, age] / variance / max(unrest**distrust if age <= BURST else unrest, misfit)
    if kind == TURN:
        score /= 1 + FIRST_DISTRUST * distrust
    # Noise known from few readings may be larger than it seems, as in Student's t.
    freedom = noise.known(channel) - 8
    score = max(freedom / 2 * math.log1p(2 * score / freedom), score / 20)
    return float(min(score / plan.threshold, STRONGEST))


@step
def _fit(channel: Any, kind: int, count: int, scratch: Floats) -> int:
    fits, shifts = scratch[:3], scratch[3:6]
    if kind == SPREAD:
        return splits.fit_spreads(channel, count, scratch[7], fits, shifts)
    if count < splits.SHORTEST + 2:
        return 0
    variance = noise.innovation(channel)
    return splits.fit_lines(channel.values[:count], channel.correlation, variance, fits, shifts)


@step
def _strongest(channel: Any, first: int, last: int, oldest: int, fits: Floats) -> tuple[int, int]:
    """The kind and age that stand out most from the unrest, moved to the best fit near them."""
    most, kind, age = 0.0, first, 0
    for each in range(first, last + 1):
        # Unrest only lowers a fit, so none below the best one's score needs its own worked out.
        best, top = 2, 0.0
        for other in range(2, oldest + 1):
            best, top = (other, fits[each, other]) if fits[each, other] > top else (best, top)
        least = max(most, top / _unrest(channel, each, best))
        for other in range(2, oldest + 1):
            if fits[each, other] < least:
                continue
            score = fits[each, other] / _unrest(channel, each, other)
            if score > most:
                most, kind, age = score, each, other
    for other in range(1, min(oldest, 2 * age + 2) + 1 if age else 0):
        for each in range(first, last + 1):
            # Two readings cannot tell a step from a turn, and a step is the simpler.
            if fits[each, other] > fits[kind, age] * (1 + 1e-9):
                kind, age = each, other
    return kind, age


@step
def best_split(channel: Any, plan: Plan, scratch: Floats) -> Split:
    fits, best = scratch[:3], Split(0.0, 0, 0, 0, 0, 0.0)
    for first, last, count in ((STEP, TURN, channel.segment), (SPREAD, SPREAD, channel.regime)):
        oldest = _fit(channel, first, count, scratch)
        kind, age = _strongest(channel, first, last, oldest, fits)
        for each in range(first, last + 1):
            _learn_unrest(channel, each, oldest, fits)
        if age < 2 or not fits[kind, age] > plan.threshold / 10:
            continue
        older = newer = age
        least = fits[kind, age] - INTERVAL_DROP * _unrest(channel, kind, age)
        for other in range(1, oldest + 1):
            if fits[kind, other] >= least:
                older, newer = max(older, other), min(newer, other)
        significance = weigh(channel, kind, age, count, plan, scratch)
        # A faint move that may have begun before the oldest split cannot be dated, and is wander.
        if significance > best.significance and (older < OLDEST or significance > 2):
            best = Split(significance, kind, age, older, newer, scratch[3 + kind, age])
    return best


@step
def plain_step(channel: Any, size: float) -> float:
    """The height of an abrupt step between the last ten readings and the ten before, or else 0.

    Both must be flat, and `size` of their standard deviations apart. This needs nothing that the
    channel has learned, so no past can hide it.
    """
    values, half = channel.values, PLAIN_READINGS
    if channel.count < 2 * half:
        return 0.0
    after, before = values[:half].sum() / half, values[half : 2 * half].sum() / half
    shift, squares = after - before, 0.0
    if (values[half - 1] - values[half]) * shift < 0.6 * shift**2:
        return 0.0
    for age in range(half):
        squares += (values[age] - after) ** 2 + (values[half + age] - before) ** 2
    spread = max(math.sqrt(squares / (2 * half - 2)), channel.quantum / 2)
    return float(shift) if abs(shift) > size * spread > 0 else 0.0


@step
def is_deafened(channel: Any) -> bool:
    """Whether the noise that it has learned is far above that on either side of a plain step."""
    squares = 0.0
    for age in range(2 * PLAIN_READINGS - 1):
        if age != PLAIN_READINGS - 1:
            squares += (channel.values[age] - channel.values[age + 1]) ** 2
    learned = max(channel.jitter, channel.floor) * _unrest(channel, STEP, 2)
    return bool(learned > 5 * squares / (2 * PLAIN_READINGS - 2))
