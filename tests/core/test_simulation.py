import numpy as np
import pytest
from scipy import stats

import netcp_core as nc
from netcp_core.simulation import simulate_samples
from tests.core import naive, problems


@pytest.mark.parametrize("family", problems.FAMILIES)
def test_changes_have_the_prior_probability_of_every_outcome(family):
    graph, hazard = problems.fixed_graph(family, channels=3)
    outcomes, runs = naive.every_outcome(3, 4), 10_000
    expected = runs * naive.prior(hazard, outcomes)
    place = {outcomes[..., k].tobytes(): k for k in range(expected.size)}
    rng = np.random.default_rng(0)
    drawn = [place[nc.simulate_changes(graph, 4, rng).tobytes()] for _ in range(runs)]
    seen, rare = np.bincount(drawn, minlength=expected.size), expected < 5
    pooled = [np.append(counts[~rare], counts[rare].sum()) for counts in (seen, expected)]
    assert stats.chisquare(*pooled).pvalue > 0.001


def test_a_delayed_follower_follows_as_often_and_as_late_as_asked():
    graph = nc.DelayedGraph(np.eye(2, k=1, dtype=bool), 0.8, 12.0, 0.15, [1e-3, 1e-9], 40)
    leader, follower = map(np.flatnonzero, nc.simulate_changes(graph, 2_000_000, seed=0))
    lags = follower - leader[np.searchsorted(leader, follower) - 1]
    assert follower.size / leader.size == pytest.approx(0.8, abs=0.04)
    assert np.median(lags) == 12
    assert lags.max() <= 40


def test_a_mean_is_shared_within_a_segment_and_not_across_a_change():
    changes = np.tile([False, False, True], (50_000, 1))
    y = simulate_samples(changes, nc.GaussianMean(noise_variance=0.5, mean_variance=2.0))
    np.testing.assert_allclose(np.cov(y.T), [[2.5, 2, 0], [2, 2.5, 0], [0, 0, 2.5]], atol=0.06)


def test_the_first_ar_sample_after_a_change_is_student_t_given_its_lags():
    changes = np.tile([False, False, True], (20_000, 1))
    y = simulate_samples(changes, nc.AR(order=2, alpha=3.0, beta=2.0, delta=0.5))
    scale = np.sqrt(2 / 3 * (1 + 0.5 * (y[:, :2] ** 2).sum(axis=1)))
    assert stats.kstest(y[:, 2] / scale, stats.t(6).cdf).pvalue > 0.001


def test_an_explosive_prior_is_named():
    graph, _ = problems.fixed_graph("geometric", channels=2)
    with pytest.raises(nc.InputError, match="explosive"):
        nc.simulate(graph, nc.AR(order=1, alpha=1.0, beta=100.0, delta=100.0), 500)


def test_scenarios_change_together_where_they_should():
    together = {
        name: np.corrcoef(nc.simulate_scenario(name, "mean", 5000).changes) > 0.99
        for name in ("S3", "S4", "S5")
    }
    assert together["S3"].all()
    np.testing.assert_array_equal(together["S4"], np.kron(np.eye(2), np.ones((2, 2))))
    np.testing.assert_array_equal(together["S5"], np.eye(4))


@pytest.mark.parametrize("name", ["S1", "S2", "S5"])
def test_scenarios_lead_along_their_edges_and_no_others(name):
    truth = nc.simulate_scenario(name, "mean", 20_000)
    lagged = np.corrcoef(truth.changes[:, :-1], truth.changes[:, 1:])[:4, 4:]
    np.testing.assert_array_equal(lagged > 0.25, truth.adjacency)
    assert truth.adjacency.sum() == {"S1": 3, "S2": 2, "S5": 0}[name]


@pytest.mark.parametrize("likelihood", ["mean", "ar"])
def test_scenarios_resemble_the_published_data_sets(data, likelihood):
    published = np.load(data / "simulation/study.npz")[f"{likelihood}_S1"]
    ours = np.array([nc.simulate_scenario("S1", likelihood, seed=seed).y for seed in range(50)])
    for measure in (np.abs, lambda y: np.abs(np.diff(y))):
        quartiles = [np.quantile(measure(y), [0.25, 0.5, 0.75]) for y in (ours, published)]
        np.testing.assert_allclose(*quartiles, rtol=0.12)


def test_bad_requests_are_named():
    with pytest.raises(nc.InputError, match="S1, S2"):
        nc.simulate_scenario("S6")
    with pytest.raises(nc.InputError, match="mean, ar"):
        nc.simulate_scenario("S1", "poisson")
    with pytest.raises(nc.InputError, match="length"):
        nc.simulate_scenario("S1", length=0)
