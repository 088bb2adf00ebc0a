"""Taking the chains of a fit on together, round by round, until there is a reason to stop."""

import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

from netcp_core.batch.problem import Problem
from netcp_core.batch.record import ChainRecord, strides_for
from netcp_core.batch.rounds import Round, State, Strides

Stop = Literal["sweeps", "agreed", "budget", "interrupted"]
# Takes each chain through a round, given its state, first sweep, stop and strides.
Sampler = Callable[[list[tuple[State, int, int, Strides]]], list[Round]]

GROWTH = 1.3  # from one test of agreement to the next; testing more often would find it by luck
MAX_ROUND_CELLS = 20_000_000  # sweeps times edges


@dataclass(frozen=True)
class Progress:
    """How far a fit has come.

    Args:
        sweeps, planned: the sweeps of each chain so far, and as now planned.
        agreed: whether the chains agree. None until that is first tested.

    >>> y, reports = nc.simulate_scenario("S1", "ar", length=100).y, []
    >>> posterior = nc.fit(y, sweeps=50, on_progress=reports.append)
    >>> reports[-1].sweeps, reports[-1].planned
    (50, 50)
    """

    sweeps: int
    planned: int
    agreed: bool | None


@dataclass(frozen=True)
class _Position:
    sweeps: int
    states: list[State]
    record: ChainRecord | None  # of the burn-in, until there is anything after it


class Chains:
    def __init__(
        self,
        problem: Problem,
        states: list[State],
        sample: Sampler,
        round_seconds: float,
        on_progress: Callable[[Progress], object] | None,
    ) -> None:
        self._problem, self._sample, self._on_progress = problem, sample, on_progress
        self._round_seconds, self._round_sweeps = round_seconds, 1
        self._position = _Position(0, states, None)
        self._agreed: bool | None = None

    @property
    def sweeps(self) -> int:
        return self._position.sweeps

    @property
    def record(self) -> ChainRecord:
        assert self._position.record is not None
        return self._position.record

    def complete(self, sweeps: int, budget: float | None) -> Stop:
        """Run `sweeps`. With a budget in seconds, stop at its end or go on until agreement."""
        try:
            return self._complete(sweeps, budget)
        except KeyboardInterrupt:
            if self._position.record is None:
                raise
            return "interrupted"

    def _complete(self, planned: int, budget: float | None) -> Stop:
        deadline = time.monotonic() + (float("inf") if budget is None else budget)
        self._round(planned)
        while True:
            while self.sweeps < planned:
                if time.monotonic() > deadline:
                    return "budget"
                self._round(planned)
            if budget is None:
                return "sweeps"
            self._agreed = self.record.diagnostics().agreed
            if self._agreed:
                return "agreed"
            planned = int(planned * GROWTH) + 1

    def _round(self, planned: int) -> None:
        problem, (first, states, record) = self._problem, vars(self._position).values()
        origin, end = (
            (0, problem.burn_in) if first < problem.burn_in else (problem.burn_in, planned)
        )
        edges, stop = problem.candidates.leader.size, min(first + self._round_sweeps, end)
        # By the sweeps run, not those planned: any round may be the last.
        strides = strides_for(stop - origin, len(states), edges)
        began = time.monotonic()
        rounds = self._sample([(state, first, stop, strides) for state in states])
        latest, states = ChainRecord.of(rounds, strides), [each.state for each in rounds]
        if record is not None and first != origin:
            latest = record.thinned(strides).followed_by(latest)
        self._position = _Position(stop, states, latest)
        affordable = (stop - first) * self._round_seconds / max(time.monotonic() - began, 1e-6)
        self._round_sweeps = max(int(min(affordable, MAX_ROUND_CELLS / (edges + 1))), 1)
        if self._on_progress:
            self._on_progress(Progress(stop, planned, self._agreed))
