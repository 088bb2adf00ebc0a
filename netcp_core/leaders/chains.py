"""One follower's chains, as pure steps, so that any executor can run or rerun them.

How far a step goes depends on the work that earlier ones counted, and never on a clock.
"""

from __future__ import annotations

from collections.abc import Sequence
from copy import deepcopy
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from netcp_core.arrays import Floats, Indices
from netcp_core.diagnostics import EDGE_GAP, diagnose
from netcp_core.impulses.delayed import Delayed
from netcp_core.leaders.cells import cells_of
from netcp_core.leaders.follower import follower_of, guess_keys, unled_rates
from netcp_core.leaders.onsets import Onsets
from netcp_core.leaders.sweep import NO_EDGE, Cells, Chain, Scratch, Trace, run_sweeps
from netcp_core.leaders.tuning import MODEL, SAMPLER
from netcp_core.sampler.candidates import Candidates
from netcp_core.sampler.random import new_random


@dataclass(frozen=True, eq=False)
class Problem:
    """What all followers share. `sweeps` is None to go on until the chains agree."""

    onsets: list[Onsets]
    spans: Indices
    candidates: Candidates
    impulse: Delayed
    chains: int
    sweeps: int | None
    burn_in: int | None
    draws: int  # of each chain, that are judged and reported
    seed: int

    def edges_into(self, channel: int) -> Indices:
        """The required ones first."""
        edges = np.arange(*self.candidates.follower.searchsorted([channel, channel + 1]))
        return edges[np.argsort(~self.candidates.required[edges], kind="stable")]


class Records(NamedTuple):
    """Each is by chain and record."""

    keys: NDArray[np.int32]  # and by edge, then NO_EDGE
    background: NDArray[np.float32]  # the mean rate
    changes: NDArray[np.float32]  # how many are expected

    def at(self, places: Indices | slice) -> Records:
        return Records(self.keys[:, places], self.background[:, places], self.changes[:, places])

    def followed_by(self, later: Records) -> Records:
        width = max(self.keys.shape[2], later.keys.shape[2])

        def widened(keys: NDArray[np.int32]) -> NDArray[np.int32]:
            return np.pad(
                keys, [(0, 0), (0, 0), (0, width - keys.shape[2])], constant_values=NO_EDGE
            )

        both = (each._replace(keys=widened(each.keys)) for each in (self, later))
        return Records(*(np.concatenate(pair, axis=1) for pair in zip(*both, strict=True)))


@dataclass(frozen=True, eq=False)
class Run:
    """How far one follower's chains have come. There is a record for every `stride` sweeps."""

    channel: int
    chains: list[Chain]
    guesses: Indices  # keys
    remembered: Indices  # keys that any of the chains has held
    records: Records
    probability: Floats  # by onset: that it is a change, over the latest step
    planned: int  # the sweeps at which agreement is next tested
    sweeps: int = 0
    stride: int = 1
    work: int = 0
    sweep_work: float = 0.0  # of the latest, in all chains
    is_done: bool = False

    def kept(self, problem: Problem) -> Records:
        """Those after burn-in. A run that was cut short within it keeps its newest."""
        burn_in = (
            SAMPLER.burn_in_share * self.sweeps if problem.burn_in is None else problem.burn_in
        )
        return self.records.at(slice(min(int(burn_in), self.sweeps - 1) // self.stride, None))

    def evenly(self, problem: Problem, draws: int) -> Records:
        """So many of those. Where some must repeat, the effective sample size allows for it."""
        kept = self.kept(problem)
        return kept.at(np.arange(draws) * kept.keys.shape[1] // draws)


def presence(keys: NDArray[np.int32], candidates: int, cells: Cells) -> NDArray[np.bool_]:
    """(chains, records, candidates)."""
    present = np.zeros((*keys.shape[:2], candidates + 1), bool)
    np.put_along_axis(present, keys // len(cells.prior), True, axis=2)  # NO_EDGE marks the last.
    return present[..., :-1]


def unled(problem: Problem, channel: int) -> Run:
    """A start with no edges but the required, for a follower that there is no time to sample."""
    stepper = _Stepper(problem, channel, may_move=False)
    return stepper.sample(replace(stepper.start(), planned=1))


def advance(problem: Problem, channel: int, run: Run | None) -> Run:
    """Take a follower's chains one step on, or start them."""
    stepper = _Stepper(problem, channel, may_move=True)
    run = stepper.sample(run or stepper.start())
    if run.sweeps >= (problem.sweeps or np.inf):
        return replace(run, is_done=True)
    if run.sweeps < run.planned:
        return run
    present, changes = stepper.traces(run)
    # The gap is quick to find, and most often what fails.
    gap = np.ptp(present.mean(axis=1), axis=0).max(initial=0)
    if not problem.sweeps and gap <= EDGE_GAP and diagnose(present, changes).agreed:
        return replace(run, is_done=True)
    return replace(run, planned=round(SAMPLER.growth * run.sweeps))


class _Stepper:
    def __init__(self, problem: Problem, channel: int, may_move: bool) -> None:
        self._problem, self._channel = problem, channel
        self._cells, edges = cells_of(problem.impulse), problem.edges_into(channel)
        leaders = [problem.onsets[k].likely for k in problem.candidates.leader[edges]]
        required = int(problem.candidates.required[edges].sum())
        self._data, self._order = follower_of(
            problem.onsets[channel], leaders, required, problem.spans, self._cells.lags
        )
        moves = SAMPLER.moves + len(edges) // SAMPLER.candidates_a_move
        self._moves = moves if may_move and len(edges) else 0

    def start(self) -> Run:
        problem, rng = self._problem, self._generator(0)
        edgeless = self._new_chain(np.zeros(0, int), rng)
        guesses = self._guesses(edgeless, rng, problem.chains * SAMPLER.guessed)
        chains = [self._new_chain(pool, rng) for pool in np.split(guesses, problem.chains)]
        work = sum(
            self._run(chain._replace(power=power), 1, SAMPLER.annealing_sweeps)[1]
            for chain in chains
            for power in SAMPLER.annealing
        )
        nothing = np.zeros((problem.chains, 0), np.float32)
        return Run(
            self._channel,
            chains,
            guesses,
            remembered=rng.choice(guesses, SAMPLER.remembered),
            records=Records(np.zeros((problem.chains, 0, 0), np.int32), nothing, nothing),
            probability=np.zeros(0),
            planned=SAMPLER.least_sweeps + (problem.burn_in or 0),
            work=work,
            sweep_work=work / len(SAMPLER.annealing) / SAMPLER.annealing_sweeps,
        )

    def sample(self, run: Run) -> Run:
        """Steps are short at first, since a chain learns what to propose only between them."""
        affordable = int(SAMPLER.task_work / run.sweep_work) + 1
        stop = min(run.planned, self._problem.sweeps or run.planned)
        sweeps = min(stop - run.sweeps, affordable, max(3 * run.sweeps, SAMPLER.first_sweeps))
        count, rng = -(-sweeps // run.stride), self._generator(run.sweeps + 1)
        sweeps, chains = count * run.stride, deepcopy(run.chains)
        # A narrow edge that one chain has found would take each of the others as long to find.
        pool = np.sort(np.r_[run.guesses, run.remembered])
        traces, works = zip(
            *(self._run(chain._replace(pool=pool), count, run.stride) for chain in chains),
            strict=True,
        )
        guesses = run.guesses
        if run.sweeps < SAMPLER.first_sweeps <= run.sweeps + sweeps:
            # Weak edges show only once the strong ones are in.
            guesses = np.r_[guesses, self._guesses(chains[0], rng, len(guesses))]
        records, stride = run.records.followed_by(self._records(traces)), run.stride
        while records.keys.shape[1] > 3 * self._problem.draws:
            records, stride = records.at(slice(None, None, 2)), 2 * stride
        probability = np.mean([trace.probability for trace in traces], axis=0) / count
        return replace(
            run,
            chains=chains,
            guesses=guesses,
            remembered=self._renewed(run.remembered, traces, sweeps / (run.sweeps + sweeps), rng),
            records=records,
            probability=probability[np.argsort(self._order)],
            sweeps=run.sweeps + sweeps,
            stride=stride,
            work=run.work + sum(works),
            sweep_work=sum(works) / sweeps,
        )

    def traces(self, run: Run) -> tuple[NDArray[np.bool_], NDArray[np.float32]]:
        """Of the edges and of the number of changes, as `diagnose` takes them."""
        records = run.evenly(self._problem, self._problem.draws)
        present = presence(records.keys, len(self._data.waited), self._cells)
        return present, records.changes[..., None]

    def _generator(self, step: int) -> np.random.Generator:
        return np.random.default_rng([self._problem.seed, self._channel, step])

    def _new_chain(self, pool: Indices, rng: np.random.Generator) -> Chain:
        data, cells = self._data, len(self._cells.prior)
        keys = np.full(min(len(data.waited), data.required + MODEL.most_leaders) + 1, NO_EDGE)
        weakest = rng.integers(cells // len(MODEL.follows), size=data.required) * len(MODEL.follows)
        keys[: data.required] = np.arange(data.required) * cells + weakest
        random = new_random(int(rng.integers(2**63)))
        return Chain(keys, unled_rates(data), np.sort(pool), random)

    def _guesses(self, chain: Chain, rng: np.random.Generator, count: int) -> Indices:
        if not self._moves:
            return np.zeros(count, int)
        return guess_keys(self._data, self._problem.impulse, chain, rng, count)

    def _run(self, chain: Chain, records: int, every: int) -> tuple[Trace, int]:
        """Moves the chain. Returns what it recorded, and the work that it took."""
        onsets = len(self._order)
        trace = Trace(
            keys=np.zeros((records, len(chain.keys)), np.int64),
            rates=np.zeros((records, len(chain.rates))),
            changes=np.zeros(records),
            probability=np.zeros(onsets),
        )
        room = Scratch(np.zeros(onsets), np.zeros(1, np.int64))
        run_sweeps(self._data, self._cells, chain, self._moves, every, trace, room)
        return trace, int(room.work[0])

    def _renewed(
        self, memory: Indices, traces: Sequence[Trace], share: float, rng: np.random.Generator
    ) -> Indices:
        """It stays a sample of the whole past, which changes ever less, and so biases nothing."""
        seen = np.concatenate([trace.keys[trace.keys != NO_EDGE] for trace in traces])
        memory = memory.copy()
        if seen.size:
            leader = seen // len(self._cells.prior)
            weight = np.bincount(leader)[leader] ** -0.5  # The seldom held get extra.
            is_renewed = rng.random(len(memory)) < share
            memory[is_renewed] = rng.choice(seen, is_renewed.sum(), p=weight / weight.sum())
        return memory

    def _records(self, traces: Sequence[Trace]) -> Records:
        keys = np.stack([trace.keys for trace in traces]).astype(np.int32)
        background = np.stack([-np.expm1(-trace.rates) @ self._shares for trace in traces])
        changes = np.stack([trace.changes for trace in traces])
        keys = keys[..., : (keys != NO_EDGE).sum(axis=2).max()].copy()
        return Records(keys, background.astype(np.float32), changes.astype(np.float32))

    @cached_property
    def _shares(self) -> Floats:
        """Of the time, by state of the background. With no time at all, it is the last state."""
        ticks = self._data.exposure + np.diff(self._data.states)
        ticks[-1] += 1
        return ticks / ticks.sum()
