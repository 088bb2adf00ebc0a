"""The source that best explains some arrivals: a point in the medium, or a distant one.

Both are fitted by iteratively reweighted least squares, under Student's t. `sites` has the east,
north and depth of each arrival's station.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from netcp_core.arrays import Floats, Indices
from netcp_core.jit import inline, kernel
from netcp_core.routes.likelihood import robust_weight
from netcp_core.routes.medium import (
    BY_DEPTH,
    BY_DISTANCE,
    IN_LAYERS,
    TIME,
    Layers,
    Medium,
    slowness_of,
    trace,
)
from netcp_core.routes.tuning import ASSOCIATION, LOCATING, MEDIUM


@dataclass(frozen=True, slots=True)
class Source:
    """Checkpoints store these fields.

    A point's `state` is its time, east, north and depth, and then the medium's factors as its own
    arrivals have them. A plane wave's is its time at (0, 0), and its slowness east and north.
    """

    state: list[float]
    covariance: list[list[float]]  # of the time and the place, or of the time and the slowness
    score: float  # the log posterior, by which sources of the same arrivals are compared
    scatter: float = 0.0  # of a plane wave's arrivals

    @property
    def is_distant(self) -> bool:
        return len(self.state) == 3

    def due(self, medium: Medium, sites: Floats, phases: Indices) -> tuple[Floats, Floats, Floats]:
        """When these waves are due, their scatter, and the doubt that the source's errors add."""
        state, covariance = np.array(self.state), np.array(self.covariance)
        if not self.is_distant:
            return due_from_point(
                medium.layers, medium.pick_error, state, covariance, sites, phases
            )
        slopes = np.column_stack([np.ones(len(sites)), sites[:, :2]])
        doubt = np.sqrt(((slopes @ covariance) * slopes).sum(axis=1))
        return slopes @ state, np.full(len(sites), self.scatter), doubt


def plane_scatter(medium: Medium, sites: Floats) -> float:
    """A plane wave's arrivals scatter by what the crust under each station adds."""
    path = min(MEDIUM.crust[-1][0], math.hypot(*np.ptp(sites[:, :2], axis=0)))
    return _spread(medium.pick_error, path * medium.slowness[0].mean(), path)


def fit_plane(medium: Medium, sites: Floats, times: Floats) -> Source:
    centre, first, slowness = sites[:, :2].mean(axis=0), times.min(), medium.slowness[0].mean()
    scatter = plane_scatter(medium, sites)
    slopes = np.column_stack([np.ones(len(sites)), sites[:, :2] - centre])
    prior, weight = np.diag([0.0, slowness**-2, slowness**-2]), np.ones(len(times))
    for _ in range(LOCATING.steps):
        weighted = slopes.T * weight / scatter**2
        precision = prior + weighted @ slopes
        state = np.linalg.solve(precision, weighted @ (times - first))
        miss = (times - first - slopes @ state) / scatter
        weight, former = 5 / (4 + miss**2), weight
        if abs(weight - former).max() < 0.05:
            break
    shift = np.eye(3)
    shift[0, 1:] = -centre
    covariance = shift @ np.linalg.inv(precision) @ shift.T * _excess(miss, 3)
    state = shift @ state + [first, 0, 0]
    score = _log_density(miss, np.full(len(miss), scatter))
    return Source(state.tolist(), covariance.tolist(), score, float(scatter))


def fit_point(
    medium: Medium, sites: Floats, times: Floats, phases: Indices, start: Floats
) -> tuple[Source, Floats]:
    """From the place `start`. Also returns the covariance of the medium's factors."""
    first, size = times.min(), 4 + len(medium.mean)
    prior, mean = np.zeros((size, size)), np.concatenate([[0.0], start, medium.mean])
    prior[1, 1] = prior[2, 2] = medium.width**-2
    prior[4:, 4:], mean[3] = medium.precision, min(MEDIUM.usual_depth, medium.width / 2)
    model = medium.layers, medium.pick_error, medium.bounds
    state, precision = _refine(*model, mean, prior, start[2], sites, times - first, phases)
    lags, spread, slopes = _predict(medium.layers, medium.pick_error, state, sites, phases)
    miss, moved = (times - first - state[0] - lags) / spread, state[4:] - medium.mean
    score = _log_density(miss, spread) - moved @ medium.precision @ moved / 2
    score -= 2.5 * math.log1p(((state[3] - mean[3]) / MEDIUM.depth_spread) ** 2 / 4)
    covariance = np.linalg.inv(precision).astype(float, copy=False)
    bias = covariance[:4] @ _lopsided(state, sites, lags, spread, slopes, miss)
    stated = covariance[:4, :4] * _excess(miss, 4) + bias @ bias.T
    state[0] += first
    return Source(state.tolist(), stated.tolist(), float(score)), covariance[4:, 4:]


@kernel
def _lopsided(
    state: Floats, sites: Floats, lags: Floats, spread: Floats, slopes: Floats, miss: Floats
) -> Floats:
    """(state, 3): the pull on the fit of waves faster to the east, the north, or from below."""
    pull = np.zeros((len(state), 3))
    for k in range(len(sites)):
        offset = sites[k, 0] - state[1], sites[k, 1] - state[2], sites[k, 2] - state[3]
        distance = math.sqrt(offset[0] ** 2 + offset[1] ** 2 + offset[2] ** 2) + 1e-9
        error = LOCATING.lopsided * lags[k] / math.sqrt(1 + distance / LOCATING.correlation)
        weight = robust_weight(miss[k]) / spread[k] ** 2 * error / distance
        for row in range(len(state)):
            for axis in range(3):
                pull[row, axis] += slopes[k, row] * weight * offset[axis]
    return pull


@kernel
def _log_density(miss: Floats, spread: Floats) -> float:
    """An onset beyond the gate is a false pick, and costs the same however far off it is."""
    total = 0.0
    for k in range(len(miss)):
        total -= 2.5 * math.log1p(min(miss[k] ** 2, ASSOCIATION.gate**2) / 4) + math.log(spread[k])
    return total


@kernel
def _excess(miss: Floats, unknowns: int) -> float:
    """The residuals' variance, over what was assumed."""
    squares = LOCATING.scatter_prior
    for each in miss:
        squares += robust_weight(each) * each**2
    return squares / (LOCATING.scatter_prior + max(len(miss) - unknowns, 0))


@inline
def _spread(pick_error: float, lag: float, distance: float) -> float:
    off_model = 2 * LOCATING.model_error * lag / math.sqrt(1 + distance / LOCATING.correlation)
    return math.hypot(pick_error, off_model)


@kernel
def _predict(
    layers: Layers, pick_error: float, state: Floats, sites: Floats, phases: Indices
) -> tuple[Floats, Floats, Floats]:
    """Travel times, their scatter, and the derivatives of the arrival times by the state."""
    count = len(sites)
    across, receivers, lags = np.empty(count), np.empty(count), np.empty(count)
    for k in range(count):
        across[k] = math.hypot(state[1] - sites[k, 0], state[2] - sites[k, 1]) + 1e-9
        receivers[k] = sites[k, 2]
    rays = trace(layers.tops, slowness_of(layers, state[4:]), state[3], across, receivers, phases)
    spread, slopes = np.empty(count), np.ones((count, len(state)))
    for k in range(count):
        lags[k] = rays[k, TIME]
        spread[k] = _spread(pick_error, lags[k], math.hypot(across[k], state[3] - receivers[k]))
        for axis in range(2):
            slopes[k, 1 + axis] = rays[k, BY_DISTANCE] * (state[1 + axis] - sites[k, axis])
            slopes[k, 1 + axis] /= across[k]
        slopes[k, 3], slopes[k, -1] = rays[k, BY_DEPTH], lags[k] * phases[k]
        for layer in range(len(layers.tops)):
            slopes[k, 4 + layer] = rays[k, IN_LAYERS + layer]
    return lags, spread, slopes


@kernel
def due_from_point(
    layers: Layers,
    pick_error: float,
    state: Floats,
    covariance: Floats,
    sites: Floats,
    phases: Indices,
) -> tuple[Floats, Floats, Floats]:
    times, spread, slopes = _predict(layers, pick_error, state, sites, phases)
    doubt = np.empty(len(sites))
    for k in range(len(sites)):
        variance = 0.0
        for row in range(4):
            for column in range(4):
                variance += slopes[k, row] * covariance[row, column] * slopes[k, column]
        times[k], doubt[k] = state[0] + times[k], math.sqrt(variance)
    return times, spread, doubt


@kernel
def _refine(
    layers: Layers,
    pick_error: float,
    bounds: Floats,
    mean: Floats,
    prior: Floats,
    depth: float,
    sites: Floats,
    times: Floats,
    phases: Indices,
) -> tuple[Floats, Floats]:
    """Gauss-Newton from the prior's `mean`, but at `depth`. Also returns the precision."""
    state, precision, size, highest = mean.copy(), prior, len(mean), min(sites[:, 2].min(), 0.0)
    state[3] = depth
    for step in range(LOCATING.steps):
        lags, spread, slopes = _predict(layers, pick_error, state, sites, phases)
        if step == 0:
            state[0] = ((times - lags) / spread).sum() / (1 / spread).sum()
        precision = prior.copy()
        precision[3, 3] = robust_weight((state[3] - mean[3]) / MEDIUM.depth_spread)
        precision[3, 3] /= MEDIUM.depth_spread**2
        gradient = (precision * (mean - state)).sum(axis=1)
        for k in range(len(times)):
            miss = times[k] - state[0] - lags[k]
            weight = robust_weight(miss / spread[k]) / spread[k] ** 2
            for row in range(size):
                gradient[row] += weight * miss * slopes[k, row]
                for column in range(size):
                    precision[row, column] += weight * slopes[k, row] * slopes[k, column]
        move, above = np.linalg.solve(precision, gradient), state[3] - highest
        # Rays change kind at the layers' tops, about which full steps would go to and fro.
        state += move / max(1.0 + step // 6, np.abs(move[4:]).max() / 0.2)
        state[3] = max(state[3], highest + above / 4)
        for k in range(4, size):
            state[k] = min(max(state[k], bounds[0, k - 4]), bounds[1, k - 4])
        if (move * gradient).sum() < 0.01:
            break
    return state, precision
