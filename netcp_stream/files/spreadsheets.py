"""The sheets of a workbook (xlsx, xls, xlsb or ods), as the text that a CSV file would hold."""

import re
import zipfile
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import date, time, timedelta
from pathlib import Path
from typing import Any

from netcp_core.errors import InputError

from .extras import import_extra

MAX_UNPACKED_BYTES = 2**30  # A sheet is held whole, at about the size of its XML.

_OLD_OFFICE = b"\xd0\xcf\x11\xe0"
_MARKS = (b"xl/", b"[Content_Types].xml", b"opendocument.spreadsheet")
_THREE_DECIMALS = re.compile(r"-?[1-9]\d{0,2}\.\d{3}")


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
                    book.get_sheet_by_name(sheet.name),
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
