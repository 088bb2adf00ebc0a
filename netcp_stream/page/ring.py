"""The recent past of one evenly spaced series, in fixed memory, and its outline for drawing."""

import math

import numpy as np
from numpy.typing import NDArray

from netcp_stream.packet import NS_PER_SECOND

RATE_TOLERANCE = 0.05  # A measured rate wobbles. Past this, the series starts afresh.


class Ring:
    """Holds the `capacity` values before `head`, each in the slot for its time. NaN is missing.

    Values are kept as float32 less `offset`, so that a large constant does not swamp the signal.
    """

    __slots__ = ("anchor_ns", "head", "offset", "rate", "values")

    def __init__(self, capacity: int, rate: float, anchor_ns: int, offset: float = 0.0) -> None:
        self.values = np.full(capacity, np.nan, np.float32)
        self.rate, self.anchor_ns, self.offset = rate, anchor_ns, offset
        self.head = 0  # the slot after the newest, counted from the anchor

    @property
    def end_ns(self) -> int:
        return self.anchor_ns + round(self.head * NS_PER_SECOND / self.rate)

    def suits(self, start_ns: int, rate: float) -> bool:
        """Whether values from `start_ns` continue this series, or belong in a new one."""
        near = abs(self._slot(start_ns) - self.head) < len(self.values)
        return near and abs(rate - self.rate) <= RATE_TOLERANCE * self.rate

    def append(self, start_ns: int, rate: float, values: NDArray, slack: int) -> bool:
        """What `write` does, at less cost, if the values come next and do not wrap. Else False."""
        at, count = self.head % len(self.values), len(values)
        slot = round((start_ns - self.anchor_ns) * self.rate / NS_PER_SECOND)
        if rate != self.rate or abs(slot - self.head) > slack or at + count > len(self.values):
            return False
        self.values[at : at + count] = values - self.offset
        self.head += count
        return True

    def write(self, start_ns: int, values: NDArray, slack: int = 0) -> None:
        """Store values. A start within `slack` slots of the head is taken to be jitter."""
        first = round(self._slot(start_ns))
        if abs(first - self.head) <= slack:
            first = self.head
        elif first > self.head:
            self._put(self.head, np.full(first - self.head, np.nan))
        self.head = max(self.head, first + len(values))
        too_old = max(self.head - len(self.values) - first, 0)
        values = values[too_old:]
        self._put(first + too_old, values - self.offset if self.offset else values)

    def outline(self, start_ns: int, step_ns: int, columns: int) -> tuple[NDArray, NDArray]:
        """The least and greatest value in each of `columns` steps of time; NaN where none."""
        low, high = np.full((2, columns), np.nan, np.float32)
        steps = np.arange(columns + 1) * (step_ns * self.rate / NS_PER_SECOND)
        edges = np.ceil(self._slot(start_ns) + steps - 1e-6)
        edges = edges.clip(self.head - len(self.values), self.head).astype(np.int64)
        filled = edges[1:] > edges[:-1]
        if filled.any():
            values = self.values.take(np.arange(edges[0], edges[-1]) % len(self.values))
            starts = edges[:-1][filled] - edges[0]
            low[filled] = np.fmin.reduceat(values, starts)
            high[filled] = np.fmax.reduceat(values, starts)
        return low, high

    def _slot(self, time_ns: int) -> float:
        return (time_ns - self.anchor_ns) * self.rate / NS_PER_SECOND

    def _put(self, first: int, values: NDArray) -> None:
        at = first % len(self.values)
        room = len(self.values) - at
        if len(values) <= room:
            self.values[at : at + len(values)] = values
        else:
            self.values[at:] = values[:room]
            self.values[: len(values) - room] = values[room:]


def first_finite(values: NDArray) -> float:
    """A level to measure a series from."""
    return next((float(value) for value in values[:64] if math.isfinite(value)), 0.0)
