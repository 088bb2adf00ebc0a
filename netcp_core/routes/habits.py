"""What a tracker learns as it goes: the rates of strays and cascades, and which channels are keen.

A fit knows these for its own record and a grid of sources not at all, and both drift: a station
is noisier by day, and earthquakes follow each other on the same fault.
"""

from dataclasses import dataclass

import numpy as np

from netcp_core.routes.table import SIZE_ODDS, SUREST, Floats, Indices, Records, Routes

_STRAYS_ASSUMED, _STRAYS_KEPT = 2.0, 30.0  # a channel's stray rate rests on this many strays
_CASCADES_ASSUMED, _CASCADES_KEPT = 100.0, 300.0  # the same for the routes' shares
_PRECISION_ASSUMED, _PRECISION_KEPT = 2.0, 12.0  # of a channel's log keenness


@dataclass(slots=True)
class Habits:
    strays: Floats  # by channel, seen in `watched` ticks
    watched: Floats
    log_keenness: Floats
    precision: Floats
    taken: Floats  # by route: cascades seen in `elapsed` ticks
    elapsed: float = 0.0

    @classmethod
    def of(cls, routes: Routes) -> "Habits":
        count = len(routes.channels)
        strays, watched = (
            np.full(count, _STRAYS_ASSUMED),
            _STRAYS_ASSUMED / routes.channels["strays"],
        )
        precision = np.full(count, _PRECISION_ASSUMED)
        return cls(strays, watched, np.zeros(count), precision, np.zeros(len(routes)))

    def watch(self, ticks: float, watching: np.ndarray, strays: Indices) -> None:
        """Time has passed on the channels `watching`, with a stray on each of `strays`."""
        self.elapsed += ticks
        self.watched += ticks * watching
        np.add.at(self.strays, strays, 1.0)
        fading = np.minimum(_STRAYS_KEPT / self.strays, 1.0)
        self.strays *= fading
        self.watched *= fading

    def count(self, route: Indices, weight: Floats) -> None:
        self.taken[route] += weight
        fading = min(_CASCADES_KEPT / self.taken.sum(), 1.0)
        self.taken *= fading
        self.elapsed *= fading

    def compare(self, stops: Records, made: np.ndarray, sizes: Floats) -> None:
        """A cascade with these `sizes` made some of the `stops` at which it was watched for."""
        channel, count = stops["channel"], len(self.precision)
        odds = np.outer(stops["odds"] * np.exp(self.log_keenness[channel]), SIZE_ODDS)
        expected = SUREST * (odds / (1 + odds)) @ sizes
        self.precision += np.bincount(channel, expected * (1 - expected), count)
        self.log_keenness += np.bincount(channel, made - expected, count) / self.precision
        np.minimum(self.precision, _PRECISION_KEPT, out=self.precision)

    def apply(self, channels: Records) -> None:
        channels["strays"] = self.strays / self.watched
        channels["keenness"] = np.exp(self.log_keenness)

    def rates(self, assumed: Floats) -> Floats:
        usual, seen = assumed.sum(), self.taken.sum()
        shares = (_CASCADES_ASSUMED * assumed / usual + self.taken) / (_CASCADES_ASSUMED + seen)
        return shares * (1 + seen) / (1 / usual + self.elapsed)
