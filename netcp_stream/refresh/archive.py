"""The record on disk: numbered miniSEED files, of which only the newest grows.

Retention counts the seconds of data that a file holds, and never looks at a time stamp. So a wrong
clock cannot empty the record, an outage does not age it, and a fast replay behaves like live data.
"""

import logging
import re
from collections import defaultdict
from contextlib import suppress
from dataclasses import dataclass, field
from functools import lru_cache
from pathlib import Path
from statistics import median_low
from typing import Any

import numpy as np
import orjson
from numpy.typing import NDArray
from pymseed import DataEncoding, MS3Record, PymseedError, nslc2sourceid

from netcp_core.errors import InputError
from netcp_stream.files.atomic import write_atomically
from netcp_stream.packet import NS_PER_SECOND, Packet
from netcp_stream.refresh.settings import RecordSettings
from netcp_stream.wire.miniseed import NAMES_FILE, read_names, seed_name, write_names

log = logging.getLogger(__name__)

RECORD_BYTES = 512

# Readers tell a record's byte order by its year, and expect 1900 to 2100.
_TIMES_NS = range(-2_208_988_800 * NS_PER_SECOND, 4_102_444_800 * NS_PER_SECOND)
_STEIM2_LIMIT = 2**28  # Its differences have 30 bits.
_MOST_SHIFT = 0.25  # How far joining may move a sample's time, in sample periods.
_TRACE_BYTES = 500  # The Python objects around one trace's samples.


@dataclass(slots=True)
class JoinedSamples:
    """Evenly spaced samples of one channel, joined from consecutive packets."""

    channel: str
    start_ns: int
    rate: float
    dtype: np.dtype[Any]
    earlier: float  # the seconds of this channel that its batch holds in other traces
    count: int = 0
    content: bytearray = field(default_factory=bytearray)

    @property
    def seconds(self) -> float:
        return self.count / self.rate

    def is_continued_by(self, packet: Packet) -> bool:
        shift = abs((packet.start_ns - self.start_ns) * self.rate / NS_PER_SECOND - self.count)
        if packet.rate != self.rate:
            shift += abs(packet.samples.shape[1] * (self.rate / packet.rate - 1))
        return shift <= _MOST_SHIFT and packet.samples.dtype == self.dtype


class Traces:
    """Packets joined as they come, in batches in which no channel has much over `longest` seconds.

    Only their samples are kept, since a packet's objects take more memory than a second of those.
    """

    def __init__(self, longest: float) -> None:
        self.batches: list[list[JoinedSamples]] = []
        self.size = 0  # bytes
        self._longest = longest
        self._latest: dict[str, JoinedSamples] = {}  # by channel, in the last batch

    def add(self, packet: Packet) -> None:
        samples, first = packet.samples, self._latest.get(packet.channels[0])
        if not self.batches or (first and first.earlier + first.seconds >= self._longest):
            self.batches.append([])
            self._latest = {}
        for k, channel in enumerate(packet.channels):
            trace = self._latest.get(channel)
            if trace is None or not trace.is_continued_by(packet):
                trace = self._begin(channel, packet, trace)
            trace.content += samples[k].tobytes()
            trace.count += samples.shape[1]
        self.size += samples.nbytes

    def _begin(self, channel: str, packet: Packet, last: JoinedSamples | None) -> JoinedSamples:
        earlier = last.earlier + last.seconds if last else 0.0
        trace = JoinedSamples(channel, packet.start_ns, packet.rate, packet.samples.dtype, earlier)
        self._latest[channel] = trace
        self.batches[-1].append(trace)
        self.size += _TRACE_BYTES
        return trace


def pack(trace: JoinedSamples) -> bytes:
    """The trace without loss, or nothing if miniSEED 2 cannot hold its time or its rate."""
    end_ns = trace.start_ns + round(trace.seconds * NS_PER_SECOND)
    if trace.start_ns not in _TIMES_NS or end_ns not in _TIMES_NS:
        return b""
    samples, sample_type, encoding = _stored_form(np.frombuffer(trace.content, trace.dtype))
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


FILES = 16  # The record is cut into about this many, and loses a whole one at a time.
MAX_STAND_INS = 50_000

_INDEX_FILE = ".netcp-seconds.json"
_FILE_NAME = re.compile(r"\d{10}\.mseed")


@dataclass(slots=True)
class Segment:
    """One file. `seconds` is how much data its median channel has."""

    path: Path
    size: int = 0
    seconds: float = 0.0

    @property
    def number(self) -> int:
        return int(self.path.stem)


class Archive:
    """For one thread at a time. Any method may raise OSError, and leaves the files readable."""

    def __init__(self, folder: Path, settings: RecordSettings) -> None:
        folder.mkdir(parents=True, exist_ok=True)
        self.folder = folder
        self.file_seconds = settings.keep / FILES
        self.segments = self._find_segments()
        self.held: frozenset[Path] = frozenset()  # Being read by a fit, so not to be deleted.
        self.seconds_written = 0.0
        self._settings = settings
        self._channel_seconds: dict[str, float] | None = None  # Of the growing file, if any.
        self._last_number = self.segments[-1].number if self.segments else 0
        self._last_file_of = dict.fromkeys(self._find_names(), self._last_number)
        self._names_saved = True

    def write(self, traces: list[JoinedSamples]) -> int:
        """Append the traces, and return how many of their samples could not be held."""
        if self._channel_seconds is None:
            self._last_number += 1
            self.segments.append(Segment(self.folder / f"{self._last_number:010d}.mseed"))
            self._channel_seconds = defaultdict(float)
        segment, seconds = self.segments[-1], self._channel_seconds
        packed = [(trace, pack(trace) if self._name(trace.channel) else b"") for trace in traces]
        self._append(segment, b"".join(records for _, records in packed))
        for trace, records in packed:
            if records:
                seconds[trace.channel] += trace.seconds
        gained = max(0.0, median_low(seconds.values() or [0.0]) - segment.seconds)
        segment.seconds += gained
        self.seconds_written += gained
        if segment.seconds >= self.file_seconds or segment.size >= self._settings.max_bytes / FILES:
            self.finish_file()
        self.prune()
        return sum(trace.count for trace, records in packed if not records)

    def finish_file(self) -> None:
        self._channel_seconds = None

    def save_index(self) -> None:
        seconds = {segment.path.name: segment.seconds for segment in self.segments}
        write_atomically(self.folder / _INDEX_FILE, orjson.dumps({"v": 1, "seconds": seconds}))

    def _name(self, channel: str) -> bool:
        """Note that the growing file uses this name. False if there is no room for another."""
        if channel not in self._last_file_of:
            if seed_name(channel) == channel:
                return True
            if len(self._last_file_of) >= MAX_STAND_INS:
                return False
            self._names_saved = False
        self._last_file_of[channel] = self._last_number
        return True

    def _append(self, segment: Segment, records: bytes) -> None:
        if not records:
            return
        self.folder.mkdir(parents=True, exist_ok=True)
        # First, so that no record is ever without its name, even if someone emptied the folder.
        if not self._names_saved or not (self.folder / NAMES_FILE).exists():
            write_names(self.folder, {seed_name(name): name for name in self._last_file_of})
            self._names_saved = True
        try:
            with segment.path.open("ab") as file:
                file.write(records)
        except OSError:
            _cut(segment.path, segment.size)
            raise
        segment.size += len(records)

    def prune(self) -> None:
        while len(self.segments) > 1 and self.segments[0].path not in self.held:
            enough = sum(segment.seconds for segment in self.segments[1:]) >= self._settings.keep
            too_big = sum(segment.size for segment in self.segments) > self._settings.max_bytes
            if not (enough or too_big):
                return
            self.segments[0].path.unlink(missing_ok=True)
            gone = self.segments.pop(0).number
            self._last_file_of = {name: n for name, n in self._last_file_of.items() if n > gone}

    def _find_segments(self) -> list[Segment]:
        try:
            index = orjson.loads((self.folder / _INDEX_FILE).read_bytes())["seconds"]
            known = {name: float(seconds) for name, seconds in index.items()}
        except (OSError, ValueError, LookupError, TypeError, AttributeError):
            known = {}  # Only retention needs it, and a full file is a fair guess.
        segments = []
        for path in sorted(self.folder.iterdir()):
            if _FILE_NAME.fullmatch(path.name):
                size, torn = divmod(path.stat().st_size, RECORD_BYTES)
                if torn or not size:  # A kill in the middle of a write.
                    _cut(path, size * RECORD_BYTES)
                seconds = known.get(path.name, self.file_seconds)
                segments.append(Segment(path, size * RECORD_BYTES, seconds))
        return segments

    def _find_names(self) -> list[str]:
        try:
            return list(read_names(self.folder).values())
        except InputError as error:
            log.warning("%s; it is made again as the channels report", error)
            write_names(self.folder, {})
            return []


def _cut(path: Path, size: int) -> None:
    """Take a file back to its whole records. Readers refuse an empty one, so that goes."""
    with suppress(OSError):
        if size:
            with path.open("r+b") as file:
                file.truncate(size)
        else:
            path.unlink()
