"""`change` alerts: a candidate onset is published once the window believes in it."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from netcp_stream.alerts.ledger import Body, Ledger
from netcp_stream.detectors.base import Candidate, Proposer
from netcp_stream.detectors.batch import TickBlock, tick_of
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


@dataclass(frozen=True, slots=True)
class Change:
    """One revision of a `change` alert. The window has it in `first_tick` to `last_tick`."""

    row: int
    time_ns: int
    first_tick: int
    last_tick: int
    body: Body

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
    _heads: Kept[dict[int, int]]  # by row, at its last update
    _asides_ns: Kept[dict[int, int]]  # by row, the time of the last one told

    def __init__(self, preset: Preset, ledger: Ledger) -> None:
        self._preset = preset
        self._ledger = ledger
        self._gap_ns = preset.ticks(preset.min_gap) * preset.tick_ns
        self._length = preset.ticks(preset.window)
        self._published, self._heads, self._asides_ns = {}, {}, {}

    def update(
        self,
        window: Window,
        proposer: Proposer,
        rows: ArrayLike,
        names: Sequence[str],
        issued_ns: ArrayLike,
    ) -> list[Change]:
        """New, revised and retracted changes of `rows`, which the window has just swept.

        `names` is indexed by row. `issued_ns` is one time, or one for each of `rows`.
        """
        listed = np.asarray(rows, np.int64)
        issued = np.broadcast_to(issued_ns, listed.shape)
        heads = dict(zip(listed.tolist(), window.head[listed].tolist(), strict=True))
        # Half a window after an onset its alert is final, so most rows need no look at all.
        since = {
            row: min(head, self._heads.get(row, head - self._length)) - self._length // 2
            for row, head in heads.items()
        }
        # What a gap has pushed out of the window has not been disproved.
        since = {row: max(tick, heads[row] - self._length) for row, tick in since.items()}
        candidates = proposer.candidates(window, since)
        news: list[Change] = []
        for place, row in enumerate(heads):
            if row in candidates:
                news += self._review(
                    window,
                    proposer,
                    row,
                    names[row],
                    candidates[row],
                    since[row],
                    int(issued[place]),
                )
        self._heads |= heads
        return news

    def reset(self, row: int) -> None:
        self._published.pop(row, None)
        self._heads.pop(row, None)

    def reopen(self, block: TickBlock) -> None:
        """Look back as far as a block's new findings lie, however late they have come."""
        for row, first in zip(block.rows.tolist(), block.first_ticks.tolist(), strict=True):
            if row in block.findings and row in self._heads:
                self._heads[row] = min(self._heads[row], first + self._length // 2)

    def tell_aside(self, finding: Finding, name: str, issued_ns: int) -> Change | None:
        """An onset too late or too early for the window is still a change, but joins no claim."""
        if (
            finding.probability < PUBLISH_ABOVE
            or self._asides_ns.get(finding.row) == finding.time_ns
        ):
            return None
        self._asides_ns[finding.row] = finding.time_ns
        return Change.alone(self._ledger, finding, name, self._preset.tick_ns, issued_ns)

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
        for candidate in candidates:
            near = [old for old in unmatched if self._distance(old, candidate) < self._gap_ns]
            old = min(near, key=lambda old: self._distance(old, candidate), default=None)
            if old:
                unmatched.remove(old)
            news = self._news(window, proposer, old, candidate)
            if new := news and self._publish(old, news, name, issued_ns):
                yield new
            if latest := new or old:
                current.append(latest)
        for old in unmatched:
            # The window has moved this change's probability elsewhere.
            if (
                not old.retracted
                and tick_of(old.time_ns - self._gap_ns, self._preset.tick_ns) > since
            ):
                body = self._ledger.retract(old.body, issued_ns, probability=0.0)
                old = replace(old, body=body)
                yield old
            current.append(old)
        self._published[row] = current

    @staticmethod
    def _distance(old: Change, candidate: Candidate) -> int:
        return abs(old.time_ns - candidate.finding.time_ns)

    def _news(
        self, window: Window, proposer: Proposer, old: Change | None, candidate: Candidate
    ) -> Candidate | None:
        """The candidate as it should be published, if it calls for a revision."""
        if not self._differs(old, candidate):
            return None
        last_head = self._heads.get(candidate.finding.row, candidate.first_tick)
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
        return Change(finding.row, finding.time_ns, first, last, body)

    def _differs(self, old: Change | None, candidate: Candidate) -> bool:
        if old is None or old.retracted:
            return candidate.probability >= PUBLISH_ABOVE
        size, told = _size(candidate.finding), old.body
        return (
            candidate.probability < RETRACT_BELOW
            or abs(candidate.probability - told["probability"]) > PROBABILITY_STEP
            or self._distance(old, candidate) > 2 * self._preset.tick_ns
            or candidate.finding.what != told["what"]
            or max(size, told["size"]) > SIZE_FACTOR * min(size, told["size"])
        )


_NOT_CARRIED_OVER = ("retracted", "shift", "band", "phase", "amplitude")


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
    if finding.what == "level":
        fields["shift"] = float(f"{finding.shift:.4g}")
    if finding.band_high:
        fields["band"] = [round(finding.band_low, 3), round(finding.band_high, 3)]
    given = {"phase": finding.phase, "amplitude": finding.amplitude}
    return fields | {key: value for key, value in given.items() if value is not None}
