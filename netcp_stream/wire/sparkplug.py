"""Sparkplug B, the industrial convention over MQTT.

In each edge node's session, births name the metrics, data changes them, and deaths end them. A
metric is reported by exception, so its value holds for as long as its node and device live.

The protobuf types are built here and not generated, so that any version of protobuf can load them.
Protobuf passes over the fields that are not listed.
"""

import math
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from functools import cache
from typing import Any

from netcp_core.errors import InputError
from netcp_stream.files.extras import import_extra
from netcp_stream.packet import MAX_TIME_NS, NS_PER_SECOND, Packet
from netcp_stream.refusal import PacketError
from netcp_stream.wire.limits import ChannelMemory, LeftOut, Limits
from netcp_stream.wire.readings.clock import Hold, Reading
from netcp_stream.wire.readings.fields import MAX_DEPTH, measurement
from netcp_stream.wire.readings.sampler import Entry, Sampler

MAX_METRICS = 50_000
BOOLEAN = 11
REBIRTH = "Node Control/Rebirth"

_SIGNED_BITS = {1: 8, 2: 16, 3: 32, 4: 64}
_UNSIGNED = range(5, 9)
_STRING, _DATE = 12, 13
_GOOD = 192

# Each field's number and type. A list is a repeated field.
_MESSAGES: dict[str, dict[str, tuple[int, Any]]] = {
    "Payload": {"timestamp": (1, "uint64"), "metrics": (2, ["Metric"]), "seq": (3, "uint64")},
    "Metric": {
        "name": (1, "bytes"),
        "alias": (2, "uint64"),
        "timestamp": (3, "uint64"),
        "datatype": (4, "uint32"),
        "is_historical": (5, "bool"),
        "is_null": (7, "bool"),
        "properties": (9, "Properties"),
        "int_value": (10, "uint32"),
        "long_value": (11, "uint64"),
        "float_value": (12, "float"),
        "double_value": (13, "double"),
        "boolean_value": (14, "bool"),
        "string_value": (15, "bytes"),
        "template_value": (18, "Template"),
    },
    "Template": {"metrics": (2, ["Metric"]), "is_definition": (5, "bool")},
    "Properties": {"keys": (1, ["bytes"]), "values": (2, ["Property"])},
    "Property": {"int_value": (3, "uint32")},
}

NAMESPACE = "spBv1.0/"

_TOPIC = re.compile(r"spBv1\.0/([^/]+)/([ND])(BIRTH|DATA|DEATH|CMD)/([^/]+)(?:/([^/]+))?")
_UPKEEP = re.compile(r"bdSeq|((Node|Device) (Control|Info)|Properties)/.*", re.DOTALL)
_NS_PER_MS = 10**6
_SEQUENCE_LENGTH = 256
# A node sends its stored history after its birth, so live values wait this long for any.
HISTORY_WAIT_NS = 3 * NS_PER_SECOND
_MOST_WAITING = 2 * MAX_METRICS
_REQUEST_INTERVAL_NS = 30 * NS_PER_SECOND


@cache
def _payload_type() -> Any:
    from google.protobuf import descriptor_pb2, descriptor_pool, message_factory

    kinds = descriptor_pb2.FieldDescriptorProto
    file = descriptor_pb2.FileDescriptorProto(name="sparkplug.proto")
    for name, fields in _MESSAGES.items():
        message = file.message_type.add(name=name)
        for field_name, (number, kind) in fields.items():
            added = message.field.add(name=field_name, number=number, label=kinds.LABEL_OPTIONAL)
            if isinstance(kind, list):
                added.label, kind = kinds.LABEL_REPEATED, kind[0]
            if kind in _MESSAGES:
                added.type, added.type_name = kinds.TYPE_MESSAGE, f".{kind}"
            else:
                added.type = getattr(kinds, f"TYPE_{kind.upper()}")
    pool = descriptor_pool.DescriptorPool()
    pool.Add(file)
    return message_factory.GetMessageClass(pool.FindMessageTypeByName("Payload"))


def parse(payload: bytes) -> Any:
    try:
        errors = import_extra("google.protobuf.message", "sparkplug", "Sparkplug B")
    except InputError as error:
        raise PacketError("unknown_format", str(error)) from None
    # Each metric starts with this byte. Parsing millions of empty ones would take a second.
    if payload.count(b"\x12") > 5 * MAX_METRICS:
        raise PacketError("too_many_channels", f"a payload has over {MAX_METRICS:,} metrics")
    try:
        return _payload_type().FromString(payload)
    except errors.DecodeError:
        raise PacketError("malformed", "not a Sparkplug B payload") from None


def rebirth_request(time_ms: int) -> bytes:
    message = _payload_type()(timestamp=time_ms)
    message.metrics.add(
        name=REBIRTH.encode(), timestamp=time_ms, datatype=BOOLEAN, boolean_value=True
    )
    return message.SerializeToString()


def walk(metrics: Iterable[Any], around: tuple[Any, ...] = ()) -> Iterator[tuple[Any, ...]]:
    """Every metric, after the template instances that it lies in."""
    if len(around) >= MAX_DEPTH:
        raise PacketError("too_deep", f"templates are nested over {MAX_DEPTH} deep")
    for metric in metrics:
        yield (*around, metric)
        if metric.HasField("template_value") and not metric.template_value.is_definition:
            yield from walk(metric.template_value.metrics, (*around, metric))


def value_of(metric: Any, datatype: int) -> float | None:
    """NaN if it is null or of bad quality, and None if it is no number. 0 is an unknown type."""
    if datatype >= _DATE:  # The later types are text, data sets, files and arrays.
        return None
    if metric.is_null or not _is_good(metric):
        return None if datatype == _STRING else math.nan
    for member, width in (("int_value", 32), ("long_value", 64)):
        if metric.HasField(member):
            whole = getattr(metric, member)
            if datatype in _UNSIGNED:
                return float(whole)
            # Publishers differ on whether a negative number fills the field or only its own bits.
            half = 2 ** (min(_SIGNED_BITS.get(datatype, width), width) - 1)
            return float((whole + half) % (2 * half) - half)
    for member in ("float_value", "double_value", "boolean_value"):
        if metric.HasField(member):
            return float(getattr(metric, member))
    measured = measurement(metric.string_value.decode(errors="replace"))
    return measured.value if measured else None


def _is_good(metric: Any) -> bool:
    if not metric.HasField("properties"):
        return True
    pairs = zip(metric.properties.keys, metric.properties.values, strict=False)
    return all(
        value.int_value == _GOOD
        for key, value in pairs
        if key == b"Quality" and value.HasField("int_value")
    )


@dataclass
class Births:
    """What a node and its devices have declared. Aliases are keyed as `device/alias`."""

    names: dict[str, str] = field(default_factory=dict)
    types: dict[str, int] = field(default_factory=dict)
    session: float | None = None  # bdSeq, which ties a death to its birth


@dataclass
class _Node:
    births: Births = field(default_factory=Births)
    next_seq: int | None = None
    asked_ns: int | None = None


@dataclass
class _Waiting:
    until_ns: int  # by arrival
    messages: list[tuple[list[Entry], int]] = field(default_factory=list)
    entries: int = 0


class SparkplugDecoder:
    """`requests` collects the (topic, payload) of rebirth commands, if `may_ask` allows any."""

    def __init__(
        self,
        may_ask: bool,
        limits: Limits,
        sampler: Sampler,
        dropped: Counter[str],
        left_out: LeftOut,
    ) -> None:
        self.nodes = ChannelMemory(_Node, limits.max_packet_channels, dropped)
        self.requests: dict[str, bytes] = {}
        self._may_ask, self._limits, self._sampler = may_ask, limits, sampler
        self._dropped, self._left_out = dropped, left_out
        self._waiting: dict[str, _Waiting] = {}

    def decode(self, payload: bytes, topic: str, arrival_ns: int, delayed: bool) -> list[Packet]:
        if topic.startswith(f"{NAMESPACE}STATE/"):
            return []
        match = _TOPIC.fullmatch(topic)
        if not match or (match[2] == "D") != bool(match[5]):
            raise PacketError("malformed", "the topic is not spBv1.0/GROUP/TYPE/NODE[/DEVICE]")
        name, kind, device = f"{match[1]}/{match[4]}", match[3], match[5] or ""
        if kind == "CMD":
            return []
        message = parse(payload)
        metrics = _bounded(message)
        if kind == "BIRTH" and not device:
            packets = self._end(name, "")
        else:
            packets = self._release(name) if self._has_waited(name, arrival_ns) else []
        if kind == "DEATH" and not device:
            return packets + self._on_node_death(name, metrics)
        self._follow_sequence(name, message, arrival_ns)
        if kind == "DEATH":
            return packets + self._end(name, device)
        if kind == "BIRTH":
            self._learn(self.nodes[name].births, device, metrics)
            self._waiting.setdefault(name, _Waiting(arrival_ns + HISTORY_WAIT_NS))
        past, present = self._entries(name, device, message, metrics, arrival_ns, delayed)
        return packets + self._add(name, past, present, arrival_ns)

    def poll(self, now_ns: int) -> list[Packet]:
        due = [name for name in self._waiting if self._has_waited(name, now_ns)]
        return [packet for name in due for packet in self._release(name)]

    def _add(
        self, name: str, past: list[Entry], present: list[Entry], arrival_ns: int
    ) -> list[Packet]:
        packets = self._sampler.add(name, past, arrival_ns, historical=True)
        waiting = self._waiting.get(name)
        if waiting is None:
            return packets + self._sampler.add(name, present, arrival_ns)
        if past:
            waiting.until_ns = arrival_ns + HISTORY_WAIT_NS
        if present:
            waiting.messages.append((present, arrival_ns))
            waiting.entries += len(present)
        too_much = waiting.entries > _MOST_WAITING
        return packets + self._release(name) if too_much else packets

    def _has_waited(self, name: str, now_ns: int) -> bool:
        return name in self._waiting and now_ns >= self._waiting[name].until_ns

    def _release(self, name: str) -> list[Packet]:
        messages = self._waiting.pop(name, _Waiting(0)).messages
        return [packet for each in messages for packet in self._sampler.add(name, *each)]

    def _end(self, name: str, device: str) -> list[Packet]:
        packets = self._release(name)
        packets += self._sampler.end(name, f"{name}/{device}/" if device else "")
        if not device:
            node = self.nodes[name]
            node.births, node.next_seq = Births(), None
        return packets

    def _on_node_death(self, name: str, metrics: list[tuple[Any, ...]]) -> list[Packet]:
        session, born = _session(metrics), self.nodes[name].births.session
        if session is None or born is None or session == born:
            return self._end(name, "")
        # Another bdSeq may be an earlier connection's will, so only pause until the next data.
        packets = self._release(name)
        self._sampler.pause(name)
        return packets

    def _follow_sequence(self, name: str, message: Any, arrival_ns: int) -> None:
        node = self.nodes[name]
        if message.HasField("seq"):
            if node.next_seq not in (None, message.seq):
                self._dropped["sequence_break"] += 1
                self._ask_for_births(name, arrival_ns)
            node.next_seq = (message.seq + 1) % _SEQUENCE_LENGTH

    def _ask_for_births(self, name: str, arrival_ns: int) -> None:
        node = self.nodes[name]
        if self._may_ask and arrival_ns - (node.asked_ns or 0) >= _REQUEST_INTERVAL_NS:
            node.asked_ns = arrival_ns
            topic = f"{NAMESPACE}{name.replace('/', '/NCMD/')}"
            self.requests[topic] = rebirth_request(arrival_ns // _NS_PER_MS)

    def _learn(self, births: Births, device: str, metrics: list[tuple[Any, ...]]) -> None:
        if not device:
            births.session = _session(metrics)
        for nested in metrics:
            if len(births.types) >= MAX_METRICS or len(births.names) >= MAX_METRICS:
                self._dropped["too_many_metrics"] += 1
            elif path := _path(nested, device, Births()):
                path = path[: self._limits.max_name_length]
                births.types[f"{device}/{path}"] = nested[-1].datatype
                if nested[-1].HasField("alias"):
                    births.names[f"{device}/{nested[-1].alias}"] = path

    def _entries(
        self,
        name: str,
        device: str,
        message: Any,
        metrics: list[tuple[Any, ...]],
        arrival_ns: int,
        delayed: bool,
    ) -> tuple[list[Entry], list[Entry]]:
        """The historical readings and the others, each in time order."""
        births, prefix = self.nodes[name].births, f"{name}/{device}/" if device else f"{name}/"
        past: list[Entry] = []
        present: list[Entry] = []
        paths = [_path(nested, device, births) for nested in metrics]
        for path, nested in zip(paths, metrics, strict=True):
            if not path or _UPKEEP.fullmatch(path) or nested[-1].HasField("template_value"):
                continue
            datatype = nested[-1].datatype or births.types.get(f"{device}/{path}", 0)
            value = self._value(prefix + path, nested[-1], datatype)
            time_ns = _time_of(nested, message)
            if time_ns is None and delayed:
                self._dropped["untimed_backlog"] += 1
            elif value is not None:
                reading = Reading(time_ns or arrival_ns, time_ns is not None, value)
                is_past = any(metric.is_historical for metric in nested)
                (past if is_past else present).append((prefix + path, Hold.ALWAYS, reading))
        if unnamed := paths.count(""):
            self._ask_for_births(name, arrival_ns)
            if unnamed == len(paths):
                raise PacketError(
                    "no_birth",
                    "its metrics have only aliases, and their birth was not seen; "
                    "restart the node, or set sensors.request_rebirth",
                )
            self._dropped["unknown_alias"] += unnamed
        return sorted(past, key=_entry_time), sorted(present, key=_entry_time)

    def _value(self, channel: str, metric: Any, datatype: int) -> float | None:
        value = value_of(metric, datatype)
        if value is None:
            self._left_out.note(channel, "is not a number", "field_not_a_number")
        elif len(channel) > self._limits.max_name_length:
            self._left_out.note(channel, "has too long a name", "name_too_long")
            return None
        return value


def _bounded(message: Any) -> list[tuple[Any, ...]]:
    """The metrics, checked before any of them changes a session."""
    metrics = []
    for nested in walk(message.metrics):
        metrics.append(nested)
        if max(len(metrics), len(message.metrics)) > MAX_METRICS:
            raise PacketError("too_many_channels", f"a payload has over {MAX_METRICS:,} metrics")
        if max(nested[-1].timestamp, message.timestamp) * _NS_PER_MS > MAX_TIME_NS:
            raise PacketError("bad_time", "a timestamp is not in milliseconds since 1970")
    return metrics


def _path(nested: tuple[Any, ...], device: str, births: Births) -> str:
    """A metric's name below its device, or "" if it has only an alias that is not known."""
    *around, metric = nested
    if not metric.name:
        return births.names.get(f"{device}/{metric.alias}", "") if metric.HasField("alias") else ""
    own = metric.name.decode(errors="replace")
    if not around:
        return own
    outer = _path(tuple(around), device, births)
    return outer and f"{outer}/{own}"


def _session(metrics: list[tuple[Any, ...]]) -> float | None:
    return next((value_of(m[0], 0) for m in metrics if m[0].name == b"bdSeq"), None)


def _time_of(nested: tuple[Any, ...], message: Any) -> int | None:
    stamps = (each.timestamp for each in (*nested[::-1], message))
    return next((stamp * _NS_PER_MS for stamp in stamps if stamp), None)


def _entry_time(entry: Entry) -> int:
    return entry[2].time_ns
