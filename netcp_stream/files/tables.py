"""Rows of cells, from delimited text or from a workbook (xlsx, xls, xlsb or ods)."""

import csv
import logging
import re
import zipfile
from collections import Counter
from collections.abc import Collection, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import date, time, timedelta
from pathlib import Path
from typing import Any, NamedTuple

from netcp_core.errors import InputError

from .columns import count_roles, find_header, split_heading
from .extras import import_extra
from .text import read_head, read_text
from .values import COMMA, NumberColumn, is_number, marks_shown, split_unit

WHITESPACE = " "

_DECLARED_SEPARATOR = re.compile(r'"?sep=(.)"?\s*$', re.IGNORECASE)
_TOTAL = re.compile(r"((grand )?totals?|sum(me)?|count|average|mean):?", re.IGNORECASE)
_UNIT_CELL = re.compile(r"[(\[].*[)\]]|[kcm]?m(/s2?)?|ft|deg(rees)?|°[nsew]?|-?", re.IGNORECASE)
_SAMPLE_LINES = 500
# What spreadsheets show in a cell that failed, in several languages: #N/A, #DIV/0!, #WERT!.
_ERROR_CELL = re.compile(r"#(N/[ADB]|NV|Н/Д|[¡¿]?[A-ZÀ-ÞА-Я][A-ZÀ-ÞА-Я/0]+[!?])(?!\w)")

_log = logging.getLogger(__name__)

MAX_UNPACKED_BYTES = 2**30  # A sheet is held whole, at about the size of its XML.

_OLD_OFFICE = b"\xd0\xcf\x11\xe0"
_MARKS = (b"xl/", b"[Content_Types].xml", b"opendocument.spreadsheet")
_THREE_DECIMALS = re.compile(r"-?[1-9]\d{0,2}\.\d{3}")


class TextTable(NamedTuple):
    """Trimmed cells. Every row is as long as the header, which has taken in any row of units."""

    header: list[str]
    rows: list[list[str]]
    separator: str = ","


def find_separator(lines: Sequence[str]) -> str:
    """The separator that splits the most lines into the same number of cells.

    A comma loses ties, because it may be a decimal mark. Whitespace is the last resort.
    """
    lines = [line for line in lines[:_SAMPLE_LINES] if line.strip()]
    if lines and (declared := _DECLARED_SEPARATOR.match(lines[0])):
        return declared[1]
    lines = [line for line in lines if not is_comment(line)]
    agreeing = {separator: _agreeing_lines(lines, separator) for separator in "\t;|,"}
    best = max(agreeing, key=agreeing.__getitem__)
    spaced = _agreeing_lines(lines, WHITESPACE)
    if spaced > 2 * agreeing[best] and 2 * spaced > len(lines):
        return WHITESPACE
    return best if agreeing[best] else ","


def split_rows(lines: Iterable[str], separator: str) -> Iterator[tuple[int, list[str]]]:
    """Each row's cells, with the number of the line that it ends on."""
    if separator == WHITESPACE:
        lines = (line.replace("\t", " ").strip() for line in lines)
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    swallowed_row = re.compile(rf"\n[+-]?\d[^\n]*{re.escape(separator)}")
    line = 0
    try:
        for cells in reader:
            if reader.line_num > line + 2 and len(swallowed_row.findall("".join(cells))) > 1:
                raise csv.Error("a cell runs over the rows below it")
            line = reader.line_num
            yield line, cells
    except csv.Error as error:
        raise InputError(f"line {line + 1}: {error}; is a quote left open?") from None


def read_table(path: str | Path, roles: Collection[str]) -> TextTable:
    """A small CSV file or spreadsheet, without its titles, comments and blank rows.

    Its header is the row that names the most of `roles`.
    """
    text = None if is_workbook(read_head(path)) else read_text(path)
    try:
        if text is None:
            return _table_in(_sheet_rows(Path(path), roles), ",", path, roles)
        separator = find_separator(lines := text.splitlines(keepends=True))
        return _table_in(split_rows(lines, separator), separator, path, roles)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def number_column(cells: Iterable[str], separator: str) -> NumberColumn:
    """Where commas part the cells, a point marks decimals unless some cell shows otherwise."""
    marks = marks_shown(split_unit(cell)[0] for cell in cells)
    mark = marks.pop() if len(marks) == 1 else None
    remedy = "write thousands with nothing, or add a 0 to decimals"
    return NumberColumn(mark, plain_points=separator == COMMA, remedy=remedy)


def is_comment(text: str, marks: tuple[str, ...] = ("#", "```")) -> bool:
    """`text` is a line, or its first cell."""
    return text.startswith(marks) and not is_error_cell(text)


def is_total(cell: str) -> bool:
    """Whether a row with this label sums up those above it."""
    return bool(_TOTAL.fullmatch(cell))


def is_error_cell(cell: str) -> bool:
    return bool(_ERROR_CELL.match(cell))


def trim(cells: Sequence[str]) -> list[str]:
    """The cells without surrounding spaces, and without the empty ones at the end."""
    trimmed = [cell.strip() for cell in cells]
    while trimmed and not trimmed[-1]:
        trimmed.pop()
    return trimmed


def _table_in(
    rows: Iterable[tuple[int, list[str]]], separator: str, path: str | Path, roles: Collection[str]
) -> TextTable:
    filled = {line: kept for line, cells in rows if (kept := trim(cells))}
    (header_line, header), body = find_header(filled, roles, separator), []
    for line, cells in filled.items():
        if line <= header_line or cells == filled[header_line]:  # Joined files repeat it.
            continue
        if is_comment(cells[0]):
            if len(cells) > 1:
                _log.warning(
                    "%s: skipped line %d as a comment: %.80s", path, line, ", ".join(cells)
                )
        elif len(cells) > len(header):
            raise InputError(
                f"line {line} has {len(cells)} cells, but the header has {len(header)}"
            )
        else:
            body.append(cells + [""] * (len(header) - len(cells)))
    if body and _is_units(header, body[0], roles):
        units = [cell.strip("-()[]") for cell in body.pop(0)]
        header = [
            f"{split_heading(name)[0]} ({unit})" if unit else name
            for name, unit in zip(header, units, strict=True)
        ]
    return TextTable(header, body, separator)


def _is_units(header: Sequence[str], cells: Sequence[str], roles: Collection[str]) -> bool:
    """Whether a row has no number, and only a unit or nothing in each column that is asked for."""
    asked = (cell for name, cell in zip(header, cells, strict=True) if count_roles([name], roles))
    return not any(map(is_number, cells)) and all(map(_UNIT_CELL.fullmatch, asked))


def _sheet_rows(path: Path, roles: Collection[str]) -> list[tuple[int, list[str]]]:
    """The rows of the sheet that names the most of `roles`."""
    sheets = {sheet.name: list(sheet.rows()) for sheet in read_sheets(path) if not sheet.hidden}
    named = {
        name: count_roles([cell for _, cells in rows for cell in cells], roles)
        for name, rows in sheets.items()
        if rows
    }
    best = max(named, key=named.__getitem__, default="")
    if others := [name for name in named if name != best]:
        _log.warning("%s: read the sheet %r, and skipped %s", path, best, ", ".join(others))
    return sheets.get(best, [])


def _agreeing_lines(lines: Sequence[str], separator: str) -> int:
    widths: Counter[int] = Counter()
    with suppress(InputError):
        widths.update(len(cells) for _, cells in split_rows(lines, separator))
    return max((count for width, count in widths.items() if width > 1), default=0)


@dataclass(frozen=True, slots=True)
class Sheet:
    name: str
    hidden: bool
    _cells: Any

    def rows(self) -> Iterator[tuple[int, list[str]]]:
        """Each row's number, and its cells. A cell that shows an error is empty."""
        if self._cells.start is not None:
            for number, row in enumerate(self._cells.iter_rows(), 1):
                yield number, [cell_text(cell) for cell in row]


def is_workbook(head: bytes) -> bool:
    zipped = head.startswith(b"PK\x03\x04") and any(mark in head for mark in _MARKS)
    return zipped or head.startswith(_OLD_OFFICE)


def read_sheets(path: Path) -> list[Sheet]:
    calamine = import_extra("python_calamine", "xlsx", "a spreadsheet")
    try:
        _check_size(path)
        # Given a name, the library would go by its extension.
        with path.open("rb") as file, calamine.CalamineWorkbook.from_filelike(file) as book:
            return [
                Sheet(
                    sheet.name,
                    sheet.visible != calamine.SheetVisibleEnum.Visible,
                    book.get_sheet_by_name(sheet.name, load_merged_cells=False),
                )
                for sheet in book.sheets_metadata
                if sheet.typ == calamine.SheetTypeEnum.WorkSheet
            ]
    except (calamine.CalamineError, zipfile.BadZipFile) as error:
        raise InputError(
            f"it cannot be read as a spreadsheet ({error}); if it opens elsewhere, save it as CSV"
        ) from None


def cell_text(cell: object) -> str:
    """A typed cell as text that can be read in only one way."""
    if isinstance(cell, float):
        text = repr(cell).removesuffix(".0")
        # Beside cells with decimal commas, 1.234 would pass for a thousand.
        return text + "0" if _THREE_DECIMALS.fullmatch(text) else text
    if isinstance(cell, date | time):
        return cell.isoformat()
    if isinstance(cell, timedelta):
        minutes, rest = divmod(cell, timedelta(minutes=1))
        return f"{cell.days} days {minutes // 60 % 24}:{minutes % 60:02}:{rest.total_seconds():09f}"
    return "" if cell is None else str(cell)


def _check_size(path: Path) -> None:
    size = path.stat().st_size
    if zipfile.is_zipfile(path):
        with zipfile.ZipFile(path) as archive:
            size = sum(member.file_size for member in archive.infolist())
    if size > MAX_UNPACKED_BYTES:
        raise InputError(
            f"it unpacks to more than the limit of {MAX_UNPACKED_BYTES >> 20:,} MB for a "
            "spreadsheet; save it as CSV"
        )
