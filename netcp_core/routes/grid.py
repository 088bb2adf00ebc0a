"""Routes from positions alone: a grid of possible sources, each sending out a P and an S wave.

The grid is fine near the stations and coarser away from them. Lengths are in km, and depth counts
down from the network's datum.
"""

from __future__ import annotations

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from netcp_core.arrays import Floats
from netcp_core.jit import kernel
from netcp_core.routes.medium import TIME, Layers, Medium, trace
from netcp_core.routes.table import STOP, Records, Routes, new_channels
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


def grid_routes(grid: Grid, rate: float, false_rate: float) -> Routes:
    """One route for each node, yet to be `timed`.

    `rate` is of all cascades, and `false_rate` of each channel.
    """
    placed = np.flatnonzero(np.isfinite(grid.positions[:, 0]))
    count = min(len(placed), LOCATING.max_channels)
    across, nearest = KDTree(grid.positions[placed, :2]).query(grid.nodes[:, :2], count)
    distance, by_channel = np.hypot(across, grid.nodes[:, 2:]), nearest.argsort(axis=1)
    reach = distance[:, min(LOCATING.usual_reach, count) - 1, None]
    odds = np.minimum((reach / distance) ** LOCATING.attenuation, 20.0)
    stops = np.zeros((len(grid.nodes), count, len(PHASES)), STOP)
    stops["route"], stops["kind"] = np.arange(len(stops))[:, None, None], np.arange(len(PHASES))
    stops["channel"] = placed[np.take_along_axis(nearest, by_channel, 1)][..., None]
    stops["odds"] = np.take_along_axis(odds, by_channel, 1)[..., None] * [1.0, 0.7]
    stops["level"], share = np.nan, grid.spacing**-1.0
    channels = new_channels(len(grid.positions), false_rate)
    return Routes(stops.ravel(), rate * share / share.sum(), channels, kinds=PHASES)


def timed(routes: Routes, grid: Grid, medium: Medium, delays: Floats) -> Routes:
    """A grid's routes with the lags of this medium. `delays` is by channel and phase."""
    stops = routes.stops.view(np.uint8).copy().view(STOP).reshape(len(grid.nodes), -1, len(PHASES))
    # Where S is slower than P by one factor throughout, it takes the same path.
    is_alike = bool(np.ptp(medium.slowness[1] / medium.slowness[0]) < 1e-9)
    speed_error = math.hypot(0.5 * medium.error, LOCATING.model_error)
    layers = Layers(medium.layers.tops, medium.slowness)
    _time_stops(stops, grid, layers, is_alike, speed_error, delays)
    return replace(routes, stops=stops.ravel())


@kernel
def _time_stops(
    stops: Records, grid: Grid, layers: Layers, is_alike: bool, speed_error: float, delays: Floats
) -> None:
    (tops, slowness), count = layers, stops.shape[1]
    across, receivers, lags = np.empty(count), np.empty(count), np.empty((len(slowness), count))
    for node in range(len(stops)):
        east, north, depth = grid.nodes[node, 0], grid.nodes[node, 1], grid.nodes[node, 2]
        for k in range(count):
            site = grid.positions[stops[node, k, 0].channel]
            across[k], receivers[k] = math.hypot(site[0] - east, site[1] - north), site[2]
        for phase in range(len(lags)):
            if phase == 0 or not is_alike:
                rays = trace(tops, slowness, depth, across, receivers, np.full(count, phase))
            factor = slowness[phase, 0] / slowness[0, 0] if is_alike else 1.0
            for k in range(count):
                lags[phase, k] = rays[k, TIME] * factor
        nearest, first = across.argmin(), lags.min()
        distance = math.hypot(across[nearest], depth)
        blur = min((across.max() - across[nearest]) / distance, 1.0) * 0.2 * grid.spacing[node]
        for k in range(count):
            for stop in stops[node, k]:
                phase = stop.kind
                off_node = blur * lags[phase, nearest] / distance
                # What all stops share goes into the start, so errors count from the first arrival.
                off_speed = speed_error * (lags[phase, k] - first)
                stop.spread = math.sqrt(LOCATING.pick_error**2 + off_node**2 + off_speed**2)
                stop.lag = lags[phase, k] + delays[stop.channel, phase]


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
