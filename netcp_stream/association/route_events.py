"""Which of the routes' cascades are sure enough to be events, and what picks those have."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from netcp_core.routes.grid import PHASES
from netcp_core.routes.table import ONSET, UNKNOWN
from netcp_stream.association.values import Cascade, in_order
from netcp_stream.pick import Pick

if TYPE_CHECKING:
    from netcp_core.routes import associator as core
    from netcp_stream.association.route_table import RouteTable

Arrivals = list[tuple[Pick, str | None]]  # in time order, each with the kind that it should be


@dataclass(frozen=True)
class EventRules:
    """The log odds at which a cascade is sure enough to be an event."""

    sure_if_learned: float = 3.0
    # False picks come in bunches, and a grid can fit almost any few, so it is asked for more.
    sure_on_grid: float = 7.0
    for_the_sites: float = 2.6  # times their log, if that is more: each brings more bunches
    for_a_pair: float = 2.0  # more for each station's second pick, which a grid can call S


RULES = EventRules()


def key_of(number: int) -> str:
    return f"route {number}"


@dataclass(frozen=True)
class Describer:
    """`picks` are by the associator's number. An event needs `fewest` stations."""

    table: RouteTable
    associator: core.Associator
    picks: Mapping[int, Pick]

    def is_sure(self, cascade: core.Cascade, fewest: int) -> bool:
        is_learned, sites = self.table.is_learned(cascade), len(self.table.sites)
        on_grid = max(RULES.sure_on_grid, RULES.for_the_sites * math.log(sites))
        spare = cascade.posterior.log_odds - (RULES.sure_if_learned if is_learned else on_grid)
        if spare < 0 or len(cascade.posterior.members) < fewest:
            return False
        picks = [pick for pick, _ in self._arrivals(cascade)]
        pairs = len(picks) - self._stations(picks)
        is_unaided = self._stations([pick for pick in picks if not pick.is_weak]) >= fewest
        return is_unaided and (is_learned or spare >= RULES.for_a_pair * pairs)

    def describe(self, cascade: core.Cascade, fewest: int, is_over: bool = False) -> Cascade | None:
        arrivals = self._arrivals(cascade)
        if self._stations([pick for pick, _ in arrivals]) < fewest:
            return None
        near, arrivals = self._on_grid(cascade, arrivals)
        picks = tuple(
            pick._replace(phase=kind) if kind in PHASES and not pick.phase else pick
            for pick, kind in arrivals
        )
        route = int(cascade.hypotheses.route[0])
        return Cascade(key_of(cascade.number), "route", picks, is_over, route=route, near=near)

    def _stations(self, picks: Sequence[Pick]) -> int:
        return len({self.table.listing.site_of(pick.channel) for pick in picks})

    def _arrivals(self, cascade: core.Cascade) -> Arrivals:
        routes = self.associator.routes
        stops, kinds = cascade.hypotheses.stop[0, cascade.posterior.members], [*routes.kinds, None]
        numbers = np.where(stops == UNKNOWN, UNKNOWN, routes.stops["kind"][stops]).tolist()
        picks = map(self.picks.get, cascade.members.tolist())
        arrivals = [(pick, kinds[k]) for pick, k in zip(picks, numbers, strict=True) if pick]
        return sorted(arrivals, key=lambda arrival: in_order(arrival[0]))

    def _on_grid(
        self, cascade: core.Cascade, arrivals: Arrivals
    ) -> tuple[tuple[float, float, float] | None, Arrivals]:
        """Its rough place if the positions can tell, and its arrivals with the phases that fit."""
        table = self.table
        if not (locator := table.locator):
            return None, arrivals
        numbered = {name: k for k, name in enumerate(PHASES)}
        nodes, weight = cascade.hypotheses.route - table.learned, cascade.posterior.weight
        if nodes[0] >= 0:
            phases = [numbered.get(kind or "", UNKNOWN) for _, kind in arrivals]
            nodes, weight = nodes[nodes >= 0], weight[nodes >= 0]
        else:
            marks = [table.onset(it, numbered.get(it.phase or "", UNKNOWN)) for it, _ in arrivals]
            if not (found := locator.search(np.array(marks, ONSET), self.associator.channels)):
                return None, arrivals
            nodes, weight, phases = *found[:2], found[2].tolist()
        named = [*PHASES, None]
        phased = [(pick, named[k]) for (pick, _), k in zip(arrivals, phases, strict=True)]
        if len({table.site_of(pick.channel) for pick, phase in phased if phase}) < 3:
            return None, arrivals
        return tuple((weight @ locator.grid.nodes[nodes] / weight.sum()).tolist()), phased
