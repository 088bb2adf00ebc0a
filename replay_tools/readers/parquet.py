"""Parquet files. Their columns mean what a CSV file's would, but keep their types."""

import re
from collections.abc import Iterator
from functools import partial
from itertools import takewhile
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import numpy as np
from numpy.typing import NDArray

from netcp_core.errors import InputError
from netcp_stream.files.extras import import_extra

from ..catalogue import TIME_LIMIT_NS, NotARecording, check_channel_count
from .delimited.cells import RowBatch, batch_rows
from .delimited.grid import SAMPLE_ROWS, CellGrid, Row
from .delimited.layout import TIME_NAME, Kind, Layout, column_kind
from .delimited.reader import BatchedTable, read_tables
from .source import Source

_BUFFER_BYTES = 2**16  # Without a buffer, each row group is read whole.
_SAMPLE_CELLS = 2**18
_KINDS = {"b": Kind.STATE, "i": Kind.NUMBER, "u": Kind.NUMBER, "f": Kind.NUMBER, "M": Kind.STAMP}
_PERIOD = re.compile(r"year|quarter|month|week|day|hour|minute|dt|ds", re.IGNORECASE)


def recognises(head: bytes) -> bool:
    return head.startswith(b"PAR1") and b"\x15" in head[:64]  # A heading may begin PAR1 too.


def read(source: Source) -> None:
    file = _File(source.path)
    batches = partial(file.batches, batch_rows(len(file.headings)))
    read_tables([BatchedTable(file.layout(), batches, _partition(source.origin))], source)


def grids(source: Source) -> list[CellGrid]:
    return [CellGrid(_File(source.path).rows)]


class _File:
    def __init__(self, path: Path) -> None:
        self._arrow = import_extra("pyarrow", "parquet", "a Parquet file")
        self._path = path
        fields = self._flat(self._open().schema_arrow.empty_table()).schema
        check_channel_count(len(fields) - 1)
        if not len(fields):
            raise NotARecording("holds no columns")
        self.headings = [" ".join(field.name.split()) for field in fields]
        self._types = [field.type for field in fields]

    def layout(self) -> Layout:
        width = len(self.headings)
        first = next(self.batches(min(SAMPLE_ROWS, max(16, _SAMPLE_CELLS // width))), None)
        if first is None:
            raise NotARecording("holds no rows")
        sample = [tuple(self._text(first, column)) for column in range(width)]
        kinds = [self._kind(column, first, sample[column]) for column in range(width)]
        units = ["s" * self._arrow.types.is_duration(kind) for kind in self._types]
        return Layout(CellGrid(self.rows), 1, self.headings, units, kinds, sample)

    def batches(self, rows: int) -> Iterator[RowBatch]:
        first = 1
        try:
            for records in self._open().iter_batches(rows, use_threads=False):
                table = self._flat(self._arrow.Table.from_batches([records]))
                columns = [self._cells(column.combine_chunks()) for column in table.columns]
                yield RowBatch(np.arange(first, first + len(table)), columns)
                first += len(table)
        except (self._arrow.ArrowException, OSError, UnicodeError) as error:
            raise InputError(f"it cannot be read from row {first:,}: {error}") from None

    def rows(self) -> Iterator[Row]:
        """The headings and the rows as text, which is slow."""
        yield 0, self.headings
        for batch in self.batches(batch_rows(len(self.headings))):
            columns = [self._text(batch, column) for column in range(len(self.headings))]
            yield from zip(batch.lines.tolist(), map(list, zip(*columns, strict=True)), strict=True)

    def _open(self) -> Any:
        from pyarrow.parquet import ParquetFile

        try:
            return ParquetFile(self._path, buffer_size=_BUFFER_BYTES, pre_buffer=False)
        except (self._arrow.ArrowException, OSError, UnicodeError) as error:
            raise InputError(f"the Parquet file is damaged or cut short: {error}") from None

    def _flat(self, table: Any) -> Any:
        """A column for each field of a struct."""
        while any(self._arrow.types.is_struct(field.type) for field in table.schema):
            table = table.flatten()
        return table

    def _cells(self, column: Any) -> NDArray[Any]:
        arrow, types = self._arrow, self._arrow.types
        if types.is_dictionary(column.type):
            column = column.dictionary_decode()
        kind = column.type
        if types.is_timestamp(kind):
            times = column.to_numpy(zero_copy_only=False)
            # Databases write the year 9999 for "never", which nanoseconds cannot reach.
            is_far = np.abs(times.astype("M8[s]").astype(np.float64)) > TIME_LIMIT_NS / 1e9
            return np.where(is_far, np.datetime64("NaT"), times).astype("M8[ns]")
        if types.is_duration(kind):
            return column.to_numpy(zero_copy_only=False) / np.timedelta64(1, "s")
        if types.is_decimal(kind):  # Cast directly, 2.675 comes out as 2.6750000000000003.
            return column.cast(arrow.string()).cast(arrow.float64()).to_numpy(zero_copy_only=False)
        if types.is_floating(kind) or types.is_boolean(kind):
            return column.cast(arrow.float64()).to_numpy(zero_copy_only=False)
        if types.is_integer(kind):
            return column.to_numpy(zero_copy_only=False)
        try:
            return column.cast(arrow.string()).fill_null("").to_numpy(zero_copy_only=False)
        except (arrow.ArrowNotImplementedError, arrow.ArrowInvalid):  # Lists, or raw bytes.
            return np.full(len(column), str(kind), object)

    def _kind(self, column: int, batch: RowBatch, sample: tuple[str, ...]) -> Kind:
        if self._arrow.types.is_boolean(self._types[column]):
            return Kind.STATE
        return _KINDS.get(batch.columns[column].dtype.kind) or column_kind(sample)

    def _text(self, batch: RowBatch, column: int) -> list[str]:
        """Times that have a zone are stored in UTC, whichever it is."""
        zone = "Z" if getattr(self._types[column], "tz", None) else ""
        return [cell and cell + zone for cell in batch.text(column)]


def _partition(path: Path) -> str:
    """In folders such as `pump=p1/`, only the path tells a file's series from those beside it."""
    folders = takewhile(lambda name: "=" in name, reversed(path.absolute().parent.parts))
    pairs = [folder.partition("=")[::2] for folder in folders]
    kept = [value for key, value in pairs if not (_PERIOD.fullmatch(key) or TIME_NAME.search(key))]
    return "".join(f"{unquote(value)}." for value in reversed(kept))
