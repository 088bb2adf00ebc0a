"""The `probabilities` message: a lagged posterior for the channels that advanced in a hop."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from netcp_core.window.sweeping import REVISIT
from netcp_stream.detectors.base import Proposer
from netcp_stream.engine.probabilities_message import DECIMALS, Columns, ProbabilitiesMessage
from netcp_stream.presets import Preset
from netcp_stream.snapshots import Kept, Part

if TYPE_CHECKING:
    from netcp_core import Window

RESTATED_TICKS = 50  # A tick is published again until it is this old, and has all but settled.


class Probabilities(Part):
    # By row: the first tick that a channel has, and the first that is not yet published.
    ticks: Kept[NDArray[np.int64]]

    def __init__(self, preset: Preset, proposer: Proposer, source: str, capacity: int) -> None:
        self._preset, self._source = preset, source
        self._length = preset.ticks(preset.window)
        self._recent = min(preset.ticks(preset.min_gap), self._length)
        self._proposer = proposer
        self.ticks = np.zeros((capacity, 2), np.int64)

    def begin(self, row: int, tick: int) -> None:
        self.ticks[row] = tick

    def current(self, window: Window, rows: NDArray[np.int64]) -> NDArray[np.float64]:
        """The chance of a change within the last `min_gap`, which can hold only one."""
        return self._mass(self._proposer.probability(window, rows, self._recent)).round(DECIMALS)

    def message(
        self,
        window: Window,
        rows: NDArray[np.int64],
        names: Sequence[str],
        forecast: NDArray[np.floating],
    ) -> ProbabilitiesMessage:
        preset, heads = self._preset, window.head[rows]
        first, unpublished = self.ticks[rows].T
        since = np.maximum(first, unpublished - RESTATED_TICKS)
        if self._proposer.settles_slowly:
            since = np.where(heads // REVISIT == unpublished // REVISIT, since, first)
        counts = np.minimum(np.maximum(heads - since, 0), self._length)
        self.ticks[rows, 1] = heads
        ticks = self._proposer.probability(window, rows, max(int(counts.max()), self._recent))
        columns = Columns(
            [names[row] for row in rows.tolist()],
            self._mass(ticks[:, -self._recent :]),
            forecast[rows].astype(float),
            (heads - counts) * preset.tick_ns,
            counts,
            np.ascontiguousarray(ticks, np.float32),
        )
        return ProbabilitiesMessage(self._source, preset.tick, columns)

    @staticmethod
    def _mass(ticks: NDArray[np.floating]) -> NDArray[np.float64]:
        return np.asarray(np.minimum(ticks.sum(axis=1, dtype=np.float64), 1.0))
