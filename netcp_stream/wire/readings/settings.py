"""What overrules the decoder's own reading of a sensor's messages."""

from pydantic import BaseModel, ConfigDict, Field, field_validator

from netcp_stream.files.zones import zone_setting
from netcp_stream.wire.topics import check_filter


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
