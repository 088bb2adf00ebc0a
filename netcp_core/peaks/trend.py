"""A channel's peak, forecast from its own course with no fit.

A few simple methods each guess the peak. Once a horizon, each guess is compared with what came, and
the quantiles of its recent errors make it a forecast. So noise, steps and spikes are allowed for as
the channel really has them. A trend is believed only while following it has lately paid.
A channel that keeps turning back, as in a cycle, is expected to again until it has gone further.
"""

from typing import Any, NamedTuple

import numpy as np

from netcp_core.jit import step
from netcp_core.peaks.course import QUANTILES, latest, mean_before


class TrendTuning(NamedTuple):
    errors: int = 24  # that each method keeps: enough for a 5% point
    least_errors: int = 4  # before it speaks
    # A trend must err by less than this share of the moves that came. By chance it errs by more.
    most_error: float = 0.5
    # What each horizon leaves of that record, so that a new creep is believed within three.
    forgetting: float = 0.6
    turns: int = 3  # that are remembered on each side
    least_turns: int = 2  # since one may have been anything
    breakout: float = 5.0  # Once past them, it may go this many times as far past as it has gone.


TUNING = TrendTuning()

# By method. The first two expect no move: one suits a channel that wanders, and one a noisy one.
# The others follow a trend, as far ahead as it has been seen to last.
HORIZONS = np.array([32, 32, 8, 32, 128])  # steps
_SMOOTHING = np.array([1, 8, 2, 8, 32])  # steps whose mean is taken for the level
METHODS, STEADY = len(HORIZONS), 2

# A *side* is 0 for up and 1 for down, and a move towards it is positive.
_METHOD = np.dtype(
    [
        ("due", np.int64),  # the step at which the guess that is on trial ends, or 0
        ("level", np.float64),  # that guess: where it began,
        ("rise", np.float64),  # and the move that it expected
        ("furthest", np.float64, 2),  # by side, how far from that level the channel has been
        ("trials", np.int64),
        ("erred", np.float64),  # discounted sums of its errors in the move,
        ("moved", np.float64),  # and of the moves
        ("errors", np.float32, (2, TUNING.errors)),  # by side, in the peak
        ("quantiles", np.float64, (2, len(QUANTILES))),  # of those
        ("move", np.float64),  # in the last trial
        ("crest", np.float64, 2),  # by side, the furthest of the trials that have gone that way,
        ("crests", np.float64, (2, TUNING.turns)),  # where such runs ended,
        ("turns", np.int64, 2),  # and how many have
    ]
)
TRIALS = np.dtype((_METHOD, METHODS))


@step
def follow(methods: Any, course: Any, goes_on: bool, scratch: Any) -> None:
    """Call after each reading. `scratch` has room for a method's errors."""
    value = latest(course)
    for k in range(METHODS):
        method = methods[k]
        if goes_on:
            method.furthest[0] = max(method.furthest[0], value - method.level)
            method.furthest[1] = max(method.furthest[1], method.level - value)
            if course.index < method.due:
                continue
        level = mean_before(course, 0, _SMOOTHING[k])
        if goes_on:
            _judge(method, level - method.level, scratch)
            _note_turn(method, level - method.level)
        else:
            method.move, method.crest[0], method.crest[1] = 0.0, -np.inf, -np.inf
        method.due, method.level = course.index + HORIZONS[k], level
        method.rise = _rise(course, k, level)
        method.furthest[0] = method.furthest[1] = -np.inf


@step
def forecast(methods: Any, course: Any, k: int, side: int, peaks: Any) -> bool:
    """Fill `peaks` by method `k`, times -1 for the lower side. False if it has nothing to say."""
    method, sign = methods[k], 1 - 2 * side
    if method.trials < TUNING.least_errors:
        return False
    if k < STEADY:
        if k != int(_spread(methods[1], side) < _spread(methods[0], side)):
            return False
    elif method.erred >= TUNING.most_error * method.moved:
        return False
    level = mean_before(course, 0, _SMOOTHING[k])
    rise, ceiling = sign * _rise(course, k, level), _ceiling(methods, k, side)
    ceiling += TUNING.breakout * max(sign * level - ceiling, 0.0) if ceiling < np.inf else 0.0
    for q in range(len(QUANTILES)):
        peaks[q] = min(sign * level + rise + method.quantiles[side, q], ceiling)
    return bool(k < STEADY or rise > 0)


@step
def _rise(course: Any, k: int, level: float) -> float:
    """Both halves of the last horizon must show it, which a step does not."""
    if k < STEADY:
        return 0.0
    middle = mean_before(course, HORIZONS[k] // 2, _SMOOTHING[k])
    earlier, later = middle - mean_before(course, HORIZONS[k], _SMOOTHING[k]), level - middle
    return float(2 * (max(min(earlier, later), 0.0) + min(max(earlier, later), 0.0)))


@step
def _ceiling(methods: Any, k: int, side: int) -> float:
    """The furthest that the channel has lately turned back, at this method's pace or a slower."""
    furthest = -np.inf
    for other in range(METHODS):
        method = methods[other]
        if HORIZONS[other] >= HORIZONS[k] and method.turns[side] >= TUNING.least_turns:
            for turn in range(min(method.turns[side], TUNING.turns)):
                furthest = max(furthest, method.crests[side, turn])
    return float(furthest if furthest > -np.inf else np.inf)


@step
def _note_turn(method: Any, move: float) -> None:
    for side in range(2):
        sign = 1 - 2 * side
        crest = max(method.crest[side], sign * method.level + method.furthest[side])
        if sign * method.move > 0 >= sign * move:
            method.crests[side, method.turns[side] % TUNING.turns] = crest
            method.turns[side] += 1
        method.crest[side] = crest if sign * move > 0 else -np.inf
    method.move = move


@step
def _spread(method: Any, side: int) -> float:
    return float(method.quantiles[side, 3] - method.quantiles[side, 1])


@step
def _judge(method: Any, move: float, ordered: Any) -> None:
    method.erred = TUNING.forgetting * method.erred + abs(move - method.rise)
    method.moved = TUNING.forgetting * method.moved + abs(move)
    slot, count = method.trials % TUNING.errors, min(method.trials + 1, TUNING.errors)
    method.trials += 1
    for side in range(2):
        method.errors[side, slot] = method.furthest[side] - max((1 - 2 * side) * method.rise, 0.0)
        for k in range(count):
            place, error = k, method.errors[side, k]
            while place and ordered[place - 1] > error:
                ordered[place], place = ordered[place - 1], place - 1
            ordered[place] = error
        for q in range(len(QUANTILES)):
            # Never the largest, so that one spike or step is not expected again.
            place = min(int(QUANTILES[q] * count), count - 2)
            method.quantiles[side, q] = ordered[max(place, 0)]
