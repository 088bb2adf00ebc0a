"""How often a channel reports, judged from the times of some of its readings."""

from itertools import pairwise
from statistics import fmean, median
from typing import NamedTuple

from netcp_stream.packet import NS_PER_SECOND

NETWORK_DELAY_NS = NS_PER_SECOND // 2
# A radio repeats each message, and a Zigbee device sends its fields one by one, within this time.
BURST_NS = 3 * NS_PER_SECOND // 2

_LEAST_PAUSE_NS = 2 * BURST_NS
_LEAST_PAUSES = 4
_COARSEST_GRID_NS = 60 * NS_PER_SECOND


class Cadence(NamedTuple):
    """`period_ns` is the spacing of the channel's samples, and `usual_ns` that of its readings."""

    period_ns: float
    usual_ns: float
    regular: bool


def measure(times: list[int], stamped: bool, regular_share: float) -> Cadence | None:
    """None if these readings cannot tell yet. `stamped`: the sensor gave the times.

    Readings are regular if `regular_share` of the intervals between them are alike.
    """
    intervals = [later - earlier for earlier, later in pairwise(sorted(times))]
    whole_seconds = all(time % NS_PER_SECOND == 0 for time in times)
    coarse = whole_seconds or not stamped
    if starts := _burst_starts(sorted(times)):
        if len(starts) <= _LEAST_PAUSES:
            return None
        intervals = [later - earlier for earlier, later in pairwise(starts)]
    if not any(intervals):
        return None
    if usual := _usual(intervals, NETWORK_DELAY_NS if coarse else 0, regular_share):
        return Cadence(fmean(usual), median(intervals), True)
    if whole_seconds and min(intervals) and max(intervals) - min(intervals) == NS_PER_SECOND:
        return Cadence(fmean(intervals), median(intervals), True)  # Such as every 2.5 s.
    if coarse and min(intervals) < NETWORK_DELAY_NS and sorted(intervals)[-2] < _LEAST_PAUSE_NS:
        period = _mean_over_bunches(intervals)
        return Cadence(period, period, True) if period else None
    # Fine enough that most readings get a sample of their own.
    apart = sorted(filter(None, intervals))
    return Cadence(min(apart[(len(apart) - 1) // 4], _COARSEST_GRID_NS), median(apart), False)


def _usual(intervals: list[int], jitter_ns: int, share: float) -> list[int]:
    """The intervals that are alike, if they are `share` of all and fill most of the time."""
    middle = median(intervals)
    usual = [each for each in intervals if abs(each - middle) <= max(middle / 4, jitter_ns)]
    outages = 1 + len(intervals) // 20
    fills_time = 2 * sum(usual) > sum(sorted(intervals)[:-outages])
    return usual if fills_time and len(usual) >= share * len(intervals) else []


def _burst_starts(times: list[int]) -> list[int]:
    """When each burst began, if the readings come in short bursts between long pauses."""
    starts, pauses, longest = times[:1], [], 0
    for earlier, later in pairwise(times):
        if later - earlier > BURST_NS:
            starts.append(later)
            pauses.append(later - earlier)
        longest = max(longest, later - starts[-1])
    if not pauses or len(starts) == len(times) or longest > 2 * NS_PER_SECOND:
        return []
    return starts if median(pauses) >= max(_LEAST_PAUSE_NS, 5 * longest) else []


def _mean_over_bunches(intervals: list[int]) -> float:
    """For fast readings that arrive together or share a stamp: from one bunch to another."""
    mean = fmean(intervals)
    pauses = [k for k, interval in enumerate(intervals) if interval > mean]
    return fmean(intervals[pauses[0] + 1 : pauses[-1] + 1]) if len(pauses) > 1 else mean
