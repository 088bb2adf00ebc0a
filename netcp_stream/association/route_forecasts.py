"""The routes' expected arrivals, put in terms of channels, picks and nanoseconds."""

from __future__ import annotations

import math
from bisect import bisect_left
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from netcp_core.routes.amplitudes import Members, Terms, expected_levels
from netcp_core.routes.forecast import timely_within
from netcp_core.routes.table import UNKNOWN
from netcp_stream.association.route_events import key_of
from netcp_stream.association.values import Forecast, Level, Network, in_order
from netcp_stream.graph.routes import level_of
from netcp_stream.pick import DIRECTIONS, Pick

if TYPE_CHECKING:
    from netcp_core.routes.associator import Associator, Cascade
    from netcp_core.routes.table import Records
    from netcp_stream.association.origins import Origins
    from netcp_stream.association.route_table import RouteTable
    from netcp_stream.presets import Preset

# Its place among the records, its row, kind and time, and its WARNING_SCORE.
_Arrival = tuple[int, int, int, float, tuple[Any, ...]]

_RARE_STOP = 0.01  # of the odds of its route's likeliest: it is not named as the `via`


@dataclass(frozen=True)
class Forecaster:
    """`picks` are by the associator's number."""

    preset: Preset
    table: RouteTable
    associator: Associator
    terms: Terms
    picks: Mapping[int, Pick]
    origins: Origins

    def forecasts(self, arrivals: Records, scores: Records, network: Network) -> list[Forecast]:
        """For the arrivals that could open a warning, or revise one."""
        table, least = self.table, self.preset.network.faded_probability
        columns = table.rows_by_site[arrivals["channel"]], arrivals["cascade"], arrivals["kind"]
        listed = [each.tolist() for each in (*columns, arrivals["time"], scores)]
        wanted: dict[int, list[_Arrival]] = {}  # by cascade
        for place, (row, number, kind, time, score) in enumerate(zip(*listed, strict=True)):
            probability, opens = score[0], score[-1]
            is_of_use = row != UNKNOWN and (opens or network.is_warned(network.names[row]))
            if is_of_use and probability >= least and network.linked[row] and table.covers[row]:
                wanted.setdefault(number, []).append((place, row, kind, time, score))
        forecasts: list[Forecast] = []
        for cascade in self.associator.state.cascades:
            if own := wanted.get(cascade.number):
                levels = self._levels(cascade, arrivals, [place for place, *_ in own])
                forecasts += self._of(cascade, own, levels, network)
        return forecasts

    def judge_of(self, cascade: Cascade) -> str | None:
        """The key of the event whose source must bear out its forecasts, if one must."""
        if not self.table.locator:
            return None
        return self.origins.judge_of(key_of(cascade.number), self._picks_of(cascade))

    def vet(self, now: float, cascade: Cascade, arrivals: Records) -> Records:
        """Those that its judge's source has yet to bring, at the times that it will."""
        if not (len(arrivals) and (judge := self.judge_of(cascade))):
            return arrivals
        onsets = self.table.as_onsets(arrivals, [*self.associator.routes.kinds])
        arrivals["time"] = self.origins.due(judge, onsets)
        return arrivals[arrivals["time"] > now]

    def _picks_of(self, cascade: Cascade) -> Iterator[Pick]:
        yield from filter(None, map(self.picks.get, cascade.members.tolist()))

    def _of(
        self,
        cascade: Cascade,
        arrivals: list[_Arrival],
        levels: list[Level | None],
        network: Network,
    ) -> Iterator[Forecast]:
        if judge := self.judge_of(cascade):
            leader = self.origins.first_pick(judge)
        else:
            leader = min(self._picks_of(cascade), key=in_order, default=None)
        if not leader:
            return
        routes, tick, tick_ns = self.associator.routes, self.preset.tick, self.preset.tick_ns
        since_ns = network.now_ns - round(self.associator.timing.delay * tick_ns)
        kinds, (times, passed) = [*routes.kinds, None], self._path(cascade)
        began = leader.channel, leader.time_ns, leader.known_ns or leader.time_ns
        key = judge or key_of(cascade.number)
        for level, (_, row, kind, time, score) in zip(levels, arrivals, strict=True):
            probability, timely, low, high, horizon, opens = score
            before = bisect_left(times, time)
            while before and passed[before - 1] == row:
                before -= 1
            via = network.names[passed[before - 1]] if before else leader.channel
            details = {"timely": round(timely, 4)}
            if label := kinds[kind]:
                details["direction" if label in DIRECTIONS else "phase"] = label
            when = round(time * tick_ns), round(low * tick_ns), round(high * tick_ns), since_ns
            slack_ns = round(timely_within(routes.spread, horizon) * tick_ns)
            said = row, key, round(horizon * tick, 3), probability, opens
            yield Forecast(*said, *when, slack_ns, *began, via, level, details, bool(judge))

    def members(self, cascade: Cascade) -> Members:
        """A site's second sensor has a scale of its own, so it has no say."""
        places, table = cascade.posterior.members, self.table
        picks = [self.picks.get(number) for number in cascade.members.tolist()]
        levels = np.array(
            [level_of(it.amplitude) if it and table.leads_site(it) else math.nan for it in picks]
        )
        clipped, known = np.array([bool(it and it.clipped) for it in picks], bool), levels == levels
        return Members(places[known], levels[known], clipped[known])

    def _levels(self, cascade: Cascade, arrivals: Records, places: list[int]) -> list[Level | None]:
        is_measured = any(pick.amplitude for pick in self._picks_of(cascade))
        if not (is_measured and len((members := self.members(cascade)).place)):
            return [None] * len(places)
        belief = cascade.hypotheses, cascade.posterior.weight
        means, spreads = expected_levels(
            self.associator.arrays, self.terms, *belief, members, arrivals.take(places)
        )
        pairs = zip(means.tolist(), spreads.tolist(), strict=True)
        return [Level(mean, spread) if spread > 0 else None for mean, spread in pairs]

    def _path(self, cascade: Cascade) -> tuple[list[float], list[int]]:
        """When the cascade should reach each row on its likeliest route, and the rows, in order."""
        stops = self.associator.routes.of(cascade.hypotheses.route[0])
        lags, odds, rows = stops["lag"], stops["odds"], self.table.rows_by_site[stops["channel"]]
        usual = ((odds > _RARE_STOP * odds[odds.argmax()]) & (rows != UNKNOWN)).nonzero()[0]
        order = usual[lags[usual].argsort(kind="stable")]
        return (cascade.hypotheses.start[0] + lags[order]).tolist(), rows[order].tolist()
