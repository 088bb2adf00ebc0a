"""The power detector of NetCP 0.1, whose filters differed from today's.

Nothing that it had learned fits them, so the detector learns again from each channel's latest
samples, which the checkpoint also holds.
"""

from collections.abc import Mapping

import numpy as np

from netcp_stream.detectors.batch import Batch, Floats
from netcp_stream.detectors.power.detector import PowerDetector, PowerSettings
from netcp_stream.packet import NS_PER_SECOND
from netcp_stream.presets import Preset
from netcp_stream.snapshots import Arrays

# Samples that span less than this many seconds say too little of the low bands to be stretched.
_SHORTEST = 1.0


def relearned(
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
