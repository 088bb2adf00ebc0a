"""Routes from positions alone: a grid of possible sources, each sending out a P and an S wave.

The grid is fine near the stations and coarser away from them. Lengths are in km, and depth counts
down from the network's datum.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from netcp_core.arrays import Floats
from netcp_core.routes.medium import TIME, Medium
from netcp_core.routes.table import STOP, Routes, new_channels
from netcp_core.routes.tuning import LOCATING, MEDIUM

PHASES = {"P": 0.5, "S": 0.5}


class Grid(NamedTuple):
    positions: Floats  # (channels, 3): east, north and depth; NaN where unknown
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


def grid_routes(
    grid: Grid, medium: Medium, delays: Floats, rate: float, false_rate: float
) -> Routes:
    """One route for each node. `rate` is of all cascades, and `false_rate` of each channel.

    `delays` is by channel and phase.
    """
    placed = np.flatnonzero(np.isfinite(grid.positions[:, 0]))
    count = min(len(placed), LOCATING.max_channels)
    across, nearest = KDTree(grid.positions[placed, :2]).query(grid.nodes[:, :2], count)
    distance = np.hypot(across, grid.nodes[:, 2:])[..., None]
    stops = np.zeros((len(grid.nodes), count, len(PHASES)), STOP)
    stops["route"] = np.arange(len(grid.nodes))[:, None, None]
    stops["channel"], stops["kind"] = placed[nearest][..., None], np.arange(len(PHASES))
    phases, receivers = stops["kind"][0].flatten(), grid.positions[placed[nearest], 2]
    paths = zip(
        grid.nodes[:, 2], across.repeat(2, axis=1), receivers.repeat(2, axis=1), strict=True
    )
    lag = np.array([medium.rays(*path, phases)[:, TIME].copy() for path in paths])
    lag = lag.reshape(stops.shape)
    stops["lag"] = lag + delays[placed[nearest]]
    # What all stops have in common goes into the start, so errors count from the first arrival.
    since_first = lag - lag.min(axis=(1, 2), keepdims=True)
    off_node = 0.2 * grid.spacing[:, None, None] * lag[:, :1] / distance[:, :1]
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
    return np.unique(positions[np.isfinite(positions[:, 0]), :2], axis=0)


def _shell(tree: KDTree, spacing: float, hollow: bool, deepest: float) -> Floats:
    """The nodes of one spacing. If `hollow`, finer ones fill the space nearest the stations."""
    reach = LOCATING.shell * spacing
    axes = map(np.arange, tree.mins - reach, tree.maxes + reach, [spacing] * 2)
    flat = np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, 2)
    depths = np.arange(0.6 * spacing, max(min(reach, deepest), spacing), 1.4 * spacing)
    distance = np.hypot(tree.query(flat)[0][:, None], depths)
    place, depth = np.nonzero((distance <= reach) & (distance > hollow * reach / 2))
    depths[0] = min(depths[0], MEDIUM.usual_depth)  # However coarse, it has sources in the crust.
    return np.c_[flat[place], depths[depth]]
