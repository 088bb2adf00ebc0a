"""What goes into a detector, and what comes out."""

from collections.abc import Mapping, Sequence
from itertools import accumulate
from types import MappingProxyType
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from netcp_stream.pick import Pick

Integers = NDArray[np.int64]
Floats = NDArray[np.float64]
Samples = NDArray[Any] | Sequence[NDArray[Any]]

# A sample larger than this is a fill value, and its square would overflow in a sum.
LARGEST_SAMPLE = 1e100
_NO_SAMPLES = np.zeros(0)


class Batch(NamedTuple):
    """Packets end to end, at most one for each row. See `OnsetDetector` for an example.

    Args:
        rows: by packet, its channel's row.
        start_ns: by packet, its first sample's time in nanoseconds since 1970.
        bounds: packet `i` is `samples[bounds[i]:bounds[i + 1]]`.
        samples: in the channels' own units. One that is not finite is missing.
    """

    rows: Integers
    start_ns: Integers
    bounds: Integers
    samples: Floats

    @classmethod
    def gather(cls, rows: ArrayLike, start_ns: ArrayLike, samples: Samples) -> "Batch":
        bounds = np.array([0, *accumulate(map(len, samples))], np.int64)
        joined = np.concatenate([*samples, _NO_SAMPLES], dtype=np.float64)
        starts = np.empty(len(samples), np.int64)
        starts[:] = start_ns
        return cls(np.array(rows, np.int64).reshape(len(samples)), starts, bounds, joined)

    def most_steps(self, step_samples: Integers) -> int:
        """A bound on the steps that this batch completes, given each row's samples in a step."""
        shortest = min(step_samples[self.rows].tolist(), default=1)
        return int(len(self.samples) // shortest) + len(self.rows)


class TickBlock(NamedTuple):
    """What a `Detector` makes of a batch. It replaces whatever an earlier block said of its ticks.

    Args:
        rows, first_ticks, counts, statistics: `statistics[i, :counts[i]]` belongs to `rows[i]`,
            from tick `first_ticks[i]` on.
        findings: for each row whose findings changed, all its recent ones, oldest first.
        asides: findings that are no evidence: spikes, and those out of reach.
        faults: each a row, and a reason to count.
        swings: readings that stood out. They raise no change, but a rare one is an incident.

    >>> statistics = nc.AR().statistics(np.ones((1, 5)))  # five ticks of row 0, from tick 100
    >>> ns.TickBlock(np.array([0]), np.array([100]), np.array([5]), statistics).asides
    ()
    """

    rows: Integers
    first_ticks: Integers
    counts: Integers
    statistics: Floats
    findings: Mapping[int, list[Pick]] = MappingProxyType({})
    asides: Sequence[Pick] = ()
    faults: Sequence[tuple[int, str]] = ()
    swings: Sequence[Pick] = ()


def tick_of(time_ns: Any, tick_ns: int) -> Any:
    """The tick that holds a time. A rounding error short of a boundary counts as past it."""
    return (time_ns + tick_margin_ns(tick_ns)) // tick_ns


def tick_margin_ns(tick_ns: int) -> int:
    return 1000 if tick_ns >= 4000 else tick_ns // 4
