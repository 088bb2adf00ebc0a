"""Compiles, or loads, the kernels ahead of their first use, by running each on a tiny network."""

import numpy as np

from netcp_core.routes.calibration import calibrate, replay
from netcp_core.routes.geometry import Medium, make_grid
from netcp_core.routes.history import SPAN, History, Timing
from netcp_core.routes.learning import Learner
from netcp_core.routes.locating import Locator
from netcp_core.routes.table import STOP, Routes, new_channels, new_onsets
from netcp_core.routes.worries import Calibration, worry

_TIMING = Timing(max_delay=50.0, min_gap=5.0, horizon=50.0, delay=1.0)
_CHANNELS = np.arange(4)
_LAGS = 10.0 * _CHANNELS


def compile_tracking(locating: bool) -> None:
    trial = replay(_routes(), _history(1), _TIMING, lambda: False)
    worry(trial.prospects, Calibration(), 0.0, _TIMING, 0.2)
    if locating:
        grid = make_grid(np.array([[0.0, 0], [0, 1], [1, 0], [1, 1]]))
        locator, first = Locator(grid, Medium.about(0.1), 1e-4, 1e-4), np.zeros(1, np.int64)
        locator.locate(_history(1).onsets, 0 * _CHANNELS, first, np.ones(1))


def compile_fitting() -> None:
    routes, history = _routes(), _history(4)
    Learner(history, _TIMING, routes).refine()
    calibrate(replay(routes, history, _TIMING, lambda: False), routes, _TIMING, 0.2)


def _routes() -> Routes:
    stops = [(0, channel, -1, lag, 1.0, 4.0, np.nan) for channel, lag in enumerate(_LAGS)]
    return Routes(np.array(stops, STOP), np.array([1e-3]), new_channels(len(stops), 1e-4))


def _history(cascades: int) -> History:
    times = 1e3 * np.arange(cascades)[:, None] + _LAGS
    spans = np.array([(channel, -1e3, 1e3 * cascades) for channel in _CHANNELS], SPAN)
    return History(new_onsets(np.tile(_CHANNELS, cascades), times.ravel()), spans, len(_CHANNELS))
