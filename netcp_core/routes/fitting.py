"""The whole fit of routes: learn them, replay unseen onsets through them, and calibrate them.

The model takes stops to be independent, so its raw chances are off. Logistic regressions on the
replay's outcomes correct them, and shrink towards no correction where outcomes are few.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import expit

from netcp_core.arrays import Floats
from netcp_core.routes.amplitudes import Members, Terms, expected_levels, learn_terms
from netcp_core.routes.associator import Associator, Watched, watch
from netcp_core.routes.forecast import (
    CELLS,
    EXPECTED_ARRIVAL,
    expected_arrivals,
    features,
    forecast,
    score_warnings,
    timely_within,
)
from netcp_core.routes.grid import make_grid
from netcp_core.routes.history import SPAN, History
from netcp_core.routes.learning import Learner
from netcp_core.routes.locating import Locator
from netcp_core.routes.medium import Medium
from netcp_core.routes.table import (
    FEATURES,
    STOP,
    Calibration,
    FittedRoutes,
    Records,
    Routes,
    Timing,
    new_channels,
    new_onsets,
)
from netcp_core.routes.tuning import CALIBRATION, FORECAST, LEARNING
from netcp_core.routes.variants import with_variants

_ROUNDING = 1e-3  # ticks; an onset that has just been taken in is not the next
_EDGES = np.linspace(0, 1, CELLS + 1)
_TIMING = Timing(max_delay=50.0, min_gap=5.0, horizon=50.0, delay=1.0)
_CHANNELS = np.arange(4)
_LAGS = 10.0 * _CHANNELS


def fit_routes(
    history: History,
    timing: Timing,
    threshold: float = 0.2,
    should_stop: Callable[[], bool] = lambda: False,
) -> FittedRoutes | None:
    """None if no cascade comes often enough to have a route.

    Warnings will open at `threshold`. Once `should_stop`, each step left is cut to its least.
    """
    if len(history.onsets) < LEARNING.min_cascades * timing.fewest:
        return None
    if len(history.onsets) > LEARNING.max_onsets:
        history = history.between(history.times[-LEARNING.max_onsets], np.inf)
    broad, calibration = _calibrated(history, timing, threshold, should_stop)
    learner = Learner(history, timing, broad)
    broad = learner.learn(LEARNING.final_rounds, should_stop)
    if not len(broad):
        return None
    found = learner.cascades(broad)
    return FittedRoutes(with_variants(broad, history, found), calibration, timing.delay, len(found))


def _calibrated(
    history: History, timing: Timing, threshold: float, should_stop: Callable[[], bool]
) -> tuple[Routes | None, Calibration]:
    """Routes from all but the newest onsets, and the calibration that those onsets give.

    A short history has too few outcomes in one part, so older parts are held out in turn.
    """
    count, last = len(history.onsets), np.inf
    part = max(min(int(CALIBRATION.held_out * count), CALIBRATION.max_held_out), 1)
    learned, replays = [], []
    for after in range(part, min(count, max(CALIBRATION.enough, part)) + 1, part):
        first = _gap_before(history, after, part) if after + part <= count else -np.inf
        rest = history.without(first, last)
        learner = Learner(rest, timing)
        if len(broad := learner.learn(LEARNING.rounds, should_stop)):
            tried = with_variants(broad, rest, learner.cascades(broad))
            replays.append(replay(tried, history.between(first, last), timing, should_stop))
            replays[-1].arrivals["cascade"] += after  # Each replay numbers its own from 0.
            learned.append((broad, tried))
        if should_stop():
            break
        last = first
    if not learned:
        return None, Calibration()
    (broad, tried), replayed = learned[0], Replay(*map(np.concatenate, zip(*replays, strict=True)))
    return broad, calibrate(replayed, tried, timing, threshold)


def _gap_before(history: History, after: int, part: int) -> float:
    """A time between two cascades, with this many onsets after it to within a quarter of `part`."""
    times = history.times[-after - part // 4 - 1 : len(history.times) - after + part // 4 + 1]
    return float(times[np.diff(times).argmax() + 1])


class Replay(NamedTuple):
    """Each expected arrival of a replay, when it was forecast, and its channel's next onset."""

    arrivals: Records
    now: Floats
    came: Floats  # infinite if there was none


def replay(
    routes: Routes, history: History, timing: Timing, should_stop: Callable[[], bool]
) -> Replay:
    """Run an associator over the onsets as they would have become known."""
    associator, held, when = Associator(routes, timing, 0.0), [], []
    following = [*history.times[1:].tolist(), np.inf]
    for (channel, kind, time, level, _), then in zip(
        history.onsets.tolist(), following, strict=True
    ):
        if should_stop():
            break
        associator.add(channel, time, kind, level)
        history.watch(associator.channels, time)
        ends = associator.channels["until"].copy()
        for look in range(CALIBRATION.forecasts + 1):
            if (until := time + look * FORECAST.every * timing.horizon) >= then:
                break
            associator.channels["until"] = np.minimum(ends, until)
            associator.update(until + timing.delay)
            arrivals = expected_arrivals(associator, until + timing.delay)
            arrivals = arrivals[ends[arrivals["channel"]] > until + timing.horizon]
            held.append(arrivals.tobytes())
            when += [until + timing.delay] * len(arrivals)
    arrivals, now = np.frombuffer(b"".join(held), EXPECTED_ARRIVAL).copy(), np.array(when)
    came = np.zeros(len(now))
    for channel in np.unique(arrivals["channel"]):
        own = arrivals["channel"] == channel
        times = np.r_[history.times[history.onsets["channel"] == channel], np.inf]
        came[own] = times[times.searchsorted(now[own] - timing.delay + _ROUNDING)]
    return Replay(arrivals, now, came)


def calibrate(replayed: Replay, routes: Routes, timing: Timing, threshold: float) -> Calibration:
    """`threshold` is the one at which warnings open."""
    arrivals, span = replayed.arrivals, timing.horizon + timing.delay
    wait, terms = replayed.came - replayed.now + timing.delay, features(arrivals)
    came = wait <= span
    on_time = abs(replayed.came - arrivals["time"]) <= timely_within(routes.spread, span)
    # Repeated forecasts of one arrival share an outcome, so they share one unit of weight.
    key = (arrivals["cascade"] * len(routes.channels) + arrivals["channel"]) * 2
    _, occasion, repeats = np.unique(
        key + (arrivals["later"] > 0.5), return_inverse=True, return_counts=True
    )
    weight = 1 / repeats[occasion]
    calibration = Calibration(timely=_regress(terms[:, 2], terms, on_time, weight))
    opening = np.zeros(0, np.int64)
    for _ in range(2):  # The first pass finds the forecasts at which warnings would open.
        stress = weight + CALIBRATION.first_weight * np.bincount(opening, minlength=len(weight))
        calibration = calibration._replace(within=_regress(terms[:, 1], terms, came, stress))
        scores = score_warnings(arrivals, calibration, replayed.now, timing, threshold)
        opens = np.flatnonzero(scores["opens"])
        opening = opens[np.unique(occasion[opens], return_index=True)[1]]
    ranks = [
        np.interp(wait[k] / span, _EDGES, [0, *arrivals["cdf"][k]]) for k in opening if came[k]
    ]
    low, high = np.quantile(
        [*ranks, *np.linspace(0, 1, CALIBRATION.interval_prior)],
        [CALIBRATION.tail, 1 - CALIBRATION.tail],
    ).tolist()
    return calibration._replace(low=low, high=high)


def _regress(
    offset: Floats, terms: Floats, outcome: NDArray[np.bool_], weight: Floats
) -> tuple[float, ...]:
    """Ridge logistic regression with an offset, by damped Newton steps."""
    weights, ridge = np.zeros(FEATURES), CALIBRATION.ridge
    for _ in range(10):
        # Not by BLAS, whose sums depend on the number of cores.
        said = expit(offset + np.einsum("ij,j->i", terms, weights))
        slope = np.einsum("ij,i->j", terms, weight * (outcome - said)) - ridge * weights
        weighted = terms * (weight * said * (1 - said))[:, None]
        curve = np.einsum("ij,ik->jk", weighted, terms) + ridge * np.eye(FEATURES)
        step = np.linalg.solve(curve, slope)
        weights += step / max(np.abs(step).max(), 1.0)
    return tuple(weights.tolist())


def compile_association(locating: bool) -> None:
    """Compile or load the kernels ahead of their first use, by running each on a tiny network."""
    _compile_forecasts()
    _compile_amplitudes()
    if locating:
        grid = make_grid(np.array([[0.0, 0, 0], [0, 1, 0], [1, 0, 0], [1, 1, 0]]))
        locator = Locator(grid, Medium.assumed(0.1, 1.0), 1e-4, 1e-4)
        onsets = _tiny_history(1).onsets
        locator.match(locator.locate(onsets, 0 * _CHANNELS, [grid.nodes[0]]), onsets)


def _compile_forecasts() -> None:
    """A cascade that is given twice has a rival, and a short horizon needs longer ones."""
    associator = Associator(_tiny_routes(), _TIMING._replace(horizon=float(_LAGS[1]) / 4), 0.0)
    yes, head = np.ones(1, bool), np.array([int(_LAGS[2])])
    watched = Watched(yes, yes, -head, head, np.zeros((1, 2)))
    watch(associator.channels, 0 * _CHANNELS, watched, float(_LAGS[2]), 1.0)
    for channel, lag in enumerate(_LAGS[:3]):
        associator.add(channel, lag)
    associator.update(_LAGS[2])
    forecast(associator, Calibration(), float(_LAGS[2]), 0.2, 2 * associator.state.cascades)


def _compile_amplitudes() -> None:
    routes = _tiny_routes()
    associator, terms = Associator(routes, _TIMING, 0.0), Terms.of(routes, 1, np.zeros(4))
    for channel, lag in enumerate(_LAGS):
        associator.add(channel, lag)
    associator.update(_LAGS[-1])
    (cascade,), members = associator.state.cascades, Members(_CHANNELS, np.ones(4), _LAGS < 0)
    belief, arrivals = (cascade.hypotheses, cascade.posterior.weight), np.zeros(0, EXPECTED_ARRIVAL)
    expected_levels(associator.arrays, terms, *belief, members, arrivals)
    learn_terms(associator.arrays, terms, cascade.hypotheses.stop[0], members)


def compile_fitting() -> None:
    routes, history = _tiny_routes(), _tiny_history(4)
    Learner(history, _TIMING, routes).refine()
    calibrate(replay(routes, history, _TIMING, lambda: False), routes, _TIMING, 0.2)


def _tiny_routes() -> Routes:
    stops = [(0, channel, -1, lag, 1.0, 4.0, np.nan) for channel, lag in enumerate(_LAGS)]
    return Routes(np.array(stops, STOP), np.array([1e-3]), new_channels(len(stops), 1e-4))


def _tiny_history(cascades: int) -> History:
    times = 1e3 * np.arange(cascades)[:, None] + _LAGS
    spans = np.array([(channel, -1e3, 1e3 * cascades) for channel in _CHANNELS], SPAN)
    return History(new_onsets(np.tile(_CHANNELS, cascades), times.ravel()), spans, len(_CHANNELS))
