"""Follows cascades as their onsets arrive, in any order.

A cascade is a few rival accounts of it, which are weighed afresh as onsets come and as channels
stay silent. Cascades compete: each sees the others' pull on an onset as part of the rate at which
it would have come anyway. An onset that no firm cascade claims is tried as part of a new one.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field

import numpy as np

from netcp_core.routes.habits import Habits
from netcp_core.routes.history import Timing
from netcp_core.routes.search import propose
from netcp_core.routes.table import ONSET, UNKNOWN, Floats, Indices, Records, Routes
from netcp_core.routes.verdict import MOST_ACCOUNTS, Verdict, judge
from netcp_core.routes.weighing import Accounts

FIRM = 0.7  # a cascade this probable holds its onsets against others
_HELD = 0.9  # an onset that it claims so surely is not tried elsewhere
_FAINT = 0.02  # a cascade less probable is forgotten
_YOUNG = 6  # members; up to here, every new onset may change a cascade's route
_GROWTH = 1.3  # after that, its routes are searched again when it has grown by this factor
WITHDRAWN = -1e18  # the time of an onset that has been taken back
MAX_CASCADES = 256


@dataclass(slots=True, eq=False)
class Cascade:
    """Onsets are numbered as they were added. `verdict` and `accounts` count them from `base`."""

    number: int
    base: int
    accounts: Accounts
    verdict: Verdict
    searched: int = 0  # its members when its routes were last searched

    @property
    def probability(self) -> float:
        return self.verdict.probability

    @property
    def members(self) -> Indices:
        return self.base + self.verdict.members


@dataclass(slots=True)
class Scene:
    """All that a tracker remembers. `onsets[k]` is the onset numbered `base + k`."""

    habits: Habits
    onsets: Records = field(default_factory=lambda: np.zeros(0, ONSET))
    base: int = 0
    settled: int = 0  # the onsets numbered below this have been tried
    cascades: list[Cascade] = field(default_factory=list)
    born: int = 0
    tidied: float | None = None


class Tracker:
    """`channels` says when each was watched: keep its `since` and `until` up to date.

    Onsets up to `patience` ticks late still join their cascade.
    """

    def __init__(self, routes: Routes, timing: Timing, patience: float) -> None:
        self.timing, self._patience = timing, patience
        self.channels = routes.channels.copy()
        self.scene = Scene(Habits.of(routes))
        self._touched = math.inf  # the earliest onset that came or went since the last update
        self.set_routes(routes)

    def set_routes(self, routes: Routes) -> None:
        """Go on with other lags for the same routes."""
        self.routes = routes
        self.arrays = routes.arrays._replace(rate=self.scene.habits.rates(routes.rate))
        self.scene.habits.apply(self.channels)

    def resume(self, scene: Scene) -> None:
        """Go on from the scene of a tracker with the same routes."""
        self.scene, self._touched = scene, math.inf
        self.set_routes(self.routes)

    def is_idle(self, now: float) -> bool:
        """Whether an update would do nothing."""
        quiet = all(each.verdict.ends < now - self.timing.delay for each in self.scene.cascades)
        return quiet and self._touched == math.inf and not self._is_untidy(now)

    def _is_untidy(self, now: float) -> bool:
        return (
            self.scene.tidied is None or abs(now - self.scene.tidied) >= self.timing.max_delay / 2
        )

    def add(
        self,
        channel: int,
        time: float,
        kind: int = UNKNOWN,
        level: float = math.nan,
        noise: float = 0.0,
    ) -> int:
        """Returns the onset's number."""
        scene = self.scene
        grown = np.empty(len(scene.onsets) + 1, ONSET)
        grown[:-1], grown[-1] = scene.onsets, (channel, kind, time, level, noise)
        scene.onsets, self._touched = grown, min(self._touched, time)
        return scene.base + len(grown) - 1

    def remove(self, number: int) -> None:
        if (place := number - self.scene.base) >= 0:
            self._touched = min(self._touched, self.scene.onsets["time"][place])
            self.scene.onsets["time"][place] = WITHDRAWN

    def update(self, now: float) -> list[Cascade]:
        """Take in what has happened. Returns the cascades that are over, for the last time."""
        scene = self.scene
        fresh = range(max(scene.settled - scene.base, 0), len(scene.onsets))
        scene.settled = scene.base + len(scene.onsets)
        since, self._touched = min(self._touched, now - self.timing.delay), math.inf
        for cascade in scene.cascades:
            if cascade.verdict.ends >= since:
                self._review(cascade, fresh)
        for place in fresh:
            if scene.onsets["time"][place] != WITHDRAWN and not self._is_held(place):
                self._try(place)
        scene.cascades = [each for each in scene.cascades if each.probability >= _FAINT]
        return self._tidy(now)

    def rivals(self, but: Cascade | None = None) -> Floats:
        """By onset, the rate at which it would have come if cascade `but` had not."""
        scene = self.scene
        rivals = self.channels["strays"][scene.onsets["channel"]] + scene.onsets["noise"]
        for other in scene.cascades:
            if other is not but and other.probability >= FIRM:
                pull = other.verdict.pull[scene.base - other.base :]
                rivals[: len(pull)] += pull
        return rivals

    def _weigh(
        self, rivals: Floats, route: Indices, start: Floats, held: Indices
    ) -> tuple[Accounts, Verdict]:
        return judge(self.arrays, self.channels, self.scene.onsets, rivals, route, start, held)

    def _review(self, cascade: Cascade, fresh: range) -> None:
        scene, rivals = self.scene, self.rivals(but=cascade)
        route, start, nothing = (
            cascade.accounts.route,
            cascade.accounts.start,
            np.zeros(0, np.int64),
        )
        cascade.accounts, cascade.verdict = self._weigh(rivals, route, start, nothing)
        cascade.base, members = scene.base, cascade.verdict.members
        if not fresh or cascade.probability < FIRM or not len(members):
            return
        if len(members) <= _YOUNG or len(members) >= _GROWTH * cascade.searched:
            anchor = fresh[-1] if len(members) <= _YOUNG else int(members[-1])
            more, starts = propose(self.arrays, scene.onsets, rivals, anchor, MOST_ACCOUNTS)
            route, start = np.concatenate((route, more)), np.concatenate((start, starts))
            cascade.accounts, cascade.verdict = self._weigh(rivals, route, start, members)
            cascade.searched = len(cascade.verdict.members)

    def _is_held(self, place: int) -> bool:
        number = self.scene.base + place
        return any(
            each.probability >= FIRM
            and number - each.base < len(each.verdict.claim)
            and each.verdict.claim[number - each.base] > _HELD
            for each in self.scene.cascades
        )

    def _try(self, place: int) -> None:
        scene, rivals = self.scene, self.rivals()
        route, start = propose(self.arrays, scene.onsets, rivals, place, MOST_ACCOUNTS)
        if not len(route):
            return
        born = Cascade(
            scene.born, scene.base, *self._weigh(rivals, route, start, np.array([place]))
        )
        if born.probability < _FAINT:
            return
        members = set(born.members.tolist())
        shared = [each for each in scene.cascades if not members.isdisjoint(each.members.tolist())]
        doubtful = [each for each in shared if each.probability < FIRM]
        if any(each.probability > born.probability for each in doubtful):
            return
        if doubtful:
            born.number = doubtful[0].number
        scene.born += 1
        scene.cascades = [each for each in scene.cascades if each not in doubtful] + [born]
        if born.probability >= FIRM:
            for each in (
                [*(each for each in shared if each not in doubtful), born] if shared else ()
            ):
                self._review(each, range(0))
        if len(scene.cascades) > MAX_CASCADES:
            scene.cascades.remove(min(scene.cascades, key=lambda each: each.probability))

    def _tidy(self, now: float) -> list[Cascade]:
        """Learn from what is over, and forget it."""
        scene = self.scene
        elapsed = 0.0 if scene.tidied is None else now - scene.tidied
        if not self._is_untidy(now):
            return []
        scene.tidied, reach = now, self.routes.longest + self._patience
        over = [
            each
            for each in scene.cascades
            if not -reach <= now - each.verdict.ends <= self._patience
        ]
        scene.cascades = [each for each in scene.cascades if each not in over]
        for each in over:
            self._learn_from(each)
        recent = np.flatnonzero(np.abs(now - scene.onsets["time"]) <= reach)
        kept = int(recent[0]) if len(recent) else len(scene.onsets)
        gone, scene.onsets = scene.onsets[:kept], scene.onsets[kept:]
        scene.base += kept
        strays = gone["channel"][gone["time"] != WITHDRAWN]
        watching = self.channels["until"] > now - reach - self.timing.delay
        scene.habits.watch(max(elapsed, 0.0), watching, strays)
        scene.habits.apply(self.channels)
        self.arrays = self.arrays._replace(rate=scene.habits.rates(self.routes.rate))
        return over

    def _learn_from(self, cascade: Cascade) -> None:
        scene, accounts, members = self.scene, cascade.accounts, cascade.verdict.members
        if cascade.probability < FIRM or len(members) < self.timing.fewest:
            return
        route = accounts.route[0]
        stops = self.routes.of(route)
        made = np.zeros(len(stops), bool)
        taken = accounts.stop[0, members]
        made[taken[taken != UNKNOWN] - self.routes.first[route]] = True
        channels, due = self.channels[stops["channel"]], accounts.start[0] + stops["lag"]
        watched = (channels["since"] < due) & (due < channels["until"])
        scene.habits.compare(stops[watched], made[watched], accounts.sizes[0])
        scene.habits.count(accounts.route, cascade.verdict.weight)
        places = cascade.members - scene.base
        scene.onsets["time"][places[places >= 0]] = WITHDRAWN
