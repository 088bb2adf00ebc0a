"""Where a detector's kernels keep their state, and how they are given their settings."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from netcp_core.errors import InputError


class Table:
    """Named arrays with a row for each channel, which grow, clear and are saved together."""

    def __init__(self, **columns: np.dtype[Any]) -> None:
        self._arrays = {name: np.zeros(0, dtype) for name, dtype in columns.items()}
        self.size = 0

    def __getitem__(self, name: str) -> NDArray[Any]:
        return self._arrays[name]

    def clear(self, row: int) -> None:
        """Zero a row, making room for it if it is new."""
        self.size = max(self.size, row + 1)
        for name, array in self._arrays.items():
            if row >= len(array):
                self._arrays[name] = np.zeros((2 * row + 1, *array.shape[1:]), array.dtype)
                _bytes(self._arrays[name][: len(array)])[:] = _bytes(array)
            _bytes(self._arrays[name][row : row + 1])[:] = 0

    def put(self, name: str, row: int, one: NDArray[Any]) -> None:
        """Make a row a copy of an array of one row."""
        _bytes(self._arrays[name][row : row + 1])[:] = _bytes(one)

    def views(self) -> dict[str, NDArray[Any]]:
        """The rows in use, by name."""
        return {name: array[: self.size] for name, array in self._arrays.items()}

    def snapshot(self) -> dict[str, NDArray[Any]]:
        return {k: np.ndarray(a.shape, a.dtype, _bytes(a).copy()) for k, a in self.views().items()}

    def restore(self, saved: Mapping[str, NDArray[Any]]) -> None:
        """Records are read by the names of their fields, so one that is gone needs no migration."""
        size = len(saved.get(next(iter(self._arrays)), ()))
        arrays = {k: np.zeros((size, *a.shape[1:]), a.dtype) for k, a in self._arrays.items()}
        if not all(name in saved and _copy(saved[name], arrays[name]) for name in arrays):
            raise InputError("the saved filter state is from another preset or version")
        self._arrays, self.size = arrays, size


def packed(values: NamedTuple) -> NDArray[np.void]:
    """An array of one record with the same fields, which a kernel reads as it would the tuple.

    numba would take several microseconds to unpack the tuple itself, at every call.
    """
    return np.array([values], _layout(type(values)))


def _layout(kind: Any) -> np.dtype[Any]:
    if issubclass(kind, tuple):
        return np.dtype([(name, _layout(each)) for name, each in kind.__annotations__.items()])
    return np.dtype(kind)


def _copy(source: NDArray[Any], target: NDArray[Any]) -> bool:
    """False if a field is missing or has another layout. Kernels do not check their bounds."""
    if fields := target.dtype.names:
        saved = source.dtype.names or ()
        return all(name in saved and _copy(source[name], target[name]) for name in fields)
    if (source.dtype, source.shape) != (target.dtype, target.shape):
        return False
    target[...] = source
    return True


def _bytes(rows: NDArray[Any]) -> NDArray[np.uint8]:
    """A view of contiguous rows. NumPy would copy records slowly, one field at a time."""
    return rows.reshape(-1).view(np.uint8)
