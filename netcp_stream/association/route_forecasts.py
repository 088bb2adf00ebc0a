"""The routes' expected arrivals, put in terms of channels, picks and nanoseconds."""

from __future__ import annotations

import math
from bisect import bisect_left
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from netcp_core.routes.amplitudes import Members, Terms, expected_levels
from netcp_core.routes.forecast import timely_within
from netcp_core.routes.table import UNKNOWN
from netcp_stream.association.values import Forecast, Level, Network
from netcp_stream.graph.routes import level_of
from netcp_stream.pick import DIRECTIONS, Pick

if TYPE_CHECKING:
    from netcp_core.routes.associator import Associator, Cascade
    from netcp_core.routes.table import Records
    from netcp_stream.association.route_table import RouteTable
    from netcp_stream.presets import Preset

_RARE_STOP = 0.01  # of the odds of its route's likeliest: it is not named as the `via`


class Whence(NamedTuple):
    """A cascade, or the event that it is a part of."""

    key: str
    leader: Pick
    is_located: bool  # whether that event's source has borne the forecasts out


@dataclass(frozen=True)
class Forecaster:
    """`picks` are by the associator's number."""

    preset: Preset
    table: RouteTable
    associator: Associator
    terms: Terms
    picks: Mapping[int, Pick]

    def forecasts(
        self,
        cascade: Cascade,
        whence: Whence,
        arrivals: Records,
        scores: Records,
        network: Network,
    ) -> Iterator[Forecast]:
        """One for each of a cascade's arrivals."""
        routes, tick_ns, leader = self.associator.routes, self.preset.tick_ns, whence.leader
        since_ns = network.now_ns - round(self.associator.timing.delay * tick_ns)
        kinds, (times, passed) = [*routes.kinds, None], self._path(cascade)
        began = leader.channel, leader.time_ns, leader.known_ns or leader.time_ns
        rows, levels = self.table.rows_by_site[arrivals["channel"]], self._levels(cascade, arrivals)
        columns = (each.tolist() for each in (rows, arrivals["kind"], arrivals["time"], scores))
        for level, row, kind, time, score in zip(levels, *columns, strict=True):
            probability, timely, low, high, horizon, opens = score
            earlier = reversed(passed[: bisect_left(times, time)])
            via = next((network.names[other] for other in earlier if other != row), leader.channel)
            details = {"timely": round(timely, 4)}
            if label := kinds[kind]:
                details["direction" if label in DIRECTIONS else "phase"] = label
            time_ns, low_ns, high_ns = (round(each * tick_ns) for each in (time, low, high))
            slack_ns = round(timely_within(routes.spread, horizon) * tick_ns)
            when = time_ns, low_ns, high_ns, since_ns, slack_ns
            seconds = round(horizon * self.preset.tick, 3)
            fields = row, whence.key, seconds, probability, opens, *when, *began, via
            yield Forecast(*fields, level, details, whence.is_located)

    def members(self, cascade: Cascade) -> Members:
        """A site's second sensor has a scale of its own, so it has no say."""
        places, table = cascade.posterior.members, self.table
        picks = [self.picks.get(number) for number in cascade.members.tolist()]
        levels = np.array(
            [level_of(it.amplitude) if it and table.leads_site(it) else math.nan for it in picks]
        )
        clipped, known = np.array([bool(it and it.clipped) for it in picks], bool), levels == levels
        return Members(places[known], levels[known], clipped[known])

    def _levels(self, cascade: Cascade, arrivals: Records) -> list[Level | None]:
        members = self.members(cascade)
        if not len(members.place):
            return [None] * len(arrivals)
        belief = cascade.hypotheses, cascade.posterior.weight
        means, spreads = expected_levels(
            self.associator.arrays, self.terms, *belief, members, arrivals
        )
        pairs = zip(means.tolist(), spreads.tolist(), strict=True)
        return [Level(mean, spread) if spread > 0 else None for mean, spread in pairs]

    def _path(self, cascade: Cascade) -> tuple[list[float], list[int]]:
        """When the cascade should reach each row on its likeliest route, and the rows, in order."""
        stops = self.associator.routes.of(cascade.hypotheses.route[0])
        lags, odds, rows = stops["lag"], stops["odds"], self.table.rows_by_site[stops["channel"]]
        usual = np.flatnonzero((odds > _RARE_STOP * odds.max()) & (rows != UNKNOWN))
        order = usual[lags[usual].argsort(kind="stable")]
        return (cascade.hypotheses.start[0] + lags[order]).tolist(), rows[order].tolist()
