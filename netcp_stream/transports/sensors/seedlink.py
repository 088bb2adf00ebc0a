"""`seedlink://HOST[:PORT]?select=NET_STA[:SELECTORS],...`: miniSEED from a SeedLink 3 or 4 server.

After a lost connection, or a restart, each station is asked for again from its last record.
"""

from __future__ import annotations

import asyncio
import hashlib
import logging
import re
import time
from contextlib import aclosing, suppress
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING

from netcp_core.errors import InputError
from netcp_stream.transports.sensors.source import Deliver, parse_url

if TYPE_CHECKING:
    from seedlink_client import AsyncSeedLink

log = logging.getLogger(__name__)

DEFAULT_PORT = 18000
FIRST_PAUSE = 0.5
LONGEST_PAUSE = 30.0

_HANDSHAKE_SECONDS = 60.0
_SILENCE_SECONDS = 600.0
_SAVE_SECONDS = 10.0
_MINISEED_FORMATS = ("2", "3")
# Also keeps line breaks, and so further commands, out of what is sent to the server.
_SELECTION = re.compile(r"[\w?*]+_[\w?*-]+(:[\w?*!.: -]+)?", re.ASCII)


class SeedLinkSource:
    def __init__(self, url: str, state: Path | None) -> None:
        self.url = url
        self.connected = False
        self._host, self._port, self._selections = parse_url(url, DEFAULT_PORT, "select")
        for selection in self._selections:
            if not _SELECTION.fullmatch(selection):
                raise InputError(f"{selection!r} is not a SeedLink selection such as IU_COLA:BHZ")
        if not self._selections:
            raise InputError(f"{url} names no station: add ?select=NET_STA:BHZ")
        if find_spec("seedlink_client") is None:
            raise InputError("SeedLink needs an extra: pip install 'netcp[seedlink]'")
        digest = hashlib.sha256(f"{self._host}:{self._port}".encode()).hexdigest()[:12]
        self._position_file = state / f"seedlink-{digest}.state" if state else None
        self._pause = FIRST_PAUSE

    async def open(self) -> None:
        """Nothing is bound, and a server that is down must not keep the daemon from starting."""

    async def run(self, deliver: Deliver) -> None:
        task = asyncio.create_task(self._keep_streaming(deliver))
        try:
            await asyncio.shield(task)
        finally:
            # The client reads under wait_for, which on Python 3.11 can swallow a cancellation.
            while task.cancel():
                await asyncio.wait([task], timeout=0.1)

    async def _keep_streaming(self, deliver: Deliver) -> None:
        from seedlink_client import SeedLinkError

        client = self._make_client()
        try:
            while True:
                try:
                    await self._stream(client, deliver)
                    cause = "the server ended the stream"
                except (SeedLinkError, OSError, ValueError) as error:
                    cause = str(error) or "no data for ten minutes"
                finally:
                    self.connected = False
                    await client.close()
                log.warning("%s: %s; trying again in %g s", self.url, cause, self._pause)
                await asyncio.sleep(self._pause)
                self._pause = min(2 * self._pause, LONGEST_PAUSE)
        finally:
            self._save_position(client)

    def _make_client(self) -> AsyncSeedLink:
        from seedlink_client import AsyncSeedLink

        client = AsyncSeedLink(
            self._host, self._port, timeout=_HANDSHAKE_SECONDS, keepalive=60, clientname="netcp"
        )
        client.add_streamlist(",".join(self._selections))
        if self._position_file and self._position_file.exists():
            try:
                client.recover_state(str(self._position_file))
            except (OSError, ValueError) as error:
                log.warning("%s starts from now: %s: %s", self.url, self._position_file, error)
        return client

    async def _stream(self, client: AsyncSeedLink, deliver: Deliver) -> None:
        await client.connect()
        await client.negotiate()
        self.connected = True
        log.info("receiving from %s", self.url)
        saved = time.monotonic()
        async with aclosing(client.collect(reconnect=False)) as packets:
            while True:
                # The client's own idle check cannot end a read that stalls inside a record.
                async with asyncio.timeout(_SILENCE_SECONDS):
                    packet = await anext(packets, None)
                if packet is None:
                    return
                self._pause = FIRST_PAUSE
                if packet.payload_format in _MINISEED_FORMATS:
                    await deliver(packet.payload, None)
                if time.monotonic() - saved > _SAVE_SECONDS:
                    await asyncio.to_thread(self._save_position, client)
                    saved = time.monotonic()

    def _save_position(self, client: AsyncSeedLink) -> None:
        if self._position_file:
            with suppress(OSError):  # The journal reports a bad disk; this only costs a resume.
                client.save_state(str(self._position_file))
