"""What each column of a table is for: the time, the name of the row's channel, or samples.

Keys are the columns that tell a table's series apart. `find_keys` goes by headings and the first
rows. What those cannot show, as in a file that is sorted by series, `LabelWatch` finds in all rows.
"""

import re
from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray

from netcp_core.errors import InputError
from netcp_stream.channels.selection import list_names
from netcp_stream.files.quality import QualityCodes
from netcp_stream.files.values import (
    COMMA,
    POINT,
    NumberColumn,
    marks_shown,
    might_group_with_points,
    split_unit,
)
from netcp_stream.files.zones import Times, ends_summer_time

from ...catalogue import NotARecording
from ..source import Source, unique_names
from .layout import Kind, Layout
from .series import Values
from .time_columns import (
    TimeColumns,
    find_times,
    find_zones,
    is_only_a_time,
    numeric_times,
    paired_times,
)

_UNIT_NAME = re.compile(r"units?|uom|unit[ _]of[ _]measure(ment)?|einheit", re.IGNORECASE)
_QUALITY_NAME = re.compile(r"quality|status", re.IGNORECASE)
_QUALITY_CODES = re.compile(r"(.*\.)?(opc)?quality(detail)?|validity|dataintegrity", re.IGNORECASE)
_COUNTER_NAME = re.compile(
    r"|#|no?\.?|nr\.?|i|id|idx|row|record|scan|number|samples?|(sample ?)?index|unnamed: 0"
    r"|__index_level_0__",
    re.IGNORECASE,
)
_WHOLE = re.compile(r"-?[0-9]{1,10}(\.0)?")
_MARK_CELLS = 200

VALUE_NAME = re.compile(r"_?((var)?value|val|reading|wert|messwert|valeur|valor)\b.*", re.I)

_KEY_NAME = re.compile(
    r"_?(channel|chan|ch|kanal|tag|sensor|signal|var|variable|metric|measurement|field|parameter"
    r"|series|station|device|point|item|topic|key|entity|name|id)[ _]?(name|id)?",
    re.IGNORECASE,
)
_PLACE_NAME = re.compile(
    r"(site|station|sensor|device|meter|machine|host|node|serial|(monitoring_)?location)"
    r"(?P<number>[ _]?(id|no|nr|number|code))|site|host|machine",
    re.IGNORECASE,
)
_EQUIPMENT = re.compile(
    r"(pump|well|unit|turbine|motor|tank|line|boiler|inverter|meter|zone|asset|engine|device|sensor"
    r"|station|machine|node|id)[ _]?(id|no|nr|number|#)?",
    re.IGNORECASE,
)
# These usually describe a row, so they are keys only if nothing else will do.
_DESCRIPTIVE = re.compile(r"quality|status|state|flag|unit|comment|remark|note|label|_cd$", re.I)
# These come round in turn within one series.
_CYCLIC = re.compile(
    r"(?<![a-z])(year|quarter|season|month|week|(week)?day|dow|hour|min(ute)?|sec(ond)?|ms|shift"
    r"|index|idx|sample|seq(uence)?|count(er)?|frame|tick)s?(?![a-z])",
    re.IGNORECASE,
)
_WATCHED_ROWS = 2000


@dataclass(frozen=True, slots=True)
class Columns:
    """Indices of columns. With `keys` the table is long: they name the channel of each row.

    `qualities` gives, for a column of values, those that say Good or Bad of it. `labels` may yet
    turn out to be keys, further down than the layout's sample reaches. `zone` and `unit` give each
    row's time zone and unit. `title` is that of the table.
    """

    times: TimeColumns
    keys: list[int]
    values: list[int]
    names: list[str]
    numbers: dict[int, NumberColumn]
    qualities: dict[int, dict[int, QualityCodes]]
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
    spare_times = [c for c in numeric_times(layout, numbers, False) if is_only_a_time(layout, c)]
    return [
        column
        for column in free
        if layout.kinds[column] in (Kind.NUMBER, Kind.STATE)
        or (layout.kinds[column] is Kind.MISSING and layout.headings[column])
        or holds_states(layout, column)
        if column not in spare_times and not _counts_rows(layout, column)
        if not _holds_codes(layout, column)
    ]


def _qualities(layout: Layout, values: Sequence[int]) -> dict[int, dict[int, QualityCodes]]:
    """A quality is about the only value, or else about the one that it follows."""
    qualities: dict[int, dict[int, QualityCodes]] = {}
    for column, heading in enumerate(layout.headings):
        if column not in values and _QUALITY_NAME.search(heading):
            about = values[0] if len(values) == 1 else column - 1
            qualities.setdefault(about, {})[column] = QualityCodes()
    return qualities


def quality_words(cells: Collection[str], codes: QualityCodes) -> dict[str, str]:
    """What each cell says, in lower case. The codes learn from these."""
    numbers = {cell: int(float(cell)) for cell in set(cells) if _WHOLE.fullmatch(cell)}
    codes.learn(numbers.values())
    return {it: codes.word(numbers[it]) if it in numbers else it.lower() for it in set(cells)}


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
    if heading.lower().endswith("quality"):
        quality_words(layout.sample[column], codes := QualityCodes())
        if codes.are_opc:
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


def find_keys(layout: Layout, times: Sequence[int], free: Sequence[int]) -> list[int]:
    """The columns that say which channel each row belongs to, if the table is a long one."""
    stamps = list(zip(*(layout.sample[column] for column in times), strict=True))
    has_value = any(VALUE_NAME.fullmatch(layout.headings[column]) for column in free)
    keys, others = [], []
    for column in find_labels(layout, free):
        cells, heading = layout.sample[column], layout.headings[column]
        if not _recur(cells) and not _recur(stamps):
            continue  # Nearly every row has its own, as with a row's id.
        is_text = layout.kinds[column] is Kind.TEXT
        if _KEY_NAME.fullmatch(heading):
            if is_text or has_value or _tells_rows_apart(stamps, cells):
                keys.append(column)
        elif is_text and has_value and len(free) == 2 and not _DESCRIPTIVE.search(heading):
            keys.append(column)
        elif is_text or is_tag(layout, column) or _is_one_of_a_few(stamps, cells, heading):
            others.append(column)
    return keys + _remaining_keys(layout, [*times, *keys], others)


def find_labels(layout: Layout, free: Sequence[int]) -> list[int]:
    """The columns that could be keys, the likeliest first: text, and whole numbers that recur."""
    labels = [
        column
        for column in free
        if not _is_value(layout, column)
        if layout.kinds[column] is Kind.TEXT
        or is_tag(layout, column)
        or (layout.kinds[column] is Kind.NUMBER and _are_codes(layout.sample[column]))
    ]
    return sorted(labels, key=lambda column: _rank_as_key(layout, column))


def is_tag(layout: Layout, column: int) -> bool:
    """Whether a column says what was measured, whatever it holds, as a site's number does."""
    heading = layout.headings[column]
    if {"_time", "_value"} <= set(layout.headings):  # InfluxDB's other columns are all tags.
        return heading not in ("", "table", "_start", "_stop", "_time", "_value")
    if not (place := _PLACE_NAME.fullmatch(heading)):
        return False
    return bool(place["number"]) or layout.kinds[column] is Kind.TEXT


def holds_states(layout: Layout, column: int) -> bool:
    """Home Assistant has numbers and words in one column."""
    return layout.headings[column] == "state" and "entity_id" in layout.headings


class LabelWatch:
    """Counts where each label changes, in rows that are so far taken for one series."""

    def __init__(self, layout: Layout, labels: Sequence[int]) -> None:
        self._layout, self._labels = layout, labels
        self._last: dict[tuple[str, ...], tuple[Times, list[NDArray[Any]]]] = {}
        self._steps: Counter[int] = Counter()  # By the sign of the step in time.
        self._changes: Counter[tuple[int, int]] = Counter()  # By label, and that sign.
        self._in_turn: set[int] = set()

    def add(
        self, names: tuple[str, ...], times: Times, labels: Sequence[NDArray[Any]], values: Values
    ) -> None:
        """The next rows of one series, with a column of cells for each label."""
        for column, cells in zip(self._labels, labels, strict=True):
            rows = slice(-_WATCHED_ROWS, None)
            if self._takes_turns(column, times[rows], cells[rows], values[:, rows]):
                self._in_turn.add(column)
        last_time, lasts = self._last.get(names, (times[:0], [cells[:0] for cells in labels]))
        self._last[names] = times[-1:].copy(), [cells[-1:].copy() for cells in labels]
        times = np.concatenate([last_time, times])
        signs = np.sign(np.diff(times))
        self._steps.update({sign: int((signs == sign).sum()) for sign in (-1, 0, 1)})
        for column, last, cells in zip(self._labels, lasts, labels, strict=True):
            cells = np.concatenate([last, cells])
            changed = np.flatnonzero(cells[1:] != cells[:-1])
            if len(changed) == 1 and ends_summer_time(*times[changed[0] :][:2].tolist()):
                changed = changed[signs[changed] == 0]  # Such as a flag for summer time.
            self._changes.update((column, sign) for sign in signs[changed].tolist())

    def hidden_key(self) -> int | None:
        return next(filter(self._is_key, self._labels), None)

    def _is_key(self, column: int) -> bool:
        back = -1 if self._steps[1] >= self._steps[-1] else 1
        changes = sum(self._changes[column, sign] for sign in (-1, 0, 1))
        shuffled = 4 * self._steps[back] > self._steps.total()
        starts_over = not shuffled and self._changes[column, back] > 0.6 * changes
        named = is_tag(self._layout, column) and _recur(self._layout.sample[column])
        return starts_over or (named and changes > 0) or column in self._in_turn

    def _takes_turns(self, column: int, times: Times, cells: NDArray[Any], values: Values) -> bool:
        """Whether each label's rows are more regular than all together, in time or in value."""
        heading, is_text = self._layout.headings[column], self._layout.kinds[column] is Kind.TEXT
        changes, together = np.count_nonzero(cells[1:] != cells[:-1]), _uneven_steps(times)
        if changes < 8 or _CYCLIC.search(heading):
            return False
        kinds, which = np.unique(cells, return_inverse=True)
        if changes < 3 * len(kinds):
            return False
        apart = sum(_uneven_steps(times[which == kind]) for kind in range(len(kinds)))
        if together >= (4 if is_text else len(times) / 4) and 4 * apart < together:
            return True
        # Whole numbers may be a measurement, unless they are of equipment or come in strict order.
        is_name = not _DESCRIPTIVE.search(heading) if is_text else _EQUIPMENT.fullmatch(heading)
        if is_name and changes == len(times) - 1 and apart <= together:
            return True
        is_name = is_name or len(set(pairwise(which.tolist()))) <= len(kinds) + len(times) // 50
        return bool(is_name and 3 * changes > len(times) and _is_smoother_apart(values, which))


def _is_smoother_apart(values: Values, which: NDArray[np.intp]) -> bool:
    """Whether some column's values move far less within each label's rows than from row to row."""
    order = np.argsort(which, kind="stable")
    within = np.diff(values[:, order])[:, np.diff(which[order]) == 0]
    together, apart = (np.nansum(np.abs(moves), axis=1) for moves in (np.diff(values), within))
    return bool(((apart > 0) & (3 * apart < together)).any())


def _uneven_steps(times: Times) -> int:
    steps = np.abs(np.diff(times))
    usual = np.median(steps) if steps.size else 0
    return int((np.abs(steps - usual) >= 0.25 * usual).sum())


def _remaining_keys(layout: Layout, known: Sequence[int], labels: Sequence[int]) -> list[int]:
    """The labels that, with the `known` columns, make nearly every row unique; or else none."""
    rows: list[Any] = list(zip(*(layout.sample[column] for column in known), strict=True))
    found = []
    for column in labels:
        if _tells_rows_apart(rows, layout.sample[column]):
            found.append(column)
            rows = list(zip(rows, layout.sample[column], strict=True))
            if len(set(rows)) > 0.95 * len(rows):
                return found
    return []


def _tells_rows_apart(stamps: Sequence[object], cells: Sequence[str]) -> bool:
    """Whether the rows that share a time mostly differ in this column."""
    return len(set(zip(stamps, cells, strict=True))) >= 1.5 * len(set(stamps))


def _is_one_of_a_few(stamps: Sequence[object], cells: Sequence[str], heading: str) -> bool:
    """Whether each time has about all of a column's numbers, as it would a list of machines."""
    pairs = len(set(zip(stamps, cells, strict=True)))
    complete = pairs > 0.8 * len(set(stamps)) * len(set(cells))
    return complete and pairs > 0.95 * len(cells) and not _CYCLIC.search(heading)


def _is_value(layout: Layout, column: int) -> bool:
    return bool(VALUE_NAME.fullmatch(layout.headings[column])) or holds_states(layout, column)


def _are_codes(cells: Sequence[str]) -> bool:
    return _recur(cells) and all(cell.removesuffix(".0").isdigit() for cell in set(cells) if cell)


def _recur(cells: Sequence[object]) -> bool:
    return 2 * len(set(cells)) <= len(cells)


def _rank_as_key(layout: Layout, column: int) -> tuple[bool, ...]:
    heading = layout.headings[column]
    is_number = layout.kinds[column] is not Kind.TEXT
    return not is_tag(layout, column), is_number, bool(_DESCRIPTIVE.search(heading))
