"""The model of routes. Times are in ticks, and need not be whole.

Cascades begin on each route at random, at its `rate`, and each has one of the `SIZES`. A route is
a list of stops. A cascade makes each stop independently, with a chance that grows with its size,
and the stop's channel then changes `lag` after the start, give or take `spread`. A route may stop
at a channel several times. Changes that belong to no cascade are strays.

An onset may have a kind, such as a phase or a direction, and a level, which is the logarithm of
its amplitude. A stop expects one kind, and a level that grows with the cascade's size.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from netcp_core.arrays import Floats, Indices

Records = NDArray[Any]

SIZES = 1.25 * np.arange(-3.0, 7.0)  # each is added to the log odds of every stop
SIZE_ODDS = np.exp(SIZES)
USUAL_SIZES = np.exp(-0.5 * np.abs(SIZES)) / np.exp(-0.5 * np.abs(SIZES)).sum()
SUREST = 0.97  # even the largest cascade misses a stop now and then
MISLABELLED = 0.03  # how often an arrival is not of its stop's kind
UNKNOWN = -1  # a kind, a stop or a route

STOP = np.dtype(
    [
        ("route", "i8"),
        ("channel", "i8"),
        ("kind", "i8"),
        ("lag", "f8"),
        ("spread", "f8"),
        ("odds", "f8"),  # of being made by a cascade of size 0
        ("level", "f8"),  # in such a cascade; NaN if unknown
    ]
)
# `noise` is the rate a tick at which an onset's evidence would arise with no change at all.
ONSET = np.dtype(
    [("channel", "i8"), ("kind", "i8")] + [(n, "f8") for n in ("time", "level", "noise")]
)
CHANNEL = np.dtype(
    [
        ("strays", "f8"),  # a tick
        ("level", "f8"),  # the usual level of its onsets,
        ("level_spread", "f8"),  # and their scatter
        ("keenness", "f8"),  # multiplies the odds of its stops
        ("since", "f8"),  # its silence is evidence from this time
        ("until", "f8"),  # to this one
    ]
)
# A stop again, as a search reads it. `quiet` is the log chance that its route has a cascade in a
# given tick and makes no stop up to this one, and `peak` is the log of its odds a tick at `lag`.
CALL = np.dtype(
    [("route", "i4"), ("kind", "i4")] + [(n, "f4") for n in ("lag", "spread", "peak", "quiet")]
)


class Loudness(NamedTuple):
    """An arrival's level is its stop's, plus `slope` times the size, plus two errors."""

    slope: float = 0.5
    shared: float = 1.0  # the scatter of the error that a cascade's arrivals share
    own: float = 1.0


class Arrays(NamedTuple):
    """Routes as kernels read them."""

    stops: Records  # route r has `first[r]` to `first[r + 1]`, in order of channel and then lag
    first: Indices
    calls: Records  # channel c has `into[c]` to `into[c + 1]`, in order of route
    into: Indices
    last: Floats  # by route: the lag after which it makes no stop
    rate: Floats
    sizes: Floats
    kind_shares: Floats
    loudness: Floats
    spread: float
    reach: float


@dataclass(frozen=True, eq=False)
class Routes:
    """`stops` and `channels` hold STOP and CHANNEL records, and `rate` is by route, a tick.

    `sizes` is the chance of each of SIZES. `kinds` names the kinds, with each one's share of all
    onsets.
    """

    stops: Records
    rate: Floats
    channels: Records
    sizes: Floats = field(default_factory=USUAL_SIZES.copy)
    kinds: Mapping[str, float] = field(default_factory=dict)
    loudness: Loudness = field(default_factory=Loudness)

    def __post_init__(self) -> None:
        stops = self.stops
        width = stops["channel"].max(initial=0) + 1
        order = _order_by(stops["route"] * width + stops["channel"], stops["lag"])
        object.__setattr__(self, "stops", stops.take(order))

    def __len__(self) -> int:
        return len(self.rate)

    @cached_property
    def first(self) -> Indices:
        return np.searchsorted(self.stops["route"], np.arange(len(self) + 1))

    @cached_property
    def extent(self) -> Floats:
        """(routes, 2): the lags before and after which a route has nothing more to say."""
        extent, stops = np.tile([np.inf, -np.inf], (len(self), 1)), self.stops
        np.minimum.at(extent[:, 0], stops["route"], stops["lag"] - 3 * stops["spread"])
        np.maximum.at(extent[:, 1], stops["route"], stops["lag"] + 3 * stops["spread"])
        return extent

    @cached_property
    def longest(self) -> float:
        return float(np.diff(self.extent).max(initial=0.0))

    @cached_property
    def reach(self) -> float:
        """The time in which the usual route makes its stops."""
        return float(np.quantile(np.diff(self.extent), 0.75)) if len(self.stops) else 0.0

    @cached_property
    def breadth(self) -> Indices:
        """By route, the number of channels that it stops at."""
        stops = self.stops
        new = (np.diff(stops["channel"], prepend=-1) != 0) | (
            np.diff(stops["route"], prepend=-1) != 0
        )
        return np.bincount(stops["route"][new], minlength=len(self))

    @cached_property
    def onset_rate(self) -> Floats:
        """By channel, a tick: strays, and cascades that reach it."""
        stops, count = self.stops, len(self.channels)
        pairs = zip(self.sizes, SIZE_ODDS, strict=True)
        made = sum(share * SUREST / (1 + 1 / (odds * stops["odds"])) for share, odds in pairs)
        arrivals = np.bincount(stops["channel"], self.rate[stops["route"]] * made, count)
        return arrivals + self.channels["strays"]

    @cached_property
    def spread(self) -> float:
        """That of the usual arrival."""
        stops = self.stops
        often = self.rate[stops["route"]] * stops["odds"] / (1 + stops["odds"])
        return float(often @ stops["spread"] / often.sum()) if len(stops) else 1.0

    @cached_property
    def arrays(self) -> Arrays:
        stops = self.stops
        odds = stops["odds"] * self.channels["keenness"][stops["channel"]]
        by_lag = _order_by(stops["route"], stops["lag"])
        missed = np.r_[0.0, np.cumsum(np.log1p(odds[by_lag]))]
        calls = np.zeros(len(stops), CALL)
        for name in ("route", "kind", "lag", "spread"):
            calls[name] = stops[name]
        calls["peak"] = np.log(0.375 * odds / stops["spread"])
        begun = np.log(self.rate) + missed[self.first[:-1]]
        calls["quiet"][by_lag] = begun[stops["route"]] - missed[1:]
        narrow = np.min_scalar_type(len(self.channels))  # which NumPy sorts by radix
        order = np.argsort(stops["channel"].astype(narrow), kind="stable")
        into = np.searchsorted(stops["channel"][order], np.arange(len(self.channels) + 1))
        shares, loudness = np.array([*self.kinds.values()], float), np.array(self.loudness, float)
        rest = self.rate, self.sizes, shares, loudness, self.spread, self.reach
        return Arrays(stops, self.first, calls.take(order), into, self.extent[:, 1].copy(), *rest)

    def of(self, route: int) -> Records:
        return self.stops[self.first[route] : self.first[route + 1]]

    def kind(self, name: str | None) -> int:
        return list(self.kinds).index(name) if name and name in self.kinds else UNKNOWN

    def only(self, routes: Indices) -> Routes:
        """These routes, numbered in the order given."""
        number = np.full(len(self), UNKNOWN)
        number[routes] = np.arange(len(routes))
        stops = self.stops[number[self.stops["route"]] != UNKNOWN]
        stops["route"] = number[stops["route"]]
        return replace(self, stops=stops, rate=self.rate[routes])

    def followed_by(self, other: Routes) -> Routes:
        """These routes and then the other's, which must number the channels alike."""
        kinds = {**self.kinds, **{k: v for k, v in other.kinds.items() if k not in self.kinds}}
        renamed = np.array([*(list(kinds).index(name) for name in other.kinds), UNKNOWN])
        stops = other.stops.copy()
        stops["route"] += len(self)
        stops["kind"] = renamed[stops["kind"]]
        stops, rate = np.concatenate([self.stops, stops]), np.r_[self.rate, other.rate]
        return replace(self, stops=stops, rate=rate, kinds=kinds)


def _order_by(group: Indices, lag: Floats) -> Indices:
    """Unlike `np.lexsort`, this is quick when the groups are nearly in order, as a grid's are."""
    return np.argsort(group + 1j * lag, kind="stable")


def new_channels(count: int, strays: float | Floats) -> Records:
    """Channels of ordinary keenness that are always watched."""
    channels = np.zeros(count, CHANNEL)
    channels[:] = (0.0, np.nan, 1.0, 1.0, -np.inf, np.inf)
    channels["strays"] = strays
    return channels


def new_onsets(channel: Any, time: Any, kind: Any = UNKNOWN, level: Any = np.nan) -> Records:
    """ONSET records, in time order."""
    onsets = np.zeros(len(time), ONSET)
    onsets["channel"], onsets["time"], onsets["kind"], onsets["level"] = channel, time, kind, level
    return onsets[np.argsort(onsets["time"], kind="stable")]
