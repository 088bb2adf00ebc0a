"""Sums the AR statistics of each tick's samples, standardised if the settings say so."""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from pydantic import Field, PositiveFloat, SerializerFunctionWrapHandler, model_serializer

import netcp_core as nc
from netcp_core.jit import lean_kernel
from netcp_stream.detectors.base import Detector, DetectorSettings, Proposer
from netcp_stream.detectors.batch import LARGEST_SAMPLE, Batch, Floats, Integers, TickBlock, tick_of
from netcp_stream.detectors.raw.peaks import PeakProposer, find_peaks
from netcp_stream.detectors.table import Table
from netcp_stream.packet import NS_PER_SECOND
from netcp_stream.presets import Preset
from netcp_stream.snapshots import Kept


class ScaleTuning(NamedTuple):
    """How a channel's mean and variance are learned for standardising."""

    # So many samples give the deviation to a tenth. Until then they count as missing.
    warm_up: int = 50
    # A sample is learned from as if within so many deviations, so no event shrinks itself.
    clip: float = 3.0
    # A warm-up's worth of samples within this many deviations show that wild values set the scale.
    still: float = 0.05


TUNING = ScaleTuning()

# The columns of a channel's scale. NEAR_ANCHOR counts the samples that have stayed close to ANCHOR.
COUNT, MEAN, VARIANCE, LAST, ANCHOR, NEAR_ANCHOR = range(6)


class RawSettings(DetectorSettings):
    """The first four are those of `nc.AR`."""

    order: int = Field(default=1, ge=1, le=16)
    alpha: PositiveFloat = 1.0
    beta: PositiveFloat = 1.0
    delta: PositiveFloat = 1.0
    standardise: bool = False  # bring each channel to mean 0 and variance 1, from its own past
    memory: int = Field(default=10_000, ge=2 * TUNING.warm_up)  # samples that this is learned over

    @model_serializer(mode="wrap")
    def _as_stored(self, dump: SerializerFunctionWrapHandler) -> dict[str, Any]:
        """Files that were stored before standardising was offered must still match."""
        unused = () if self.standardise else ("standardise", "memory")
        return {name: value for name, value in dump(self).items() if name not in unused}


class RawDetector(Detector):
    name = "raw"
    reads_levels = True
    Settings = RawSettings

    table: Kept[Table]
    scales: Kept[Table]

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
        self.scales = Table(scale=np.dtype((float, (NEAR_ANCHOR + 1,))))

    @classmethod
    def segments(cls, preset: Preset, settings: RawSettings) -> nc.Segments:
        return nc.AR(settings.order, settings.alpha, settings.beta, settings.delta)

    @classmethod
    def impulse(cls, preset: Preset, settings: RawSettings) -> nc.Geometric:
        return nc.Geometric()

    @classmethod
    def compile(cls, preset: Preset, settings: RawSettings) -> None:
        super().compile(preset, settings)
        find_peaks(np.zeros((1, 1), np.float32), np.ones(1, np.int64), 1, 0)

    def start(self, row: int, channel: str, rate: float) -> None:
        self.table.clear(row)
        self.table["rate"][row] = rate
        if self.settings.standardise:
            self.scales.clear(row)

    def gap(self, row: int) -> None:
        self.table["lags"][row] = np.nan

    def process(self, batch: Batch) -> TickBlock:
        rows, bounds, table = batch.rows, batch.bounds, self.table
        samples = np.where(np.abs(batch.samples) < LARGEST_SAMPLE, batch.samples, np.nan)
        if self.settings.standardise:
            _standardise(self.scales["scale"], rows, bounds, samples, self.settings.memory)
            samples[np.abs(samples) >= LARGEST_SAMPLE] = np.nan
        lengths = bounds[1:] - bounds[:-1]
        places = np.arange(len(samples)) - bounds[:-1].repeat(lengths)
        offsets = places * (NS_PER_SECOND / table["rate"][rows]).repeat(lengths)
        ticks = tick_of(batch.start_ns.repeat(lengths) + offsets.astype(np.int64), self._tick_ns)
        first, counts = tick_of(batch.start_ns, self._tick_ns), np.zeros(len(rows), np.int64)
        filled = lengths > 0
        counts[filled] = ticks[bounds[1:][filled] - 1] + 1 - first[filled]
        block = np.zeros((len(rows), counts.max(initial=0), self._segments.width))
        carried = table["lags"], table["last_tick"], table["last_statistics"]
        _sum_ticks(*carried, rows, bounds, samples, ticks, block)
        return TickBlock(rows, first, counts, block)

    def ready(self, rows: Integers) -> NDArray[np.bool_]:
        if not self.settings.standardise:
            return super().ready(rows)
        return np.asarray(self.scales["scale"][rows, COUNT] >= TUNING.warm_up)

    def proposer(self) -> Proposer:
        return PeakProposer(self.preset)


@lean_kernel
def _sum_ticks(
    lags: Floats,
    last_tick: Integers,
    last_statistics: Floats,
    rows: Integers,
    bounds: Integers,
    samples: Floats,
    ticks: Integers,
    block: Floats,
) -> None:
    """Add each sample's `nc.AR.statistics` to its tick's. A row's `lags` are oldest first."""
    order, width = lags.shape[1], block.shape[2]
    for packet in range(len(rows)):
        row, first = rows[packet], bounds[packet]
        for index in range(first, bounds[packet + 1]):
            total, value = block[packet, ticks[index] - ticks[first]], samples[index]
            if index == first and ticks[first] == last_tick[row]:
                for column in range(width):
                    total[column] = last_statistics[row, column]
            usable, column = not math.isnan(value), 1
            for lag in range(order):
                usable &= not math.isnan(lags[row, lag])
            total[0] += usable
            for i in range(order + 1 if usable else 0):
                left = lags[row, order - 1 - i] if i < order else value
                for j in range(i, order + 1):
                    total[column] += left * (lags[row, order - 1 - j] if j < order else value)
                    column += 1
            for lag in range(order):
                lags[row, lag] = lags[row, lag + 1] if lag + 1 < order else value
            last_tick[row] = ticks[index]
            for column in range(width):
                last_statistics[row, column] = total[column]


@lean_kernel
def _standardise(
    scales: Floats, rows: Integers, bounds: Integers, samples: Floats, memory: int
) -> None:
    """Scale each sample, in place, by the mean and variance of about `memory` before it."""
    for packet in range(len(rows)):
        scale = scales[rows[packet]]
        for index in range(bounds[packet], bounds[packet + 1]):
            value = samples[index]
            if math.isnan(value):
                continue
            offset, ready = value - scale[MEAN], scale[COUNT] >= TUNING.warm_up
            deviation = math.sqrt(scale[VARIANCE])
            samples[index] = offset / deviation if ready else math.nan
            # A stuck sensor would teach a variance of 0, and then all else would be an event.
            if value == scale[LAST] and scale[COUNT] > 0:
                continue
            if abs(value - scale[ANCHOR]) > TUNING.still * deviation:
                scale[ANCHOR], scale[NEAR_ANCHOR] = value, 0
            scale[NEAR_ANCHOR] += 1
            if scale[NEAR_ANCHOR] > TUNING.warm_up:
                scale[COUNT] = scale[MEAN] = scale[VARIANCE] = scale[NEAR_ANCHOR] = 0
                continue
            if ready:
                offset = min(max(offset, -TUNING.clip * deviation), TUNING.clip * deviation)
            scale[COUNT], scale[LAST] = min(scale[COUNT] + 1, memory), value
            share = 1.0 / scale[COUNT]
            scale[MEAN] += share * offset
            scale[VARIANCE] = (1.0 - share) * (scale[VARIANCE] + share * offset * offset)
