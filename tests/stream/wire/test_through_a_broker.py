"""Devices' messages through a real broker and a real daemon, with no setting but their topics."""

import json
import re
from contextlib import contextmanager
from threading import Event

import numpy as np
import pytest
from paho.mqtt.client import CallbackAPIVersion, Client

from netcp_stream import Engine, EngineSettings, Packet
from netcp_stream.message import parse_time
from netcp_stream.wire import Decoder
from tests.support.broker import Broker, needs_mosquitto
from tests.support.daemon import Daemon, wait_until
from tests.support.readings import EPOCH
from tests.support.sparkplug import Node, Type

pytestmark = needs_mosquitto

CONFIG = '[sensors]\ntopics = ["plant/#", "tele/#", "radio/#", "spBv1.0/#"]'
STEPS = {
    "nested_json": ("tele/press/SENSOR/ENERGY/Power", "06:14:10"),
    "quoted_numbers": ("plant/meter/rate", "06:14:10"),
    "bare_nan": ("plant/duct/fan", "06:14:10"),
    "shared_topic": ("radio/events/17/temperature_C", "06:42:30"),
    "report_on_change": ("plant/room", "06:40:00"),
    "on_off": ("plant/fan/state", "06:14:10"),
}


def standing(alerts):
    latest = {alert["id"]: alert for alert in alerts if alert["kind"] == "change"}
    return sorted((a["channel"], a["time"]) for a in latest.values() if not a.get("retracted"))


def field_messages(data, name):
    lines = (data.parent / f"field-inputs/{name}.jsonl").read_text().splitlines()
    return [(each["topic"], each["payload"]) for each in map(json.loads, lines)]


def steps(alerts):
    """The fan's flow follows its state, and is not what its input is about."""
    changes = standing(alerts)
    return [(channel, time[11:19]) for channel, time in changes if channel != "plant/fan/flow"]


@pytest.mark.parametrize("name", STEPS)
def test_an_input_from_the_field_gives_its_step(data, name):
    decoder, engine, messages = Decoder(), Engine(EngineSettings()), []
    for topic, payload in field_messages(data, name):
        for packet in decoder.decode(payload.encode(), topic):
            messages += engine.feed(packet)
    assert steps(message.body for message in messages if message.is_alert) == [STEPS[name]]


def test_they_all_give_their_steps_through_one_broker(tmp_path, data):
    def time_of(message):
        stamp = re.search(r"\d{10}|2025[^\"]+", message[1])[0]
        return int(stamp) * 10**9 if stamp.isdecimal() else parse_time(stamp)

    messages = sorted((each for name in STEPS for each in field_messages(data, name)), key=time_of)
    with Broker(tmp_path) as broker, Daemon(tmp_path, ingest=broker.url, config=CONFIG) as daemon:
        broker.publish([*messages, ("plant/end", "the end, and the only one to be refused")])
        assert wait_until(lambda: daemon.metric("netcp_packets_rejected_total")) == 1
        assert steps(daemon.alerts()) == sorted(STEPS.values())


def test_sparkplug_gives_the_onsets_of_our_own_packets_after_a_rebirth_and_a_restart(tmp_path):
    counts = np.random.default_rng(0).normal(0, 3, (2, 700)).round().astype(int)
    counts[0, 400:] -= 40
    counts[1, 430:] += 40
    names, engine = ("plant/edge/pump/a", "plant/edge/pump/b"), Engine(EngineSettings())
    packets = (Packet(names, (EPOCH + k) * 10**9, 1.0, counts[:, k : k + 1]) for k in range(700))
    expected = standing([m.body for p in packets for m in engine.feed(p) if m.is_alert])
    assert [channel for channel, _ in expected] == list(names)

    node = Node({"a": Type.Int16, "b": Type.Int32})

    def by_exception(seconds):
        for k in seconds:
            rows = zip("ab", counts.tolist(), strict=True)
            yield node.data(k, {name: row[k] for name, row in rows if row[k] != row[k - 1]})

    def publish(messages):
        broker.publish([(topic, payload) for _, payload, topic in messages])

    with Broker(tmp_path) as broker:
        daemon = Daemon(tmp_path, ingest=broker.url, config=f"{CONFIG}\nrequest_rebirth = true")
        with daemon, commands(broker) as received:
            publish([node.data(-1, {"a": 0})])
            assert wait_until(lambda: received[:]) == ["spBv1.0/plant/NCMD/edge"]
            publish([*node.births(0, {"a": counts[0, 0], "b": counts[1, 0]})])
            publish([*by_exception(range(1, 300))])
            daemon.wait_for_samples(600, timeout=60)
        with daemon:
            publish([*by_exception(range(300, 700))])
            daemon.wait_for_samples(800, timeout=60)
            assert standing(daemon.alerts()) == expected


@contextmanager
def commands(broker):
    """The topics of the commands sent to Sparkplug nodes."""
    client, received, subscribed = Client(CallbackAPIVersion.VERSION2), [], Event()
    client.on_message = lambda _, __, message: received.append(message.topic)
    client.on_subscribe = lambda *_: subscribed.set()
    client.connect("127.0.0.1", broker.port)
    client.subscribe("spBv1.0/+/NCMD/#")
    client.loop_start()
    try:
        assert subscribed.wait(60)
        yield received
    finally:
        client.disconnect()
        client.loop_stop()
