"""Watches the samples themselves for flat lines, missing values and clipping.

A sensor at its rail gives plateaus: runs of one value, entered by a large step, that no sample
passes. The peak of a smooth or coarsely quantised signal is level too, but is entered by one of the
channel's smallest steps, and a held reading is no longer than the one before it. Only equality and
ratios are used, so units do not matter.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from netcp_core.jit import exact_step, kernel
from netcp_stream.snapshots import Kept, Part, Samples


class QualityTuning(NamedTuple):
    """What is taken for clipping."""

    # Two equal samples can straddle a peak, so a plateau has this many.
    plateau: int = 3
    # It is entered by over this many times the smallest step, which a rounded peak is not.
    large_step: float = 8.0
    # One may be a dropout that was filled with the last value, so clipping takes this many.
    plateaus: int = 3
    # No sample has passed a rail for so long. One wild value must not hide a rail for ever.
    memory: int = 2**14


TUNING = QualityTuning()

STATE = np.dtype(
    [
        ("last", np.float64),  # NaN for a missing sample
        ("repeats", np.int64),  # how many samples in a row have had that value
        ("entry", np.float64),  # the step that led to it
        ("quantum", np.float64),  # the smallest step so far
        ("rail", np.float64, 2),  # the level of the last plateau, above and below
        ("plateaus", np.int64, 2),  # how many have been at that level
        ("since_clip", np.int64),  # samples
        ("former", np.int64),  # the repeats of the value before
        ("samples", np.int64),
        ("extreme", np.float64, 2),  # the highest value, and the lowest with its sign changed
        ("extreme_at", np.int64, 2),  # the samples when each was last reached
    ]
)
_FRESH = (np.nan, 0, 0.0, np.inf, (np.inf, -np.inf), (0, 0), 2**60, 0, 0, -np.inf, 0)


class Quality(Part):
    """Runs are measured once a hop, all together, to keep the cost of a packet down."""

    state: Kept[NDArray[np.void]]  # by row
    _rows: Kept[list[int]]
    _lengths: Kept[list[int]]  # of the runs not yet measured, one for each of `_rows`
    _runs: Kept[list[Samples]]  # their samples, in pieces of any size

    def __init__(self, capacity: int) -> None:
        self.state = np.full(capacity, np.array(_FRESH, STATE))
        self._rows, self._lengths, self._runs = [], [], []

    @classmethod
    def compile(cls) -> None:
        quality = cls(1)
        quality.add([0], [1], np.zeros(1))
        quality.measure()

    def clear(self, row: int) -> None:
        self.state[row] = np.array(_FRESH, STATE)

    def add(self, rows: Sequence[int], lengths: Sequence[int], samples: Samples) -> None:
        """`samples` is a run for each row, end to end."""
        self._rows += rows
        self._lengths += lengths
        self._runs.append(samples)

    def measure(self) -> tuple[int, int]:
        """How many of the samples added were not finite, and a row that had one."""
        if not self._rows:
            return 0, -1
        rows, ends = np.array(self._rows, np.int64), np.array(self._lengths, np.int64).cumsum()
        samples = np.concatenate(self._runs)
        self._rows, self._lengths, self._runs = [], [], []
        return _measure(self.state, rows, ends, samples)


@kernel
def _measure(
    states: NDArray[Any], rows: NDArray[np.int64], ends: NDArray[np.int64], samples: Samples
) -> tuple[int, int]:
    missing, bad_row, first = 0, -1, 0
    for k in range(len(rows)):
        state = states[rows[k]]
        for t in range(first, ends[k]):
            value = samples[t]
            if not math.isfinite(value):
                value, missing, bad_row = math.nan, missing + 1, rows[k]
            state.since_clip += 1
            state.samples += 1
            if value == state.last or (math.isnan(value) and math.isnan(state.last)):
                state.repeats += 1
                continue
            step = value - state.last
            # The rare test comes first: a processor cannot guess the sign of a step of noise.
            if (
                state.repeats >= TUNING.plateau
                and state.repeats > 2 * state.former
                and step * state.entry < 0
                and abs(state.entry) > TUNING.large_step * state.quantum
            ):
                _count_plateau(state, 0 if state.entry > 0 else 1)
            for side, height in enumerate((value, -value)):
                if height > state.extreme[side]:
                    state.extreme[side], state.extreme_at[side] = height, state.samples
            if abs(step) < state.quantum:
                state.quantum = abs(step)
            state.last, state.former, state.repeats, state.entry = value, state.repeats, 1, step
        first = ends[k]
    return missing, bad_row


@exact_step
def _count_plateau(state: Any, side: int) -> None:
    height = -state.last if side else state.last
    if height < state.extreme[side] and state.samples - state.extreme_at[side] < TUNING.memory:
        return
    if state.last != state.rail[side] or height < state.extreme[side]:
        state.rail[side], state.plateaus[side] = state.last, 0
    state.extreme[side], state.extreme_at[side] = height, state.samples
    state.plateaus[side] += 1
    if state.plateaus[side] >= TUNING.plateaus:
        state.since_clip = 0
