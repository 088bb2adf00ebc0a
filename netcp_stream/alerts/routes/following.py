"""Keeps an associator supplied with the window's changes, and says in their terms what it finds."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from netcp_core.routes.associator import Associator, Cascade, state_from_arrays, state_to_arrays
from netcp_core.routes.locating import PHASES, Medium, Origin
from netcp_core.routes.table import ONSET, UNKNOWN
from netcp_stream.alerts.recent import Seen
from netcp_stream.alerts.routes.atlas import Atlas
from netcp_stream.graph.routes import level_of, usual_delay
from netcp_stream.snapshots import Arrays, Kept, Part

if TYPE_CHECKING:
    from netcp_core import Window
    from netcp_stream.presets import Preset

_DELAYS_KEPT = 31
_RARE = 0.01  # of the odds of its route's likeliest stop


@dataclass(frozen=True, slots=True)
class Arrival:
    """A change as a cascade has it. `kind` is what its stop expects."""

    seen: Seen
    kind: str | None


class _Memory:
    """The associator's scene and the medium. A saved one waits here for its atlas to be in use."""

    def __init__(self) -> None:
        self.live: tuple[Atlas, Associator] | None = None
        self.waiting: Mapping[str, NDArray[np.generic]] = {}

    def snapshot(self) -> Arrays:
        if self.waiting or not self.live:
            return dict(self.waiting)
        atlas, associator = self.live
        arrays = state_to_arrays(associator.state) | {"atlas": np.array(atlas.fingerprint, "S")}
        arrays["watched"] = np.array([associator.channels["since"], associator.channels["until"]])
        if locator := atlas.locator:
            for name, medium in (("medium", locator.medium), ("drawn", locator.drawn)):
                arrays[name] = np.vstack([medium.mean, medium.precision])
        return arrays

    def restore(self, arrays: Arrays) -> None:
        self.waiting = arrays


class Following(Part):
    """Call `use` before the first change, and again for each new graph."""

    atlas: Atlas
    associator: Associator
    _memory: Kept[_Memory]
    _seen: Kept[dict[int, Seen]]  # by the associator's number for its onset
    _delays: Kept[list[float]]  # ticks from the latest changes' onsets to their alerts
    _born: Kept[int]

    def __init__(self, preset: Preset) -> None:
        self._preset, self._memory = preset, _Memory()
        self._seen, self._delays, self._born = {}, [], 0
        self._numbers: dict[str, int] = {}
        self._names: list[str] = []
        self._arrivals: dict[Cascade, list[Arrival]] = {}
        self.sites = np.zeros(0, np.int64)  # by row
        self.rows = np.zeros(0, np.int64)  # by site: the first that stands for it, or UNKNOWN

    def use(self, atlas: Atlas) -> None:
        """Go on from the saved scene if it is of this atlas, else from the recent changes."""
        saved, self._memory.waiting = self._memory.snapshot(), {}
        resumes = "atlas" in saved and saved["atlas"].item().decode() == atlas.fingerprint
        if atlas.locator and "medium" in saved:
            atlas.locator.medium = Medium(saved["medium"][0], saved["medium"][1:])
            atlas.locator.draw(Medium(saved["drawn"][0], saved["drawn"][1:]))
        patience = self._preset.ticks(self._preset.window)
        self.atlas, self.associator = atlas, Associator(atlas.routes(), atlas.timing, patience)
        self._memory.live, self._names = (atlas, self.associator), []
        self.rows = self.rows[:0]
        self._time()
        if resumes:
            self.associator.resume(state_from_arrays(saved))
            self.associator.channels["since"], self.associator.channels["until"] = saved["watched"]
            self._numbers = {seen.id: number for number, seen in self._seen.items()}
            return
        recent, self._seen, self._numbers = list(self._seen.values()), {}, {}
        self.associator.state.next_number = self._born
        for seen in recent:
            self._add(seen)

    def take(self, changes: Iterable[Seen]) -> bool:
        """New changes, and revisions. A void one is taken back. True if any was news."""
        news, self._arrivals = False, {}
        for seen in changes:
            number = self._numbers.get(seen.id)
            old = None if number is None else self._seen[number]
            if old and not seen.void and _marks(old) == _marks(seen):
                continue
            news = True
            if number is not None:
                self.associator.remove(number)
                del self._seen[number], self._numbers[seen.id]
            elif not seen.void:
                self._delays = [*self._delays[-_DELAYS_KEPT:], seen.delay_ns / self._preset.tick_ns]
                self._time()
            if not seen.void:
                self._add(seen)
        return news

    def update(self, window: Window, linked: NDArray[np.bool_], now: float) -> list[Cascade]:
        """Returns the cascades that are over."""
        associator, self._arrivals = self.associator, {}
        if associator.is_idle(now) or not len(linked):
            return []
        rows = np.maximum(self.rows, 0)
        watched = (self.rows != UNKNOWN) & linked[rows]
        until = np.minimum(window.head[rows], now) - associator.timing.delay
        associator.channels["until"] = np.where(watched, until, -np.inf)
        associator.channels["since"] = window.begin[rows]
        base, over = associator.state.base, associator.update(now)
        self._born = associator.state.next_number
        if associator.state.base != base or over:
            needed = min(
                [associator.state.base, *(each.base for each in associator.state.cascades + over)]
            )
            for number in [number for number in self._seen if number < needed]:
                del self._numbers[self._seen.pop(number).id]
        return over

    def arrivals(self, cascade: Cascade) -> list[Arrival]:
        """In time order. Do not change the list: it serves again until the next update."""
        if cascade not in self._arrivals:
            self._arrivals[cascade] = self._find_arrivals(cascade)
        return self._arrivals[cascade]

    def _find_arrivals(self, cascade: Cascade) -> list[Arrival]:
        routes, members = self.associator.routes, cascade.posterior.members
        stops, kinds = cascade.hypotheses.stop[0, members], [*routes.kinds, None]
        kind = np.where(stops == UNKNOWN, UNKNOWN, routes.stops["kind"][stops]).tolist()
        found = map(self._seen.get, cascade.members.tolist())
        arrivals = [Arrival(seen, kinds[k]) for seen, k in zip(found, kind, strict=True) if seen]
        return sorted(arrivals, key=lambda each: (each.seen.time_ns, each.seen.channel))

    def last_before(self, cascade: Cascade, site: int, time: float) -> str | None:
        """The channel that the cascade should have reached last, before it reaches `site`."""
        stops = self.associator.routes.of(cascade.hypotheses.route[0])
        lag, channel = stops["lag"], stops["channel"]
        earlier = (lag < time - cascade.hypotheses.start[0]) & (channel != site)
        earlier &= (stops["odds"] > _RARE * stops["odds"].max()) & (self.rows[channel] != UNKNOWN)
        last = np.where(earlier, lag, -np.inf).argmax()
        return self._names[self.rows[channel[last]]] if earlier[last] else None

    def claims(self, cascade: Cascade, seen: Seen) -> bool:
        place = self._numbers.get(seen.id, -1) - cascade.base
        return (
            0 <= place < len(cascade.posterior.membership)
            and cascade.posterior.membership[place] > 0.5
        )

    def locate(self, cascade: Cascade) -> tuple[Origin, list[Arrival]] | None:
        """Its origin, and its arrivals with their phases, if the positions can tell."""
        atlas, arrivals = self.atlas, self.arrivals(cascade)
        if not (locator := atlas.locator) or not arrivals:
            return None
        numbered = {name: k for k, name in enumerate(PHASES)}
        marks = [(each.seen, numbered.get(each.seen.phase or "", UNKNOWN)) for each in arrivals]
        onsets = np.array([self._onset(seen, kind) for seen, kind in marks], ONSET)
        nodes, weight = cascade.hypotheses.route - atlas.learned, cascade.posterior.weight
        if nodes[0] >= 0:
            phases = np.array([numbered.get(each.kind or "", UNKNOWN) for each in arrivals])
            nodes, weight = nodes[nodes >= 0], weight[nodes >= 0]
        elif found := locator.search(onsets, self.associator.channels):
            nodes, weight, phases = found
        else:
            return None
        if np.unique(onsets["channel"][phases != UNKNOWN]).size < 3:
            return None
        named = [*PHASES, None]
        arrivals = [Arrival(each.seen, named[k]) for each, k in zip(arrivals, phases, strict=True)]
        return locator.locate(onsets, phases, nodes, weight), arrivals

    def learn(self, origin: Origin) -> None:
        """Let a cascade that is over say what it can about the waves' speeds."""
        if self.atlas.locator and self.atlas.locator.learn(origin):
            self.associator.set_routes(self.atlas.routes())

    def _onset(self, seen: Seen, kind: int) -> tuple[int, int, float, float, float]:
        """A change that had to be lifted says little for the cascade that lifted it."""
        time, unaided = seen.time_ns / self._preset.tick_ns, max(seen.unaided, 1e-6)
        noise = self._preset.background_rate * (1 / unaided - 1) if seen.is_lifted else 0.0
        return self.atlas.site_of(seen.channel), kind, time, level_of(seen.magnitude), noise

    def _add(self, seen: Seen) -> None:
        kind = self.associator.routes.kind(self.atlas.label(seen))
        site, kind, time, level, noise = self._onset(seen, kind)
        if site != UNKNOWN and not self._is_repeat(seen, site):
            self._numbers[seen.id] = number = self.associator.add(site, time, kind, level, noise)
            self._seen[number] = seen

    def _is_repeat(self, seen: Seen, site: int) -> bool:
        """Whether another channel of the same site has had this arrival already."""
        onsets, base = self.associator.state.onsets, self.associator.state.base
        near = abs(onsets["time"] - seen.time_ns / self._preset.tick_ns) < self.atlas.timing.min_gap
        others = (np.flatnonzero(near & (onsets["channel"] == site)) + base).tolist()
        return any(self._seen.get(number, seen).channel != seen.channel for number in others)

    def _time(self) -> None:
        delay = usual_delay([*self._delays, *[self.atlas.timing.delay] * 3])
        self.associator.timing = self.atlas.timing._replace(delay=delay)

    def match(self, names: Sequence[str]) -> None:
        """Bring `sites` and `rows` up to date with the rows' names."""
        if names == self._names and len(self.rows):
            return
        self._names = list(names)
        self.sites = np.array([self.atlas.site_of(name) for name in names], np.int64)
        self.rows = np.full(len(self.atlas.sites), UNKNOWN)
        placed = np.flatnonzero(self.sites != UNKNOWN)[::-1]
        self.rows[self.sites[placed]] = placed


def _marks(seen: Seen) -> tuple[int, str | None, float | None, bool]:
    return seen.time_ns, seen.label, seen.magnitude, seen.is_lifted
