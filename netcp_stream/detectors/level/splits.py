"""A measurement's noise, and the scores of the recent places where its segment could have ended.

A segment is a line plus AR(1) noise. The line absorbs drift, and the correlation keeps a slow
wander from passing for a change. It can end in a step, in a turn of its slope, or in another
spread. `fits[kind, age]` is the log likelihood ratio for a new segment of the last `age` readings.
Real signals wander more than this model, so that is divided by the channel's *overdispersion*: how
high scores of that kind and age usually run on it, over what the model expects. Where it is larger,
the divisor is the split's *misfit*: the slow movement that it leaves unexplained.
"""

import math
from typing import Any, NamedTuple

from netcp_core.elementary import log
from netcp_core.jit import inline, step
from netcp_stream.detectors.batch import Floats
from netcp_stream.detectors.level.state import OLDEST, SCALES, SPREAD, STEP, TURN, LevelTuning, Plan
from netcp_stream.pick import WEAKEST

_LEAST_NORM = 1e-6  # A split that leaves less than this beside one line cannot be told from it.
SHORTEST = 2  # readings that a segment needs before it can end
# The rows of scratch space: three of fits, by kind, and then these.
RATIOS, RESIDUALS, SHAPE, DRIFTS, SCRATCH_ROWS = range(3, 8)


class Split(NamedTuple):
    significance: float  # the score over the threshold
    kind: int
    age: int  # the new segment is the last `age` readings
    oldest: int  # the 90% interval of that
    newest: int
    shift: float  # a step's height, a turn's slope, or the ratio of the variances


@step
def measure_noise(channel: Any, scratch: Floats, tuning: LevelTuning) -> None:
    """Set the channel's noise from its latest differences, and `scratch[DRIFTS]` by age.

    Nothing older than the kept readings counts, so no bad data can spoil the measure for good.
    """
    moves, drifts = scratch[RESIDUALS], scratch[DRIFTS]
    count = _detrended_differences(channel, moves, drifts, tuning)
    resolution = max(channel.quantum, 1e-12 * abs(channel.reading), 1e-140)
    channel.floor = resolution**2 / 4
    if channel.segment > tuning.fewest_differences:
        channel.drift = drifts[0]
    if count < tuning.fewest_differences:
        return
    limit = tuning.clip * _ranked(moves[:count], 0.0, count // 2)
    for age in range(count):
        moves[age] = min(max(moves[age], -limit), limit)
    squares, products = _dot(moves[:count], moves), _dot(moves[1:count], moves)
    latest = moves[: min(count, tuning.latest)]
    grown = tuning.latest_share * _dot(latest, latest) / len(latest)
    channel.difference_variance = max(squares / (count - 1), grown)
    # Successive differences of AR(1) noise have the correlation (φ - 1) / 2.
    margin = tuning.correlation_margin / math.sqrt(count)
    correlation = 1 + 2 * products / squares + margin if squares > 0 else 0.0
    channel.correlation = min(max(correlation, 0.0), 1.0)


@step
def _detrended_differences(channel: Any, moves: Floats, drifts: Floats, tuning: LevelTuning) -> int:
    """Fill `moves` with differences, each less its own segment's drift. Returns how many."""
    length = min(max(channel.regime, tuning.warm_up), channel.count) - 1
    drifts[length:] = channel.drift
    count = first = 0
    while first < length:
        end = first
        while end < length and not channel.breaks[end]:
            end += 1
        own, newer = moves[count : count + end - first], channel.values[first:]
        for place in range(len(own)):
            own[place] = newer[place] - newer[place + 1]
        drift = _winsorised_mean(own, tuning.clip) if len(own) else channel.drift
        for place in range(len(own)):
            own[place] -= drift
        drifts[first : min(end + 1, length)] = drift
        if len(own) >= tuning.fewest_differences:
            count += len(own)
        first = end + 1
    return count


@step
def _winsorised_mean(moves: Floats, clip: float) -> float:
    # The centre is the median of a dozen, evenly spaced.
    stride = (len(moves) + 11) // 12
    count, centre, total = (len(moves) + stride - 1) // stride, math.inf, 0.0
    for one in range(count):
        below = 0
        for other in range(count):
            below += moves[other * stride] <= moves[one * stride]
        if 2 * below >= count:
            centre = min(centre, moves[one * stride])
    limit = clip * _ranked(moves, centre, (len(moves) + 1) // 2)
    for place in range(len(moves)):
        total += min(max(moves[place] - centre, -limit), limit)
    return centre + total / len(moves)


@step
def _ranked(moves: Floats, centre: float, rank: int) -> float:
    """The `rank`th largest distance from `centre`, or the fifth if that is larger."""
    first = second = third = fourth = fifth = 0.0
    for move in moves:
        size = abs(move - centre)
        if size > fifth:
            first, size = max(first, size), min(first, size)
            second, size = max(second, size), min(second, size)
            third, size = max(third, size), min(third, size)
            fourth, fifth = max(fourth, size), min(fourth, size)
    return (first, second, third, fourth, fifth)[min(rank, 5) - 1]


@step
def _dot(some: Floats, others: Floats) -> float:
    total = 0.0
    for place in range(len(some)):
        total += some[place] * others[place]
    return total


@step
def innovation(channel: Any) -> float:
    """The variance of what the last reading does not foretell of the next."""
    return float(max(channel.difference_variance * (1 + channel.correlation) / 2, channel.floor))


@step
def fit_lines(values: Floats, correlation: float, variance: float, fits: Floats) -> int:
    """Fill in steps and turns of `values`, newest first. Returns the oldest age filled."""
    count, keep = len(values) - 1, 1 - correlation
    middle, per_count, per_moment = (count - 1) / 2, 1 / count, 12 / (count**3 - count)
    oldest = min(OLDEST, len(values) - SHORTEST)
    # The overlaps are running sums. With them out of the way, the rest vectorises.
    _overlap(values, correlation, oldest, fits[STEP], fits[TURN])
    for kind in range(STEP, TURN + 1):
        fit = fits[kind, 1 : oldest + 1]
        # Whitened, a step of 1 is a 1 and then `keep`s, and a turn is `keep` * j + `correlation`.
        for k in range(len(fit)):
            age, place = k + 1.0, k - middle
            # Sums over the new segment of j and j², for j from 1, and of the places times 1 and j.
            ones = age * (age + 1) / 2
            squares = ones * (2 * age + 1) * (1 / 3)
            places, weighted = age * (age - middle) - ones, (age - middle) * ones - squares
            if kind == STEP:
                norm = 1 + keep**2 * (age - 1) - (keep * age + correlation) ** 2 * per_count
                norm -= (keep * places + correlation * place) ** 2 * per_moment
            else:
                norm = keep**2 * squares + 2 * keep * correlation * ones + correlation**2 * age
                norm -= (keep * ones + correlation * age) ** 2 * per_count
                norm -= (keep * weighted + correlation * places) ** 2 * per_moment
            fit[k] = fit[k] ** 2 / (2 * variance * norm) if norm > _LEAST_NORM else 0.0
    return oldest


@step
def _overlap(values: Floats, correlation: float, oldest: int, steps: Floats, turns: Floats) -> None:
    """By age, the products of a whitened step and turn with what one line leaves of `values`."""
    count, keep, newest, older = len(values) - 1, 1 - correlation, values[0], values[1:]
    middle, mean, slope = (count - 1) / 2, 0.0, 0.0
    for age in range(count):
        white = values[age] - newest - correlation * (older[age] - newest)
        mean, slope = mean + white, slope + white * (age - middle)
    mean, slope = mean / count, slope / ((count**3 - count) / 12)
    total = ramp = 0.0
    for age in range(oldest):
        white = values[age] - newest - correlation * (older[age] - newest)
        residual = white - mean - slope * (age - middle)
        total += residual
        ramp += total
        steps[age + 1] = keep * total + correlation * residual
        turns[age + 1] = keep * ramp + correlation * total


@step
def fit_split(
    values: Floats, correlation: float, kind: int, age: int, scratch: Floats
) -> tuple[float, float]:
    """One step or turn: its shift, and half the squared error that it saves.

    It leaves the whitened residuals, one fewer than `values`, in `scratch[RESIDUALS]`.
    """
    count, newest, older = len(values) - 1, values[0], values[1:]
    left, shape = scratch[RESIDUALS, :count], scratch[SHAPE, :count]
    height = 1.0 if kind == STEP else math.inf
    for place in range(count):
        left[place] = values[place] - newest - correlation * (older[place] - newest)
    for place in range(count):
        ramp = float(age - place)
        shape[place] = min(max(ramp, 0.0), height) - correlation * min(max(ramp - 1, 0.0), height)
    _detrend(left)
    _detrend(shape)
    overlap, norm = _dot(left, shape), _dot(shape, shape)
    shift = overlap / norm if norm > _LEAST_NORM else 0.0
    for place in range(count):
        left[place] -= shift * shape[place]
    return shift, shift * overlap / 2


@step
def _detrend(values: Floats) -> None:
    count = len(values)
    middle, mean, slope = (count - 1) / 2, 0.0, 0.0
    for place in range(count):
        mean, slope = mean + values[place], slope + values[place] * (place - middle)
    mean, slope = mean / count, slope / ((count**3 - count) / 12)
    for place in range(count):
        values[place] -= mean + slope * (place - middle)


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
    before = after = 0.0
    for age in range(count - 1):
        before += _energy(differences[age], drifts[age], least, most)
    # The running sums wait in the results' places, so that the logarithms vectorise.
    fit, shift = scratch[SPREAD, 1:], scratch[RATIOS, 1:]
    for k in range(oldest):
        energy = _energy(differences[k], drifts[k], least, most)
        before, after = max(before - energy, channel.floor), after + energy
        fit[k], shift[k] = before, after
    for k in range(oldest):
        newer, older = k + 1.0, count - 2.0 - k
        shift[k] = ratio = min((shift[k] / newer) / (fit[k] / older), 1e300)
        pooled = (newer * ratio + older) / (count - 1)
        # Neighbouring differences share a reading, so each is worth two thirds of a sample.
        fit[k] = ((count - 1) * log(pooled) - newer * log(ratio)) / 3
    return oldest


@inline
def _energy(difference: float, drift: float, least: float, most: float) -> float:
    difference = difference - drift if difference else 0.0
    return float(min(max(difference**2, least), most))


@step
def overdispersion(channel: Any, kind: int, age: int) -> float:
    scale = 0
    while scale < len(SCALES) - 2 and SCALES[scale + 1] < age:
        scale += 1
    share = min(max(age / SCALES[scale] - 1, 0.0), 1.0)
    low, high = channel.overdispersion[kind, scale], channel.overdispersion[kind, scale + 1]
    return float(1 + max(low + share * (high - low), 0.0))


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
    channel: Any, kind: int, age: int, count: int, known: int, scratch: Floats
) -> tuple[float, float, float]:
    """`fit_split` under the noise that the split leaves. Returns that variance too.

    The channel's own measure of the noise, from `known` readings, is raised by the very change that
    is in question. It still has a share where the segment is shorter than that.
    """
    values, share = channel.values[:count], min(1.0, count / min(known, OLDEST))
    left = scratch[RESIDUALS, : count - 1]
    fit_split(values, 0.0, kind, age, scratch)
    squares, products = _dot(left, left), _dot(left[1:], left) - left[count - 2] ** 2 / 2
    own = products / squares if squares > channel.floor * len(left) else 0.0
    # The lag-one estimate is too low by about this much, once a line has been taken out.
    own += (4 * own + 2) / count
    correlation = min(max(share * own + (1 - share) * channel.correlation, 0.0), 1.0)
    shift, fit = fit_split(values, correlation, kind, age, scratch)
    own = _dot(left, left) / len(left) * count / (count - 4)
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
    youth = max(0.0, 1 - channel.steps / tuning.maturity)
    if is_long:
        shift, fit, variance = _refit(channel, kind, age, count, known, scratch)
    else:
        shift, fit = fit_split(channel.values[:count], channel.correlation, kind, age, scratch)
        variance = max(innovation(channel), _short_variance(channel, age, count))
    if age <= tuning.burst:
        dispersion **= youth
    score = fit / variance / dispersion
    if kind == TURN:
        score /= 1 + tuning.young_turns * youth
    if is_long and score >= WEAKEST * plan.threshold:
        left, length = scratch[RESIDUALS, : count - 1], min(age, OLDEST // 2, count // 4)
        score /= max(variance_of_sums(left, length) / variance / dispersion, 1.0)
    # Noise known from few readings may be larger than it seems, as in Student's t.
    freedom = known - tuning.fitted_terms
    score = freedom / 2 * math.log1p(2 * score / freedom)
    return min(score / plan.threshold, 1e3), shift


@step
def _strongest(channel: Any, first: int, last: int, oldest: int, fits: Floats) -> tuple[int, int]:
    """The kind and age that stand out most from their usual scores, moved to the best fit near."""
    most, kind, age = 0.0, first, 0
    for each in range(first, last + 1):
        # Overdispersion only lowers a fit, so one below the best fit's score can be skipped.
        best, top = 2, 0.0
        for other in range(2, oldest + 1):
            best, top = (other, fits[each, other]) if fits[each, other] > top else (best, top)
        least = max(most, top / overdispersion(channel, each, best))
        for other in range(2, oldest + 1):
            if fits[each, other] < least:
                continue
            score = fits[each, other] / overdispersion(channel, each, other)
            if score > most:
                most, kind, age = score, each, other
    for other in range(1, min(oldest, 2 * age + 2) + 1 if age else 0):
        for each in range(first, last + 1):
            # Two readings cannot tell a step from a turn, and a step is the simpler.
            if fits[each, other] > fits[kind, age] * (1 + 1e-9):
                kind, age = each, other
    return kind, age


@step
def _any_above(fits: Floats, least: float) -> bool:
    count = 0
    for place in range(len(fits)):
        count += fits[place] >= least
    return count > 0


@step
def best_split(channel: Any, scratch: Floats, plan: Plan) -> Split:
    """The most significant, if any is worth reporting."""
    fits, tuning, best = scratch, plan.tuning, Split(0.0, 0, 0, 0, 0, 0.0)
    for first, last, count in ((STEP, TURN, channel.segment), (SPREAD, SPREAD, channel.regime)):
        oldest, is_promising = 0, True
        if first == SPREAD:
            oldest = max(fit_spreads(channel, count, scratch, tuning), 0)
            # These are not fitted again, so their scores can only fall.
            is_promising = _any_above(fits[SPREAD, 1 : oldest + 1], WEAKEST * plan.threshold)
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
