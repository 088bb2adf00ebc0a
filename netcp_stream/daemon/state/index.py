"""Finds the journal's alerts by time, channel and kind.

The index is a file of its own, made from the journal on a thread of its own. So writing an alert
never waits for it, a journal of any version can have one, and a damaged one is simply made again.
"""

import asyncio
import logging
import sqlite3
from collections.abc import Awaitable, Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple, TypeVar, get_args

import orjson

from netcp_stream.channels.selection import matches_any
from netcp_stream.daemon.state.database import connect, up_to
from netcp_stream.daemon.state.journal import (
    PAGE_ALERTS,
    PAGE_BYTES,
    Journal,
    JournalUnreadableError,
)
from netcp_stream.files.sqlite import discard, is_corruption
from netcp_stream.message import AlertKind, parse_time
from netcp_stream.transports.base import Outgoing
from netcp_stream.transports.throttle import ThrottledLog

log = logging.getLogger(__name__)

T = TypeVar("T")

_SCHEMA = """
PRAGMA journal_mode = WAL;
PRAGMA synchronous = NORMAL;
PRAGMA cache_size = -16000;
CREATE TABLE IF NOT EXISTS progress (journal TEXT, seq INTEGER);
CREATE TABLE IF NOT EXISTS channels (channel INTEGER PRIMARY KEY, name TEXT UNIQUE);
CREATE TABLE IF NOT EXISTS mentions (
    seq INTEGER, channel INTEGER, kind TEXT, time INTEGER, PRIMARY KEY (seq, channel)
) WITHOUT ROWID;
CREATE INDEX IF NOT EXISTS by_channel ON mentions (channel);
CREATE INDEX IF NOT EXISTS by_kind ON mentions (kind);
CREATE INDEX IF NOT EXISTS by_time ON mentions (time);
CREATE TABLE IF NOT EXISTS latest (
    seq INTEGER PRIMARY KEY, id TEXT UNIQUE, kind TEXT, time INTEGER
);
CREATE INDEX IF NOT EXISTS latest_by_time ON latest (kind, time);
"""
# Rows go in as one JSON text, since `executemany` releases the GIL and waits at each row.
_ADD_CHANNELS = "INSERT OR IGNORE INTO channels (name) SELECT value FROM json_each(?)"
_ADD_MENTIONS = """
INSERT OR IGNORE INTO mentions
SELECT json_extract(value, '$[0]'), (SELECT channel FROM channels WHERE name = json_extract(value,
    '$[1]')), json_extract(value, '$[2]'), json_extract(value, '$[3]') FROM json_each(?)
"""
_NOTE_LATEST = """
INSERT OR REPLACE INTO latest
SELECT json_extract(value, '$[0]'), json_extract(value, '$[4]'), json_extract(value, '$[2]'),
    json_extract(value, '$[3]') FROM json_each(?)
"""
_REFRESH_SECONDS = 10.0
_ROWS_AT_ONCE = 30_000  # Each transaction rewrites a page for every channel in it.


class Query(NamedTuple):
    """Empty means any. `time` is from `start_ns`, and before `end_ns`.

    With `latest`, only each alert's last revision counts, and so many of each kind are wanted.
    """

    kinds: tuple[str, ...] = ()
    channels: tuple[str, ...] = ()  # names or globs
    start_ns: int | None = None
    end_ns: int | None = None
    latest: int = 0
    ids: tuple[str, ...] = ()  # only with `latest`


class JournalIndex:
    def __init__(self, folder: Path, journal: Journal) -> None:
        self._path, self._journal = folder / "journal.index", journal
        self._connection: sqlite3.Connection | None = None
        self._through = 0  # the last seq that is in it
        self._thread = ThreadPoolExecutor(1, "index")
        self._log = ThrottledLog(log)

    async def run(self, wait_for_lull: Callable[[float], Awaitable[None]]) -> None:
        """Keep up with the journal, so that a search has little to add first."""
        while True:
            with suppress(JournalUnreadableError):
                await self._catch_up()
            await asyncio.sleep(_REFRESH_SECONDS)
            await wait_for_lull(_REFRESH_SECONDS)

    async def find(self, query: Query, since: int) -> list[Outgoing]:
        """The oldest matches after `since`. Empty only at the end, as with `Journal.after`."""
        while True:
            await self._catch_up()
            if (found := await self._on_thread(self._select, query, since)) is not None:
                return found

    def close(self) -> None:
        self._thread.submit(self._disconnect).result()
        self._thread.shutdown()

    async def _catch_up(self) -> None:
        """A part at a time, so that the daemon can stop meanwhile."""
        end = self._journal.last_seq
        while self._through < end:
            await self._on_thread(self._extend)

    async def _on_thread(self, job: Callable[..., T], *arguments: Any) -> T | None:
        """None if the index was damaged, and has to be made again."""

        def guarded() -> T | None:
            was_new = not self._path.exists()
            try:
                return job(self._connection or self._connect(), *arguments)
            except sqlite3.Error as error:
                self._log.warning("fault", "the index %s failed: %s", self._path, error)
                self._disconnect()
                if was_new or not is_corruption(error):
                    raise JournalUnreadableError(str(error)) from None
            try:
                discard(self._path)
            except OSError as error:
                raise JournalUnreadableError(str(error)) from None
            return None

        return await asyncio.wrap_future(self._thread.submit(guarded))

    def _connect(self) -> sqlite3.Connection:
        self._connection = index = connect(self._path, "mode=rwc")
        index.executescript(_SCHEMA)
        journal, through = index.execute("SELECT * FROM progress").fetchone() or (None, 0)
        if journal != self._journal.id or through > self._journal.last_seq:
            through = 0  # The same numbers may now be other alerts'.
            with index:
                for table in ("progress", "channels", "mentions", "latest"):
                    index.execute(f"DELETE FROM {table}")
                index.execute("INSERT INTO progress VALUES (?, 0)", [self._journal.id])
        self._through = through
        return index

    def _disconnect(self) -> None:
        if self._connection:
            with suppress(sqlite3.Error):
                self._connection.close()
        self._connection, self._through = None, 0

    def _extend(self, index: sqlite3.Connection) -> None:
        through, end, rows = self._through, self._journal.last_seq, list[Any]()
        while through < end and len(rows) < _ROWS_AT_ONCE:
            page = self._journal.after(through)
            rows += (row for alert in page for row in _mentions(alert))
            through = page[-1].seq if page else end
        oldest = self._journal.after(0, 1)
        with index:
            index.execute(_ADD_CHANNELS, [_json(list({row[1] for row in rows}))])
            index.execute(_ADD_MENTIONS, [_json(rows)])
            index.execute(_NOTE_LATEST, [_json(list({row[4]: row for row in rows}.values()))])
            for table in ("mentions", "latest"):
                index.execute(
                    f"DELETE FROM {table} WHERE seq < ?", [oldest[0].seq if oldest else 0]
                )
            index.execute("UPDATE progress SET seq = ?", [through])
        self._through = through

    def _select(self, index: sqlite3.Connection, query: Query, since: int) -> list[Outgoing]:
        if query.latest:
            return self._read(sorted(seq for seq in _latest(index, query) if seq > since))
        tests, values = _conditions(index, query)
        text = f"SELECT DISTINCT seq FROM mentions WHERE {tests} seq > ? ORDER BY seq LIMIT ?"
        while seqs := [seq for (seq,) in index.execute(text, [*values, since, PAGE_ALERTS])]:
            if found := self._read(seqs):
                return found
            since = seqs[-1]
        return []

    def _read(self, seqs: list[int]) -> list[Outgoing]:
        kept = (it for seq in seqs for it in self._journal.after(seq - 1, 1) if it.seq == seq)
        return up_to(kept, PAGE_BYTES)


def _latest(index: sqlite3.Connection, query: Query) -> Iterator[int]:
    """A kind at a time, so that the newest are read off the index with no sorting."""
    for kind in query.kinds or get_args(AlertKind):
        tests, values = _conditions(index, query._replace(kinds=(kind,)))
        # The + keeps the planner to the few rows with those ids.
        if query.ids:
            tests = f"id IN ({', '.join('?' * len(query.ids))}) AND +{tests}"
        tables = "latest CROSS JOIN mentions USING (seq, kind, time)"
        text = f"SELECT DISTINCT time, seq FROM {tables} WHERE {tests} 1 ORDER BY time DESC LIMIT ?"
        yield from (seq for _, seq in index.execute(text, [*query.ids, *values, query.latest]))


def _mentions(alert: Outgoing) -> Iterator[tuple[int, str, str, int, str]]:
    """A row for each channel that it is about. Times are microseconds, which fit any year."""
    body = orjson.loads(alert.payload)
    with suppress(LookupError, TypeError, ValueError):  # Damage can leave it valid JSON.
        time = parse_time(body["time"]) // 1000
        members = (member["channel"] for member in body.get("members", ()))
        for channel in {body["channel"], *members, *body.get("suspects", ())}:
            yield alert.seq, channel, body["kind"], time, body["id"]


def _conditions(index: sqlite3.Connection, query: Query) -> tuple[str, list[Any]]:
    tests, values = [], list[Any]()
    if query.kinds:
        tests.append(f"kind IN ({', '.join('?' * len(query.kinds))})")
        values += query.kinds
    if query.channels:
        known = index.execute("SELECT channel, name FROM channels").fetchall()
        chosen = (str(number) for number, name in known if matches_any(name, query.channels))
        tests.append(f"channel IN ({', '.join(chosen)})")
    if query.start_ns is not None or query.end_ns is not None:
        tests.append("time >= ? AND time < ?")
        values.append(-(2**63) if query.start_ns is None else query.start_ns // 1000)
        values.append(2**63 - 1 if query.end_ns is None else query.end_ns // 1000)
    return "".join(f"{test} AND " for test in tests), values


def _json(value: Any) -> str:
    return orjson.dumps(value).decode()
