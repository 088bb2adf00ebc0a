"""Where a detector's kernels keep their state."""

from collections.abc import Mapping
from typing import Any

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

    def snapshot(self) -> dict[str, NDArray[Any]]:
        used = {name: array[: self.size] for name, array in self._arrays.items()}
        return {name: np.ndarray(a.shape, a.dtype, _bytes(a).copy()) for name, a in used.items()}

    def restore(self, saved: Mapping[str, NDArray[Any]]) -> None:
        """Kernels do not check bounds, so anything of another layout is refused here."""
        size = len(saved.get(next(iter(self._arrays)), ()))
        for name, array in self._arrays.items():
            layout = (array.dtype, (size, *array.shape[1:]))
            if name not in saved or (saved[name].dtype, saved[name].shape) != layout:
                raise InputError("the saved filter state is from another preset or version")
        self._arrays = {name: np.array(saved[name], order="C") for name in self._arrays}
        self.size = size


def _bytes(rows: NDArray[Any]) -> NDArray[np.uint8]:
    """A view of contiguous rows. NumPy would copy records slowly, one field at a time."""
    return rows.reshape(-1).view(np.uint8)
