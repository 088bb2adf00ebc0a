"""From recordings to a graph, on networks whose edges are known."""

from dataclasses import replace

import numpy as np
import pytest

import netcp_core as nc
from netcp_core.errors import InputError
from netcp_stream.detectors.registry import detector_of
from netcp_stream.presets import get_preset
from replay_tools import open_recording
from replay_tools.fitting import FitSettings, Watcher, fit_recordings, stretches
from replay_tools.fitting.warm_start import starting_draws
from replay_tools.synthetic import START_NS, wave_network
from tests.support.graphs import known_graph
from tests.support.recordings import array_recording

YEAR_NS = 365 * 86_400 * 10**9
BRIEF = FitSettings(chains=2, sweeps=400)


@pytest.fixture(scope="module")
def network():
    return wave_network(4, 400, rate=50, seed=1)


@pytest.fixture(scope="module")
def recording(network, tmp_path_factory):
    return open_recording([network.write(tmp_path_factory.mktemp("fit") / "network.mseed")])


def test_runs_until_the_chains_agree_and_gives_edges_in_seconds(network, recording):
    fit = fit_recordings([recording])
    assert fit.graph.likely_edges() == set(network.edges)
    assert (fit.graph.diagnostics.stopped, fit.graph.diagnostics.agreed) == ("agreed", True)
    for edge in fit.graph.edges[: len(network.edges)]:
        assert 0.6 < edge.delay_low < edge.delay < edge.delay_high < 1.5
        assert edge.delay == pytest.approx(1.0, abs=0.12)
        assert edge.follow_probability > 0.7


def test_a_spent_budget_is_reported_as_such(recording):
    fit = fit_recordings([recording], FitSettings(budget=1e-9))
    assert (fit.graph.diagnostics.stopped, fit.graph.diagnostics.agreed) == ("budget", False)
    assert "budget ran out" in fit.why_stopped


def test_an_interrupt_keeps_what_was_sampled(network, recording):
    class Impatient(Watcher):
        def sampling(self, progress):
            if progress.sweeps > 700:
                raise KeyboardInterrupt

    fit = fit_recordings([recording], FitSettings(sweeps=10**7), Impatient())
    assert fit.graph.diagnostics.stopped == "interrupted"
    assert fit.graph.likely_edges() == set(network.edges)


def test_a_fit_cut_short_keeps_as_much_as_one_planned_to_end_there(recording):
    class Impatient(Watcher):
        def sampling(self, progress):
            if progress.sweeps > 300:
                raise KeyboardInterrupt

    settings = replace(BRIEF, preset="raw", end="10", sweeps=10**9, burn_in=100)
    cut = fit_recordings([recording], settings, Impatient()).posterior
    whole = fit_recordings([recording], replace(settings, sweeps=cut.sweeps)).posterior
    np.testing.assert_array_equal(cut.edge_trace, whole.edge_trace)
    np.testing.assert_array_equal(cut.draws.parameters, whole.draws.parameters)


def test_forbidden_and_required_edges_hold(network, recording):
    first, second, _, last = network.names
    settings = replace(BRIEF, forbid=[f"{first}:{second}"], require=[f"{last}:{first}"])
    probability = fit_recordings([recording], settings).posterior.edge_probability
    assert (probability[0, 1], probability[3, 0]) == (0, 1)


def test_events_years_apart_give_one_graph_and_the_years_cost_nothing(tmp_path):
    for k in range(8):
        event = wave_network(2, 30, 50, seed=k, together=True, start_ns=START_NS + k * YEAR_NS)
        event.write(tmp_path / f"{k}.mseed")
    fit = fit_recordings([open_recording([tmp_path])], BRIEF)
    assert fit.graph.likely_edges() == set(event.edges)
    assert len(fit.stretches) == 8
    assert fit.seconds == pytest.approx(8 * 30, rel=0.05)


def test_separate_recordings_match_their_channels_by_name(network, recording):
    halves = [recording.select(network.names[2:]), recording.select(network.names[:2])]
    fit = fit_recordings(halves, BRIEF)
    assert fit.graph.likely_edges() == {network.edges[0], network.edges[2]}


def test_only_ticks_that_could_hold_an_onset_are_kept(recording):
    [stretch] = fit_recordings([recording], replace(BRIEF, start="100", end="300")).stretches
    assert stretch.ticks.length == pytest.approx(200 / 0.04, abs=2)
    assert 0 < sum(map(len, stretch.ticks.ticks)) < 0.05 * 4 * stretch.ticks.length


def test_the_raw_preset_hands_the_sampler_the_papers_statistics(tmp_path):
    y = np.random.default_rng(0).standard_normal((2, 300))
    y[0, 100:110] = np.nan
    recording = array_recording(tmp_path / "y.npy", y, rate=256 / 3)
    [stretch] = fit_recordings([recording], FitSettings("raw", sweeps=5)).stretches
    np.testing.assert_allclose(stretch.ticks.statistics, nc.AR().statistics(y))


def test_too_much_for_the_raw_preset_is_refused(recording, monkeypatch):
    monkeypatch.setattr(stretches, "MAX_NUMBERS", 10_000)
    with pytest.raises(InputError, match="too much data for the raw preset"):
        fit_recordings([recording], FitSettings("raw"))


def test_one_dead_channel_gives_an_empty_graph(tmp_path):
    recording = array_recording(tmp_path / "y.npy", np.zeros((1, 3000)), rate=100)
    assert fit_recordings([recording], BRIEF).graph.edges == ()


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"start": "9000"}, "runs from 2024-01-01"),
        ({"start": "20", "end": "10"}, "--start and --end"),
        ({"end": "teatime"}, "teatime"),
        ({"positions": {"elsewhere": (0, 0)}}, "none of the channels"),
        ({"channels": ["XX*"]}, r"SY\.S0"),
    ],
)
def test_settings_that_do_not_suit_the_data_are_refused(recording, settings, message):
    with pytest.raises(InputError, match=message):
        fit_recordings([recording], FitSettings(**settings))


def test_a_warm_start_keeps_the_earlier_preset_and_unlearns_a_wrong_graph(network, recording):
    backwards = known_graph(network.names[:3], [edge[::-1] for edge in network.edges[:2]])
    backwards = replace(backwards, preset=backwards.preset.replace(horizon=7.0))
    graph = fit_recordings([recording], FitSettings("seismic", warm_start=backwards)).graph
    assert graph.preset.horizon == 7.0
    assert graph.likely_edges() == set(network.edges)


def test_a_warm_start_renumbers_the_channels_or_says_why_it_cannot(caplog):
    earlier = known_graph("abc", ["ab", "bc"])
    draws = starting_draws(earlier, ["new", "b", "a"], earlier.preset, earlier.draws.impulse)
    assert (draws.channels, draws.leader.tolist(), draws.follower.tolist()) == (3, [2], [1])
    eeg = get_preset("eeg")
    assert starting_draws(earlier, "abc", eeg, detector_of(eeg).impulse()) is None
    assert "another tick" in caplog.text
