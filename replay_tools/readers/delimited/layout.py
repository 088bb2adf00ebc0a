"""Pick the tables in a grid, among titles, comments, units and blank rows.

A file may hold several, one below another, as InfluxDB and the USGS write them. Tables under the
same header are one table, and a header with other columns begins a new one.
"""

import csv
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from enum import Enum, auto
from functools import partial
from itertools import groupby
from pathlib import Path
from tempfile import mkdtemp

from netcp_core.errors import InputError
from netcp_stream.files.stamps import split_stamp
from netcp_stream.files.tables import WHITESPACE, is_comment, trim
from netcp_stream.files.values import is_missing, is_number, is_state

from ...catalogue import NotARecording, check_channel_count
from ..source import Source
from .grid import CellGrid, Row

TIME_NAME = re.compile(
    r"(?<![a-z])(date_?)?(time(_?stamp)?|date|epoch|unix|utc|ts|elapsed|sec(ond)?s?|millis|micros"
    r"|(uhr)?zeit(stempel)?|datum|fecha|hora|tiempo|heure|temps|horodatage|tijd|tid)(?![a-z])"
    r"|^x(_value|-axis)$"
    r"|^(?-i:t)($|[\s_(\[])|时间|時間|時刻|日時|время",
    re.IGNORECASE,
)

_TYPED_CELLS = 60
_SETTINGS_ROWS = 40
_RULE = re.compile(r"[-=+|]*[-=]{3}[-=+|]*")
_COMMENT = ("#", "%", "//", "```")
_UNIT = re.compile(
    r"[(\[].*[)\]]|.*[°%/²³].*|-|[kmµμunhMG]?(s|V|A|W|g|m|Hz|Pa|bar|N|Nm|l|Wh)|[CFK]|[Dd]eg ?[CF]?"
    r"|sec|seconds|min|h|rpm|psi|ppm|counts?|dB|UTC|volts?|units?"
)

MAX_TABLES = 2000


class Kind(Enum):
    MISSING = auto()
    NUMBER = auto()
    STAMP = auto()
    TEXT = auto()
    STATE = auto()  # Such as ON and OFF.


@dataclass(frozen=True, slots=True)
class Layout:
    """A column with no heading has an empty one. `sample` is the first rows of data, by column."""

    grid: CellGrid
    first_line: int
    headings: list[str]
    units: list[str]
    kinds: list[Kind]
    sample: list[tuple[str, ...]]

    def rows(self) -> Iterator[Row]:
        """The rows from the first of data, read afresh, with their cells not yet trimmed."""
        for line, cells in self.grid.rows():
            # A line of spaces is a missing sample only if the table has one column.
            spaces = cells == [""] and len(self.headings) > 1
            if line >= self.first_line and not spaces and not _is_blank(cells):
                yield line, cells

    def name(self, column: int) -> str:
        return self.headings[column] or f"column{column + 1}"

    def check_not_another_header(self, row: Row) -> None:
        """Files that were joined repeat their header, which is harmless only if it is the same."""
        ours, theirs = trim(self.headings), [" ".join(cell.split()) for cell in trim(row[1])]
        shared = set(filter(None, ours)) & set(theirs)
        if theirs != ours and len(shared) > 1 and Kind.NUMBER not in map(kind_of, theirs):
            raise InputError(f"line {row[0]} begins a table of other columns; split the file there")


def kind_of(cell: str) -> Kind:
    if is_missing(cell) or cell.startswith("#"):  # Spreadsheets write errors as #N/A, #DIV/0!...
        return Kind.MISSING
    if is_number(cell):
        return Kind.NUMBER
    return Kind.STAMP if split_stamp(cell) else Kind.STATE if is_state(cell) else Kind.TEXT


def column_kind(column: Sequence[str]) -> Kind:
    """What a column mostly holds. Among other words, `off` is only a word."""
    rows = Counter(filter(None, column))
    kinds = {cell: kind_of(cell) for cell in list(rows)[:: 1 + len(rows) // _TYPED_CELLS]}
    variety = Counter(kinds.values())
    if variety[Kind.NUMBER] > variety[Kind.TEXT] + variety[Kind.STATE] + variety[Kind.STAMP]:
        return Kind.NUMBER  # A word that stands for no value is one word, however common.
    counts = Counter(kind for cell, kind in kinds.items() for _ in range(rows[cell]))
    del counts[Kind.MISSING]
    if 10 * counts[Kind.TEXT] > counts[Kind.STATE]:
        counts[Kind.TEXT] += counts.pop(Kind.STATE, 0)
    return max(Kind, key=counts.__getitem__) if counts else Kind.MISSING


def is_remark(cells: Sequence[str]) -> bool:
    return bool(cells) and is_comment(cells[0], _COMMENT)


def find_layout(grid: CellGrid, source: Source) -> Layout:
    rows = [(line, trim(cells)) for line, cells in grid.first_rows()]
    filled = [row for row in rows if row[1] and not is_remark(row[1])]
    kinds = _column_kinds([cells for _, cells in filled[len(filled) // 2 :]])
    start = _first_data(filled, kinds)
    above = [row for row in rows if row[0] < filled[start][0] and row[1]]
    body = [cells for _, cells in filled[start:] if _is_dated(cells, kinds) is not False]
    headings, units, header_line = _read_header(above, body, kinds, grid.separator, source)
    # Samples that are missing at the very start still take up their time.
    while start and filled[start - 1][0] > header_line and _is_all_missing(filled[start - 1][1]):
        start -= 1
    width = max(len(kinds), len(headings))
    check_channel_count(width - 1)
    sample = list(zip(*(_pad(cells, width) for cells in body if len(cells) <= width), strict=True))
    kinds += [Kind.MISSING] * (width - len(kinds))
    for column in (c for c, kind in enumerate(kinds) if kind in (Kind.MISSING, Kind.TEXT)):
        kinds[column] = column_kind(sample[column])  # Its values may end before the others do.
    return Layout(grid, filled[start][0], _pad(headings, width), _pad(units, width), kinds, sample)


def _first_data(rows: Sequence[Row], kinds: Sequence[Kind]) -> int:
    start = next((at for at, (_, cells) in enumerate(rows) if _is_data(cells, kinds)), None)
    if start is not None and _heads_states(rows[start][1], rows[start + 1 :], kinds):
        start += 1
    if start is None or start == len(rows):
        raise NotARecording("holds no rows of numbers")
    start += _rows_of_settings([cells for _, cells in rows[start:]], kinds)
    if _is_numbered_header(rows[start][1], rows[start + 1 :]):
        return start + 1
    # Under a header, rows with a time are data even if they have only words for values.
    top = start
    while top and _has_time(rows[top - 1][1], kinds):
        top -= 1
    return top if top and len(rows[top - 1][1]) > 1 else start


def _is_blank(cells: Sequence[str]) -> bool:
    return not cells or (len(cells) == 1 and cells[0].isspace())


def _is_dated(cells: Sequence[str], kinds: Sequence[Kind]) -> bool | None:
    """Whether a row has a time where the others do, or None if they have none."""
    if Kind.STAMP not in kinds:
        return None
    pairs = zip(kinds, cells, strict=False)
    return any(kind is Kind.STAMP and split_stamp(cell) for kind, cell in pairs)


def _has_time(cells: Sequence[str], kinds: Sequence[Kind]) -> bool:
    """With no written times, the first column of numbers is the likeliest to hold them."""
    if Kind.STAMP in kinds or Kind.NUMBER not in kinds:
        return bool(_is_dated(cells, kinds))
    return len(cells) >= len(kinds) and is_number(cells[kinds.index(Kind.NUMBER)])


def _column_kinds(rows: Sequence[list[str]]) -> list[Kind]:
    """What each column mostly holds. A few rows that are too long do not widen the table."""
    lengths = sorted(map(len, rows))
    width = lengths[len(lengths) * 9 // 10] if rows else 0
    check_channel_count(width - 1)
    return [column_kind([cells[c] for cells in rows if c < len(cells)]) for c in range(width)]


def _is_data(cells: Sequence[str], kinds: Sequence[Kind]) -> bool:
    """A row of data has a value, its times where the others do, and little text in their place."""
    pairs = zip(kinds, _pad(cells, len(kinds)), strict=False)
    typed = [_as_value(kind, cell) for kind, cell in pairs if kind not in (Kind.TEXT, Kind.MISSING)]
    found = Counter(typed)
    if (dated := _is_dated(cells, kinds)) is not None:
        wordy = Kind.NUMBER not in kinds and Kind.STATE not in kinds and Kind.TEXT in kinds
        return dated and (wordy or found[Kind.NUMBER] >= max(found[Kind.TEXT], 1))
    if not typed or (typed[0] is Kind.TEXT and not re.search(r"\d", "".join(cells[:1]))):
        return False  # Such as `time,101,102`, a header that numbers its channels.
    return found[Kind.NUMBER] > found[Kind.TEXT]


def _as_value(column: Kind, cell: str) -> Kind:
    """`open` is a value in a column of states, and a heading above one of numbers."""
    if (kind := kind_of(cell)) is not Kind.STATE:
        return kind
    return Kind.NUMBER if column is Kind.STATE else Kind.TEXT


def _rows_of_settings(rows: Sequence[list[str]], kinds: Sequence[Kind]) -> int:
    """How many rows come before the real data, if a setting such as `X0,0,0` passed for it."""
    if not any(kind_of(cell) is Kind.TEXT for cell in rows[0][:1]) or kinds[0] is Kind.TEXT:
        return 0
    for at, cells in enumerate(rows[:_SETTINGS_ROWS]):
        if _is_data(cells, kinds) and kind_of(cells[0]) is not Kind.TEXT:
            return at if any(not _is_data(above, kinds) for above in rows[:at]) else 0
    return 0


def _is_numbered_header(cells: Sequence[str], below: Sequence[Row]) -> bool:
    """pandas heads unnamed columns 0, 1, 2..."""
    numbers = [cell for cell in cells if cell]
    counting = len(numbers) > 1 and numbers == [str(index) for index in range(len(numbers))]
    return counting and bool(below) and not all(cell.isdigit() for cell in below[0][1])


def _heads_states(cells: Sequence[str], below: Sequence[Row], kinds: Sequence[Kind]) -> bool:
    """Whether a row of words such as `running` is the header, since no row below repeats them."""
    if Kind.NUMBER in kinds or Kind.STAMP in kinds:
        return False
    words = {cell for cell in cells if is_state(cell)}
    return all(words.isdisjoint(row) for _, row in below)


def _is_all_missing(cells: Sequence[str]) -> bool:
    return "-" not in cells and all(kind_of(cell) is Kind.MISSING for cell in cells)


def _read_header(
    above: list[Row], body: list[list[str]], kinds: list[Kind], separator: str, source: Source
) -> tuple[list[str], list[str], int]:
    """The headings, the units, and the header's line, which is 0 if there is no header."""
    rows = {
        line: _uncommented(cells, separator)
        for line, cells in above
        if not _is_all_missing(cells) and not _RULE.fullmatch("".join(cells))
    }
    wide = {line: cells for line, cells in rows.items() if len(cells) >= len(kinds)}
    if rows and not wide and not above[-1][1][0].startswith(_COMMENT):
        last = max(rows)
        wide = _complete_header(last, rows[last], body, kinds, separator)
    line = max(wide, key=lambda line: (_header_rank(wide[line]), line), default=0)
    if not line:
        source.note("it has no header, so its columns are named by number")
    if skipped := [at for at in rows if at != line]:
        source.tally("skipped lines of titles or units", f"line {skipped[0]}", len(skipped))
    units = next((cells for at, cells in rows.items() if at > line and _is_units(cells)), [])
    return [" ".join(heading.split()) for heading in wide.get(line, [])], units, line


def _complete_header(
    line: int, cells: list[str], body: Sequence[list[str]], kinds: Sequence[Kind], separator: str
) -> dict[int, list[str]]:
    """What to make of a last line above the data that has too few cells: {} if it is a title."""
    width = len(kinds)
    if len(cells) == width - 1 > 1:
        # R gives its row names no heading, and a space splits one heading's date and time in two.
        counted = [row[0] for row in body[:9] if row] == [str(n + 1) for n in range(len(body[:9]))]
        if counted or kinds[0] is Kind.TEXT or kinds[0] is kinds[1] is Kind.STAMP:
            return {line: ["", *cells]}
    split_numbers = separator == "," and all(row[-1].isdigit() for row in body if row)
    if 2 * len(cells) > width or (split_numbers and 2 * len(cells) == width):
        advice = "; if its commas are decimal marks, use semicolons (--delimiter ';')"
        raise InputError(
            f"line {line} names {len(cells)} columns, but the rows below have {width} cells"
            + advice * split_numbers
        )
    return {}


def _header_rank(cells: Sequence[str]) -> tuple[bool, bool, int]:
    """The header is mostly filled, names the time, and has the most names that are not units."""
    names = {cell for cell in cells if kind_of(cell) in (Kind.TEXT, Kind.STATE)}
    names -= {*cells} if cells and cells[0].lower().startswith("descri") else set()
    named_time = any(TIME_NAME.search(name) for name in names) and not _is_units(cells)
    return 2 * sum(map(bool, cells)) > len(cells), named_time, sum(not _is_unit(n) for n in names)


def _is_units(cells: Sequence[str]) -> bool:
    filled = [cell for cell in cells if cell]
    return 2 * sum(map(_is_unit, filled)) >= len(filled) > 0


def _is_unit(cell: str) -> bool:
    return len(cell) < 10 and _UNIT.fullmatch(cell) is not None


def _uncommented(cells: list[str], separator: str) -> list[str]:
    """NumPy writes its header as a comment. A lone `#` before a comma heads the row numbers."""
    if not cells[0].startswith(("#", "%")) or (len(cells[0]) == 1 and separator != WHITESPACE):
        return cells
    first = cells[0].lstrip("#% ")
    return [first, *cells[1:]] if first else cells[1:]


def _pad(cells: Sequence[str], width: int) -> list[str]:
    return [*cells, *[""] * (width - len(cells))]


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
