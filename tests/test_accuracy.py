"""The accuracy that the manual promises, on real recordings and on simulated ones."""

from dataclasses import replace

import numpy as np
import pytest

from benchmarks import events, forecasts, picks, plant, scales, seizures
from netcp_stream.channels.names import station_of
from netcp_stream.message import parse_time
from replay_tools import FitSettings, fit_recordings, open_recording
from replay_tools.synthetic import wave_network
from tests.support.recordings import array_recording


@pytest.mark.parametrize(("name", "share"), [("ncedc", 0.94), ("alpine-fault", 0.66)])
def test_analysts_picks_are_found(data, name, share):
    figures = picks.our_score(picks.open_set(data / name)).summary()
    assert figures["found_share"] >= share
    assert figures["false_per_channel_hour"] <= 10
    assert figures["median_onset_error"] <= 0.02
    assert figures["median_delay"] <= 0.5
    assert figures["alerts_per_found_pick"] <= 3


@pytest.mark.parametrize(("name", "origin"), events.OPENEEW.items())
def test_an_earthquake_on_cheap_accelerometers_is_an_event(data, name, origin):
    alerts = events.alerts_on(data / "openeew" / name)
    soon = [a for a in alerts if 0 <= parse_time(a["time"]) - parse_time(origin) <= 60e9]
    assert len({station_of(a["channel"]) for a in soon if a["kind"] == "change"}) >= 3
    assert any(alert["kind"] == "event" for alert in soon)


def test_a_great_earthquake_is_raised_on_the_devices_where_it_swells(data):
    delays = scales.swell_delays(data)
    assert all(-10 < delays[name][1] <= 10 for name in ("004.x", "006.x"))


def test_icequakes_are_events_of_their_own(data):
    found, unmatched = scales.matched(scales.icequake_events(data), data)
    assert found >= 0.45
    assert unmatched <= 0.15


def test_a_seizure_is_one_event_and_the_bursts_before_it_are_none(data):
    ((_, issued),) = seizures.engine_events(data / "eeg/seizure_8ch.edf")
    assert 0 <= issued - 163.4 <= 30


def test_a_pumps_valve_is_noticed_with_few_false_alerts(data):
    runs = list(data.glob("skab/valve1/*"))
    found, labelled, false, hours = plant.judge(runs, plant.alert_times)
    assert plant.score(runs, plant.netcp_alarms) >= 48
    assert found >= 0.4 * labelled
    assert false <= 5 * hours


def test_a_fitted_graph_warns_of_wave_fronts_with_confidence(tmp_path):
    training = open_recording([wave_network(4, 1500, interval=20).write(tmp_path / "waves.mseed")])
    graph = fit_recordings([training], FitSettings(sweeps=1000)).graph
    network = wave_network(4, 400, seed=1, interval=20)
    warnings = forecasts.run(network.packets(), graph.preset, graph).alerts
    best = [
        max(
            (
                alert["probability"]
                for alert in warnings
                if (alert["kind"], alert["channel"]) == ("warning", name)
                and 0 < onset - parse_time(alert["issued"]) < 5e9
            ),
            default=0,
        )
        for name in network.names[1:]
        for onset in network.onsets[name]
    ]
    assert np.mean(np.array(best) >= 0.85) >= 0.9


def test_independent_quiet_and_dead_channels_get_no_edges(tmp_path):
    network = wave_network(8, 1200, line=1, interval=60)
    network = replace(network, amplitudes=network.amplitudes * [1, 1, 1, 1, 0, 0, 0, 0])
    samples = np.concatenate([block.samples for block in network.blocks()], axis=1)
    samples[6:] = 0
    recording = array_recording(tmp_path / "waves.npy", samples, network.rate)
    edges = fit_recordings([recording], FitSettings(sweeps=3000)).posterior.edge_probability
    assert edges.max() < 0.5
    assert edges[~np.eye(8, dtype=bool)].mean() <= 0.05
