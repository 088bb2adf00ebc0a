"""From a batch of a table's rows to each channel's values."""

import unicodedata
from collections import defaultdict
from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from netcp_core.errors import InputError

from ..source import Source
from .columns import Columns
from .layout import Row
from .series import Values

_STAND_INS = (-999.0, -999.25, -9999.0, -99999.0, -32768.0)  # Common ways to write "no value".


def read_values(rows: Sequence[Row], columns: Columns, source: Source) -> Values:
    values = np.empty((len(columns.values), len(rows)))
    if not rows:
        return values
    for index, (column, name) in enumerate(zip(columns.values, columns.names, strict=True)):
        cells = [row[column] for _, row in rows]
        try:
            values[index], unreadable = columns.numbers[column].read(cells)
        except InputError as error:
            raise InputError(f"in the column {name!r}, {error}") from None
        if unreadable:
            where = f"line {rows[unreadable[0]][0]}, {name!r}: {cells[unreadable[0]][:40]!r}"
            source.tally("cells that are not numbers, taken as missing", where, len(unreadable))
        if (quality := columns.qualities.get(column)) is not None:
            bad = [at for at, (_, row) in enumerate(rows) if row[quality][:3].lower() == "bad"]
            if bad:
                values[index, bad] = np.nan
                where = f"line {rows[bad[0]][0]}"
                source.tally("values of bad quality, taken as missing", where, len(bad))
    values[np.isin(values, source.options.missing)] = np.nan
    _note_stand_ins(values, source)
    if (missing := np.argwhere(~np.isfinite(values.T))).size:
        where = f"line {rows[missing[0, 0]][0]}, {columns.names[missing[0, 1]]!r}"
        source.tally("missing or infinite values", where, len(missing))
    return values


def by_channel(rows: Sequence[Row], columns: Columns) -> dict[tuple[str, ...], list[int]]:
    """The indices of the rows that each set of channels has. A wide table has one set."""
    if not columns.keys:
        return {tuple(columns.names): list(range(len(rows)))} if rows else {}
    groups = defaultdict(list)
    for index, (_, cells) in enumerate(rows):
        groups[".".join(clean_name(cells[key]) for key in columns.keys) or "unnamed"].append(index)
    suffixes = [f".{name}" for name in columns.names] if len(columns.names) > 1 else [""]
    return {tuple(key + suffix for suffix in suffixes): own for key, own in groups.items()}


@lru_cache(maxsize=2**15)
def clean_name(name: str) -> str:
    """One spelling for names that look the same, so that a channel is not split in two."""
    return unicodedata.normalize("NFC", " ".join(name.replace("\0", "").split()))


def _note_stand_ins(values: Values, source: Source) -> None:
    """Points out a value such as -9999 that lies far below all the others in its column."""
    for value in _STAND_INS:
        for row in values[(values == value).any(axis=1)]:
            if not (row[row != value] < value / 2).any():
                source.note(f"if {value:g} stands for no value, give --missing={value:g}")
