"""The channels that send onsets: onsets and clocks in, steps out.

Such channels are always watching, so they share one clock and all advance together. A hop is made
only when input moves that clock, however far, so the cost follows the input and not the time.
"""

from collections.abc import Iterator

import numpy as np

from netcp_stream.detectors.batch import Integers, tick_of
from netcp_stream.detectors.evidence import Evidence
from netcp_stream.detectors.findings import Finding
from netcp_stream.engine.onset_clock import Move, OnsetClock
from netcp_stream.engine.roster import Roster
from netcp_stream.engine.settings import Timing
from netcp_stream.engine.steps import Advanced, Heard, Hop, Joined, Step
from netcp_stream.engine.tally import Tally
from netcp_stream.onset import Clock, Onset
from netcp_stream.presets import Preset
from netcp_stream.snapshots import Kept, Part

_CLOCK = ""  # the source of `clock` messages; no channel has this name


class OnsetFeed(Part):
    """Its hops say nothing of the other channels. The frontend adds that."""

    clock: Kept[OnsetClock]
    _evidence: Kept[Evidence]
    _hopped_ns: Kept[int | None]
    _pace_ns: Kept[int]
    _samples_ns: Kept[int | None]  # the samples' time, unless they seem to have stopped

    def __init__(self, preset: Preset, roster: Roster, tally: Tally) -> None:
        self._preset, self._roster, self._tally = preset, roster, tally
        self._timing = Timing.of(preset)
        self.clock, self._evidence = OnsetClock(self._timing), Evidence(preset)
        self._hopped_ns, self._pace_ns, self._samples_ns = None, 0, None

    @property
    def rows(self) -> Integers:
        return np.array(self._roster.picked, np.int64)

    def feed(self, item: Onset | Clock) -> Iterator[Step]:
        source = item.channel if isinstance(item, Onset) else _CLOCK
        if isinstance(item, Onset) and not self._takes(source):
            return
        move = self._hear(source, item.time_ns)
        if move is Move.BACK:
            yield from self._step_back(source)
        # A channel of the graph can be warned before its first onset.
        for name in [*self._roster.unheard(), *filter(None, [source])]:
            if name not in self._roster.rows and self._roster.admits(name):
                yield self._begin(self._roster.add(name, picked=True))
        yield from self._hop(self._timing.hop)
        if isinstance(item, Onset) and source in self._roster.rows:
            yield from self._take(item, believed=move is not Move.REFUSED)

    def follow(self, time_ns: int) -> Iterator[Step]:
        """Keep up with the channels of samples, whose quorum no onset can outvote."""
        self._samples_ns, now_ns = time_ns, self.clock.now_ns
        if now_ns is None:
            return
        if now_ns - time_ns > self._timing.patience:
            self.clock.set(time_ns)
            yield from self._step_back(_CLOCK)
        self.clock.set(max(self._now_ns, time_ns))
        self._hopped_ns = self._now_ns
        yield self._advance(self.rows)

    def flush(self) -> Iterator[Step]:
        return self._hop(1)

    @property
    def _now_ns(self) -> int:
        assert self.clock.now_ns is not None
        return self.clock.now_ns

    def _takes(self, name: str) -> bool:
        row = self._roster.rows.get(name)
        if row is None:
            return self._roster.admits(name)
        if not self._roster.is_picked(row):
            self._tally.note("onset_for_samples", name)
        return self._roster.is_picked(row)

    def _hear(self, source: str, time_ns: int) -> Move:
        samples_ns = self._samples_ns
        if samples_ns is not None and self.clock.now_ns is None:
            self.clock.set(samples_ns)
        if samples_ns is not None and time_ns - samples_ns > self._timing.patience:
            self._samples_ns = None  # If no samples come before the next, it is they that stopped.
            return Move.REFUSED
        return self.clock.hear(source, time_ns)

    def _step_back(self, source: str) -> Iterator[Step]:
        self._tally.note("clock_step", source or "onsets")
        self._hopped_ns = None
        return map(self._begin, self._roster.picked)

    def _begin(self, row: int) -> Joined:
        """A window ago, so that the onset that brought the channel lies inside it."""
        self._evidence.forget(row)
        tick = tick_of(self._now_ns - self._timing.window, self._preset.tick_ns)
        return Joined(row, self._roster.names[row], tick)

    def _hop(self, after_ns: int) -> Iterator[Step]:
        if not self._roster.picked:
            return
        step_ns = after_ns if self._hopped_ns is None else self._now_ns - self._hopped_ns
        if step_ns >= after_ns:
            self._hopped_ns, rows = self._now_ns, self.rows
            self._pace_ns += min(step_ns, self._timing.window)
            self._tally.counts["hops"] += 1
            yield self._advance(rows)
            yield Hop(rows, self._now_ns, 0, self._pace_ns, np.zeros(0, bool))

    def _take(self, onset: Onset, believed: bool) -> Iterator[Step]:
        row = self._roster.rows[onset.channel]
        finding = Finding.from_onset(row, onset, self._preset.sensitivity)
        if not believed:
            self._tally.note("onset_ahead", onset.channel)
            self._evidence.set_aside(finding)
        elif reason := self._evidence.offer(finding, self._now_ns):
            self._tally.note(reason, onset.channel)
            return
        self._tally.counts["onsets"] += 1
        yield self._advance(np.array([row], np.int64))
        yield Heard(row, self._now_ns)

    def _advance(self, rows: Integers) -> Advanced:
        """The ticks that are skipped hold no onset, so only the present one need be stated."""
        tick, count = tick_of(self._now_ns, self._preset.tick_ns), len(rows)
        block = self._evidence.block(rows, [tick] * count, [tick + 1] * count)
        return Advanced(block, np.full(count, self._now_ns))
