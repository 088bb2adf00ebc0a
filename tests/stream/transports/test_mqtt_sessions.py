"""What a broker's memory of the daemon, and of old messages, does to the input."""

import json
from contextlib import ExitStack
from itertools import product
from unittest.mock import AsyncMock

import pytest
from hypothesis import given
from hypothesis import strategies as st
from paho.mqtt.client import topic_matches_sub

from netcp_stream.transports.mqtt import claim
from netcp_stream.transports.mqtt.input import is_wanted, without_overlap
from tests.support.broker import Broker, needs_mosquitto
from tests.support.daemon import Daemon, wait_until
from tests.support.field import oven_after_a_stale_message
from tests.support.scripted import QUIET, Scripted, packet, send

pytestmark = needs_mosquitto

each_protocol = pytest.mark.parametrize("protocol", ["5", "3.1.1"])


@pytest.fixture
def broker(tmp_path):
    with Broker(tmp_path) as broker:
        yield broker


def reading(broker, folder, *topics, protocol="5"):
    mqtt = {"protocol": protocol, "max_backoff_seconds": 0.2}
    return Scripted(folder, ingest=broker.url, mqtt=mqtt, sensors={"topics": topics, "rate": 1})


def taken(daemon, broker, *topics):
    """How many readings the daemon has taken, once one has been sent on each of these topics."""
    wait_until(daemon.is_ready)
    for topic in topics:
        broker.publish([(topic, "0")])
    send(broker.url, [packet(0, QUIET, samples=1000)])  # The broker delivers this one last.
    daemon.wait_for_samples(1000, timeout=60)
    return daemon.metric("netcp_packets_total") - 1


def left_out(daemon, reason):
    return daemon.metric("netcp_stream_faults_total", reason=reason)


@each_protocol
def test_a_topic_that_leaves_the_config_leaves_the_session(broker, tmp_path, protocol):
    with reading(broker, tmp_path, "old/#", "plant/a", protocol=protocol) as daemon:
        assert taken(daemon, broker, "old/x", "plant/a") == 2
    broker.publish([("old/x", "0"), ("plant/a", "0")])
    with reading(broker, tmp_path, "plant/#", protocol=protocol) as daemon:
        assert taken(daemon, broker, "old/x", "plant/a", "plant/b") == 3
        assert left_out(daemon, "unwanted_topic") == 1  # Only the one that was queued.


def test_a_subscription_of_which_there_is_no_note_brings_nothing(broker, tmp_path):
    with reading(broker, tmp_path / "one", "old/#") as daemon:
        wait_until(daemon.is_ready)
    with reading(broker, tmp_path / "other", "plant/#") as daemon:
        assert taken(daemon, broker, "old/x", "plant/a") == 1


@each_protocol
def test_overlapping_filters_bring_each_message_once(broker, tmp_path, protocol):
    filters = ("plant/+/flow", "plant/a/#", "netcp/+/data/#", "$share/group/tank")
    with reading(broker, tmp_path, *filters, protocol=protocol) as daemon:
        topics = ("plant/a/flow", "plant/a/amps", "plant/b/flow", "tank", "plant/b/amps")
        assert taken(daemon, broker, *topics) == 4


@each_protocol
def test_of_queued_readings_only_the_timed_are_kept(broker, tmp_path, protocol):
    with reading(broker, tmp_path, "plant/#", protocol=protocol) as daemon:
        wait_until(daemon.is_ready)
    timed = [
        ("plant/timed", f'{{"ts": {1_700_000_000 + k}, "value": {k + 9}}}') for k in range(300)
    ]
    broker.publish([each for k in range(300) for each in (timed[k], ("plant/bare", str(k + 9)))])
    with daemon:
        assert taken(daemon, broker, "plant/bare") == 601
        assert left_out(daemon, "untimed_backlog") == 300
        assert daemon.metric("netcp_samples_total") == 1000 + 300 + 1


LEVELS = st.lists(st.sampled_from("ab+"), max_size=3)
FILTERS = st.tuples(LEVELS, st.sampled_from("ab+#")).map(lambda f: "/".join([*f[0], f[1]]))
TOPICS = ["/".join(levels) for depth in range(1, 6) for levels in product("ac", repeat=depth)]


@given(st.lists(FILTERS, min_size=1, max_size=4))
def test_each_wanted_topic_matches_one_subscription(filters):
    subscriptions = without_overlap(filters)
    for topic in TOPICS:
        wanted = any(topic_matches_sub(pattern, topic) for pattern in filters)
        assert is_wanted(filters, topic) == wanted
        assert wanted <= sum(topic_matches_sub(each, topic) for each in subscriptions) <= 1


@each_protocol
def test_a_retained_message_is_read_only_while_it_is_live(broker, tmp_path, protocol):
    broker.publish([("plant/old", "0")], retain=True)
    with reading(broker, tmp_path, "plant/#", protocol=protocol) as daemon:
        wait_until(daemon.is_ready)
        broker.publish([("plant/live", "0")], retain=True)
        assert taken(daemon, broker) == left_out(daemon, "retained") == 1


def test_a_stale_retained_message_neither_chooses_the_preset_nor_blinds(broker, tmp_path):
    stale, *live = oven_after_a_stale_message()
    waveform = {"v": 1, "channels": ["XX.A..HHZ"], "start_ns": 10**18, "rate": 100.0}
    waveform = json.dumps(waveform | {"samples": [list(range(3000))]})
    broker.publish([stale, ("netcp/default/data/old", waveform)], retain=True)
    with Daemon(tmp_path, ingest=broker.url, config='[sensors]\ntopics = ["plant/#"]') as daemon:
        broker.publish(live)
        daemon.wait_for_samples(len(live), timeout=60)
        changes = {a["id"]: a for a in daemon.alerts() if a["kind"] == "change"}.values()
    standing = [(a["channel"], a["time"][11:19]) for a in changes if not a.get("retracted")]
    assert standing == [("plant/oven", "06:25:00")]


@each_protocol
def test_a_second_daemon_with_the_same_name_waits_its_turn(broker, tmp_path, protocol, monkeypatch):
    monkeypatch.setattr(claim, "TRIAL_SECONDS", 1.0)
    monkeypatch.setattr(claim, "RETRY_SECONDS", 1.1)
    first, second = (reading(broker, tmp_path / name, protocol=protocol) for name in "ab")
    with ExitStack() as later:
        with first:
            wait_until(first.is_ready)
            later.enter_context(second)
            for k in range(20):
                send(broker.url, [packet(k, QUIET)])
            wait_until(lambda: "waiting for it to stop" in second.request("/readyz")[1], 60)
            first.wait_for_samples(200, timeout=60)
            assert first.metric("netcp_transport_failures_total") == 0
        send(broker.url, [packet(20, QUIET)])
        wait_until(second.is_ready)
        second.wait_for_samples(10, timeout=60)
        assert second.metric("netcp_packets_total") == 1


def test_two_daemons_that_both_got_in_are_told_so(broker, tmp_path, caplog, monkeypatch):
    monkeypatch.setattr(claim.Claim, "granted", AsyncMock())
    one, other = (reading(broker, tmp_path / name) for name in "ab")
    with one, other:
        for daemon in (one, other):
            wait_until(lambda each=daemon: "keeps closing" in each.request("/readyz")[1], 60)
    assert caplog.text.count("another daemon uses the client id netcp/default/main-in") == 2


def test_a_broker_that_allows_a_user_one_connection_still_works(tmp_path, monkeypatch):
    monkeypatch.setattr(claim, "TRIAL_SECONDS", 0.5)
    with Broker(tmp_path, "use_username_as_clientid true", users={"a": "b"}) as broker:
        url = broker.url.replace("//", "//a:b@")
        with Scripted(tmp_path, ingest=url, mqtt={"max_backoff_seconds": 0.1}) as daemon:
            wait_until(lambda: daemon.metric("netcp_transport_failures_total"))
            wait_until(daemon.is_ready, 30)
            assert daemon.metric("netcp_transport_failures_total") <= 3
