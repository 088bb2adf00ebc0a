"""A broker's limits are kept to, and what it refuses is counted, explained and tried again."""

import json
import ssl
import subprocess
from contextlib import contextmanager

import pytest

from netcp_core import InputError
from netcp_stream import Sender, subscribe
from netcp_stream.daemon import Config, Service
from netcp_stream.message import Message
from netcp_stream.transports.mqtt import output
from netcp_stream.transports.security import MqttSettings
from tests.support.broker import Broker, make_certificate, needs_mosquitto
from tests.support.daemon import wait_until
from tests.support.mock_broker import HANG_UP, MockBroker
from tests.support.scripted import BULKY, Scripted, packet, send, take

ALL = "topic readwrite #\n"
PATIENCE = 20
each_protocol = pytest.mark.parametrize("protocol", ["5", "3.1.1"])


def soon(condition):
    wait_until(condition, PATIENCE)


@contextmanager
def publishing(broker, folder, **mqtt):
    with Scripted(folder, publish=broker.url, mqtt={"max_backoff_seconds": 0.1, **mqtt}) as daemon:
        soon(daemon.is_ready)
        yield daemon


def seqs(subscription, count):
    """From one that filters by channel, and so fetches nothing from the journal."""
    return [alert["seq"] for alert in take(subscription, count, PATIENCE)]


def alerts_at(mock):
    return [json.loads(body)["seq"] for topic, body in mock.published if "/alerts/" in topic]


@needs_mosquitto
@pytest.mark.parametrize("restart", [False, True])
def test_alerts_that_an_access_list_refuses_arrive_once_it_is_mended(tmp_path, caplog, restart):
    with (
        Broker(tmp_path, acl="topic read #\n") as broker,
        subscribe(broker.url, "alerts/change/+") as alerts,
    ):
        with publishing(broker, tmp_path) as daemon:
            send(daemon.ingest, map(packet, range(30)))
            soon(lambda: daemon.metric("netcp_messages_refused_total") >= 30)
            assert daemon.metric("netcp_alerts_pending") == 30
            if not restart:
                broker.change_acl(ALL)
                soon(lambda: daemon.metric("netcp_alerts_pending") == 0)
        if restart:
            broker.change_acl(ALL)
            with publishing(broker, tmp_path) as daemon:
                soon(lambda: daemon.metric("netcp_alerts_pending") == 0)
        assert sorted(seqs(alerts, 30)) == list(range(1, 31))
    assert "refused alert 1 on netcp/default/alerts/change/a: Not authorized" in caplog.text


@needs_mosquitto
def test_a_refused_alert_holds_up_no_other_and_is_at_last_given_up(tmp_path, monkeypatch):
    acl = ALL + "topic deny netcp/default/alerts/change/secret\n"
    with (
        Broker(tmp_path, acl=acl) as broker,
        subscribe(broker.url, "alerts/change/+") as alerts,
        publishing(broker, tmp_path) as daemon,
    ):
        send(daemon.ingest, [packet(k, channel="secret") for k in range(250)] + [packet(0)])
        assert seqs(alerts, 1) == [251]
        soon(lambda: daemon.metric("netcp_alerts_pending") == 250)
        monkeypatch.setattr(output, "HELD_SECONDS", 0)
        soon(lambda: daemon.metric("netcp_alerts_pending") == 0)
        assert daemon.metric("netcp_alerts_dropped_total") == 250


@needs_mosquitto
def test_refused_alerts_take_a_bounded_room(tmp_path, monkeypatch):
    monkeypatch.setattr(output, "HELD_BYTES", 2000)
    with Broker(tmp_path, acl="topic read #\n") as broker, publishing(broker, tmp_path) as daemon:
        send(daemon.ingest, map(packet, range(50)))
        pending, dropped = "netcp_alerts_pending", "netcp_alerts_dropped_total"
        soon(lambda: daemon.metric(pending) + daemon.metric(dropped) == 50 > daemon.metric(pending))
        soon(lambda: 0 < daemon.metric(pending) < 20)


@needs_mosquitto
@each_protocol
@pytest.mark.parametrize(
    "limit", ["max_inflight_messages 1", "retain_available false", "max_qos 0"]
)
def test_all_arrive_in_order_within_a_limit_of_mosquitto(tmp_path, limit, protocol):
    mqtt = {"protocol": protocol, "max_backoff_seconds": 0.1}
    with (
        Broker(tmp_path, limit) as broker,
        subscribe(broker.url, "alerts/change/+") as alerts,
        Scripted(tmp_path, ingest=broker.url, publish=broker.url, mqtt=mqtt) as daemon,
    ):
        soon(daemon.is_ready)
        send(broker.url, map(packet, range(150)))
        assert seqs(alerts, 150) == list(range(1, 151))
        assert daemon.metric("netcp_transport_failures_total") == 0


@needs_mosquitto
@each_protocol
def test_messages_that_are_too_large_cost_no_others(tmp_path, caplog, protocol):
    with (
        Broker(tmp_path, "max_packet_size 1000") as broker,
        subscribe(broker.url, "alerts/change/+") as alerts,
        publishing(broker, tmp_path, protocol=protocol) as daemon,
    ):
        graph = Message(("graph", "main"), {"padding": "x" * 2000})
        daemon.call(daemon.service.pipeline.announce, graph)
        large = packet(0, channel="é" * 100)  # Percent-encoded in both its topic and its id.
        send(daemon.ingest, [packet(0, BULKY), large, *map(packet, range(30))])
        assert seqs(alerts, 30) == list(range(2, 32))
        soon(lambda: daemon.metric("netcp_alerts_pending") == 1)
        soon(lambda: "refused a message on netcp/default/graph/main" in caplog.text)
        soon(lambda: daemon.metric("netcp_messages_dropped_total") == 1)
    assert ("Maximum Packet Size is 1000" if protocol == "5" else "closes the") in caplog.text
    assert "another daemon" not in caplog.text


@needs_mosquitto
def test_a_sender_is_told_of_a_refusal_and_of_the_exact_size_limit(tmp_path):
    acl = "topic readwrite netcp/default/#\n"
    with Broker(tmp_path, "max_packet_size 1000", acl=acl) as broker:
        with pytest.raises(InputError, match="netcp/other/data/a: Not authorized"):
            send(broker.url, [packet(0)], network="other")
        room = 1000 - 3 - len("..netcp/default/data...")  # The headers, with 2 + 2 + 1 bytes.
        with Sender(broker.url) as sender:
            sender.send_bytes(bytes(room))
        with pytest.raises(InputError, match="1001 bytes"), Sender(broker.url) as sender:
            sender.send_bytes(bytes(room + 1))


def test_no_more_are_in_flight_than_the_broker_allows(tmp_path):
    with MockBroker(ReceiveMaximum=10) as broker, publishing(broker, tmp_path) as daemon:
        send(daemon.ingest, map(packet, range(100)))
        soon(lambda: len(alerts_at(broker)) >= 100)
        assert alerts_at(broker) == list(range(1, 101))
        send(broker.url, map(packet, range(100)))
        assert sum("/data/" in topic for topic, _ in broker.published) == 100


@pytest.mark.parametrize("code", [0x80, 0x83, 0x90, 0x91, 0x97, 0x99, HANG_UP])
def test_whatever_the_refusal_an_alert_is_tried_again(tmp_path, code):
    with (
        MockBroker(lambda topic: code * topic.endswith("/b")) as broker,
        publishing(broker, tmp_path) as daemon,
    ):
        send(daemon.ingest, [packet(0, channel="b"), packet(0)])
        soon(lambda: alerts_at(broker) == [2])
        broker.judge = lambda topic: 0
        soon(lambda: alerts_at(broker) == [2, 1])


def test_a_sender_waits_for_a_quota():
    answers = iter([0x97, 0x97])
    with MockBroker(lambda topic: next(answers, 0)) as broker:
        send(broker.url, [packet(0)])
    assert len(broker.published) == 1


TOPICS = [f"plant/{k}" for k in range(12)]


@pytest.mark.parametrize("code", [0x87, HANG_UP])
def test_many_filters_are_taken_and_a_refused_one_costs_no_other(tmp_path, code):
    config = {"sensors": {"topics": TOPICS}, "mqtt": {"max_backoff_seconds": 0.1}}
    with (
        MockBroker(lambda topic: code * (topic == "plant/3")) as broker,
        Scripted(tmp_path, ingest=broker.url, **config) as daemon,
    ):
        soon(lambda: broker.filters == {*TOPICS, "netcp/default/data/#"} - {"plant/3"})
        soon(lambda: "refused the subscription to plant/3" in daemon.request("/readyz")[1])
        broker.judge = lambda topic: 0
        soon(daemon.is_ready)
        assert "plant/3" in broker.filters
        subscribe(broker.url, TOPICS).close()


@pytest.mark.parametrize(
    ("limit", "cause"),
    [
        ("WildcardSubscriptionAvailable", "no wildcards"),
        ("SharedSubscriptionAvailable", "no shared"),
    ],
)
def test_a_kind_of_filter_that_the_broker_lacks_is_named(tmp_path, limit, cause):
    with (
        MockBroker(**{limit: 0}) as broker,
        Scripted(tmp_path, ingest=broker.url, sensors={"topics": ["$share/g/a", "b"]}) as daemon,
    ):
        soon(lambda: cause in daemon.request("/readyz")[1] and "b" in broker.filters)


def test_subscribe_names_the_filter_that_is_refused():
    refused = pytest.raises(InputError, match="alerts/#: Quota exceeded")
    with MockBroker(lambda topic: 0x97 * ("alerts" in topic)) as broker, refused:
        subscribe(broker.url)


def test_a_shortened_session_is_logged(tmp_path, caplog):
    with MockBroker(SessionExpiryInterval=60) as broker, Scripted(tmp_path, ingest=broker.url):
        soon(lambda: "keeps packets for only 60 s" in caplog.text)


def test_a_password_is_not_sent_in_clear_by_one_who_set_a_certificate(tmp_path):
    mqtt = {"username": "u", "password": "p", "ca_file": make_certificate(tmp_path, "ca")[0]}
    with MockBroker() as broker:
        with pytest.raises(InputError, match="use mqtts://"):
            Service(Config.model_validate({"publish": broker.url, "mqtt": mqtt}))
        with pytest.raises(InputError, match="use mqtts://"):
            Sender(broker.url, mqtt=MqttSettings(**mqtt), timeout=1)


@needs_mosquitto
def test_a_wrong_client_certificate_is_named(tmp_path, caplog):
    trusted, key = make_certificate(tmp_path, "broker")
    stranger = dict(zip(("cert_file", "key_file"), make_certificate(tmp_path, "x"), strict=True))
    options = ("require_certificate true", f"cafile {trusted}")
    with Broker(tmp_path, *options, tls=(trusted, key)) as broker:
        mqtt = {"ca_file": trusted, "max_backoff_seconds": 0.1, **stranger}
        with Scripted(tmp_path, publish=broker.url, mqtt=mqtt) as daemon:
            soon(lambda: daemon.metric("netcp_transport_refusals_total", transport="mqtt"))
        assert "refused our certificate" in caplog.text
        with pytest.raises(InputError, match="refused our certificate"):
            Sender(broker.url, mqtt=MqttSettings(**mqtt))
        send(broker.url, [], mqtt=MqttSettings(ca_file=trusted, cert_file=trusted, key_file=key))


@needs_mosquitto
def test_an_authority_with_no_key_usage_is_trusted_as_before_python_3_13(tmp_path, monkeypatch):
    authority, authority_key = make_certificate(tmp_path, "authority")
    unsigned, key = make_certificate(tmp_path, "broker")
    signed = tmp_path / "signed.pem"
    signer = ["-CA", authority, "-CAkey", authority_key]
    command = ["openssl", "x509", "-in", unsigned, "-out", signed, *signer, "-clrext", "-extfile"]
    (tmp_path / "names").write_text("subjectAltName=IP:127.0.0.1\n")
    subprocess.run([*command, tmp_path / "names"], check=True, capture_output=True)
    usual = ssl.create_default_context

    def as_in_python_3_13(**options):
        context = usual(**options)
        context.verify_flags |= ssl.VERIFY_X509_STRICT
        return context

    monkeypatch.setattr(ssl, "create_default_context", as_in_python_3_13)
    with Broker(tmp_path, tls=(signed, key)) as broker:
        send(broker.url, [packet(0)], mqtt=MqttSettings(ca_file=authority))
        with pytest.raises(InputError, match="certificate verify failed"):
            Sender(broker.url, mqtt=MqttSettings(ca_file=unsigned))
