"""From steps to readings: what kind of channel it is, and its values less what is no change.

Its runs of equal values tell whether it is held, rounded, a state, or mostly zero, and where it is
in the habit of resting.
"""

import math
from typing import Any

from netcp_core.jit import step
from netcp_stream.detectors.level import cycles
from netcp_stream.detectors.level.state import DAY_NS, KEPT, RUNS, LevelTuning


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
        _remember_rest(channel, tuning)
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
        channel.is_resting = channel.run_lengths[0] > 1 and _is_at_rest(channel)
        channel.is_out = channel.run_lengths[0] > 1 and _is_out(channel, tuning)
    if channel.is_out:
        channel.out_step = channel.steps


@step
def _remember_rest(channel: Any, tuning: LevelTuning) -> None:
    """A long run is ending, so the channel was not stuck there."""
    value, length = channel.run_values[0], channel.run_lengths[0]
    if length >= tuning.first_dwell * channel.hold:
        if value != channel.rest_values[0] or not channel.rests:
            channel.rest_values[1], channel.rest_values[0] = channel.rest_values[0], value
            channel.rests += 1
        channel.longest_rest = max(channel.longest_rest, length)


@step
def _is_at_rest(channel: Any) -> bool:
    """Whether it has rested here before and moved on, or has faded to zero as daylight does."""
    value, above = channel.run_values[0], 0
    for rest in range(min(channel.rests, 2)):
        if value == channel.rest_values[rest]:
            return True
    for run in range(1, _ended(channel) + 1):
        above += channel.run_values[run] >= 0
    return bool(value == 0 and above == _ended(channel) and _last_move_ratio(channel) <= 2)


@step
def _is_out(channel: Any, tuning: LevelTuning) -> bool:
    """Whether a measurement that never repeats has leapt to one value: it is off, or has a code."""
    repeats = channel.run_lengths[1:].sum() - (RUNS - 1)
    return bool(0 <= repeats <= RUNS // 2 and _last_move_ratio(channel) > tuning.outage_leap)


@step
def _last_move_ratio(channel: Any) -> float:
    """The move that began this run, over the largest of those before it."""
    largest = 1e-300
    for run in range(2, _ended(channel) + 1):
        largest = max(largest, abs(_move(channel, run)))
    return abs(_move(channel, 1)) / largest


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
        elif run > 1:
            # Equal moves between decimal fractions differ in their last bits.
            apart = abs(_move(channel, run) - _move(channel, run - 1))
            noise = 1e-13 * (abs(channel.run_values[run]) + abs(_move(channel, run)))
            least = min(least, apart) if apart > noise else least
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
def may_stand_still(channel: Any, tuning: LevelTuning) -> bool:
    """Whether the present run is ordinary for this channel, and not a stuck sensor."""
    length, ended, steps = channel.run_lengths[0], 0, 0
    if length < RUNS * channel.hold:
        return True
    is_dry = channel.run_values[0] == 0 and channel.zeros >= tuning.resting_zeros
    if is_dry and channel.nonzero_steps < tuning.long_run:
        return True
    is_brief = channel.step_ns * length < tuning.rest_days * DAY_NS
    pauses = channel.is_resting or channel.rests >= tuning.habitual_rests
    if (channel.is_resting and is_brief) or (pauses and length < 2 * channel.longest_rest):
        return True
    for run in range(1, RUNS):
        ended, steps = ended + (channel.run_lengths[run] > 0), steps + channel.run_lengths[run]
    return bool(steps >= tuning.sluggish_run * channel.hold * ended)


@step
def is_held_over(channel: Any) -> bool:
    """Whether the latest step only repeats a reading. One that stays well past its time is new."""
    repeats, hold = channel.run_lengths[0] - 1, channel.hold
    overdue = repeats > hold + hold // 2 and (repeats - hold // 2 - 1) % hold == 0
    return bool(hold > 1 and repeats > 0 and not overdue)


@step
def add(channel: Any, reading: float, time_ns: int, fresh: bool, tuning: LevelTuning) -> None:
    """A `fresh` reading begins a segment, and is not compared with the last."""
    since_ns, move = channel.times[0], reading - channel.reading
    fresh = fresh or channel.count == 0
    if not fresh:
        missed = (time_ns - since_ns) / _spacing(channel, tuning) - 1
        explained = cycles.move(channel, since_ns, time_ns)
        fresh = not -1 <= missed <= tuning.longest_hole
        if missed > 0.5 and not fresh:
            explained += _across_hole(channel, move - explained, missed, tuning.hole_deviations)
        move_past(channel, explained)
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
def _spacing(channel: Any, tuning: LevelTuning) -> float:
    """Nanoseconds between readings. Hourly ones may have codes or blanks in the rows between."""
    usual, least = channel.step_ns * channel.hold, math.inf
    for age in range(min(channel.count - 1, tuning.recent)):
        least = min(least, channel.times[age] - channel.times[age + 1])
        if least < 1.5 * usual:
            break
    return float(least if channel.count > 3 and least >= 1.5 * usual else usual)


@step
def _make_room(by_age: Any) -> None:
    """A loop of a fixed length over one array compiles to a single move of memory."""
    for age in range(KEPT - 1):
        by_age[KEPT - 1 - age] = by_age[KEPT - 2 - age]


@step
def move_past(channel: Any, by: float) -> None:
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
