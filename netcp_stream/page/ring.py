"""The recent past of one evenly spaced series, in fixed memory, and its outline for drawing."""

import math

import numpy as np
from numpy.typing import NDArray

from netcp_stream.packet import NS_PER_SECOND

RATE_TOLERANCE = 0.05  # A measured rate wobbles. Past this, the series starts afresh.
_MOST_UNWRITTEN = 4096  # bytes


class Ring:
    """Holds the `capacity` values before `head`, each in the slot for its time. NaN is missing.

    Values are kept as float32 less `offset`, so that a large constant does not swamp the signal.
    """

    __slots__ = (
        "_kind",
        "_unwritten",
        "_values",
        "anchor_ns",
        "capacity",
        "head",
        "offset",
        "rate",
    )

    def __init__(self, capacity: int, rate: float, anchor_ns: int, offset: float = 0.0) -> None:
        self.capacity, self.rate, self.anchor_ns, self.offset = capacity, rate, anchor_ns, offset
        self._values = np.full(capacity, np.nan, np.float32)
        # The newest values as they came, since a write costs much the same for one as for hundreds.
        self._unwritten, self._kind = bytearray(), self._values.dtype
        self.head = 0  # the slot after the newest, counted from the anchor

    @property
    def end_ns(self) -> int:
        return self.anchor_ns + round(self.head * NS_PER_SECOND / self.rate)

    def suits(self, start_ns: int, rate: float) -> bool:
        """Whether values from `start_ns` continue this series, or belong in a new one."""
        near = abs(self._slot(start_ns) - self.head) < self.capacity
        return near and abs(rate - self.rate) <= RATE_TOLERANCE * self.rate

    def append(self, start_ns: int, rate: float, values: NDArray, slack: int) -> bool:
        """What `write` does, at less cost, if the values come next. Else False."""
        slot = round((start_ns - self.anchor_ns) * self.rate / NS_PER_SECOND)
        if rate != self.rate or abs(slot - self.head) > slack:
            return False
        if values.dtype != self._kind:
            self._catch_up()
            self._kind = values.dtype
        self._unwritten += values.tobytes()
        self.head += len(values)
        if len(self._unwritten) >= _MOST_UNWRITTEN:
            self._catch_up()
        return True

    def write(self, start_ns: int, values: NDArray, slack: int = 0) -> None:
        """Store values. A start within `slack` slots of the head is taken to be jitter."""
        self._catch_up()
        first = round(self._slot(start_ns))
        if abs(first - self.head) <= slack:
            first = self.head
        elif first > self.head:
            self._put(self.head, np.full(first - self.head, np.nan))
        self.head = max(self.head, first + len(values))
        self._store(first, values)

    def outline(self, start_ns: int, step_ns: int, columns: int) -> tuple[NDArray, NDArray]:
        """The least and greatest value in each of `columns` steps of time; NaN where none."""
        self._catch_up()
        low, high = np.full((2, columns), np.nan, np.float32)
        steps = np.arange(columns + 1) * (step_ns * self.rate / NS_PER_SECOND)
        edges = np.ceil(self._slot(start_ns) + steps - 1e-6)
        edges = edges.clip(self.head - self.capacity, self.head).astype(np.int64)
        filled = edges[1:] > edges[:-1]
        if filled.any():
            values = self._values.take(np.arange(edges[0], edges[-1]) % self.capacity)
            starts = edges[:-1][filled] - edges[0]
            low[filled] = np.fmin.reduceat(values, starts)
            high[filled] = np.fmax.reduceat(values, starts)
        return low, high

    def _slot(self, time_ns: int) -> float:
        return (time_ns - self.anchor_ns) * self.rate / NS_PER_SECOND

    def _catch_up(self) -> None:
        if self._unwritten:
            values, self._unwritten = np.frombuffer(self._unwritten, self._kind), bytearray()
            self._store(self.head - len(values), values)

    def _store(self, first: int, values: NDArray) -> None:
        too_old = max(self.head - self.capacity - first, 0)
        with np.errstate(over="ignore"):  # A sample too large for float32 is drawn as missing.
            self._put(first + too_old, values[too_old:] - self.offset)

    def _put(self, first: int, values: NDArray) -> None:
        at = first % self.capacity
        room = self.capacity - at
        if len(values) <= room:
            self._values[at : at + len(values)] = values
        else:
            self._values[at:] = values[:room]
            self._values[: len(values) - room] = values[room:]


def first_finite(values: NDArray) -> float:
    """A level to measure a series from."""
    return next((float(value) for value in values[:64] if math.isfinite(value)), 0.0)
