"""What a daemon would make of the payloads on one input: its channels, and all that is not one."""

import time
from collections import Counter
from dataclasses import dataclass
from typing import Any

from netcp_stream.message import format_time
from netcp_stream.onset import Input, Onset
from netcp_stream.packet import NS_PER_SECOND, Packet
from netcp_stream.refusal import PacketError
from netcp_stream.wire import Decoder, topics
from netcp_stream.wire.readings.clock import Hold, SampleClock
from netcp_stream.wire.sparkplug import HISTORY_WAIT_NS

MAX_CHANNELS = 20_000
MAX_REFUSALS = 200

_SAMPLE_BYTES = 120


@dataclass
class _Channel:
    kind: str
    start_ns: int
    end_ns: int
    rate: float | None = None
    samples: int = 0
    gaps: int = 0


class Survey:
    """An intake that decodes at once, and keeps only counts."""

    crowded = False

    def __init__(self, decoder: Decoder) -> None:
        self.payloads = 0
        self.problems: list[str] = []
        self.roots: Counter[str] = Counter()
        """The first levels of the other topics on which payloads were accepted."""
        self._decoder = decoder
        self._channels: dict[str, _Channel] = {}
        self._refusals: dict[tuple[str, str | None], dict[str, Any]] = {}
        self._unlisted: Counter[str] = Counter()

    async def wait_for_room(self) -> None:
        """There is always room."""

    def put(
        self,
        payload: bytes,
        topic: str | None = None,
        sender: str | None = None,
        delayed: bool = False,
    ) -> None:
        root, *levels = (topic or topics.ROOT).split("/")
        if root == topics.ROOT and levels and levels[1:2] != ["data"]:
            return  # What a daemon publishes.
        self.payloads += 1
        try:
            self._count(self._decoder.decode(payload, topic, sender))
        except PacketError as error:
            self.reject(error.reason, error.detail, topic or sender, payload)
            return
        if root != topics.ROOT and len(self.roots) < MAX_REFUSALS:
            self.roots[root] += 1

    def reject(
        self, reason: str, detail: str, origin: str | None = None, payload: bytes = b""
    ) -> None:
        if (reason, origin) not in self._refusals and len(self._refusals) >= MAX_REFUSALS:
            origin = None
        sample = payload[:_SAMPLE_BYTES].decode(errors="backslashreplace")
        first = {"reason": reason, "origin": origin, "count": 0, "detail": detail, "sample": sample}
        self._refusals.setdefault((reason, origin), first)["count"] += 1

    def poll(self, last: bool = False) -> None:
        """The `last` time, nothing is kept waiting for a Sparkplug node's history."""
        self._count(self._decoder.poll(time.time_ns() + last * HISTORY_WAIT_NS))

    def summary(self) -> dict[str, Any]:
        """A rate is None for onsets, and for readings too few to measure it from."""
        channels = dict(self._channels)
        for name, clock in self._decoder.sampler.clocks().items():
            if name not in channels and clock.waiting:
                times = [reading.time_ns for reading in clock.waiting]
                channels[name] = _Channel("", min(times), max(times), samples=len(times))
            if name in channels:
                channels[name].kind = _kind_of(clock)
        return {
            "payloads": self.payloads,
            "channels": [_describe(name, channels[name]) for name in sorted(channels)],
            "refused": list(self._refusals.values()),
            "left_out": dict(self._decoder.left_out.fields),
            "dropped": dict(self._decoder.dropped + self._unlisted),
        }

    def _count(self, items: list[Input] | list[Packet]) -> None:
        for item in items:
            if isinstance(item, Onset):
                if channel := self._channel(item.channel, "onsets", item.time_ns):
                    channel.samples, channel.end_ns = channel.samples + 1, item.time_ns
            elif isinstance(item, Packet):
                self._count_samples(item)

    def _count_samples(self, packet: Packet) -> None:
        period_ns, length = NS_PER_SECOND / packet.rate, packet.samples.shape[1]
        for name in packet.channels:
            if channel := self._channel(name, "samples", packet.start_ns):
                # The engine too takes an error of under half a packet for jitter.
                late_ns = packet.start_ns - channel.end_ns - period_ns
                channel.gaps += late_ns > max(period_ns, min(length * period_ns, 5e8)) / 2
                channel.rate, channel.end_ns = packet.rate, packet.end_ns - round(period_ns)
                channel.samples += length

    def _channel(self, name: str, kind: str, time_ns: int) -> _Channel | None:
        if name not in self._channels and len(self._channels) >= MAX_CHANNELS:
            self._unlisted["channel_not_listed"] += 1
            return None
        return self._channels.setdefault(name, _Channel(kind, time_ns, time_ns))


def _kind_of(clock: SampleClock) -> str:
    if clock.hold is Hold.AS_STATE:
        return "state"
    return "on change" if clock.holds else "readings"


def _describe(name: str, channel: _Channel) -> dict[str, Any]:
    return {
        "name": name,
        "kind": channel.kind,
        "rate": channel.rate,
        "samples": channel.samples,
        "start": format_time(channel.start_ns),
        "end": format_time(channel.end_ns),
        "gaps": channel.gaps,
    }
