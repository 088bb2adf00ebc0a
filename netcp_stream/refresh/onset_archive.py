"""The onset archive: months of onsets and of the spans that were watched, in one SQLite file.

It also keeps slow channels' readings, one a tick, from which a refit learns their peaks.

Every write is one transaction, so a kill leaves all that came before it. Retention goes by the
order of arrival and never by a time stamp, so a wrong clock cannot empty the archive, and a quiet
month does not age it.
"""

import logging
import sqlite3
import threading
import time
from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Sequence
from contextlib import closing, suppress
from functools import partial
from itertools import repeat
from pathlib import Path
from typing import Any

import numpy as np

from netcp_core.errors import InputError
from netcp_core.peaks.learning import Series
from netcp_stream.engine.pick_recorder import Coverage, Recorded
from netcp_stream.engine.reading_recorder import Readings, count_of
from netcp_stream.files.sqlite import is_corruption, readable_rows, replace_damaged
from netcp_stream.packet import NS_PER_SECOND
from netcp_stream.pick import DIRECTIONS, Pick

log = logging.getLogger(__name__)

VERSION = 2
FILE_NAME = "onsets.sqlite"
MAGIC = b"SQLite format 3\0"

_APPLICATION = int.from_bytes(b"NCPo")
_SCHEMA = f"""
BEGIN;
CREATE TABLE IF NOT EXISTS onsets (
    channel TEXT NOT NULL, time_ns INTEGER NOT NULL, low_ns INTEGER NOT NULL,
    high_ns INTEGER NOT NULL, known_ns INTEGER NOT NULL, probability REAL,
    phase TEXT, amplitude REAL, power_ratio REAL
);
CREATE INDEX IF NOT EXISTS onsets_by_channel ON onsets (channel, time_ns);
CREATE TABLE IF NOT EXISTS watches (
    channel TEXT NOT NULL, start_ns INTEGER NOT NULL, end_ns INTEGER NOT NULL
);
CREATE INDEX IF NOT EXISTS watches_by_channel ON watches (channel, end_ns);
CREATE TABLE IF NOT EXISTS readings (
    channel TEXT NOT NULL, time_ns INTEGER NOT NULL, value REAL NOT NULL
);
CREATE TABLE IF NOT EXISTS facts (name TEXT PRIMARY KEY);
PRAGMA application_id = {_APPLICATION};
PRAGMA user_version = {VERSION};
COMMIT;
"""
_INSERT = "INSERT INTO onsets (rowid, channel, time_ns, low_ns, high_ns, known_ns, probability, "
_INSERT += f"phase, amplitude, power_ratio) VALUES (?{', ?' * 9})"
_OLDEST = "FROM {0} WHERE rowid <= (SELECT max(rowid) FROM {0}) - ?"
_RIVALS = "FROM onsets WHERE channel = ? AND time_ns > ? AND time_ns < ?"
_TOUCHING = "FROM watches WHERE channel = ? AND start_ns <= ? AND end_ns >= ?"

# A row of the table `onsets`, which is also what a table of onsets holds.
Row = tuple[str, int, int, int, int, float | None, str | None, float | None, float | None]


def row_of(pick: Pick) -> Row:
    """A detector's pick is stored as a picker's would be, with its direction as its phase."""
    times_ns = pick.time_ns, pick.low_ns, pick.high_ns, pick.known_ns or pick.time_ns
    ratio = pick.size if pick.what in ("power", "spectrum", "pulse") else None
    return pick.channel, *times_ns, pick.probability, pick.label, pick.amplitude, ratio


def from_version_1(rows: Sequence[Any]) -> list[Row]:
    """Release 0.2.0 had one column for a pick's amplitude, or else for its power ratio.

    A detector's rows have a direction, and an interval for their time. They hold ratios unless it
    was the level detector, which alone finds changes that go down.
    """
    ways = [row[6] if row[6] in DIRECTIONS and row[2] < row[3] else None for row in rows]
    has_ratios = "down" not in ways
    return [
        tuple(row[:7]) + ((None, row[7]) if way and has_ratios else (row[7], None))
        for row, way in zip(rows, ways, strict=True)
    ]


def _current(rows: list[Any]) -> list[Row]:
    return from_version_1(rows) if rows and len(rows[0]) == 8 else rows


def _by_channel(readings: Iterable[tuple[str, int, float]]) -> dict[str, Series]:
    found: defaultdict[str, dict[int, float]] = defaultdict(dict)
    for name, time_ns, value in readings:
        found[name][time_ns] = value
    ordered = {name: zip(*sorted(own.items()), strict=True) for name, own in found.items()}
    return {name: Series(*map(np.array, columns)) for name, columns in ordered.items()}


def salvage(path: Path) -> tuple[list[Row], list[Coverage]]:
    """All that can be read of a damaged archive."""

    def first_from(table: str, times: int, rowid: int) -> Iterator[tuple[int, Any]]:
        query = f"SELECT rowid, * FROM {table} WHERE rowid >= ? ORDER BY rowid LIMIT 1"
        for found, *row in db.execute(query, (rowid,)).fetchall():
            # SQLite has no checksums, so a damaged page can also give rows of nonsense.
            if [*map(type, row[: 1 + times])] != [str, *[int] * times]:
                raise sqlite3.DatabaseError("a row is damaged")
            yield found, tuple(row)

    with closing(sqlite3.connect(f"{path.resolve().as_uri()}?mode=ro", uri=True)) as db:
        db.text_factory = lambda text: text.decode(errors="replace")
        rows = _current(list(readable_rows(partial(first_from, "onsets", 4))))
        return rows, list(map(Coverage._make, readable_rows(partial(first_from, "watches", 2))))


class OnsetArchive:
    """For one thread at a time. Any method may raise `sqlite3.Error`."""

    def __init__(self, path: Path, writing: bool = False) -> None:
        uri = f"{path.resolve().as_uri()}?mode={'rwc' if writing else 'ro'}"
        self._db = sqlite3.connect(uri, timeout=30, uri=True, check_same_thread=False)
        try:
            self._check(path, writing)
            if writing:
                self._db.execute("PRAGMA journal_mode = WAL")
                self._upgrade()
                self._db.executescript(_SCHEMA)
        except BaseException:
            self.close()
            raise

    def add(
        self,
        rows: Iterable[Row],
        coverage: Iterable[Coverage],
        gap_ns: int,
        keep: int | None = None,
    ) -> None:
        """A row replaces any within `gap_ns` of it on its channel, so the same again changes
        nothing. Past `keep` onsets, the first to come go."""
        with self._db:
            self._db.execute("BEGIN IMMEDIATE")
            for row in rows:
                self._put(row, gap_ns)
            for span in coverage:
                self._join(span, gap_ns)
            if keep is not None:
                self._prune(keep)

    def add_readings(self, readings: Readings, keep: int | None = None) -> None:
        """Past `keep` readings, the first to come go."""
        with self._db:
            for name, (times_ns, values) in readings.items():
                rows = zip(repeat(name), times_ns.tolist(), values.tolist())
                self._db.executemany("INSERT INTO readings VALUES (?, ?, ?)", rows)
            if readings and keep is not None:
                self._db.execute(f"DELETE {_OLDEST.format('readings')}", (keep,))

    def readings(self) -> dict[str, Series]:
        """One that was written twice is given once. An archive of version 0.2 has none."""
        has_any = self._one("SELECT count(*) FROM sqlite_master WHERE name = 'readings'")
        return _by_channel(self._db.execute("SELECT * FROM readings") if has_any else ())

    def between(
        self, names: Collection[str], start_ns: int, end_ns: int, most: int
    ) -> tuple[list[Row], dict[str, Series]] | None:
        """Some channels' onsets and readings. None if there are more than `most` of either."""
        which = f"channel IN ({', '.join('?' * len(names))}) AND time_ns >= ? AND time_ns < ?"
        values = [*names, start_ns, end_ns, most + 1]
        onsets, readings = (
            self._db.execute(f"SELECT * FROM {table} WHERE {which} LIMIT ?", values).fetchall()
            for table in ("onsets", "readings")
        )
        return None if max(len(onsets), len(readings)) > most else (onsets, _by_channel(readings))

    def onsets(self, newest: int | None = None) -> list[Row]:
        """All of them, or those that came last."""
        query = "SELECT * FROM onsets ORDER BY rowid DESC LIMIT ?"
        return _current(self._db.execute(query, (-1 if newest is None else newest,)).fetchall())

    def coverage(self) -> list[Coverage]:
        return list(
            map(Coverage._make, self._db.execute("SELECT * FROM watches ORDER BY start_ns"))
        )

    def count(self) -> int:
        return self._one("SELECT count(*) FROM onsets")

    def seconds(self) -> float:
        """For how long the most watched channel was."""
        each = "SELECT total(end_ns - start_ns) AS ns FROM watches GROUP BY channel"
        return self._one(f"SELECT coalesce(max(ns), 0) FROM ({each})") / NS_PER_SECOND

    def has_fact(self, name: str) -> bool:
        return bool(self._one("SELECT count(*) FROM facts WHERE name = ?", name))

    def note_fact(self, name: str) -> None:
        with self._db:
            self._db.execute("INSERT OR IGNORE INTO facts VALUES (?)", (name,))

    def close(self) -> None:
        self._db.close()

    def _one(self, query: str, *values: object) -> int:
        return self._db.execute(query, values).fetchone()[0]

    def _check(self, path: Path, writing: bool) -> None:
        is_new = writing and not self._one("SELECT count(*) FROM sqlite_master")
        if not is_new and self._one("PRAGMA application_id") != _APPLICATION:
            raise InputError(f"{path} is a database, but not an onset archive")
        if (version := self._one("PRAGMA user_version")) > VERSION:
            raise InputError(
                f"{path} has onset archive format version {version}, and this NetCP reads up to "
                f"{VERSION}: upgrade NetCP, or use another state folder"
            )

    def _upgrade(self) -> None:
        with self._db:
            self._db.execute("BEGIN IMMEDIATE")
            if self._one("PRAGMA user_version") != 1:
                return
            old = self._db.execute("SELECT *, rowid FROM onsets").fetchall()
            self._db.execute("ALTER TABLE onsets ADD COLUMN power_ratio REAL")
            self._db.executemany(
                "UPDATE onsets SET amplitude = ?, power_ratio = ? WHERE rowid = ?",
                ((*new[7:], row[-1]) for row, new in zip(old, from_version_1(old), strict=True)),
            )
            self._db.execute(f"PRAGMA user_version = {VERSION}")

    def _put(self, row: Row, gap_ns: int) -> None:
        """A new view of an onset takes the old one's row, because retention counts rows."""
        near = row[0], row[1] - gap_ns, row[1] + gap_ns
        (rowid,) = self._db.execute(f"SELECT min(rowid) {_RIVALS}", near).fetchone()
        self._db.execute(f"DELETE {_RIVALS}", near)
        self._db.execute(_INSERT, (rowid, *row))

    def _join(self, span: Coverage, gap_ns: int) -> None:
        """Make one span of this and all those that it touches."""
        near = span.channel, span.end_ns + gap_ns, span.start_ns - gap_ns
        found = self._db.execute(f"SELECT rowid, start_ns, end_ns {_TOUCHING}", near).fetchall()
        rowids, starts, ends = zip(*found, (None, *span[1:]), strict=True)
        if len(found) > 1:
            self._db.execute(f"DELETE {_TOUCHING}", near)
        self._db.execute(
            "INSERT OR REPLACE INTO watches (rowid, channel, start_ns, end_ns) VALUES (?, ?, ?, ?)",
            (rowids[0], span.channel, min(starts), max(ends)),
        )

    def _prune(self, keep: int) -> None:
        """A channel whose onsets go is no longer watched at their times, or it would seem quiet."""
        gone = f"SELECT channel, time_ns {_OLDEST.format('onsets')}"
        self._db.executemany(
            "UPDATE watches SET start_ns = :time + 1 "
            "WHERE channel = :channel AND start_ns <= :time AND end_ns > :time",
            [{"channel": name, "time": ns} for name, ns in self._db.execute(gone, (keep,))],
        )
        for table in ("onsets", "watches"):
            self._db.execute(f"DELETE {_OLDEST.format(table)}", (keep,))


MAX_PENDING = 200_000  # onsets, spans and readings that wait for the disk to recover

_FILLED = "filled from the record"


class OnsetKeeper:
    """`write` belongs on another thread than the engine's, and never raises.

    `count` and `seconds` describe the archive, and `writes` grows whenever it gains something.
    """

    def __init__(self, path: Path, keep: int, keep_readings: int | None = None) -> None:
        self.path = path
        self.count = self.writes = self.failures = self.dropped = 0
        self.seconds = 0.0
        self.is_filled = True  # until the file is open, and known to lack what the record holds
        self._keep, self._keep_readings = keep, keep_readings
        self._archive: OnsetArchive | None = None
        self._pending: list[Recorded] = []
        self._writable = True
        self._lock = threading.Lock()

    def write(self, recorded: Recorded | None = None, filled: bool = False) -> None:
        """With `filled`, also note that the archive holds all that the record could give it."""
        with self._lock:
            if recorded and (recorded.picks or recorded.coverage):
                self._queue(recorded)
                self.dropped += recorded.dropped
            try:
                self._write_pending(filled)
            except (sqlite3.Error, OSError, InputError) as error:
                self._note_failure(error)
            else:
                if not self._writable:
                    log.info("writing to %s again", self.path)
                self._writable = True

    def close(self) -> None:
        with self._lock:
            self._close()

    def _queue(self, recorded: Recorded) -> None:
        sizes = (len(it.picks) + len(it.coverage) + count_of(it.readings) for it in self._pending)
        if sum(sizes) < MAX_PENDING:
            self._pending.append(recorded)
        else:
            self.dropped += len(recorded.picks) + count_of(recorded.readings)

    def _write_pending(self, filled: bool) -> None:
        if not (self._pending or filled or self._archive is None):
            return
        archive = self._archive = self._archive or OnsetArchive(self.path, writing=True)
        while self._pending:
            picks, coverage, gap_ns, _, readings = self._pending[0]
            archive.add(map(row_of, picks), coverage, gap_ns, self._keep)
            archive.add_readings(readings, self._keep_readings)
            del self._pending[0]
            self.writes += 1
        if filled:
            archive.note_fact(_FILLED)
        self.count, self.seconds = archive.count(), archive.seconds()
        self.is_filled = archive.has_fact(_FILLED)

    def _note_failure(self, error: Exception) -> None:
        self.failures += 1
        if self._writable:
            log.error("cannot write to %s: %s; detection goes on", self.path, error)
        self._writable = False
        self._close()
        if is_corruption(error):
            with suppress(OSError, sqlite3.Error):
                kept, saved = replace_damaged(self.path, f"corrupt-{int(time.time())}", self._copy)
                log.error("%d onsets were saved from the damaged archive, now %s", saved, kept)

    def _copy(self, draft: Path) -> int:
        """The new archive is not marked as filled, so the record gives it what it can too."""
        rows, coverage = salvage(self.path)
        with closing(OnsetArchive(draft, writing=True)) as archive:
            archive.add(rows, coverage, gap_ns=1)
        return len(rows)

    def _close(self) -> None:
        if self._archive:
            with suppress(sqlite3.Error):
                self._archive.close()
        self._archive = None
