"""`lsl://[NAME][?type=TYPE&source_id=ID]`: Lab Streaming Layer streams, as our own packets."""

import asyncio
import logging
import math
import time
from collections.abc import Iterator
from itertools import pairwise
from typing import Any
from urllib.parse import parse_qsl, unquote

import numpy as np

from netcp_core.errors import InputError
from netcp_stream.channels.names import stream_labels
from netcp_stream.files.extras import import_extra
from netcp_stream.pacing import UNSEEN_SLIP, Pacer
from netcp_stream.packet import NS_PER_SECOND, Packet
from netcp_stream.transports.sensors.source import Deliver
from netcp_stream.wire.codec import encode

log = logging.getLogger(__name__)

MAX_STREAMS = 64

_SEARCH_SECONDS = 1.0
_HANDSHAKE_SECONDS = 5.0
_PULL_SECONDS = 0.05
_SILENCE_SECONDS = 30.0
_GAP_SECONDS = 0.2  # Stamps are often made on arrival from the amplifier, and wobble by less.
_VALUES_PER_PULL = 2**16
_LEAST_EPOCH_SECONDS = 1e9
_REMEMBERED_WARNINGS = 1000


class LslSource:
    """Channels are named by their labels, after their stream's name if there may be several."""

    def __init__(self, url: str, alone: bool = True) -> None:
        self.url = url
        self.connected = False
        self._wanted = _read_url(url)
        self._single = bool(self._wanted.keys() & {"name", "source_id"})
        self._plain_names = alone and self._single
        self._lsl = import_extra("pylsl", "lsl", "The Lab Streaming Layer")
        self._streams: dict[str, tuple[str, asyncio.Task[None]]] = {}  # uid and reader, by name
        self._warnings: set[str] = set()

    async def open(self) -> None:
        """An amplifier that is switched off must not keep the daemon from starting."""

    async def run(self, deliver: Deliver) -> None:
        try:
            while True:
                self._streams = {k: v for k, v in self._streams.items() if not v[1].done()}
                if not (self._single and self._streams):
                    await self._search(deliver)
                self.connected = True  # As a port is open, whether or not anyone sends to it.
                await asyncio.sleep(_SEARCH_SECONDS / 4)
        finally:
            self.connected = False
            for _, reader in self._streams.values():
                reader.cancel()

    async def _search(self, deliver: Deliver) -> None:
        # Matched here and not by liblsl's query language, so that a name is only ever text.
        found = await asyncio.to_thread(self._lsl.resolve_streams, _SEARCH_SECONDS)
        for info in filter(self._is_wanted, found):
            name, uid = info.name(), info.uid()
            if any(uid == known for known, _ in self._streams.values()):
                continue
            if why := self._obstacle(info):
                self._warn(f"left out the stream {name!r}: {why}")
            elif stream := await self._subscribe(info):
                self._streams[name] = uid, asyncio.create_task(self._read(stream, deliver))
        if not self._streams:
            there = ", ".join(sorted({repr(info.name()) for info in found})) or "none"
            self._warn(f"no stream to read yet; still looking. Streams on the network: {there}")

    def _is_wanted(self, info: Any) -> bool:
        return all(getattr(info, key)() == value for key, value in self._wanted.items())

    def _obstacle(self, info: Any) -> str | None:
        if info.channel_format() == self._lsl.cf_string or not info.nominal_srate():
            return "it has markers or irregular samples, and only evenly sampled numbers are read"
        if info.name() in self._streams:
            return f"another has its name; choose this one with ?source_id={info.source_id()}"
        if len(self._streams) >= (1 if self._single else MAX_STREAMS):
            return "this URL reads no more streams"
        return None

    async def _subscribe(self, info: Any) -> "_Stream | None":
        prefix = "" if self._plain_names else f"{self._wanted.get('source_id', info.name())}/"
        try:
            stream = await asyncio.to_thread(_Stream, self._lsl, info, prefix)
        except RuntimeError as error:  # Every error of pylsl's is one.
            self._warn(f"cannot open the stream {info.name()!r}: {error}")
            return None
        log.info("receiving %d channels from the stream %r", len(stream.channels), stream.name)
        return stream

    async def _read(self, stream: "_Stream", deliver: Deliver) -> None:
        """Until the stream is lost. A host that vanishes says nothing, so silence counts too."""
        heard = time.monotonic()
        try:
            while time.monotonic() - heard < _SILENCE_SECONDS + 3 / stream.rate:
                packets = list(stream.pull())
                for packet in packets:
                    await deliver(encode(packet), None)
                    heard = time.monotonic()
                await asyncio.sleep(0 if stream.has_backlog else _PULL_SECONDS)
            cause = "it has sent nothing for a while"
        except (RuntimeError, InputError) as error:
            cause = str(error)
        log.warning("%s: lost the stream %r: %s; looking again", self.url, stream.name, cause)

    def _warn(self, text: str) -> None:
        """Once, since the search that gives rise to it is repeated."""
        if text not in self._warnings and len(self._warnings) < _REMEMBERED_WARNINGS:
            self._warnings.add(text)
            log.warning("%s: %s", self.url, text)


class _Stream:
    """One subscription. Making it blocks; pulling from it does not."""

    def __init__(self, lsl: Any, found: Any, prefix: str) -> None:
        self._lsl = lsl
        # liblsl's own recovery would hide that a stream has come back with other channels.
        self._inlet = lsl.StreamInlet(found, recover=False)
        info = self._inlet.info(_HANDSHAKE_SECONDS)
        self._inlet.time_correction(_HANDSHAKE_SECONDS)
        self._inlet.open_stream(_HANDSHAKE_SECONDS)
        self.name, self.rate = info.name(), info.nominal_srate()
        self.channels = tuple(prefix + label for label in _labels(info))
        self.has_backlog = False
        self._most = max(1, min(round(self.rate), _VALUES_PER_PULL // len(self.channels)))
        self._pacer = Pacer(UNSEEN_SLIP)

    def pull(self) -> Iterator[Packet]:
        rows, listed = self._inlet.pull_chunk(0.0, self._most)
        self.has_backlog = len(listed) == self._most
        if not len(listed):
            return
        samples, stamps = np.array(rows).T, np.array(listed)
        gap = max(_GAP_SECONDS, 1.5 / self.rate)
        cuts = np.flatnonzero(np.diff(stamps) > gap + 1 / self.rate) + 1
        for first, stop in pairwise([0, *cuts.tolist(), len(stamps)]):
            # A stream never repeats a sample, so an early stamp is never believed outright.
            start_ns = self._pacer.place(
                self._utc_ns(stamps[first]), stop - first, self.rate, math.inf, gap * NS_PER_SECOND
            )
            yield Packet(self.channels, start_ns, self.rate, samples[:, first:stop])

    def _utc_ns(self, stamp: float) -> int:
        """From the sender's steady clock to ours, and from ours to UTC."""
        if not math.isfinite(stamp):
            raise InputError("a sample's time is not a number")
        age = self._lsl.local_clock() - (stamp + self._inlet.time_correction(0.0))
        if age < -_LEAST_EPOCH_SECONDS:  # Some senders stamp with the date instead.
            return round(stamp * NS_PER_SECOND)
        return time.time_ns() - round(age * NS_PER_SECOND)


def _labels(info: Any) -> list[str]:
    stated, channel = [], info.desc().child("channels").child("channel")
    while not channel.empty():
        stated.append(channel.child_value("label") or channel.child_value("name"))
        channel = channel.next_sibling("channel")
    return stream_labels(stated, info.channel_count(), info.type())


def _read_url(url: str) -> dict[str, str]:
    """By the name of the stream's property."""
    name, _, query = url.removeprefix("lsl://").partition("?")
    wanted = {"name": unquote(name.rstrip("/"))} | dict(parse_qsl(query, keep_blank_values=True))
    if wanted.keys() - {"name", "type", "source_id"}:
        raise InputError(f"{url} does not have the form lsl://[NAME][?type=TYPE&source_id=ID]")
    return {key: value for key, value in wanted.items() if value}
