"""Runs a fit's tasks on an executor, and spreads one slow chain over several workers.

A task names its problem by a token. A worker that does not know the token says so, and the task is
sent again with the problem itself. So workers may come and go, and need no setting up.

Given the graph, two series depend on each other only if they are of one recording and their
channels share an edge or a follower. Each sweep is cut into parts with no such tie between them,
and those are redrawn at the same time. One last task then redraws the series that lay on the cuts,
and the graph. Only the graph and the times of the changes travel.
"""

import uuid
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, Generic, TypeVar
from weakref import WeakValueDictionary

import numpy as np

from netcp_core.arrays import Indices
from netcp_core.batch.rounds import Problem, Round, State, Strides, schedule_at, sweep_some
from netcp_core.sampler.chain import Schedule
from netcp_core.sampler.lattice import node_ticks
from netcp_core.sampler.random import new_random

Result = TypeVar("Result")
Shared = TypeVar("Shared")  # a problem


_known: WeakValueDictionary[str, Any] = WeakValueDictionary()
_last_received: list[Any] = []  # a worker keeps one problem, with its cached densities


class Dispatcher(Generic[Shared]):
    def __init__(self, problem: Shared, executor: Any) -> None:
        self.problem, self._executor, self._token = problem, executor, uuid.uuid4().hex
        _known[self._token] = problem

    def run(self, task: Callable[..., Result], each: Sequence[tuple[Any, ...]]) -> list[Result]:
        """`task(problem, *arguments)` for each of the arguments, all at once."""
        results = self._send(None, task, each)
        missed = [index for index, result in enumerate(results) if result is None]
        again = self._send(self.problem, task, [each[index] for index in missed])
        for index, result in zip(missed, again, strict=True):
            results[index] = result
        return results

    def _send(
        self, problem: Shared | None, task: Callable[..., Any], each: Sequence[tuple[Any, ...]]
    ) -> list[Any]:
        submit = self._executor.submit
        futures = [submit(_attempt, self._token, problem, task, *arguments) for arguments in each]
        try:
            return [future.result() for future in futures]
        except BaseException:
            for future in futures:
                future.cancel()
            raise


def _attempt(token: str, sent: Any, task: Callable[..., Any], *arguments: Any) -> Any:
    if sent is not None:
        _last_received[:] = [_known.setdefault(token, sent)]
    problem = _known.get(token)
    return None if problem is None else task(problem, *arguments)


def assign_parts(leader: Indices, follower: Indices, work: Indices, parts: int) -> Indices:
    """Each series' part, with about equal `work` in each, or `parts` for a series on a cut.

    `work` is (recordings, channels), as is the result. The edges are those present.
    """
    from scipy.sparse import csgraph, csr_matrix

    channels = work.shape[1]
    edges = csr_matrix((np.ones(leader.size), (leader, follower)), (channels, channels))
    ties = (edges + edges.T + edges @ edges.T).tocsr()
    order = csgraph.reverse_cuthill_mckee(ties, symmetric_mode=True)  # tied channels come close
    middles = np.cumsum(work[:, order]).reshape(work.shape) - work[:, order] / 2
    part = np.empty_like(work)
    part[:, order] = middles * parts // work.sum()
    one, other = ties.nonzero()
    recording, tie = np.nonzero(part[:, one] > part[:, other])
    part[recording, one[tie]] = parts
    return part


class SplitChains:
    """Runs rounds as `run_round` does, from a thread here that hands out each sweep's tasks."""

    def __init__(self, dispatcher: Dispatcher[Problem], parts: int) -> None:
        self._dispatcher, self._problem, self._parts = dispatcher, dispatcher.problem, parts
        ticks = node_ticks(self._problem.recordings)
        self._work = np.reshape([len(each) for each in ticks], (len(self._problem.recordings), -1))
        # With the series laid end to end, one search finds the nodes of all changes.
        self._offsets = np.cumsum([0, *(each[-1] + 1 for each in ticks[:-1])])
        self._nodes = np.concatenate(ticks) + np.repeat(self._offsets, self._work.ravel())

    def run_round(self, state: State, first: int, stop: int, strides: Strides) -> Round:
        schedule, origin = schedule_at(self._problem, first)
        changes, draws = np.zeros(self._nodes.size), []
        present = np.zeros((stop - first, self._problem.candidates.leader.size), bool)
        counts = np.zeros((stop - first, self._work.shape[1]), np.int32)
        for sweep in range(stop - first):
            state = self._sweep(state, schedule)
            found = state.changes + np.repeat(self._offsets, state.counts)
            changes[np.searchsorted(self._nodes, found)] += 1
            present[sweep, state.graph.edges] = True
            counts[sweep] = state.counts.reshape(self._work.shape).sum(axis=0)
            if (first + sweep - origin) % strides.draw == 0:
                draws.append(state.graph)
        return Round.of(state, changes, present, counts, draws, strides.traced(first - origin))

    def _sweep(self, state: State, schedule: Schedule) -> State:
        candidates, edges, parts = self._problem.candidates, state.graph.edges, self._parts
        ends = candidates.leader[edges], candidates.follower[edges]
        part_of = assign_parts(*ends, self._work, parts).ravel()
        streams = np.random.SeedSequence(int(state.random[0])).spawn(parts + 1)

        def task(state: State, part: int, schedule: Schedule) -> tuple[State, Indices, Schedule]:
            own = replace(state, random=new_random(streams[part]))
            return own, np.flatnonzero(part_of == part), schedule

        busy = np.unique(part_of[part_of < parts])
        tasks = [task(state, part, Schedule(learn_graph=False)) for part in busy]
        for part, redrawn in zip(busy, self._dispatcher.run(sweep_some, tasks), strict=True):
            state = _taking(state, redrawn, part_of == part)
        return self._dispatcher.run(sweep_some, [task(state, parts, schedule)])[0]


def _taking(state: State, other: State, series: np.ndarray) -> State:
    """`state`, with the changes that `other` has in the series that are marked."""
    counts = np.where(series, other.counts, state.counts)
    changes, taken = np.empty(counts.sum(), np.int64), np.repeat(series, counts)
    changes[taken] = other.changes[np.repeat(series, other.counts)]
    changes[~taken] = state.changes[np.repeat(~series, state.counts)]
    return replace(state, counts=counts, changes=changes)
