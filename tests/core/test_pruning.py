"""What the sampler skips, thins, replays or drops, on series too long to enumerate."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import netcp_core as nc
from netcp_core import state
from netcp_core.impulses.base import empty_network
from netcp_core.model.ticks import as_recordings
from netcp_core.sampler.candidates import Candidates
from netcp_core.sampler.chain import new_chain
from netcp_core.sampler.filter import resample
from netcp_core.sampler.graph_moves import channel_score
from netcp_core.sampler.lattice import build_lattice
from netcp_core.sampler.random import new_random
from tests.core import naive, problems

# Called from Python, the random number generator wraps round with a warning.
pytestmark = pytest.mark.filterwarnings("ignore:overflow encountered in scalar")


def test_skipping_and_thinning_leave_the_exact_posterior():
    y, rate = problems.late_bloomer(), 0.01
    alone = nc.Graph([[0]], 1.0, 0.5, 1.0, rate)
    posterior = nc.fit(y[None], nc.GaussianMean(1.0, 4.0), graph=alone, sweeps=20_000)
    exact = naive.lone_mean_changes(y, 1.0, 4.0, rate)
    np.testing.assert_allclose(posterior.change_probability[0], exact, atol=0.02)


@pytest.mark.parametrize("strays", [0, 1])
def test_plain_onsets_are_all_found_by_the_first_sweep(strays):
    """Each onset has two ticks. With or without a stray one first, some block ends between them."""
    evidence = np.full(60_000, -np.inf)
    evidence[1000::1000] = evidence[1001::1000] = 30.0
    evidence[1 : 1 + strays] = -10.0
    alone = nc.DelayedGraph([[0]], 0.5, 20.0, 0.1, 1e-5, 200)
    posterior = nc.fit(evidence[None], nc.Onsets(min_gap=20), graph=alone, chains=4, sweeps=1)
    assert posterior.count_trace.ravel().tolist() == [59] * 4


@pytest.mark.parametrize("impulse", problems.IMPULSES.values())
def test_replaying_blocks_gives_the_same_draws_as_keeping_them(impulse, monkeypatch):
    truth = nc.simulate_scenario("S1", "mean", 300)
    kept = nc.fit(truth.y, truth.segments, impulse=impulse, sweeps=50)
    monkeypatch.setattr(state, "MAX_INFLOW", 0)
    replayed = nc.fit(truth.y, truth.segments, impulse=impulse, sweeps=50)
    np.testing.assert_array_equal(replayed.change_probability, kept.change_probability)


@pytest.mark.parametrize("decay", [0.01, 0.1, 0.9])
def test_faded_impulses_move_the_log_prior_by_under_1e_5_a_change(decay):
    settings = {
        "adjacency": np.triu(np.ones((3, 3), bool), k=1),
        "weight": np.full((3, 3), 4.0),
        "decay": np.full((3, 3), decay),
        "background_weight": np.ones(3),
        "background_rate": np.full(3, 0.005),
    }
    graph, candidates = nc.Graph(**settings), Candidates.among(3)
    changes = nc.simulate_changes(graph, 3000, 0)
    lattice = build_lattice(as_recordings(np.zeros(changes.shape), nc.AR()), nc.AR())
    network = empty_network(nc.Geometric(), 3, candidates.leader, candidates.follower)
    candidates.set_to_draw(network, graph.draws(), 0)
    chain = new_chain(lattice, candidates, network, 2, new_random(0))
    for channel, ticks in enumerate(map(np.flatnonzero, changes)):
        chain.paths.count[channel] = ticks.size
        chain.paths.ticks[chain.paths.start[channel] :][: ticks.size] = ticks
    exact = np.log(naive.channel_prior(naive.geometric(**settings), 2, changes))
    score = channel_score(network, chain.paths, 2, chain.moves)
    assert score == pytest.approx(exact, abs=1e-5 * changes[:2].sum())


@given(st.lists(st.floats(1e-9, 1), min_size=3, max_size=30), st.integers(2, 10), st.integers(0, 2))
def test_resampling_keeps_the_reference_and_the_limit(masses, limit, reference):
    mass = np.array(masses)
    resample(mass, limit, 1e-12, reference, new_random(0))
    assert mass[reference] > 0
    assert np.count_nonzero(mass) <= limit
    assert mass.sum() == pytest.approx(sum(masses))


def test_resampling_is_unbiased():
    masses, random = np.array([0.5, 0.01, 0.2, 0.04, 0.15, 0.1]), new_random(0)
    draws = np.tile(masses, (4000, 1))
    for mass in draws:
        resample(mass, 3, 1e-12, -1, random)
    np.testing.assert_allclose(draws.mean(axis=0), masses, atol=0.008)
