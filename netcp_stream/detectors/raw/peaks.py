"""With no filter to propose onsets, the candidates are the peaks of the posterior itself."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from netcp_stream.detectors.base import Candidate, Proposer, recent_probabilities
from netcp_stream.detectors.batch import Integers
from netcp_stream.detectors.findings import Finding

if TYPE_CHECKING:
    from netcp_core import Window
    from netcp_stream.presets import Preset

# A peak needs this much probability, and this many ticks after it, to be looked at.
SMALLEST_PEAK = 0.1
SETTLING_TICKS = 3
# A second opinion costs more the older a peak is, so one is sought only as its age grows this much.
AGEING = 1.3


class PeakProposer(Proposer):
    settles_slowly = True

    def __init__(self, preset: Preset) -> None:
        self._preset = preset

    def candidates(
        self, window: Window, rows: Integers, since: Integers
    ) -> dict[int, list[Candidate]]:
        return {
            row: sorted(self._peaks(window, row, start, recent), key=lambda peak: peak.first_tick)
            for row, start, recent in recent_probabilities(window, rows, since)
        }

    def confirm(self, window: Window, candidate: Candidate, last_head: int) -> Candidate | None:
        """A hop's two sweeps are too noisy to publish, so a peak gets a second opinion."""
        row, first, last = candidate.finding.row, candidate.first_tick, candidate.last_tick
        before, now = (max(head - last, 1) for head in (last_head, int(window.head[row])))
        if before > 1 and int(math.log(before, AGEING)) == int(math.log(now, AGEING)):
            return None
        return candidate._replace(probability=self._tilted(window.weigh(row, first, last)))

    def _peaks(
        self, window: Window, row: int, start: int, probability: NDArray[Any]
    ) -> Iterator[Candidate]:
        preset = self._preset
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
            finding = Finding(row, *times, 1.0, "power", _power_ratio(window, row, tick, 2 * gap))
            chance = self._tilted(min(1.0, float(masses[peak])))
            yield Candidate(finding, tick - reach, tick + reach, chance)

    def _tilted(self, chance: float) -> float:
        sensitivity = self._preset.sensitivity
        return chance * sensitivity / (chance * sensitivity + 1 - chance)


def _power_ratio(window: Window, row: int, tick: int, span: int) -> float:
    """Mean square in the `span` ticks from `tick` over that in those before, or 1."""
    before = window.statistics(row, tick - span, tick).sum(axis=0)
    after = window.statistics(row, tick, tick + span).sum(axis=0)
    if before[-1] <= 0 or after[0] == 0:
        return 1.0
    return float(after[-1] / after[0] / (before[-1] / before[0]))
