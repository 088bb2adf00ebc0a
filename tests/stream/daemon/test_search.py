"""`/alerts` by time, channel and kind, against a plain filter over the whole journal."""

import json
import random
import shutil
from datetime import datetime
from fnmatch import fnmatchcase
from urllib.parse import urlencode

import pytest

from netcp_stream.message import format_time
from tests.release.releases import RELEASES
from tests.support.scripted import START_NS, Scripted
from tests.support.webhook import fault, incident

NAMES = ["a", "a/b", "Flow [l/s]", "%", "it's", "Größe"]


def made_up(count, seed=0):
    rng = random.Random(seed)
    for k in range(count):
        first, second = rng.sample(NAMES, 2)
        event = {"kind": "event", "members": [{"channel": first}, {"channel": second}]}
        alert = rng.choice([fault(first), incident("", suspects=[second]), fault(first) | event])
        time = format_time(START_NS + (k // 10 + rng.randrange(-9, 9)) * 10**9)
        yield alert | {"id": str(k), "channel": first, "time": time}


def search(daemon, **query):
    found = []
    while True:
        query["since"] = found[-1]["seq"] if found else 0
        if not (page := json.loads(daemon.get(f"/alerts?{urlencode(query, doseq=True)}"))):
            return found
        found += page


def filtered(alerts, kind=(), channel=(), **bounds):
    start = datetime.fromisoformat(bounds.get("from", "0001-01-01T00:00Z"))
    end = datetime.fromisoformat(bounds.get("to", "9999-01-01T00:00Z"))
    for alert in alerts:
        names = [alert["channel"], *alert.get("suspects", [])]
        names += [member["channel"] for member in alert.get("members", [])]
        is_named = any(it == glob or fnmatchcase(it, glob) for it in names for glob in channel)
        is_chosen = (is_named or not channel) and (alert["kind"] in kind or not kind)
        if is_chosen and start <= datetime.fromisoformat(alert["time"]) < end:
            yield alert


def check_searches(daemon, count):
    alerts, rng, matched = daemon.alerts(), random.Random(1), 0
    for _ in range(count):
        some = sorted(rng.sample(alerts, 2), key=lambda alert: alert["time"])
        query = {"from": some[0]["time"], "to": some[1]["time"]}
        query["kind"] = [alert["kind"] for alert in some]
        query["channel"] = [some[0]["channel"], rng.choice(["a*", "none", "*1*"])]
        query = dict(rng.sample(sorted(query.items()), rng.randint(1, 4)))
        found = search(daemon, **query)
        assert found == list(filtered(alerts, **query)), query
        matched += 0 < len(found) < len(alerts)
    assert matched > count / 2


def test_a_search_is_a_filter(tmp_path):
    with Scripted(tmp_path) as daemon:
        daemon.tell(*made_up(1500))
        check_searches(daemon, 20)
        assert len(json.loads(daemon.get("/alerts?from=2000-01-01"))) == 1000
        in_utc = daemon.get("/alerts?to=2023-11-14T22:13:30Z&kind=event&kind=health")
        assert daemon.get("/alerts?to=2023-11-14T23:13:30+01:00&kind=event,health") == in_utc
        assert in_utc != "[]"


def test_the_latest_are_the_last_revisions_of_the_newest_of_each_kind(tmp_path):
    with Scripted(tmp_path) as daemon:
        first = list(made_up(300))
        daemon.tell(*first)
        daemon.get("/alerts?latest=1")  # The revisions are indexed apart from what they replace.
        times = (alert["time"] for alert in reversed(first))
        daemon.tell(*(alert | {"revision": 1, "time": next(times)} for alert in first[::2]))
        last = list({alert["id"]: alert for alert in daemon.alerts()}.values())
        for query in ({}, {"channel": ["a*"]}, {"to": first[150]["time"], "kind": ["event"]}):
            found, matching = search(daemon, latest=7, **query), list(filtered(last, **query))
            assert all(alert in matching for alert in found)
            for kind in query.get("kind", ["event", "health", "incident"]):
                own, newest = (
                    [a["time"] for a in it if a["kind"] == kind] for it in (found, matching)
                )
                assert sorted(own) == sorted(newest)[-7:]
        assert search(daemon, id="0,1,none") == [last[1], last[0]]
        assert daemon.request("/alerts?latest=1001")[0] == 400


@pytest.mark.parametrize("release", RELEASES, ids=str)
def test_a_journal_of_an_earlier_version_can_be_searched(tmp_path, release):
    (tmp_path / "state").mkdir()
    for path in (release.folder / "state").glob("journal.*"):
        shutil.copy(path, tmp_path / "state")
    with Scripted(tmp_path) as daemon:
        check_searches(daemon, 10)


def test_the_index_follows_the_journal_through_pruning_damage_and_a_new_count(tmp_path):
    state = tmp_path / "state"
    with Scripted(tmp_path, journal={"max_megabytes": 0.1}) as daemon:
        for seed in range(4):
            daemon.tell(*made_up(150, seed))
            check_searches(daemon, 4)
        assert daemon.alerts()[0]["seq"] > 150
    content = (state / "journal.index").read_bytes()
    for kept in (0, 4 * 4096):
        (state / "journal.index").write_bytes(content[:kept].ljust(len(content), b"#"))
        with daemon:
            check_searches(daemon, 4)
    (state / "journal.sqlite").unlink()
    with daemon:
        daemon.tell(*made_up(700, seed=9))
        check_searches(daemon, 4)


def test_a_mistaken_search_is_an_error_that_names_the_mistake(tmp_path):
    mistakes = {
        "chanel=a": "'chanel' is not a parameter",
        "kind=incidents": "'incidents' is not a kind",
        "channel=": "channel is empty",
        "from=yesterday": "from must be an ISO 8601 time",
        "to=1701011200": "to must be an ISO 8601 time",
        "from=2024-01-02&to=2024-01-01": "from is later than to",
        "to=2024-01-02&to=2024-01-01": "to is given twice",
    }
    with Scripted(tmp_path) as daemon:
        assert daemon.get("/alerts?kind=event") == "[]"
        for query, cause in mistakes.items():
            status, text = daemon.request(f"/alerts?{query}")
            assert (status, text[: len(cause)]) == (400, cause)
