"""Bursts: onsets that come close together on channels that often do. New routes start as these."""

import numpy as np
from scipy.sparse import coo_array, csr_array
from scipy.sparse.csgraph import connected_components
from scipy.stats import poisson

from netcp_core.routes.history import History
from netcp_core.routes.table import Indices

_LOOK_AHEAD = 64  # onsets; bounds the pairs where very many channels change at once
_BY_CHANCE = 0.01


def find_bursts(history: History, max_delay: float) -> Indices:
    """Each onset's burst, by number."""
    channel, count = history.onsets["channel"], len(history.onsets)
    early, late = _close_pairs(history, max_delay)
    gap = history.times[late] - history.times[early]
    related = _related(history, channel[early], channel[late], gap, max_delay)
    # A burst ends at a lull in which the channels related to it would usually have changed once.
    rate = related @ (np.bincount(channel, minlength=history.channels) / history.exposure)
    joined = (gap * rate[channel[early]] < 1) & (related[channel[early], channel[late]] > 0)
    links = coo_array((np.ones(joined.sum()), (early[joined], late[joined])), (count, count))
    return connected_components(links, directed=False)[1].astype(np.int64)


def _close_pairs(history: History, max_delay: float) -> tuple[Indices, Indices]:
    times = history.times
    steps = range(1, min(_LOOK_AHEAD, len(times)))
    early = [np.flatnonzero(times[step:] - times[:-step] <= max_delay) for step in steps]
    late = [some + step for step, some in zip(steps, early, strict=True)]
    return np.concatenate(early), np.concatenate(late)


def _related(
    history: History, one: Indices, other: Indices, gap: np.ndarray, max_delay: float
) -> csr_array:
    """1 for each pair of channels that change together too often for chance, at any of 3 scales."""
    size = history.channels
    counts = np.bincount(history.onsets["channel"], minlength=size)
    related = csr_array((size, size))
    for width in max_delay / np.array([1, 3, 9]):
        close = (gap <= width) & (one != other)
        met = coo_array((np.ones(close.sum()), (one[close], other[close])), (size, size)).tocsr()
        met = met.tocoo()
        watched = np.maximum(history.exposure[met.row], history.exposure[met.col])
        expected = counts[met.row] * counts[met.col] * width / watched
        rare = poisson.sf(met.data - 1, expected) < _BY_CHANCE / np.sqrt(size)
        related += coo_array((np.ones(rare.sum()), (met.row[rare], met.col[rare])), (size, size))
    return ((related + related.T) > 0).astype(float)
