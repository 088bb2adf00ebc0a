"""How far each station has been received, and whether what comes next follows on from there.

A server numbers its records, and is asked to resume by number. The numbers mean nothing once its
buffer has been wiped, and it does not say so. The records' own times therefore check the numbers,
and stand in for them.
"""

import hashlib
import logging
from collections.abc import Collection
from contextlib import suppress
from copy import deepcopy
from fnmatch import fnmatchcase
from pathlib import Path
from statistics import median_low
from typing import NamedTuple

from pydantic import BaseModel, TypeAdapter

from netcp_stream.files.atomic import write_atomically
from netcp_stream.message import parse_time
from netcp_stream.packet import NS_PER_SECOND

log = logging.getLogger(__name__)

MAX_STATIONS = 20_000
MAX_STREAMS = 500  # Of one station.
# A stream that is further behind the rest is taken to have stopped, and sets no time to go back to.
_LAG_NS = 600 * NS_PER_SECOND


class Record(NamedTuple):
    """`end_ns` is when the sample after its last is due. A log record has no `period_ns`."""

    station: str
    sequence: int
    stream: str
    start_ns: int
    end_ns: int
    period_ns: int


class Position(BaseModel):
    """A station's last record, and where each of its streams has ended."""

    sequence: int
    start_ns: int
    ends_ns: dict[str, int] = {}

    @property
    def times_ns(self) -> list[int]:
        return [*self.ends_ns.values()] or [self.start_ns]


Positions = dict[str, Position]  # By station, the one heard from last at the end.

_FORMAT = TypeAdapter(Positions)


def _key_of(positions: Positions, station: str) -> str:
    """Its own name, unless it is known only by a wildcard, as in a file of NetCP 0.1."""
    if station in positions:
        return station
    patterns = (name for name in positions if is_pattern(name))
    return next((name for name in patterns if fnmatchcase(station, name)), station)


def is_pattern(station: str) -> bool:
    return "*" in station or "?" in station


def advance(positions: Positions, record: Record) -> None:
    last = positions.pop(_key_of(positions, record.station), Position(sequence=0, start_ns=0))
    last.sequence, last.start_ns = record.sequence, record.start_ns
    if record.period_ns and (record.stream in last.ends_ns or len(last.ends_ns) < MAX_STREAMS):
        last.ends_ns[record.stream] = record.end_ns
    positions[record.station] = last
    if len(positions) > MAX_STATIONS:
        del positions[next(iter(positions))]


class Resumption:
    """One connection's attempt to carry on from `positions`, by number unless `by_time`."""

    def __init__(self, positions: Positions, by_time: bool) -> None:
        self.by_time = by_time
        self.positions = deepcopy(positions)
        self._floor_ns = self.since_ns = 0
        if positions:
            self._floor_ns = median_low(max(p.times_ns) for p in positions.values()) - _LAG_NS
            times_ns = (time_ns for each in positions.values() for time_ns in each.times_ns)
            self.since_ns = min(time_ns for time_ns in times_ns if time_ns >= self._floor_ns)
        self._under_way: set[str] = set()

    def is_repeat(self, record: Record) -> bool:
        """Asked by time, a server also sends what some of the streams have had already."""
        end_ns = self._end_before(record)
        if end_ns is None or not self.by_time:
            return False
        # Anything much older is a clock that was set back, which the engine must see.
        return end_ns - 2 * _LAG_NS <= record.end_ns <= end_ns + record.period_ns // 2

    def has_skipped(self, record: Record) -> bool:
        """Whether this, if it is the first of its stream, shows that the numbers have failed."""
        if self.by_time or record.stream in self._under_way:
            return False
        if not (last := self.positions.get(_key_of(self.positions, record.station))):
            return False
        self._under_way.add(record.stream)
        end_ns = self._end_before(record)
        if end_ns is None:
            return record.sequence <= last.sequence and not last.ends_ns
        return end_ns >= self._floor_ns and record.start_ns > end_ns + record.period_ns

    def _end_before(self, record: Record) -> int | None:
        last = self.positions.get(record.station)
        return last.ends_ns.get(record.stream) if last else None


class PositionFile:
    """One for each URL. A new or edited URL starts from what the server's other files know."""

    def __init__(self, folder: Path, server: str, selections: Collection[str]) -> None:
        self._family = f"seedlink-{_digest(server)}"
        self._path = folder / f"{self._family}-{_digest(','.join(sorted(selections)))}.json"
        self._patterns = [selection.partition(":")[0] for selection in selections]

    def load(self) -> Positions:
        found: Positions = {}
        for path in self._sources():
            try:
                found |= _read(path)
            except (OSError, ValueError) as error:
                cause = getattr(error, "strerror", "it is damaged")
                log.warning("cannot resume from %s: %s", path, cause)
        return {
            station: position
            for station, position in found.items()
            if any(fnmatchcase(station, pattern) for pattern in self._patterns)
        }

    def _sources(self) -> list[Path]:
        with suppress(OSError):
            family = sorted(self._path.parent.glob(f"{self._family}*"), key=_modified)
            return [self._path] if self._path in family else family
        return []

    def save(self, positions: Positions) -> None:
        with suppress(OSError):  # The journal reports a bad disk; this only costs a resume.
            write_atomically(self._path, _FORMAT.dump_json(positions))


def _read(path: Path) -> Positions:
    if path.suffix == ".json":
        return _FORMAT.validate_json(path.read_bytes())
    from seedlink_client.state import load_state  # NetCP 0.1 kept libslink's file, one a server.

    return {
        station: Position(sequence=sequence, start_ns=parse_time(time))
        for station, (sequence, time) in load_state(str(path)).items()
        if sequence is not None and time
    }


def _modified(path: Path) -> float:
    return path.stat().st_mtime


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()[:12]
