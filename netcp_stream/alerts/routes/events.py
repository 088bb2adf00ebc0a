"""`event` alerts from routes: an event is a cascade that the associator is sure of."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

from netcp_core.routes.associator import Cascade
from netcp_core.routes.locating import PHASES
from netcp_stream.alerts.coincidence import Sighting
from netcp_stream.alerts.event import Event
from netcp_stream.alerts.events import Events
from netcp_stream.alerts.ledger import Body, Ledger
from netcp_stream.alerts.recent import Seen
from netcp_stream.alerts.regions import REST
from netcp_stream.alerts.routes.following import Arrival, Following
from netcp_stream.channels.names import station_of
from netcp_stream.message import format_time
from netcp_stream.packet import NS_PER_SECOND
from netcp_stream.snapshots import Kept, Part

if TYPE_CHECKING:
    from netcp_stream.presets import Preset

# Log odds at which a cascade becomes an event. Strays come in bunches, and a grid can take almost
# any pair on one station for P and S, so it is asked for more, and more again for each such pair.
_SURE_IF_LEARNED, _SURE_ON_GRID, _FOR_A_PAIR = 3.0, 7.0, 2.0
_FOR_THE_SITES = 2.6  # times their log, if that is more: each brings more bunches to choose from


@dataclass(slots=True)
class _Followed:
    event: Event
    onsets: list[int] = field(default_factory=list)  # the associator's numbers for its members


class RouteEvents(Part):
    """Changes that it leaves unexplained go on to `coincidences`, after a wait."""

    _open: Kept[dict[int, _Followed]]  # by the cascade's number
    _waiting: Kept[dict[str, Seen]]  # by change id

    def __init__(
        self, preset: Preset, ledger: Ledger, following: Following, coincidences: Events
    ) -> None:
        self._ledger, self._following, self._coincidences = ledger, following, coincidences
        self._settle_ns = round(preset.network.settle * NS_PER_SECOND)
        self._open, self._waiting = {}, {}

    def take(self, changes: Sequence[Seen], now_ns: int) -> None:
        for seen in changes:
            self._waiting.pop(seen.id, None)
            if seen.void or self._coincidences.has(seen.id):
                self._coincidences.add(seen, None, now_ns)
            else:
                self._waiting[seen.id] = seen

    def update(self, over: Sequence[Cascade], now_ns: int, everything: bool = False) -> list[Body]:
        """A revision of each event that is due one, or with `everything`, that has any news."""
        cascades = {
            each.number: each for each in (*self._following.associator.state.cascades, *over)
        }
        lost = [
            self._open.pop(number).event
            for number in list(self._open)
            if number not in cascades or cascades[number].probability < 0.5
        ]
        bodies, patience_ns = [], 0 if everything else self._settle_ns
        for cascade in cascades.values():
            if followed := self._open.get(cascade.number) or self._begin(cascade, lost, now_ns):
                self._refresh(followed, cascade, now_ns)
                if cascade in over:
                    bodies.append(self._publish(cascade, now_ns, "closed"))
                    del self._open[cascade.number]
                elif followed.event.is_due(now_ns, patience_ns):
                    bodies.append(self._publish(cascade, now_ns, "open"))
        for event in lost:
            event.members.clear()
            bodies.append(event.publish(self._ledger, now_ns, "closed"))
        self._pass_on(now_ns, patience_ns)
        return [body for body in bodies if body]

    def has(self, cascade: Cascade) -> bool:
        return cascade.number in self._open

    def abandon(self, now_ns: int) -> list[Body]:
        """Close every event as it stands, because there are no longer any routes."""
        events, self._open = [each.event for each in self._open.values()], {}
        self._pass_on(now_ns, 0)
        return [body for each in events if (body := each.publish(self._ledger, now_ns, "closed"))]

    def _begin(self, cascade: Cascade, lost: list[Event], now_ns: int) -> _Followed | None:
        """An event that has been published for the same changes keeps its id."""
        learned = self._following.atlas.is_learned(cascade)
        fewest = self._coincidences.fewest()
        on_grid = max(_SURE_ON_GRID, _FOR_THE_SITES * math.log(len(self._following.atlas.sites)))
        spare = cascade.posterior.log_odds - (_SURE_IF_LEARNED if learned else on_grid)
        if spare < 0 or len(cascade.posterior.members) < fewest:
            return None
        changes = [each.seen for each in self._following.arrivals(cascade)]
        stations = len({station_of(seen.channel) for seen in changes})
        unaided = len({station_of(seen.channel) for seen in changes if not seen.is_lifted})
        if unaided < fewest or (not learned and spare < _FOR_A_PAIR * (len(changes) - stations)):
            return None
        ids, event = {seen.id for seen in changes}, Event(REST, "route", fewest, now_ns, now_ns)
        if earlier := next((each for each in lost if each.is_mostly(ids)), None):
            lost.remove(earlier)
        event.body = earlier.body if earlier else self._coincidences.hand_over(ids)
        self._open[cascade.number] = _Followed(event)
        return self._open[cascade.number]

    def _refresh(self, followed: _Followed, cascade: Cascade, now_ns: int) -> None:
        if (onsets := cascade.members.tolist()) == followed.onsets:
            return
        followed.onsets, event = onsets, followed.event
        arrivals = self._following.arrivals(cascade)
        for each in arrivals:
            if each.seen.id not in event.change_ids:
                self._waiting.pop(each.seen.id, None)
                self._coincidences.discard(each.seen.id, now_ns)
        event.recast(list(map(_sighting, arrivals)), now_ns)

    def _publish(self, cascade: Cascade, now_ns: int, status: str) -> Body | None:
        following, event = self._following, self._open[cascade.number].event
        details: Body = {"route": int(cascade.hypotheses.route[0]), "origin": None}
        origin, arrivals = following.locate(cascade) or (None, following.arrivals(cascade))
        if origin:
            details["origin"] = following.atlas.describe(origin)
            event.recast(list(map(_sighting, arrivals)), now_ns)
        firsts = {member.id for member in event.members.values()}
        details["later"] = [_later(each) for each in arrivals if each.seen.id not in firsts]
        if origin and status == "closed":
            following.learn(origin)
        return event.publish(self._ledger, now_ns, status, details)

    def _pass_on(self, now_ns: int, wait_ns: int) -> None:
        for seen in list(self._waiting.values()):
            if abs(now_ns - seen.time_ns - seen.delay_ns) >= wait_ns:
                del self._waiting[seen.id]
                if not (seen.is_lifted or self._is_coda(seen)):
                    self._coincidences.add(seen, None, now_ns)

    def _is_coda(self, seen: Seen) -> bool:
        """Whether it came while an event was passing over its station."""
        station = station_of(seen.channel)
        return any(
            station in event.members
            and event.first_ns <= seen.time_ns <= event.last_ns + self._settle_ns
            for event in (each.event for each in self._open.values())
        )


def _phase(arrival: Arrival) -> str | None:
    return arrival.seen.phase or (arrival.kind if arrival.kind in PHASES else None)


def _sighting(arrival: Arrival) -> Sighting:
    seen = arrival.seen
    station = station_of(seen.channel)
    return Sighting(seen.id, seen.channel, station, seen.time_ns, seen.id, phase=_phase(arrival))


def _later(arrival: Arrival) -> Body:
    seen, phase = arrival.seen, _phase(arrival)
    fields = {"channel": seen.channel, "time": format_time(seen.time_ns), "change_id": seen.id}
    return fields | ({"phase": phase} if phase else {})
