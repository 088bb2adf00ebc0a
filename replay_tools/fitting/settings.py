"""Everything that a user can ask of a fit."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from netcp_core.errors import InputError
from netcp_stream.channels.stations import Position
from netcp_stream.graph.file import GraphFile
from netcp_stream.presets import Preset
from replay_tools.fitting.preprocessing import Preprocessing

DEFAULT_BUDGET = 600.0  # seconds


@dataclass(frozen=True)
class FitSettings:
    """Each field is the flag of `netcp fit` with the same name, and docs/fitting.md describes them.

    With `sweeps`, each chain runs that many. Without, the chains go on until they agree or `budget`
    seconds have passed. A budget that is given covers the reading too.
    """

    preset: Preset | str | None = None
    sensitivity: float | None = None
    channels: Sequence[str] = ()  # globs
    exclude: Sequence[str] = ()
    start: str | None = None  # a time, or seconds from each recording's first sample
    end: str | None = None
    preprocessing: Preprocessing = field(default_factory=Preprocessing)

    positions: Mapping[str, Position] = field(default_factory=dict)  # by station or by channel
    neighbours: int | None = None
    max_distance: float | None = None  # km
    forbid: Sequence[str] = ()  # LEADER:FOLLOWER, each a glob
    require: Sequence[str] = ()

    chains: int = 4
    sweeps: int | None = None
    burn_in: int | None = None
    particles: int = 200
    budget: float | None = None
    seed: int = 0
    warm_start: GraphFile | None = None
    parts: int | None = None

    detector: str | type | None = None  # a name, or a Detector or Picker class
    detector_settings: Mapping[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        positive = "chains", "sweeps", "particles", "budget", "neighbours", "max_distance", "parts"
        for name in positive:
            if (value := getattr(self, name)) is not None and not 0 < value < math.inf:
                raise InputError(f"--{name.replace('_', '-')} must be above 0, not {value:g}")
        if self.sweeps and self.budget:
            raise InputError("give --sweeps for a fixed length or --budget for a time, not both")
        if not 0 <= (self.burn_in or 0) < (self.sweeps or math.inf):
            raise InputError("--burn-in must be at least 0, and less than --sweeps")
        if (self.neighbours or self.max_distance) and not self.positions:
            raise InputError("--neighbours and --max-distance need positions: give --stations")
