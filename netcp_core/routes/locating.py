"""Routes from positions alone, and the origins of cascades.

A grid of possible sources, each sending out a P and an S wave, is fine near the stations and
coarser away from them. Distances are in km, and the stations stand at depth 0 on a medium with one
speed for each wave.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from netcp_core.arrays import Floats, Indices
from netcp_core.jit import kernel
from netcp_core.routes.hypotheses import infer, propose
from netcp_core.routes.likelihood import robust_weight
from netcp_core.routes.table import STOP, UNKNOWN, Records, Routes, new_channels
from netcp_core.routes.tuning import ASSOCIATION, LOCATING

PHASES = {"P": 0.5, "S": 0.5}


@dataclass(slots=True)
class Medium:
    """A Gaussian belief in the log of P's slowness, in ticks a km, and the log of S's over P's."""

    mean: Floats
    precision: Floats = field(
        default_factory=lambda: np.diag(
            np.array([LOCATING.speed_error, LOCATING.ratio_error]) ** -2
        )
    )

    @classmethod
    def about(cls, speed: float) -> Medium:
        """`speed` is a first guess for P, in km a tick."""
        return cls(np.log([1 / speed, 1.78]))

    @property
    def slowness(self) -> Floats:
        return np.exp(np.cumsum(self.mean))

    @property
    def error(self) -> float:
        """The standard deviation of P's log slowness."""
        return math.sqrt(np.linalg.inv(self.precision)[0, 0])

    def learn(self, mean: Floats, precision: Floats) -> None:
        """Take the posterior after one more cascade, with a cap on its precision."""
        self.mean = mean
        self.precision = precision * min(
            1.0, LOCATING.min_speed_error**-2 * np.linalg.inv(precision)[0, 0]
        )


class Grid(NamedTuple):
    positions: Floats  # (channels, 2): east and north; NaN where unknown
    nodes: Floats  # (nodes, 3): east, north and depth
    spacing: Floats  # by node


def aperture(positions: Floats) -> float:
    """The width of the network, or 0 if it has too few sites to locate anything."""
    sites = _sites(positions)
    return float(np.hypot(*np.ptp(sites, axis=0))) if len(sites) >= LOCATING.min_sites else 0.0


def make_grid(positions: Floats) -> Grid:
    sites, width = _sites(positions), aperture(positions)
    tree = KDTree(sites)
    usual = float(np.median(tree.query(sites, 2)[0][:, 1]))
    finest = min(max(LOCATING.finest * usual, width / 200), width / 16)
    most = LOCATING.max_stops // (
        2 * min(int(np.isfinite(positions[:, 0]).sum()), LOCATING.max_channels)
    )
    while True:
        spacings = finest * 2.0 ** np.arange(
            max(math.ceil(math.log2(width / finest / LOCATING.shell)), 0) + 1
        )
        shells = [_shell(tree, spacing, spacing > finest, width / 2) for spacing in spacings]
        if sum(map(len, shells)) <= min(most, 4000):
            return Grid(positions, np.concatenate(shells), np.repeat(spacings, [*map(len, shells)]))
        finest *= 1.15


def grid_routes(grid: Grid, medium: Medium, rate: float, false_rate: float) -> Routes:
    """One route for each node. `rate` is of all cascades, and `false_rate` of each channel."""
    placed = np.flatnonzero(np.isfinite(grid.positions[:, 0]))
    count = min(len(placed), LOCATING.max_channels)
    across, nearest = KDTree(grid.positions[placed]).query(grid.nodes[:, :2], count)
    distance = np.hypot(across, grid.nodes[:, 2:])[..., None]
    stops = np.zeros((len(grid.nodes), count, len(PHASES)), STOP)
    stops["route"] = np.arange(len(grid.nodes))[:, None, None]
    stops["channel"], stops["kind"] = placed[nearest][..., None], np.arange(len(PHASES))
    stops["lag"] = lag = distance * medium.slowness
    # What all stops have in common goes into the start, so errors count from the first arrival.
    since_first = lag - lag[:, :1, :1]
    off_node = 0.2 * grid.spacing[:, None, None] * medium.slowness
    off_node *= np.minimum(np.ptp(across, axis=1)[:, None, None] / distance[:, :1], 1.0)
    off_speed = math.hypot(0.5 * medium.error, LOCATING.model_error) * since_first
    stops["spread"] = np.sqrt(LOCATING.pick_error**2 + off_node**2 + off_speed**2)
    reach = distance[:, min(LOCATING.usual_reach, count) - 1, None]
    stops["odds"] = np.minimum((reach / distance) ** LOCATING.attenuation, 20.0) * [1.0, 0.7]
    stops["level"] = np.nan
    share = grid.spacing**-1.0
    channels = new_channels(len(grid.positions), false_rate)
    return Routes(stops.ravel(), rate * share / share.sum(), channels, kinds=PHASES)


def _sites(positions: Floats) -> Floats:
    return np.unique(positions[np.isfinite(positions[:, 0])], axis=0)


def _shell(tree: KDTree, spacing: float, hollow: bool, deepest: float) -> Floats:
    """The nodes of one spacing. If `hollow`, finer ones fill the space nearest the stations."""
    reach = LOCATING.shell * spacing
    axes = map(np.arange, tree.mins - reach, tree.maxes + reach, [spacing] * 2)
    flat = np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, 2)
    depths = np.arange(0.6 * spacing, max(min(reach, deepest), spacing), 1.4 * spacing)
    distance = np.hypot(tree.query(flat)[0][:, None], depths)
    place, depth = np.nonzero((distance <= reach) & (distance > hollow * reach / 2))
    return np.c_[flat[place], depths[depth]]


class Origin(NamedTuple):
    """Errors are standard deviations. `medium` is the posterior after this cascade."""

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

    def __init__(self, grid: Grid, medium: Medium, rate: float, false_rate: float) -> None:
        self.grid, self.medium, self._rates = grid, medium, (rate, false_rate)
        self.draw(Medium(medium.mean, medium.precision))

    def draw(self, medium: Medium) -> None:
        self.drawn, self.routes = medium, grid_routes(self.grid, medium, *self._rates)

    def learn(self, origin: Origin) -> bool:
        """True if the routes have changed."""
        if origin.arrivals < LOCATING.min_arrivals:
            return False
        medium, drawn = self.medium, self.drawn
        medium.learn(origin.medium.mean, origin.medium.precision)
        moved = max(*np.abs(np.cumsum(medium.mean - drawn.mean)), (drawn.error - medium.error) / 2)
        if stale := bool(moved > LOCATING.rebuild_after):
            self.draw(Medium(medium.mean, medium.precision))
        return stale

    def search(self, onsets: Records, channels: Records) -> tuple[Indices, Floats, Indices] | None:
        """For onsets known to belong together: likely nodes, their weights, and the phases."""
        arrays, background = self.routes.arrays, channels["false_rate"][onsets["channel"]]
        anchors = np.argsort(onsets["time"])[[0, len(onsets) // 2]]
        tries = [
            propose(arrays, onsets, background, anchor, ASSOCIATION.max_hypotheses // 2)
            for anchor in anchors
        ]
        route, start = map(np.concatenate, zip(*tries, strict=True))
        if not len(route):
            return None
        nothing = np.zeros(0, np.int64)
        hypotheses, posterior = infer(arrays, channels, onsets, background, route, start, nothing)
        kinds = self.routes.stops["kind"][hypotheses.stop[0]]
        return (
            hypotheses.route,
            posterior.weight,
            np.where(hypotheses.membership[0] > 0.5, kinds, UNKNOWN),
        )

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
    for step in range(LOCATING.steps):
        for k in range(len(times)):
            east, north, depth = state[1] - sites[k, 0], state[2] - sites[k, 1], state[3]
            distance = math.sqrt(east * east + north * north + depth * depth) + 1e-9
            slowness = math.exp(state[4] + phases[k] * state[5])
            lag, along = distance * slowness, slowness / distance
            slope[k, 1], slope[k, 2], slope[k, 3] = east * along, north * along, depth * along
            slope[k, 4], slope[k, 5] = lag, lag * phases[k]
            miss[k], spread[k] = (
                times[k] - state[0] - lag,
                math.hypot(LOCATING.pick_error, 2 * LOCATING.model_error * lag),
            )
        if step == 0:
            state[0] = miss.mean()
            miss -= state[0]
        precision, gradient = prior.copy(), (prior * (guess - state)).sum(axis=1)
        for k in range(len(times)):
            weight = robust_weight(miss[k] / spread[k]) / spread[k] ** 2
            for row in range(6):
                gradient[row] += weight * miss[k] * slope[k, row]
                for column in range(6):
                    precision[row, column] += weight * slope[k, row] * slope[k, column]
        move = np.linalg.solve(precision, gradient)
        state += move / max(1.0, abs(move[4]) / 0.2)
        state[3] = abs(state[3])
    return state, precision
