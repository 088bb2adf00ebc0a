"""A record of onsets, and the cascades that routes find in it with hindsight."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from netcp_core.routes.search import propose
from netcp_core.routes.table import UNKNOWN, Floats, Indices, Records, Routes
from netcp_core.routes.weighing import Accounts, weigh

SPAN = np.dtype([("channel", "i8"), ("since", "f8"), ("until", "f8")])

_GLANCE, _STUDY = 3, 16  # accounts weighed to find a cascade, and to place it among the routes


class Timing(NamedTuple):
    """The scales of a network, in ticks."""

    max_delay: float  # the longest wait between one stop and the next
    min_gap: float  # a channel's changes are at least this far apart
    horizon: float  # how far ahead warnings look
    delay: float  # how long after an onset it is usually known
    fewest: int = 3  # the channels that make a cascade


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

    def near(self, first: float, last: float) -> slice:
        return slice(*self.times.searchsorted((first, last)).tolist())

    def watch(self, channels: Records, time: float) -> None:
        """Give each of the CHANNEL records the span that holds `time`, or an empty one."""
        spans = self.spans[(self.spans["since"] <= time) & (self.spans["until"] >= time)]
        channels["since"], channels["until"] = np.inf, -np.inf
        channels["since"][spans["channel"]] = spans["since"]
        channels["until"][spans["channel"]] = spans["until"]


class Found(NamedTuple):
    """A cascade: the best account on each likely route, best first, and its members."""

    accounts: Accounts
    near: slice  # the onsets that the accounts number
    members: Indices
    watched: Records  # the channels as they were then


def find_cascades(
    routes: Routes, history: History, anchors: Indices, fewest: int
) -> tuple[list[Found], Indices]:
    """Try each anchor that is still free. Also returns each onset's cascade, or UNKNOWN."""
    onsets, arrays, channels = history.onsets, routes.arrays, routes.channels.copy()
    owner, rivals = np.full(len(onsets), UNKNOWN), channels["strays"][onsets["channel"]]
    found: list[Found] = []
    for anchor in anchors.tolist():
        if owner[anchor] != UNKNOWN:
            continue
        time = history.times[anchor]
        near = history.near(time - routes.longest, time + routes.longest + 1)
        scene = onsets[near], rivals[near]
        route, start = propose(arrays, *scene, anchor - near.start, _GLANCE)
        if not len(route):
            continue
        history.watch(channels, time)
        glance = weigh(arrays, channels, *scene, route, start)
        best = glance.evidence.argmax()
        claimed = np.flatnonzero(glance.claim[best] > 0.5)
        if glance.evidence[best] < -2 or len(claimed) < fewest:
            continue
        # The anchor may be a stray in the midst of a cascade, so look again from a sure member.
        route, start = propose(arrays, *scene, glance.claim[best].argmax(), _STUDY)
        route, start = np.r_[route, glance.route], np.r_[start, glance.start]
        accounts = best_of_each(weigh(arrays, channels, *scene, route, start))
        members = near.start + np.flatnonzero(accounts.claim[0] > 0.5)
        enough = len(set(onsets["channel"][members].tolist())) >= fewest
        if enough and np.logaddexp.reduce(accounts.evidence) > 0:
            owner[members], rivals[members] = len(found), 1e3
            found.append(Found(accounts, near, members, channels[["since", "until"]].copy()))
    return found, owner


def best_of_each(accounts: Accounts) -> Accounts:
    """The best account on each route, best first."""
    order = np.argsort(-accounts.evidence, kind="stable")
    kept = order[np.sort(np.unique(accounts.route[order], return_index=True)[1])]
    return Accounts._make(field[kept] for field in accounts)
