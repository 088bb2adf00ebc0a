"""The part of a preset that governs alerts across channels. Times are in seconds."""

from typing import Annotated

from pydantic import BaseModel, ConfigDict, Field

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
