"""Paging through the real Alertmanager, on the config in `deploy/`."""

import pytest
from typer.testing import CliRunner

from netcp_cli.main import app
from netcp_stream.transports.webhook import alertmanager
from tests.support.daemon import wait_until
from tests.support.scripted import Scripted
from tests.support.webhook import Alertmanager, Receiver, fault, incident, needs_alertmanager

pytestmark = needs_alertmanager


@pytest.fixture(autouse=True)
def resend_often(monkeypatch):
    monkeypatch.setattr(alertmanager, "RESEND_SECONDS", 0.25)


@pytest.fixture
def manager(tmp_path, request):
    waits = getattr(request, "param", {})
    with Receiver() as people, Alertmanager(tmp_path, people, **waits) as running:
        yield running


def paging(folder, manager, source="main", **settings):
    webhook = {"url": manager.http, "format": "alertmanager", "max_backoff_seconds": 0.1}
    return Scripted(folder / source, source=source, webhook=webhook | settings)


def wait_for(manager, *told):
    wait_until(lambda: set(told) <= set(manager.told()), timeout=30)


def test_an_incident_pages_once_and_resolves_across_restarts_of_either_side(tmp_path, manager):
    manager.silence(channel="pump 3")
    with paging(tmp_path, manager) as daemon:
        daemon.tell(incident("silenced", channel="pump 3"), incident("a <!here>"))
        wait_for(manager, ("Firing", "a &lt;!here&gt;"))
        daemon.tell(incident("a <!here>", 1, summary="a", channel="valve", suspects=["valve"]))
        manager.stop()
        wait_until(lambda: daemon.metric("netcp_webhook_failing_seconds"))
        manager.start()
        wait_until(lambda: len(manager.alerts()) == 2)
    manager.stop()  # Now both forget, and only the state folder knows what is firing.
    manager.start()
    with daemon:
        wait_until(lambda: len(manager.alerts()) == 2)
        states = {it["labels"]["channel"]: it["status"]["state"] for it in manager.alerts()}
        assert states == {"pump 3": "suppressed", "flow": "active"}
        daemon.tell(incident("a <!here>", 2, summary="a", status="closed"))
        daemon.tell(incident("silenced", 1, status="closed"))
        wait_for(manager, ("Resolved", "a"))
        wait_until(lambda: not manager.alerts())
    assert manager.told() == [("Firing", "a &lt;!here&gt;"), ("Resolved", "a")]


@pytest.mark.parametrize("manager", [{"group_wait": "2s"}], indirect=True)
def test_one_that_is_over_before_alertmanager_hears_of_it_still_pages(tmp_path, manager):
    manager.stop()
    with paging(tmp_path, manager) as daemon:
        daemon.tell(incident("brief"), incident("brief", 1, status="closed"))
        wait_until(lambda: daemon.metric("netcp_webhook_failures_total"))
        manager.start()
        wait_for(manager, ("Resolved", "brief"))
    assert manager.told() == [("Firing", "brief"), ("Resolved", "brief")]


def test_it_pages_again_only_on_turning_critical(tmp_path, manager):
    with paging(tmp_path, manager) as daemon:
        daemon.tell(incident("a"))
        wait_for(manager, ("Firing", "a"))
        daemon.tell(incident("a", 1, summary="worse", severity="critical"))
        wait_for(manager, ("Firing", "worse"))
        daemon.tell(incident("a", 2, summary="better"))
        wait_until(lambda: manager.alerts()[0]["annotations"]["summary"] == "better")
        [alert] = manager.alerts()
    labels = {"alertname": "NetcpIncident", "network": "default", "channel": "flow"}
    assert alert["labels"] == labels | {"key": "key-a", "severity": "critical"}
    assert manager.told() == [("Firing", "a"), ("Firing", "worse")]


def test_sensor_faults_share_a_page(tmp_path, manager):
    with paging(tmp_path, manager, fault_seconds=0.3) as daemon:
        daemon.tell(fault("a"), fault("b"), fault("blip"), fault("blip", "recovered"))
        wait_for(manager, ("Firing", "a: it is silent\nb: it is silent"))
        daemon.tell(fault("a", "recovered"), fault("b", "retired"))
        wait_until(lambda: manager.told()[-1][0] == "Resolved")
    assert len(manager.told()) == 2


def test_the_test_alert_reaches_a_person(manager):
    environment = {"NETCP_WEBHOOK__FORMAT": "alertmanager"}
    environment["NETCP_WEBHOOK__URL"] = f"{manager.http}/api/v2/alerts"
    assert CliRunner().invoke(app, ["test-alert"], env=environment).exit_code == 0
    assert wait_until(manager.told)[0][1].startswith("This is a test")


@pytest.mark.parametrize(
    ("route", "seconds"),
    [
        ("  receiver: a", 300),
        ("  group_interval: 1s", 30),
        ("  routes:\n  - receiver: b\n    group_interval: 1s\n  group_wait: 1s", 300),
        ("  routes:\n  - group_wait: 1m30s\n  group_wait: 0s\n  group_interval: 500ms", 90),
    ],
)
def test_the_longest_wait_of_any_route_is_found(route, seconds):
    assert alertmanager.longest_wait(f"route:\n{route}\n") == seconds


def test_two_replicas_page_once_while_each_is_stopped_in_turn(tmp_path, manager, monkeypatch):
    """One that comes back is behind: it has an incident open, and raises what it missed."""
    monkeypatch.setattr(alertmanager, "RESEND_SECONDS", 30.0)
    replicas = [paging(tmp_path, manager, source) for source in ("one", "two")]
    for daemon, other in zip(replicas, replicas[::-1], strict=True):
        daemon.config["webhook"]["replicas"] = [other.http]

    def tell(daemon, names, revision=0, **fields):
        own = daemon.config["source"]
        daemon.tell(*(incident(it, revision, **fields) | {"id": own + it} for it in names))

    def wait_for_all(state, names):
        wait_for(manager, *((state, name) for name in names))

    with replicas[0], replicas[1]:
        for turn, (leaving, staying) in enumerate([replicas, replicas[::-1]]):
            names = [f"{turn}.{k}" for k in range(25)]
            shared, missed, still_open = names[:10], names[10:20], names[20:]
            for daemon in replicas:
                tell(daemon, shared)
            wait_for_all("Firing", shared)
            leaving.stop()
            tell(staying, missed + still_open)
            tell(staying, shared + missed, 1, status="closed")
            wait_for_all("Resolved", shared + missed)
            leaving.start()
            tell(leaving, missed + still_open, channel="another suspect")
            tell(leaving, shared + missed, 1, status="closed")
            wait_until(lambda back=leaving: back.metric("netcp_alerts_pending") == 0)
            assert len(manager.alerts()) == len(still_open)
            for daemon in replicas:
                tell(daemon, still_open, 1, status="closed")
            wait_for_all("Resolved", names)
    assert len(manager.told()) == len(set(manager.told())) == 2 * 50
