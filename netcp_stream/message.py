"""The unit of output: a JSON body and the topic that it belongs under."""

from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from functools import lru_cache
from typing import Any, Literal

import orjson

VERSION = 1
AlertKind = Literal["change", "warning", "lead_lag", "event", "health", "exceedance", "incident"]

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_MICROSECOND = timedelta(microseconds=1)
# A unit's name, its seconds, and the fewest of it that are written so.
_UNITS = (("years", 31_557_600, 2), ("days", 86_400, 2), ("h", 3600, 1), ("min", 60, 2))


@dataclass(frozen=True, slots=True)
class Message:
    """What the engine publishes. See `Engine` for an example.

    Args:
        levels: the topic below `netcp/<network>/`, not yet percent-encoded.
        body: the fields, as the schemas describe them.
    """

    levels: tuple[str, ...]
    body: dict[str, Any]

    @property
    def is_alert(self) -> bool:
        return self.levels[0] == "alerts"

    def payload(self) -> bytes:
        """The body as JSON. It may hold contiguous NumPy arrays."""
        return orjson.dumps(self.body, option=orjson.OPT_SERIALIZE_NUMPY)


def alert_message(body: dict[str, Any]) -> Message:
    """An alert under its topic. Events and incidents span channels, so theirs name none."""
    kind = body["kind"]
    spans = kind in ("event", "incident")
    return Message(("alerts", kind) if spans else ("alerts", kind, body["channel"]), body)


@lru_cache(maxsize=4096)  # Channels share their times, and each revision states them again.
def format_time(time_ns: int) -> str:
    """ISO 8601 UTC, to the microsecond."""
    second, micro = divmod((int(time_ns) + 500) // 1000, 10**6)
    return f"{_format_second(second)}.{micro:06d}Z"


@lru_cache(maxsize=256)  # An event's alerts state tens of thousands of times in a few seconds.
def _format_second(second: int) -> str:
    return (_EPOCH + timedelta(seconds=second)).isoformat().removesuffix("+00:00")


def format_duration(seconds: float) -> str:
    """For people: three figures, in a unit that suits."""
    suited = ((unit, size) for unit, size, fewest in _UNITS if seconds >= fewest * size)
    unit, size = next(suited, ("s", 1))
    return f"{seconds / size:.3g} {unit}"


def parse_time(text: str) -> int:
    """Nanoseconds since 1970 of an ISO 8601 time, taken as UTC if it names no zone."""
    moment = datetime.fromisoformat(text)
    if moment.tzinfo is None:
        moment = moment.replace(tzinfo=UTC)
    return (moment - _EPOCH) // _MICROSECOND * 1000
