"""Rows of cells, before anything is known of what they mean."""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

from netcp_core.errors import InputError
from netcp_stream.files.tables import WHITESPACE, find_separator, split_rows

from ..source import Source, read_lines

Row = tuple[int, list[str]]  # A line number, and that line's cells.

SAMPLE_ROWS = 1000

_SAMPLE_CHARACTERS = 2**21
_NAMED_SEPARATORS = {"tab": "\t", "\\t": "\t", "space": WHITESPACE}


class CellGrid(NamedTuple):
    """`rows()` reads afresh from the start. `title` tells it from the other grids of its file."""

    rows: Callable[[], Iterator[Row]]
    separator: str = ","
    title: str = ""

    def first_rows(self) -> list[Row]:
        """Enough to judge a table by."""
        rows, size = [], 0
        for row in self.rows():
            rows.append(row)
            size += sum(map(len, row[1])) + len(row[1])
            if len(rows) == SAMPLE_ROWS or size > _SAMPLE_CHARACTERS:
                break
        return rows


def text_grid(source: Source) -> CellGrid:
    lines = CellGrid(lambda: ((0, [line]) for line in read_lines(source))).first_rows()
    separator = _separator(source.options.delimiter, [line for _, (line,) in lines])
    return CellGrid(lambda: _with_defaults(split_rows(read_lines(source), separator)), separator)


def _separator(given: str | None, lines: Sequence[str]) -> str:
    if given is None:
        return find_separator(lines)
    separator = _NAMED_SEPARATORS.get(given.lower(), given)
    if len(separator) != 1 or separator in '"\r\n':
        raise InputError(f"--delimiter must be one character, 'tab' or 'space', not {given!r}")
    return separator


def _with_defaults(rows: Iterator[Row]) -> Iterator[Row]:
    """InfluxDB leaves a cell empty if it is what the `#default` row above the header says."""
    defaults: list[tuple[int, str]] = []
    for line, cells in rows:
        if cells and cells[0] == "#default":
            defaults = [(column, cell) for column, cell in enumerate(cells) if column and cell]
        elif defaults and cells and not cells[0] and any(cells):
            for column, cell in defaults:
                if column < len(cells):
                    cells[column] = cells[column] or cell
        yield line, cells
