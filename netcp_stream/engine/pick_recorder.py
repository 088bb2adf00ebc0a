"""Notes, from the frontend's steps, what a fit will need: picks, spans watched and readings."""

from collections.abc import Sequence
from types import MappingProxyType
from typing import NamedTuple

import numpy as np

from netcp_stream.detectors.batch import TickBlock
from netcp_stream.engine.frontend import Frontend
from netcp_stream.engine.reading_recorder import ReadingRecorder, Readings
from netcp_stream.engine.settings import Timing
from netcp_stream.engine.steps import Advanced, Broke, Joined, Left, Read, Step
from netcp_stream.pick import Pick

MAX_HELD = 500_000  # picks and spans, if nobody comes for them

_FAR = np.iinfo(np.int64).max


class Coverage(NamedTuple):
    """From `start_ns` up to `end_ns`, the lack of a pick on this channel is evidence."""

    channel: str
    start_ns: int
    end_ns: int


class Recorded(NamedTuple):
    """Picks as their detector saw them, at a sensitivity of 1, before the network had a say.

    A pick replaces any earlier one that lies within `gap_ns` of it on its channel.
    """

    picks: Sequence[Pick] = ()
    coverage: Sequence[Coverage] = ()
    gap_ns: int = 1
    dropped: int = 0  # picks and readings that there was no room for
    readings: Readings = MappingProxyType({})  # of slow channels


class PickRecorder:
    """Nothing here is part of a checkpoint.

    `live`, it leaves out what a wrong clock has dated, and a pick is known at the end of its
    packet. Otherwise it takes a recording as it is, and a pick is known as soon as it could be.
    """

    def __init__(self, frontend: Frontend, room: int = MAX_HELD, live: bool = True) -> None:
        preset, capacity = frontend.preset, len(frontend.roster.sends_onsets)
        self.frontend, self._live, self._timing = frontend, live, Timing.of(preset)
        self._tick_ns = preset.tick_ns
        self._gap_ns = preset.ticks(preset.min_gap) * preset.tick_ns
        self._names = list(frontend.names)  # by row, as of the steps taken so far
        self._starts_ns, self._heads_ns = np.full(capacity, _FAR), np.full(capacity, -_FAR)
        self._known_ns: dict[int, dict[Pick, int]] = {}  # by row, of its recent picks
        self._retired_ns: dict[str, int] = {}  # when, by name; the oldest first
        self._picks: list[Pick] = []
        self._coverage: list[Coverage] = []
        self._room, self._dropped = room, 0
        self._readings = ReadingRecorder(self._names, preset.tick_ns, room)

    def take(self, step: Step) -> None:
        match step:
            case Advanced(block, heads_ns):
                self._heads_ns[block.rows] = heads_ns
                self._starts_ns[block.rows] = np.minimum(self._starts_ns[block.rows], heads_ns)
                if block.findings or block.asides:
                    self._note(block)
            case Read():
                self._readings.take(step)
            case Broke(row, tick):
                self._begin(row, tick * self._tick_ns)
            case Joined(row, name, tick, sends_onsets):
                self._begin(row, tick * self._tick_ns)
                if row < len(self._names):
                    self._readings.sort()
                self._names[row : row + 1] = [name]
                # A channel of onsets that comes back was watching all along.
                retired_ns = self._retired_ns.pop(name, _FAR)
                if sends_onsets:
                    self._starts_ns[row] = min(self._starts_ns[row], retired_ns)
            case Left(row):
                self._retired_ns[self._names[row]] = int(self._heads_ns[row])
                if len(self._retired_ns) > len(self._starts_ns):
                    del self._retired_ns[next(iter(self._retired_ns))]
                self._begin(row, _FAR)

    def hand_over(self) -> Recorded:
        """All that is new since the last time."""
        self._close(np.flatnonzero(self._heads_ns > self._starts_ns).tolist())
        readings = {
            name: series
            for name, series in self._readings.hand_over().items()
            if not self._is_misdated(int(series.times_ns[-1]))
        }
        dropped = self._dropped + self._readings.dropped
        recorded = Recorded(self._picks, self._coverage, self._gap_ns, dropped, readings)
        self._picks, self._coverage, self._dropped, self._readings.dropped = [], [], 0, 0
        return recorded

    def _begin(self, row: int, start_ns: int) -> None:
        self._close([row] if self._heads_ns[row] > self._starts_ns[row] else [])
        self._starts_ns[row], self._heads_ns[row] = start_ns, -_FAR

    def _close(self, rows: Sequence[int]) -> None:
        """A leap of time is watched time only once it is confirmed."""
        quorum, sends_onsets = self.frontend.quorum, self.frontend.roster.sends_onsets
        confirmed_ns = quorum.confirmed_ns if rows and self._live else None
        for row in rows:
            start_ns, end_ns = int(self._starts_ns[row]), int(self._heads_ns[row])
            if sends_onsets[row] and confirmed_ns is not None:
                end_ns = min(end_ns, confirmed_ns)
            if end_ns > start_ns and len(self._coverage) < self._room:
                if sends_onsets[row] or not self._is_misdated(end_ns):
                    self._coverage.append(Coverage(self._names[row], start_ns, end_ns))
                self._starts_ns[row] = end_ns

    def _is_misdated(self, time_ns: int) -> bool:
        now_ns, timing = self.frontend.quorum.time_ns, self._timing
        return self._live and now_ns is not None and time_ns - now_ns > timing.patience

    def _note(self, block: TickBlock) -> None:
        for row, picks in block.findings.items():
            before = self._known_ns.get(row, {})
            known = {each: before.get(each) or self._first_known(each, before) for each in picks}
            self._known_ns[row] = known
            for pick in picks:
                if pick not in before:
                    self._add(pick, known[pick])
        for pick in block.asides:
            if pick.what != "spike":
                self._add(pick, self._known(pick))

    def _first_known(self, pick: Pick, before: dict[Pick, int]) -> int:
        """A pick was known when it was first a change, or when its amplitude was first given."""
        replaced = (
            known_ns
            for old, known_ns in before.items()
            if (not old.is_weak and abs(old.time_ns - pick.time_ns) < self._gap_ns)
            or (old.time_ns, old.strength) == (pick.time_ns, pick.strength)
        )
        return next(replaced, self._known(pick))

    def _known(self, pick: Pick) -> int:
        return (not self._live and pick.known_ns) or int(self._heads_ns[pick.row])

    def _add(self, pick: Pick, known_ns: int) -> None:
        if self._is_misdated(time_ns := pick.time_ns):
            return
        if len(self._picks) >= self._room:
            self._dropped += 1
            return
        frontend = self.frontend
        sensitivity = frontend.preset.sensitivity * frontend.roster.sensitivities.get(pick.row, 1)
        self._picks.append(
            pick.with_odds_times(1 / sensitivity)._replace(
                channel=self._names[pick.row],
                low_ns=min(pick.low_ns, time_ns),
                high_ns=max(pick.high_ns, time_ns),
                known_ns=max(known_ns, time_ns),
            )
        )
