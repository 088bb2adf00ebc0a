"""The `probabilities` message: a lagged posterior for the channels that advanced in a hop."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from netcp_core.window.sweeping import REVISIT
from netcp_stream.detectors.base import Proposer
from netcp_stream.message import VERSION, Message, format_time
from netcp_stream.presets import Preset
from netcp_stream.snapshots import Kept, Part

if TYPE_CHECKING:
    from netcp_core import Window

RESTATED_TICKS = 50  # A tick is published again until it is this old, and has all but settled.
_DECIMALS = 4


class Probabilities(Part):
    # By row: the first tick that a channel has, and the first that is not yet published.
    ticks: Kept[NDArray[np.int64]]

    def __init__(self, preset: Preset, proposer: Proposer, source: str, capacity: int) -> None:
        self._preset, self._source = preset, source
        self._recent = min(preset.ticks(preset.min_gap), preset.ticks(preset.window))
        self._proposer = proposer
        self.ticks = np.zeros((capacity, 2), np.int64)

    def begin(self, row: int, tick: int) -> None:
        self.ticks[row] = tick

    def current(self, window: Window, rows: NDArray[np.int64]) -> NDArray[np.float64]:
        """The chance of a change within the last `min_gap`, which can hold only one."""
        return self._mass(self._proposer.probability(window, rows, self._recent))

    def message(
        self,
        window: Window,
        rows: NDArray[np.int64],
        names: Sequence[str],
        forecast: NDArray[np.floating],
    ) -> Message:
        preset, heads = self._preset, window.head[rows]
        first, unpublished = self.ticks[rows].T
        since = np.maximum(first, unpublished - RESTATED_TICKS)
        if self._proposer.settles_slowly:
            since = np.where(heads // REVISIT == unpublished // REVISIT, since, first)
        counts = (heads - since).clip(0, preset.ticks(preset.window))
        self.ticks[rows, 1] = heads
        width = max(int(counts.max()), self._recent)
        ticks = self._proposer.probability(window, rows, width)
        columns = zip(
            rows.tolist(),
            self._mass(ticks[:, -self._recent :]).tolist(),
            forecast[rows].astype(float).round(_DECIMALS).tolist(),
            ((heads - counts) * preset.tick_ns).tolist(),
            ticks.round(_DECIMALS),
            (width - counts).tolist(),
            strict=True,
        )
        channels = {
            names[row]: {
                "current": current,
                "forecast": expected,
                "start": format_time(start_ns),
                "ticks": values[skip:],
            }
            for row, current, expected, start_ns, values, skip in columns
        }
        body = {"v": VERSION, "source": self._source, "tick": preset.tick, "channels": channels}
        return Message(("probabilities",), body)

    @staticmethod
    def _mass(ticks: NDArray[np.floating]) -> NDArray[np.float64]:
        return np.minimum(ticks.sum(axis=1, dtype=np.float64), 1.0).round(_DECIMALS)
