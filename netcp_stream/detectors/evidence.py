"""Turns a filter's candidate onsets into evidence, tick by tick.

A filter scores a candidate by a likelihood ratio under Gaussian noise. Real noise has far heavier
tails: the rate at which it reaches a score falls as a power of that score, not exponentially. So
the odds of a real onset are taken to be `(score / threshold) ** SHARPNESS`. Divided by the prior
odds that is a Bayes factor, which is shared among the ticks where the onset may lie.
"""

import math
from collections.abc import Mapping
from itertools import chain, pairwise
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from netcp_stream.detectors.batch import Batch, Floats, Table, TickBlock, tick_of
from netcp_stream.packet import NS_PER_SECOND
from netcp_stream.presets import SHARPNESS, Preset

MAX_EVIDENCE = 30.0
# Candidates down to this share of the threshold are passed on, for a leader's change to lift.
WEAKEST = 0.4

WHAT = ("power", "spectrum", "spike", "level", "variance")
POWER, SPECTRUM, SPIKE, LEVEL, VARIANCE = range(len(WHAT))


class Onset(NamedTuple):
    """A candidate change, with a 90% interval for its time."""

    row: int
    time_ns: int
    low_ns: int
    high_ns: int
    strength: float  # the score over the threshold
    what: int  # an index into WHAT
    size: float  # power or variance after over before; else signed standard deviations
    shift: float  # a level's step, in the channel's units
    band_low: float  # Hz: where the power rose most
    band_high: float


# The same fields, as kernels write them and checkpoints store them.
ONSET = np.dtype(list(Onset.__annotations__.items()))


class Finder(Protocol):
    """A change-point filter. Its `table` has a `channel` column with a `rate` field."""

    table: Table

    def start(self, row: int, rate: float) -> None: ...

    def gap(self, row: int) -> None: ...

    def find(self, batch: Batch) -> NDArray[np.void]:
        """ONSET records. A later one near the same time is a better view of the same onset."""


class OnsetEvidence:
    """Keeps each channel's recent candidates, at most one in any `min_gap`."""

    def __init__(self, preset: Preset, finder: Finder) -> None:
        self.table = finder.table
        self._finder = finder
        self._tick_ns = preset.tick_ns
        self._gap_ns = preset.ticks(preset.min_gap) * preset.tick_ns
        self._window_ns = preset.ticks(preset.window) * preset.tick_ns
        self._reach = (preset.ticks(preset.min_gap) - 1) // 2
        self._prior_log_odds = math.log(preset.background_rate / (1 - preset.background_rate))
        self.onsets: dict[int, list[Onset]] = {}  # by row, oldest first
        self.spikes: dict[int, Onset] = {}  # by row, the latest; they are no evidence

    def start(self, row: int, rate: float) -> None:
        self.onsets.pop(row, None)
        self.spikes.pop(row, None)
        self._finder.start(row, rate)

    def gap(self, row: int) -> None:
        self._finder.gap(row)

    def process(self, batch: Batch) -> TickBlock:
        # Plain integers, because NumPy's cost for each call would outweigh a short packet's filter.
        rows, rates = batch.rows.tolist(), self.table["channel"]["rate"][batch.rows].tolist()
        packets = zip(batch.start_ns.tolist(), pairwise(batch.bounds.tolist()), rates, strict=True)
        restated, firsts, counts = self._admit_all(batch), [], []
        for place, (start_ns, (begin, end), rate) in enumerate(packets):
            first = tick_of(start_ns, self._tick_ns)
            firsts.append(min(first, restated.get(place, first)))
            last = tick_of(start_ns + int((end - begin - 1) * NS_PER_SECOND / rate), self._tick_ns)
            counts.append(last + 1 - firsts[-1] if end > begin else 0)
        statistics = np.empty((len(counts), max(counts, default=0), 1))
        statistics.fill(-np.inf)
        for place in restated:
            for onset in self.onsets[rows[place]]:
                self._paint(onset, statistics[place, : counts[place], 0], firsts[place])
        spans = np.array([firsts, counts], np.int64)
        return TickBlock(batch.rows, spans[0], spans[1], statistics)

    def ticks(self, onset: Onset) -> tuple[int, int]:
        """The first and last tick with evidence of this onset. No two onsets share a tick."""
        centre = tick_of(onset.time_ns, self._tick_ns)
        first = tick_of(onset.low_ns, self._tick_ns)
        last = tick_of(onset.high_ns, self._tick_ns)
        return max(first, centre - self._reach), min(last, centre + self._reach)

    def snapshot(self) -> dict[str, NDArray[Any]]:
        onsets = chain(*self.onsets.values(), self.spikes.values())
        return self.table.snapshot() | {"onsets": np.array(list(map(tuple, onsets)), ONSET)}

    def restore(self, saved: Mapping[str, NDArray[Any]]) -> None:
        self.table.restore(saved)
        self.onsets, self.spikes = {}, {}
        for onset in map(Onset._make, saved["onsets"].tolist()):
            if onset.what == SPIKE:
                self.spikes[onset.row] = onset
            else:
                self.onsets.setdefault(onset.row, []).append(onset)

    def _admit_all(self, batch: Batch) -> dict[int, int]:
        """For each place in the batch whose evidence changed, the first tick that did."""
        found = self._finder.find(batch).tolist()
        places = {row: place for place, row in enumerate(batch.rows.tolist())} if found else {}
        restated: dict[int, int] = {}
        for onset in map(Onset._make, found):
            if onset.what == SPIKE:
                self.spikes[onset.row] = onset
                continue
            place = places[onset.row]
            tick = self._admit(onset, int(batch.start_ns[place]) - self._window_ns)
            restated[place] = min(tick, restated.get(place, tick))
        return restated

    def _admit(self, onset: Onset, oldest_ns: int) -> int:
        """Put an onset in place of its weaker neighbours. Returns the first tick affected."""
        recent = [old for old in self.onsets.get(onset.row, ()) if old.time_ns >= oldest_ns]
        rivals = [old for old in recent if abs(old.time_ns - onset.time_ns) < self._gap_ns]
        if all(old.strength <= onset.strength for old in rivals):
            recent = sorted([onset, *(old for old in recent if old not in rivals)])
        self.onsets[onset.row] = recent
        return min(self.ticks(each)[0] for each in (onset, *rivals))

    def _paint(self, onset: Onset, evidence: Floats, start: int) -> None:
        """Write an onset's log Bayes factors into `evidence`, which begins at tick `start`."""
        first, last = self.ticks(onset)
        if last < start:
            return
        total = min(MAX_EVIDENCE, SHARPNESS * math.log(onset.strength) - self._prior_log_odds)
        centre = tick_of(onset.time_ns, self._tick_ns)
        weights = [1 / (1 + abs(tick - centre)) for tick in range(first, last + 1)]
        total -= math.log(sum(weights))
        for place, weight in enumerate(weights, first - start):
            if 0 <= place < len(evidence):
                evidence[place] = total + math.log(weight)
