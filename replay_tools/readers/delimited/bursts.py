"""Samples that were stamped when they reached the computer, and not when they were taken.

A radio or a serial port hands them over in bursts. A stamp is never early, so the sensor's clock
runs along the stamps that are least late.
"""

from itertools import pairwise

import numpy as np

from netcp_stream.packet import NS_PER_SECOND

from .sampling import Times

_LONGEST_DELAY_NS = 2 * NS_PER_SECOND
_LONGEST_BURST_NS = NS_PER_SECOND  # Rarer bursts are a sensor that wakes, measures and sleeps.
_FEWEST_BURSTS = 4


def burst_period(times: Times) -> float | None:
    """The nanoseconds from sample to sample, if these ascending stamps come in bursts."""
    steps, reach = np.diff(times), min(len(times) // 2, 1024)
    if reach < 16 or not steps.any():
        return None
    period = np.median(times[reach:] - times[:-reach]) / reach
    ends = np.flatnonzero(steps > period)
    crowded = 3 * np.median(steps[steps > 0]) < period
    if not (crowded and _FEWEST_BURSTS <= len(ends) <= len(steps) / 3):
        return None
    intervals = np.diff(times[ends])
    usual = intervals < 3 * np.median(intervals)
    if np.median(intervals) >= 0.9 * _LONGEST_BURST_NS:
        return None
    return float(intervals[usual].sum() / np.diff(ends)[usual].sum())


def sampling_times(stamps: Times, period: float) -> Times:
    """When samples about `period` ns apart were taken. A delay that is never made up is a gap."""
    from scipy.ndimage import minimum_filter1d  # Slow to import, and seldom needed.

    rows = np.arange(len(stamps))
    lag = (stamps - stamps[0]) - rows * period
    reach = min(max(8, round(_LONGEST_DELAY_NS / 2 / period)), len(stamps))
    floor = minimum_filter1d(lag, 2 * reach + 1, mode="nearest", origin=-reach)  # Looks ahead.
    gaps = np.diff(floor) > max(period / 2, 2 * np.quantile(lag - floor, 0.9))
    for first, stop in pairwise([0, *(np.flatnonzero(gaps) + 1).tolist(), len(stamps)]):
        blocks = np.array_split(rows[first:stop], max(1, (stop - first) // (2 * reach)))
        least = [block[lag[block].argmin()] for block in blocks]
        lag[first:stop] = np.interp(rows[first:stop], least, lag[least])
    return np.maximum.accumulate(stamps[0] + np.rint(rows * period + lag).astype(np.int64))
