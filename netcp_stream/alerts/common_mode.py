"""Finds glitches: changes on most stations in one instant, which no travelling wave could cause."""

from collections import Counter
from collections.abc import Iterable

from netcp_stream.alerts.recent import Seen
from netcp_stream.channels.names import station_of
from netcp_stream.snapshots import Kept, Part


class Glitches(Part):
    _times: Kept[list[int]]

    def __init__(self, instant_ns: int, slack_ns: int) -> None:
        """Changes within `instant_ns` are simultaneous. `slack_ns` allows for rounding to ticks."""
        self._instant_ns = instant_ns
        self._slack_ns = slack_ns
        self._slots: dict[int, dict[str, Seen]] = {}
        self._slot_of: dict[str, int] = {}
        self._times = []

    def at(self, time_ns: int) -> int | None:
        """The time of the known glitch that a change at `time_ns` is part of."""
        reach = self._instant_ns + self._slack_ns
        return next((time for time in self._times if abs(time - time_ns) <= reach), None)

    def add(self, seen: Seen) -> None:
        if seen.id in self._slot_of:
            del self._slots[self._slot_of.pop(seen.id)][seen.id]
        if not seen.retracted:
            self._slot_of[seen.id] = slot = self._slot(seen.time_ns)
            self._slots.setdefault(slot, {})[seen.id] = seen

    def find(self, changes: Iterable[Seen], needed: int) -> list[Seen]:
        """The changes of each new glitch of `needed` stations that `changes` have completed."""
        found = []
        for slot in sorted({self._slot(seen.time_ns) for seen in changes}):
            slots = [self._slots.get(near, {}) for near in (slot - 1, slot, slot + 1)]
            if sum(map(len, slots)) < needed:
                continue
            nearby = [seen for held in slots for seen in held.values()]
            fresh = [seen for seen in nearby if self.at(seen.time_ns) is None]
            if (time_ns := self._crowded_instant(fresh, needed)) is not None:
                self._times.append(time_ns)
                found += [seen for seen in fresh if self.at(seen.time_ns) == time_ns]
        return found

    def forget(self, now_ns: int, keep_ns: int) -> None:
        self._times = [time for time in self._times if abs(now_ns - time) <= keep_ns]
        kept = range(self._slot(now_ns - keep_ns), self._slot(now_ns + keep_ns) + 1)
        for slot in [slot for slot in self._slots if slot not in kept]:
            for change_id in self._slots.pop(slot):
                del self._slot_of[change_id]

    def _slot(self, time_ns: int) -> int:
        return time_ns // max(self._instant_ns, 1)

    def _crowded_instant(self, changes: list[Seen], needed: int) -> int | None:
        changes = sorted(changes, key=lambda seen: seen.time_ns)
        stations: Counter[str] = Counter()
        first = 0
        for last, seen in enumerate(changes):
            stations[station_of(seen.channel)] += 1
            while seen.time_ns - changes[first].time_ns > self._instant_ns:
                station = station_of(changes[first].channel)
                stations[station] -= 1
                if not stations[station]:
                    del stations[station]
                first += 1
            if len(stations) >= needed:
                return changes[(first + last) // 2].time_ns
        return None
