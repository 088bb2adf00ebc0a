"""Reads a table of onsets, or a daemon's onset archive."""

import os
import sys
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from itertools import islice
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from netcp_core.errors import InputError
from netcp_stream.channels.selection import ChannelFilter
from netcp_stream.engine.pick_recorder import Coverage
from netcp_stream.files.values import clean_name
from netcp_stream.files.zones import NO_TIME, Times
from netcp_stream.onset import MAX_PHASE_LENGTH
from netcp_stream.refresh.onset_archive import from_version_1
from replay_tools.catalogue import check_channel_count
from replay_tools.onsets.journal import onset_rows
from replay_tools.onsets.storage import COLUMNS, is_archive, read_archive
from replay_tools.onsets.table import KNOWN_AFTER_NS, MAX_ONSETS, ROW, OnsetTable
from replay_tools.readers.delimited.grid import Row
from replay_tools.readers.opening import log_notes
from replay_tools.readers.options import ReadOptions
from replay_tools.readers.records import RecordTable, open_records, refuse

MAX_SERIES = 500_000  # recordings times channels, each of which costs a fit a little

_BATCH = 2**14
_ROLES = (
    *("probability", "phase", "amplitude", "power_ratio"),
    *("issued", "time_low", "time_high", "until"),
)


class NoOnsets(InputError):
    """A table or an archive is sound, but empty."""


def open_onsets(
    path: str | os.PathLike[str],
    options: ReadOptions | None = None,
    *,
    quiet: bool = False,
    newest: int | None = None,
) -> OnsetTable:
    r"""Read a table of onsets, whose rows may be in any order, or a daemon's onset archive.

    The columns are `channel` and `time`, and optionally `probability`, `phase`, `amplitude` and
    `issued`.

    Args:
        path: the file.
        options: how to read it.
        quiet: whatever was skipped or assumed is in `.notes`, and is logged unless this is set.
        newest: of an archive, read only this many of the newest onsets.

    >>> with open("picks.csv", "w") as file:
    ...     print("channel,time", "IV.ARRO,2016-10-14T12:00:00.03Z", sep="\n", file=file)
    >>> rt.open_onsets("picks.csv").names
    ['IV.ARRO']
    """
    options = options or ReadOptions()
    notes: list[str] = []
    table = (
        read_archive(Path(path), newest)
        if is_archive(Path(path))
        else _read(Path(path), options, notes)
    )
    if not len(table):
        raise NoOnsets(f"{path}: the table holds no onsets")
    wanted = ChannelFilter(options.channels, options.exclude)
    notes += [f"no channel matches {pattern!r}" for pattern in wanted.unmatched(table.names)]
    table = table.select(wanted.choose(table.names))
    table.notes.extend(notes)
    if not quiet:
        log_notes(notes)
    return table


def open_onsets_by(path: Path, column: str, options: ReadOptions) -> list[OnsetTable]:
    """A table for each value in a column, such as each device of a log of alarms.

    Every one has all the channels, and was watched for as long as the whole log.
    """
    if is_archive(path):
        raise InputError(
            f"{path}: --separate-by needs a table, and a daemon's archive has no columns"
        )
    notes: list[str] = []
    with open_records(path, options, _ROLES, notes, apart=column) as records:
        whole, parts = _Reader(records).read()
    if not len(whole):
        raise NoOnsets(f"{path}: the table holds no onsets")
    wanted = ChannelFilter(options.channels, options.exclude)
    notes += [f"no channel matches {pattern!r}" for pattern in wanted.unmatched(whole.names)]
    names = wanted.choose(whole.names)
    log_notes(notes)
    return [replace(part, watches=whole.all_watches()).select(names) for part in parts]


def _read(path: Path, options: ReadOptions, notes: list[str]) -> OnsetTable:
    with open_records(path, options, _ROLES, notes) as table:
        onsets, _ = _Reader(table).read()
        if table.layout.headings == [name for name in COLUMNS if name != "power_ratio"]:
            # Release 0.2.0 exported it.
            return OnsetTable.from_stored(from_version_1(list(onsets.stored())), onsets.watches)
        return onsets


class _Reader:
    def __init__(self, table: RecordTable) -> None:
        if not table.channel:
            raise table.lacks("channel")
        self._table = table
        self._names: dict[str, int] = {}
        self._phases = {"": 0}
        self._watches: list[Coverage] = []

    def read(self) -> tuple[OnsetTable, list[OnsetTable]]:
        """The whole table, and each of its recordings if a column tells those apart."""
        batches, count = [np.empty(0, ROW)], 0
        rows, labels = onset_rows(self._table), []
        while batch := list(islice(rows, _BATCH)):
            if onsets := self._take_watches(batch):
                batches.append(self._records(onsets))
                labels += self._recordings(onsets)
            check_channel_count(len(self._names))
            if (count := count + len(batch)) > MAX_ONSETS:
                raise InputError(f"there are more onsets than the limit of {MAX_ONSETS:,}")
        names, records, phases = list(self._names), np.concatenate(batches), list(self._phases)
        whole = OnsetTable.from_rows(names, records, phases, self._watches)
        parts = [OnsetTable.from_rows(names, records[own], phases) for own in self._groups(labels)]
        if repeats := len(records) - sum(map(len, parts or [whole])):
            self._table.source.note(f"skipped rows that repeat a channel and time: {repeats:,}")
        return whole, parts

    def _recordings(self, rows: Sequence[Row]) -> list[str]:
        if (column := self._table.columns.get("recording")) is None:
            return []
        labels = [sys.intern(clean_name(cells[column])) for _, cells in rows]
        if "" in labels:
            line, heading = rows[labels.index("")][0], self._table.layout.headings[column]
            raise InputError(f"line {line} has no {heading!r}, so it belongs to no recording")
        return labels

    def _groups(self, labels: Sequence[str]) -> list[list[int]]:
        """The places of each label's rows, by label, so that the order of the rows is nothing."""
        places = defaultdict(list)
        for place, label in enumerate(labels):
            places[label].append(place)
        if len(places) * len(self._names) > MAX_SERIES:
            raise InputError(
                f"--separate-by gives {len(places):,} recordings of {len(self._names):,} channels, "
                f"and the limit is {MAX_SERIES:,} in all: name a column with fewer values"
            )
        return [places[label] for label in sorted(places)]

    def _take_watches(self, rows: Sequence[Row]) -> Sequence[Row]:
        """Note the rows that say when a channel was watched, and return the others."""
        table = self._table
        if not (spans := [row for row in rows if table.text(row, "kind") == "watched"]):
            return rows
        starts = table.times(spans)
        ends = self._other_times(spans, "until", starts)
        for row, start_ns, end_ns in zip(spans, starts.tolist(), ends.tolist(), strict=True):
            self._channel(row)
            self._watches.append(Coverage(table.name(row), start_ns, end_ns))
        return [row for row in rows if table.text(row, "kind") != "watched"]

    def _records(self, rows: Sequence[Row]) -> NDArray[np.void]:
        records = np.empty(len(rows), ROW)
        records["time_ns"] = times = self._table.times(rows)
        records["channel"] = [self._channel(row) for row in rows]
        records["known_ns"] = self._other_times(rows, "issued", times, KNOWN_AFTER_NS)
        records["low_ns"] = self._other_times(rows, "time_low", times)
        records["high_ns"] = self._other_times(rows, "time_high", times)
        records["probability"] = self._probabilities(rows)
        records["phase"] = [self._phase(row) for row in rows]
        records["amplitude"] = self._table.values(rows, "amplitude")
        records["power_ratio"] = self._table.values(rows, "power_ratio")
        return records

    def _channel(self, row: Row) -> int:
        if not (name := self._table.name(row)):
            raise InputError(f"line {row[0]} names no channel")
        return self._names.setdefault(name, len(self._names))

    def _phase(self, row: Row) -> int:
        if len(phase := self._table.text(row, "phase")) > MAX_PHASE_LENGTH:
            refuse(row, "phase", phase, f"is longer than {MAX_PHASE_LENGTH} characters")
        return self._phases.setdefault(phase, len(self._phases))

    def _other_times(
        self, rows: Sequence[Row], role: str, times: Times, usual_ns: int = 0
    ) -> Times:
        """An optional column of times, in which a blank is `usual_ns` after the onset."""
        given = self._table.times(rows, role)
        others = np.where(given == NO_TIME, times + usual_ns, given)
        wrong, side = (
            (others > times, "after") if role == "time_low" else (others < times, "before")
        )
        for bad in np.flatnonzero(wrong)[:1].tolist():
            cell = self._table.text(rows[bad], role)
            refuse(rows[bad], f"{role!r} time", cell, f"is {side} the row's own")
        return others

    def _probabilities(self, rows: Sequence[Row]) -> NDArray[np.float64]:
        table = self._table
        values = table.values(rows, "probability")
        if "probability" in table.columns and table.is_percent("probability"):
            values /= 100
        for bad in np.flatnonzero((values < 0) | (values > 1))[:1].tolist():
            cell = table.text(rows[bad], "probability")
            refuse(rows[bad], "probability", cell, "is not from 0 to 1")
        return values
