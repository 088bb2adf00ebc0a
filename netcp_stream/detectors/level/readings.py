"""Keeps a channel's latest readings, clear of what is no change: cycles, holes and wild values."""

import math
from typing import Any

from netcp_core.jit import step
from netcp_stream.detectors.level import cycles
from netcp_stream.detectors.level.state import KEPT

LONGEST_HOLE = 60  # readings: nothing is compared across more
WILD = 4.0  # standard deviations of the difference between readings


@step
def add(channel: Any, reading: float, time_ns: int, fresh: bool) -> None:
    """A `fresh` reading begins a segment, and is not compared with the last."""
    since_ns, move = channel.times[0], reading - channel.reading
    fresh = fresh or channel.count == 0
    if not fresh:
        missed = (time_ns - since_ns) / (channel.step_ns * channel.hold) - 1
        explained = cycles.expected(channel, since_ns, time_ns)
        fresh = not -1 <= missed <= LONGEST_HOLE
        if missed > 0.5 and not fresh:
            explained += _across_hole(channel, move - explained, missed)
        _move_past(channel, explained)
        move -= explained
    if fresh:
        channel.segment, move = 0, 0.0
    _make_room(channel.values)
    _make_room(channel.jolts)
    _make_room(channel.breaks)
    _make_room(channel.times)
    channel.reading, channel.values[0] = reading, reading
    channel.jolts[0], channel.breaks[0], channel.times[0] = move, fresh, time_ns
    channel.count = min(channel.count + 1, KEPT)
    channel.segment = min(channel.segment + 1, channel.count)
    channel.regime = min(channel.regime + 1, channel.count)


@step
def _make_room(by_age: Any) -> None:
    """A loop of a fixed length over one array compiles to a single move of memory."""
    for age in range(KEPT - 1):
        by_age[KEPT - 1 - age] = by_age[KEPT - 2 - age]


@step
def _move_past(channel: Any, by: float) -> None:
    """The past is moved and not the present, so that a wild allowance leaves with it."""
    for age in range(channel.count if by else 0):
        channel.values[age] += by
    channel.move.base, channel.raised_base = channel.move.base + by, channel.raised_base + by


@step
def _copy(channel: Any, source: int, target: int) -> None:
    channel.values[target], channel.jolts[target] = channel.values[source], channel.jolts[source]
    channel.breaks[target], channel.times[target] = channel.breaks[source], channel.times[source]


@step
def _across_hole(channel: Any, move: float, missed: float) -> float:
    """The part of a move that drift and wander could have made while readings were missed."""
    drifted = channel.drift * missed
    wander = 3 * channel.correlation * math.sqrt(channel.jitter) * (math.sqrt(missed + 1) - 1)
    return float(drifted + min(max(move - channel.drift - drifted, -wander), wander))


@step
def drop_repeats(channel: Any) -> None:
    """For a channel that has just turned out to be held."""
    kept = segment = 0
    for age in range(channel.count):
        if channel.jolts[age] != 0 or channel.breaks[age]:
            _copy(channel, age, kept)
            kept, segment = kept + 1, segment + (age < channel.segment)
    channel.count, channel.regime, channel.segment = kept, kept, segment


@step
def _limit(channel: Any) -> float:
    return WILD * math.sqrt(max(channel.jitter, 2 * channel.floor))


@step
def tame(channel: Any, age: int) -> None:
    """Replace the reading of this age if it is far to one side of both its neighbours."""
    values = channel.values
    newer, older = values[age - 1] - channel.drift, values[age + 1] + channel.drift
    nearest = min(max(values[age], min(newer, older)), max(newer, older))
    if abs(values[age] - nearest) > max(_limit(channel), abs(newer - older) / 2):
        values[age] = older


@step
def tame_first(channel: Any) -> None:
    """Look back over the first readings, now that the noise is known.

    The oldest has only one neighbour, and is often a sensor's value at power-up.
    """
    values, first = channel.values, channel.count - 1
    if abs(values[first - 1] - values[first] - channel.drift) > _limit(channel):
        values[first] = values[first - 2] - 2 * channel.drift
    for age in range(first - 1, 1, -1):
        tame(channel, age)


@step
def is_in_doubt(channel: Any) -> bool:
    """Whether the latest reading may be wild, which only the next can tell."""
    values = channel.values
    latest, former = values[0] - values[1] - channel.drift, values[1] - values[2] - channel.drift
    if abs(latest) <= _limit(channel):
        return False
    return bool(abs(former) < abs(latest) / 3)
