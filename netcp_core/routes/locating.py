"""Where and when a cascade began, from its onsets' times and the stations' positions."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from netcp_core.arrays import Floats, Indices
from netcp_core.jit import kernel
from netcp_core.routes.geometry import MODEL_ERROR, PICK_ERROR, Grid, Medium, grid_routes
from netcp_core.routes.scatter import firmness
from netcp_core.routes.search import propose
from netcp_core.routes.table import UNKNOWN, Records
from netcp_core.routes.verdict import MOST_ACCOUNTS, judge

_STEPS = 8
_TEACHERS = 6  # arrivals that a cascade needs, to say anything about the speeds
_STALE = 0.02  # the routes are redrawn when a log speed, or its doubt, has moved this far


class Origin(NamedTuple):
    """Errors are standard deviations. `medium` is what this cascade would have it be."""

    time: float
    east: float
    north: float
    depth: float
    time_error: float
    across_error: float  # along the worst direction
    depth_error: float
    arrivals: int
    medium: Medium


class Locator:
    """Holds the grid's `routes`, and redraws them as cascades teach it the speeds."""

    def __init__(self, grid: Grid, medium: Medium, rate: float, strays: float) -> None:
        self.grid, self.medium, self._rates = grid, medium, (rate, strays)
        self.draw(Medium(medium.mean, medium.precision))

    def draw(self, medium: Medium) -> None:
        self.drawn, self.routes = medium, grid_routes(self.grid, medium, *self._rates)

    def learn(self, origin: Origin) -> bool:
        """True if the routes have changed."""
        if origin.arrivals < _TEACHERS:
            return False
        medium, drawn = self.medium, self.drawn
        medium.learn(origin.medium.mean, origin.medium.precision)
        moved = max(*np.abs(np.cumsum(medium.mean - drawn.mean)), (drawn.doubt - medium.doubt) / 2)
        if stale := bool(moved > _STALE):
            self.draw(Medium(medium.mean, medium.precision))
        return stale

    def search(self, onsets: Records, channels: Records) -> tuple[Indices, Floats, Indices] | None:
        """For onsets known to belong together: likely nodes, their weights, and the phases."""
        arrays, rivals = self.routes.arrays, channels["strays"][onsets["channel"]]
        anchors = np.argsort(onsets["time"])[[0, len(onsets) // 2]]
        tries = [propose(arrays, onsets, rivals, anchor, MOST_ACCOUNTS // 2) for anchor in anchors]
        route, start = map(np.concatenate, zip(*tries, strict=True))
        if not len(route):
            return None
        nothing = np.zeros(0, np.int64)
        accounts, verdict = judge(arrays, channels, onsets, rivals, route, start, nothing)
        kinds = self.routes.stops["kind"][accounts.stop[0]]
        return accounts.route, verdict.weight, np.where(accounts.claim[0] > 0.5, kinds, UNKNOWN)

    def locate(self, onsets: Records, phases: Indices, nodes: Indices, weight: Floats) -> Origin:
        """Refine a posterior over `nodes`. Onsets whose phase is UNKNOWN are left out."""
        onsets, phases = onsets[phases != UNKNOWN], phases[phases != UNKNOWN]
        places, weight = self.grid.nodes[nodes], weight / weight.sum()
        centre = weight @ places
        vague = np.sqrt(weight @ (places - centre) ** 2 + (weight @ self.grid.spacing[nodes]) ** 2)
        prior = np.zeros((6, 6))
        prior[1:4, 1:4], prior[4:, 4:] = np.diag((2 * vague) ** -2), self.medium.precision
        first, sites = onsets["time"].min(), self.grid.positions[onsets["channel"]]
        guess = np.array([0.0, *centre, *self.medium.mean])
        state, precision = _refine(guess, prior, sites, onsets["time"] - first, phases)
        covariance = np.linalg.inv(precision)
        (a, b), (_, c) = covariance[1:3, 1:3].tolist()
        variances = covariance[0, 0], (a + c) / 2 + math.hypot((a - c) / 2, b), covariance[3, 3]
        medium = Medium(state[4:], np.linalg.inv(covariance[4:, 4:]))
        time, east, north, depth = state[:4].tolist()
        time_error, across, down = map(math.sqrt, variances)
        return Origin(
            first + time, east, north, depth, time_error, across, down, len(phases), medium
        )


@kernel
def _refine(
    guess: Floats, prior: Floats, sites: Floats, times: Floats, phases: Indices
) -> tuple[Floats, Floats]:
    """Robust Gauss-Newton on the start, the place and the medium. Also returns their precision."""
    state, precision = guess.copy(), prior
    slope, miss, spread = np.ones((len(times), 6)), np.zeros(len(times)), np.zeros(len(times))
    for step in range(_STEPS):
        for k in range(len(times)):
            east, north, depth = state[1] - sites[k, 0], state[2] - sites[k, 1], state[3]
            distance = math.sqrt(east * east + north * north + depth * depth) + 1e-9
            slowness = math.exp(state[4] + phases[k] * state[5])
            lag, along = distance * slowness, slowness / distance
            slope[k, 1], slope[k, 2], slope[k, 3] = east * along, north * along, depth * along
            slope[k, 4], slope[k, 5] = lag, lag * phases[k]
            miss[k], spread[k] = (
                times[k] - state[0] - lag,
                math.hypot(PICK_ERROR, 2 * MODEL_ERROR * lag),
            )
        if step == 0:
            state[0] = miss.mean()
            miss -= state[0]
        precision, pull = prior.copy(), (prior * (guess - state)).sum(axis=1)
        for k in range(len(times)):
            weight = firmness(miss[k] / spread[k]) / spread[k] ** 2
            for row in range(6):
                pull[row] += weight * miss[k] * slope[k, row]
                for column in range(6):
                    precision[row, column] += weight * slope[k, row] * slope[k, column]
        move = np.linalg.solve(precision, pull)
        state += move / max(1.0, abs(move[4]) / 0.2)
        state[3] = abs(state[3])
    return state, precision
