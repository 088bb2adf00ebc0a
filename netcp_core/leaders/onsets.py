"""Each channel's onsets on one timeline, and which of two channels comes first."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from netcp_core.arrays import Floats, Indices
from netcp_core.leaders.tuning import MODEL
from netcp_core.model.ticks import Ticks

FAR = 2**60  # ticks
_BETWEEN_RECORDINGS = 2**36  # ticks, so that nothing reaches from one into the next
_RATE_STEPS = 50


class Onsets(NamedTuple):
    """One channel's. `doubt` is one over an onset's Bayes factor."""

    ticks: Indices
    doubt: Floats
    likely: Indices  # the ticks of those that are at least as likely as not


def spans_of(recordings: Sequence[Ticks]) -> Indices:
    """(recordings, 2): the first tick of each on the timeline, and the one after its last."""
    lengths = np.array([recording.length for recording in recordings])
    ends = np.cumsum(lengths + _BETWEEN_RECORDINGS)
    return np.c_[ends - lengths, ends]


def onsets_of(recordings: Sequence[Ticks], channel: int, spans: Indices) -> Onsets:
    """An onset's probability is the one that it has at its channel's own rate, with no edges."""
    listed = [recording.of_channel(channel) for recording in recordings]
    ticks = np.concatenate(
        [own + first for (own, _), first in zip(listed, spans[:, 0], strict=True)]
    )
    evidence = np.concatenate([statistics[:, 0] for _, statistics in listed])
    is_possible = np.isfinite(evidence) & ~np.isin(ticks, spans[:, 0])
    ticks, evidence = _peaks(ticks[is_possible], evidence[is_possible])
    doubt, length = np.exp(-evidence.clip(0)), np.diff(spans).sum()
    probability = np.ones(len(ticks))
    for _ in range(_RATE_STEPS):
        rate = probability.sum() / length
        probability = rate / (rate + doubt)
    kept = (probability >= MODEL.least_probability) & (evidence > 0)
    return Onsets(ticks[kept], doubt[kept], ticks[kept & (probability >= 0.5)])


def _peaks(ticks: Indices, evidence: Floats) -> tuple[Indices, Floats]:
    """Adjacent ticks that rise to one peak share an onset, which is timed at that peak."""
    if not len(ticks):
        return ticks, evidence
    rise, is_apart = np.diff(evidence, prepend=0.0), np.diff(ticks, prepend=-FAR) > 1
    begins = is_apart | ((rise > 0) & np.roll((rise < 0) & ~is_apart, 1))
    firsts = np.flatnonzero(begins)
    peaks = np.lexsort((-evidence, begins.cumsum()))[firsts]
    return ticks[peaks], np.logaddexp.reduceat(evidence, firsts)


def without_echoes(
    allowed: NDArray[np.bool_], onsets: Sequence[Onsets], max_delay: int
) -> NDArray[np.bool_]:
    """The allowed edges, less those that go against their pair's usual order.

    Two channels with a common cause now and then change in the other order. That is far likelier
    than chance, so on a long record it would earn an edge backwards. The rarer order is kept only
    where it is common in its own right, as when fronts cross a network both ways. And the more the
    two tie, the likelier that the rest is only scatter, so the more clearly an order must prevail.
    """
    precedence, variance, ties = np.zeros((3, *allowed.shape))
    is_common = np.zeros(allowed.shape, bool)
    for pair in map(tuple, np.argwhere(allowed & allowed.T).tolist()):
        lag, surprise = _surprises(onsets[pair[0]].likely, onsets[pair[1]].likely, max_delay)
        after = surprise[lag > 0]
        precedence[pair], variance[pair] = after.sum(), np.square(after).sum()
        ties[pair] = surprise[lag == 0].sum()
        is_common[pair] = np.count_nonzero(after) > MODEL.two_way_share * len(lag)
    tied_share = ties / (ties + precedence).clip(1e-9)
    margin = MODEL.tied_margin * np.sqrt(tied_share * (variance + variance.T))
    return allowed & ((is_common & (ties <= precedence)) | (precedence - precedence.T >= margin))


def _surprises(leader: Indices, follower: Indices, max_delay: int) -> tuple[Indices, Floats]:
    """By leader's onset: the lag to the follower's next, and the log of the calm before over that.

    While two channels chatter, their order says little. It shows when they begin.
    """
    around = np.r_[-FAR, follower, FAR]
    after = around.searchsorted(leader)
    lag = around[after] - leader
    calm = np.minimum(np.diff(leader, prepend=-FAR), leader - around[after - 1])
    calm = np.minimum(calm, MODEL.longest_calm * max_delay)
    surprise = np.log(calm / lag.clip(1)) - MODEL.chance_surprise
    return lag, surprise.clip(0) * (lag <= max_delay)
