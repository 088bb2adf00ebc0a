"""A table of onsets in memory, and the messages that a live picker would have sent for it."""

import logging
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import chain, compress
from math import isnan
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from netcp_core.peaks.learning import Series
from netcp_stream.engine.pick_recorder import Coverage
from netcp_stream.engine.reading_recorder import Readings, joined
from netcp_stream.onset import Clock, Onset
from netcp_stream.packet import NS_PER_SECOND
from netcp_stream.pick import Pick
from netcp_stream.presets import Preset, preset_for_onsets
from netcp_stream.refresh.onset_archive import Row

log = logging.getLogger(__name__)


MAX_ONSETS = 10_000_000
MOST_MOVES = 200_000  # of one recording, from which routine is learned
KNOWN_AFTER_NS = NS_PER_SECOND // 4  # for a row that does not say when it was issued

# `channel` indexes a table's `names`, and `phase` its `phases`. NaN stands for "not given".
ROW = np.dtype(
    [
        ("channel", np.int32),
        ("time_ns", np.int64),
        ("low_ns", np.int64),
        ("high_ns", np.int64),
        ("known_ns", np.int64),
        ("probability", np.float64),
        ("phase", np.int32),
        ("amplitude", np.float64),
        ("power_ratio", np.float64),
    ]
)

Span = tuple[int, int]  # nanoseconds: the first, and the one after the last

_FAR = 2**63 - 1
_FINEST_CLOCK_NS = NS_PER_SECOND // 4
_CHUNK = 4096  # rows made into Python objects at a time


@dataclass(frozen=True, eq=False)
class OnsetTable:
    """Onsets of many channels, in the order in which they became known.

    Made by `open_onsets` or `OnsetTable.of`. A table that lists no `watches` is taken to have
    watched every channel throughout.

    >>> rt.OnsetTable.of([ns.Onset("south", 2 * 10**9), ns.Onset("north", 10**9)]).names
    ['north', 'south']
    """

    names: list[str]
    rows: NDArray[np.void]
    phases: Sequence[str] = ("",)
    watches: Sequence[Coverage] = ()
    notes: list[str] = field(default_factory=list)
    readings: Readings = field(default_factory=dict)  # of the slow channels that had the onsets
    moves: Sequence[Pick] = ()  # from samples, the latest changes and swings in full

    @classmethod
    def of(cls, onsets: Iterable[Onset]) -> Self:
        """A table of these onsets, in any order. Each is known a quarter of a second late."""
        return cls.from_stored(map(_as_stored, onsets))

    @classmethod
    def from_stored(cls, rows: Iterable[Row], watches: Sequence[Coverage] = ()) -> Self:
        names = {name: k for k, name in enumerate({watch.channel for watch in watches})}
        phases = {"": 0}
        records = [
            (
                names.setdefault(name, len(names)),
                *numbers,
                phases.setdefault(phase or "", len(phases)),
                amplitude,
                ratio,
            )
            for name, *numbers, phase, amplitude, ratio in rows
        ]
        return cls.from_rows(list(names), np.array(records, ROW), list(phases), watches)

    @classmethod
    def from_rows(
        cls,
        names: Sequence[str],
        rows: NDArray[np.void],
        phases: Sequence[str],
        watches: Sequence[Coverage] = (),
    ) -> Self:
        """Puts names and rows in one order, whatever order they came in, and drops repeats."""
        rows = rows.copy()
        ranks = np.argsort(sorted(range(len(names)), key=names.__getitem__))
        rows["channel"] = ranks[rows["channel"]]
        # Of the rows for one onset, the first known is kept, and then the surest.
        doubt = -np.nan_to_num(rows["probability"], nan=1.0)
        rows = rows[np.lexsort((doubt, rows["known_ns"], rows["channel"], rows["time_ns"]))]
        first = np.ones(len(rows), bool)
        first[1:] = (np.diff(rows["time_ns"]) != 0) | (np.diff(rows["channel"]) != 0)
        rows = rows[first]
        return cls(
            sorted(names), rows[np.argsort(rows["known_ns"], kind="stable")], phases, watches
        )

    @classmethod
    def joined(cls, tables: Sequence["OnsetTable"]) -> Self:
        """All the tables' onsets and watches in one."""
        onsets = chain.from_iterable(table.stored() for table in tables)
        watches = [each for table in tables for each in table.all_watches()]
        readings = joined((table.readings for table in tables), tick_ns=1)
        moves = [move for table in tables for move in table.moves]
        return replace(cls.from_stored(onsets, watches), readings=readings, moves=moves)

    def __len__(self) -> int:
        return len(self.rows)

    @cached_property
    def start_ns(self) -> int:
        first_ns = int(self.rows["time_ns"].min(initial=_FAR))
        return min([first_ns, *(watch.start_ns for watch in self.watches)])

    @cached_property
    def end_ns(self) -> int:
        """Unless watches say, a window after the last row is known, so that what it began ends."""
        last_ns = int(self.rows["known_ns"].max(initial=-_FAR))
        if self.watches:
            return max(last_ns + 1, *(watch.end_ns for watch in self.watches))
        return last_ns + round(self.preset().window * NS_PER_SECOND)

    def times(self) -> dict[str, NDArray[np.int64]]:
        """Each channel's onsets, in nanoseconds, ascending."""
        rows = self.rows[np.lexsort((self.rows["time_ns"], self.rows["channel"]))]
        bounds = np.searchsorted(rows["channel"], np.arange(1, len(self.names)))
        return dict(zip(self.names, np.split(rows["time_ns"], bounds), strict=True))

    def preset(
        self, name: str | None = None, say: bool = False, others: Sequence["OnsetTable"] = ()
    ) -> Preset:
        """The timings that suit its spacing, and any others'. With `say`, a choice is logged."""
        preset = preset_for_onsets(self.times(), name, [table.times() for table in others])
        if say and name is None:
            log.info(
                "chose the %s preset from the onsets' spacing; --preset names another", preset.name
            )
        return preset

    def select(self, names: Iterable[str]) -> Self:
        """The same table with only these channels."""
        wanted = set(names)
        kept = np.array([name in wanted for name in self.names])
        rows = self.rows[kept[self.rows["channel"]]]
        rows["channel"] = (np.cumsum(kept) - 1)[rows["channel"]]
        watches = [watch for watch in self.watches if watch.channel in wanted]
        readings = {name: series for name, series in self.readings.items() if name in wanted}
        chosen = list(compress(self.names, kept))
        return replace(self, names=chosen, rows=rows, watches=watches, readings=readings)

    def part(self, start_ns: int | None, end_ns: int | None) -> Self:
        """The same table, as if it had been watched only from `start_ns` up to `end_ns`."""
        low, high = -_FAR if start_ns is None else start_ns, _FAR if end_ns is None else end_ns
        watches = [
            Coverage(name, max(start, low), min(end, high))
            for name, start, end in self.all_watches()
            if start < high and end > low
        ]
        cut = {name: series.between(low, high) for name, series in self.readings.items()}
        readings = {name: series for name, series in cut.items() if len(series.values)}
        return replace(self, rows=self.between(low, high), watches=watches, readings=readings)

    def moved(self, by_ns: int) -> Self:
        rows = self.rows.copy()
        for column in ("time_ns", "low_ns", "high_ns", "known_ns"):
            rows[column] += by_ns
        watches = [Coverage(name, start + by_ns, end + by_ns) for name, start, end in self.watches]
        readings = {k: Series(it.times_ns + by_ns, it.values) for k, it in self.readings.items()}
        return replace(self, rows=rows, watches=watches, readings=readings)

    def sure(self) -> Self:
        """Only the onsets that are at least as likely as not."""
        return replace(self, rows=self.rows[~(self.rows["probability"] < 0.5)])

    def all_watches(self) -> Sequence[Coverage]:
        if self.watches or not len(self):
            return self.watches
        return [Coverage(name, self.start_ns, self.end_ns) for name in self.names]

    def spans_of(self, name: str) -> list[Span]:
        """When a channel was watched."""
        return self._spans.get(name, [])

    @cached_property
    def _spans(self) -> dict[str, list[Span]]:
        spans = defaultdict(list)
        for name, start_ns, end_ns in self.all_watches():
            spans[name].append((start_ns, end_ns))
        return spans

    def stored(self) -> Iterator[Row]:
        """The rows as an archive or a file holds them."""
        return map(self._stored, _records(self.rows))

    def between(self, start_ns: int | None, end_ns: int | None) -> NDArray[np.void]:
        """The rows whose time is from `start_ns` up to `end_ns`."""
        rows = self.rows
        rows = rows if start_ns is None else rows[rows["time_ns"] >= start_ns]
        return rows if end_ns is None else rows[rows["time_ns"] < end_ns]

    def onsets(
        self, start_ns: int | None = None, end_ns: int | None = None
    ) -> Iterator[tuple[int, Onset]]:
        """Each onset between two times, after the time at which it became known."""
        for record in _records(self.between(start_ns, end_ns)):
            channel, time_ns, _, _, known_ns, chance, phase, amplitude, _ = self._stored(record)
            yield known_ns, Onset(channel, time_ns, chance, phase, amplitude)

    def timed(
        self, start_ns: int | None = None, end_ns: int | None = None
    ) -> Iterator[tuple[int, Onset | Clock]]:
        """The onsets and the clocks between them, each after the time at which it is due."""
        now_ns = None
        for known_ns, onset in self.onsets(start_ns, end_ns):
            if known_ns != now_ns:
                yield from _clocks(known_ns if now_ns is None else now_ns, known_ns)
            yield known_ns, onset
            now_ns = known_ns
        last_ns = self.end_ns if end_ns is None else end_ns
        if now_ns is not None and now_ns < last_ns:
            yield from _clocks(now_ns, last_ns)

    def packets(
        self, start_ns: int | None = None, end_ns: int | None = None
    ) -> Iterator[Onset | Clock]:
        """What `detect` feeds to the engine, and `replay` sends to a daemon."""
        return (item for _, item in self.timed(start_ns, end_ns))

    def _stored(self, record: tuple[Any, ...]) -> Row:
        channel, time_ns, low_ns, high_ns, known_ns, probability, phase, amplitude, ratio = record
        return (
            *(self.names[channel], time_ns, low_ns, high_ns, known_ns),
            None if isnan(probability) else probability,
            self.phases[phase] or None,
            None if isnan(amplitude) else amplitude,
            None if isnan(ratio) else ratio,
        )


def _as_stored(onset: Onset) -> Row:
    times_ns = onset.time_ns, onset.time_ns, onset.time_ns, onset.time_ns + KNOWN_AFTER_NS
    return onset.channel, *times_ns, onset.probability, onset.phase, onset.amplitude, None


def _records(rows: NDArray[np.void]) -> Iterator[tuple[Any, ...]]:
    for first in range(0, len(rows), _CHUNK):
        yield from rows[first : first + _CHUNK].tolist()


def _clocks(after_ns: int, until_ns: int) -> Iterator[tuple[int, Clock]]:
    """Clocks through a silence, the last at `until_ns`.

    Silence just after an onset is evidence, and later it only lets warnings and events end. So
    after a second each step doubles the silence so far, and a quiet month takes twenty-five.
    """
    silence_ns = _FINEST_CLOCK_NS
    while (now_ns := after_ns + silence_ns) < until_ns:
        yield now_ns, Clock(now_ns)
        silence_ns += _FINEST_CLOCK_NS if silence_ns < NS_PER_SECOND else silence_ns
    yield until_ns, Clock(until_ns)


class CascadeSpan(NamedTuple):
    first_ns: int
    last_ns: int
    onsets: int


def find_cascades(table: OnsetTable, preset: Preset) -> list[CascadeSpan]:
    """Runs of likely onsets on several channels, each onset within an edge's reach of the last.

    A swarm has no such pauses, so a run also ends once it has outlasted the window.
    """
    rows = table.sure().rows
    reach_ns, longest_ns = (round(s * NS_PER_SECOND) for s in (preset.max_delay, preset.window))
    runs: list[list[tuple[int, int]]] = []
    channels: set[int] = set()
    for time_ns, channel in sorted(rows[["time_ns", "channel"]].tolist()):
        paused = not runs or time_ns - runs[-1][-1][0] > reach_ns
        if paused or (time_ns - runs[-1][0][0] > longest_ns and channel in channels):
            runs.append([])
            channels.clear()
        runs[-1].append((time_ns, channel))
        channels.add(channel)
    return [
        CascadeSpan(run[0][0], run[-1][0], len(run))
        for run in runs
        if any(channel != run[0][1] for _, channel in run)
    ]
