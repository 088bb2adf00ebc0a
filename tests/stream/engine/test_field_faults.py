"""Faults of clocks, rates and settings that were met on real streams."""

from dataclasses import replace
from itertools import product

import numpy as np
import pytest

from netcp_stream import Engine, EngineSettings, Packet
from netcp_stream.wire import Decoder
from replay_tools import detect, open_recording
from tests.support.field import level, messages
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
from tests.support.waveforms import obspy

A, B, C, D, E = NAMES
DAY = 86_400


def excerpt(path, stations, first, seconds):
    """The vertical traces of these stations, for `seconds` from `first`."""
    traces, start = obspy.read(path), obspy.UTCDateTime(first)
    kept = [each for each in traces if each.stats.station in stations.split()]
    vertical = [each for each in kept if each.stats.channel[-1] in "Z1"]
    return obspy.Stream(vertical).slice(start, start + seconds).copy()


def parkfield(data, stations, seconds, after=0):
    return excerpt(data / "parkfield/raw.mseed", stations, f"2004-09-28T22:32:{after:02}", seconds)


def detected(traces, folder, **settings):
    traces.write(folder / "excerpt.mseed", "MSEED")
    recording = open_recording(folder / "excerpt.mseed")
    return Outcome(None, list(detect(recording, EngineSettings(**settings))))


def assert_changes(outcome, changes):
    """Each of these stands, as a station and a time of day, and no channel was called late."""

    def seconds(clock):
        return sum(float(part) * 60**k for k, part in enumerate(clock.split(":")[::-1]))

    for station, clock in changes:
        times = [a["time"][11:-1] for a in outcome.standing("change") if station in a["channel"]]
        assert min(abs(seconds(time) - seconds(clock)) for time in times) < 0.15
    assert ("late", "open") not in outcome.health()


def test_seconds_that_are_sent_again_with_other_values_hide_no_later_change(data):
    (trace,) = parkfield(data, "FROB", 53, after=25)
    stream = packets(trace.data[None], [trace.id], 10, 20.0, trace.stats.starttime.ns)
    again = [replace(packet, samples=packet.samples + 1) for packet in stream[24:38]]
    outcome = run([*stream[:38], *again, *stream[38:]], None, preset=None)
    assert outcome.stats["conflict"] == len(again)
    assert_changes(outcome, [("FROB", "22:32:52.9"), ("FROB", "22:33:12.8")])


def test_a_gap_after_an_earthquake_is_no_evidence_against_it(data, tmp_path):
    stations = "EADB VARB JCSB GHIB"
    traces = parkfield(data, stations, 22) + parkfield(data, stations, 20, after=40)
    assert_changes(detected(traces, tmp_path), [("GHIB", "22:32:16.6"), ("VARB", "22:32:17.0")])


def test_a_gap_that_was_filled_with_zeros_hides_no_later_change(data, tmp_path):
    path = data / "bardarbunga/bardarbunga_20140824.mseed"
    traces = excerpt(path, "DYSA TOHR", "2014-08-24T00:02:25.15", 80)
    for trace in traces:
        trace.data[2300:2500] = 0
    outcome = detected(traces, tmp_path)
    assert_changes(outcome, [("DYSA", "00:02:57.1"), ("DYSA", "00:03:06.2")])
    assert_changes(outcome, [("TOHR", "00:02:57.4"), ("TOHR", "00:03:05.5")])


def test_a_stations_slow_health_channels_make_nobody_late(data, tmp_path):
    traces, random = parkfield(data, "EADB FROB VARB", 120), np.random.default_rng(0)
    rates = {"LCQ": 1, "VM1": 0.1, "VEA": 0.1, "ACE": 1 / 60}
    for trace, (code, rate) in product(list(traces), rates.items()):
        slow = trace.copy()
        slow.data = random.integers(90, 100, round(120 * rate), np.int32)
        slow.stats.channel, slow.stats.sampling_rate = code, rate
        traces += slow
    assert_changes(detected(traces, tmp_path), [("FROB", "22:32:17.2")])


def test_a_slow_sensor_beside_a_fast_one_is_not_late():
    fast = messages("plant/amps", 1, level(7, 0.2, 380, step=2, at=300))
    decoder, sent = Decoder(), sorted(fast + messages("plant/room", 30, level(18, 0.1, 13)))
    stream = [p for _, topic, payload in sent for p in decoder.decode(payload.encode(), topic)]
    assert_changes(run(stream, None, preset=None), [("amps", "06:05:00.0")])


def test_a_minimum_duration_moves_no_onset(data, tmp_path):
    traces = parkfield(data, "EADB CCRB VARB", 38)
    changes = detected(traces, tmp_path, min_duration=1).alerts("change")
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
