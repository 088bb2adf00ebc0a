"""Which columns of a table give the time of its rows."""

import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from datetime import datetime
from itertools import islice, product
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from netcp_core.errors import InputError
from netcp_stream.files.stamps import UNIT_NS, epoch_unit, split_stamp
from netcp_stream.files.values import POINT, NumberColumn, parse_number
from netcp_stream.files.zones import is_zone_name
from netcp_stream.packet import NS_PER_SECOND

from .layout import TIME_NAME, Kind, Layout

_ONLY_TIME = re.compile(r"(date|time|timestamp|datetime|epoch)\W*(\(.*\)|\[.*\])?", re.IGNORECASE)
_OF_A_CLOCK = re.compile(  # What a clock's heading may have beside a word for time.
    r"([\W\d_]|[(\[].*[)\]]|stamp|milliseconds|msec|[mnuµ]?s|min|h|in|local|rel(ative)?)*+",
    re.IGNORECASE,
)
_MILLISECONDS = re.compile(r"ms|msecs?|millis|millitm|milliseconds?", re.IGNORECASE)
_ZONE_NAME = re.compile(
    r"(\w+[ _])?(tz|time[ _-]?zone|zeitzone)([ _]?(cd|code|name|id|abbr|offset))?"
    r"|(utc|gmt|zone)[ _]?offset( ?\(h(ours)?\))?",
    re.IGNORECASE,
)
_UTC = re.compile(r"(?<![a-z])(utc|gmt)(?![a-z]| ?[+-])", re.IGNORECASE)
_ZONE_STEP = 900  # Seconds. Every zone is a multiple of this from UTC.
_COMPARED_ROWS = 50
_COARSER = 3  # A time that has so many times fewer values than another is not the rows' own.
_PAIRED_COARSER = 20  # Rounded times of their own may serve channels of very different rates.
_RIVALS = 8  # The columns of times that it is compared with.
# Each part of a time: its names, and its range. A day of the year stands for a month and a day.
_PARTS = {
    "%Y": ("(water[ _]?)?year|yyyy|yy|yr|jahr|ann[ée]e|a[ñn]n?o", range(10_000)),
    "%j": ("doy|day[ _]?of[ _]?year|julian[ _]?day", range(1, 367)),
    "%m": ("month|mo|mon|mm|monat", range(1, 13)),
    "%d": ("day|dd|dy", range(1, 32)),
    "%H": ("hour|hh|hr", range(24)),
    "%M": ("minute|min|mi|mm", range(60)),
    "%S": ("second|sec|ss", range(61)),
}
_YEARS = range(1685, 2255)


class TimeColumns(NamedTuple):
    """The cells of `columns`, joined by spaces, are the time; `millis` is added to it."""

    columns: list[int]
    pattern: str | None = None
    millis: int | None = None


def find_times(
    layout: Layout, numbers: Mapping[int, NumberColumn], pattern: str | None, unnamed: bool
) -> TimeColumns:
    """With `unnamed`, years count, and so does a first column of Unix times under any heading."""
    if pattern:
        return TimeColumns(_formatted_times(layout, pattern), pattern)
    written, counted = _written_times(layout), numeric_times(layout, numbers, unnamed)[:1]
    if written and not (counted and _is_epoch(layout, counted[0]) and _is_coarse(layout, written)):
        if (universal := _same_times_in_utc(layout, numbers, written)) is not None:
            return TimeColumns([universal])
        return TimeColumns(written, millis=_milliseconds(layout, written[-1]))
    parts = _times_in_parts(layout)
    if len(parts.columns) >= 3 or "%j" in (parts.pattern or ""):
        return parts
    if parts.columns and unnamed and counted in ([], parts.columns):
        return parts
    return TimeColumns(counted)


def find_zones(layout: Layout) -> int | None:
    """The column that gives the time zone of each row."""
    for column, heading in enumerate(layout.headings):
        cells, is_number = set(layout.sample[column]) - {""}, layout.kinds[column] is Kind.NUMBER
        is_torque = is_number and heading.lower().endswith("tz")
        if cells and _ZONE_NAME.fullmatch(heading) and not is_torque:
            return column
        placed = heading.lower() == "zone" or Kind.STAMP in layout.kinds[column - 1 : column]
        if cells and placed and all(map(is_zone_name, cells)):
            return column
    return None


def says_utc(layout: Layout, columns: Sequence[int]) -> bool:
    return any(_UTC.search(f"{layout.headings[c]} {layout.units[c]}") for c in columns)


def numeric_times(layout: Layout, numbers: Mapping[int, NumberColumn], unnamed: bool) -> list[int]:
    """Columns named as times that run one way; or, if `unnamed`, a first one of Unix times.

    Those that can be nothing else come first.
    """
    found = []
    for column, heading in enumerate(layout.headings):
        named = TIME_NAME.search(_words(heading))
        if layout.kinds[column] is not Kind.NUMBER or not (named or (unnamed and column == 0)):
            continue
        values = numbers[column].read(layout.sample[column])[0]
        steps = np.sign(np.diff(values[np.isfinite(values)]))
        one_way = abs(steps.sum()) > 0.8 * np.count_nonzero(steps)
        if _ONLY_TIME.fullmatch(heading) or (one_way and (named or _is_epoch(layout, column))):
            found.append(column)
    return sorted(found, key=lambda column: not is_only_a_time(layout, column))


def is_only_a_time(layout: Layout, column: int) -> bool:
    """Whether a column of numbers is a clock's. One such as `CycleTime` measures something."""
    rest, named = TIME_NAME.subn("", _words(layout.headings[column]))
    return named > 0 and (bool(_OF_A_CLOCK.fullmatch(rest)) or _is_epoch(layout, column))


def paired_times(layout: Layout) -> list[int]:
    """The time columns of a table in which each channel has its own, just before its values."""
    moving = [c for c in _stamp_columns(layout)[0] if not _is_coarse(layout, [c], _PAIRED_COARSER)]
    paired = all(
        layout.kinds[column + 1 : column + 2] in ([Kind.NUMBER], [Kind.MISSING])
        for column in moving
    )
    differ = len({layout.sample[column] for column in moving}) > 1
    return moving if paired and differ else []


def _formatted_times(layout: Layout, pattern: str) -> list[int]:
    """The column, or the two side by side, that `--time-format` describes."""
    width = len(layout.sample)
    for size, first in product((1, 2), range(width)):
        for cells in islice(zip(*layout.sample[first : first + size], strict=True), 3):
            with suppress(ValueError, re.error):
                datetime.strptime(" ".join(cells), pattern)
                return list(range(first, first + size))
    example = layout.sample[(_written_times(layout) or [0])[0]][0]
    raise InputError(f"--time-format {pattern!r} fits no column; the rows begin {example!r}")


def _written_times(layout: Layout) -> list[int]:
    """One column with the date and the time, or one with each: the first that tells rows apart."""
    both, dates, clocks = _stamp_columns(layout)
    both.sort(key=lambda column: not _ONLY_TIME.fullmatch(layout.headings[column].lstrip("_")))
    choices = [[column] for column in both] + [[date, *clocks[:1]] for date in dates]
    choices = choices or [[clock] for clock in clocks]
    return min(choices, key=lambda columns: _is_coarse(layout, columns), default=[])


def _is_coarse(layout: Layout, columns: Sequence[int], ratio: int = _COARSER) -> bool:
    """Whether times, as those of a calibration or a batch do, stand still while others move on.

    The rows of a long table share their times, so those count with the text beside them.
    """
    texts = [cells for c, cells in enumerate(layout.sample) if layout.kinds[c] is Kind.TEXT]

    def variety(*times: Sequence[str]) -> float:
        rows = [row for row in zip(*times, *texts, strict=True) if row[0]]
        return len(set(rows)) / len(rows) if len({row[: len(times)] for row in rows}) > 1 else 0

    others = [
        c for c, kind in enumerate(layout.kinds) if kind is Kind.STAMP or _is_epoch(layout, c)
    ]
    finest = max(variety(layout.sample[column]) for column in (*columns, *others[:_RIVALS]))
    return ratio * variety(*(layout.sample[column] for column in columns)) < finest


def _is_epoch(layout: Layout, column: int) -> bool:
    first = layout.sample[column][0] if layout.kinds[column] is Kind.NUMBER else ""
    return len(first) > 8 and bool(_unix_scale(parse_number(first, POINT) or 0))


def _words(heading: str) -> str:
    return re.sub(r"(?<=[a-z])(?=[A-Z])", " ", heading)


def _same_times_in_utc(
    layout: Layout, numbers: Mapping[int, NumberColumn], written: Sequence[int]
) -> int | None:
    """A column that gives these local times again, and leaves no doubt about their zone."""
    stamps = [split_stamp(cell) for cell in layout.sample[written[-1]][:_COMPARED_ROWS]]
    if says_utc(layout, written) or any(stamp and stamp.offset_ns is not None for stamp in stamps):
        return None
    local = np.array([(stamp.clock_ns or 0) if stamp else np.nan for stamp in stamps]) / 1e9
    rounding = 1 if (local % 60 > 0).any() else 60
    for column in range(len(layout.kinds)):
        seconds = _utc_seconds(layout, numbers[column], column)
        apart = np.abs((seconds - local + _ZONE_STEP / 2) % _ZONE_STEP - _ZONE_STEP / 2)
        if column not in written and (apart <= rounding).mean() > 0.9 and len(set(seconds)) > 1:
            # Local times that are UTC already are kept if they are the finer.
            same = np.nanmax(np.abs((seconds - local + 43_200) % 86_400 - 43_200)) <= rounding
            return None if same and len(set(local)) > len(set(seconds)) else column
    return None


def _utc_seconds(layout: Layout, numbers: NumberColumn, column: int) -> NDArray[np.float64]:
    """The first rows' times, up to whole days, or NaN if the column has no universal ones."""
    cells = layout.sample[column][:_COMPARED_ROWS]
    seconds = np.full(len(cells), np.nan)
    if layout.kinds[column] is Kind.NUMBER and len(cells[0]) > 8:
        with suppress(InputError):
            values = numbers.read(cells)[0]
            seconds = values / (_unix_scale(values[0]) or np.nan)
    elif layout.kinds[column] is Kind.STAMP:
        for row, stamp in enumerate(map(split_stamp, cells)):
            if stamp and stamp.date and (stamp.offset_ns is not None or says_utc(layout, [column])):
                seconds[row] = ((stamp.clock_ns or 0) - (stamp.offset_ns or 0)) / NS_PER_SECOND
    return seconds


def _stamp_columns(layout: Layout) -> tuple[list[int], list[int], list[int]]:
    """Those with a date and a time, those with only a date, and those with only a time."""
    both: list[int] = []
    dates: list[int] = []
    clocks: list[int] = []
    for column, kind in enumerate(layout.kinds):
        if kind is Kind.STAMP:
            stamps = [stamp for cell in layout.sample[column][:50] if (stamp := split_stamp(cell))]
            has_date = any(stamp.date for stamp in stamps)
            has_clock = any(stamp.clock_ns is not None for stamp in stamps)
            (both if has_date and has_clock else dates if has_date else clocks).append(column)
    return both, dates, clocks


def _milliseconds(layout: Layout, clock: int) -> int | None:
    """The column beside times in whole seconds that holds the rest of them."""
    column = clock + 1
    if column == len(layout.headings) or not _MILLISECONDS.fullmatch(layout.headings[column]):
        return None
    stamps = filter(None, map(split_stamp, layout.sample[clock][:50]))
    whole = not any((stamp.clock_ns or 0) % 10**9 for stamp in stamps)
    small = all(len(cell) <= 3 for cell in layout.sample[column] if cell.isdigit())
    return column if whole and small else None


def _times_in_parts(layout: Layout) -> TimeColumns:
    """A column for the year, and one each for as many of the month, the day and so on as follow."""
    by_ordinal = _part(layout, "%j", []) is not None and _part(layout, "%d", []) is None
    parts: dict[str, int] = {}
    for code in ("%Y", *(["%j"] if by_ordinal else ["%m", "%d"]), "%H", "%M", "%S"):
        if (column := _part(layout, code, list(parts.values()))) is None:
            break
        parts[code] = column
    if not parts:
        return TimeColumns([])
    pattern, years = " ".join(parts), layout.sample[parts["%Y"]]
    if len(parts) >= 3 and len(years[0]) == 2:
        return TimeColumns(list(parts.values()), pattern.replace("%Y", "%y"))
    moving = len(set(zip(*(layout.sample[column] for column in parts.values()), strict=True))) > 1
    dated = sum(year.isdecimal() and int(year) in _YEARS for year in years) > 0.9 * len(years)
    usable = len(parts) >= 3 or (moving and dated)
    return TimeColumns(list(parts.values()), pattern) if usable else TimeColumns([])


def _part(layout: Layout, code: str, taken: Sequence[int]) -> int | None:
    names, span = _PARTS[code]
    for column, heading in enumerate(layout.headings):
        cells = layout.sample[column]
        dates = code == "%Y" and heading.lower() == "date" and len(cells[0]) == 4
        if column not in taken and (dates or re.fullmatch(names, heading, re.IGNORECASE)):
            fitting = sum(cell.isdecimal() and int(cell) in span for cell in cells)
            if fitting > 0.9 * len(cells):
                return column
    return None


def _unix_scale(value: float) -> float | None:
    """How many of its unit make a second, if a number is an epoch from 1989 to 2096."""
    scale = NS_PER_SECOND / UNIT_NS[epoch_unit(value) or "s"]
    return scale if 6e8 < value / scale < 4e9 else None
