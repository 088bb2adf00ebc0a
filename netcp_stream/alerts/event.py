"""One event: its members, and when they have changed enough to publish again."""

import dataclasses
from dataclasses import dataclass

from netcp_stream.alerts.coincidence import Sighting
from netcp_stream.alerts.ledger import Body, Ledger
from netcp_stream.message import format_time
from netcp_stream.packet import NS_PER_SECOND

# A revision lists every member, so a large event waits until this share of them is new. All its
# revisions together then list a few times as many members as it has, not the square.
_GROWTH = 0.25
_SMALL = 16


@dataclass(slots=True)
class Event:
    """`members` has each station's first change. `basis` is what showed that they belong together.

    Below `fewest` stations the event is retracted, but it keeps its id in case others join.
    """

    region: int
    basis: str
    fewest: int
    first_ns: int
    last_ns: int
    glitch_ns: int | None = None
    members: dict[str, Sighting] = dataclasses.field(default_factory=dict)
    change_ids: set[str] = dataclasses.field(default_factory=set)  # later phases too
    edits: int = 0
    edited_ns: int = 0
    body: Body | None = None

    def admit(self, sighting: Sighting, now_ns: int) -> None:
        """Another component or a later phase of a station leaves the members as they are."""
        self.change_ids.add(sighting.id)
        member = self.members.get(sighting.station)
        if member is None or sighting.time_ns < member.time_ns:
            self.members[sighting.station] = sighting
            self.touch(sighting, now_ns)

    def drop(self, sighting: Sighting, now_ns: int) -> None:
        self.change_ids.discard(sighting.id)
        if self.members.get(sighting.station) is sighting:
            del self.members[sighting.station]
            self.touch(sighting, now_ns)

    def recast(self, sightings: list[Sighting], now_ns: int) -> None:
        """Have these changes, which are in time order, and no others."""
        members = {each.station: each for each in reversed(sightings)}
        stations = members.keys() | self.members.keys()
        if edits := sum(members.get(each) != self.members.get(each) for each in stations):
            self.edits, self.edited_ns = self.edits + edits, now_ns
        self.members, self.change_ids = members, {each.id for each in sightings}
        if sightings:
            self.first_ns, self.last_ns = sightings[0].time_ns, sightings[-1].time_ns

    def is_mostly(self, change_ids: set[str]) -> bool:
        return 2 * sum(each.id in change_ids for each in self.members.values()) > len(self.members)

    def touch(self, sighting: Sighting, now_ns: int) -> None:
        self.first_ns = min(self.first_ns, sighting.time_ns)
        self.last_ns = max(self.last_ns, sighting.time_ns)
        self.edits += 1
        self.edited_ns = now_ns

    def is_due(self, now_ns: int, settle_ns: int) -> bool:
        size = len(self.members)
        grown = size <= _SMALL or self.edits >= _GROWTH * size or self.body is None
        return self.edits > 0 and (grown or abs(now_ns - self.edited_ns) >= settle_ns)

    def publish(
        self, ledger: Ledger, now_ns: int, status: str = "open", details: Body | None = None
    ) -> Body | None:
        """The next revision, unless there is nothing to tell. Details of None are left out."""
        self.edits = 0
        last = self.body
        if len(self.members) < self.fewest:
            if last is None or last.get("retracted"):
                return None
            self.body = ledger.retract(last, now_ns, status=status)
            return self.body
        order = sorted(
            self.members.values(), key=lambda sighting: (sighting.time_ns, sighting.channel)
        )
        first = order[0]
        if details is None:
            self.first_ns, self.last_ns = first.time_ns, order[-1].time_ns
        fields = {
            "status": status,
            "basis": self.basis,
            "common_mode": self.glitch_ns is not None,
            "stations": len(order),
            "members": [_member(sighting, first) for sighting in order],
        } | {name: value for name, value in (details or {}).items() if value is not None}
        if last is None:
            self.body = ledger.open("event", first.channel, first.time_ns, now_ns, **fields)
            return self.body
        fields |= {"retracted": False} if last.get("retracted") else {}
        if last | fields == last:
            return None
        last = {name: value for name, value in last.items() if name not in (details or {})}
        self.body = ledger.revise(last, now_ns, first.time_ns, channel=first.channel, **fields)
        return self.body


def _member(sighting: Sighting, first: Sighting) -> Body:
    return {
        "channel": sighting.channel,
        "time": format_time(sighting.time_ns),
        "change_id": sighting.id,
        "lag": round((sighting.time_ns - first.time_ns) / NS_PER_SECOND, 6),
    } | ({"phase": sighting.phase} if sighting.phase else {})
