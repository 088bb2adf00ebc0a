"""When a reading was taken, from the time that its message states.

Stamps are parsed as those of files are. What a file settles by its other rows, such as a date's
order or the hour that comes twice, a live message settles by its arrival.
"""

import logging
import math
import re
from datetime import datetime, timedelta, tzinfo
from decimal import Decimal
from functools import lru_cache
from reprlib import repr as brief
from typing import Any, NamedTuple

from netcp_stream.files.stamps import (
    DAY_NS,
    UNIT_NS,
    compact_format,
    date_ns,
    ends_with_year,
    epoch_unit,
    split_stamp,
)
from netcp_stream.files.zones import HOUR_NS, ends_summer_time, find_zone, wall_offsets
from netcp_stream.packet import MAX_TIME_NS, NS_PER_SECOND
from netcp_stream.refusal import PacketError
from netcp_stream.wire.limits import SensorSettings

log = logging.getLogger(__name__)

_QUOTED_NUMBER = re.compile(r"\d{1,19}(\.\d{1,15})?([eE]\+?\d\d?)?", re.ASCII)
_LONGEST_UPTIME = 10**9  # As seconds, the year 2001. As `millis()`, under 12 days.
_UNSET_CLOCK_NS = 31 * DAY_NS  # A device is in January 1970 until it finds a time server.
_NEAR_ARRIVAL_NS = 13 * DAY_NS  # The two orders of a date are at least 27 days apart.
_ZONE_STEP_NS = 900 * NS_PER_SECOND
_WIDEST_ZONE_NS = 14 * HOUR_NS
_CLOCK_ERROR_NS = 30 * NS_PER_SECOND
_STAMP_ERROR_NS = 1_200_000_000
_ON_TIME_NS = 300 * NS_PER_SECOND


class StatedTime(NamedTuple):
    """`local`: it names no zone, and `time_ns` takes it as UTC. `counted`: it is a number."""

    time_ns: int
    local: bool = False
    counted: bool = False


def read_time(value: Any, arrival_ns: int, settings: SensorSettings) -> StatedTime | None:
    """From a written time or an epoch number. None for what is no date, such as an uptime."""
    stated = None
    if type(value) is str and not _QUOTED_NUMBER.fullmatch(value):
        stated = _written(value, arrival_ns, settings) if value else None
    elif type(value) in (int, float) and value < _LONGEST_UPTIME and not settings.time_field:
        return None
    elif type(value) in (str, int) or (type(value) is float and math.isfinite(value)):
        stated = _counted(value)
    if stated and abs(stated.time_ns) > MAX_TIME_NS:
        raise PacketError("bad_time", f"the time {brief(value)} is outside the years 1684 to 2255")
    return stated


def _counted(value: str | float) -> StatedTime | None:
    text = str(value)
    if text.startswith(("19", "20")) and (pattern := compact_format([text])):
        since = datetime.strptime(text, pattern) - datetime(1970, 1, 1)
        return StatedTime(since // timedelta(seconds=1) * NS_PER_SECOND, local=True)
    number = value if type(value) is int else Decimal(text)  # A float would lose nanoseconds.
    unit = epoch_unit(float(text))
    return StatedTime(int(number * UNIT_NS[unit]), counted=True) if unit else None


def _written(text: str, arrival_ns: int, settings: SensorSettings) -> StatedTime | None:
    if (stamp := split_stamp(text)) is None:
        raise _unreadable(text, "is neither a date nor an epoch number")
    if not stamp.date:
        return None
    days, in_doubt = _days_meant(stamp.date)
    if in_doubt:
        days = tuple(day for day in days if abs(day - arrival_ns) < _NEAR_ARRIVAL_NS)
    if not days:
        raise _unreadable(text, "could have its day, month and year in several orders")
    time_ns, offset_ns = days[0] + (stamp.clock_ns or 0), stamp.offset_ns
    if 0 <= time_ns < _UNSET_CLOCK_NS:
        return None
    named = offset_ns is None and stamp.zone_name and not settings.timezone
    if named and (zone := find_zone(stamp.zone_name)):
        offset_ns = wall_offsets(0, zone)[0]
    return StatedTime(time_ns - (offset_ns or 0), local=offset_ns is None)


@lru_cache(maxsize=256)
def _days_meant(date: str) -> tuple[tuple[int, ...], bool]:
    """The midnights that a date could mean, and whether it needs its arrival to confirm one."""
    days = {day for first in (True, False) if (day := date_ns(date, first)) is not None}
    return tuple(days), len(days) > 1 or (ends_with_year(date) and not date[-4:].isdigit())


def _unreadable(text: str, fault: str) -> PacketError:
    advice = "name another field in sensors.time_field to use arrival times"
    return PacketError("bad_time", f"the time {brief(text)} {fault}; {advice}")


class LocalClock:
    """Makes UTC of one topic's local times, which Tasmota and rtl_433 send by default.

    With no zone given, `offset_ns` is learned: stamps that keep pace with their arrival, a whole
    number of quarter hours from it, are in that zone. A backlog or a replay does not keep pace.
    """

    def __init__(self) -> None:
        self.offset_ns = 0
        self.latest_ns: int | None = None  # The last time in a given zone, as UTC.
        self._lead_ns = 0  # How far the last stamp was ahead of its arrival.
        self._since_ns: int | None = None

    def in_zone(self, zone: tzinfo, wall_ns: int, arrival_ns: int, delayed: bool) -> int:
        """In the hour that comes twice, the pass that is on time, or else the next in order."""
        before, after = wall_offsets(wall_ns, zone)
        time_ns, second_ns = wall_ns - before, wall_ns - after
        if second_ns > time_ns:
            latest_ns = time_ns if self.latest_ns is None else self.latest_ns
            due_ns = latest_ns if delayed else arrival_ns + self._lead_ns
            on_time = [each for each in (time_ns, second_ns) if abs(each - due_ns) < _ON_TIME_NS]
            time_ns = on_time[0] if on_time else time_ns if time_ns >= latest_ns else second_ns
        self.latest_ns = time_ns
        if not delayed:
            self._lead_ns = time_ns - arrival_ns
        return time_ns

    def learn_zone(self, topic: str, wall_ns: int, arrival_ns: int) -> bool:
        """Returns whether the topic's earlier times turn out to have been in the wrong zone."""
        lead_ns = wall_ns - arrival_ns
        offset_ns = round(lead_ns / _ZONE_STEP_NS) * _ZONE_STEP_NS
        is_zone = abs(lead_ns - offset_ns) < _CLOCK_ERROR_NS and abs(offset_ns) <= _WIDEST_ZONE_NS
        if self._since_ns is None or abs(lead_ns - self._lead_ns) > _STAMP_ERROR_NS:
            if is_zone and self._is_summer_time_step(offset_ns - self.offset_ns, wall_ns):
                self._adopt(topic, offset_ns)
            self._lead_ns, self._since_ns = lead_ns, arrival_ns
            return False
        kept_pace = arrival_ns - self._since_ns >= 2 * NS_PER_SECOND
        if was_wrong := is_zone and kept_pace and offset_ns != self.offset_ns:
            self._adopt(topic, offset_ns)
        return was_wrong

    def _is_summer_time_step(self, step_ns: int, wall_ns: int) -> bool:
        """A stamp an hour behind may only be late, so it counts only in a repeated hour."""
        if self._since_ns is None or abs(self._lead_ns - self.offset_ns) >= _CLOCK_ERROR_NS:
            return False
        return step_ns == HOUR_NS or (step_ns == -HOUR_NS and ends_summer_time(wall_ns, wall_ns))

    def _adopt(self, topic: str, offset_ns: int) -> None:
        self.offset_ns = offset_ns
        text = "taking the times on %r as UTC%+g; sensors.timezone overrules this"
        log.info(text, topic[:200], offset_ns / HOUR_NS)
