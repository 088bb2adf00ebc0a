"""The whole fit of routes: learn them, try them on unseen onsets, and calibrate them."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from netcp_core.routes.calibration import calibrate, replay
from netcp_core.routes.history import History, Timing
from netcp_core.routes.learning import FEWEST_CASCADES, Learner
from netcp_core.routes.storing import FittedRoutes
from netcp_core.routes.variants import with_variants
from netcp_core.routes.worries import Calibration

MOST_ONSETS = 100_000  # the newest; they bound the time and memory of a fit
_HELD_OUT, _MOST_HELD_OUT = 0.25, 8_000
_ROUNDS, _MORE_ROUNDS = 6, 2


def fit_routes(
    history: History,
    timing: Timing,
    threshold: float = 0.2,
    should_stop: Callable[[], bool] = lambda: False,
) -> FittedRoutes | None:
    """None if no cascade comes often enough to have a route.

    Warnings will open at `threshold`. Once `should_stop`, each step left is cut to its least.
    """
    if len(history.onsets) < FEWEST_CASCADES * timing.fewest:
        return None
    if len(history.onsets) > MOST_ONSETS:
        history = history.between(history.times[-MOST_ONSETS], np.inf)
    cut = _lull(history, min(int(_HELD_OUT * len(history.onsets)), _MOST_HELD_OUT))
    older, newer = history.between(-np.inf, cut), history.between(cut, np.inf)
    learner = Learner(older, timing)
    broad, calibration = learner.learn(_ROUNDS, should_stop), Calibration()
    if len(broad):
        tried = with_variants(broad, older, learner.cascades(broad))
        trial = replay(tried, newer, timing, should_stop)
        calibration = calibrate(trial, tried, timing, threshold)
    learner = Learner(history, timing, broad if len(broad) else None)
    broad = learner.learn(_MORE_ROUNDS, should_stop)
    if not len(broad):
        return None
    found = learner.cascades(broad)
    return FittedRoutes(with_variants(broad, history, found), calibration, timing.delay, len(found))


def _lull(history: History, after: int) -> float:
    """A time between two cascades, with about this many onsets after it."""
    times = history.times[-after - after // 4 - 1 : len(history.times) - after + after // 4 + 1]
    return float(times[np.diff(times).argmax() + 1])
