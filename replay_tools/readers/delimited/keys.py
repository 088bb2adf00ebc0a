"""The columns that tell a table's series apart, so that two are never taken for one.

`find_keys` goes by headings and by the first rows. What those cannot show, as in a file that is
sorted by series, `LabelWatch` looks for in all the rows.
"""

import re
from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .layout import Kind, Layout
from .sampling import Times
from .zones import ends_summer_time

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
# These usually describe a row, so they are keys only if nothing else will do.
_DESCRIPTIVE = re.compile(r"quality|status|state|flag|unit|comment|remark|note|label|_cd$", re.I)
# These come round in turn within one series.
_CYCLIC = re.compile(
    r"(?<![a-z])(year|quarter|season|month|week|(week)?day|dow|hour|min(ute)?|sec(ond)?|ms|shift"
    r"|index|idx|sample|seq(uence)?|count(er)?|frame|tick)s?(?![a-z])",
    re.IGNORECASE,
)
_WATCHED_ROWS = 2000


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
    return keys + _completing(layout, [*times, *keys], others)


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
    return sorted(labels, key=lambda column: _doubt(layout, column))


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

    def add(self, names: tuple[str, ...], times: Times, labels: Sequence[NDArray[Any]]) -> None:
        """The next rows of one series, with a column of cells for each label."""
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
            if len(changed) >= 8 and self._takes_turns(column, times, cells):
                self._in_turn.add(column)

    def hidden_key(self) -> int | None:
        return next(filter(self._is_key, self._labels), None)

    def _is_key(self, column: int) -> bool:
        back = -1 if self._steps[1] >= self._steps[-1] else 1
        changes = sum(self._changes[column, sign] for sign in (-1, 0, 1))
        shuffled = 4 * self._steps[back] > self._steps.total()
        starts_over = not shuffled and self._changes[column, back] > 0.6 * changes
        named = is_tag(self._layout, column) and _recur(self._layout.sample[column])
        return starts_over or (named and changes > 0) or column in self._in_turn

    def _takes_turns(self, column: int, times: Times, cells: NDArray[Any]) -> bool:
        """Whether the rows are evenly spaced label by label, and no better for being together."""
        heading, is_text = self._layout.headings[column], self._layout.kinds[column] is Kind.TEXT
        times, cells = times[-_WATCHED_ROWS:], cells[-_WATCHED_ROWS:]
        together = _uneven_steps(times)
        if _CYCLIC.search(heading) or (not is_text and 4 * together < len(times)):
            return False
        kinds, which = np.unique(cells, return_inverse=True)
        changes = np.count_nonzero(np.diff(which))
        if changes < max(8, 3 * len(kinds)):
            return False
        apart = sum(_uneven_steps(times[which == kind]) for kind in range(len(kinds)))
        in_rotation = changes == len(times) - 1 and not _DESCRIPTIVE.search(heading)
        return (together >= 4 and 4 * apart < together) or (in_rotation and apart <= together)


def _uneven_steps(times: Times) -> int:
    steps = np.abs(np.diff(times))
    usual = np.median(steps) if steps.size else 0
    return int((np.abs(steps - usual) >= 0.25 * usual).sum())


def _completing(layout: Layout, known: Sequence[int], labels: Sequence[int]) -> list[int]:
    """The labels that leave each row alone at its time, if there are such."""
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


def _doubt(layout: Layout, column: int) -> tuple[bool, ...]:
    heading = layout.headings[column]
    is_number = layout.kinds[column] is not Kind.TEXT
    return not is_tag(layout, column), is_number, bool(_DESCRIPTIVE.search(heading))
