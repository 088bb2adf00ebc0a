"""Writes the daemon's onset archive. No fault of the disk or of the file goes further than this."""

import logging
import sqlite3
import threading
import time
from contextlib import closing, suppress
from pathlib import Path

from netcp_core.errors import InputError
from netcp_stream.engine.pick_recorder import Recorded
from netcp_stream.files.sqlite import is_corruption, replace_damaged
from netcp_stream.refresh.onset_archive import OnsetArchive, row_of, salvage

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
        if sum(len(each.picks) + len(each.coverage) for each in self._pending) < MAX_PENDING:
            self._pending.append(recorded)
        else:
            self.dropped += len(recorded.picks)

    def _write_pending(self, filled: bool) -> None:
        if not (self._pending or filled or self._archive is None):
            return
        archive = self._archive = self._archive or OnsetArchive(self.path, writing=True)
        while self._pending:
            picks, coverage, gap_ns, _ = self._pending[0]
            archive.add(map(row_of, picks), coverage, gap_ns, self._keep)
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
