"""Devices whose times do not agree with the rate that they state."""

import gzip
import json

import numpy as np
import pytest

from netcp_stream import Engine, EngineSettings
from netcp_stream.message import parse_time
from replay_tools import open_recording

START = 1_600_000_000


def recording(tmp_path, real, stated, kept=range(400), stamp=float, jitter=0.01):
    """Sample k has the value k, and is taken k / real seconds after START."""
    errors, lines = np.random.default_rng(0).normal(0, jitter, 400), []
    for k in kept:
        values = list(range(32 * k, 32 * k + 32))
        time = stamp(START + values[-1] / real + errors[k])
        lines.append(json.dumps({"device_id": "a", "device_t": time, "sr": stated, "x": values}))
    (tmp_path / "a.jsonl").write_text("\n".join(lines))
    return open_recording(tmp_path / "a.jsonl")


def fed(opened):
    engine = Engine(EngineSettings(preset="seismic"))
    return engine, engine.feed_many((packet, None) for packet in opened.packets())


@pytest.mark.parametrize("real", [30, 31.25, 32.6, 125])
@pytest.mark.parametrize("stated", [31.25, None])
def test_the_real_rate_is_found_and_leaves_no_gap(tmp_path, real, stated):
    opened = recording(tmp_path, real, stated)
    (channel,) = opened.channels
    assert (channel.gaps, channel.overlaps) == (0, 0)
    assert channel.rate == pytest.approx(real, rel=0.002)
    assert any("states 31.25" in note for note in opened.notes) == (stated not in (None, real))
    for packet in opened.packets():
        assert packet.start_ns / 1e9 - START == pytest.approx(packet.samples[0, 0] / real, abs=0.05)


def test_stamps_in_whole_seconds_leave_no_gap(tmp_path):
    (channel,) = recording(tmp_path, 31.25, None, stamp=int).channels
    assert (channel.gaps, channel.overlaps) == (0, 0)


def test_lost_messages_are_still_gaps_whatever_the_order_of_the_rest(tmp_path):
    kept = [k for k in range(200) if k not in (50, 120, 121)]
    opened = recording(tmp_path, 30, 31.25, np.random.default_rng(1).permutation(kept).tolist())
    assert opened.channels[0].gaps == fed(opened)[0].stats["gaps"] == 2
    assert recording(tmp_path, 31.25, 31.25, range(0, 200, 2)).channels[0].gaps == 99


def test_real_sensors_that_overstate_their_rate_show_their_earthquake(data, tmp_path):
    first_second = parse_time("2020-01-29T23:17:08") / 1e9
    with gzip.open(data / "openeew/2020_1_29.jsonl.gz", "rt") as file:
        minute = [
            json.dumps(message | {"sr": 32.6})
            for message in map(json.loads, file)
            if message["device_id"] in ("011", "014")
            and 0 <= message["device_t"] - first_second < 60
        ]
    (tmp_path / "minute.jsonl").write_text("\n".join(minute))
    opened = open_recording(tmp_path / "minute.jsonl")
    assert sum("states 32.6" in note for note in opened.notes) == 2
    engine, messages = fed(opened)
    changes = [m.body for m in messages if m.levels[:2] == ("alerts", "change")]
    latest = {change["id"]: change for change in changes}.values()
    minute_ns, first = parse_time("2020-01-29T23:17:00"), {}
    for change in latest:
        if not change.get("retracted"):
            first.setdefault(change["channel"], (parse_time(change["time"]) - minute_ns) / 1e9)
    assert first == pytest.approx({"011.x": 51.9, "014.x": 52.1}, abs=0.1)
    assert engine.stats["gaps"] == 0
