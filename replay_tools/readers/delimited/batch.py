"""A few thousand rows of a table, held by column."""

from collections.abc import Iterator, Sequence
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from netcp_core.errors import InputError
from netcp_stream.files.spreadsheets import cell_text

from ..source import Source
from .grid import Row
from .layout import Layout, is_remark

Cells = Sequence[str] | NDArray[Any]  # Text; or numbers or datetime64, from a file that has types.

BATCH_CELLS = 2**17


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
