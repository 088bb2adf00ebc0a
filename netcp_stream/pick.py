"""A pick: one channel's possible change, from its detector to its alert and the archive.

A filter scores a pick by a likelihood ratio under Gaussian noise. Real noise has far heavier
tails: the rate at which it reaches a score falls as a power of that score, not exponentially. So
the odds of a real onset are taken to be its score over the threshold, to the power SHARPNESS.
"""

import math
from collections.abc import Iterable, Sequence
from itertools import repeat
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from netcp_stream.onset import Onset

SHARPNESS = 4.0
# Picks down to this share of the threshold are passed on, for a leader's change to lift.
WEAKEST = 0.4
LEAST_DOUBT = 1e-6  # left to an onset that is given as sure, so that its odds are finite

DIRECTIONS = ("up", "down")
WHAT = ("power", "spectrum", "spike", "level", "variance", "pulse")
POWER, SPECTRUM, SPIKE, LEVEL, VARIANCE, PULSE = range(len(WHAT))

# As much of a Pick as a detector's kernels write, with `what` an index into WHAT.
RECORD = np.dtype(
    [
        *((name, "i8") for name in ("row", "time_ns", "low_ns", "high_ns")),
        ("strength", "f8"),
        ("what", "i8"),
        *((name, "f8") for name in ("size", "shift", "band_low", "band_high")),
        ("known_ns", "i8"),
    ]
)
# A whole Pick. Each of `_TEXTS` is an index into a list that goes with the batch.
_TEXTS = ("what", "phase", "channel", "id")
_BLANKS = {"amplitude": math.nan, "before": math.nan, "known_ns": 0}  # what stands for None
BATCH = np.dtype(
    [
        *RECORD.descr,
        *(("phase", "i8"), ("amplitude", "f8"), ("channel", "i8"), ("id", "i8")),
        *(("revision", "i8"), ("retracted", "?"), ("clipped", "?"), ("before", "f8")),
    ]
)


def as_batch(picks: Iterable["Pick"]) -> tuple[NDArray[np.void], list[str | None]]:
    """Plain records and their texts, for compiled code or the wire. See `Pick.from_records`."""
    texts: dict[str | None, int] = {}

    def number(name: str, value: Any) -> Any:
        if name in _TEXTS:
            return texts.setdefault(value, len(texts))
        return _BLANKS[name] if value is None else value

    names = BATCH.names or ()
    rows = [tuple(number(name, getattr(pick, name)) for name in names) for pick in picks]
    return np.array(rows, BATCH), list(texts)


def strength_of(probability: float | None) -> float:
    """The strength of a pick with this probability. None stands for nearly sure."""
    chance = 1.0 if probability is None else probability
    return float((max(chance, LEAST_DOUBT) / max(1 - chance, LEAST_DOUBT)) ** (1 / SHARPNESS))


class Pick(NamedTuple):
    """A change that may have begun on one channel. See `OnsetDetector` for an example.

    A detector gives the fields up to `known_ns`, and the engine fills in the rest.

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
        phase, amplitude: as for `Onset`. With no amplitude, the engine measures one.
        before: the level from which it set out, in the channel's units.
        known_ns: when the samples that showed it ended, if that was before its packet did. A fit
            reads long packets, and learns from this how soon onsets are known.
        channel: its channel's name.
        id, revision, retracted: those of its `change` alert, once it has one.
        clipped: whether the sensor was, so that `amplitude` is a lower bound.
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
    channel: str = ""
    id: str = ""
    revision: int = 0
    retracted: bool = False
    clipped: bool = False
    before: float | None = None
    # A checkpoint holds them by position, so a new field goes last, with a default.

    @classmethod
    def from_records(
        cls, records: NDArray[np.void], texts: Sequence[str | None] = WHAT
    ) -> list[Self]:
        """From RECORD or BATCH records."""
        if not len(records):
            return []
        fields: dict[str, Iterable[Any]] = {k: repeat(it) for k, it in cls._field_defaults.items()}
        columns = zip(*records.tolist(), strict=True)
        for name, column in zip(records.dtype.names or (), columns, strict=True):
            if name in _TEXTS:
                fields[name] = map(texts.__getitem__, column)
            elif name in _BLANKS:
                fields[name] = [it if it == it and it != _BLANKS[name] else None for it in column]
            else:
                fields[name] = column
        return list(map(cls, *map(fields.__getitem__, cls._fields)))

    @classmethod
    def from_onset(cls, row: int, onset: Onset, sensitivity: float) -> Self:
        time_ns = int(onset.time_ns)
        strength = strength_of(onset.probability) * sensitivity ** (1 / SHARPNESS)
        labels: Any = {"phase": onset.phase, "amplitude": onset.amplitude}
        return cls(row, time_ns, time_ns, time_ns, strength, channel=onset.channel, **labels)

    def with_odds_times(self, factor: float) -> Self:
        if factor == 1:
            return self
        return self._replace(strength=self.strength * factor ** (1 / SHARPNESS))

    @property
    def probability(self) -> float:
        """On its own evidence."""
        return float(1 / (1 + self.strength**-SHARPNESS))

    @property
    def is_weak(self) -> bool:
        """Whether it can be a change only with the help of other channels."""
        return self.strength < 1

    @property
    def is_void(self) -> bool:
        """Whether it is withdrawn or a spike, and so leads nothing."""
        return self.retracted or self.what == "spike"

    @property
    def has_shift(self) -> bool:
        """Whether `size` is signed standard deviations, and not a ratio."""
        return self.what in ("level", "slope", "jump", "extreme")

    @property
    def direction(self) -> str:
        return "up" if self.size >= (0 if self.has_shift else 1) else "down"

    @property
    def label(self) -> str | None:
        """What sort of arrival it is: its phase, or the way that a measured change went."""
        return self.phase or (None if self.what == "onset" else self.direction)


Finding = Pick  # its name in the interface for detectors
