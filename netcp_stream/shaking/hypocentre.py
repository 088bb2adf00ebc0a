"""Where and when an earthquake began, and a rough guess from too few picks for an origin."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from netcp_core.arrays import Floats, Indices
from netcp_stream.packet import NS_PER_SECOND
from netcp_stream.shaking.tuning import TUNING

_RINGS, _BEARINGS, _NEIGHBOURS = 16, 24, 32


@dataclass(frozen=True, slots=True)
class Hypocentre:
    time_ns: int
    place: tuple[float, float, float]  # km east, north and down
    error: float  # km, a standard deviation

    def distances(self, places: Floats) -> Floats:
        return np.asarray(np.sqrt(((places - self.place) ** 2).sum(axis=-1)))

    def after(self, seconds: Floats) -> Indices:
        return self.time_ns + (seconds * NS_PER_SECOND).astype(np.int64)


def rough_hypocentre(picked: Floats, times_ns: Sequence[int], network: Floats) -> Hypocentre:
    """From the places and times of first picks, in order, and the places of all stations.

    It is the mean over sources around the first station, weighted by how well each times the picks
    and by how few stations it would have reached sooner than those. Their scatter goes into the
    depth, or a mean that lies at a station would be much nearer to it than any of them.
    """
    first = picked[0, :2]
    sites = np.unique(network[:, :2].round(1), axis=0)
    apart = np.hypot(*(sites - first).T)
    spacing = float(np.clip(np.sort(apart)[:4][-1], *TUNING.spacings))
    radii = spacing * (np.arange(_RINGS) + 0.5) * 2 / _RINGS
    around = (radii[:, None] * np.exp(2j * np.pi * np.arange(_BEARINGS) / _BEARINGS)).ravel()
    nodes = first + np.column_stack([around.real, around.imag])

    def travel(places: Floats) -> Floats:
        across = np.linalg.norm(nodes[:, None] - places[:, :2], axis=-1)
        return np.asarray(np.hypot(across, TUNING.depth) / TUNING.p_speed)

    due, lags = travel(picked), (np.array(times_ns) - times_ns[0]) / NS_PER_SECOND
    misfits = (lags - (due - due[:, :1])) / (TUNING.early + TUNING.travel_error * lags)
    near = sites[np.argsort(apart, kind="stable")[:_NEIGHBOURS]]
    silent = near[np.linalg.norm(near[:, None] - picked[:, :2], axis=-1).min(axis=1) > 0.1]
    passed = (travel(silent) + TUNING.early < due[:, :1] + lags[-1]).sum(axis=1)
    # A ring's area grows with its radius, and most earthquakes that matter are among the stations.
    weights = abs(around) * np.exp(-3 * abs(around) / spacing) * TUNING.missed**passed
    weights /= (1 + misfits**2).prod(axis=1)
    weights /= weights.sum()
    east, north = centre = weights @ nodes
    error = math.sqrt(weights @ ((nodes - centre) ** 2).mean(axis=1))
    time_ns = times_ns[0] - round(float(weights @ due[:, 0]) * NS_PER_SECOND)
    place = float(east), float(north), math.hypot(TUNING.depth, error)
    return Hypocentre(time_ns, place, error)
