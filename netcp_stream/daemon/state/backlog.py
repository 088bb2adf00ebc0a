"""One output's place in the journal, which makes the journal its queue."""

import asyncio
import logging
import time

from netcp_stream.daemon.state.journal import Journal, JournalUnreadableError
from netcp_stream.transports.base import Backoff, Outgoing

log = logging.getLogger(__name__)

# How long a disk that cannot be read may hold up the newer alerts that wait in memory.
PATIENCE_SECONDS = 60.0


class JournalBacklog:
    """It is made before the journal is opened, so that a config can be checked without one."""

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

    def keep_from(self, seq: int | None) -> None:
        self._kept_from = seq
        self._journal.cursors[self._name] = min(self.confirmed, seq - 1) if seq else self.confirmed
