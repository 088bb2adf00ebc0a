"""Turns findings into evidence, tick by tick, and reads the window's verdict on them.

A finding's odds, divided by the prior odds, are a Bayes factor, which is shared among the ticks
where the onset may lie.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from operator import attrgetter, sub
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from netcp_stream.detectors.base import Candidate, Proposer, recent_probabilities
from netcp_stream.detectors.batch import Floats, Integers, TickBlock, tick_margin_ns, tick_of
from netcp_stream.detectors.findings import SHARPNESS, Finding
from netcp_stream.snapshots import Kept, Part

if TYPE_CHECKING:
    from netcp_core import Window
    from netcp_stream.presets import Preset

MAX_EVIDENCE = 30.0
_EDGE_TICKS = 2  # at the window's old end, where a change could not be told from none
_NEVER = -(2**63)


class _Spans:
    """The first and last tick with evidence of each finding. No two findings share a tick."""

    def __init__(self, preset: Preset) -> None:
        self._tick_ns, self._margin_ns = preset.tick_ns, tick_margin_ns(preset.tick_ns)
        self._reach = (preset.ticks(preset.min_gap) - 1) // 2

    def of(self, finding: Finding) -> tuple[int, int]:
        tick_ns, margin_ns = self._tick_ns, self._margin_ns
        centre = (finding.time_ns + margin_ns) // tick_ns
        first = max((finding.low_ns + margin_ns) // tick_ns, centre - self._reach)
        return first, min((finding.high_ns + margin_ns) // tick_ns, centre + self._reach)


class Evidence(Part):
    """Keeps each row's recent findings, at most one in any `min_gap`, and makes blocks of them."""

    findings: Kept[dict[int, list[Finding]]]  # by row, oldest first
    _latest_ns: Kept[dict[int, int]]  # by row, of the onsets offered

    def __init__(self, preset: Preset) -> None:
        self._ticks, self._tick_ns = _Spans(preset), preset.tick_ns
        self._gap_ns = preset.ticks(preset.min_gap) * preset.tick_ns
        self._window_ns = preset.ticks(preset.window) * preset.tick_ns
        self._prior_log_odds = math.log(preset.background_rate / (1 - preset.background_rate))
        self.findings, self._latest_ns = {}, {}
        self._restated: dict[int, int] = {}  # by row, the first tick changed since the last block
        self._asides: list[Finding] = []

    def forget(self, row: int) -> None:
        self.findings.pop(row, None)
        self._latest_ns.pop(row, None)

    def admit(self, finding: Finding, now_ns: int) -> None:
        """Put a finding in place of its weaker neighbours, as a better view of the same onset."""
        row, oldest_ns = finding.row, now_ns - self._window_ns
        recent = [old for old in self.findings.get(row, ()) if old.time_ns >= oldest_ns]
        rivals = self._rivals(finding, recent)
        if all(old.strength <= finding.strength for old in rivals):
            if known := [old.known_ns for old in rivals if old.strength >= 1 and old.known_ns]:
                finding = replace(finding, known_ns=min(known))  # A better view is no news.
            others = (old for old in recent if abs(old.time_ns - finding.time_ns) >= self._gap_ns)
            recent = sorted([finding, *others], key=attrgetter("time_ns"))
        self.findings[row] = recent
        first = min(self._ticks.of(each)[0] for each in (finding, *rivals))
        self._restated[row] = min(first, self._restated.get(row, first))

    def offer(self, finding: Finding, now_ns: int) -> str | None:
        """Admit an onset from a source that may repeat itself or be late. Else says why not."""
        row, time_ns = finding.row, finding.time_ns
        latest_ns = self._latest_ns.get(row, _NEVER)
        rivals = self._rivals(finding, self.findings.get(row, ()))
        # Of a P and an S too close to hold apart, the first is the change.
        if any(old.strength >= finding.strength or old.phase != finding.phase for old in rivals):
            return "duplicate" if any(old.time_ns == time_ns for old in rivals) else "merged"
        if time_ns >= now_ns - self._window_ns + _EDGE_TICKS * self._tick_ns:
            self.admit(finding, now_ns)
        elif time_ns >= latest_ns + self._gap_ns:
            self.set_aside(finding)
        else:
            return "old"
        self._latest_ns[row] = max(latest_ns, time_ns)
        return None

    def set_aside(self, finding: Finding) -> None:
        """Pass on a finding that the window is not to hear of."""
        self._asides.append(finding)

    def block(self, rows: Integers, firsts: list[int], ends: Sequence[int]) -> TickBlock:
        """Ticks `firsts[i]` up to `ends[i]` of each row, and any that new findings have changed."""
        # Plain integers, because NumPy's cost for each call would outweigh a short packet's filter.
        restated, self._restated = self._restated, {}
        asides, self._asides = self._asides, []
        painted = []
        for place, row in enumerate(rows.tolist()):
            if row in restated:
                firsts[place] = min(firsts[place], restated[row])
            held = self.findings.get(row)
            if held and (
                row in restated or held[-1].high_ns >= (firsts[place] - 1) * self._tick_ns
            ):
                painted.append((place, held))
        counts = list(map(sub, ends, firsts))
        statistics = np.empty((len(counts), max(counts) if counts else 0, 1))
        statistics.fill(-np.inf)
        for place, held in painted:
            for finding in held:
                self._paint(finding, statistics[place, : counts[place], 0], firsts[place])
        spans = np.array(firsts, np.int64), np.array(counts, np.int64)
        findings = {row: self.findings[row] for row in restated} if restated else {}
        return TickBlock(rows, *spans, statistics, findings, asides)

    def _rivals(self, finding: Finding, others: Sequence[Finding]) -> list[Finding]:
        return [old for old in others if abs(old.time_ns - finding.time_ns) < self._gap_ns]

    def _paint(self, finding: Finding, evidence: Floats, start: int) -> None:
        """Write a finding's log Bayes factors into `evidence`, which begins at tick `start`."""
        first, last = self._ticks.of(finding)
        if last < start:
            return
        total = min(MAX_EVIDENCE, SHARPNESS * math.log(finding.strength) - self._prior_log_odds)
        centre = tick_of(finding.time_ns, self._tick_ns)
        weights = [1 / (1 + abs(tick - centre)) for tick in range(first, last + 1)]
        total -= math.log(sum(weights))
        for place, weight in enumerate(weights, first - start):
            if 0 <= place < len(evidence):
                evidence[place] = total + math.log(weight)


def _mass(probability: NDArray[np.float32], first: int, last: int) -> float:
    return min(1.0, sum(probability[first : last + 1].tolist()))


class FindingProposer(Proposer):
    """Each finding is a candidate, with the probability that the window puts on its ticks."""

    _findings: Kept[dict[int, list[Finding]]]

    def __init__(self, preset: Preset) -> None:
        self._ticks, self._tick_ns = _Spans(preset), preset.tick_ns
        self._findings = {}
        self._spans: dict[int, list[tuple[Finding, int, int]]] = {}  # with first and last ticks
        self._latest = np.full(1, _NEVER)  # by row, the tick of its last finding
        self._open_ticks = preset.ticks(preset.window) // 2  # An older finding's alert is final.

    def take(self, block: TickBlock) -> None:
        for row, findings in block.findings.items():
            self._note(row, findings)

    def forget(self, row: int) -> None:
        self._note(row, [])

    def restored(self) -> None:
        for row, findings in self._findings.items():
            self._note(row, findings)

    def promising(self, block: TickBlock) -> Mapping[int, int]:
        if not block.findings:
            return {}
        places, offsets = np.nonzero(block.statistics[:, :, 0] > 0)
        ticks = block.first_ticks[places] + offsets
        return dict(zip(places.tolist(), ticks.tolist(), strict=True))

    def doubtful(self, window: Window, rows: Integers) -> dict[int, list[Candidate]]:
        since = window.head[rows] - self._open_ticks
        live = self._latest.take(rows, mode="clip") >= since
        return {
            row: weak
            for row, start in zip(rows[live].tolist(), since[live].tolist(), strict=True)
            if (
                weak := [
                    Candidate(finding, first, last, finding.probability)
                    for finding, first, last in self._spans[row]
                    if finding.strength < 1 and first >= start
                ]
            )
        }

    def candidates(
        self, window: Window, rows: Integers, since: Integers
    ) -> dict[int, list[Candidate]]:
        live = self._latest.take(rows, mode="clip") >= since
        return {
            row: [
                Candidate(finding, first, last, _mass(probability, first - start, last - start))
                for finding, first, last in self._spans[row]
                if first >= start
            ]
            for row, start, probability in recent_probabilities(window, rows[live], since[live])
        }

    def _note(self, row: int, findings: list[Finding]) -> None:
        if row + 1 >= len(self._latest):  # The last place stays free, and stands for all beyond.
            self._latest = np.r_[self._latest, np.full(row + 2, _NEVER)]
        self._findings[row] = findings
        self._spans[row] = [(finding, *self._ticks.of(finding)) for finding in findings]
        self._latest[row] = findings[-1].time_ns // self._tick_ns if findings else _NEVER
