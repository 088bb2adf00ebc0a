import logging
import signal
import time

import pytest

from netcp_core import InputError
from netcp_stream import Sender, subscribe
from netcp_stream.transports.security import MqttSettings
from tests.support.broker import Broker, make_certificate, needs_mosquitto
from tests.support.daemon import wait_until
from tests.support.scripted import QUIET, Scripted, packet, send, take

QUICK = {"max_backoff_seconds": 0.2}
PASSWORD = "correct horse"


def on(broker, folder, mqtt=(), **config):
    urls = {"ingest": broker.url, "publish": broker.url}
    return Scripted(folder, mqtt={**QUICK, **dict(mqtt)}, **(urls | config))


@pytest.mark.parametrize(
    ("amqtt", "protocol"),
    [
        pytest.param(False, "auto", marks=needs_mosquitto),
        pytest.param(False, "3.1.1", marks=needs_mosquitto),
        (True, "auto"),
    ],
)
def test_packets_in_and_alerts_out(tmp_path, amqtt, protocol):
    with (
        Broker(tmp_path, amqtt=amqtt) as broker,
        on(broker, tmp_path, {"protocol": protocol}, network="a/b") as daemon,
        subscribe(broker.url, network="a/b") as alerts,
    ):
        wait_until(daemon.is_ready)
        alerts.wait_until_live()
        send(broker.url, [packet(99)], network="another")
        send(broker.url, map(packet, range(20)), network="a/b")
        assert take(alerts, 20) == daemon.alerts()


@needs_mosquitto
def test_alerts_raised_while_the_broker_is_down_are_sent_when_it_returns(tmp_path, caplog):
    with Broker(tmp_path) as broker:
        # The daemon comes back only once the subscriber is there to see what it sends.
        daemon = Scripted(tmp_path, publish=broker.url, mqtt=QUICK)
        with daemon:
            wait_until(daemon.is_ready)
            broker.stop()
            wait_until(lambda: not daemon.is_ready())
            send(daemon.ingest, map(packet, range(250)))
            wait_until(lambda: daemon.metric("netcp_alerts_pending") == 250)
            assert daemon.metric("netcp_transport_connected", endpoint=broker.url) == 0
            assert daemon.request("/healthz")[0] == 200
        broker.start()
        with subscribe(broker.url, "alerts/change/+") as unaided, daemon:
            assert [alert["seq"] for alert in take(unaided, 250)] == list(range(1, 251))
            wait_until(lambda: daemon.metric("netcp_alerts_pending") == 0)
    assert "lost the broker" in caplog.text


@needs_mosquitto
def test_everyone_carries_on_after_a_broker_restart(tmp_path):
    with (
        Broker(tmp_path, persistent=True) as broker,
        on(broker, tmp_path) as daemon,
        subscribe(broker.url) as alerts,
        Sender(broker.url, timeout=60) as sender,
    ):
        wait_until(daemon.is_ready)
        alerts.wait_until_live()
        sender.send(packet(0))
        assert take(alerts, 1)[0]["seq"] == 1
        broker.stop()
        sender.send(packet(1))
        broker.start()
        sender.send(packet(2))
        assert [alert["seq"] for alert in take(alerts, 2)] == [2, 3]
        assert daemon.metric("netcp_transport_failures_total", endpoint=broker.url) >= 2


@needs_mosquitto
@pytest.mark.parametrize("protocol", ["5", "3.1.1"])
def test_the_broker_keeps_packets_for_a_daemon_that_is_away(tmp_path, protocol):
    with Broker(tmp_path) as broker:
        daemon = on(broker, tmp_path, {"protocol": protocol})
        with daemon:
            wait_until(daemon.is_ready)
        with subscribe(broker.url, "status/main") as status:
            assert take(status, 1)[0].items() >= {"status": "offline", "reason": "stopped"}.items()
        send(broker.url, map(packet, range(30)))
        with daemon:
            daemon.wait_for_samples(300, timeout=60)


@needs_mosquitto
@pytest.mark.parametrize("protocol", ["5", "3.1.1"])
def test_more_kept_packets_than_the_queue_holds_are_all_taken(tmp_path, protocol):
    with Broker(tmp_path) as broker:
        daemon = on(broker, tmp_path, {"protocol": protocol}, queue={"max_megabytes": 1})
        with daemon:
            wait_until(daemon.is_ready)
        send(broker.url, (packet(second, QUIET, samples=1000) for second in range(900)))
        broker.process.send_signal(signal.SIGSTOP)  # Until the engine is held up.
        with daemon:
            daemon.engine.gate.clear()
            broker.process.send_signal(signal.SIGCONT)
            wait_until(lambda: daemon.metric("netcp_queue_fill_ratio") > 0.1)
            time.sleep(0.5)
            daemon.engine.gate.set()
            wait_until(daemon.is_ready)
            assert daemon.metric("netcp_packets_rejected_total") == 0
            daemon.wait_for_samples(900_000, timeout=60)


@needs_mosquitto
def test_a_flood_sheds_work_first_and_then_drops_what_it_counts(tmp_path):
    with Broker(tmp_path) as broker, on(broker, tmp_path, queue={"max_megabytes": 0.1}) as daemon:
        wait_until(daemon.is_ready)
        daemon.engine.gate.clear()
        send(broker.url, (packet(second, QUIET) for second in range(2000)))
        wait_until(lambda: daemon.metric("netcp_packets_total") == 2000)
        assert daemon.metric("netcp_queue_fill_ratio") < 1.01
        dropped = daemon.metric("netcp_packets_rejected_total", reason="queue_full")
        daemon.engine.gate.set()
        daemon.wait_for_samples(10 * (2000 - dropped), timeout=60)
        assert dropped > 1000
        assert 2 in daemon.engine.levels


@needs_mosquitto
def test_a_wrong_password_is_refused_and_no_password_is_logged(tmp_path, caplog):
    caplog.set_level(logging.DEBUG)
    (tmp_path / "secret").write_text(PASSWORD + "\r\n")
    with Broker(tmp_path, users={"netcp": PASSWORD}) as broker:
        wrong = broker.url.replace("//", "//netcp:wrong%20horse@")
        with pytest.raises(InputError, match="Not authorized") as refusal:
            Sender(wrong)
        with Scripted(tmp_path, publish=wrong, mqtt=QUICK) as daemon:
            wait_until(lambda: daemon.metric("netcp_transport_refusals_total", transport="mqtt"))
            status, text = daemon.request("/readyz")
            assert (status, text) == (503, f"not connected to {broker.url}\n")
            shown = daemon.get("/metrics") + repr(daemon.service.config)
        right = {"username": "netcp", "password_file": tmp_path / "secret"}
        with on(broker, tmp_path, right) as daemon:
            wait_until(daemon.is_ready)
    assert "Not authorized" in caplog.text
    assert "horse" not in caplog.text + shown + str(refusal.value)


@needs_mosquitto
def test_an_untrusted_certificate_is_refused(tmp_path, caplog):
    trusted, key = make_certificate(tmp_path, "broker")
    other, _ = make_certificate(tmp_path, "other")
    with Broker(tmp_path, tls=(trusted, key)) as broker:
        for settings in (MqttSettings(), MqttSettings(ca_file=other)):
            with pytest.raises(InputError, match="certificate verify failed"):
                Sender(broker.url, mqtt=settings)
        with pytest.raises(InputError, match="Hostname mismatch"):
            Sender(f"mqtts://localhost:{broker.port}", mqtt=MqttSettings(ca_file=trusted))
        with on(broker, tmp_path, {"ca_file": other}) as daemon:
            wait_until(lambda: daemon.metric("netcp_transport_refusals_total", transport="mqtt"))
            assert not daemon.is_ready()
        with on(broker, tmp_path, {"ca_file": trusted}) as daemon:
            wait_until(daemon.is_ready)
            send(broker.url, [packet(0)], mqtt=MqttSettings(ca_file=trusted))
            daemon.wait_for_samples(10, timeout=60)
    assert "certificate verify failed" in caplog.text
