"""The service around a scripted engine: HTTP, bad input, silence and stopping."""

import json
import logging

import pytest

from netcp_core import InputError
from netcp_stream import Sender, get_preset, subscribe
from netcp_stream.daemon import http
from netcp_stream.transports.throttle import ThrottledLog
from netcp_stream.wire import encode
from tests.support.daemon import wait_until
from tests.support.scripted import FAULT, QUIET, Scripted, packet, send, take


def test_alerts_are_paged_oldest_first(tmp_path):
    with Scripted(tmp_path) as daemon:
        send(daemon.ingest, map(packet, range(1100)))
        daemon.wait_for_samples(11_000)
        pages = [json.loads(daemon.get(f"/alerts?since={since}")) for since in (0, 1000, 1100)]
        assert [[alert["seq"] for alert in page] for page in pages] == [
            list(range(1, 1001)),
            list(range(1001, 1101)),
            [],
        ]
        for since in ("-1", "x", "", "1.5", "9" * 30, "1%20OR%201"):
            assert daemon.request(f"/alerts?since={since}")[0] == 400
        assert daemon.request("/alerts?journal=another")[0] == 409


def test_bad_packets_are_counted_by_reason_and_logged_once(tmp_path, caplog):
    bad = {
        "unknown_format": b"\xff\xfe",
        "malformed": encode(packet(0))[:-3],
        "too_large": bytes(3000),
        "bad_rate": b'{"v":1, "channels":["a"], "start_ns":0, "rate":-1, "samples":[[1]]}',
    }
    with Scripted(tmp_path, limits={"max_packet_bytes": 2000}) as daemon:
        with Sender(daemon.ingest) as sender:
            for payload in [*bad.values()] * 50:
                sender.send_bytes(payload)
            sender.send(packet(0))
        daemon.wait_for_samples(10)
        for reason in bad:
            assert daemon.metric("netcp_packets_rejected_total", reason=reason) == 50
            assert caplog.text.count(f"({reason})") == 1


def test_a_throttled_log_says_how_much_it_held_back(caplog):
    moments = iter([0, 1, 2, 61])
    log = ThrottledLog(logging.getLogger(__name__), clock=lambda: next(moments))
    for count in range(4):
        log.warning("key", "fault %d", count)
    assert caplog.messages == ["fault 0", "fault 3 (2 more like it were not logged)"]


def test_a_packet_that_breaks_the_engine_costs_only_itself(tmp_path):
    with Scripted(tmp_path) as daemon:
        daemon.engine.gate.clear()
        send(daemon.ingest, [packet(0), packet(1), packet(2, FAULT), packet(3)])
        wait_until(lambda: daemon.metric("netcp_packets_total") == 4)
        daemon.engine.gate.set()
        daemon.wait_for_samples(30)
        assert len(daemon.alerts()) == 3
        assert daemon.metric("netcp_samples_total") == 30
        assert daemon.metric("netcp_engine_errors_total") == 1


def test_http_answers_while_the_engine_is_stuck_and_says_so(tmp_path, monkeypatch):
    with Scripted(tmp_path) as daemon:
        assert daemon.request("/healthz") == daemon.request("/readyz") == (200, "ok\n")
        monkeypatch.setattr(http, "STUCK_SECONDS", 1.5)
        daemon.engine.gate.clear()
        send(daemon.ingest, [packet(0)])
        wait_until(lambda: "has not answered" in daemon.request("/healthz")[1])
        daemon.engine.gate.set()
        wait_until(lambda: daemon.request("/healthz")[0] == 200)


def test_silence_shows_in_the_status_a_metric_and_the_log(tmp_path, caplog):
    daemon = Scripted(tmp_path, queue={"silence_seconds": 0.5})
    with daemon, subscribe(daemon.publish, "status/+") as statuses:
        wait_until(lambda: take(statuses, 1)[0]["input"] == "silent")
        assert daemon.metric("netcp_input_silence_seconds") > 0.5
        send(daemon.ingest, [packet(0, QUIET)])
        wait_until(lambda: take(statuses, 1)[0]["input"] == "flowing")
        wait_until(lambda: take(statuses, 1)[0]["input"] == "silent")
    assert "no data has been accepted" in caplog.text


def test_hourly_gauges_are_not_silent_between_their_readings(tmp_path):
    with Scripted(tmp_path) as daemon:
        assert daemon.metric("netcp_input_silence_limit_seconds") == 60
        daemon.engine.preset = get_preset("process", rates=[1 / 3600])
        wait_until(lambda: daemon.metric("netcp_input_silence_limit_seconds") == 3 * 3600)


def test_changes_between_two_scrapes_show_in_a_counter(tmp_path):
    with Scripted(tmp_path) as daemon:
        send(daemon.ingest, [packet(0, QUIET), packet(0, QUIET, "b")])
        wait_until(lambda: daemon.metric("netcp_channels") == 2)
        send(daemon.ingest, map(packet, range(1, 150)))
        daemon.wait_for_samples(1510)
        counts = {s.labels["channel"]: s.value for s in daemon.samples() if "changes" in s.name}
        assert counts == {"a": 149, "b": 0}


def test_a_stop_finishes_what_was_received(tmp_path):
    with Scripted(tmp_path) as daemon:
        daemon.engine.gate.clear()
        send(daemon.ingest, map(packet, range(3000)))
        wait_until(lambda: daemon.metric("netcp_packets_total") == 3000)
    with daemon:
        assert len(daemon.alerts()) == 3000
        wait_until(lambda: daemon.metric("netcp_channels") == 1)  # From the checkpoint.


def test_two_daemons_cannot_share_a_state_folder(tmp_path):
    with Scripted(tmp_path), pytest.raises(InputError, match="another daemon is using"):
        Scripted(tmp_path).start()


def test_a_refit_needs_the_token(tmp_path):
    def ask(daemon, authorization):
        return daemon.request("/refresh", "POST", {"Authorization": authorization})[0]

    with Scripted(tmp_path) as daemon:
        assert ask(daemon, "Bearer ") == 403
    with Scripted(tmp_path, http={"token": "sesame"}) as daemon:
        assert {ask(daemon, text) for text in ("", "Bearer sesam", "Basic sesame", "Bearer é")} == {
            401
        }
        assert daemon.request("/refresh")[0] == 405
        assert daemon.metric("netcp_refits_total") == 0
        assert ask(daemon, "Bearer sesame") == 202
        wait_until(lambda: daemon.metric("netcp_refits_total", outcome="no_data") == 1)


def test_an_awkward_name_stays_text_and_labels_are_capped(tmp_path):
    name = 'a/+#<"=\n\\é'
    daemon = Scripted(tmp_path, http={"max_labelled_channels": 1})
    with daemon, subscribe(daemon.publish, "alerts/change/+") as alerts:
        alerts.wait_until_live()
        send(daemon.ingest, [packet(0, channel=name), packet(0, QUIET, "b")])
        message = alerts.receive(60)
        assert message.levels == ("alerts", "change", name)
        assert message.body["channel"] == daemon.alerts()[0]["channel"] == name
        wait_until(lambda: daemon.metric("netcp_channels_unlabelled") == 1)
        labels = [s.labels for s in daemon.samples() if s.name == "netcp_change_probability"]
        assert labels == [{"channel": name}]
