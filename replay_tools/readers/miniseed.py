"""miniSEED 2 and 3 files, and the data records of full SEED volumes."""

import re
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any, BinaryIO

from numpy.typing import NDArray

from netcp_core.errors import InputError
from netcp_stream.wire.miniseed import (
    MAX_RECORD_BYTES,
    RECORD_START,
    Record,
    parse_record,
    read_names,
)

from ..catalogue import NotARecording, Piece, check_timing
from .source import Source, read_bytes

MAX_JUNK_BYTES = 16 * 2**20

_BUFFER_BYTES = 4 * MAX_RECORD_BYTES
_HEADER_BYTES = 64
_VOLUME_HEADER = re.compile(rb"\d{6}[VAST][ *]\d{3}")
_NOISE = re.compile(rb"[\d \0]{6}[DRQM ]?[ \0\n]{40}")
_DAMAGES_LISTED = 10


def recognises(head: bytes) -> bool:
    """Looks past the start too, in case the first record is the damaged one."""
    if _VOLUME_HEADER.match(head) and head[6:7] == b"V":
        return True
    for found in RECORD_START.finditer(head):
        try:
            parse_record(head[found.start() :])
        except InputError:
            if found.start() == 0 and b"\0" in head[:_HEADER_BYTES]:
                return True
        else:
            return True
    return False


def read(source: Source) -> None:
    names = read_names(source.origin.parent)
    load = partial(_load, source.path)
    before = source.catalogue.count
    with source.path.open("rb") as file:
        for offset, record in _records(file, source):
            if (packet := record.packet) is None:
                source.tally("skipped log, text or empty records", f"on {record.channel!r}")
                continue
            channels = (names.get(record.channel, record.channel),)
            timing = packet.start_ns, packet.rate, packet.samples.shape[1]
            source.catalogue.add(Piece(channels, *timing, load, offset, record.size))
    if source.catalogue.count == before:
        raise NotARecording("; ".join(["holds no waveform", *source.all_notes()]))


def _load(path: Path, offset: int, size: int) -> NDArray[Any]:
    packet = parse_record(read_bytes(path, offset, size)).packet
    if packet is None:
        raise InputError(f"{path}: the file changed while it was being read")
    return packet.samples


def _records(file: BinaryIO, source: Source) -> Iterator[tuple[int, Record]]:
    """Each sound record and its offset. After a damaged one, look for the next header."""
    buffer, base, position = memoryview(b""), 0, 0
    good_end, skipped, at_end = 0, "", False
    while True:
        if not at_end and len(buffer) - position < MAX_RECORD_BYTES:
            more = file.read(_BUFFER_BYTES)
            buffer, base, position = memoryview(bytes(buffer[position:]) + more), base + position, 0
            at_end = len(more) < _BUFFER_BYTES
        if position >= len(buffer) or base + position - good_end > MAX_JUNK_BYTES:
            break
        try:
            record = _checked(parse_record(buffer[position:]))
        except InputError as error:
            skipped = skipped or _name_skipped(bytes(buffer[position:][:_HEADER_BYTES]), error)
            found = RECORD_START.search(buffer, position + 1)
            position = found.start() if found else len(buffer) - (0 if at_end else _HEADER_BYTES)
            continue
        if skipped:
            _note_skipped(source, skipped, good_end, base + position)
        yield base + position, record
        position += record.size
        good_end, skipped = base + position, ""
    if skipped:
        _note_skipped(source, skipped, good_end, file.seek(0, 2))


def _checked(record: Record) -> Record:
    if packet := record.packet:
        check_timing(packet.start_ns, packet.rate, packet.samples.shape[1])
    return record


def _name_skipped(header: bytes, error: InputError) -> str:
    if _VOLUME_HEADER.match(header):
        return "SEED volume headers"
    return "noise records" if _NOISE.match(header) else f"damaged data ({error})"


def _note_skipped(source: Source, what: str, start: int, end: int) -> None:
    if not what.startswith("damaged"):
        source.tally(f"skipped bytes of {what}", f"at offset {start}", end - start)
    elif len(source.notes) < _DAMAGES_LISTED:
        source.note(f"skipped {end - start:,} bytes at offset {start}: {what}")
    else:
        source.tally("skipped further damaged stretches", f"at offset {start}")
