"""How a preset's settings and a change's marks are put to routes, in the fit and live alike."""

import math
from collections.abc import Sequence

from netcp_core.routes.table import Timing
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


def level_of(magnitude: float | None) -> float:
    return math.log(abs(magnitude)) if magnitude else math.nan
