"""The scores of the recent places where a measurement's segment could have ended.

A segment is a line plus AR(1) noise. The line absorbs drift, and the correlation keeps a slow
wander from passing for a change. It can end in a step, in a turn of its slope, or in another
spread. `fits[kind, age]` is the log likelihood ratio for a new segment of the last `age` readings.
Real signals wander more than this model, so that is divided by the channel's *overdispersion*: how
high scores of that kind and age usually run on it, over what the model expects. Where it is larger,
the divisor is the split's *misfit*: the slow movement that it leaves unexplained.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from netcp_core.elementary import log
from netcp_core.jit import inline, step
from netcp_stream.detectors.batch import Floats
from netcp_stream.detectors.level.noise import dot, furthest, innovation
from netcp_stream.detectors.level.state import (
    DRIFTS,
    OLDEST,
    RATIOS,
    RESIDUALS,
    SCALES,
    SPREAD,
    STEP,
    TURN,
    LevelTuning,
    Plan,
)
from netcp_stream.pick import WEAKEST

_LEAST_NORM = 1e-6  # A split that leaves less than this beside one line cannot be told from it.
# Two readings cannot tell a step from a turn. A step is the simpler, and must not lose by rounding.
_TIE = 1 + 1e-9
SHORTEST = 2  # readings that a segment needs before it can end


class Split(NamedTuple):
    significance: float  # the score over the threshold
    kind: int
    age: int  # the new segment is the last `age` readings
    oldest: int  # the 90% interval of that
    newest: int
    shift: float  # a step's height, a turn's slope, or the ratio of the variances


@inline
def _real(index: int) -> float:
    """By way of 32 bits, from which a processor can convert several at once."""
    return float(np.int32(index))


@step
def fit_lines(values: Floats, correlation: float, variance: float, scratch: Floats) -> int:
    """Fill in steps and turns of `values`, newest first. Returns the oldest age filled."""
    left, oldest = scratch[RESIDUALS, : len(values) - 1], min(OLDEST, len(values) - SHORTEST)
    _whiten(values, correlation, left)
    steps, turns, total, ramp = scratch[STEP, 1:], scratch[TURN, 1:], 0.0, 0.0
    # The overlaps with `left` are running sums. With them out of the way, the rest vectorises.
    for k in range(oldest):
        total += left[k]
        ramp += total
        steps[k] = (1 - correlation) * total + correlation * left[k]
        turns[k] = (1 - correlation) * ramp + correlation * total
    for kind in range(STEP, TURN + 1):
        fit = scratch[kind, 1:]
        for k in range(oldest):
            norm = _norm(kind, _real(k + 1), correlation, len(left))
            gain = fit[k] ** 2 / (2 * variance * norm)
            fit[k] = gain if norm > _LEAST_NORM else 0.0
    return oldest


@step
def fit_split(
    values: Floats, correlation: float, kind: int, age: int, left: Floats
) -> tuple[float, float]:
    """One step or turn: its shift, and half the squared error that it saves.

    It fills `left` with the whitened residuals, one fewer than `values`.
    """
    _whiten(values, correlation, left)
    overlap, norm = 0.0, _norm(kind, float(age), correlation, len(left))
    for place in range(age):
        overlap += left[place] * _shape(kind, age - place, correlation)
    shift = overlap / norm if norm > _LEAST_NORM else 0.0
    for place in range(age):
        left[place] -= shift * _shape(kind, age - place, correlation)
    _detrend(left)
    return shift, shift * overlap / 2


@inline
def _shape(kind: int, j: int, correlation: float) -> float:
    """A whitened step or turn of 1, at the `j`th reading of its segment."""
    if kind == STEP:
        return 1.0 if j == 1 else 1 - correlation
    return (1 - correlation) * _real(j) + correlation


@inline
def _norm(kind: int, age: float, correlation: float, count: int) -> float:
    """The sum of squares that one line through `count` places leaves of a `_shape`."""
    keep, middle = 1 - correlation, (count - 1) / 2
    per_count, per_moment = 1 / count, 12 / (count**3 - count)
    # Sums over the new segment of j and j², and of the places times 1 and j.
    ones = age * (age + 1) / 2
    squares = ones * (2 * age + 1) * (1 / 3)
    places, weighted = age * (age - middle) - ones, (age - middle) * ones - squares
    of_step = 1 + keep**2 * (age - 1) - (keep * age + correlation) ** 2 * per_count
    of_step -= (keep * places + correlation * (age - 1 - middle)) ** 2 * per_moment
    of_turn = keep**2 * squares + 2 * keep * correlation * ones + correlation**2 * age
    of_turn -= (keep * ones + correlation * age) ** 2 * per_count
    of_turn -= (keep * weighted + correlation * places) ** 2 * per_moment
    return of_step if kind == STEP else of_turn


@step
def _whiten(values: Floats, correlation: float, left: Floats) -> None:
    """Fill `left` with what one line leaves of the whitened values."""
    newest, older = values[0], values[1:]
    for place in range(len(left)):
        left[place] = values[place] - newest - correlation * (older[place] - newest)
    _detrend(left)


@step
def _detrend(values: Floats) -> None:
    count = len(values)
    middle, mean, slope = (count - 1) / 2, 0.0, 0.0
    for place in range(count):
        mean, slope = mean + values[place], slope + values[place] * (_real(place) - middle)
    slope /= (count**3 - count) / 12
    first = mean / count - slope * middle
    for place in range(count):
        values[place] -= first + slope * _real(place)


@step
def variance_of_sums(left: Floats, length: int) -> float:
    """The variance of residuals, as their moving sums over `length` readings show it."""
    total = squares = 0.0
    entering = left[length:]
    for place in range(min(length, len(left))):
        total += left[place]
        squares += total**2
    for place in range(len(entering)):
        total += entering[place] - left[place]
        squares += total**2
    return squares / (length * len(left))


@step
def fit_spreads(channel: Any, count: int, scratch: Floats, tuning: LevelTuning) -> int:
    """Fill in changes of spread in the last `count` readings, with the ratio of the variances."""
    oldest = min(OLDEST, count - 1 - tuning.fewest_for_spread)
    usual = max(channel.difference_variance, 2 * channel.floor)
    differences, drifts = channel.differences, scratch[DRIFTS]
    earlier, repeated = differences[min(tuning.recent, count // 2) : max(count - 1, 0)], 0
    for age in range(len(earlier)):
        repeated += earlier[age] == 0
    # Where repeats are common, a few more of them say little.
    least = usual * max(1 / tuning.quietest, (repeated / max(len(earlier), 1)) ** 2)
    least, most = max(least, channel.floor), tuning.loudest * usual
    before, after, energies = 0.0, 0.0, scratch[RESIDUALS]
    for age in range(count - 1):
        difference = differences[age] - drifts[age] if differences[age] else 0.0
        energies[age] = min(max(difference**2, least), most)
        before += energies[age]
    # The running sums wait in the results' places, so that the logarithms vectorise.
    fit, shift, floor = scratch[SPREAD, 1:], scratch[RATIOS, 1:], channel.floor
    for k in range(oldest):
        before, after = before - energies[k], after + energies[k]
        fit[k], shift[k] = max(before, floor), after
    for k in range(oldest):
        newer, older = _real(k + 1), _real(count - 2 - k)
        shift[k] = ratio = min(shift[k] * older / (fit[k] * newer), 1e300)
        pooled = (newer * ratio + older) * (1 / (count - 1))
        # Neighbouring differences share a reading, so each is worth two thirds of a sample.
        fit[k] = ((count - 1) * log(pooled) - newer * log(ratio)) * (1 / 3)
    return oldest


@inline
def overdispersion(channel: Any, kind: int, age: int) -> float:
    """Linear in the age between one scale and the next."""
    means = channel.overdispersion[kind]
    usual = means[0]
    for scale in range(len(SCALES) - 1):
        share = min(max(_real(age) * (1 / SCALES[scale]) - 1, 0.0), 1.0)
        usual += share * (means[scale + 1] - means[scale])
    return float(1 + max(usual, 0.0))


@step
def _learn_overdispersion(
    channel: Any, kind: int, oldest: int, fits: Floats, tuning: LevelTuning
) -> None:
    """Under the model, twice the score of a split chosen in advance averages 1."""
    means, counts = channel.overdispersion[kind], channel.overdispersion_count[kind]
    for scale, age in enumerate(SCALES):
        if age <= oldest:
            most = tuning.dispersion_cap * (1 + max(means[scale], 0.0))
            counts[scale] += 1
            weight = min(counts[scale] + tuning.dispersion_prior, tuning.maturity)
            means[scale] += (min(2 * fits[kind, age], most) - 1 - means[scale]) / weight


@step
def _refit(
    channel: Any, kind: int, age: int, count: int, known: int, left: Floats
) -> tuple[float, float, float]:
    """`fit_split` under the noise that the split leaves. Returns that variance too.

    The channel's own measure of the noise, from `known` readings, is raised by the very change that
    is in question. It still has a share where the segment is shorter than that.
    """
    values, share = channel.values[:count], min(1.0, count / min(known, OLDEST))
    fit_split(values, 0.0, kind, age, left)
    squares, products = dot(left, left), dot(left[1:], left) - left[count - 2] ** 2 / 2
    own = products / squares if squares > channel.floor * len(left) else 0.0
    # The lag-one estimate is too low by about this much, once a line has been taken out.
    own += (4 * own + 2) / count
    correlation = min(max(share * own + (1 - share) * channel.correlation, 0.0), 1.0)
    shift, fit = fit_split(values, correlation, kind, age, left)
    own = dot(left, left) / len(left) * count / (count - 4)
    return shift, fit, max(share * own + (1 - share) * innovation(channel), channel.floor)


@step
def _short_variance(channel: Any, age: int, count: int) -> float:
    """The least squared second difference in a short segment, but for those across its split.

    It is taken before despiking, since the noise may have grown with the last change.
    """
    least = math.inf
    for place in range(count - 2):
        if place != age - 1 and place != age - 2:
            least = min(least, abs(channel.differences[place] - channel.differences[place + 1]))
    return least**2 if least < math.inf else 0.0


@step
def significance(
    channel: Any, kind: int, age: int, count: int, scratch: Floats, plan: Plan
) -> tuple[float, float]:
    """Of one split of the last `count` readings, and its shift. SPREAD needs `fit_spreads` first.

    Under WEAKEST, where no split is reported, it may be too high.
    """
    tuning, dispersion = plan.tuning, overdispersion(channel, kind, age)
    if kind == SPREAD:
        return scratch[SPREAD, age] / dispersion / plan.threshold, scratch[RATIOS, age]
    known, is_long = max(channel.regime, tuning.warm_up), count >= tuning.warm_up
    youth, left = max(0.0, 1 - channel.steps / tuning.maturity), scratch[RESIDUALS, : count - 1]
    if is_long:
        shift, fit, variance = _refit(channel, kind, age, count, known, left)
    else:
        shift, fit = fit_split(channel.values[:count], channel.correlation, kind, age, left)
        variance = max(innovation(channel), _short_variance(channel, age, count))
    if age <= tuning.burst:
        dispersion **= youth
    score = fit / variance / dispersion
    if kind == TURN:
        score /= 1 + tuning.young_turns * youth
    if is_long and score >= WEAKEST * plan.threshold:
        length = min(age, OLDEST // 2, count // 4)
        score /= max(variance_of_sums(left, length) / variance / dispersion, 1.0)
    # Noise known from few readings may be larger than it seems, as in Student's t.
    freedom = known - tuning.fitted_terms
    score = freedom / 2 * math.log1p(2 * score / freedom)
    return min(score / plan.threshold, 1e3), shift


@step
def _strongest(channel: Any, first: int, last: int, oldest: int, fits: Floats) -> tuple[int, int]:
    """The kind and age that stand out most from their usual scores, moved to the best fit near."""
    most, kind, age, scores = 0.0, first, 0, fits[RESIDUALS, : max(oldest - 1, 0)]
    for each in range(first, last + 1):
        fit = fits[each, 2:]
        for k in range(len(scores)):
            usual = overdispersion(channel, each, k + 2)
            scores[k] = max(fit[k], 0.0) / usual
        top = furthest(scores, 0.0)
        if top > most * _TIE:
            most, kind, age = top, each, 2
            while scores[age - 2] < top:
                age += 1
    bar, near = fits[kind, age] * _TIE, min(oldest, 2 * age + 2) + 1 if age else 1
    if max(furthest(fits[first, 1:near], 0.0), furthest(fits[last, 1:near], 0.0)) > bar:
        for other in range(1, near):
            for each in range(first, last + 1):
                if fits[each, other] > bar:
                    bar, kind, age = fits[each, other] * _TIE, each, other
    return kind, age


@step
def best_split(channel: Any, scratch: Floats, plan: Plan) -> Split:
    """The most significant, if any is worth reporting."""
    fits, tuning, best = scratch, plan.tuning, Split(0.0, 0, 0, 0, 0, 0.0)
    for first, last, count in ((STEP, TURN, channel.segment), (SPREAD, SPREAD, channel.regime)):
        oldest, is_promising = 0, True
        if first == SPREAD:
            oldest = max(fit_spreads(channel, count, scratch, tuning), 0)
            # These are not fitted again, so their scores can only fall.
            is_promising = furthest(fits[SPREAD, 1 : oldest + 1], 0.0) >= WEAKEST * plan.threshold
        elif count >= 2 * SHORTEST:
            values, variance = channel.values[:count], innovation(channel)
            oldest = fit_lines(values, channel.correlation, variance, fits)
        kind, age = _strongest(channel, first, last, oldest, fits) if is_promising else (first, 0)
        for each in range(first, last + 1):
            _learn_overdispersion(channel, each, oldest, fits, tuning)
        # A fit under a tenth of the threshold is not worth the cost of fitting again.
        if age < SHORTEST or not fits[kind, age] > plan.threshold / 10:
            continue
        found, shift = significance(channel, kind, age, count, scratch, plan)
        if found < WEAKEST or not found > best.significance:
            continue
        older = newer = age
        least = fits[kind, age] - tuning.interval_drop * overdispersion(channel, kind, age)
        for other in range(1, oldest + 1):
            if fits[kind, other] >= least:
                older, newer = max(older, other), min(newer, other)
        if older < OLDEST or found > tuning.undated:
            best = Split(found, kind, age, older, newer, shift)
    return best
