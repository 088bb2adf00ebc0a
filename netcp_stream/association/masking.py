"""When each channel was in motion already, so that a new arrival might not show as a change.

A detector looks for a rise on what came just before. A station that is shaking hard can therefore
let a wave pass with no pick, and its silence says nothing of whether that wave came.
"""

from dataclasses import dataclass

import numpy as np

from netcp_core.arrays import Floats, Indices
from netcp_stream.presets import Preset
from netcp_stream.snapshots import Kept, Part


@dataclass(frozen=True)
class MaskingRules:
    factor: float = 10.0  # times a channel's usual peak, which noise alone does not reach
    memory: float = 1000.0  # hops that the usual peak rests on: some minutes, which outlast a coda


RULES = MaskingRules()


class Masking(Part):
    """The arrays are by row."""

    spans: Kept[Floats]  # (rows, 2): the ticks between which it was last in motion; inf if it is
    _usual: Kept[Floats]  # the logarithm of a hop's peak
    _hops: Kept[Floats]
    _moved: Kept[Floats]  # the tick of its last large peak

    def __init__(self, preset: Preset, capacity: int) -> None:
        self._tick_ns, self._lull = preset.tick_ns, preset.ticks(preset.network.settle)
        self.spans = np.zeros((capacity, 2))
        self._usual, self._hops, self._moved = np.zeros((3, capacity))

    def forget(self, row: int) -> None:
        self.spans[row] = self._hops[row] = 0

    def take(self, rows: Indices, swings: Floats, times_ns: Indices) -> None:
        """A hop's peaks. A swing of 0 is that of a channel which is flat, or has just begun."""
        if not swings.all():
            rows, times_ns, swings = rows[swings > 0], times_ns[swings > 0], swings[swings > 0]
        hops = self._hops[rows] = np.minimum(self._hops[rows] + 1, RULES.memory)
        rise, ticks = np.log(swings) - self._usual[rows], times_ns / self._tick_ns
        # After the first, each step is bounded, so that an earthquake hardly moves it.
        self._usual[rows] += np.where(hops > 1, rise.clip(-1, 1) / hops, rise)
        moves, was_moving = (
            (rise > np.log(RULES.factor)) & (hops > 1),
            self.spans[rows, 1] == np.inf,
        )
        if not (moves.any() or was_moving.any()):
            return
        self._moved[rows[moves]] = ticks[moves]
        # A coda dies away by fits, so a lull that is shorter than the motion does not divide it.
        first, last = self.spans[rows].T
        begins = moves & ~was_moving & (abs(ticks - last) > last - first)
        self.spans[rows[begins], 0], self.spans[rows[moves], 1] = ticks[begins], np.inf
        calmed = rows[was_moving & (abs(ticks - self._moved[rows]) > self._lull)]
        self.spans[calmed, 1] = self._moved[calmed]
