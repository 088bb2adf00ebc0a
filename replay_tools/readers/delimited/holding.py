"""Values that are reported only when they change, as a historian stores them, made evenly spaced.

Each stands until the next one, which is what such a report means.
"""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from netcp_core.errors import InputError
from netcp_stream.packet import NS_PER_SECOND, Packet

from .sampling import Times

MAX_HELD_VALUES = 10**8

_BLOCK_VALUES = 2**18
_STATE_SECONDS = 60
_STATE_STEPS = 500


def step_for(times: Times, values: NDArray[np.float64]) -> float | None:
    """The seconds at which to hold values that were logged on change, unless they come evenly."""
    steps = np.diff(np.unique(times)).astype(np.float64) / NS_PER_SECOND
    if not steps.size:
        return None
    usual = float(np.median(steps))
    known = values[np.isfinite(values)]
    if np.isin(known, (0, 1)).all() and 2 * np.count_nonzero(np.diff(known)) >= len(steps):
        # A switch may stand for days, and when it moved is all that it has to tell.
        usual = min(usual, _STATE_SECONDS, max(steps.sum() / _STATE_STEPS, 1))
    elif (np.abs(steps - usual) < usual / 2).mean() >= 0.9:
        return None
    return max(float(f"{usual:.1g}"), 1e-3)


class Holder:
    """Gives the latest value at each multiple of `step_ns`."""

    def __init__(self, names: tuple[str, ...], step_ns: int) -> None:
        self._names, self._step_ns = names, step_ns
        self._last: tuple[Times, NDArray[np.float64]] | None = None

    def packets(self, times: Times, values: NDArray[np.float64]) -> Iterator[Packet]:
        """`times` ascends. Rows that come after those of the last call carry on from them."""
        step = self._step_ns
        first, stop = -(-int(times[0]) // step), int(times[-1]) // step + 1
        if self._last and self._last[0][0] <= times[0]:
            first = int(self._last[0][0]) // step + 1
            times, values = np.hstack([self._last[0], times]), np.hstack([self._last[1], values])
        self._last = times[-1:], values[:, -1:]
        if (stop - first) * len(values) > MAX_HELD_VALUES:
            raise InputError(
                f"a value of {self._names[0]!r} every {step / NS_PER_SECOND:g} s is more than the "
                f"limit of {MAX_HELD_VALUES:,}; give a longer --hold"
            )
        length = max(_BLOCK_VALUES // len(values), 1)
        for low in range(first, stop, length):
            grid = np.arange(low, min(low + length, stop)) * step
            latest = np.searchsorted(times, grid, side="right") - 1
            yield Packet(self._names, low * step, NS_PER_SECOND / step, values[:, latest])

    def until(self, end_ns: int) -> Iterator[Packet]:
        """The last value, up to `end_ns` and at least once."""
        if self._last:
            times, values = self._last
            yield from self.packets(np.maximum(times + self._step_ns - 1, end_ns), values)
