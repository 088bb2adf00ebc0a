"""Makes one event of each source: locates the routes' cascades, extends them and merges them.

A route stops only at the nearest stations, and fits only a source near its own. So a large
earthquake or a distant one can set off several cascades, and leave picks over. Here each cascade
gets a source, which takes in the free picks that are its waves, and any cascade that mostly is.
"""

from __future__ import annotations

import math
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from netcp_core.routes.grid import PHASES
from netcp_core.routes.sources import Source
from netcp_core.routes.table import UNKNOWN
from netcp_core.routes.tuning import LOCATING
from netcp_stream.association.values import Cascade, in_order, is_stale
from netcp_stream.pick import Pick
from netcp_stream.snapshots import Kept, Part

if TYPE_CHECKING:
    from netcp_core.arrays import Floats
    from netcp_core.routes.locating import Locator
    from netcp_core.routes.table import Records
    from netcp_stream.association.route_table import RouteTable
    from netcp_stream.presets import Preset

_NAMES = (*PHASES, None)  # by number; the last is for UNKNOWN


@dataclass(frozen=True)
class OriginRules:
    rounds: int = 3  # of locating and then taking in picks, each time that an event is described
    # Two cascades are tried as one if this share of the smaller's picks may be the other's waves.
    # They are one if a single source then explains `same` of those, and `kept` of the other's.
    alike: float = 0.4
    same: float = 0.6
    kept: float = 0.9
    # A grid is coarse, and fits some false picks that no one source does. Those are no event, and
    # a learned route's cascade has no origin, unless a source explains this share of the picks.
    explained: float = 0.6
    still_explained: float = 0.5  # Once it has, this share will do, so that no event flaps.
    # A large rupture grows for seconds, so a detector picks its wave again as soon as it can. Such
    # a pick is within this many of the preset's `min_gap`, and this share of its travel time.
    repeat_gaps: float = 2.5
    repeat_share: float = 0.5
    # Almost any two small cascades can be the P and S of a source far outside the network, so
    # that takes twice as many picks as it has unknowns.
    for_a_far_source: int = 8
    regrown: float = 1.5  # A merged cascade is judged again once it has grown by this factor.


RULES = OriginRules()


@dataclass(slots=True)
class _Quake:
    """`cascade` is as the routes last gave it, and `described` is what that has become."""

    cascade: Cascade
    source: Source
    described: Cascade
    fitted: int = 0  # how many of its picks are its source's first waves
    is_explained: bool = False
    joined: dict[str, Pick] = field(default_factory=dict)  # by id: those beyond its cascade
    reach: float = 0.0  # km from the epicentre, within which picks may join
    passes: float = 0.0  # the tick after which none can
    edits: int = 0
    edited: float = 0.0

    @property
    def picks(self) -> list[Pick]:
        return [*({pick.id: pick for pick in self.cascade.picks} | self.joined).values()]


class _Merged(NamedTuple):
    host: str  # the key of the event that took a cascade in
    picks: int  # that it had then


class Origins(Part):
    """Times are in ticks. A cascade that has no `near` passes through as it is."""

    _quakes: Kept[dict[str, _Quake]]  # by the key of the cascade that began each
    _merged: Kept[dict[str, _Merged]]  # by key

    def __init__(self, preset: Preset) -> None:
        self._tick_ns, self._settle = preset.tick_ns, preset.ticks(preset.network.settle)
        self._repeat = RULES.repeat_gaps * preset.ticks(preset.min_gap)
        self._quakes, self._merged = {}, {}
        self._recent: Collection[Pick] = ()

    def use(self, table: RouteTable, locator: Locator) -> None:
        self._table, self._locator = table, locator

    def clear(self) -> None:
        self._quakes, self._merged = {}, {}

    def described(self, cascades: Iterable[Cascade]) -> list[Cascade]:
        """The open events, given the routes' own."""
        unplaced = [each for each in cascades if not self._has(each.key)]
        return [
            *unplaced,
            *(each.described for each in self._quakes.values() if self._stands(each)),
        ]

    def is_local(self, key: str) -> bool:
        """False for a cascade that is a distant source, or only a part of another."""
        quake = self._quakes.get(key)
        return not (key in self._merged or (quake and quake.source.is_distant))

    def judge_of(self, key: str, picks: Iterable[Pick]) -> str | None:
        """The key of the event whose source must bear out a cascade's forecasts, if one must.

        That is so if the cascade is a part of another event, or is distant, or has no one source.
        """
        if key in self._merged:
            return self._merged[key].host
        if quake := self._quakes.get(key):
            return None if self._stands(quake) and not quake.source.is_distant else key
        hosts = {host: quake.joined for host, quake in self._quakes.items() if quake.joined}
        pick_ids = [pick.id for pick in picks] if hosts else []
        for host, joined in hosts.items():
            if 2 * sum(map(joined.__contains__, pick_ids)) > len(pick_ids):
                return host
        return None

    def due(self, key: str, expected: Records) -> Floats:
        """When an event's source brings each of these onsets. NaN if it is none of its waves."""
        if not ((quake := self._quakes.get(key)) and self._stands(quake)):
            return np.full(len(expected), np.nan)
        match = self._locator.match(quake.source, expected)
        is_named = (expected["kind"] == UNKNOWN) | (expected["kind"] == match.phase)
        is_due = match.fits(doubts=1.0) & (is_named | quake.source.is_distant)
        return np.where(is_due, expected["time"] - match.residual, np.nan)

    def holders(self, pick_id: str) -> list[str]:
        """The keys of the events that have taken a pick in, beyond their cascades."""
        return [key for key, quake in self._quakes.items() if pick_id in quake.joined]

    def first_pick(self, key: str) -> Pick | None:
        return self._quakes[key].described.picks[0] if key in self._quakes else None

    def take_back(self, pick_id: str) -> None:
        for quake in self._quakes.values():
            quake.edits += quake.joined.pop(pick_id, None) is not None

    def update(
        self, cascades: Sequence[Cascade], recent: Collection[Pick], free: list[Pick], now: float
    ) -> tuple[list[str], list[Cascade]]:
        """The ids of the picks that have joined events, and the events that are over.

        `cascades` are all that the routes are sure of, and `free` the new picks that they left.
        """
        self._recent, keys = recent, {each.key for each in cascades}
        before = {pick_id for quake in self._quakes.values() for pick_id in quake.joined}
        for key, quake in list(self._quakes.items()):
            if key not in keys and not quake.cascade.is_over:
                self._orphan(quake)
        closed = [each for each in cascades if not self._follow(each) and each.is_over]
        self._merged = {key: it for key, it in self._merged.items() if key in keys}
        for quake in list(self._quakes.values()):
            if quake.cascade.key not in self._quakes:
                continue
            if self._stands(quake) and (joining := self._joining(quake, free)):
                quake.joined |= {pick.id: pick for pick in joining}
                quake.edits, quake.edited = quake.edits + len(joining), now
                free = [pick for pick in free if pick.id not in quake.joined]
            is_quiet = quake.edits and abs(now - quake.edited) >= self._settle
            if is_quiet or is_stale(quake.edits, len(quake.described.picks)):
                self._refit(quake)
        joined = [each for quake in self._quakes.values() for each in quake.joined]
        return [each for each in joined if each not in before], closed + self._close(now)

    def _has(self, key: str) -> bool:
        return key in self._quakes or key in self._merged

    def _stands(self, quake: _Quake) -> bool:
        return quake.is_explained or (quake.cascade.route or 0) < self._table.learned

    def _orphan(self, quake: _Quake) -> None:
        """The routes have given up its cascade, so it was a mistake unless it has outgrown that."""
        if quake.source.is_distant or len(quake.joined) > len(quake.cascade.picks):
            quake.cascade = replace(quake.cascade, is_over=True)
        else:
            del self._quakes[quake.cascade.key]

    def _follow(self, cascade: Cascade) -> bool:
        """False if it cannot be located."""
        key, quake = cascade.key, self._quakes.get(cascade.key)
        if key in self._merged and len(cascade.picks) < RULES.regrown * self._merged[key].picks:
            return True
        if not cascade.near:
            if quake and cascade.is_over:
                quake.cascade = replace(quake.cascade, is_over=True)
            return self._has(key)
        if quake and (quake.cascade is cascade or quake.cascade == cascade):
            return True
        self._merged.pop(key, None)
        if quake:
            quake.cascade = cascade
        else:
            source = self._locate(cascade.picks, [np.array(cascade.near)])
            quake = self._quakes[key] = _Quake(cascade, source, cascade)
        self._refit(quake)
        return True

    def _refit(self, quake: _Quake) -> None:
        """Locate it again, and merge it with any other that has the same source."""
        self._describe(quake)
        for other in list(self._quakes.values()):
            if other is not quake and other.cascade.key in self._quakes:
                lesser, greater = sorted([quake, other], key=lambda each: each.fitted)
                if greater.is_explained and self._merge(lesser, greater):
                    self._describe(quake := greater)

    def _merge(self, lesser: _Quake, greater: _Quake) -> bool:
        locator, source, few = self._locator, greater.source, lesser.described.picks
        theirs, ours = self._table.onsets(few), self._table.onsets(greater.described.picks)
        match, is_repeat = locator.match(source, theirs), self._repeats(theirs, ours, source)
        is_alike = (match.fits(doubts=1.0) | match.is_trailing | is_repeat).mean() >= RULES.alike
        if not (is_alike or lesser.source.is_distant or source.is_distant):
            return False
        if (match.is_explained | is_repeat).mean() < RULES.same:
            both = [*greater.described.picks, *_labelled(few, match.phase.tolist())]
            source = self._locate(both, [*_starts(greater), *_starts(lesser)])
            match = locator.match(source, theirs)
            is_far = locator.across(source, theirs["channel"]).min() > locator.medium.width
            if is_far and len(few) < RULES.for_a_far_source:
                return False
        # A wave comes once to a station, so a second pick that is no repeat is another source's.
        own = locator.match(source, ours)
        is_other = own.fits() & ~np.isin(ours["time"], theirs["time"])
        taken = set(_slots(ours[is_other], own.phase[is_other].tolist()))
        is_new = [slot not in taken for slot in _slots(theirs, match.phase.tolist())]
        share = (np.where(match.fits(), is_new, match.is_trailing) | is_repeat).mean()
        if share < RULES.same or own.fits().sum() < RULES.kept * greater.fitted:
            return False
        greater.source = source
        greater.joined |= {pick.id: pick for pick in lesser.picks}
        key, host = lesser.cascade.key, greater.cascade.key
        self._merged |= {
            k: it._replace(host=host) for k, it in self._merged.items() if it.host == key
        }
        self._merged[key] = _Merged(host, len(lesser.cascade.picks))
        del self._quakes[key]
        return True

    def _repeats(self, theirs: Records, ours: Records, source: Source) -> np.ndarray:
        """Which of `theirs` are too near the same wave of `ours` to be another earthquake's."""
        if source.is_distant:
            return np.zeros(len(theirs), bool)
        known = dict(zip(_slots(ours, ours["kind"].tolist()), ours["time"].tolist(), strict=True))
        times = np.array([known.get(it, np.nan) for it in _slots(theirs, theirs["kind"].tolist())])
        within = np.minimum(self._repeat, RULES.repeat_share * (times - source.state[0]))
        return np.asarray(abs(theirs["time"] - times) < within)

    def _describe(self, quake: _Quake) -> None:
        """Locate it, and take in or let go of picks, until they agree."""
        given = {pick.id: pick for pick in self._recent}  # without the phases that routes gave
        others = [it for it in self._quakes.values() if it is not quake and self._stands(it)]
        for cascade in (each.cascade for each in (quake, *others)):
            for pick in cascade.picks:
                quake.joined.pop(pick.id, None)
        owned = {pick.id for each in (quake, *others) for pick in each.picks}
        free = [pick for pick in self._recent if pick.id not in owned]
        for _ in range(RULES.rounds):
            quake.source = self._locate(self._phased(quake, given, to_fit=True), _starts(quake))
            self._survey(quake)
            if not (joining := self._joining(quake, free)):
                break
            quake.joined |= {pick.id: pick for pick in joining}
            free = [pick for pick in free if pick.id not in quake.joined]
        picks = tuple(sorted(self._phased(quake, given), key=in_order))
        match = self._locator.match(quake.source, self._table.onsets(picks))
        quake.edits, quake.fitted = 0, int(np.count_nonzero(match.fits()))
        trailing = int(np.count_nonzero(match.is_explained)) - quake.fitted
        least = RULES.still_explained if quake.is_explained else RULES.explained
        quake.is_explained = quake.fitted >= max(
            least * (len(picks) - trailing), least / RULES.explained * trailing
        )
        quake.described = replace(quake.cascade, picks=picks, is_over=False)
        if quake.is_explained:
            fields = self._table.describe(quake.source, picks, match)
            quake.described = replace(quake.described, **fields)

    def _phased(self, quake: _Quake, given: dict[str, Pick], to_fit: bool = False) -> list[Pick]:
        """Its picks, with the phases that suit its source. A joined one that suits none goes."""
        picks, own = quake.picks, {pick.id for pick in quake.cascade.picks}
        plain = [given.get(pick.id, pick) for pick in picks]
        match, kept = self._locator.match(quake.source, self._table.onsets(plain)), []
        columns = match.phase.tolist(), match.fits().tolist(), match.is_trailing.tolist()
        for pick, raw, phase, fits, is_trailing in zip(picks, plain, *columns, strict=True):
            if fits and not quake.source.is_distant:
                name = _NAMES[phase] if to_fit or not raw.phase else raw.phase
                kept.append(pick if pick.phase == name else pick._replace(phase=name))
            elif quake.source.is_distant and (fits or pick.id in own):
                kept.append(raw._replace(phase="P") if to_fit else raw)
            elif pick.id in own:
                kept.append(pick)
            elif not is_trailing:
                del quake.joined[pick.id]
            elif not to_fit:
                kept.append(raw)
        return kept

    def _survey(self, quake: _Quake) -> None:
        """The two farthest stations do not set its reach, since they may be false picks."""
        channels = np.array([*{self._table.site_of(pick.channel) for pick in quake.picks}])
        across = sorted(
            filter(math.isfinite, self._locator.across(quake.source, channels).tolist())
        )
        quake.reach = LOCATING.reach * across[-3:][0]
        quake.passes = self._locator.passes(quake.source, quake.reach)

    def _joining(self, quake: _Quake, free: list[Pick]) -> list[Pick]:
        """Those that are one of its waves, at a station that has had no such wave yet."""
        # No wave comes before its source, or after `passes`. Most picks need no closer look.
        first = -math.inf if quake.source.is_distant else quake.source.state[0] - self._settle
        span_ns = first * self._tick_ns, (quake.passes + self._settle) * self._tick_ns
        if not (free := [pick for pick in free if span_ns[0] <= pick.time_ns <= span_ns[1]]):
            return []
        locator, onsets = self._locator, self._table.onsets(free)
        match = locator.match(quake.source, onsets)
        fits = match.fits() & (locator.across(quake.source, onsets["channel"]) <= quake.reach)
        fits &= (onsets["kind"] == UNKNOWN) | (onsets["kind"] == match.phase)
        if not fits.any():
            return []
        own = self._table.onsets(quake.picks)
        taken = set(_slots(own, locator.match(quake.source, own).phase.tolist()))
        slots, best = _slots(onsets, match.phase.tolist()), {}
        for k in sorted(np.flatnonzero(fits).tolist(), key=lambda k: -abs(match.residual[k])):
            best[slots[k]] = free[k]
        return [pick for slot, pick in best.items() if slot not in taken]

    def _locate(self, picks: Sequence[Pick], starts: list[Floats]) -> Source:
        onsets = self._table.onsets(picks)
        onsets = onsets[self._locator.is_placed(onsets["channel"])]
        # Picks with no phase are left out, unless too few have one. Then they are tried as P.
        if (is_phased := onsets["kind"] != UNKNOWN).sum() >= 3:
            onsets = onsets[is_phased]
        return self._locator.locate(onsets, np.maximum(onsets["kind"], 0), starts)

    def _close(self, now: float) -> list[Cascade]:
        """An event that is over teaches the locator what it can."""
        closed, wait = [], self._settle + self._table.timing.delay
        for key, quake in list(self._quakes.items()):
            to_come = quake.passes + wait - now
            # Time may have stepped back, so a wave that is due too far ahead is not waited for.
            if quake.cascade.is_over and not 0 < to_come < self._locator.medium.crossing + wait:
                if quake.edits:
                    self._describe(quake)
                del self._quakes[key]
                closed += [replace(quake.described, is_over=True)] * self._stands(quake)
                if quake.is_explained:
                    self._locator.learn(quake.source, self._table.onsets(quake.described.picks))
        return closed


def _starts(quake: _Quake) -> list[Floats]:
    """Where to look for a point source: where it was, and where the grid has it if that differs."""
    near, source = np.array(quake.cascade.near), quake.source
    if source.is_distant:
        return [near]
    place = np.array(source.state[1:4])
    is_apart = np.hypot(*(place - near)[:2]) > np.hypot(near[2], place[2])
    return [place, near] if is_apart else [place]


def _labelled(picks: Sequence[Pick], phases: list[int]) -> list[Pick]:
    return [pick._replace(phase=_NAMES[k]) for pick, k in zip(picks, phases, strict=True)]


def _slots(onsets: Records, phases: list[int]) -> list[tuple[int, int]]:
    return list(zip(onsets["channel"].tolist(), phases, strict=True))
