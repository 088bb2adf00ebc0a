"""When a reading was taken, from the time that its message states."""

import logging
import math
import re
from datetime import datetime
from decimal import Decimal
from reprlib import repr as brief
from typing import Any, NamedTuple
from zoneinfo import ZoneInfo

from netcp_stream.message import parse_time
from netcp_stream.packet import MAX_TIME_NS, NS_PER_SECOND
from netcp_stream.refusal import PacketError

log = logging.getLogger(__name__)


_QUOTED_NUMBER = re.compile(r"\d{10,19}(\.\d{1,9})?|\d{1,7}(\.\d{1,9})?", re.ASCII)
# Nothing, the hour alone, or what a device says until it has found a time server.
_NO_DATE = re.compile(r"|\d\d?:\d\d(:\d\d)?|1970-01-\d\d[T ].*")
_ZONE_STEP_NS = 900 * NS_PER_SECOND
_WIDEST_ZONE_NS = 14 * 3600 * NS_PER_SECOND
_CLOCK_ERROR_NS = 30 * NS_PER_SECOND
_STAMP_ERROR_NS = 1_200_000_000


class Stamp(NamedTuple):
    """`local`: it names no zone, and `time_ns` takes it as UTC."""

    time_ns: int
    local: bool = False


def read_stamp(value: Any, zone: ZoneInfo | None) -> Stamp | None:
    """From ISO 8601 or an epoch number. None for what is no date, such as an uptime."""
    stamp = None
    if type(value) is str and not _QUOTED_NUMBER.fullmatch(value):
        stamp = None if _NO_DATE.fullmatch(value) else _from_text(value, zone)
    elif type(value) in (str, int, float) and 1e9 <= float(value) < math.inf:
        # An epoch time after 2001 shows its unit by its size. A smaller number is some uptime.
        size = float(value)
        unit_ns = 10**9 if size < 1e12 else 10**6 if size < 1e15 else 10**3 if size < 1e18 else 1
        stamp = Stamp(value * unit_ns if type(value) is int else int(Decimal(str(value)) * unit_ns))
    if stamp and abs(stamp.time_ns) > MAX_TIME_NS:
        raise PacketError("bad_time", f"the time {brief(value)} is outside the years 1684 to 2255")
    return stamp


def _from_text(text: str, zone: ZoneInfo | None) -> Stamp:
    try:
        moment = datetime.fromisoformat(text)
        if zone and moment.tzinfo is None:
            return Stamp(parse_time(moment.replace(tzinfo=zone).isoformat()))
        return Stamp(parse_time(text), local=moment.tzinfo is None)
    except (ValueError, OverflowError):
        raise PacketError(
            "bad_time",
            f"the time {brief(text)} is neither ISO 8601 nor an epoch number; "
            "name another field in sensors.time_field to use arrival times",
        ) from None


class LocalClock:
    """Finds the zone of one topic's local times, which Tasmota and rtl_433 send by default.

    Stamps that keep pace with their arrival, a whole number of quarter hours from it, are in that
    zone. A backlog or a replay does not keep pace, so it moves nothing.
    """

    def __init__(self) -> None:
        self.offset_ns = 0
        self._lead_ns = 0
        self._since_ns: int | None = None

    def observe(self, topic: str, time_ns: int, arrival_ns: int) -> None:
        lead_ns = time_ns - arrival_ns
        if self._since_ns is None or abs(lead_ns - self._lead_ns) > _STAMP_ERROR_NS:
            self._lead_ns, self._since_ns = lead_ns, arrival_ns
            return
        offset_ns = round(lead_ns / _ZONE_STEP_NS) * _ZONE_STEP_NS
        is_zone = abs(lead_ns - offset_ns) < _CLOCK_ERROR_NS and abs(offset_ns) <= _WIDEST_ZONE_NS
        kept_pace = arrival_ns - self._since_ns >= 2 * NS_PER_SECOND
        if is_zone and kept_pace and offset_ns != self.offset_ns:
            self.offset_ns = offset_ns
            text = "taking the times on %r as UTC%+g; sensors.timezone overrules this"
            log.info(text, topic[:200], offset_ns / 3600 / NS_PER_SECOND)
