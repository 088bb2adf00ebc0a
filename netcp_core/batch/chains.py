"""Runs a fit's chains round by round until there is a reason to stop, and keeps their record."""

from __future__ import annotations

import sys
import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from netcp_core.arrays import Floats, Indices
from netcp_core.batch.rounds import Draw, Problem, Round, State, Strides
from netcp_core.diagnostics import Diagnostics, diagnose
from netcp_core.model.graph import GraphDraws
from netcp_core.sampler.lattice import node_ticks

Stop = Literal["sweeps", "agreed", "work", "budget", "interrupted"]
# Takes each chain through a round, given its state, first sweep, stop and strides.
Sampler = Callable[[list[tuple[State, int, int, Strides]]], list[Round]]

GROWTH = 1.3  # from one test of agreement to the next; testing more often would find it by luck
MAX_ROUND_CELLS = 20_000_000  # sweeps times edges


class Sample(NamedTuple):
    """What a sampler hands to `Posterior`. A series is one channel of one recording."""

    leader: Indices  # by candidate edge
    follower: Indices
    edge_shares: Floats  # (chains, edges)
    edge_trace: NDArray[np.bool_]  # (chains, traced sweeps, edges)
    count_trace: NDArray[Any]  # (chains, traced sweeps, channels)
    draws: GraphDraws
    lengths: list[int]  # by recording
    change_ticks: list[Indices]  # by series: where it could change
    change_shares: list[Floats]


@dataclass(frozen=True, eq=False)
class ChainRecord:
    """What the chains have sampled since burn-in, thinned so that its size is bounded.

    It is immutable, so that an interrupt cannot leave it half updated.
    """

    sweeps: int  # of each chain
    strides: Strides
    changes: Floats  # by node, over all chains
    edges: Indices  # (chains, edges)
    edge_trace: NDArray[np.bool_]  # (chains, traced sweeps, edges)
    count_trace: NDArray[np.int32]
    draws: list[list[Draw]]  # by chain

    @classmethod
    def of(cls, rounds: list[Round], strides: Strides) -> ChainRecord:
        return cls(
            sweeps=rounds[0].sweeps,
            strides=strides,
            changes=np.sum([each.changes for each in rounds], axis=0),
            edges=np.stack([each.edges for each in rounds]),
            edge_trace=np.stack([each.edge_trace for each in rounds]),
            count_trace=np.stack([each.count_trace for each in rounds]),
            draws=[each.draws for each in rounds],
        )

    def followed_by(self, later: ChainRecord) -> ChainRecord:
        return replace(
            self,
            sweeps=self.sweeps + later.sweeps,
            changes=self.changes + later.changes,
            edges=self.edges + later.edges,
            edge_trace=np.concatenate([self.edge_trace, later.edge_trace], axis=1),
            count_trace=np.concatenate([self.count_trace, later.count_trace], axis=1),
            draws=[old + new for old, new in zip(self.draws, later.draws, strict=True)],
        )

    def thinned(self, strides: Strides) -> ChainRecord:
        trace, draw = strides.trace // self.strides.trace, strides.draw // self.strides.draw
        return replace(
            self,
            strides=strides,
            edge_trace=self.edge_trace[:, ::trace],
            count_trace=self.count_trace[:, ::trace],
            draws=[draws[::draw] for draws in self.draws],
        )

    def diagnostics(self) -> Diagnostics:
        return diagnose(self.edge_trace, self.count_trace)

    def sample(self, problem: Problem) -> Sample:
        nodes, shares = (
            node_ticks(problem.recordings),
            self.changes / (self.sweeps * len(self.edges)),
        )
        by_series = np.split(shares, np.cumsum([len(each) for each in nodes])[:-1])
        return Sample(
            leader=problem.candidates.leader,
            follower=problem.candidates.follower,
            edge_shares=self.edges / self.sweeps,
            edge_trace=self.edge_trace,
            count_trace=self.count_trace,
            draws=self._graph_draws(problem),
            lengths=[recording.length for recording in problem.recordings],
            change_ticks=[each[1:-1] for each in nodes],
            change_shares=[each[1:-1] for each in by_series],
        )

    def _graph_draws(self, problem: Problem) -> GraphDraws:
        """The chains' draws in turn, over the edges that any of them holds."""
        draws = [draw for turn in zip(*self.draws, strict=True) for draw in turn]
        seen = np.unique(np.concatenate([draw.edges for draw in draws]))
        present = np.zeros((len(draws), seen.size), bool)
        parameters = np.zeros((*present.shape, 3))
        for index, draw in enumerate(draws):
            places = np.searchsorted(seen, draw.edges)
            present[index, places], parameters[index, places] = True, draw.parameters
        edges = problem.candidates
        ends = edges.leader[seen], edges.follower[seen]
        background = np.stack([draw.background for draw in draws])
        return GraphDraws(problem.impulse, edges.channels, *ends, present, parameters, background)


def strides_for(sweeps: int, chains: int, edges: int) -> Strides:
    """Powers of two that keep the record of this many sweeps a chain within its bounds."""
    room = chains * max(edges, 1)
    most_traced, most_drawn = (
        np.clip(20_000_000 // room, 256, 8192),
        np.clip(4_000_000 // room, 16, 128),
    )
    trace, draw = (
        2 ** (max(sweeps - 1, 0) // int(most)).bit_length() for most in (most_traced, most_drawn)
    )
    return Strides(trace, draw)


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

    def complete(self, sweeps: int, budget: float | None, most: int | None) -> Stop:
        """Run `sweeps`. Given seconds or the most sweeps, go on until those end or chains agree."""
        try:
            return self._complete(sweeps, budget, most)
        except KeyboardInterrupt:
            if self._position.record is None:
                raise
            return "interrupted"

    def _complete(self, planned: int, budget: float | None, most: int | None) -> Stop:
        deadline = time.monotonic() + (float("inf") if budget is None else budget)
        self._round(planned)
        while True:
            while self.sweeps < planned:
                if time.monotonic() > deadline:
                    return "budget"
                self._round(planned)
            if budget is None and most is None:
                return "sweeps"
            self._agreed = self.record.diagnostics().agreed
            if self._agreed:
                return "agreed"
            if most is not None and planned >= most:
                return "work"
            planned = min(int(planned * GROWTH) + 1, most or sys.maxsize)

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
