"""A record of onsets, with the bursts in it and the cascades that given routes find in it.

A burst is a run of close onsets on channels that often change together. New routes start as bursts.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.sparse import coo_array, csr_array
from scipy.sparse.csgraph import connected_components
from scipy.special import pdtrc

from netcp_core.arrays import Floats, Indices
from netcp_core.routes.likelihood import Hypotheses, likelihood
from netcp_core.routes.search import propose
from netcp_core.routes.table import UNKNOWN, Records, Routes
from netcp_core.routes.tuning import LEARNING

SPAN = np.dtype([("channel", "i8"), ("since", "f8"), ("until", "f8")])


@dataclass(frozen=True, eq=False)
class History:
    """ONSET records in time order, and SPAN records of when each channel was watched."""

    onsets: Records
    spans: Records
    channels: int
    kinds: tuple[str, ...] = ()

    @cached_property
    def times(self) -> Floats:
        return np.ascontiguousarray(self.onsets["time"])

    @cached_property
    def exposure(self) -> Floats:
        """Ticks watched, by channel."""
        lengths = self.spans["until"] - self.spans["since"]
        return np.maximum(np.bincount(self.spans["channel"], lengths, self.channels), 1.0)

    def between(self, first: float, last: float) -> History:
        spans = self.spans[(self.spans["until"] > first) & (self.spans["since"] < last)]
        spans["since"], spans["until"] = spans["since"].clip(first), spans["until"].clip(None, last)
        return replace(self, onsets=self.onsets[self.near(first, last)], spans=spans)

    def without(self, first: float, last: float) -> History:
        before, after = self.between(-np.inf, first), self.between(last, np.inf)
        onsets, spans = np.r_[before.onsets, after.onsets], np.r_[before.spans, after.spans]
        return replace(self, onsets=onsets, spans=spans)

    def near(self, first: float, last: float) -> slice:
        return slice(*self.times.searchsorted((first, last)).tolist())

    def watch(self, channels: Records, time: float) -> None:
        """Give each of the CHANNEL records the span that holds `time`, or an empty one."""
        spans = self.spans[(self.spans["since"] <= time) & (self.spans["until"] >= time)]
        channels["since"], channels["until"] = np.inf, -np.inf
        channels["since"][spans["channel"]] = spans["since"]
        channels["until"][spans["channel"]] = spans["until"]


class Found(NamedTuple):
    """A cascade: the best hypothesis on each likely route, best first, and its members."""

    hypotheses: Hypotheses
    near: slice  # the onsets that the hypotheses' columns stand for
    members: Indices
    watched: Records  # the channels as they were then


def find_cascades(
    routes: Routes, history: History, anchors: Indices, fewest: int
) -> tuple[list[Found], Indices]:
    """Try each anchor that is still free. Also returns each onset's cascade, or UNKNOWN."""
    onsets, arrays, channels = history.onsets, routes.arrays, routes.channels.copy()
    owner, background = np.full(len(onsets), UNKNOWN), channels["false_rate"][onsets["channel"]]
    found: list[Found] = []
    for anchor in anchors.tolist():
        if owner[anchor] != UNKNOWN:
            continue
        time = history.times[anchor]
        near = history.near(time - routes.longest, time + routes.longest + 1)
        nearby = onsets[near], background[near]
        route, start = propose(routes.index, *nearby, anchor - near.start, LEARNING.screened)
        if not len(route):
            continue
        history.watch(channels, time)
        screened = likelihood(arrays, channels, *nearby, route, start)
        best = screened.evidence.argmax()
        members = np.flatnonzero(screened.membership[best] > 0.5)
        if screened.evidence[best] < -2 or len(members) < fewest:
            continue
        # The anchor may be a false pick amid a cascade, so search again from a sure member.
        route, start = propose(
            routes.index, *nearby, screened.membership[best].argmax(), LEARNING.compared
        )
        route, start = np.r_[route, screened.route], np.r_[start, screened.start]
        hypotheses = best_of_each(likelihood(arrays, channels, *nearby, route, start))
        members = near.start + np.flatnonzero(hypotheses.membership[0] > 0.5)
        enough = len(set(onsets["channel"][members].tolist())) >= fewest
        if enough and np.logaddexp.reduce(hypotheses.evidence) > 0:
            owner[members], background[members] = len(found), 1e3
            found.append(Found(hypotheses, near, members, channels[["since", "until"]].copy()))
    return found, owner


def best_of_each(hypotheses: Hypotheses) -> Hypotheses:
    """The best hypothesis on each route, best first."""
    order = np.argsort(-hypotheses.evidence, kind="stable")
    kept = order[np.sort(np.unique(hypotheses.route[order], return_index=True)[1])]
    return Hypotheses._make(field[kept] for field in hypotheses)


def find_bursts(history: History, max_delay: float) -> Indices:
    """Each onset's burst, by number."""
    channel, count = history.onsets["channel"], len(history.onsets)
    early, late = _close_pairs(history, max_delay)
    gap = history.times[late] - history.times[early]
    related = _related(history, channel[early], channel[late], gap, max_delay)
    # A burst ends at a gap in which its related channels would usually have changed once.
    rate = related @ (np.bincount(channel, minlength=history.channels) / history.exposure)
    joined = (gap * rate[channel[early]] < 1) & (related[channel[early], channel[late]] > 0)
    links = coo_array((np.ones(joined.sum()), (early[joined], late[joined])), (count, count))
    return connected_components(links, directed=False)[1].astype(np.int64)


def _close_pairs(history: History, max_delay: float) -> tuple[Indices, Indices]:
    times = history.times
    steps = range(1, min(LEARNING.burst_neighbours, len(times)))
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
        rare = pdtrc(met.data - 1, expected) < LEARNING.burst_p_value / np.sqrt(size)
        related += coo_array((np.ones(rare.sum()), (met.row[rare], met.col[rare])), (size, size))
    return ((related + related.T) > 0).astype(float)
