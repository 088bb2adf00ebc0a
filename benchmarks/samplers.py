"""Bare chains of each sampler, and how many independent draws their traces are worth."""

import time
from collections.abc import Iterator
from itertools import islice

import numpy as np
from arviz_stats.base import array_stats

import netcp_core as nc
from netcp_core.model.ticks import as_recordings
from netcp_core.rivals import Sweeps
from netcp_core.sampler.candidates import Candidates
from netcp_core.sampler.chain import Schedule, focus_visits, new_chain, new_tally, run_sweeps
from netcp_core.sampler.lattice import build_lattice
from netcp_core.sampler.random import new_random
from netcp_core.single_site import dense_sweeps, flip_each


def particle_gibbs(
    y: np.ndarray, segments: nc.AR | nc.GaussianMean, particles: int | None, reversals: float = 0.0
) -> Sweeps:
    """With no `particles`, the exact sampler."""
    lattice, candidates = (
        build_lattice(as_recordings(y, segments), segments),
        Candidates.among(len(y)),
    )
    if particles:
        focus_visits(lattice, len(y))
    network = candidates.random_network(nc.Geometric(), y.shape[1], np.random.default_rng(0))
    room = particles or y.shape[1]
    chain = new_chain(lattice, candidates, network, room, new_random(0), exact=not particles)
    tally, schedule = new_tally(lattice, network), Schedule(most_reversals=reversals)
    while True:
        tally.changes.fill(0.0)
        run_sweeps(lattice, chain, schedule, 1, tally)
        yield tally.changes.reshape(len(y), -1)[:, :-1] > 0, network.present


def single_site(y: np.ndarray, segments: nc.AR | nc.GaussianMean) -> Sweeps:
    lattice = build_lattice(as_recordings(y, segments), segments)
    return dense_sweeps(lattice, flip_each, np.random.default_rng(0))


def trace_of(chain: Sweeps, where: np.ndarray, sweeps: int) -> tuple[np.ndarray, float]:
    """(indicators, sweeps) after a tenth as many of burn-in, and the seconds that they took."""
    sample: Iterator[np.ndarray] = (changes[where] for changes, _ in chain)
    list(islice(sample, sweeps // 10))
    began = time.thread_time()
    trace = np.array(list(islice(sample, sweeps)), float)
    return trace.T, time.thread_time() - began


def effective_samples(trace: np.ndarray) -> np.ndarray:
    """An indicator that is in doubt and never moved has one."""
    sizes, moved = np.ones(len(trace)), trace.std(axis=1) > 0
    sizes[moved] = array_stats.ess(trace[moved, None], method="mean")
    return sizes
