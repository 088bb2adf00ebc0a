"""Files that hold several tables, one below another, as InfluxDB and the USGS write them.

Tables under the same header are one table. A header with other columns begins a new one.
"""

import csv
from collections.abc import Iterator, Sequence
from functools import partial
from itertools import groupby
from pathlib import Path
from tempfile import mkdtemp

from netcp_core.errors import InputError
from netcp_stream.files.tables import trim

from ..source import Source
from .grid import CellGrid, Row
from .layout import TIME_NAME, Kind, is_remark, kind_of

MAX_TABLES = 2000

_DATA = (Kind.NUMBER, Kind.STAMP)


def split_tables(grid: CellGrid, source: Source) -> list[CellGrid]:
    """A grid for each header. If there are several, their rows are sorted into scratch files."""
    header = _first_header(grid.first_rows())
    if not header or not any(table for table, _ in _by_table(grid, header)):
        return [grid]
    folder, count = Path(mkdtemp(dir=source.catalogue.scratch)), 0
    for table, rows in groupby(_by_table(grid, header), key=lambda pair: pair[0]):
        if (count := max(count, table + 1)) > MAX_TABLES:
            raise InputError(f"it holds more tables than the limit of {MAX_TABLES:,}")
        with (folder / str(table)).open("a", encoding="utf-8", newline="") as file:
            csv.writer(file).writerows([line, *cells] for _, (line, cells) in rows)
    return [
        CellGrid(
            partial(_stored, folder / str(n)), grid.separator, f"{grid.title or 'table'}{n + 1}"
        )
        for n in range(count)
    ]


def _first_header(rows: Sequence[Row]) -> Row | None:
    """The last header above the first row that has something under its time."""
    header = None
    for line, cells in rows:
        if _is_header(cells):
            header = line, cells
        elif header and not is_remark(cells):
            pairs = zip(header[1], cells, strict=False)
            if any(TIME_NAME.search(name) and kind_of(cell) in _DATA for name, cell in pairs):
                return header
    return None


def _by_table(grid: CellGrid, first: Row) -> Iterator[tuple[int, Row]]:
    """Each row, after the number of its table. A later header names the time as the first did."""
    times = {cell for cell in first[1] if TIME_NAME.search(cell)}
    tables, table = {tuple(trim(first[1])): 0}, 0
    for line, cells in grid.rows():
        if not times.isdisjoint(cells) and line > first[0] and _is_header(cells):
            table = tables.setdefault(tuple(trim(cells)), len(tables))
        yield table, (line, cells)


def _is_header(cells: Sequence[str]) -> bool:
    if is_remark(cells) or not any(map(TIME_NAME.search, cells)):
        return False
    return len(trim(cells)) > 1 and not any(kind_of(cell) in _DATA for cell in cells)


def _stored(path: Path) -> Iterator[Row]:
    with path.open(encoding="utf-8", newline="") as file:
        for line, *cells in csv.reader(file):
            yield int(line), cells
