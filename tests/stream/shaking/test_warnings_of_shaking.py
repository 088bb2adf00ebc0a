"""Thresholds on waveforms: measured, and foreseen."""

import csv
from dataclasses import replace
from functools import cache

import numpy as np
import pytest

from netcp_stream import Engine, EngineSettings, Threshold
from netcp_stream.channels.gains import Gain
from netcp_stream.channels.stations import Position, Positions, read_stations
from netcp_stream.message import parse_time
from replay_tools import open_recording
from replay_tools.exports.tables import alert_table
from tests.support.onsets import final, seconds
from tests.support.streams import noise, packets, run, span

ORIGIN_NS = parse_time("2019-07-06T03:19:53.040Z")
NAMES = [f"XX.S{k}..HNZ" for k in range(4)]


def exceedances(samples, names=NAMES, **settings):
    return run(packets(samples, names), None, **settings).alerts("exceedance")


def in_a_row():
    """Accelerometers 15 km apart, with a noise of 0.5 mm/s²."""
    positions = Positions({name: (15.0 * k, 0.0) for k, name in enumerate(NAMES)})
    positions.gains = dict.fromkeys(NAMES, Gain(1e5, "m/s2"))
    return {"positions": positions, "thresholds": [Threshold("*", 0.1)]}


def test_a_threshold_bounds_the_swing_about_rest_on_any_component(caplog):
    samples = noise(40, 3) + np.array([[1e6], [-1e6], [5e4]])
    samples[0, span(8, 9)] = 0  # a converter's filling
    samples[2, span(20, 23)] -= 3000 * np.sin(np.arange(300) * 0.3)
    names = ["XX.A..HNZ", "XX.A..HNN", "XX.A..HNE"]
    first, *_, last = exceedances(samples, names, thresholds=[Threshold("A", 2000, -5)])
    assert (first["channel"], first["passed"], last["id"]) == (names[0], True, first["id"])
    assert 20 < seconds(first["time"]) < seconds(first["issued"]) <= 20.5
    assert (last["outcome"], last["peak"]) == ("late", pytest.approx(3100, abs=100))
    assert caplog.text.count("a low threshold raises nothing") == 1


@pytest.mark.parametrize("fault", ["spike", "step", "burst", "rail"])
def test_one_faulty_sensor_warns_nobody(fault):
    samples, wave = noise(30, 4), 3e5 * np.sin(np.arange(1000) * 0.1)
    faults = {
        "spike": 3e5 * np.eye(1, 1000)[0],
        "step": 3e5,
        "burst": wave,
        "rail": np.sign(wave) * 3e5,
    }
    samples[1, span(15, 25)] += faults[fault]
    assert {alert["channel"] for alert in exceedances(samples, **in_a_row())} == {NAMES[1]}


def test_nor_does_it_with_a_knock_at_a_neighbour():
    samples = noise(30, 4)
    samples[1, span(15, 25)] += 3e5 * np.sin(np.arange(1000) * 0.1)
    samples[2, span(16.5, 17.5)] *= 8
    assert {alert["channel"] for alert in exceedances(samples, **in_a_row())} == {NAMES[1]}


def test_strong_motion_at_two_sites_warns_the_others_with_no_event():
    samples, wave = noise(19, 4), np.sin(np.arange(400) * 0.15)
    samples[0, span(15, 19)] += 1e5 * wave
    samples[1, span(17, 19)] += 2e4 * wave[:200]
    outcome = run(packets(samples, NAMES), None, **in_a_row())
    likely = [it for it in outcome.alerts("exceedance", NAMES[2]) if it["probability"] >= 0.5]
    assert not outcome.alerts("event")
    assert seconds(likely[0]["issued"]) < 18
    assert (likely[0]["leader"], likely[0]["unit"], likely[0]["passed"]) == (
        NAMES[0],
        "m/s2",
        False,
    )


@cache
def ridgecrest(folder):
    """Its settings, with a town that has no sensor, and its packets to 25 s after the origin."""
    positions = read_stations(folder / "ridgecrest.stations.csv")
    positions["Town"] = Position(*np.add(positions["CI.CLC..HNZ"], (10, -45)))
    thresholds = [Threshold("CI.*", 0.5), Threshold("Town", 0.5)]
    settings = EngineSettings("seismic", positions=positions, thresholds=thresholds)
    recording = open_recording(folder / "ridgecrest.mseed", quiet=True)
    stream = list(recording.packets(end_ns=ORIGIN_NS + 25 * 10**9))
    settings = replace(settings, probabilities=False)
    return settings, stream, alerts_of(Engine(settings), stream)


def alerts_of(engine, stream, flush=True):
    messages = engine.feed_many((packet, None) for packet in stream)
    return [message.body for message in messages + (engine.flush() if flush else [])]


def after(time):
    return (parse_time(time) - ORIGIN_NS) / 1e9


def test_ridgecrest_is_soon_large_and_its_foreshock_is_not(data):
    events = [it for it in ridgecrest(data / "shaking")[2] if it["kind"] == "event"]
    main = [it for it in events if after(it["time"]) > 0]
    assert max(it["magnitude"] for it in events if after(it["time"]) < 0) < 4.5
    assert max(it["magnitude"] for it in main if after(it["issued"]) <= 10) >= 6
    assert max(it["magnitude"] for it in final(main, "event")) == pytest.approx(7.1, abs=0.4)


def test_ridgecrest_is_not_paged_at_its_foreshocks_magnitude(data):
    told = [it for it in ridgecrest(data / "shaking")[2] if it.get("severity") == "critical"]
    assert told[0]["summary"].startswith("CI.CLC..HNZ went over 0.5")
    assert told[-1]["summary"].startswith(("M6.", "M7."))


def test_ridgecrest_warns_stations_and_a_town(data):
    told = [it for it in ridgecrest(data / "shaking")[2] if it["kind"] == "exceedance"]
    assert min(after(it["issued"]) for it in told) > 0
    ended = {it["channel"]: it for it in final(told, "exceedance")}
    assert sum(it["outcome"] == "confirmed" and it["lead_time"] > 1 for it in ended.values()) >= 8
    town = next(it for it in told if it["channel"] == "Town" and it["probability"] >= 0.5)
    assert after(town["issued"]) + 1 < after(town["time"]) < after(town["time_high"])
    assert town["peak_low"] < 0.5 <= town["peak"] < town["peak_high"]
    assert (town["unit"], ended["Town"]["outcome"]) == ("m/s2", "unobserved")


@pytest.mark.parametrize("cut", [4.9, 8.0])
def test_cutting_a_recording_short_changes_no_earlier_alert(data, cut):
    settings, _, whole = ridgecrest(data / "shaking")
    recording = open_recording(data / "shaking/ridgecrest.mseed", quiet=True)
    short = alerts_of(Engine(settings), recording.packets(end_ns=ORIGIN_NS + round(cut * 1e9)))

    def before(alerts):  # The last packets are cut short themselves.
        return [it for it in alerts if after(it["issued"]) < cut - 0.25]

    assert before(short) == before(whole)
    assert {"exceedance", "event", "change"} <= {it["kind"] for it in before(short)}


def test_a_restart_in_the_middle_of_an_earthquake_changes_nothing(data):
    settings, stream, whole = ridgecrest(data / "shaking")
    cut = next(k for k, packet in enumerate(stream) if packet.start_ns > ORIGIN_NS + 7e9)
    engine, restarted = Engine(settings), Engine(settings)
    first = alerts_of(engine, stream[:cut], flush=False)
    restarted.restore(*engine.snapshot())
    assert first + alerts_of(restarted, stream[cut:]) == whole


def test_openeew_needs_no_gains(data):
    positions = read_stations(data / "shaking/2020_1_29.stations.csv")
    positions.gains = {}
    recording = open_recording(data / "shaking/2020_1_29.jsonl.gz", quiet=True)
    stream = recording.packets(
        1, *(parse_time(f"2020-01-29T23:{at}Z") for at in ("17:35", "18:15"))
    )
    told = alerts_of(Engine(EngineSettings(positions=positions, probabilities=False)), stream)
    (event,) = final(told, "event")
    assert abs(event["magnitude"] - 5.1) < 0.5
    assert {change["unit"] for change in final(told, "change")} == {"cm/s2"}
    (row,) = csv.DictReader(alert_table([event]).decode().splitlines())
    assert float(row["magnitude"]) == event["magnitude"]
