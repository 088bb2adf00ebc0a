"""What the frontend hands to the analysis. Steps are values, and are all that passes between."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from netcp_stream.alerts.health import Report
from netcp_stream.detectors.batch import Batch, Floats, Integers, TickBlock
from netcp_stream.engine.timeline import Seam


class Joined(NamedTuple):
    """A row begins afresh at `tick`, as this channel."""

    row: int
    channel: str
    tick: int
    sends_onsets: bool = False
    rate: float = 0.0  # of a channel of samples


class Left(NamedTuple):
    """A row's channel is no longer watched, which ends any `health` alert that it had."""

    row: int
    health: Report


class Broke(NamedTuple):
    """A row's next ticks, from `tick`, do not continue its last."""

    row: int
    tick: int
    seam: Seam
    linked: bool


class Advanced(NamedTuple):
    """New ticks. By place in the block: where its data ends, and a number for its packet."""

    block: TickBlock
    heads_ns: Integers
    packet_of: Sequence[int] = ()  # empty for channels of onsets,
    starts_ns: Integers = np.zeros(0, np.int64)  # as is this: where its new data begins


class Read(NamedTuple):
    """Slow channels' readings, and where each packet of them ends. It follows their `Advanced`."""

    batch: Batch
    ends_ns: Integers


class Swung(NamedTuple):
    """The peaks of waveforms on any component, since their last. It comes just before a `Hop`."""

    rows: Integers
    swings: Floats  # about rest, in what the vertical sends
    times_ns: Integers  # of those
    motions: Floats  # (rows, 3): displacement, velocity and acceleration in SI, or 0 if unknown
    clipped: NDArray[np.bool_]


class RoundEnded(NamedTuple):
    """A row is about to advance for a second time since the last round or hop."""


class Heard(NamedTuple):
    """An onset has just been written to this row, at this network time."""

    row: int
    time_ns: int
    linked: bool


class Hop(NamedTuple):
    """These rows have advanced since the last hop, and the network's time is known anew."""

    rows: Integers
    time_ns: int
    step_ns: int  # how far this hop went
    pace_ns: int  # how far all hops have gone, whatever the stamps said
    linked: NDArray[np.bool_]  # by row: near enough to the network's time for lead-lag claims
    health: Sequence[Report] = ()


Step = Joined | Left | Broke | Advanced | Read | Swung | RoundEnded | Heard | Hop
