"""The model of routes. Times are in ticks, and need not be whole.

Cascades begin on each route at random, at its `rate`, and each has one of the `SIZES`. A route is
a list of stops. A cascade makes each stop independently, with a chance that grows with its size,
and the stop's channel then changes `lag` after the start, give or take `spread`. A route may stop
at a channel several times. Onsets that belong to no cascade are false picks.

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
from netcp_core.errors import InputError
from netcp_core.routes.search import StopIndex, index_stops

Records = NDArray[Any]

SIZES = 1.25 * np.arange(-3.0, 7.0)  # each is added to the log odds of every stop
SIZE_ODDS = np.exp(SIZES)
USUAL_SIZES = np.exp(-0.5 * np.abs(SIZES)) / np.exp(-0.5 * np.abs(SIZES)).sum()
MAX_CHANCE = 0.97  # even the largest cascade misses a stop now and then
MISLABELLED = 0.03  # how often an arrival is not of its stop's kind
UNKNOWN = -1  # a kind, a stop or a route
FEATURES = 18  # the terms of a calibration's regressions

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
# `noise` adds to the background rate of an onset that may be no change at all.
ONSET = np.dtype(
    [("channel", "i8"), ("kind", "i8")] + [(n, "f8") for n in ("time", "level", "noise")]
)
CHANNEL = np.dtype(
    [
        ("false_rate", "f8"),  # of false picks, a tick
        ("level", "f8"),  # the usual level of its onsets,
        ("level_spread", "f8"),  # and their scatter
        ("detectability", "f8"),  # multiplies the odds of its stops
        ("since", "f8"),  # its silence is evidence from this time
        ("until", "f8"),  # to this one,
        ("masked_from", "f8"),  # except between these, when it was in motion already
        ("masked_to", "f8"),
    ]
)
# By stored key, the fields of CHANNEL that a graph file holds.
_OF_CHANNELS = {"strays": "false_rate", "level": "level", "level_spread": "level_spread"}
_OF_STOPS = {name: name for name in STOP.names or ()}


class Timing(NamedTuple):
    """The scales of a network, in ticks."""

    max_delay: float  # the longest wait between one stop and the next
    min_gap: float  # a channel's changes are at least this far apart
    horizon: float  # how far ahead warnings look
    delay: float  # how long after an onset it is usually known
    fewest: int = 3  # the channels that make a cascade


class AmplitudeModel(NamedTuple):
    """An arrival's level is its stop's, plus `slope` times the size, plus two errors."""

    slope: float = 0.5
    shared: float = 1.0  # the scatter of the error that a cascade's arrivals share
    own: float = 1.0


class Calibration(NamedTuple):
    """Weights that correct each chance's log odds, and the quantiles that bound an interval."""

    within: tuple[float, ...] = (0.0,) * FEATURES
    timely: tuple[float, ...] = (0.0,) * FEATURES
    low: float = 0.05
    high: float = 0.95


class RouteArrays(NamedTuple):
    """Routes as kernels read them."""

    stops: Records  # route r has `first[r]` to `first[r + 1]`, in order of channel and then lag
    first: Indices
    last: Floats  # by route: the lag after which it makes no stop
    rate: Floats
    sizes: Floats
    kind_shares: Floats
    amplitudes: Floats
    spread: float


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
    amplitudes: AmplitudeModel = field(default_factory=AmplitudeModel)

    def __post_init__(self) -> None:
        stops = self.stops
        width = stops["channel"].max(initial=0) + 1
        group, lag = stops["route"] * width + stops["channel"], stops["lag"]
        steps = np.diff(group)
        if not ((steps > 0) | ((steps == 0) & (lag[1:] >= lag[:-1]))).all():
            # Unlike `np.lexsort`, this is quick when the groups are nearly in order.
            stops = stops.take(np.argsort(group + 1j * lag, kind="stable"))
        object.__setattr__(self, "stops", stops if stops is not self.stops else _copy(stops))

    def __len__(self) -> int:
        return len(self.rate)

    @cached_property
    def first(self) -> Indices:
        return np.searchsorted(self.stops["route"], np.arange(len(self) + 1))

    @cached_property
    def extent(self) -> Floats:
        """(routes, 2): each route's earliest and latest lag, with three spreads to spare."""
        extent, stops = np.tile([np.inf, -np.inf], (len(self), 1)), self.stops
        is_used, margin = np.diff(self.first) > 0, 3 * stops["spread"]
        extent[is_used, 0] = np.minimum.reduceat(stops["lag"] - margin, self.first[:-1][is_used])
        extent[is_used, 1] = np.maximum.reduceat(stops["lag"] + margin, self.first[:-1][is_used])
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
        """By channel, a tick: false picks, and arrivals."""
        stops, count = self.stops, len(self.channels)
        pairs = zip(self.sizes, SIZE_ODDS, strict=True)
        made = sum(share * MAX_CHANCE / (1 + 1 / (odds * stops["odds"])) for share, odds in pairs)
        arrivals = np.bincount(stops["channel"], self.rate[stops["route"]] * made, count)
        return arrivals + self.channels["false_rate"]

    @cached_property
    def spread(self) -> float:
        """The stops' mean spread, weighted by how often each is made."""
        stops = self.stops
        often = self.rate[stops["route"]] * stops["odds"] / (1 + stops["odds"])
        return float(often @ stops["spread"] / often.sum()) if len(stops) else 1.0

    @cached_property
    def index(self) -> StopIndex:
        detectability = self.channels["detectability"].copy()
        return index_stops(self.stops, self.first, self.rate, detectability, self.reach)

    @cached_property
    def arrays(self) -> RouteArrays:
        shares = np.array([*self.kinds.values()], float)
        rest = self.rate, self.sizes, shares, np.array(self.amplitudes, float), self.spread
        return RouteArrays(self.stops, self.first, self.extent[:, 1].copy(), *rest)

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


def _copy(records: Records) -> Records:
    """As bytes, for NumPy copies the fields of records one by one."""
    return np.frombuffer(bytearray(np.ascontiguousarray(records).data), records.dtype)


def new_channels(count: int, false_rate: float | Floats) -> Records:
    """Channels of ordinary detectability that are always watched."""
    channels = np.zeros(count, CHANNEL)
    channels[:] = (0.0, np.nan, 1.0, 1.0, -np.inf, np.inf, 0.0, 0.0)
    channels["false_rate"] = false_rate
    return channels


def new_onsets(channel: Any, time: Any, kind: Any = UNKNOWN, level: Any = np.nan) -> Records:
    """ONSET records, in time order."""
    onsets = np.zeros(len(time), ONSET)
    onsets["channel"], onsets["time"], onsets["kind"], onsets["level"] = channel, time, kind, level
    return onsets[np.argsort(onsets["time"], kind="stable")]


@dataclass(frozen=True, eq=False)
class FittedRoutes:
    """What a graph file holds of routes."""

    routes: Routes
    calibration: Calibration
    delay: float  # ticks after which an onset was usually known
    cascades: int  # that they were learned from
    ratios: tuple[str, ...] = ()  # the kinds whose levels are of a power ratio, and no amplitude

    @property
    def usable(self) -> Routes:
        """The routes, less the levels that an amplitude cannot be compared with."""
        if not self.ratios:
            return self.routes
        stops, channels = self.routes.stops.copy(), self.routes.channels.copy()
        is_ratio = np.isin(stops["kind"], list(map(self.routes.kind, self.ratios)))
        stops["level"][is_ratio] = channels["level"][stops["channel"][is_ratio]] = np.nan
        return replace(self.routes, stops=stops, channels=channels)

    def to_dict(self) -> dict[str, Any]:
        """An unknown level is NaN, which JSON writers give as null."""
        routes = self.routes
        return {
            "cascades": self.cascades,
            "delay": self.delay,
            "calibration": self.calibration._asdict(),
            "kinds": dict(routes.kinds),
            "ratios": list(self.ratios),
            "loudness": routes.amplitudes._asdict(),
            "sizes": routes.sizes.tolist(),
            "rate": routes.rate.tolist(),
            "channels": {key: routes.channels[name].tolist() for key, name in _OF_CHANNELS.items()},
            "stops": {name: routes.stops[name].tolist() for name in _OF_STOPS},
        }

    @classmethod
    def from_dict(cls, stored: Mapping[str, Any]) -> FittedRoutes:
        """Raises LookupError, TypeError or ValueError for anything that kernels could trip on."""
        channels = new_channels(len(stored["channels"]["strays"]), 0.0)
        stops = np.zeros(len(stored["stops"]["lag"]), STOP)
        _fill(channels, stored["channels"], _OF_CHANNELS)
        _fill(stops, stored["stops"], _OF_STOPS)
        rate, sizes = np.array(stored["rate"], float), np.array(stored["sizes"], float)
        kinds = {str(name): float(share) for name, share in stored["kinds"].items()}
        amplitudes = AmplitudeModel(
            **{name: float(value) for name, value in stored["loudness"].items()}
        )
        given = Calibration(**stored["calibration"])
        within, timely = (tuple(map(float, each)) for each in (given.within, given.timely))
        calibration = Calibration(within, timely, float(given.low), float(given.high))
        routes = Routes(stops, rate, channels, sizes, kinds, amplitudes)
        ratios = tuple(name for name in kinds if name in stored["ratios"])
        fitted = cls(routes, calibration, float(stored["delay"]), int(stored["cascades"]), ratios)
        fitted._check()
        return fitted

    def _check(self) -> None:
        routes, stops = self.routes, self.routes.stops
        within, timely, low, high = self.calibration
        positive = stops["spread"], stops["odds"], routes.rate, routes.sizes, routes.amplitudes[1:]
        positive += routes.channels["false_rate"], routes.channels["level_spread"]  # type: ignore[assignment]
        numbers = np.concatenate([*positive, [*routes.kinds.values()]])
        faults = {
            "a number is not positive": not (np.isfinite(numbers) & (numbers > 0)).all(),
            "a lag is missing": not np.isfinite(stops["lag"]).all() or not self.delay >= 0,
            "they do not match their rates": np.unique(stops["route"]).tolist()
            != list(range(max(len(routes), 1))),
            "a stop names no channel": not np.isin(
                stops["channel"], range(len(routes.channels))
            ).all(),
            "a stop names no kind": not np.isin(stops["kind"], range(-1, len(routes.kinds))).all(),
            "they have other sizes": routes.sizes.shape != SIZES.shape,
            "the calibration has another form": {len(within), len(timely)} != {FEATURES}
            or not 0 <= low < high <= 1,
        }
        for fault, found in faults.items():
            if found:
                raise InputError(f"routes: {fault}")


def _fill(records: Records, columns: Mapping[str, Any], fields: Mapping[str, str]) -> None:
    for key, name in fields.items():
        if len(columns[key]) != len(records):
            raise InputError(f"routes: the column {key} has another length")
        records[name] = np.array(columns[key], records.dtype[name])
