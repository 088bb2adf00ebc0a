"""What bounds the decoders and what overrules them: limits, settings and bounded memory."""

import logging
from collections import Counter, OrderedDict
from collections.abc import Callable, ItemsView
from reprlib import repr as brief
from typing import Generic, TypeVar

from pydantic import BaseModel, ConfigDict, Field, field_validator

from netcp_stream.files.zones import zone_setting
from netcp_stream.onset import Input, Onset, check_input
from netcp_stream.packet import Packet, is_plain
from netcp_stream.refusal import PacketError
from netcp_stream.wire.topics import check_filter

State = TypeVar("State")

log = logging.getLogger(__name__)

MOST_NAMED = 1000


class Limits(BaseModel):
    """A packet past one of these is refused, and counted by reason."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    max_packet_bytes: int = Field(
        default=8 * 2**20, ge=1024, lt=2**31, description="Largest payload."
    )
    max_packet_channels: int = Field(
        default=10_000, ge=1, description="Most channels in one packet."
    )
    max_name_length: int = Field(default=200, ge=1, le=2000, description="Longest channel name.")
    min_rate: float = Field(default=1e-5, gt=0, description="Lowest sample rate, in Hz.")
    max_rate: float = Field(default=100_000.0, gt=0, description="Highest sample rate, in Hz.")

    def check(self, item: Input) -> Input:
        """The packet, onset or clock if it is fit and within these limits, or PacketError."""
        if (
            (type(item) is Packet and is_plain(item))
            and len(item.channels[0]) <= self.max_name_length
            and self.min_rate <= item.rate <= self.max_rate
        ):
            return item
        item = check_input(item)
        if isinstance(item, Onset):
            self.check_names((item.channel,))
        elif isinstance(item, Packet):
            self.check_names(item.channels)
            if not self.min_rate <= item.rate <= self.max_rate:
                bounds = f"{self.min_rate:g} to {self.max_rate:g}"
                raise PacketError("bad_rate", f"the rate is {item.rate:g} Hz, outside {bounds}")
        return item

    def check_names(self, names: tuple[str, ...]) -> None:
        if len(names) > self.max_packet_channels:
            raise PacketError(
                "too_many_channels",
                f"{len(names)} channels in one packet; the limit is {self.max_packet_channels}",
            )
        for name in names:
            if not 0 < len(name) <= self.max_name_length:
                raise PacketError(
                    "bad_channels",
                    f"a channel name must be text of 1 to {self.max_name_length} characters, "
                    f"not {brief(name)}",
                )


class ChannelMemory(Generic[State]):
    """A state for each channel. When full, it forgets the one that has been silent longest."""

    def __init__(self, create: Callable[[], State], capacity: int, dropped: Counter[str]) -> None:
        self._create = create
        self._capacity = capacity
        self._dropped = dropped
        self._states: OrderedDict[str, State] = OrderedDict()

    def __contains__(self, channel: str) -> bool:
        return channel in self._states

    def __getitem__(self, channel: str) -> State:
        if channel in self._states:
            self._states.move_to_end(channel)
            return self._states[channel]
        if len(self._states) >= self._capacity:
            self._states.popitem(last=False)
            self._dropped["forgotten_channel"] += 1
        state = self._states[channel] = self._create()
        return state

    def items(self) -> ItemsView[str, State]:
        return self._states.items()


class LeftOut:
    """`fields` gives the reason for each of the first fields that were left out."""

    def __init__(self, dropped: Counter[str]) -> None:
        self.fields: dict[str, str] = {}
        self._dropped = dropped

    def note(self, name: str, why: str, counted_as: str | None = None) -> None:
        if counted_as:
            self._dropped[counted_as] += 1
        name = name[:200]
        if name not in self.fields and len(self.fields) < MOST_NAMED:
            self.fields[name] = why
            log.info("left out %r: it %s", name, why)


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
        description="The field with a reading's time. Unset: time, timestamp, ts and the like.",
    )
    timezone: str | None = Field(
        default=None,
        description="Zone of times that name none, such as Europe/Rome. Unset: found from arrival.",
    )
    id_fields: tuple[str, ...] | None = Field(
        default=None,
        description="Fields that tell the sensors on one topic apart. Unset: found from the data.",
    )
    keep: tuple[str, ...] = Field(
        default=(), description="Globs of fields to read though they look like ids or counters."
    )
    on_change: tuple[str, ...] = Field(
        default=(), description="Globs of channels whose value holds until the next reading."
    )
    periodic: tuple[str, ...] = Field(
        default=(), description="Globs of channels whose silence is always a gap."
    )
    request_rebirth: bool = Field(
        default=False, description="Whether to ask a Sparkplug node for a birth that was missed."
    )

    @field_validator("topics")
    @classmethod
    def _are_filters(cls, patterns: tuple[str, ...]) -> tuple[str, ...]:
        return tuple(map(check_filter, patterns))

    @field_validator("timezone")
    @classmethod
    def _is_zone(cls, name: str | None) -> str | None:
        if name is not None:
            zone_setting(name)
        return name
