"""Changes of a measurement, which has noise: a step, a turn, or another spread."""

import math
from typing import Any

from netcp_core.jit import step
from netcp_stream.detectors.batch import Floats
from netcp_stream.detectors.findings import WEAKEST
from netcp_stream.detectors.level import judge, moves, noise, readings, splits
from netcp_stream.detectors.level.judge import PLAIN_READINGS, Split
from netcp_stream.detectors.level.state import OLDEST, SPREAD, STEP, TURN, Plan

SURE = 4.0  # a significance that needs no more readings
# Standard deviations. A plain step of the first size is raised whatever the channel's habit, and
# one of the second even where bad data has spoilt the measure of the noise.
PLAIN_SIZE, RESCUED_SIZE = 5.0, 7.0
VAGUEST_HINT = 5  # readings: a weak split that is dated no better is of no use to the graph


@step
def follow(channel: Any, plan: Plan, scratch: Floats) -> bool:
    """Take the latest reading. Returns whether it has left a hint to report."""
    if channel.count == noise.FEWEST:
        noise.measure(channel, scratch[6], scratch[7], True)
        readings.tame_first(channel)
    if channel.louder and 0 < channel.regime <= moves.STEADY:
        _recast(channel, plan)
    if channel.segment >= 3:
        readings.tame(channel, 1)
    if readings.is_in_doubt(channel):
        return False
    noise.measure(channel, scratch[6], scratch[7], False)
    move = channel.move
    if move.open and move.before and move.age <= min(OLDEST, channel.segment):
        _grow(channel, plan, scratch)
    split = judge.best_split(channel, plan, scratch)
    if _take_plain_step(channel, plan):
        return False
    if split.significance >= 1:
        if split.kind != SPREAD or _take_spread(channel, split, plan):
            _begin(channel, split, plan)
        if split.kind == SPREAD:
            channel.regime = split.age
        return False
    is_vague = split.oldest - split.newest > VAGUEST_HINT
    if split.significance < WEAKEST or is_vague or (move.open and move.told_strength < 1):
        return False
    hint = channel.hint
    told = hint.told_strength * (abs(channel.times[split.age - 1] - hint.time_ns) < plan.gap_ns)
    _describe(channel, hint, split)
    hint.told_strength, hint.told_reach = told, math.inf
    return True


@step
def _grow(channel: Any, plan: Plan, scratch: Floats) -> None:
    """Weigh the open move again, with the readings that have come since."""
    move = channel.move
    moves.extend(channel, move, 0)
    count = min(move.age + move.before, channel.count)
    fewest = splits.FEWEST_JOLTS + 1 if move.kind == SPREAD else splits.SHORTEST
    if (move.significance < SURE or move.age <= PLAIN_READINGS) and count - move.age >= fewest:
        significance = judge.weigh(channel, move.kind, move.age, count, plan, scratch)
        if significance > move.significance:
            move.significance = significance
            _measure(channel, move, scratch[3 + move.kind, move.age])


@step
def _take_plain_step(channel: Any, plan: Plan) -> bool:
    """Returns whether there is one that the splits had missed."""
    move, age = channel.move, PLAIN_READINGS
    if move.open and move.kind != SPREAD and abs(move.age - age) <= 2:
        move.plain |= judge.plain_step(channel, PLAIN_SIZE) != 0
        return False
    shift = judge.plain_step(channel, RESCUED_SIZE)
    if shift and channel.segment > age and judge.is_deafened(channel):
        _begin(channel, Split(SURE, STEP, age, age, age, shift), plan)
        move.plain = True
        return True
    return False


@step
def _take_spread(channel: Any, split: Split, plan: Plan) -> bool:
    """Returns whether it is a change of its own, and not part of the last one."""
    oldest_ns, newest_ns = channel.times[split.oldest], channel.times[split.newest - 1]
    near_ns = max(plan.gap_ns, 2 * channel.step_ns * channel.hold)
    if not oldest_ns - near_ns <= channel.raised_ns <= newest_ns + near_ns:
        return bool(channel.segment > split.oldest + 2 or channel.segment == channel.count)
    channel.louder = split.shift if split.shift > 1 else 0.0
    return False


@step
def _recast(channel: Any, plan: Plan) -> None:
    """The first readings of louder noise can fall on one side, and pass for a step or a turn."""
    age, move, swing, offset = channel.regime, channel.move, 0.0, 0.0
    level = channel.reading
    for place in range(age):
        offset += (level - channel.raised_base) / age
        swing, level = swing + abs(channel.jolts[place]) / age, level - channel.jolts[place]
    if abs(offset) < swing / 2:
        onset_ns, strength = channel.times[age - 1], max(move.told_strength, SURE)
        if abs(onset_ns - channel.raised_ns) >= plan.gap_ns:  # It must stay the same alert.
            onset_ns = int(channel.raised_ns)
        moves.begin(move, SPREAD, onset_ns, channel.times[age - 1], int(channel.raised_ns))
        move.significance = move.told_strength = strength
        move.age, move.size, move.shift, move.reach = age, channel.louder, 0.0, swing
        channel.segment, channel.louder = age, 0.0
        for place in range(age - 1):
            channel.values[place + 1] = channel.values[place] - channel.jolts[place]
            channel.breaks[place] = False


@step
def _begin(channel: Any, split: Split, plan: Plan) -> None:
    shift = 0.0 if split.kind == SPREAD else split.shift
    muted = moves.undoes_brief(channel, channel.times[split.age - 1], shift, plan)
    moves.close(channel)
    _describe(channel, channel.move, split)
    channel.move.muted, channel.segment = muted, split.age
    channel.breaks[split.age - 1] |= split.kind != SPREAD


@step
def _describe(channel: Any, move: Any, split: Split) -> None:
    times, age = channel.times, split.age
    moves.begin(move, split.kind, times[age - 1], times[split.oldest], times[split.newest - 1])
    move.significance, move.age = split.significance, age
    _measure(channel, move, split.shift)
    moves.set_out(
        channel, move, (channel.regime if split.kind == SPREAD else channel.segment) - age
    )


@step
def _measure(channel: Any, move: Any, shift: float) -> None:
    if move.kind == SPREAD:
        move.size, move.shift = shift, 0.0
    else:
        move.shift = shift * move.age if move.kind == TURN else shift
        move.size = move.shift / math.sqrt(noise.innovation(channel))
