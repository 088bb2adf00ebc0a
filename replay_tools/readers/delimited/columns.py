"""What each column of a table is for: the time, the name of the row's channel, or samples."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from netcp_core.errors import InputError
from netcp_stream.channels.selection import list_names

from ..catalogue import NotARecording
from ..source import Source, unique_names
from .layout import Kind, Layout
from .numbers import COMMA, POINT, NumberColumn, marks_shown, might_group_with_points, unit_of
from .time_columns import TimeColumns, find_times, numeric_times, paired_times

_KEY_NAME = re.compile(
    r"_?(channel|chan|ch|kanal|tag|sensor|signal|var|variable|metric|measurement|field|parameter"
    r"|series|station|device|point|item|topic|key|entity|name|id)[ _]?(name|id)?",
    re.IGNORECASE,
)
_VALUE_NAME = re.compile(r"_?((var)?value|val|reading|wert|messwert|valeur|valor)\b.*", re.I)
_NOT_KEY = re.compile(r"quality|status|state|flag|unit|comment|remark|note|label", re.IGNORECASE)
_QUALITY_NAME = re.compile(r"quality|status", re.IGNORECASE)
_QUALITY_CODES = re.compile(r"(.*\.)?(opc)?quality(detail)?|validity|dataintegrity", re.IGNORECASE)
_COUNTER_NAME = re.compile(
    r"|#|no?\.?|nr\.?|i|id|idx|row|record|scan|number|samples?|(sample ?)?index|unnamed: 0", re.I
)
_MARK_CELLS = 200


@dataclass(frozen=True, slots=True)
class Columns:
    """Indices of columns. With `keys` the table is long: they name the channel of each row.

    `qualities` gives, for a column of values, the one that says Good or Bad of it. `labels` are
    text columns that may yet turn out to be keys, further down than the layout's sample reaches.
    """

    times: TimeColumns
    keys: list[int]
    values: list[int]
    names: list[str]
    numbers: dict[int, NumberColumn]
    qualities: dict[int, int]
    labels: list[int]


def assign_columns(layout: Layout, source: Source, more_keys: Sequence[int] = ()) -> list[Columns]:
    """One `Columns`, or one for each time column if the channels have their own."""
    numbers, options = number_columns(layout, source), source.options
    times, pairs = _times(layout, numbers, source)
    free = [c for c in range(len(layout.kinds)) if c not in {*times.columns, times.millis, *pairs}]
    keys, labels = named_columns(options.channel_column, "--channel-column", layout), []
    if times.columns and not pairs and not options.channel_column:
        keys = sorted([*_find_keys(layout, times.columns, free), *more_keys])
        labels = [column for column in free if column not in keys and _might_be_key(layout, column)]
    values = _find_values(layout, [c for c in free if c not in keys], numbers, bool(keys))
    qualities = _qualities(layout, values)
    _note_skipped(layout, [c for c in free if c not in {*keys, *values}], bool(values), source)
    names = dict(zip(values, unique_names(map(layout.name, values), source), strict=True))
    groups = [
        (TimeColumns([first]), [c for c in values if first < c < stop or c < first == pairs[0]])
        for first, stop in pairwise([*pairs, len(layout.kinds)])
    ]
    return [
        Columns(time, keys, own, [names[column] for column in own], numbers, qualities, labels)
        for time, own in groups or [(times, values)]
        if own
    ]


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
    units = [unit_of(cells) for cells in layout.sample]
    shown = [
        marks_shown(cell.removesuffix(unit) for cell in list(dict.fromkeys(cells))[:_MARK_CELLS])
        for cells, unit in zip(layout.sample, units, strict=True)
    ]
    everywhere = set().union(*shown)
    given = {"point": POINT, "comma": COMMA, None: None}[source.options.decimal]
    columns = {}
    for column, (cells, unit) in enumerate(zip(layout.sample, units, strict=True)):
        marks = shown[column] or everywhere
        mark = given or (next(iter(marks)) if len(marks) == 1 else None)
        doubt = mark is None and layout.separator != "," and might_group_with_points(cells)
        columns[column] = NumberColumn(mark, unit, plain_points=not doubt)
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


def _find_keys(layout: Layout, times: Sequence[int], free: Sequence[int]) -> list[int]:
    """The columns that say which channel each row belongs to, if the table is a long one."""
    stamps = list(zip(*(layout.sample[column] for column in times), strict=True))
    has_value = any(_VALUE_NAME.fullmatch(layout.headings[column]) for column in free)
    keys, others = [], []
    for column in free:
        cells, kind = layout.sample[column], layout.kinds[column]
        whole = kind is Kind.NUMBER and all(cell.isdigit() for cell in cells if cell)
        if 2 * len(set(cells)) > len(cells) and len(set(stamps)) * 2 > len(stamps):
            continue  # Nearly every row has its own, as with a row's id.
        if _KEY_NAME.fullmatch(layout.headings[column]):
            if kind is Kind.TEXT or (whole and (has_value or _tells_rows_apart(stamps, cells))):
                keys.append(column)
        elif _might_be_key(layout, column):
            others.append(column)
    if not keys and has_value and len(free) == 2:
        return others
    known = list(zip(stamps, *(layout.sample[column] for column in keys), strict=True))
    for column in others:
        cells = layout.sample[column]
        unique = len(set(zip(known, cells, strict=True))) > 0.95 * len(cells)
        if unique and _tells_rows_apart(known, cells):
            return [*keys, column]
    return keys


def _might_be_key(layout: Layout, column: int) -> bool:
    return layout.kinds[column] is Kind.TEXT and not _NOT_KEY.search(layout.headings[column])


def _tells_rows_apart(stamps: Sequence[object], cells: Sequence[str]) -> bool:
    """Whether the rows that share a time mostly differ in this column."""
    return len(set(zip(stamps, cells, strict=True))) >= 1.5 * len(set(stamps))


def _find_values(
    layout: Layout, free: list[int], numbers: dict[int, NumberColumn], long: bool
) -> list[int]:
    values = [column for column in free if _VALUE_NAME.fullmatch(layout.headings[column])]
    if long and len(values) == 1:
        return values
    spare_times = numeric_times(layout, numbers, unnamed=False)
    return [
        column
        for column in free
        if layout.kinds[column] is Kind.NUMBER
        or (layout.kinds[column] is Kind.MISSING and layout.headings[column])
        if column not in spare_times and not _counts_rows(layout, column)
        if not _holds_quality_codes(layout, column)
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
    skipped = [layout.name(c) for c in unused if layout.kinds[c] is not Kind.MISSING]
    if not any_used:
        only = f", only {list_names(skipped)}" * bool(skipped)
        raise NotARecording(f"has no column of samples{only}")
    if skipped:
        source.note(f"skipped columns of text, times, codes or row numbers: {list_names(skipped)}")


def _holds_quality_codes(layout: Layout, column: int) -> bool:
    named = _QUALITY_CODES.fullmatch(layout.headings[column])
    return bool(named) and all(cell.isdigit() for cell in layout.sample[column] if cell)


def _counts_rows(layout: Layout, column: int) -> bool:
    if not _COUNTER_NAME.fullmatch(layout.headings[column]) or len(layout.kinds) == 1:
        return False
    cells = [cell for cell in layout.sample[column] if cell.removesuffix(".0").isdecimal()]
    counting = len(cells) > max(2, len(layout.sample[column]) // 2)
    return counting and bool((np.diff(np.array(cells, float)) == 1).mean() > 0.9)
