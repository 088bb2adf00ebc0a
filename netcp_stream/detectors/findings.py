"""A finding: one channel's possible change, before the rest of the network has been heard.

A filter scores a finding by a likelihood ratio under Gaussian noise. Real noise has far heavier
tails: the rate at which it reaches a score falls as a power of that score, not exponentially. So
the odds of a real onset are taken to be its score over the threshold, to the power SHARPNESS.
"""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from netcp_stream.onset import Onset
from netcp_stream.presets.preset import SHARPNESS

# Findings down to this share of the threshold are passed on, for a leader's change to lift.
WEAKEST = 0.4
_LEAST_DOUBT = 1e-6

WHAT = ("power", "spectrum", "spike", "level", "variance", "pulse")
POWER, SPECTRUM, SPIKE, LEVEL, VARIANCE, PULSE = range(len(WHAT))

# A Finding as kernels write it, with `what` an index into WHAT.
RECORD = np.dtype(
    [
        *((name, "i8") for name in ("row", "time_ns", "low_ns", "high_ns")),
        ("strength", "f8"),
        ("what", "i8"),
        *((name, "f8") for name in ("size", "shift", "band_low", "band_high")),
        ("known_ns", "i8"),
    ]
)


class Marked:
    """What routes read of a change. A finding and its alert agree on it, as the fit needs."""

    __slots__ = ()

    @property
    def label(self: Any) -> str | None:
        """What sort of change it is: its phase, or the way that a measured change went."""
        return self.phase or (None if self.what == "onset" else self.direction)

    @property
    def magnitude(self: Any) -> float | None:
        """How large it is, in a unit that is steady for its channel."""
        measured = None if self.what == "onset" else abs(self.shift or self.size)
        return measured if self.amplitude is None else self.amplitude


@dataclass(frozen=True, slots=True)
class Finding(Marked):
    """A change that a detector thinks may have begun. See `OnsetDetector` for an example.

    Args:
        row: its channel's row.
        time_ns: its onset, in nanoseconds since 1970.
        low_ns, high_ns: a 90% interval for that.
        strength: 1 if it is as likely as not. Its odds are the fourth power of this.
        what: the sort of change, as its alert will say.
        size: power or variance after, over that before; for other sorts, signed standard
            deviations.
        shift: a level's step, in the channel's units.
        band_low, band_high: where the power rose most, in Hz.
        phase, amplitude: as for `Onset`.
        known_ns: when the samples that showed it ended, if that was before its packet did. A fit
            reads long packets, and learns from this how soon onsets are known.
    """

    row: int
    time_ns: int
    low_ns: int
    high_ns: int
    strength: float
    what: str = "onset"
    size: float = 1.0
    shift: float = 0.0
    band_low: float = 0.0
    band_high: float = 0.0
    phase: str | None = None
    amplitude: float | None = None
    known_ns: int | None = None

    @classmethod
    def from_records(cls, records: np.ndarray[Any, Any]) -> list[Self]:
        return [
            cls(*each[:5], WHAT[each[5]], *each[6:-1], known_ns=each[-1])  # type: ignore[call-arg, misc]
            for each in records.tolist()
        ]

    @classmethod
    def from_onset(cls, row: int, onset: Onset, sensitivity: float) -> Self:
        chance = 1.0 if onset.probability is None else onset.probability
        odds = max(chance, _LEAST_DOUBT) / max(1 - chance, _LEAST_DOUBT)
        time_ns, strength = int(onset.time_ns), float(odds * sensitivity) ** (1 / SHARPNESS)
        return cls(
            row, time_ns, time_ns, time_ns, strength, phase=onset.phase, amplitude=onset.amplitude
        )

    @property
    def has_shift(self) -> bool:
        """Whether `size` is signed standard deviations, and not a ratio."""
        return self.what in ("level", "slope")

    @property
    def direction(self) -> str:
        return "up" if self.size >= (0 if self.has_shift else 1) else "down"

    @property
    def probability(self) -> float:
        """On its own evidence."""
        return float(1 / (1 + self.strength**-SHARPNESS))
