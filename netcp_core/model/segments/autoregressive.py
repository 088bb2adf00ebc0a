"""Segments that differ in variance and autocorrelation."""

import math
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from netcp_core.elementary import log
from netcp_core.errors import InputError, positive, whole
from netcp_core.model.segments.base import Floats, Segments, densities_address, density_address

MAX_ORDER = 32
_LOG_TWO_PI = math.log(2 * math.pi)


@dataclass(frozen=True)
class AR(Segments):
    """A zero-mean autoregression, with new coefficients and variance in each segment.

    The defaults suit standardised data.

    Args:
        order: how many earlier samples each one depends on.
        alpha, beta: the shape and scale of the variance's inverse gamma prior. `beta` is in the
            samples' units, squared.
        delta: each coefficient is Normal(0, `delta` times the variance). One number, or one for
            each lag.

    >>> y = nc.simulate_scenario("S1", "ar", length=100).y
    >>> nc.AR(order=2).statistics(y).shape  # (channels, time, statistics)
    (4, 100, 7)
    """

    name: ClassVar[str] = "ar"

    order: int = 1
    alpha: float = 1.0
    beta: float = 1.0
    delta: float | tuple[float, ...] = 1.0

    def __post_init__(self) -> None:
        object.__setattr__(self, "order", whole("order", self.order, least=0))
        object.__setattr__(self, "alpha", positive("alpha", self.alpha))
        object.__setattr__(self, "beta", positive("beta", self.beta))
        if self.order > MAX_ORDER:
            raise InputError(f"order must be at most {MAX_ORDER}, not {self.order}")
        if np.ndim(self.delta) == 0:
            object.__setattr__(self, "delta", positive("delta", self.delta))
        elif np.shape(self.delta) == (self.order,):
            deltas = tuple(positive("delta", each) for each in np.asarray(self.delta).tolist())
            object.__setattr__(self, "delta", deltas)
        else:
            raise InputError(f"delta must be one number, or one for each of {self.order} lags")

    @property
    def width(self) -> int:
        return 1 + (self.order + 1) * (self.order + 2) // 2

    def statistics(self, y: Floats) -> Floats:
        """The count, then the upper triangle of the Gram matrix of (lag 1, ..., last lag, y).

        Lags before the first sample are 0. A sample with a missing lag counts as missing.
        """
        history = sliding_window_view(np.pad(y, ((0, 0), (self.order, 0))), self.order + 1, axis=1)
        terms = np.roll(history[..., ::-1], -1, axis=2)
        usable = np.isfinite(terms).all(axis=2, keepdims=True)
        terms = np.where(usable, terms, 0.0)
        rows, columns = np.triu_indices(self.order + 1)
        return np.concatenate([usable, terms[..., rows] * terms[..., columns]], axis=2)

    def density(self) -> tuple[int, Floats]:
        offset = self.alpha * math.log(self.beta) - math.lgamma(self.alpha)
        precision = 1 / np.broadcast_to(self.delta, self.order)
        constants = np.array([self.order, self.alpha, self.beta, offset, *precision])
        return density_address(_log_marginal), constants

    def densities(self) -> int:
        return densities_address(_first_order_log_marginals) if self.order == 1 else 0


def _log_marginal(statistics: Any, constants: Any) -> float:
    order, alpha, beta, offset = int(constants[0]), constants[1], constants[2], constants[3]
    # Eliminating the lags from the packed triangle leaves the residual sum of squares last.
    log_determinant = 0.0
    row = 1
    for lag in range(order):
        precision, size = constants[4 + lag], order + 1 - lag
        pivot = max(statistics[row], 0.0) + precision
        log_determinant += math.log(pivot / precision)
        below = row + size
        for i in range(1, size):
            multiplier = statistics[row + i] / pivot
            for j in range(i, size):
                statistics[below] -= multiplier * statistics[row + j]
                below += 1
        row += size
    half_count = 0.5 * statistics[0]
    shape, scale = alpha + half_count, beta + 0.5 * max(statistics[row], 0.0)
    spread = half_count * math.log(2 * math.pi) + 0.5 * log_determinant
    return offset + math.lgamma(shape) - shape * math.log(scale) - spread


def _first_order_log_marginals(totals: Any, count: int, constants: Any, out: Any) -> None:
    """`_log_marginal` with no call in its loop. Stirling's series gives lgamma to within 1e-8."""
    alpha, beta, offset, precision = constants[1], constants[2], constants[3], constants[4]
    samples, lagged, cross, squares = (
        totals[4 * count],
        totals[4 * count + 1],
        totals[4 * count + 2],
        totals[4 * count + 3],
    )
    for start in range(count):
        half_count, product = 0.5 * (samples - totals[4 * start]), cross - totals[4 * start + 2]
        pivot = max(lagged - totals[4 * start + 1], 0.0) + precision
        residual = squares - totals[4 * start + 3] - product * (product / pivot)
        shape, scale = alpha + half_count, beta + 0.5 * max(residual, 0.0)
        # The series is taken four steps up, where it converges, and `rising` leads back down.
        z, rising = shape + 4.0, shape * (shape + 1.0) * (shape + 2.0) * (shape + 3.0)
        w = 1.0 / z
        series = w * (1 / 12 - w * w * (1 / 360 - w * w * (1 / 1260 - w * w * (1 / 1680))))
        falling = rising * (w * w) * (w * w)
        roots = log(falling * falling * z * (pivot / precision))
        gamma_part = series - z - shape * log(scale * w) - 0.5 * roots
        out[start] = offset + gamma_part + (0.5 - half_count) * _LOG_TWO_PI
