"""Time stamps as people and devices write them: the one parser, for files and live messages.

A stamp is split into its date and its clock. There are few different dates, so those can go to
dateutil, which is thorough and slow, and be remembered.
"""

import re
import warnings
from collections.abc import Iterable, Sequence
from contextlib import suppress
from datetime import date, datetime, timedelta
from functools import lru_cache
from typing import NamedTuple

from netcp_core.errors import InputError
from netcp_stream.packet import NS_PER_SECOND

DAY_NS = 86_400 * NS_PER_SECOND
UNIT_NS = {"ns": 1, "us": 10**3, "ms": 10**6, "s": 10**9, "min": 60 * 10**9, "h": 3600 * 10**9}

_EPOCH = date(1970, 1, 1)
_USUAL_ISO = re.compile(
    r"(\d{4}-\d\d-\d\d)[T ]([01]\d|2[0-3]):([0-5]\d):([0-5]\d)(?:\.(\d{1,9}))?(Z)?"
)
_SHORT_ISO = re.compile(
    r"\d{4}-?(W\d\d.*|\d\d-?\d\dT\d\d(\d\d)?([Z+-].*)?)"
)  # Weeks, or no seconds.
_CLOCK = re.compile(
    r"(?<![\d:])(?P<hour>\d{1,2}):(?P<minute>\d\d)"
    r"(?::(?P<second>\d\d)(?:[.,](?P<fraction>\d+)|:(?P<milli>\d{3}))?|[.,](?P<tenths>\d+))?(?![\d:])"
    r"(?: ?(?P<half>[ap])\.?m\b\.?)?"
    r"(?: ?(?P<utc>z\b|utc|gmt))?"
    r"(?: ?(?P<sign>[+-])(?P<zone_hours>\d\d?):?(?P<zone_minutes>\d\d)?(?!\d))?",
    re.IGNORECASE,
)
_ELAPSED = re.compile(  # More than a clock holds, as in `2 days 01:00:00` and `49:00:00`.
    r"(?:(?P<days>\d{1,4}) days?,? |(?=2[5-9]|[3-9]\d|\d{3}))"
    r"(?P<hours>\d{1,5}):(?P<rest>\d\d:\d\d(?:[.,]\d+)?)"
)
_COMPACT_CLOCK = re.compile(r"^(\d{8})[T_ -](\d\d)(\d\d)(\d\d)")
_DOTTED_CLOCK = re.compile(r"(?<=\d[ T_])(\d\d?)[.-](\d\d)[.-](\d\d)(?=$|[.,]\d+$)")
_ZONE_NAME = re.compile(r"\s*\b(?!MAY|SAT|OCT|SEPT|AUGUST)[A-Z]{2,4}T\b|\[[\w/+-]+\]")
_NUMERIC_DATE = re.compile(r"(\d{1,4})\s?([-/.])\s?(\d{1,2})\s?\2\s?(\d{1,4})\.?")
_MONTH = re.compile(r"(1[7-9]\d\d|2[01]\d\d)-(\d\d)")
_CJK_DATE = re.compile(r"(\d{4})\s?[年년]\s?(\d\d?)\s?[月월]\s?(\d\d?)\s?[日일]")
_DEFAULTS = (datetime(2000, 1, 1), datetime(2004, 3, 3))
_COMPACT_FORMATS = {8: "%Y%m%d", 12: "%Y%m%d%H%M", 14: "%Y%m%d%H%M%S"}


class Stamp(NamedTuple):
    """`date` is still text, and may be empty. A stamp with no clock has `clock_ns` None."""

    date: str
    clock_ns: int | None
    offset_ns: int | None = None
    zone_name: str = ""


def split_stamp(cell: str) -> Stamp | None:
    """The parts of a cell, or None if it is not a date, a time of day, or both."""
    if (usual := _USUAL_ISO.fullmatch(cell)) and date_ns(usual[1], True) is not None:
        day, hour, minute, second, fraction, utc = usual.groups("")
        seconds = 3600 * int(hour) + 60 * int(minute) + int(second)
        return Stamp(day, seconds * NS_PER_SECOND + int(fraction.ljust(9, "0")), 0 if utc else None)
    text = " ".join(cell.split()).strip("'")
    if len(text) > 64:
        return None
    if _SHORT_ISO.fullmatch(text):
        with suppress(ValueError):
            text = datetime.fromisoformat(text).isoformat()
    if (long := _ELAPSED.fullmatch(text)) and (clock := split_stamp(f"0:{long['rest']}")):
        hours = 24 * int(long["days"] or 0) + int(long["hours"])
        return Stamp("", hours * DAY_NS // 24 + (clock.clock_ns or 0))
    if ":" not in text:
        text = _DOTTED_CLOCK.sub(r"\1:\2:\3", _COMPACT_CLOCK.sub(r"\1 \2:\3:\4", text))
    found = _CLOCK.search(text)
    if found is None:
        return Stamp(text, None) if not text.isdigit() and _is_date(text) else None
    clock_ns = _clock_ns(found)
    after = text[found.end() :]
    zone = _ZONE_NAME.match(after)
    day = f"{text[: found.start()].removesuffix('T')} {after[zone.end() if zone else 0 :]}"
    day = day.strip(" ,_-")
    if clock_ns is None or (day and not _is_date(day)):
        return None
    return Stamp(day, clock_ns, _offset_ns(found), zone[0].strip() if zone else "")


@lru_cache(maxsize=4096)
def date_ns(text: str, day_first: bool) -> int | None:
    """Midnight of the date as if in UTC, or None if there is no such date in that order."""
    if numeric := _NUMERIC_DATE.fullmatch(_CJK_DATE.sub(r"\1-\2-\3", text)):
        day = _numeric_date(numeric[1], numeric[3], numeric[4], day_first)
    elif month := _MONTH.fullmatch(text):
        day = _numeric_date(month[1], month[2], "1", day_first)
    else:
        day = _worded_date(text)
    return None if day is None else (day - _EPOCH).days * DAY_NS


def serial_day(day_ns: int) -> int | None:
    """The days elapsed, if this is the date that a spreadsheet makes of a time past 24 hours."""
    day = _EPOCH + timedelta(days=day_ns // DAY_NS)
    if not 1900 <= day.year <= 1904:
        return None
    # Some workbooks count from 1904. The others hold that 1900 was a leap year.
    zero = date(1904, 1, 1) if day.year == 1904 else date(1899, 12, 31 - (day > date(1900, 2, 28)))
    return (day - zero).days


def epoch_unit(number: float) -> str | None:
    """The unit in which a number counts from 1970 to a date after February 1973, by its size."""
    if number <= 1e8:
        return None
    return "s" if number <= 1e11 else "ms" if number <= 1e14 else "us" if number <= 1e17 else "ns"


def ends_with_year(text: str) -> bool:
    """Whether a date is all numbers, and begins with its day or its month."""
    return not re.match(r"\d{4}|.*[A-Za-z]", text)


def has_two_orders(text: str) -> bool:
    """Whether it matters, for this date, if the day or the month comes first."""
    return date_ns(text, True) != date_ns(text, False)


def settle_day_first(cells: Iterable[str]) -> bool:
    """Read on until a date, such as 13/04/2024, can be taken only one way."""
    doubtful = None
    for cell in cells:
        stamp = split_stamp(cell)
        if stamp is None or not stamp.date or not has_two_orders(stamp.date):
            continue
        for day_first in (True, False):
            if date_ns(stamp.date, not day_first) is None:
                return day_first
        doubtful = doubtful or stamp.date
    if doubtful:
        raise InputError(
            f"the date {doubtful!r} could have the day or the month first; "
            "give --day-first or --month-first"
        )
    return True


def _is_date(text: str) -> bool:
    if not any(map(str.isdigit, text)):
        return False
    return date_ns(text, True) is not None or date_ns(text, False) is not None


def _numeric_date(first: str, second: str, third: str, day_first: bool) -> date | None:
    # dateutil is no use here: told that the day is first, it still swaps when that does not fit.
    if len(first) == 4 or int(first) > 31:
        year, month, day = first, second, third
    else:
        year, month, day = (third, second, first) if day_first else (third, first, second)
    try:
        full_year = datetime.strptime(year, "%Y" if len(year) > 2 else "%y").year
        return date(full_year, int(month), int(day))
    except ValueError:
        return None


def _worded_date(text: str) -> date | None:
    if not (re.fullmatch(r"\d{8}", text) or re.search(r"[A-Za-z]{3}", text)):
        return None
    from dateutil import parser  # Slow to import, and seldom needed.

    try:
        if text.isdigit():
            return date.fromisoformat(text)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            one, other = (parser.parse(text, default=day).date() for day in _DEFAULTS)
    except (ValueError, OverflowError):
        return None
    return one if one == other else None  # They differ if dateutil had to fill a part in.


def _clock_ns(found: re.Match[str]) -> int | None:
    hour, minute, second = int(found["hour"]), int(found["minute"]), int(found["second"] or 0)
    if found["tenths"]:  # A spreadsheet shows fine times as minutes and seconds: 14:33.2.
        hour, minute, second = 0, hour, minute
    if found["half"]:
        hour = hour % 12 + 12 * (found["half"].lower() == "p")
    if hour > 24 or minute > 59 or second > 60:
        return None
    fraction = found["fraction"] or found["milli"] or found["tenths"] or ""
    return (hour * 3600 + minute * 60 + second) * NS_PER_SECOND + int(fraction[:9].ljust(9, "0"))


def _offset_ns(found: re.Match[str]) -> int | None:
    if not found["sign"]:
        return 0 if found["utc"] else None
    minutes = int(found["zone_hours"]) * 60 + int(found["zone_minutes"] or 0)
    return (-60 if found["sign"] == "-" else 60) * minutes * NS_PER_SECOND


def compact_format(sample: Sequence[str]) -> str | None:
    """The pattern of times such as 20240131120000, which would otherwise pass for numbers."""
    cells = [cell.strip() for cell in sample if cell.strip().isdigit()]
    pattern = _COMPACT_FORMATS.get(len(cells[0])) if cells else None
    try:
        if pattern and all(1950 < datetime.strptime(cell, pattern).year < 2100 for cell in cells):
            return pattern
    except ValueError:
        pass
    return None
