"""Follows a change as it grows, and weighs it against the channel's habit.

A river ripples and a server has its bursts. Such moves are real, and raising them all would bury
the flood. So on a channel that has often moved and not stayed, a change must reach about as far
as the largest of those moves did.
"""

from typing import Any

from netcp_core.jit import step
from netcp_stream.detectors.findings import WEAKEST
from netcp_stream.detectors.level.state import LONG_MEMORY, MOVES, OLDEST, SHOWERS, SPREAD, Plan

STEADY = 32  # readings: a segment this long has a slope of its own
HABIT_SHARE, HABIT_RANK = 0.9, 4  # the habit is this share of the fourth largest move remembered
FEWEST_SHOWERS = 16  # Until there have been so many, each is raised; then the largest quarter.
NEARLY = 0.8  # a strength that a graph can easily lift
GROWTH = 1.2  # a move is reported again each time that its reach grows by this factor


@step
def _habit(channel: Any) -> float:
    """How far a change must reach. It is 0 until the channel has made several moves."""
    reaches, since, usual = channel.habit_reaches, channel.steps - LONG_MEMORY, 0.0
    for move in range(MOVES):
        if reaches[move] > usual and channel.habit_steps[move] > since:
            place = 0
            for other in range(MOVES):
                place += reaches[other] >= reaches[move] and channel.habit_steps[other] > since
            usual = reaches[move] if place >= HABIT_RANK else usual
    return float(HABIT_SHARE * usual)


@step
def _note_shower(channel: Any, reach: float) -> None:
    channel.shower_reaches[channel.showers % SHOWERS] = reach
    channel.showers += 1
    reaches, quartile = channel.shower_reaches[: min(channel.showers, SHOWERS)], 0.0
    for one in reaches:
        as_large = 0
        for other in reaches:
            as_large += other >= one
        quartile = max(quartile, one) if 4 * as_large >= len(reaches) else quartile
    channel.downpour = HABIT_SHARE * quartile if len(reaches) >= FEWEST_SHOWERS else 0.0


@step
def close(channel: Any) -> None:
    """End the open move. One that did not stay joins the habit, in place of a lesser."""
    move, reaches, least = channel.move, channel.habit_reaches, 0
    if move.open and not (move.plain or move.steady or channel.is_state):
        for place in range(MOVES):
            if channel.habit_steps[place] <= channel.steps - LONG_MEMORY:
                reaches[place] = 0.0
            least = place if reaches[place] < reaches[least] else least
        if move.reach > reaches[least]:
            reaches[least], channel.habit_steps[least] = move.reach, channel.steps
        if move.shower:
            _note_shower(channel, move.reach)
    move.open = False


@step
def begin(move: Any, kind: int, time_ns: int, low_ns: int, high_ns: int) -> None:
    move.open, move.kind = True, kind
    move.shower = move.plain = move.steady = move.muted = False
    move.time_ns, move.low_ns, move.high_ns = time_ns, min(low_ns, time_ns), max(high_ns, time_ns)
    move.age = move.before = 0
    move.reach = move.told_reach = move.told_strength = 0.0


@step
def undoes_brief(channel: Any, time_ns: int, shift: float, plan: Plan) -> bool:
    """Whether a move at this time would only take back one that has not lasted long enough."""
    move = channel.move
    is_brief = move.open and not move.muted and time_ns - move.time_ns < plan.lasting_ns
    return bool(is_brief and move.shift * shift <= 0)


@step
def set_out(channel: Any, move: Any, before: int) -> None:
    """Note where the channel was, and where it was heading, when the move began."""
    values, age, near = channel.values, move.age, min(before, 3)
    move.before, move.slope = before, 0.0
    if before >= STEADY:
        move.slope = (values[age] - values[age + STEADY - 1]) / (STEADY - 1)
    move.base = values[age : age + near].sum() / near + move.slope * (near - 1) / 2
    for earlier in range(age - 1):
        extend(channel, move, earlier)


@step
def extend(channel: Any, move: Any, age: int) -> None:
    """Count the reading of this age towards the move's reach, as far as the one before agrees."""
    if move.kind == SPREAD:
        reach = min(abs(channel.jolts[age]), abs(channel.jolts[age + 1]))
    else:
        course = move.base + move.slope * (move.age - age)
        newer, older = channel.values[age] - course, channel.values[age + 1] - course + move.slope
        reach = min(newer, older) if move.shift > 0 else -max(newer, older)
    if reach > move.reach:
        move.reach = reach
        move.steady = move.age - age >= STEADY and reach > 2 * abs(move.shift) > 0


@step
def _strength(channel: Any, move: Any) -> float:
    needed = 0.0 if move.plain else _habit(channel)
    if move.shower:
        if not channel.downpour:
            return float(move.significance)
        # What an ordinary downpour leads to is for the graph to say, so it is passed on.
        strength = max(move.reach / needed, NEARLY) if needed else move.significance
        return float(min(move.significance, strength) * (move.reach >= channel.downpour))
    if needed == 0:
        return float(move.significance)
    # On such a channel, what goes up comes down, and that is no news.
    is_soon = 0 < move.time_ns - channel.raised_ns < OLDEST * channel.step_ns * channel.hold
    if is_soon and move.shift * channel.raised_shift <= 0 and not channel.is_state:
        return 0.0
    return float(min(move.significance, move.reach / needed))


@step
def report(channel: Any, move: Any, plan: Plan, news: Any) -> bool:
    """Put the move in `news`, if there is any of it."""
    is_raised = move.told_strength >= 1
    if not is_raised:
        too_brief = channel.stepped_ns + channel.step_ns - move.time_ns < plan.lasting_ns
        if move.muted or too_brief or abs(move.time_ns - channel.raised_ns) < plan.gap_ns:
            return False
    strength = _strength(channel, move)
    stronger = strength > 1.05 * move.told_strength or strength >= 1 > move.told_strength
    if strength < WEAKEST or not (stronger or move.reach > GROWTH * move.told_reach):
        return False
    move.told_strength, move.told_reach = max(strength, move.told_strength), move.reach
    news.known_ns, news.is_new = channel.latest_ns, move.told_strength >= 1 and not is_raised
    if news.is_new:
        channel.raised_ns, channel.raised_shift = move.time_ns, move.shift
        channel.raised_base, channel.louder = move.base, 0.0
    news.time_ns, news.low_ns, news.high_ns = move.time_ns, move.low_ns, move.high_ns
    news.kind, news.strength = move.kind, move.told_strength
    news.size, news.shift, news.reach = move.size, move.shift, move.reach
    return True
