"""Swells: power that stands far above its floor, however gently it got there.

A band's level is its median power over the last few blocks. Its floor follows that level, but can
climb only so fast, which keeps up with a day's drift and not with an earthquake. Both are
logarithms.
"""

import math
from typing import Any

from netcp_core.jit import exact_step
from netcp_stream.detectors.batch import Floats
from netcp_stream.detectors.findings import POWER
from netcp_stream.detectors.power.state import BLOCK, BLOCKS, WIDE, Plan

# The floor forgets over this many blocks, and climbs by at most a factor e in that time.
MEMORY = 120
# It never stands more than this above the level, so a loud spell hides nothing after it.
LULL = math.log(3.0)
# A swell is this much above the floor, and this many times the level's usual wander more.
LEAST_RISE, WANDERS = math.log(2.5), 12.0
# The newest three blocks have this share of the mean power, unless it is a filter's ringing.
NOT_FADING = 0.7
# The median lags by this many steps.
LAG = BLOCK * (BLOCKS + 1) // 2


@exact_step
def find_swell(channel: Any, totals: Floats, plan: Plan, found: Any) -> bool:
    """Take in the block that has just ended. Returns whether there is news, put in `found`."""
    for column in range(WIDE, channel.columns):
        channel.block_powers[column, channel.blocks % BLOCKS] = totals[BLOCK, column] / BLOCK
    channel.blocks += 1
    if channel.blocks < BLOCKS:
        return False
    if channel.steps < max(channel.lifted_until, plan.warm_up):
        news = channel.swell_column and _confirm(channel, plan)
    else:
        news = _begin(channel, plan)
    for column in range(WIDE, channel.columns):
        _follow(channel, column, plan)
    if news:
        copy_finding(channel.swell, found)
    return bool(news)


@exact_step
def lift(channel: Any) -> None:
    """The power has changed for a known reason, so what it comes to is the new floor."""
    channel.lifted_until = channel.steps + BLOCK * (BLOCKS + 2)
    channel.swell_column = 0


@exact_step
def copy_finding(source: Any, target: Any) -> None:
    target.time_ns, target.low_ns, target.high_ns = source.time_ns, source.low_ns, source.high_ns
    target.strength, target.what, target.size = source.strength, source.what, source.size
    target.band_low, target.band_high = source.band_low, source.band_high


@exact_step
def _begin(channel: Any, plan: Plan) -> bool:
    best, column = 1.0, 0
    for each in range(WIDE, channel.columns):
        strength = _strength(channel, each, _level(channel, each) - channel.floor[each], plan)
        if strength > best and not _is_fading(channel, each):
            best, column = strength, each
    if not column:
        return False
    swell, dated = channel.swell, _date(channel, column, plan)
    swell.what, swell.strength = POWER, 0.0
    swell.band_low, swell.band_high = channel.edges[column, 0], channel.edges[column, 1]
    lift(channel)
    channel.fence = max(channel.fence, channel.steps - dated)
    channel.swell_column = column
    return _confirm(channel, plan)


@exact_step
def _date(channel: Any, column: int, plan: Plan) -> int:
    """Set the swell's time and interval. Returns its age."""
    level = _level(channel, column)
    growing = channel.steps - channel.calm[WIDE]
    for each in range(WIDE + 1, channel.columns):
        growing = max(growing, channel.steps - channel.calm[each])
    oldest = math.log(_mean_of_blocks(channel, column, BLOCKS, BLOCKS - 3))
    sudden = level - oldest > (level - channel.floor[column]) / 2
    age = min(LAG if sudden else growing + LAG - BLOCK, plan.reach)
    # It may have been growing under the noise for twice as long as it has above.
    earliest = max(age, min(3 * growing + LAG - BLOCK, channel.steps))
    swell, step_ns = channel.swell, channel.step_samples * 1e9 / channel.rate
    swell.time_ns = channel.next_ns - round(age * step_ns)
    swell.low_ns = channel.next_ns - round(earliest * step_ns)
    swell.high_ns = channel.next_ns - round(min(age, LAG - BLOCK) * step_ns)
    return int(age)


@exact_step
def _confirm(channel: Any, plan: Plan) -> bool:
    """A swell keeps its time, but grows surer as it grows."""
    column = channel.swell_column
    rise = min(_level(channel, column) - channel.floor_at_rest[column], 200.0)
    strength = _strength(channel, column, rise, plan)
    if strength <= 1.1 * channel.swell.strength:
        return False
    channel.swell.strength, channel.swell.size = strength, math.exp(rise)
    return True


@exact_step
def _strength(channel: Any, column: int, rise: float, plan: Plan) -> float:
    # A young channel has not yet shown how far it wanders.
    wander = channel.wander[column] * (1 + 3 * BLOCKS / channel.blocks)
    return plan.boost * math.exp(min(rise - min(LEAST_RISE + WANDERS * wander, plan.swell), 50.0))


@exact_step
def _follow(channel: Any, column: int, plan: Plan) -> None:
    level, count = _level(channel, column), channel.blocks - BLOCKS + 1
    floor, pace = channel.floor[column] if count > 1 else level, 1 / min(count, MEMORY)
    rise = level - floor
    if channel.steps < channel.lifted_until and rise > 0:
        floor = level
    else:
        floor = min(floor + pace * min(rise, 1.0), level + LULL)
    channel.floor[column] = floor
    if channel.steps >= channel.lifted_until or channel.steps < plan.warm_up:
        channel.floor_at_rest[column] = floor
    if level - floor < max(0.25, 2 * channel.wander[column]):
        channel.calm[column] = channel.steps
    # From block to block too, since the medians of the first few blocks are all alike.
    newest = channel.block_powers[column, (channel.blocks - 1) % BLOCKS]
    scatter = abs(math.log(newest) - level) / math.sqrt(BLOCKS)
    # A rise counts for little, or a swell would raise its own threshold.
    distance = max(min(rise, 2 * channel.wander[column]), -rise, scatter)
    channel.wander[column] += pace * (min(distance, 1.0) - channel.wander[column])
    if channel.steps < channel.lifted_until and rise > LEAST_RISE:
        channel.wander[column] = max(channel.wander[column], plan.swell / WANDERS)


@exact_step
def _level(channel: Any, column: int) -> float:
    """The logarithm of the median block."""
    powers, median = channel.block_powers[column], math.inf
    for power in powers:
        below = 0
        for other in powers:
            below += other <= power
        if below > BLOCKS // 2:
            median = min(median, power)
    return math.log(median)


@exact_step
def _is_fading(channel: Any, column: int) -> bool:
    newest = _mean_of_blocks(channel, column, 3, 0)
    return newest < NOT_FADING * _mean_of_blocks(channel, column, BLOCKS, 0)


@exact_step
def _mean_of_blocks(channel: Any, column: int, older: int, newer: int) -> float:
    total = 0.0
    for age in range(older, newer, -1):
        total += channel.block_powers[column, (channel.blocks - age) % BLOCKS]
    return total / (older - newer)
