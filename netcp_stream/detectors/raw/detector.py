"""Sums the AR statistics of each tick's samples."""

import numpy as np
from pydantic import Field, PositiveFloat

import netcp_core as nc
from netcp_stream.detectors.base import Detector, DetectorSettings, Proposer
from netcp_stream.detectors.batch import LARGEST_SAMPLE, Batch, Floats, TickBlock, tick_of
from netcp_stream.detectors.raw.peaks import PeakProposer
from netcp_stream.detectors.table import Table
from netcp_stream.packet import NS_PER_SECOND
from netcp_stream.presets import Preset
from netcp_stream.snapshots import Kept


class RawSettings(DetectorSettings):
    """Those of `nc.AR`."""

    order: int = Field(default=1, ge=1, le=16)
    alpha: PositiveFloat = 1.0
    beta: PositiveFloat = 1.0
    delta: PositiveFloat = 1.0


class RawDetector(Detector):
    name = "raw"
    Settings = RawSettings

    table: Kept[Table]

    def __init__(self, preset: Preset, settings: RawSettings) -> None:
        super().__init__(preset, settings)
        self._segments, self._tick_ns = self.segments(preset, settings), preset.tick_ns
        self.table = Table(
            rate=np.dtype(float),
            lags=np.dtype((float, (settings.order,))),
            # The latest tick, which the next packet may add to.
            last_tick=np.dtype(np.int64),
            last_statistics=np.dtype((float, (self._segments.width,))),
        )

    @classmethod
    def segments(cls, preset: Preset, settings: RawSettings) -> nc.Segments:
        return nc.AR(**settings.model_dump())

    @classmethod
    def impulse(cls, preset: Preset, settings: RawSettings) -> nc.Geometric:
        return nc.Geometric()

    def start(self, row: int, channel: str, rate: float) -> None:
        self.table.clear(row)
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

    def proposer(self) -> Proposer:
        return PeakProposer(self.preset)

    def _add(self, row: int, start_ns: int, samples: Floats) -> Floats:
        """The statistics of each tick that these samples reach."""
        if not len(samples):
            return np.zeros((0, self._segments.width))
        table, order = self.table, self.settings.order
        usable = np.where(np.abs(samples) < LARGEST_SAMPLE, samples, np.nan)
        series = np.concatenate([table["lags"][row], usable])
        table["lags"][row] = series[-order:]
        offsets = np.arange(len(samples)) * (NS_PER_SECOND / table["rate"][row])
        ticks = tick_of(start_ns + offsets.astype(np.int64), self._tick_ns)
        block = np.zeros((ticks[-1] + 1 - ticks[0], self._segments.width))
        np.add.at(block, ticks - ticks[0], self._segments.statistics(series[np.newaxis])[0, order:])
        if ticks[0] == table["last_tick"][row]:
            block[0] += table["last_statistics"][row]
        table["last_tick"][row], table["last_statistics"][row] = ticks[-1], block[-1]
        return block
