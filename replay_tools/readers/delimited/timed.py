"""The rows of a table that has times, gathered a batch at a time into each channel's series."""

from collections import Counter
from collections.abc import Mapping, Sequence

import numpy as np

from netcp_core.errors import InputError

from ..catalogue import Spool
from ..source import Source
from .cells import by_channel, read_values
from .clocks import NO_TIME, Clock, NumberClock, Times, WrittenClock, compact_format
from .columns import Columns
from .layout import Kind, Layout, Row
from .numbers import NumberColumn
from .series import Series
from .time_columns import TimeColumns


class TimedRows:
    """The channels of one time column. Nothing reaches the catalogue until `finish`."""

    def __init__(self, layout: Layout, columns: Columns, source: Source, spool: Spool) -> None:
        self._layout, self._columns, self._source, self._spool = layout, columns, source, spool
        self._clock = choose_clock(layout, columns.times, columns.numbers, source)
        self._series: dict[tuple[str, ...], Series] = {}
        self._timed = self._untimed = 0
        self._latest: dict[tuple[str, ...], tuple[int, list[str]]] = {}
        self._label_changes: Counter[tuple[int, bool]] = Counter()

    def add(self, batch: Sequence[Row]) -> None:
        columns = self._columns
        used = [*columns.times.columns, *columns.values]
        rows = [row for row in batch if any(row[1][column] for column in used)]
        if not rows:
            return
        times = self._read_times(rows)
        rows = [row for row, time in zip(rows, times.tolist(), strict=True) if time != NO_TIME]
        times, values = times[times != NO_TIME], read_values(rows, columns, self._source)
        for names, indices in by_channel(rows, columns).items():
            if names not in self._series:
                self._series[names] = Series(names, self._source, self._spool, self._clock.local)
            self._series[names].append(times[indices], values[:, indices])
            for index in indices if columns.labels else ():
                self._watch_labels(names, int(times[index]), rows[index][1])

    def hidden_keys(self) -> list[int]:
        """Text columns that change only where time starts over, as in a file sorted by channel."""
        changes = self._label_changes
        found = [c for c in self._columns.labels if changes[c, True] > 4 * changes[c, False]]
        return sorted(found, key=lambda column: -changes[column, True])[:1]

    def finish(self) -> None:
        for series in self._series.values():
            series.finish()

    def _watch_labels(self, names: tuple[str, ...], time_ns: int, cells: list[str]) -> None:
        last_ns, last = self._latest.get(names, (time_ns, cells))
        self._latest[names] = time_ns, cells
        for column in self._columns.labels:
            if cells[column] != last[column]:
                self._label_changes[column, time_ns < last_ns] += 1

    def _read_times(self, rows: Sequence[Row]) -> Times:
        cells = [time_cell(row, self._columns.times.columns) for row in rows]
        times = self._clock.read(cells)
        if (bad := np.flatnonzero(times == NO_TIME)).size:
            for index in bad:
                self._layout.check_not_another_header(rows[int(index)])
            where = f"line {rows[bad[0]][0]}: {cells[bad[0]][:40]!r}"
            self._source.tally("skipped rows with no readable time", where, bad.size)
        self._timed, self._untimed = self._timed + len(rows) - bad.size, self._untimed + bad.size
        if self._untimed > 10 + self._timed // 4:
            raise InputError(f"many times cannot be read, as on {where}; give --time-format")
        if (column := self._columns.times.millis) is not None:
            millis = self._columns.numbers[column].read([row[column] for _, row in rows])[0]
            usable = (times != NO_TIME) & (millis >= 0) & (millis < 1000)
            times[usable] += np.rint(millis[usable] * 10**6).astype(np.int64)
        return times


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
    rows = (row for row in layout.rows(source) if len(row[1]) > max(columns))
    return WrittenClock(source, (time_cell(row, columns) for row in rows), pattern)
