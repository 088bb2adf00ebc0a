"""A channel's recent readings on a regular grid, and the features that describe them.

The grid's *step* is a tick, or the time between the channel's readings if that is longer. Its value
in a step is the last reading there. The engine and the fit both go through `push` and `describe`.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from netcp_core.jit import lean_kernel, step

Floats = NDArray[np.float64]
Integers = NDArray[np.int64]

QUANTILES = np.array([0.05, 0.25, 0.5, 0.75, 0.95])  # of every forecast


class CourseTuning(NamedTuple):
    """A *stride* is the steps that a learned forecast takes as one, so that it can look further."""

    # Strides that features look back over. Hourly, that is a day, with its cycle and two tides.
    memory: int = 24
    longest_stride: int = 8  # so that the memory fits in what is kept
    # Strides for which the last features stand in for a late channel's. Then it is missing.
    patience: int = 3
    longest_hole: int = 24  # steps that are filled by a straight line; after more it starts again


TUNING = CourseTuning()

KEPT = 256  # steps; a power of two
FEATURES = 14
RISE, FALL = 6, 8  # the places among them of the last stride's
COURSE = np.dtype(
    [
        ("step_ns", np.int64),  # 0 until its first reading
        ("time_ns", np.int64),  # of its last reading
        ("index", np.int64),  # that reading's step
        ("is_new", np.int64),  # 1 if that came after the last forecast
        ("described", np.int64),  # the stride that `features` are for, or 0 if they are stale
        ("features", np.float64, FEATURES),
        ("values", np.float64, KEPT),  # by step, round and round
    ]
)


@step
def step_for(period_ns: float, tick_ns: int) -> int:
    """The length of a step for readings that are so far apart."""
    return max(round(period_ns / tick_ns), 1) * tick_ns


@step
def step_of(time_ns: Any, step_ns: int) -> Any:
    """A reading that is a little early is on time."""
    return (time_ns + step_ns // 8) // step_ns


@step
def push(course: Any, step_ns: int, time_ns: int, value: float) -> bool:
    """Take a reading. Returns whether it goes on from the last."""
    index = step_of(time_ns, step_ns)
    skipped = index - course.index
    goes_on = step_ns == course.step_ns and 0 <= skipped <= TUNING.longest_hole
    if goes_on:
        last = latest(course)
        for k in range(1, skipped):
            course.values[(course.index + k) & (KEPT - 1)] = last + (value - last) * k / skipped
    else:
        for k in range(KEPT):
            course.values[k] = value
    course.values[index & (KEPT - 1)] = value
    course.step_ns, course.time_ns, course.index = step_ns, time_ns, index
    course.is_new, course.described = True, 0
    return bool(goes_on)


@step
def latest(course: Any) -> float:
    return float(course.values[course.index & (KEPT - 1)])


@step
def mean_before(course: Any, back: int, count: int) -> float:
    """Of `count` steps, the newest of which is `back` steps before the last reading."""
    total = 0.0
    for k in range(back, back + count):
        total += course.values[(course.index - k) & (KEPT - 1)]
    return total / count


@step
def is_fresh(course: Any, stride: int, now_ns: int) -> bool:
    patience_ns = (TUNING.patience * stride + 1) * course.step_ns
    return bool(abs(now_ns - course.time_ns) < patience_ns)


@step
def describe(course: Any, stride: int) -> None:
    """Fill `features`: the level, its room under and over its extremes, and how it has moved.

    Rises and falls are apart, since a river's fall says nothing of the next flood. Their square
    roots give weight to the small first signs. For a rain gauge, the means are sums of rain.
    """
    if course.described == stride:
        return
    features, now = course.features, mean_before(course, 0, stride)
    highest, lowest, total = now, now, 0.0
    for k in range(1, TUNING.memory):
        earlier = mean_before(course, k * stride, stride)
        highest, lowest, total = max(highest, earlier), min(lowest, earlier), total + now - earlier
        if k == 2:
            features[3] = now - earlier
        elif k == 5:
            features[4] = total / 6
        elif k <= 3:
            for side in range(2):
                move = max((now - earlier) * (1 - 2 * side), 0.0)
                first = 4 + 2 * k + 2 * side
                features[first], features[first + 1] = move, math.sqrt(move)
    features[0], features[1], features[2] = now, highest - now, now - lowest
    features[5], course.described = total / TUNING.memory, stride


def features_at(
    times_ns: Integers, values: Floats, step_ns: int, stride: int, at_ns: Integers
) -> Floats:
    """(times, FEATURES) as the engine would have had them, and NaN where the channel is missing."""
    found = np.full((len(at_ns), FEATURES), np.nan)
    _features_at(np.zeros(1, COURSE), times_ns, values, step_ns, stride, at_ns, found)
    return found


@lean_kernel
def _features_at(
    courses: Any,
    times_ns: Integers,
    values: Floats,
    step_ns: int,
    stride: int,
    at_ns: Integers,
    found: Floats,
) -> None:
    course, taken = courses[0], 0
    for k in range(len(at_ns)):
        while taken < len(times_ns) and times_ns[taken] <= at_ns[k]:
            push(course, step_ns, times_ns[taken], values[taken])
            taken += 1
        if is_fresh(course, stride, at_ns[k]):
            describe(course, stride)
            for feature in range(FEATURES):
                found[k, feature] = course.features[feature]
