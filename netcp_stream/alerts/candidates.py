"""Where each channel may have changed, and how likely the window thinks it."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from netcp_stream.detectors.evidence import POWER, Onset, OnsetEvidence
from netcp_stream.detectors.raw import RawStatistics

if TYPE_CHECKING:
    from netcp_core import Window
    from netcp_stream.detectors import Conditioner
    from netcp_stream.presets import Preset

# Under `raw`, a peak needs this much probability, and this many ticks after it, to be looked at.
SMALLEST_PEAK = 0.1
SETTLING_TICKS = 3
# A second opinion costs more the older a peak is, so one is sought only as its age grows this much.
AGEING = 1.3


class Candidate(NamedTuple):
    onset: Onset
    first_tick: int
    last_tick: int
    probability: float
    rough: bool = False  # too noisy to publish without a second opinion


def find_candidates(
    preset: Preset, window: Window, conditioner: Conditioner, since: Mapping[int, int]
) -> dict[int, list[Candidate]]:
    """By row, oldest first, the candidates from tick `since[row]` on. Quiet rows are left out."""
    stage = conditioner.stage
    if isinstance(stage, RawStatistics):
        rows = list(since)
    else:
        tick_ns, onsets = preset.tick_ns, stage.onsets
        rows = [r for r in since if r in onsets and onsets[r][-1].time_ns >= since[r] * tick_ns]
    if not rows:
        return {}
    heads = window.head[rows].tolist()
    length = max(head - since[row] for row, head in zip(rows, heads, strict=True))
    length = min(length, preset.ticks(preset.window))
    probabilities = window.probability(np.array(rows, np.int64), length)
    candidates = {}
    for row, head, probability in zip(rows, heads, probabilities, strict=True):
        start = max(since[row], head - length)
        recent = probability[start - head :]
        if isinstance(stage, RawStatistics):
            candidates[row] = sorted(_peaks(preset, stage, row, recent, start))
        else:
            candidates[row] = list(_weigh(stage, row, recent, start))
    return candidates


def _weigh(
    stage: OnsetEvidence, row: int, probability: NDArray[Any], start: int
) -> Iterator[Candidate]:
    """The filter's onsets. `probability` begins at tick `start`."""
    for onset in stage.onsets[row]:
        first, last = stage.ticks(onset)
        if first >= start:
            mass = sum(probability[first - start : last + 1 - start].tolist())
            yield Candidate(onset, first, last, min(1.0, mass))


def _peaks(
    preset: Preset, stage: RawStatistics, row: int, probability: NDArray[Any], start: int
) -> Iterator[Candidate]:
    """With no filter to propose onsets, they are the peaks of the posterior itself."""
    gap, tick_ns = preset.ticks(preset.min_gap), preset.tick_ns
    reach, lasting = gap // 2, round(preset.min_duration / preset.tick)
    masses = np.convolve(probability, np.ones(2 * reach + 1))[reach : reach + len(probability)]
    heights = np.where(masses >= SMALLEST_PEAK, probability, 0.0)
    while heights.any():
        peak = int(heights.argmax())
        heights[max(0, peak - gap) : peak + gap + 1] = 0
        too_early = peak + max(SETTLING_TICKS, lasting) >= len(probability)
        if peak < reach or too_early or probability[peak + 2 : peak + lasting].sum() > 0.5:
            continue
        cumulative = probability[peak - reach : peak + reach + 1].cumsum()
        tick = start + peak
        low, high = (
            tick - reach + int(cumulative.searchsorted(share * cumulative[-1]))
            for share in (0.05, 0.95)
        )
        times = tick * tick_ns, min(low, tick) * tick_ns, (max(high, tick) + 1) * tick_ns
        onset = Onset(row, *times, 1.0, POWER, stage.power_ratio(row, tick, 2 * gap), 0.0, 0.0, 0.0)
        chance = _tilted(preset, min(1.0, float(masses[peak])))
        yield Candidate(onset, tick - reach, tick + reach, chance, rough=True)


def second_opinion(
    preset: Preset, window: Window, candidate: Candidate, last_head: int
) -> Candidate | None:
    """A rough candidate with a careful probability, or None if it has hardly aged since a look."""
    row, first, last = candidate.onset.row, candidate.first_tick, candidate.last_tick
    before, now = (max(head - last, 1) for head in (last_head, int(window.head[row])))
    if before > 1 and int(math.log(before, AGEING)) == int(math.log(now, AGEING)):
        return None
    chance = _tilted(preset, window.weigh(row, first, last))
    return candidate._replace(probability=chance, rough=False)


def _tilted(preset: Preset, chance: float) -> float:
    return chance * preset.sensitivity / (chance * preset.sensitivity + 1 - chance)
