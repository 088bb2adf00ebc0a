"""A round of sweeps of one chain, as a pure function, so that any executor can run or rerun it.

What is kept of a sweep depends only on its number, so the result does not depend on where the
rounds were cut.
"""

from __future__ import annotations

import threading
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from netcp_core.arrays import Floats, Indices
from netcp_core.impulses.base import Impulse, empty_network
from netcp_core.model.segments.base import Segments
from netcp_core.model.ticks import Ticks
from netcp_core.sampler.candidates import Candidates
from netcp_core.sampler.chain import (
    Chain,
    Schedule,
    Tally,
    focus_visits,
    new_chain,
    new_tally,
    run_sweeps,
)
from netcp_core.sampler.lattice import Lattice, build_lattice
from netcp_core.sampler.random import Random
from netcp_core.state import Network

_building = threading.Lock()

# A chain that starts in a minor mode should leave it during burn-in, so it tries harder then.
BURN_IN_REVERSALS, MOST_REVERSALS = 0.3, 0.2


@dataclass(eq=False)
class Problem:
    """What all chains share. It travels to other processes without its cached densities."""

    recordings: list[Ticks]
    segments: Segments
    impulse: Impulse
    candidates: Candidates
    particles: int
    learn_graph: bool
    burn_in: int
    _built: list[Lattice] = field(default_factory=list)

    def lattice(self) -> Lattice:
        with _building:
            if not self._built:
                lattice = build_lattice(self.recordings, self.segments)
                focus_visits(lattice, self.candidates.channels)
                self._built.append(lattice)
        return self._built[0]

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_built": []}


@dataclass(frozen=True, eq=False)
class Draw:
    """One graph: the candidate edges that are present, and their parameters."""

    edges: Indices
    parameters: Floats
    background: Floats

    @classmethod
    def of(cls, network: Network) -> Draw:
        edges = np.flatnonzero(network.present)
        return cls(edges, network.parameters[edges], network.background.copy())


@dataclass(frozen=True, eq=False)
class State:
    graph: Draw
    counts: Indices  # changes in each series
    changes: Indices  # their ticks, one series after another
    random: Random
    reversals: tuple[int, ...] = (0, 0)  # tried and accepted


@dataclass(frozen=True)
class Strides:
    """Every `trace`th sweep after burn-in is traced, and every `draw`th gives a draw."""

    trace: int
    draw: int

    def traced(self, first: int) -> slice:
        """Which sweeps are traced, of a round that begins `first` after the count does."""
        return slice(-first % self.trace, None, self.trace)


@dataclass(frozen=True, eq=False)
class Round:
    state: State
    sweeps: int
    changes: Floats  # by node: the sweeps that had a change there
    edges: Indices  # by candidate edge: the sweeps that had it
    edge_trace: NDArray[np.bool_]
    count_trace: NDArray[np.int32]
    draws: list[Draw]

    @classmethod
    def of(
        cls,
        state: State,
        changes: Floats,
        present: NDArray[np.bool_],
        counts: NDArray[np.int32],
        draws: list[Draw],
        traced: slice,
    ) -> Round:
        """`present` and `counts` have a row for every sweep."""
        traces = present[traced].copy(), counts[traced].copy()
        return cls(state, len(present), changes, present.sum(axis=0), *traces, draws)


def schedule_at(problem: Problem, sweep: int) -> tuple[Schedule, int]:
    """What this sweep does, and the sweep from which its record counts."""
    if sweep < problem.burn_in:
        return Schedule(problem.learn_graph, BURN_IN_REVERSALS, BURN_IN_REVERSALS), 0
    return Schedule(problem.learn_graph, 0.0, MOST_REVERSALS), problem.burn_in


def run_round(problem: Problem, state: State, first: int, stop: int, strides: Strides) -> Round:
    """Sweeps `first` to `stop`, which lie on one side of the end of burn-in."""
    lattice, chain = problem.lattice(), _restore(problem, state)
    schedule, origin = schedule_at(problem, first)
    network = chain.network
    changes, present, counts, reach = new_tally(lattice, network, stop - first)
    draws, done = [], 0
    while first + done < stop:
        to_draw = (origin - first - done) % strides.draw + 1
        sweeps = min(to_draw, stop - first - done)
        tally = Tally(changes, present[done:], counts[done:], reach)
        run_sweeps(lattice, chain, schedule, sweeps, tally)
        done += sweeps
        if sweeps == to_draw:
            draws.append(Draw.of(network))
    traced = strides.traced(first - origin)
    return Round.of(_capture(chain), changes, present, counts, draws, traced)


def sweep_some(problem: Problem, state: State, series: Indices, schedule: Schedule) -> State:
    """One sweep that redraws the changes of these series only."""
    lattice, chain = problem.lattice(), _restore(problem, state)._replace(series=series.copy())
    run_sweeps(lattice, chain, schedule, 1, new_tally(lattice, chain.network))
    return _capture(chain)


def _restore(problem: Problem, state: State) -> Chain:
    candidates = problem.candidates
    network = empty_network(
        problem.impulse, candidates.channels, candidates.leader, candidates.follower
    )
    network.present[state.graph.edges] = True
    network.parameters[state.graph.edges] = state.graph.parameters
    network.background[:] = state.graph.background
    chain = new_chain(
        problem.lattice(), candidates, network, problem.particles, state.random.copy()
    )
    chain.trade.record[:] = state.reversals
    chain.paths.count[:] = state.counts
    chain.paths.ticks[_places(chain)] = state.changes
    return chain


def _capture(chain: Chain) -> State:
    changes = chain.paths.ticks[_places(chain)]
    return State(
        Draw.of(chain.network),
        chain.paths.count,
        changes,
        chain.work.random,
        tuple(chain.trade.record.tolist()),
    )


def _places(chain: Chain) -> Indices:
    """Where in `paths.ticks` the changes are."""
    start, count = chain.paths.start, chain.paths.count
    return np.arange(count.sum()) + np.repeat(start - (np.cumsum(count) - count), count)
