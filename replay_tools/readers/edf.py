"""EDF, EDF+ and BDF files.

Records are read here, a few at a time, because the libraries either refuse a file with gaps or
close the gaps up, and hold a whole BDF file in memory.
"""

import math
import re
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, replace
from datetime import datetime
from functools import partial
from pathlib import Path
from typing import BinaryIO

import numpy as np
from numpy.typing import NDArray

from netcp_core.errors import InputError
from netcp_stream.files.text import encoding_of
from netcp_stream.packet import NS_PER_SECOND

from ..catalogue import NotARecording, Piece, samples_per_piece
from .source import Source, read_bytes, unique_names

BLOCK_BYTES = 256
EDF_MAGIC = b"0       "
BDF_MAGIC = b"\xffBIOSEMI"

_SIGNAL_FIELDS = {
    "label": 16,
    "transducer": 80,
    "unit": 8,
    "physical minimum": 8,
    "physical maximum": 8,
    "digital minimum": 8,
    "digital maximum": 8,
    "filtering": 80,
    "samples per record": 8,
    "reserved": 32,
}
_FULL_YEAR = re.compile(r"Startdate \d\d-[A-Za-z]{3}-(\d{4})")

MAX_RECORD_BYTES = 64 * 2**20

_READ_BYTES = 2**20
_ONSET = re.compile(rb"[+-]\d{1,10}(?:\.\d*)?(?=[\x14\x15])")
_COUNTS = re.compile(rb"[ \0]*-?\d+[ \0]*[\d.,eE+ \0-]+$")


@dataclass(frozen=True, slots=True)
class Signal:
    """`where` is its bytes within a record. Physical value = (digital + offset) * gain."""

    label: str
    samples: int
    where: slice
    gain: float
    offset: float

    @property
    def is_annotations(self) -> bool:
        return self.label in ("EDF Annotations", "BDF Annotations")


@dataclass(frozen=True, slots=True)
class Header:
    """`records` is -1 if the recorder never finished. `start` is None if it is not a date."""

    start: datetime | None
    records: int
    record_seconds: float
    discontinuous: bool
    sample_bytes: int
    signals: list[Signal]

    @property
    def size(self) -> int:
        return BLOCK_BYTES * (1 + len(self.signals))

    @property
    def record_bytes(self) -> int:
        return self.signals[-1].where.stop


def read_header(file: BinaryIO) -> Header:
    block = file.read(BLOCK_BYTES)
    count = int(_number(_text(block[252:256]), "number of signals"))
    if count < 1:
        raise InputError("the EDF header lists no signals")
    table = file.read(BLOCK_BYTES * count)
    if len(table) < BLOCK_BYTES * count:
        raise InputError("the EDF header is cut short")
    sample_bytes = 3 if block.startswith(BDF_MAGIC) else 2
    return Header(
        start=_start(block),
        records=int(_number(_text(block[236:244]), "number of records")),
        record_seconds=_number(_text(block[244:252]), "record duration"),
        discontinuous=block[192:197] in (b"EDF+D", b"BDF+D"),
        sample_bytes=sample_bytes,
        signals=_signals(table, count, sample_bytes),
    )


def _signals(table: bytes, count: int, sample_bytes: int) -> list[Signal]:
    """The table holds one field for all the signals, then the next field."""
    fields: list[dict[str, str]] = [{} for _ in range(count)]
    position = 0
    for name, width in _SIGNAL_FIELDS.items():
        for field in fields:
            field[name] = _text(table[position : position + width])
            position += width
    signals, start = [], 0
    for index, field in enumerate(fields, 1):
        samples = int(_number(field["samples per record"], "samples per record"))
        if samples < 0:
            raise InputError(f"the EDF header gives signal {index} {samples} samples a record")
        where = slice(start, start + samples * sample_bytes)
        signals.append(Signal(field["label"] or f"signal{index}", samples, where, *_scale(field)))
        start = where.stop
    return signals


def _scale(field: dict[str, str]) -> tuple[float, float]:
    """The gain and offset. A dummy signal, which has no range, gets a gain of zero."""
    try:
        low, high, digital_low, digital_high = (
            _number(field[f"{kind} {end}"], kind)
            for kind in ("physical", "digital")
            for end in ("minimum", "maximum")
        )
        gain = (high - low) / (digital_high - digital_low)
        return gain, high / gain - digital_high
    except (InputError, ZeroDivisionError):
        return 0.0, 0.0


def _start(block: bytes) -> datetime | None:
    """Two-digit years run from 1985 to 2084. EDF+ also gives the year in full."""
    date, clock = (re.findall(r"\d+", _text(block[at : at + 8])) for at in (168, 176))
    full_year = _FULL_YEAR.match(_text(block[88:168]))
    try:
        year = int(full_year[1]) if full_year else 1985 + (int(date[2]) - 85) % 100
        hour, minute, second = map(int, clock)
        return datetime(year, int(date[1]), int(date[0]), hour, minute, second)
    except (ValueError, IndexError):
        return None


def _text(field: bytes) -> str:
    """The standard allows only ASCII, but labels often hold µ or °."""
    return field.decode("ascii" if field.isascii() else encoding_of(field)).strip(" \0")


def _number(text: str, name: str) -> float:
    try:
        value = float(text.replace(",", "."))
    except ValueError:
        value = math.nan
    if not math.isfinite(value):
        raise InputError(f"the EDF header's {name} is {text!r}, which is not a number")
    return value


def recognises(head: bytes) -> bool:
    is_edf = head.startswith(EDF_MAGIC) and bool(_COUNTS.match(head[236:256]))
    return head.startswith(BDF_MAGIC) or (is_edf and b"\n" not in head[:256])


def read(source: Source) -> None:
    with source.path.open("rb") as file:
        header = read_header(file)
    groups = _signals_by_rate(header, source)
    if header.record_bytes > MAX_RECORD_BYTES:
        raise InputError(f"its records are larger than the limit of {MAX_RECORD_BYTES >> 20} MB")
    if header.record_seconds <= 0:
        raise InputError(f"the EDF header gives records {header.record_seconds:g} s")
    start_ns = _start_ns(header, source)
    stretches = list(_stretches(header, _count_records(header, source), source))
    for samples, signals in groups.items():
        names = tuple(signal.label for signal in signals)
        rate = samples / header.record_seconds
        load = partial(_load, source.path, header, signals)
        most = min(samples_per_piece(len(names)) // samples, _READ_BYTES // header.record_bytes)
        for onset_ns, records in stretches:
            for first in records[:: max(most, 1)]:
                count = min(max(most, 1), records.stop - first)
                elapsed = (first - records.start) * header.record_seconds
                time_ns = start_ns + onset_ns + round(elapsed * NS_PER_SECOND)
                source.catalogue.add(
                    Piece(names, time_ns, rate, count * samples, load, first, count)
                )


def _signals_by_rate(header: Header, source: Source) -> dict[int, list[Signal]]:
    usable = []
    for signal in header.signals:
        if signal.is_annotations:
            continue
        if signal.gain and signal.samples:
            usable.append(signal)
        else:
            source.tally("skipped dummy signals, which have no range", repr(signal.label))
    if not usable:
        raise NotARecording("holds no waveform, only annotations or dummy signals")
    names = unique_names((signal.label for signal in usable), source)
    source.catalogue.declare(names)
    groups = defaultdict(list)
    for name, signal in zip(names, usable, strict=True):
        groups[signal.samples].append(replace(signal, label=name))
    return groups


def _start_ns(header: Header, source: Source) -> int:
    if header.start is not None:
        return source.to_utc_ns(header.start)
    if source.options.start_time is None:
        source.note("its start date is not valid, so it starts in 1970; --start-time sets another")
    return source.origin_ns


def _count_records(header: Header, source: Source) -> int:
    present, spare = divmod(source.path.stat().st_size - header.size, header.record_bytes)
    if present == 0:
        raise NotARecording("holds no waveform: the file ends before its first record does")
    records = min(present, header.records) if header.records > 0 else present
    end = header.size + records * header.record_bytes
    if records < header.records:
        source.note(f"cut short at offset {end}: it holds {records} of {header.records} records")
    elif spare or records < present:
        source.note(f"skipped what follows the last of its {records} records, at offset {end}")
    return records


def _stretches(header: Header, records: int, source: Source) -> Iterator[tuple[int, range]]:
    """The onset and the records of each unbroken stretch. EDF+ states every record's onset."""
    clock = next((signal for signal in header.signals if signal.is_annotations), None)
    if clock is None:
        if header.discontinuous:
            raise InputError("it is marked as having gaps, but has no annotations to place them")
        yield 0, range(records)
        return
    tolerance = 0.25 * header.record_seconds / max(signal.samples for signal in header.signals)
    first, first_onset = 0, 0.0
    with source.path.open("rb") as file:
        for record in range(records if header.discontinuous else 1):
            offset = header.size + record * header.record_bytes + clock.where.start
            file.seek(offset)
            if not (found := _ONSET.match(file.read(64))):
                source.tally("records with no onset, taken to follow on", f"at offset {offset}")
                continue
            onset = float(found[0])
            if abs(onset - first_onset - (record - first) * header.record_seconds) > tolerance:
                yield round(first_onset * NS_PER_SECOND), range(first, record)
                first, first_onset = record, onset
            elif record == 0:
                first_onset = onset
    yield round(first_onset * NS_PER_SECOND), range(first, records)


def _load(
    path: Path, header: Header, signals: list[Signal], first: int, count: int
) -> NDArray[np.float64]:
    content = read_bytes(
        path, header.size + first * header.record_bytes, count * header.record_bytes
    )
    records = np.frombuffer(content, np.uint8).reshape(count, -1)
    raw = np.stack([records[:, signal.where] for signal in signals])
    raw = raw.reshape(len(signals), -1, header.sample_bytes)
    # Placed in the high bytes of an int32, a shift then extends the sign of 16 and 24 bits alike.
    padding = 4 - header.sample_bytes
    words = np.zeros((*raw.shape[:2], 4), np.uint8)
    words[..., padding:] = raw
    digital = words.view("<i4")[..., 0] >> 8 * padding
    offsets, gains = np.array([[[signal.offset], [signal.gain]] for signal in signals]).swapaxes(
        0, 1
    )
    return (digital + offsets) * gains
