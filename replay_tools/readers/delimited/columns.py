"""What each column of a table is for: the time, the name of the row's channel, or samples."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from netcp_core.errors import InputError
from netcp_stream.channels.selection import list_names

from ...catalogue import NotARecording
from ..source import Source, unique_names
from .keys import VALUE_NAME, find_keys, find_labels, holds_states, is_tag
from .layout import Kind, Layout
from .numbers import COMMA, POINT, NumberColumn, marks_shown, might_group_with_points
from .time_columns import TimeColumns, find_times, find_zones, numeric_times, paired_times
from .units import split_unit

_UNIT_NAME = re.compile(r"units?|uom|unit[ _]of[ _]measure(ment)?|einheit", re.IGNORECASE)
_QUALITY_NAME = re.compile(r"quality|status", re.IGNORECASE)
_QUALITY_CODES = re.compile(r"(.*\.)?(opc)?quality(detail)?|validity|dataintegrity", re.IGNORECASE)
_COUNTER_NAME = re.compile(
    r"|#|no?\.?|nr\.?|i|id|idx|row|record|scan|number|samples?|(sample ?)?index|unnamed: 0"
    r"|__index_level_0__",
    re.IGNORECASE,
)
_MARK_CELLS = 200


@dataclass(frozen=True, slots=True)
class Columns:
    """Indices of columns. With `keys` the table is long: they name the channel of each row.

    `qualities` gives, for a column of values, the one that says Good or Bad of it. `labels` may yet
    turn out to be keys, further down than the layout's sample reaches. `zone` and `unit` give each
    row's time zone and unit. `title` is that of the table.
    """

    times: TimeColumns
    keys: list[int]
    values: list[int]
    names: list[str]
    numbers: dict[int, NumberColumn]
    qualities: dict[int, int]
    labels: list[int]
    zone: int | None
    unit: int | None
    title: str


def assign_columns(layout: Layout, source: Source, more_keys: Sequence[int] = ()) -> list[Columns]:
    """One `Columns`, or one for each time column if the channels have their own."""
    numbers, zone = number_columns(layout, source), find_zones(layout)
    kinds = [Kind.TEXT if column == zone else kind for column, kind in enumerate(layout.kinds)]
    layout = replace(layout, kinds=kinds)  # An offset would pass for a time or a number.
    times, pairs = _times(layout, numbers, source)
    taken = {*times.columns, times.millis, *pairs, zone}
    free = [column for column in range(len(layout.kinds)) if column not in taken]
    keys, labels = named_columns(source.options.channel_column, "--channel-column", layout), []
    if times.columns and not pairs and not source.options.channel_column:
        keys = sorted([*find_keys(layout, times.columns, free), *more_keys])
        labels = [column for column in find_labels(layout, free) if column not in keys]
    free = [column for column in free if column not in keys]
    values = _find_values(layout, free, numbers, bool(keys))
    labels = [column for column in labels if [column] != values]
    for column in values:
        numbers[column].states = bool(keys) or layout.kinds[column] is not Kind.NUMBER
    unused = [column for column in free if column not in values]
    _note_skipped(layout, unused, bool(values), source)
    if more_keys:
        source.note(f"its series are told apart by {list_names([layout.name(c) for c in keys])}")
    names = dict(zip(values, unique_names(map(layout.name, values), source), strict=True))
    units = [c for c in unused if len(values) == 1 and _UNIT_NAME.fullmatch(layout.headings[c])]
    whole = Columns(
        *(times, keys, values, list(names.values()), numbers, _qualities(layout, values), labels),
        *(zone, next(iter(units), None), layout.grid.title),
    )
    return _by_time_column(whole, pairs, len(layout.kinds)) if pairs else [whole]


def _by_time_column(whole: Columns, pairs: Sequence[int], width: int) -> list[Columns]:
    names, parts = dict(zip(whole.values, whole.names, strict=True)), []
    for first, stop in pairwise([*pairs, width]):
        if own := [c for c in whole.values if first < c < stop or c < first == pairs[0]]:
            times = TimeColumns([first])
            parts.append(replace(whole, times=times, values=own, names=[names[c] for c in own]))
    return parts


def _times(
    layout: Layout, numbers: dict[int, NumberColumn], source: Source
) -> tuple[TimeColumns, list[int]]:
    options = source.options
    if options.time_column:
        named = named_columns(options.time_column, "--time-column", layout)
        return TimeColumns(named, options.time_format), []
    times = find_times(layout, numbers, options.time_format, unnamed=options.rate is None)
    return times, [] if options.time_format else paired_times(layout)


def number_columns(layout: Layout, source: Source) -> dict[int, NumberColumn]:
    """A column's decimal mark is the one it shows, or else the one that all the others show."""
    bare = [[split_unit(cell)[0] for cell in dict.fromkeys(cells)] for cells in layout.sample]
    shown = [marks_shown(cells[:_MARK_CELLS]) for cells in bare]
    everywhere = set().union(*shown)
    given = {"point": POINT, "comma": COMMA, None: None}[source.options.decimal]
    columns = {}
    for column, cells in enumerate(layout.sample):
        marks = shown[column] or everywhere
        mark = given or (next(iter(marks)) if len(marks) == 1 else None)
        doubt = mark is None and layout.grid.separator != "," and might_group_with_points(cells)
        columns[column] = NumberColumn(mark, plain_points=not doubt)
    return columns


def named_columns(names: Sequence[str], flag: str, layout: Layout) -> list[int]:
    """The columns that a flag names, by heading or by number from 1."""
    headings = [heading.lower() for heading in layout.headings]
    columns = []
    for name in names:
        if name.strip().lower() in headings:
            columns.append(headings.index(name.strip().lower()))
        elif name.isdecimal() and 1 <= int(name) <= len(headings):
            columns.append(int(name) - 1)
        elif name.lower() != "none":
            raise InputError(f"{flag} {name!r} is not among {list_names(layout.headings)}")
    return columns


def _find_values(
    layout: Layout, free: list[int], numbers: dict[int, NumberColumn], long: bool
) -> list[int]:
    named = [column for column in free if VALUE_NAME.fullmatch(layout.headings[column])]
    if long and len(named) == 1:
        return named
    spare_times = numeric_times(layout, numbers, unnamed=False)
    return [
        column
        for column in free
        if layout.kinds[column] in (Kind.NUMBER, Kind.STATE)
        or (layout.kinds[column] is Kind.MISSING and layout.headings[column])
        or holds_states(layout, column)
        if column not in spare_times and not _counts_rows(layout, column)
        if not _holds_codes(layout, column)
    ]


def _qualities(layout: Layout, values: Sequence[int]) -> dict[int, int]:
    """A quality is about the only value, or else about the one that it follows."""
    return {
        values[0] if len(values) == 1 else column - 1: column
        for column, heading in reversed(list(enumerate(layout.headings)))
        if column not in values and _QUALITY_NAME.search(heading)
        if layout.kinds[column] is not Kind.NUMBER
    }


def _note_skipped(layout: Layout, unused: Sequence[int], any_used: bool, source: Source) -> None:
    skipped = [layout.name(c) for c in unused if layout.headings[c] or any(layout.sample[c])]
    if not any_used:
        only = f", only {list_names(skipped)}" * bool(skipped)
        raise NotARecording(f"has no column of samples{only}")
    if skipped:
        source.note(f"skipped columns of text, times, codes or row numbers: {list_names(skipped)}")


def _holds_codes(layout: Layout, column: int) -> bool:
    """Numbers that are no measurements: a site's, a quality's, or that of InfluxDB's table."""
    heading = layout.headings[column]
    if is_tag(layout, column) or (heading == "table" and "_time" in layout.headings):
        return True
    named = _QUALITY_CODES.fullmatch(heading)
    return bool(named) and all(cell.isdigit() for cell in layout.sample[column] if cell)


def _counts_rows(layout: Layout, column: int) -> bool:
    if layout.headings[column] == "Sample Index":  # OpenBCI's, which some boards step by 2 or 0.
        return True
    if not _COUNTER_NAME.fullmatch(layout.headings[column]) or len(layout.kinds) == 1:
        return False
    cells = [cell for cell in layout.sample[column] if cell.removesuffix(".0").isdecimal()]
    counting = len(cells) > max(2, len(layout.sample[column]) // 2)
    return counting and bool((np.diff(np.array(cells, float)) == 1).mean() > 0.9)
