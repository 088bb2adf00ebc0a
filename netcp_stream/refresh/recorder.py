"""Records what the daemon receives, without ever making detection wait for the disk."""

import logging
import threading
from collections import Counter
from pathlib import Path

from netcp_stream.packet import Packet
from netcp_stream.refresh.archive import FILES, Archive, Traces
from netcp_stream.refresh.settings import RecordSettings

log = logging.getLogger(__name__)

MAX_PENDING_BYTES = 256 * 2**20
DROP_REASONS = ("backlog", "disk", "unrepresentable")


class Recorder:
    """`add` only queues. `flush` writes, and belongs on another thread. Neither raises."""

    def __init__(self, folder: Path, settings: RecordSettings) -> None:
        self.dropped: Counter[str] = Counter(dict.fromkeys(DROP_REASONS, 0))  # Samples.
        self.failures = 0
        self.channels = 0  # in the last batch written
        self.writable = True
        self.folder = folder
        self._settings = settings
        self._archive: Archive | None = None
        self._longest = settings.keep / FILES / 2  # seconds in one write, so that files stay even
        self._pending = Traces(self._longest)
        self._queue_lock = threading.Lock()
        self._disk_lock = threading.RLock()

    @property
    def size(self) -> int:
        return sum(segment.size for segment in self._archive.segments) if self._archive else 0

    @property
    def seconds(self) -> float:
        return sum(segment.seconds for segment in self._archive.segments) if self._archive else 0

    @property
    def seconds_written(self) -> float:
        """All that this recorder has written, whether or not it is still kept."""
        return self._archive.seconds_written if self._archive else 0

    @property
    def is_filling(self) -> bool:
        """Whether to flush before it is due, as in a fast replay.

        A flush costs by the channel, so 10,000 of them must not bring one on every other second.
        """
        return self._pending.size > MAX_PENDING_BYTES // 2

    def add(self, packet: Packet) -> None:
        with self._queue_lock:
            if self._pending.size + packet.samples.nbytes > MAX_PENDING_BYTES:
                self.dropped["backlog"] += packet.samples.size
            else:
                self._pending.add(packet)

    def flush(self) -> None:
        with self._disk_lock:
            with self._queue_lock:
                batches, self._pending = self._pending.batches, Traces(self._longest)
            unwritten = sum(run.count for runs in batches for run in runs)
            try:
                archive = self._archive = self._archive or Archive(self.folder, self._settings)
                archive.prune()  # What the last fit held back must not reach the next.
                if not batches:
                    return
                for runs in batches:
                    self.dropped["unrepresentable"] += archive.write(runs)
                    unwritten -= sum(run.count for run in runs)
                    self.channels = len({run.channel for run in runs})
                archive.save_index()
            except OSError as error:
                self.dropped["disk"] += unwritten
                self._note_failure(error)
            else:
                if not self.writable:
                    log.info("recording to %s again", self.folder)
                self.writable = True

    def hold(self) -> list[Path]:
        """All the record so far, as files that neither grow nor go until `release`."""
        with self._disk_lock:
            self.flush()
            if self._archive is None:
                return []
            self._archive.finish_file()
            files = [segment.path for segment in self._archive.segments if segment.path.exists()]
            self._archive.held = frozenset(files)
            return files

    def release(self) -> None:
        if self._archive:
            self._archive.held = frozenset()

    def _note_failure(self, error: OSError) -> None:
        self.failures += 1
        if self.writable:
            log.error("cannot record to %s: %s; detection goes on", self.folder, error)
        self.writable = False
