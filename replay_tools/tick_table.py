"""The ticks of a whole archive that are worth keeping, and the stretches of time that have data.

The conditioning and the window both restate recent ticks, so a later write replaces an earlier one.
Memory follows what is kept, not the length of the archive or of its gaps.
"""

from array import array
from bisect import bisect_left
from collections import defaultdict
from collections.abc import Hashable

import numpy as np
from numpy.typing import NDArray

Span = tuple[int, int]  # the first tick, and the one after the last


class TickTable:
    """For each channel, `width` numbers at each kept tick."""

    def __init__(self, width: int) -> None:
        self.width = width
        self.kept = 0
        self._ticks: dict[Hashable, array[int]] = defaultdict(lambda: array("q"))
        self._values: dict[Hashable, array[float]] = defaultdict(lambda: array("d"))
        self._covered: dict[Hashable, list[Span]] = defaultdict(list)

    def write(
        self, channel: Hashable, first: int, values: NDArray, keep: NDArray[np.bool_]
    ) -> None:
        """Replace the ticks from `first` on with those rows of `values` that `keep` marks."""
        end = first + len(keep)
        self._cover(self._covered[channel], first, end)
        ticks = self._ticks[channel]
        low, high = bisect_left(ticks, first), bisect_left(ticks, end)
        kept = np.flatnonzero(keep)
        if kept.size or high > low:
            ticks[low:high] = array("q", (first + kept.astype(np.int64)).tobytes())
            numbers = array("d", values[kept].astype(np.float64).tobytes())
            self._values[channel][low * self.width : high * self.width] = numbers
            self.kept += kept.size - (high - low)

    def cover(self, channel: Hashable, first: int, end: int) -> None:
        """Say that the channel had data in these ticks, without touching any that are kept."""
        if end > first:
            self._covered[channel].append((first, end))

    def read(self, channel: Hashable, span: Span) -> tuple[NDArray[np.int64], NDArray[np.float64]]:
        """The kept ticks (n,) within `span`, and their values (n, width)."""
        ticks = self._ticks[channel]
        low, high = bisect_left(ticks, span[0]), bisect_left(ticks, span[1])
        values = self._values[channel][low * self.width : high * self.width]
        return np.array(ticks[low:high], np.int64), np.array(values).reshape(-1, self.width)

    def covered(self, channel: Hashable, span: Span) -> list[Span]:
        """The parts of `span` in which the channel was written, whether or not they were kept."""
        parts = ((max(first, span[0]), min(end, span[1])) for first, end in self._covered[channel])
        return [(first, end) for first, end in parts if first < end]

    def channels(self) -> list:
        """Every channel written to, whether or not any of its ticks was kept."""
        return [channel for channel, spans in self._covered.items() if spans]

    def stretches(self, gap: int) -> list[Span]:
        """The spans in which some channel was written, joined across gaps of up to `gap` ticks."""
        joined: list[Span] = []
        for first, end in sorted(span for spans in self._covered.values() for span in spans):
            self._cover(joined, first, end, gap)
        return joined

    @staticmethod
    def _cover(spans: list[Span], first: int, end: int, gap: int = 0) -> None:
        if spans and first <= spans[-1][1] + gap and end >= spans[-1][0]:
            spans[-1] = min(first, spans[-1][0]), max(end, spans[-1][1])
        elif end > first:
            spans.append((first, end))
