"""Everything that a user can ask of a fit."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from netcp_core.errors import InputError
from netcp_stream.channels.stations import Place
from netcp_stream.channels.thresholds import Threshold
from netcp_stream.graph.file import GraphFile
from netcp_stream.presets import Preset
from replay_tools.fitting.preprocessing import Preprocessing


@dataclass(frozen=True)
class FitSettings:
    """The flags of `netcp fit`. See `fit_recordings` for an example.

    Args:
        preset, sensitivity, channels, exclude, positions, detector, detector_settings: as for
            `EngineSettings`.
        start, end: the part to fit. Each is a time, or seconds from a recording's first sample.
        preprocessing: what to do to the samples in batch first.
        neighbours: a station links only with this many of its nearest.
        max_distance: the longest link, in km.
        forbid, require: edges to rule out and in, as "LEADER:FOLLOWER", each side a glob.
        chains, burn_in, particles, seed, parts: as for `fit`.
        sweeps: for each chain. Without it, the chains go on until they agree or have done a
            set amount of work.
        budget: the most seconds that the whole fit may take. Without it, no clock is looked at.
        warm_start: an earlier fit to start from.
        thresholds: as for `EngineSettings`. The verdict says how well they are warned of.
    """

    preset: Preset | str | None = None
    sensitivity: float | None = None
    channels: Sequence[str] = ()
    exclude: Sequence[str] = ()
    start: str | None = None
    end: str | None = None
    preprocessing: Preprocessing = field(default_factory=Preprocessing)

    positions: Mapping[str, Place] = field(default_factory=dict)
    neighbours: int | None = None
    max_distance: float | None = None
    forbid: Sequence[str] = ()
    require: Sequence[str] = ()

    chains: int = 4
    sweeps: int | None = None
    burn_in: int | None = None
    particles: int = 200
    budget: float | None = None
    seed: int = 0
    warm_start: GraphFile | None = None
    parts: int | None = None

    detector: str | type | None = None
    detector_settings: Mapping[str, Any] = field(default_factory=dict)
    thresholds: Sequence[Threshold] = ()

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
