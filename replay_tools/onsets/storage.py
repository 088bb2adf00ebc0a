"""A table of onsets to and from a daemon's archive, and out to CSV."""

import logging
import sqlite3
from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import replace
from pathlib import Path
from statistics import median_low

import numpy as np

from netcp_core.errors import InputError
from netcp_stream.files.atomic import write_atomically
from netcp_stream.files.sqlite import is_corruption
from netcp_stream.refresh.onset_archive import MAGIC, OnsetArchive, salvage
from replay_tools.exports.tables import csv_bytes
from replay_tools.onsets.table import OnsetTable

log = logging.getLogger(__name__)

COLUMNS = (
    *("kind", "channel", "time", "time_low", "time_high", "issued"),
    *("probability", "phase", "amplitude", "power_ratio", "until"),
)


def is_archive(path: Path) -> bool:
    if not path.is_file():
        return False
    with path.open("rb") as file:
        return file.read(len(MAGIC)) == MAGIC


def read_archive(path: Path, newest: int | None = None) -> OnsetTable:
    """The archive, or its `newest` onsets. A daemon may be writing to it meanwhile."""
    with _opened(path, writing=False) as archive:
        try:
            rows, coverage = archive.onsets(newest), archive.coverage()
            readings = archive.readings()
        except sqlite3.Error as error:
            if not is_corruption(error):
                raise
            (rows, coverage), readings = salvage(path), {}
            log.warning("%s is damaged, and %d of its onsets could be read", path, len(rows))
            rows = rows[::-1][:newest]
    table = replace(OnsetTable.from_stored(rows, coverage), readings=readings)
    if len(rows) != newest:
        return table
    # The time before these must not pass for quiet. A median, because one clock may be wrong.
    return table.part(median_low(row[1] for row in rows[-1 - newest // 1000 :]), None)


def add_to_archive(path: Path, table: OnsetTable, gap_ns: int) -> None:
    """Onsets less than `gap_ns` apart on one channel are one onset."""
    with _opened(path, writing=True) as archive:
        archive.add(table.stored(), table.all_watches(), gap_ns)
        archive.add_readings(table.readings)


def write_table(path: Path, table: OnsetTable) -> None:
    """As `open_onsets` reads it. A row of the kind `watched` lasts from `time` to `until`."""
    watched = [
        ("watched", name, _stamp(start_ns), *[None] * 7, _stamp(end_ns))
        for name, start_ns, end_ns in table.all_watches()
    ]
    onsets = [("onset", row[0], *map(_stamp, row[1:5]), *row[5:], None) for row in table.stored()]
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
