"""Notes, from the frontend's steps, what a fit will need: the onsets and the spans watched."""

from collections.abc import Sequence

import numpy as np

from netcp_stream.detectors.batch import TickBlock
from netcp_stream.detectors.findings import SHARPNESS, Finding
from netcp_stream.engine.sightings import Seen, Sighting, Watch
from netcp_stream.engine.steps import Advanced, Broke, Joined, Left, Step
from netcp_stream.presets import Preset

MAX_HELD = 500_000  # onsets and spans, if nobody comes for them

_FAR = np.iinfo(np.int64).max


class Lookout:
    """`names` is the frontend's own list, by row. Nothing here is part of a checkpoint.

    An onset is known at the end of its packet, or if `prompt`, as soon as it could have been.
    """

    def __init__(
        self,
        preset: Preset,
        names: Sequence[str],
        capacity: int,
        room: int = MAX_HELD,
        prompt: bool = False,
    ) -> None:
        self._prompt = prompt
        self._names, self._tick_ns, self._sensitivity = names, preset.tick_ns, preset.sensitivity
        self._gap_ns = preset.ticks(preset.min_gap) * preset.tick_ns
        self._starts_ns, self._heads_ns = np.full(capacity, _FAR), np.full(capacity, -_FAR)
        self._known_ns: dict[int, dict[Finding, int]] = {}  # by row, of its recent findings
        self._onsets: list[Sighting] = []
        self._watches: list[Watch] = []
        self._room, self._dropped = room, 0

    def take(self, step: Step) -> None:
        if isinstance(step, Advanced):
            rows = step.block.rows
            self._heads_ns[rows] = step.heads_ns
            self._starts_ns[rows] = np.minimum(self._starts_ns[rows], step.heads_ns)
            if step.block.findings or step.block.asides:
                self._note(step.block)
        elif isinstance(step, Joined | Broke):
            self._close([step.row])
            self._starts_ns[step.row], self._heads_ns[step.row] = step.tick * self._tick_ns, -_FAR
        elif isinstance(step, Left):
            self._starts_ns[step.row] = _FAR

    def hand_over(self) -> Seen:
        """All that is new since the last time."""
        self._close(np.flatnonzero(self._heads_ns > self._starts_ns).tolist())
        seen = Seen(self._onsets, self._watches, self._gap_ns, self._dropped)
        self._onsets, self._watches, self._dropped = [], [], 0
        return seen

    def _close(self, rows: Sequence[int]) -> None:
        for row in rows:
            start_ns, head_ns = int(self._starts_ns[row]), int(self._heads_ns[row])
            if head_ns > start_ns and len(self._watches) < self._room:
                self._watches.append(Watch(self._names[row], start_ns, head_ns))
                self._starts_ns[row] = head_ns

    def _note(self, block: TickBlock) -> None:
        for row, findings in block.findings.items():
            before = self._known_ns.get(row, {})
            known = {each: before.get(each) or self._first_known(each, before) for each in findings}
            self._known_ns[row] = known
            for finding in findings:
                if finding not in before:
                    self._add(finding, known[finding])
        for finding in block.asides:
            if finding.what != "spike":
                self._add(finding, self._known(finding))

    def _first_known(self, finding: Finding, before: dict[Finding, int]) -> int:
        """A better view of an onset that was likely already is no news."""
        likely = (
            known_ns
            for old, known_ns in before.items()
            if old.strength >= 1 and abs(old.time_ns - finding.time_ns) < self._gap_ns
        )
        return next(likely, self._known(finding))

    def _known(self, finding: Finding) -> int:
        return (self._prompt and finding.known_ns) or int(self._heads_ns[finding.row])

    def _add(self, finding: Finding, known_ns: int) -> None:
        if len(self._onsets) >= self._room:
            self._dropped += 1
            return
        odds, time_ns = min(finding.strength, 1e4) ** SHARPNESS / self._sensitivity, finding.time_ns
        times_ns = (
            min(finding.low_ns, time_ns),
            max(finding.high_ns, time_ns),
            max(known_ns, time_ns),
        )
        told = odds / (1 + odds), finding.label, finding.magnitude
        self._onsets.append(Sighting(self._names[finding.row], time_ns, *times_ns, *told))
