"""Time zones by name, and wall-clock times as UTC, in files and live messages alike."""

import re
from datetime import UTC, datetime, timedelta, timezone, tzinfo
from functools import lru_cache
from itertools import count, product
from zoneinfo import ZoneInfo, available_timezones

import numpy as np
from numpy.typing import NDArray

from netcp_core.errors import InputError
from netcp_stream.packet import NS_PER_SECOND

Times = NDArray[np.int64]

NO_TIME = np.iinfo(np.int64).min
HOUR_NS = 3600 * NS_PER_SECOND

_HOURS = {"SST": -11, "HST": -10, "HDT": -9, "AKST": -9, "AKDT": -8, "PST": -8, "PDT": -7}
_HOURS |= {"MST": -7, "MDT": -6, "CDT": -5, "EST": -5, "EDT": -4, "AST": -4, "ADT": -3}
_HOURS |= {"UTC": 0, "GMT": 0, "Z": 0, "WET": 0, "WEST": 1, "BST": 1, "CET": 1, "CEST": 2}
_HOURS |= {"MEZ": 1, "MESZ": 2, "EET": 2, "EEST": 3, "MSK": 3, "IDT": 3, "WAT": 1, "CAT": 2}
_HOURS |= {"SAST": 2, "EAT": 3, "PKT": 5, "WIB": 7, "HKT": 8, "SGT": 8, "JST": 9, "KST": 9}
_HOURS |= {"AWST": 8, "AEST": 10, "AEDT": 11, "CHST": 10, "NZST": 12, "NZDT": 13}
_ABBREVIATIONS = _HOURS | {"NST": -3.5, "NDT": -2.5, "ACST": 9.5, "ACDT": 10.5}
# CST is also China's and Cuba's, GST the Gulf's, and IST is India's, Ireland's and Israel's.
_AMERICAN = {"CST": -6, "GST": 10}
_OFFSET = re.compile(  # Not -300, which may be minutes.
    r"(?:UTC|GMT)? ?([+-]?)(\d\d?)(?:(?::|(?<=[+-]\d\d))(\d\d)(?::00)?|(\.\d+))?"
)
# Places that between them have the usual instants at which clocks change.
_SUMMER_TIMES = [f"America/{city}" for city in ("New_York", "Chicago", "Denver", "Los_Angeles")]
_SUMMER_TIMES += ["America/Santiago", "Europe/Berlin", "Australia/Sydney", "Pacific/Auckland"]
_SUMMER_TIMES += ["Asia/Jerusalem", "Africa/Cairo", "Africa/Casablanca"]
_QUARTER_HOUR_NS = 900 * NS_PER_SECOND  # Zones change their offset only on a quarter of an hour.


def is_zone_name(text: str) -> bool:
    return text in (*_ABBREVIATIONS, *_AMERICAN, "IST") or _is_place(text)


def find_zone(text: str, american: bool = False) -> tzinfo | None:
    """The zone of an abbreviation, an offset or a place. None if it has no one meaning."""
    hours = (_ABBREVIATIONS | (_AMERICAN if american else {})).get(text.upper())
    if hours is not None:
        return timezone(timedelta(hours=hours))
    if (offset := _OFFSET.fullmatch(text)) and int(offset[2]) <= 14:
        hours = float(offset[2] + (offset[4] or "")) + int(offset[3] or 0) / 60
        return timezone(timedelta(hours=-hours if offset[1] == "-" else hours))
    return ZoneInfo(text) if _is_place(text) else None


def zone_setting(name: str) -> tzinfo:
    """The zone that a user gives: a name from the tz database, or an offset."""
    try:
        if name.startswith(("+", "-")):
            return datetime.strptime(name, "%z").tzinfo or UTC
        return UTC if name.upper() == "UTC" else ZoneInfo(name)
    except (LookupError, ValueError, OSError):
        raise InputError(f"{name!r} is not a time zone such as Europe/Berlin or +01:00") from None


def is_newest_first(times: Times) -> bool:
    steps = np.diff(times)
    return bool((steps < 0).sum() > 4 * (steps > 0).sum())


def ends_summer_time(before_ns: int, after_ns: int) -> bool:
    """Whether, in some zone, a wall clock may step back from the one time to the other."""
    if not 0 <= before_ns - after_ns <= HOUR_NS:
        return False
    return all(_comes_twice(time_ns // _QUARTER_HOUR_NS) for time_ns in (before_ns, after_ns))


def to_utc(wall: Times, zone: tzinfo, latest_ns: int = NO_TIME) -> Times:
    """Wall-clock times, in the order they were written, as UTC.

    When summer time ends an hour comes twice. Its second pass begins where the times step back,
    or at once if `latest_ns`, the time of the row before these, is already past the first.
    """
    first, second = both_passes(wall, zone)
    twice = np.flatnonzero(second > first)
    for rows in np.split(twice, np.flatnonzero(np.diff(twice) > 1) + 1) if twice.size else []:
        steps = np.diff(wall[rows])
        if rows[0] == 0 and first[0] < latest_ns:
            first[rows] = second[rows]
        elif steps.size and (steps.min() < 0 or not steps.any()):
            later = rows[steps.argmin() + 1 :]
            first[later] = second[later]
    return first


def both_passes(wall: Times, zone: tzinfo) -> tuple[Times, Times]:
    """Each time as UTC, twice. The second is the later only in an hour that comes twice."""
    quarters, which = np.unique(wall // _QUARTER_HOUR_NS, return_inverse=True)
    offsets = np.array([_offsets(quarter, zone) for quarter in quarters.tolist()], np.int64)
    first, second = wall - offsets.reshape(-1, 2)[which].T
    return first, second


def wall_offsets(wall_ns: int, zone: tzinfo) -> tuple[int, int]:
    """How far a wall clock is ahead of UTC, the first time and the last that it shows this."""
    return _offsets(wall_ns // _QUARTER_HOUR_NS, zone)


@lru_cache(maxsize=1024)
def _offsets(quarter: int, zone: tzinfo) -> tuple[int, int]:
    moment = datetime(1970, 1, 1) + timedelta(minutes=15 * quarter)
    first, second = (zone.utcoffset(moment.replace(fold=fold)) or timedelta() for fold in (0, 1))
    return nanoseconds(first), nanoseconds(second)


def to_wall(utc_ns: int, zone: tzinfo) -> int:
    offset = datetime.fromtimestamp(utc_ns // NS_PER_SECOND, zone).utcoffset()
    return utc_ns + nanoseconds(offset or timedelta())


def next_clock_change(after_ns: int) -> tuple[int, int]:
    """When summer time next begins or ends somewhere, and by how much. It is known to the hour."""
    year = datetime.fromtimestamp(after_ns // NS_PER_SECOND, UTC).year
    changes = (change for each in (year, year + 1) for change in _clock_changes(each))
    return next((c for c in changes if c[0] > after_ns), (after_ns + 365 * 24 * HOUR_NS, 0))


@lru_cache(maxsize=16)
def _clock_changes(year: int) -> list[tuple[int, int]]:
    changes, first = set(), int(datetime(year, 1, 1, tzinfo=UTC).timestamp()) // 3600
    for zone, week in product(map(ZoneInfo, _SUMMER_TIMES), range(first, first + 366 * 24, 168)):
        before = _ahead_ns(week, zone)
        if by_ns := _ahead_ns(week + 168, zone) - before:
            hour = next(hour for hour in count(week) if _ahead_ns(hour, zone) != before)
            changes.add((hour * HOUR_NS, by_ns))
    return sorted(changes)


def _ahead_ns(hour: int, zone: tzinfo) -> int:
    return to_wall(hour * HOUR_NS, zone) - hour * HOUR_NS


def nanoseconds(offset: timedelta) -> int:
    return round(offset.total_seconds()) * NS_PER_SECOND


@lru_cache(maxsize=4096)
def _comes_twice(quarter: int) -> bool:
    return any(first > second for first, second in (_offsets(quarter, zone) for zone in _zones()))


@lru_cache(maxsize=1)
def _zones() -> list[ZoneInfo]:
    return list(map(ZoneInfo, available_timezones()))


def _is_place(text: str) -> bool:
    return bool(re.fullmatch(r"[A-Z]\w+/[A-Z][\w/+-]+", text)) and text in map(str, _zones())
