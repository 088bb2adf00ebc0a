"""Turns picks into evidence, tick by tick, and reads the window's verdict on them.

A pick's odds, divided by the prior odds, are a Bayes factor, which is shared among the ticks
where the onset may lie.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from operator import attrgetter
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike, NDArray

from netcp_stream.detectors.base import Proposer
from netcp_stream.detectors.batch import Floats, Integers, TickBlock, tick_margin_ns, tick_of
from netcp_stream.pick import SHARPNESS, Pick
from netcp_stream.snapshots import Kept, Part

if TYPE_CHECKING:
    from netcp_core import Window
    from netcp_stream.presets import Preset

MAX_EVIDENCE = 30.0
_EDGE_TICKS = 2  # at the window's old end, where a change could not be told from none
# With no graph the window's posterior is a pick's own to within this, and is no lift.
_ROUNDING = 0.01
# A row whose picks are all weak, and to which the window gives less than this in all, is quiet.
_QUIET_MASS = 0.4
_NEVER = -(2**62)
_REMEMBERED = 2**14  # changes, by which a table that is sent again is known


class _Ticks:
    """The first and last tick with evidence of each pick. No two picks share a tick."""

    def __init__(self, preset: Preset) -> None:
        self._tick_ns, self._margin_ns = preset.tick_ns, tick_margin_ns(preset.tick_ns)
        self._reach = (preset.ticks(preset.min_gap) - 1) // 2

    def of(self, pick: Pick) -> tuple[int, int]:
        tick_ns, margin_ns = self._tick_ns, self._margin_ns
        centre = (pick.time_ns + margin_ns) // tick_ns
        first = max((pick.low_ns + margin_ns) // tick_ns, centre - self._reach)
        return first, min((pick.high_ns + margin_ns) // tick_ns, centre + self._reach)


class _Marks:
    """A tick or a time for each row, however many rows there are. It is _NEVER until it is set."""

    def __init__(self) -> None:
        self._marks = np.full(1, _NEVER)  # The last place stays free, and stands for all beyond.

    def __getitem__(self, rows: Integers) -> Integers:
        return self._marks.take(rows, mode="clip")

    def __setitem__(self, row: int, mark: int) -> None:
        if row + 1 >= len(self._marks):
            self._marks = np.r_[self._marks, np.full(row + 2, _NEVER)]
        self._marks[row] = mark


class Evidence(Part):
    """Keeps each row's recent picks, at most one in any `min_gap`, and makes blocks of them."""

    findings: Kept[dict[int, list[Pick]]]  # by row, oldest first
    _offered: Kept[Integers]  # a ring of the rows and times of the latest changes
    _offers: Kept[int]

    def __init__(self, preset: Preset) -> None:
        self._ticks, self._tick_ns = _Ticks(preset), preset.tick_ns
        self._gap_ns = preset.ticks(preset.min_gap) * preset.tick_ns
        self._window_ns = preset.ticks(preset.window) * preset.tick_ns
        self._prior_log_odds = math.log(preset.background_rate / (1 - preset.background_rate))
        self.findings, self._offered, self._offers = {}, np.full((_REMEMBERED, 2), -1), 0
        self._restated: dict[int, int] = {}  # by row, the first tick changed since the last block
        self.reach_ns = _Marks()  # where the interval of a row's last pick ends
        self._asides: list[Pick] = []
        self._swings: list[Pick] = []
        self.sensitivities: Mapping[int, float] = {}  # by row, which multiply each pick's odds

    def forget(self, row: int) -> None:
        self.findings.pop(row, None)
        self.reach_ns[row] = _NEVER

    def restored(self) -> None:
        for row, picks in self.findings.items():
            self.reach_ns[row] = picks[-1].high_ns if picks else _NEVER

    def admit(self, pick: Pick, now_ns: int) -> None:
        """Put a pick in place of its weaker neighbours, as a better view of the same onset."""
        self._admit(self._weighed(pick), now_ns)

    def _weighed(self, pick: Pick) -> Pick:
        return pick.with_odds_times(self.sensitivities.get(pick.row, 1))

    def _admit(self, pick: Pick, now_ns: int) -> None:
        # A late source's row is as far behind as its picks, and still needs its earlier ones.
        row, oldest_ns = pick.row, min(now_ns, pick.time_ns) - self._window_ns
        recent = [old for old in self.findings.get(row, ()) if old.time_ns >= oldest_ns]
        rivals = self._rivals(pick, recent)
        if all(old.strength <= pick.strength for old in rivals):
            if known := [old.known_ns for old in rivals if old.strength >= 1 and old.known_ns]:
                pick = pick._replace(known_ns=min(known))  # A better view is no news.
            others = (old for old in recent if abs(old.time_ns - pick.time_ns) >= self._gap_ns)
            recent = sorted([pick, *others], key=attrgetter("time_ns"))
        self.findings[row], self.reach_ns[row] = recent, recent[-1].high_ns
        first = min(self._ticks.of(each)[0] for each in (pick, *rivals))
        self._restated[row] = min(first, self._restated.get(row, first))

    def offer(self, pick: Pick, now_ns: int, in_step: bool = True) -> str | None:
        """Admit a pick from a source that may repeat itself or be late, or else say why not.

        It is set aside if the window has passed it, or its source's clock is not `in_step`.
        """
        pick = self._weighed(pick)
        rivals = self._rivals(pick, self.findings.get(pick.row, ()))
        # Of a P and an S too close to hold apart, the first is the change, if it is one.
        if any(
            old.strength >= pick.strength or (old.phase != pick.phase and not old.is_weak)
            for old in rivals
        ):
            return "duplicate" if any(old.time_ns == pick.time_ns for old in rivals) else "merged"
        if in_step and pick.time_ns >= now_ns - self._window_ns + _EDGE_TICKS * self._tick_ns:
            self._admit(pick, now_ns)
        elif self.has_had(pick):
            return "old"
        else:
            self._asides.append(pick)
        if not pick.is_weak:
            self._offered[self._offers % _REMEMBERED] = pick.row, pick.time_ns
            self._offers += 1
        return None

    def has_had(self, pick: Pick) -> bool:
        """Whether a change was offered for this time before, as when a table is sent again."""
        rows, times_ns = self._offered[: self._offers].T
        return pick.row in rows[times_ns == pick.time_ns]

    def set_aside(self, pick: Pick) -> None:
        """Pass on a pick that the window is not to hear of."""
        self._asides.append(self._weighed(pick))

    def add_swing(self, swing: Pick) -> None:
        self._swings.append(self._weighed(swing))

    def block(self, rows: Integers, firsts: ArrayLike, ends: ArrayLike) -> TickBlock:
        """Ticks `firsts[i]` up to `ends[i]` of each row, and any that new picks have changed."""
        restated, self._restated = self._restated, {}
        asides, self._asides = self._asides, []
        swings, self._swings = self._swings, []
        firsts = np.array(firsts, np.int64)
        has_evidence = self.reach_ns[rows] >= (firsts - 1) * self._tick_ns
        for place, row in enumerate(rows.tolist() if restated else ()):
            if row in restated:
                firsts[place], has_evidence[place] = min(firsts[place], restated[row]), True
        counts = np.asarray(ends, np.int64) - firsts
        width = counts.item(counts.argmax()) if len(rows) else 0  # `max` is slow to set itself up.
        statistics = np.empty((len(rows), width, 1))
        statistics.fill(-np.inf)
        for place in has_evidence.nonzero()[0].tolist():
            for pick in self.findings.get(rows.item(place), ()):
                self._paint(pick, statistics[place, : counts[place], 0], firsts.item(place))
        findings = {row: self.findings[row] for row in restated}
        return TickBlock(rows, firsts, counts, statistics, findings, asides, swings=swings)

    def _rivals(self, pick: Pick, others: Sequence[Pick]) -> list[Pick]:
        return [old for old in others if abs(old.time_ns - pick.time_ns) < self._gap_ns]

    def _paint(self, pick: Pick, evidence: Floats, start: int) -> None:
        """Write a pick's log Bayes factors into `evidence`, which begins at tick `start`."""
        first, last = self._ticks.of(pick)
        if last < start:
            return
        total = min(MAX_EVIDENCE, SHARPNESS * math.log(pick.strength) - self._prior_log_odds)
        centre = tick_of(pick.time_ns, self._tick_ns)
        weights = [1 / (1 + abs(tick - centre)) for tick in range(first, last + 1)]
        total -= math.log(sum(weights))
        for place, weight in enumerate(weights, first - start):
            if 0 <= place < len(evidence):
                evidence[place] = total + math.log(weight)


class PickProposer(Proposer):
    """Each pick is a candidate, with the probability that the window puts on its ticks.

    A graph only adds, so that is never less than the pick's own. The window alone can say less,
    as when a leader's followers stay silent.
    """

    _picks: Kept[dict[int, list[Pick]]]
    _is_settled: Kept[dict[int, bool]]  # by row, until its picks are next restated

    def __init__(self, preset: Preset) -> None:
        self._ticks, self._tick_ns = _Ticks(preset), preset.tick_ns
        self._picks, self._is_settled = {}, {}
        self._spans: dict[int, list[tuple[Pick, int, int]]] = {}  # with first and last ticks
        self._latest = _Marks()  # the tick of a row's last pick
        self._loud: dict[int, int] = {}  # and the last at which it was not quiet
        self._length = preset.ticks(preset.window)
        self._open_ticks = self._length // 2  # An older pick's alert is final.

    def take(self, block: TickBlock) -> None:
        for row, picks in block.findings.items():
            self._note(row, picks, is_loud=not all(pick.is_weak for pick in picks))
            self._is_settled[row] = False

    def forget(self, row: int) -> None:
        self._note(row, [], is_loud=False)

    def restored(self) -> None:
        for row, picks in self._picks.items():
            self._note(row, picks, is_loud=True)
            self._is_settled.setdefault(row, False)

    def promising(self, block: TickBlock) -> Mapping[int, int]:
        if not block.findings:
            return {}
        places, offsets = (block.statistics[:, :, 0] > 0).nonzero()
        ticks = block.first_ticks[places] + offsets
        return dict(zip(places.tolist(), ticks.tolist(), strict=True))

    def unsettled(self, window: Window, rows: Integers, enough: float) -> Integers:
        """Only a doubtful pick needs more than one look, once all its ticks are in."""
        is_settled = self._is_settled
        due = [row for row in rows.tolist() if not is_settled.get(row, True)]
        for row in due:
            head = window.head[row]
            is_settled[row] = all(
                head > last + self._open_ticks * (pick.probability < enough)
                for pick, _, last in self._spans[row]
            )
        return np.array(due, np.int64)

    def weak(self, window: Window, rows: Integers) -> dict[int, list[Pick]]:
        since = window.head[rows] - self._open_ticks
        recent = (
            (row, [pick for pick, first, _ in self._spans[row] if pick.is_weak and first >= start])
            for _, row, start in self._with_picks(rows, since)
        )
        return {row: picks for row, picks in recent if picks}

    def probability(self, window: Window, rows: Integers, ticks: int) -> NDArray[np.float32]:
        probability = window.probability(rows, ticks)
        for place, row, start in self._with_picks(rows, window.head[rows] - ticks):
            for pick, first, last in self._spans[row]:
                centre = tick_of(pick.time_ns, self._tick_ns)
                if first >= start and centre < start + ticks:
                    given = sum(probability[place, first - start : last + 1 - start].tolist())
                    if (lacking := pick.probability - given) > 0:
                        probability[place, centre - start] += lacking
        return probability

    def candidates(
        self, window: Window, rows: Integers, since: Integers
    ) -> dict[int, list[tuple[Pick, float]]]:
        if not (live := [*self._with_picks(rows, since)]):
            return {}
        heads, found = window.head[rows].tolist(), {}
        width = max(heads[place] - oldest for place, _, oldest in live)
        probabilities = window.probability([row for _, row, _ in live], width)
        masses = np.add.reduce(probabilities, 1).tolist()
        for (place, row, oldest), ticks, mass in zip(live, probabilities, masses, strict=True):
            if mass > _QUIET_MASS:
                self._loud[row] = heads[place]
            # A row that has been loud may have a change to revise or retract.
            if self._loud.get(row, _NEVER) + self._length >= oldest:
                start = heads[place] - width
                found[row] = [
                    (pick, _believed(pick, sum(ticks[first - start : last + 1 - start].tolist())))
                    for pick, first, last in self._spans[row]
                    if first >= oldest
                ]
        return found

    def _with_picks(self, rows: Integers, since: Integers) -> Iterator[tuple[int, int, int]]:
        """The place, row and tick in `since` of each row that has a pick from then on."""
        places = (self._latest[rows] >= since).nonzero()[0]
        return zip(places.tolist(), rows[places].tolist(), since[places].tolist(), strict=True)

    def _note(self, row: int, picks: list[Pick], is_loud: bool) -> None:
        self._picks[row] = picks
        self._spans[row] = [(pick, *self._ticks.of(pick)) for pick in picks]
        self._latest[row] = latest = picks[-1].time_ns // self._tick_ns if picks else _NEVER
        if is_loud:
            self._loud[row] = latest


def _believed(pick: Pick, posterior: float) -> float:
    own = pick.probability
    return min(posterior, 1.0) if posterior > own + _ROUNDING else own
