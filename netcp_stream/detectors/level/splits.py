"""Log likelihood ratios for every recent place at which a segment could have ended.

A segment is a line plus AR(1) noise. The line absorbs drift, and the correlation keeps a slow
wander from passing for a change. It can end in a step, in a turn of its slope, or in another
spread. Arrays are by age: `fits[kind, age]` is for a new segment of the last `age` readings.
"""

from typing import Any

from netcp_core.elementary import log
from netcp_core.jit import inline, step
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
    middle, per_count, per_moment = (count - 1) / 2, 1 / count, 12 / (count**3 - count)
    oldest = min(OLDEST, len(values) - SHORTEST)
    # The overlaps are running sums. With them out of the way, the rest vectorises.
    _overlap(values, correlation, oldest, shifts[STEP], shifts[TURN])
    for kind in range(STEP, TURN + 1):
        fit, shift = fits[kind, 1 : oldest + 1], shifts[kind, 1 : oldest + 1]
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
            overlap = shift[k]
            shift[k] = size = overlap / norm if norm > 1e-6 else 0.0
            fit[k] = size * overlap / (2 * variance)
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
    entering = left[length:]
    for place in range(min(length, len(left))):
        total += left[place]
        squares += total**2
    for place in range(len(entering)):
        moved = entering[place] - left[place]
        total = entering[place] if length == 1 else total + moved
        squares += total**2
    return squares / (length * len(left))


@step
def fit_spreads(channel: Any, count: int, drifts: Floats, fits: Floats, shifts: Floats) -> int:
    """Fill in changes of spread in the last `count` readings, with the ratio of the variances."""
    oldest, usual = min(OLDEST, count - 1 - FEWEST_JOLTS), max(channel.jitter, 2 * channel.floor)
    earlier, repeated = channel.jolts[min(RECENT, count // 2) : max(count - 1, 0)], 0
    for age in range(len(earlier)):
        repeated += earlier[age] == 0
    # Where repeats are common, a few more of them say little.
    least = max(channel.floor, usual / QUIETEST, usual * (repeated / max(len(earlier), 1)) ** 2)
    before = after = 0.0
    for age in range(count - 1):
        before += _energy(channel.jolts[age], drifts[age], least, usual)
    # The running sums wait in the results' places, so that the logarithms vectorise.
    fit, shift = fits[SPREAD, 1:], shifts[SPREAD, 1:]
    for k in range(oldest):
        energy = _energy(channel.jolts[k], drifts[k], least, usual)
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
def _energy(jolt: float, drift: float, least: float, usual: float) -> float:
    jolt = jolt - drift if jolt else 0.0
    return float(min(max(jolt**2, least), LOUDEST * usual))
