"""`netcp inspect URL`: what a daemon would make of the payloads on one input.

It listens for a while, beside any daemon that is running, and lists channels and refusals.
"""

import asyncio
import secrets
import time
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from netcp_core.errors import InputError
from netcp_stream.channels.selection import ChannelFilter
from netcp_stream.daemon.config import Config
from netcp_stream.digest import Received, shown
from netcp_stream.message import format_time, parse_time
from netcp_stream.onset import Onset
from netcp_stream.packet import NS_PER_SECOND, Packet
from netcp_stream.presets.choice import settled_preset
from netcp_stream.refusal import PacketError
from netcp_stream.transports import sensors
from netcp_stream.transports.base import Link
from netcp_stream.transports.endpoint import parse_endpoint
from netcp_stream.transports.mqtt import MqttInput
from netcp_stream.transports.mqtt.input import unshared
from netcp_stream.transports.sensors.source import SensorInput
from netcp_stream.transports.zeromq import KeyChecker, SharedContext, ZeromqInput
from netcp_stream.wire import Decoder, topics
from netcp_stream.wire.readings.clock import Hold, SampleClock
from netcp_stream.wire.sparkplug.devices import HISTORY_WAIT_NS
from netcp_stream.wire.topics import filter_for

MAX_CHANNELS = 20_000
MAX_REFUSALS = 200

_SAMPLE_BYTES = 120
_CONNECT_SECONDS = 10.0
_WRONG_CLOCK_SECONDS = 120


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

    def note_dropped(self, count: int) -> None:
        for _ in range(count):
            self.reject("queue_full", "the system had no room for a datagram")

    def note_outage(self) -> None:
        self._decoder.interrupt()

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

    def _count(self, items: list[Received]) -> None:
        for item in shown(items):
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


def listen(url: str, config: Config, seconds: float) -> dict[str, Any]:
    """What a daemon with this config would see in `seconds`. It sends nothing and keeps nothing.

    On a broker, with no topics in the config, it listens to every topic.
    """
    survey = Survey(Decoder(config.limits, config.sensors))
    # Windows' default loop cannot watch the sockets of ZeroMQ and MQTT.
    with asyncio.Runner(loop_factory=asyncio.SelectorEventLoop) as runner:
        link = runner.run(_listen(url, config, survey, seconds))
    summary = {"url": link.url, "seconds": seconds, **survey.summary()}
    selected = ChannelFilter(config.engine.channels, config.engine.exclude)
    for channel in summary["channels"]:
        if not selected(channel["name"]):
            summary["left_out"][channel["name"]] = "is not among the selected channels"
    summary["channels"] = [each for each in summary["channels"] if selected(each["name"])]
    notes = _notes_on_input(link, config, survey) + _notes_on_channels(summary["channels"], config)
    return summary | {"notes": notes}


async def _listen(url: str, config: Config, survey: Survey, seconds: float) -> Link:
    context = SharedContext(KeyChecker.from_settings(config.zeromq))
    try:
        link = _link(url, config, context, survey)
        context.start()
        await _open(link)
        task = asyncio.create_task(link.run())
        try:
            await _until_connected(link, task)
            deadline = time.monotonic() + seconds
            while (left := deadline - time.monotonic()) > 0:
                await asyncio.sleep(min(left, 1))
                survey.poll()
            survey.problems = [link.problem] if link.problem else []
        finally:
            task.cancel()
            await asyncio.wait([task])
    finally:
        context.close()
    survey.poll(last=True)
    return link


def _link(url: str, config: Config, context: SharedContext, survey: Survey) -> Link:
    if url.partition("://")[0] in sensors.SCHEMES:
        return SensorInput(sensors.open_source(url), survey)
    endpoint = parse_endpoint(url)
    if not endpoint.is_mqtt:
        return ZeromqInput(context, endpoint, survey, config.limits.max_packet_bytes)
    # With its own client id and no shared subscription, it takes nothing from a running daemon.
    identifier = f"netcp-look-{secrets.token_hex(4)}"
    wanted = [filter_for(config.network, "data/#"), *map(unshared, config.sensors.topics or ["#"])]
    return MqttInput(endpoint, config.mqtt, identifier, wanted, survey, persistent=False)


async def _open(link: Link) -> None:
    try:
        await link.open()
    except InputError as error:
        if "in use" not in str(error):
            raise
        raise InputError(
            f"{error}. If a daemon listens there, its log and /metrics give its refusals"
        ) from None


async def _until_connected(link: Link, task: "asyncio.Task[None]") -> None:
    deadline = time.monotonic() + _CONNECT_SECONDS
    while not link.connected:
        if task.done():
            task.result()
        if (link.refusals and link.failures) or link.failures >= 3 or time.monotonic() > deadline:
            raise InputError(f"cannot connect to {link.url}")
        await asyncio.sleep(0.02)


def _notes_on_input(link: Link, config: Config, survey: Survey) -> list[str]:
    notes = list(survey.problems)
    if not survey.payloads:
        notes.append("nothing arrived; a slow sensor may need more --seconds")
    if retained := link.left_out["retained"]:
        notes.append(f"the broker holds {retained} retained messages, which a daemon leaves out")
    if survey.roots and not config.sensors.topics:
        listed = ", ".join(f'"{root}/#"' for root in sorted(survey.roots))
        notes.append(f"a daemon reads these only with topics = [{listed}] under [sensors]")
    return notes


def _notes_on_channels(channels: Sequence[dict[str, Any]], config: Config) -> list[str]:
    notes = []
    rates = {each["name"]: each["rate"] for each in channels if each["rate"]}
    if rates and not config.engine.preset:
        preset = settled_preset(rates, rates.values()) or "chosen from the first samples"
        notes.append(f"without a graph, the preset would be {preset}")
    if any(not each["rate"] and each["kind"] != "onsets" for each in channels):
        notes.append("a channel with no rate waits for its fifth reading, or for its first change")
    ages = {
        each["name"]: time.time() - parse_time(each["end"]) / NS_PER_SECOND for each in channels
    }
    if wrong := [name for name, age in ages.items() if abs(age) > _WRONG_CLOCK_SECONDS]:
        hours = -ages[wrong[0]] / 3600
        notes.append(
            f"the times of {len(wrong)} of the channels are far from this computer's: "
            f"{wrong[0]!r} is at {hours:+,.2f} hours"
        )
    return notes
