"""Tells a channel's kind from its runs of equal values: held, rounded, a state, or mostly zero."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from netcp_core.jit import step
from netcp_stream.detectors.batch import Integers
from netcp_stream.detectors.level.state import KEPT, LONG_MEMORY, RUNS

FLICKER = 2  # steps: a run no longer than this is noise, and no state
MOST_STATES = 4
LONG = 64  # steps: a channel that mostly stands this long may have any number of states
MOSTLY = 0.6  # the share of zeros that makes zero a channel's resting value
SLUGGISH = 3  # steps: a channel whose runs average this may stand still for any time


@step
def note(channel: Any, value: float) -> None:
    channel.steps += 1
    channel.zeros += ((value == 0) - channel.zeros) / min(channel.steps, KEPT)
    if value != 0:
        channel.wet = 1 + (channel.wet if channel.run_values[0] != 0 else 0)
    if channel.runs and value == channel.run_values[0]:
        channel.run_lengths[0] += 1
    else:
        for run in range(RUNS - 1, 0, -1):
            channel.run_values[run] = channel.run_values[run - 1]
            channel.run_lengths[run] = channel.run_lengths[run - 1]
        channel.run_values[0], channel.run_lengths[0] = value, 1
        channel.runs += 1
        channel.hold = _hold(channel)
        # The mean of a few rounded samples is no finer than they are.
        channel.quantum = max(_quantum(channel), channel.finest)
    if channel.run_lengths[0] <= FLICKER:
        channel.is_state = _is_state(channel)


@step
def _ended(channel: Any) -> int:
    return int(min(channel.runs, RUNS) - 1)


@step
def _move(channel: Any, run: int) -> float:
    """The difference that ended this run."""
    return float(channel.run_values[run - 1] - channel.run_values[run])


@step
def _distinct(channel: Any, shortest: int) -> int:
    """How many values the runs of at least `shortest` steps have."""
    count = 0
    for run in range(_ended(channel) + 1):
        is_new = channel.run_lengths[run] >= shortest
        for newer in range(run):
            same = channel.run_values[newer] == channel.run_values[run]
            is_new &= not (same and channel.run_lengths[newer] >= shortest)
        count += is_new
    return count


@step
def _hold(channel: Any) -> int:
    """The length that most runs share, if they go from one fresh value to the next. Else 1."""
    ended, best, most = _ended(channel), 1, 0
    for run in range(1, ended + 1):
        length, alike = channel.run_lengths[run], 0
        for other in range(1, ended + 1 if length > 1 else 0):
            alike += length <= channel.run_lengths[other] <= length + 1 + length // 10
            # A fresh reading can equal the last, but cannot come early.
            alike -= 2 * (channel.run_lengths[other] < length and other < channel.runs - 1)
        if alike > most:
            best, most = length, alike
    if most < max(2, (ended + 1) // 2):
        return 1
    # A steady drift, rounded, has equal runs too, but also equal moves.
    largest = 0.0
    for run in range(1, ended + 1):
        largest = max(largest, abs(_move(channel, run)))
    if largest < 1.5 * _least_move(channel):
        return 1
    return best if _distinct(channel, 1) > min(ended, MOST_STATES) else 1


@step
def _least_move(channel: Any) -> float:
    least = abs(_move(channel, 1))
    for run in range(2, _ended(channel) + 1):
        least = min(least, abs(_move(channel, run)))
    return least


@step
def _quantum(channel: Any) -> float:
    """The smallest recent move, or 0 for a channel that has never moved.

    One that often stands still may have had a little jitter added to its few values, so there it
    is the least of the largest moves. One that never does may be a counter, whose moves are large
    and differ by little.
    """
    ended = _ended(channel)
    if not ended:
        return 0.0
    least = _least_move(channel)
    is_coarse = channel.run_lengths[1 : ended + 1].sum() >= 1.5 * channel.hold * ended
    for run in range(1, ended + 1):
        if is_coarse:
            as_large = 0
            for other in range(1, ended + 1):
                as_large += abs(_move(channel, other)) >= abs(_move(channel, run))
            if as_large > RUNS // 4:
                least = max(least, abs(_move(channel, run)))
        elif run > 1 and _move(channel, run) != _move(channel, run - 1):
            least = min(least, abs(_move(channel, run) - _move(channel, run - 1)))
    return least


@step
def _is_state(channel: Any) -> bool:
    """Whether it stands still between moves, without the flicker of a rounded measurement."""
    ended, brief, long = _ended(channel), 0, 0
    for run in range(1, ended + 1):
        brief += channel.run_lengths[run] <= FLICKER
        long += channel.run_lengths[run] >= LONG
    if is_switch(channel):
        return True
    flickers = channel.hold > 1 or brief > 2
    if flickers or _distinct(channel, FLICKER) > MOST_STATES:
        channel.wavered = channel.steps
    # A river in a dry month rests on two or three values, but has shown that it has more.
    if not channel.wavered or channel.steps - channel.wavered > LONG_MEMORY:
        return True
    # A set point moves by any amount. A slow drift, rounded, moves by the least that it can.
    is_jump = abs(_move(channel, 1)) > 1.5 * _least_move(channel)
    return bool(2 * long > ended and is_jump and not flickers)


@step
def is_switch(channel: Any) -> bool:
    """Whether it has been nothing but 0 and 1."""
    others = 0
    for run in range(_ended(channel) + 1):
        others += channel.run_values[run] != 0 and channel.run_values[run] != 1
    return others == 0


@step
def is_mostly_zero(channel: Any) -> bool:
    return bool(channel.zeros >= MOSTLY and (channel.wet < LONG or channel.run_values[0] == 0))


@step
def is_held_over(channel: Any) -> bool:
    """Whether the latest step only repeats a reading. One that stays well past its time is new."""
    repeats, hold = channel.run_lengths[0] - 1, channel.hold
    overdue = repeats > hold + hold // 2 and (repeats - hold // 2 - 1) % hold == 0
    return bool(hold > 1 and repeats > 0 and not overdue)


def is_sluggish(run_lengths: Integers, holds: Integers) -> NDArray[np.bool_]:
    """Which channels have stood still too often, or too briefly as yet, for that to be a fault."""
    present, ended = run_lengths[:, 0], run_lengths[:, 1:]
    often = ended.sum(axis=1) >= SLUGGISH * holds * np.count_nonzero(ended, axis=1)
    return np.asarray(often | (present < RUNS * holds))
