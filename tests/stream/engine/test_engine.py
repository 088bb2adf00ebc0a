import itertools
import logging
from dataclasses import replace

import numpy as np
import orjson
import pytest

import netcp_core as nc
from netcp_core import InputError
from netcp_stream import Engine, EngineSettings, Packet
from netcp_stream.detectors.registry import with_detector
from netcp_stream.engine import Frontend
from netcp_stream.graph.file import GraphFile
from netcp_stream.message import parse_time
from netcp_stream.presets import get_preset
from replay_tools.synthetic import wave_network
from tests.support.onsets import SEISMIC, START_NS, delayed_graph, seconds
from tests.support.streams import (
    GRAPH,
    NAMES,
    ONSETS,
    SECOND,
    Outcome,
    at,
    clean,
    noise,
    of,
    packets,
    run,
    shifted,
    signals,
)

A, B, C, D, E = NAMES


def payloads(messages):
    return [message.payload() for message in messages if message.levels[0] != "graph"]


def troubled():
    """Loss, repeats, disorder, a clock that steps back and one that goes wrong."""
    rng = np.random.default_rng(3)
    stream = [p for p in packets() for _ in range(rng.choice(3, p=[0.01, 0.94, 0.05]))]
    stream.sort(key=lambda packet: at(packet) + rng.uniform(0, 0.5))
    return [shifted(p, -2 * of(p, B, 30) + 1800 * of(p, E, 25)) for p in stream]


def crowded():
    """An event on so many channels at once that their packets are judged in groups."""
    shape = {"line": 2, "together": True, "first": 9, "delay": 0.3, "start_ns": START_NS}
    network = wave_network(80, 12, **shape)
    graph = delayed_graph(network.names, [(k, k + 1) for k in range(0, 80, 2)], delay=0.3)
    return list(network.packets(channels=1)), graph


@pytest.mark.parametrize("case", ["troubled", "crowded", "raw"])
def test_batching_changes_no_message(case):
    stream, graph = crowded() if case == "crowded" else (troubled(), GRAPH)
    if case == "raw":
        stream, graph = packets(noise(3) / 50, length=3), None
    preset = "raw" if case == "raw" else "seismic"
    expected = run(stream, graph, preset=preset)
    assert case == "raw" or expected.alerts("lead_lag")
    for size in (1, 7):
        engine, messages = Engine(EngineSettings(preset), graph), []
        for first in range(0, len(stream), size):
            messages += engine.feed_many((p, first) for p in stream[first : first + size])
        assert payloads(messages + engine.flush()) == payloads(expected.messages)
        assert engine.stats == expected.stats


@pytest.mark.parametrize("graph", [GRAPH, None])
def test_restoring_a_snapshot_changes_no_message(graph, tmp_path):
    stream, messages = troubled(), []
    cuts = [0, 2, 3, 533, 641, 838, 851, 872, 899, 930, len(stream)]
    engine = Engine(EngineSettings(), graph)
    for first, end in itertools.pairwise(cuts):
        messages += engine.feed_many((packet, None) for packet in stream[first:end])
        state, arrays = engine.snapshot()
        engine.feed_many((packet, None) for packet in stream[end : end + 20])  # must not show
        np.savez(tmp_path / "arrays.npz", **arrays)
        engine = Engine(EngineSettings(), graph)
        with np.load(tmp_path / "arrays.npz", allow_pickle=False) as stored:
            engine.restore(orjson.loads(orjson.dumps(state)), dict(stored))
    assert payloads(messages + engine.flush()) == payloads(run(stream, graph).messages)


def test_an_unusable_snapshot_is_refused_and_leaves_the_engine_working():
    state, arrays = run(packets(noise(3))).engine.snapshot()
    for settings, cause in [({"preset": "eeg"}, "preset"), ({"source": "b"}, "source")]:
        with pytest.raises(InputError, match=cause):
            Engine(EngineSettings(**settings)).restore(state, arrays)
    engine = Engine(EngineSettings(), GRAPH)
    with pytest.raises(InputError, match="version 99"):
        engine.restore(state | {"v": 99}, arrays)
    for name in arrays.keys() - {"analysis.window.drive"}:  # which snapshots from 0.1 lack
        with pytest.raises(InputError):
            engine.restore(state, {key: arrays[key] for key in arrays if key != name})
    messages = engine.feed_many((packet, None) for packet in packets()) + engine.flush()
    assert payloads(messages) == payloads(clean().messages)


def test_an_alert_is_raised_by_the_packet_that_shows_it():
    engine, raised = Engine(EngineSettings(), GRAPH), []
    for packet in packets():
        for message in engine.feed(packet):
            if message.levels[:2] == ("alerts", "change") and message.body["revision"] == 0:
                assert message.body["channel"] == packet.channels[0]
                assert parse_time(message.body["issued"]) == packet.end_ns
                raised.append(at(packet) - ONSETS[packet.channels[0]])
    assert len(raised) == 5
    assert max(raised) < 0.25


def test_probabilities_cover_every_tick_and_peak_at_the_onset():
    ticks, current, forecast = {}, {}, {}
    for message in clean().messages:
        if message.levels == ("probabilities",):
            body = orjson.loads(message.payload())
            assert (body["v"], body["source"], body["tick"]) == (1, "main", 0.04)
            assert tuple(body["channels"]) == NAMES
            entry = body["channels"][C]
            ticks |= dict(enumerate(entry["ticks"], round(seconds(entry["start"]) / 0.04)))
            now = 0.04 * max(ticks)
            current[now], forecast[now] = entry["current"], entry["forecast"]
    assert list(ticks) == list(range(len(ticks)))
    assert len(ticks) >= 70 * 25 - 1
    assert 0.04 * max(ticks, key=ticks.get) == pytest.approx(ONSETS[C], abs=0.1)
    assert sum(ticks.values()) == pytest.approx(1, abs=0.2)
    assert 0 < max(current, key=current.get) - ONSETS[C] < 1
    assert max(p for now, p in forecast.items() if now < ONSETS[C]) > 0.85
    assert max(p for now, p in forecast.items() if now < ONSETS[A] - 1) < 0.3


def test_the_raw_window_agrees_with_the_batch_fit(data):
    y = np.loadtxt(data / "parkfield/processed.csv", delimiter=",", skiprows=1).T
    names, preset = [f"s{k}" for k in range(7)], get_preset("raw", [20.0])
    graph = nc.Graph(np.eye(7, k=1, dtype=bool), 5.0, 0.1, 1.0, 0.005)
    batch = nc.fit(y, nc.AR(order=1), graph=graph, sweeps=600, burn_in=100).change_probability
    stream = packets(y, names, length=5, rate=20.0)
    outcome = run(stream, GraphFile.from_draws(names, graph.draws(), preset), preset="raw")
    settled = np.full(y.shape, np.nan)
    for message in outcome.messages:
        if message.levels == ("probabilities",):
            for name, entry in message.body["channels"].items():
                first = round(seconds(entry["start"]) * 20)
                settled[names.index(name), first : first + len(entry["ticks"])] = entry["ticks"]
    assert np.corrcoef(settled.ravel(), batch.ravel())[0, 1] >= 0.95


def test_linked_raw_channels_do_not_talk_each_other_into_a_sure_change():
    names, preset = list("abcd"), get_preset("raw", [20.0])
    preset = with_detector(preset, settings={"alpha": 0.7, "beta": 0.7, "delta": 0.01})
    graph = nc.Graph(np.eye(4, k=1, dtype=bool), 10.0, 0.25, 1.0, 0.01)
    stream = packets(np.random.default_rng(0).normal(size=(4, 1500)), names, length=5, rate=20.0)
    outcome = run(stream, GraphFile.from_draws(names, graph.draws(), preset), preset=preset)
    assert outcome.engine.stats["samples"] == 6000
    assert [alert for alert in outcome.alerts("change") if alert["probability"] > 0.9] == []


def test_one_packet_longer_than_the_window_gives_the_same_onsets():
    assert run([Packet(NAMES, START_NS, 100.0, signals())]).finds_only_the_front()


def test_a_graph_is_swapped_between_two_packets():
    stream = packets()
    engine = Engine(EngineSettings(), delayed_graph(NAMES, [(1, 0), (1, 2)]))
    engine.feed_many((packet, None) for packet in stream[:700])
    [told] = engine.set_graph(GRAPH)
    assert told.levels == ("graph", "main")
    assert told.body["removed"] == [{"leader": B, "follower": A}]
    assert [edge["leader"] for edge in told.body["added"]] == [A, C, D]
    with pytest.raises(InputError, match="tick"):
        engine.set_graph(replace(GRAPH, preset=SEISMIC.replace(tick=0.08)))
    outcome = Outcome(engine, engine.feed_many((packet, None) for packet in stream[700:]))
    assert len(outcome.standing("lead_lag")) == 4


def test_channels_missing_from_either_side_run_without_edges_and_are_named(caplog):
    with caplog.at_level(logging.WARNING):
        outcome = run(packets(names=[A, B, "XX.NEW..HHZ", D, E]))
    assert len(outcome.onsets("XX.NEW..HHZ")) == 1
    assert {alert["channel"] for alert in outcome.standing("lead_lag")} == {B, E}
    told = [message.body for message in outcome.messages if message.levels[0] == "graph"][-1]
    assert (told["unknown"], told["absent"]) == (["XX.NEW..HHZ"], [C])
    assert "XX.NEW..HHZ" in caplog.text and C in caplog.text


@pytest.mark.parametrize("level", [1, 2])
def test_shedding_saves_sweeps_and_still_finds_the_onsets(level):
    engine = Engine(EngineSettings(), GRAPH)
    engine.shed(level)
    outcome = Outcome(engine, engine.feed_many((packet, None) for packet in packets()))
    assert outcome.finds_only_the_front()
    assert engine.stats["sweeps"] < 0.55 / level * clean().stats["sweeps"]
    assert engine.stats["sweeps_shed"] > clean().stats["sweeps_shed"] == 0


def test_an_awkward_name_stays_as_it_is():
    name = 'a/+#<b> "=SUM(A1)"\n'
    outcome = run(packets(names=[name]), None)
    [message, *_] = [message for message in outcome.messages if message.is_alert]
    assert message.levels == ("alerts", "change", name)
    assert orjson.loads(message.payload())["channel"] == name


@pytest.mark.parametrize(
    ("names", "rate", "expected"),
    [(NAMES, 100, "seismic"), (["FP1-F7", "F7-T7"], 256, "eeg"), (["flow", "heat"], 1, "process")],
)
def test_the_preset_is_chosen_from_the_data(names, rate, expected, caplog):
    with caplog.at_level(logging.INFO):
        outcome = run(packets(noise(1), names, rate=rate, length=5), None, preset=None)
    assert outcome.engine.preset.name == expected
    assert expected in caplog.text
    assert outcome.stats["samples"] == 100 * len(names)


def test_samples_count_while_the_preset_is_still_open():
    engine = Engine()
    engine.feed(packets()[0])
    assert (engine.preset, engine.stats["samples"]) == (None, 25)


@pytest.mark.parametrize(
    ("settings", "expected"),
    [
        ({}, ["N.A..HHZ", "N.B..HHE"]),
        ({"channels": ["*E"]}, ["N.A..HHE", "N.B..HHE"]),
        ({"exclude": ["*Z", "N.B*"]}, ["N.A..HHE", "N.A..HHN"]),
    ],
)
@pytest.mark.parametrize("together", [False, True])
def test_channel_selection(settings, expected, together):
    names = ("N.A..HHE", "N.A..HHZ", "N.A..HHN", "N.B..HHE")
    stream = (
        [Packet(names, START_NS, 100.0, noise(30, 4))] if together else packets(noise(30), names)
    )
    outcome = run(stream, None, **settings)
    assert [status.name for status in outcome.engine.channels()] == expected
    assert outcome.health() == []


@pytest.mark.parametrize(
    ("changes", "reason"),
    [
        ({"channels": ("one too many",)}, "channel_limit"),
        ({"rate": 0.001}, "rate_too_low"),
        ({"rate": 0.2, "samples": np.zeros((1, 10_000))}, "too_long"),
        ({"rate": float("nan")}, "bad_time"),
        ({"start_ns": 2**63}, "bad_time"),
    ],
)
def test_past_a_limit_a_packet_is_refused_and_counted(changes, reason):
    stream = packets(noise(2))
    outcome = run([*stream[:20], replace(stream[20], **changes), *stream[20:]], max_channels=5)
    assert (outcome.stats[reason], outcome.stats["samples"]) == (1, 1000)


@pytest.mark.parametrize(
    "bad", [{"preset": "x"}, {"sensitivity": 0}, {"seed": -1}, {"max_channels": 0}]
)
def test_bad_settings_are_refused_at_once(bad):
    with pytest.raises(InputError, match=next(iter(bad))):
        EngineSettings(**bad)


def test_the_frontend_alone_gives_evidence_at_the_onsets():
    frontend, evidence = Frontend(SEISMIC), np.full((5, 70 * 25 + 1), -np.inf)
    for block in frontend.blocks(packets()):
        for k, row in enumerate(block.rows):
            first, count = block.first_ticks[k] - START_NS // (SECOND // 25), block.counts[k]
            evidence[row, first : first + count] = block.statistics[k, :count, 0]
    assert frontend.names == list(NAMES)
    assert 0.04 * evidence.argmax(axis=1) == pytest.approx(list(ONSETS.values()), abs=0.1)
