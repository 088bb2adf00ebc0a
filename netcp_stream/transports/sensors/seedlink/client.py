"""One connection to a SeedLink server.

The library connects and frames the records. Its own way of asking for stations gives up on all of
them when one is refused, and sends numbers with wildcards, so that part is done here. It has no
public means for that, which is why its version is pinned.
"""

import asyncio
from collections import Counter
from collections.abc import AsyncGenerator, Iterator, Mapping, Sequence
from contextlib import aclosing
from datetime import UTC, datetime, timedelta
from fnmatch import fnmatchcase
from functools import lru_cache
from typing import Any

from pymseed import MiniSEEDError
from seedlink_client import AsyncSeedLink, Protocol, SeedLinkError, SeedLinkPacket
from seedlink_client._commands import Command
from seedlink_client.protocol import parse_reply
from seedlink_client.streams import v3_to_v4_selector, v4_to_v3_selector

from netcp_stream.packet import NS_PER_SECOND
from netcp_stream.transports.sensors.seedlink.positions import (
    MAX_STATIONS,
    Position,
    Record,
    Resumption,
    is_pattern,
)

ANSWER_SECONDS = 60.0  # While no record comes, the server is asked for a sign of life.
MOST_NAMED = 100  # Stations that a wildcard is spelt out into, at a few round trips each.

_MINISEED_FORMATS = ("2", "3")
_V3_TIME = "%Y,%m,%d,%H,%M,%S"
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)


class Client(AsyncSeedLink):
    """`refusals` gives the server's words for each station or selector that it turned down."""

    def __init__(self, host: str, port: int, left_out: Counter[str]) -> None:
        super().__init__(
            host, port, timeout=ANSWER_SECONDS, keepalive=ANSWER_SECONDS / 3, clientname="netcp"
        )
        self.refusals: dict[str, str] = {}
        self.accepted: list[str] = []
        self.not_resumed: list[str] = []
        self.is_crowded = False  # Spelling out a wildcard has taken more than the server allows.
        self._left_out = left_out
        self._patience: asyncio.Timeout | None = None

    @property
    def _is_v4(self) -> bool:
        return self.protocol is Protocol.V4

    async def request(self, selections: Mapping[str, Sequence[str]], resume: Resumption) -> None:
        """Ask for each station or pattern with its selectors, and start the stream."""
        for station, selectors, position in self._plan(selections, resume):
            if await self._select(station, selectors):
                await self._start(station, position, resume)
        spelt_out = any(name not in selections for name in self.accepted)
        self.is_crowded = spelt_out and any("LIMIT" in each for each in self.refusals.values())
        if not self.accepted:
            station, refusal = next(iter(self.refusals.items()))
            raise SeedLinkError(f"every station was refused, such as {station}: {refusal}")
        await self._send_command(Command("END"))
        self._streaming = True

    def _plan(
        self, selections: Mapping[str, Sequence[str]], resume: Resumption
    ) -> Iterator[tuple[str, Sequence[str], Position | None]]:
        """Single stations come first, since a server gives a station to the first that matches."""
        known, patterns = resume.positions, list(filter(is_pattern, selections))
        named = {name: selections[name] for name in selections if name not in patterns}
        covered = {
            pattern: [name for name in known if fnmatchcase(name, pattern)] for pattern in patterns
        }
        if patterns and not (self._numbers_patterns or resume.by_time) and any(covered.values()):
            if len(known) > MOST_NAMED or any(map(is_pattern, known)):
                resume.by_time = True
            else:
                for pattern in patterns:
                    named = dict.fromkeys(covered.pop(pattern), selections[pattern]) | named
        yield from ((name, selectors, known.get(name)) for name, selectors in named.items())
        for pattern in patterns:
            names = covered.get(pattern)
            yield pattern, selections[pattern], known[names[-1]] if names else None

    @property
    def _numbers_patterns(self) -> bool:
        """A version 3 server that takes wildcards at all has one count for all its stations."""
        return not self._is_v4 or "SEQWILDCARD" in self.server_capabilities

    async def _select(self, station: str, selectors: Sequence[str]) -> bool:
        network, _, code = station.partition("_")
        name = station if self._is_v4 else f"{code} {network}"
        if refusal := await self._ask(f"STATION {name}"):
            self.refusals[station] = refusal
            return False
        convert = v3_to_v4_selector if self._is_v4 else v4_to_v3_selector
        narrowed = not selectors
        for selector in selectors:
            if refusal := await self._ask(f"SELECT {convert(selector) or selector}"):
                self.refusals[f"{station}:{selector}"] = refusal
            else:
                narrowed = True
        return narrowed

    async def _start(self, station: str, last: Position | None, resume: Resumption) -> None:
        for command in self._ways_to_start(station, last, resume):
            if refusal := await self._ask(command):
                self.refusals[station] = refusal
                continue
            self.refusals.pop(station, None)
            self.accepted.append(station)
            resume.by_time |= command.startswith(("TIME", "DATA ALL"))
            if last and command == "DATA":
                self.not_resumed.append(station)
            return

    def _ways_to_start(self, station: str, last: Position | None, resume: Resumption) -> list[str]:
        """Best first. The bare DATA starts from now."""
        if last is None:
            return ["DATA"]
        since, began = _moment(resume.since_ns), _moment(last.start_ns)
        if self._is_v4:
            ways = [f"DATA {last.sequence + 1}", f"DATA ALL {since:%Y-%m-%dT%H:%M:%SZ}"]
        else:
            number = (last.sequence + 1) % 2**24
            ways = [f"DATA {number:06X} {began:{_V3_TIME}}", f"TIME {since:{_V3_TIME}}"]
        if is_pattern(station) and not self._numbers_patterns:
            del ways[0]
        return [*(reversed(ways) if resume.by_time else ways), "DATA"]

    async def _ask(self, command: str) -> str | None:
        """The server's refusal, or None if it agrees."""
        async with asyncio.timeout(ANSWER_SECONDS):
            reply = await self._send_command(Command(command, parse_reply))
        words = " ".join(filter(None, (reply.status, reply.code, reply.message)))
        return None if reply else ascii(words[:200])[1:-1] or "no answer"

    async def records(self) -> AsyncGenerator[tuple[bytes, Record | None], None]:
        """Each miniSEED record of an accepted station, with its place if its header can be read."""
        is_accepted = lru_cache(MAX_STATIONS)(self._is_accepted)
        async with aclosing(self.collect(reconnect=False)) as packets:
            while True:
                # The library's own idle check cannot end a read that stalls inside a record.
                async with asyncio.timeout(ANSWER_SECONDS) as self._patience:
                    packet = await anext(packets, None)
                if packet is None:
                    return
                if packet.payload_format in _MINISEED_FORMATS and is_accepted(packet.station_id):
                    yield packet.payload, _place(packet)

    def _is_accepted(self, station: str) -> bool:
        """With all its selectors refused, a station may be sent with every stream that it has."""
        return not self.refusals or any(fnmatchcase(station, name) for name in self.accepted)

    async def _recv_frame(self) -> Any:
        """Any frame is a sign of life. A bad record is passed, or each resume would meet it."""
        while True:
            try:
                frame = await super()._recv_frame()
            except SeedLinkError as error:
                if not isinstance(error.__cause__, MiniSEEDError):
                    raise
                self._left_out["unreadable_record"] += 1
            else:
                if self._patience and not self._patience.expired():
                    self._patience.reschedule(asyncio.get_running_loop().time() + ANSWER_SECONDS)
                return frame


def _place(packet: SeedLinkPacket) -> Record | None:
    try:
        header = packet.record()
    except SeedLinkError:
        return None
    period_ns = NS_PER_SECOND / header.samprate if header.samprate >= 1e-6 else 0
    end_ns = header.starttime + round(header.samplecnt * period_ns)
    station, sequence = packet.station_id, packet.seqnum or 0
    return Record(station, sequence, header.sourceid, header.starttime, end_ns, round(period_ns))


def _moment(time_ns: int) -> datetime:
    return _EPOCH + timedelta(seconds=time_ns // NS_PER_SECOND)
