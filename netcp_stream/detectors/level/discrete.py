"""Changes of channels that have no noise: a switch of state, and a shower after a dry spell."""

from typing import Any

from netcp_core.jit import step
from netcp_stream.detectors.level import moves, runs
from netcp_stream.detectors.level.state import STEP, Plan

CERTAIN = 4.0  # the significance of such a change
FADING = 0.75  # of a shower's sum, each step, so that it tells a downpour from a long drizzle
DRY = 6  # steps: a shower is over once its sum has faded as it does in so many
SHUTDOWN = 12  # steps: a fall to zero after so long, from a steady value, is a change too
FIRST_DWELL = 30  # steps that a channel must stand still before it is first taken for a state


@step
def follow(channel: Any, plan: Plan) -> bool:
    """Take the latest reading. Returns whether the channel is of either kind."""
    value, move, rests_at_zero = channel.run_values[0], channel.move, runs.is_mostly_zero(channel)
    channel.fall = FADING * channel.fall + abs(value) if rests_at_zero else 0.0
    if move.open and move.shower:
        _follow_shower(channel, plan)
    if channel.is_state:
        may_begin = channel.wet == 1 and channel.run_lengths[1] >= DRY
    else:
        may_begin = not (move.open and move.shower)
    if rests_at_zero and value != 0 and may_begin and channel.count > DRY:
        # Zero is exact, so even a single reading that leaves it is no glitch.
        _begin(channel, 1, value, plan)
        move.shower, channel.fall = True, abs(value)
    elif channel.run_lengths[0] == 2 and channel.count > 2:
        if channel.is_state:
            _switch(channel, plan)
        elif rests_at_zero and value == 0 and _was_running(channel):
            _begin(channel, 2, -channel.run_values[1], plan)
            move.plain = True
    return bool(rests_at_zero or channel.is_state)


@step
def _follow_shower(channel: Any, plan: Plan) -> None:
    value, move = channel.run_values[0], channel.move
    if value != 0 and not (channel.is_state and value == move.shift):
        move.reach = max(move.reach, channel.fall)
        # Drizzle that turns into a downpour is dated from when it turns.
        if move.told_strength == 0 and not plan.lasting_ns:
            move.time_ns = move.high_ns = channel.times[0]
            move.low_ns, move.age, move.shift = channel.times[1], 1, value
            move.size = 2 * value / channel.quantum
    was_too_brief = value == 0 and move.told_strength == 0 and plan.lasting_ns > 0
    if was_too_brief or channel.fall <= FADING**DRY * move.reach:
        moves.close(channel)


@step
def _switch(channel: Any, plan: Plan) -> None:
    # A single step between two states is a glitch, or the mean of the two.
    former = 2 if channel.run_lengths[1] == 1 and channel.runs > 2 else 1
    shift = channel.run_values[0] - channel.run_values[former]
    is_known = channel.runs > 5 or channel.move.open or channel.run_lengths[former] >= FIRST_DWELL
    is_told = channel.move.open and channel.move.shower and channel.move.age == channel.wet == 2
    if abs(shift) > 0.9 * channel.finest and (is_known or runs.is_switch(channel)) and not is_told:
        _begin(channel, 2, shift, plan)


@step
def _was_running(channel: Any) -> bool:
    """Whether the readings before these two zeros were those of a machine, and not of rain."""
    if channel.wet < SHUTDOWN or channel.count < SHUTDOWN + 2:
        return False
    last, unlike = channel.values[2], 0
    for age in range(3, SHUTDOWN + 2):
        unlike += abs(channel.values[age] - last) > abs(channel.run_values[1]) / 2
    return bool(unlike == 0 and abs(channel.run_values[1]) > 2 * channel.quantum)


@step
def _begin(channel: Any, age: int, shift: float, plan: Plan) -> None:
    move, time_ns = channel.move, channel.times[age - 1]
    muted = moves.undoes_brief(channel, time_ns, shift, plan)
    moves.close(channel)
    moves.begin(move, STEP, time_ns, channel.times[age], time_ns)
    move.significance, move.age, move.muted = CERTAIN, age, muted
    move.shift, move.reach, move.size = shift, abs(shift), 2 * shift / channel.quantum
    move.base = channel.values[age]
    channel.segment, channel.breaks[age - 1] = age, True
