"""Routes from positions alone: a grid of possible sources, each sending out a P and an S wave.

The grid is fine near the stations and coarser away from them. Distances are in km, and the
stations stand at depth 0 on a medium with one speed for each wave.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from netcp_core.arrays import Floats
from netcp_core.routes.table import STOP, Routes, new_channels

PHASES = {"P": 0.5, "S": 0.5}
FEWEST_SITES = 4
PICK_ERROR = 1.0  # ticks
MODEL_ERROR = 0.025  # of a travel time, for a medium that is not uniform

_FINEST = 0.4  # of the usual distance between neighbouring stations
_SHELL = 4.0  # a node is no more than this many of its spacings from a station
_MOST_STOPS = 600_000
_MOST_CHANNELS = 128  # the nearest, on one route
_FADING = 3.5  # the odds of a stop fall as this power of distance
_USUAL_REACH = 5  # stations at even odds, for a cascade of size 0
_DOUBT = (0.3, 0.06)  # of the log speed and the log ratio, before any cascade is located
_SUREST = 0.015


@dataclass(slots=True)
class Medium:
    """A Gaussian belief in the log of P's slowness, in ticks a km, and the log of S's over P's."""

    mean: Floats
    precision: Floats = field(default_factory=lambda: np.diag(np.array(_DOUBT) ** -2))

    @classmethod
    def about(cls, speed: float) -> Medium:
        """`speed` is a first guess for P, in km a tick."""
        return cls(np.log([1 / speed, 1.78]))

    @property
    def slowness(self) -> Floats:
        return np.exp(np.cumsum(self.mean))

    @property
    def doubt(self) -> float:
        return math.sqrt(np.linalg.inv(self.precision)[0, 0])

    def learn(self, mean: Floats, precision: Floats) -> None:
        """Take the belief that one more cascade leads to, but never become too sure to move."""
        self.mean = mean
        self.precision = precision * min(1.0, _SUREST**-2 * np.linalg.inv(precision)[0, 0])


class Grid(NamedTuple):
    positions: Floats  # (channels, 2): east and north; NaN where unknown
    nodes: Floats  # (nodes, 3): east, north and depth
    spacing: Floats  # by node


def aperture(positions: Floats) -> float:
    """The width of the network, or 0 if it has too few sites to locate anything."""
    sites = _sites(positions)
    return float(np.hypot(*np.ptp(sites, axis=0))) if len(sites) >= FEWEST_SITES else 0.0


def make_grid(positions: Floats) -> Grid:
    sites, width = _sites(positions), aperture(positions)
    tree = KDTree(sites)
    usual = float(np.median(tree.query(sites, 2)[0][:, 1]))
    finest = min(max(_FINEST * usual, width / 200), width / 16)
    most = _MOST_STOPS // (2 * min(int(np.isfinite(positions[:, 0]).sum()), _MOST_CHANNELS))
    while True:
        spacings = finest * 2.0 ** np.arange(
            max(math.ceil(math.log2(width / finest / _SHELL)), 0) + 1
        )
        shells = [_shell(tree, spacing, spacing > finest, width / 2) for spacing in spacings]
        if sum(map(len, shells)) <= min(most, 4000):
            return Grid(positions, np.concatenate(shells), np.repeat(spacings, [*map(len, shells)]))
        finest *= 1.15


def grid_routes(grid: Grid, medium: Medium, rate: float, strays: float) -> Routes:
    """One route for each node. Cascades come at `rate` in all, and `strays` at each channel."""
    placed = np.flatnonzero(np.isfinite(grid.positions[:, 0]))
    count = min(len(placed), _MOST_CHANNELS)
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
    off_speed = math.hypot(0.5 * medium.doubt, MODEL_ERROR) * since_first
    stops["spread"] = np.sqrt(PICK_ERROR**2 + off_node**2 + off_speed**2)
    reach = distance[:, min(_USUAL_REACH, count) - 1, None]
    stops["odds"] = np.minimum((reach / distance) ** _FADING, 20.0) * [1.0, 0.7]
    stops["level"] = np.nan
    share = grid.spacing**-1.0
    channels = new_channels(len(grid.positions), strays)
    return Routes(stops.ravel(), rate * share / share.sum(), channels, kinds=PHASES)


def _sites(positions: Floats) -> Floats:
    return np.unique(positions[np.isfinite(positions[:, 0])], axis=0)


def _shell(tree: KDTree, spacing: float, hollow: bool, deepest: float) -> Floats:
    """The nodes of one spacing. If `hollow`, finer ones fill the space nearest the stations."""
    reach = _SHELL * spacing
    axes = map(np.arange, tree.mins - reach, tree.maxes + reach, [spacing] * 2)
    flat = np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, 2)
    depths = np.arange(0.6 * spacing, max(min(reach, deepest), spacing), 1.4 * spacing)
    distance = np.hypot(tree.query(flat)[0][:, None], depths)
    place, depth = np.nonzero((distance <= reach) & (distance > hollow * reach / 2))
    return np.c_[flat[place], depths[depth]]
