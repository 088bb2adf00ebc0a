"""`fit_leaders`: runs every follower's chains until there is a reason to stop."""

import math
import os
import time
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from netcp_core.arrays import Floats, Indices
from netcp_core.batch.chains import Progress, Sample, Stop
from netcp_core.batch.distributed import Dispatcher
from netcp_core.batch.posterior import Posterior
from netcp_core.impulses.delayed import Delayed
from netcp_core.leaders.cells import cells_of
from netcp_core.leaders.chains import Problem, Records, Run, advance, presence, unled
from netcp_core.leaders.onsets import onsets_of, spans_of, without_echoes
from netcp_core.leaders.sweep import NO_EDGE
from netcp_core.leaders.tuning import SAMPLER
from netcp_core.model.graph import GraphDraws
from netcp_core.model.ticks import Ticks
from netcp_core.sampler.candidates import Candidates

_TRACED_IN_ALL, _FEWEST_TRACED, _MOST_TRACED = 20_000_000, 256, 1024  # draws times edges; draws
_GRAPHS_IN_ALL, _FEWEST_GRAPHS, _MOST_GRAPHS = 4_000_000, 16, 64  # likewise, for the graph file


def fit_leaders(
    recordings: Sequence[Ticks],
    impulse: Delayed,
    *,
    allowed: ArrayLike | None = None,
    required: ArrayLike | None = None,
    chains: int = 4,
    sweeps: int | None = None,
    burn_in: int | None = None,
    seed: int = 0,
    seconds: float = math.inf,
    on_progress: Callable[[Progress], object] | None = None,
    executor: Any = None,
) -> Posterior:
    """The edges' posterior, given `Onsets` evidence. Most arguments are as for `fit`.

    Without `sweeps`, each follower is sampled until its chains agree, or until all together have
    done a set amount of work. Only `seconds` and Ctrl-C make the result depend on a clock.
    """
    deadline, spans = time.monotonic() + seconds, spans_of(recordings)
    channels = recordings[0].channels
    onsets = [onsets_of(recordings, channel, spans) for channel in range(channels)]
    asked, pairs = Candidates.among(channels, allowed, required), np.zeros((channels,) * 2, bool)
    pairs[asked.leader, asked.follower] = True
    pairs = without_echoes(pairs, onsets, impulse.max_delay)
    candidates = Candidates.among(channels, pairs, required, both_ways=True)
    room = chains * max(candidates.leader.size, 1)
    draws = int(np.clip(_TRACED_IN_ALL // room, _FEWEST_TRACED, _MOST_TRACED))
    problem = Problem(onsets, spans, candidates, impulse, chains, sweeps, burn_in, draws, seed)
    cells_of(impulse)  # once, and not by each thread
    with ThreadPoolExecutor(cores := os.cpu_count() or 1, "netcp-chain") as threads:
        at_once = 2 * cores if executor is None else channels
        followers = _Followers(Dispatcher(problem, executor or threads), at_once, on_progress)
        stopped = followers.complete(deadline)
    runs = [followers.runs.get(k) or unled(problem, k) for k in range(channels)]
    return Posterior(_sample(problem, runs, recordings), max(run.sweeps for run in runs), stopped)


def compile_leaders() -> None:
    """Compile, or load, the kernel now, by running a tiny fit."""
    fit_leaders([Ticks(9, np.ones((2, 9, 1)))], Delayed(2), chains=1, sweeps=2)


class _Followers:
    """Each round takes every unsettled follower a step on. Work is weighed only between rounds."""

    def __init__(
        self,
        dispatcher: Dispatcher[Problem],
        at_once: int,
        on_progress: Callable[[Progress], object] | None,
    ) -> None:
        self._dispatcher, self._at_once, self._on_progress = dispatcher, at_once, on_progress
        self.runs: dict[int, Run] = {}

    def complete(self, deadline: float) -> Stop:
        problem, runs = self._dispatcher.problem, self.runs
        waiting = list(range(len(problem.onsets)))
        try:
            while waiting:
                for first in range(0, len(waiting), self._at_once):
                    if time.monotonic() > deadline:
                        return "budget"
                    self._advance(waiting[first : first + self._at_once])
                waiting = [k for k in waiting if not runs[k].is_done]
                if (
                    not problem.sweeps
                    and sum(run.work for run in runs.values()) > SAMPLER.most_work
                ):
                    waiting = [k for k in waiting if runs[k].sweeps < SAMPLER.least_sweeps]
        except KeyboardInterrupt:
            if not runs:
                raise
            return "interrupted"
        if problem.sweeps:
            return "sweeps"
        return "agreed" if all(run.is_done for run in runs.values()) else "work"

    def _advance(self, channels: list[int]) -> None:
        tasks = [(channel, self.runs.get(channel)) for channel in channels]
        self.runs.update(zip(channels, self._dispatcher.run(advance, tasks), strict=True))
        if self._on_progress:
            furthest = max(self.runs.values(), key=lambda run: run.sweeps)
            planned = self._dispatcher.problem.sweeps or furthest.planned
            self._on_progress(Progress(furthest.sweeps, max(furthest.sweeps, planned), None))


def _sample(problem: Problem, runs: Sequence[Run], recordings: Sequence[Ticks]) -> Sample:
    """Followers are independent, so any draws of theirs side by side are a draw of the graph."""
    records = [run.evenly(problem, problem.draws) for run in runs]
    is_long = not problem.sweeps and all(run.sweeps >= SAMPLER.least_sweeps for run in runs)
    judged = slice(None) if is_long else _unrepeated(problem, runs)
    candidates, cells = problem.candidates, cells_of(problem.impulse)
    edge_trace = np.zeros((problem.chains, problem.draws, candidates.leader.size), bool)
    for channel, own in enumerate(records):
        edges = problem.edges_into(channel)
        edge_trace[..., edges] = presence(own.keys, len(edges), cells)
    ticks, shares = [], []
    for first, end in problem.spans:
        for onsets, run in zip(problem.onsets, runs, strict=True):
            within = slice(*onsets.ticks.searchsorted([first, end]))
            ticks.append(onsets.ticks[within] - first)
            shares.append(run.probability[within])
    return Sample(
        leader=candidates.leader,
        follower=candidates.follower,
        edge_shares=edge_trace.mean(axis=1),
        edge_trace=edge_trace[:, judged],
        count_trace=np.stack([each.changes for each in records], axis=2)[:, judged].astype(float),
        draws=_graph_draws(problem, records),
        lengths=[recording.length for recording in recordings],
        change_ticks=ticks,
        change_shares=shares,
    )


def _unrepeated(problem: Problem, runs: Sequence[Run]) -> Indices:
    """Places among the draws, as many as the shortest run has, so that it cannot pass for more."""
    fewest = min(problem.draws, *(run.kept(problem).keys.shape[1] for run in runs))
    return -(-np.arange(fewest) * problem.draws // fewest)


def _graph_draws(problem: Problem, records: Sequence[Records]) -> GraphDraws:
    """The chains' draws in turn, over the edges that any of them holds."""
    candidates, cells = problem.candidates, cells_of(problem.impulse)
    affordable = _GRAPHS_IN_ALL // (problem.chains * max(candidates.leader.size, 1))
    each = int(np.clip(affordable, _FEWEST_GRAPHS, _MOST_GRAPHS))
    chosen, graphs = np.arange(each) * problem.draws // each, each * problem.chains
    background: Floats = np.ones((graphs, len(records), 2))
    held = []
    for channel, own in enumerate(whole.at(chosen) for whole in records):
        background[:, channel, 1] = own.background.T.ravel()
        keys = own.keys.swapaxes(0, 1).reshape(graphs, own.keys.shape[2])
        leader, cell = np.divmod(keys[keys != NO_EDGE], len(cells.prior))
        held.append((np.nonzero(keys != NO_EDGE)[0], problem.edges_into(channel)[leader], cell))
    graph, edge, cell = map(np.concatenate, zip(*held, strict=True))
    seen, column = np.unique(edge, return_inverse=True)
    present, parameters = np.zeros((graphs, seen.size), bool), np.zeros((graphs, seen.size, 3))
    present[graph, column], parameters[graph, column] = True, cells.parameters[cell]
    ends = candidates.leader[seen], candidates.follower[seen]
    return GraphDraws(problem.impulse, len(records), *ends, present, parameters, background)
