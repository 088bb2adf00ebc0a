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
MOST_DANGERS = 2 * trend.METHODS + 1  # of one row, with one to work in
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
    work: Any,
    dangers: Any,
) -> int:
    """List the new forecasts whose top quantile passes a threshold, and return how many."""
    count = 0
    for row in range(size):
        course, watch, first = courses[row], watches[row], count
        if not course.step_ns or min(watch.limits[0], watch.limits[1]) == np.inf:
            continue
        # A channel that is far from the network's time goes by its own.
        time_ns = now_ns if is_fresh(course, 1, now_ns) else course.time_ns
        has_model = False
        if watch.model >= 0:
            model = models[watch.model]
            is_due = course.is_new or (time_ns == now_ns and _has_new_leader(model, courses))
            has_model = not is_due or regression.is_resting(model, courses)
            if not has_model and regression.activate(model, courses, time_ns, -1, work):
                count = _add_learned(model, courses, time_ns, watch.limits, work, dangers, count)
                has_model = True
        # A model knows the channel's ordinary moves, but not a creep that no history held.
        for k in range(trend.STEADY * has_model, trend.METHODS * course.is_new):
            for side in range(2):
                danger, limit = dangers[count], watch.limits[side]
                peaks = danger.peaks[_LAST]
                if trend.forecast(trials[row], course, k, side, peaks) and peaks[_TOP] >= limit:
                    danger.side, danger.method, danger.leader, count = side, k, -1, count + 1
        for k in range(first, count):
            dangers[k].row, dangers[k].now_ns = row, time_ns
    for row in range(size):
        courses[row].is_new = False
    return count


@step
def _has_new_leader(model: Any, courses: Any) -> bool:
    for row in model.rows:  # noqa: SIM110
        if 0 <= row < len(courses) and courses[row].is_new:
            return True
    return False


@step
def _add_learned(
    model: Any, courses: Any, now_ns: int, limits: Floats, work: Any, dangers: Any, count: int
) -> int:
    """Add an activated model's dangers after the first `count`, and return the new count."""
    is_far = True
    for side in range(2):
        value, danger = (1 - 2 * side) * latest(courses[model.rows[0]]), dangers[count]
        top = regression.move(model, work, side, _LAST, _TOP)
        is_far &= max(top, 0.0) < regression.TUNING.far * (limits[side] - value)
        if value + top < limits[side]:
            continue
        danger.side, danger.method, count = side, LEARNED, count + 1
        for horizon in range(_LAST + 1):
            for q in range(_TOP + 1):
                danger.peaks[horizon, q] = value + regression.move(model, work, side, horizon, q)
        danger.leader = _leader(model, courses, now_ns, side, work)
    regression.rest(model, courses, is_far)
    return count


@step
def _leader(model: Any, courses: Any, now_ns: int, side: int, work: Any) -> int:
    """The row without which the median move would be least. `work` ends as it began."""
    leader, least = -1, (1 - _LEADERS_SHARE) * regression.move(model, work, side, _LAST, _MEDIAN)
    for k in range(1, model.inputs * (least > 0)):
        regression.activate(model, courses, now_ns, k, work)
        without = regression.move(model, work, side, _LAST, _MEDIAN)
        if without < least:
            leader, least = model.rows[k], without
    regression.activate(model, courses, now_ns, -1, work)
    return leader
