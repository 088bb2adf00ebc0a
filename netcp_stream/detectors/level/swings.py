"""Readings that stand out, whether or not they turn out to be a change.

A burst of one reading is no change, and nor is a burst on a channel that has many. But how far
such *swings* go is what tells an ordinary day from a bad one, so they are handed on to be judged.
"""

import math
from typing import Any

from netcp_core.jit import step
from netcp_stream.detectors.level.state import EXTREME, JUMP, Plan
from netcp_stream.pick import WEAKEST

# Of a reading less the median of three others, in variances of the difference of two.
_JUMP_VARIANCE = 0.72
_MOST_STRENGTH = 1e12  # that of any move of a channel with no noise


@step
def report(channel: Any, plan: Plan, out: Any) -> bool:
    """Describe the last reading but one in `out`, if it is a swing. Returns whether it is."""
    if channel.count <= plan.tuning.warm_up or plan.min_duration_ns:
        return False
    variance = 0.0 if channel.is_state else max(channel.difference_variance, 2 * channel.floor)
    scale = 2 * _JUMP_VARIANCE * variance * plan.threshold  # The score is a log likelihood ratio.
    out.kind, shift = JUMP, _jump(channel.differences, 0.0 if channel.is_state else channel.drift)
    if shift**2 <= WEAKEST * scale and not channel.is_state:
        out.kind, shift = EXTREME, _extreme(channel, plan.tuning.extreme_every)
    if shift**2 <= WEAKEST * scale:
        return False
    out.strength = min(shift**2 / scale, _MOST_STRENGTH) if scale else _MOST_STRENGTH
    out.time_ns = out.low_ns = out.high_ns = channel.times[1]
    out.known_ns, out.size = channel.latest_ns, math.copysign(math.sqrt(out.strength), shift)
    out.shift, out.amplitude = shift, abs(shift)
    out.before = channel.reading - channel.differences[0] - shift
    return True


@step
def _jump(differences: Any, drift: float) -> float:
    """From the median of the three readings before, if this one has moved further from it."""
    one = differences[1] - drift
    two = one + differences[2] - drift
    three = two + differences[3] - drift
    jump = max(min(one, two), min(max(one, two), three))
    return float(jump) if jump * one > 0 and jump * differences[1] > 0 else 0.0


@step
def _extreme(channel: Any, every: int) -> float:
    """From the mean of the readings since the last change, if this one lies beyond them all."""
    values, total, count = channel.values, 0.0, channel.segment
    way = values[1] - values[2]
    is_going_on = (values[0] - values[1]) * way >= 0
    if count <= 2 or (is_going_on and channel.steps // channel.hold % every):
        return 0.0
    for age in range(2, count):
        if (values[1] - values[age]) * way <= 0:
            return 0.0
        total += values[1] - values[age]
    return float(total / (count - 2))
