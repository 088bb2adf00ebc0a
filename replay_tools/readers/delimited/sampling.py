"""Makes evenly spaced samples of rows with time stamps, in one of three ways.

- `rebuild`: stamps are rounded, often to a second that several rows share, and they jitter. Rows
  are cut at real gaps and changes of rate, and between those follow their smoothed stamps.
- `sampling_times`: a radio or a serial port delivers samples in bursts, stamped on arrival. Such a
  stamp is never early, so the sensor's clock runs along the stamps that are least late.
- `Holder`: a historian stores a value only when it changes, so each stands until the next.
"""

from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from netcp_core.errors import InputError
from netcp_stream.files.zones import Times
from netcp_stream.packet import NS_PER_SECOND, Packet

_SMOOTHING_ROWS = 16  # On each side.
_DRIFT_SAMPLES = 0.1  # A new run starts when the clock has wandered this far from the rate.
_STEADY_STAMPS = 32
_NEW_RATE_RATIO = 1.4
_SAME_RATE = 0.02
_MONTH_NS = 28 * 86_400 * NS_PER_SECOND

_LONGEST_DELAY_NS = 2 * NS_PER_SECOND
_LONGEST_BURST_NS = NS_PER_SECOND  # Rarer bursts are a sensor that wakes, measures and sleeps.
_FEWEST_BURSTS = 4

MAX_HELD_VALUES = 10**8

_BLOCK_VALUES = 2**18
_STATE_SECONDS = 60
_STATE_STEPS = 500


class EvenRows(NamedTuple):
    """Rows `first` up to `stop` are evenly spaced from `start_ns`."""

    first: int
    stop: int
    start_ns: int
    rate: float


def rebuild(times: Times, usual_rate: float | None = None) -> Iterator[EvenRows]:
    """Runs that cover every row. `times` ascends, and holds two different times or more.

    A rate that is close to `usual_rate`, that of the channel's earlier rows, is taken to be it.
    """
    for low, high in pairwise([0, *_rate_changes(times), len(times)]):
        part = times[low:high]
        starts = np.concatenate([[0], _gaps(part) + 1])
        rate = _rate(part, starts)
        if usual_rate and abs(rate / usual_rate - 1) < _SAME_RATE:
            rate = usual_rate
        for first, stop in pairwise([*starts.tolist(), len(part)]):
            yield from _follow(part[first:stop], rate, low + first)


def _rate_changes(times: Times) -> list[int]:
    """The rows at which one steady spacing gives way to another."""
    firsts = _first_rows(times)
    spacing = np.log(np.diff(times[firsts]) / np.diff(firsts))
    blocks = spacing[: len(spacing) // _STEADY_STAMPS * _STEADY_STAMPS].reshape(-1, _STEADY_STAMPS)
    levels = np.median(blocks, axis=1)
    steady = np.flatnonzero((np.abs(blocks - levels[:, None]) < 0.15).mean(axis=1) > 0.85)
    changes = []
    for before, after in pairwise(steady.tolist()):
        if abs(levels[after] - levels[before]) > np.log(_NEW_RATE_RATIO):
            low = before * _STEADY_STAMPS + _STEADY_STAMPS // 2
            between = spacing[low : after * _STEADY_STAMPS + _STEADY_STAMPS // 2 - 1]
            nearer_before = np.abs(between - levels[before]) < np.abs(between - levels[after])
            changes.append(int(firsts[low + np.cumsum(2 * nearer_before - 1).argmax() + 1]))
    return changes


def _gaps(times: Times) -> NDArray[np.intp]:
    """The rows that a gap follows."""
    steps = np.diff(times)
    moving = steps[steps > 0]
    repeats = len(steps) - len(moving)
    typical = float(np.quantile(moving, 0.5, method="lower"))
    jitter = 1.5 * float(np.median(np.abs(moving - typical)))
    long_steps = np.flatnonzero(steps > typical + max(0.5 * typical, 4 * jitter))
    if 2 * repeats > len(moving) or typical != np.gcd.reduce(moving):
        return long_steps
    # The stamps are as coarse as the sampling, so rounding alone can skip one. Such skips come
    # at even intervals, or are balanced by repeated stamps. Lost rows are neither.
    skips = np.flatnonzero(steps == 2 * typical)
    beats = np.diff(skips)
    longer = np.flatnonzero(steps > 2 * typical)
    if 4 * repeats > len(skips):
        return longer
    if len(beats) > 2 and 50 * len(skips) > len(steps) and beats.std() < 0.6 * beats.mean():
        return np.union1d(longer, skips[1:][4 * beats < np.median(beats)])  # Too soon to be one.
    return long_steps


def _rate(times: Times, starts: NDArray[np.intp]) -> float:
    """The slope that the stretches between gaps share, as a round number if it might be one."""
    firsts = _first_rows(times)
    rows = np.setdiff1d(firsts, starts) if _are_shared(firsts, times) else firsts
    stretch = np.searchsorted(starts, rows, side="right") - 1
    sizes = np.maximum(np.bincount(stretch), 1)
    elapsed = (times[rows] - times[starts[stretch]]).astype(np.float64)
    x, y = (v - (np.bincount(stretch, v) / sizes)[stretch] for v in (rows, elapsed))
    if not x.any():
        return float(NS_PER_SECOND / np.median(np.diff(times[firsts]) / np.diff(firsts)))
    period = float(x @ y / (x @ x))
    doubt = min(_SAME_RATE, max(1e-9, 2 * (y - period * x).std() / np.ptp(x) / period))
    rate = NS_PER_SECOND / period
    for digits in range(1, 10):
        for rounded in (float(f"{rate:.{digits}g}"), 1 / float(f"{1 / rate:.{digits}g}")):
            if abs(rounded / rate - 1) <= doubt:
                return rounded
    return rate


def _follow(times: Times, rate: float, offset: int) -> Iterator[EvenRows]:
    """The runs of a stretch with no gap."""
    period = NS_PER_SECOND / rate
    rows = _first_rows(times)
    lag = (times[rows] - times[0]) - rows * period
    if len(rows) > 1 and _are_shared(rows, times):
        lag[0] = max(lag[1], 0)  # Recording may have begun part of the way through the first stamp.
    if period >= _MONTH_NS and len(times) > 1 and np.ptp(lag) < period / 4:
        # Months and years differ in length. A day early, a sample would fall in the one before.
        yield EvenRows(offset, offset + 1, int(times[0]), rate)
        second_ns = int(times[0]) + round(period + lag.max()) + NS_PER_SECOND
        yield EvenRows(offset + 1, offset + len(times), second_ns, rate)
        return
    if np.ptp(lag) < _DRIFT_SAMPLES * period / 2:
        yield EvenRows(offset, offset + len(times), int(times[0]) + round(lag[0]), rate)
        return
    smooth = _smooth(np.interp(np.arange(len(times)), rows, lag))
    steps = np.diff(times)
    if steps.min() == np.gcd.reduce(steps) > period / 2:
        # Stamps that were only rounded are never a whole step wrong.
        smooth = smooth.clip(lag - 0.9 * steps.min(), lag + 0.9 * steps.min())
    level = np.rint((smooth - smooth[0]) / (_DRIFT_SAMPLES * period))
    for first, stop in pairwise([0, *(np.flatnonzero(np.diff(level)) + 1).tolist(), len(times)]):
        start_ns = int(times[0]) + round(first * period + smooth[first])
        yield EvenRows(offset + first, offset + stop, start_ns, rate)


def _smooth(values: NDArray[np.float64]) -> NDArray[np.float64]:
    """A moving mean that leaves the two ends where they are."""
    reach = min(_SMOOTHING_ROWS, len(values) - 1)
    padded = np.pad(values, reach, mode="reflect", reflect_type="odd")
    return np.convolve(padded, np.full(2 * reach + 1, 1 / (2 * reach + 1)), mode="valid")


def _first_rows(times: Times) -> NDArray[np.intp]:
    """The first row to bear each stamp, whose true time is nearest to it."""
    return np.concatenate([[0], np.flatnonzero(np.diff(times)) + 1])


def _are_shared(firsts: NDArray[np.intp], times: Times) -> bool:
    """Whether a stamp usually serves several rows."""
    return 4 * len(firsts) < 3 * len(times)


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


def step_for(times: Times, values: NDArray[np.float64]) -> float | None:
    """The seconds at which to hold values that were logged on change, unless they come evenly."""
    steps = np.diff(np.unique(times)).astype(np.float64) / NS_PER_SECOND
    if not steps.size:
        return None
    usual = float(np.median(steps))
    known = values[np.isfinite(values)]
    if np.isin(known, (0, 1)).all() and 2 * np.count_nonzero(np.diff(known)) >= len(steps):
        # A switch may not move for days, so its intervals would date its changes too coarsely.
        usual = min(usual, _STATE_SECONDS, max(steps.sum() / _STATE_STEPS, 1))
    elif (np.abs(steps - usual) < usual / 2).mean() >= 0.9:
        return None
    return max(float(f"{usual:.1g}"), 1e-3)


class Holder:
    """Gives the latest value at each multiple of `step_ns`."""

    def __init__(self, names: tuple[str, ...], step_ns: int) -> None:
        self._names, self._step_ns = names, step_ns
        self._last: tuple[Times, NDArray[np.float64]] | None = None

    def packets(self, times: Times, values: NDArray[np.float64]) -> Iterator[Packet]:
        """`times` ascends. Rows that come after those of the last call carry on from them."""
        step = self._step_ns
        first, stop = -(-int(times[0]) // step), int(times[-1]) // step + 1
        if self._last and self._last[0][0] <= times[0]:
            first = int(self._last[0][0]) // step + 1
            times, values = np.hstack([self._last[0], times]), np.hstack([self._last[1], values])
        self._last = times[-1:], values[:, -1:]
        if (stop - first) * len(values) > MAX_HELD_VALUES:
            raise InputError(
                f"a value of {self._names[0]!r} every {step / NS_PER_SECOND:g} s is more than the "
                f"limit of {MAX_HELD_VALUES:,}; give a longer --hold"
            )
        length = max(_BLOCK_VALUES // len(values), 1)
        for low in range(first, stop, length):
            grid = np.arange(low, min(low + length, stop)) * step
            latest = np.searchsorted(times, grid, side="right") - 1
            yield Packet(self._names, low * step, NS_PER_SECOND / step, values[:, latest])

    def until(self, end_ns: int) -> Iterator[Packet]:
        """The last value, up to `end_ns` and at least once."""
        if self._last:
            times, values = self._last
            yield from self.packets(np.maximum(times + self._step_ns - 1, end_ns), values)
