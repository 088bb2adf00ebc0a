"""A journal whose file has been damaged, or whose disk fails to read for a while."""

import asyncio
import json
import re
import sqlite3
from contextlib import closing
from unittest import mock

import pytest

from netcp_stream.daemon.state import journal as journal_module
from netcp_stream.daemon.state.database import Database
from netcp_stream.daemon.state.journal import Journal, JournalBacklog
from netcp_stream.message import alert_message
from tests.support.scripted import Scripted, packet, send

PAGE = 4096
COUNT = 2000
IO_ERROR = sqlite3.OperationalError("disk I/O error")


@pytest.fixture(autouse=True)
def hasty(monkeypatch):
    monkeypatch.setattr(journal_module, "_RETRY_SECONDS", (0, 0), raising=False)


def opened(folder, max_bytes=2**30):
    return closing(Journal(folder, "default", max_bytes))


def add(journal, count):
    alert = alert_message({"kind": "change", "channel": "a", "padding": "x" * 300})
    return [message.body for message, _ in journal.append([alert] * count)]


@pytest.fixture
def folder(tmp_path):
    """A journal with alerts that the output `out` has yet to deliver."""
    with opened(tmp_path) as journal:
        JournalBacklog().attach(journal, "out")
        add(journal, COUNT)
    return tmp_path


def wipe_pages(folder, *seqs):
    """Zero the pages that hold these alerts. Returns the numbers of all alerts in them."""
    path, lost = folder / "journal.sqlite", set()
    content = bytearray(path.read_bytes())
    for start in range(0, len(content), PAGE):
        held = set(map(int, re.findall(rb'"seq":(\d+),', content[start : start + PAGE])))
        if content[start] == 0x0D and held.intersection(seqs):  # A leaf of a table.
            content[start : start + PAGE] = bytes(PAGE)
            lost |= held
    path.write_bytes(content)
    assert lost.issuperset(seqs)
    return lost


def deliver(journal):
    """The numbers that `out` delivers, and how many it counts as lost."""

    async def drain():
        backlog, seqs = JournalBacklog(), []
        backlog.attach(journal, "out")
        while backlog.pending:
            alerts = await asyncio.wait_for(backlog.peek(100), 20)
            seqs += [json.loads(alert.payload)["seq"] for alert in alerts]
            backlog.confirm(seqs[-1])
        return seqs, backlog.skipped

    return asyncio.run(drain())


def all_but(lost, last=COUNT):
    return [seq for seq in range(1, last + 1) if seq not in lost], len(lost)


@pytest.mark.parametrize("failures", [1, 3])
def test_a_failed_read_is_tried_again(folder, failures):
    faults, read = [IO_ERROR] * failures, Database.after

    def flaky(*arguments):
        if faults:
            raise faults.pop()
        return read(*arguments)

    with opened(folder) as journal, mock.patch.object(Database, "after", flaky):
        assert deliver(journal) == all_but(())
        assert journal.read_failures == failures


@pytest.mark.parametrize("seqs", [[1], [950], [300, 330, 1500], range(100, 1900)], ids=len)
def test_damaged_pages_cost_only_the_alerts_in_them(folder, seqs):
    lost = wipe_pages(folder, *seqs)
    with opened(folder) as journal:
        assert deliver(journal) == all_but(lost)
        assert [alert.seq for alert in journal.latest(COUNT)] == all_but(lost)[0]


@pytest.mark.parametrize(("offset", "junk"), [(0, b"\xff\xfe"), (6, b"9"), (0, b"#")])
def test_an_alert_with_damage_inside_it_is_not_sent(folder, offset, junk):
    content = bytearray((folder / "journal.sqlite").read_bytes())
    place = content.index(b'"seq":700,')
    place = content.rindex(b"/alerts/", 0, place) if junk == b"#" else place + offset
    content[place : place + len(junk)] = junk
    (folder / "journal.sqlite").write_bytes(content)
    with opened(folder) as journal:
        assert deliver(journal) == all_but({700})


def test_damage_found_at_the_start_keeps_the_rest_and_reuses_no_number(folder):
    with opened(folder) as journal:
        before = journal.id
    lost = wipe_pages(folder, 500, COUNT)
    with opened(folder) as journal:
        [new] = add(journal, 1)
        assert deliver(journal) == all_but(lost, COUNT + 1)
    assert (new["seq"], new.get("durable")) == (COUNT + 1, None)
    assert new["journal"] != before
    assert len(list(folder.glob("journal-corrupt-*.sqlite"))) == 1


def test_damage_that_stops_the_writes_is_mended_under_the_same_id(folder):
    lost = wipe_pages(folder, 5)
    size = (folder / "journal.sqlite").stat().st_size
    with opened(folder, max_bytes=size + 2 * PAGE) as journal:
        published = add(journal, 40)  # Making room for these meets the damage.
        assert not journal.writable
        journal.maintain()
        assert journal.writable
    with opened(folder) as journal:
        seqs, skipped = deliver(journal)
        assert journal.id == published[0]["journal"]
    assert seqs == list(range(skipped + 1, COUNT + 41))
    assert len(lost) <= skipped < 60


def test_a_dead_disk_does_not_hold_up_new_alerts_for_ever(folder, monkeypatch):
    monkeypatch.setattr(journal_module, "PATIENCE_SECONDS", 0.1)
    with (
        opened(folder) as journal,
        mock.patch.object(Database, "after", side_effect=IO_ERROR),
        mock.patch.object(Database, "write", side_effect=IO_ERROR),
    ):
        add(journal, 1)
        assert deliver(journal) == ([COUNT + 1], COUNT)


def test_a_failed_read_is_not_served_as_the_end_of_the_alerts(tmp_path):
    with Scripted(tmp_path) as daemon:
        send(daemon.ingest, [packet(0)])
        daemon.wait_for_samples(10)
        with mock.patch.object(Database, "after", side_effect=IO_ERROR):
            assert daemon.request("/alerts")[0] == 503
        assert len(daemon.alerts()) == 1
        assert daemon.metric("netcp_journal_read_failures_total") == 2
