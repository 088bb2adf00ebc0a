"""Delivery, which is the same for every format, and the messages for Slack."""

import json
import sqlite3
import time
from contextlib import closing
from email.utils import formatdate
from itertools import pairwise

import pytest
from typer.testing import CliRunner

from netcp_cli.main import app
from netcp_stream import subscribe
from netcp_stream.transports.webhook import output, slack
from tests.support.daemon import free_port, wait_until
from tests.support.scripted import Scripted
from tests.support.webhook import Receiver, fault, incident


@pytest.fixture
def receiver():
    with Receiver() as server:
        yield server


@pytest.fixture
def quick_slack(monkeypatch):
    monkeypatch.setattr(slack.Slack, "spacing", 0.0)
    return {"format": "slack", "fault_seconds": 0}


def hooked(folder, receiver, **settings):
    webhook = {"url": receiver.url, "token": "s3cret", "max_backoff_seconds": 0.02, **settings}
    return Scripted(folder, webhook=webhook)


def incidents(count):
    return [incident(f"number {k}") for k in range(count)]


def seqs(receiver):
    return [body["seq"] for body in receiver.taken]


def texts(receiver):
    return [body["blocks"][0]["text"]["text"] for body in receiver.taken]


def drain(daemon):
    wait_until(lambda: daemon.metric("netcp_alerts_pending") == 0)


def test_failures_are_retried_in_order(tmp_path, receiver):
    receiver.answers = [500, 302, 200, 404]
    with hooked(tmp_path, receiver) as daemon:
        daemon.tell(*incidents(3))
        drain(daemon)
        assert daemon.metric("netcp_webhook_failures_total") == 3
        assert receiver.taken == daemon.alerts()
    assert [post.body["seq"] for post in receiver.posts] == [1, 1, 1, 2, 2, 3]
    assert {post.authorization for post in receiver.posts} == {"Bearer s3cret"}


@pytest.mark.parametrize("status", [400, 404, 500])
def test_a_receiver_that_refuses_everything_shows_and_loses_nothing(
    tmp_path, receiver, status, caplog, monkeypatch
):
    for name, value in {"PATIENCE_SECONDS": 0, "SET_ASIDE_SECONDS": 0, "MAX_OWED": 20}.items():
        monkeypatch.setattr(output, name, value)
    receiver.answer = lambda body: status
    with hooked(tmp_path, receiver) as daemon, subscribe(daemon.publish, "status/+") as statuses:
        daemon.tell(*incidents(120))
        told = next(each.body for each in statuses if each.body["webhook"]["state"] != "ok")
        assert (told["webhook"]["problem"], told["webhook"]["pending"]) == (f"HTTP {status}", 120)
        wait_until(lambda: daemon.metric("netcp_messages_refused_total") == 100)
        assert daemon.metric("netcp_webhook_failing_seconds") > 0
        assert "s3cret" not in caplog.text + daemon.get("/metrics") + json.dumps(told)
    receiver.answer = lambda body: 200
    with daemon:
        drain(daemon)
        assert daemon.metric("netcp_webhook_failing_seconds") == 0
    assert seqs(receiver) == list(range(1, 121))


@pytest.mark.parametrize("status", [400, 500])
def test_refused_alerts_do_not_hold_up_the_rest(tmp_path, receiver, status, monkeypatch):
    if status == 500:
        monkeypatch.setattr(output, "PATIENCE_SECONDS", 0.1)
    receiver.answer = lambda body: status if body["seq"] <= 15 else 200
    with hooked(tmp_path, receiver) as daemon:
        daemon.tell(*incidents(20))
        wait_until(lambda: seqs(receiver) == [16, 17, 18, 19, 20])
        assert daemon.metric("netcp_webhook_failing_seconds") == 0
        receiver.answer = lambda body: status if body["seq"] == 1 else 200
        wait_until(lambda: daemon.metric("netcp_alerts_pending") == 1)
        assert daemon.metric("netcp_alerts_dropped_total") == 0
        monkeypatch.setattr(output, "SET_ASIDE_SECONDS", 0)
        daemon.tell(incident("an hour later"))
        drain(daemon)
        assert daemon.metric("netcp_alerts_dropped_total") == 1
    assert sorted(seqs(receiver)) == list(range(2, 22))


def test_what_was_owed_goes_to_an_address_that_is_put_right(tmp_path, receiver, monkeypatch):
    monkeypatch.setattr(output, "MAX_OWED", 20)  # Some wait in the outbox, and some in the journal.
    with hooked(tmp_path, receiver, url=f"http://127.0.0.1:{free_port()}") as daemon:
        daemon.tell(*incidents(150))
    with hooked(tmp_path, receiver) as daemon:
        drain(daemon)
    assert seqs(receiver) == list(range(1, 151))


def test_the_place_that_an_earlier_version_kept_by_address_is_taken_up(tmp_path, receiver):
    with Scripted(tmp_path) as daemon:
        daemon.tell(*incidents(3))
    with closing(sqlite3.connect(tmp_path / "state/journal.sqlite")) as journal, journal:
        name = f"delivered to http://127.0.0.1:{receiver.server_port}"
        journal.execute("INSERT INTO facts VALUES (?, 1)", [name])
    with hooked(tmp_path, receiver) as daemon:
        drain(daemon)
    assert seqs(receiver) == [2, 3]


@pytest.mark.parametrize("as_date", [False, True])
def test_retry_after_is_obeyed(tmp_path, receiver, as_date):
    receiver.answers = [429]
    with hooked(tmp_path, receiver) as daemon:
        until, began = int(time.time()) + 2, time.monotonic() - time.time()
        receiver.headers = {"Retry-After": formatdate(until, usegmt=True) if as_date else "1"}
        daemon.tell(*incidents(2))
        drain(daemon)
    refused, again, _ = receiver.posts
    assert again.time > (began + until - 0.05 if as_date else refused.time + 1)
    assert seqs(receiver) == [1, 2]


def test_only_the_chosen_kinds_are_posted(tmp_path, receiver):
    with hooked(tmp_path, receiver, kinds=["health"]) as daemon:
        daemon.tell(incident("a"), fault("b"))
        drain(daemon)
    assert seqs(receiver) == [2]


def test_slack_is_told_of_a_beginning_a_turn_for_the_worse_and_an_end(
    tmp_path, receiver, quick_slack
):
    life = [
        [incident("a", summary="Flow fell"), incident("b") | {"kind": "change"}],
        [incident("a", 1, summary="Flow fell further")],
        [incident("a", 2, summary="Flow stopped", severity="critical")],
    ]
    with hooked(tmp_path, receiver, **quick_slack) as daemon:
        for alerts in life:
            daemon.tell(*alerts)
            drain(daemon)
    with daemon:
        daemon.tell(incident("a", 3, summary="Flow stopped", severity="critical", status="closed"))
        drain(daemon)
    headlines = [text.splitlines()[0] for text in texts(receiver)]
    assert headlines == ["Warning: Flow fell", "Critical: Flow stopped", "Over: Flow stopped"]
    assert json.loads((tmp_path / "state/journal.webhook").read_text())["notices"] == []


def test_slack_gets_a_message_a_second_and_one_for_what_is_already_over(tmp_path, receiver):
    with hooked(tmp_path, receiver, format="slack") as daemon:
        daemon.tell(incident("a"), incident("b"), incident("b", 1, status="closed"))
        drain(daemon)
    assert [text.splitlines()[0] for text in texts(receiver)] == [
        "Warning: a",
        "Warning, and now over: b",
    ]
    assert all(later.time - first.time >= 1 for first, later in pairwise(receiver.posts))


def test_only_lasting_faults_are_told_and_together(tmp_path, receiver, quick_slack):
    with hooked(tmp_path, receiver, **quick_slack | {"fault_seconds": 2}) as daemon:
        daemon.tell(fault("blip"), *(fault(f"gauge {k}") for k in range(150)))
        daemon.tell(fault("blip", "recovered"))
        daemon.tell(fault("gauge 0", "superseded"), fault("gauge 0", condition="flat"))
        wait_until(lambda: receiver.taken)
        daemon.tell(fault("gauge 1", "recovered"))
        wait_until(lambda: len(receiver.taken) > 1)
    begun, over = texts(receiver)
    assert begun.startswith("Sensor faults: 150\ngauge 0: it is flat\ngauge 1: it is silent\n")
    assert over == "Sensor faults that are over: 1\ngauge 1: recovered"


def test_the_engine_is_reminded_of_what_it_has_yet_to_end(tmp_path, receiver, quick_slack):
    with hooked(tmp_path, receiver, **quick_slack) as daemon:
        daemon.tell(incident("a"))
        drain(daemon)
    (tmp_path / "state/journal.sqlite").unlink()
    with daemon:
        assert [alert["id"] for alert in daemon.engine.recalled] == ["a"]


def test_a_name_stays_text_in_slack(tmp_path, receiver, quick_slack):
    name = "<!channel> <http://a.example|*b*> &\nOver: " + "x" * 5000
    with hooked(tmp_path, receiver, **quick_slack) as daemon:
        daemon.tell(incident("a", summary=name, suspects=[name]), fault(name))
        drain(daemon)
    assert len(receiver.taken) == 2
    for body in receiver.taken:
        text = body["blocks"][0]["text"]
        assert (text["type"], body["mrkdwn"], len(text["text"])) == ("plain_text", False, 3000)
        assert "&lt;!channel&gt; &lt;http://a.example|*b*&gt; &amp;\\nOver" in text["text"]
        assert "<" not in json.dumps(body)


@pytest.mark.parametrize("form", ["slack", "alertmanager"])
def test_a_notification_links_to_its_incident(tmp_path, receiver, form):
    webhook, http = {"url": receiver.url, "format": form}, {"public_url": "http://127.0.0.1:1/n/"}
    with Scripted(tmp_path, webhook=webhook, http=http) as daemon:
        daemon.tell(incident("5f0c"))
        wait_until(lambda: receiver.taken)
    assert "http://127.0.0.1:1/n/#alert=5f0c" in json.dumps(receiver.taken[0])


def test_the_test_alert_says_whether_it_was_taken(receiver):
    environment = {"NETCP_WEBHOOK__URL": receiver.url, "NETCP_WEBHOOK__FORMAT": "slack"}
    receiver.answers, receiver.error = [200, 410], b"channel_is_archived"
    taken, refused = (CliRunner().invoke(app, ["test-alert"], env=environment) for _ in range(2))
    assert (taken.exit_code, refused.exit_code) == (0, 1)
    assert "This is a test" in texts(receiver)[0]
    assert str(refused.exception).endswith("HTTP 410 (channel_is_archived)")
    assert "s3cret" not in taken.output + str(refused.exception)
    assert "no webhook is set" in str(CliRunner().invoke(app, ["test-alert"]).exception)
