"""Recognises a payload's format by its content, and turns it into checked packets."""

import re
import time
from codecs import BOM_UTF8
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import asdict
from reprlib import repr as brief
from typing import Any

from netcp_core.errors import InputError
from netcp_stream.digest import KIND, Digest, Received
from netcp_stream.packet import Packet
from netcp_stream.refusal import PacketError
from netcp_stream.wire import codec, digests, miniseed, openeew
from netcp_stream.wire.compression import GZIP, inflate
from netcp_stream.wire.limits import ChannelMemory, LeftOut, Limits, SensorSettings
from netcp_stream.wire.readings.clock import Cadence
from netcp_stream.wire.readings.fields import measurement
from netcp_stream.wire.readings.identity import Verdict
from netcp_stream.wire.readings.sampler import Sampler
from netcp_stream.wire.readings.telemetry import TelemetryDecoder, name_in
from netcp_stream.wire.shake import ShakeDecoder
from netcp_stream.wire.sparkplug.births import Births
from netcp_stream.wire.sparkplug.node import Host, Node
from netcp_stream.wire.sparkplug.payload import NAMESPACE, read_message

_MSGPACK_MAPS = frozenset([*range(0x80, 0x90), 0xDE, 0xDF])
_JSON = re.compile(rb'\s*[-{["\d]')
_SHAKE = re.compile(rb"\s*\{'\w+',")
_LONGEST_BARE_VALUE = 40


class Decoder:
    """For one thread: it remembers the rates of the sensors that state none.

    `dropped` counts, by reason, what was left out of payloads that were otherwise accepted.
    """

    def __init__(self, limits: Limits | None = None, sensors: SensorSettings | None = None) -> None:
        self.limits = limits = limits or Limits()
        sensors = sensors or SensorSettings()
        self.dropped: Counter[str] = Counter()
        self.left_out = LeftOut(self.dropped)
        self.sampler = Sampler(sensors, limits.max_packet_channels, self.dropped, self.left_out)
        shared = (limits, self.sampler, self.dropped, self.left_out)
        self._telemetry = TelemetryDecoder(sensors, *shared)
        self._host = host = Host(*shared, sensors.request_rebirth, {})
        self._nodes = ChannelMemory(lambda: Node(host), limits.max_packet_channels, self.dropped)
        self.takes_digests = True  # A forwarder does not.
        self._digests = digests.Streams(limits, self.dropped)
        self._shake = ShakeDecoder(limits, self.dropped)
        self._openeew = openeew.OpenEewDecoder(limits, self.dropped)

    def decode(
        self,
        payload: bytes,
        topic: str | None = None,
        sender: str | None = None,
        arrival_ns: int | None = None,
        delayed: bool = False,
    ) -> list[Received]:
        """The packets or onset now complete, perhaps none. Raises PacketError, and nothing else.

        `topic` names plain telemetry, and `sender` a Raspberry Shake. Samples may be read-only.
        A `delayed` payload has waited in a broker, so what it holds without a time is dropped.
        """
        limits = self.limits
        if len(payload) > limits.max_packet_bytes:
            raise PacketError(
                "too_large", f"{len(payload)} bytes; the limit is {limits.max_packet_bytes}"
            )
        arrival_ns = time.time_ns() if arrival_ns is None else arrival_ns
        if topic and topic.startswith(NAMESPACE):
            message = read_message(payload, topic, arrival_ns, delayed, limits.max_packet_bytes)
            packets = self._nodes[message.node].receive(message) if message else []
            return [*self._within_limits(packets)]
        if not self.takes_digests and topic and f"/data/{KIND}/" in topic:
            return []  # They are on their way to the hub, through the same broker.
        if payload.startswith(GZIP):
            payload = inflate(payload, limits.max_packet_bytes)
        if payload and payload[0] in _MSGPACK_MAPS:
            fields = codec.load_msgpack(payload, limits)
            return [limits.check(codec.usual_packet(fields) or codec.input_from(fields))]
        try:
            items = self._decode_by_content(payload, topic, sender, arrival_ns, delayed)
        except PacketError:
            raise
        except InputError as error:  # From a format that the file readers share.
            raise PacketError("malformed", str(error)) from None
        return [item if isinstance(item, Digest) else limits.check(item) for item in items]

    def poll(self, now_ns: int) -> list[Received]:
        """The samples of sensors that report only on change, up to the wall clock's `now_ns`.

        Call it about once a second, but only when every payload sent by then has been decoded.
        """
        waited = [each for name, node in self._nodes.items() for each in node.poll(name, now_ns)]
        held = self._within_limits(waited + self.sampler.poll(now_ns))
        return [*held, *self._digests.poll(now_ns)]

    def interrupt(self) -> None:
        """The broker was lost here, so the silence that follows is no sign of steady values."""
        self.sampler.interrupt()
        for _, node in self._nodes.items():
            node.interrupt()

    def take_requests(self) -> list[tuple[str, bytes]]:
        """Topics and payloads to publish. There are none unless `request_rebirth` is set."""
        requests = list(self._host.requests.items())
        self._host.requests.clear()
        return requests

    def take_resends(self) -> dict[str, bytes]:
        """By forwarder, a request for the digests that are missing."""
        requests, self._digests.requests = self._digests.requests, {}
        return requests

    def _within_limits(self, packets: Iterable[Packet]) -> list[Packet]:
        """For samples that come from many payloads, so that no one payload can be refused."""
        kept = []
        for packet in packets:
            try:
                self.limits.check(packet)
                kept.append(packet)
            except PacketError as error:
                self.dropped[error.reason] += 1
        return kept

    def _decode_by_content(
        self, payload: bytes, topic: str | None, sender: str | None, arrival_ns: int, delayed: bool
    ) -> Sequence[Received]:
        if topic and not delayed:
            readings = self._telemetry.decode_plain(payload, topic, arrival_ns)
            if readings is not None:
                return readings
        if miniseed.is_miniseed(payload):
            packets = miniseed.decode(payload)
            if not packets:
                self.dropped["not_a_waveform"] += 1
            return packets
        if _SHAKE.match(payload):
            return self._shake.decode(payload, sender or name_in(topic) or "SHAKE")
        try:
            document = _document_in(payload)
        except PacketError:
            if topic and self._telemetry.excuses(topic, payload):
                return []
            raise
        if digests.is_digest(document):
            if not self.takes_digests:
                raise PacketError("unknown_format", "a forwarder cannot be another one's hub")
            return self._digests.receive(document, arrival_ns)
        if codec.is_ours(document):
            return [codec.input_from(document)]
        if openeew.is_openeew(document):
            return self._openeew.decode(document, arrival_ns, delayed)
        if topic is None:
            raise PacketError("unknown_format", "not a packet; plain readings need an MQTT topic")
        try:
            return self._telemetry.decode(document, topic, arrival_ns, delayed)
        except PacketError as error:
            if error.reason == "bad_samples" and self._telemetry.excuses(topic, payload):
                return []
            raise

    def memory(self) -> dict[str, Any]:
        """What a restart could not soon learn again from the sensors, as JSON types."""
        dating, clocks = self._telemetry.dating, self._telemetry.dating.local_clocks
        verdicts = {
            kind: {name: each.verdict.value for name, each in memory.items() if each.is_settled}
            for kind, memory in self._telemetry.sharing.items()
        }
        return {
            **verdicts,
            "grids": {channel: grid._asdict() for channel, grid in self.sampler.grids.items()},
            "zones": {name: each.offset_ns for name, each in clocks.items()},
            "latest": {name: each.latest_ns for name, each in clocks.items()},
            "counters": [field for field, pace in dating.paces.items() if not pace.is_time],
            "opc": {name: each.are_opc for name, each in self._telemetry.qualities.items()},
            "forwarders": self._digests.memory(),
            "births": {name: asdict(node.births) for name, node in self._nodes.items()},
        }

    def recall(self, memory: dict[str, Any]) -> None:
        """Take up an earlier decoder's `memory()`."""
        self._digests.recall(memory.get("forwarders", {}))
        for channel, grid in memory.get("grids", {}).items():
            self.sampler.grids[channel] = Cadence(**grid)
        for kind, sharing in self._telemetry.sharing.items():
            for name, verdict in memory.get(kind, {}).items():
                sharing[name].verdict = Verdict(verdict)
        for name, are_opc in memory.get("opc", {}).items():
            self._telemetry.qualities[name].are_opc = are_opc
        dating = self._telemetry.dating
        for name, offset_ns in memory.get("zones", {}).items():
            dating.local_clocks[name].offset_ns = offset_ns
        for name, latest_ns in memory.get("latest", {}).items():
            dating.local_clocks[name].latest_ns = latest_ns
        for field in memory.get("counters", []):
            dating.paces[field].is_time = False
        for name, births in memory.get("births", {}).items():
            self._nodes[name].births = Births(**births)
            self._nodes[name].interrupt()


def _document_in(payload: bytes) -> Any:
    """JSON, or a bare value that JSON would not allow, such as ON, nan or +.5."""
    text = payload.removeprefix(BOM_UTF8).rstrip(b"\0")  # C senders often count the NUL.
    bare = text.decode(errors="replace") if len(text) <= _LONGEST_BARE_VALUE else ""
    if bare.strip() and measurement(bare):
        return bare
    if not _JSON.match(text):
        raise PacketError("unknown_format", f"no known format starts {brief(payload[:20])}")
    return codec.load_json(text)
