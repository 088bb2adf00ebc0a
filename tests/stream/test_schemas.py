"""The JSON Schemas against all that a real daemon publishes."""

import asyncio
import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from jsonschema import Draft202012Validator
from referencing import Registry, Resource

from netcp_stream import Engine, EngineSettings, Packet, subscribe
from netcp_stream.daemon.status import offline_status
from netcp_stream.graph.file import write_graph
from netcp_stream.refusal import PacketError
from netcp_stream.transports.webhook import Publisher, WebhookSettings
from netcp_stream.transports.webhook.trial import send_test_alert
from netcp_stream.wire import Decoder
from replay_tools.synthetic import wave_network
from tests.support.daemon import Daemon
from tests.support.graphs import known_graph
from tests.support.levels import exceedances
from tests.support.scripted import Scripted
from tests.support.sensor_formats import as_json
from tests.support.webhook import Receiver

FOLDER = Path(__file__).parents[2] / "schemas"
SCHEMAS = {path.stem: json.loads(path.read_text()) for path in FOLDER.glob("*.json")}
REGISTRY = Registry().with_resource("common.json", Resource.from_contents(SCHEMAS["common"]))
MESSAGES = sorted(SCHEMAS.keys() - {"common", "packet", "onset", "clock"})


def validator(name):
    """Users' validators allow fields that a later version adds. Ours must describe them all."""
    Draft202012Validator.check_schema(SCHEMAS[name])
    return Draft202012Validator(SCHEMAS[name] | {"unevaluatedProperties": False}, registry=REGISTRY)


@pytest.fixture(scope="module")
def published(tmp_path_factory):
    """By schema. Some fronts die out, and the last station goes flat."""
    folder = tmp_path_factory.mktemp("schemas")
    network = wave_network(5, 100, first=10, interval=15, follow=0.8)
    write_graph(folder / "graph.json", known_graph(network.names, network.edges))
    packets = list(network.packets(1))
    flat = np.array([1, 1, 1, 1, 0])[:, None]
    packets[70:85] = [replace(packet, samples=packet.samples * flat) for packet in packets[70:85]]
    daemon, bodies = Daemon(folder, "--graph", folder / "graph.json"), {}
    with daemon, subscribe(daemon.publish, "#") as messages:
        messages.wait_until_live()
        daemon.feed(packets)
        daemon.stop()
        while (message := messages.receive(120)).body.get("status") != "offline":
            name = message.levels[1 if message.is_alert else 0]
            bodies.setdefault(name, []).append(message.body)
    bodies["status"] += [message.body, offline_status("main", "connection lost").body]
    bodies.setdefault("exceedance", []).extend(
        alert | {"seq": 1} for alert in exceedances({"tank": np.arange(200.0)}, high=150)
    )
    return bodies


def test_every_kind_of_message_has_a_schema(published):
    assert sorted(published) == MESSAGES


@pytest.mark.parametrize("name", MESSAGES)
def test_real_output_is_valid_and_fully_described(published, name):
    check = validator(name)
    for body in published[name][:40] if name == "probabilities" else published[name]:
        check.validate(body)
    sample = published[name][0]
    assert not check.is_valid({key: sample[key] for key in sample.keys() - {"source"}})
    assert not any(validator(other).is_valid(sample) for other in MESSAGES if other != name)


@pytest.mark.parametrize("preset", ["process", "raw"])
def test_the_changes_of_other_presets_are_valid(preset):
    samples = np.random.default_rng(0).normal(size=(1, 900))
    samples[:, 300:] += 20
    samples[:, 600:] += 10 * np.random.default_rng(1).normal(size=300)
    engine = Engine(EngineSettings(preset=preset))
    packets = (Packet(("a",), k * 10**9, 1.0, samples[:, k : k + 5]) for k in range(0, 900, 5))
    messages = engine.feed_many((packet, None) for packet in packets)
    changes = [json.loads(m.payload()) for m in messages if m.levels[:2] == ("alerts", "change")]
    assert changes
    for change in changes:
        validator("change").validate(change | {"seq": 1})


@pytest.mark.parametrize(
    "changed",
    [{}, {"samples": [[1, None]]}, {"v": 2}, {"rate": 0}, {"channels": []}, {"samples": [["1"]]}],
)
def test_the_packet_schema_and_the_decoder_agree(changed):
    document = json.loads(as_json(Packet(("a",), 10**18, 50.0, np.ones((1, 2))))) | changed
    try:
        accepted = bool(Decoder().decode(json.dumps(document).encode()))
    except PacketError:
        accepted = False
    assert validator("packet").is_valid(document) == accepted


@pytest.mark.parametrize("kind", ["onset", "clock"])
@pytest.mark.parametrize(
    "changed",
    [{}, {"v": 2}, {"time_ns": 0.5}, {"probability": 2}, {"phase": None}, {"amplitude": "1"}],
)
def test_the_onset_schemas_and_the_decoder_agree(kind, changed):
    document = {"v": 1, "kind": kind, "channel": "a", "time_ns": 10**18} | changed
    try:
        accepted = bool(Decoder().decode(json.dumps(document).encode()))
    except PacketError:
        accepted = False
    assert Draft202012Validator(SCHEMAS[kind]).is_valid(document) == accepted


def test_a_test_alert_and_a_failing_webhooks_status_are_described(tmp_path):
    with Receiver() as receiver:
        settings = WebhookSettings(url=receiver.url)
        asyncio.run(send_test_alert(settings, Publisher("default", "main"), "warning"))
        validator("incident").validate(alert := receiver.taken[0])
        receiver.answer = lambda body: 500
        daemon = Scripted(tmp_path, webhook={"url": receiver.url})
        with daemon, subscribe(daemon.publish, "status/+") as statuses:
            daemon.tell(alert)
            failing = next(it.body for it in statuses if "problem" in it.body["webhook"])
    validator("status").validate(failing)
