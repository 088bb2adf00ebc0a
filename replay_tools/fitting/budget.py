"""`--budget` covers a whole fit. This shares it among the stages, and notes those that it cut.

No stage looks at a clock in any other way, so a fit that nothing cut is the same every time.
"""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import TypeVar

from numba.core import event

from replay_tools.fitting.settings import FitSettings

Result = TypeVar("Result")

# What each stage may take, against those still to come. Time that one leaves passes to the next.
WEIGHTS = {"routes": 7.0, "edges": 3.0, "routine": 0.7, "trial": 2.0, "peaks": 2.0}
READING_SHARE = 0.6
LEAST_READING = 3.0  # seconds
WRITING_SHARE, LONGEST_WRITING = 0.15, 6.0  # kept back for the diagnostics and the files
SURE_SHARE = 0.8  # of the time left, which a stage plans to fill, since its pace will vary


@dataclass(frozen=True)
class Budget:
    """A deadline by `clock`. Its parts share `cuts`, the stages that ran out of time."""

    clock: Callable[[], float] = time.monotonic
    deadline: float = math.inf
    stage: str = ""
    cuts: dict[str, None] = field(default_factory=dict)

    def left(self) -> float:
        return max(self.deadline - self.clock(), 0.0)

    def part(self, share: float, stage: str = "", least: float = 0.0) -> Budget:
        """A share of what is left. A part of a stage is still that stage."""
        deadline = self.clock() + max(share * self.left(), least)
        return replace(self, deadline=deadline, stage=self.stage or stage)

    def for_stage(self, stage: str, later: list[str]) -> Budget:
        return self.part(WEIGHTS[stage] / sum(WEIGHTS[each] for each in (stage, *later)), stage)

    def note_cut(self) -> None:
        self.cuts[self.stage] = None

    def is_spent(self, needed: float = 0.0) -> bool:
        """Whether no more than so many seconds are left. The caller then cuts its work short."""
        if is_spent := self.left() <= needed:
            self.note_cut()
        return is_spent

    def newest(self, count: int, few: int, learn: Callable[[int], Result]) -> Result:
        """`learn` from as many of `count` items as there is time for, going by the newest `few`."""
        if count <= 2 * few or self.deadline == math.inf:
            return learn(count)
        began, result = self.clock(), learn(few)
        affordable = int(few * SURE_SHARE * self.left() / max(self.clock() - began, 1e-6))
        if affordable < count:
            self.note_cut()
        return learn(min(affordable, count)) if affordable > 2 * few else result


@contextmanager
def budget_of(seconds: float | None) -> Iterator[Budget]:
    """Compiling is not charged, since it happens once and would leave a first fit with nothing."""
    began, compiling = time.monotonic(), event.TimingListener()

    def clock() -> float:
        return time.monotonic() - began - (compiling.duration if compiling.done else 0.0)

    seconds = seconds or math.inf
    with event.install_listener("numba:compile", compiling):
        yield Budget(clock, seconds - min(WRITING_SHARE * seconds, LONGEST_WRITING))


def after(settings: FitSettings, seconds: float) -> FitSettings:
    """The settings once so much of a budget is spent. A moment is left, which buys one sweep."""
    if settings.budget is None:
        return settings
    return replace(settings, budget=max(settings.budget - seconds, 1e-9))
