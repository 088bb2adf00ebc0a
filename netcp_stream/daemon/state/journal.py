"""Numbers the alerts, and has them on disk before they are published.

While the database refuses them, alerts are marked `"durable": false`, wait in memory and in the
reserve, and are written when it recovers. If the reserve fails too and the daemon stops, their
numbers would be handed out again. So the file `journal.complete` is removed before the first such
alert leaves, and a start that does not find it takes a new journal id.
"""

import asyncio
import logging
import math
import secrets
import sqlite3
import threading
import time
from collections import deque
from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import islice
from pathlib import Path

from netcp_stream.daemon.state.database import Database, readable_alerts, rebuild, up_to
from netcp_stream.daemon.state.reserve import Reserve
from netcp_stream.files.sqlite import is_corruption, set_aside
from netcp_stream.message import Message
from netcp_stream.transports.base import Backoff, Outgoing
from netcp_stream.transports.throttle import ThrottledLog
from netcp_stream.wire.topics import topic_for

log = logging.getLogger(__name__)


PAGE_ALERTS = 1000
PAGE_BYTES = 16 * 2**20
UNWRITTEN_BYTES = 64 * 2**20
# How long a disk that cannot be read may hold up the newer alerts that wait in memory.
PATIENCE_SECONDS = 60.0
WEBHOOK = "webhook"  # The name of its cursor.

_FAULTS = (sqlite3.Error, OSError)
_CURSOR = "delivered to "
_RETRY_SECONDS = (0.0, 0.05, 0.25, 0.7)  # SQLite reports a passing I/O error as corruption too.
_REBUILD_SECONDS = 60.0  # Between attempts, each of which may read the whole file.


class JournalUnreadableError(Exception):
    """There may be more alerts, but none can be read for now."""


class Journal:
    """One thread appends and maintains; any may read.

    `id` has numbered the alerts from `first_seq` on. `cursors` says, by output, up to which `seq`
    they were delivered.
    """

    def __init__(self, folder: Path, network: str, max_bytes: float) -> None:
        self.id, self.first_seq, self.last_seq = secrets.token_hex(8), 1, 0
        self.cursors: dict[str, int] = {}
        self.writable = False
        self.not_durable = self.read_failures = 0
        self._path, self._marker = folder / "journal.sqlite", folder / "journal.complete"
        self._reserve = Reserve(folder / "journal.reserve")
        self._network, self._max_bytes = network, max_bytes
        self._unwritten: deque[Outgoing] = deque()
        self._unwritten_bytes = 0
        self._saved_cursors: dict[str, int] = {}
        self._database: Database | None = None
        self._damage: Exception | None = None
        self._rebuild_after = -math.inf
        self._lock = threading.Lock()
        self._log = ThrottledLog(log)
        self._start()

    def _start(self) -> None:
        whole = True
        try:
            self._database = self._open(check=not self._marker.exists())
        except _FAULTS as error:
            self._note_unwritable(error)
            whole = self._open_to_read()
        if self._database:
            self._take_up(self._database, whole)
        self._recover()

    def _take_up(self, database: Database, whole: bool) -> None:
        """Go on from where the last run ended, and under its id if nothing can be missing."""
        facts = database.facts
        self.last_seq = max(database.last_seq, facts.get("last_seq", 0))
        self._remember(self._reserve.resume(facts.get("id", ""), self.last_seq))
        self.last_seq += len(self._unwritten)
        self.first_seq = self.last_seq + 1
        stored = {key: seq for key, seq in facts.items() if key.startswith(_CURSOR)}
        self.cursors = {key.removeprefix(_CURSOR): seq for key, seq in stored.items()}
        if by_address := [seq for name, seq in self.cursors.items() if name.startswith("http")]:
            self.cursors.setdefault(WEBHOOK, max(by_address))  # As named up to version 0.2.0.
        # On a read-only disk the marker could not be removed, so there it must not be relied on.
        writes = database.is_writer or not self._reserve.spent
        if whole and writes and {"id", "first_seq"} <= facts.keys() and self._marker.exists():
            self.id, self.first_seq = facts["id"], facts["first_seq"]
            return
        self._reserve.spent = True
        if self.last_seq or facts:
            log.warning("the journal may lack alerts that went out: its id is now %s", self.id)

    def _open(self, check: bool) -> Database:
        database = None
        try:
            database = Database(self._path)
            if check:
                database.check()
        except sqlite3.Error as error:
            if database:
                database.close()
            if not is_corruption(error):
                raise
            # How far the count had got may be lost with the rest, so the old id cannot go on.
            self._marker.unlink(missing_ok=True)
            self._rebuild(error, {})
            return Database(self._path)
        return database

    def _rebuild(self, cause: Exception, facts: dict[str, str | int]) -> None:
        kept, saved = rebuild(self._path, f"corrupt-{secrets.token_hex(4)}", facts)
        text = "the journal is corrupt (%s): kept as %s, and rebuilt with the %d readable alerts"
        log.warning(text, cause, kept, saved)

    def _open_to_read(self) -> bool:
        """Whether all of it is seen. The last resort reads the file without its write-ahead log."""
        for access in ("mode=ro", "immutable=1"):
            with suppress(*_FAULTS):
                self._database = Database(self._path, access)
                return access == "mode=ro"
        return False

    def append(self, alerts: Sequence[Message]) -> list[tuple[Message, Outgoing]]:
        """The alerts with their `seq` and `journal`, and the same ready for the wire."""
        with self._lock:
            numbered = self._number(alerts) if self.writable else []
            if not (self.writable and self._write([outgoing for _, outgoing in numbered])):
                numbered = self._number(alerts, durable=False)
                self._hold([outgoing for _, outgoing in numbered])
            self.last_seq += len(alerts)
        return numbered

    def _number(self, alerts: Sequence[Message], **extra: bool) -> list[tuple[Message, Outgoing]]:
        numbered = []
        for seq, alert in enumerate(alerts, self.last_seq + 1):
            message = Message(alert.levels, {**alert.body, "seq": seq, "journal": self.id, **extra})
            topic = topic_for(self._network, alert.levels)
            numbered.append((message, Outgoing(topic, message.payload(), seq)))
        return numbered

    def _write(self, alerts: Sequence[Outgoing]) -> bool:
        assert self._database
        cursors = dict(self.cursors)
        try:
            self._database.write(alerts, self._facts(cursors), self._max_bytes)
        except _FAULTS as error:
            self._note_unwritable(error)
            return False
        self._saved_cursors = cursors
        return True

    def _facts(self, cursors: dict[str, int]) -> dict[str, str | int]:
        """`last_seq` is among them, so that the count outlives damage to the newest alerts."""
        facts: dict[str, str | int] = {_CURSOR + name: seq for name, seq in cursors.items()}
        return facts | {"id": self.id, "first_seq": self.first_seq, "last_seq": self.last_seq}

    def _hold(self, alerts: Sequence[Outgoing]) -> None:
        if not self._reserve.add(self.id, alerts):
            with suppress(OSError):
                self._marker.unlink()
        self.not_durable += len(alerts)
        self._remember(alerts)

    def _remember(self, alerts: Sequence[Outgoing]) -> None:
        self._unwritten.extend(alerts)
        self._unwritten_bytes += sum(len(alert.payload) for alert in alerts)
        while self._unwritten_bytes > UNWRITTEN_BYTES and len(self._unwritten) > 1:
            self._unwritten_bytes -= len(self._unwritten.popleft().payload)
            self._log.warning("forgot", "the journal's memory is full: forgot its oldest alert")

    def _note_unwritable(self, error: Exception) -> None:
        self.writable = False
        if is_corruption(error):
            self._damage = error
        text = 'cannot write the journal %s: %s. Alerts still go out, with "durable": false'
        self._log.warning("write", text, self._path, error)

    def maintain(self) -> None:
        """Save the cursors, or try the disk again. Call it every few seconds."""
        with self._lock:
            if self._damage and time.monotonic() > self._rebuild_after:
                self._mend(self._damage)
            if not self.writable:
                if self._recover():
                    log.info("the journal can be written again")
            elif self.cursors != self._saved_cursors:
                self._write([])

    def _mend(self, damage: Exception) -> None:
        self._rebuild_after = time.monotonic() + _REBUILD_SECONDS
        # A file that could not be opened at the start holds another count than ours.
        facts = self._facts(dict(self.cursors)) if self._database else {}
        try:
            self._rebuild(damage, facts)
        except _FAULTS as error:
            self._log.warning("rebuild", "cannot rebuild the journal %s: %s", self._path, error)
        else:
            self._damage, self.writable = None, False  # It has yet to be opened again.

    def _recover(self) -> bool:
        try:
            database = self._reopen()
        except _FAULTS as error:
            self._note_unwritable(error)
            return False
        if self._database:
            self._database.close()
        self._database = database
        if not self._write(self._unwritten):
            return False
        self._unwritten.clear()
        self._unwritten_bytes = 0
        self.writable = True
        self._reserve.renew()
        with suppress(OSError):
            self._marker.touch()
        return True

    def _reopen(self) -> Database:
        database = Database(self._path)
        if database.facts.get("id") == self.id or database.last_seq < self.first_seq:
            return database
        # It could not be read at the start, so our numbers overlap its own.
        database.close()
        if self._database:
            self._database.close()
            self._database = None
        log.warning("the earlier journal is kept as %s", set_aside(self._path, f"before-{self.id}"))
        return Database(self._path)

    def after(self, seq: int, limit: int = PAGE_ALERTS) -> list[Outgoing]:
        """The oldest alerts after `seq` that are still held. Empty only at the end.

        A failed read is tried again, which takes a second, and then damage is stepped over. If
        nothing beyond it can be read, the whole disk may be away: JournalUnreadableError.
        """
        for pause in _RETRY_SECONDS:
            time.sleep(pause)
            try:
                with self._lock:
                    stored = self._database.after(seq, limit, PAGE_BYTES) if self._database else []
                    return stored or self._held_after(seq, limit)
            except sqlite3.Error as error:
                self.read_failures += 1
                fault = error
        self._log.warning("read", "cannot read the journal %s: %s", self._path, fault)
        if is_corruption(fault):
            with self._lock:
                if stored := up_to(islice(self._readable_after(seq), limit), PAGE_BYTES):
                    return stored
                self._damage = fault  # At the end of the file, where the next alert would go.
        raise JournalUnreadableError(str(fault))

    def _readable_after(self, seq: int) -> Iterator[Outgoing]:
        with suppress(sqlite3.Error):
            if self._database:
                yield from readable_alerts(self._database.connection, seq, self.last_seq)

    def _held_after(self, seq: int, limit: int) -> list[Outgoing]:
        return up_to(islice((a for a in self._unwritten if a.seq > seq), limit), PAGE_BYTES)

    def unwritten_after(self, seq: int, limit: int) -> list[Outgoing]:
        """The oldest of the alerts that wait in memory for the disk."""
        with self._lock:
            return self._held_after(seq, limit)

    def latest(self, limit: int) -> list[Outgoing]:
        """The newest alerts that can be read, oldest first."""
        with self._lock:
            try:
                stored = self._database.latest(limit, PAGE_BYTES) if self._database else []
            except sqlite3.Error:
                self.read_failures += 1
                stored = list(self._readable_after(max(self.last_seq - limit, 0)))
            return up_to(islice(reversed([*stored, *self._unwritten]), limit), PAGE_BYTES)[::-1]

    def close(self) -> None:
        self.maintain()
        with self._lock:
            if self._database:
                self._database.close()
                self._database = None


class JournalBacklog:
    """One output's place in the journal, which makes the journal its queue.

    It is made before the journal is opened, so that a config can be checked without one.
    """

    def __init__(self) -> None:
        self.skipped = self.confirmed = 0
        self._kept_from: int | None = None
        self._grown = asyncio.Event()

    def attach(self, journal: Journal, name: str) -> None:
        """An output that the journal has not seen before starts with the next alert."""
        self._journal, self._name = journal, name
        self.confirm(min(journal.cursors.get(name, journal.last_seq), journal.last_seq))

    @property
    def pending(self) -> int:
        return self._journal.last_seq - self.confirmed

    def wake(self) -> None:
        self._grown.set()

    async def peek(self, limit: int) -> list[Outgoing]:
        while True:
            self._grown.clear()
            cursor, end = self.confirmed, self._journal.last_seq
            if cursor == end:
                await self._grown.wait()
                continue
            alerts = await self._read(cursor, limit)
            if cursor != self.confirmed:  # It was wound back meanwhile.
                continue
            gone = (alerts[0].seq - 1 if alerts else end) - cursor
            if gone:
                log.warning("%d alerts for %s are no longer in the journal", gone, self._name)
                self.skipped += gone
                self.confirm(cursor + gone)
            if alerts:
                # Up to the next hole, so that it too is counted when the cursor comes to it.
                return [alert for k, alert in enumerate(alerts) if alert.seq == alerts[0].seq + k]

    async def _read(self, cursor: int, limit: int) -> list[Outgoing]:
        journal, backoff, began = self._journal, Backoff(5.0), time.monotonic()
        while True:
            try:
                return await asyncio.to_thread(journal.after, cursor, limit)
            except JournalUnreadableError:
                if time.monotonic() - began > PATIENCE_SECONDS and (
                    newer := await asyncio.to_thread(journal.unwritten_after, cursor, limit)
                ):
                    return newer
            await asyncio.sleep(backoff.next_wait())

    def confirm(self, seq: int) -> None:
        self.confirmed = seq
        self.keep_from(self._kept_from)

    def rewind(self, seq: int) -> None:
        self.confirm(max(min(seq, self.confirmed), self._journal.first_seq - 1))
        self.wake()

    def keep_from(self, seq: int | None) -> None:
        self._kept_from = seq
        self._journal.cursors[self._name] = min(self.confirmed, seq - 1) if seq else self.confirmed
