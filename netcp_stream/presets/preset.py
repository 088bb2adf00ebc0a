"""A preset: every setting that a graph depends on, for one kind of sensor.

A preset is stored whole in graph files and checkpoints. Durations are in seconds.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Annotated, Any

from pydantic import BaseModel, ConfigDict, Field, ValidationError, field_validator

from netcp_core.errors import InputError
from netcp_stream.packet import NS_PER_SECOND
from netcp_stream.pick import SHARPNESS

_Seconds = Annotated[float, Field(gt=0, allow_inf_nan=False)]
_Probability = Annotated[float, Field(gt=0, le=1)]


class NetworkSettings(BaseModel):
    """The defaults suit a seismic network."""

    model_config = ConfigDict(frozen=True, extra="forbid")

    warning_probability: _Probability = 0.2
    """Warn when changes already seen give a channel this chance of following."""

    lead_lag_probability: _Probability = 0.5
    """Claim a lead when a change is this likely to be due to some leader."""

    settle: _Seconds = 1.0
    """How long after its onset a change has usually been reported."""

    min_stations: int = Field(default=3, ge=1)
    """The fewest stations in an event, unless the whole network has fewer."""

    chance_events_per_hour: float = Field(default=1.0, gt=0, allow_inf_nan=False)
    """A coincidence is an event if unrelated changes would bring one like it less often."""

    strays_per_hour: float = Field(default=10.0, gt=0, allow_inf_nan=False)
    """Unrelated changes expected of a station, until its own rate has been learned."""

    hold: _Seconds = 6.0
    """A station's further changes within this time are later phases of the same event."""

    max_gap: _Seconds = 20.0
    """The longest wait between one station of an event and the next."""

    wave_speed: float = Field(default=5.0, ge=0, allow_inf_nan=False)
    """A first guess at the fastest wave's speed in km/s, for use with positions. 0 ignores them."""

    same_instant: float = Field(default=0.03, ge=0, allow_inf_nan=False)
    """Changes on most stations within this time are a common-mode glitch."""

    @property
    def faded_probability(self) -> float:
        """A warning lapses below this. It is well under what opens one, so that none flaps."""
        return self.warning_probability / 4

    @property
    def faded_link(self) -> float:
        """Likewise, a lead-lag claim stands down to this."""
        return self.lead_lag_probability / 5


Positive = Annotated[float, Field(gt=0, allow_inf_nan=False)]
NonNegative = Annotated[float, Field(ge=0, allow_inf_nan=False)]


class DetectorChoice(BaseModel):
    """A detector's name, as `kind`, and beside it the settings, which that detector checks."""

    model_config = ConfigDict(frozen=True, extra="allow")

    kind: str

    @classmethod
    def of(cls, kind: str, settings: Mapping[str, Any]) -> DetectorChoice:
        return cls.model_validate({**settings, "kind": kind})

    @field_validator("kind")
    @classmethod
    def _present_name(cls, kind: str) -> str:
        return "raw" if kind == "none" else kind  # as version 0.1 wrote it

    @property
    def settings(self) -> dict[str, Any]:
        return dict(self.model_extra or {})

    def __hash__(self) -> int:
        return hash(self.kind)


class Preset(BaseModel):
    """The timings and the detector for one kind of signal. See `get_preset` for an example.

    Args:
        name: what graphs and logs call it.
        tick: the model's time step, in seconds.
        hop: the seconds between publications of the probabilities.
        window: how far back the posterior is still revised, in seconds.
        horizon: how far ahead warnings look, in seconds.
        max_delay: the longest lag of one edge, in seconds.
        jitter_ticks: no lag is known better than to this many ticks.
        min_gap: changes of one channel within this many seconds are one change.
        background_rate: the chance in each tick of an unprompted change.
        sensitivity: multiplies the odds of every change.
        min_duration: the seconds that a change must last.
        network: the settings of warnings, lead-lag claims and events.
        conditioning: the detector, and its settings.
    """

    model_config = ConfigDict(frozen=True, extra="forbid")

    name: str
    tick: Positive
    hop: Positive
    window: Positive
    horizon: Positive
    max_delay: Positive
    jitter_ticks: NonNegative = 0.6
    min_gap: Positive
    background_rate: float = Field(gt=0, lt=1)
    sensitivity: Positive = 1.0
    min_duration: NonNegative = 0.0
    network: NetworkSettings = NetworkSettings()
    conditioning: DetectorChoice

    @property
    def tick_ns(self) -> int:
        return max(1, round(self.tick * NS_PER_SECOND))

    def ticks(self, seconds: float) -> int:
        """A duration as a whole number of ticks, at least one."""
        return max(1, round(seconds / self.tick))

    def threshold(self, usual: float) -> float:
        """A filter's threshold, moved to multiply every onset's odds by `sensitivity`."""
        return float(usual / self.sensitivity ** (1 / SHARPNESS))

    def replace(self, **settings: Any) -> Preset:
        """A copy with other settings. Those given as None stay as they are."""
        given = {name: value for name, value in settings.items() if value is not None}
        try:
            return Preset.model_validate({**dict(self), **given})
        except ValidationError as error:
            first = error.errors()[0]
            raise InputError(f"preset setting {first['loc'][0]}: {first['msg']}") from None
