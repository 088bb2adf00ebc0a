"""When an onset began, to the sample."""

import math
from typing import Any

from netcp_core.jit import exact_step
from netcp_stream.detectors.power.state import KEPT_SAMPLES

# Times whose log likelihood is within this of the best make up the 90% interval.
INTERVAL_DROP = 3.0
# In timing an onset, less than this share of the power around it counts as quiet.
FAINT = 0.02
# So does less than this share of the loudest sample's: a digitiser rings ahead of a sharp onset.
RINGING = 0.0025
# The samples are searched up to this many steps past the onset, and four times as many before.
MARGIN = 4


@exact_step
def set_times(channel: Any, age: int, older: int, newer: int, found: Any) -> None:
    """Date a finding that lies between two ages, and most likely at `age`."""
    # From here on, times are counted in samples back from the end of the latest step.
    size = channel.step_samples
    best, early, late = age * size, (older + 1) * size, (newer - 1) * size
    if (older + 3) * size <= KEPT_SAMPLES:
        best, early, late = _split_samples(channel, (older + 2) * size, late, MARGIN * size)
    period = 1e9 / channel.rate
    # As an analyst would, take the last quiet sample: the signal has left it by the next.
    found.time_ns = channel.next_ns - round((best + 1) * period)
    found.low_ns = channel.next_ns - round((early + 1) * period)
    found.high_ns = channel.next_ns - round(max(late, 1) * period)


@exact_step
def _split_samples(channel: Any, early: int, late: int, margin: int) -> tuple[int, int, int]:
    """Where the whitened variance changes, between `early` and `late` samples ago.

    Returns the likeliest place, and the earliest and latest that are nearly as likely.
    """
    first, last = min(KEPT_SAMPLES, early + 4 * margin), max(0, late - margin)
    total = loudest = 0.0
    for back in range(first, 0, -1):
        power = channel.whitened[(channel.samples - back) % KEPT_SAMPLES] ** 2
        total += power * (back > last)
        loudest = max(loudest, power)
    floor = channel.quantum**2 / 4 + max(FAINT * total / (first - last), RINGING * loudest)
    peak, best, earliest, latest = -math.inf, late, 0, late
    for _ in range(2):  # once to find the peak, and again to find what comes near it
        before, earliest = 0.0, 0
        for back in range(first, late - 1, -1):
            if back <= early and back < first:
                fit = (first - back) * math.log(before / (first - back) + floor)
                fit += (back - last) * math.log((total - before) / (back - last) + floor)
                if -fit / 2 > peak:
                    peak, best = -fit / 2, back
                if -fit / 2 > peak - INTERVAL_DROP:
                    earliest, latest = max(earliest, back), back
            before += channel.whitened[(channel.samples - back) % KEPT_SAMPLES] ** 2
    return best, max(earliest, best), min(latest, best)
