"""Changes of channels that have no noise: a switch of state, and a shower after a dry spell."""

from typing import Any

from netcp_core.jit import step
from netcp_stream.detectors.level import moves, runs
from netcp_stream.detectors.level.state import STEP, Plan

CERTAIN = 4.0  # the significance of such a change
DRY = 6  # zeros that part one shower from the next
SHUTDOWN = 12  # steps: a fall to zero after so long, from a steady value, is a change too
FIRST_DWELL = 30  # steps that a channel must stand still before it is first taken for a state


@step
def follow(channel: Any, plan: Plan) -> bool:
    """Take the latest reading. Returns whether the channel is of either kind."""
    value, move = channel.run_values[0], channel.move
    if move.open and move.shower:
        if not channel.is_state:
            move.reach += abs(value)
        if value == 0 and (
            channel.run_lengths[0] >= DRY or move.told_strength == 0 < plan.lasting_ns
        ):
            moves.close(channel)
    rests_at_zero = runs.is_mostly_zero(channel)
    if rests_at_zero and value != 0 and channel.wet == 1 and channel.run_lengths[1] >= DRY:
        # Zero is exact, so even a single reading that leaves it is no glitch.
        _begin(channel, 1, value, plan)
        move.shower = True
    elif channel.run_lengths[0] == 2 and channel.count > 2:
        if channel.is_state:
            _switch(channel, plan)
        elif rests_at_zero and value == 0 and _was_running(channel):
            _begin(channel, 2, -channel.run_values[1], plan)
            move.plain = True
    return bool(rests_at_zero or channel.is_state)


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
