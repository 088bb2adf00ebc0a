"""With no filter to propose onsets, the candidates are the peaks of the posterior itself."""

from __future__ import annotations

import math
from functools import lru_cache
from itertools import repeat
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from netcp_core.jit import lean_kernel, step
from netcp_stream.detectors.base import Proposer
from netcp_stream.detectors.batch import Floats, Integers
from netcp_stream.pick import Pick

if TYPE_CHECKING:
    from netcp_core import Window
    from netcp_stream.presets import Preset


class PeakTuning(NamedTuple):
    """Which peaks of the posterior are candidates."""

    # A peak with less probability than this near it is the noise of a hop's few sweeps.
    least_mass: float = 0.1
    # The latest ticks say almost nothing of a change, so a peak needs this many after it.
    settling_ticks: int = 3
    # Sampling a peak again costs more the older it is, so it is done as its age grows this much.
    ageing: float = 1.3


TUNING = PeakTuning()


class PeakProposer(Proposer):
    settles_slowly = True

    def __init__(self, preset: Preset) -> None:
        self._preset, self._gap = preset, preset.ticks(preset.min_gap)
        self._around = np.array([-2, 0, 2]) * self._gap  # the ticks that give a peak its size
        self._min_duration = round(preset.min_duration / preset.tick)

    def candidates(
        self, window: Window, rows: Integers, since: Integers
    ) -> dict[int, list[tuple[Pick, float]]]:
        if not rows.size:
            return {}
        lengths, tick_ns = window.head[rows] - since, self._preset.tick_ns
        recent = window.probability(rows, int(lengths.max()))
        peaks, masses = find_peaks(recent, lengths, self._gap, self._min_duration)
        owners, ticks = rows[peaks[:, 0]], since[peaks[:, :1]] + peaks[:, 1:]
        sums = window.totals(owners, ticks[:, :1] + self._around)[:, :, (0, -1)]
        columns = owners.tolist(), *ticks.T.tolist(), *sums.reshape(-1, 4).T.tolist()
        chances = self._with_sensitivity(masses).round(4).tolist()
        found: dict[int, list[tuple[Pick, float]]] = {row: [] for row in rows.tolist()}
        for pick, chance in zip(map(_pick, repeat(tick_ns), *columns), chances, strict=True):
            found[pick.row].append((pick, chance))
        return found

    def confirm(
        self, window: Window, pick: Pick, probability: float, last_head: int
    ) -> float | None:
        """A hop's two sweeps are too noisy to publish, so a peak is sampled again."""
        row, tick, reach = pick.row, pick.time_ns // self._preset.tick_ns, self._gap // 2
        before, now = (max(head - tick - reach, 1) for head in (last_head, int(window.head[row])))
        if before > 1 and int(math.log(before, TUNING.ageing)) == int(math.log(now, TUNING.ageing)):
            return None
        return float(self._with_sensitivity(window.weigh(row, tick - reach, tick + reach)))

    def _with_sensitivity(self, chance: Any) -> Any:
        sensitivity = self._preset.sensitivity
        return chance * sensitivity / (chance * sensitivity + 1 - chance)


@lru_cache(maxsize=4096)  # Most peaks are as they were a hop ago.
def _pick(tick_ns: int, row: int, tick: int, low: int, high: int, *sums: float) -> Pick:
    """`sums` are the count and the squares of the samples before the tick, and of those from it."""
    count_before, before, count, after = sums
    size = after / count / (before / count_before) if before > 0 and count else 1.0
    amplitude = float(f"{math.sqrt(max(after, 0) / (count or 1)):.4g}")
    times_ns = tick * tick_ns, low * tick_ns, high * tick_ns
    return Pick(row, *times_ns, 1.0, "power", size, amplitude=amplitude)


def find_peaks(
    recent: NDArray[np.float32], lengths: Integers, gap: int, min_duration: int
) -> tuple[Integers, Floats]:
    """The peaks in the last `lengths[k]` probabilities of each `recent[k]`, and their masses.

    A peak is its k, its place among those probabilities, and the two ends of its 90% interval.
    """
    room = len(recent) * (recent.shape[1] // (gap + 1) + 1)
    peaks, masses = np.empty((room, 4), np.int64), np.empty(room)
    scratch = np.empty((2, recent.shape[1] + 1))
    count = _find_peaks(recent, lengths, gap, min_duration, peaks, masses, scratch)
    return peaks[:count], masses[:count]


@lean_kernel
def _find_peaks(
    recent: NDArray[np.float32],
    lengths: Integers,
    gap: int,
    min_duration: int,
    peaks: Integers,
    masses: Floats,
    scratch: Floats,
) -> int:
    count, reach = 0, gap // 2
    for place in range(len(recent)):
        length = max(lengths[place], 0)
        probability = recent[place, recent.shape[1] - length :]
        before, heights = scratch[0, : length + 1], scratch[1, :length]
        before[0] = 0.0
        for tick in range(length):
            before[tick + 1] = before[tick] + probability[tick]
        for tick in range(length):
            mass = before[min(tick + reach + 1, length)] - before[max(tick - reach, 0)]
            heights[tick] = probability[tick] if mass >= TUNING.least_mass else 0.0
        _keep_highest(heights, gap)
        for tick in range(reach, length - max(TUNING.settling_ticks, min_duration)):
            # Another change within the minimum duration has ended this one.
            if heights[tick] == 0.0 or before[tick + max(min_duration, 2)] - before[tick + 2] > 0.5:
                continue
            start, stop = tick - reach, min(tick + reach + 1, length)
            mass, low, high = before[stop] - before[start], start, tick
            while low < tick and before[low + 1] - before[start] < 0.05 * mass:
                low += 1
            while before[high + 1] - before[start] < 0.95 * mass:
                high += 1
            peaks[count, 0], peaks[count, 1] = place, tick
            peaks[count, 2], peaks[count, 3] = low, high + 1
            masses[count], count = min(mass, 1.0), count + 1
    return count


@step
def _keep_highest(heights: Floats, gap: int) -> None:
    """From the highest down, each peak that is left clears all others within `gap` of it."""
    start = 0
    while start < len(heights):
        # Climb to a peak that nothing near it exceeds. Those that have been kept are negative.
        peak, top = start, -1
        while heights[start] > 0.0 and peak != top:
            top = peak
            for tick in range(max(top - gap, 0), min(top + gap + 1, len(heights))):
                peak = tick if heights[tick] > heights[peak] else peak
        if top < 0:
            start += 1
            continue
        for tick in range(max(top - gap, 0), min(top + gap + 1, len(heights))):
            heights[tick] = -1.0 if tick == top else 0.0
