"""A channel's cycle: a day's, a week's, or a sum of sinusoids of any periods.

All three are learned side by side, and the one that best foretells the channel's moves is in use.
For each time of day, and of the week, a *slot* holds how far the channel moves from one reading to
the next. Learning moves and not levels means that a change spoils one slot, and not all after it.

People's days follow the local clock, and the sun's do not. So when the clocks change somewhere, the
slots are tried both as they were and an hour away, and the channel shows which it follows.
"""

import math
from typing import Any

import numpy as np

from netcp_core.jit import step
from netcp_stream.detectors.level import harmonics
from netcp_stream.detectors.level.state import (
    BLOCKS,
    DAY_NS,
    EXCURSIONS,
    HARMONICS,
    SCALES,
    SLOTS,
    WHAT,
    LevelTuning,
)
from netcp_stream.files.zones import next_clock_change

PERIODS_NS = (DAY_NS, 7 * DAY_NS)
WAVES = 2  # the cycle after the day and the week
_AHEAD = 1.25  # steps: a change of clocks is made ready before the step in which it falls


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
def _slots_move(channel: Any, since_ns: int, time_ns: int) -> float:
    """The times are those of the clock that the slots follow, and may go back."""
    cycle, total = channel.cycle, 0.0
    first = _place(channel, cycle, min(since_ns, time_ns))
    last = _place(channel, cycle, max(since_ns, time_ns))
    for place in range(first + 1, first + 1 + (last - first) % channel.slots[cycle]):
        total += channel.slot_moves[_slot(channel, cycle, place)]
    return total if since_ns <= time_ns else -total


@step
def _waves_move(channel: Any, since_ns: int, time_ns: int) -> float:
    total, now, then = 0.0, time_ns - channel.fitted_ns, since_ns - channel.fitted_ns
    for wave in range(channel.waves):
        pace, phase = channel.wave_paces[wave], channel.wave_phases[wave]
        swing = math.cos(pace * now + phase) - math.cos(pace * then + phase)
        total += channel.wave_heights[wave] * swing
    return total


@step
def move(channel: Any, since_ns: int, time_ns: int) -> float:
    """How far the cycle in use moves the channel between two times."""
    if channel.cycle == WAVES:
        return _waves_move(channel, since_ns, time_ns)
    if channel.cycle < 0:
        return 0.0
    moved = _slots_move(channel, since_ns + channel.clock_ns, time_ns + channel.clock_ns)
    return float(moved + channel.clock_leap)


@step
def learn(channel: Any, value: float, time_ns: int, tuning: LevelTuning) -> bool:
    """Call before `update_runs`. Returns whether another cycle, or none, is now in use."""
    moved, channel.clock_leap = _single(value - channel.run_values[0]), 0.0
    in_doubt = 0 <= time_ns - channel.rival_from_ns < tuning.clock_doubt * DAY_NS
    if in_doubt and 0 <= channel.cycle < WAVES:
        _weigh_clocks(channel, moved, time_ns, tuning.cycle_clip)
        moved -= channel.clock_leap
    for cycle in range(WAVES):
        place = _place(channel, cycle, time_ns + channel.clock_ns)
        follows = place == _place(channel, cycle, channel.stepped_ns + channel.clock_ns) + 1
        if channel.slots[cycle] and follows:
            _learn_slot(channel, cycle, _slot(channel, cycle, place), moved, tuning)
    _end_block(channel, value, time_ns, tuning)
    best = former = channel.cycle
    for cycle in range(-1, WAVES + 1):
        if _cost(channel, cycle, tuning) < tuning.cycle_gain * _cost(channel, best, tuning):
            best = cycle
    if best == WAVES != former:
        _forget_surprises(channel, _error_left(channel, best))
    channel.cycle = best
    return bool(best != former)


@step
def _single(moved: float) -> float:
    """Slots and blocks are single precision."""
    return min(max(moved, -1e30), 1e30)


@step
def _forget_surprises(channel: Any, share: float) -> None:
    """Tides that were not yet learned passed for the channel's usual excursions and wander."""
    channel.regime = 0
    for place in range(EXCURSIONS):
        channel.excursions[place] *= math.sqrt(share)
    for kind in range(len(WHAT)):
        for scale in range(len(SCALES)):
            channel.overdispersion[kind, scale] *= share
            channel.overdispersion_count[kind, scale] = 0.0


@step
def _cost(channel: Any, cycle: int, tuning: LevelTuning) -> float:
    return _error_left(channel, cycle) * (tuning.wave_handicap if cycle == WAVES else 1.0)


@step
def _error_left(channel: Any, cycle: int) -> float:
    """The share of the squared moves that a cycle leaves, once it has foretold half a period."""
    if cycle < 0:
        return 1.0
    if channel.cycle_counts[cycle] < max(_period(channel, cycle) / 2, 20):
        return math.inf
    without, left = channel.cycle_errors[cycle, 0], channel.cycle_errors[cycle, 1]
    # The hundredth keeps two cycles that both fit almost exactly from taking turns.
    return float(left / without + 0.01) if without > 0 else math.inf


@step
def _period(channel: Any, cycle: int) -> float:
    """In slots, or in blocks. Sinusoids are many, so they prove themselves for twice as long."""
    if cycle < WAVES:
        return float(channel.slots[cycle])
    pace = channel.wave_paces[0] * channel.step_ns * (1 << channel.doublings)
    return float(4 * math.pi / pace) if pace else math.inf


@step
def _score(channel: Any, cycle: int, moved: float, error: float, memory: int) -> float:
    """Count a move that a cycle foretold with this error. Returns the weight that it was given."""
    channel.cycle_counts[cycle] += 1
    pace = 1 / min(channel.cycle_counts[cycle], max(memory, 200))
    # A counter's steady rise is no cycle.
    channel.cycle_drifts[cycle] += pace * (moved - channel.cycle_drifts[cycle])
    plain = moved - channel.cycle_drifts[cycle]
    channel.cycle_errors[cycle, 0] += pace * (plain**2 - channel.cycle_errors[cycle, 0])
    channel.cycle_errors[cycle, 1] += pace * (error**2 - channel.cycle_errors[cycle, 1])
    return float(pace)


@step
def _learn_slot(channel: Any, cycle: int, slot: int, moved: float, tuning: LevelTuning) -> None:
    error, seen = moved - channel.slot_moves[slot], channel.slot_counts[slot]
    channel.slot_counts[slot] = min(seen + 1, tuning.cycle_memory)
    if seen == 0:
        channel.slot_moves[slot] = moved
        return
    pace = _score(channel, cycle, moved, error, 3 * channel.slots[cycle])
    # A Gaussian's standard deviation is 1.25 times its mean absolute deviation.
    limit = tuning.cycle_clip * 1.25 * channel.cycle_noise[cycle]
    usual = min(abs(error), 2 * limit) if limit > 0 else abs(error)
    channel.cycle_noise[cycle] += pace * (usual - channel.cycle_noise[cycle])
    miss = (error > limit) - (error < -limit)
    if miss and miss == channel.slot_misses[slot]:
        channel.slot_moves[slot], channel.slot_counts[slot], miss = moved, 1, 0
    else:
        channel.slot_moves[slot] += min(max(error, -limit), limit) / (seen + 1)
    channel.slot_misses[slot] = miss


@step
def _weigh_clocks(channel: Any, moved: float, time_ns: int, clip: float) -> None:
    """Follow the likelier clock. They are compared whenever they have come to differ clearly."""
    since_ns, own_ns, rival_ns = channel.stepped_ns, channel.clock_ns, channel.rival_ns
    own = moved - _slots_move(channel, since_ns + own_ns, time_ns + own_ns)
    rival = moved - _slots_move(channel, since_ns + rival_ns, time_ns + rival_ns)
    # A level that is set by the clock leaps with it, and a running total does not.
    leap = _slots_move(channel, since_ns + own_ns, since_ns + rival_ns)
    leap *= since_ns < channel.rival_from_ns and abs(rival - leap) < abs(rival)
    own, rival = channel.clock_errors[0] + own, channel.clock_errors[1] + rival - leap
    noise = max(1.25 * channel.cycle_noise[channel.cycle], 1e-140)
    if leap or abs(own - rival) > clip * noise:
        own, rival = min(abs(own) / noise, 2 * clip), min(abs(rival) / noise, 2 * clip)
        channel.clock_lead += (rival**2 - own**2) / 2
        own = rival = 0.0
    channel.clock_errors[0], channel.clock_errors[1] = own, rival
    if channel.clock_lead < 0:
        channel.clock_ns, channel.rival_ns, channel.clock_leap = rival_ns, own_ns, leap
        channel.clock_lead = -channel.clock_lead


@step
def _end_block(channel: Any, value: float, time_ns: int, tuning: LevelTuning) -> None:
    """Keep the move over each block of steps, by its place in time, so that holes stay holes."""
    steps = round((time_ns - channel.block_ns) / channel.step_ns)
    if 0 <= steps < 1 << channel.doublings or (steps > 0 and steps % (1 << channel.doublings)):
        return
    passed = steps >> channel.doublings
    if not 0 < passed < BLOCKS:
        channel.blocks, channel.refit_at, passed = 0, tuning.fewest_for_harmonics, 0
    for _ in range(passed):
        channel.block_moves[channel.blocks % BLOCKS] = math.nan
        channel.blocks += 1
    if passed == 1:
        moved = _single(value - channel.block_value)
        channel.block_moves[(channel.blocks - 1) % BLOCKS] = moved
        if channel.waves or channel.cycle == WAVES:
            error = moved - _waves_move(channel, channel.block_ns, time_ns)
            _score(channel, WAVES, moved, error - channel.cycle_drifts[WAVES], 0)
    channel.block_ns, channel.block_value = time_ns, value
    if channel.cycle == WAVES and channel.change.open and channel.change.reported_strength >= 1:
        # A surge must not bend the tide that it is measured against.
        lasted = round((time_ns - channel.change.low_ns) / channel.step_ns) >> channel.doublings
        for age in range(min(lasted + 1, channel.blocks, BLOCKS)):
            channel.block_moves[(channel.blocks - 1 - age) % BLOCKS] = math.nan


@step
def needs_upkeep(channel: Any) -> bool:
    soon_ns = channel.stepped_ns + _AHEAD * channel.step_ns
    clocks_change = 0 <= channel.cycle < WAVES and soon_ns >= channel.clock_change_ns
    return bool(clocks_change or channel.blocks > channel.refit_at)


def upkeep(channel: Any, tuning: LevelTuning) -> None:
    """What is seldom due, and is done outside the kernel. `channel` is a NumPy record."""
    if channel["blocks"] > channel["refit_at"]:
        _refit_waves(channel, tuning)
    soon_ns = channel["stepped_ns"] + _AHEAD * channel["step_ns"]
    if 0 <= channel["cycle"] < WAVES and soon_ns >= channel["clock_change_ns"]:
        # A cycle that has only now been taken up may have missed one.
        lately_ns = int(soon_ns - tuning.clock_doubt * DAY_NS)
        change_ns, by_ns = next_clock_change(max(int(channel["clock_change_ns"]) - 1, lately_ns))
        # Zones change one after another, and a channel follows only one of them.
        has_followed = (
            channel["rival_from_ns"] > lately_ns
            and channel["clock_ns"] == channel["rival_ns"] + by_ns
        )
        if change_ns <= soon_ns and not has_followed:
            channel["rival_ns"], channel["rival_from_ns"] = channel["clock_ns"] + by_ns, change_ns
            channel["clock_lead"], channel["clock_errors"] = tuning.clock_odds, 0
        channel["clock_change_ns"] = next_clock_change(int(soon_ns))[0]


def _refit_waves(channel: Any, tuning: LevelTuning) -> None:
    blocks, block_ns = int(channel["blocks"]), channel["step_ns"] * (1 << channel["doublings"])
    kept = np.arange(max(blocks - BLOCKS, 0), blocks) % BLOCKS
    moves = channel["block_moves"][kept].astype(float)
    fastest = channel["wave_paces"].max() * block_ns
    may_double = 2 * block_ns <= tuning.longest_block * 1e9 and fastest < np.pi / 8
    if blocks >= BLOCKS and may_double and channel["doublings"] < tuning.most_doublings:
        # A fast channel's memory is too short for a slow cycle, until its blocks are longer.
        moves, block_ns = moves[::2] + moves[1::2], 2 * block_ns
        channel["block_moves"][: len(moves)] = moves
        channel["blocks"] = blocks = len(moves)
        channel["doublings"] += 1
    frequencies, cosines, sines = harmonics.fit(moves, channel["wave_paces"] * block_ns, tuning).T
    waves, count = np.zeros((3, HARMONICS)), len(frequencies)
    if count:
        # A wave of moves is the difference of a wave of levels.
        levels = (cosines - 1j * sines) / (1 - np.exp(-1j * frequencies))
        waves[:, :count] = frequencies / block_ns, np.abs(levels), np.angle(levels)
    channel["wave_paces"], channel["wave_heights"], channel["wave_phases"] = waves
    channel["waves"], channel["fitted_ns"] = count, channel["block_ns"]
    is_young = count and channel["cycle_counts"][WAVES] < BLOCKS / 4
    soon = channel["cycle"] == WAVES or is_young
    wait = tuning.refit if soon else min(max(blocks // 3, 2 * tuning.refit), BLOCKS // 4)
    channel["refit_at"] = blocks + wait
