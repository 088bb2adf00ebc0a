"""Association along routes: learned ones, and those that the stations' positions imply.

`netcp_core.routes` does the inference, in ticks and numbered sites. This gives it the picks and
the time, and follows its cascades. `route_events` and `route_forecasts` describe those.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from netcp_core.routes import associator as core
from netcp_core.routes.amplitudes import learn_terms
from netcp_core.routes.forecast import forecast
from netcp_core.routes.hazard import added_rate, cascades_due
from netcp_core.routes.table import UNKNOWN
from netcp_core.routes.tuning import FORECAST
from netcp_stream.association.origins import Origins
from netcp_stream.association.route_events import Describer, key_of
from netcp_stream.association.route_forecasts import Forecaster
from netcp_stream.association.route_state import Saved
from netcp_stream.association.route_table import RouteTable
from netcp_stream.association.values import (
    Association,
    Cascade,
    Forecast,
    Hazards,
    Network,
    is_stale,
)
from netcp_stream.detectors.batch import tick_of
from netcp_stream.graph.routes import level_of, usual_delay
from netcp_stream.pick import Pick
from netcp_stream.snapshots import Kept, Part

if TYPE_CHECKING:
    from netcp_core.arrays import Floats, Indices
    from netcp_stream.presets import Preset


@dataclass(frozen=True)
class RouteRules:
    delays_kept: int = 32  # picks, from which their usual delay is learned
    # Forecasts for more channels than this, or from more picks, are not made again at each pick,
    # which would cost the square of a cascade's size, but as often as in silence.
    many_forecasts: int = 128
    many_picks: int = 512
    # Silence makes no arrival likelier, so while none is likely it is weighed this much less often.
    in_a_lull: float = 3.0


RULES = RouteRules()


@dataclass(slots=True)
class _Event:
    """A cascade that has been sure enough, as it was last described."""

    members: list[int] = field(default_factory=list)  # the core's numbers for its picks
    edits: int = 0
    edited: float = 0.0
    described: Cascade | None = None


class RouteAssociator(Part):
    """It does nothing until it has a `table`."""

    _saved: Kept[Saved]
    _origins: Kept[Origins]
    _picks: Kept[dict[int, Pick]]  # by the core's number
    _events: Kept[dict[int, _Event]]  # by the cascade's number
    _is_afresh: Kept[bool]  # whether it has begun again since the last update
    _delays: Kept[list[float]]  # ticks from the latest picks' onsets to their alerts
    _looked: Kept[float]  # the tick of the last update
    _crowded: Kept[float]  # the tick of the last forecast, if it was for many channels
    _is_lull: Kept[bool]  # whether it found nothing to warn of, now or later
    _chances: Kept[dict[int, float]]  # by site, where a cascade then threatened it
    # Inference is dear, so a row's hazards stand until its weak picks or their cascades change.
    _grounds: Kept[dict[int, list[int]]]
    _hazards: Kept[Hazards]

    def __init__(self, preset: Preset) -> None:
        self._preset, self._tick_ns, self._saved = preset, preset.tick_ns, Saved()
        self._picks, self._events, self._delays, self._looked, self._chances = {}, {}, [], 0.0, {}
        self._grounds, self._hazards, self._is_afresh = {}, {}, False
        self._origins, self._crowded, self._is_lull = Origins(preset), 0.0, False
        self._numbers: dict[str, int] = {}  # by a pick's id
        self.table: RouteTable | None = None

    def use(self, table: RouteTable | None) -> None:
        """Go on from the saved state if it is of this table, and else from the recent picks."""
        self.table = table
        if not table:
            self._saved.live = None
            self._origins.clear()
            return
        if table.locator:
            self._origins.use(table, table.locator)
        patience = self._preset.ticks(self._preset.window)
        self._core, self._terms, is_same = self._saved.carry_over(table, patience)
        self._retime()
        routes = self._core.routes
        rates = np.r_[routes.onset_rate, self._preset.background_rate]  # the last is for UNKNOWN
        self._unprompted = -np.expm1(-rates * table.timing.horizon)
        if is_same:
            self._numbers = {pick.id: number for number, pick in self._picks.items()}
            return
        recent, self._is_afresh = list(self._picks.values()), True
        self._picks, self._numbers, self._events, self._chances = {}, {}, {}, {}
        self._origins.clear()
        for pick in recent:
            self._add(table, pick)

    def restored(self) -> None:
        if self.table and self._saved.waiting:
            self.use(self.table)

    def update(self, picks: Sequence[Pick], network: Network, fewest: int) -> Association:
        """Take new and revised picks. A void one is taken back. Events need `fewest` stations."""
        if not (table := self.table):
            is_afresh, self._events = bool(self._events), {}
            return Association(is_afresh=is_afresh)
        now, is_news = network.now_ns / self._tick_ns, False
        for pick in picks:
            is_news |= self._take(table, pick)
        # Silence alone is slow to change anything, and need not be weighed at every hop.
        every = FORECAST.every * table.timing.horizon
        wait = RULES.in_a_lull * every if self._is_lull else every
        if not (is_news or self._is_afresh) and abs(now - self._looked) < wait:
            return Association(self._described())
        self._looked, over = now, self._associate(table, network, now)
        claimed, closed = self._review(table, over, fewest, now)
        free = [pick for pick in picks if pick.id in self._numbers and pick.id not in claimed]
        joined, closed = self._place(table, closed, free, now)
        claimed += joined
        forecaster = self._forecaster(table)
        causes = {pick.id: self._causes(forecaster, pick) for pick in picks}
        forecasts = []
        self._is_lull = False
        if abs(now - self._crowded) >= every:
            forecasts = self._forecast(forecaster, network, now)
        self._forget()
        is_afresh, self._is_afresh = self._is_afresh, False
        cascades = self._described() + closed
        return Association(cascades, forecasts, (), causes, claimed, is_afresh=is_afresh)

    def end(self, fewest: int) -> list[Cascade]:
        """Every event as it stands, for the last time."""
        if not (table := self.table):
            return []
        over, self._core.state.cascades = self._core.state.cascades, []
        closed = self._review(table, over, fewest, self._looked)[1]
        return self._place(table, closed, [], math.inf)[1]

    def chances(self) -> Floats:
        """By row, of a change within the horizon."""
        assert self.table
        by_site = self._unprompted.copy()
        by_site.put([*self._chances], [*self._chances.values()], mode="clip")
        return by_site[self.table.sites_by_row]

    def hazards(self, weak: Mapping[int, list[Pick]], heads: Indices) -> Hazards:
        """What the cascades under way add at these weak picks, by row, where that has changed."""
        if not (table := self.table) or not self._core.state.cascades:
            return {}
        changed, reach = {}, (self._preset.ticks(self._preset.min_gap) - 1) // 2
        for row, picks in weak.items():
            site = int(table.sites_by_row[row])
            due = [self._cascades_due(table, site, pick) for pick in picks]
            grounds = [picks[-1].time_ns]
            grounds += [
                n for some in due for each in some for n in (each.number, len(each.members))
            ]
            if grounds == self._grounds.get(row):
                continue
            # What is too old to be weighed again must keep the hazard that it was judged under.
            oldest = int(heads[row]) - self._preset.ticks(self._preset.window)
            end = tick_of(picks[0].time_ns, self._tick_ns) - reach
            spans = [span for span in self._hazards.get(row, ()) if oldest <= span[1] < end]
            for pick, some in zip(picks, due, strict=True):
                if some:
                    kind, time = self._core.routes.kind(table.label(pick)), self._time(pick)
                    rate = added_rate(self._core, some, site, time, kind)
                    tick = tick_of(pick.time_ns, self._tick_ns)
                    spans.append((tick - reach, tick + reach, rate / (1 + rate)))
            self._grounds[row], self._hazards[row], changed[row] = grounds, spans, spans
        return changed

    def _cascades_due(self, table: RouteTable, site: int, pick: Pick) -> list[core.Cascade]:
        """A grid can fit almost any few picks, so its cascades must first have become events."""
        due = cascades_due(self._core, site, self._time(pick))
        return [each for each in due if table.is_learned(each) or each.number in self._events]

    def _take(self, table: RouteTable, pick: Pick) -> bool:
        number = self._numbers.get(pick.id)
        if number is not None and not pick.is_void and _marks(self._picks[number]) == _marks(pick):
            # It is the same onset, and what it has grown to can wait for the next look.
            self._picks[number] = pick._replace(known_ns=self._picks[number].known_ns)
            self._core.remeasure(number, level_of(pick.amplitude))
            return False
        if number is not None:
            self._core.remove(number)
            self._origins.take_back(pick.id)
            del self._picks[number], self._numbers[pick.id]
        elif not pick.is_void:
            delay = ((pick.known_ns or pick.time_ns) - pick.time_ns) / self._tick_ns
            self._delays = [*self._delays[1 - RULES.delays_kept :], delay]
            self._retime()
        if not pick.is_void:
            self._add(table, pick)
        return True

    def _add(self, table: RouteTable, pick: Pick) -> None:
        kind = self._core.routes.kind(table.label(pick))
        site, kind, time, level, noise = table.onset(pick, kind)
        if site != UNKNOWN and not (site in table.shared and self._is_repeat(pick, site)):
            self._numbers[pick.id] = number = self._core.add(site, time, kind, level, noise)
            self._picks[number] = pick

    def _is_repeat(self, pick: Pick, site: int) -> bool:
        """Whether another channel of the same site has had this arrival already."""
        onsets, base = self._core.state.onsets, self._core.state.base
        near = abs(onsets["time"] - self._time(pick)) < self._core.timing.min_gap
        others = (np.flatnonzero(near & (onsets["channel"] == site)) + base).tolist()
        return any(self._picks.get(number, pick).channel != pick.channel for number in others)

    def _retime(self) -> None:
        assert self.table
        timing = self.table.timing
        delay = usual_delay([*self._delays, *[timing.delay] * 3])
        self._core.timing = timing._replace(delay=delay)

    def _time(self, pick: Pick) -> float:
        return pick.time_ns / self._tick_ns

    def _associate(self, table: RouteTable, network: Network, now: float) -> list[core.Cascade]:
        """Returns the cascades that are over."""
        associator = self._core
        if associator.is_idle(now) or not len(network.linked):
            return []
        # The head of a channel of onsets is behind by its own delay already, to within a tick.
        flags, spans = (network.linked, network.sends_onsets), (network.begin, network.head)
        watched = core.Watched(*flags, *spans, network.masked)
        core.watch(associator.channels, table.rows_by_site, watched, now, associator.timing.delay)
        foreign = {each for each in self._events if not self._origins.is_local(key_of(each))}
        over = associator.update(now, foreign)
        for cascade in over:
            if cascade.number in self._events and cascade.number not in foreign:
                members = self._forecaster(table).members(cascade)
                made = cascade.hypotheses.stop[0, members.place]
                learn_terms(associator.arrays, self._terms, made, members)
        return over

    def _forget(self) -> None:
        state = self._core.state
        needed = min([state.base, *(each.base for each in state.cascades)])
        while self._picks and (number := next(iter(self._picks))) < needed:
            del self._numbers[self._picks.pop(number).id]

    def _causes(self, forecaster: Forecaster, pick: Pick) -> list[str]:
        number = self._numbers.get(pick.id, -1)
        return self._origins.holders(pick.id) + [
            forecaster.judge_of(each) or key_of(each.number)
            for each in self._core.state.cascades
            if 0 <= number - each.base < len(each.posterior.membership)
            and each.posterior.membership[number - each.base] > 0.5
        ]

    def _forecaster(self, table: RouteTable) -> Forecaster:
        return Forecaster(self._preset, table, self._core, self._terms, self._picks, self._origins)

    def _forecast(self, forecaster: Forecaster, network: Network, now: float) -> list[Forecast]:
        associator, table, settings = self._core, forecaster.table, self._preset.network
        sure = [each for each in associator.state.cascades if each.number in self._events]
        vet, threshold = partial(forecaster.vet, now), settings.warning_probability
        arrivals, scores = forecast(associator, table.calibration, now, threshold, sure, vet)
        soon = now + associator.timing.horizon
        columns = arrivals["channel"], arrivals["time"], scores["probability"]
        expected = list(zip(*(each.tolist() for each in columns), strict=True))
        self._chances = {site: chance for site, time, chance in expected if time <= soon}
        is_crowded = len(arrivals) > RULES.many_forecasts or len(self._picks) > RULES.many_picks
        self._crowded = now if is_crowded else 0.0
        forecasts = forecaster.forecasts(arrivals, scores, network) if expected else []
        self._is_lull = not forecasts and all(chance < threshold for *_, chance in expected)
        return forecasts

    def _review(
        self, table: RouteTable, over: Sequence[core.Cascade], fewest: int, now: float
    ) -> tuple[list[str], list[Cascade]]:
        """The ids of the picks that have joined events, and the events that are over."""
        events, claimed, closed = {}, [], []
        describer = Describer(table, self._core, self._picks)
        settle = self._preset.ticks(self._preset.network.settle)
        for cascade in (*self._core.state.cascades, *over):
            event = self._events.get(cascade.number) if cascade.probability >= 0.5 else None
            if not (event or describer.is_sure(cascade, fewest)):
                continue
            event = event or _Event()
            if (members := cascade.members.tolist()) != event.members:
                joined = sorted({*members} - {*event.members})
                claimed += [self._picks[each].id for each in joined if each in self._picks]
                event.edits += len({*members} ^ {*event.members})
                event.members, event.edited = members, now
            if cascade in over:
                closed.append(describer.describe(cascade, fewest, is_over=True))
                continue
            is_quiet = event.edits and abs(now - event.edited) >= settle
            if is_quiet or is_stale(event.edits, len(members)):
                event.edits, event.described = 0, describer.describe(cascade, fewest)
            events[cascade.number] = event
        self._events = events
        return claimed, list(filter(None, closed))

    def _place(
        self, table: RouteTable, closed: list[Cascade], free: list[Pick], now: float
    ) -> tuple[list[str], list[Cascade]]:
        """As `_review`, once the cascades have been given their sources."""
        if not (locator := table.locator):
            return [], closed
        drawn, cascades = locator.routes, [*self._open(), *closed]
        outcome = self._origins.update(cascades, self._picks.values(), free, now)
        if locator.routes is not drawn:
            self._core.set_routes(table.routes())
        return outcome

    def _open(self) -> list[Cascade]:
        return [event.described for event in self._events.values() if event.described]

    def _described(self) -> list[Cascade]:
        return self._origins.described(self._open())


def _marks(pick: Pick) -> tuple[int, str | None, bool]:
    """What makes an onset, to the core."""
    return pick.time_ns, pick.label, pick.is_weak
