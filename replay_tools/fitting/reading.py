"""Reading within a budget: all the data if there is time, and otherwise the newest."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from netcp_stream.presets import Preset
from replay_tools.fitting.budget import SURE_SHARE, Budget
from replay_tools.fitting.preprocessing import Prepared
from replay_tools.fitting.stretches import SAMPLES_AN_ONSET, Stretch, read_stretches
from replay_tools.onsets.table import OnsetTable

Unread = tuple[Prepared | None, OnsetTable | None]  # one recording

TELLING_SHARE = 0.15  # of the time for reading, after which its pace is believed


class Read(NamedTuple):
    stretches: list[Stretch]
    tables: list[OnsetTable]
    unread: float  # the share of the data


class _TooSlow(Exception):
    def __init__(self, affordable: float) -> None:
        self.affordable = affordable  # the share of the data that there is still time for


def size_of(sources: Sequence[Unread]) -> float:
    """In samples, or what would take as long."""
    samples = sum(source.expected_samples() for source, _ in sources if source)
    return samples + SAMPLES_AN_ONSET * sum(len(picks) for _, picks in sources if picks)


def read_newest(
    sources: Sequence[Unread],
    names: Sequence[str],
    preset: Preset,
    budget: Budget,
    on_progress: Callable[[float], object],
) -> Read:
    """A detector must go forwards. If its pace shows that it will not finish, it starts again."""
    whole = size_of(sources)
    try:
        meter = _Meter(whole, budget, on_progress, may_restart=True)
        read = read_stretches(sources, names, preset, meter.count)
    except _TooSlow as slow:
        budget.note_cut()
        newest = [_newest(each, slow.affordable) for each in sources]
        meter = _Meter(size_of(newest), budget, on_progress, may_restart=False)
        read = read_stretches(newest, names, preset, meter.count)
    return Read(*read, unread=max(1 - meter.done / whole, 0.0) if budget.cuts else 0.0)


class _Meter:
    def __init__(
        self, size: float, budget: Budget, on_progress: Callable[[float], object], may_restart: bool
    ) -> None:
        self._size, self._budget, self._on_progress = size, budget, on_progress
        self._may_restart, self._calls, self._since = may_restart, 0, (0.0, 0)
        self.done = 0

    def count(self, samples: int) -> bool:
        """Whether to read so many more."""
        self._calls += 1
        if self._calls == 2:  # The first packet also loads the kernels.
            self._since = self._budget.clock(), self.done
        elif self._calls > 2:
            left = self._budget.left()
            if self._may_restart:
                self._check_pace(left)
            if not left:
                self._budget.note_cut()
                return False
        self.done += samples
        self._on_progress(min(self.done / max(self._size, 1), 1.0))
        return True

    def _check_pace(self, left: float) -> None:
        spent = self._budget.deadline - left - self._since[0]
        if left and spent > TELLING_SHARE * (spent + left):
            affordable = (self.done - self._since[1]) * left / spent
            if self.done < affordable < self._size - self.done:
                raise _TooSlow(SURE_SHARE * affordable / self._size)


def _newest(unread: Unread, share: float) -> Unread:
    samples, picks = unread
    if samples:
        end_ns = min(samples.end_ns, samples.recording.end_ns)
        start_ns = end_ns - round(share * (end_ns - samples.start_ns))
        samples = Prepared(samples.recording, samples.steps, start_ns, samples.end_ns)
    elif picks:
        start_ns = int(np.quantile(picks.rows["time_ns"], 1 - share, method="lower"))
    return samples, picks and picks.part(start_ns, None)
