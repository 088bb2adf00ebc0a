"""Gateways and hubs that speak for many sensors, and what devices say beside their readings.

Each payload has the shape given in the document that its function names.
"""

import gzip
import json
import math
from datetime import UTC, datetime

import numpy as np
import pytest

from netcp_stream.refusal import PacketError
from netcp_stream.wire import Decoder
from tests.support.readings import EPOCH, gather, nanoseconds, play

BAD_NO_COMMUNICATION = 0x8031_0000


def iso(second):
    return datetime.fromtimestamp(EPOCH + second, UTC).isoformat()


def values_of(messages, **options):
    return {name: each.values for name, each in play(messages, False, **options).items()}


def opc_ua(*readings):
    """OPC UA Part 14's JSON NetworkMessage, as in "Telemetry Message Formats" of OPC Publisher."""
    listed = [
        {
            "DataSetWriterId": writer,
            "SequenceNumber": second,
            "MetaDataVersion": {"MajorVersion": 1, "MinorVersion": 0},
            "MessageType": "ua-deltaframe",
            "Payload": {"Level": {"SourceTimestamp": iso(second)} | value},
        }
        for second, writer, each in readings
        for value in [each if isinstance(each, dict) else {"Value": each}]
    ]
    return {"MessageId": f"{readings[0]}", "MessageType": "ua-data", "Messages": listed}


def opc_ua_alone(*readings):
    """The same without the NetworkMessage's header."""
    return opc_ua(*readings)["Messages"]


def telegraf(*readings):
    """The batch format, from docs.influxdata.com/telegraf/v1/data_formats/output/json."""
    return {
        "metrics": [
            {"fields": {"used": x}, "name": "disk", "tags": {"device": f"sd{n}"}}
            | {"timestamp": EPOCH + second}
            for second, n, x in readings
        ]
    }


def kepware(*readings):
    """The standard template, from the manual of KEPServerEX's IoT Gateway."""
    listed = [
        {"id": f"Line.Tag{n}", "v": x or 0, "q": x is not None, "t": 1000 * (EPOCH + second)}
        for second, n, x in readings
    ]
    return {"timestamp": listed[-1]["t"], "values": listed}


def home_assistant(reading):
    """A `state_changed` event from the integration `mqtt_eventstream`, with its state objects."""
    second, n, x = reading

    def state(at, value):
        times = {"last_changed": iso(at), "last_updated": iso(at)}
        return {"entity_id": f"sensor.t{n}", "state": str(value), **times} | {
            "attributes": {"unit_of_measurement": "°C", "friendly_name": f"Room {n}"},
            "context": {"id": f"01HQ{at}X{n}", "parent_id": None, "user_id": None},
        }

    states = {"old_state": state(second - 10, -1), "new_state": state(second, x)}
    return {"event_type": "state_changed", "event_data": {"entity_id": f"sensor.t{n}", **states}}


def things_stack(reading):
    """An uplink, from thethingsindustries.com/docs/integrations/data-formats."""
    second, n, x = reading
    microseconds = (2_463_457_000 + second * 10**6) % 2**32
    gateway = {"gateway_ids": {"gateway_id": f"gtw{second % 3}"}, "timestamp": microseconds}
    return {
        "end_device_ids": {"device_id": f"dev{n}", "dev_eui": f"0004A30B001C053{n}"},
        "correlation_ids": [f"as:up:{second}"],
        "received_at": iso(second),
        "uplink_message": {
            "session_key_id": "AXA50",
            "f_cnt": second,
            "f_port": 1,
            "decoded_payload": {"level": x},
            "rx_metadata": [gateway | {"rssi": -35, "snr": 5.2, "channel_index": 2}],
            "settings": {"frequency": "868300000", "timestamp": microseconds},
            "received_at": iso(second),
        },
    }


def own_make(reading):
    second, n, x = reading
    return {"pump_id": f"p{n}", "reading_id": f"{second}-{n}", "ts": EPOCH + second, "flow": x}


def in_a_header(reading):
    second, n, x = reading
    return {"header": {"sensor": f"s{n}", "ts": EPOCH + second}, "body": {"flow": x}}


def by_variable(*readings):
    return {"data": [{"variable": f"v{n}", "value": x, "ts": EPOCH + at} for at, n, x in readings]}


def sent(shape, readings, size=1):
    """In messages of `size` readings, each of which arrives with its last."""
    batches = (readings[k : k + size] for k in range(0, len(readings), size))
    return [(batch[-1][0], json.dumps(shape(*batch)).encode()) for batch in batches]


BATCHED = {
    opc_ua: "t/Messages/{}/Payload/Level/Value",
    opc_ua_alone: "t/{}/Payload/Level/Value",
    telegraf: "t/metrics/disk/sd{}/fields/used",
    kepware: "t/values/Line.Tag{}/v",
    by_variable: "t/data/v{}",
}
SINGLE = {
    home_assistant: "t/sensor.t{}/event_data/new_state/state",
    things_stack: "t/dev{}/uplink_message/decoded_payload/level",
    own_make: "t/p{}/flow",
    in_a_header: "t/s{}/body/flow",
}


@pytest.mark.parametrize(
    ("shape", "size"),
    [
        *((shape, size) for shape in BATCHED for size in (1, 2, 3, 7)),
        *((each, 1) for each in SINGLE),
    ],
)
def test_each_sensor_behind_a_gateway_has_its_own_channel(shape, size):
    readings = [(10 * k, n, 100 * n + k) for k in range(21) for n in (1, 2, 3)]
    channels = play(sent(shape, readings, size))
    name = (BATCHED | SINGLE)[shape]
    assert {key: (each.times, each.values) for key, each in channels.items()} == {
        name.format(n): (list(range(0, 210, 10)), [100 * n + k for k in range(21)])
        for n in (1, 2, 3)
    }


@pytest.mark.parametrize(
    ("shape", "name"),
    [
        (opc_ua, "t/Messages/0/Payload/Level/Value"),
        (telegraf, "t/metrics/disk/fields/used"),
        (kepware, "t/values/Line.Tag1/v"),
        (home_assistant, "t/event_data/new_state/state"),
        (things_stack, "t/uplink_message/decoded_payload/level"),
        (own_make, "t/flow"),
    ],
)
def test_one_sensor_alone_is_named_without_its_id(shape, name):
    readings = [(10 * k, 1, k + 1) for k in range(50)]
    assert values_of(sent(shape, readings)) == {name: list(range(1, 51))}


@pytest.mark.parametrize(
    "ids",
    [
        lambda k: {"campaign_id": "abc"[k // 20 % 3]},
        lambda k: {"sample_id": k % 100},
        lambda k: {"step_id": k % 4},
        lambda k: {"meta": {"uuid": f"{k * 7919:x}"}},
    ],
    ids=["in spells", "counting", "a step", "each new"],
)
def test_ids_of_other_things_split_nothing_and_delay_nothing(ids):
    decoder = Decoder()
    assert values_of([(k, ids(k) | {"a": k}) for k in range(10)], decoder=decoder).keys() == {"t/a"}
    later = [(k, ids(k) | {"a": k}) for k in range(10, 300)]
    assert values_of(later, decoder=decoder) == {"t/a": list(range(10, 300))}


def test_objects_that_only_their_place_tells_apart_are_named_by_it():
    phases = {"phases": [{"device_id": "m", "type": "L", "volts": volts} for volts in (1, 2)]}
    channels = values_of([(k, phases) for k in range(9)])
    assert channels == {"t/phases/0/volts": [1] * 9, "t/phases/1/volts": [2] * 9}


def test_what_was_learned_of_ids_outlives_a_restart():
    before, after = Decoder(), Decoder()
    play(sent(opc_ua, [(0, 1, 5), (0, 2, 6)]), decoder=before)
    after.recall(json.loads(json.dumps(before.memory())))
    later = sent(opc_ua, [(k, 2, 6) for k in range(9)])
    assert values_of(later, decoder=after).keys() == {"t/Messages/2/Payload/Level/Value"}


@pytest.mark.parametrize(
    ("shape", "bad"),
    [
        (opc_ua, {"Value": 0, "StatusCode": BAD_NO_COMMUNICATION}),
        (opc_ua, {"Value": 0, "Status": {"Code": 0x4090_0000}}),
        (opc_ua, {"StatusCode": {"Symbol": "BadNoCommunication", "Code": BAD_NO_COMMUNICATION}}),
        (opc_ua, {"Value": 0, "Quality": "Bad_NotConnected"}),
        (kepware, None),
    ],
)
def test_a_value_that_is_marked_as_not_good_is_missing(shape, bad):
    good = {"Value": 5, "StatusCode": 0} if shape is opc_ua else 5
    readings = [(k, 1, bad if 10 <= k < 15 else good) for k in range(20)]
    (values,) = values_of(sent(shape, readings)).values()
    np.testing.assert_equal(values, [5] * 10 + [math.nan] * 5 + [5] * 5)


@pytest.mark.parametrize(("good", "other", "read"), [(192, 0, math.nan), (0, 0, 7), (150, 0, 7)])
def test_a_quality_of_0_is_bad_only_among_the_codes_of_opc_and_after_a_restart(good, other, read):
    first, second = Decoder(), Decoder()
    play([(0, {"value": 5, "quality": good})], decoder=first)
    second.recall(first.memory())
    marks = [other, *[good] * 5, other, good]
    stream = [(k, {"value": 7, "quality": mark}) for k, mark in enumerate(marks)]
    channels = play(stream, decoder=second)
    np.testing.assert_equal(channels["t"].values, [7] * (5 + (good != 192)) + [read, 7])
    assert ("t/quality" in channels) == (good != 192)


def test_a_status_or_a_quality_may_be_a_measurement():
    document = {"status": 2**31 + 1, "quality": 87, "air": {"pm25": 80, "quality": "bad"}}
    assert values_of([(0, document)], rate=1).keys() == {"t/status", "t/quality", "t/air/pm25"}


def test_json_may_be_compressed():
    assert values_of([(0, gzip.compress(b'{"a": 1}'))], rate=1) == {"t/a": [1]}


@pytest.mark.parametrize("speed", [1, 6000])
def test_a_lorawan_uplink_is_dated_by_its_server(speed):
    messages = sent(things_stack, [(600 * k, 1, k) for k in range(20)])
    (channel,) = play([(at / speed, payload) for at, payload in messages]).values()
    assert channel.times == list(range(0, 12_000, 600))


COUNTERS = {
    "millis": lambda second: 1_200_000_000 + round(1000 * second),
    "quoted millis": lambda second: str(200_000_000 + round(1000 * second)),
    "micros that wrap": lambda second: (2**31 + round(10**6 * second)) % 2**32,
    "micros in 64 bits": lambda second: 10**12 + round(10**6 * second),
    "the last boot": lambda second: iso(-86_400),
}


@pytest.mark.parametrize("step", [1, 60])
@pytest.mark.parametrize("name", COUNTERS)
def test_a_time_that_does_not_advance_with_arrival_is_not_a_time(name, step):
    delays = np.random.default_rng(0).uniform(0, 0.04, 100)
    messages = [
        (k * step + delays[k], {"ts": COUNTERS[name](k * step), "a": k}) for k in range(100)
    ]
    channel = play(messages, stamped=False)["t/a"]
    assert channel.values[-98:] == list(range(2, 100))
    np.testing.assert_allclose(channel.times[-98:], np.arange(2, 100) * step, atol=step / 4)


def test_a_counter_gives_way_to_the_date_beside_it_and_is_remembered():
    def message(k):
        return {
            "timestamp": COUNTERS["micros that wrap"](60 * k),
            "received_at": iso(60 * k),
            "a": k,
        }

    before, after = Decoder(), Decoder()
    channel = play([(k / 100, message(k)) for k in range(20)], False, decoder=before)["t/a"]
    assert channel.times == list(range(0, 1200, 60))
    after.recall(json.loads(json.dumps(before.memory())))
    backlog = (json.dumps(message(k)).encode() for k in range(20, 30))
    packets = [p for each in backlog for p in after.decode(each, "t", None, nanoseconds(9), True)]
    assert gather(packets)["t/a"].times == list(range(1200, 1800, 60))


@pytest.mark.parametrize(("step", "wait"), [(10, 0.01), (1, 1), (300, 0.3), (86_400, 0.09)])
def test_a_wrong_clock_or_a_recording_played_fast_keeps_its_times(step, wait):
    messages = [(10**7 + k * wait, {"ts": EPOCH + k * step, "a": k}) for k in range(50)]
    assert play(messages, stamped=False)["t/a"].times == list(range(0, 50 * step, step))


def test_an_old_reading_that_is_sent_again_and_again_keeps_its_time():
    messages = [(1000 + 60 * k, {"ts": EPOCH + 600 * (k // 10), "a": k // 10}) for k in range(99)]
    assert set(play(messages, stamped=False)["t/a"].times) == set(range(0, 6000, 600))


def test_a_device_that_finds_the_time_is_believed_again():
    stamps = [1_200_000_000 + 1000 * k if k < 20 else EPOCH + k - 0.25 for k in range(200)]
    messages = [(k, {"ts": stamp, "a": k}) for k, stamp in enumerate(stamps)]
    assert play(messages, stamped=False)["t/a"].times[-1] == pytest.approx(198.75, abs=0.01)


# `tele/…/STATE`, as Tasmota's console shows it.
TASMOTA = {"Uptime": "0T00:10:11", "UptimeSec": 611, "Heap": 24, "SleepMode": "Dynamic"} | {
    **{"Sleep": 50, "LoadAvg": 19, "MqttCount": 1, "POWER": "ON"},
    "Wifi": {"AP": 1, "Channel": 3, "RSSI": 44, "Signal": -78, "LinkCount": 1},
}


@pytest.mark.parametrize(
    ("topic", "payload", "channels"),
    [
        ("tele/a/STATE", TASMOTA, {"tele/a/STATE/POWER"}),
        ("tele/a/INFO3", {"Info3": {"RestartReason": "Software/System restart"}}, set()),
        ("t", {"freeHeap": 9, "rssi": -60, "linkquality": 9, "heap_temp": 9}, {"t/heap_temp"}),
        # esphome.io/components/mqtt
        ("node/debug", b"\x1b[0;36m[D][sensor:094]: 'T': Sending state 21.5 C\x1b[0m", set()),
        ("node/debug", b"[D][sensor:094]: 'T': Sending state 21.5 C", set()),
        ("node/status", b"online", set()),
        ("node/sensor/porch_wifi_signal/state", b"-61", set()),
        ("node/sensor/uptime/state", b"611", set()),
        ("node/sensor/porch/state", b"21.5", {"node/sensor/porch/state"}),
    ],
)
def test_a_devices_upkeep_is_neither_a_channel_nor_a_refusal(topic, payload, channels):
    assert values_of([(0, payload, topic)], rate=1).keys() == channels


@pytest.mark.parametrize(
    ("topic", "payload", "refusals"),
    [
        ("t", b"192.168.1.20", 3),
        ("t", b"Connected to the access point after 2 tries", 3),
        ("t", b'{"mode": "auto", "since": "2024-01-01T10:00:00"}', 3),
        ("t", b"temp=21.5", 10),
        ("t", b'{"temp": "21,5"}', 10),
        ("t", b"\x01\x02", 10),
        ("netcp/default/data/t", b"hello", 10),
    ],
)
def test_text_goes_on_being_refused_only_if_it_may_hide_a_reading(topic, payload, refusals):
    decoder, refused = Decoder(), 0
    for _ in range(10):
        try:
            assert decoder.decode(payload, topic) == []
        except PacketError:
            refused += 1
    assert (refused, decoder.dropped["not_a_reading"]) == (refusals, 10 - refusals)
