"""Log likelihood ratios for every recent place at which a segment could have ended.

A segment is a line plus AR(1) noise. The line absorbs drift, and the correlation keeps a slow
wander from passing for a change. It can end in a step, in a turn of its slope, or in another
spread. Arrays are by age: `fits[kind, age]` is for a new segment of the last `age` readings.
"""

import math
from typing import Any

from netcp_core.jit import step
from netcp_stream.detectors.batch import Floats
from netcp_stream.detectors.level.state import OLDEST, SPREAD, STEP, TURN

SHORTEST = 2  # readings that a segment needs before it can end
FEWEST_JOLTS = 8
RECENT = 16  # readings
# No one difference counts as louder or quieter than this many times the usual variance, so that
# neither a few wild readings nor a few repeats are a change in spread.
LOUDEST, QUIETEST = 16.0, 1e4


@step
def fit_lines(
    values: Floats, correlation: float, variance: float, fits: Floats, shifts: Floats
) -> int:
    """Fill in steps and turns of `values`, newest first. Returns the oldest age filled."""
    count, keep = len(values) - 1, 1 - correlation
    middle, moment = (count - 1) / 2, (count**3 - count) / 12
    mean = slope = 0.0
    for age in range(count):
        white = values[age] - values[0] - correlation * (values[age + 1] - values[0])
        mean, slope = mean + white / count, slope + white * (age - middle) / moment
    total = ramp = 0.0
    oldest = min(OLDEST, len(values) - SHORTEST)
    for age in range(1, oldest + 1):
        place = age - 1 - middle
        white = values[age - 1] - values[0] - correlation * (values[age] - values[0])
        residual = white - mean - slope * place
        total += residual
        ramp += total
        # Sums over the new segment of j and j², for j from 1, and of the places times 1 and j.
        ones, squares = age * (age + 1) / 2, age * (age + 1) * (2 * age + 1) / 6
        places, weighted = age * (age - middle) - ones, (age - middle) * ones - squares
        # Whitened, a step of 1 is a 1 and then `keep`s, and a turn is `keep` * j + `correlation`.
        overlap = keep * total + correlation * residual
        norm = 1 + keep**2 * (age - 1) - (keep * age + correlation) ** 2 / count
        norm -= (keep * places + correlation * place) ** 2 / moment
        _record(fits, shifts, STEP, age, overlap, norm, variance)
        overlap = keep * ramp + correlation * total
        norm = keep**2 * squares + 2 * keep * correlation * ones + correlation**2 * age
        norm -= (keep * ones + correlation * age) ** 2 / count
        norm -= (keep * weighted + correlation * places) ** 2 / moment
        _record(fits, shifts, TURN, age, overlap, norm, variance)
    return oldest


@step
def _record(
    fits: Floats, shifts: Floats, kind: int, age: int, overlap: float, norm: float, variance: float
) -> None:
    shifts[kind, age] = overlap / norm if norm > 1e-6 else 0.0
    fits[kind, age] = shifts[kind, age] * overlap / (2 * variance)


@step
def leftover(
    values: Floats, correlation: float, kind: int, age: int, shift: float, left: Floats
) -> None:
    """Fill `left` with the whitened residuals of a split, one fewer than `values`."""
    count = len(values) - 1
    middle, moment = (count - 1) / 2, (count**3 - count) / 12
    mean = slope = 0.0
    for place in range(count):
        newer, older = max(age - place, 0), max(age - place - 1, 0)
        if kind == STEP:
            newer, older = min(newer, 1), min(older, 1)
        left[place] = values[place] - values[0] - shift * newer
        left[place] -= correlation * (values[place + 1] - values[0] - shift * older)
        mean, slope = mean + left[place] / count, slope + left[place] * (place - middle) / moment
    for place in range(count):
        left[place] -= mean + slope * (place - middle)


@step
def power(left: Floats, length: int) -> float:
    """The variance of residuals, as their sums over `length` readings show it."""
    total = squares = 0.0
    for place in range(len(left)):
        total += left[place] - (left[place - length] if place >= length else 0.0)
        squares += total**2
    return squares / (length * len(left))


@step
def fit_spreads(channel: Any, count: int, drifts: Floats, fits: Floats, shifts: Floats) -> int:
    """Fill in changes of spread in the last `count` readings, with the ratio of the variances."""
    oldest, usual = min(OLDEST, count - 1 - FEWEST_JOLTS), max(channel.jitter, 2 * channel.floor)
    before = after = repeats = 0.0
    for age in range(min(RECENT, count // 2), count - 1):
        repeats += (channel.jolts[age] == 0) / (count - 1 - min(RECENT, count // 2))
    # Where repeats are common, a few more of them say little.
    least = max(channel.floor, usual / QUIETEST, usual * repeats**2)
    for age in range(count - 1):
        before += _energy(channel.jolts[age], drifts[age], least, usual)
    for age in range(1, oldest + 1):
        energy, earlier = (
            _energy(channel.jolts[age - 1], drifts[age - 1], least, usual),
            count - 1 - age,
        )
        before, after = max(before - energy, channel.floor), after + energy
        ratio = (after / age) / (before / earlier)
        pooled = (age * ratio + earlier) / (count - 1)
        # Neighbouring differences share a reading, so each is worth two thirds of a sample.
        fits[SPREAD, age] = ((count - 1) * math.log(pooled) - age * math.log(ratio)) / 3
        shifts[SPREAD, age] = ratio
    return oldest


@step
def _energy(jolt: float, drift: float, least: float, usual: float) -> float:
    jolt = jolt - drift if jolt else 0.0
    return float(min(max(jolt**2, least), LOUDEST * usual))
