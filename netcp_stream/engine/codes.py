"""Takes codes for "no value", such as -9999 or 99.0, out of slow sensors' samples.

A number is a code if it is written as one, and the channel leaps to it from far away. The same
number is a reading on a channel that has come near it. Files and live messages both pass here.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from netcp_core.jit import exact_step, kernel
from netcp_stream.detectors.batch import Batch, Integers
from netcp_stream.files.values import CODE_ROUNDING, CODES, FILL_VALUE
from netcp_stream.snapshots import Kept, Part


class CodeTuning(NamedTuple):
    """What is taken for a code."""

    # It is further from the last reading than this share of the larger of the two, and than so
    # many of the channel's usual moves, which are a mean over so many readings.
    share: float = 0.5
    moves: float = 4.0
    memory: int = 32
    # Below this, nines may be a valve's percentage or a step's number. They are a code only on a
    # channel that moves at this share of its readings, as a measurement does.
    least_sure: float = 1000.0
    moving: float = 0.1
    # A channel that begins with a positive code is believed after so many, as a set point may.
    patience: int = 30


TUNING = CodeTuning()

_STATE = np.dtype(
    [
        ("samples", np.int64),
        ("readings", np.int64),  # those that were not codes
        ("last", np.float64),  # of those
        ("move", np.float64),  # their mean absolute difference
        ("moving", np.float64),  # the share that differ from the one before
        ("code", np.float64),  # the latest, or 0
        ("genuine", np.float64),  # the latest number that looked like a code and was none
        ("dropped", np.int64),
    ]
)


class CodeScreen(Part):
    state: Kept[NDArray[np.void]]  # by row

    def __init__(self, capacity: int) -> None:
        self.state = np.zeros(capacity, _STATE)

    @classmethod
    def compile(cls) -> None:
        cls(1).screen(Batch.gather([0], [0], np.zeros((1, 1))))

    def clear(self, row: int) -> None:
        self.state[row] = 0

    def screen(self, batch: Batch) -> list[tuple[int, int]]:
        """Make each code NaN. Returns the rows that had any, and how many."""
        counts = np.zeros(len(batch.rows), np.int64)
        if not _screen(self.state, batch, counts):
            return []
        return [(int(batch.rows[k]), int(counts[k])) for k in np.flatnonzero(counts)]


@kernel
def _screen(states: NDArray[Any], batch: Batch, counts: Integers) -> int:
    for packet, row in enumerate(batch.rows):
        state = states[row]
        for index in range(batch.bounds[packet], batch.bounds[packet + 1]):
            value = batch.samples[index]
            if not math.isfinite(value):
                continue
            state.samples += 1
            if not _may_be_code(value):
                _count_reading(state, value)
            elif _is_code(state, value):
                batch.samples[index], state.code = math.nan, value
                counts[packet] += 1
                state.dropped += 1
            elif state.readings:
                state.genuine = value
                _count_reading(state, value)
    return int(counts.sum())


@exact_step
def _may_be_code(value: float) -> bool:
    slack = CODE_ROUNDING * abs(value)
    place = min(int(np.searchsorted(CODES, value - slack)), len(CODES) - 1)
    return bool(abs(value) >= FILL_VALUE or abs(CODES[place] - value) <= slack)


@exact_step
def _is_code(state: Any, value: float) -> bool:
    if not state.readings:
        return bool(value < 0 or state.samples <= TUNING.patience)
    if value == state.genuine or (0 < value < TUNING.least_sure and state.moving < TUNING.moving):
        return False
    distance = abs(value - state.last)
    is_far = distance > TUNING.share * max(abs(value), abs(state.last))
    # A known code stays one while a flood, or a wild reading, makes the moves large.
    return bool(is_far and (value == state.code or distance > TUNING.moves * state.move))


@exact_step
def _count_reading(state: Any, value: float) -> None:
    pace = 1 / min(state.readings + 1, TUNING.memory)
    if state.readings:
        state.move += pace * (abs(value - state.last) - state.move)
    state.moving += pace * ((value != state.last or not state.readings) - state.moving)
    state.last, state.readings = value, state.readings + 1
