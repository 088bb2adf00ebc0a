"""A channel's noise, from the differences between its latest readings.

A change or a wild value spoils only a few differences, and the largest few are cut down to size.
Nothing older than the kept readings counts, so nothing that a channel has been through can last.
"""

import math
from typing import Any

from netcp_core.jit import step
from netcp_stream.detectors.batch import Floats

FEWEST = 12  # readings before a channel's noise is known at all
FEWEST_MOVES = 4  # that tell a segment's drift from its noise
RECENT = 32  # readings that stand for the noise as it is now


@step
def _ceiling(moves: Floats, centre: float, rank: int) -> float:
    """Half as much again as the `rank`th largest distance from `centre`, for a rank up to 5."""
    first = second = third = fourth = fifth = 0.0
    for move in moves:
        size = abs(move - centre)
        if size > fifth:
            first, size = max(first, size), min(first, size)
            second, size = max(second, size), min(second, size)
            third, size = max(third, size), min(third, size)
            fourth, fifth = max(fourth, size), min(fourth, size)
    return 1.5 * (first, second, third, fourth, fifth)[rank - 1]


@step
def _middle(moves: Floats) -> float:
    """The median of a few of them, evenly spaced."""
    stride = (len(moves) + FEWEST - 1) // FEWEST
    count, middle = (len(moves) + stride - 1) // stride, math.inf
    for one in range(count):
        below = 0
        for other in range(count):
            below += moves[other * stride] <= moves[one * stride]
        if 2 * below >= count:
            middle = min(middle, moves[one * stride])
    return middle


@step
def _centre(moves: Floats, rank: int) -> float:
    """Their mean, with the largest cut down to size."""
    middle, total = _middle(moves), 0.0
    limit = _ceiling(moves, middle, min(rank, (len(moves) + 1) // 2))
    for place in range(len(moves)):
        total += min(max(moves[place] - middle, -limit), limit)
    return middle + total / len(moves)


@step
def _gather(channel: Any, rank: int, moves: Floats, drifts: Floats) -> int:
    """Fill `moves` with differences, each less its own segment's drift. Returns how many."""
    length = min(known(channel), channel.count) - 1
    drifts[length:] = channel.drift
    count = first = 0
    while first < length:
        end = first
        while end < length and not channel.breaks[end]:
            end += 1
        own, newer = moves[count : count + end - first], channel.values[first:]
        for place in range(len(own)):
            own[place] = newer[place] - newer[place + 1]
        drift = _centre(own, rank) if len(own) else channel.drift
        for place in range(len(own)):
            own[place] -= drift
        drifts[first : min(end + 1, length)] = drift
        if len(own) >= FEWEST_MOVES:
            count += len(own)
        first = end + 1
    return count


@step
def _dot(some: Floats, others: Floats) -> float:
    total = 0.0
    for place in range(len(some)):
        total += some[place] * others[place]
    return total


@step
def measure(channel: Any, moves: Floats, drifts: Floats, is_raw: bool) -> None:
    """Set `drift`, `jitter`, `floor` and `correlation`, and `drifts` by age. `moves` is scratch.

    If `is_raw`, wild readings have not been replaced yet, so more differences are distrusted.
    """
    rank = 5 if is_raw else min(3 + known(channel) // 64, 5)
    count = _gather(channel, rank, moves, drifts)
    resolution = max(channel.quantum, 1e-12 * abs(channel.reading), 1e-140)
    channel.floor = resolution**2 / 4
    if channel.segment > FEWEST_MOVES:
        channel.drift = drifts[0]
    if count < FEWEST_MOVES:
        return
    limit = _ceiling(moves[:count], 0.0, min(rank, count // 2))
    for age in range(count):
        moves[age] = min(max(moves[age], -limit), limit)
    squares, recent = _dot(moves[:count], moves), _dot(moves[: min(count, RECENT)], moves)
    products, recent = _dot(moves[1:count], moves), recent / min(count, RECENT)
    # Noise that has grown counts at once, but by less than so short an estimate could be wrong.
    channel.jitter = max(squares / (count - 1), 0.7 * recent)
    # Successive differences of AR(1) noise have the correlation (φ - 1) / 2. Too small a φ makes
    # wander look like change, so the estimate is raised by a part of its error.
    correlation = 1 + 2 * products / squares + 0.5 / math.sqrt(count) if squares > 0 else 0.0
    channel.correlation = min(max(correlation, 0.0), 1.0)


@step
def innovation(channel: Any) -> float:
    """The variance of what the last reading does not foretell of the next."""
    return float(max(channel.jitter * (1 + channel.correlation) / 2, channel.floor))


@step
def known(channel: Any) -> int:
    """From how many readings the noise is measured."""
    return int(max(channel.regime, FEWEST))


@step
def since(channel: Any, age: int, count: int) -> float:
    """The variance within a short segment of `count` readings, split at `age`.

    It is measured on the differences as they came, since it may have grown with the last change.
    """
    least = math.inf
    for place in range(count - 2):
        if place != age - 1 and place != age - 2:
            least = min(least, abs(channel.jolts[place] - channel.jolts[place + 1]))
    return least**2 if least < math.inf else 0.0
