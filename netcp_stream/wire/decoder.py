"""Recognises a payload's format by its content, and turns it into checked packets."""

import re
import time
from codecs import BOM_UTF8
from collections import Counter
from collections.abc import Sequence
from reprlib import repr as brief

from netcp_core.errors import InputError
from netcp_stream.onset import Input
from netcp_stream.refusal import PacketError
from netcp_stream.wire import codec, miniseed, openeew, telemetry
from netcp_stream.wire.limits import Limits
from netcp_stream.wire.shake import ShakeDecoder

_MSGPACK_MAPS = frozenset([*range(0x80, 0x90), 0xDE, 0xDF])
_JSON = re.compile(rb"\s*[-{\d]")
_SHAKE = re.compile(rb"\s*\{'\w+',")


class Decoder:
    """For one thread: it remembers the rates of the sensors that state none.

    `dropped` counts, by reason, what was left out of payloads that were otherwise accepted.
    """

    def __init__(
        self, limits: Limits | None = None, sensors: telemetry.SensorSettings | None = None
    ) -> None:
        self.limits = limits or Limits()
        self.dropped: Counter[str] = Counter()
        self._shake = ShakeDecoder(self.limits, self.dropped)
        self._telemetry = telemetry.TelemetryDecoder(
            sensors or telemetry.SensorSettings(), self.limits, self.dropped
        )

    def decode(
        self,
        payload: bytes,
        topic: str | None = None,
        sender: str | None = None,
        arrival_ns: int | None = None,
    ) -> list[Input]:
        """The packets or onset now complete, perhaps none. Raises PacketError, and nothing else.

        `topic` names plain telemetry, and `sender` a Raspberry Shake. Samples may be read-only.
        """
        limits = self.limits
        if len(payload) > limits.max_packet_bytes:
            raise PacketError(
                "too_large", f"{len(payload)} bytes; the limit is {limits.max_packet_bytes}"
            )
        if payload and payload[0] in _MSGPACK_MAPS:
            return [limits.check(codec.input_from(codec.load_msgpack(payload, limits)))]
        arrival_ns = time.time_ns() if arrival_ns is None else arrival_ns
        try:
            packets = self._decode_other(payload, topic, sender, arrival_ns)
        except PacketError:
            raise
        except InputError as error:  # From a format that the file readers share.
            raise PacketError("malformed", str(error)) from None
        return [limits.check(packet) for packet in packets]

    def _decode_other(
        self, payload: bytes, topic: str | None, sender: str | None, arrival_ns: int
    ) -> Sequence[Input]:
        if miniseed.is_miniseed(payload):
            packets = miniseed.decode(payload)
            if not packets:
                self.dropped["not_a_waveform"] += 1
            return packets
        if _SHAKE.match(payload):
            return self._shake.decode(payload, sender or telemetry.name_in(topic) or "SHAKE")
        text = payload.removeprefix(BOM_UTF8).rstrip(b"\0")  # C senders often count the NUL.
        if not _JSON.match(text):
            raise PacketError("unknown_format", f"no known format starts {brief(payload[:20])}")
        document = codec.load_json(text)
        if codec.is_ours(document):
            return [codec.input_from(document)]
        if openeew.is_openeew(document):
            return openeew.decode(document, arrival_ns)
        if topic is None:
            raise PacketError("unknown_format", "not a packet; plain readings need an MQTT topic")
        return self._telemetry.decode(document, topic, arrival_ns)
