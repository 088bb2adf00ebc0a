"""The part of Sparkplug B's protobuf payload that holds measurements.

The message types are built here and not generated, so that any version of protobuf can load them.
Protobuf passes over the fields that are not listed.
"""

import math
from collections.abc import Iterable, Iterator
from functools import cache
from typing import Any

from netcp_core.errors import InputError
from netcp_stream.files.extras import import_extra
from netcp_stream.refusal import PacketError
from netcp_stream.wire.readings.fields import MAX_DEPTH, measurement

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


@cache
def _payload_type() -> Any:
    from google.protobuf import descriptor_pb2, descriptor_pool, message_factory

    kinds = descriptor_pb2.FieldDescriptorProto
    file = descriptor_pb2.FileDescriptorProto(name="sparkplug.proto")
    for name, fields in _MESSAGES.items():
        message = file.message_type.add(name=name)
        for field_name, (number, kind) in fields.items():
            field = message.field.add(name=field_name, number=number, label=kinds.LABEL_OPTIONAL)
            if isinstance(kind, list):
                field.label, kind = kinds.LABEL_REPEATED, kind[0]
            if kind in _MESSAGES:
                field.type, field.type_name = kinds.TYPE_MESSAGE, f".{kind}"
            else:
                field.type = getattr(kinds, f"TYPE_{kind.upper()}")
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
    if datatype >= _DATE:  # Nor are data sets, files and arrays, which follow it.
        return None
    if metric.is_null or not _is_good(metric):
        return None if datatype == _STRING else math.nan
    for field, width in (("int_value", 32), ("long_value", 64)):
        if metric.HasField(field):
            whole = getattr(metric, field)
            if datatype in _UNSIGNED:
                return float(whole)
            # Publishers differ on whether a negative number fills the field or only its own bits.
            half = 2 ** (min(_SIGNED_BITS.get(datatype, width), width) - 1)
            return float((whole + half) % (2 * half) - half)
    for field in ("float_value", "double_value", "boolean_value"):
        if metric.HasField(field):
            return float(getattr(metric, field))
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
