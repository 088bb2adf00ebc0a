"""Reads a file's tables a batch of rows at a time, and hands their channels to the catalogue.

Rows with times are gathered into each channel's series. Rows with none are spaced by `--rate`.
"""

import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from netcp_core.errors import InputError
from netcp_stream.channels.selection import list_names
from netcp_stream.files.text import head_text
from netcp_stream.files.zones import NO_TIME, Times
from netcp_stream.packet import NS_PER_SECOND, Packet
from replay_tools.readers.delimited.clocks import choose_clock, time_cell

from ...catalogue import NotARecording, Spool, check_channel_count
from ..source import Source
from .cells import Cells, RowBatch, read_batches, read_channels
from .clocks import ZoneColumn
from .columns import Columns, LabelWatch, assign_columns
from .grid import CellGrid, Row, text_grid
from .layout import Kind, Layout, find_layout, kind_of, split_tables
from .series import Series
from .time_columns import says_utc

_SUMMARY = re.compile(r"(grand )?(totals?|sum(me)?|mean|average|avg|min|max)\b", re.IGNORECASE)
_MOST_BLANKS = 2**17


class BatchedTable(NamedTuple):
    """`batches()` reads afresh from the start. `prefix` goes before every channel's name."""

    layout: Layout
    batches: Callable[[], Iterator[RowBatch]]
    prefix: str = ""


def recognises(head: bytes) -> bool:
    return bool(head_text(head))


def read(source: Source) -> None:
    read_grids(grids(source), source)


def grids(source: Source) -> list[CellGrid]:
    return [text_grid(source)]


def read_grids(grids: Sequence[CellGrid], source: Source) -> None:
    parts = [part for grid in grids for part in split_tables(grid, source)]
    tables = []
    for grid in parts:
        with _one_of(len(parts), grid.title, source):
            layout = find_layout(grid, source)
            if {"channel", "probability"} <= set(map(str.lower, layout.headings)):
                source.note("it was read as samples; if its rows are picks, give it as --onsets")
            tables.append(BatchedTable(layout, partial(read_batches, layout, source)))
    read_tables(tables, source)


def read_tables(tables: Sequence[BatchedTable], source: Source) -> None:
    before, spool = source.catalogue.count, Spool()
    timed: list[tuple[BatchedTable, list[Series]]] = []
    untimed: list[tuple[BatchedTable, Columns]] = []
    for table in tables:
        with _one_of(len(tables), table.layout.grid.title, source):
            found = _gather(table, source, spool, more_keys=[])
            if isinstance(found, Columns):
                untimed.append((table, found))
            else:
                timed.append((table, found))
    _finish(timed, source)
    for table, columns in untimed:
        title = table.layout.grid.title
        if timed:
            source.note(f"skipped {title!r}: {why_untimed(table.layout, source)}")
        else:
            prefix = table.prefix + f"{title}." * (len(untimed) > 1)
            read_untimed(table.layout, table.batches(), columns, prefix, source)
    if source.catalogue.count == before:
        raise NotARecording("; ".join(["holds too few samples", *source.all_notes()]))


@contextmanager
def _one_of(count: int, title: str, source: Source) -> Iterator[None]:
    """Among several tables, one that holds no samples is only noted."""
    notes = source.notes_so_far()
    try:
        yield
    except NotARecording as error:
        if count == 1:
            raise
        source.restore_notes(notes)
        source.note(f"skipped {title!r}: {error}")


def _gather(
    table: BatchedTable, source: Source, spool: Spool, more_keys: list[int]
) -> list[Series] | Columns:
    """The table's series, or if it has no times, its columns."""
    notes, units = source.notes_so_far(), dict(source.catalogue.units)
    groups = assign_columns(table.layout, source, more_keys)
    if not groups[0].times.columns:
        return groups[0]
    readers = [TimedRows(table.layout, columns, source, spool) for columns in groups]
    for batch in table.batches():
        for reader in readers:
            reader.add(batch)
    if (key := readers[0].labels.hidden_key()) is None:
        return [series for reader in readers for series in reader.series.values()]
    source.restore_notes(notes)
    source.catalogue.units = units
    return _gather(table, source, spool, [*more_keys, key])


def _finish(tables: Sequence[tuple[BatchedTable, list[Series]]], source: Source) -> None:
    """A channel may go on from one table to the next. At the same times, it is another channel."""
    titled = _share_names_and_times([series for _, series in tables])
    if titled:
        source.note("its tables have channels of the same names, so each takes its table's name")
    empty = []
    for table, own in tables:
        prefix = table.prefix + f"{table.layout.grid.title}." * titled
        end_ns = max((series.last_ns for series in own), default=0)
        empty += [name for series in own for name in series.finish(prefix, end_ns)]
    if empty:
        source.note(f"skipped channels with under two values in time: {list_names(empty)}")


def _share_names_and_times(tables: Sequence[Sequence[Series]]) -> bool:
    seen: dict[str, list[Series]] = {}
    for own in tables:
        if any(s.overlaps(other) for s in own for name in s.names for other in seen.get(name, ())):
            return True
        for series in own:
            for name in series.names:
                seen.setdefault(name, []).append(series)
    return False


class TimedRows:
    """The channels of one time column. Nothing reaches the catalogue until its `series` finish."""

    def __init__(self, layout: Layout, columns: Columns, source: Source, spool: Spool) -> None:
        self._layout, self._columns, self._source, self._spool = layout, columns, source, spool
        self._clock = choose_clock(layout, columns.times, columns.numbers, source)
        in_utc = says_utc(layout, columns.times.columns) and source.options.timezone is None
        self._local = self._clock.local and not in_utc
        self._zones = self._zone_column()
        self._timed = self._untimed = 0
        self.series: dict[tuple[str, ...], Series] = {}
        self.labels = LabelWatch(layout, columns.labels)

    def add(self, batch: RowBatch) -> None:
        columns, times = self._columns, self._read_times(batch)
        if not (timed := times != NO_TIME).all():
            batch, times = batch.take(timed), times[timed]
        zones = np.array(batch.text(columns.zone or 0) if self._zones else (), object)
        for names, rows, values in read_channels(batch, columns, self._source):
            series, own = self._series(names), times[rows]
            if self._zones:
                own = self._zones.to_utc(own, zones[rows].tolist(), series.last_ns)
            series.append(own, values)
            if columns.labels:
                labels = [batch.columns[column][rows] for column in columns.labels]
                self.labels.add(names, own, labels, values)

    def _series(self, names: tuple[str, ...]) -> Series:
        if names not in self.series:
            check_channel_count((len(self.series) + 1) * len(names))
            # Home Assistant's heading says that a value stands until the next.
            on_change = self._layout.headings[self._columns.times.columns[0]] == "last_changed"
            local = self._local and not self._zones
            self.series[names] = Series(names, self._source, self._spool, local, on_change)
        return self.series[names]

    def _zone_column(self) -> ZoneColumn | None:
        if (column := self._columns.zone) is None:
            return None
        if self._local and self._source.options.timezone is None:
            return ZoneColumn(self._layout.name(column), self._layout.sample[column], self._source)
        why = "--timezone overrules it" if self._local else "the times are not local"
        self._source.note(f"skipped the column {self._layout.name(column)!r}: {why}")
        return None

    def _read_times(self, batch: RowBatch) -> Times:
        times = self._clock.read(self._time_cells(batch))
        self._timed += int((times != NO_TIME).sum())
        for index in np.flatnonzero(times == NO_TIME).tolist():
            self._skip(batch.row(index))
        if (column := self._columns.times.millis) is not None:
            millis = self._columns.numbers[column].read(batch.cells(column))[0]
            usable = (times != NO_TIME) & (millis >= 0) & (millis < 1000)
            times[usable] += np.rint(millis[usable] * 10**6).astype(np.int64)
        return times

    def _time_cells(self, batch: RowBatch) -> Cells:
        columns = self._columns.times.columns
        if len(columns) == 1:
            return batch.cells(columns[0])
        parts = zip(*map(batch.text, columns), strict=True)
        return [" ".join(map(str.strip, cells)) for cells in parts]

    def _skip(self, row: Row) -> None:
        columns = self._columns
        if not any(row[1][column] for column in (*columns.times.columns, *columns.values)):
            return
        self._layout.check_not_another_header(row)
        where = f"line {row[0]}: {time_cell(row, columns.times.columns)[:40]!r}"
        self._source.tally("skipped rows with no readable time", where)
        self._untimed += 1
        if self._untimed > 10 + self._timed // 4:
            raise InputError(f"many times cannot be read, as on {where}; give --time-format")


def read_untimed(
    layout: Layout, batches: Iterable[RowBatch], columns: Columns, prefix: str, source: Source
) -> None:
    rate = source.required_rate(why_untimed(layout, source))
    origin_ns, counts = source.origin_ns, Counter[tuple[str, ...]]()
    blanks: list[RowBatch] = []
    for batch in batches:
        batch = batch.take(~_remarks(batch, layout, columns, source))
        # A row of bare separators is a missing sample, unless no data comes after it.
        filled = np.flatnonzero(np.any([cells != "" for cells in batch.columns], axis=0))
        end = filled[-1] + 1 if filled.size else 0
        ready, blanks = ([*blanks, batch.take(slice(end))], []) if end else ([], blanks)
        if sum(len(blank.lines) for blank in blanks) < _MOST_BLANKS:
            blanks.append(batch.take(slice(end, None)))
        for part in ready:
            for names, rows, values in read_channels(part, columns, source):
                start_ns = origin_ns + round(counts[names] * NS_PER_SECOND / rate)
                channels = tuple(prefix + name for name in names)
                source.catalogue.store(Packet(channels, start_ns, rate, values))
                counts[names] += len(rows)


def why_untimed(layout: Layout, source: Source) -> str:
    if sum(kind_of(heading) is Kind.STAMP for heading in layout.headings) > 2:
        return "its times run across the top, and must run down a column; or, to read it as it is"
    for column, (kind, cells) in enumerate(zip(layout.kinds, layout.sample, strict=True)):
        heading = layout.headings[column] or column + 1
        if (
            kind is Kind.TEXT
            and len(re.findall(r"\d+", cells[0])) > 2
            and not source.options.time_column
        ):
            return (
                f"times such as {cells[0]!r} need --time-column {heading!r} and --time-format; "
                "or, to ignore them"
            )
    return "it has no time column (--time-column names one)"


def _remarks(
    batch: RowBatch, layout: Layout, columns: Columns, source: Source
) -> NDArray[np.bool_]:
    """Without a time to go by, a total or another header has to be known by its words."""
    remarks = np.zeros(len(batch.lines), bool)
    texts = [batch.columns[c] for c in (0, columns.values[0]) if batch.columns[c].dtype == object]
    for index in sorted({i for cells in texts for i, c in enumerate(cells) if c[:1].isalpha()}):
        line, cells = row = batch.row(index)
        kinds = {kind_of(cells[column]) for column in columns.values}
        wordy = Kind.TEXT in kinds and Kind.NUMBER not in kinds and len(columns.values) > 1
        if wordy or _SUMMARY.match(cells[0]) or cells[0] == columns.names[0]:
            layout.check_not_another_header(row)
            source.tally("skipped rows of totals or text", f"line {line}: {cells[0][:40]!r}")
            remarks[index] = True
    return remarks
