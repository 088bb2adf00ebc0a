"""What the daemon keeps of its input for refits: the record of samples and the onset archive."""

import asyncio
import time
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager
from pathlib import Path

from netcp_stream.engine.pick_recorder import Recorded
from netcp_stream.packet import Packet
from netcp_stream.refresh.onset_archive import FILE_NAME, OnsetKeeper
from netcp_stream.refresh.recorder import Recorder
from netcp_stream.refresh.settings import RecordSettings
from netcp_stream.transports.throttle import throttle_factor

# Gives what the engine has seen since it was last asked.
Collect = Callable[[], Awaitable[Recorded]]

_BACKLOG_CHECK_SECONDS = 0.2


async def nothing_recorded() -> Recorded:
    return Recorded()


class Archives:
    """With `record.enabled` off, it holds nothing and touches no file."""

    def __init__(self, state: Path, settings: RecordSettings) -> None:
        self.recorder = Recorder(state / "record", settings)
        self.onsets = OnsetKeeper(state / FILE_NAME, settings.max_onsets, settings.max_readings)
        self._settings = settings
        self._collect: Collect = nothing_recorded
        self._writing = asyncio.Lock()  # A later view of an onset must reach the disk later.

    @property
    def seconds(self) -> float:
        return max(self.recorder.seconds, self.onsets.seconds)

    @property
    def written(self) -> float:
        """Grows whenever anything new is kept."""
        return self.recorder.seconds_written + self.onsets.writes

    def add(self, packet: Packet) -> None:
        if self._settings.enabled:
            self.recorder.add(packet)

    @asynccontextmanager
    async def open(self, collect: Collect) -> AsyncIterator[None]:
        """What is still in memory is written on the way out."""
        self._collect = collect
        try:
            if self._settings.enabled:
                await asyncio.to_thread(self._open)
            yield
        finally:
            if self._settings.enabled:
                self.recorder.flush()
                self.onsets.write(await collect())
                self.onsets.close()

    async def keep_writing(self) -> None:
        while self._settings.enabled:
            await self.flush()
            due = time.monotonic() + self._settings.flush * throttle_factor(self.recorder.channels)
            while (left := due - time.monotonic()) > 0 and not self.recorder.is_filling:
                await asyncio.sleep(min(left, _BACKLOG_CHECK_SECONDS))

    async def flush(self) -> None:
        if self._settings.enabled:
            await asyncio.shield(self._flush())

    @asynccontextmanager
    async def record_files(self) -> AsyncIterator[list[Path]]:
        """The record so far, as files that neither grow nor go meanwhile."""
        try:
            yield await asyncio.to_thread(self.recorder.hold) if self._settings.enabled else []
        finally:
            self.recorder.release()

    async def _flush(self) -> None:
        async with self._writing:
            await asyncio.to_thread(self.onsets.write, await self._collect())
            await asyncio.to_thread(self.recorder.flush)

    def _open(self) -> None:
        """An archive that begins with the record has nothing to be filled with."""
        self.onsets.write(filled=not any(self.recorder.folder.glob("*.mseed")))
