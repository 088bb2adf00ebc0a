"""Plain MQTT telemetry: a number or a flat JSON object in each message, named by its topic."""

from collections import Counter, defaultdict
from decimal import Decimal
from reprlib import repr as brief
from typing import Any

import numpy as np
from pydantic import BaseModel, ConfigDict, Field, field_validator

from netcp_stream.message import parse_time
from netcp_stream.packet import MAX_TIME_NS, Packet
from netcp_stream.refusal import PacketError
from netcp_stream.wire import topics
from netcp_stream.wire.limits import Limits
from netcp_stream.wire.rates import ChannelMemory
from netcp_stream.wire.sample_clock import SampleClock

MAX_FIELDS = 1000

_TIME_FIELDS = frozenset({"time", "timestamp", "ts", "datetime"})
# An epoch time after 2001 shows its unit by its size. A smaller number is some uptime or count.
_EPOCH_UNITS_NS = ((1e18, 1), (1e15, 10**3), (1e12, 10**6), (1e9, 10**9))


class SensorSettings(BaseModel):
    """Sensors that publish plain readings to the MQTT broker."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    topics: tuple[str, ...] = Field(
        default=(),
        description="MQTT filters to read beside netcp/<network>/data/#, such as plant/#.",
    )
    rate: float | None = Field(
        default=None,
        ge=1e-5,
        le=1e5,
        description="Readings a second. Unset: measured for each channel.",
    )
    time_field: str | None = Field(
        default=None,
        description="The field with a reading's time. Unset: time, timestamp, ts or datetime.",
    )

    @field_validator("topics")
    @classmethod
    def _are_filters(cls, patterns: tuple[str, ...]) -> tuple[str, ...]:
        return tuple(map(topics.check_filter, patterns))


def name_in(topic: str | None) -> str:
    """What follows `netcp/<network>/data/`, or the whole of a topic that is not NetCP's."""
    if topic is None or not topic.startswith(f"{topics.ROOT}/"):
        return topic or ""
    _, levels = topics.parse(topic)
    if levels[:1] != ("data",):
        raise PacketError("unknown_format", f"{brief(topic)} is NetCP's output, not a sensor's")
    return "/".join(levels[1:])


class TelemetryDecoder:
    def __init__(self, settings: SensorSettings, limits: Limits, dropped: Counter[str]) -> None:
        self._limits = limits
        self._dropped = dropped
        self._time_fields = {settings.time_field.lower()} if settings.time_field else _TIME_FIELDS
        self._clocks = ChannelMemory(
            lambda: SampleClock(settings.rate, dropped), limits.max_packet_channels, dropped
        )

    def decode(self, document: Any, topic: str, arrival_ns: int) -> list[Packet]:
        fields = document if type(document) is dict else {"value": document}
        if len(fields) > MAX_FIELDS:
            raise PacketError("too_many_channels", f"a reading has over {MAX_FIELDS} fields")
        stamps = (_time_of(fields[key]) for key in fields if key.lower() in self._time_fields)
        stamp_ns = next((stamp for stamp in stamps if stamp is not None), None)
        time_ns = arrival_ns if stamp_ns is None else stamp_ns
        together: dict[tuple[int, float], dict[str, float]] = defaultdict(dict)
        for name, value in self._readings(fields, name_in(topic)).items():
            clock = self._clocks[name]
            for start_ns, sample in clock.add(time_ns, stamp_ns is not None, value):
                together[start_ns, clock.rate][name] = sample
        return [
            Packet(tuple(values), start_ns, rate, np.array([*values.values()]).reshape(-1, 1))
            for (start_ns, rate), values in together.items()
        ]

    def _readings(self, fields: dict[str, Any], sensor: str) -> dict[str, float]:
        """The numbers in a message, by channel name. A null is a missing sample."""
        readings, skipped = {}, 0
        for key, value in fields.items():
            if key.lower() in self._time_fields:
                continue
            if value is None or type(value) in (int, float):
                name = sensor if key == "value" else f"{sensor}/{key}" if sensor else key
                readings[name] = np.nan if value is None else float(value)
            else:
                skipped += 1
        if not readings:
            raise PacketError("bad_samples", f"the reading holds no number: {brief(fields)}")
        self._limits.check_names(tuple(readings))
        if skipped:
            self._dropped["field_not_a_number"] += skipped
        return readings


def _time_of(stamp: Any) -> int | None:
    """Nanoseconds from ISO 8601 or an epoch number; None for what is no date, such as uptime."""
    if type(stamp) is str and stamp.isascii() and stamp.isdigit() and 10 <= len(stamp) <= 19:
        stamp = int(stamp)
    if type(stamp) is str:
        try:
            time_ns = parse_time(stamp)
        except (ValueError, OverflowError):
            raise PacketError(
                "bad_time",
                f"the time {brief(stamp)} is neither ISO 8601 nor an epoch number; "
                "name another field in sensors.time_field to use arrival times",
            ) from None
    elif type(stamp) in (int, float) and _EPOCH_UNITS_NS[-1][0] <= stamp < np.inf:
        unit_ns = next(unit for least, unit in _EPOCH_UNITS_NS if stamp >= least)
        time_ns = int(Decimal(repr(stamp)) * unit_ns)
    else:
        return None
    if abs(time_ns) > MAX_TIME_NS:
        raise PacketError("bad_time", f"the time {brief(stamp)} is outside the years 1684 to 2255")
    return time_ns
