"""Reads a table of onsets. Each row is a claim of its own, so one that is unclear is refused."""

import os
import re
from collections.abc import Iterator, Sequence
from itertools import islice
from pathlib import Path
from typing import NoReturn

import numpy as np
from numpy.typing import NDArray

from netcp_core.errors import InputError
from netcp_stream.channels.selection import ChannelFilter
from netcp_stream.engine.sightings import Watch
from netcp_stream.files.tables import is_comment, trim
from netcp_stream.files.values import is_missing, unit_of
from netcp_stream.files.zones import NO_TIME, Times, to_utc
from netcp_stream.onset import MAX_PHASE_LENGTH
from replay_tools.catalogue import Catalogue, check_channel_count
from replay_tools.onsets.columns import OnsetColumns, find_columns
from replay_tools.onsets.storage import is_archive, read_archive
from replay_tools.onsets.table import KNOWN_AFTER_NS, MAX_ONSETS, ROW, OnsetTable
from replay_tools.readers import formats
from replay_tools.readers.delimited.cells import clean_name
from replay_tools.readers.delimited.clocks import Clock, choose_clock, time_cell
from replay_tools.readers.delimited.columns import number_columns
from replay_tools.readers.delimited.grid import Row
from replay_tools.readers.delimited.time_columns import TimeColumns
from replay_tools.readers.opening import blamed_on, log_notes
from replay_tools.readers.options import ReadOptions
from replay_tools.readers.source import Source, plain_file

_BATCH = 2**14
_GUARD = re.compile(r"^'(?=[=+@-])")  # What keeps a spreadsheet from running a name.
_DIGIT = re.compile(r"\d")
_TOTAL = re.compile(r"(grand )?totals?|sum|count", re.IGNORECASE)
_UNITS = re.compile(r"(\([^()]*\)|\[[^][]*\]|-|UTC)+")
# NetCP's own table of alerts has a `kind` column, and of its rows only the changes are onsets.
_OTHER_KINDS = {"warning", "lead_lag", "event", "health", "clock"}
_OWN_KINDS = _OTHER_KINDS | {"change", "onset", "watched"}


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


def _read(path: Path, options: ReadOptions, notes: list[str]) -> OnsetTable:
    source = Source(path, path, options, Catalogue())
    with blamed_on(source, notes, tolerant=False):
        source.path = plain_file(source.origin, source.catalogue, source.note)
        if not formats.is_table(known := formats.find_format(source)):
            raise InputError(
                "this is not a table of onsets; give samples as FILE, without --onsets"
            )
        grid, *others = known.grids(source)
        if others:
            source.note(f"only the sheet {grid.title!r} was read; --sheet names another")
        return _Reader(find_columns(grid, source), source).read()


class _Reader:
    def __init__(self, columns: OnsetColumns, source: Source) -> None:
        layout, optional = columns.layout, columns.optional
        self._columns, self._layout, self._source = columns, layout, source
        self._numbers = number_columns(layout, source)
        self._names: dict[str, int] = {}
        self._phases = {"": 0}
        self._watches: list[Watch] = []
        self._clocks = {"time": self._clock(columns.time)}
        kind = optional.get("kind")
        own = kind is not None and _OWN_KINDS.issuperset(layout.sample[kind])
        self._kind = kind if own else None

    def read(self) -> OnsetTable:
        batches, count = [np.empty(0, ROW)], 0
        rows = self._rows()
        while batch := list(islice(rows, _BATCH)):
            if onsets := self._take_watches(batch):
                batches.append(self._records(onsets))
            check_channel_count(len(self._names))
            if (count := count + len(batch)) > MAX_ONSETS:
                raise InputError(f"there are more onsets than the limit of {MAX_ONSETS:,}")
        table = OnsetTable.from_rows(
            list(self._names), np.concatenate(batches), list(self._phases), self._watches
        )
        if repeats := count - len(table) - len(self._watches):
            self._source.note(f"skipped rows that repeat a channel and time: {repeats:,}")
        return table

    def _rows(self) -> Iterator[Row]:
        layout, width = self._layout, len(self._layout.headings)
        for line, untrimmed in layout.rows():
            cells = trim(untrimmed)
            # Files that were joined repeat their header.
            if not cells or cells == layout.headings:
                continue
            cells += [""] * (width - len(cells))
            if why := self._why_no_onset(cells):
                self._source.tally(f"skipped {why}", f"line {line}: {cells[0][:40]!r}")
            elif len(cells) > width:
                raise InputError(f"line {line} has {len(cells)} cells, but the header has {width}")
            else:
                yield line, cells

    def _why_no_onset(self, cells: Sequence[str]) -> str | None:
        if is_comment(cells[0]):
            return "comments"
        if self._kind is not None and cells[self._kind] in _OTHER_KINDS:
            return "rows whose kind is not a change"
        timeless = not _DIGIT.search(cells[self._columns.time[0]])
        if timeless and (_TOTAL.fullmatch(cells[0]) or _UNITS.fullmatch("".join(cells))):
            return "rows of totals or units"
        return None

    def _take_watches(self, rows: Sequence[Row]) -> Sequence[Row]:
        """Note the rows that say when a channel was watched, and return the others."""
        kind = self._kind
        if kind is None or not (spans := [row for row in rows if row[1][kind] == "watched"]):
            return rows
        starts = self._times(spans, "time", self._columns.time)
        ends = self._other_times(spans, "until", starts)
        for row, start_ns, end_ns in zip(spans, starts.tolist(), ends.tolist(), strict=True):
            self._channel(row)
            self._watches.append(Watch(self._name(row), start_ns, end_ns))
        return [row for row in rows if row[1][kind] != "watched"]

    def _records(self, rows: Sequence[Row]) -> NDArray[np.void]:
        records = np.empty(len(rows), ROW)
        records["time_ns"] = self._times(rows, "time", self._columns.time)
        records["channel"] = [self._channel(row) for row in rows]
        times = records["time_ns"]
        records["known_ns"] = self._other_times(rows, "issued", times, KNOWN_AFTER_NS)
        records["low_ns"] = self._other_times(rows, "time_low", times)
        records["high_ns"] = self._other_times(rows, "time_high", times)
        records["probability"] = self._probabilities(rows)
        records["phase"] = [self._phase(row) for row in rows]
        records["amplitude"] = self._values(rows, "amplitude")
        return records

    def _channel(self, row: Row) -> int:
        return self._names.setdefault(self._name(row), len(self._names))

    def _name(self, row: Row) -> str:
        parts = [clean_name(row[1][column]) for column in self._columns.channel]
        if not any(parts):
            raise InputError(f"line {row[0]} names no channel")
        return _GUARD.sub("", ".".join(parts))

    def _phase(self, row: Row) -> int:
        column = self._columns.optional.get("phase")
        if column is None or _is_blank(phase := row[1][column]):
            return 0
        if len(phase) > MAX_PHASE_LENGTH:
            _refuse(row, "phase", phase, f"is longer than {MAX_PHASE_LENGTH} characters")
        return self._phases.setdefault(phase, len(self._phases))

    def _clock(self, columns: list[int]) -> Clock:
        times = TimeColumns(columns, self._source.options.time_format)
        return choose_clock(self._layout, times, self._numbers, self._source)

    def _times(self, rows: Sequence[Row], name: str, columns: list[int]) -> Times:
        cells, clock = [time_cell(row, columns) for row in rows], self._clocks[name]
        times = clock.read(cells)
        for bad in np.flatnonzero(times == NO_TIME)[:1].tolist():
            _refuse(rows[bad], name, cells[bad], "is not a time; --time-format describes odd ones")
        return to_utc(times, self._source.zone) if clock.local else times

    def _other_times(
        self, rows: Sequence[Row], name: str, times: Times, usual_ns: int = 0
    ) -> Times:
        """An optional column of times, in which a blank is `usual_ns` after the onset."""
        others, column = times + usual_ns, self._columns.optional.get(name)
        if column is None:
            return others
        if given := [at for at, (_, cells) in enumerate(rows) if not _is_blank(cells[column])]:
            if name not in self._clocks:
                self._clocks[name] = self._clock([column])
            others[given] = self._times([rows[at] for at in given], name, [column])
        wrong, side = (
            (others > times, "after") if name == "time_low" else (others < times, "before")
        )
        for bad in np.flatnonzero(wrong)[:1].tolist():
            _refuse(rows[bad], f"{name!r} time", rows[bad][1][column], f"is {side} the row's own")
        return others

    def _probabilities(self, rows: Sequence[Row]) -> NDArray[np.float64]:
        values, column = (
            self._values(rows, "probability"),
            self._columns.optional.get("probability"),
        )
        if column is not None:
            if "%" in self._layout.headings[column] + unit_of(self._layout.sample[column]):
                values /= 100
            for bad in np.flatnonzero((values < 0) | (values > 1))[:1].tolist():
                _refuse(rows[bad], "probability", rows[bad][1][column], "is not from 0 to 1")
        return values

    def _values(self, rows: Sequence[Row], name: str) -> NDArray[np.float64]:
        if (column := self._columns.optional.get(name)) is None:
            return np.full(len(rows), np.nan)
        values, unreadable = self._numbers[column].read([cells[column] for _, cells in rows])
        for bad in [*unreadable, *np.flatnonzero(np.isinf(values)).tolist()][:1]:
            _refuse(rows[bad], name, rows[bad][1][column], "is not a finite number")
        values[np.isin(values, self._source.options.missing)] = np.nan
        return values


def _is_blank(cell: str) -> bool:
    return is_missing(cell) or cell.lower() in ("nan", "nat")


def _refuse(row: Row, column: str, cell: str, fault: str) -> NoReturn:
    raise InputError(f"line {row[0]}: the {column} {cell[:40]!r} {fault}")
