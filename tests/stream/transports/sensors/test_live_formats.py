"""One signal in every live format, each as a channel of its own, through a running daemon."""

import json
import socket
from dataclasses import replace

import numpy as np
import pytest
from paho.mqtt import publish

from netcp_stream import Packet, Sender
from netcp_stream.message import format_time, parse_time
from replay_tools import open_recording
from replay_tools.synthetic import START_NS, wave_network
from tests.support.broker import Broker
from tests.support.daemon import Daemon, free_port
from tests.support.seedlink_server import SeedLinkServer
from tests.support.sensor_formats import as_json, as_miniseed, as_openeew, as_shake

NETWORK = wave_network(1, 50, first=12, interval=15, together=True)
FORMATS = {
    "JSON": "XX.JSON..HHZ",
    "miniSEED on ZeroMQ": "XX.MSZ..HHZ",
    "miniSEED on MQTT": "XX.MSM..HHZ",
    "OpenEEW on ZeroMQ": "eewz.x",
    "OpenEEW on MQTT": "eewm.x",
    "Raspberry Shake": "AM.R1234.00.EHZ",
    "SeedLink": "XX.LINK..HHZ",
}


def packets(channel, seconds):
    return [replace(packet, channels=(channel,)) for packet in NETWORK.packets(seconds)]


def records(channel):
    return as_miniseed(packets(channel, NETWORK.seconds)[0])


def openeew(device):
    return [as_openeew(packet, device) for packet in packets(device, 0.32)]


def publish_all(broker, topic, payloads):
    publish.multiple([(topic, each, 1, False) for each in payloads], "127.0.0.1", broker.port)


def onsets(alerts, channel):
    changes = [a for a in alerts if a["kind"] == "change" and a["channel"] == channel]
    return [parse_time(alert["time"]) for alert in {a["id"]: a for a in changes}.values()]


@pytest.fixture(scope="module")
def alerts(tmp_path_factory):
    folder, port = tmp_path_factory.mktemp("formats"), free_port()
    with (
        Broker(folder) as broker,
        SeedLinkServer(records(FORMATS["SeedLink"]), cuts=[3000]) as link,
    ):
        urls = [broker.url, f"udp://127.0.0.1:{port}?station=R1234", f"{link.url}?select=XX_LINK"]
        flags = ["--preset=seismic", "--exclude=*.[yz]", *(f"--ingest={url}" for url in urls)]
        with Daemon(folder, *flags, config='[sensors]\ntopics = ["iot-2/#"]') as daemon:
            with Sender(daemon.ingest) as sender:
                for packet in packets("XX.OWN..HHZ", 0.25):
                    sender.send(packet)
                as_text = map(as_json, packets(FORMATS["JSON"], 1))
                for each in (*as_text, *records(FORMATS["miniSEED on ZeroMQ"]), *openeew("eewz")):
                    sender.send_bytes(each)
            publish_all(broker, "netcp/default/data/any", records(FORMATS["miniSEED on MQTT"]))
            publish_all(broker, "iot-2/evt/status/fmt/json", openeew("eewm"))
            with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as shake:
                for packet in packets(FORMATS["Raspberry Shake"], 0.25):
                    shake.sendto(as_shake(packet), ("127.0.0.1", port))
            daemon.wait_for_samples((1 + len(FORMATS)) * NETWORK.seconds * NETWORK.rate, 120)
            assert daemon.metric("netcp_packets_rejected_total") == 0
            assert daemon.metric("netcp_gaps_total") == 0
            return daemon.alerts()


def test_our_own_packets_give_the_true_onsets(alerts):
    (truth,) = NETWORK.onsets.values()
    assert len(truth) > 1
    assert onsets(alerts, "XX.OWN..HHZ") == pytest.approx(truth.tolist(), abs=0.1e9)


@pytest.mark.parametrize("name", FORMATS)
def test_each_waveform_format_gives_the_same_onsets(alerts, name):
    assert onsets(alerts, FORMATS[name]) == onsets(alerts, "XX.OWN..HHZ")


def test_plain_readings_give_the_same_onsets(tmp_path):
    flow = (30 + np.random.default_rng(0).normal(size=400) + 12 * (np.arange(400) >= 250)).tolist()
    times = [START_NS + k * 10**9 for k in range(len(flow))]
    readings = list(zip(times, flow, strict=True))
    shapes = {
        "plant/iso": [{"time": format_time(t), "value": x, "unit": "l/s"} for t, x in readings],
        "plant/epoch": [{"ts": t // 10**6, "flow": x} for t, x in readings],
    }
    config = '[sensors]\ntopics = ["plant/#"]'
    with Broker(tmp_path) as broker, Daemon(tmp_path, config=config, ingest=broker.url) as daemon:
        daemon.feed([Packet(("own",), t, 1.0, np.array([[x]])) for t, x in readings])
        for topic, documents in shapes.items():
            publish_all(broker, topic, map(json.dumps, documents))
        daemon.wait_for_samples(3 * len(flow), 120)
        alerts = daemon.alerts()
    assert onsets(alerts, "own") == [times[250]]
    assert onsets(alerts, "plant/iso") == onsets(alerts, "plant/epoch/flow") == [times[250]]


def test_bare_numbers_are_timed_by_their_arrival(tmp_path):
    """They come in a burst here, so a rate is given, at which all fit in the allowed backlog."""
    flow = 30 + np.random.default_rng(0).normal(size=20)
    config = '[sensors]\ntopics = ["plant/#"]\nrate = 10'
    with Broker(tmp_path) as broker, Daemon(tmp_path, config=config, ingest=broker.url) as daemon:
        publish_all(broker, "plant/pump 1/flow", map(str, flow))
        daemon.wait_for_samples(len(flow), 120)
    (channel,) = open_recording([daemon.state / "record"]).channels
    assert (channel.name, channel.rate, channel.samples) == ("plant/pump 1/flow", 10, len(flow))
