"""Daily and weekly cycles, learned as the data comes.

For each time of day, and of the week, a channel learns how far it moves from one reading to the
next. Learning moves and not levels means that a change spoils one slot, and not all after it.
"""

import math
from typing import Any

from netcp_core.jit import step
from netcp_stream.detectors.level.state import SLOTS

PERIODS_NS = (86_400e9, 7 * 86_400e9)
FEWEST_SLOTS = 4
MEMORY = 8  # periods
SURPRISE = 3.0  # standard deviations: a slot learns no more from a move that it has not seen twice
BETTER = 0.8  # a cycle is taken up when it leaves this share of the error


def plan_slots(step_ns: float) -> tuple[int, int]:
    """Slots in a day and in a week. A period that is too short or too long has none."""
    day, week = (round(period / step_ns) for period in PERIODS_NS)
    day = day if FEWEST_SLOTS <= day <= SLOTS else 0
    return day, week if FEWEST_SLOTS <= week <= SLOTS - day else 0


@step
def _place(channel: Any, cycle: int, time_ns: int) -> int:
    """Slots since the epoch. A quarter's offset keeps readings on the hour clear of the edges."""
    return math.floor(float(time_ns / PERIODS_NS[cycle] * channel.slots[cycle]) + 0.25)


@step
def _slot(channel: Any, cycle: int, place: int) -> int:
    return int(cycle * channel.slots[0] + place % channel.slots[cycle])


@step
def expected(channel: Any, since_ns: int, time_ns: int) -> float:
    """How far the cycle in use moves the channel between two times."""
    cycle, total = channel.cycle, 0.0
    if cycle >= 0:
        first, last = _place(channel, cycle, since_ns), _place(channel, cycle, time_ns)
        for place in range(first + 1, first + 1 + (last - first) % channel.slots[cycle]):
            total += channel.slot_moves[_slot(channel, cycle, place)]
    return total


@step
def learn(channel: Any, move: float, since_ns: int, time_ns: int) -> bool:
    """Returns whether another cycle, or none, is now in use."""
    for cycle in range(2):
        place = _place(channel, cycle, time_ns)
        if channel.slots[cycle] and place == _place(channel, cycle, since_ns) + 1:
            _learn_slot(channel, cycle, _slot(channel, cycle, place), min(max(move, -1e30), 1e30))
    best = former = channel.cycle
    for cycle in range(-1, 2):
        if _error_left(channel, cycle) < BETTER * _error_left(channel, best):
            best = cycle
    channel.cycle = best
    return bool(best != former)


@step
def _error_left(channel: Any, cycle: int) -> float:
    if cycle < 0:
        return 1.0
    if channel.cycle_counts[cycle] < max(channel.slots[cycle] / 2, 20):
        return math.inf
    without, left = channel.cycle_errors[cycle, 0], channel.cycle_errors[cycle, 1]
    return float(left / without + 0.01) if without > 0 else math.inf


@step
def _learn_slot(channel: Any, cycle: int, slot: int, move: float) -> None:
    error, seen = move - channel.slot_moves[slot], channel.slot_counts[slot]
    channel.slot_counts[slot] = min(seen + 1, MEMORY)
    if seen == 0:
        channel.slot_moves[slot] = move
        return
    channel.cycle_counts[cycle] += 1
    pace = 1 / min(channel.cycle_counts[cycle], max(3 * channel.slots[cycle], 200))
    channel.cycle_errors[cycle, 0] += pace * (move**2 - channel.cycle_errors[cycle, 0])
    channel.cycle_errors[cycle, 1] += pace * (error**2 - channel.cycle_errors[cycle, 1])
    limit = SURPRISE * 1.25 * channel.cycle_noise[cycle]
    usual = min(abs(error), 2 * limit) if limit > 0 else abs(error)
    channel.cycle_noise[cycle] += pace * (usual - channel.cycle_noise[cycle])
    miss = (error > limit) - (error < -limit)
    if miss and miss == channel.slot_misses[slot]:
        channel.slot_moves[slot], channel.slot_counts[slot], miss = move, 1, 0
    else:
        channel.slot_moves[slot] += min(max(error, -limit), limit) / (seen + 1)
    channel.slot_misses[slot] = miss
