"""Association along routes: learned ones, and those that the stations' positions imply.

`netcp_core.routes` does the inference, in ticks and numbered sites. This gives it the picks, says
which of its cascades are sure enough to be events, and puts its results in terms of picks.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from netcp_core.routes import associator as core
from netcp_core.routes.amplitudes import Terms, learn_terms
from netcp_core.routes.forecast import forecast
from netcp_core.routes.grid import PHASES
from netcp_core.routes.hazard import added_rate, cascades_due
from netcp_core.routes.table import ONSET, UNKNOWN, Records
from netcp_core.routes.tuning import FORECAST
from netcp_stream.association.origins import Origins
from netcp_stream.association.route_forecasts import Forecaster, Whence
from netcp_stream.association.route_table import RouteTable
from netcp_stream.association.values import (
    Association,
    Cascade,
    Forecast,
    Hazards,
    Network,
    in_order,
    is_stale,
)
from netcp_stream.detectors.batch import tick_of
from netcp_stream.graph.routes import level_of, usual_delay
from netcp_stream.pick import LEAST_DOUBT, Pick
from netcp_stream.snapshots import Arrays, Kept, Part

if TYPE_CHECKING:
    from netcp_core.arrays import Floats, Indices
    from netcp_stream.presets import Preset

_OF_TERMS = ("offsets", "counts", "decay", "alike", "gains")


@dataclass(frozen=True)
class RouteRules:
    """The first four are the log odds at which a cascade is sure enough to be an event."""

    sure_if_learned: float = 3.0
    # False picks come in bunches, and a grid can fit almost any few, so it is asked for more.
    sure_on_grid: float = 7.0
    for_the_sites: float = 2.6  # times their log, if that is more: each brings more bunches
    for_a_pair: float = 2.0  # more for each station's second pick, which a grid can call S
    delays_kept: int = 32  # picks, from which their usual delay is learned
    # Forecasts for more channels than this, or from more picks, are not made again at each pick,
    # which would cost the square of a cascade's size, but as often as in silence.
    many_forecasts: int = 128
    many_picks: int = 512


RULES = RouteRules()


@dataclass(slots=True)
class _Event:
    """A cascade that has been sure enough, as it was last described."""

    members: list[int] = field(default_factory=list)  # the core's numbers for its picks
    edits: int = 0
    edited: float = 0.0
    described: Cascade | None = None


class _Saved:
    """All that the core has learned. That of a checkpoint waits here for a route table."""

    def __init__(self) -> None:
        self.live: tuple[RouteTable, core.Associator, Terms] | None = None
        self.waiting: Arrays = {}

    def snapshot(self) -> Arrays:
        if self.waiting or not self.live:
            return dict(self.waiting)
        table, associator, terms = self.live
        arrays = core.state_to_arrays(associator.state)
        arrays["table"] = np.array(table.fingerprint, "S")
        arrays["watched"] = np.array([associator.channels["since"], associator.channels["until"]])
        arrays |= {f"terms.{name}": getattr(terms, name).copy() for name in _OF_TERMS}
        return arrays | (table.locator.to_arrays() if table.locator else {})

    def restore(self, arrays: Arrays) -> None:
        self.waiting = arrays


class RouteAssociator(Part):
    """It does nothing until it has a `table`."""

    _saved: Kept[_Saved]
    _origins: Kept[Origins]
    _picks: Kept[dict[int, Pick]]  # by the core's number
    _events: Kept[dict[int, _Event]]  # by the cascade's number
    _is_afresh: Kept[bool]  # whether it has begun again since the last update
    _delays: Kept[list[float]]  # ticks from the latest picks' onsets to their alerts
    _looked: Kept[float]  # the tick of the last update
    _crowded: Kept[float]  # the tick of the last forecast, if it was for many channels
    _chances: Kept[dict[int, float]]  # by site, where a cascade then threatened it
    # Inference is dear, so a row's hazards stand until its weak picks or their cascades change.
    _grounds: Kept[dict[int, list[int]]]
    _hazards: Kept[Hazards]

    def __init__(self, preset: Preset) -> None:
        self._preset, self._tick_ns, self._saved = preset, preset.tick_ns, _Saved()
        self._picks, self._events, self._delays, self._looked, self._chances = {}, {}, [], 0.0, {}
        self._grounds, self._hazards, self._is_afresh = {}, {}, False
        self._origins, self._crowded = Origins(preset), 0.0
        self._numbers: dict[str, int] = {}  # by a pick's id
        self.table: RouteTable | None = None

    def use(self, table: RouteTable | None) -> None:
        """Go on from the saved state if it is of this table, and else from the recent picks."""
        self.table = table
        if not table:
            self._saved.live = None
            self._origins.clear()
            return
        saved, self._saved.waiting = self._saved.snapshot(), {}
        is_same = "table" in saved and saved["table"].item().decode() == table.fingerprint
        if table.locator:
            self._origins.use(table, table.locator)
            if "medium" in saved:
                table.locator.restore(saved, is_same)
        patience = self._preset.ticks(self._preset.window)
        self._core = core.Associator(table.routes(), table.timing, patience)
        self._terms = _terms(table, self._core, saved if is_same else {})
        self._saved.live = table, self._core, self._terms
        self._retime()
        routes = self._core.routes
        rates = np.r_[routes.onset_rate, self._preset.background_rate]  # the last is for UNKNOWN
        self._unprompted = -np.expm1(-rates * table.timing.horizon)
        if is_same:
            self._core.resume(core.state_from_arrays(saved))
            self._core.channels["since"], self._core.channels["until"] = saved["watched"]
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
        if (
            not (is_news or self._is_afresh)
            and abs(now - self._looked) < FORECAST.every * table.timing.horizon
        ):
            return Association(self._described())
        self._looked, over = now, self._associate(table, network, now)
        claimed, closed = self._review(table, over, fewest, now)
        free = [pick for pick in picks if pick.id in self._numbers and pick.id not in claimed]
        joined, closed = self._place(table, closed, free, now)
        claimed += joined
        causes = {pick.id: self._causes(pick) for pick in picks}
        forecasts = []
        if abs(now - self._crowded) >= FORECAST.every * table.timing.horizon:
            forecasts = self._forecast(table, network, now)
            is_crowded = (
                len(forecasts) > RULES.many_forecasts or len(self._picks) > RULES.many_picks
            )
            self._crowded = now if is_crowded else 0.0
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
            self._picks[number] = replace(pick, known_ns=self._picks[number].known_ns)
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
        site, kind, time, level, noise = self._onset(table, pick, kind)
        if site != UNKNOWN and not self._is_repeat(pick, site):
            self._numbers[pick.id] = number = self._core.add(site, time, kind, level, noise)
            self._picks[number] = pick

    def _onset(
        self, table: RouteTable, pick: Pick, kind: int
    ) -> tuple[int, int, float, float, float]:
        """An ONSET record. A pick that had to be lifted says little for the cascade that did so."""
        odds_against = 1 / max(pick.probability, LEAST_DOUBT) - 1 if pick.is_weak else 0.0
        noise, level = self._preset.background_rate * odds_against, level_of(pick.amplitude)
        return table.site_of(pick.channel), kind, self._time(pick), level, noise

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
        associator, rows = self._core, np.maximum(table.rows_by_site, 0)
        if associator.is_idle(now) or not len(network.linked):
            return []
        # The head of a channel of onsets is behind by its own delay already, to within a tick.
        delay = np.where(network.sends_onsets[rows], 0.5, associator.timing.delay)
        until = np.minimum(network.head[rows], now) - delay
        is_watched = (table.rows_by_site != UNKNOWN) & network.linked[rows]
        associator.channels["until"] = np.where(is_watched, until, -np.inf)
        associator.channels["since"] = network.begin[rows]
        associator.channels["masked_from"], associator.channels["masked_to"] = network.masked[
            rows
        ].T
        foreign = {each for each in self._events if not self._origins.is_local(_key(each))}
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

    def _causes(self, pick: Pick) -> list[str]:
        number = self._numbers.get(pick.id, -1)
        return self._origins.holders(pick.id) + [
            self._judge_of(each) or _key(each.number)
            for each in self._core.state.cascades
            if 0 <= number - each.base < len(each.posterior.membership)
            and each.posterior.membership[number - each.base] > 0.5
        ]

    def _forecaster(self, table: RouteTable) -> Forecaster:
        return Forecaster(self._preset, table, self._core, self._terms, self._picks)

    def _forecast(self, table: RouteTable, network: Network, now: float) -> list[Forecast]:
        associator, settings = self._core, self._preset.network
        sure = [each for each in associator.state.cascades if each.number in self._events]
        threshold = settings.warning_probability
        arrivals, scores = forecast(associator, table.calibration, now, threshold, sure, self._vet)
        sites, is_near = arrivals["channel"], arrivals["time"] <= now + associator.timing.horizon
        chances = sites[is_near].tolist(), scores["probability"][is_near].tolist()
        self._chances = dict(zip(*chances, strict=True))
        rows = table.rows_by_site[sites]
        live = (scores["probability"] >= settings.faded_probability) & (rows != UNKNOWN)
        live &= network.linked[rows] & table.covers[rows]
        forecaster, forecasts = self._forecaster(table), list[Forecast]()
        for cascade in associator.state.cascades:
            own = np.flatnonzero(live & (arrivals["cascade"] == cascade.number))
            if own.size and (whence := self._whence(cascade)):
                forecasts += forecaster.forecasts(
                    cascade, whence, arrivals[own], scores[own], network
                )
        return forecasts

    def _picks_of(self, cascade: core.Cascade) -> list[Pick]:
        return list(filter(None, map(self._picks.get, cascade.members.tolist())))

    def _judge_of(self, cascade: core.Cascade) -> str | None:
        if not (self.table and self.table.locator):
            return None
        return self._origins.judge_of(
            _key(cascade.number), [it.id for it in self._picks_of(cascade)]
        )

    def _vet(self, cascade: core.Cascade, arrivals: Records) -> Records:
        if not (self.table and len(arrivals) and (judge := self._judge_of(cascade))):
            return arrivals
        onsets = self.table.as_onsets(arrivals, [*self._core.routes.kinds])
        arrivals["time"] = self._origins.due(judge, onsets)
        return arrivals[arrivals["time"] > self._looked]

    def _whence(self, cascade: core.Cascade) -> Whence | None:
        key, judge = _key(cascade.number), self._judge_of(cascade)
        if judge:
            leader = self._origins.first_pick(judge)
        else:
            leader = min(self._picks_of(cascade), key=in_order, default=None)
        return Whence(judge or key, leader, bool(judge)) if leader else None

    def _review(
        self, table: RouteTable, over: Sequence[core.Cascade], fewest: int, now: float
    ) -> tuple[list[str], list[Cascade]]:
        """The ids of the picks that have joined events, and the events that are over."""
        events, claimed, closed = {}, [], []
        settle = self._preset.ticks(self._preset.network.settle)
        for cascade in (*self._core.state.cascades, *over):
            event = self._events.get(cascade.number) if cascade.probability >= 0.5 else None
            if not (event or self._is_sure(table, cascade, fewest)):
                continue
            event = event or _Event()
            if (members := cascade.members.tolist()) != event.members:
                joined = sorted({*members} - {*event.members})
                claimed += [self._picks[each].id for each in joined if each in self._picks]
                event.edits += len({*members} ^ {*event.members})
                event.members, event.edited = members, now
            if cascade in over:
                closed.append(self._describe(table, cascade, fewest, is_over=True))
                continue
            is_quiet = event.edits and abs(now - event.edited) >= settle
            if is_quiet or is_stale(event.edits, len(members)):
                event.edits, event.described = 0, self._describe(table, cascade, fewest)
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

    def _is_sure(self, table: RouteTable, cascade: core.Cascade, fewest: int) -> bool:
        is_learned = table.is_learned(cascade)
        on_grid = max(RULES.sure_on_grid, RULES.for_the_sites * math.log(len(table.sites)))
        spare = cascade.posterior.log_odds - (RULES.sure_if_learned if is_learned else on_grid)
        if spare < 0 or len(cascade.posterior.members) < fewest:
            return False
        picks = [pick for pick, _ in self._arrivals(cascade)]
        pairs = len(picks) - _stations(table, picks)
        is_unaided = _stations(table, [pick for pick in picks if not pick.is_weak]) >= fewest
        return is_unaided and (is_learned or spare >= RULES.for_a_pair * pairs)

    def _arrivals(self, cascade: core.Cascade) -> list[tuple[Pick, str | None]]:
        """In time order, each pick with the kind of arrival that its stop expects."""
        routes = self._core.routes
        stops, kinds = cascade.hypotheses.stop[0, cascade.posterior.members], [*routes.kinds, None]
        numbers = np.where(stops == UNKNOWN, UNKNOWN, routes.stops["kind"][stops]).tolist()
        picks = map(self._picks.get, cascade.members.tolist())
        arrivals = [(pick, kinds[k]) for pick, k in zip(picks, numbers, strict=True) if pick]
        return sorted(arrivals, key=lambda arrival: in_order(arrival[0]))

    def _describe(
        self, table: RouteTable, cascade: core.Cascade, fewest: int, is_over: bool = False
    ) -> Cascade | None:
        arrivals = self._arrivals(cascade)
        if _stations(table, [pick for pick, _ in arrivals]) < fewest:
            return None
        near, arrivals = self._on_grid(table, cascade, arrivals)
        picks = tuple(
            replace(pick, phase=kind) if kind in PHASES and not pick.phase else pick
            for pick, kind in arrivals
        )
        route = int(cascade.hypotheses.route[0])
        return Cascade(_key(cascade.number), "route", picks, is_over, route=route, near=near)

    def _on_grid(
        self, table: RouteTable, cascade: core.Cascade, arrivals: list[tuple[Pick, str | None]]
    ) -> tuple[tuple[float, float, float] | None, list[tuple[Pick, str | None]]]:
        """Its rough place if the positions can tell, and its arrivals with the phases that fit."""
        if not (locator := table.locator):
            return None, arrivals
        numbered = {name: k for k, name in enumerate(PHASES)}
        marks = [(pick, numbered.get(pick.phase or "", UNKNOWN)) for pick, _ in arrivals]
        onsets = np.array([self._onset(table, pick, kind) for pick, kind in marks], ONSET)
        nodes, weight = cascade.hypotheses.route - table.learned, cascade.posterior.weight
        if nodes[0] >= 0:
            phases = np.array([numbered.get(kind or "", UNKNOWN) for _, kind in arrivals])
            nodes, weight = nodes[nodes >= 0], weight[nodes >= 0]
        elif found := locator.search(onsets, self._core.channels):
            nodes, weight, phases = found
        else:
            return None, arrivals
        if np.unique(onsets["channel"][phases != UNKNOWN]).size < 3:
            return None, arrivals
        named = [*PHASES, None]
        arrivals = [(pick, named[k]) for (pick, _), k in zip(arrivals, phases, strict=True)]
        return tuple((weight @ locator.grid.nodes[nodes] / weight.sum()).tolist()), arrivals


def _key(number: int) -> str:
    return f"route {number}"


def _stations(table: RouteTable, picks: Sequence[Pick]) -> int:
    return len({table.listing.site_of(pick.channel) for pick in picks})


def _marks(pick: Pick) -> tuple[int, str | None, bool]:
    """What makes an onset, to the core."""
    return pick.time_ns, pick.label, pick.is_weak


def _terms(table: RouteTable, associator: core.Associator, saved: Arrays) -> Terms:
    """The saved ones, unless the gains that they were learned under have changed."""
    terms = Terms.of(associator.routes, table.learned, table.log_gains)
    if not np.array_equal(saved.get("terms.gains", ()), terms.gains):
        return terms
    arrays: Any = {name: saved[f"terms.{name}"] for name in _OF_TERMS}
    return terms._replace(**arrays)
