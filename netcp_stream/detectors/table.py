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
                self._arrays[name][: len(array)] = array
            self._arrays[name][row] = 0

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
