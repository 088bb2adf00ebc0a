"""Faults of clocks, rates and settings that were met on real streams."""

import json
from dataclasses import replace

import numpy as np
import pytest

from netcp_stream import Engine, EngineSettings, Packet
from netcp_stream.wire import Decoder
from replay_tools import detect, open_recording
from tests.support.onsets import START_NS, final
from tests.support.streams import (
    NAMES,
    SECOND,
    Outcome,
    at,
    noise,
    of,
    packets,
    run,
    shifted,
    signals,
    span,
)

A, B, C, D, E = NAMES
DAY = 86_400


def field_input(data, name, **settings):
    path = data.parent / "field-inputs" / name
    if path.suffix != ".jsonl":
        return Outcome(None, list(detect(open_recording(path), EngineSettings(**settings))))
    decoder, lines = Decoder(), map(json.loads, path.read_text().splitlines())
    stream = [p for line in lines for p in decoder.decode(line["payload"].encode(), line["topic"])]
    return run(stream, None, preset=None)


@pytest.mark.parametrize(
    ("name", "changes"),
    [
        ("resent_overlap.jsonl", [("FROB", "22:32:52.9"), ("FROB", "22:33:12.8")]),
        ("gap_after_quake.mseed", [("GHIB", "22:32:16.6"), ("VARB", "22:32:17.0")]),
        ("zero_filled_gap.mseed", [("DYSA", "00:02:57.1"), ("DYSA", "00:03:06.2")]),
        ("zero_filled_gap.mseed", [("TOHR", "00:02:57.4"), ("TOHR", "00:03:05.5")]),
        ("slow_beside_fast.jsonl", [("amps", "06:05:00.0")]),
        ("slow_health_channels.mseed", [("FROB", "22:32:17.2")]),
    ],
)
def test_an_input_from_the_field_gives_its_changes_and_nobody_is_late(data, name, changes):
    def seconds(clock):
        return sum(float(part) * 60**k for k, part in enumerate(clock.split(":")[::-1]))

    outcome = field_input(data, name)
    for station, clock in changes:
        times = [a["time"][11:-1] for a in outcome.standing("change") if station in a["channel"]]
        assert min(abs(seconds(time) - seconds(clock)) for time in times) < 0.15
    assert ("late", "open") not in outcome.health()


def test_a_minimum_duration_moves_no_onset_from_the_field(data):
    changes = field_input(data, "min_duration_onset.mseed", min_duration=1).alerts("change")
    firsts = {change["channel"][3:7]: change["time"][17:21] for change in reversed(changes)}
    assert float(firsts["EADB"]) == pytest.approx(15.5, abs=0.15)
    assert float(firsts["CCRB"]) == pytest.approx(18.5, abs=0.15)
    assert min(change["time"][17:21] for change in changes) >= "15.2"


@pytest.mark.parametrize("alter", [lambda x: x + 1, lambda x: 1.01 * x, lambda x: x.round(-1)])
def test_a_near_copy_is_no_clock_step(alter):
    stream = packets()
    again = [replace(p, samples=alter(p.samples)) for p in stream if of(p, A, 32, 39)]
    outcome = run([*stream[:780], *again, *stream[780:]])
    assert outcome.finds_only_the_front()
    assert (outcome.stats["conflict"], outcome.stats["clock_step"]) == (len(again), 0)


def readings(length, names="abc"):
    values = np.random.default_rng(0).normal(20, 0.1, (len(names), length)).round(1)
    values[:, length - 200 :] += 3
    return packets(values, list(names), length=1, rate=1.0)


@pytest.mark.parametrize("error", [DAY, 200, -200])
def test_rounded_readings_are_taken_again_after_a_wrong_clock(error):
    stream = [shifted(p, error * (300 <= at(p) < 360)) for p in readings(1200)]
    outcome = run(stream, None, preset="process")
    assert all(1000 in outcome.onsets(name) for name in "abc")
    assert outcome.stats["samples"] > 3 * 1100


def test_long_records_from_one_station_at_a_time_are_healthy():
    samples, names = noise(130, 8), [f"XX.S{k}..HHZ" for k in range(8)]
    records = [
        p
        for k, name in enumerate(names)
        for p in packets(samples[k : k + 1], [name], length=900 + 37 * k)
    ]
    outcome = run(sorted(records, key=lambda packet: packet.end_ns), None)
    assert outcome.health() == []


@pytest.mark.parametrize("slow", [1, 3])
def test_slow_channels_move_neither_the_time_nor_the_hops(slow):
    extra = packets(noise(0.07, slow), [f"XX.V{k}..VMZ" for k in range(slow)], 1, rate=0.1)
    stream = sorted(packets(signals()[:2]) + extra, key=at)
    outcome = run(stream)
    assert outcome.health() == []
    assert outcome.engine.warning_outcomes["confirmed"] == 1
    assert outcome.stats["hops"] > 250


def test_a_flat_line_behind_an_outage_is_still_the_same_alert():
    samples = noise(60)
    samples[2, span(10, 60)] = 7
    stream = sorted(packets(samples), key=lambda p: 45 if of(p, C, 20, 45) else at(p))
    alerts = run(stream).alerts("health", C)
    assert len({(alert["id"], alert["revision"]) for alert in alerts}) == len(alerts)
    assert [a["condition"] for a in final(alerts, "health") if a["status"] == "open"] == ["flat"]


def test_a_network_whose_data_is_all_dropped_says_so():
    engine, alerts = run(packets(noise(100)), None).engine, []
    for second in range(80):
        again = Packet(NAMES, START_NS + second * SECOND, 100.0, noise(1, seed=second + 1))
        alerts += engine.feed(again, second * SECOND) + engine.poll(second * SECOND)
    assert Outcome(engine, alerts).health() == [("repeating", "open")] * 5


def test_a_renamed_channel_is_retired_and_its_place_is_given_up():
    stream = [replace(p, channels=("new",)) if of(p, E, 5) else p for p in packets()]
    for settings in ({"retire_after": 30}, {"max_channels": 5}):
        outcome = run(stream, None, **settings)
        assert outcome.health() == [("silent", "open"), ("silent", "retired")]
        assert [status.name for status in outcome.engine.channels()] == [A, B, C, D, "new"]
        assert len(outcome.onsets("new")) == 1


def test_other_settings_take_effect_on_a_checkpoint_and_lose_nothing_else():
    stream = packets()
    snapshot = run(stream[:780], None, sensitivity=1e-9).engine.snapshot()
    engine = Engine(EngineSettings(exclude=[B]))
    engine.restore(*snapshot)
    outcome = Outcome(engine, engine.feed_many((packet, None) for packet in stream[780:]))
    assert outcome.finds_only_the_front([A, C, D, E])
    assert [status.name for status in engine.channels()] == [A, C, D, E]
    assert outcome.alerts(channel=B) == []
