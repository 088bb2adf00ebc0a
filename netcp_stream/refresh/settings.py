"""The [record] and [refresh] sections of the daemon's configuration. Durations are in seconds."""

from pydantic import BaseModel, ConfigDict, Field

DEFAULT_EVERY = 3600.0


class RecordSettings(BaseModel):
    """What the daemon keeps for refits: an archive of onsets, and a rolling miniSEED record."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    enabled: bool = Field(default=True, description="Without them, the daemon cannot refit.")
    keep: float = Field(default=86_400.0, ge=1, description="Seconds of samples to keep.")
    max_bytes: int = Field(
        default=2**30, ge=2**16, description="The oldest samples also go past this size."
    )
    max_onsets: int = Field(
        default=1_000_000,
        ge=100,
        description="Onsets that the archive keeps, at about 100 bytes each.",
    )
    max_readings: int = Field(
        default=2_000_000,
        ge=0,
        description="Readings of slow channels that it keeps, at about 40 bytes each.",
    )
    flush: float = Field(
        default=5.0,
        gt=0,
        description="Seconds between writes to disk. It grows in step with channels past 2,500.",
    )


class RefreshSettings(BaseModel):
    """When and how the daemon refits its graph."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    every: float | None = Field(
        default=None,
        ge=0,
        description="Seconds between refits; 0 for only on demand. "
        "Unset: 3600, but 0 when a graph file is named, since a refit replaces that file.",
    )
    min_data: float = Field(
        default=300.0, ge=0, description="Seconds of data that the first scheduled refit waits for."
    )
    budget: float = Field(default=600.0, gt=0, description="Seconds that a whole refit may take.")
    poll: float = Field(default=1.0, gt=0, description="Seconds between looks at the graph file.")
