"""`netcp inspect URL`, beside a daemon that is running."""

import json
import subprocess
import time

import numpy as np
import pytest

from netcp_core.errors import InputError
from netcp_stream import Onset, Packet
from netcp_stream.daemon import Config
from netcp_stream.daemon.survey import listen
from netcp_stream.wire import encode
from replay_tools.inspect import describe_input
from tests.support.broker import Broker, needs_mosquitto
from tests.support.daemon import NETCP, free_port, wait_until
from tests.support.scripted import Scripted
from tests.support.sparkplug import Node, Type


def traffic():
    now = int(time.time())
    for k in range(6):
        yield "plant/pump", json.dumps({"ts": now + k, "flow": 0, "on": False, "seq": k})
    yield "plant/slow", "0"
    yield from [("plant/oven", "temp=21.5\x1b[2J")] * 2
    yield "netcp/default/data/a", encode(Packet(("a",), now * 10**9, 50.0, np.zeros((1, 100))))
    yield "netcp/default/data/b", encode(Onset("b", now * 10**9))
    yield "netcp/default/alerts/event", "{}"
    for _, payload, topic in Node({"flow": Type.Double}).births(0, {"flow": 1.0}):
        yield topic, payload


@needs_mosquitto
@pytest.mark.parametrize("flags", [[], ["--topic", "$share/g/plant/#", "--exclude", "*/slow"]])
def test_it_lists_channels_and_refusals_and_takes_nothing_from_the_daemon(tmp_path, flags):
    sensors, messages = {"topics": ["$share/g/plant/#"]}, list(traffic())
    with (
        Broker(tmp_path) as broker,
        Scripted(tmp_path, ingest=broker.url, sensors=sensors) as daemon,
    ):
        wait_until(daemon.is_ready)
        command = [*NETCP, "inspect", broker.url, "--seconds", "2", "--json", *flags]
        with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as process:
            assert b"connected to the broker" in process.stderr.readline()
            broker.publish(messages)
            summary = json.loads(process.communicate()[0])
        wait_until(lambda: daemon.metric("netcp_packets_total") == 11)
        assert broker.log.count("as netcp/default/main-in") == 1
    expected = {
        "a": ("samples", 50, 100),
        "b": ("onsets", None, 1),
        "plant/pump/flow": ("readings", 1, 6),
        "plant/pump/on": ("state", 1, pytest.approx(8, abs=2)),
    }
    if not flags:
        expected["plant/slow"] = ("readings", None, 1)
        expected["plant/edge/pump/flow"] = ("on change", None, 1)
        assert 'topics = ["plant/#", "spBv1.0/#"]' in summary["notes"][0]
    found = {
        each["name"]: (each["kind"], each["rate"], each["samples"]) for each in summary["channels"]
    }
    assert found == expected
    text = describe_input(summary)
    assert "refused 2 from 'plant/oven' (unknown_format)" in text
    assert "such as 'temp=21.5\\x1b[2J'" in text
    assert "left out 'plant/pump/seq'" in text
    assert len(summary["refused"]) == 1


@pytest.mark.parametrize("scheme", ["tcp", "udp"])
def test_a_quiet_input_says_so(scheme):
    summary = listen(f"{scheme}://127.0.0.1:{free_port()}", Config(), 0.1)
    assert summary["channels"] == []
    assert "nothing arrived" in summary["notes"][0]


def test_a_daemons_own_port_is_left_to_it(tmp_path):
    with Scripted(tmp_path) as daemon, pytest.raises(InputError, match="If a daemon listens there"):
        listen(daemon.ingest, Config(), 0.1)


@needs_mosquitto
def test_a_broker_that_refuses_the_login_is_an_error_with_its_cause(tmp_path, caplog):
    with Broker(tmp_path, users={"a": "b"}) as broker, pytest.raises(InputError, match="connect"):
        listen(broker.url, Config(), 0.1)
    assert "authori" in caplog.text
