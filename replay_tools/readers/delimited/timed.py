"""The rows of a table that has times, gathered a batch at a time into each channel's series."""

from collections.abc import Mapping, Sequence

import numpy as np

from netcp_core.errors import InputError

from ...catalogue import Spool, check_channel_count
from ..source import Source
from .batch import Cells, RowBatch
from .cells import read_channels
from .clocks import Clock, NumberClock, WrittenClock, compact_format
from .columns import Columns
from .grid import Row
from .keys import LabelWatch
from .layout import Kind, Layout
from .numbers import NumberColumn
from .sampling import Times
from .series import Series
from .time_columns import TimeColumns, says_utc
from .zones import NO_TIME, ZoneColumn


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
                self.labels.add(names, own, [batch.columns[c][rows] for c in columns.labels])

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


def time_cell(row: Row, columns: Sequence[int]) -> str:
    first, *others = columns
    return " ".join(row[1][c].strip() for c in (first, *others)) if others else row[1][first]


def choose_clock(
    layout: Layout, times: TimeColumns, numbers: Mapping[int, NumberColumn], source: Source
) -> Clock:
    (columns, pattern, _), first = times, times.columns[0]
    if not pattern and len(columns) == 1 and layout.kinds[first] is Kind.NUMBER:
        pattern = None if source.options.time_unit else compact_format(layout.sample[first])
        if not pattern:
            heading = f"{layout.headings[first]} {layout.units[first]}".strip()
            return NumberClock(source, heading, numbers[first], layout.sample[first])
    source.take_zone_from(" ".join(layout.headings[c] + " " + layout.units[c] for c in columns))
    rows = (row for row in layout.rows() if len(row[1]) > max(columns))
    return WrittenClock(source, (time_cell(row, columns) for row in rows), pattern)
