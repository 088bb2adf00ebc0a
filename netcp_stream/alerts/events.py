"""`event` alerts from cascades, whichever associator found them.

An event is known by its members. A new cascade that is mostly the picks of an open event takes
that event over, as when a route explains what began as a coincidence.
"""

from collections.abc import Callable, Iterable

from netcp_stream.alerts.kinds import Body, Event
from netcp_stream.alerts.ledger import Ledger
from netcp_stream.association.values import Association, Cascade
from netcp_stream.message import format_time
from netcp_stream.packet import NS_PER_SECOND
from netcp_stream.pick import Pick
from netcp_stream.snapshots import Kept, Part


class Events(Part):
    _ids: Kept[dict[str, str]]  # by the key of the cascade that each follows
    _periods: Kept[dict[str, tuple[int, float]]]  # by the same, with a count of its picks' edits

    def __init__(
        self,
        ledger: Ledger,
        site_of: Callable[[str], str],
        rate: Callable[[Iterable[float], int], float],
    ) -> None:
        """`rate` gives a cascade's return period, from those of its changes and from its time."""
        self._ledger, self._site_of, self._rate, self._ids = ledger, site_of, rate, {}
        self._periods = {}
        self._stated: dict[str, Cascade] = {}  # by key, so that the same is not worked out again

    def update(self, association: Association, now_ns: int) -> None:
        """An event whose cascade is missing is retracted, unless another has taken it over."""
        cascades = association.cascades
        if association.is_afresh:  # An event that none takes over closes as it is, by its lease.
            self._ids = {}
        keys = {cascade.key for cascade in cascades}
        lost = [self._ids.pop(key) for key in list(self._ids) if key not in keys]
        # Searched for once, since a wide event has thousands of cascades and of open alerts.
        strays = [] if keys <= self._ids.keys() else self._unfollowed()
        for cascade in cascades:
            if self._stated.get(cascade.key) is cascade and cascade.key in self._ids:
                self._ledger.renew(self._ids[cascade.key], now_ns)
            else:
                self._state(cascade, strays, now_ns)
        self._stated = {each.key: each for each in cascades if not each.is_over}
        self._periods = {key: it for key, it in self._periods.items() if key in self._stated}
        for event_id in lost:
            if event_id not in self._ids.values():
                self._retract(event_id, now_ns)

    def _retract(self, event_id: str, now_ns: int) -> None:
        """One that has used up its revisions ends at once, and would come back under a new id."""
        if (told := self._ledger.get(event_id)) and Event.is_spent(told):
            self._ledger.end(event_id, Event.ending | {"retracted": True}, now_ns)
        else:
            self._ledger.retract(event_id, now_ns)

    def _state(self, cascade: Cascade, strays: list[Body], now_ns: int) -> None:
        fields = _fields(cascade, self._site_of)
        fields["return_period"] = self._return_period(cascade, fields)
        event_id = self._ids.get(cascade.key) or _like(cascade, strays)
        if event_id is None:
            event_id = self._ledger.open("event", fields, now_ns, self._ids.values())
        elif not cascade.is_over:
            self._ledger.revise(event_id, fields, now_ns)
        self._ids[cascade.key] = event_id
        strays[:] = [told for told in strays if told["id"] != event_id]
        if cascade.is_over:
            self._ledger.end(self._ids.pop(cascade.key), Event.ending, now_ns, fields)

    def _return_period(self, cascade: Cascade, fields: Body) -> float:
        """It is worked out again only when the picks change, and not as time goes by."""
        edits = sum(1 + pick.revision for pick in cascade.picks)
        if self._periods.get(cascade.key, (0,))[0] != edits:
            changes = (self._ledger.get(member["change_id"]) or {} for member in fields["members"])
            period = self._rate((it.get("return_period", 0.0) for it in changes), fields["time"])
            self._periods[cascade.key] = edits, float(f"{period:.2g}")
        return self._periods[cascade.key][1]

    def _unfollowed(self) -> list[Body]:
        """The open events that follow no cascade."""
        followed = set(self._ids.values())
        return [told for told in self._ledger.still_open("event") if told["id"] not in followed]


def _like(cascade: Cascade, events: list[Body]) -> str | None:
    """The id of the first of these events most of whose members the cascade has."""
    ids = {pick.id for pick in cascade.picks}
    for told in events:
        shared = sum(member["change_id"] in ids for member in told["members"])
        if 2 * shared > len(told["members"]):
            return str(told["id"])
    return None


def _fields(cascade: Cascade, site_of: Callable[[str], str]) -> Body:
    firsts: dict[str, Pick] = {}
    later = [
        pick for pick in cascade.picks if firsts.setdefault(site_of(pick.channel), pick) is not pick
    ]
    first = cascade.picks[0]
    fields = {
        "channel": first.channel,
        "time": first.time_ns,
        "status": "open",
        "basis": cascade.basis,
        "common_mode": cascade.common_mode,
        "stations": len(firsts),
        "members": [
            _arrival(pick, cascade)
            | {"lag": round((pick.time_ns - first.time_ns) / NS_PER_SECOND, 6)}
            for pick in firsts.values()
        ],
    }
    if cascade.magnitude:
        fields |= dict(zip(("magnitude", "magnitude_error"), cascade.magnitude, strict=True))
    if cascade.route is not None:
        fields |= {"route": cascade.route, "later": [_arrival(each, cascade) for each in later]}
    return (
        fields | (cascade.plane_wave or {}) | ({"origin": cascade.origin} if cascade.origin else {})
    )


def _arrival(pick: Pick, cascade: Cascade) -> Body:
    fields = {"channel": pick.channel, "time": format_time(pick.time_ns), "change_id": pick.id}
    phase = {"phase": pick.phase} if pick.phase else {}
    return fields | phase | (cascade.paths or {}).get(pick.id, {})
