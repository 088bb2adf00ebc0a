"""Every watched channel's forecasts, and what they mean for a threshold.

Peaks on the lower side are negated here, as are their thresholds, so that passing is always rising.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from netcp_core.jit import lean_kernel, step
from netcp_core.peaks import regression, trend
from netcp_core.peaks.course import QUANTILES, Floats, Integers, is_fresh, latest, push, step_for

LEARNED = trend.METHODS  # the number of the method that uses a model

# By row: the nearest threshold on each side, or infinity, and its model's place, or -1.
WATCH = np.dtype([("limits", np.float64, 2), ("model", np.int64)])
# A reading that is past a threshold.
PASSING = np.dtype([("packet", np.int64), ("time_ns", np.int64), ("value", np.float64)])
# A forecast that may pass a threshold. A method of `trend` fills only the last of `peaks`.
DANGER = np.dtype(
    [
        ("row", np.int64),
        ("side", np.int64),
        ("method", np.int64),
        ("now_ns", np.int64),
        ("leader", np.int64),  # the row that adds most to the median peak, or -1
        ("peaks", np.float64, regression.SHAPE[1:]),
    ]
)
MOST_DANGERS = 2 * trend.METHODS  # of one row, with one to work in
_LAST, _MEDIAN, _TOP = len(regression.HORIZONS) - 1, len(QUANTILES) // 2, len(QUANTILES) - 1
_FILL_VALUE = 1e100  # or more, as the detectors take it
_LEADERS_SHARE = 0.1  # of the move expected, that a leader must add to be named


class Passage(NamedTuple):
    probability: float
    steps: tuple[int, ...]  # until a reading passes, if it does: the 5%, 50% and 95% points
    peaks: tuple[float, ...]  # the same points


def passage(value: float, horizons: Floats, peaks: Floats, limit: float) -> Passage:
    """`peaks` is (horizons, quantiles). Chances are straight lines between the quantiles.

    For the times, each quantile of the peak is taken as one way that the future could go.
    """
    peaks = np.maximum.accumulate(np.sort(peaks, axis=1), axis=0)
    last = peaks[-1]
    chance = 0.0 if limit > last[-1] else 1 - float(np.interp(-limit, -last[::-1], QUANTILES[::-1]))
    steps = []
    for level in (1 - chance * share for share in (0.05, 0.5, 0.95)):
        path = np.maximum.accumulate([value, *(np.interp(level, QUANTILES, it) for it in peaks)])
        steps.append(max(math.ceil(np.interp(limit, path, [0, *horizons])), 1))
    return Passage(chance, tuple(steps), tuple(last[[0, _MEDIAN, _TOP]].tolist()))


@lean_kernel
def take_readings(
    courses: Any,
    trials: Any,
    size: int,
    watches: Any,
    packets: Any,
    ends_ns: Integers,
    tick_ns: int,
    scratch: Any,
    passing: Any,
) -> int:
    """List the readings that pass a threshold further than their packet's earlier ones.

    `packets` is rows, starts, bounds and samples, as in a detector's batch. Returns how many it
    listed, or -1, with nothing taken, if a row is not among the first `size`.
    """
    (rows, starts_ns, bounds, samples), count = packets, 0
    for row in rows:
        if row >= size:
            return -1
    for packet, row in enumerate(rows):
        first, end, limits = bounds[packet], bounds[packet + 1], watches[row].limits
        period_ns = (ends_ns[packet] - starts_ns[packet]) // max(end - first, 1)
        step_ns, highest, lowest = step_for(period_ns, tick_ns), -np.inf, np.inf
        for k in range(first, end):
            value, time_ns = samples[k], starts_ns[packet] + (k - first) * period_ns
            if not abs(value) < _FILL_VALUE:
                continue
            goes_on = push(courses[row], step_ns, time_ns, value)
            trend.follow(trials[row], courses[row], goes_on, scratch)
            if (value >= limits[0] and value > highest) or (-value >= limits[1] and value < lowest):
                listed, count = passing[count], count + 1
                listed.packet, listed.time_ns, listed.value = packet, time_ns, value
                highest, lowest = max(highest, value), min(lowest, value)
    return count


@lean_kernel
def find_dangers(
    courses: Any,
    trials: Any,
    size: int,
    watches: Any,
    models: Any,
    now_ns: int,
    hidden: Any,
    dangers: Any,
) -> int:
    """List the new forecasts whose top quantile passes a threshold, and return how many."""
    count = 0
    for row in range(size):
        course, watch, first = courses[row], watches[row], count
        if not course.step_ns or min(watch.limits[0], watch.limits[1]) == np.inf:
            continue
        # A channel that is far from the network's time goes by its own.
        is_in_time = is_fresh(course, 1, now_ns)
        time_ns, is_learned = now_ns if is_in_time else course.time_ns, False
        if watch.model >= 0:
            model, is_due = models[watch.model], course.is_new
            for k in range(1, model.inputs * is_in_time):
                is_due |= 0 <= model.rows[k] < size and courses[model.rows[k]].is_new
            is_learned = is_due and regression.activate(model, courses, time_ns, -1, hidden)
        for side in range(2):
            limit = watch.limits[side]
            if is_learned and regression.peak(model, courses, hidden, side, _LAST, _TOP) >= limit:
                dangers[count].side, dangers[count].method = side, LEARNED
                _fill(dangers[count], model, courses, time_ns, hidden)
                count += 1
            # A model knows the channel's ordinary moves, but not a creep that no history held.
            for k in range(trend.STEADY * is_learned, trend.METHODS * course.is_new):
                peaks = dangers[count].peaks[_LAST]
                if trend.forecast(trials[row], course, k, side, peaks) and peaks[_TOP] >= limit:
                    dangers[count].side, dangers[count].method, dangers[count].leader = side, k, -1
                    count += 1
        for k in range(first, count):
            dangers[k].row, dangers[k].now_ns = row, time_ns
    for row in range(size):
        courses[row].is_new = False
    return count


@step
def _fill(danger: Any, model: Any, courses: Any, now_ns: int, hidden: Any) -> None:
    """Its peaks, and the leader without which the median would be lowest."""
    side = danger.side
    for horizon in range(_LAST + 1):
        for q in range(_TOP + 1):
            danger.peaks[horizon, q] = regression.peak(model, courses, hidden, side, horizon, q)
    median = danger.peaks[_LAST, _MEDIAN]
    move = median - (1 - 2 * side) * latest(courses[model.rows[0]])
    danger.leader, least = -1, median - _LEADERS_SHARE * move
    for k in range(1, model.inputs if move > 0 else 0):
        regression.activate(model, courses, now_ns, k, hidden)
        without = regression.peak(model, courses, hidden, side, _LAST, _MEDIAN)
        if without < least:
            danger.leader, least = model.rows[k], without
    regression.activate(model, courses, now_ns, -1, hidden)
