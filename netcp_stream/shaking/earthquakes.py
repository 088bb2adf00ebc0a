"""Follows each earthquake's size, and each station's learned term.

An earthquake is an event's cascade. Before there is one, it is strong motion at one site that a
second site has felt at a fitting time. One sensor alone is never believed: nothing tells its
shaking from its fault.
"""

from __future__ import annotations

import logging
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from netcp_core.arrays import Indices
from netcp_stream.association.values import Cascade, Network, in_order
from netcp_stream.message import parse_time
from netcp_stream.packet import NS_PER_SECOND
from netcp_stream.pick import Pick
from netcp_stream.shaking import magnitude
from netcp_stream.shaking.hypocentre import Hypocentre, rough_hypocentre
from netcp_stream.shaking.magnitude import Readings
from netcp_stream.shaking.stations import REMEMBERED_NS, Stations
from netcp_stream.shaking.tuning import TUNING
from netcp_stream.snapshots import Kept, Part

log = logging.getLogger("netcp_stream.engine")

_SIGMAS_90_ACROSS = 2.146
_POSSIBLE = (-3.5, 8.45)  # A magnitude at an end of the relations' range comes of a wrong gain.
_MOST_PICKS = 512  # that wait for strong motion


@dataclass(slots=True)
class Earthquake:
    source: Hypocentre
    picks: tuple[Pick, ...]  # in time order, and all on stations
    is_located: bool = False
    is_event: bool = False  # whether a cascade still stands for it
    size: tuple[float, float] | None = None  # its magnitude, and the error of that
    is_settled: bool = False  # whether every station near it has had its shaking
    has_taught: bool = False  # its stations' terms
    onsets_ns: dict[str, int] = field(default_factory=dict)  # by channel, the first

    @property
    def magnitude(self) -> float:
        return self.size[0] if self.size else 0.0

    def is_early(self, key: str) -> bool:
        """Whether it is strong motion that has never been an event."""
        return key == self.picks[0].id


class Earthquakes(Part):
    stations: Kept[Stations]
    current: Kept[dict[str, Earthquake]]  # by the key of its cascade, or its first pick's id
    _recent: Kept[dict[str, Pick]]  # by id: those that may yet prove to be strong motion
    _strong_ns: Kept[dict[int, int]]  # by row, when its motion last was

    def __init__(self, stations: Stations) -> None:
        self.stations, self.current, self._recent, self._strong_ns = stations, {}, {}, {}
        self._sized: dict[str, tuple[Cascade, Cascade]] = {}  # by key: as given, and as returned
        self._has_complained = False

    def note_strong(self, rows: Indices, now_ns: int) -> None:
        self._strong_ns |= dict.fromkeys(rows.tolist(), now_ns)

    def note_picks(self, picks: Iterable[Pick]) -> None:
        for pick in picks:
            self._recent.pop(pick.id, None)
            if not pick.is_void and pick.channel in self.stations.rows:
                self._recent[pick.id] = pick
            for key, quake in list(self.current.items()) if pick.is_void else ():
                if quake.is_early(key) and any(each.id == pick.id for each in quake.picks):
                    del self.current[key]  # Its other picks may begin it again.
        while len(self._recent) > _MOST_PICKS:
            del self._recent[next(iter(self._recent))]

    def sized(self, cascades: Sequence[Cascade], network: Network) -> list[Cascade]:
        """The cascades with their magnitudes. One that is as it was is the same object."""
        former, self._sized = self._sized, {}
        keys = {each.key for each in cascades if not (each.common_mode or each.plane_wave)}
        for key in [key for key, quake in self.current.items() if quake.is_event]:
            if key not in keys:
                del self.current[key]
        fresh = [it for it in cascades if it.key in keys and former.get(it.key, (0,))[0] is not it]
        for cascade in [cascade for cascade in fresh if self._follow(cascade)]:
            self._measure(self.current[cascade.key], network)
        for cascade in cascades:
            quake = self.current.get(cascade.key) if cascade.key in keys else None
            size = quake.size if quake else None
            given, told = former.get(cascade.key, (None, cascade))
            if given is not cascade or told.magnitude != size:
                told = replace(cascade, magnitude=size) if size else cascade
            self._sized[cascade.key] = cascade, told
        return [told for _, told in self._sized.values()]

    def review(self, network: Network) -> None:
        """Forget the old, look for strong motion that is no event, and measure what shakes."""
        now_ns = network.now_ns
        for key, quake in list(self.current.items()):
            if not quake.is_event and abs(now_ns - quake.source.time_ns) > TUNING.longest * 1e9:
                del self.current[key]
        if self._strong_ns:
            self._find_strong_motion(now_ns)
        for quake in self.current.values():
            if not quake.is_settled:
                self._measure(quake, network)

    def readings(self, quake: Earthquake, network: Network) -> Readings:
        stations, source, count = self.stations, quake.source, len(network.linked)
        is_sampled = (stations.sensors["order"][:count] >= 0) & ~network.sends_onsets
        given = [
            pick
            for pick in quake.picks
            if pick.amplitude
            and pick.channel in stations.rows
            and not is_sampled[stations.rows[pick.channel]]
        ]
        if not (rows := np.flatnonzero(is_sampled & network.linked)).size:
            return magnitude.read_picks(stations, given, source)
        next_ns: dict[str, int] = {}
        for other in sorted(self.current.values(), key=lambda each: -each.source.time_ns):
            next_ns |= other.onsets_ns if other.source.time_ns > source.time_ns else {}
        found = magnitude.read_envelopes(stations, rows, source, quake.magnitude, next_ns)
        if not given:
            return found
        return magnitude.joined(found, magnitude.read_picks(stations, given, source))

    def _follow(self, cascade: Cascade) -> bool:
        """Whether it has news of an earthquake on stations that have a place and a unit."""
        if not (picks := tuple(it for it in cascade.picks if it.channel in self.stations.rows)):
            self.current.pop(cascade.key, None)
            return False
        if origin := cascade.origin:
            place, error = (origin["x"], origin["y"], origin["depth"]), origin["horizontal_error"]
            source = Hypocentre(parse_time(origin["time"]), place, error / _SIGMAS_90_ACROSS)
        else:
            source = self._rough(picks)
        quake = _earthquake(source, picks)
        quake.is_located, quake.is_event = bool(origin), not cascade.is_over
        old = self.current.get(cascade.key)
        if old and (old.source, old.picks, old.is_event) == (source, picks, quake.is_event):
            return False
        for key, other in list(self.current.items()):
            is_part = other.is_early(key) and self._explains(quake, other.picks[0], other.magnitude)
            if other is old or is_part:
                quake.size = self.current.pop(key).size or quake.size
                quake.has_taught |= other.has_taught
        self.current[cascade.key] = quake
        return True

    def _rough(self, picks: Sequence[Pick]) -> Hypocentre:
        stations, firsts = self.stations, dict[str, Pick]()
        for pick in picks:
            firsts.setdefault(stations.sites.site_of(pick.channel), pick)
        used, places = list(firsts.values())[: TUNING.most_picks], stations.sensors["place"]
        rows, times_ns = [stations.rows[it.channel] for it in used], [it.time_ns for it in used]
        return rough_hypocentre(places[rows], times_ns, places[sorted(stations.names)])

    def _measure(self, quake: Earthquake, network: Network) -> None:
        age_ns = network.now_ns - quake.source.time_ns
        readings = self.readings(quake, network)
        # The envelopes forget the nearest stations first, which would leave the worst.
        if readings.names and (age_ns < REMEMBERED_NS or not quake.size):
            sites = list(map(self.stations.sites.site_of, readings.names))
            size = magnitude.estimate(readings, sites, quake.onsets_ns, quake.source.error)
            if size and not _POSSIBLE[0] < size[0] < _POSSIBLE[1]:
                self._complain(quake.picks[0].channel)
            if size and size[0] > _POSSIBLE[0]:
                quake.size = round(size[0], 2), round(size[1], 2)
        km = readings.km[readings.km <= TUNING.reach].max(initial=0, keepdims=True)
        over = km / TUNING.s_speed + magnitude.duration(quake.magnitude, km)
        is_sampled = not network.sends_onsets.all()
        quake.is_settled = not is_sampled or age_ns > min(over[0] * NS_PER_SECOND, REMEMBERED_NS)
        is_complete = (is_sampled and quake.is_settled) or not quake.is_event
        if is_complete and quake.is_located and quake.size and not quake.has_taught:
            quake.has_taught = True
            for name, residuals in magnitude.site_residuals(readings, quake.magnitude):
                self.stations.learn(name, residuals)

    def _complain(self, name: str) -> None:
        if not self._has_complained:
            self._has_complained = True
            log.warning("the amplitudes near %r fit no magnitude: check the gains and units", name)

    def _find_strong_motion(self, now_ns: int) -> None:
        span_ns = TUNING.reach / TUNING.p_speed * NS_PER_SECOND
        self._strong_ns = {r: ns for r, ns in self._strong_ns.items() if abs(now_ns - ns) < span_ns}
        picks = [
            pick
            for pick in sorted(self._recent.values(), key=in_order)
            if abs(now_ns - pick.time_ns) < span_ns and pick.channel in self.stations.rows
        ]
        for key, quake in self.current.items():
            if quake.is_early(key):
                self._extend(quake, picks)
        for pick in picks:
            if self._strong_ns.get(pick.row, pick.time_ns) > pick.time_ns and self._is_free(pick):
                felt = (it for it in picks if self._fits(pick, it) and self._is_free(it))
                if other := next(felt, None):
                    pair = tuple(sorted([pick, other], key=in_order))
                    self.current[pair[0].id] = _earthquake(self._rough(pair), pair)

    def _extend(self, quake: Earthquake, picks: Sequence[Pick]) -> None:
        """One that is no event yet takes in each further station's P, to be placed better."""
        for pick in picks:
            is_new = pick.channel not in quake.onsets_ns and len(quake.picks) < TUNING.most_picks
            is_later = pick.time_ns >= quake.picks[0].time_ns
            if is_new and is_later and self._fits(quake.picks[0], pick):
                kept = [it for it in (*quake.picks, pick) if it.channel in self.stations.rows]
                quake.picks = tuple(sorted(kept, key=in_order))
                quake.source, quake.onsets_ns[pick.channel] = self._rough(quake.picks), pick.time_ns

    def _fits(self, one: Pick, other: Pick) -> bool:
        """Whether they are at two sites, and no further apart in time than one P wave can be."""
        site_of, places = self.stations.sites.site_of, self.stations.sensors["place"]
        km = float(np.linalg.norm(places[one.row] - places[other.row]))
        seconds = abs(one.time_ns - other.time_ns) / NS_PER_SECOND
        is_near = km <= TUNING.reach and seconds <= km / TUNING.p_speed + TUNING.early
        return is_near and site_of(one.channel) != site_of(other.channel)

    def _is_free(self, pick: Pick) -> bool:
        return not any(self._explains(it, pick, it.magnitude) for it in self.current.values())

    def _explains(self, quake: Earthquake, pick: Pick, size: float) -> bool:
        """Whether the pick came while this earthquake was shaking its station."""
        source = quake.source
        km = source.distances(self.stations.sensors["place"][pick.row])
        first = (km - source.error) / TUNING.fastest_p - TUNING.early
        last = (km + source.error) / TUNING.s_speed + magnitude.duration(size, km)
        return bool(first <= (pick.time_ns - source.time_ns) / NS_PER_SECOND <= last)


def _earthquake(source: Hypocentre, picks: tuple[Pick, ...]) -> Earthquake:
    return Earthquake(source, picks, onsets_ns={it.channel: it.time_ns for it in reversed(picks)})
