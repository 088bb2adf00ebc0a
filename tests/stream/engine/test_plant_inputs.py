"""Plant and river recordings, from the file to the alerts, with no settings."""

import numpy as np
import pytest

from netcp_stream import Engine, EngineSettings, Packet
from netcp_stream.message import parse_time
from netcp_stream.presets import get_preset
from netcp_stream.wire import Decoder
from replay_tools import detect, open_recording
from tests.support.field import level, oven_after_a_stale_message, write_table

ROW = np.arange(500)
PROBE = level(19, 0.08, 450, step=2, at=350)
FLOW = level(3, 0.3, 300, step=10, at=178)
SWITCH = [("running", 170, "up"), ("flow", 178, "up")]
# The seconds between rows, the columns, and each change: its channel, its second and its direction.
TABLES = {
    "a wild first reading": (10, {"probe": np.r_[85, PROBE[1:]]}, [("probe", 3500, "up")]),
    "lone wild readings": (
        10,
        {"probe": np.where(np.isin(ROW[:450], (90, 170, 260)), 85, PROBE)},
        [("probe", 3500, "up")],
    ),
    "a state as 0 and 1": (1, {"running": 1 * (ROW >= 170)[:300], "flow": FLOW}, SWITCH),
    "a state as words": (1, {"running": ["OFF"] * 170 + ["ON"] * 130, "flow": FLOW}, SWITCH),
    "showers": (
        3600,
        {"rain": 2.5 * (ROW % 100 == 50)},
        [("rain", 3600 * hour, "up") for hour in range(50, 500, 100)],
    ),
    "a daily cycle": (
        3600,
        {"temp": 10 * np.sin(ROW[:420] * np.pi / 12) + level(0, 1, 420, step=5, at=300)},
        [("temp", 3600 * 300, "up")],
    ),
    "each reading held for ten rows": (1, {"analyser": level(0, 1, 300).repeat(10)}, []),
    "a pressure at 10 Hz": (
        0.1,
        {"pressure": level(0, 1, 6000, step=-10, at=4000)},
        [("pressure", 400, "down")],
    ),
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


@pytest.mark.parametrize("name", TABLES)
def test_a_file_gives_its_changes_and_no_fault(tmp_path, name):
    seconds, columns, changes = TABLES[name]
    recording = open_recording(write_table(tmp_path / "plant.csv", seconds, **columns))
    alerts = alerts_of(detect(recording, EngineSettings(probabilities=False)))
    assert standing(alerts, recording.start_ns) == changes
    assert not [alert for alert in alerts if alert["kind"] == "health"]


def test_a_yearly_series_is_dated_to_the_year(tmp_path):
    rows = (f"{year},{x}\n" for year, x in enumerate(level(0, 1, 200, step=6, at=130), 1800))
    (tmp_path / "river.csv").write_text("year,flow\n" + "".join(rows))
    alerts = alerts_of(detect(open_recording(tmp_path / "river.csv")))
    raised = [(alert["kind"], alert["time"][:4]) for alert in alerts if not alert["revision"]]
    assert raised == [("change", "1930"), ("incident", "1930")]


def test_a_stale_wild_first_message_hides_nothing():
    decoder, engine, messages = Decoder(), Engine(), []
    for topic, payload in oven_after_a_stale_message():
        for packet in decoder.decode(payload.encode(), topic):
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
    (alert,) = (each for each in alerts_of(messages) if each["kind"] != "incident")
    assert standing([alert]) == [("slow", 9000, "up")]
    assert parse_time(alert["issued"]) > (9000 + engine.preset.window) * 10**9


@pytest.mark.parametrize(
    ("period", "tick"), [(0.1, 1), (1.05, 1), (7, 5), (180, 180), (3590, 3600), (86_400, 86_400)]
)
def test_the_tick_is_the_round_time_that_the_data_has(period, tick):
    assert get_preset("process", [1 / period]).tick == tick
