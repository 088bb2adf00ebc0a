"""One Sparkplug B message: its topic, its protobuf, and what a metric's value is.

The protobuf types are built here and not generated, so that any version of protobuf can load them.
Protobuf passes over the fields that are not listed.
"""

import math
import re
from collections.abc import Iterable, Iterator
from functools import cache
from typing import Any, NamedTuple

from netcp_core.errors import InputError
from netcp_stream.files.extras import import_extra
from netcp_stream.packet import MAX_TIME_NS
from netcp_stream.refusal import PacketError
from netcp_stream.wire.compression import inflate
from netcp_stream.wire.readings.fields import MAX_DEPTH, measurement

NAMESPACE = "spBv1.0/"
MAX_METRICS = 50_000
SEQUENCE_LENGTH = 256

_TOPIC = re.compile(r"spBv1\.0/([^/]+)/([ND])(BIRTH|DATA|DEATH|CMD)/([^/]+)(?:/([^/]+))?")
_COMPRESSED = b"SPBV1.0_COMPRESSED"  # Eclipse Tahu's mark of a payload whose body holds another.
_NS_PER_MS = 10**6

_SIGNED_BITS = {1: 8, 2: 16, 3: 32, 4: 64}
_UNSIGNED = range(5, 9)
_BOOLEAN, _STRING, _DATE = 11, 12, 13
_GOOD = 192
# What a negative Int8, Int16 or Int32 looks like. The last 65,536 are taken to be small negatives.
_EITHER_SIGN = (range(2**7, 2**8), range(2**15, 2**16), range(2**31, 2**32 - 2**16))

# Each field's number and type. A list is a repeated field.
_MESSAGES: dict[str, dict[str, tuple[int, Any]]] = {
    "Payload": {
        "timestamp": (1, "uint64"),
        "metrics": (2, ["Metric"]),
        "seq": (3, "uint64"),
        "uuid": (4, "bytes"),
        "body": (5, "bytes"),
    },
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

Nested = tuple[Any, ...]
"""A metric, after the template instances that it lies in."""


class Message(NamedTuple):
    """`kind` is BIRTH, DATA or DEATH. `device` is empty in the node's own messages."""

    node: str
    device: str
    kind: str
    seq: int | None
    sent_ns: int  # By the node's clock, or 0 if it does not say.
    metrics: list[Nested]
    arrival_ns: int
    delayed: bool
    after_break: bool = False  # Messages before this one were lost.

    def is_nodes(self, kind: str) -> bool:
        return self.kind == kind and not self.device


def read_message(
    payload: bytes, topic: str, arrival_ns: int, delayed: bool, most_bytes: int
) -> Message | None:
    """None for a command or a host's state. All is checked here, before it changes a session."""
    if topic.startswith(f"{NAMESPACE}STATE/"):
        return None
    match = _TOPIC.fullmatch(topic)
    if not match or (match[2] == "D") != bool(match[5]):
        raise PacketError("malformed", "the topic is not spBv1.0/GROUP/TYPE/NODE[/DEVICE]")
    group, _, kind, node, device = match.groups("")
    if kind == "CMD":
        return None
    inner = outer = _parse(payload)
    if outer.uuid == _COMPRESSED:
        inner = _parse(inflate(outer.body, most_bytes))
    if inner.body and (inner.uuid == _COMPRESSED or not inner.metrics):
        raise PacketError("unknown_format", "a Sparkplug payload has a body in place of metrics")
    seq = next(
        (each.seq % SEQUENCE_LENGTH for each in (inner, outer) if each.HasField("seq")), None
    )
    sent_ns, metrics = _checked_ns(inner.timestamp or outer.timestamp), _checked(inner.metrics)
    return Message(f"{group}/{node}", device, kind, seq, sent_ns, metrics, arrival_ns, delayed)


def rebirth_request(node: str, time_ns: int) -> tuple[str, bytes]:
    """The topic and the payload."""
    time_ms = time_ns // _NS_PER_MS
    message = _payload_type()(timestamp=time_ms)
    message.metrics.add(
        name=b"Node Control/Rebirth", timestamp=time_ms, datatype=_BOOLEAN, boolean_value=True
    )
    return f"{NAMESPACE}{node.replace('/', '/NCMD/')}", message.SerializeToString()


def stamp_of(nested: Nested) -> int:
    """In nanoseconds, or 0 if neither the metric nor a template around it has one."""
    return next((each.timestamp * _NS_PER_MS for each in nested[::-1] if each.timestamp), 0)


def needs_type(metric: Any) -> bool:
    """Whether its value is one number if it is signed, and another if it is not."""
    return any(metric.int_value in span for span in _EITHER_SIGN)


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


def _parse(payload: bytes) -> Any:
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


def _checked(listed: Any) -> list[Nested]:
    metrics = []
    for nested in _walk(listed):
        metrics.append(nested)
        if max(len(metrics), len(listed)) > MAX_METRICS:
            raise PacketError("too_many_channels", f"a payload has over {MAX_METRICS:,} metrics")
        _checked_ns(nested[-1].timestamp)
    return metrics


def _checked_ns(time_ms: int) -> int:
    if time_ms * _NS_PER_MS > MAX_TIME_NS:
        raise PacketError("bad_time", "a timestamp is not in milliseconds since 1970")
    return time_ms * _NS_PER_MS


def _walk(metrics: Iterable[Any], around: Nested = ()) -> Iterator[Nested]:
    if len(around) >= MAX_DEPTH:
        raise PacketError("too_deep", f"templates are nested over {MAX_DEPTH} deep")
    for metric in metrics:
        yield (*around, metric)
        if metric.HasField("template_value") and not metric.template_value.is_definition:
            yield from _walk(metric.template_value.metrics, (*around, metric))
