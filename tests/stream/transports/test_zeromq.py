import asyncio
import tempfile
import threading
from pathlib import Path

import pytest
import zmq
import zmq.auth

from netcp_core import InputError
from netcp_stream import Sender, subscribe
from netcp_stream.transports import zeromq
from netcp_stream.transports.security import ZeromqSettings
from netcp_stream.transports.zeromq import write_keys
from tests.support.daemon import free_port, wait_until
from tests.support.scripted import BULKY, QUIET, Scripted, packet, send, take


@pytest.fixture(params=["tcp", "ipc"])
def urls(request):
    # Not tmp_path, which can be too long for a socket's name.
    with tempfile.TemporaryDirectory() as folder:
        on_ipc = {"ingest": f"ipc://{folder}/in", "publish": f"ipc://{folder}/out"}
        yield on_ipc if request.param == "ipc" else {}


def test_alerts_arrive_numbered_and_are_in_the_journal(tmp_path, urls):
    with Scripted(tmp_path, **urls) as daemon, subscribe(daemon.publish) as alerts:
        alerts.wait_until_live()
        send(daemon.ingest, map(packet, range(50)))
        seen = take(alerts, 50)
        assert [alert["seq"] for alert in seen] == list(range(1, 51))
        assert daemon.alerts() == seen
        assert alerts.filled == 0


def test_a_slow_engine_makes_the_sender_wait_and_loses_nothing(tmp_path, urls):
    packets = [packet(second, QUIET, samples=2500) for second in range(3000)]
    with Scripted(tmp_path, queue={"max_megabytes": 1}, **urls) as daemon:
        daemon.engine.gate.clear()
        sending = threading.Thread(target=send, args=[daemon.ingest, packets])
        sending.start()
        wait_until(lambda: daemon.metric("netcp_queue_fill_ratio") >= 1 / 8)
        sending.join(0.5)
        assert sending.is_alive()
        assert daemon.metric("netcp_queue_fill_ratio") < 0.15
        daemon.engine.gate.set()
        daemon.wait_for_samples(3000 * 2500, timeout=60)
        sending.join()
        assert daemon.metric("netcp_packets_rejected_total") == 0
        assert daemon.engine.levels == {0}


def test_a_sender_that_leaves_while_the_engine_is_busy_loses_nothing(tmp_path, urls):
    packets = [packet(second, QUIET) for second in range(400)]
    with Scripted(tmp_path, queue={"max_megabytes": 0.01}, **urls) as daemon:
        daemon.engine.gate.clear()
        sending = threading.Thread(target=send, args=[daemon.ingest, packets])
        sending.start()
        sending.join(1)
        daemon.engine.gate.set()
        daemon.wait_for_samples(4000, timeout=30)


def test_a_subscriber_that_never_reads_stalls_nothing_and_holds_bounded_memory(
    tmp_path, monkeypatch
):
    monkeypatch.setattr(zeromq, "HELD_BYTES", 2**20)
    with Scripted(tmp_path) as daemon, zmq.Context() as context, context.socket(zmq.SUB) as stuck:
        stuck.rcvhwm, stuck.linger = 1, 0
        stuck.subscribe("")
        stuck.connect(daemon.publish)
        assert stuck.poll(30_000)
        with subscribe(daemon.publish) as alerts:
            alerts.wait_until_live()
            send(daemon.ingest, [*(packet(k, BULKY) for k in range(200)), packet(200)])
            assert take(alerts, 1)[0]["seq"] == 1
        assert daemon.metric("netcp_messages_dropped_total") > 100


def test_alerts_that_the_socket_dropped_are_fetched_from_the_journal(tmp_path, monkeypatch):
    monkeypatch.setattr(zeromq, "SUBSCRIBER_QUEUE", 4)
    with Scripted(tmp_path) as daemon, subscribe(daemon.publish) as alerts:
        alerts.wait_until_live()
        send(daemon.ingest, map(packet, range(3000)))
        assert [alert["seq"] for alert in take(alerts, 3000)] == list(range(1, 3001))
        assert alerts.filled > 0
        assert alerts.missed == 0


def test_a_subscriber_that_came_first_sees_all_of_a_later_daemon(tmp_path):
    daemon = Scripted(tmp_path)
    with subscribe(daemon.publish) as alerts:
        for first in (0, 5):
            with daemon:
                send(daemon.ingest, map(packet, range(first, first + 5)))
                assert [a["seq"] for a in take(alerts, 5)] == list(range(first + 1, first + 6))


def test_filters_are_exact_though_zeromq_matches_prefixes(tmp_path):
    with Scripted(tmp_path) as daemon, subscribe(daemon.publish, "alerts/+/a") as alerts:
        alerts.wait_until_live()
        send(daemon.ingest, [packet(0, channel="ab"), packet(1, channel="a/b"), packet(2)])
        assert take(alerts, 1)[0]["seq"] == 3


def test_async_iteration_gives_the_journal_since_a_seq(tmp_path):
    async def first_two(url):
        with subscribe(url, since=1) as alerts:
            stream = aiter(alerts)
            return [(await anext(stream)).body["seq"] for _ in range(2)]

    with Scripted(tmp_path) as daemon:
        send(daemon.ingest, map(packet, range(3)))
        assert asyncio.run(first_two(daemon.publish)) == [2, 3]


def test_a_packet_in_two_frames_is_refused_whole(tmp_path):
    with Scripted(tmp_path) as daemon, zmq.Context() as context, context.socket(zmq.PUSH) as push:
        push.connect(daemon.ingest)
        push.send_multipart([b"topic", b"payload"])
        wait_until(lambda: daemon.metric("netcp_packets_rejected_total", reason="malformed"))
        assert daemon.metric("netcp_packets_total") == 1


def test_sending_to_nobody_is_an_error():
    with pytest.raises(InputError, match="is `netcp serve` running"):
        Sender(f"tcp://127.0.0.1:{free_port()}", timeout=0.2)


def test_packets_left_undelivered_are_an_error(tmp_path):
    with Scripted(tmp_path) as daemon:
        sender = Sender(daemon.ingest, timeout=2)
    with pytest.raises(InputError, match="no daemon took packets"), sender:
        for second in range(1000):
            sender.send(packet(second))


def test_an_address_in_use_is_refused(tmp_path, urls):
    with Scripted(tmp_path / "one", **urls) as first, pytest.raises(InputError, match="in use"):
        Scripted(tmp_path / "two", ingest=first.ingest).start()


def test_a_file_at_an_ipc_path_is_not_deleted(tmp_path):
    (tmp_path / "notes").write_text("mine")
    with pytest.raises(InputError, match="not a socket"):
        Scripted(tmp_path, ingest=f"ipc://{tmp_path}/notes").start()
    assert (tmp_path / "notes").read_text() == "mine"


def test_curve_lets_in_only_listed_keys(tmp_path, caplog):
    server, server_secret = write_keys(tmp_path / "daemon")
    _, friend = write_keys(tmp_path / "allowed" / "friend")
    stranger_public, stranger = write_keys(tmp_path / "stranger")
    settings = {"secret_key_file": server_secret, "allowed_keys": [tmp_path / "allowed"]}

    def keys(secret, server=server):
        return ZeromqSettings(secret_key_file=secret, server_key_file=server)

    with Scripted(tmp_path, zeromq=settings) as daemon:
        with pytest.raises(InputError, match="refused this CURVE key"):
            Sender(daemon.ingest, zeromq=keys(stranger), timeout=60)
        refused = pytest.raises(InputError, match="refused this CURVE key")
        with refused, subscribe(daemon.publish, zeromq=keys(stranger)) as alerts:
            alerts.receive(60)
        for wrong in (ZeromqSettings(), keys(friend, server=stranger_public)):
            with pytest.raises(InputError, match="refused the handshake"):
                Sender(daemon.ingest, zeromq=wrong, timeout=60)
        with subscribe(daemon.publish, zeromq=keys(friend)) as alerts:
            alerts.wait_until_live()
            send(daemon.ingest, [packet(0)], zeromq=keys(friend))
            assert take(alerts, 1)[0]["seq"] == 1
        assert daemon.metric("netcp_transport_refusals_total", transport="zeromq") >= 3
    assert "check its server_key_file" in caplog.text
    assert "not in allowed_keys" in caplog.text


def test_keys_are_private_standard_and_never_overwritten(tmp_path):
    public_file, secret_file = write_keys(tmp_path / "a.b")
    public, secret = zmq.auth.load_certificate(secret_file)
    assert zmq.curve_public(secret) == public
    assert zmq.auth.load_certificate(public_file) == (public, None)
    assert Path(secret_file).stat().st_mode & 0o077 == 0
    with pytest.raises(InputError, match="never overwritten"):
        write_keys(tmp_path / "a.b")
