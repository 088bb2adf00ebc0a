"""The sampler that sums a channel's changes out, against enumeration and on a trap for chains."""

from functools import cache

import numpy as np
import pytest

import netcp_core as nc
from netcp_core.batch import fitting
from netcp_core.collapsed.marginal import (
    lay_out,
    load_edge,
    new_sums,
    sum_paths,
    weight_by_followers,
)
from netcp_core.impulses.base import empty_network
from netcp_core.model.ticks import as_recordings
from netcp_core.sampler.candidates import Candidates
from netcp_core.sampler.chain import new_chain
from netcp_core.sampler.lattice import build_lattice
from netcp_core.sampler.random import new_random
from tests.core import naive, problems

SEGMENTS, LOG_LIKELIHOOD = problems.SEGMENTS["onsets"]
OPTIONS = {"impulse": problems.IMPULSES["delayed"], "both_ways": True}


@cache
def priors(channels, ticks):
    hyperprior = problems.HYPERPRIORS["delayed"]
    return list(naive.netcp_priors(channels, ticks, hyperprior, graphs=naive.every_graph_both_ways))


@pytest.mark.parametrize("seed", range(8))
def test_the_sum_over_paths_is_the_sum_of_every_path(seed):
    """Channel 0 leads and follows both others, in two recordings."""
    rng, channels, ticks, square = np.random.default_rng(seed), 3, 9, (3, 3)
    settings = {
        "adjacency": ~np.eye(channels, dtype=bool),
        "follow": rng.uniform(0.5, 0.99, square),
        "delay": rng.uniform(1, 3, square),
        "spread": rng.uniform(0.05, 0.4, square),
        "background_rate": rng.uniform(0.01, 0.2, channels),
        "max_delay": 3 + seed % 3,
    }
    min_gap, y = (1, 2, 3, 6)[seed % 4], rng.normal(0, 2, (2, channels, ticks))
    y[:, 0][rng.random((2, ticks)) < 0.2] = -np.inf
    y[:, 0] += 90 * (seed == 0)  # enough to overflow, if it were not rescaled
    changes = (rng.random(y.shape) < 0.3) & (np.arange(ticks) > 0)

    hazard, paths, exact = naive.delayed(**settings), naive.every_outcome(1, ticks)[0], 0.0
    for evidence, others in zip(y, changes, strict=True):
        each = np.repeat(others[..., None], paths.shape[1], axis=2)
        each[0] = paths
        fits = [naive.onsets(min_gap)(evidence[0], path) for path in paths.T]
        # The followers' part is relative to a leader that never changes, which is the first path.
        followers = naive.channel_prior(hazard, 1, each) * naive.channel_prior(hazard, 2, each)
        prior = naive.channel_prior(hazard, 0, each) * followers / followers[0]
        exact += np.logaddexp.reduce(np.log(prior) + fits)

    draws, segments = nc.DelayedGraph(**settings).draws(), nc.Onsets(min_gap)
    candidates = Candidates.among(channels, both_ways=True)
    network = empty_network(draws.impulse, channels, candidates.leader, candidates.follower)
    candidates.set_to_draw(network, draws, 0)
    lattice = build_lattice(as_recordings(list(y), segments), segments)
    paths = new_chain(lattice, candidates, network, 2, new_random(0)).paths
    for series, row in enumerate(changes.reshape(-1, ticks)):
        if series % channels:
            paths.count[series] = row.sum()
            paths.ticks[paths.start[series] :][: row.sum()] = np.flatnonzero(row)
    nodes, rate = lay_out(lattice, channels, network.max_delay), settings["background_rate"][0]
    sums = new_sums(nodes, 2, network.max_delay)
    weight_by_followers(nodes, network, paths, 0, sums)
    for edge in range(2):
        load_edge(nodes, network, paths, edge, sums, edge)
    total, _ = sum_paths(nodes, 0, sums, np.arange(2), rate, False, new_random(0))
    assert total + 2 * (ticks - 1) * np.log1p(-rate) == pytest.approx(exact, abs=1e-7)


@pytest.mark.parametrize(("channels", "ticks", "required"), [(2, 6, 0), (3, 4, 0), (3, 4, 1)])
def test_a_learned_graph_matches_enumeration(channels, ticks, required):
    y, held = problems.cascade("onsets", channels, ticks), np.zeros((channels,) * 2, bool)
    graphs = priors(channels, ticks)
    if required:
        # A required edge and its reverse are no longer counted by the prior on density.
        held[0, -1], free = True, channels * (channels - 1) - 2
        before = {g.sum(): p for g, p in naive.every_graph_both_ways(channels)}
        rho = np.linspace(0, 0.1, 2001)
        graphs = [
            (g, joint / before[n + 1] * np.mean(rho**n * (1 - rho) ** (free - n)))
            for g, joint in graphs
            if g[0, -1] and not g[-1, 0]
            for n in [g.sum() - 1]
        ]
    posterior = nc.fit(y, SEGMENTS, chains=1, sweeps=40_000, required=held, **OPTIONS)
    changes = naive.change_probability(y, LOG_LIKELIHOOD, sum(joint for _, joint in graphs))
    np.testing.assert_allclose(posterior.change_probability, changes, atol=0.01)
    edges = naive.edge_probability(y, LOG_LIKELIHOOD, graphs)
    np.testing.assert_allclose(posterior.edge_probability, edges, atol=0.01)


def swarm(events=30):
    """Two stations with a loosely timed first and second phase each, and a twin of the first."""
    rng = np.random.default_rng(0)
    y = np.full((4, 400 * (events + 1)), -np.inf)
    for event in range(1, events + 1):
        for channel, lag in [(0, 0), (1, 6), (0, 40), (2, 80)]:
            tick = 400 * event + lag + round(rng.normal())
            y[channel, tick - 3 : tick + 4] = 9 - 0.5 * np.abs(np.arange(-3, 4))
    y[3] = y[0]
    return y


def test_chains_agree_on_two_phases_and_halve_the_credit_of_equal_leaders():
    allowed = np.zeros((4, 4), bool)
    allowed[[0, 1, 0, 3], [1, 0, 2, 2]] = True
    y, options = swarm(), {"impulse": nc.Delayed(100, 0.6), "both_ways": True}
    edges = nc.fit(y[:2], nc.Onsets(20), chains=2, sweeps=300, **options).chain_edge_probability
    assert edges[:, [0, 1], [1, 0]].min() > 0.95
    allowed[:2, :2] = False
    posterior = nc.fit(y, nc.Onsets(20), chains=4, sweeps=3000, allowed=allowed, **options)
    assert posterior.diagnostics.agreed
    np.testing.assert_allclose(posterior.edge_probability[[0, 3], 2], 0.5, atol=0.07)


def test_the_result_does_not_depend_on_where_rounds_are_cut(monkeypatch):
    def fit():
        options = {"impulse": nc.Delayed(100), "both_ways": True}
        return nc.fit(swarm(5), nc.Onsets(20), chains=1, sweeps=120, burn_in=50, **options)

    whole = fit()
    monkeypatch.setattr(fitting, "LOCAL_ROUND_SECONDS", 0.0)
    np.testing.assert_array_equal(fit().draws.parameters, whole.draws.parameters)
