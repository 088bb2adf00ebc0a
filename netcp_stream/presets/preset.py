"""A preset: every setting that a graph depends on, for one kind of sensor.

A preset is stored whole in graph files and checkpoints. Durations are in seconds.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, Annotated, Any, Literal

from pydantic import BaseModel, ConfigDict, Field, ValidationError

import netcp_core as nc
from netcp_core.errors import InputError
from netcp_stream.packet import NS_PER_SECOND
from netcp_stream.presets.network import NetworkSettings

if TYPE_CHECKING:
    from netcp_core import AR, Delayed, Geometric, Onsets

# An onset's odds are its score over the threshold, to this power: see `conditioning.evidence`.
SHARPNESS = 4.0

Positive = Annotated[float, Field(gt=0, allow_inf_nan=False)]
NonNegative = Annotated[float, Field(ge=0, allow_inf_nan=False)]
Band = tuple[Positive, Positive]


class _Settings(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid")


class PowerFilter(_Settings):
    """Looks for a lasting rise in the whitened power of three frequency bands."""

    kind: Literal["power"] = "power"
    bands: tuple[Band, Band, Band]  # Hz, lowest first
    step: Positive  # power is summed over steps this long
    head: Positive  # a rise must outlast this,
    patience: Positive  # and has this much longer to prove itself
    reference: Positive  # against the power over this long before it
    memory: Positive  # the noise model forgets over this time
    warm_up: Positive
    threshold: Positive  # the score at which an onset is as likely as not


class LevelFilter(_Settings):
    """Looks for a step in level or in variance, beyond drift and autocorrelation."""

    kind: Literal["level"] = "level"
    threshold: Positive


class NoFilter(_Settings):
    """The samples as they are, under the paper's AR segments."""

    kind: Literal["none"] = "none"
    order: int = Field(default=1, ge=1, le=16)
    alpha: Positive = 1.0
    beta: Positive = 1.0
    delta: Positive = 1.0


class Preset(_Settings):
    name: str
    tick: Positive  # the model's time step
    hop: Positive  # how often probabilities are published
    window: Positive  # how far back the posterior is still revised
    horizon: Positive  # how far ahead warnings look
    max_delay: Positive  # the longest lag of one edge
    jitter_ticks: NonNegative = 0.6  # no lag is known better than to about a tick
    min_gap: Positive  # changes of one channel that are closer than this are one change
    background_rate: float = Field(gt=0, lt=1)  # the chance a tick of an unprompted change
    sensitivity: Positive = 1.0  # multiplies the odds of every change
    min_duration: NonNegative = 0.0  # a change must last this long
    network: NetworkSettings = NetworkSettings()  # warnings, lead-lag claims and events
    conditioning: PowerFilter | LevelFilter | NoFilter = Field(discriminator="kind")

    @property
    def tick_ns(self) -> int:
        return max(1, round(self.tick * NS_PER_SECOND))

    def ticks(self, seconds: float) -> int:
        """A duration as a whole number of ticks, at least one."""
        return max(1, round(seconds / self.tick))

    def threshold(self, usual: float) -> float:
        """A filter's threshold, moved to multiply every onset's odds by `sensitivity`."""
        return float(usual / self.sensitivity ** (1 / SHARPNESS))

    def segments(self) -> AR | Onsets:
        if isinstance(self.conditioning, NoFilter):
            return nc.AR(**self.conditioning.model_dump(exclude={"kind"}))
        return nc.Onsets(min_gap=self.ticks(self.min_gap))

    def impulse(self) -> Geometric | Delayed:
        if isinstance(self.conditioning, NoFilter):
            return nc.Geometric()
        return nc.Delayed(max_delay=self.ticks(self.max_delay), jitter=self.jitter_ticks)

    def replace(self, **settings: Any) -> Preset:
        """A copy with other settings. Those given as None stay as they are."""
        given = {name: value for name, value in settings.items() if value is not None}
        try:
            return Preset.model_validate({**dict(self), **given})
        except ValidationError as error:
            first = error.errors()[0]
            raise InputError(f"preset setting {first['loc'][0]}: {first['msg']}") from None
