"""Finds glitches: changes on most stations in one instant, which no travelling wave could cause."""

from collections import Counter
from collections.abc import Callable, Iterable

from netcp_stream.association.values import Cascade, in_order
from netcp_stream.packet import NS_PER_SECOND
from netcp_stream.pick import Pick
from netcp_stream.presets import Preset
from netcp_stream.snapshots import Kept, Part


class CommonMode(Part):
    """Picks are kept in slots one instant long, so that a search looks at only three."""

    _glitches: Kept[dict[int, dict[str, Pick]]]  # by time, their picks by id
    _slots: Kept[dict[int, dict[str, Pick]]]

    def __init__(self, preset: Preset, site_of: Callable[[str], str]) -> None:
        self._site_of = site_of
        self._instant_ns = round(preset.network.same_instant * NS_PER_SECOND)
        self._reach_ns = self._instant_ns + preset.tick_ns  # allows for rounding to ticks
        self._window_ns = round(preset.window * NS_PER_SECOND)
        self._glitches, self._slots = {}, {}
        self._slot_of: dict[str, int] = {}
        self._described: dict[int, Cascade] = {}

    def at(self, time_ns: int) -> int | None:
        """The time of the known glitch that a change at `time_ns` is part of."""
        for each in self._glitches:
            if abs(each - time_ns) <= self._reach_ns:
                return each
        return None

    def take(self, picks: Iterable[Pick], suspects: Iterable[Pick], needed: int) -> list[Pick]:
        """Returns the picks, new or old, of glitches that have grown or that `suspects` complete.

        A glitch needs that many stations.
        """
        for pick in picks:
            self._add(pick)
        found = list(picks) if self._glitches else []
        for slot in sorted({self._slot(pick.time_ns) for pick in suspects}):
            slots = [self._slots.get(near, {}) for near in (slot - 1, slot, slot + 1)]
            if sum(map(len, slots)) >= needed:
                nearby = (pick for held in slots for pick in held.values())
                fresh = [pick for pick in nearby if self.at(pick.time_ns) is None]
                if (time_ns := self._crowded_instant(fresh, needed)) is not None:
                    self._glitches[time_ns] = {}
                    found += fresh
        return [pick for pick in found if self._join(pick)]

    def cascades(self) -> list[Cascade]:
        for time_ns in self._glitches.keys() - self._described.keys():
            self._described[time_ns] = self._describe(time_ns, is_over=False)
        return [self._described[time_ns] for time_ns, picks in self._glitches.items() if picks]

    def age(self, now_ns: int, ended: bool = False) -> list[Cascade]:
        """Forget what has left the window. Returns the glitches that have, for the last time."""
        kept = range(self._slot(now_ns - self._window_ns), self._slot(now_ns + self._window_ns) + 1)
        for slot in [slot for slot in self._slots if slot not in kept]:
            for pick_id in self._slots.pop(slot):
                del self._slot_of[pick_id]
        old = [each for each in self._glitches if ended or abs(now_ns - each) > self._window_ns]
        over = [self._describe(time_ns, is_over=True) for time_ns in old]
        for time_ns in old:
            del self._glitches[time_ns]
            self._described.pop(time_ns, None)
        return [each for each in over if each.picks]

    def restored(self) -> None:
        self._slot_of = {each: slot for slot, held in self._slots.items() for each in held}

    def _add(self, pick: Pick) -> None:
        if pick.id in self._slot_of:
            del self._slots[self._slot_of.pop(pick.id)][pick.id]
        for time_ns, held in self._glitches.items():
            if held.pop(pick.id, None):
                self._described.pop(time_ns, None)
        if not pick.retracted:
            self._slot_of[pick.id] = slot = self._slot(pick.time_ns)
            self._slots.setdefault(slot, {})[pick.id] = pick

    def _join(self, pick: Pick) -> bool:
        if pick.retracted or (time_ns := self.at(pick.time_ns)) is None:
            return False
        self._glitches[time_ns][pick.id] = pick
        self._described.pop(time_ns, None)
        return True

    def _describe(self, time_ns: int, is_over: bool) -> Cascade:
        picks = tuple(sorted(self._glitches[time_ns].values(), key=in_order))
        return Cascade(f"glitch {time_ns}", "coincidence", picks, is_over, common_mode=True)

    def _slot(self, time_ns: int) -> int:
        return time_ns // max(self._instant_ns, 1)

    def _crowded_instant(self, picks: list[Pick], needed: int) -> int | None:
        picks, first = sorted(picks, key=in_order), 0
        stations: Counter[str] = Counter()
        for last, pick in enumerate(picks):
            stations[self._site_of(pick.channel)] += 1
            while pick.time_ns - picks[first].time_ns > self._instant_ns:
                station = self._site_of(picks[first].channel)
                stations[station] -= 1
                if not stations[station]:
                    del stations[station]
                first += 1
            if len(stations) >= needed:
                return picks[(first + last) // 2].time_ns
        return None
