"""The rolling window beside exact posteriors, and its forecast beside the model run forwards."""

import numpy as np
import pytest

import netcp_core as nc
from tests.core import naive, problems
from tests.core.problems import filled

NOTHING, CERTAIN = -np.inf, 40.0


def test_a_lone_channel_settles_on_the_exact_posterior():
    y, segments = problems.late_bloomer()[:545], nc.GaussianMean(1.0, 4.0)
    window, rows = filled(segments, segments.statistics(y[None]), 2000)
    exact = naive.lone_mean_changes(y, 1.0, 4.0, 0.01)
    np.testing.assert_allclose(window.probability(rows, 545)[0], exact, atol=1e-4)


def test_the_left_edge_is_no_change_and_the_open_segment_outlives_the_window():
    y, segments = np.random.default_rng(0).normal(5, 1, 640), nc.GaussianMean(1.0, 25.0)
    window, rows = filled(segments, segments.statistics(y[None]), 64, rate=1e-4)
    exact = naive.lone_mean_changes(y, 1.0, 25.0, 1e-4)
    np.testing.assert_allclose(window.probability(rows, 30)[0], exact[-30:], rtol=0.02)
    assert window.probability(rows, 64).sum() < 0.01


@pytest.mark.parametrize("family", problems.FAMILIES)
@pytest.mark.parametrize("model", ["mean", "onsets"])
def test_sweeps_with_a_graph_match_enumeration(model, family):
    segments, log_likelihood = problems.SEGMENTS[model]
    (graph, hazard), y = problems.fixed_graph(family, 3), problems.observations(model, 3, 5)
    window, rows = filled(segments, segments.statistics(y), 16, graph=graph)
    mean = np.zeros(y.shape)
    for _ in range(4000):
        window.sweep(rows, 1)
        mean += window.probability(rows, 5) / 4000
    exact = naive.change_probability(
        y, log_likelihood, naive.prior(hazard, naive.every_outcome(3, 5))
    )
    np.testing.assert_allclose(mean, exact, atol=0.015)


@pytest.mark.parametrize("with_edges", [False, True])
def test_sweeps_under_a_passing_cascade_match_enumeration(with_edges):
    segments, log_likelihood = problems.SEGMENTS["onsets"]
    (graph, hazard), y = problems.fixed_graph("delayed", 3), problems.observations("onsets", 3, 5)
    if not with_edges:
        graph, hazard = None, lambda j, tick, last: 0.01
    window, rows = filled(segments, segments.statistics(y), 16, graph=graph)
    drive, mean = np.zeros((2, *y.shape))
    for row, (first, last, added) in enumerate([(1, 1, 0.5), (2, 3, 0.8), (3, 4, 0.3)]):
        window.drive(row, [(first, last, added)])
        drive[row, first : last + 1] = added
    for _ in range(4000):
        window.sweep(rows, 1)
        mean += window.probability(rows, 5) / 4000
    prior = naive.prior(naive.driven(hazard, drive), naive.every_outcome(3, 5))
    np.testing.assert_allclose(mean, naive.change_probability(y, log_likelihood, prior), atol=0.015)


@pytest.mark.parametrize("family", problems.FAMILIES)
def test_weighing_gives_the_chance_of_any_change_in_a_span(family):
    segments, log_likelihood = problems.SEGMENTS["mean"]
    (graph, hazard), y = problems.fixed_graph(family, 3), problems.observations("mean", 3, 5)
    window, _ = filled(segments, segments.statistics(y), 16, graph=graph)
    outcomes = naive.every_outcome(3, 5)
    joint = naive.likelihoods(y, log_likelihood) * naive.prior(hazard, outcomes)
    for row in range(3):
        exact = outcomes[row, 2:].any(axis=0) @ joint / joint.sum()
        weighed = np.mean([window.weigh(row, 2, 4) for _ in range(200)])
        assert weighed == pytest.approx(exact, abs=0.02)
    assert window.weigh(0, 5, 9) == window.weigh(0, 500, 509) == window.weigh(0, -9, 0) == 0


def path_of_three(family):
    square = np.ones((3, 3))
    settings = {"adjacency": np.eye(3, k=1, dtype=bool), "background_rate": np.full(3, 1e-5)}
    if family == "geometric":
        settings |= {"weight": 9 * square, "decay": 0.1 * square, "background_weight": np.ones(3)}
        return nc.Graph(**settings), naive.geometric(**settings)
    settings |= {"follow": 0.8 * square, "delay": 12 * square, "spread": 0.2 * square}
    return nc.DelayedGraph(**settings, max_delay=50), naive.delayed(**settings, max_delay=50)


@pytest.mark.parametrize("family", problems.FAMILIES)
def test_the_forecast_is_the_model_run_forwards(family):
    (graph, hazard), now, horizon = path_of_three(family), 20, 40
    evidence = np.full((3, now, 1), NOTHING)
    evidence[0, 15] = CERTAIN
    window, _ = filled(nc.Onsets(), evidence, 100, graph=graph)
    rng, last = np.random.default_rng(0), np.tile([[15], [0], [0]], 20_000)
    first = np.full(last.shape, np.nan)
    for tick in range(now, now + horizon):
        changed = np.array([rng.random(20_000) < hazard(j, tick, last) for j in range(3)])
        last, first = np.where(changed, tick, last), np.fmin(first, np.where(changed, tick, np.nan))
    forecast = window.forecast(now, horizon)
    # The forecast leaves out that a geometric follower can answer one change twice.
    np.testing.assert_allclose(forecast.probability[:2], np.isfinite(first[:2]).mean(1), atol=0.02)
    assert forecast.probability[2] == pytest.approx(np.isfinite(first[2]).mean(), abs=0.08)
    ours = forecast.low[1], forecast.median[1], forecast.high[1]
    np.testing.assert_allclose(ours, np.nanpercentile(first[1], [5, 50, 95]), atol=2)
    assert (forecast.origin[2], forecast.leader[2], forecast.origin_tick[2]) == (0, 1, 15)


def test_a_forecast_near_a_row_is_the_whole_ones_for_all_that_edges_join_it_to():
    adjacency = np.zeros((5, 5), bool)
    adjacency[[0, 1, 3], [2, 2, 4]] = True
    evidence = np.full((5, 20, 1), NOTHING)
    evidence[[0, 1, 3], [15, 17, 16]] = CERTAIN
    graph = nc.DelayedGraph(adjacency, 0.6, 12, 0.2, 1e-5, max_delay=50)
    window, _ = filled(nc.Onsets(), evidence, 100, graph=graph)
    whole, near = window.forecast(20, 40), window.forecast(20, 40, near=[1])
    np.testing.assert_array_equal(np.array(near)[:, :3], np.array(whole)[:, :3])
    assert near.excited[2] == pytest.approx(1 - 0.4**2, abs=0.05)
    assert near.excited[4] == 0 < whole.excited[4]


@pytest.mark.parametrize("family", problems.FAMILIES)
def test_each_leader_is_blamed_by_its_share_of_the_hazard(family):
    graph, hazard = problems.fixed_graph(family, 3)
    evidence = np.full((3, 10, 1), NOTHING)
    evidence[[0, 1, 2], [4, 5, 6]] = CERTAIN
    window, _ = filled(nc.Onsets(), evidence, 100, graph=graph, hop=10)
    quiet, *alone = (hazard(2, 6, np.array(last)) for last in ([0, 0, 0], [4, 0, 0], [0, 5, 0]))
    added = (np.array(alone) - quiet) / (1 if family == "geometric" else 1 - quiet)
    causes = sorted(window.causes(2, 6, 6))
    assert [(cause.leader, cause.tick) for cause in causes] == [(0, 4), (1, 5)]
    np.testing.assert_allclose([c.probability for c in causes], added / (quiet + added.sum()), 1e-4)


def test_two_changes_in_a_span_are_blamed_as_one():
    evidence = np.full((3, 20, 1), NOTHING)
    evidence[[0, 0, 1, 1], [4, 6, 5, 7]] = CERTAIN
    graph = nc.Graph(np.eye(3, k=1, dtype=bool), 1.0, 0.1, 1.0, 0.1)
    window, _ = filled(nc.Onsets(), evidence, 100, graph=graph, hop=20)
    [cause] = window.causes(1, 5, 7)
    assert cause.probability == pytest.approx(0.5)  # the impulse and the background are equal


def test_late_data_inside_the_window_are_folded_in():
    window, rows = filled(nc.Onsets(), np.full((1, 200, 1), NOTHING), 100)
    window.write([0, 0], [50, 150], [1, 1], np.full((2, 1, 1), CERTAIN))
    window.sweep(rows)
    assert np.flatnonzero(window.probability(rows, 200)[0] > 0.99).tolist() == [150]


def test_a_row_that_does_not_exist_is_refused():
    window, _ = filled(nc.Onsets(), np.full((2, 5, 1), NOTHING), 10)
    for rows in ([2], [-1]):
        with pytest.raises(nc.InputError, match="rows must be from 0 to 1"):
            window.sweep(rows)


def test_a_geometric_followers_interval_counts_its_background():
    settings = {"adjacency": np.eye(2, k=1, dtype=bool), "background_rate": np.array([1e-9, 0.03])}
    square = np.ones((2, 2))
    settings |= {"weight": 2 * square, "decay": 0.4 * square, "background_weight": np.ones(2)}
    evidence = np.full((2, 20, 1), NOTHING)
    evidence[0, 19] = 2 * CERTAIN
    window, _ = filled(nc.Onsets(), evidence, 100, graph=nc.Graph(**settings))
    hazard = naive.geometric(**settings)
    quiet = np.cumprod([1 - hazard(1, tick, np.array([19, 0])) for tick in range(20, 60)])
    exact = 20 + np.searchsorted((1 - quiet) / (1 - quiet[-1]), [0.05, 0.5, 0.95])
    forecast = window.forecast(20, 40)
    ours = forecast.low[1], forecast.median[1], forecast.high[1]
    np.testing.assert_allclose(ours, exact, atol=1)
