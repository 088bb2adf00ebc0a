"""A few thousand rows of a table, held by column, and each channel's values in them."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from netcp_core.errors import InputError
from netcp_stream.files.quality import QualityCodes
from netcp_stream.files.tables import cell_text
from netcp_stream.files.values import choose_unit, clean_name, factors_to, may_be_code

from ..source import Source
from .columns import Columns, quality_words
from .grid import Row
from .layout import Layout, is_remark
from .series import Values

Cells = Sequence[str] | NDArray[Any]  # Text; or numbers or datetime64, from a file that has types.

BATCH_CELLS = 2**17

Group = tuple[tuple[str, ...], NDArray[np.intp], Values]  # Channels, their rows, their values.


class RowBatch(NamedTuple):
    """A column of text is an array of objects."""

    lines: NDArray[np.int64]
    columns: list[NDArray[Any]]

    @classmethod
    def of(cls, rows: Sequence[Row], width: int) -> "RowBatch":
        cells = np.array([cells for _, cells in rows], object).reshape(len(rows), width)
        return cls(np.array([line for line, _ in rows], np.int64), list(cells.T))

    def take(self, rows: NDArray[Any] | slice) -> "RowBatch":
        return RowBatch(self.lines[rows], [cells[rows] for cells in self.columns])

    def cells(self, column: int) -> Cells:
        cells = self.columns[column]
        return cells.tolist() if cells.dtype == object else cells

    def text(self, column: int) -> list[str]:
        cells = self.columns[column]
        if cells.dtype == object:
            return list(cells)
        kinds, which = np.unique(cells, return_inverse=True)
        if cells.dtype.kind == "M":
            texts = np.datetime_as_string(kinds).tolist()
        else:
            texts = list(map(cell_text, kinds.tolist()))
        return list(np.array(["" if t in ("nan", "NaT") else t for t in texts], object)[which])

    def row(self, index: int) -> Row:
        one = self.take(slice(index, index + 1))
        return int(one.lines[0]), [one.text(column)[0] for column in range(len(self.columns))]


def batch_rows(width: int) -> int:
    return max(16, BATCH_CELLS // width)


def read_batches(layout: Layout, source: Source) -> Iterator[RowBatch]:
    """The rows of a table of text, each made as long as the header."""
    width, rows = len(layout.headings), layout.rows()
    while batch := list(islice(rows, batch_rows(width))):
        kept, long = [], 0
        for line, cells in batch:
            if is_remark(cells):
                source.tally("skipped comments among the rows", f"line {line}: {cells[0][:40]!r}")
            elif cells == layout.headings:
                source.tally("skipped repeats of the header", f"line {line}")
            elif len(cells) == width:
                kept.append((line, cells))
            elif "".join(cells[width:]).strip():
                # One cell too many, such as a decimal comma, moves all those after it.
                source.tally("skipped rows with more cells than the header", f"line {line}")
                long += 1
            else:
                kept.append((line, (cells + [""] * width)[:width]))
        if long > 10 + len(batch) // 4:
            raise InputError(
                f"many rows have more cells than its {width} columns; check --delimiter"
            )
        if kept:
            yield RowBatch.of(kept, width)


def read_channels(batch: RowBatch, columns: Columns, source: Source) -> Iterator[Group]:
    """The values of each set of channels that has rows of its own. A wide table has one set."""
    if not batch.lines.size:
        return
    values, units = _read_values(batch, columns, source)
    for names, rows in _by_channel(batch, columns).items():
        own = values[:, rows] if columns.keys else values
        for index, cells in units.items():
            own[index] *= _factors(names[index], cells[rows].tolist(), columns.title, source)
        yield names, rows, own


def _read_values(
    batch: RowBatch, columns: Columns, source: Source
) -> tuple[Values, dict[int, NDArray[np.object_]]]:
    """The values as they are written, and each one's unit for the columns that have any."""
    values, units = np.empty((len(columns.values), len(batch.lines))), {}
    for index, (column, name) in enumerate(zip(columns.values, columns.names, strict=True)):
        try:
            values[index], unreadable, own = columns.numbers[column].measure(batch.cells(column))
        except InputError as error:
            raise InputError(f"in the column {name!r}, {error}") from None
        if own or columns.unit is not None:
            units[index] = np.array(own or batch.text(columns.unit or 0), object)
        if unreadable:
            line, cell = batch.lines[unreadable[0]], batch.columns[column][unreadable[0]]
            where = f"line {line}, {name!r}: {cell[:40]!r}"
            source.tally("cells that are not numbers, taken as missing", where, len(unreadable))
        if bad := _marked_bad(batch, columns.qualities.get(column, {})):
            values[index, bad] = np.nan
            where = f"line {batch.lines[bad[0]]}"
            source.tally("values of bad quality, taken as missing", where, len(bad))
    values[np.isin(values, source.options.missing)] = np.nan
    _note_codes(values, columns.names, source)
    if (missing := np.argwhere(~np.isfinite(values.T))).size:
        where = f"line {batch.lines[missing[0, 0]]}, {columns.names[missing[0, 1]]!r}"
        source.tally("missing or infinite values", where, len(missing))
    for index, cells in units.items():
        cells[np.isnan(values[index])] = None
    return values, units


def _marked_bad(batch: RowBatch, qualities: Mapping[int, QualityCodes]) -> list[int]:
    rows: set[int] = set()
    for column, codes in qualities.items():
        words = quality_words(cells := batch.text(column), codes)
        rows.update(at for at, cell in enumerate(cells) if words[cell].startswith("bad"))
    return sorted(rows)


def _by_channel(batch: RowBatch, columns: Columns) -> dict[tuple[str, ...], NDArray[np.intp]]:
    if not columns.keys:
        return {tuple(columns.names): np.arange(len(batch.lines))}
    written, groups = defaultdict(list), defaultdict[str, list[int]](list)
    for index, cells in enumerate(zip(*map(batch.text, columns.keys), strict=True)):
        written[cells].append(index)
    for cells, rows in written.items():
        groups[".".join(map(clean_name, cells)).rstrip(".") or "unnamed"] += rows
    suffixes = [f".{name}" for name in columns.names] if len(columns.names) > 1 else [""]
    return {tuple(key + end for end in suffixes): np.sort(rows) for key, rows in groups.items()}


def _factors(
    name: str, units: Sequence[str | None], title: str, source: Source
) -> NDArray[np.float64]:
    """What brings each value to the unit that its channel began with, in this file or another."""
    shown = [unit for unit in units if unit is not None]
    if not shown:
        return np.ones(len(units))
    known = source.catalogue.units.get((title, name))
    unit = known or choose_unit(shown if known is None else ["", *shown])
    source.catalogue.units[title, name] = unit
    filled = [unit if own is None else own for own in units]
    factors = factors_to(unit, filled)
    if (strange := np.flatnonzero(np.isnan(factors))).size:
        where = f"{name!r}: {filled[strange[0]]} among {unit}"
        source.tally("values in another kind of unit, taken as missing", where, strange.size)
    if (scaled := np.flatnonzero(np.isfinite(factors) & (factors != 1))).size:
        where = f"{name!r}: {filled[scaled[0]] or 'none'} to {unit or 'none'}"
        source.tally("values converted to their channel's unit", where, scaled.size)
    return factors


def _note_codes(values: Values, names: Sequence[str], source: Source) -> None:
    """The engine takes such codes out, as it does in live data. This only tells of them."""
    written = may_be_code(values)
    for row in np.flatnonzero(written.any(axis=1)).tolist():
        others = values[row, ~written[row] & np.isfinite(values[row])]
        for code in np.unique(values[row, written[row]]) if others.size else ():
            if np.abs(others - code).min() > max(np.ptp(others), abs(code) / 2):
                source.note(f"{code:.10g} in {names[row]!r} seems to be a code for no value")
