"""Which change has nearly always followed which, and so when one fails to.

A graph has edges between channels, and only where there is a lag. These are between a channel's
rise or fall and another's, also within one tick, and are simply counted. So they need no fit.
"""

from __future__ import annotations

import heapq
from collections.abc import Callable, Collection, Iterable, Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

from netcp_stream.packet import NS_PER_SECOND
from netcp_stream.pick import Pick
from netcp_stream.routine.tuning import TUNING, Spans
from netcp_stream.snapshots import Kept, Part

# Gives the time up to which a channel's changes are known, or None if it is not being watched.
Heard = Callable[[str], int | None]


@dataclass(slots=True)
class Link:
    channel: str
    label: str
    lag_ns: int  # when it was first seen to follow
    came: int = 0
    missed: int = 0
    least: float = 0.0  # the smallest amplitude of a leader that it came after

    @property
    def reliance(self) -> float:
        return self.came / (self.missed + 1)


class Miss(NamedTuple):
    leader: Pick
    link: Link


@dataclass(slots=True, order=True)
class Awaited:
    due_ns: int
    key: str  # the leader's
    name: str  # the follower's key
    leader: Pick = field(compare=False)


Links = dict[str, dict[str, Link]]  # by the keys of a leader and of its follower


class Followers(Part):
    links: Kept[Links]
    _latest: Kept[dict[str, Pick]]  # by key
    _recent: Kept[list[Pick]]
    _awaited: Kept[list[Awaited]]  # a heap

    def __init__(self, spans: Spans) -> None:
        self._tick_ns, self._reach_ns, self._settle_ns = (
            round(each * NS_PER_SECOND) for each in (spans.tick, spans.reach, spans.settle)
        )
        self.links, self._latest, self._recent, self._awaited = {}, {}, [], []
        self.leaders: dict[str, list[str]] = {}  # by channel, as the graph has them

    def set_leaders(self, edges: Iterable[tuple[str, str]]) -> None:
        """A graph's edges, which are tried even where many other changes come between."""
        self.leaders = {}
        for leader, follower in sorted(edges):
            self.leaders.setdefault(follower, []).append(leader)

    def take(self, pick: Pick) -> Pick | None:
        """Note a new change. Returns the one that it nearly always follows, if that has come."""
        key, found = _key(pick.channel, pick.label), None
        named = self._latest_of(self.leaders.get(pick.channel, ()))
        for place, other in enumerate([*named, *self._recent]):
            lag_ns = pick.time_ns - other.time_ns
            if other.channel == pick.channel or not -self._tick_ns <= lag_ns <= self._reach_ns:
                continue
            link = self._link(other, pick, key, lag_ns, place < len(named))
            if lag_ns <= self._tick_ns:
                self._link(pick, other, _key(other.channel, other.label), -lag_ns, False)
            elif link and link.reliance >= TUNING.reliance:
                found = found or other
        self._latest[key], self._recent = pick, [pick, *self._recent[: TUNING.nominated - 1]]
        for name, link in self.links.get(key, {}).items():
            due_ns = pick.time_ns + 2 * link.lag_ns + self._settle_ns
            heapq.heappush(self._awaited, Awaited(due_ns, key, name, pick))
        return found

    def misses(self, now_ns: int, heard: Heard) -> Iterator[Miss]:
        """Of followers that were relied on. Give each to `count`, unless it is a known fault."""
        while self._awaited and self._awaited[0].due_ns <= now_ns:
            awaited = heapq.heappop(self._awaited)
            if not (link := self.links.get(awaited.key, {}).get(awaited.name)):
                continue
            leader, latest = awaited.leader, self._latest.get(awaited.name)
            size = abs(leader.amplitude or 0.0)
            if latest and latest.time_ns >= leader.time_ns - 2 * self._tick_ns:
                link.least = min(link.least, size) if link.came else size
                link.came += 1
            elif size * TUNING.worse < link.least:
                continue  # Nothing so small has been followed before.
            # A silent or late channel has not shown that it stayed still.
            elif (heard(link.channel) or 0) >= awaited.due_ns - self._settle_ns // 2:
                if link.reliance >= TUNING.reliance:
                    yield Miss(leader, link)
                else:
                    self.count(Miss(leader, link))

    def count(self, miss: Miss) -> None:
        leader, link = miss
        link.missed += 1
        if link.reliance < TUNING.least_reliance:
            del self.links[_key(leader.channel, leader.label)][_key(link.channel, link.label)]

    def relied_on(self) -> Links:
        """Without the links that have yet to prove themselves."""
        kept = {
            key: {name: it for name, it in own.items() if it.reliance >= TUNING.least_reliance}
            for key, own in self.links.items()
        }
        return {key: own for key, own in kept.items() if own}

    def interrupt(self) -> None:
        """The data has a gap, in which followers may have come unseen."""
        self._awaited = []

    def forget(self, channel: str) -> None:
        self._awaited = sorted(it for it in self._awaited if it.leader.channel != channel)
        for held in (self.links, self._latest):
            for key in [key for key in held if channel_of(key) == channel]:
                del held[key]

    def _latest_of(self, channels: Collection[str]) -> list[Pick]:
        keys = (_key(channel, label) for channel in channels for label in ("up", "down", None))
        return [self._latest[key] for key in keys if key in self._latest]

    def _link(
        self, leader: Pick, follower: Pick, key: str, lag_ns: int, is_named: bool
    ) -> Link | None:
        links = self.links.setdefault(_key(leader.channel, leader.label), {})
        if (link := links.get(key)) is None and len(links) < TUNING.most_followers * (1 + is_named):
            link = links[key] = Link(follower.channel, follower.label or "", max(lag_ns, 0))
        return link


def _key(channel: str, label: str | None) -> str:
    return f"{label or ''}\n{channel}"


def channel_of(key: str) -> str:
    return key.partition("\n")[2]
