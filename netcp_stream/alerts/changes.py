"""`change` alerts: a candidate onset is published once the window believes in it."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from netcp_stream.alerts.ledger import Body, Ledger
from netcp_stream.detectors.base import Candidate, Proposer
from netcp_stream.detectors.batch import Integers, TickBlock, tick_of
from netcp_stream.detectors.findings import Finding
from netcp_stream.message import format_time
from netcp_stream.snapshots import Kept, Part

if TYPE_CHECKING:
    from netcp_core import Window
    from netcp_stream.presets import Preset

PUBLISH_ABOVE = 0.5
RETRACT_BELOW = 0.2
# Less than this is not worth a revision.
PROBABILITY_STEP = 0.15
SIZE_FACTOR = 4.0
AMPLITUDE_FACTOR = 1.3


@dataclass(frozen=True, slots=True)
class Change:
    """One revision of a `change` alert. The window has it in `first_tick` to `last_tick`."""

    row: int
    time_ns: int
    first_tick: int
    last_tick: int
    body: Body
    unaided: float = 1.0  # its probability on its own evidence

    @classmethod
    def alone(
        cls, ledger: Ledger, finding: Finding, name: str, tick_ns: int, issued_ns: int
    ) -> Change:
        """A finding that the window never hears of, at its own probability."""
        tick = tick_of(finding.time_ns, tick_ns)
        fields = _fields(finding, finding.probability)
        body = ledger.open("change", name, finding.time_ns, issued_ns, **fields)
        return cls(finding.row, finding.time_ns, tick, tick, body)

    @property
    def retracted(self) -> bool:
        return bool(self.body.get("retracted"))


class Changes(Part):
    _published: Kept[dict[int, list[Change]]]  # by row, while still in the window
    _heads: Kept[Integers]  # by row, at its last update
    _asides_ns: Kept[dict[int, int]]  # by row, the time of the last one told

    def __init__(self, preset: Preset, ledger: Ledger, capacity: int) -> None:
        self._tick_ns = preset.tick_ns
        self._ledger = ledger
        self._gap_ns = preset.ticks(preset.min_gap) * preset.tick_ns
        self._length = preset.ticks(preset.window)
        self._published, self._asides_ns = {}, {}
        self._heads = np.zeros(capacity, np.int64)
        self._agreed: dict[int, list[Candidate]] = {}  # by row, candidates that call for nothing

    def update(
        self,
        window: Window,
        proposer: Proposer,
        rows: Integers,
        names: Sequence[str],
        heads_ns: Integers,
    ) -> list[Change]:
        """New, revised and retracted changes of `rows`, which the window has just swept.

        `names` and `heads_ns` are by row.
        """
        heads = window.head[rows]
        # Half a window after an onset its alert is final, so most rows need no look at all.
        since = np.minimum(heads, self._heads[rows]) - self._length // 2
        # What a gap has pushed out of the window has not been disproved.
        since = np.maximum(since, heads - self._length)
        news: list[Change] = []
        proposed = proposer.candidates(window, rows, since)
        firsts = dict(zip(rows.tolist(), since.tolist(), strict=True)) if proposed else {}
        for row, candidates in proposed.items():
            if candidates != self._agreed.get(row):
                first, issued_ns = firsts[row], int(heads_ns[row])
                news += self._review(
                    window, proposer, row, names[row], candidates, first, issued_ns
                )
        self._heads[rows] = heads
        return news

    def reset(self, row: int, tick: int) -> None:
        self._published.pop(row, None)
        self._agreed.pop(row, None)
        self._heads[row] = tick

    def reopen(self, block: TickBlock) -> None:
        """Look back as far as a block's new findings lie, however late they have come."""
        for row, first in zip(block.rows.tolist(), block.first_ticks.tolist(), strict=True):
            if row in block.findings:
                self._heads[row] = min(self._heads[row], first + self._length // 2)

    def tell_aside(self, finding: Finding, name: str, issued_ns: int) -> Change | None:
        """An onset too late or too early for the window is still a change, but joins no claim."""
        if (
            finding.probability < PUBLISH_ABOVE
            or self._asides_ns.get(finding.row) == finding.time_ns
        ):
            return None
        self._asides_ns[finding.row] = finding.time_ns
        return Change.alone(self._ledger, finding, name, self._tick_ns, issued_ns)

    def _review(
        self,
        window: Window,
        proposer: Proposer,
        row: int,
        name: str,
        candidates: list[Candidate],
        since: int,
        issued_ns: int,
    ) -> Iterator[Change]:
        """Match one channel's candidates with what was published, and say what differs."""
        oldest = since - self._length
        unmatched = [old for old in self._published.get(row, ()) if old.last_tick >= oldest]
        current = []
        self._agreed[row] = candidates
        for candidate in candidates:
            old = self._take_nearest(unmatched, candidate.finding.time_ns)
            news = self._news(window, proposer, old, candidate)
            if new := news and self._publish(old, news, name, issued_ns):
                yield new
            if latest := new or old:
                current.append(latest)
        for old in unmatched:
            # The window has moved this change's probability elsewhere.
            if not old.retracted and tick_of(old.time_ns - self._gap_ns, self._tick_ns) > since:
                body = self._ledger.retract(old.body, issued_ns, probability=0.0)
                old = replace(old, body=body)
                yield old
            current.append(old)
        self._published[row] = current

    def _take_nearest(self, changes: list[Change], time_ns: int) -> Change | None:
        nearest, least_ns = None, self._gap_ns
        for place, change in enumerate(changes):
            if -least_ns < change.time_ns - time_ns < least_ns:
                nearest, least_ns = place, abs(change.time_ns - time_ns)
        return None if nearest is None else changes.pop(nearest)

    def _news(
        self, window: Window, proposer: Proposer, old: Change | None, candidate: Candidate
    ) -> Candidate | None:
        """The candidate as it should be published, if it calls for a revision."""
        if not self._differs(old, candidate):
            return None
        self._agreed.pop(candidate.finding.row, None)
        last_head = int(self._heads[candidate.finding.row])
        weighed = proposer.confirm(window, candidate, last_head)
        return weighed if weighed and self._differs(old, weighed) else None

    def _publish(
        self, old: Change | None, candidate: Candidate, name: str, issued_ns: int
    ) -> Change:
        finding, first, last, probability = candidate
        fields = _fields(finding, probability)
        if old is None:
            body = self._ledger.open("change", name, finding.time_ns, issued_ns, **fields)
        elif probability < RETRACT_BELOW:
            body = self._ledger.retract(old.body, issued_ns, probability=fields["probability"])
            return replace(old, body=body)
        else:
            kept = {key: old.body[key] for key in old.body if key not in _NOT_CARRIED_OVER}
            body = self._ledger.revise(kept, issued_ns, finding.time_ns, **fields)
        return Change(finding.row, finding.time_ns, first, last, body, finding.probability)

    def _differs(self, old: Change | None, candidate: Candidate) -> bool:
        if old is None or old.retracted:
            return candidate.probability >= PUBLISH_ABOVE
        size, told = _size(candidate.finding), old.body
        return (
            candidate.probability < RETRACT_BELOW
            or abs(candidate.probability - told["probability"]) > PROBABILITY_STEP
            or abs(old.time_ns - candidate.finding.time_ns) > 2 * self._tick_ns
            or candidate.finding.what != told["what"]
            or max(size, told["size"]) > SIZE_FACTOR * min(size, told["size"])
            or _has_grown(candidate.finding, told)
        )


_NOT_CARRIED_OVER = ("retracted", "shift", "band", "phase", "amplitude")


def _has_grown(finding: Finding, told: Body) -> bool:
    """A shower that becomes a downpour is news to the channels that follow it."""
    return abs(finding.amplitude or 0) > AMPLITUDE_FACTOR * abs(told.get("amplitude", 0))


def _size(finding: Finding) -> float:
    return float(f"{abs(finding.size):.3g}")


def _fields(finding: Finding, probability: float) -> Body:
    fields = {
        "probability": round(probability, 4),
        "time_low": format_time(finding.low_ns),
        "time_high": format_time(finding.high_ns),
        "what": finding.what,
        "direction": finding.direction,
        "size": _size(finding),
    }
    if finding.has_shift:
        fields["shift"] = float(f"{finding.shift:.4g}")
    if finding.band_high:
        fields["band"] = [round(finding.band_low, 3), round(finding.band_high, 3)]
    given = {"phase": finding.phase, "amplitude": finding.amplitude}
    return fields | {key: value for key, value in given.items() if value is not None}
