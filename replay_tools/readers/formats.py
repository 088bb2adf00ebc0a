"""Recognising a file by its content.

To add a format, write a module with `recognises(head)` and `read(source)`, and list it here.
`read` puts pieces in `source.catalogue`: with `add` if it can fetch them again from the file, and
with `store` if not.
"""

import re
from typing import Protocol, TypeGuard

from netcp_stream.channels.stations import is_station_xml
from netcp_stream.files.text import head_text

from ..catalogue import NotARecording
from . import arrays, edf, eeg, miniseed, openeew, other, parquet, spreadsheet, xdf
from .delimited import reader as delimited
from .delimited.grid import CellGrid
from .source import Source

HEAD_BYTES = 2**16

_OBSPY_TEXT = re.compile(
    rb"TIMESERIES|WID[12]|XW01|DELTA:|Origin Time|BEGIN GSE"
    rb"|(.{75}\r?\n){14}(.{50}\r?\n){8}.{8,24}\r?\n"  # The fixed lines of an ASCII SAC header.
)


class Format(Protocol):
    def recognises(self, head: bytes) -> bool: ...

    def read(self, source: Source) -> None: ...


class TableFormat(Format, Protocol):
    """One whose rows can also be had as text, for tables that are not of samples."""

    def grids(self, source: Source) -> list[CellGrid]: ...


FORMATS: tuple[Format, ...] = (
    *(arrays, spreadsheet, parquet, edf, eeg, xdf, miniseed, openeew),
    delimited,  # It takes any text, so comes last.
)


def find_format(source: Source) -> Format | None:
    with source.path.open("rb") as file:
        head = file.read(HEAD_BYTES)
    if not head:
        raise NotARecording("the file is empty")
    if is_station_xml(head):
        raise NotARecording("this is StationXML, which holds no samples; give it to --stations")
    if _OBSPY_TEXT.match(head):  # These would pass for a table with title rows.
        return None
    found = next((known for known in FORMATS if known.recognises(head)), None)
    # UTF-16 with no byte-order mark is text only once `--encoding` says so.
    return found or (delimited if head_text(head, source.options.encoding) else None)


def is_table(known: Format | None) -> TypeGuard[TableFormat]:
    return known in (delimited, spreadsheet, parquet)


def read_as(known: Format | None, source: Source) -> None:
    (known or other).read(source)
