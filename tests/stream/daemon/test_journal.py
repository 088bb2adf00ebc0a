import json
import sqlite3
from contextlib import closing, contextmanager
from unittest import mock

import pytest

from netcp_core import InputError
from netcp_stream.daemon.state import journal as journal_module
from netcp_stream.daemon.state.database import Database
from netcp_stream.daemon.state.journal import Journal
from netcp_stream.message import alert_message


def opened(folder, max_bytes=2**30):
    return closing(Journal(folder, "default", max_bytes))


def add(journal, count, **fields):
    alerts = [alert_message({"kind": "change", "channel": "a", **fields})] * count
    return [message.body for message, _ in journal.append(alerts)]


def stored(journal):
    alerts = []
    while page := journal.after(alerts[-1]["seq"] if alerts else 0):
        alerts += [json.loads(alert.payload) for alert in page]
    return alerts


@contextmanager
def full_disk():
    with mock.patch.object(Database, "write", side_effect=sqlite3.OperationalError("disk is full")):
        yield


def test_the_count_and_the_id_go_on_across_restarts(tmp_path):
    with opened(tmp_path) as journal:
        published = add(journal, 1200)
        assert len(journal.after(0)) == 1000
    with opened(tmp_path) as journal:
        published += add(journal, 2)
        assert stored(journal) == published
    assert [alert["seq"] for alert in published] == list(range(1, 1203))
    assert len({alert["journal"] for alert in published}) == 1


def test_alerts_wait_in_memory_and_are_written_when_the_disk_recovers(tmp_path):
    with opened(tmp_path) as journal:
        published = add(journal, 1)
        with full_disk():
            published += add(journal, 1) + add(journal, 1)
            journal.maintain()
            assert not journal.writable
            assert stored(journal) == published
        journal.maintain()
        published += add(journal, 1)
    assert [alert.get("durable") for alert in published] == [None, False, False, None]
    with opened(tmp_path) as journal:
        assert stored(journal) == published
        assert journal.id == published[0]["journal"]


def test_a_stop_while_the_disk_is_full_loses_no_alert_and_no_number(tmp_path):
    published = []
    for count in (30, 5):  # The second time, the reserve still holds entries of the first.
        with opened(tmp_path) as journal:
            published += add(journal, 1)
        for _ in range(2):
            with full_disk(), opened(tmp_path) as journal:
                published += add(journal, count) + add(journal, 1)
                assert stored(journal) == published
                assert [json.loads(alert.payload) for alert in journal.latest(99)] == published
    with opened(tmp_path) as journal:
        assert stored(journal) == published
    assert [alert["seq"] for alert in published] == list(range(1, 77))
    assert len({alert["journal"] for alert in published}) == 1


def test_an_overfull_reserve_keeps_what_fits_and_changes_the_id(tmp_path):
    with opened(tmp_path) as journal:
        published = add(journal, 1)
    with full_disk(), opened(tmp_path) as journal:
        for _ in range(6):
            published += add(journal, 1, padding="x" * 10**6)
    with opened(tmp_path) as journal:
        assert stored(journal) == published[:5]
        assert journal.id != published[0]["journal"]


def test_numbers_that_never_reached_the_disk_are_not_reused_under_the_same_id(tmp_path):
    journal = Journal(tmp_path, "default", 2**30)
    add(journal, 1)
    with full_disk():
        (tmp_path / "journal.reserve").unlink()
        [lost] = add(journal, 1)
        journal.close()
    with opened(tmp_path) as journal:
        [again] = add(journal, 1)
        assert len(stored(journal)) == 2
    assert again["seq"] == lost["seq"]
    assert again["journal"] != lost["journal"]


def test_a_journal_that_was_unreadable_at_the_start_is_kept_aside(tmp_path):
    with opened(tmp_path) as journal:
        add(journal, 5)
    with mock.patch.object(journal_module, "Database", side_effect=sqlite3.OperationalError):
        journal = Journal(tmp_path, "default", 2**30)
        published = add(journal, 2)
    with closing(journal):
        journal.maintain()
        assert journal.writable
        assert stored(journal) == published
    with closing(Database(next(tmp_path.glob("journal-before-*.sqlite")))) as earlier:
        assert earlier.last_seq == 5


def test_memory_is_bounded_while_the_disk_is_full(tmp_path, monkeypatch):
    monkeypatch.setattr(journal_module, "UNWRITTEN_BYTES", 1000)
    with opened(tmp_path) as journal, full_disk():
        published = add(journal, 100)
        held = stored(journal)
    assert 0 < len(held) < 20
    assert held == published[-len(held) :]


def test_the_oldest_alerts_go_once_the_file_is_full(tmp_path):
    with opened(tmp_path, max_bytes=200_000) as journal:
        for _ in range(40):
            add(journal, 20, padding="x" * 1000)
        kept = [alert["seq"] for alert in stored(journal)]
    assert kept == list(range(kept[0], 801))
    assert 80 < len(kept) < 200
    assert (tmp_path / "journal.sqlite").stat().st_size < 300_000


def test_a_corrupt_journal_is_kept_aside_and_the_id_changes(tmp_path, caplog):
    with opened(tmp_path) as journal:
        [before] = add(journal, 1)
    (tmp_path / "journal.sqlite").write_bytes(b"not a database" * 1000)
    with opened(tmp_path) as journal:
        [after] = add(journal, 1)
    assert (after["seq"], after.get("durable")) == (1, None)
    assert after["journal"] != before["journal"]
    assert list(tmp_path.glob("journal-corrupt-*.sqlite"))
    assert "corrupt" in caplog.text


def test_a_newer_journal_is_refused(tmp_path):
    with closing(sqlite3.connect(tmp_path / "journal.sqlite")) as database:
        database.execute("PRAGMA user_version = 2")
    with pytest.raises(InputError, match="journal format version 2"):
        Journal(tmp_path, "default", 2**30)
