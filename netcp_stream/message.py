"""The unit of output: a JSON body and the topic that it belongs under."""

from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from typing import Any

import orjson

VERSION = 1

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_MICROSECOND = timedelta(microseconds=1)
_UNITS = (("years", 31_557_600), ("days", 86_400), ("h", 3600), ("min", 60))


@dataclass(frozen=True, slots=True)
class Message:
    """`levels` is the topic below `netcp/<network>/`, not yet percent-encoded."""

    levels: tuple[str, ...]
    body: dict[str, Any]

    @property
    def is_alert(self) -> bool:
        return self.levels[0] == "alerts"

    def payload(self) -> bytes:
        """The body as JSON. It may hold contiguous NumPy arrays."""
        return orjson.dumps(self.body, option=orjson.OPT_SERIALIZE_NUMPY)


def alert_message(body: dict[str, Any]) -> Message:
    """An alert under its topic. An event spans channels, so its topic names none."""
    kind = body["kind"]
    return Message(("alerts", kind) if kind == "event" else ("alerts", kind, body["channel"]), body)


def format_time(time_ns: int) -> str:
    """ISO 8601 UTC, to the microsecond."""
    moment = _EPOCH + (int(time_ns) + 500) // 1000 * _MICROSECOND
    return moment.isoformat(timespec="microseconds").removesuffix("+00:00") + "Z"


def format_duration(seconds: float) -> str:
    """For people: three figures, in the largest unit that it is at least two of."""
    unit, size = next((each for each in _UNITS if seconds >= 2 * each[1]), ("s", 1))
    return f"{seconds / size:.3g} {unit}"


def parse_time(text: str) -> int:
    """Nanoseconds since 1970 of an ISO 8601 time, taken as UTC if it names no zone."""
    moment = datetime.fromisoformat(text)
    if moment.tzinfo is None:
        moment = moment.replace(tzinfo=UTC)
    return (moment - _EPOCH) // _MICROSECOND * 1000
