from netcp_stream import subscribe
from netcp_stream.client.replicas import IncidentMerger
from tests.support.broker import Broker
from tests.support.daemon import wait_until
from tests.support.scripted import Scripted, take
from tests.support.webhook import fault, incident


def test_two_sources_incidents_come_as_one_life(tmp_path):
    one, two = "12"
    statements = [
        (one, incident("a", summary="began")),
        (two, incident("b", key="key-a")),
        (two, incident("b", 1, key="key-a", summary="grew")),
        (one, incident("a", 1)),
        (one, incident("other")),
        (one, incident("a", 1, summary="worse", severity="critical")),
        (two, incident("b", 2, key="key-a", summary="over", status="closed")),
        (one, incident("a", 5, status="closed")),
    ]
    with Broker(tmp_path) as broker, subscribe(broker.url, merge=True) as messages:
        first, second = (Scripted(tmp_path / it, source=it, publish=broker.url) for it in "12")
        with first, second:
            wait_until(lambda: first.is_ready() and second.is_ready())
            told = []
            for source, alert in statements:
                # The fault is passed on in any case, and shows that the incident has been seen.
                (first if source == one else second).tell(alert, fault("marker"))
                while (body := take(messages, 1)[0])["kind"] == "incident":
                    told.append((body["id"], body["revision"], body["summary"]))
    assert told == [
        ("a", 0, "began"),
        ("a", 1, "grew"),
        ("other", 0, "other"),
        ("a", 2, "worse"),
        ("a", 3, "over"),
    ]


def test_incidents_under_two_keys_are_paired_one_to_one():
    merger, later = IncidentMerger(), "2004-09-28T23:00:00.000000Z"
    statements = [
        incident("a", source="1"),
        incident("elsewhere", source="2", suspects=["tank"]),
        incident("b", source="2", suspects=["pump", "flow"]),
        incident("next", source="2"),
        incident("a", 1, source="1", status="closed"),
        incident("b", 1, source="2", issued=later, severity="critical"),
    ]
    told = [(it["id"], it["status"]) for it in map(merger.merged, statements) if it]
    opened = [(name, "open") for name in ("a", "elsewhere", "next")]
    assert told == [*opened, ("a", "closed"), ("b", "open")]


def test_a_replica_that_is_behind_still_tells_that_a_closed_incident_was_critical():
    statements = [
        incident("a", source="1"),
        incident("a", 1, source="1", status="closed", issued="2004-09-28T23:00:00.000000Z"),
        incident("a", source="2"),
        incident("a", 1, source="2", severity="critical"),
    ]
    told = filter(None, map(IncidentMerger().merged, statements))
    assert [it["severity"] for it in told] == ["warning", "warning", "critical"]
