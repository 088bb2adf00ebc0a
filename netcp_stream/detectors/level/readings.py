"""From steps to readings: what kind of channel it is, and its values less what is no change.

Its runs of equal values tell whether it is held, rounded, a state, or mostly zero. For each time of
day, and of the week, it learns how far it moves from one reading to the next. Learning moves and
not levels means that a change spoils one slot of a cycle, and not all after it.
"""

import math
from typing import Any

from netcp_core.jit import step
from netcp_stream.detectors.level.state import KEPT, RUNS, SLOTS, LevelTuning

PERIODS_NS = (86_400e9, 7 * 86_400e9)


@step
def update_runs(channel: Any, value: float, tuning: LevelTuning) -> None:
    """Count a step, and tell the channel's kind again."""
    channel.steps += 1
    channel.zeros += ((value == 0) - channel.zeros) / min(channel.steps, KEPT)
    if value != 0:
        channel.nonzero_steps = 1 + (channel.nonzero_steps if channel.run_values[0] != 0 else 0)
    if channel.runs and value == channel.run_values[0]:
        channel.run_lengths[0] += 1
    else:
        for run in range(RUNS - 1, 0, -1):
            channel.run_values[run] = channel.run_values[run - 1]
            channel.run_lengths[run] = channel.run_lengths[run - 1]
        channel.run_values[0], channel.run_lengths[0] = value, 1
        channel.runs += 1
        channel.hold = _hold(channel, tuning.most_states)
        # The mean of a few rounded samples is no finer than they are.
        channel.quantum = max(_quantum(channel), channel.sample_quantum)
    if channel.run_lengths[0] <= tuning.flicker:
        channel.is_state = _is_state(channel, tuning)


@step
def _ended(channel: Any) -> int:
    """How many of the kept runs are over."""
    return int(min(channel.runs, RUNS) - 1)


@step
def _move(channel: Any, run: int) -> float:
    """The difference that ended this run."""
    return float(channel.run_values[run - 1] - channel.run_values[run])


@step
def _move_range(channel: Any) -> tuple[float, float]:
    """The sizes of the smallest and the largest move between the kept runs."""
    least = largest = abs(_move(channel, 1))
    for run in range(2, _ended(channel) + 1):
        size = abs(_move(channel, run))
        least, largest = min(least, size), max(largest, size)
    return least, largest


@step
def _moves_differ(channel: Any) -> bool:
    """A slow drift, rounded, always moves by the least that it can."""
    least, largest = _move_range(channel)
    return largest >= 1.5 * least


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
def _hold(channel: Any, most_states: int) -> int:
    """The length that most runs share, if they go from one fresh value to the next. Else 1."""
    ended, best, most = _ended(channel), 1, 0
    for run in range(1, ended + 1):
        length, alike = channel.run_lengths[run], 0
        for other in range(1, ended + 1 if length > 1 else 0):
            alike += length <= channel.run_lengths[other] <= length + 1 + length // 10
        if alike > most:
            best, most = length, alike
    if most < max(2, (ended + 1) // 2):
        return 1
    # A rounded drift has equal runs too, and so has a state on a timer.
    return best if _moves_differ(channel) and _distinct(channel, 1) > min(ended, most_states) else 1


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
    least = _move_range(channel)[0]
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
def _is_state(channel: Any, tuning: LevelTuning) -> bool:
    """Whether it stands still between moves, without the flicker of a rounded measurement."""
    if is_binary(channel):
        return True
    ended, brief, long = _ended(channel), 0, 0
    for run in range(1, ended + 1):
        brief += channel.run_lengths[run] <= tuning.flicker
        long += channel.run_lengths[run] >= tuning.long_run
    flickers = channel.hold > 1 or brief > 2
    if flickers or _distinct(channel, tuning.flicker) > tuning.most_states:
        channel.analogue_step = channel.steps
    # A river in a dry month rests on two or three values, but has shown that it has more.
    if not channel.analogue_step or channel.steps - channel.analogue_step > tuning.long_memory:
        return True
    # A set point has any number of values.
    return bool(2 * long > ended and _moves_differ(channel) and not flickers)


@step
def is_binary(channel: Any) -> bool:
    """Whether it has been nothing but 0 and 1."""
    others = 0
    for run in range(_ended(channel) + 1):
        others += channel.run_values[run] != 0 and channel.run_values[run] != 1
    return others == 0


@step
def rests_at_zero(channel: Any, tuning: LevelTuning) -> bool:
    is_running = channel.nonzero_steps >= tuning.long_run and channel.run_values[0] != 0
    return bool(channel.zeros >= tuning.resting_zeros and not is_running)


@step
def is_held_over(channel: Any) -> bool:
    """Whether the latest step only repeats a reading. One that stays well past its time is new."""
    repeats, hold = channel.run_lengths[0] - 1, channel.hold
    overdue = repeats > hold + hold // 2 and (repeats - hold // 2 - 1) % hold == 0
    return bool(hold > 1 and repeats > 0 and not overdue)


def cycle_slots(step_ns: float) -> tuple[int, int]:
    """Slots in a day and in a week. A period of under four steps, or with no room, has none."""
    day, week = (round(period / step_ns) for period in PERIODS_NS)
    day = day if 4 <= day <= SLOTS else 0
    return day, week if 4 <= week <= SLOTS - day else 0


@step
def _place(channel: Any, cycle: int, time_ns: int) -> int:
    """Slots since the epoch. A quarter's offset keeps readings on the hour clear of the edges."""
    return math.floor(float(time_ns / PERIODS_NS[cycle] * channel.slots[cycle]) + 0.25)


@step
def _slot(channel: Any, cycle: int, place: int) -> int:
    return int(cycle * channel.slots[0] + place % channel.slots[cycle])


@step
def _cycle_move(channel: Any, since_ns: int, time_ns: int) -> float:
    """How far the cycle in use moves the channel between two times."""
    cycle, total = channel.cycle, 0.0
    if cycle >= 0:
        first, last = _place(channel, cycle, since_ns), _place(channel, cycle, time_ns)
        for place in range(first + 1, first + 1 + (last - first) % channel.slots[cycle]):
            total += channel.slot_moves[_slot(channel, cycle, place)]
    return total


@step
def learn_cycles(channel: Any, value: float, time_ns: int, tuning: LevelTuning) -> bool:
    """Call before `update_runs`. Returns whether another cycle, or none, is now in use."""
    move = min(max(value - channel.run_values[0], -1e30), 1e30)  # Slots are single precision.
    for cycle in range(2):
        place = _place(channel, cycle, time_ns)
        if channel.slots[cycle] and place == _place(channel, cycle, channel.stepped_ns) + 1:
            _learn_slot(channel, cycle, _slot(channel, cycle, place), move, tuning)
    best = former = channel.cycle
    for cycle in range(-1, 2):
        if _error_left(channel, cycle) < tuning.cycle_gain * _error_left(channel, best):
            best = cycle
    channel.cycle = best
    return bool(best != former)


@step
def _error_left(channel: Any, cycle: int) -> float:
    """The share of the squared moves that a cycle leaves, once it has foretold half a period."""
    if cycle < 0:
        return 1.0
    if channel.cycle_counts[cycle] < max(channel.slots[cycle] / 2, 20):
        return math.inf
    without, left = channel.cycle_errors[cycle, 0], channel.cycle_errors[cycle, 1]
    # The hundredth keeps two cycles that both fit almost exactly from taking turns.
    return float(left / without + 0.01) if without > 0 else math.inf


@step
def _learn_slot(channel: Any, cycle: int, slot: int, move: float, tuning: LevelTuning) -> None:
    error, seen = move - channel.slot_moves[slot], channel.slot_counts[slot]
    channel.slot_counts[slot] = min(seen + 1, tuning.cycle_memory)
    if seen == 0:
        channel.slot_moves[slot] = move
        return
    channel.cycle_counts[cycle] += 1
    pace = 1 / min(channel.cycle_counts[cycle], max(3 * channel.slots[cycle], 200))
    channel.cycle_errors[cycle, 0] += pace * (move**2 - channel.cycle_errors[cycle, 0])
    channel.cycle_errors[cycle, 1] += pace * (error**2 - channel.cycle_errors[cycle, 1])
    # A Gaussian's standard deviation is 1.25 times its mean absolute deviation.
    limit = tuning.cycle_clip * 1.25 * channel.cycle_noise[cycle]
    usual = min(abs(error), 2 * limit) if limit > 0 else abs(error)
    channel.cycle_noise[cycle] += pace * (usual - channel.cycle_noise[cycle])
    miss = (error > limit) - (error < -limit)
    if miss and miss == channel.slot_misses[slot]:
        channel.slot_moves[slot], channel.slot_counts[slot], miss = move, 1, 0
    else:
        channel.slot_moves[slot] += min(max(error, -limit), limit) / (seen + 1)
    channel.slot_misses[slot] = miss


@step
def add(channel: Any, reading: float, time_ns: int, fresh: bool, tuning: LevelTuning) -> None:
    """A `fresh` reading begins a segment, and is not compared with the last."""
    since_ns, move = channel.times[0], reading - channel.reading
    fresh = fresh or channel.count == 0
    if not fresh:
        missed = (time_ns - since_ns) / (channel.step_ns * channel.hold) - 1
        explained = _cycle_move(channel, since_ns, time_ns)
        fresh = not -1 <= missed <= tuning.longest_hole
        if missed > 0.5 and not fresh:
            explained += _across_hole(channel, move - explained, missed, tuning.hole_deviations)
        _move_past(channel, explained)
        move -= explained
    if fresh:
        channel.segment, move = 0, 0.0
    _make_room(channel.values)
    _make_room(channel.differences)
    _make_room(channel.breaks)
    _make_room(channel.times)
    channel.reading, channel.values[0] = reading, reading
    channel.differences[0], channel.breaks[0], channel.times[0] = move, fresh, time_ns
    channel.count = min(channel.count + 1, KEPT)
    channel.segment = min(channel.segment + 1, channel.count)
    channel.regime = min(channel.regime + 1, channel.count)


@step
def _make_room(by_age: Any) -> None:
    """A loop of a fixed length over one array compiles to a single move of memory."""
    for age in range(KEPT - 1):
        by_age[KEPT - 1 - age] = by_age[KEPT - 2 - age]


@step
def _move_past(channel: Any, by: float) -> None:
    """Older readings are moved and not new ones, so a wrong correction is forgotten with them."""
    for age in range(channel.count if by else 0):
        channel.values[age] += by
    channel.change.base, channel.raised_base = channel.change.base + by, channel.raised_base + by


@step
def _across_hole(channel: Any, move: float, missed: float, deviations: float) -> float:
    """The part of a move that drift and wander could have made while readings were missed."""
    drifted, spread = channel.drift * missed, math.sqrt(channel.difference_variance)
    wander = deviations * channel.correlation * spread * (math.sqrt(missed + 1) - 1)
    return float(drifted + min(max(move - channel.drift - drifted, -wander), wander))


@step
def drop_repeats(channel: Any) -> None:
    """For a channel that has just turned out to be held."""
    kept = segment = 0
    for age in range(channel.count):
        if channel.differences[age] != 0 or channel.breaks[age]:
            channel.values[kept], channel.times[kept] = channel.values[age], channel.times[age]
            channel.differences[kept] = channel.differences[age]
            channel.breaks[kept] = channel.breaks[age]
            kept, segment = kept + 1, segment + (age < channel.segment)
    channel.count, channel.regime, channel.segment = kept, kept, segment


@step
def least_spike(channel: Any, tuning: LevelTuning) -> float:
    return tuning.spike * math.sqrt(max(channel.difference_variance, 2 * channel.floor))


@step
def despike(channel: Any, age: int, limit: float) -> None:
    """Replace the reading of this age if it is over `limit` to one side of both its neighbours."""
    values = channel.values
    newer, older = values[age - 1] - channel.drift, values[age + 1] + channel.drift
    nearest = min(max(values[age], min(newer, older)), max(newer, older))
    # The neighbours must agree, or a wrong drift would replace every reading and confirm itself.
    if abs(values[age] - nearest) > max(limit, abs(newer - older) / 2):
        values[age] = older


@step
def despike_first(channel: Any, limit: float) -> None:
    """Look back over the first readings, now that the noise is known.

    The oldest has only one neighbour, and is often a sensor's value at power-up.
    """
    values, first = channel.values, channel.count - 1
    if abs(values[first - 1] - values[first] - channel.drift) > limit:
        values[first] = values[first - 2] - 2 * channel.drift
    for age in range(first - 1, 1, -1):
        despike(channel, age, limit)


@step
def may_be_spike(channel: Any, limit: float) -> bool:
    """Whether the latest reading leapt where the one before did not. Only the next can tell."""
    values = channel.values
    latest, former = values[0] - values[1] - channel.drift, values[1] - values[2] - channel.drift
    return bool(abs(latest) > max(limit, 3 * abs(former)))
