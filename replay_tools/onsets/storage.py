"""A table of onsets to and from a daemon's archive, and out to CSV."""

import sqlite3
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from statistics import median_low

import numpy as np

from netcp_core.errors import InputError
from netcp_stream.engine.sightings import Seen
from netcp_stream.files.atomic import write_atomically
from netcp_stream.refresh.onset_archive import MAGIC, OnsetArchive
from replay_tools.exports.tables import csv_bytes
from replay_tools.onsets.table import OnsetTable

COLUMNS = (
    *("kind", "channel", "time", "time_low", "time_high", "issued"),
    *("probability", "phase", "amplitude", "until"),
)


def is_archive(path: Path) -> bool:
    if not path.is_file():
        return False
    with path.open("rb") as file:
        return file.read(len(MAGIC)) == MAGIC


def read_archive(path: Path, newest: int | None = None) -> OnsetTable:
    """The archive, or its `newest` onsets. A daemon may be writing to it meanwhile."""
    with _opened(path, writing=False) as archive:
        onsets = list(archive.onsets(newest))
        table = OnsetTable.from_sightings(onsets, archive.watches())
    if len(onsets) != newest:
        return table
    # The time before these must not pass for quiet. A median, because one clock may be wrong.
    return table.part(median_low(each.time_ns for each in onsets[-1 - newest // 1000 :]), None)


def add_to_archive(path: Path, table: OnsetTable, gap_ns: int) -> None:
    """Onsets less than `gap_ns` apart on one channel are one onset."""
    with _opened(path, writing=True) as archive:
        archive.add(Seen(list(table.sightings()), table.all_watches(), gap_ns))


def write_table(path: Path, table: OnsetTable) -> None:
    """As `open_onsets` reads it. A row of the kind `watched` lasts from `time` to `until`."""
    watched = [
        ("watched", name, _stamp(start_ns), *[None] * 6, _stamp(end_ns))
        for name, start_ns, end_ns in table.all_watches()
    ]
    onsets = [
        ("onset", each.channel, *map(_stamp, each[1:5]), *each[5:], None)
        for each in table.sightings()
    ]
    write_atomically(path, csv_bytes([COLUMNS, *watched, *onsets]))


def _stamp(time_ns: int) -> str:
    return f"{np.datetime64(time_ns, 'ns')}Z"


@contextmanager
def _opened(path: Path, writing: bool) -> Iterator[OnsetArchive]:
    try:
        with closing(OnsetArchive(path, writing)) as archive:
            yield archive
    except sqlite3.Error as error:
        raise InputError(f"cannot use the onset archive {path}: {error}") from None
