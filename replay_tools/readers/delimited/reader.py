"""Reads a file's tables a batch of rows at a time, and hands their channels to the catalogue."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import NamedTuple

from netcp_stream.channels.selection import list_names

from ...catalogue import NotARecording, Spool
from ..lines import head_text
from ..source import Source
from .batch import RowBatch, read_batches
from .columns import Columns, assign_columns
from .grid import CellGrid, text_grid
from .layout import Layout, find_layout
from .sections import split_tables
from .series import Series
from .timed import TimedRows
from .untimed import read_untimed, why_untimed


class BatchedTable(NamedTuple):
    """`batches()` reads afresh from the start. `prefix` goes before every channel's name."""

    layout: Layout
    batches: Callable[[], Iterator[RowBatch]]
    prefix: str = ""


def recognises(head: bytes) -> bool:
    return bool(head_text(head))


def read(source: Source) -> None:
    read_grids(grids(source), source)


def grids(source: Source) -> list[CellGrid]:
    return [text_grid(source)]


def read_grids(grids: Sequence[CellGrid], source: Source) -> None:
    parts = [part for grid in grids for part in split_tables(grid, source)]
    tables = []
    for grid in parts:
        with _one_of(len(parts), grid.title, source):
            layout = find_layout(grid, source)
            if {"channel", "probability"} <= set(map(str.lower, layout.headings)):
                source.note("it was read as samples; if its rows are picks, give it as --onsets")
            tables.append(BatchedTable(layout, partial(read_batches, layout, source)))
    read_tables(tables, source)


def read_tables(tables: Sequence[BatchedTable], source: Source) -> None:
    before, spool = source.catalogue.count, Spool()
    timed: list[tuple[BatchedTable, list[Series]]] = []
    untimed: list[tuple[BatchedTable, Columns]] = []
    for table in tables:
        with _one_of(len(tables), table.layout.grid.title, source):
            found = _gather(table, source, spool, more_keys=[])
            if isinstance(found, Columns):
                untimed.append((table, found))
            else:
                timed.append((table, found))
    _finish(timed, source)
    for table, columns in untimed:
        title = table.layout.grid.title
        if timed:
            source.note(f"skipped {title!r}: {why_untimed(table.layout, source)}")
        else:
            prefix = table.prefix + f"{title}." * (len(untimed) > 1)
            read_untimed(table.layout, table.batches(), columns, prefix, source)
    if source.catalogue.count == before:
        raise NotARecording("; ".join(["holds too few samples", *source.all_notes()]))


@contextmanager
def _one_of(count: int, title: str, source: Source) -> Iterator[None]:
    """Among several tables, one that holds no samples is only noted."""
    notes = source.notes_so_far()
    try:
        yield
    except NotARecording as error:
        if count == 1:
            raise
        source.restore_notes(notes)
        source.note(f"skipped {title!r}: {error}")


def _gather(
    table: BatchedTable, source: Source, spool: Spool, more_keys: list[int]
) -> list[Series] | Columns:
    """The table's series, or if it has no times, its columns."""
    notes, units = source.notes_so_far(), dict(source.catalogue.units)
    groups = assign_columns(table.layout, source, more_keys)
    if not groups[0].times.columns:
        return groups[0]
    readers = [TimedRows(table.layout, columns, source, spool) for columns in groups]
    for batch in table.batches():
        for reader in readers:
            reader.add(batch)
    if (key := readers[0].labels.hidden_key()) is None:
        return [series for reader in readers for series in reader.series.values()]
    source.restore_notes(notes)
    source.catalogue.units = units
    return _gather(table, source, spool, [*more_keys, key])


def _finish(tables: Sequence[tuple[BatchedTable, list[Series]]], source: Source) -> None:
    """A channel may go on from one table to the next. At the same times, it is another channel."""
    titled = _share_names_and_times([series for _, series in tables])
    if titled:
        source.note("its tables have channels of the same names, so each takes its table's name")
    empty = []
    for table, own in tables:
        prefix = table.prefix + f"{table.layout.grid.title}." * titled
        end_ns = max((series.last_ns for series in own), default=0)
        empty += [name for series in own for name in series.finish(prefix, end_ns)]
    if empty:
        source.note(f"skipped channels with under two values in time: {list_names(empty)}")


def _share_names_and_times(tables: Sequence[Sequence[Series]]) -> bool:
    seen: dict[str, list[Series]] = {}
    for own in tables:
        if any(s.overlaps(other) for s in own for name in s.names for other in seen.get(name, ())):
            return True
        for series in own:
            for name in series.names:
                seen.setdefault(name, []).append(series)
    return False
