"""A measurement's drift and noise, from the differences between its readings.

They are winsorised, so that neither a few changes nor a few spikes count.
"""

import math
from typing import Any

import numpy as np

from netcp_core.jit import step
from netcp_stream.detectors.batch import Floats
from netcp_stream.detectors.level.state import DRIFTS, RESIDUALS, LevelTuning


@step
def measure(channel: Any, scratch: Floats, tuning: LevelTuning) -> None:
    """Set the channel's noise from its latest differences, and `scratch[DRIFTS]` by age.

    Nothing older than the kept readings counts, so no bad data can spoil the measure for good.
    """
    moves, drifts = scratch[RESIDUALS], scratch[DRIFTS]
    count = _detrended_differences(channel, moves, drifts, tuning)
    resolution = max(channel.quantum, 1e-12 * abs(channel.reading), 1e-140)
    channel.floor = resolution**2 / 4
    if channel.segment > tuning.fewest_differences:
        channel.drift = drifts[0]
    if count < tuning.fewest_differences:
        return
    limit = _limit(moves[:count], 0.0, count // 2, tuning.clip)
    for age in range(count):
        moves[age] = min(max(moves[age], -limit), limit)
    squares, products = dot(moves[:count], moves), dot(moves[1:count], moves)
    latest = moves[: min(count, tuning.latest)]
    grown = tuning.latest_share * dot(latest, latest) / len(latest)
    channel.difference_variance = max(squares / (count - 1), grown)
    # Successive differences of AR(1) noise have the correlation (φ - 1) / 2.
    margin = tuning.correlation_margin / math.sqrt(count)
    correlation = 1 + 2 * products / squares + margin if squares > 0 else 0.0
    channel.correlation = min(max(correlation, 0.0), 1.0)


@step
def _detrended_differences(channel: Any, moves: Floats, drifts: Floats, tuning: LevelTuning) -> int:
    """Fill `moves` with differences, each less its own segment's drift. Returns how many."""
    length = min(max(channel.regime, tuning.warm_up), channel.count) - 1
    drifts[length:] = channel.drift
    count = first = 0
    while first < length:
        end = first if _count_nonzero(channel.breaks[first:length]) else length
        while end < length and not channel.breaks[end]:
            end += 1
        own, newer = moves[count : count + end - first], channel.values[first:]
        for place in range(len(own)):
            own[place] = newer[place] - newer[place + 1]
        drift = _winsorised_mean(own, tuning.clip) if len(own) else channel.drift
        for place in range(len(own)):
            own[place] -= drift
        drifts[first : min(end + 1, length)] = drift
        if len(own) >= tuning.fewest_differences:
            count += len(own)
        first = end + 1
    return count


@step
def _winsorised_mean(moves: Floats, clip: float) -> float:
    # The centre is the median of a dozen, evenly spaced.
    stride = (len(moves) + 11) // 12
    count, centre, total = (len(moves) + stride - 1) // stride, math.inf, 0.0
    for one in range(count):
        below = 0
        for other in range(count):
            below += moves[other * stride] <= moves[one * stride]
        if 2 * below >= count:
            centre = min(centre, moves[one * stride])
    limit = _limit(moves, centre, (len(moves) + 1) // 2, clip)
    for place in range(len(moves)):
        total += min(max(moves[place] - centre, -limit), limit)
    return centre + total / len(moves)


@step
def _limit(moves: Floats, centre: float, rank: int, clip: float) -> float:
    """Where to winsorise: `clip` times the `rank`th largest distance from `centre`, or the fifth.

    Mostly no move is that far. It is quicker to show so, and then any limit past them all will do.
    """
    largest, near = furthest(moves, centre), 0
    for place in range(len(moves)):
        near += clip * abs(moves[place] - centre) >= largest
    if near >= 5:
        return largest
    first = second = third = fourth = fifth = 0.0
    for move in moves:
        size = abs(move - centre)
        if size > fifth:
            first, size = max(first, size), min(first, size)
            second, size = max(second, size), min(second, size)
            third, size = max(third, size), min(third, size)
            fourth, fifth = max(fourth, size), min(fourth, size)
    return clip * (first, second, third, fourth, fifth)[min(rank, 5) - 1]


@step
def furthest(values: Floats, centre: float) -> float:
    """The largest distance. Distances are ordered as their bits are, and only those vectorise."""
    bits = 0
    for place in range(len(values)):
        bits = max(bits, int(np.float64(abs(values[place] - centre)).view(np.int64)))
    return float(np.int64(bits).view(np.float64))


@step
def _count_nonzero(values: Any) -> int:
    count = 0
    for place in range(len(values)):
        count += values[place] != 0
    return count


@step
def dot(some: Floats, others: Floats) -> float:
    total = 0.0
    for place in range(len(some)):
        total += some[place] * others[place]
    return total


@step
def innovation(channel: Any) -> float:
    """The variance of what the last reading does not foretell of the next."""
    return float(max(channel.difference_variance * (1 + channel.correlation) / 2, channel.floor))
