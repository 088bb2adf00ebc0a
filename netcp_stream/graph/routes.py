"""How a preset's settings and a change's marks are put to routes, in the fit and live alike."""

import math
from collections.abc import Sequence
from typing import Any

from netcp_core.routes.table import Timing
from netcp_stream.pick import DIRECTIONS
from netcp_stream.presets import Preset

_USUALLY = 0.7


def route_timing(preset: Preset, stations: int, delay: float) -> Timing:
    """`delay` is in ticks."""
    fewest = max(min(preset.network.min_stations, stations), 2)
    spans = preset.max_delay, preset.min_gap, preset.horizon
    max_delay, min_gap, horizon = (float(preset.ticks(span)) for span in spans)
    return Timing(max_delay, min_gap, horizon, float(delay), fewest)


def usual_delay(delays: Sequence[float]) -> float:
    """How long after their onsets changes are usually known. Silence any newer says nothing."""
    return max(sorted(delays)[int(_USUALLY * len(delays))], 0.0)


def level_of(amplitude: float | None) -> float:
    return math.log(abs(amplitude)) if amplitude else math.nan


def with_ratios_marked(stored: dict[str, Any], preset: Preset) -> dict[str, Any]:
    """Routes as a graph file holds them, with the mark that release 0.2.0 did not make.

    Its levels were of amplitudes if they came from a user's onsets or from the level detector. The
    other detectors gave a power ratio, and a direction where an onset would have its phase.
    """
    return {"ratios": () if preset.conditioning.kind == "level" else DIRECTIONS} | stored
