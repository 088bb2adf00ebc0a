"""Finding the table in a text file, among titles, comments, units and blank rows."""

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from enum import Enum, auto
from itertools import islice

from netcp_core.errors import InputError
from netcp_stream.files.tables import WHITESPACE, find_separator, split_rows, trim

from ..catalogue import NotARecording, check_channel_count
from ..lines import read_lines
from ..source import Source
from .numbers import is_missing, is_number
from .stamps import split_stamp

Row = tuple[int, list[str]]  # A line number, and that line's cells.

TIME_NAME = re.compile(
    r"(?<![a-z])(date_?)?(time(_?stamp)?|date|epoch|unix|utc|ts|elapsed|sec(ond)?s?|millis|micros"
    r"|(uhr)?zeit(stempel)?|datum|fecha|hora|tiempo|heure|temps|horodatage|tijd|tid)(?![a-z])"
    r"|^x(_value|-axis)$"
    r"|^(?-i:t)($|[\s_(\[])|时间|時間|時刻|日時|время",
    re.IGNORECASE,
)

_SAMPLE_LINES = 1000
_SAMPLE_CHARACTERS = 2**21
_TYPED_ROWS = 60
_SETTINGS_ROWS = 40
_RULE = re.compile(r"[-=+|]*[-=]{3}[-=+|]*")
_COMMENT = ("#", "%", "//", "```")
_NAMED_SEPARATORS = {"tab": "\t", "\\t": "\t", "space": WHITESPACE}
_UNIT = re.compile(
    r"[(\[].*[)\]]|.*[°%/²³].*|-|[kmµμunhMG]?(s|V|A|W|g|m|Hz|Pa|bar|N|Nm|l|Wh)|[CFK]|[Dd]eg ?[CF]?"
    r"|sec|seconds|min|h|rpm|psi|ppm|counts?|dB|UTC|volts?|units?"
)


class Kind(Enum):
    MISSING = auto()
    NUMBER = auto()
    STAMP = auto()
    TEXT = auto()


@dataclass(frozen=True, slots=True)
class Layout:
    """A column with no heading has an empty one. `sample` is the first rows of data, by column."""

    separator: str
    first_line: int
    headings: list[str]
    units: list[str]
    kinds: list[Kind]
    sample: list[tuple[str, ...]]

    def rows(self, source: Source) -> Iterator[Row]:
        """The rows of data, read afresh from the file, with their cells not yet trimmed."""
        for line, cells in split_rows(read_lines(source), self.separator):
            # In a lone column, "" is a missing sample. Among several it is a line of spaces.
            spaces = cells == [""] and len(self.headings) > 1
            if line >= self.first_line and not spaces and not _is_blank_or_comment(cells):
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
    return Kind.STAMP if split_stamp(cell) else Kind.TEXT


def find_layout(source: Source) -> Layout:
    lines = first_lines(source)
    separator = choose_separator(source.options.delimiter, lines)
    rows = [(line, trim(cells)) for line, cells in split_rows(lines, separator)]
    filled = [row for row in rows if not _is_blank_or_comment(row[1])]
    kinds = _column_kinds([cells for _, cells in filled[len(filled) // 2 :]])
    start = next((at for at, (_, cells) in enumerate(filled) if _is_data(cells, kinds)), None)
    if start is None:
        raise NotARecording("holds no rows of numbers")
    start += _rows_of_settings([cells for _, cells in filled[start:]], kinds)
    if _is_numbered_header(filled[start][1], filled[start + 1 :]):
        start += 1
    above = [row for row in rows if row[0] < filled[start][0] and row[1]]
    body = [cells for _, cells in filled[start:]]
    headings, units, header_line = _read_header(above, body, kinds, separator, source)
    # Samples that are missing at the very start still take up their time.
    while start and filled[start - 1][0] > header_line and _is_all_missing(filled[start - 1][1]):
        start -= 1
    width = max(len(kinds), len(headings))
    check_channel_count(width - 1)
    sample = list(zip(*(_pad(cells, width) for cells in body if len(cells) <= width), strict=True))
    kinds += [Kind.MISSING] * (width - len(kinds))
    for column in (column for column, kind in enumerate(kinds) if kind is Kind.MISSING):
        kinds[column] = _commonest_kind(sample[column])  # It may end before the others do.
    return Layout(
        separator, filled[start][0], _pad(headings, width), _pad(units, width), kinds, sample
    )


def first_lines(source: Source) -> list[str]:
    lines, size = [], 0
    for line in islice(read_lines(source), _SAMPLE_LINES):
        lines.append(line)
        size += len(line)
        if size > _SAMPLE_CHARACTERS:
            break
    return lines


def choose_separator(given: str | None, lines: Sequence[str]) -> str:
    if given is None:
        return find_separator(lines)
    separator = _NAMED_SEPARATORS.get(given.lower(), given)
    if len(separator) != 1 or separator in '"\r\n':
        raise InputError(f"--delimiter must be one character, 'tab' or 'space', not {given!r}")
    return separator


def _is_blank_or_comment(cells: Sequence[str]) -> bool:
    if not cells or (len(cells) == 1 and cells[0].isspace()):
        return True
    return cells[0].startswith(_COMMENT) and not re.fullmatch(r"#[A-Z/0]+[!?]?", cells[0])


def _column_kinds(rows: Sequence[list[str]]) -> list[Kind]:
    """What each column mostly holds. A few rows that are too long do not widen the table."""
    lengths = sorted(map(len, rows))
    width = lengths[len(lengths) * 9 // 10] if rows else 0
    check_channel_count(width - 1)
    return [_commonest_kind([cells[c] for cells in rows if c < len(cells)]) for c in range(width)]


def _commonest_kind(column: Sequence[str]) -> Kind:
    cells = [cell for cell in column if cell]
    counts = Counter(map(kind_of, cells[:: 1 + len(cells) // _TYPED_ROWS]))
    del counts[Kind.MISSING]
    return max(Kind, key=counts.__getitem__) if counts else Kind.MISSING


def _is_data(cells: Sequence[str], kinds: Sequence[Kind]) -> bool:
    """A row of data has a number, its times where the others do, and little text in their place."""
    pairs = zip(kinds, _pad(cells, len(kinds)), strict=False)
    typed = [(kind, kind_of(cell)) for kind, cell in pairs if kind in (Kind.NUMBER, Kind.STAMP)]
    found = Counter(found for _, found in typed)
    stamps = [found for kind, found in typed if kind is Kind.STAMP]
    if stamps:
        return Kind.STAMP in stamps and found[Kind.NUMBER] >= max(found[Kind.TEXT], 1)
    if not typed or (typed[0][1] is Kind.TEXT and not re.search(r"\d", "".join(cells[:1]))):
        return False  # Such as `time,101,102`, a header that numbers its channels.
    return found[Kind.NUMBER] > found[Kind.TEXT]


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
    names = {cell for cell in cells if kind_of(cell) is Kind.TEXT}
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
