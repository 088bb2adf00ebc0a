"""Associates onsets into cascades as they arrive, in any order.

A cascade is a few hypotheses, which are weighed again as onsets come and as channels stay silent.
Cascades compete: each counts the others' intensity at an onset as part of that onset's background
rate. An onset that no firm cascade holds is tried as the seed of a new one.
"""

from __future__ import annotations

import math
from collections.abc import Container, Mapping
from dataclasses import dataclass, field, fields
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from netcp_core.arrays import Floats, Indices
from netcp_core.jit import kernel
from netcp_core.routes.hypotheses import CascadePosterior, infer
from netcp_core.routes.likelihood import Hypotheses
from netcp_core.routes.search import propose
from netcp_core.routes.table import MAX_CHANCE, ONSET, SIZE_ODDS, UNKNOWN, Records, Routes, Timing
from netcp_core.routes.tuning import ASSOCIATION

_COUNTERS = ("base", "tried", "next_number")
_NO_ONSETS = np.zeros(0, np.int64)
WITHDRAWN = -1e18  # the time of an onset that has been taken back


@dataclass(slots=True)
class OnlineRates:
    """The rates of false picks and of cascades, and each channel's detectability, learned live.

    A fit knows these only for its own record, and a grid not at all. They also drift: a station is
    noisier by day, and earthquakes cluster on a fault.
    """

    false_picks: Floats  # by channel, seen in `watched` ticks
    watched: Floats
    log_detectability: Floats
    precision: Floats  # of that
    cascades: Floats  # by route: cascades seen in `elapsed` ticks
    elapsed: float = 0.0

    @classmethod
    def of(cls, routes: Routes) -> OnlineRates:
        count = len(routes.channels)
        false_picks = np.full(count, ASSOCIATION.false_picks_prior)
        watched = false_picks / routes.channels["false_rate"]
        precision = np.full(count, ASSOCIATION.detectability_prior)
        return cls(false_picks, watched, np.zeros(count), precision, np.zeros(len(routes)))

    def add_time(self, ticks: float, watching: np.ndarray, false_picks: Indices) -> None:
        """Time has passed on the channels `watching`, with these false picks, by channel."""
        self.elapsed += ticks
        self.watched += ticks * watching
        np.add.at(self.false_picks, false_picks, 1.0)
        fading = np.minimum(ASSOCIATION.false_picks_memory / self.false_picks, 1.0)
        self.false_picks *= fading
        self.watched *= fading

    def add_cascade(self, route: Indices, weight: Floats) -> None:
        self.cascades[route] += weight
        fading = min(ASSOCIATION.cascades_memory / self.cascades.sum(), 1.0)
        self.cascades *= fading
        self.elapsed *= fading

    def add_detections(self, stops: Records, made: np.ndarray, sizes: Floats) -> None:
        """One Newton step on detectability: a cascade `made` some of its watched `stops`."""
        channel, count = stops["channel"], len(self.precision)
        odds = np.outer(stops["odds"] * np.exp(self.log_detectability[channel]), SIZE_ODDS)
        expected = MAX_CHANCE * (odds / (1 + odds)) @ sizes
        self.precision += np.bincount(channel, expected * (1 - expected), count)
        self.log_detectability += np.bincount(channel, made - expected, count) / self.precision
        np.minimum(self.precision, ASSOCIATION.detectability_memory, out=self.precision)

    def apply(self, channels: Records) -> None:
        channels["false_rate"] = self.false_picks / self.watched
        channels["detectability"] = np.exp(self.log_detectability)

    def route_rates(self, assumed: Floats) -> Floats:
        usual, seen, prior = assumed.sum(), self.cascades.sum(), ASSOCIATION.cascades_prior
        shares = (prior * assumed / usual + self.cascades) / (prior + seen)
        return shares * (1 + seen) / (1 / usual + self.elapsed)


@dataclass(slots=True, eq=False)
class Cascade:
    """Onsets are numbered as they were added. The arrays here count them from `base`."""

    number: int
    base: int
    hypotheses: Hypotheses
    posterior: CascadePosterior
    searched: int = 0  # its members when its routes were last searched

    @property
    def probability(self) -> float:
        return self.posterior.probability

    @property
    def members(self) -> Indices:
        return self.base + self.posterior.members


@dataclass(slots=True)
class AssociatorState:
    """All that an associator remembers. `onsets[k]` is the onset numbered `base + k`."""

    rates: OnlineRates
    onsets: Records = field(default_factory=lambda: np.zeros(0, ONSET))
    base: int = 0
    tried: int = 0  # the onsets numbered below this have been tried
    cascades: list[Cascade] = field(default_factory=list)
    next_number: int = 0  # for a new cascade
    pruned: float | None = None  # when old cascades and onsets were last dropped


class Watched(NamedTuple):
    """When the rows of a window were watched, in ticks."""

    is_linked: NDArray[np.bool_]  # If not, its silence is no evidence.
    is_prompt: NDArray[np.bool_]  # whether its onsets are known up to its head, with no delay
    begin: Indices
    head: Indices
    masked: Floats  # (rows, 2)


@kernel
def watch(channels: Records, rows: Indices, watched: Watched, now: float, delay: float) -> None:
    """Bring CHANNEL records up to date. `rows` has each one's row, or UNKNOWN."""
    for k in range(len(channels)):
        channel, row = channels[k], max(rows[k], 0)
        until = min(watched.head[row], now) - (0.5 if watched.is_prompt[row] else delay)
        is_heard = rows[k] != UNKNOWN and watched.is_linked[row]
        channel.since, channel.until = watched.begin[row], until if is_heard else -np.inf
        channel.masked_from, channel.masked_to = watched.masked[row, 0], watched.masked[row, 1]


class Associator:
    """`channels` says when each was watched: keep its `since` and `until` up to date.

    Onsets up to `patience` ticks late still join their cascade.
    """

    def __init__(self, routes: Routes, timing: Timing, patience: float) -> None:
        self.timing, self._patience = timing, patience
        self.channels = routes.channels.copy()
        self.state = AssociatorState(OnlineRates.of(routes))
        self._touched = math.inf  # the earliest onset that came or went since the last update
        self.set_routes(routes)

    def set_routes(self, routes: Routes) -> None:
        """Go on with other lags for the same routes."""
        self.routes = routes
        self.arrays = routes.arrays._replace(rate=self.state.rates.route_rates(routes.rate))
        self.state.rates.apply(self.channels)

    def resume(self, state: AssociatorState) -> None:
        """Go on from the state of an associator with the same routes."""
        self.state, self._touched = state, math.inf
        self.set_routes(self.routes)

    def is_idle(self, now: float) -> bool:
        """Whether an update would do nothing."""
        quiet = all(each.posterior.ends < now - self.timing.delay for each in self.state.cascades)
        return quiet and self._touched == math.inf and not self._is_due_pruning(now)

    def _is_due_pruning(self, now: float) -> bool:
        pruned = self.state.pruned
        return pruned is None or abs(now - pruned) >= self.timing.max_delay / 2

    def add(
        self,
        channel: int,
        time: float,
        kind: int = UNKNOWN,
        level: float = math.nan,
        noise: float = 0.0,
    ) -> int:
        """Returns the onset's number."""
        state = self.state
        grown = np.frombuffer(bytearray(state.onsets.tobytes()) + bytes(ONSET.itemsize), ONSET)
        grown[-1] = channel, kind, time, level, noise
        state.onsets, self._touched = grown, min(self._touched, time)
        return state.base + len(grown) - 1

    def remove(self, number: int) -> None:
        if (place := number - self.state.base) >= 0:
            self._touched = min(self._touched, self.state.onsets["time"][place])
            self.state.onsets["time"][place] = WITHDRAWN

    def remeasure(self, number: int, level: float) -> None:
        """An onset's amplitude has grown. Its cascade takes that in when it is next weighed."""
        if (place := number - self.state.base) >= 0:
            self.state.onsets["level"][place] = level

    def update(self, now: float, foreign: Container[int] = ()) -> list[Cascade]:
        """Associate the new onsets. Returns the cascades that are over, for the last time.

        Nothing is learned from those whose numbers are in `foreign`.
        """
        state = self.state
        fresh = range(max(state.tried - state.base, 0), len(state.onsets))
        state.tried = state.base + len(state.onsets)
        since, self._touched = min(self._touched, now - self.timing.delay), math.inf
        for cascade in state.cascades:
            if cascade.posterior.ends >= since:
                self._reweigh(cascade, fresh)
        for place in fresh:
            if state.onsets["time"][place] != WITHDRAWN and not self._is_held(place):
                self._start_from(place)
        self._fold_twins(since)
        state.cascades = [each for each in state.cascades if each.probability >= ASSOCIATION.faint]
        return self._prune(now, foreign)

    def background(self, but: Cascade | None = None) -> Floats:
        """By onset, the rate of false picks and of every firm cascade except `but`."""
        state = self.state
        background = self.channels["false_rate"][state.onsets["channel"]] + state.onsets["noise"]
        for other in state.cascades:
            if other is not but and other.probability >= ASSOCIATION.firm:
                intensity = other.posterior.intensity[state.base - other.base :]
                background[: len(intensity)] += intensity
        return background

    def _propose(self, background: Floats, anchor: int) -> tuple[Indices, Floats]:
        most = ASSOCIATION.max_hypotheses
        return propose(self.routes.index, self.state.onsets, background, anchor, most)

    def _infer(
        self, background: Floats, route: Indices, start: Floats, held: Indices
    ) -> tuple[Hypotheses, CascadePosterior]:
        return infer(self.arrays, self.channels, self.state.onsets, background, route, start, held)

    def _reweigh(self, cascade: Cascade, fresh: range) -> None:
        state, background = self.state, self.background(but=cascade)
        route, start = cascade.hypotheses.route, cascade.hypotheses.start
        cascade.hypotheses, cascade.posterior = self._infer(background, route, start, _NO_ONSETS)
        cascade.base, members = state.base, cascade.posterior.members
        if not fresh or cascade.probability < ASSOCIATION.firm or not len(members):
            return
        is_young = len(members) <= ASSOCIATION.young
        if is_young or len(members) >= ASSOCIATION.growth * cascade.searched:
            more, starts = self._propose(background, fresh[-1] if is_young else int(members[-1]))
            route, start = np.concatenate((route, more)), np.concatenate((start, starts))
            cascade.hypotheses, cascade.posterior = self._infer(background, route, start, members)
            cascade.searched = len(cascade.posterior.members)

    def _is_held(self, place: int) -> bool:
        number = self.state.base + place
        return any(
            each.probability >= ASSOCIATION.firm
            and number - each.base < len(each.posterior.membership)
            and each.posterior.membership[number - each.base] > ASSOCIATION.held
            for each in self.state.cascades
        )

    def _start_from(self, place: int) -> None:
        state, background = self.state, self.background()
        route, start = self._propose(background, place)
        if not len(route):
            return
        new = Cascade(
            state.next_number, state.base, *self._infer(background, route, start, np.array([place]))
        )
        if new.probability < ASSOCIATION.faint:
            return
        members = set(new.members.tolist())
        doubtful = [
            each
            for each in state.cascades
            if each.probability < ASSOCIATION.firm and not members.isdisjoint(each.members.tolist())
        ]
        if any(each.probability > new.probability for each in doubtful):
            return
        if doubtful:
            new.number = doubtful[0].number
        state.next_number += 1
        state.cascades = [each for each in state.cascades if each not in doubtful] + [new]
        if len(state.cascades) > ASSOCIATION.max_cascades:
            state.cascades.remove(min(state.cascades, key=lambda each: each.probability))

    def _fold_twins(self, since: float) -> None:
        """Two firm cascades of much the same onsets are one, which has the hypotheses of both.

        Left apart, each would be the other's background, and they would take the onsets by turns.
        """
        state = self.state
        firm = [it for it in state.cascades if it.probability >= ASSOCIATION.firm]
        firm = [it for it in firm if it.posterior.ends >= since]
        if len(firm) < 2:
            return
        claims = np.array([it.posterior.membership for it in firm])  # all just weighed
        ones, others = (each.tolist() for each in (claims @ claims.T > ASSOCIATION.twin).nonzero())
        for one, other in zip(ones, others, strict=True):
            older, newer = firm[one], firm[other]
            if (
                one < other
                and older in state.cascades
                and newer in state.cascades
                and self._are_twins(older, newer)
            ):
                state.cascades.remove(newer)
                route = np.concatenate((older.hypotheses.route, newer.hypotheses.route))
                start = np.concatenate((older.hypotheses.start, newer.hypotheses.start))
                background, held = self.background(but=older), _NO_ONSETS
                older.hypotheses, older.posterior = self._infer(background, route, start, held)

    def _are_twins(self, one: Cascade, other: Cascade) -> bool:
        """One earthquake's S can be due with the next one's P, so their kinds must agree too.

        That is not asked of a channel in motion, whose onsets need not be the first of a wave.
        """
        ours, theirs = one.posterior.membership, other.posterior.membership
        kinds = [self.routes.stops["kind"][each.hypotheses.stop[0]] for each in (one, other)]
        times, channels = self.state.onsets["time"], self.channels[self.state.onsets["channel"]]
        is_masked = (channels["masked_from"] < times) & (times < channels["masked_to"])
        shared = np.minimum(ours, theirs)[(kinds[0] == kinds[1]) | is_masked].sum()
        return bool(shared > ASSOCIATION.twin * min(ours.sum(), theirs.sum()))

    def _prune(self, now: float, foreign: Container[int]) -> list[Cascade]:
        """Learn from what is over, and forget it."""
        state = self.state
        elapsed = 0.0 if state.pruned is None else now - state.pruned
        if not self._is_due_pruning(now):
            return []
        state.pruned, reach = now, self.routes.longest + self._patience
        over = [
            each
            for each in state.cascades
            if not -reach <= now - each.posterior.ends <= self._patience
        ]
        state.cascades = [each for each in state.cascades if each not in over]
        for each in over:
            self._learn_from(each, each.number not in foreign)
        recent = np.flatnonzero(np.abs(now - state.onsets["time"]) <= reach)
        kept = int(recent[0]) if len(recent) else len(state.onsets)
        gone, state.onsets = state.onsets[:kept], state.onsets[kept:]
        state.base += kept
        false_picks = gone["channel"][gone["time"] != WITHDRAWN]
        watching = self.channels["until"] > now - reach - self.timing.delay
        # A leap may be a wrong clock's, and a year of seeming quiet would spoil every rate.
        state.rates.add_time(min(max(elapsed, 0.0), reach), watching, false_picks)
        state.rates.apply(self.channels)
        self.arrays = self.arrays._replace(rate=state.rates.route_rates(self.routes.rate))
        return over

    def _learn_from(self, cascade: Cascade, teaches: bool) -> None:
        state, hypotheses, members = self.state, cascade.hypotheses, cascade.posterior.members
        if cascade.probability < ASSOCIATION.firm or len(members) < self.timing.fewest:
            return
        places = cascade.members - state.base
        state.onsets["time"][places[places >= 0]] = WITHDRAWN
        if not teaches:
            return
        route = hypotheses.route[0]
        stops = self.routes.of(route)
        made = np.zeros(len(stops), bool)
        taken = hypotheses.stop[0, members]
        made[taken[taken != UNKNOWN] - self.routes.first[route]] = True
        channels, due = self.channels[stops["channel"]], hypotheses.start[0] + stops["lag"]
        watched = (channels["since"] < due) & (due < channels["until"])
        watched &= (due < channels["masked_from"]) | (channels["masked_to"] < due)
        state.rates.add_detections(stops[watched], made[watched], hypotheses.sizes[0])
        state.rates.add_cascade(hypotheses.route, cascade.posterior.weight)


def state_to_arrays(state: AssociatorState) -> dict[str, Records]:
    """Checkpoints store these keys, so renaming a field needs a migration."""
    parts: dict[str, Any] = {name: getattr(state, name) for name in _COUNTERS}
    parts["pruned"] = np.nan if state.pruned is None else state.pruned
    parts["cascades"] = [(each.number, each.base, each.searched) for each in state.cascades]
    parts |= {f"rates.{each.name}": getattr(state.rates, each.name) for each in fields(OnlineRates)}
    for k, each in enumerate(state.cascades):
        parts |= {f"{k}.hypotheses.{name}": it for name, it in each.hypotheses._asdict().items()}
        parts |= {f"{k}.posterior.{name}": it for name, it in each.posterior._asdict().items()}
    return {name: np.array(value) for name, value in (parts | {"onsets": state.onsets}).items()}


def state_from_arrays(arrays: Mapping[str, Records]) -> AssociatorState:
    held: dict[str, Any] = {k: v.copy() if v.ndim else v.item() for k, v in arrays.items()}
    rates = OnlineRates(**{each.name: held[f"rates.{each.name}"] for each in fields(OnlineRates)})
    state = AssociatorState(rates, held["onsets"], **{name: held[name] for name in _COUNTERS})
    state.pruned = None if np.isnan(held["pruned"]) else held["pruned"]
    for k, (number, base, searched) in enumerate(held["cascades"].tolist()):
        hypotheses = Hypotheses._make(held[f"{k}.hypotheses.{name}"] for name in Hypotheses._fields)
        posterior = CascadePosterior._make(
            held[f"{k}.posterior.{name}"] for name in CascadePosterior._fields
        )
        state.cascades.append(Cascade(number, base, hypotheses, posterior, searched))
    return state
