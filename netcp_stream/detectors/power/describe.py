"""When an onset began, to the sample, and what it changed."""

import math
from typing import Any

from netcp_core.jit import kernel
from netcp_stream.detectors.batch import Floats
from netcp_stream.detectors.findings import POWER, SPECTRUM, SPIKE
from netcp_stream.detectors.power.scan import GLITCH_RISE, power_before, rise_score
from netcp_stream.detectors.power.state import BANDS, KEPT_SAMPLES, Plan

# Times whose log likelihood is within this of the best make up the 90% interval.
INTERVAL_DROP = 3.0
# A band that rises while the whole stays under this ratio is a change of spectrum.
POWER_RATIO = 2.0
# In timing an onset, less than this share of the power around it counts as quiet.
FAINT = 0.02
# The samples are searched up to this many steps past the onset, and four times as many before.
MARGIN = 4


@kernel
def time_onset(
    channel: Any, totals: Floats, next_ns: int, age: int, oldest: int, plan: Plan
) -> tuple[int, int, int]:
    """The time of an onset of this age, and its interval. `next_ns` ends the latest step."""
    good_enough = rise_score(channel, totals, age, 0, plan) - INTERVAL_DROP
    older = newer = age
    while older < oldest and rise_score(channel, totals, older + 1, 0, plan) > good_enough:
        older += 1
    while newer > 2 and rise_score(channel, totals, newer - 1, 0, plan) > good_enough:
        newer -= 1
    # From here on, times are counted in samples back from the end of the latest step.
    size = channel.step_samples
    best, early, late = age * size, (older + 1) * size, (newer - 1) * size
    if (older + 3) * size <= KEPT_SAMPLES:
        best, early, late = _split_samples(channel, (older + 2) * size, late, MARGIN * size)
    period = 1e9 / channel.rate
    # As an analyst would, take the last quiet sample: the signal has left it by the next.
    return (
        next_ns - round((best + 1) * period),
        next_ns - round((early + 1) * period),
        next_ns - round(max(late, 1) * period),
    )


@kernel
def _split_samples(channel: Any, early: int, late: int, margin: int) -> tuple[int, int, int]:
    """Where the whitened variance changes, between `early` and `late` samples ago.

    Returns the likeliest place, and the earliest and latest that are nearly as likely.
    """
    first, last = min(KEPT_SAMPLES, early + 4 * margin), max(0, late - margin)
    total = 0.0
    for back in range(first, last, -1):
        total += channel.whitened[(channel.samples - back) % KEPT_SAMPLES] ** 2
    floor = channel.quantum**2 / 4 + FAINT * total / (first - last)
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


@kernel
def describe(channel: Any, totals: Floats, age: int, plan: Plan, onset: Any) -> None:
    """Fill an RECORD record, but for its row, from the channel's latest candidate."""
    onset.time_ns = channel.times[0]
    onset.low_ns = channel.times[1]
    onset.high_ns = channel.times[2]
    onset.strength = channel.strength
    onset.shift = 0.0
    before = after = highest = 0.0
    for band in range(BANDS):
        if channel.freedom[band] > 0:
            usual = power_before(channel, totals, band, age, plan)
            before += usual
            after += totals[age, band] / age
            if totals[age, band] / age / usual > highest:
                highest = totals[age, band] / age / usual
                onset.band_low, onset.band_high = channel.edges[band, 0], channel.edges[band, 1]
    if after / before < POWER_RATIO < highest:
        onset.what, onset.size = SPECTRUM, highest
    else:
        onset.what, onset.size = POWER, after / before


@kernel
def describe_spike(channel: Any, rise: float, plan: Plan, onset: Any) -> None:
    """Fill an RECORD record, but for its row and times. The size is in standard deviations."""
    onset.what, onset.size = SPIKE, math.sqrt(rise * plan.head * channel.step_samples)
    onset.strength = math.sqrt(rise / GLITCH_RISE)
    onset.shift = onset.band_low = onset.band_high = 0.0
