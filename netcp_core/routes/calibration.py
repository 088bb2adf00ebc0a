"""Makes a tracker's chances and intervals true, by what came of them on a record it had not seen.

Routes take stops to be independent, so their raw chances are off. Logistic regressions correct
them, and shrink towards no correction where there are few cascades to learn from.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import expit

from netcp_core.arrays import Floats, Indices
from netcp_core.routes.history import History, Timing
from netcp_core.routes.outlook import CELLS, LOOK_EVERY, PROSPECT, look_ahead, nearness
from netcp_core.routes.table import Records, Routes
from netcp_core.routes.tracker import Tracker
from netcp_core.routes.worries import FEATURES, Calibration, describe, worry

_RIDGE = 5.0
_ASSUMED = 40  # outcomes' worth of belief that the intervals are right as they are
_TAIL = 0.04  # not 0.05, since intervals fitted to some hours cover a little less in others
_ROUNDING = 1e-3  # ticks; an onset that has just been taken in is not the next
_EDGES = np.linspace(0, 1, CELLS + 1)
_LOOKS = 4  # at the prospects after an onset, unless another comes first


class Trial(NamedTuple):
    """Each prospect of a replay, when it was held, and its channel's next onset from then."""

    prospects: Records
    now: Floats
    came: Floats  # infinite if there was none


def replay(
    routes: Routes, history: History, timing: Timing, should_stop: Callable[[], bool]
) -> Trial:
    """Run a tracker over the onsets as they would have become known."""
    tracker, held, when = Tracker(routes, timing, 0.0), [], []
    following = [*history.times[1:].tolist(), np.inf]
    for (channel, kind, time, level, _), then in zip(
        history.onsets.tolist(), following, strict=True
    ):
        if should_stop():
            break
        tracker.add(channel, time, kind, level)
        history.watch(tracker.channels, time)
        ends = tracker.channels["until"].copy()
        for look in range(_LOOKS + 1):
            if (until := time + look * LOOK_EVERY * timing.horizon) >= then:
                break
            tracker.channels["until"] = np.minimum(ends, until)
            tracker.update(until + timing.delay)
            prospects = look_ahead(tracker, until + timing.delay)
            prospects = prospects[ends[prospects["channel"]] > until + timing.horizon]
            held.append(prospects.tobytes())
            when += [until + timing.delay] * len(prospects)
    prospects, now = np.frombuffer(b"".join(held), PROSPECT).copy(), np.array(when)
    came = np.zeros(len(now))
    for channel in np.unique(prospects["channel"]):
        own = prospects["channel"] == channel
        times = np.r_[history.times[history.onsets["channel"] == channel], np.inf]
        came[own] = times[times.searchsorted(now[own] - timing.delay + _ROUNDING)]
    return Trial(prospects, now, came)


def calibrate(trial: Trial, routes: Routes, timing: Timing, threshold: float) -> Calibration:
    """`threshold` is the one at which warnings open."""
    prospects, span = trial.prospects, timing.horizon + timing.delay
    wait, terms = trial.came - trial.now + timing.delay, describe(prospects)
    came, on_time = (
        wait <= span,
        abs(trial.came - prospects["time"]) <= nearness(routes.spread, span),
    )
    # One cascade gives a channel many prospects, which all stand or fall together.
    key = (prospects["cascade"] * len(routes.channels) + prospects["channel"]) * 2
    _, occasion, repeats = np.unique(
        key + (prospects["later"] > 0.5), return_inverse=True, return_counts=True
    )
    weight = 1 / repeats[occasion]
    calibration = Calibration(timely=_regress(terms[:, 2], terms, on_time, weight))
    opening = np.zeros(0, np.int64)
    for _ in range(2):
        # What a warning first says matters most, so those moments get most of the weight.
        stress = weight + 3 * np.bincount(opening, minlength=len(weight))
        calibration = calibration._replace(within=_regress(terms[:, 1], terms, came, stress))
        opens = worry(prospects, calibration, trial.now, timing, threshold)["opens"]
        opening = _first_of_each(np.flatnonzero(opens), occasion)
    ranks = [
        np.interp(wait[k] / span, _EDGES, [0, *prospects["by"][k]]) for k in opening if came[k]
    ]
    low, high = np.quantile([*ranks, *np.linspace(0, 1, _ASSUMED)], [_TAIL, 1 - _TAIL]).tolist()
    return calibration._replace(low=low, high=high)


def _first_of_each(some: Indices, occasion: Indices) -> Indices:
    return some[np.unique(occasion[some], return_index=True)[1]]


def _regress(
    offset: Floats, terms: Floats, outcome: NDArray[np.bool_], weight: Floats
) -> tuple[float, ...]:
    weights = np.zeros(FEATURES)
    for _ in range(10):
        said = expit(offset + terms @ weights)
        slope = terms.T @ (weight * (outcome - said)) - _RIDGE * weights
        curve = (terms.T * (weight * said * (1 - said))) @ terms + _RIDGE * np.eye(FEATURES)
        step = np.linalg.solve(curve, slope)
        weights += step / max(np.abs(step).max(), 1.0)
    return tuple(weights.tolist())
