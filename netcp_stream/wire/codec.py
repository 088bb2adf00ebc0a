"""NetCP's own packets, onsets and clocks: one map each, as msgpack or as JSON."""

import json
import re
from dataclasses import asdict
from reprlib import repr as brief
from typing import Any

import msgpack
import numpy as np
import orjson
from numpy.typing import NDArray

from netcp_stream.onset import Clock, Input, Onset, check_input
from netcp_stream.packet import Packet
from netcp_stream.refusal import PacketError
from netcp_stream.wire.limits import Limits

VERSION = 1
DTYPES = {name: np.dtype(name) for name in ("<i2", "<i4", "<f4", "<f8")}

_NAMES = {dtype: name for name, dtype in DTYPES.items()}
_MAX_FIELDS = 64
_NUMBER_OR_MISSING = {int, float, type(None)}
# Strings are matched too, so that what is inside them is passed over. Arduino prints `ovf`.
_BARE_WORD = re.compile(
    rb'("(?:[^"\\]++|\\.)*+"?)|[-+]?\b(?i:(inf(?:inity)?)|nan|ovf)\b', re.DOTALL
)
_MOST_RESPELT_BYTES = 2**18
_KINDS = ("onset", "clock")
_PACKET_FIELDS = frozenset({"channels", "start_ns", "dtype"})


def encode(packet: Input) -> bytes:
    """A Packet, Onset or Clock as msgpack. Raises PacketError for one that a daemon would refuse.

    Samples of another type go as the smallest type that holds them.
    """
    item = check_input(packet)
    if not isinstance(item, Packet):
        given = {name: value for name, value in asdict(item).items() if value is not None}
        kind = "onset" if isinstance(item, Onset) else "clock"
        return msgpack.packb({"v": VERSION, "kind": kind, **given})
    dtype = _wire_type(item.samples.dtype)
    fields = {
        "v": VERSION,
        "channels": item.channels,
        "start_ns": item.start_ns,
        "rate": item.rate,
        "dtype": dtype,
        "samples": item.samples.astype(dtype, copy=False).tobytes(),
    }
    return msgpack.packb(fields)


def _wire_type(dtype: np.dtype[Any]) -> str:
    if dtype in _NAMES:
        return _NAMES[dtype]
    return next((name for name, wide in DTYPES.items() if np.can_cast(dtype, wide)), "<f8")


def load_msgpack(payload: bytes, limits: Limits) -> dict[str, Any]:
    """The map in a payload that starts like one. No length field can outgrow the payload."""
    try:
        return msgpack.unpackb(
            payload,
            use_list=False,
            max_map_len=_MAX_FIELDS,
            max_array_len=len(payload),
            max_ext_len=limits.max_name_length,
        )
    except (ValueError, TypeError, OverflowError, msgpack.UnpackException) as error:
        cause = str(error) or type(error).__name__
        raise PacketError("malformed", f"broken msgpack: {cause[:100]}") from None


def load_json(payload: bytes) -> Any:
    try:
        return orjson.loads(payload)
    except orjson.JSONDecodeError as error:
        refusal = PacketError("malformed", f"broken JSON: {error}")
    # Not JSON, but what Python and C write for a missing sample.
    if len(payload) <= _MOST_RESPELT_BYTES:
        payload = _BARE_WORD.sub(lambda m: m[1] or (b"Infinity" if m[2] else b"NaN"), payload)
    if b"NaN" not in payload and b"Infinity" not in payload:
        raise refusal
    try:
        document = json.loads(payload)
        orjson.dumps(document)  # Holds the rest to the same rules as any other payload.
    except (ValueError, TypeError, RecursionError):
        raise refusal from None
    return document


def usual_packet(fields: dict[str, Any]) -> Packet | None:
    """What `input_from` gives for one channel's binary samples, at less cost. Else None."""
    try:
        version, names, samples = fields["v"], fields["channels"], fields["samples"]
        dtype = DTYPES[fields["dtype"]]
        rows = np.ndarray((1, len(samples) // dtype.itemsize), dtype, samples)
        is_usual = type(version) is int and version == VERSION and len(fields) == 6
        if is_usual and type(names) is tuple and len(names) == 1 and rows.nbytes == len(samples):
            return Packet(names, fields["start_ns"], fields["rate"], rows)
    except (KeyError, TypeError):
        pass
    return None


def is_ours(document: Any) -> bool:
    """True of a faulty packet or onset too, which must be refused and not taken for a reading."""
    return type(document) is dict and (_is_packet(document) or _is_onset_or_clock(document))


def _is_packet(fields: dict[str, Any]) -> bool:
    return not _PACKET_FIELDS.isdisjoint(fields) or type(fields.get("samples")) is list


def _is_onset_or_clock(fields: dict[str, Any]) -> bool:
    if fields.get("kind") in _KINDS:
        return "v" in fields or "time_ns" in fields or "channel" in fields
    named = "kind" in fields or "channel" in fields
    return named and "v" in fields and "time_ns" in fields and not _is_packet(fields)


def input_from(fields: dict[str, Any]) -> Input:
    """What a map describes, not yet checked. Fields that this version does not know are ignored."""
    kind = fields.get("kind", "message") if _is_onset_or_clock(fields) else "packet"
    try:
        version = fields["v"]
        if version != VERSION or type(version) is bool:
            raise PacketError("bad_version", f"packet version {brief(version)} is not {VERSION}")
        if kind == "packet":
            return _packet_from(fields)
        if fields["kind"] not in _KINDS:
            raise PacketError("malformed", f"kind is {brief(kind)}, not onset or clock")
        if kind == "clock":
            return Clock(fields["time_ns"])
        optional = map(fields.get, ("probability", "phase", "amplitude"))
        return Onset(fields["channel"], fields["time_ns"], *optional)
    except KeyError as missing:
        raise PacketError("malformed", f"the {kind} has no {missing} field") from None


def _packet_from(fields: dict[str, Any]) -> Packet:
    channels, start_ns, rate = fields["channels"], fields["start_ns"], fields["rate"]
    samples = fields["samples"]
    if type(channels) not in (tuple, list) or not channels:
        raise PacketError("bad_channels", f"channels must list names, not {brief(channels)}")
    if type(samples) is bytes:
        rows = _binary_rows(samples, fields.get("dtype"), len(channels))
    else:
        rows = _listed_rows(samples, len(channels))
    return Packet(tuple(channels), start_ns, rate, rows)


def _binary_rows(samples: bytes, name: Any, channels: int) -> NDArray[Any]:
    dtype = DTYPES.get(name) if type(name) is str else None
    if dtype is None:
        raise PacketError("bad_samples", f"dtype is {brief(name)}, not one of {', '.join(DTYPES)}")
    count, spare = divmod(len(samples), channels * dtype.itemsize)
    if spare:
        raise PacketError(
            "bad_samples", f"{len(samples)} bytes are not {channels} equal rows of {name}"
        )
    return np.ndarray((channels, count), dtype, samples)


def _listed_rows(samples: Any, channels: int) -> NDArray[Any]:
    if type(samples) not in (list, tuple) or len(samples) != channels:
        raise PacketError("bad_samples", f"samples must be {channels} lists, one for each channel")
    for row in samples:
        if type(row) not in (list, tuple) or len(row) != len(samples[0]):
            raise PacketError("bad_samples", "samples must be lists of one length")
        # NumPy would read "12" and true as numbers.
        if not _NUMBER_OR_MISSING.issuperset(map(type, row)):
            raise PacketError("bad_samples", "a sample must be a number, or null if it is missing")
    rows = np.array(samples, dtype=np.float64)
    rows[np.isinf(rows)] = np.nan
    return rows
