"""Runs the associators on each hop's picks, and chooses among what they return.

A glitch's picks belong to nothing else. Routes have the first look at the rest, and forecast for
the channels that they stop at. Edges forecast for the others. Coincidence is given the picks that
routes leave, and gives them up if a route claims them later.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from netcp_stream.association.coincidence import CoincidenceAssociator, Criteria
from netcp_stream.association.common_mode import CommonMode
from netcp_stream.association.edges import EdgeAssociator
from netcp_stream.association.route_table import RouteTable, sites_for
from netcp_stream.association.routes import RouteAssociator
from netcp_stream.association.values import Association, Cascade, Hazards, Network, in_order
from netcp_stream.packet import NS_PER_SECOND
from netcp_stream.pick import Pick
from netcp_stream.snapshots import Kept, Part

if TYPE_CHECKING:
    from netcp_core import Window
    from netcp_core.arrays import Indices
    from netcp_stream.channels.stations import Place
    from netcp_stream.channels.velocity import Layer
    from netcp_stream.graph.file import GraphFile
    from netcp_stream.presets import Preset


@dataclass(frozen=True)
class ChoiceRules:
    # The share of the chance events that coincidence is allowed once routes have had the first
    # look, and once a grid has, so that what is left has failed a check of its travel times.
    after_routes: float = 0.1
    after_grid: float = 0.001
    far_back: int = 5  # windows: if time steps back further, every cascade is simply over


RULES = ChoiceRules()


def choose(
    table: RouteTable | None, by_routes: Association, by_edges: Association, others: list[Cascade]
) -> Association:
    """One forecast for each channel, and every cascade. No two of those share their picks."""
    if not table:
        return by_edges._replace(cascades=others, is_afresh=by_routes.is_afresh)
    uncovered = [each for each in by_edges.forecasts if not table.covers[each.row]]
    chances = by_routes.chances
    if chances is not None and by_edges.chances is not None:
        chances = np.maximum(chances, by_edges.chances * table.is_young)
        chances = np.where(table.covers, chances, by_edges.chances)
    causes = {
        pick_id: {*by_routes.causes.get(pick_id, ()), *by_edges.causes.get(pick_id, ())}
        for pick_id in (*by_routes.causes, *by_edges.causes)
    }
    cascades, forecasts = [*by_routes.cascades, *others], [*by_routes.forecasts, *uncovered]
    return Association(
        cascades, forecasts, by_edges.links, causes, (), chances, by_routes.is_afresh
    )


class Associators(Part):
    _glitches: Kept[CommonMode]
    _routes: Kept[RouteAssociator]
    _edges: Kept[EdgeAssociator]
    _coincidence: Kept[CoincidenceAssociator]
    _waiting: Kept[dict[str, Pick]]  # by id, for a route to claim them
    _aged_ns: Kept[int | None]

    def __init__(
        self,
        preset: Preset,
        stations: Mapping[str, Place],
        graph: GraphFile | None,
        velocity: Sequence[Layer] = (),
    ) -> None:
        self._preset, self._stations, self._velocity = preset, stations, velocity
        self.site_of = sites_for(preset, stations, graph).site_of
        self._settle_ns = round(preset.network.settle * NS_PER_SECOND)
        self._window_ns = round(preset.window * NS_PER_SECOND)
        self._glitches, self._routes = CommonMode(preset, self.site_of), RouteAssociator(preset)
        self._edges = EdgeAssociator(preset, lambda ns: self._glitches.at(ns) is not None)
        self._coincidence = CoincidenceAssociator(preset, self.site_of)
        self._waiting, self._aged_ns = {}, None
        self._names: list[str] = []  # by row
        self._is_live = np.zeros(0, bool)
        self.set_graph(graph)

    def set_graph(self, graph: GraphFile | None) -> None:
        self.graph = graph
        self._edges.set_graph(graph)
        if graph:
            self._coincidence.set_graph(graph)
        table = RouteTable(self._preset, graph, self._stations, self._velocity)
        for row, name in enumerate(self._names):
            table.place(row, name)
        self._routes.use(table or None)

    def join(self, row: int, name: str) -> None:
        """A row has begun, or begun again, as this channel."""
        if row < len(self._is_live) and self._is_live[row]:
            self._is_live[row] = False
            self._coincidence.set_live(self._names[row], False)
        self._names[row : row + 1] = [name]
        if self._routes.table:
            self._routes.table.place(row, name)

    def restored(self) -> None:
        if self.graph:
            self._coincidence.set_graph(self.graph)

    @property
    def can_lift(self) -> bool:
        return self._routes.table is not None

    def hazards(self, weak: Mapping[int, list[Pick]], heads: Indices) -> Hazards:
        """For the window's next sweep, so that it can believe a weak pick where one is due."""
        return self._routes.hazards(weak, heads)

    def update(
        self, window: Window, picks: Sequence[Pick], network: Network, is_hop: bool
    ) -> Association:
        """Call after each sweep, with the picks whose alerts it has raised or revised."""
        picks = [*self._disowned(network.now_ns), *picks]
        over, table = self._age(network.now_ns), self._routes.table
        if is_hop or not all(map(self._is_on_live_row, picks)):
            self._count_live(network)
        picks = self._less_glitches(sorted(picks, key=in_order))
        by_routes = self._routes.update(picks, network, self._fewest)
        by_edges = self._edges.link(window, picks, network)
        if not (table and table.suffices):
            forecasts, chances = self._edges.forecast(window, network, is_hop)
            by_edges = by_edges._replace(forecasts=forecasts, chances=chances)
        if table and is_hop:
            by_routes = by_routes._replace(chances=self._routes.chances())
        by_chance = self._by_coincidence(picks, by_routes, by_edges, network.now_ns)
        others = [*over, *self._glitches.cascades(), *by_chance]
        return choose(table, by_routes, by_edges, others)._replace(picks=picks)

    def end(self, now_ns: int) -> Association:
        """No more is coming, so every cascade is over."""
        by_routes = Association(self._routes.end(self._fewest))
        self._by_coincidence((), by_routes, Association(), now_ns, waits=False)
        return Association([*by_routes.cascades, *self._age(now_ns, ended=True)])

    @property
    def _fewest(self) -> int:
        """The stations that an event needs."""
        return min(self._preset.network.min_stations, max(2, self._coincidence.live_stations))

    def _disowned(self, now_ns: int) -> list[Pick]:
        """If time has been voted back a little, the picks of the clocks that had led it astray.

        Their cascades would otherwise take in the true picks, once time had come to them again.
        """
        back_ns = (self._aged_ns or now_ns) - now_ns
        if not self._window_ns // 2 < back_ns < RULES.far_back * self._window_ns:
            return []
        ahead = (pick for pick in self._edges.recent() if pick.time_ns - now_ns > back_ns / 2)
        return [pick._replace(retracted=True) for pick in ahead]

    def _less_glitches(self, picks: list[Pick]) -> list[Pick]:
        """The picks, and any older ones that they show to be a glitch's, with those retracted."""
        if not picks:
            return picks
        # A station that sends onsets is not live until its first, but it is known if it is listed.
        listed = len(self._routes.table.sites) if self._routes.table else 0
        fewest = max(self._fewest, min(self._preset.network.min_stations, listed), 2)
        majority = max(self._coincidence.live_stations // 2 + 1, fewest)
        # Slow channels often change in one sample, and where routes are learned they say if so.
        is_ordinary = not self._preset.network.same_instant and self._routes.table
        suspects = [pick for pick in picks if pick.what == "spike"] if is_ordinary else picks
        glitched = self._glitches.take(picks, suspects, majority)
        marked = {pick.id: pick._replace(retracted=True) for pick in glitched}
        return list(({pick.id: pick for pick in picks} | marked).values())

    def _by_coincidence(
        self,
        picks: Sequence[Pick],
        by_routes: Association,
        by_edges: Association,
        now_ns: int,
        waits: bool = True,
    ) -> list[Cascade]:
        """A pick waits for routes to claim it, and is left out if it is weak or in their coda."""
        coincidence, table, settings = self._coincidence, self._routes.table, self._preset.network
        if not (picks or by_routes.claimed or self._waiting):
            return coincidence.cascades()
        withdrawn = [*(pick.id for pick in picks if pick.is_void), *by_routes.claimed]
        if by_routes.claimed:
            withdrawn += _superseded(coincidence.cascades(), by_routes.cascades)
        ready = [pick for pick in picks if not pick.is_void]
        if table:
            self._waiting |= {pick.id: pick for pick in ready if not coincidence.has(pick.id)}
            ready = [pick for pick in ready if coincidence.has(pick.id)]
            ready = [pick for pick in ready if pick.id not in by_routes.claimed]
        for pick_id in withdrawn:
            self._waiting.pop(pick_id, None)
        for pick in list(self._waiting.values()):
            if not (table and waits) or abs(now_ns - (pick.known_ns or 0)) >= self._settle_ns:
                del self._waiting[pick.id]
                if not (pick.is_weak or self._is_coda(pick, by_routes.cascades)):
                    ready.append(pick)
        leaders = {
            pick.id: link.leader_id
            for pick, link in (() if table else by_edges.links)
            if link and link.leader_id and link.total >= settings.lead_lag_probability
        }
        crossing = table.crossing() if table and ready else None
        share = RULES.after_grid if crossing else RULES.after_routes if table else 1.0
        widest_ns = (crossing or math.inf) * NS_PER_SECOND
        criteria = Criteria(self._fewest, share * settings.chance_events_per_hour, widest_ns)
        return coincidence.update(ready, withdrawn, leaders, criteria)

    def _is_coda(self, pick: Pick, cascades: Sequence[Cascade]) -> bool:
        """Whether it came while one of these was passing over its station."""
        station = self.site_of(pick.channel)
        return any(
            each.picks[0].time_ns <= pick.time_ns <= each.picks[-1].time_ns + self._settle_ns
            and any(self.site_of(other.channel) == station for other in each.picks)
            for each in cascades
        )

    def _is_on_live_row(self, pick: Pick) -> bool:
        return pick.row < len(self._is_live) and bool(self._is_live[pick.row])

    def _count_live(self, network: Network) -> None:
        oldest = (network.now_ns - self._window_ns) // self._preset.tick_ns
        is_live: NDArray[np.bool_] = network.linked & (network.head > oldest)
        if len(was_live := self._is_live) < len(is_live):
            was_live = np.pad(was_live, (0, len(is_live) - len(was_live)))
        for row in (is_live != was_live).nonzero()[0].tolist():
            self._coincidence.set_live(self._names[row], bool(is_live[row]))
        self._is_live = is_live

    def _age(self, now_ns: int, ended: bool = False) -> list[Cascade]:
        """Forget what has left the window, once in a while. Returns the cascades that are over."""
        if self._aged_ns is None:
            self._aged_ns = now_ns
        if abs(elapsed_ns := now_ns - self._aged_ns) < self._settle_ns and not ended:
            return []
        self._aged_ns = now_ns
        self._edges.age(now_ns)
        # Time that passed with no data says nothing about how quiet the stations are.
        seconds = min(max(elapsed_ns, 0), self._window_ns) / NS_PER_SECOND
        return self._glitches.age(now_ns, ended) + self._coincidence.age(seconds, now_ns, ended)


def _superseded(by_chance: Sequence[Cascade], by_routes: Sequence[Cascade]) -> list[str]:
    """The picks of each coincidence that is mostly a route's cascade."""
    claimed = {pick.id for cascade in by_routes for pick in cascade.picks} if by_chance else set()
    return [
        pick.id
        for cascade in by_chance
        if 2 * sum(pick.id in claimed for pick in cascade.picks) > len(cascade.picks)
        for pick in cascade.picks
    ]
