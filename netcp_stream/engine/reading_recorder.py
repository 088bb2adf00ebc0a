"""Notes slow channels' readings, from which a fit learns their peaks: the last of each tick."""

from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from netcp_core.peaks.course import Floats, Integers, step_of
from netcp_core.peaks.learning import Series
from netcp_stream.detectors.batch import LARGEST_SAMPLE
from netcp_stream.engine.steps import Read

Readings = Mapping[str, Series]

_SAMPLES_AT_ONCE, _STEPS_AT_ONCE = 2**18, 2**10


class ReadingRecorder:
    """`names` is by row. Call `sort` before it changes. Past `room` readings, the oldest go."""

    def __init__(self, names: Sequence[str], tick_ns: int, room: int) -> None:
        self._names, self._tick_ns, self._room = names, tick_ns, room
        self._steps: list[Read] = []
        self._sorted: list[Readings] = []
        self._waiting = self._held = self.dropped = 0

    def take(self, read: Read) -> None:
        self._steps.append(read)
        self._waiting += len(read.batch.samples)
        if self._waiting > _SAMPLES_AT_ONCE or len(self._steps) > _STEPS_AT_ONCE:
            self.sort()

    def sort(self) -> None:
        """Put the steps that wait under their channels' names."""
        if not self._steps:
            return
        rows, times_ns, values = _flattened(self._steps)
        order = np.argsort(rows, kind="stable")
        order = order[np.abs(values[order]) < LARGEST_SAMPLE]
        found = {
            self._names[rows[own[0]]]: _last_of_ticks(times_ns[own], values[own], self._tick_ns)
            for own in np.split(order, np.flatnonzero(np.diff(rows[order])) + 1)
            if own.size
        }
        self._sorted.append(found)
        self._steps, self._waiting, self._held = [], 0, self._held + count_of(found)
        while self._held > self._room:
            gone = count_of(self._sorted.pop(0))
            self._held, self.dropped = self._held - gone, self.dropped + gone

    def hand_over(self) -> dict[str, Series]:
        self.sort()
        parts, self._sorted, self._held = self._sorted, [], 0
        return joined(parts, self._tick_ns)


def count_of(readings: Readings) -> int:
    return sum(len(series.values) for series in readings.values())


def joined(parts: Iterable[Readings], tick_ns: int) -> dict[str, Series]:
    """Where two have a reading in one tick, that of the later part is kept."""
    pieces: dict[str, list[Series]] = {}
    for part in parts:
        for name, series in part.items():
            pieces.setdefault(name, []).append(series)
    return {name: _joined(own, tick_ns) for name, own in pieces.items()}


def _joined(pieces: Sequence[Series], tick_ns: int) -> Series:
    times_ns, values = map(np.concatenate, zip(*pieces, strict=True))
    return _last_of_ticks(times_ns, values, tick_ns)


def _flattened(steps: Sequence[Read]) -> tuple[Integers, Integers, Floats]:
    """Each sample's row, time and value."""
    columns = [(*batch[:2], np.diff(batch.bounds), batch.samples, ends) for batch, ends in steps]
    rows, starts_ns, lengths, values, ends_ns = map(np.concatenate, zip(*columns, strict=True))
    places = np.arange(len(values)) - np.repeat(np.cumsum(lengths) - lengths, lengths)
    periods_ns = np.repeat((ends_ns - starts_ns) // np.maximum(lengths, 1), lengths)
    return np.repeat(rows, lengths), np.repeat(starts_ns, lengths) + places * periods_ns, values


def _last_of_ticks(times_ns: Integers, values: Floats, tick_ns: int) -> Series:
    ticks = step_of(times_ns, tick_ns)
    order = np.argsort(ticks, kind="stable")
    order = order[np.diff(ticks[order], append=np.iinfo(np.int64).max) != 0]
    return Series(times_ns[order], values[order])
