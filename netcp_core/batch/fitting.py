"""`fit`: checks its arguments, starts the chains, and returns their posterior."""

import os
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from netcp_core.batch.chains import Chains, Progress, Sampler
from netcp_core.batch.distributed import Dispatcher, SplitChains
from netcp_core.batch.posterior import Posterior
from netcp_core.batch.rounds import Draw, Problem, State, run_round
from netcp_core.errors import InputError, positive, whole
from netcp_core.impulses.base import Impulse
from netcp_core.impulses.geometric import Geometric
from netcp_core.impulses.listed import FAMILIES
from netcp_core.model.graph import GraphDraws, KnownGraph
from netcp_core.model.segments.autoregressive import AR
from netcp_core.model.segments.base import Segments
from netcp_core.model.ticks import as_recordings
from netcp_core.sampler.candidates import Candidates
from netcp_core.sampler.random import new_random

# A round is the wait for Ctrl-C and for progress. Sending one to another process costs more.
LOCAL_ROUND_SECONDS, REMOTE_ROUND_SECONDS = 0.4, 2.0


def fit(
    y: Any,
    segments: Segments | None = None,
    *,
    impulse: Impulse | None = None,
    graph: KnownGraph | None = None,
    chains: int = 2,
    sweeps: int = 5000,
    burn_in: int | None = None,
    particles: int = 200,
    seed: int = 0,
    allowed: ArrayLike | None = None,
    required: ArrayLike | None = None,
    start: GraphDraws | None = None,
    until_agreed: float | None = None,
    on_progress: Callable[[Progress], object] | None = None,
    executor: Any = None,
    parts: int = 1,
    both_ways: bool = False,
    most_sweeps: int | None = None,
) -> Posterior:
    """Sample the changes and the graph by particle Gibbs. The defaults are the paper's model.

    Args:
        y: (channels, time), used as given, with NaN for a missing sample; or `Ticks`; or a list of
            either, for several recordings that share one graph.
        segments: what the samples between changes look like. `AR()` by default.
        impulse: how a leader's change acts on its follower. `Geometric()` by default.
        graph: holds the graph fixed.
        chains: how many independent chains to run.
        sweeps, burn_in: for each chain. `sweeps` includes `burn_in`, which is by default a fifth of
            them or 500 at most.
        particles: the most segment starts that a sweep keeps for a channel.
        seed: the same seed gives the same result.
        allowed, required: (channels, channels); the edges that may be present, and that must.
        start: draws to start the chains from, in place of the prior.
        until_agreed: a budget in seconds. Go on past `sweeps` until the chains agree or it ends.
            Compiling on this machine is not charged to it, and one sweep is always finished.
        on_progress: called a few times a second. Ctrl-C returns what has been sampled.
        executor: has `submit`, as a Dask client does. Threads by default; the result is the same.
        parts: cuts each sweep into this many tasks, to use more workers than there are chains. The
            draws differ, but not the posterior. It pays once a part takes a tenth of a second.
        both_ways: lets two channels lead each other, as stations do when one's second phase follows
            the other's first. The paper forbids it.
        most_sweeps: go on past `sweeps` until the chains agree or have run this many.

    >>> y = nc.simulate_scenario("S1", "mean", length=1000).y  # a chain of four channels
    >>> posterior = nc.fit(y, nc.GaussianMean(0.25, 9.0), sweeps=300)
    >>> posterior.change_probability.shape
    (4, 1000)
    >>> posterior.edges()[0].probability > 0.9  # the likeliest edge
    True
    """
    segments = AR() if segments is None else segments
    chains, sweeps = whole("chains", chains, least=1), whole("sweeps", sweeps, least=1)
    burn_in = min(sweeps // 5, 500) if burn_in is None else whole("burn_in", burn_in, least=0)
    if burn_in >= sweeps:
        raise InputError(f"sweeps ({sweeps}) include burn_in ({burn_in}), so must be more")
    budget = None if until_agreed is None else positive("until_agreed", until_agreed)
    most = None if most_sweeps is None else whole("most_sweeps", most_sweeps, least=sweeps)
    recordings = as_recordings(y, segments)
    if graph is not None:
        if not (allowed is None and required is None and start is None):
            raise InputError("a fixed graph leaves nothing for allowed, required or start to do")
        start, allowed, required = graph.draws(), graph.adjacency, graph.adjacency
    impulse = _impulse_for(impulse, start, recordings[0].channels)
    candidates = Candidates.among(recordings[0].channels, allowed, required, bool(both_ways))
    particles = whole("particles", particles, least=2)
    problem = Problem(recordings, segments, impulse, candidates, particles, graph is None, burn_in)
    states = _first_states(problem, start, chains, whole("seed", seed, least=0))
    if budget is not None and executor is None:
        compile_fit(segments, impulse)
    seconds = LOCAL_ROUND_SECONDS if executor is None else REMOTE_ROUND_SECONDS
    with _sampler(problem, executor, chains, whole("parts", parts, least=1)) as sample:
        running = Chains(problem, states, sample, seconds, on_progress)
        stopped = running.complete(sweeps, budget, most)
    return Posterior(running.record.sample(problem), running.sweeps, stopped)


def compile_fit(segments: Segments, impulse: Impulse) -> None:
    """Compile, or load, the kernels of such a fit now, by running a tiny one."""
    fit(np.zeros((2, 9)), segments, impulse=impulse, chains=1, sweeps=2, burn_in=1)


@contextmanager
def _sampler(problem: Problem, executor: Any, chains: int, parts: int) -> Iterator[Sampler]:
    threads = ThreadPoolExecutor(os.cpu_count() or 1, "netcp-chain")
    drivers = ThreadPoolExecutor(chains, "netcp-driver")
    dispatcher = Dispatcher(problem, executor or threads)
    try:
        if parts == 1:
            yield partial(dispatcher.run, run_round)
        else:
            split = SplitChains(dispatcher, parts)
            yield lambda rounds: list(drivers.map(lambda each: split.run_round(*each), rounds))
    finally:
        threads.shutdown(wait=False)
        drivers.shutdown(wait=False)


def _impulse_for(asked: Impulse | None, start: GraphDraws | None, channels: int) -> Impulse:
    if not (asked is None or isinstance(asked, FAMILIES)):
        known = " or ".join(f"{family.__name__}(...)" for family in FAMILIES)
        raise InputError(f"impulse must be {known}, not {asked!r}")
    if start is None:
        return asked or Geometric()
    if start.channels != channels:
        raise InputError(f"the graph has {start.channels} channels, but the data have {channels}")
    if asked not in (None, start.impulse):
        raise InputError(f"the graph's impulse is {start.impulse}, not {asked}")
    return start.impulse


def _first_states(
    problem: Problem, start: GraphDraws | None, chains: int, seed: int
) -> list[State]:
    candidates, states = problem.candidates, []
    ticks = sum(recording.length for recording in problem.recordings)
    no_changes = np.zeros(len(problem.recordings) * candidates.channels, np.int64)
    for stream in np.random.SeedSequence(seed).spawn(chains):
        rng = np.random.default_rng(stream)
        network = candidates.random_network(problem.impulse, ticks, rng)
        if start is not None:
            candidates.set_to_draw(network, start, int(rng.integers(len(start))))
        states.append(State(Draw.of(network), no_changes, no_changes[:0], new_random(stream)))
    return states
