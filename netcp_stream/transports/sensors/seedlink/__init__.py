"""`seedlink://HOST[:PORT]?select=NET_STA[:SELECTORS],...`: miniSEED from a SeedLink 3 or 4 server.

This keeps a connection up. `client` speaks the protocol, and `positions` says where to resume.
"""

from __future__ import annotations

import asyncio
import logging
import re
import time
from collections import Counter
from contextlib import aclosing
from fnmatch import fnmatchcase
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING

from netcp_core.errors import InputError
from netcp_stream.transports.base import Backoff
from netcp_stream.transports.sensors.seedlink.positions import (
    MAX_STATIONS,
    PositionFile,
    Positions,
    Resumption,
    advance,
)
from netcp_stream.transports.sensors.source import Deliver, parse_url
from netcp_stream.transports.throttle import ThrottledLog

if TYPE_CHECKING:
    from netcp_stream.transports.sensors.seedlink.client import Client

log = logging.getLogger(__name__)


DEFAULT_PORT = 18000
FIRST_PAUSE = 0.5
LONGEST_PAUSE = 30.0
QUIET_SECONDS = 30.0  # A record of a 20 Hz channel can take this long to fill.

_SAVE_SECONDS = 10.0
# Also keeps line breaks, and so further commands, out of what is sent to the server.
_SELECTION = re.compile(r"[\w?*]+_[\w?*-]+(:[\w?*!.: -]+)?", re.ASCII)


class SeedLinkSource:
    """`missing` names what was asked for, and was refused or has sent nothing."""

    def __init__(self, url: str, state: Path | None) -> None:
        self.url = url
        self.connected = False
        self.failures = 0
        self.missing: set[str] = set()
        self.left_out: Counter[str] = Counter()
        self._host, self._port, selections = parse_url(url, DEFAULT_PORT, "select")
        self._selections = _by_station(selections)
        if not selections:
            raise InputError(f"{url} names no station: add ?select=NET_STA:BHZ")
        if find_spec("seedlink_client") is None:
            raise InputError("SeedLink needs an extra: pip install 'netcp[seedlink]'")
        server = f"{self._host}:{self._port}"
        self._file = PositionFile(state, server, selections) if state else None
        self._positions: Positions = {}
        self._heard: set[str] = set()  # Stations, on this connection.
        self._by_time = self._unsaved = False
        self._backoff = Backoff(LONGEST_PAUSE, FIRST_PAUSE)
        self._log = ThrottledLog(log)

    async def open(self) -> None:
        """Nothing is bound, and a server that is down must not keep the daemon from starting."""
        if self._file:
            self._positions = self._file.load()

    async def run(self, deliver: Deliver) -> None:
        task = asyncio.create_task(self._keep_streaming(deliver))
        try:
            await asyncio.shield(task)
        finally:
            # The client reads under wait_for, which on Python 3.11 can swallow a cancellation.
            while task.cancel():
                await asyncio.wait([task], timeout=0.1)

    async def _keep_streaming(self, deliver: Deliver) -> None:
        from netcp_stream.transports.sensors.seedlink.client import Client, SeedLinkError

        while True:
            client = Client(self._host, self._port, self.left_out)
            try:
                await self._use(client, deliver)
                continue
            except (SeedLinkError, OSError, ValueError) as error:
                cause = str(error) or "the server has stopped answering"
            finally:
                self.connected = False
                self._save()
                await client.close()
            self.failures += 1
            self._log.warning("lost", "%s: %s; trying again", self.url, cause)
            await asyncio.sleep(self._backoff.next_wait())

    async def _use(self, client: Client, deliver: Deliver) -> None:
        """Returns if the server must be asked again in another way. Otherwise it raises."""
        resume = Resumption(self._positions, self._by_time)
        await client.connect()
        await client.request(self._selections, resume)
        if client.is_crowded and not self._by_time:
            self._by_time = True
            return
        self._note_answers(client)
        check = asyncio.get_running_loop().call_later(QUIET_SECONDS, self._note_quiet, client)
        try:
            await self._stream(client, resume, deliver)
        finally:
            check.cancel()

    async def _stream(self, client: Client, resume: Resumption, deliver: Deliver) -> None:
        saved = time.monotonic()
        async with aclosing(client.records()) as records:
            async for payload, record in records:
                self._backoff.reset()
                if record and resume.has_skipped(record):
                    text = "%s did not resume %s where it left off; asking again by time"
                    log.warning(text, self.url, record.station)
                    self._by_time = True
                    return
                if record and record.station not in self._heard:
                    self._note_heard(record.station)
                if record and resume.is_repeat(record):
                    self.left_out["duplicate"] += 1
                    continue
                await deliver(payload, None)
                if record:
                    advance(self._positions, record)
                    self._by_time, self._unsaved = False, True
                if time.monotonic() - saved > _SAVE_SECONDS:
                    await asyncio.to_thread(self._save)
                    saved = time.monotonic()
        raise ConnectionError("the server ended the stream")

    def _note_answers(self, client: Client) -> None:
        self.connected, self.missing, self._heard = True, set(client.refusals), set()
        log.info("receiving from %s", self.url)
        for name, refusal in client.refusals.items():
            self._log.warning(name, "%s: the server refused %s: %s", self.url, name, refusal)
        if client.not_resumed:
            text = "%s: the server would not go back, so these start from now: %s"
            self._log.warning("now", text, self.url, ", ".join(client.not_resumed))

    def _note_quiet(self, client: Client) -> None:
        """Most servers accept any name, since that station may yet appear."""
        asked = [name for name in client.accepted if name in self._selections]
        if quiet := [a for a in asked if not any(fnmatchcase(name, a) for name in self._heard)]:
            self.missing.update(quiet)
            text = "%s: nothing has come from %s in %g s; check the spelling and the selectors"
            self._log.warning("quiet", text, self.url, ", ".join(quiet), QUIET_SECONDS)

    def _note_heard(self, station: str) -> None:
        if len(self._heard) < MAX_STATIONS:
            self._heard.add(station)
        self.missing = {name for name in self.missing if not fnmatchcase(station, name)}

    def _save(self) -> None:
        if self._file and self._unsaved:
            self._unsaved = False
            self._file.save(self._positions)


def _by_station(selections: list[str]) -> dict[str, list[str]]:
    """Each station's selectors, none meaning all. A server heeds only a station's first mention."""
    selectors: dict[str, list[str]] = {}
    for selection in selections:
        if not _SELECTION.fullmatch(selection):
            raise InputError(f"{selection!r} is not a SeedLink selection such as IU_COLA:BHZ")
        station, _, listed = selection.partition(":")
        selectors.setdefault(station, []).extend(listed.split())
    return {name: [] if name in selections else listed for name, listed in selectors.items()}
