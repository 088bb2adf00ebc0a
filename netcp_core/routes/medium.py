"""Flat layers of rock or ice: the waves' travel times, and what is believed of their speeds.

Lengths are in km and times in ticks. Depth counts down from the network's datum, which is the
median elevation of its stations. The top layer goes on upwards, and the bottom one downwards.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from netcp_core.arrays import Floats, Indices
from netcp_core.jit import kernel, step
from netcp_core.routes.tuning import LOCATING, MEDIUM

# The columns of a ray: its time, the derivatives of that, and then its time in each layer.
TIME, BY_DISTANCE, BY_DEPTH, IN_LAYERS = range(4)


class Layers(NamedTuple):
    """A velocity model, from the top down."""

    tops: Floats
    slowness: Floats  # (2, layers): of P and of S


@dataclass(frozen=True, eq=False)
class Medium:
    """A Gaussian belief in how the real layers differ from `layers`.

    It is of the log of a factor on each layer's slowness, and last of one more on all of S's.
    `prior` is the precision that it began with, when its mean was 0.
    """

    layers: Layers
    width: float  # of the network
    prior: Floats
    mean: Floats
    precision: Floats
    pick_error: float = LOCATING.pick_error  # the part of the scatter that any path has

    @classmethod
    def given(cls, layers: Layers, width: float) -> Medium:
        """Thin layers err together, and shallow ones the most."""
        depth, slowness = layers.tops - layers.tops[0], layers.slowness[0]
        own = np.interp(depth, *np.array(MEDIUM.crust).T[::2])
        alike = np.exp(-abs(depth[:, None] - depth) / MEDIUM.usual_depth)
        grading = MEDIUM.grading_error / 2 * np.log(slowness / np.median(slowness))
        covariance = MEDIUM.given_error**2 + np.outer(own, own) * alike + np.outer(grading, grading)
        return cls._of(layers, width, covariance, 0.5)

    @classmethod
    def assumed(cls, speed: float, width: float) -> Medium:
        """A continental crust with P at `speed` near the surface.

        A small network may stand on anything from ice to granite, but a wide one sees an average.
        """
        tops, speeds, own = np.array(MEDIUM.crust).T
        slowness = np.outer([1.0, MEDIUM.ratio], speeds[0] / (speeds * speed))
        common = max(MEDIUM.speed_error / (1 + (width / MEDIUM.local) ** 2), MEDIUM.given_error)
        grading = MEDIUM.grading_error * np.log(speeds / np.median(speeds))
        covariance = common**2 + np.outer(grading, grading) + np.diag(own**2)
        return cls._of(Layers(tops.copy(), slowness), width, covariance, 1.0)

    @classmethod
    def _of(cls, layers: Layers, width: float, covariance: Floats, ratio_doubt: float) -> Medium:
        prior = np.pad(np.linalg.inv(covariance), (0, 1))
        prior[-1, -1] = (ratio_doubt * MEDIUM.ratio_error) ** -2
        return cls(layers, width, prior, np.zeros(len(prior)), prior)

    @cached_property
    def slowness(self) -> Floats:
        return slowness_of(self.layers, self.mean)

    @cached_property
    def crustal(self) -> Floats:
        """The slowness of P and of S at the usual depth of a source."""
        layer = int(self.layers.tops.searchsorted(MEDIUM.usual_depth, "right")) - 1
        return self.slowness[:, max(layer, 0)].copy()

    def rays(self, depth: float, across: Floats, receivers: Floats, phases: Indices) -> Floats:
        """The first arrival at each receiver's depth, `across` km from the epicentre."""
        return trace(self.layers.tops, self.slowness, depth, across, receivers, phases)

    @cached_property
    def usual(self) -> Floats:
        """The derivatives by `mean` of the log time of P, on a path that is usual here."""
        depth, across = min(MEDIUM.usual_depth, self.width / 2), np.array([self.width / 4])
        ray = self.rays(depth, across, np.zeros(1), np.zeros(1, np.int64))[0]
        return np.append(ray[IN_LAYERS:] / ray[TIME], 0.0)

    @cached_property
    def error(self) -> float:
        """The standard deviation of that log time."""
        spread = math.sqrt(self.usual @ np.linalg.solve(self.precision, self.usual))
        return math.hypot(spread, MEDIUM.least_error)

    @cached_property
    def crossing(self) -> float:
        """The longest that S could take to cross the network."""
        ray = self.rays(0.0, np.array([self.width]), np.zeros(1), np.ones(1, np.int64))[0]
        return float(ray[TIME] * math.exp(2 * self.error))

    def differs(self, other: Medium) -> float:
        """By about what share the two's travel times, or their errors, differ."""
        moved = self.mean - other.mean
        shares = self.usual @ moved, self.usual @ moved + moved[-1], (other.error - self.error) / 2
        return float(np.abs(np.r_[shares, moved / 4]).max())

    def taught(self, mean: Floats, precision: Floats) -> Medium:
        """After a cascade, whose posterior is given. Old lessons fade back into the prior.

        A cascade counts for less the more that it surprises, so no few can spoil the belief.
        """
        moved, lesson = mean - self.mean, precision - self.precision
        surprise = float(moved @ self.precision @ moved)
        weight = MEDIUM.lesson * min(1.0, MEDIUM.surprise / max(surprise, 1e-9))
        known = self.precision + weight * lesson
        target = known @ self.mean + weight * precision @ moved
        kept = 1 - 1 / MEDIUM.memory
        known = self.prior + kept * (known - self.prior)
        return self.believing(np.linalg.solve(known, kept * target).astype(float), known)

    def scattered(self, residual: Floats, spread: Floats) -> Medium:
        """After a cascade's residuals: a step up the likelihood of the log of `pick_error`."""
        squares = (residual / spread) ** 2 * len(residual) / (len(residual) - 4)
        slope = np.mean((self.pick_error / spread) ** 2 * (5 * squares / (4 + squares) - 1))
        error = self.pick_error * math.exp(MEDIUM.pick_step * slope)
        return replace(self, pick_error=float(np.clip(error, *MEDIUM.pick_errors)))

    def believing(self, mean: Floats, precision: Floats) -> Medium:
        """With the mean kept within what the prior allows."""
        return replace(self, mean=mean.clip(*self.bounds), precision=precision)

    @cached_property
    def bounds(self) -> Floats:
        """(2, parameters): the least and the most of `mean`."""
        most = MEDIUM.bound * np.sqrt(np.linalg.inv(self.prior).diagonal())
        of_p = self.layers.slowness[0]
        fastest = np.append(np.log(of_p.min() / of_p / MEDIUM.fastest), -np.inf)
        return np.array([np.maximum(-most, fastest), most])

    def to_array(self) -> Floats:
        pick_error = np.full(len(self.mean), self.pick_error)
        return np.vstack([self.mean, pick_error, self.precision, self._model])

    def restored(self, stored: Floats) -> Medium:
        """What `to_array` gave, unless that was for another model."""
        if stored.shape == (3, 2):
            return self._from_uniform(stored[0], stored[1:])
        if not np.array_equal(stored[len(self.mean) + 2 :], self._model):
            return self
        medium = self.believing(stored[0], stored[2 : len(self.mean) + 2].copy())
        return replace(medium, pick_error=float(stored[1, 0]))

    @property
    def _model(self) -> Floats:
        return np.pad(np.vstack(self.layers), ((0, 0), (0, 1)))

    def _from_uniform(self, mean: Floats, precision: Floats) -> Medium:
        """Release 0.2.0 stored P's log slowness and the log of S's over it, for one layer.

        Distant earthquakes could spoil those, so they are dropped if no crust is like them.
        """
        of_p, of_s = np.log(self.layers.slowness) @ self.usual[:-1]
        slopes = np.array([self.usual, np.eye(len(self.mean))[-1]])
        miss = mean - [of_p, of_s - of_p]
        if abs(miss[0]) > MEDIUM.bound * self.error or miss[0] < -MEDIUM.speed_error:
            return self
        known = self.prior + slopes.T @ precision @ slopes
        return self.believing(np.linalg.solve(known, slopes.T @ precision @ miss), known)


@kernel
def slowness_of(layers: Layers, factors: Floats) -> Floats:
    """`factors` is as a medium's `mean`."""
    slowness = layers.slowness.copy()
    for phase in range(2):
        for k in range(len(layers.tops)):
            slowness[phase, k] *= math.exp(factors[k] + phase * factors[-1])
    return slowness


@kernel
def trace(
    tops: Floats, slowness: Floats, depth: float, across: Floats, receivers: Floats, phases: Indices
) -> Floats:
    """A row for each receiver: the direct ray, or a head wave if one comes sooner."""
    rays, legs = np.zeros((len(across), IN_LAYERS + len(tops))), np.empty(len(tops))
    for k in range(len(across)):
        _direct(tops, slowness[phases[k]], depth, across[k], receivers[k], legs, rays[k])
        _head_waves(tops, slowness[phases[k]], depth, across[k], receivers[k], legs, rays[k])
    return rays


@step
def _within(tops: Floats, layer: int, upper: float, lower: float) -> float:
    """How much of a layer lies between two depths."""
    top = max(tops[layer], upper) if layer else upper
    bottom = min(tops[layer + 1], lower) if layer + 1 < len(tops) else lower
    return float(max(bottom - top, 0.0))


@step
def _direct(
    tops: Floats,
    slowness: Floats,
    depth: float,
    across: float,
    receiver: float,
    legs: Floats,
    ray: Floats,
) -> None:
    """Newton's method on the ray's tangent in its fastest layer, in which distance is concave."""
    upper, lower, least = min(depth, receiver) - 1e-6, max(depth, receiver), np.inf
    for k in range(len(tops)):
        legs[k] = _within(tops, k, upper, lower)
        least = min(least, slowness[k]) if legs[k] else least
    tangent = across / (lower - upper)
    for _ in range(20):
        short, slope = across, 0.0
        for k in range(len(tops)):
            if legs[k]:
                ratio = least / slowness[k]
                bend = 1 + tangent**2 * (1 - ratio**2)
                part = legs[k] * ratio / math.sqrt(bend)
                short, slope = short - part * tangent, slope + part / bend
        tangent += short / slope
        if short <= 1e-4 * across:
            break
    secant = math.sqrt(1 + tangent**2)
    ray[BY_DISTANCE] = least * tangent / secant
    ray[TIME] = ray[BY_DISTANCE] * across
    for k in range(len(tops)):
        if legs[k]:
            bend = 1 + tangent**2 * (1 - (least / slowness[k]) ** 2)
            vertical = slowness[k] * math.sqrt(bend) / secant
            ray[TIME] += legs[k] * vertical
            ray[IN_LAYERS + k] = legs[k] * slowness[k] ** 2 / vertical
            if depth >= receiver or not ray[BY_DEPTH]:
                ray[BY_DEPTH] = vertical if depth >= receiver else -vertical


@step
def _head_waves(
    tops: Floats,
    slowness: Floats,
    depth: float,
    across: float,
    receiver: float,
    legs: Floats,
    ray: Floats,
) -> None:
    """Each runs along the top of a layer that is faster than all those that it crosses."""
    least = np.inf
    for floor in range(1, len(tops)):
        k, along = floor - 1, slowness[floor]
        legs[k] = _within(tops, k, depth, np.inf) + _within(tops, k, receiver, np.inf)
        least = min(least, slowness[k]) if legs[k] else least
        if tops[floor] < max(depth, receiver) or along >= least or along * across >= ray[TIME]:
            continue
        time, run = along * across, across
        for k in range(floor):
            if legs[k]:
                vertical = math.sqrt(slowness[k] ** 2 - along**2)
                time, run = time + legs[k] * vertical, run - legs[k] * along / vertical
        if run < 0 or time >= ray[TIME]:
            continue
        ray[:] = 0.0
        ray[TIME], ray[BY_DISTANCE], ray[IN_LAYERS + floor] = time, along, run * along
        for k in range(floor):
            if legs[k]:
                vertical = math.sqrt(slowness[k] ** 2 - along**2)
                ray[IN_LAYERS + k] = legs[k] * slowness[k] ** 2 / vertical
                if k == 0 or tops[k] <= depth:
                    ray[BY_DEPTH] = -vertical
