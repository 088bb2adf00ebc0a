"""The network's time: the median data time of the largest group of channels that agree.

Only channels heard from lately have a vote, so dead ones cannot hold time back. "Lately" is
measured in *pace*: the length of the data delivered, whatever its stamps say.

A channel slower than the hop speaks for the time up to its next sample. That *lead* is not yet the
present, so it counts only as the pace covers it.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from netcp_stream.engine.settings import Timing
from netcp_stream.packet import NS_PER_SECOND
from netcp_stream.snapshots import Kept, Part

Rows = NDArray[np.int64]

# Between groups of equal size, one dated from 1980 to 2100 wins.
_PLAUSIBLE_NS = (315_532_800 * NS_PER_SECOND, 4_102_444_800 * NS_PER_SECOND)
_LONG_AGO = -(2**61)


class Delivery(NamedTuple):
    """What the channels that advanced in a hop brought."""

    rows: Rows
    heads_ns: Rows  # where each one's data ends
    lengths_ns: Rows
    bursts_ns: Rows  # the length of its last packet
    rates: NDArray[np.float64]


class Quorum(Part):
    """The arrays are by row, and are as of the last hop."""

    size: Kept[int]
    time_ns: Kept[int | None]
    pace_ns: Kept[int]
    step_ns: Kept[int]  # how far the last hop went
    voters: Kept[int]
    punctual: Kept[int]  # how many of them have a sample in every hop
    head_ns: Kept[Rows]  # the end of a channel's data, less its lead
    lead_ns: Kept[Rows]
    progress_ns: Kept[Rows]  # the pace, by its own deliveries alone
    heard_ns: Kept[Rows]  # the pace when it last delivered
    burst_ns: Kept[Rows]  # the length of its packets
    offset_ns: Kept[NDArray[np.float64]]  # its head less the network's time, when last heard
    linked: Kept[NDArray[np.bool_]]  # near enough for lead-lag claims

    def __init__(self, timing: Timing, capacity: int, station_of: Callable[[int], str]) -> None:
        self._timing = timing
        self._station_of = station_of
        self.time_ns = None
        self.size = self.pace_ns = self.step_ns = self.voters = self.punctual = 0
        self.head_ns, self.lead_ns, self.progress_ns, self.burst_ns = np.zeros(
            (4, capacity), np.int64
        )
        self.heard_ns = np.full(capacity, _LONG_AGO)
        self.offset_ns = np.zeros(capacity)
        self.linked = np.zeros(capacity, bool)

    def is_near(self, time_ns: Any) -> Any:
        """For a time or an array of them. Data can be late, but only a wrong clock is early."""
        if self.time_ns is None:
            return np.zeros(np.shape(time_ns), bool)
        offset = time_ns - float(self.time_ns)  # Centuries apart would overflow int64.
        return (offset >= -self._timing.window) & (offset <= self._timing.patience)

    def retire(self, row: int) -> None:
        self.heard_ns[row] = _LONG_AGO
        self.linked[row] = self.burst_ns[row] = self.lead_ns[row] = 0

    def retired(self) -> NDArray[np.bool_]:
        return self.heard_ns[: self.size] == _LONG_AGO

    def idle_for(self, duration_ns: int) -> NDArray[np.bool_]:
        """Which channels have been quiet for that long, beyond the wait between their packets."""
        allowed = duration_ns + 2 * self.burst_ns[: self.size]
        return self.pace_ns - self.heard_ns[: self.size] > allowed

    def hop(self, delivery: Delivery) -> int:
        """Hold a vote, given the channels that delivered since the last one. Returns the time."""
        rows, size = delivery.rows, self.size
        self.burst_ns[rows] = np.maximum(delivery.bursts_ns, self.burst_ns[rows] * 0.9)
        periods_ns = (NS_PER_SECOND / delivery.rates).astype(np.int64)
        leads_ns = np.maximum(periods_ns - self._timing.hop, 0)
        heads_ns = delivery.heads_ns - leads_ns
        paced_ns = self._pace(rows, delivery.lengths_ns, leads_ns, self.is_near(heads_ns))
        if self.lead_ns[:size].any():
            covered_ns = np.minimum(self.lead_ns[:size], paced_ns)
            self.head_ns[:size] += covered_ns
            self.lead_ns[:size] -= covered_ns
        self.head_ns[rows], self.lead_ns[rows] = heads_ns, leads_ns
        self.heard_ns[rows] = self.pace_ns
        voters = np.flatnonzero(~self.idle_for(self._timing.reorder))
        self.voters = len(voters)
        self.punctual = int(np.count_nonzero(self.lead_ns[voters] <= self._timing.hop))
        self.time_ns = self._elect(voters)
        self.offset_ns[rows] = heads_ns - float(self.time_ns)
        self.linked[:size] = self.is_near(self.head_ns[:size]) & ~self.retired()
        return self.time_ns

    def _pace(self, rows: Rows, lengths_ns: Rows, leads_ns: Rows, near: NDArray[np.bool_]) -> int:
        """Move the pace on, and say how far.

        Long packets come one channel at a time, and cover the same stretch. So each channel counts
        its own progress. A few can move the pace only by getting more than a packet ahead of it,
        which they will if the others have died.
        """
        before_ns, bursts_ns = self.pace_ns, self.burst_ns[rows]
        progress_ns = np.maximum(self.progress_ns[rows], before_ns - bursts_ns) + lengths_ns
        if near.any():
            self.step_ns = _median(lengths_ns[near])
            reached_ns = progress_ns - (leads_ns if 2 * len(rows) > self.voters else bursts_ns)
            self.pace_ns = max(before_ns, _median(reached_ns[near]))
        else:  # A few channels that resend an hour must not make all the others seem dead.
            self.step_ns = int(lengths_ns.sum()) // max(self.voters, len(rows))
            self.pace_ns += self.step_ns
        self.progress_ns[rows] = np.minimum(progress_ns, self.pace_ns + bursts_ns)
        return self.pace_ns - before_ns

    def _elect(self, voters: Rows) -> int:
        heads = self.head_ns[voters]
        loyal = heads[self.is_near(heads)]
        if 2 * len(loyal) <= len(voters):
            group = self._largest_group(voters)
            proposed = _median(self.head_ns[group])
            if self._may_take_over(group, proposed, len(loyal)):
                return proposed
        assert self.time_ns is not None
        return max(self.time_ns, _median(loyal)) if len(loyal) else self.time_ns

    def _largest_group(self, voters: Rows) -> Rows:
        voters = voters[np.argsort(self.head_ns[voters], kind="stable")]
        heads = self.head_ns[voters].astype(float)
        ends = np.searchsorted(heads, heads + self._timing.patience, side="right")
        best = np.argmax(ends - np.arange(len(heads)) + 0.5 * _is_plausible(heads))
        return voters[best : ends[best]]

    def _may_take_over(self, group: Rows, proposed_ns: int, loyal: int) -> bool:
        if self.time_ns is None:
            return True
        if self.is_near(proposed_ns):
            return False
        support = len(group) + 0.5 * (_is_plausible(proposed_ns) - _is_plausible(self.time_ns))
        known = np.count_nonzero(self.is_near(self.head_ns[: self.size]) & ~self.retired())
        if support > known:
            return True
        # The components of a station share one clock, and one clock must not outvote the dead.
        return support > loyal and len(set(map(self._station_of, group))) > 1


def _median(values: Rows) -> int:
    """The later of two middle values, since data is late far more often than it is early."""
    middle = len(values) // 2
    return int(np.partition(values, middle)[middle])


def _is_plausible(time_ns: Any) -> Any:
    return 1 * ((time_ns >= _PLAUSIBLE_NS[0]) & (time_ns <= _PLAUSIBLE_NS[1]))
