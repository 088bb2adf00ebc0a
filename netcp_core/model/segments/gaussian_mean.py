"""Segments that differ in level."""

import math
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from netcp_core.errors import positive
from netcp_core.model.segments.base import Floats, Segments, density_address


@dataclass(frozen=True)
class GaussianMean(Segments):
    """Noise of a known variance, about a mean that is new in each segment.

    Args:
        noise_variance: in the samples' units, squared.
        mean_variance: each mean is Normal(0, `mean_variance`), in the same units.

    >>> y = np.repeat([[0.0, 5.0]], 30, axis=1)
    >>> posterior = nc.fit(y, nc.GaussianMean(noise_variance=1, mean_variance=9), sweeps=50)
    >>> int(posterior.change_probability.argmax())
    30
    """

    name: ClassVar[str] = "gaussian_mean"

    noise_variance: float = 1.0
    mean_variance: float = 1.0

    def __post_init__(self) -> None:
        for name in ("noise_variance", "mean_variance"):
            object.__setattr__(self, name, positive(name, getattr(self, name)))

    @property
    def width(self) -> int:
        return 3

    def statistics(self, y: Floats) -> Floats:
        """The count, the sum and the sum of squares."""
        usable = np.isfinite(y)
        values = np.where(usable, y, 0.0)
        return np.stack([usable, values, values**2], axis=2)

    def density(self) -> tuple[int, Floats]:
        log_normaliser = math.log(2 * math.pi * self.noise_variance)
        constants = [self.noise_variance, self.mean_variance / self.noise_variance, log_normaliser]
        return density_address(_log_marginal), np.array(constants)


def _log_marginal(statistics: Any, constants: Any) -> float:
    count, total, squares = statistics[0], statistics[1], statistics[2]
    noise_variance, ratio, log_normaliser = constants[0], constants[1], constants[2]
    shrinkage = 1.0 + count * ratio
    misfit = (squares - ratio * total * total / shrinkage) / noise_variance
    return -0.5 * (count * log_normaliser + math.log(shrinkage) + misfit)
