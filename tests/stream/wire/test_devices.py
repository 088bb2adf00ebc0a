"""Messages in the shapes that common devices send."""

import itertools
import json
import math
from datetime import UTC, datetime

import numpy as np
import pytest

from netcp_stream.refusal import PacketError
from netcp_stream.wire import Decoder, SensorSettings
from tests.support.readings import EPOCH, play

TASMOTA_ENERGY = {
    "Time": "2023-11-14T22:13:20",
    "ENERGY": {
        "TotalStartTime": "2023-01-14T18:02:42",
        "Total": 1066.0,
        "Yesterday": 0.4,
        "Today": 0.1,
        "Power": [40, 7],
        "Voltage": 227.7,
    },
    "DS18B20-1": {"Id": "011937A6B2C1", "Temperature": 21.5},
    "DS18B20-2": {"Id": "000000123456", "Temperature": None},
    "Switch1": "ON",
    "TempUnit": "C",
}
TASMOTA_STATE = {
    "Time": "1970-01-01T00:00:12",
    "Uptime": "0T00:03:14",
    "UptimeSec": 194,
    "MqttCount": 1,
    "POWER": "OFF",
    "Wifi": {"AP": 1, "SSId": "2468", "Channel": 11, "RSSI": 60, "LinkCount": 1},
}
SHELLY_RPC = {
    "src": "shellyplus1pm-a1b2c3",
    "method": "NotifyStatus",
    "params": {
        "ts": EPOCH + 0.5,
        "switch:0": {
            "id": 0,
            "output": True,
            "apower": 11.5,
            "aenergy": {"total": 152.9, "by_minute": [0, 0, 0], "minute_ts": EPOCH},
            "temperature": {"tC": 55.0},
        },
        "sys": {"time": "22:13", "ram_free": 140000},
    },
}
ZIGBEE = {
    "last_seen": "2023-11-14T23:13:20+01:00",
    "battery": "100.00",
    "contact": False,
    "action": None,
    "update": {"installed_version": 192, "state": "idle"},
    "device": {"networkAddress": 5120, "manufacturerID": 4151},
}
RADIO = {"time": str(EPOCH), "protocol": 40, "model": "Acurite-Tower", "id": 17, "channel": "A"}
TELEGRAF = {"fields": {"load": 0.5}, "name": "cpu", "tags": {"host": "a"}, "timestamp": EPOCH}
ARRIVAL = EPOCH + 7


def read(payload, topic="t", **settings):
    """Each channel's value by its name below the topic, and the seconds from EPOCH."""
    decoder = Decoder(sensors=SensorSettings(rate=1, **settings))
    payload = payload if isinstance(payload, bytes) else json.dumps(payload).encode()
    packets = decoder.decode(payload, topic, arrival_ns=ARRIVAL * 10**9)
    values = {
        name.removeprefix(topic).lstrip("/"): row[0]
        for packet in packets
        for name, row in zip(packet.channels, packet.samples, strict=True)
    }
    return values, [packet.start_ns / 1e9 - EPOCH for packet in packets]


@pytest.mark.parametrize(
    ("payload", "values", "second"),
    [
        (
            TASMOTA_ENERGY,
            {"ENERGY/Power/0": 40, "ENERGY/Power/1": 7, "ENERGY/Voltage": 227.7}
            | {"DS18B20-1/Temperature": 21.5, "Switch1": 1},
            0,
        ),
        (TASMOTA_STATE, {"POWER": 0}, 7),
        (
            SHELLY_RPC,
            {"params/switch:0/output": 1, "params/switch:0/apower": 11.5}
            | {"params/switch:0/temperature/tC": 55},
            0.5,
        ),
        ({"time": "22:13", "unixtime": EPOCH, "ison": False}, {"ison": 0}, 0),
        (ZIGBEE, {"battery": 100, "contact": 0}, 0),
        (RADIO | {"humidity": 40, "mic": "CRC"}, {"Acurite-Tower/A/17/humidity": 40}, 0),
        (TELEGRAF, {"fields/load": 0.5}, 0),
        ({"meta": {"ts": EPOCH}, "data": {"flow": {"value": "1e3"}}}, {"data/flow": 1000}, 0),
        (
            {"tags": [{"id": "a", "value": 1}, {"id": "b", "value": 2}]},
            {"tags/a": 1, "tags/b": 2},
            7,
        ),
        ({"seq": 1, "msgId": 2, "fCnt": 3, "humid": 4, "grid": 5}, {"humid": 4, "grid": 5}, 7),
        (b'{"a":nan,"b":-inf,"c":ovf,"nan":1}', dict.fromkeys("abc", math.nan) | {"nan": 1}, 7),
        *[(bare, {"": 1}, 7) for bare in (b"ON", b"true", b"Open\n", b'"1"', b"+1.", b"01")],
        (b"nan", {"": math.nan}, 7),
    ],
)
def test_the_measurements_are_read_and_nothing_else(payload, values, second):
    np.testing.assert_equal(read(payload), (values, [second]))


def test_a_list_of_readings_is_a_message_each():
    assert read([{"ts": EPOCH + k, "value": k} for k in range(3)])[1] == [0, 1, 2]


@pytest.mark.parametrize(
    "topic", ["zigbee2mqtt/bridge/info", "zigbee2mqtt/lamp/set", "cmnd/a/POWER", "radio/A/17/id"]
)
def test_commands_settings_and_ids_on_topics_of_their_own_are_not_sensors(topic):
    assert read(1, topic) == ({}, [])
    assert read(1, topic, keep=(topic,))[0] == {"": 1}


@pytest.mark.parametrize(
    ("topic", "payload"), [("tele/a/LWT", b"Online"), ("radio/A/17/time", b"2025-03-18 06:00:00")]
)
def test_a_devices_ordinary_chatter_is_no_refusal(topic, payload):
    assert read(payload, topic) == ({}, [])


def test_what_is_left_out_is_named():
    decoder = Decoder()
    decoder.decode(json.dumps({"a": 1, "seq": 2, "b": "3,5", "c": [0] * 9}).encode(), "t")
    assert decoder.left_out.fields.keys() == {"t/seq", "t/b", "t/c"}
    assert decoder.dropped == {"field_not_a_number": 2}


@pytest.mark.parametrize(
    ("payload", "reason"),
    [
        (b'{"a":' * 9 + b"1" + b"}" * 9, "too_deep"),
        ({str(k): {"a": 1, "b": 2} for k in range(501)}, "too_many_channels"),
        ([{"a": 1}] * 1001, "too_many_channels"),
        (b'{"a": nan, "b": "' + b'\\"' * 100_000, "malformed"),
    ],
    ids=["deep", "wide", "long", "unclosed"],
)
def test_a_payload_past_a_limit_is_refused(payload, reason):
    with pytest.raises(PacketError) as refusal:
        read(payload)
    assert refusal.value.reason == reason


@pytest.mark.parametrize("key", ["id", "deviceId", "sensor"])
@pytest.mark.parametrize("sensors", [2, 20])
def test_sensors_that_share_a_topic_get_a_channel_each(key, sensors):
    messages = [(k, {key: f"s{k % sensors}", "value": k % sensors}) for k in range(10 * sensors)]
    channels = play(messages)
    assert {name: each.values for name, each in channels.items()} == {
        f"t/s{k}": [k] * 10 for k in range(sensors)
    }


@pytest.mark.parametrize(
    "ids", [lambda k: {"sensor": k}, lambda k: {"node": str(k)}, lambda k: {"device": {"id": k}}]
)
def test_ids_may_be_numbers_or_nested(ids):
    assert play((k, ids(k % 2) | {"flow": 1.5}) for k in range(20)).keys() == {
        "t/0/flow",
        "t/1/flow",
    }


def test_a_sensor_field_alone_is_the_reading():
    assert play((k, {"sensor": k % 2}) for k in range(20)).keys() == {"t/sensor"}


def test_more_sensors_than_a_bare_id_is_waited_for_are_parted_in_the_end():
    channels = play((k, {"id": 7 * (k % 50), "value": k % 50}) for k in range(500))
    assert all(set(channels[f"t/{7 * k}"].values) == {k} for k in range(50))


@pytest.mark.parametrize(
    "id_of", [lambda k: "pump", lambda k: k % 100, lambda k: f"{k * 7919:x}"], ids=list("abc")
)
def test_an_id_of_one_sensor_or_of_each_message_changes_no_name(id_of):
    channels = play((k, {"id": id_of(k), "value": k}) for k in range(300))
    assert {name: each.values for name, each in channels.items()} == {"t": list(range(300))}


def test_the_fields_that_tell_sensors_apart_can_be_given():
    messages = [(k, {"line": k % 2, "id": k, "value": 1}) for k in range(20)]
    assert play(messages, id_fields=("line",)).keys() == {"t/0", "t/1"}


def test_a_count_is_a_channel_unless_it_counts_the_messages():
    messages = [(k, {"count": k, "people_count": k * k % 7}) for k in range(20)]
    assert play(messages).keys() == {"t/people_count"}
    assert play(messages, keep=("*/count",)).keys() == {"t/count", "t/people_count"}


def local_times(hours, seconds):
    moments = (datetime.fromtimestamp(EPOCH + 3600 * hours + s, UTC) for s in seconds)
    return [{"Time": f"{moment:%Y-%m-%dT%H:%M:%S}", "value": 1} for moment in moments]


@pytest.mark.parametrize("hours", [0, 1, -5, 5.75])
def test_the_zone_of_local_times_is_found_from_their_arrival(hours):
    seconds = range(0, 200, 10)
    times = play(zip(seconds, local_times(hours, seconds), strict=True), stamped=False)["t"].times
    assert times == list(seconds)[bool(hours) :]


def test_a_zone_outlives_a_restart_so_that_the_backlog_is_in_it():
    before, after = Decoder(), Decoder()
    play(zip((0, 10), local_times(2, (0, 10)), strict=True), stamped=False, decoder=before)
    after.recall(before.memory())
    backlog = [(500, message) for message in local_times(2, range(20, 500, 10))]
    assert play(backlog, stamped=False, decoder=after)["t"].times == list(range(20, 500, 10))


def test_a_backlog_of_local_times_moves_no_zone_and_the_setting_does():
    seconds = range(-7200, 0, 10)
    backlog = [(k / 100, message) for k, message in enumerate(local_times(0, seconds))]
    assert play(backlog, stamped=False)["t"].times == list(seconds)
    assert play(backlog, stamped=False, timezone="Europe/Rome")["t"].times[0] == -7200 - 3600


@pytest.mark.parametrize("rate", [31.25, 125])
@pytest.mark.parametrize("clock", ["none", "whole seconds"])
def test_openeew_builds_that_wrap_the_message_and_state_no_rate(rate, clock):
    decoder, packets = Decoder(), []
    for k in range(1, 101):
        now = EPOCH + k * 32 / rate
        stamp = {"device_t": int(now)} if clock != "none" else {}
        message = {"d": {"device_id": "a", "traces": [{"x": [k] * 32}], **stamp}}
        packets += decoder.decode(json.dumps(message).encode(), arrival_ns=round(now * 1e9))
    assert [(p.channels, p.rate, p.samples[0, 0]) for p in packets] == [
        (("a.x",), rate, k) for k in range(1, 101)
    ]
    slips = [later.start_ns - earlier.end_ns for earlier, later in itertools.pairwise(packets)]
    assert max(map(abs, slips)) < 0.25 * 32e9 / rate
