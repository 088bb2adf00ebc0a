"""Workbooks: xlsx, xls, xlsb and ods. Each sheet is read as a CSV file would be."""

from netcp_core.errors import InputError
from netcp_stream.channels.selection import list_names
from netcp_stream.files.tables import is_workbook, read_sheets

from ..catalogue import NotARecording
from .delimited.grid import CellGrid
from .delimited.reader import read_grids
from .source import Source


def recognises(head: bytes) -> bool:
    return is_workbook(head)


def read(source: Source) -> None:
    read_grids(grids(source), source)


def grids(source: Source) -> list[CellGrid]:
    """The sheets that `--sheet` names, or else those that are shown and hold something."""
    try:
        sheets = {sheet.name: sheet for sheet in read_sheets(source.path)}
    except InputError as error:
        raise NotARecording(str(error)) from None
    chosen = list(dict.fromkeys(source.options.sheet))
    if unknown := [name for name in chosen if name not in sheets]:
        raise InputError(f"--sheet {unknown[0]!r} is not among {list_names(list(sheets))}")
    if not chosen:
        filled = [name for name, sheet in sheets.items() if next(sheet.rows(), None)]
        chosen = [name for name in filled if not sheets[name].hidden]
        if hidden := [name for name in filled if name not in chosen]:
            source.note(f"skipped hidden sheets, which --sheet would read: {list_names(hidden)}")
    if not chosen:
        raise NotARecording("; ".join(["its sheets are empty", *source.all_notes()]))
    return [CellGrid(sheets[name].rows, title=name) for name in chosen]
