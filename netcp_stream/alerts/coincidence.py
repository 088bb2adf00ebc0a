"""Tells a coincidence of changes from chance.

Every station reports stray changes at some rate r of its own. Among N stations, k strays fall
within w seconds of each other about k·C(N, k)·w^(k-1)·r1·…·rk times a second. A coincidence counts
when that is rare, so the window needs no tuning: a quiet, sparse network accepts arrivals many
seconds apart, and a noisy or large one asks for more stations, closer together.
"""

import math
from bisect import bisect_left, insort
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import islice
from operator import attrgetter

from netcp_stream.packet import NS_PER_SECOND
from netcp_stream.presets.network import NetworkSettings

HOUR = 3600.0

_MEMORY = 2 * HOUR  # Counts are halved after this long, so rates follow day and night.
_NEIGHBOURS = 64  # Enough to stand out from the strays of thousands of stations.
_by_time = attrgetter("time_ns")


@dataclass(slots=True)
class Sighting:
    """A change as events see it. `root` is the id of the change that began its cascade."""

    id: str
    channel: str
    station: str
    time_ns: int
    root: str
    counted: bool = False
    phase: str | None = None
    brief: bool = False  # a pulse, which has no coda and does not carry far


@dataclass(slots=True)
class StrayRates:
    """Gamma-Poisson estimates: a station's rate starts at its network's, and that at the prior."""

    prior: float
    seconds: float = 0.0
    total: float = 0.0
    counts: dict[str, float] = field(default_factory=dict)

    def watch(self, seconds: float) -> None:
        self.seconds += seconds
        while self.seconds > _MEMORY:
            self.seconds /= 2
            self.total /= 2
            self.counts = {station: n / 2 for station, n in self.counts.items() if n > 0.1}

    def count(self, station: str) -> None:
        self.total += 1
        self.counts[station] = self.counts.get(station, 0.0) + 1

    def typical(self, stations: int) -> float:
        """Strays a second at an average station."""
        return (1 + self.total) / (1 / self.prior + stations * self.seconds)

    def at(self, station: str, typical: float) -> float:
        return (1 + self.counts.get(station, 0.0)) / (1 / typical + self.seconds)


class Pool:
    """The recent changes of a set of stations that belong to no event, in time order."""

    def __init__(self, settings: NetworkSettings, rates: StrayRates) -> None:
        self._settings, self.rates = settings, rates
        self.sightings: list[Sighting] = []

    def add(self, sighting: Sighting) -> None:
        insort(self.sightings, sighting, key=_by_time)

    def remove(self, sighting: Sighting) -> None:
        del self.sightings[self._index(sighting)]

    def between(self, first_ns: int, last_ns: int) -> list[Sighting]:
        low = bisect_left(self.sightings, first_ns, key=_by_time)
        return self.sightings[low : bisect_left(self.sightings, last_ns + 1, low, key=_by_time)]

    def cascade_of(self, sighting: Sighting) -> list[Sighting]:
        """The changes that the graph traces back to the same first change as this one."""
        if sighting.root == sighting.id:
            return [sighting]
        return [other for other in self.sightings if other.root == sighting.root]

    def age(self, now_ns: int, keep_ns: int) -> list[Sighting]:
        """Count as strays the changes that no event has claimed in time. Returns those dropped."""
        overdue = now_ns - round(self._settings.hold * NS_PER_SECOND)
        for sighting in self.sightings:
            if sighting.time_ns < overdue and not sighting.counted:
                sighting.counted = True
                self.rates.count(sighting.station)
        dropped = [
            sighting for sighting in self.sightings if abs(now_ns - sighting.time_ns) > keep_ns
        ]
        for sighting in dropped:
            self.remove(sighting)
        return dropped

    def rarest(
        self, sighting: Sighting, stations: int, fewest: int, widest_ns: float
    ) -> tuple[float, list[Sighting]]:
        """The least likely coincidence around a change, and how often an hour chance brings one."""
        typical = self.rates.typical(stations)
        resolution = max(self._settings.same_instant, self._settings.settle / 10)
        chosen: dict[str, Sighting] = {}
        first = last = sighting.time_ns
        log_rates, best, size = 0.0, math.inf, 0
        for near in islice(self._nearest(sighting), _NEIGHBOURS):
            if near.station in chosen:
                continue
            if max(first - near.time_ns, near.time_ns - last) > self._settings.max_gap * 1e9:
                break
            if max(last, near.time_ns) - min(first, near.time_ns) > widest_ns:
                break
            chosen[near.station] = near
            first, last = min(first, near.time_ns), max(last, near.time_ns)
            log_rates += math.log(self.rates.at(near.station, typical))
            if (k := len(chosen)) >= fewest:
                width = max((last - first) / NS_PER_SECOND, resolution)
                ways = math.log(k * math.comb(max(stations, k), k))
                log_chance = ways + (k - 1) * math.log(width) + log_rates
                best, size = min((best, size), (log_chance, k))
        return HOUR * math.exp(min(best, 0.0)) if size else math.inf, list(chosen.values())[:size]

    def _nearest(self, sighting: Sighting) -> Iterator[Sighting]:
        """The change itself, then the others by their distance from it in time."""
        sightings, at = self.sightings, self._index(sighting)
        before, after = at - 1, at + 1
        yield sighting
        while before >= 0 or after < len(sightings):
            back = sighting.time_ns - sightings[before].time_ns if before >= 0 else math.inf
            ahead = (
                sightings[after].time_ns - sighting.time_ns if after < len(sightings) else math.inf
            )
            if back <= ahead:
                yield sightings[before]
                before -= 1
            else:
                yield sightings[after]
                after += 1

    def _index(self, sighting: Sighting) -> int:
        at = bisect_left(self.sightings, sighting.time_ns, key=_by_time)
        while self.sightings[at] is not sighting:
            at += 1
        return at
