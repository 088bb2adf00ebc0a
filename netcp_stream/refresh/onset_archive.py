"""The onset archive: months of onsets and of the spans that were watched, in one SQLite file.

Every write is one transaction, so a kill leaves all that came before it. Retention goes by the
order of arrival and never by a time stamp, so a wrong clock cannot empty the archive, and a quiet
month does not age it.
"""

import sqlite3
from collections.abc import Iterator
from pathlib import Path

from netcp_core.errors import InputError
from netcp_stream.engine.sightings import Seen, Sighting, Watch
from netcp_stream.packet import NS_PER_SECOND

VERSION = 1
FILE_NAME = "onsets.sqlite"
MAGIC = b"SQLite format 3\0"

_APPLICATION = int.from_bytes(b"NCPo")
_SCHEMA = f"""
BEGIN;
CREATE TABLE IF NOT EXISTS onsets (
    channel TEXT NOT NULL, time_ns INTEGER NOT NULL, low_ns INTEGER NOT NULL,
    high_ns INTEGER NOT NULL, known_ns INTEGER NOT NULL, probability REAL,
    phase TEXT, amplitude REAL
);
CREATE INDEX IF NOT EXISTS onsets_by_channel ON onsets (channel, time_ns);
CREATE TABLE IF NOT EXISTS watches (
    channel TEXT NOT NULL, start_ns INTEGER NOT NULL, end_ns INTEGER NOT NULL
);
CREATE INDEX IF NOT EXISTS watches_by_channel ON watches (channel, end_ns);
CREATE TABLE IF NOT EXISTS facts (name TEXT PRIMARY KEY);
PRAGMA application_id = {_APPLICATION};
PRAGMA user_version = {VERSION};
COMMIT;
"""
_INSERT = f"INSERT INTO onsets (rowid, {', '.join(Sighting._fields)}) VALUES (?{', ?' * 8})"
_RIVALS = "FROM onsets WHERE channel = ? AND time_ns > ? AND time_ns < ?"
_TOUCHING = "FROM watches WHERE channel = ? AND start_ns <= ? AND end_ns >= ?"


class OnsetArchive:
    """For one thread at a time. Any method may raise `sqlite3.Error`."""

    def __init__(self, path: Path, writing: bool = False) -> None:
        uri = f"{path.resolve().as_uri()}?mode={'rwc' if writing else 'ro'}"
        self._db = sqlite3.connect(uri, timeout=30, uri=True, check_same_thread=False)
        try:
            self._check(path, writing)
            if writing:
                self._db.execute("PRAGMA journal_mode = WAL")
                self._db.executescript(_SCHEMA)
        except BaseException:
            self.close()
            raise

    def add(self, seen: Seen, keep: int | None = None) -> None:
        """Adding the same again changes nothing. Past `keep` onsets, the first to come go."""
        with self._db:
            self._db.execute("BEGIN IMMEDIATE")
            for onset in seen.onsets:
                self._put(onset, seen.gap_ns)
            for watch in seen.watches:
                self._join(watch, seen.gap_ns)
            if keep is not None:
                self._prune(keep)

    def onsets(self, newest: int | None = None) -> Iterator[Sighting]:
        """All of them, or those that came last."""
        query = "SELECT * FROM onsets ORDER BY rowid DESC LIMIT ?"
        return map(Sighting._make, self._db.execute(query, (-1 if newest is None else newest,)))

    def watches(self) -> list[Watch]:
        return list(map(Watch._make, self._db.execute("SELECT * FROM watches ORDER BY start_ns")))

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

    def _put(self, onset: Sighting, gap_ns: int) -> None:
        """A new view of an onset takes the old one's row, because retention counts rows."""
        near = onset.channel, onset.time_ns - gap_ns, onset.time_ns + gap_ns
        (rowid,) = self._db.execute(f"SELECT min(rowid) {_RIVALS}", near).fetchone()
        self._db.execute(f"DELETE {_RIVALS}", near)
        self._db.execute(_INSERT, (rowid, *onset))

    def _join(self, watch: Watch, gap_ns: int) -> None:
        """Make one span of this and all those that it touches."""
        near = watch.channel, watch.end_ns + gap_ns, watch.start_ns - gap_ns
        found = self._db.execute(f"SELECT rowid, start_ns, end_ns {_TOUCHING}", near).fetchall()
        rowids, starts, ends = zip(*found, (None, *watch[1:]), strict=True)
        if len(found) > 1:
            self._db.execute(f"DELETE {_TOUCHING}", near)
        self._db.execute(
            "INSERT OR REPLACE INTO watches (rowid, channel, start_ns, end_ns) VALUES (?, ?, ?, ?)",
            (rowids[0], watch.channel, min(starts), max(ends)),
        )

    def _prune(self, keep: int) -> None:
        """A channel whose onsets go is no longer watched at their times, or it would seem quiet."""
        oldest = "FROM {0} WHERE rowid <= (SELECT max(rowid) FROM {0}) - ?"
        gone = f"SELECT channel, time_ns {oldest.format('onsets')}"
        self._db.executemany(
            "UPDATE watches SET start_ns = :time + 1 "
            "WHERE channel = :channel AND start_ns <= :time AND end_ns > :time",
            [{"channel": name, "time": ns} for name, ns in self._db.execute(gone, (keep,))],
        )
        for table in ("onsets", "watches"):
            self._db.execute(f"DELETE {oldest.format(table)}", (keep,))
