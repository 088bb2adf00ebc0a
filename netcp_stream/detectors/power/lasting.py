"""The minimum duration. A finding is dated as ever, and told once its power has stayed up."""

import math
from typing import Any

from netcp_core.jit import exact_step
from netcp_stream.detectors.batch import Floats
from netcp_stream.detectors.findings import SPIKE
from netcp_stream.detectors.power.state import BLOCK, COLUMNS, WIDE, Plan
from netcp_stream.detectors.power.swells import copy_finding

# A change is over when the power is under this many times its floor, or this share of its peak.
STILL_UP, FADED = 1.8, 0.03


@exact_step
def hold(channel: Any, found: Any) -> None:
    """Keep a finding back. While one waits, later ones are part of the same change."""
    if found.what == SPIKE or found.strength < 1:
        return
    if not channel.waiting.strength:
        channel.waiting_peak = 0.0
        for column in range(COLUMNS):
            channel.waiting_floor[column] = channel.floor_at_rest[column]
    elif found.time_ns != channel.waiting.time_ns:
        return
    copy_finding(found, channel.waiting)


@exact_step
def release(channel: Any, totals: Floats, plan: Plan, found: Any) -> bool:
    """Whether the waiting finding has now lasted. If so it is put in `found`."""
    if not channel.waiting.strength:
        return False
    waited_ns = channel.next_ns - channel.waiting.time_ns
    waited = int(waited_ns / 1e9 * channel.rate / channel.step_samples)
    span, due = max(1, min(waited // 3, 4 * BLOCK, len(totals) - 1)), waited_ns >= plan.lasting_ns
    rise = _rise(channel, totals, span)
    whole = _rise(channel, totals, max(1, min(waited, len(totals) - 1)))
    channel.waiting_peak = max(channel.waiting_peak, whole)
    over = rise < max(STILL_UP, FADED * channel.waiting_peak)
    # A dip over less than a block may be chance.
    if not (due or (over and span >= BLOCK)):
        return False
    copy_finding(channel.waiting, found)
    channel.waiting.strength = 0.0
    return not over


@exact_step
def _rise(channel: Any, totals: Floats, span: int) -> float:
    """The latest steps' power over the floor, as a mean of the bands."""
    rise = freedom = 0.0
    for column in range(WIDE, channel.columns):
        ratio = totals[span, column] / span / math.exp(channel.waiting_floor[column])
        rise += channel.freedom[column] * ratio
        freedom += channel.freedom[column]
    return rise / freedom
