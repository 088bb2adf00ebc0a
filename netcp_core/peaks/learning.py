"""From readings to a channel's model: its cases, the choice of its leaders, and the training."""

from collections.abc import Mapping, Sequence
from heapq import nlargest
from typing import NamedTuple

import numpy as np

from netcp_core.peaks import regression
from netcp_core.peaks.course import Floats, Integers, features_at, step_for
from netcp_core.peaks.regression import HORIZONS, Weights


class LearningTuning(NamedTuple):
    least_cases: int = 1000  # With fewer, the channel's own course is the better guide.
    most_cases: int = 50_000  # Floods are rare, so as many as is quick.
    most_candidates: int = 64  # beyond its ancestors, that are tried as leaders
    # One is taken if it explains this share of what the others leave, on cases not fitted.
    least_gain: float = 0.01
    folds: int = 16  # stretches of time, which fall by turns into the two halves of that trial
    ridge: float = 1e-3
    usual: float = 0.999  # The range that tells a wild reading leaves out the rest, at each end.


TUNING = LearningTuning()


class Series(NamedTuple):
    """A channel's readings, in order of time and at most one in a tick."""

    times_ns: Integers
    values: Floats

    def step_ns(self, tick_ns: int) -> int:
        usual_ns = np.median(np.diff(self.times_ns)) if len(self.values) > 1 else 0
        return step_for(float(usual_ns), tick_ns)

    def between(self, start_ns: float, end_ns: float) -> "Series":
        first, end = np.searchsorted(self.times_ns, [start_ns, end_ns])
        return Series(self.times_ns[first:end], self.values[first:end])

    def without_faults(self) -> "Series":
        """One wild reading would set the scale of everything."""
        if not len(self.values):
            return self
        low, middle, high = np.quantile(self.values, [1 - TUNING.usual, 0.5, TUNING.usual])
        kept = np.abs(self.values - middle) <= (regression.TUNING.reach * (high - low) or np.inf)
        return Series(self.times_ns[kept], self.values[kept])


class PeakModel(NamedTuple):
    inputs: tuple[str, ...]  # the channel, and then its leaders
    stride: int
    readings: int  # of the channel, that it was learned from
    weights: Weights


def learn_model(
    channel: str,
    ancestors: Sequence[str],
    candidates: Sequence[str],
    history: Mapping[str, Series],
    tick_ns: int,
    stride: int,
    seed: int = 0,
) -> PeakModel | None:
    """`ancestors` are taken as leaders, in order, and `candidates` only where they help.

    None if the channel has too few readings, or never moved.
    """
    own, random = history[channel], np.random.default_rng(seed)
    places, moves = _cases(own, own.step_ns(tick_ns), stride, random)
    if len(places) < TUNING.least_cases or not moves.any():
        return None

    def features(name: str) -> Floats | None:
        series = history[name]
        found = features_at(*series, series.step_ns(tick_ns), stride, own.times_ns[places])
        levels = found[~np.isnan(found[:, 0]), 0]
        return found if 2 * len(levels) >= TUNING.least_cases and np.ptp(levels) else None

    chosen: dict[str, Floats] = {}
    for name in (channel, *ancestors):
        if len(chosen) < regression.TUNING.most_inputs and (found := features(name)) is not None:
            chosen[name] = found
    if channel not in chosen:
        return None
    if (room := regression.TUNING.most_inputs - len(chosen)) and candidates:
        trial = _Trial(np.hstack([*chosen.values()]), moves)
        tried = ((name, features(name)) for name in candidates[: TUNING.most_candidates])
        gains = ((trial.gain(it), name, it) for name, it in tried if it is not None)
        chosen |= {
            name: it for gain, name, it in nlargest(room, gains) if gain >= TUNING.least_gain
        }
    weights = regression.train(np.stack([*chosen.values()], axis=1), moves, random)
    return PeakModel(tuple(chosen), stride, len(own.values), weights)


def _cases(
    own: Series, step_ns: int, stride: int, random: np.random.Generator
) -> tuple[Integers, Floats]:
    """The readings whose whole horizon was mostly seen, and their (cases, 2, horizons) moves."""
    times_ns, values = own
    after = np.arange(1, len(values) + 1)[:, None]
    ends = np.searchsorted(times_ns, times_ns[:, None] + HORIZONS * stride * step_ns + step_ns // 2)
    places = np.flatnonzero((4 * (ends - after) >= 3 * HORIZONS * stride).all(axis=1))
    if len(places) > TUNING.most_cases:
        places = np.sort(random.choice(places, TUNING.most_cases, replace=False))
    bounds = np.stack(np.broadcast_arrays(after[places], ends[places]), axis=2).ravel()
    moves = np.empty((len(places), 2, len(HORIZONS)))
    for side, signed in enumerate((values, -values) if len(places) else ()):
        peaks = np.maximum.reduceat(np.append(signed, 0), bounds)[::2]
        moves[:, side] = peaks.reshape(len(places), -1) - signed[places, None]
    return places, moves


class _Trial:
    """Whether more features improve a ridge regression, on cases that it was not fitted to.

    Both sides of it are compressed, or the largest flood would decide alone.
    """

    def __init__(self, features: Floats, moves: Floats) -> None:
        self._halves = np.arange(len(moves)) * TUNING.folds // len(moves) % 2 == 0
        self._left = self._residuals(features, _compressed(moves.reshape(len(moves), -1)))

    def gain(self, features: Floats) -> float:
        """On the side and at the horizon where it gains most."""
        before, after = self._left, self._residuals(features, self._left)
        left = (before**2).sum(axis=0)
        return float(np.max((left - (after**2).sum(axis=0)) / np.where(left > 0, left, 1)))

    def _residuals(self, features: Floats, targets: Floats) -> Floats:
        design, left = _compressed(features), targets.copy()
        for half in (self._halves, ~self._halves):
            fitted = design[half]
            gram = fitted.T @ fitted + TUNING.ridge * len(fitted) * np.eye(design.shape[1])
            left[~half] -= design[~half] @ np.linalg.solve(gram, fitted.T @ targets[half])
        return left


def _compressed(columns: Floats) -> Floats:
    """About their means, and logarithmic beyond a standard deviation. What is missing is 0."""
    centred = np.nan_to_num(columns - np.nanmean(columns, axis=0))
    compressed = np.arcsinh(centred / np.where((spread := centred.std(axis=0)) > 0, spread, 1))
    return np.asarray(compressed - compressed.mean(axis=0))
