"""The `raw` preset: the paper's AR statistics of the samples as they are."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from netcp_stream.detectors.batch import (
    LARGEST_SAMPLE,
    Batch,
    Floats,
    Table,
    TickBlock,
    tick_of,
)
from netcp_stream.packet import NS_PER_SECOND
from netcp_stream.presets import NoFilter, Preset


class RawStatistics:
    def __init__(self, preset: Preset, settings: NoFilter) -> None:
        self._segments: Any = preset.segments()
        self._order = settings.order
        self._tick_ns = preset.tick_ns
        self._kept = preset.ticks(preset.window)
        self.table = Table(
            rate=np.dtype(float),
            lags=np.dtype((float, (settings.order,))),
            # The statistics of the latest ticks, oldest first, and the last one's number.
            recent=np.dtype((float, (self._kept, self._segments.width))),
            last_tick=np.dtype(np.int64),
        )

    def start(self, row: int, rate: float) -> None:
        self.table["rate"][row] = rate

    def gap(self, row: int) -> None:
        self.table["lags"][row] = np.nan

    def process(self, batch: Batch) -> TickBlock:
        first = tick_of(batch.start_ns, self._tick_ns)
        blocks = [
            self._add(row, start_ns, batch.samples[batch.bounds[i] : batch.bounds[i + 1]])
            for i, (row, start_ns) in enumerate(zip(batch.rows, batch.start_ns, strict=True))
        ]
        counts = np.array([len(block) for block in blocks], np.int64)
        statistics = np.zeros((len(blocks), counts.max(initial=0), self._segments.width))
        for place, block in enumerate(blocks):
            statistics[place, : len(block)] = block
        return TickBlock(batch.rows, first, counts, statistics)

    def power_ratio(self, row: int, tick: int, span: int) -> float:
        """Mean square in the `span` ticks from `tick` over that in those before, or 1."""
        split = max(0, tick - int(self.table["last_tick"][row]) + self._kept - 1)
        recent = self.table["recent"][row]
        before = recent[max(0, split - span) : split].sum(axis=0)
        after = recent[split : split + span].sum(axis=0)
        if before[-1] <= 0 or after[0] == 0:
            return 1.0
        return float(after[-1] / after[0] / (before[-1] / before[0]))

    def snapshot(self) -> dict[str, NDArray[Any]]:
        return self.table.snapshot()

    def restore(self, saved: Mapping[str, NDArray[Any]]) -> None:
        self.table.restore(saved)

    def _add(self, row: int, start_ns: int, samples: Floats) -> Floats:
        """The statistics of each tick that these samples reach."""
        if not len(samples):
            return np.zeros((0, self._segments.width))
        usable = np.where(np.abs(samples) < LARGEST_SAMPLE, samples, np.nan)
        series = np.concatenate([self.table["lags"][row], usable])
        self.table["lags"][row] = series[-self._order :]
        offsets = np.arange(len(samples)) * (NS_PER_SECOND / self.table["rate"][row])
        ticks = tick_of(start_ns + offsets.astype(np.int64), self._tick_ns)
        block = np.zeros((ticks[-1] + 1 - ticks[0], self._segments.width))
        by_sample = self._segments.statistics(series[np.newaxis])[0, self._order :]
        np.add.at(block, ticks - ticks[0], by_sample)
        return self._join(row, int(ticks[0]), block)

    def _join(self, row: int, first: int, block: Floats) -> Floats:
        """Append to the recent ticks. The last packet may have begun this one's first tick."""
        recent = self.table["recent"][row]
        skipped = first - int(self.table["last_tick"][row]) - 1
        if skipped == -1:
            block[0] += recent[-1]
            before = recent[:-1]
        else:
            missing = skipped if 0 <= skipped < self._kept else self._kept
            before = np.pad(recent, ((0, missing), (0, 0))) if missing else recent
        recent[:] = np.concatenate([before, block])[-self._kept :]
        self.table["last_tick"][row] = first + len(block) - 1
        return block
