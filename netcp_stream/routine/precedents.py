"""The past values of one measure, and how often one as large as a new one comes.

A value is forgotten once enough newer ones are larger. What is left, a *skyband*, still has the
latest few that are as large as any given value, in a space that grows only as the logarithm of all
that were seen. So a rate is local in time for an ordinary value, and rests on the whole history
for a rare one.

Times are seconds of watching, so a gap in the data is not taken for a calm.
"""

import heapq
import math
from array import array
from bisect import bisect_left, bisect_right
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import combinations, pairwise
from typing import Annotated, Any, NamedTuple

import numpy as np
from pydantic import PlainSerializer, PlainValidator

from netcp_stream.routine.tuning import DAY, HOUR, TUNING

_WIDTH = 3  # numbers in an entry: its value, when it came, and the second of the day
_ROOM = 12  # times the number that is counted
_ROUNDING = 1e-5  # of a unit: a file keeps no more digits


def _read(saved: Any, info: Any) -> Any:
    numbers = info.context.get(saved) if info.context else np.array(saved, np.float64)
    if numbers.ndim != 1 or len(numbers) % _WIDTH or not np.isfinite(numbers).all():
        raise ValueError("precedents are threes of finite numbers")
    return array("d", numbers.tobytes())


def _write(held: Any, info: Any) -> Any:
    if info.context:
        return info.context.put(np.array(held))
    return [float(f"{number:.12g}") for number in held]


class Measure(NamedTuple):
    """One move's value of something that grows with its rarity."""

    value: float
    unit: float  # about what a move e times as large would add
    least: float  # that would have been reported
    most_gap: float = math.inf  # that it is credited with, beyond a precedent


@dataclass(slots=True)
class Rarity:
    """`count` values as large are to be expected in `seconds`."""

    count: float
    seconds: float
    is_habit: bool = False
    beyond: float = 0.0  # in units, how far past every precedent it is

    @property
    def period(self) -> float:
        return self.seconds / self.count


@dataclass(slots=True)
class Precedents:
    entries: Annotated[Any, PlainValidator(_read), PlainSerializer(_write)] = field(
        default_factory=lambda: array("d")
    )

    def add(self, value: float, at: float, second: float, apart: float, counted: int) -> None:
        """Values that are not `apart` from the first of them count once, as the largest."""
        entries = self.entries
        if entries and at - entries[-2] < apart:
            entries[-3] = max(entries[-3], value)
            return
        entries.extend((value, at, second))
        if len(entries) > _WIDTH * _ROOM * counted:
            self._thin(counted)

    def moved(self, seconds: float) -> "Precedents":
        """A copy, for a clock that is so much further on."""
        entries = array("d", self.entries)
        entries[1::_WIDTH] = array("d", (at + seconds for at in entries[1::_WIDTH]))
        return Precedents(entries)

    def rarity(
        self,
        measure: Measure,
        span: tuple[float, float],
        apart: float,
        counted: int,
        second: float | None = None,
    ) -> Rarity:
        """By what was seen in `span`, less the values that this one would be counted with."""
        (since, at), values, times = span, self.entries[::_WIDTH], self.entries[1::_WIDTH]
        places = range(
            bisect_right(times, at - apart) - 1, bisect_left(times, since - apart) - 1, -1
        )
        alike_within = TUNING.alike * measure.unit
        low, high = measure.value - alike_within, measure.value + alike_within
        least = measure.value - _ROUNDING * measure.unit
        near, larger = [], []  # the latest first
        for place in places:
            if values[place] >= low:
                near.append(place)
                if values[place] >= least:
                    larger.append(place)
                    if len(larger) == counted:
                        break
        beyond = 0.0
        if len(larger) >= counted:
            count, seconds = float(counted), at - times[larger[counted - 1]]
        else:
            top = sorted(places, key=values.__getitem__, reverse=True)[:counted]
            count, gap = _count([values[it] for it in top], len(larger), measure)
            seconds, beyond = at - since, 0.0 if larger else gap / measure.unit
            if len(top) == counted:  # What keeps setting records has had little time to set these.
                seconds = min(seconds, (at - times[min(top)]) * (1 + 1 / counted))
        near, usual = near[:counted], 1.0
        if second is not None and seconds / count > DAY / 4:
            usual = _time_of_day(
                [(times[it], self.entries[_WIDTH * it + 2]) for it in near], second
            )
        alike = [times[place] for place in near if values[place] <= high]
        is_habit = usual >= 1 and len(alike) >= max(TUNING.habit, TUNING.habit_share * len(near))
        is_habit = (
            is_habit and at - alike[TUNING.habit - 1] <= TUNING.habit * TUNING.habit_days * DAY
        )
        return Rarity(count * usual, max(seconds, apart), is_habit, beyond)

    def _thin(self, counted: int) -> None:
        largest, kept = [-math.inf] * counted, []
        for place in range(len(self.entries) - _WIDTH, -1, -_WIDTH):
            if self.entries[place] > largest[0]:
                heapq.heapreplace(largest, self.entries[place])
                kept.append(self.entries[place : place + _WIDTH])
        # A channel that only ever fades would keep them all. Its smaller ones go.
        kept[counted : counted + max(len(kept) - (_ROOM - 2) * counted, 0)] = []
        self.entries = array("d", (number for entry in reversed(kept) for number in entry))


def _count(top: Sequence[float], larger: int, measure: Measure) -> tuple[float, float]:
    """Of values as large as one with only `larger` of the descending `top` above it, and its gap.

    Between two precedents, and past the last, the count falls as 1 / (1 + gap / scale). That is far
    slower than a fitted tail would, because real channels break such tails daily.
    """
    below = top[larger] if larger < len(top) else min(measure.least, measure.value)
    # The very largest is left out, so that one wild value does not stretch the scale.
    spread = top[1] - top[-1] if len(top) > 2 else 0.0
    scale = (spread + TUNING.least_scale * measure.unit) / 2
    gap = min(measure.value - below, measure.most_gap)
    return larger + 1 / (1 + gap / scale), gap


def _time_of_day(times: Sequence[Sequence[float]], second: float) -> float:
    """How many times likelier these are at this time of day. It is 1 unless they keep to times."""

    def is_same(one: float, other: float) -> bool:
        return abs((one - other + DAY / 2) % DAY - DAY / 2) <= TUNING.same_hours * HOUR

    # Those of one episode share their time of day whether or not they keep to it.
    episodes = [
        one for one, older in pairwise([*times, (-math.inf,)]) if one[0] - older[0] > DAY / 4
    ]
    seconds = [each[1] for each in episodes]
    chance, pairs = 2 * TUNING.same_hours * HOUR / DAY, math.comb(len(seconds), 2)
    same = sum(is_same(*pair) for pair in combinations(seconds, 2))
    if same <= chance * pairs + 3 * math.sqrt(chance * (1 - chance) * pairs):
        return 1.0
    strays = 1 / (len(seconds) + 2)  # by Laplace's rule of succession
    return strays + sum(is_same(each, second) for each in seconds) / len(seconds) / chance
