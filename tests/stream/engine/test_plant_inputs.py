"""Plant and river recordings, from the file to the alerts, with no settings."""

import json

import numpy as np
import pytest

from netcp_stream import Engine, EngineSettings, Packet
from netcp_stream.message import parse_time
from netcp_stream.presets import get_preset
from netcp_stream.wire import Decoder
from replay_tools import detect, open_recording

SWITCH = [("running", 170, "up"), ("flow", 178, "up")]
# Each change, as its channel, its seconds from the start and its direction.
CHANGES = {
    "bad_first_reading.csv": [("probe", 3500, "up")],
    "single_bad_readings.csv": [("probe", 3500, "up")],
    "state_0_1.csv": SWITCH,
    "state_words.csv": SWITCH,
    "rain.csv": [("rain", 3600 * hour, "up") for hour in range(50, 500, 100)],
    "daily_cycle.csv": [("temp", 3600 * 300, "up")],
    "held.csv": [],
    "pressure_10hz.csv": [("pressure", 400, "down")],
}


def alerts_of(messages):
    return [message.body for message in messages if message.is_alert]


def standing(alerts, start_ns=0):
    latest = {alert["id"]: alert for alert in alerts if alert["kind"] == "change"}
    return [
        (
            change["channel"],
            round((parse_time(change["time"]) - start_ns) / 1e9),
            change["direction"],
        )
        for change in latest.values()
        if not change.get("retracted")
    ]


@pytest.mark.parametrize("name", CHANGES)
def test_a_file_gives_its_changes_and_no_fault(data, name):
    recording = open_recording(data.parent / "field-inputs" / name)
    alerts = alerts_of(detect(recording, EngineSettings(probabilities=False)))
    assert standing(alerts, recording.start_ns) == CHANGES[name]
    assert not [alert for alert in alerts if alert["kind"] == "health"]


def test_a_yearly_series_is_dated_to_the_year(data):
    alerts = alerts_of(detect(open_recording(data.parent / "field-inputs/yearly.csv")))
    assert [(a["kind"], a["time"][:4]) for a in alerts if not a["revision"]] == [("change", "1930")]


def test_a_stale_wild_first_message_hides_nothing(data):
    decoder, engine, messages = Decoder(), Engine(), []
    for line in (data.parent / "field-inputs/stale_retained.jsonl").read_text().splitlines():
        each = json.loads(line)
        for packet in decoder.decode(each["payload"].encode(), each["topic"]):
            messages += engine.feed(packet)
    start_ns = parse_time("2025-03-18T06:00:00Z")
    assert standing(alerts_of(messages), start_ns) == [("plant/oven", 1500, "up")]


def test_a_shower_is_revised_as_it_becomes_a_downpour():
    rain, engine = np.r_[np.zeros(50), 2, 0, 10, 30, np.zeros(10)], Engine()
    packets = (
        Packet(("rain",), k * 3600 * 10**9, 1 / 3600, rain[None, k : k + 1]) for k in range(64)
    )
    alerts = alerts_of(message for packet in packets for message in engine.feed(packet))
    assert len({alert["id"] for alert in alerts}) == 1
    assert [alert["amplitude"] for alert in alerts] == pytest.approx([2, 11.1, 38.3], abs=0.1)


def test_a_five_minute_tag_beside_a_fast_one_is_judged_at_its_own_pace():
    engine, random, messages = (
        Engine(EngineSettings(probabilities=False)),
        np.random.default_rng(0),
        [],
    )
    for second in range(0, 12_000, 50):
        messages += engine.feed(Packet(("fast",), second * 10**9, 1.0, random.normal(size=(1, 50))))
        if second % 300 == 0:
            reading = random.normal(size=(1, 1)) + 10 * (second >= 9000)
            messages += engine.feed(Packet(("slow",), second * 10**9, 1 / 300, reading))
    (alert,) = alerts_of(messages)
    assert standing([alert]) == [("slow", 9000, "up")]
    assert parse_time(alert["issued"]) > (9000 + engine.preset.window) * 10**9


@pytest.mark.parametrize(
    ("period", "tick"), [(0.1, 1), (1.05, 1), (7, 5), (180, 180), (3590, 3600), (86_400, 86_400)]
)
def test_the_tick_is_the_round_time_that_the_data_has(period, tick):
    assert get_preset("process", [1 / period]).tick == tick
