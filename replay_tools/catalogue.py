"""Where each piece of a recording lies, in time and on disk.

Readers go through their files once and list the pieces they find, in any order. The list lives in
a temporary SQLite database, which spills to disk and sorts there, so neither the length of a
recording nor the order of its files costs memory.
"""

import shutil
import sqlite3
import tempfile
import weakref
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property, partial
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from netcp_core.errors import InputError
from netcp_stream.packet import NS_PER_SECOND, Packet

MAX_CHANNELS = 20_000
MAX_RATE = 1e6
TIME_LIMIT_NS = 9 * 10**18  # Either side of 1970: the years 1685 to 2254.

_ROWS_PER_INSERT = 10_000
_SPOOL_MEMORY_BYTES = 16 * 2**20
_VALUES_PER_PIECE = 2**16

Loader = Callable[[int, int], NDArray[Any]]
"""Given a piece's offset and size, returns its samples as (channels, n)."""


class NotARecording(InputError):
    """A file holds no waveform. In a folder, such a file is passed over with a note."""


class Piece(NamedTuple):
    """Evenly spaced samples that `load(offset, size)` fetches. The reader gives those meaning."""

    channels: tuple[str, ...]
    start_ns: int
    rate: float
    samples: int
    load: Loader
    offset: int
    size: int

    @property
    def end_ns(self) -> int:
        return self.start_ns + round(self.samples * NS_PER_SECOND / self.rate)


class Spool:
    """A temporary file of arrays, for samples that would be slow to parse twice."""

    def __init__(self) -> None:
        self._file: IO[bytes] = tempfile.SpooledTemporaryFile(_SPOOL_MEMORY_BYTES)  # noqa: SIM115
        weakref.finalize(self, self._file.close)

    def write(self, array: NDArray[Any]) -> tuple[int, int]:
        """Returns the offset and size to read it back by."""
        return self._file.seek(0, 2), self._file.write(array.tobytes())

    def read(self, dtype: np.dtype[Any], rows: int, offset: int, size: int) -> NDArray[Any]:
        self._file.seek(offset)
        return np.frombuffer(self._file.read(size), dtype).reshape(rows, -1)


class Catalogue:
    """The pieces of one recording. `names` holds its channels in the order they were met."""

    def __init__(self) -> None:
        self.names: dict[str, int] = {}
        self.count = 0
        self.files: set[Path] = set()  # Those read so far, so that none is read twice.
        self.units: dict[tuple[str, str], str] = {}  # By table and channel, where cells give one.
        self.spans: dict[str, tuple[int, int]] = {}  # Of each channel that tables have given.
        self._sources: dict[tuple[tuple[str, ...], Loader], int] = {}
        self._pending: list[tuple[int, float, int, int, int, int]] = []
        self._spool = Spool()
        self._spool_loaders: dict[tuple[np.dtype[Any], int], Loader] = {}
        self._database = sqlite3.connect("", check_same_thread=False)
        self._database.execute("CREATE TABLE pieces (start, rate, samples, source, offset, size)")
        weakref.finalize(self, self._database.close)

    @cached_property
    def scratch(self) -> Path:
        """A folder for unpacked files, which lasts as long as the catalogue."""
        folder = tempfile.mkdtemp(prefix="netcp-")
        weakref.finalize(self, shutil.rmtree, folder, ignore_errors=True)
        return Path(folder)

    def add(self, piece: Piece) -> None:
        """List samples that stay in their file."""
        channels, start_ns, rate, samples, load, offset, size = piece
        check_timing(start_ns, rate, samples)
        source = self._sources.get((channels, load))
        if source is None:
            source = self._sources[channels, load] = len(self._sources)
            self.declare(channels)
        self._pending.append((start_ns, rate, samples, source, offset, size))
        self.count += 1
        if len(self._pending) >= _ROWS_PER_INSERT:
            self._flush()

    def declare(self, channels: Sequence[str]) -> None:
        """Fix the order of channels ahead of their pieces."""
        for name in channels:
            self.names.setdefault(name, len(self.names))
        check_channel_count(len(self.names))

    def store(self, packet: Packet) -> None:
        """List samples that are in memory, and move them out of it."""
        rows, length = packet.samples.shape
        check_timing(packet.start_ns, packet.rate, length)
        kind = (packet.samples.dtype, rows)
        load = self._spool_loaders.setdefault(kind, partial(self._spool.read, *kind))
        step = samples_per_piece(rows)
        for first in range(0, length, step):
            samples = packet.samples[:, first : first + step]
            start_ns = packet.start_ns + round(first * NS_PER_SECOND / packet.rate)
            place = self._spool.write(samples)
            self.add(Piece(packet.channels, start_ns, packet.rate, samples.shape[1], load, *place))

    def pieces(self) -> Iterator[Piece]:
        """Every piece, by start time. Those that start together keep the order they came in."""
        self._flush()
        self._database.execute("CREATE INDEX IF NOT EXISTS by_start ON pieces (start)")
        sources = list(self._sources)
        rows = self._database.execute("SELECT * FROM pieces ORDER BY start, rowid")
        for start_ns, rate, samples, source, offset, size in rows:
            channels, load = sources[source]
            yield Piece(channels, start_ns, rate, samples, load, offset, size)

    def values_between(self, name: str, first_ns: int, last_ns: int) -> NDArray[np.float64]:
        """One channel's values so far, from each piece that reaches into this span."""
        self._flush()
        sources, parts = list(self._sources), [np.empty(0)]
        query = (
            "SELECT source, offset, size FROM pieces "
            "WHERE start <= ? AND start + (samples - 1) * 1e9 / rate >= ? ORDER BY start"
        )
        for source, offset, size in self._database.execute(query, (last_ns, first_ns)):
            channels, load = sources[source]
            if name in channels:
                parts.append(load(offset, size)[channels.index(name)])
        return np.concatenate(parts)

    def _flush(self) -> None:
        try:
            self._database.executemany("INSERT INTO pieces VALUES (?,?,?,?,?,?)", self._pending)
        except sqlite3.OperationalError as error:
            raise OSError(f"cannot index the recording: {error}; TMPDIR says where") from error
        self._pending.clear()


def samples_per_piece(channels: int) -> int:
    """A length that is cheap to hold for every channel at once, and not wasteful to fetch."""
    return min(4096, max(16, _VALUES_PER_PIECE // channels))


def check_channel_count(count: int) -> None:
    if count > MAX_CHANNELS:
        raise InputError(f"there are more channels than the limit of {MAX_CHANNELS:,}")


def check_timing(start_ns: int, rate: float, samples: int) -> None:
    if not 0 < rate <= MAX_RATE:
        raise InputError(f"a rate of {rate:g} Hz is outside the limit of {MAX_RATE:,.0f} Hz")
    if not -TIME_LIMIT_NS < start_ns < TIME_LIMIT_NS - samples * NS_PER_SECOND / rate:
        raise InputError("the samples' times are outside the limits, the years 1685 to 2254")
