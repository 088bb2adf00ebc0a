"""The level detector of version 1 kept its latest steps, from which today's state is rebuilt."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from netcp_stream.detectors.batch import Batch
from netcp_stream.detectors.level.detector import LevelDetector, LevelSettings
from netcp_stream.presets import Preset


def rebuild(old: NDArray[Any], preset: Preset) -> NDArray[Any]:
    """The table of channels, as if today's detector had seen those steps."""
    detector = LevelDetector(preset, LevelSettings.model_validate(preset.conditioning.settings))
    for row, past in enumerate(old):
        # A row that belongs to a channel of onsets has no rate.
        detector.start(row, "", float(past["rate"]) or 1.0)
        channel, kept = detector.table["channel"][row], len(past["values"])
        # The oldest slot of the ring may already hold the time of the unfinished step.
        slots = np.arange(max(0, past["steps"] - kept + 1), past["steps"]) % kept
        step_samples, channel["step_samples"] = channel["step_samples"], 1
        steps = past["values"][slots, None]
        detector.advance(Batch.gather([row] * len(slots), past["times"][slots], steps))
        channel["step_samples"], channel["began_ns"] = (
            step_samples,
            past["times"][past["steps"] % kept],
        )
        for name in ("latest_ns", "samples", "sum"):
            channel[name] = past[name]
        # The old detector was slower, and may not have told of the latest change yet.
        if channel["move"]["told_strength"] >= 1:
            channel["move"]["told_reach"] = 0
    return detector.table.snapshot()["channel"]
