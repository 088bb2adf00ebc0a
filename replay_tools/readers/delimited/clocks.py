"""From a batch of time cells to nanoseconds: one clock for written times, and one for numbers."""

import re
from collections.abc import Iterable, Mapping, Sequence
from datetime import UTC, datetime, tzinfo
from itertools import chain
from typing import Any

import numpy as np
from numpy.typing import NDArray

from netcp_core.errors import InputError
from netcp_stream.files.stamps import (
    DAY_NS,
    UNIT_NS,
    Stamp,
    compact_format,
    date_ns,
    ends_with_year,
    epoch_unit,
    has_two_orders,
    serial_day,
    settle_day_first,
    split_stamp,
)
from netcp_stream.files.values import NumberColumn
from netcp_stream.files.zones import (
    NO_TIME,
    Times,
    find_zone,
    is_newest_first,
    nanoseconds,
    to_utc,
    to_wall,
    wall_offsets,
)
from netcp_stream.message import parse_time
from netcp_stream.packet import NS_PER_SECOND

from ...catalogue import TIME_LIMIT_NS
from ..source import Source
from .grid import Row
from .layout import Kind, Layout
from .time_columns import TimeColumns

_UNIT_WORDS = {
    "ns": "ns|nanos|nanoseconds?",
    "us": "us|[µμ]s|usec|micros|microseconds?",
    "ms": "ms|msecs?|millis|milliseconds?",
    "s": "s|secs?|seconds?",
    "min": "mins?|minutes?",
    "h": "h|hrs?|hours?",
}
_SPREADSHEET_EPOCH_DAYS = 25_569  # Spreadsheets count days from the end of 1899.
_PLAIN_ISO = re.compile(r"(?:(?:19|2[01])\d\d-\d\d-\d\d[T ]\d\d:\d\d:\d\d(?:\.\d{1,9})?\n)++")


class ZoneColumn:
    """Makes UTC of wall-clock times that have their zone in a column beside them."""

    def __init__(self, heading: str, sample: Sequence[str], source: Source) -> None:
        self._source = source
        self._american = heading == "tz_cd" or any(re.fullmatch("[ECMP]DT", c) for c in sample)
        source.note(f"the times are local, in the zones that {heading!r} gives")

    def to_utc(self, wall: Times, cells: Sequence[str], latest_ns: int) -> Times:
        """`wall` is the times of one series, which so far has reached `latest_ns`."""
        times, zones = wall.copy(), np.array([cell.strip() for cell in cells])
        for text in dict.fromkeys(zones.tolist()):
            rows = np.flatnonzero(zones == text)
            rows = rows[:: -1 if is_newest_first(wall[rows]) else 1]
            zone = _zone_of(text, self._source, self._american)
            times[rows] = to_utc(wall[rows], zone, latest_ns)
        return times


class WrittenClock:
    """Reads dates and times of day. If `local`, what it returns is still wall-clock time."""

    def __init__(self, source: Source, cells: Iterable[str], pattern: str | None = None) -> None:
        """`cells` is the whole column, read only as far as is needed to tell day from month."""
        self._source, self._pattern, self._day_first = source, pattern, True
        self._day_ns, self._last_ns = 0, NO_TIME
        cells = iter(cells)
        self._american = False
        cell, first = self._first_stamp(cells)
        self.local = first.offset_ns is None
        self._first_day_ns = None if first.date else self._first_day()
        if self._first_day_ns is not None:
            self._day_ns = self._first_day_ns
        elif not pattern and ends_with_year(first.date):
            given = source.options.day_first
            self._day_first = settle_day_first(chain([cell], cells)) if given is None else given
            if given is None and has_two_orders(first.date):
                source.note(f"dates have the {'day' if self._day_first else 'month'} first")

    def read(self, cells: Sequence[str] | NDArray[Any]) -> Times:
        """`NO_TIME` marks a cell that is not a time."""
        if isinstance(cells, np.ndarray):
            if cells.dtype.kind == "M":
                return cells.view(np.int64).copy()
            cells = [f"{number:.0f}" for number in cells.tolist()]
        text = "\n".join(cells) + "\n"
        text = text if self.local else text.replace("Z\n", "\n").replace("+00:00\n", "\n")
        if (
            not self._pattern
            and self._first_day_ns is None
            and _PLAIN_ISO.fullmatch(text)
            and self.local == _unchanged(text, cells)
        ):
            try:
                return np.array(text.splitlines(), "datetime64[ns]").view(np.int64)
            except ValueError:
                pass  # One of them is not a real date, and the slow way finds which.
        return np.array([self._read_one(cell) for cell in cells], np.int64)

    def _first_stamp(self, cells: Iterable[str]) -> tuple[str, Stamp]:
        for _, cell in zip(range(1000), cells, strict=False):
            if stamp := self._split(cell):
                return cell, stamp
        hint = f"as {self._pattern!r}" if self._pattern else "; give --time-format"
        raise InputError(f"the times cannot be read {hint}".replace(" ;", ";"))

    def _first_day(self) -> int:
        if self._source.options.start_time is None:
            self._source.note(
                "its times have no date, so it is put in 1970; --start-time gives one"
            )
        return to_wall(self._source.origin_ns, self._source.zone) // DAY_NS * DAY_NS

    def _split(self, cell: str) -> Stamp | None:
        if not self._pattern:
            return self._with_offset(split_stamp(cell))
        try:
            moment = datetime.strptime(cell.strip(), self._pattern)
        except (ValueError, re.error):
            return None
        offset = moment.utcoffset()
        day = moment.date().isoformat() if re.search("%[Yycx]", self._pattern) else ""
        clock_ns = parse_time(moment.replace(tzinfo=UTC).isoformat()) % DAY_NS
        return Stamp(day, clock_ns, None if offset is None else nanoseconds(offset))

    def _with_offset(self, stamp: Stamp | None) -> Stamp | None:
        """Gives a stamp that names its zone, such as EDT, that zone's offset."""
        if not stamp or not stamp.zone_name or stamp.offset_ns is not None:
            return stamp
        if self._source.options.timezone:
            return stamp
        if stamp.zone_name.startswith("["):
            raise InputError(f"times in {stamp.zone_name} have no offset; give --timezone")
        self._american |= stamp.zone_name == "CDT"
        zone = _zone_of(stamp.zone_name, self._source, self._american)
        return stamp._replace(offset_ns=wall_offsets(0, zone)[0])

    def _read_one(self, cell: str) -> int:
        stamp = self._split(cell)
        if stamp is None:
            return NO_TIME
        day_ns = date_ns(stamp.date, self._day_first) if stamp.date else self._day_ns
        if day_ns is None:
            order = "day" if self._day_first else "month"
            raise InputError(
                f"{stamp.date!r} is not a date with the {order} first; "
                "check --day-first and --month-first, or give --time-format"
            )
        if stamp.date and self._first_day_ns is not None and (days := serial_day(day_ns)):
            day_ns = self._first_day_ns + days * DAY_NS
        time_ns = day_ns + (stamp.clock_ns or 0)
        if not stamp.date and time_ns < self._last_ns - DAY_NS // 2:  # Past midnight.
            day_ns, time_ns = day_ns + DAY_NS, time_ns + DAY_NS
        if abs(time_ns) > TIME_LIMIT_NS:
            return NO_TIME
        self._day_ns, self._last_ns = day_ns, time_ns
        if stamp.offset_ns is None:
            zone = self._source.zone
            return time_ns if self.local else time_ns - wall_offsets(time_ns, zone)[0]
        time_ns -= stamp.offset_ns
        return to_wall(time_ns, self._source.zone) if self.local else time_ns


class NumberClock:
    """Reads times since 1970, times since the start, and spreadsheets' serial days."""

    def __init__(self, source: Source, heading: str, numbers: NumberColumn, sample: Sequence[str]):
        self._numbers = numbers
        values = numbers.read(sample)[0]
        values = values[np.isfinite(values)]
        if not values.size:
            raise InputError(f"the column {heading!r} holds no times; give --time-format")
        unit = (
            source.options.time_unit
            or _stated_unit(heading)
            or _guess_unit(heading, values, source)
        )
        self.local = unit == "excel"
        self._unit_ns = DAY_NS if self.local else UNIT_NS[unit]
        self._origin_ns = -_SPREADSHEET_EPOCH_DAYS * DAY_NS if self.local else 0
        if not self.local and np.median(values) * self._unit_ns < 1e8 * NS_PER_SECOND:
            self._origin_ns = source.origin_ns

    def read(self, cells: Sequence[str] | NDArray[Any]) -> Times:
        values = self._numbers.read(cells)[0]
        valid = np.abs(values) < TIME_LIMIT_NS / self._unit_ns
        valid[valid] = np.abs(values[valid] * self._unit_ns + self._origin_ns) < TIME_LIMIT_NS
        fraction, whole = np.modf(np.where(valid, values, 0))
        # The last digits of a float are noise, which would hide how coarse the stamps really are.
        grain = 10**6 if self.local else 1000 if self._origin_ns == 0 and whole.max() > 1e8 else 1
        times = whole.astype(np.int64) * self._unit_ns
        times += np.rint(fraction * self._unit_ns).astype(np.int64)
        return np.where(valid, (times + grain // 2) // grain * grain + self._origin_ns, NO_TIME)


Clock = WrittenClock | NumberClock


def _zone_of(text: str, source: Source, american: bool) -> tzinfo:
    if (zone := find_zone(text, american)) is None:
        raise InputError(f"the zone {text!r} is unknown or has several meanings; give --timezone")
    if text.isalpha():
        source.note(f"times in {text} are taken to be {zone}; --timezone overrules that")
    return zone


def _unchanged(text: str, cells: Sequence[str]) -> bool:
    return len(text) == sum(map(len, cells)) + len(cells)


def _stated_unit(heading: str) -> str | None:
    words = re.sub(r"(?<=[a-z])(?=[A-Z][a-z])", " ", heading).lower()
    for unit, spellings in _UNIT_WORDS.items():
        if re.search(rf"(?<![^\W_])({spellings})(?![^\W_])", words):
            return unit
    return None


def _guess_unit(heading: str, values: NDArray[np.float64], source: Source) -> str:
    typical = float(np.median(values))
    if 1.2e17 < typical < 1.5e17 or 6.2e17 < typical < 6.5e17:
        raise InputError(
            f"{heading!r} seems to count Windows or .NET ticks; give --time-column none and "
            "--rate, or --time-unit ns if it is nanoseconds since 1970"
        )
    if unit := epoch_unit(typical):
        return unit
    if values.min() > 25_000 and values.max() < 75_000:
        if re.search("dat[eu]", heading, re.IGNORECASE):
            source.note(f"{heading!r} was read as spreadsheet dates; --time-unit sets another unit")
            return "excel"
        # As a share of a day, a time has many decimals, and yet is a whole number of seconds.
        whole_seconds = (np.abs(values * 86_400 - np.rint(values * 86_400)) < 0.01).all()
        if (whole_seconds and (values != values.round(4)).any()) or (
            len(values) > 1 and np.median(np.abs(np.diff(values))) < 0.05
        ):
            raise InputError(
                f"{heading!r} could hold spreadsheet dates or seconds; "
                "give --time-unit excel or --time-unit s"
            )
    source.note(f"{heading!r} was read as seconds; --time-unit sets another unit")
    return "s"


def time_cell(row: Row, columns: Sequence[int]) -> str:
    first, *others = columns
    return " ".join(row[1][c].strip() for c in (first, *others)) if others else row[1][first]


def choose_clock(
    layout: Layout, times: TimeColumns, numbers: Mapping[int, NumberColumn], source: Source
) -> Clock:
    (columns, pattern, _), first = times, times.columns[0]
    if not pattern and len(columns) == 1 and layout.kinds[first] is Kind.NUMBER:
        pattern = None if source.options.time_unit else compact_format(layout.sample[first])
        if not pattern:
            heading = f"{layout.headings[first]} {layout.units[first]}".strip()
            return NumberClock(source, heading, numbers[first], layout.sample[first])
    source.take_zone_from(" ".join(layout.headings[c] + " " + layout.units[c] for c in columns))
    rows = (row for row in layout.rows() if len(row[1]) > max(columns))
    return WrittenClock(source, (time_cell(row, columns) for row in rows), pattern)
