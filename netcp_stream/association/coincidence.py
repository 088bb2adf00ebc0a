"""Association of the picks that no route explains: by their leaders, or by coincidence.

A pick goes with its leader's if the graph names one, else with an open cluster that it fits, else
into its region's pool. A cluster opens when the pool holds a chain of leaders, or a coincidence
too rare to be chance.

Every station has false picks at some rate r of its own. Among N stations, k of them fall within w
seconds of each other about k·C(N, k)·w^(k-1)·r1·…·rk times a second. So the width needs no tuning:
a quiet, sparse network accepts arrivals many seconds apart, and a noisy or large one asks for more
stations, closer together.
"""

from __future__ import annotations

import math
from bisect import bisect_left, insort
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import islice
from operator import attrgetter
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from netcp_stream.association.values import Cascade, in_order, is_stale
from netcp_stream.packet import NS_PER_SECOND
from netcp_stream.pick import Pick
from netcp_stream.snapshots import Kept, Part

if TYPE_CHECKING:
    from netcp_stream.graph.file import GraphFile
    from netcp_stream.presets import Preset

HOUR = 3600.0
REST = 0  # the region of the stations that are in no other

_by_time = attrgetter("time_ns")


@dataclass(frozen=True)
class CoincidenceRules:
    # A cluster takes in picks from as far as this many false ones are expected. One at the start
    # would give its event a wrong time, and one at the end does little harm.
    false_before: float = 0.05
    false_after: float = 0.5
    longest: int = 10  # times `max_gap`: a network that never calms down still closes its events
    memory: float = 2 * HOUR  # Counts are halved after this long, so rates follow day and night.
    neighbours: int = 64  # picks; enough to stand out from the false ones of thousands of stations
    many_members: int = 256  # A larger cluster is not described at each wait, while it still grows.
    # In a larger network something is always happening somewhere, so each connected part of the
    # graph is a region by itself.
    one_region: int = 32  # stations


RULES = CoincidenceRules()


class Criteria(NamedTuple):
    """What it takes to open a cluster."""

    fewest: int  # stations
    chance_per_hour: float  # chance must bring one like it less often than this
    widest_ns: float  # the longest that one front can take


@dataclass(slots=True)
class FalseRates:
    """Gamma-Poisson estimates: a station's rate starts at its region's, and that at the prior."""

    prior: float
    seconds: float = 0.0
    total: float = 0.0
    counts: dict[str, float] = field(default_factory=dict)

    def watch(self, seconds: float) -> None:
        self.seconds += seconds
        while self.seconds > RULES.memory:
            self.seconds /= 2
            self.total /= 2
            self.counts = {station: n / 2 for station, n in self.counts.items() if n > 0.1}

    def count(self, station: str) -> None:
        self.total += 1
        self.counts[station] = self.counts.get(station, 0.0) + 1

    def typical(self, stations: int) -> float:
        """False picks a second at an average station."""
        return (1 + self.total) / (1 / self.prior + stations * self.seconds)

    def at(self, station: str, typical: float) -> float:
        return (1 + self.counts.get(station, 0.0)) / (1 / typical + self.seconds)


@dataclass(slots=True)
class Pool:
    """A region's recent picks that belong to no cluster, in time order."""

    rates: FalseRates
    picks: list[Pick] = field(default_factory=list)
    counted: dict[str, None] = field(default_factory=dict)  # the ids of those taken for false

    def remove(self, pick: Pick) -> None:
        del self.picks[self._index(pick)]
        self.counted.pop(pick.id, None)

    def between(self, first_ns: int, last_ns: int) -> list[Pick]:
        low = bisect_left(self.picks, first_ns, key=_by_time)
        return self.picks[low : bisect_left(self.picks, last_ns + 1, low, key=_by_time)]

    def nearest(self, pick: Pick) -> Iterator[Pick]:
        """The pick itself, then the others by their distance from it in time."""
        picks, at = self.picks, self._index(pick)
        before, after = at - 1, at + 1
        yield pick
        while before >= 0 or after < len(picks):
            back = pick.time_ns - picks[before].time_ns if before >= 0 else math.inf
            ahead = picks[after].time_ns - pick.time_ns if after < len(picks) else math.inf
            yield picks[before if back <= ahead else after]
            before, after = (before - 1, after) if back <= ahead else (before, after + 1)

    def _index(self, pick: Pick) -> int:
        at = bisect_left(self.picks, pick.time_ns, key=_by_time)
        while self.picks[at].id != pick.id:
            at += 1
        return at


@dataclass(slots=True)
class Cluster:
    """`members` has each station's first pick. With under `fewest` it is no cascade, for now."""

    key: str
    region: int
    basis: str
    fewest: int
    first_ns: int
    last_ns: int
    members: dict[str, Pick] = field(default_factory=dict)
    ids: list[str] = field(default_factory=list)  # later phases too
    edits: int = 0
    described: Cascade | None = None
    aged_edits: int = 0  # its edits when it was last aged
    pulses: int = 0  # among its members

    def set_member(self, station: str, pick: Pick | None) -> None:
        former = self.members.get(station)
        self.pulses += bool(pick and _is_pulse(pick)) - bool(former and _is_pulse(former))
        self.edits += 1
        if pick:
            self.members[station] = pick
        else:
            del self.members[station]

    def describe(self) -> None:
        picks = tuple(sorted(self.members.values(), key=in_order))
        self.edits, self.aged_edits, self.described = 0, 0, None
        if len(picks) >= self.fewest:
            self.first_ns, self.last_ns = picks[0].time_ns, picks[-1].time_ns
            self.described = Cascade(self.key, self.basis, picks)


class CoincidenceAssociator(Part):
    _regions: Kept[dict[str, int]]  # by station
    _pools: Kept[dict[int, Pool]]  # by region
    _clusters: Kept[list[Cluster]]
    _picks: Kept[dict[str, Pick]]  # by id
    _roots: Kept[dict[str, str]]  # by id, the pick that began its chain of leaders, if another
    _watched: Kept[float]  # seconds

    def __init__(self, preset: Preset, site_of: Callable[[str], str]) -> None:
        self._site_of = site_of
        self._settings = settings = preset.network
        self._settle_ns = round(settings.settle * NS_PER_SECOND)
        self._hold_ns = round(settings.hold * NS_PER_SECOND)
        self._max_gap_ns = round(settings.max_gap * NS_PER_SECOND)
        # A late station's data is folded in for as long as the window lasts.
        self._keep_ns = self._max_gap_ns + round(preset.window * NS_PER_SECOND)
        self._regions, self._pools, self._clusters, self._watched = {}, {}, [], 0.0
        self._picks, self._roots = {}, {}
        self._homes: dict[str, Cluster] = {}  # by id; the other picks are in pools
        self._live_stations: Counter[str] = Counter()  # their channels that are sending
        self._live: Counter[int] = Counter()  # by region, the stations that are

    @property
    def live_stations(self) -> int:
        return len(self._live_stations)

    def set_graph(self, graph: GraphFile) -> None:
        regions = _find_regions(graph, self._settings.min_stations, self._site_of)
        if regions == self._regions:
            return
        waiting = [pick for pool in self._pools.values() for pick in pool.picks]
        self._regions, self._pools, self._watched = regions, {}, 0.0
        self._live = Counter(regions.get(station, REST) for station in self._live_stations)
        for pick in waiting:
            insort(self._pool(self._region(pick)).picks, pick, key=_by_time)
        for cluster in self._clusters:
            cluster.region = regions.get(next(iter(cluster.members), ""), REST)

    def set_live(self, channel: str, is_live: bool) -> None:
        """A channel has begun or ceased to send."""
        station, step = self._site_of(channel), 1 if is_live else -1
        self._live_stations[station] += step
        if self._live_stations[station] == is_live:
            self._live[self._regions.get(station, REST)] += step
        if not self._live_stations[station]:
            del self._live_stations[station]

    def has(self, pick_id: str) -> bool:
        return pick_id in self._picks

    def update(
        self,
        picks: Sequence[Pick],
        withdrawn: Iterable[str],
        leaders: Mapping[str, str],
        criteria: Criteria,
    ) -> list[Cascade]:
        """Take new or revised picks, and give up those `withdrawn`. `leaders` is by id."""
        for pick_id in withdrawn:
            self._remove(pick_id)
        for pick in picks:
            if (old := self._picks.get(pick.id)) is None:
                self._place(pick, leaders.get(pick.id, ""), criteria)
            elif old.time_ns != pick.time_ns:
                self._retime(pick)
        for cluster in self._clusters:
            if is_stale(cluster.edits, len(cluster.members)):
                cluster.describe()
        return self.cascades()

    def cascades(self) -> list[Cascade]:
        return [cluster.described for cluster in self._clusters if cluster.described]

    def age(self, seconds: float, now_ns: int, ended: bool = False) -> list[Cascade]:
        """Note that more `seconds` have been watched. Returns the cascades that are over."""
        self._watched = min(self._watched + seconds, HOUR)
        for pool in self._pools.values():
            pool.rates.watch(seconds)
            for pick in list(pool.picks):
                if pick.time_ns < now_ns - self._hold_ns and pick.id not in pool.counted:
                    pool.counted[pick.id] = None
                    pool.rates.count(self._site_of(pick.channel))
                if abs(now_ns - pick.time_ns) > self._keep_ns:
                    self._remove(pick.id)
        clusters, self._clusters, over = self._clusters, [], []
        for cluster in clusters:
            is_quiet, cluster.aged_edits = cluster.edits == cluster.aged_edits, cluster.edits
            if cluster.edits and (is_quiet or len(cluster.members) <= RULES.many_members):
                cluster.describe()
            if not (ended or self._is_over(cluster, now_ns)):
                self._clusters.append(cluster)
                continue
            if cluster.edits:
                cluster.describe()
            over += [replace(cluster.described, is_over=True)] if cluster.described else []
            for pick_id in cluster.ids:
                if self._homes.get(pick_id) is cluster:
                    self._remove(pick_id)
        return over

    def restored(self) -> None:
        for cluster in self._clusters:
            cluster.pulses = sum(map(_is_pulse, cluster.members.values()))
        self._homes = {
            each: cluster for cluster in self._clusters for each in cluster.ids if self.has(each)
        }

    def _place(self, pick: Pick, leader_id: str, criteria: Criteria) -> None:
        self._picks[pick.id], region = pick, self._region(pick)
        if leader_id in self._picks:
            self._roots[pick.id] = self._roots.get(leader_id, leader_id)
            cluster = self._homes.get(leader_id)
        else:
            cluster = self._fitting(pick, region, criteria.widest_ns)
        if cluster:
            self._admit(cluster, pick)
        else:
            insort(self._pool(region).picks, pick, key=_by_time)
            self._try_to_open(pick, region, criteria)

    def _fitting(self, pick: Pick, region: int, widest_ns: float) -> Cluster | None:
        """The newest cluster that a pick continues, with a new station or a later phase."""
        (before_ns, after_ns), time_ns = self._reach(region), pick.time_ns
        for cluster in reversed(self._clusters):
            first_ns, members = cluster.first_ns, cluster.members
            if cluster.region != region or not members:
                continue
            if abs(time_ns - first_ns) > self._settle_ns and 2 * cluster.pulses > len(members):
                continue
            if member := members.get(self._site_of(pick.channel)):
                # Slower phases fall further behind, the further the front has come.
                echo_ns = self._hold_ns + member.time_ns - first_ns
                if -before_ns <= time_ns - member.time_ns <= echo_ns:
                    return cluster
            elif (
                first_ns - before_ns
                <= time_ns
                <= min(cluster.last_ns + after_ns, first_ns + widest_ns)
            ):
                return cluster
        return None

    def _try_to_open(self, pick: Pick, region: int, criteria: Criteria) -> None:
        pool, fewest, basis, core = self._pool(region), criteria.fewest, "graph", [pick]
        if root := self._roots.get(pick.id):
            core = [each for each in pool.picks if self._roots.get(each.id, each.id) == root]
        if len({self._site_of(each.channel) for each in core}) < max(fewest, 2):
            widest_ns = min(criteria.widest_ns, self._settle_ns if _are_brief([pick]) else math.inf)
            chance, core = self._rarest(pick, region, fewest, widest_ns)
            share = max(self._live[region], 1) / max(self.live_stations, 1)
            if fewest > 1 and chance > share * criteria.chance_per_hour:
                return
            basis = "coincidence"
        cluster = Cluster(f"cluster {pick.id}", region, basis, fewest, pick.time_ns, pick.time_ns)
        self._clusters.append(cluster)
        times_ns = [each.time_ns for each in core]
        before_ns, after_ns = (0, 0) if _are_brief(core) else self._reach(region)
        for member in pool.between(min(times_ns) - before_ns, max(times_ns) + after_ns):
            pool.remove(member)
            self._admit(cluster, member)

    def _rarest(
        self, pick: Pick, region: int, fewest: int, widest_ns: float
    ) -> tuple[float, list[Pick]]:
        """The least likely coincidence around a pick, and how often an hour chance brings one."""
        pool, stations = self._pool(region), self._live[region]
        typical = pool.rates.typical(stations)
        resolution = max(self._settings.same_instant, self._settings.settle / 10)
        chosen: dict[str, Pick] = {}
        first = last = pick.time_ns
        log_rates, best, size = 0.0, math.inf, 0
        for near in islice(pool.nearest(pick), RULES.neighbours):
            if (station := self._site_of(near.channel)) in chosen:
                continue
            if max(first - near.time_ns, near.time_ns - last) > self._max_gap_ns:
                break
            first, last = min(first, near.time_ns), max(last, near.time_ns)
            if last - first > widest_ns:
                break
            chosen[station] = near
            k = len(chosen)
            ways = (stations - k + 1) / k if k <= stations else 1  # C(N, k) over C(N, k - 1)
            log_rates += math.log(ways * pool.rates.at(station, typical))
            if k >= fewest:
                width = max((last - first) / NS_PER_SECOND, resolution)
                if (chance := math.log(k) + (k - 1) * math.log(width) + log_rates) < best:
                    best, size = chance, k
        return HOUR * math.exp(min(best, 0.0)) if size else math.inf, list(chosen.values())[:size]

    def _reach(self, region: int) -> tuple[int, int]:
        """How long before and after its members a cluster takes in other stations' picks."""
        stations = max(self._live[region], 1)
        wait_ns = NS_PER_SECOND / (stations * self._pool(region).rates.typical(stations))
        before_ns = min(RULES.false_before * wait_ns, self._hold_ns)
        after_ns = min(max(RULES.false_after * wait_ns, self._settle_ns), self._max_gap_ns)
        return round(before_ns), round(after_ns)

    def _is_over(self, cluster: Cluster, now_ns: int) -> bool:
        length_ns = cluster.last_ns - cluster.first_ns
        return (
            abs(now_ns - cluster.last_ns) > self._keep_ns + length_ns
            or length_ns > RULES.longest * self._max_gap_ns
        )

    def _admit(self, cluster: Cluster, pick: Pick) -> None:
        """Another component or a later phase of a station leaves the members as they are."""
        self._picks[pick.id], self._homes[pick.id] = pick, cluster
        cluster.ids.append(pick.id)
        member = cluster.members.get(station := self._site_of(pick.channel))
        if member is None or pick.time_ns < member.time_ns:
            cluster.set_member(station, pick)
            cluster.first_ns = min(cluster.first_ns, pick.time_ns)
            cluster.last_ns = max(cluster.last_ns, pick.time_ns)

    def _retime(self, pick: Pick) -> None:
        cluster, root = self._homes.get(pick.id), self._roots.get(pick.id)
        self._remove(pick.id)
        self._picks[pick.id] = pick
        self._roots |= {pick.id: root} if root else {}
        if cluster:
            self._admit(cluster, pick)
        else:
            insort(self._pool(self._region(pick)).picks, pick, key=_by_time)

    def _remove(self, pick_id: str) -> None:
        if (pick := self._picks.pop(pick_id, None)) is None:
            return
        self._roots.pop(pick_id, None)
        if (cluster := self._homes.pop(pick_id, None)) is None:
            self._pool(self._region(pick)).remove(pick)
        elif cluster.members.get(station := self._site_of(pick.channel)) == pick:
            cluster.set_member(station, None)

    def _region(self, pick: Pick) -> int:
        return self._regions.get(self._site_of(pick.channel), REST)

    def _pool(self, region: int) -> Pool:
        if region not in self._pools:
            self._pools[region] = Pool(FalseRates(self._settings.strays_per_hour / HOUR))
            self._pools[region].rates.watch(self._watched)
        return self._pools[region]


def _are_brief(picks: Collection[Pick]) -> bool:
    """Pulses have no coda and can come close on each other's heels, so they are soon over."""
    return 2 * sum(map(_is_pulse, picks)) > len(picks)


def _is_pulse(pick: Pick) -> bool:
    return pick.what == "pulse"


def _find_regions(graph: GraphFile, fewest: int, site_of: Callable[[str], str]) -> dict[str, int]:
    """The region of each station that is not in `REST`. A region has at least `fewest`."""
    if len(set(map(site_of, graph.channels))) <= RULES.one_region:
        return {}
    ends = [site_of(channel) for edge in graph.likely_edges() for channel in edge]
    names, places = np.unique(ends, return_inverse=True)
    links = coo_array((np.ones(len(ends) // 2), (places[::2], places[1::2])), (len(names),) * 2)
    parts = connected_components(links, directed=False)[1]
    sizes = np.bincount(parts)[parts]
    pairs = zip(names[sizes >= fewest].tolist(), parts[sizes >= fewest].tolist(), strict=True)
    return {station: REST + 1 + part for station, part in pairs}
