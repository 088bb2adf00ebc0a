"""Devices' messages through a real broker and a real daemon, with no setting but their topics."""

import json
import math
import signal
import time
from contextlib import contextmanager
from itertools import groupby
from operator import itemgetter
from threading import Event

import numpy as np
import pytest
from paho.mqtt import publish as paho
from paho.mqtt.client import CallbackAPIVersion, Client

from netcp_stream import Engine, EngineSettings, Packet
from netcp_stream.wire import Decoder
from tests.support.broker import Broker, needs_mosquitto
from tests.support.daemon import Daemon, wait_until
from tests.support.field import START, level, messages, written
from tests.support.readings import EPOCH, Channel, gather
from tests.support.scripted import Scripted, ScriptedEngine
from tests.support.sparkplug import Node, Type

pytestmark = needs_mosquitto

CONFIG = '[sensors]\ntopics = ["plant/#", "tele/#", "radio/#", "spBv1.0/#"]'


def stepping(mean, sigma, step, digits=2):
    """Readings 10 s apart that step at 06:14:10."""
    return level(mean, sigma, 130, step, at=85, digits=digits)


def energy(at, x):
    return {"Time": written(at), "ENERGY": {"Power": x, "Voltage": 228 + int(x) % 4}}


def quoted(at, x):
    return {"rate": str(x), "error": "none", "timestamp": f"{written(at)}.000Z"}


def duct(at, x):
    return {"ts": START + at, "probe": math.nan if 400 < at < 450 else 20 + at % 7 / 10, "fan": x}


def radio(sensor, delay):
    return lambda at, x: {"time": written(at + delay, "%F %T"), "id": sensor, "temperature_C": x}


def fan(at, x):
    return {"ts": START + at, "state": "ON" if at >= 850 else "OFF", "flow": x}


def on_change(readings):
    def value(message):
        return json.loads(message[2])["value"]

    return [next(run) for _, run in groupby(readings, value)]


# Each device's messages, and the channel and time of its one step.
DEVICES = {
    "nested": (
        messages("tele/press/SENSOR", 10, stepping(410, 8, 240, digits=0), energy),
        ("tele/press/SENSOR/ENERGY/Power", "06:14:10"),
    ),
    "quoted numbers": (
        messages("plant/meter", 10, stepping(3.2, 0.08, 1.2), quoted),
        ("plant/meter/rate", "06:14:10"),
    ),
    "bare nan": (
        [
            (at, topic, payload.replace("NaN", "nan"))
            for at, topic, payload in messages("plant/duct", 10, stepping(12, 0.2, 3), duct)
        ],
        ("plant/duct/fan", "06:14:10"),
    ),
    "shared topic": (
        messages("radio/events", 30, stepping(4, 0.2, 3, digits=1), radio(17, 0))
        + messages("radio/events", 30, stepping(21, 0.2, 0, digits=1), radio(203, 13)),
        ("radio/events/17/temperature_C", "06:42:30"),
    ),
    "report on change": (
        on_change(messages("plant/room", 5, level(20, 0.04, 720, step=4, at=480, digits=1))),
        ("plant/room", "06:40:00"),
    ),
    "on and off": (
        messages("plant/fan", 10, stepping(3, 0.2, 0), fan),
        ("plant/fan/state", "06:14:10"),
    ),
}


def in_order(*names):
    together = (message for name in names for message in DEVICES[name][0])
    return [message[1:] for message in sorted(together, key=itemgetter(0))]


def standing(alerts):
    latest = {alert["id"]: alert for alert in alerts if alert["kind"] == "change"}
    return sorted((a["channel"], a["time"]) for a in latest.values() if not a.get("retracted"))


def steps(alerts):
    return [(channel, time[11:19]) for channel, time in standing(alerts)]


@pytest.mark.parametrize("name", DEVICES)
def test_a_devices_messages_give_its_step(name):
    decoder, engine, published = Decoder(), Engine(EngineSettings()), []
    for topic, payload in in_order(name):
        for packet in decoder.decode(payload.encode(), topic):
            published += engine.feed(packet)
    assert steps(message.body for message in published if message.is_alert) == [DEVICES[name][1]]


def test_they_all_give_their_steps_through_one_broker(tmp_path):
    with Broker(tmp_path) as broker, Daemon(tmp_path, ingest=broker.url, config=CONFIG) as daemon:
        broker.publish(
            [*in_order(*DEVICES), ("plant/end", "the end, and the only one to be refused")]
        )
        assert wait_until(lambda: daemon.metric("netcp_packets_rejected_total")) == 1
        assert steps(daemon.alerts()) == sorted(step for _, step in DEVICES.values())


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

    def publish(sent):
        broker.publish([(topic, payload) for _, payload, topic in sent])

    with Broker(tmp_path) as broker:
        daemon = Daemon(tmp_path, ingest=broker.url, config=f"{CONFIG}\nrequest_rebirth = true")
        with daemon, commands(broker) as received:
            publish([node.data(-1, {"a": 0})])
            assert wait_until(lambda: received[:]) == [("spBv1.0/plant/NCMD/edge", 0)]
            publish([*node.births(0, {"a": counts[0, 0], "b": counts[1, 0]})])
            publish([*by_exception(range(1, 300))])
            daemon.wait_for_samples(600, timeout=60)
        with daemon:
            publish([*by_exception(range(300, 700))])
            daemon.wait_for_samples(800, timeout=60)
            assert standing(daemon.alerts()) == expected


def listening(broker, folder, **sensors):
    sensors = {"topics": ["plant/#", "spBv1.0/#"], **sensors}
    return Scripted(folder, ingest=broker.url, mqtt={"max_backoff_seconds": 0.2}, sensors=sensors)


def send_at_qos_0(broker, sent):
    paho.multiple([(topic, payload) for _, payload, topic in sent], "127.0.0.1", broker.port)


@pytest.fixture
def fed(monkeypatch):
    """The packets that reach a scripted daemon's engine."""
    packets = []
    monkeypatch.setattr(ScriptedEngine, "_obey", lambda _, packet: packets.append(packet) or [])
    return packets


def test_no_sample_is_made_up_for_the_time_without_a_broker(tmp_path, fed):
    node, broker = Node({"flow": Type.Double}), Broker(tmp_path)
    with listening(broker, tmp_path, rate=10) as daemon:
        with broker:
            wait_until(daemon.is_ready)
            send_at_qos_0(broker, node.births(time.time() - EPOCH, {"flow": 1}))
            wait_until(lambda: fed[:])
        wait_until(lambda: not daemon.is_ready())
        lost = time.time() - EPOCH
        time.sleep(2)
        back = time.time() - EPOCH
        with broker:
            wait_until(daemon.is_ready)
            send_at_qos_0(broker, [node.data(time.time() - EPOCH, {"flow": 2})])
            wait_until(lambda: gather(fed)["plant/edge/pump/flow"].values.count(2) > 3)
    times = gather(fed)["plant/edge/pump/flow"].times
    assert not [each for each in times if lost < each < back]


def test_a_broker_that_stops_answering_is_not_taken_for_steady_sensors(tmp_path, monkeypatch):
    monkeypatch.setattr("netcp_stream.transports.mqtt.input._PROBE_SECONDS", 0.1)
    monkeypatch.setattr("netcp_stream.transports.mqtt.input._UNANSWERED_SECONDS", 0.5)
    with Broker(tmp_path) as broker, listening(broker, tmp_path) as daemon:
        wait_until(daemon.is_ready)
        hears = daemon.service.links.hears_brokers
        broker.process.send_signal(signal.SIGSTOP)
        try:
            wait_until(lambda: not hears(), 20)
            assert daemon.is_ready()
        finally:
            broker.process.send_signal(signal.SIGCONT)
        wait_until(hears, 20)


def test_a_restarted_daemon_asks_for_births_and_reads_nothing_under_old_aliases(tmp_path, fed):
    node, values = Node({"a": Type.Double, "b": Type.Double}), {"a": 1, "b": 2}
    with Broker(tmp_path) as broker:
        with listening(broker, tmp_path, rate=1, request_rebirth=True) as daemon:
            wait_until(daemon.is_ready)
            send_at_qos_0(broker, node.births(0, values))
            wait_until(lambda: fed[:])
        node.aliases = {"a": 1, "b": 0}
        with commands(broker) as received, daemon:
            assert wait_until(lambda: received[:]) == [("spBv1.0/plant/NCMD/edge", 0)]
            send_at_qos_0(broker, [node.data(100, values), *node.births(101, values)])
            wait_until(lambda: gather(fed)["plant/edge/pump/a"].times[-1] > 100)
    assert {name[-1]: {*each.values} for name, each in gather(fed).items()} == {"a": {1}, "b": {2}}


def test_a_backlog_at_qos_0_is_known_for_one(tmp_path, fed):
    """EMQX keeps one by default (`mqueue_store_qos0`), and mosquitto with this option."""
    with Broker(tmp_path, "queue_qos0_messages true") as broker:
        with listening(broker, tmp_path) as daemon:
            wait_until(daemon.is_ready)
        timed = [(0, json.dumps({"ts": EPOCH + 60 * k, "value": 9}), "plant/b") for k in range(9)]
        send_at_qos_0(broker, [*((0, str(k), "plant/a") for k in range(900)), *timed])
        with daemon:
            wait_until(lambda: len(gather(fed).get("plant/b", Channel()).times) == 9)
            assert gather(fed).keys() == {"plant/b"}
            wait_until(
                lambda: daemon.metric("netcp_stream_faults_total", reason="untimed_backlog") == 900,
                10,
            )


@contextmanager
def commands(broker):
    """The topic and QoS of each of the commands sent to Sparkplug nodes."""
    client, received, subscribed = Client(CallbackAPIVersion.VERSION2), [], Event()
    client.on_message = lambda _, __, message: received.append((message.topic, message.qos))
    client.on_subscribe = lambda *_: subscribed.set()
    client.connect("127.0.0.1", broker.port)
    client.subscribe("spBv1.0/+/NCMD/#", qos=1)
    client.loop_start()
    try:
        assert subscribed.wait(60)
        yield received
    finally:
        client.disconnect()
        client.loop_stop()
