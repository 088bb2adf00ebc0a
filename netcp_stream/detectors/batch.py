"""What goes into conditioning, what comes out, and the table that holds its state."""

from collections.abc import Mapping, Sequence
from itertools import accumulate
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from netcp_core.errors import InputError

Integers = NDArray[np.int64]
Floats = NDArray[np.float64]
Samples = NDArray[Any] | Sequence[NDArray[Any]]

# A sample larger than this is a fill value, and its square would overflow in a sum.
LARGEST_SAMPLE = 1e100
_NO_SAMPLES = np.zeros(0)


class Batch(NamedTuple):
    """Packets end to end: packet `i` is `samples[bounds[i]:bounds[i + 1]]`."""

    rows: Integers
    start_ns: Integers
    bounds: Integers
    samples: Floats

    @classmethod
    def gather(cls, rows: ArrayLike, start_ns: ArrayLike, samples: Samples) -> "Batch":
        bounds = np.array([0, *accumulate(map(len, samples))], np.int64)
        joined = np.concatenate([*samples, _NO_SAMPLES], dtype=np.float64)
        starts = np.empty(len(samples), np.int64)
        starts[:] = start_ns
        return cls(np.array(rows, np.int64).reshape(len(samples)), starts, bounds, joined)

    def most_steps(self, step_samples: Integers) -> int:
        """A bound on the steps that this batch completes, given each row's samples in a step."""
        shortest = min(step_samples[self.rows].tolist(), default=1)
        return int(len(self.samples) // shortest) + len(self.rows)


class TickBlock(NamedTuple):
    """`statistics[i, :counts[i]]` belongs to `rows[i]`, from tick `first_ticks[i]` on.

    It replaces whatever an earlier block said of those ticks.
    """

    rows: Integers
    first_ticks: Integers
    counts: Integers
    statistics: Floats


def tick_of(time_ns: Any, tick_ns: int) -> Any:
    """The tick that holds a time. A rounding error short of a boundary counts as past it."""
    return (time_ns + min(1000, tick_ns // 4)) // tick_ns


class Table:
    """Named arrays with a row for each channel, which grow, clear and are saved together."""

    def __init__(self, **columns: np.dtype[Any]) -> None:
        self._arrays = {name: np.zeros(0, dtype) for name, dtype in columns.items()}
        self.size = 0

    def __getitem__(self, name: str) -> NDArray[Any]:
        return self._arrays[name]

    def add_row(self) -> int:
        for name, array in self._arrays.items():
            if len(array) == self.size:
                grown = np.zeros((2 * self.size + 1, *array.shape[1:]), array.dtype)
                grown[: self.size] = array
                self._arrays[name] = grown
        self.size += 1
        return self.size - 1

    def clear(self, row: int) -> None:
        for array in self._arrays.values():
            array[row] = 0

    def snapshot(self) -> dict[str, NDArray[Any]]:
        return {name: array[: self.size].copy() for name, array in self._arrays.items()}

    def restore(self, saved: Mapping[str, NDArray[Any]]) -> None:
        """Kernels do not check bounds, so anything of another layout is refused here."""
        size = len(saved.get(next(iter(self._arrays)), ()))
        for name, array in self._arrays.items():
            layout = (array.dtype, (size, *array.shape[1:]))
            if name not in saved or (saved[name].dtype, saved[name].shape) != layout:
                raise InputError("the saved filter state is from another preset or version")
        self._arrays = {name: np.array(saved[name], order="C") for name in self._arrays}
        self.size = size
