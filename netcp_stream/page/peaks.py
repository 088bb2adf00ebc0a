"""One channel's recent change probabilities. Nearly all are 0, so only the others are kept."""

from array import array
from bisect import bisect_left

import numpy as np
from numpy.typing import NDArray

from netcp_stream.page.strips import FAINTEST


class Peaks:
    """Holds the latest `capacity` ticks that are likely enough to draw."""

    __slots__ = ("_capacity", "_chances", "_times_ns")

    def __init__(self, capacity: int) -> None:
        self._capacity = capacity
        self._times_ns, self._chances = array("q"), array("f")

    def write(self, start_ns: int, tick_ns: int, chances: NDArray) -> None:
        """The ticks from `start_ns` to the channel's head, in place of what was said before."""
        times_ns, restated_ns = self._times_ns, start_ns - tick_ns // 2
        if times_ns and times_ns[-1] >= restated_ns:
            kept = bisect_left(times_ns, restated_ns)
            del times_ns[kept:], self._chances[kept:]
        if np.count_nonzero(chances):
            for tick in (chances >= FAINTEST).nonzero()[0].tolist():
                times_ns.append(start_ns + tick * tick_ns)
                self._chances.append(chances[tick])
            del times_ns[: -self._capacity], self._chances[: -self._capacity]

    def highest(self, start_ns: int, step_ns: int, columns: int) -> NDArray:
        """The highest probability in each of `columns` steps of time."""
        highest, times_ns = np.zeros(columns, np.float32), self._times_ns
        for k in range(bisect_left(times_ns, start_ns), len(times_ns)):
            if (column := (times_ns[k] - start_ns) // step_ns) >= columns:
                break
            highest[column] = max(highest[column], self._chances[k])
        return highest
