"""The sampled changes.

A series is one channel of one recording, numbered `recording * channels + channel`.
"""

from typing import NamedTuple

import numpy as np

from netcp_core.arrays import Indices
from netcp_core.jit import inline, view

NEVER = -(2**61)  # when a channel that has not changed last did: too long ago to excite anything
FOREVER = 2**61


class Paths(NamedTuple):
    """Series s has `count[s]` changes, at the ascending ticks from `ticks[start[s]]` on."""

    start: Indices
    count: Indices  # type: ignore[assignment]
    ticks: Indices
    end: Indices  # the tick after a series' last


def empty_paths(capacity: Indices, end: Indices) -> Paths:
    start = np.cumsum(capacity) - capacity
    return Paths(start, np.zeros_like(start), np.zeros(capacity.sum(), np.int64), end)


@view
def changes_of(paths: Paths, series: int) -> Indices:
    return paths.ticks[paths.start[series] : paths.start[series] + paths.count[series]]


@inline
def count_before(ticks: Indices, tick: int) -> int:
    """How many of the ascending `ticks` come before `tick`."""
    low, high = 0, len(ticks)
    while low < high:
        middle = (low + high) >> 1
        if ticks[middle] < tick:
            low = middle + 1
        else:
            high = middle
    return low


@inline
def change_at(changes: Indices, index: int) -> int:
    """`changes[index]`, or NEVER before the first and FOREVER after the last."""
    if index < 0:
        return NEVER
    return changes[index] if index < len(changes) else FOREVER
