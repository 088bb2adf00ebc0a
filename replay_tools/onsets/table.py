"""A table of onsets in memory, and the messages that a live picker would have sent for it."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from math import isnan
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from netcp_stream.onset import Clock, Onset
from netcp_stream.packet import NS_PER_SECOND
from netcp_stream.presets import Preset, preset_for_onsets

KNOWN_AFTER_NS = NS_PER_SECOND // 4  # for a row that does not say when it was issued

# `channel` indexes a table's `names`, and `phase` its `phases`. NaN stands for "not given".
ROW = np.dtype(
    [
        ("channel", np.int32),
        ("time_ns", np.int64),
        ("known_ns", np.int64),
        ("probability", np.float64),
        ("phase", np.int32),
        ("amplitude", np.float64),
    ]
)

_FINEST_CLOCK_NS = NS_PER_SECOND // 4
_CHUNK = 4096  # rows made into Python objects at a time


@dataclass(frozen=True, eq=False)
class OnsetTable:
    """Made by `open_onsets`. `rows` are `ROW` records, in the order in which they became known."""

    names: list[str]
    rows: NDArray[np.void]
    phases: Sequence[str] = ("",)
    notes: list[str] = field(default_factory=list)

    @classmethod
    def of(cls, onsets: Iterable[Onset]) -> Self:
        """A table of these onsets, in any order. Each is known a quarter of a second late."""
        names: dict[str, int] = {}
        phases = {"": 0}
        records = [
            (
                names.setdefault(each.channel, len(names)),
                each.time_ns,
                each.time_ns + KNOWN_AFTER_NS,
                each.probability,
                phases.setdefault(each.phase or "", len(phases)),
                each.amplitude,
            )
            for each in onsets
        ]
        return cls.from_rows(list(names), np.array(records, ROW), list(phases))

    @classmethod
    def from_rows(cls, names: Sequence[str], rows: NDArray[np.void], phases: Sequence[str]) -> Self:
        """Puts names and rows in one order, whatever order they came in, and drops repeats."""
        rows = rows.copy()
        rows["channel"] = np.argsort(sorted(range(len(names)), key=names.__getitem__))[
            rows["channel"]
        ]
        # Of the rows for one onset, the first known is kept, and then the surest.
        doubt = -np.nan_to_num(rows["probability"], nan=1.0)
        rows = rows[np.lexsort((doubt, rows["known_ns"], rows["channel"], rows["time_ns"]))]
        first = np.ones(len(rows), bool)
        first[1:] = (np.diff(rows["time_ns"]) != 0) | (np.diff(rows["channel"]) != 0)
        rows = rows[first]
        return cls(sorted(names), rows[np.argsort(rows["known_ns"], kind="stable")], phases)

    def __len__(self) -> int:
        return len(self.rows)

    @property
    def start_ns(self) -> int:
        return int(self.rows["time_ns"].min())

    @cached_property
    def end_ns(self) -> int:
        """A window after the last row is known, so that what it began can end."""
        return int(self.rows["known_ns"][-1]) + round(self.preset().window * NS_PER_SECOND)

    def times(self) -> dict[str, NDArray[np.int64]]:
        """Each channel's onsets, in nanoseconds, ascending."""
        rows = self.rows[np.lexsort((self.rows["time_ns"], self.rows["channel"]))]
        bounds = np.searchsorted(rows["channel"], np.arange(1, len(self.names)))
        return dict(zip(self.names, np.split(rows["time_ns"], bounds), strict=True))

    def preset(self, name: str | None = None) -> Preset:
        """The timings that suit the onsets' spacing."""
        return preset_for_onsets(self.times(), name)

    def select(self, names: Iterable[str]) -> Self:
        """The same table with only these channels."""
        wanted = set(names)
        kept = np.array([name in wanted for name in self.names])
        rows = self.rows[kept[self.rows["channel"]]]
        rows["channel"] = (np.cumsum(kept) - 1)[rows["channel"]]
        return replace(self, names=[name for name in self.names if name in wanted], rows=rows)

    def between(self, start_ns: int | None, end_ns: int | None) -> NDArray[np.void]:
        """The rows whose time is from `start_ns` up to `end_ns`."""
        rows = self.rows
        rows = rows if start_ns is None else rows[rows["time_ns"] >= start_ns]
        return rows if end_ns is None else rows[rows["time_ns"] < end_ns]

    def onsets(
        self, start_ns: int | None = None, end_ns: int | None = None
    ) -> Iterator[tuple[int, Onset]]:
        """Each onset between two times, after the time at which it became known."""
        rows = self.between(start_ns, end_ns)
        for first in range(0, len(rows), _CHUNK):
            yield from map(self._onset, rows[first : first + _CHUNK].tolist())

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

    def _onset(self, record: tuple[Any, ...]) -> tuple[int, Onset]:
        channel, time_ns, known_ns, probability, phase, amplitude = record
        return known_ns, Onset(
            self.names[channel],
            time_ns,
            None if isnan(probability) else probability,
            self.phases[phase] or None,
            None if isnan(amplitude) else amplitude,
        )


def _clocks(after_ns: int, until_ns: int) -> Iterator[tuple[int, Clock]]:
    """Clocks through a silence, the last at `until_ns`.

    Silence just after an onset is evidence, and later it only lets warnings and events end. So
    each step is from a quarter to a half of the silence so far, and a quiet month takes fifty.
    """
    now_ns, step_ns = after_ns, _FINEST_CLOCK_NS
    while (now_ns := now_ns + step_ns) < until_ns:
        yield now_ns, Clock(now_ns)
        if now_ns - after_ns >= 4 * step_ns:
            step_ns *= 2
    yield until_ns, Clock(until_ns)
