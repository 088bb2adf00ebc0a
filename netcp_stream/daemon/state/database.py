"""The journal's SQLite file. Faults are raised; `journal` decides what they mean."""

import re
import sqlite3
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import closing, suppress
from itertools import islice
from math import inf
from pathlib import Path
from typing import Any

import orjson

from netcp_core.errors import InputError
from netcp_stream.files.sqlite import HIGHEST_ROWID, readable_rows, replace_damaged
from netcp_stream.transports.base import Outgoing

VERSION = 1

_SCHEMA = f"""
BEGIN;
CREATE TABLE IF NOT EXISTS alerts (
    seq INTEGER PRIMARY KEY, topic TEXT NOT NULL, body TEXT NOT NULL
);
CREATE TABLE IF NOT EXISTS facts (name TEXT PRIMARY KEY, value NOT NULL);
PRAGMA user_version = {VERSION};
COMMIT;
"""
_PRUNED_AT_ONCE = 2000
_ROWS_AT_ONCE = 100
_TOPIC = re.compile(rb"netcp/[\w.~%-]+/(alerts|data)/[\w.~%/-]+")  # data: a forwarder's


class Database:
    def __init__(self, path: Path, access: str = "mode=rwc") -> None:
        self.connection = connect(path, access)
        self.is_writer = access == "mode=rwc"
        try:
            version = self._one("PRAGMA user_version")
            if version > VERSION:
                raise InputError(
                    f"{path} has journal format version {version}, and this NetCP reads up to "
                    f"{VERSION}: upgrade NetCP, or use another state folder"
                )
            if self.is_writer:
                self.connection.execute("PRAGMA journal_mode = WAL")
                self.connection.execute("PRAGMA synchronous = FULL")
                self.connection.executescript(_SCHEMA)
            self.facts = read_facts(self.connection)
            self.last_seq: int = self._one("SELECT coalesce(max(seq), 0) FROM alerts")
        except BaseException:
            self.close()
            raise

    def _one(self, query: str) -> Any:
        return self.connection.execute(query).fetchone()[0]

    def check(self) -> None:
        """Reads the whole file, so it is for when there is cause to doubt it."""
        if (verdict := self._one("PRAGMA quick_check(1)")) != "ok":
            raise sqlite3.DatabaseError(verdict)

    def write(self, alerts: Iterable[Outgoing], facts: Mapping[str, Any], max_bytes: float) -> None:
        """One transaction, which is on the disk when this returns."""
        rows = [(alert.seq, alert.topic, alert.payload.decode()) for alert in alerts]
        with self.connection:
            self._put("alerts", rows)
            self._put("facts", [*facts.items()])
            self._prune(max_bytes)

    def _put(self, table: str, rows: Sequence[tuple[Any, ...]]) -> None:
        """Many rows to a statement, since `executemany` releases the GIL and waits at each row."""
        for first in range(0, len(rows), _ROWS_AT_ONCE):
            some = rows[first : first + _ROWS_AT_ONCE]
            places = ", ".join([f"({', '.join('?' * len(some[0]))})"] * len(some))
            query = f"INSERT OR REPLACE INTO {table} VALUES {places}"
            self.connection.execute(query, [value for row in some for value in row])

    def _prune(self, max_bytes: float) -> None:
        used_pages = self._one("PRAGMA page_count") - self._one("PRAGMA freelist_count")
        excess = 1 - max_bytes / (used_pages * self._one("PRAGMA page_size"))
        if excess > 0:
            first = self._one("SELECT coalesce(min(seq), 0) FROM alerts")
            last = self._one("SELECT coalesce(max(seq), 0) FROM alerts")
            # The newest row always stays, since the count goes on from it.
            count = min(int(excess * (last - first)) + 1, _PRUNED_AT_ONCE, last - first)
            self.connection.execute("DELETE FROM alerts WHERE seq < ?", (first + count,))

    def settle(self) -> None:
        """Move the write-ahead log into the file itself, so that the file can be renamed alone."""
        self.connection.execute("PRAGMA wal_checkpoint(TRUNCATE)")

    def after(self, seq: int, limit: int, max_bytes: int) -> list[Outgoing]:
        clause = "WHERE seq > ? ORDER BY seq LIMIT ?"
        return up_to(select_alerts(self.connection, clause, (seq, limit)), max_bytes)

    def latest(self, limit: int, max_bytes: int) -> list[Outgoing]:
        clause = "ORDER BY seq DESC LIMIT ?"
        return up_to(select_alerts(self.connection, clause, (limit,)), max_bytes)[::-1]

    def close(self) -> None:
        with suppress(sqlite3.Error):
            self.connection.close()


def connect(path: Path, access: str) -> sqlite3.Connection:
    """`access` is a URI query: `mode=rwc` to write, `mode=ro` or `immutable=1` to read."""
    uri = f"{path.resolve().as_uri()}?{access}"
    return sqlite3.connect(uri, timeout=0.2, uri=True, check_same_thread=False)


def read_facts(connection: sqlite3.Connection) -> dict[str, Any]:
    return dict(connection.execute("SELECT * FROM facts"))


def select_alerts(
    connection: sqlite3.Connection, clause: str, values: tuple[int, ...]
) -> Iterator[Outgoing]:
    """SQLite has no checksums, so a row that is plainly not as written is raised as damage."""
    query = f"SELECT CAST(topic AS BLOB), CAST(body AS BLOB), seq FROM alerts {clause}"
    with closing(connection.execute(query, values)) as rows:
        for topic, body, seq in rows:
            try:
                whole = _TOPIC.fullmatch(topic) and orjson.loads(body)["seq"] == seq
            except (ValueError, LookupError, TypeError):
                whole = False
            if not whole:
                raise sqlite3.DatabaseError("an alert is damaged")
            yield Outgoing(topic.decode(), body, seq)


def up_to(alerts: Iterable[Outgoing], max_bytes: int) -> list[Outgoing]:
    """The first alerts, ending with the one that crosses `max_bytes`."""
    taken = []
    for alert in alerts:
        taken.append(alert)
        max_bytes -= len(alert.payload)
        if max_bytes <= 0:
            break
    return taken


_COPIED_AT_ONCE = 5000


def readable_alerts(
    connection: sqlite3.Connection, after: int, last: int = HIGHEST_ROWID
) -> Iterator[Outgoing]:
    """Each alert after `after`, and up to `last`, that can be read. Other faults are raised."""

    def first_from(seq: int) -> Iterator[tuple[int, Outgoing]]:
        found = select_alerts(connection, "WHERE seq >= ? ORDER BY seq LIMIT 1", (seq,))
        return ((alert.seq, alert) for alert in found)

    return readable_rows(first_from, after, last)


def rebuild(path: Path, suffix: str, facts: Mapping[str, Any]) -> tuple[Path, int]:
    """Replace the file by all that can be read of it, with `facts` over its own.

    Returns where the damaged file is kept, and how many alerts were saved.
    """

    def copy(draft: Path) -> int:
        saved, known = 0, dict(facts)
        with closing(connect(path, "mode=rw")) as damaged, closing(Database(draft)) as fresh:
            with suppress(sqlite3.DatabaseError):
                known = read_facts(damaged) | known
            alerts = readable_alerts(damaged, 0)
            while some := list(islice(alerts, _COPIED_AT_ONCE)):
                fresh.write(some, {}, inf)
                saved += len(some)
            fresh.write([], known, inf)
            fresh.settle()
        return saved

    return replace_damaged(path, suffix, copy)
