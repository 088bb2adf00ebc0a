"""What the sampler needs of a segment model.

A model turns samples into statistics that add up over a segment, and gives the segment's log
marginal density from their sum. That density is a C function, which the sampler calls by address,
so a new model does not recompile the sampler.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cache
from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]


class Segments(ABC):
    """The base of segment models, which say what the samples between two changes look like.

    Subclasses are frozen dataclasses, whose fields are their settings.

    >>> model = nc.GaussianMean(noise_variance=0.25, mean_variance=9.0)
    >>> model.statistics(np.array([[3.0]])).tolist()
    [[[1.0, 3.0, 9.0]]]
    >>> address, constants = model.density()  # which calls density_address
    """

    name: ClassVar[str]
    missing: ClassVar[float] = 0.0  # fills the statistics of a tick that has no data
    min_gap: int = 1  # the fewest ticks from one change to the next

    @property
    @abstractmethod
    def width(self) -> int:
        """How many statistics a tick has."""

    @abstractmethod
    def statistics(self, y: Floats) -> Floats:
        """(channels, time, width) from (channels, time), in which NaN is a missing sample."""

    @abstractmethod
    def density(self) -> tuple[int, Floats]:
        """The `density_address` of the log marginal density, and the constants to call it with."""

    def densities(self) -> int:
        """The `densities_address` of a function that gives many at once, or 0 if there is none."""
        return 0


@cache
def compiled_density(log_marginal: Callable[[Any, Any], float]) -> Any:
    """Compile `log_marginal(statistics, constants)`, which may overwrite its statistics."""
    import numba

    from netcp_core.kernel_cache import cacheable

    pointer = numba.types.CPointer(numba.float64)
    signature = numba.float64(pointer, pointer)
    return numba.cfunc(signature, cache=cacheable(log_marginal), error_model="numpy")(log_marginal)


def density_address(log_marginal: Callable[[Any, Any], float]) -> int:
    """Compile a segment model's density, and give the address that `Segments.density` returns.

    See `Segments` for an example.

    Args:
        log_marginal: a function of (statistics, constants), both pointers to floats, that numba can
            compile. It returns the log marginal density of a segment whose statistics add up so.
    """
    return int(compiled_density(log_marginal).address)


@cache
def _compiled_densities(log_marginals: Callable[[Any, int, Any, Any], None]) -> Any:
    import numba

    from netcp_core.kernel_cache import cacheable

    pointer = numba.types.CPointer(numba.float64)
    signature = numba.void(pointer, numba.int64, pointer, pointer)
    options: dict[str, Any] = {"error_model": "numpy", "fastmath": {"contract"}}
    return numba.cfunc(signature, cache=cacheable(log_marginals), **options)(log_marginals)


def densities_address(log_marginals: Callable[[Any, int, Any, Any], None]) -> int:
    """Compile `log_marginals(totals, count, constants, out)`.

    `totals` holds `count + 1` rows of running sums of the statistics. `out[k]` is to be the log
    marginal density of the last row less row k.
    """
    return int(_compiled_densities(log_marginals).address)
