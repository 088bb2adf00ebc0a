"""What is done for speed, beside what it stands in for."""

import numpy as np
import pytest

import netcp_core as nc
from netcp_core import elementary
from netcp_core.model.ticks import as_recordings
from netcp_core.sampler.lattice import CHANGE_COST, build_lattice
from netcp_stream.engine.analysis import TOLERANCE
from tests.core import naive, problems
from tests.core.problems import filled


def test_the_logarithm_and_exponential_are_as_close_as_they_say():
    for power in np.random.default_rng(0).uniform(-700, 700, 500):
        assert elementary.exp(power) == pytest.approx(np.exp(power), rel=1e-8, abs=0)
        assert elementary.log(x := np.exp(power / 10)) == pytest.approx(np.log(x), abs=2e-13)


@pytest.mark.parametrize("alpha, beta, delta", [(1.0, 1.0, 1.0), (0.05, 1e-3, 30.0)])
def test_densities_taken_many_at_once_are_the_models(alpha, beta, delta):
    y = np.random.default_rng(0).normal(size=14) * np.repeat([0.3, 4.0], 7)
    y[9] = np.nan
    segments, twin = nc.AR(1, alpha, beta, delta), naive.autoregression(1, alpha, beta, delta)
    lattice = build_lattice(as_recordings(y, segments), segments)
    assert lattice.densities
    for stop in range(1, 15):
        whole = twin(y[:stop], np.zeros(stop, bool))
        for start in range(stop):
            before = twin(y[:start], np.zeros(start, bool)) if start else 0.0
            split = twin(y[:stop], np.arange(stop) == start) - before if start else whole
            level = np.log(lattice.levels[lattice.row[stop] + start], dtype=float)
            ours = level + lattice.best[stop] - lattice.best[start] + CHANGE_COST
            assert level < -79 or ours == pytest.approx(split, abs=1e-6)


def window_of(segments, y, hop, tolerance, graph=None, length=800):
    statistics = segments.statistics(y)
    return filled(segments, statistics, length, graph=graph, hop=hop, tolerance=tolerance)[0]


def within_ten_ticks(probability):
    return np.convolve(probability, np.ones(11), "same")


@pytest.mark.parametrize("hop", [5, 64])
@pytest.mark.parametrize("signal", ["late bloomer", "steps"])
def test_merging_ticks_moves_no_change_by_more_than_is_stated(signal, hop):
    levels = np.repeat([0.0, 3.0, 2.0, 2.6, -1.0], 109)
    steps = levels + np.random.default_rng(0).normal(size=545)
    y = steps if signal == "steps" else problems.late_bloomer()[:545]
    window = window_of(nc.GaussianMean(1.0, 4.0), y[None], hop, TOLERANCE)
    merged, exact = window.probability([0], 545)[0], naive.lone_mean_changes(y, 1.0, 4.0, 0.01)
    assert np.abs(within_ten_ticks(merged) - within_ten_ticks(exact)).max() < 0.05
    assert (np.diff(merged) == 0).mean() > 0.2  # Ticks were indeed merged.


def test_a_lone_change_is_weighed_exactly():
    segments, log_likelihood = problems.SEGMENTS["mean"]
    y, outcomes = problems.observations("mean", 1, 8), naive.every_outcome(1, 8)
    joint = naive.likelihoods(y, log_likelihood) * naive.prior(lambda *_: 0.01, outcomes)
    exact = outcomes[0, 2:6].any(axis=0) @ joint / joint.sum()
    assert window_of(segments, y, 8, 0.0).weigh(0, 2, 5) == pytest.approx(exact, rel=1e-5)


def test_totals_leave_out_what_the_window_does_not_hold():
    y = np.arange(30.0)[None]
    totals = window_of(nc.GaussianMean(), y, 7, 0.0, length=20).totals([0], [[0, 15, 99]])
    assert totals[0, :, :2].tolist() == [[5, y[0, 10:15].sum()], [15, y[0, 15:].sum()]]


@pytest.mark.parametrize("tolerance", [-0.1, 1.0, np.nan])
def test_a_tolerance_that_is_no_probability_is_refused(tolerance):
    with pytest.raises(nc.InputError, match="tolerance"):
        nc.Window(nc.AR(), 10, 0.01, tolerance=tolerance)
