"""Packets as miniSEED 2 records, the version that every seismological tool reads."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray
from pymseed import DataEncoding, MS3Record, PymseedError, nslc2sourceid

from netcp_stream.packet import NS_PER_SECOND, Packet
from netcp_stream.wire.miniseed import seed_name

RECORD_BYTES = 512

# Readers tell a record's byte order by its year, and expect 1900 to 2100.
_TIMES_NS = range(-2_208_988_800 * NS_PER_SECOND, 4_102_444_800 * NS_PER_SECOND)
_STEIM2_LIMIT = 2**28  # Its differences have 30 bits.
_MOST_SHIFT = 0.25  # How far joining may move a sample's time, in sample periods.


@dataclass(slots=True)
class JoinedSamples:
    """Evenly spaced samples of one channel, joined from consecutive packets."""

    channel: str
    start_ns: int
    rate: float
    count: int = 0
    pieces: list[NDArray[Any]] = field(default_factory=list)

    @property
    def seconds(self) -> float:
        return self.count / self.rate

    def is_continued_by(self, packet: Packet) -> bool:
        position = (packet.start_ns - self.start_ns) * self.rate / NS_PER_SECOND
        stretch = packet.samples.shape[1] * (self.rate / packet.rate - 1)
        return abs(position - self.count) + abs(stretch) <= _MOST_SHIFT


def join_traces(packets: Iterable[Packet], longest: float) -> Iterator[list[JoinedSamples]]:
    """The packets as traces, in batches in which no trace is much over `longest` seconds."""
    batch: list[JoinedSamples] = []
    latest: dict[str, JoinedSamples] = {}
    seconds: dict[str, float] = {}
    for packet in packets:
        if seconds.get(packet.channels[0], 0) >= longest:
            yield batch
            batch, latest, seconds = [], {}, {}
        for k, channel in enumerate(packet.channels):
            trace, row = latest.get(channel), packet.samples[k]
            if trace is None or not trace.is_continued_by(packet):
                trace = latest[channel] = JoinedSamples(channel, packet.start_ns, packet.rate)
                batch.append(trace)
            trace.pieces.append(row)
            trace.count += len(row)
            seconds[channel] = seconds.get(channel, 0) + len(row) / packet.rate
    if batch:
        yield batch


def pack(trace: JoinedSamples) -> bytes:
    """The trace without loss, or nothing if miniSEED 2 cannot hold its time or its rate."""
    end_ns = trace.start_ns + round(trace.seconds * NS_PER_SECOND)
    if trace.start_ns not in _TIMES_NS or end_ns not in _TIMES_NS:
        return b""
    samples, sample_type, encoding = _stored_form(np.concatenate(trace.pieces))
    record = MS3Record()
    record.formatversion = 2
    record.reclen = RECORD_BYTES
    record.encoding = encoding
    record.sourceid = _source_id(trace.channel)
    record.starttime = trace.start_ns
    record.samprate = trace.rate
    try:
        return b"".join(record.generate(samples, sample_type))
    except PymseedError:
        return b""


@lru_cache(maxsize=2**14)
def _source_id(channel: str) -> str:
    return nslc2sourceid(*seed_name(channel).split("."))


def _stored_form(samples: NDArray[Any]) -> tuple[NDArray[Any], str, DataEncoding]:
    if np.can_cast(samples.dtype, np.int32):
        small = int(samples.min()) > -_STEIM2_LIMIT and int(samples.max()) < _STEIM2_LIMIT
        return samples.astype(np.int32), "i", DataEncoding.STEIM2 if small else DataEncoding.INT32
    if samples.dtype == np.float32:
        return samples, "f", DataEncoding.FLOAT32
    return samples.astype(np.float64), "d", DataEncoding.FLOAT64
