"""`netcp serve` as a real process with the real engine, through crashes and failing disks."""

import json
import os
import resource
import shutil
import subprocess

import pytest

from benchmarks import restarts
from netcp_stream import Engine, EngineSettings, subscribe
from netcp_stream.daemon.state.checkpoint import Checkpoints, Snapshot
from replay_tools.synthetic import wave_network
from tests.support.broker import Broker
from tests.support.daemon import NETCP, Daemon, wait_until
from tests.support.scripted import take

NETWORK = wave_network(4, 60, first=15, interval=15)
PACKETS = list(NETWORK.packets())
OFTEN = "[checkpoint]\ninterval_seconds = 0.2"


@pytest.fixture(scope="module")
def offline():
    """The alerts of an engine that nothing interrupts."""
    messages = Engine().feed_many((packet, None) for packet in PACKETS)
    alerts = [json.loads(message.payload()) for message in messages if message.is_alert]
    assert len(alerts) > 10
    return alerts


def unnumbered(alerts):
    extras = ("seq", "journal", "durable")
    return [{key: alert[key] for key in alert if key not in extras} for alert in alerts]


def test_watch_prints_every_alert_of_a_full_speed_replay(tmp_path, offline):
    with Daemon(tmp_path) as daemon:
        command = [*NETCP, "watch", daemon.publish, "--json"]
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
        with subprocess.Popen(command, **pipes) as watch:
            try:
                wait_until(lambda: "online" in watch.stderr.readline())
                daemon.feed(PACKETS)
                printed = [json.loads(watch.stdout.readline()) for _ in offline]
            finally:
                watch.terminate()
        assert printed == daemon.alerts()
    assert unnumbered(printed) == offline
    assert watch.returncode == daemon.process.returncode == 0


def test_a_clean_restart_in_the_middle_of_an_event_changes_no_alert(tmp_path, offline):
    cut = round(4 * (NETWORK.arrivals[0, 1] + 0.3))
    with Daemon(tmp_path) as daemon:
        daemon.feed(PACKETS[:cut])
        assert 0 < len(daemon.alerts()) < len(offline)
    with daemon:
        daemon.feed(PACKETS[cut:])
        assert unnumbered(daemon.alerts()) == offline


def test_kills_leave_the_journal_whole():
    audit = restarts.run(kills=2)
    assert not any(audit.faults().values()), audit.faults()
    assert len(audit.seen) > 50


def test_the_broker_tells_of_a_killed_daemon(tmp_path):
    with Broker(tmp_path) as broker, Daemon(tmp_path, publish=broker.url) as daemon:
        with subscribe(broker.url, "status/main") as statuses:
            assert take(statuses, 1)[0]["status"] == "online"
            daemon.kill()
            wait_until(lambda: take(statuses, 1)[0]["status"] == "offline")
        with subscribe(broker.url, "status/main") as latecomer:
            assert take(latecomer, 1)[0]["reason"] == "connection lost"


def test_a_corrupt_checkpoint_is_logged_and_counted_and_alerts_flow(tmp_path, offline):
    daemon = Daemon(tmp_path)
    daemon.state.mkdir()
    (daemon.state / "checkpoint.npz").write_bytes(b"PK\x03\x04 cut short")
    with daemon:
        daemon.feed(PACKETS)
        assert unnumbered(daemon.alerts()) == offline
        assert daemon.metric("netcp_checkpoint_failures_total", operation="restore") == 1
    assert "starting without the checkpoint" in daemon.log
    assert "Traceback" not in daemon.log


def test_a_checkpoint_of_other_settings_is_set_aside_and_alerts_flow(tmp_path, offline):
    daemon = Daemon(tmp_path, "--preset", "seismic")
    daemon.state.mkdir()
    earlier = Engine(EngineSettings("eeg"))
    earlier.feed_many((packet, None) for packet in PACKETS[: len(PACKETS) // 4])
    Checkpoints(daemon.state).save(Snapshot(*earlier.snapshot(), None))
    with daemon:
        daemon.feed(PACKETS)
        assert unnumbered(daemon.alerts()) == offline
    assert (daemon.state / "checkpoint-refused.npz").exists()


@pytest.mark.skipif(not hasattr(resource, "prlimit"), reason="needs Linux's prlimit")
def test_alerts_flow_while_the_disk_is_full_and_are_saved_when_it_is_not(tmp_path, offline):
    with Daemon(tmp_path, config=OFTEN) as daemon, subscribe(daemon.publish) as alerts:
        alerts.wait_until_live()
        # Every write to a file now fails, as it does on a full disk.
        limits = resource.getrlimit(resource.RLIMIT_FSIZE)
        resource.prlimit(daemon.process.pid, resource.RLIMIT_FSIZE, (0, limits[1]))
        daemon.feed(PACKETS)
        seen = take(alerts, len(offline))
        assert daemon.metric("netcp_journal_writable") == 0
        assert daemon.metric("netcp_alerts_not_durable_total") == len(seen)
        wait_until(lambda: daemon.metric("netcp_checkpoint_failures_total", operation="write"))
        resource.prlimit(daemon.process.pid, resource.RLIMIT_FSIZE, limits)
        wait_until(lambda: daemon.metric("netcp_journal_writable"))
        daemon.kill()
    assert unnumbered(seen) == offline
    assert {alert["durable"] for alert in seen} == {False}
    assert "cannot write the journal" in daemon.log
    assert "Traceback" not in daemon.log
    with daemon:
        assert daemon.alerts() == seen


def test_alerts_flow_from_a_read_only_state_folder(tmp_path, offline):
    # Root would write anyway, so the daemon is started without that privilege.
    unprivileged = ["setpriv", "--bounding-set=-dac_override"] if os.geteuid() == 0 else []
    if unprivileged and not shutil.which("setpriv"):
        pytest.skip("root needs setpriv to be held to file permissions")
    with Daemon(tmp_path, config=OFTEN, wrapper=unprivileged) as daemon:
        daemon.feed(PACKETS[:100])
    for path in (*daemon.state.rglob("*"), daemon.state):
        path.chmod(0o555)
    try:
        with daemon:
            daemon.feed(PACKETS[100:])
            alerts = daemon.alerts()
            assert daemon.metric("netcp_journal_writable") == 0
    finally:
        for path in (daemon.state, *daemon.state.rglob("*")):
            path.chmod(0o755)
    assert unnumbered(alerts) == offline
    assert [alert["seq"] for alert in alerts] == list(range(1, len(alerts) + 1))
    assert (alerts[0].get("durable"), alerts[-1]["durable"]) == (None, False)
    assert daemon.process.returncode == 0
    assert "Traceback" not in daemon.log
