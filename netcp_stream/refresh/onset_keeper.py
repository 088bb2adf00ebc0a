"""Writes the daemon's onset archive. No fault of the disk or of the file goes further than this."""

import logging
import sqlite3
import threading
import time
from contextlib import suppress
from pathlib import Path

from netcp_core.errors import InputError
from netcp_stream.engine.sightings import Seen
from netcp_stream.files.sqlite import is_corruption, set_aside
from netcp_stream.refresh.onset_archive import OnsetArchive

log = logging.getLogger(__name__)

MAX_PENDING = 200_000  # onsets and spans that wait for the disk to recover

_FILLED = "filled from the record"


class OnsetKeeper:
    """`write` belongs on another thread than the engine's, and never raises.

    `count` and `seconds` describe the archive, and `writes` grows whenever it gains something.
    """

    def __init__(self, path: Path, keep: int) -> None:
        self.path = path
        self.count = self.writes = self.failures = self.dropped = 0
        self.seconds = 0.0
        self.is_filled = True  # until the file is open, and known to lack what the record holds
        self._keep = keep
        self._archive: OnsetArchive | None = None
        self._pending: list[Seen] = []
        self._writable = True
        self._lock = threading.Lock()

    def write(self, seen: Seen | None = None, filled: bool = False) -> None:
        """With `filled`, also note that the archive holds all that the record could give it."""
        with self._lock:
            if seen and (seen.onsets or seen.watches):
                self._queue(seen)
                self.dropped += seen.dropped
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

    def _queue(self, seen: Seen) -> None:
        if sum(len(each.onsets) + len(each.watches) for each in self._pending) < MAX_PENDING:
            self._pending.append(seen)
        else:
            self.dropped += len(seen.onsets)

    def _write_pending(self, filled: bool) -> None:
        if not (self._pending or filled or self._archive is None):
            return
        archive = self._archive = self._archive or OnsetArchive(self.path, writing=True)
        while self._pending:
            archive.add(self._pending[0], self._keep)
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
            with suppress(OSError):
                kept = set_aside(self.path, f"corrupt-{int(time.time())}")
                log.error("the damaged archive is kept as %s; the record fills a new one", kept)

    def _close(self) -> None:
        if self._archive:
            with suppress(sqlite3.Error):
                self._archive.close()
        self._archive = None
