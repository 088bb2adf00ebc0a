"""When a hop ends: once the channels that are sending have each delivered a hop's worth.

Only lengths count and never stamps, so no clock can hurry the hops or stop them.
"""

from itertools import repeat

import numpy as np
from numpy.typing import NDArray

from netcp_stream.engine.settings import Timing
from netcp_stream.snapshots import Kept, Part


class HopCounter(Part):
    delivered_ns: Kept[dict[int, int]]  # by row, since the last hop
    _full: Kept[int]  # how many of those have delivered enough
    _expected: Kept[int | None]  # unknown until some channel has come round again

    def __init__(self, timing: Timing) -> None:
        self.delivered_ns, self._full, self._expected = {}, 0, None
        self.stretch = 1  # hops are made this many times longer to shed work
        self._timing = timing
        self._enough_ns = 0.9 * timing.hop

    def expect_another(self) -> None:
        if self._expected is not None:
            self._expected += 1

    def ends_before(self, row: int, duration_ns: int) -> bool:
        """Nobody is waited for: when a channel comes round again, half of them will do."""
        so_far = self.delivered_ns.get(row, 0)
        if so_far >= self._enough_ns and 2 * self._full >= (self._expected or 0):
            return True
        return so_far > 0 and so_far + duration_ns > self._timing.stride

    def add(self, row: int, duration_ns: int) -> None:
        so_far = self.delivered_ns.get(row, 0)
        self.delivered_ns[row] = so_far + duration_ns
        self._full += so_far < self._enough_ns <= so_far + duration_ns

    def add_within(self, row: int, duration_ns: int) -> bool:
        """`add`, if the hop ends neither before nor after it. Returns whether that is so."""
        so_far = self.delivered_ns.get(row, 0)
        full = self._full + (so_far < self._enough_ns <= so_far + duration_ns)
        if self._expected is not None and full >= self._expected:
            return False
        if so_far and self.ends_before(row, duration_ns):
            return False
        self.delivered_ns[row], self._full = so_far + duration_ns, full
        return True

    def add_all(self, rows: list[int], durations_ns: NDArray[np.int64]) -> bool:
        """`add` for each, if the hop surely ends before none. Returns whether that is so."""
        so_far = np.fromiter(map(self.delivered_ns.get, rows, repeat(0)), np.int64, len(rows))
        totals_ns = so_far + durations_ns
        if ((so_far >= self._enough_ns) | ((so_far > 0) & (totals_ns > self._timing.stride))).any():
            return False
        self.delivered_ns.update(zip(rows, totals_ns.tolist(), strict=True))
        self._full += int(np.count_nonzero(totals_ns >= self._enough_ns))
        return True

    @property
    def complete(self) -> bool:
        return self._expected is not None and self._full >= self._expected

    def begin(self, expected: int) -> None:
        self.delivered_ns = {}
        self._enough_ns = 0.9 * self._timing.hop * self.stretch
        self._full, self._expected = 0, max(expected, 1)
