"""A chain whose sweeps are cut into parts, and what is sent to the workers that run them."""

import itertools
import pickle
from concurrent.futures import Future

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

import netcp_core as nc
from netcp_core.batch import distributed
from netcp_core.batch.distributed import assign_parts
from tests.core import naive, problems


@given(arrays(bool, (6, 6)), arrays(int, (2, 6), elements=st.integers(2, 50)), st.integers(2, 5))
def test_no_two_parts_share_an_edge_or_a_follower(leads, work, parts):
    for part in assign_parts(*np.nonzero(leads), work, parts):
        assert set(part) <= set(range(parts + 1))
        for one, other in itertools.permutations(range(6), 2):
            if leads[one, other] or (leads[one] & leads[other]).any():
                assert part[one] == part[other] or parts in (part[one], part[other])


def test_a_line_of_channels_in_any_order_loses_one_to_each_cut():
    line = np.random.default_rng(0).permutation(40)
    part = assign_parts(line[:-1], line[1:], np.full((1, 40), 9), 4)
    assert np.bincount(part.ravel()).tolist() == [10, 9, 9, 9, 3]


def test_recordings_need_no_cut_however_dense_the_graph():
    part = assign_parts(*np.triu_indices(5, k=1), np.full((4, 5), 9), 2)
    assert part.tolist() == [[0] * 5] * 2 + [[1] * 5] * 2


def test_a_learned_graph_in_parts_matches_enumeration():
    segments, log_likelihood = problems.SEGMENTS["onsets"]
    y, priors = problems.cascade("onsets", 3, 4), problems.graph_priors("delayed", 3, 4)
    impulse = problems.IMPULSES["delayed"]
    posterior = nc.fit(y, segments, impulse=impulse, chains=1, sweeps=3000, parts=3)
    changes = naive.change_probability(y, log_likelihood, sum(joint for _, joint in priors))
    # Four standard errors of a probability of a half, if every other sweep is a fresh draw.
    np.testing.assert_allclose(posterior.change_probability, changes, atol=0.057)
    edges = naive.edge_probability(y, log_likelihood, priors)
    np.testing.assert_allclose(posterior.edge_probability, edges, atol=0.057)


def test_each_recording_keeps_its_own_changes():
    onsets = [[[5, 40], [9], []], [[], [3, 17, 25], [29]]]
    recordings = [np.full((3, length), -np.inf) for length in (50, 30)]
    for evidence, ticks in zip(recordings, onsets, strict=True):
        for channel in range(3):
            evidence[channel, ticks[channel]] = 60.0
    posterior = nc.fit(recordings, nc.Onsets(), sweeps=20, parts=4)
    np.testing.assert_array_equal(posterior.change_probability, np.hstack(recordings) > 0)
    np.testing.assert_array_equal(posterior.count_trace, np.tile([2, 4, 1], (2, 16, 1)))
    assert len(posterior.draws) == 2 * 16


class ForgetfulWorker:
    """Runs pickled tasks at once, with a memory of its own that it loses at task `restart`."""

    def __init__(self, monkeypatch, restart):
        self.monkeypatch, self.restart, self.known, self.sizes = monkeypatch, restart, {}, []

    def submit(self, *task):
        sent, future = pickle.dumps(task), Future()
        self.sizes.append(len(sent))
        if len(self.sizes) == self.restart:
            self.known = {}
        with self.monkeypatch.context() as inside:
            inside.setattr(distributed, "_known", self.known)
            inside.setattr(distributed, "_last_received", [])
            function, *arguments = pickle.loads(sent)
            future.set_result(function(*arguments))
        return future


def test_the_data_go_to_a_worker_once_and_again_if_it_restarts(monkeypatch):
    truth, worker = nc.simulate_scenario("S1", "mean", 400), ForgetfulWorker(monkeypatch, 30)
    settings = {"chains": 1, "sweeps": 20, "parts": 2}
    remote = nc.fit(truth.y, truth.segments, executor=worker, **settings)
    local = nc.fit(truth.y, truth.segments, **settings)
    np.testing.assert_array_equal(remote.change_probability, local.change_probability)
    heavy = np.flatnonzero(np.array(worker.sizes) > truth.y.nbytes)
    assert 0 < np.sum(heavy < 29) <= 2 and 0 < np.sum(heavy >= 29) <= 2
