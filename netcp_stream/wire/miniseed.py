"""miniSEED 2 and 3 records, from a file or a live sensor, and the names that they can hold.

A channel such as `FP1-F7` is recorded under a stand-in code, and a file in the same folder lists
the real names. The stand-in is a hash of the name, so it is the same in every file and every run.
"""

import base64
import hashlib
import math
import re
import struct
from collections.abc import Mapping
from functools import lru_cache
from pathlib import Path
from typing import NamedTuple

import numpy as np
import orjson
from pymseed import clibmseed, ffi, get_error_messages, sourceid2nslc
from pymseed.logging import ensure_thread_logging

from netcp_core.errors import InputError
from netcp_stream.files.atomic import write_atomically

from ..packet import NS_PER_SECOND, Packet

MAX_RECORD_BYTES = 2**20

RECORD_START = re.compile(rb"[0-9 \0]{6}[DRQM][ \0].{16}[\0-\x17][\0-\x3b][\0-\x3c]|MS\x03", re.S)

_FLAGS = clibmseed.MSF_VALIDATECRC | clibmseed.MSF_ATENDOFFILE
_DTYPES = {b"i": "i4", b"f": "f4", b"d": "f8"}
_MAX_SAMPLES_PER_BYTE = 2  # Steim-2 packs at most seven samples into four bytes.
_FRACTION = slice(28, 30)  # A version 2 header's ten-thousandths of a second.

NAMES_FILE = "netcp-names.json"
NAMES_VERSION = 1

_SEED = re.compile(r"[A-Z0-9]{0,2}\.[A-Z0-9]{1,5}\.[A-Z0-9]{0,2}\.[A-Z0-9]{3}")


class Record(NamedTuple):
    """`size` is in bytes. A record that holds no waveform, such as a log, has no packet."""

    size: int
    channel: str
    packet: Packet | None


def is_miniseed(payload: bytes) -> bool:
    """Whether the bytes begin as a data record does."""
    return RECORD_START.match(payload) is not None


def decode(payload: bytes) -> list[Packet]:
    """The waveforms in one or more whole records."""
    packets, rest = [], memoryview(payload)
    while rest:
        record = parse_record(rest)
        if record.packet is not None:
            packets.append(record.packet)
        rest = rest[record.size :]
    return packets


def parse_record(buffer: bytes | memoryview) -> Record:
    """The record that `buffer` begins with. A damaged one raises `InputError`."""
    try:
        return _parse(buffer)
    except InputError:
        if bytes(buffer[_FRACTION]) not in (struct.pack(">H", 10_000), struct.pack("<H", 10_000)):
            raise
    # Some digitisers round the fraction up to a whole second and forget to carry it.
    repaired = bytearray(buffer[:MAX_RECORD_BYTES])
    repaired[_FRACTION] = bytes(2)
    return _parse(memoryview(repaired), carry_ns=NS_PER_SECOND)


def _parse(buffer: bytes | memoryview, carry_ns: int = 0) -> Record:
    # This calls libmseed itself: pymseed's record class cannot be told that the buffer ends the
    # file, which is the only way to size a last record that does not state its length.
    ensure_thread_logging()
    handle = ffi.new("MS3Record **")
    try:
        with ffi.from_buffer(buffer) as pointer:
            status = clibmseed.msr3_parse(pointer, len(buffer), handle, _FLAGS, 0)
            complaints = get_error_messages()
            if status > 0:
                raise InputError("the miniSEED record is cut short")
            if status < 0:
                raise InputError(_complaint(complaints, "not a miniSEED record"))
            return _unpack(handle[0], carry_ns)
    finally:
        clibmseed.msr3_free(handle)


def _unpack(header: ffi.CData, carry_ns: int) -> Record:
    channel = _channel_name(ffi.string(header.sid))
    rate = clibmseed.msr3_sampratehz(header)
    if header.samplecnt <= 0 or rate == 0 or header.encoding == clibmseed.DE_TEXT:
        return Record(header.reclen, channel, None)
    if not 0 < rate < math.inf:
        raise InputError(f"the miniSEED record has a sample rate of {rate}")
    if header.samplecnt > _MAX_SAMPLES_PER_BYTE * header.reclen:
        raise InputError("the miniSEED record claims more samples than it can hold")
    count = clibmseed.msr3_unpack_data(header, 0)
    # A failed Steim integrity check is only logged, and the samples are then garbage.
    complaints = get_error_messages()
    if count != header.samplecnt or any("integrity" in line for line in complaints):
        raise InputError(_complaint(complaints, "the miniSEED samples cannot be decoded"))
    dtype = np.dtype(_DTYPES[header.sampletype])
    samples = np.frombuffer(ffi.buffer(header.datasamples, count * dtype.itemsize), dtype)
    packet = Packet((channel,), header.starttime + carry_ns, rate, samples.reshape(1, -1).copy())
    return Record(header.reclen, channel, packet)


def _complaint(messages: list[str], otherwise: str) -> str:
    return ascii(messages[0].strip().removeprefix("Error: "))[1:-1] if messages else otherwise


@lru_cache(maxsize=16_384)
def _channel_name(source_id: bytes) -> str:
    """`NET.STA.LOC.CHA`, or the identifier as it stands if it is not an FDSN one."""
    text = source_id.decode(errors="replace")
    try:
        # A blank channel code leaves the underscores between its three letters behind.
        return ".".join(code.strip("_") for code in sourceid2nslc(text))
    except ValueError:
        get_error_messages()  # Or libmseed's complaint would be held against the next record.
        return text


@lru_cache(maxsize=2**14)
def seed_name(name: str) -> str:
    """The name itself if it is a valid NET.STA.LOC.CHA, and otherwise its stand-in."""
    if _SEED.fullmatch(name):
        return name
    code = base64.b32encode(hashlib.sha256(name.encode()).digest()).decode()
    return f"XX.{code[:5]}.{code[5:7]}.{code[7:10]}"


def read_names(folder: Path) -> dict[str, str]:
    """The real name of each stand-in in a folder's files; empty if NetCP did not record them."""
    path = folder / NAMES_FILE
    try:
        document = orjson.loads(path.read_bytes())
    except FileNotFoundError:
        return {}
    except (OSError, orjson.JSONDecodeError) as error:
        raise InputError(f"cannot read the channel names in {path}: {error}") from None
    match document:
        case {"v": int(version)} if version > NAMES_VERSION:
            raise InputError(
                f"{path} has format version {version}; this NetCP reads {NAMES_VERSION}"
            )
        case {"v": 1, "names": dict(names)} if all(type(name) is str for name in names.values()):
            return names
    raise InputError(f"{path} is not a list of channel names")


def write_names(folder: Path, names: Mapping[str, str]) -> None:
    document = {"v": NAMES_VERSION, "names": dict(names)}
    write_atomically(folder / NAMES_FILE, orjson.dumps(document, option=orjson.OPT_INDENT_2))
