"""`change` alerts: a candidate onset is published once the window believes in it."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from netcp_stream.alerts.candidates import Candidate, find_candidates, second_opinion
from netcp_stream.alerts.ledger import Body, Ledger
from netcp_stream.detectors.batch import tick_of
from netcp_stream.detectors.evidence import LEVEL, WHAT
from netcp_stream.message import format_time

if TYPE_CHECKING:
    from netcp_core import Window
    from netcp_stream.detectors import Conditioner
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
    channel: str
    time_ns: int
    first_tick: int
    last_tick: int
    id: str
    probability: float
    size: float
    what: str
    revision: int
    retracted: bool
    body: Body

    @classmethod
    def of(cls, row: int, time_ns: int, first_tick: int, last_tick: int, body: Body) -> Change:
        return cls(
            row=row,
            channel=body["channel"],
            time_ns=time_ns,
            first_tick=first_tick,
            last_tick=last_tick,
            id=body["id"],
            probability=body["probability"],
            size=body["size"],
            what=body["what"],
            revision=body["revision"],
            retracted=body.get("retracted", False),
            body=body,
        )


class ChangeDetector:
    def __init__(self, preset: Preset, ledger: Ledger) -> None:
        self._preset = preset
        self._ledger = ledger
        self._gap_ns = preset.ticks(preset.min_gap) * preset.tick_ns
        self._length = preset.ticks(preset.window)
        self._published: dict[int, list[Change]] = {}  # by row, while still in the window
        self._heads: dict[int, int] = {}  # by row, at its last update

    def update(
        self,
        window: Window,
        conditioner: Conditioner,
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
        candidates = find_candidates(self._preset, window, conditioner, since)
        news: list[Change] = []
        for place, row in enumerate(heads):
            if row in candidates:
                news += self._review(
                    window, row, names[row], candidates[row], since[row], int(issued[place])
                )
        self._heads |= heads
        return news

    def reset(self, row: int) -> None:
        self._published.pop(row, None)
        self._heads.pop(row, None)

    def snapshot(self) -> dict[str, Any]:
        published = [
            [change.row, change.time_ns, change.first_tick, change.last_tick, dict(change.body)]
            for changes in self._published.values()
            for change in changes
        ]
        return {"published": published, "heads": [list(item) for item in self._heads.items()]}

    def restore(self, saved: Mapping[str, Any]) -> None:
        self._heads = dict(saved["heads"])
        self._published = {}
        for row, time_ns, first, last, body in saved["published"]:
            self._published.setdefault(row, []).append(Change.of(row, time_ns, first, last, body))

    def _review(
        self,
        window: Window,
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
            news = self._news(window, old, candidate)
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
                old = Change.of(row, old.time_ns, old.first_tick, old.last_tick, body)
                yield old
            current.append(old)
        self._published[row] = current

    @staticmethod
    def _distance(old: Change, candidate: Candidate) -> int:
        return abs(old.time_ns - candidate.onset.time_ns)

    def _news(self, window: Window, old: Change | None, candidate: Candidate) -> Candidate | None:
        """The candidate as it should be published, if it calls for a revision."""
        if not self._differs(old, candidate):
            return None
        if not candidate.rough:
            return candidate
        last_head = self._heads.get(candidate.onset.row, candidate.first_tick)
        weighed = second_opinion(self._preset, window, candidate, last_head)
        return weighed if weighed and self._differs(old, weighed) else None

    def _publish(
        self, old: Change | None, candidate: Candidate, name: str, issued_ns: int
    ) -> Change:
        onset, first, last, probability, _ = candidate
        fields = change_fields(candidate)
        if old is None:
            body = self._ledger.open("change", name, onset.time_ns, issued_ns, **fields)
        elif probability < RETRACT_BELOW:
            body = self._ledger.retract(old.body, issued_ns, probability=fields["probability"])
            return Change.of(old.row, old.time_ns, old.first_tick, old.last_tick, body)
        else:
            kept = {key: old.body[key] for key in old.body if key not in _NOT_CARRIED_OVER}
            body = self._ledger.revise(kept, issued_ns, onset.time_ns, **fields)
        return Change.of(onset.row, onset.time_ns, first, last, body)

    def _differs(self, old: Change | None, candidate: Candidate) -> bool:
        if old is None or old.retracted:
            return candidate.probability >= PUBLISH_ABOVE
        size = _size(candidate)
        return (
            candidate.probability < RETRACT_BELOW
            or abs(candidate.probability - old.probability) > PROBABILITY_STEP
            or self._distance(old, candidate) > 2 * self._preset.tick_ns
            or WHAT[candidate.onset.what] != old.what
            or max(size, old.size) > SIZE_FACTOR * min(size, old.size)
        )


_NOT_CARRIED_OVER = ("retracted", "shift", "band")


def _size(candidate: Candidate) -> float:
    return float(f"{abs(candidate.onset.size):.3g}")


def change_fields(candidate: Candidate) -> Body:
    onset = candidate.onset
    fields = {
        "probability": round(candidate.probability, 4),
        "time_low": format_time(onset.low_ns),
        "time_high": format_time(onset.high_ns),
        "what": WHAT[onset.what],
        "direction": "up" if onset.size >= (0 if onset.what == LEVEL else 1) else "down",
        "size": _size(candidate),
    }
    if onset.what == LEVEL:
        fields["shift"] = float(f"{onset.shift:.4g}")
    if onset.band_high:
        fields["band"] = [round(onset.band_low, 3), round(onset.band_high, 3)]
    return fields
