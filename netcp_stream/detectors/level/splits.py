"""The best split of a series into two segments, by level and by variance.

A segment is a line plus AR(1) noise, with level, slope, variance and correlation all unknown. The
line absorbs drift, and the correlation keeps a slow wander from passing as a step.
"""

import math
from typing import NamedTuple

from netcp_core.jit import kernel
from netcp_stream.detectors.batch import Floats

# Splits whose log likelihood is within this of the best make up the 90% interval.
INTERVAL_DROP = 3.0
MOST_CORRELATION = 0.98


class Split(NamedTuple):
    """Places are ages: the second segment is the last `age` values."""

    score: float  # a log likelihood ratio
    age: int
    oldest: int
    newest: int
    size: float
    shift: float


@kernel
def remove_line(values: Floats) -> None:
    count, middle = len(values), (len(values) - 1) / 2
    mean = slope = 0.0
    for place in range(count):
        mean += values[place] / count
        slope += values[place] * (place - middle) / ((count**3 - count) / 12)
    for place in range(count):
        values[place] -= mean + slope * (place - middle)


@kernel
def _unit_step(count: int, age: int, place: int) -> float:
    """A step of height 1 at `age`, less its own fitted line."""
    slope = age * (count - age) / 2 / ((count**3 - count) / 12)
    return (place >= count - age) - age / count - slope * (place - (count - 1) / 2)


@kernel
def _best_ages(fits: Floats, oldest: int, drop: float) -> tuple[int, int, int]:
    """The age with the best fit, and the oldest and newest around it that are within `drop`."""
    best = 1
    for age in range(2, oldest + 1):
        if fits[age] > fits[best]:
            best = age
    older = newer = best
    for age in range(1, oldest + 1):
        if fits[age] >= fits[best] - drop:
            older, newer = max(older, age), min(newer, age)
    return best, older, newer


@kernel
def level_step(residuals: Floats, age: int, floor: float) -> Split:
    """Test one split of values that have had their line removed. `floor` is the least variance."""
    count = len(residuals)
    overlap = norm = 0.0
    for place in range(count):
        overlap += _unit_step(count, age, place) * residuals[place]
        norm += _unit_step(count, age, place) ** 2
    shift = overlap / norm
    # What is left after the step gives the noise's variance and correlation.
    squares = products = previous = jolts = 0.0
    for place in range(count):
        left = residuals[place] - shift * _unit_step(count, age, place)
        jolts += (left - previous) ** 2 if place > count - age else 0.0
        squares, products, previous = squares + left * left, products + left * previous, left
    variance = max(squares / (count - 3), floor)
    # The second term makes up for the estimate's bias in a short series.
    correlation = products / (variance * count) * (1 + 4 / count) + 2 / count
    correlation = min(max(correlation, 0.0), MOST_CORRELATION)
    overlap = norm = 0.0
    for place in range(1, count):
        step = _unit_step(count, age, place) - correlation * _unit_step(count, age, place - 1)
        overlap += step * (residuals[place] - correlation * residuals[place - 1])
        norm += step * step
    # The first samples of louder noise can all fall on one side, and must not pass for a step.
    innovation = max(variance * (1 - correlation**2), jolts / (4 * age))
    score = overlap**2 / norm / (2 * innovation)
    return Split(score, age, age, age, shift / math.sqrt(variance), shift)


@kernel
def best_level_split(residuals: Floats, oldest: int, floor: float, fits: Floats) -> Split:
    count = len(residuals)
    total = 0.0
    for age in range(1, oldest + 1):
        total += residuals[count - age]
        balance = age * (count - age)
        fits[age] = total**2 / (balance / count - 3 * balance**2 / (count**3 - count))
    age = _best_ages(fits, oldest, 0.0)[0]
    step = level_step(residuals, age, floor)
    if not step.score > 0:
        return step
    _, older, newer = _best_ages(fits, oldest, INTERVAL_DROP * fits[age] / step.score)
    # A spike or a pulse has come back by now, and a step has not.
    latest, half = 0.0, (age + 1) // 2
    for place in range(count - half, count):
        latest += (residuals[place] - step.shift * _unit_step(count, age, place)) / half
    score = step.score if latest * step.shift > -0.5 * step.shift**2 else 0.0
    return Split(score, age, older, newer, step.size, step.shift)


@kernel
def _spread_score(before: float, earlier: int, after: float, later: int) -> float:
    """For two mean absolute differences. A Laplace likelihood, so outliers count for little."""
    pooled = (earlier * before + later * after) / (earlier + later)
    return earlier * math.log(pooled / before) + later * math.log(pooled / after)


@kernel
def _mean_difference(values: Floats, first: int, last: int, least: float) -> float:
    total = 0.0
    for place in range(first, last):
        total += max(abs(values[place] - values[place - 1]), least)
    return total / (last - first)


@kernel
def best_variance_split(values: Floats, oldest: int, floor: float, fits: Floats) -> Split:
    """Works on differences, in which a step in level is only one outlier."""
    count, least = len(values), math.sqrt(floor)
    before, after = _mean_difference(values, 1, count, least) * (count - 1), 0.0
    for age in range(1, oldest + 1):
        difference = max(abs(values[count - age] - values[count - age - 1]), least)
        before, after = max(before - difference, least), after + difference
        fits[age] = _spread_score(before / (count - 1 - age), count - 1 - age, after / age, age)
    age, older, newer = _best_ages(fits, oldest, INTERVAL_DROP)
    earlier, half = count - 1 - age, (age + 1) // 2
    before = _mean_difference(values, 1, count - age, least)
    after = _mean_difference(values, count - age, count, least)
    latest = _mean_difference(values, count - half, count, least)
    # As for a level, the latest half must bear the change out.
    lasting = 3 * _spread_score(before, earlier, latest, half)
    score = min(fits[age], lasting) if (latest > before) == (after > before) else 0.0
    return Split(score, age, older, newer, (after / before) ** 2, 0.0)
