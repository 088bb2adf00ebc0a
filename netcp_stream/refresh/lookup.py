"""Reads a few channels' past from the record and the onset archive, while both are being written.

It shares nothing with their writers but the files, so it can never hold one up.
"""

import sqlite3
from collections.abc import Collection, Iterator
from contextlib import closing, suppress
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from netcp_core.errors import InputError
from netcp_core.peaks.learning import Series
from netcp_stream.onset import Onset
from netcp_stream.packet import NS_PER_SECOND
from netcp_stream.refresh.archive import RECORD_BYTES
from netcp_stream.refresh.onset_archive import FILE_NAME, OnsetArchive
from netcp_stream.wire.miniseed import parse_record, seed_name

# For one look-up, which then takes a few seconds at most.
MOST_BLOCKS = 1_200
MOST_RECORDS = 30_000
MOST_ROWS = 200_000  # of onsets, and of readings

_BLOCK_BYTES = 2**20
_TOO_MUCH = "too long a time to read at once"

# Enough of a miniSEED 2 header to say whose samples follow, and from when to when.
_RECORD = np.dtype(
    [
        ("sequence", "V8"),
        ("codes", "S12"),
        ("year", ">u2"),
        ("day", ">u2"),
        ("hour", "u1"),
        ("minute", "u1"),
        ("second", "u1"),
        ("fraction", "V3"),
        ("count", ">u2"),
        ("factor", ">i2"),
        ("multiplier", ">i2"),
        ("rest", f"V{RECORD_BYTES - 36}"),
    ]
)


class Lookup:
    """For one thread at a time. `state` is the daemon's folder."""

    def __init__(self, state: Path) -> None:
        self._folder, self._archive = state / "record", state / FILE_NAME
        # By file and offset, the seconds that each whole block spans, once it has been read.
        self._spans: dict[Path, dict[int, tuple[float, float]]] = {}

    def read(
        self, names: Collection[str], start_ns: int, end_ns: int
    ) -> Iterator[tuple[str, Series | Onset]]:
        """Samples, readings and onsets, which may overlap and run past the ends.

        Raises InputError if there are too many. What is damaged is left out.
        """
        readings, onsets = self._archived(names, start_ns, end_ns)
        yield from readings.items()
        yield from ((onset.channel, onset) for onset in onsets)
        by_code = {_codes(name): name for name in names}
        needed = [_codes(name) for name in names if name not in readings]
        records = self._records(list(by_code), needed, start_ns / 1e9, end_ns / 1e9)
        for record in records:
            with suppress(InputError):
                if packet := parse_record(record.tobytes()).packet:
                    steps = np.arange(packet.samples.shape[1]) * (NS_PER_SECOND / packet.rate)
                    times_ns = packet.start_ns + steps.astype(np.int64)
                    yield by_code[bytes(record["codes"])], Series(times_ns, packet.samples[0])

    def _archived(
        self, names: Collection[str], start_ns: int, end_ns: int
    ) -> tuple[dict[str, Series], list[Onset]]:
        try:
            with closing(OnsetArchive(self._archive)) as archive:
                found = archive.between(names, start_ns, end_ns, MOST_ROWS)
        except sqlite3.Error:  # There is none yet, or its writer is about to mend it.
            return {}, []
        if found is None:
            raise InputError(_TOO_MUCH)
        rows, readings = found
        return readings, [Onset(row[0], row[1], row[5], row[6], row[7]) for row in rows]

    def _records(
        self, wanted: list[bytes], needed: list[bytes], start: float, end: float
    ) -> NDArray[Any]:
        """Those of the `wanted` channels, or if they are too many, only of the `needed` ones."""
        found, count = [np.empty(0, _RECORD)], 0
        for records, starts, ends in self._blocks(start, end):
            found.append(
                records[(starts < end) & (ends > start) & np.isin(records["codes"], wanted)]
            )
            if (count := count + len(found[-1])) > MOST_RECORDS:
                found = [each[np.isin(each["codes"], needed)] for each in found]
                wanted, count = needed, sum(map(len, found))
                if count > MOST_RECORDS:
                    raise InputError(_TOO_MUCH)
                if not needed:
                    break
        return np.frombuffer(b"".join(each.tobytes() for each in found), _RECORD)

    def _blocks(self, start: float, end: float) -> Iterator[tuple[NDArray[Any], NDArray, NDArray]]:
        """Each that may have samples of that time: its records, and their starts and ends."""
        paths, left = sorted(self._folder.glob("*.mseed")), MOST_BLOCKS
        self._spans = {path: self._spans.get(path, {}) for path in paths}
        for path, spans in self._spans.items():
            with suppress(OSError), path.open("rb") as file:  # It may have just been pruned.
                for offset in range(0, path.stat().st_size, _BLOCK_BYTES):
                    first, last = spans.get(offset, (start, end))
                    if first >= end or last <= start:
                        continue
                    if (left := left - 1) < 0:
                        raise InputError(_TOO_MUCH)
                    file.seek(offset)
                    block = file.read(_BLOCK_BYTES)
                    records = np.frombuffer(block, _RECORD, len(block) // RECORD_BYTES)
                    starts, ends = _seconds(records)
                    if len(block) == _BLOCK_BYTES:
                        spans[offset] = starts.min(), ends.max()
                    yield records, starts, ends


def _codes(name: str) -> bytes:
    network, station, location, channel = seed_name(name).split(".")
    return f"{station:5}{location:2}{channel:3}{network:2}".encode()


def _seconds(records: NDArray[Any]) -> tuple[NDArray, NDArray]:
    """Times since 1970 before and after each record's samples."""
    years = (records["year"].astype(int) - 1970).astype("datetime64[Y]")
    days = years.astype("datetime64[D]").astype(int) + records["day"] - 1
    starts = ((days * 24.0 + records["hour"]) * 60 + records["minute"]) * 60 + records["second"]
    period = np.ones(len(records))
    for part in (records["factor"].astype(float), records["multiplier"].astype(float)):
        period *= np.where(part > 0, 1 / np.maximum(part, 1), -part)  # A negative one divides.
    return starts - 1, starts + 1.01 * period * records["count"] + 2
