"""`event` alerts for the changes that no route explains.

A change goes with its leader's if the graph names one, else with an open event that it fits, else
into its region's pool. An event opens when the pool holds a cascade, or a coincidence too rare to
be chance.
"""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Collection, Iterable
from typing import TYPE_CHECKING

from netcp_stream.alerts.coincidence import HOUR, Pool, Sighting, StrayRates
from netcp_stream.alerts.event import Event
from netcp_stream.alerts.ledger import Body, Ledger
from netcp_stream.alerts.recent import Seen
from netcp_stream.alerts.regions import REST
from netcp_stream.channels.names import station_of
from netcp_stream.packet import NS_PER_SECOND
from netcp_stream.snapshots import Kept, Part

if TYPE_CHECKING:
    from netcp_stream.presets import Preset

# An event takes in changes from as far as this many strays are expected. A stray at the start
# would give the event a wrong time, and one at the end does little harm.
_STRAYS_BEFORE = 0.05
_STRAYS_AFTER = 0.5
# Of the chance events allowed: where routes have had the first look, and where those are a grid's,
# so that what is left has failed a check of its travel times.
_AFTER_ROUTES, _AFTER_GRID = 0.1, 0.001
_LONGEST = 10  # times `max_gap`; a network that never calms down still closes its events


class Events(Part):
    _regions: Kept[dict[str, int]]  # by station
    _rates: Kept[dict[int, StrayRates]]  # by region
    _open: Kept[dict[int, list[Event]]]  # by region
    _sightings: Kept[dict[str, Sighting]]  # by change id
    _watched: Kept[float]  # seconds

    def __init__(self, preset: Preset, ledger: Ledger) -> None:
        self._settings = settings = preset.network
        self._ledger = ledger
        self._settle_ns = round(settings.settle * NS_PER_SECOND)
        self._hold_ns = round(settings.hold * NS_PER_SECOND)
        self._max_gap_ns = round(settings.max_gap * NS_PER_SECOND)
        # A late station's data is folded in for as long as the window lasts.
        self._keep_ns = self._max_gap_ns + round(preset.window * NS_PER_SECOND)
        self._regions, self._rates, self._open, self._sightings = {}, {}, {}, {}
        self._live: Counter[int] = Counter()
        self._all_live = 0
        self._pools: dict[int, Pool] = {}
        self._homes: dict[str, Event] = {}  # by change id; the other sightings are in pools
        self._watched = 0.0
        self.come_second(False, None)

    def come_second(self, second: bool, crossing: float | None) -> None:
        """Say whether routes look first, and the most seconds that one front can take, if known."""
        share = _AFTER_GRID if crossing else _AFTER_ROUTES if second else 1
        self._allowed = self._settings.chance_events_per_hour * share
        self._widest_ns = (crossing or math.inf) * NS_PER_SECOND

    def set_regions(self, regions: dict[str, int]) -> None:
        if regions == self._regions:
            return
        waiting = [sighting for pool in self._pools.values() for sighting in pool.sightings]
        cascades = self._cascades()
        self._regions, self._watched = regions, 0.0
        self._rates, self._pools, self._open = {}, {}, {}
        for sighting in waiting:
            self._pool(self._region(sighting.station)).add(sighting)
        for cascade in cascades:
            cascade.region = self._region(next(iter(cascade.members), ""))
            self._open.setdefault(cascade.region, []).append(cascade)

    def set_live(self, stations: Iterable[str]) -> None:
        self._live = Counter(map(self._region, stations))
        self._all_live = self._live.total()

    def fewest(self) -> int:
        """The stations that an event needs."""
        return min(self._settings.min_stations, max(2, self._all_live))

    def add(self, seen: Seen, leader_change_id: str | None, now_ns: int) -> None:
        """Take a new change, or the revision of a known one."""
        if seen.void:
            self.discard(seen.id, now_ns)
        elif sighting := self._sightings.get(seen.id):
            self._retime(sighting, seen.time_ns, now_ns)
        else:
            self._place(self._sighting(seen), self._sightings.get(leader_change_id or ""), now_ns)

    def has(self, change_id: str) -> bool:
        return change_id in self._sightings

    def hand_over(self, change_ids: set[str]) -> Body | None:
        """Give up the event that these changes mostly are, and return its last revision."""
        for cascade in self._cascades():
            if cascade.glitch_ns is None and cascade.body and cascade.is_mostly(change_ids):
                self._open[cascade.region] = [
                    c for c in self._open[cascade.region] if c is not cascade
                ]
                for change_id in cascade.change_ids:
                    del self._homes[change_id], self._sightings[change_id]
                return cascade.body
        return None

    def add_glitch(self, changes: list[Seen], glitch_ns: int, now_ns: int) -> None:
        """Take the changes of a common-mode glitch, wherever they have been put so far."""
        cascade = self._glitch_cascade({seen.id for seen in changes}, glitch_ns)
        for seen in changes:
            self.discard(seen.id, now_ns)
            if not seen.retracted:
                self._admit(cascade, self._sighting(seen), now_ns)

    def publish(self, now_ns: int, everything: bool = False) -> list[Body]:
        """A revision of each event that is due one, or with `everything`, that has any news."""
        patience_ns = 0 if everything else self._settle_ns
        due = [cascade for cascade in self._cascades() if cascade.is_due(now_ns, patience_ns)]
        return [body for cascade in due if (body := cascade.publish(self._ledger, now_ns))]

    def age(self, seconds: float, now_ns: int) -> list[Body]:
        """Note that more `seconds` have been watched, and close the events that are over."""
        self._watched = min(self._watched + seconds, 3600.0)
        for pool in self._pools.values():
            pool.rates.watch(seconds)
            for sighting in pool.age(now_ns, self._keep_ns):
                del self._sightings[sighting.id]
        over = [cascade for cascade in self._cascades() if self._is_over(cascade, now_ns)]
        if not over:
            return []
        ended = set(map(id, over))
        for region, cascades in self._open.items():
            self._open[region] = [cascade for cascade in cascades if id(cascade) not in ended]
        for change_id in [key for key, home in self._homes.items() if id(home) in ended]:
            del self._homes[change_id], self._sightings[change_id]
        return [
            body for cascade in over if (body := cascade.publish(self._ledger, now_ns, "closed"))
        ]

    def restored(self) -> None:
        for cascade in self._cascades():
            # Each member was saved as a copy, and must be the very sighting again.
            cascade.members = {key: self._sightings[m.id] for key, m in cascade.members.items()}
            self._homes |= dict.fromkeys(cascade.change_ids, cascade)
        self._pools = {region: Pool(self._settings, rates) for region, rates in self._rates.items()}
        for sighting in self._sightings.values():
            if sighting.id not in self._homes:
                self._pool(self._region(sighting.station)).add(sighting)

    def _place(self, sighting: Sighting, leader: Sighting | None, now_ns: int) -> None:
        region = self._region(sighting.station)
        if leader is None:
            cascade = self._fitting(sighting, region)
        else:
            sighting.root = leader.root
            cascade = self._homes.get(leader.id)
        if cascade is not None:
            self._admit(cascade, sighting, now_ns)
        else:
            self._pool(region).add(sighting)
            self._try_to_open(sighting, region, now_ns)

    def _fitting(self, sighting: Sighting, region: int) -> Event | None:
        """The newest open event that a change continues, with a new station or a later phase."""
        before_ns, after_ns = self._reach(region)
        for cascade in reversed(self._open.get(region, [])):
            if cascade.glitch_ns is not None:
                continue
            apart_ns = abs(sighting.time_ns - cascade.first_ns)
            if apart_ns > self._settle_ns and _are_brief(cascade.members.values()):
                continue
            if member := cascade.members.get(sighting.station):
                # Slower phases fall further behind, the further the front has come.
                echo_ns = self._hold_ns + member.time_ns - cascade.first_ns
                if -before_ns <= sighting.time_ns - member.time_ns <= echo_ns:
                    return cascade
            elif (
                cascade.first_ns - before_ns
                <= sighting.time_ns
                <= min(cascade.last_ns + after_ns, cascade.first_ns + self._widest_ns)
            ):
                return cascade
        return None

    def _try_to_open(self, sighting: Sighting, region: int, now_ns: int) -> None:
        pool, fewest = self._pool(region), self.fewest()
        basis, core = "graph", pool.cascade_of(sighting)
        if len({member.station for member in core}) < max(fewest, 2):
            widest_ns = min(self._widest_ns, self._settle_ns) if sighting.brief else self._widest_ns
            chance, core = pool.rarest(sighting, self._live[region], fewest, widest_ns)
            share = max(self._live[region], 1) / max(self._all_live, 1)
            if fewest > 1 and chance > share * self._allowed:
                return
            basis = "coincidence"
        cascade = Event(region, basis, fewest, sighting.time_ns, sighting.time_ns)
        self._open.setdefault(region, []).append(cascade)
        times = [member.time_ns for member in core]
        before_ns, after_ns = (0, 0) if _are_brief(core) else self._reach(region)
        for member in pool.between(min(times) - before_ns, max(times) + after_ns):
            pool.remove(member)
            self._admit(cascade, member, now_ns)

    def _glitch_cascade(self, change_ids: set[str], glitch_ns: int) -> Event:
        """The glitch's event. Its first few changes may have opened one, which keeps its id."""
        cascades = self._cascades()
        known = (cascade for cascade in cascades if cascade.glitch_ns == glitch_ns)
        begun = (
            c for c in cascades if c.members and all(m.id in change_ids for m in c.members.values())
        )
        if (cascade := next(known, None) or next(begun, None)) is None:
            cascade = Event(REST, "coincidence", self.fewest(), glitch_ns, glitch_ns)
            self._open.setdefault(REST, []).append(cascade)
        cascade.basis, cascade.glitch_ns = "coincidence", glitch_ns
        return cascade

    def _reach(self, region: int) -> tuple[int, int]:
        """How long before and after its members an event takes in other stations' changes."""
        stations = max(self._live[region], 1)
        wait_ns = NS_PER_SECOND / (stations * self._pool(region).rates.typical(stations))
        before_ns = min(_STRAYS_BEFORE * wait_ns, self._hold_ns)
        after_ns = min(max(_STRAYS_AFTER * wait_ns, self._settle_ns), self._max_gap_ns)
        return round(before_ns), round(after_ns)

    def _is_over(self, cascade: Event, now_ns: int) -> bool:
        length_ns = cascade.last_ns - cascade.first_ns
        return (
            abs(now_ns - cascade.last_ns) > self._keep_ns + length_ns
            or length_ns > _LONGEST * self._max_gap_ns
        )

    def _sighting(self, seen: Seen) -> Sighting:
        station = station_of(seen.channel)
        sighting = Sighting(seen.id, seen.channel, station, seen.time_ns, seen.id, phase=seen.phase)
        sighting.brief = seen.what == "pulse"
        self._sightings[seen.id] = sighting
        return sighting

    def _admit(self, cascade: Event, sighting: Sighting, now_ns: int) -> None:
        self._homes[sighting.id] = cascade
        cascade.admit(sighting, now_ns)

    def _retime(self, sighting: Sighting, time_ns: int, now_ns: int) -> None:
        if time_ns == sighting.time_ns:
            return
        if cascade := self._homes.get(sighting.id):
            cascade.drop(sighting, now_ns)
            sighting.time_ns = time_ns
            cascade.admit(sighting, now_ns)
        else:
            pool = self._pool(self._region(sighting.station))
            pool.remove(sighting)
            sighting.time_ns = time_ns
            pool.add(sighting)

    def discard(self, change_id: str, now_ns: int) -> None:
        if (sighting := self._sightings.pop(change_id, None)) is None:
            return
        if cascade := self._homes.pop(change_id, None):
            cascade.drop(sighting, now_ns)
        else:
            self._pool(self._region(sighting.station)).remove(sighting)

    def _region(self, station: str) -> int:
        return self._regions.get(station, REST)

    def _pool(self, region: int) -> Pool:
        if region not in self._pools:
            self._rates[region] = rates = StrayRates(self._settings.strays_per_hour / HOUR)
            rates.watch(self._watched)
            self._pools[region] = Pool(self._settings, rates)
        return self._pools[region]

    def _cascades(self) -> list[Event]:
        return [cascade for cascades in self._open.values() for cascade in cascades]


def _are_brief(sightings: Collection[Sighting]) -> bool:
    """Pulses can come close on each other's heels, so an event of them is soon over."""
    return 2 * sum(each.brief for each in sightings) > len(sightings)
