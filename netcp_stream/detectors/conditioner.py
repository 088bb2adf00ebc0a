"""The one entrance to conditioning, whichever filter the preset names."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from netcp_stream.detectors.batch import Batch, Samples, TickBlock
from netcp_stream.detectors.evidence import Onset, OnsetEvidence
from netcp_stream.detectors.level.finder import LevelFinder
from netcp_stream.detectors.power.finder import PowerFinder
from netcp_stream.detectors.raw import RawStatistics
from netcp_stream.presets import LevelFilter, NoFilter, PowerFilter, Preset


class Conditioner:
    """Causal conditioning of any number of channels, each at its own rate.

    The result does not depend on how the samples are cut into packets or batches.
    """

    def __init__(self, preset: Preset) -> None:
        self.stage: OnsetEvidence | RawStatistics
        match preset.conditioning:
            case PowerFilter() as settings:
                self.stage = OnsetEvidence(preset, PowerFinder(preset, settings))
            case LevelFilter() as settings:
                self.stage = OnsetEvidence(preset, LevelFinder(preset, settings))
            case NoFilter() as settings:
                self.stage = RawStatistics(preset, settings)

    @classmethod
    def compile(cls, preset: Preset) -> None:
        """Compile the preset's kernels, or load them from the cache."""
        conditioner = cls(preset)
        conditioner.process([conditioner.add_channel(1.0)], [0], np.zeros((1, 1)))

    def add_channel(self, rate: float) -> int:
        row = self.stage.table.add_row()
        self.stage.start(row, rate)
        return row

    def reset(self, row: int, rate: float) -> None:
        """Forget the channel's past, so that it warms up again."""
        self.stage.table.clear(row)
        self.stage.start(row, rate)

    def gap(self, row: int) -> None:
        """The channel's next sample does not follow on from its last."""
        self.stage.gap(row)

    def process(self, rows: ArrayLike, start_ns: ArrayLike, samples: Samples) -> TickBlock:
        """Take one packet for each of `rows`. A sample that is not finite is missing."""
        return self.stage.process(Batch.gather(rows, start_ns, samples))

    @property
    def spikes(self) -> Mapping[int, Onset]:
        """By row, the latest spike."""
        return self.stage.spikes if isinstance(self.stage, OnsetEvidence) else {}

    def snapshot(self) -> dict[str, NDArray[Any]]:
        return self.stage.snapshot()

    def restore(self, saved: Mapping[str, NDArray[Any]]) -> None:
        self.stage.restore(saved)
