"""`fit` against problems whose posterior is known: by enumeration, by symmetry, or from a file."""

import numpy as np
import pytest
from scipy import stats

import netcp_core as nc
from tests.core import naive, problems

TOLERANCE = 0.01


@pytest.mark.parametrize("particles", [2, 50])
@pytest.mark.parametrize(("channels", "ticks"), [(2, 6), (3, 5)])
@pytest.mark.parametrize("family", problems.FAMILIES)
@pytest.mark.parametrize("model", problems.SEGMENTS)
def test_a_fixed_graph_matches_enumeration(model, family, channels, ticks, particles):
    segments, log_likelihood = problems.SEGMENTS[model]
    graph, hazard = problems.fixed_graph(family, channels)
    y = problems.observations(model, channels, ticks)
    prior = naive.prior(hazard, naive.every_outcome(channels, ticks))
    posterior = nc.fit(y, segments, graph=graph, chains=1, sweeps=80_000, particles=particles)
    exact = naive.change_probability(y, log_likelihood, prior)
    np.testing.assert_allclose(posterior.change_probability, exact, atol=TOLERANCE)


@pytest.mark.parametrize(("channels", "ticks"), [(2, 6), (3, 4)])
@pytest.mark.parametrize("family", problems.FAMILIES)
@pytest.mark.parametrize("model", ["mean", "onsets"])
def test_a_learned_graph_matches_enumeration(model, family, channels, ticks):
    segments, log_likelihood = problems.SEGMENTS[model]
    y = problems.cascade(model, channels, ticks)
    priors = problems.graph_priors(family, channels, ticks)
    impulse = problems.IMPULSES[family]
    posterior = nc.fit(y, segments, impulse=impulse, chains=1, sweeps=80_000, particles=2)
    changes = naive.change_probability(y, log_likelihood, sum(joint for _, joint in priors))
    np.testing.assert_allclose(posterior.change_probability, changes, atol=TOLERANCE)
    edges = naive.edge_probability(y, log_likelihood, priors)
    np.testing.assert_allclose(posterior.edge_probability, edges, atol=TOLERANCE)


@pytest.mark.parametrize("family", problems.FAMILIES)
def test_with_every_sample_missing_the_posterior_is_the_prior(family):
    impulse = problems.IMPULSES[family]
    posterior = nc.fit(np.full((3, 6), np.nan), nc.AR(), impulse=impulse, chains=1, sweeps=60_000)
    np.testing.assert_allclose(posterior.edge_probability, 0.05 * (1 - np.eye(3)), atol=0.005)
    sizes = np.zeros(4)
    for adjacency, probability in naive.every_graph(3):
        sizes[adjacency.sum()] += probability
    seen = np.bincount(posterior.edge_trace.sum(axis=2).ravel(), minlength=4)
    np.testing.assert_allclose(seen / seen.sum(), sizes, atol=0.02)
    rates = posterior.draws.background[..., 1]
    assert stats.kstest(rates.ravel(), "uniform").pvalue > 0.001


def test_identical_channels_have_identical_edges():
    y = np.tile(np.random.default_rng(0).normal(size=60), (4, 1))
    edges = nc.fit(y, nc.AR(), sweeps=10_000).edge_probability[~np.eye(4, dtype=bool)]
    np.testing.assert_allclose(edges, edges.mean(), atol=0.02)


def test_reordering_the_channels_only_reorders_the_answer():
    truth, order = nc.simulate_scenario("S1", "mean", 150), [2, 0, 3, 1]
    first, second = (nc.fit(y, truth.segments, sweeps=20000) for y in (truth.y, truth.y[order]))
    assert first.edge_probability.max() > 0.5
    reordered = first.edge_probability[np.ix_(order, order)]
    np.testing.assert_allclose(second.edge_probability, reordered, atol=0.05)
    reordered = first.change_probability[order]
    np.testing.assert_allclose(second.change_probability, reordered, atol=0.05)


def test_parkfield_matches_an_independent_exact_sampler(data):
    y, changes, edges = (
        np.loadtxt(data / "parkfield" / f"{name}.csv", delimiter=",", skiprows=1)
        for name in ("processed", "expected_change_probability", "expected_edge_probability")
    )
    chains = [nc.fit(y.T, nc.AR(), chains=1, sweeps=2000, seed=seed) for seed in range(4)]
    our_changes = np.median([chain.change_probability for chain in chains], axis=0).T
    assert np.corrcoef(our_changes.ravel(), changes.ravel())[0, 1] >= 0.99
    np.testing.assert_allclose(our_changes, changes, atol=0.15)
    our_edges = np.median([chain.edge_probability for chain in chains], axis=0)
    np.testing.assert_allclose(our_edges, edges, atol=0.15)
