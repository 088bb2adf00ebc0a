"""The level and power detectors of format 1, whose methods differed from today's.

Nothing that they had learned fits, so today's detector learns again from each channel's latest
samples, which the checkpoint also holds.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from netcp_stream.detectors.batch import Batch, Floats
from netcp_stream.detectors.level.detector import LevelDetector, LevelSettings
from netcp_stream.detectors.power.detector import PowerDetector, PowerSettings
from netcp_stream.packet import NS_PER_SECOND
from netcp_stream.presets import Preset
from netcp_stream.snapshots import Arrays

# Samples that span less than this many seconds say too little of the low bands to be stretched.
_SHORTEST = 1.0


def power_table(
    preset: Preset, rates: Mapping[int, float], latest: Mapping[int, tuple[Floats, int]]
) -> Arrays:
    """The detector's table. `latest` has, by row, the samples and the time at which they end."""
    settings = PowerSettings.model_validate(preset.conditioning.settings)
    detector = PowerDetector(preset, settings)
    for row, rate in rates.items():
        detector.start(row, "", rate)
    for row, (samples, end_ns) in latest.items():
        rate = rates[row]
        lacking = round((settings.warm_up + 2 * settings.patience) * rate) - len(samples)
        if lacking > 0 and len(samples) >= max(4, _SHORTEST * rate):
            # The oldest are the likeliest to come before any event that is under way.
            oldest = samples[: len(samples) // 4]
            samples = np.r_[np.pad(oldest, (lacking, 0), "reflect")[:lacking], samples]
        start_ns = end_ns - round(len(samples) * NS_PER_SECOND / rate)
        detector.find(Batch.gather([row], [start_ns], [samples]))
    return detector.table.snapshot()


def level_channels(old: NDArray[Any], preset: Preset) -> NDArray[Any]:
    """The table of channels, as if today's detector had seen the steps that the old one kept."""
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
        # The old detector was slower, and may not have reported the latest change yet.
        if channel["change"]["reported_strength"] >= 1:
            channel["change"]["reported_amplitude"] = 0
    return detector.table.snapshot()["channel"]
