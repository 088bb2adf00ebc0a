"""Opens an incident for an alarm or a likely exceedance, adds to it what follows, and ends it.

Causes that come within a few minutes of each other are one occurrence. It ends when none has come
for that long, and none of its exceedances has been open. While only those hold it, a cause joins it
only from one of its own channels, so a flood that lasts for days hides no other fault.
A channel's further stage, such as a major flood after a minor one, is an occurrence of its own.
"""

from __future__ import annotations

import hashlib
from collections.abc import Collection, Iterable
from itertools import islice
from typing import TYPE_CHECKING

from netcp_core.errors import InputError
from netcp_stream.alerts.kinds import RULES, Body, Incident
from netcp_stream.alerts.ledger import Ledger
from netcp_stream.channels.gains import Gains
from netcp_stream.channels.thresholds import Limit
from netcp_stream.incidents.occurrence import MOST_GATHERED, Occurrence
from netcp_stream.incidents.wording import summary
from netcp_stream.packet import NS_PER_SECOND
from netcp_stream.routine.channel import Move
from netcp_stream.routine.followers import Heard
from netcp_stream.routine.network import Routine
from netcp_stream.snapshots import Kept, Part

if TYPE_CHECKING:
    from netcp_stream.presets import Preset

MOST_SUSPECTS = 20
MOST_REMEMBERED = 5000  # moves of closed incidents, by which a person can still mark them
CRITICAL = 30.0  # A return period of so many times `incident_every` is critical.
_LONGEST_WAIT_NS = 10 * NS_PER_SECOND
_ONE_SURGE_NS = 60 * NS_PER_SECOND  # Stages that are passed within this need only one page.
_ON_A_CHANNEL = ("change", "warning", "lead_lag", "exceedance")


class Incidents(Part):
    _open: Kept[list[Occurrence]]
    _lately: Kept[list[Move]]  # the unusual ones, which the next incident may have begun with
    _closed: Kept[dict[str, list[Move]]]  # by id, the moves that caused each; the oldest first
    _dismissed: Kept[dict[str, bool]]  # exceedances of marked incidents: whether each had passed

    def __init__(
        self, preset: Preset, ledger: Ledger, routine: Routine, gains: Gains, heard: Heard
    ) -> None:
        self._ledger, self._routine, self._gains, self._heard = ledger, routine, gains, heard
        self._preset, spans = preset, routine.spans
        self._quiet_ns = round(spans.quiet * NS_PER_SECOND)
        self._before_ns = round(max(spans.quiet / 6, spans.together) * NS_PER_SECOND)
        self._open, self._lately, self._closed, self._dismissed = [], [], {}, {}

    def take(self, alerts: Iterable[Body]) -> None:
        """Those that have just been stated. A likely exceedance opens an incident at once."""
        for told in alerts:
            if told["kind"] == "exceedance":
                self._take_exceedance(told)
            for occurrence in self._open:
                if told["kind"] == "event":
                    self._take_event(occurrence, told)
                elif told["kind"] in _ON_A_CHANNEL and told["channel"] in occurrence.causes:
                    occurrence.add_alert(told["id"])
                    occurrence.stated = None

    def hurry(self, now_ns: int) -> None:
        """Open an incident for what is rare, without waiting for the hop."""
        if self._routine.has_news:
            self._review(now_ns)
            for occurrence in self._open:
                self._raise(occurrence, now_ns)

    def update(self, now_ns: int) -> None:
        """At a hop: open, revise and end."""
        self._review(now_ns)
        for occurrence in list(self._open):
            if not occurrence.id:
                # One tag shows a trip a reading before another does, and may be only its effect.
                first_ns = min((move.pick.time_ns for move in occurrence.causing()), default=0)
                if not 0 <= now_ns - first_ns <= self._preset.tick_ns <= _LONGEST_WAIT_NS:
                    self._raise(occurrence, now_ns)
            elif self._is_over(occurrence, now_ns):
                self._end(occurrence, now_ns)
            else:
                occurrence.stated = occurrence.stated or self._fields(occurrence)
                self._ledger.revise(occurrence.id, occurrence.stated, now_ns)

    def end_all(self, now_ns: int) -> None:
        for occurrence in list(self._open):
            self._end(occurrence, now_ns)

    def mark_routine(self, incident_id: str, now_ns: int) -> None:
        for occurrence in [each for each in self._open if each.id == incident_id]:
            self._dismissed = {k: it for k, it in self._dismissed.items() if k in self._ledger}
            self._dismissed |= {k: it["passed"] for k, it in occurrence.exceedances.items()}
            self._end(occurrence, now_ns, routine=True)
        if incident_id not in self._closed:
            raise InputError(f"no recent incident has the id {incident_id!r}")
        self._routine.mark(self._closed[incident_id])

    def _review(self, now_ns: int) -> None:
        alarms, unusual = self._routine.review(self._heard)
        if not unusual:
            return
        oldest_ns = now_ns - self._before_ns - round(self._routine.spans.settle * NS_PER_SECOND)
        lately = (move for move in self._lately if oldest_ns <= move.pick.time_ns <= now_ns)
        self._lately = [*lately, *unusual][-MOST_GATHERED:]
        for alarm in alarms:
            channels = {move.pick.channel for move in alarm.moves}
            self._occurrence_of(channels, now_ns).raise_by(alarm, now_ns)
        for occurrence in self._open:
            if self._is_active(occurrence, now_ns):
                occurrence.gather(unusual)
                occurrence.stated = None

    def _take_exceedance(self, told: Body) -> None:
        known = next((each for each in self._open if told["id"] in each.exceedances), None)
        is_cause = told["probability"] >= RULES.likely and told["status"] == "open"
        if known:
            known.add_exceedance(told)
        elif is_cause and self._dismissed.get(told["id"]) != told["passed"]:
            now_ns = self._ledger.now_ns or told["issued"]
            channels = {told["channel"], told.get("leader", "")}
            occurrence = self._of_stage(told, now_ns) or self._occurrence_of(channels, now_ns)
            occurrence.cause("exceedance", [told["channel"]], now_ns)
            occurrence.add_exceedance(told)
            self._raise(occurrence, told["issued"])

    def _of_stage(self, told: Body, now_ns: int) -> Occurrence | None:
        """The one that has this very threshold, or a new one if it is a further stage."""
        limit, is_further = Limit(told["direction"], told["threshold"]), False
        for occurrence in self._open:
            for other in occurrence.exceedances.values():
                if (other["channel"], other["direction"]) == (told["channel"], limit.direction):
                    if other["threshold"] == limit.value:
                        return occurrence
                    is_later = told["time"] - other["time"] > _ONE_SURGE_NS
                    is_further |= is_later and limit.excess(other["threshold"]) < 0
        if is_further:
            self._open.append(Occurrence(now_ns, stage=f" {limit.value}"))
        return self._open[-1] if is_further else None

    def _raise(self, occurrence: Occurrence, issued_ns: int) -> None:
        if not occurrence.id:
            occurrence.id = self._ledger.open("incident", self._fields(occurrence), issued_ns)

    def _take_event(self, occurrence: Occurrence, told: Body) -> None:
        members = told["members"]
        if not any(member["channel"] in occurrence.causes for member in members):
            return
        occurrence.add_alert(told["id"])
        occurrence.stated = None
        nearest = min(members, key=lambda member: member.get("distance", float("inf")))
        event = {key: told.get(key) for key in ("id", "magnitude", "stations")}
        event["channel"], held = nearest["channel"], occurrence.event
        if told.get("retracted"):
            occurrence.event = None if held and held["id"] == told["id"] else held
        elif not held or held["id"] == told["id"] or _size(event) > _size(held):
            occurrence.event = event

    def _occurrence_of(self, channels: Collection[str], now_ns: int) -> Occurrence:
        related = (each for each in self._open if not each.causes.keys().isdisjoint(channels))
        active = (each for each in self._open if self._is_active(each, now_ns))
        if not (occurrence := next(related, None) or next(active, None)):
            self._open.append(occurrence := Occurrence(now_ns))
            oldest_ns = now_ns - self._before_ns
            occurrence.gather(move for move in self._lately if move.pick.time_ns >= oldest_ns)
        occurrence.stated = None
        return occurrence

    def _is_active(self, occurrence: Occurrence, now_ns: int) -> bool:
        return abs(now_ns - occurrence.last_ns) <= self._quiet_ns

    def _is_over(self, occurrence: Occurrence, now_ns: int) -> bool:
        if any(_is_open(self._ledger.get(each)) for each in occurrence.exceedances):
            occurrence.held_ns = now_ns
        is_held = abs(now_ns - occurrence.held_ns) <= self._quiet_ns
        return not (is_held or self._is_active(occurrence, now_ns))

    def _end(self, occurrence: Occurrence, now_ns: int, **fields: bool) -> None:
        self._raise(occurrence, now_ns)
        self._ledger.end(occurrence.id, Incident.ending | fields, now_ns, self._fields(occurrence))
        self._open.remove(occurrence)
        self._closed[occurrence.id] = occurrence.causing()
        while sum(len(each) + 10 for each in self._closed.values()) > MOST_REMEMBERED:
            del self._closed[next(iter(self._closed))]

    def _fields(self, occurrence: Occurrence) -> Body:
        groups = occurrence.suspects(self._preset.tick_ns, self._routine.followers.leaders)
        ranked = ((channel, rank) for rank, tied in enumerate(groups, 1) for channel in tied)
        suspects, ranks = map(list, zip(*islice(ranked, MOST_SUSPECTS), strict=True))
        if not occurrence.key:
            self._begin(occurrence, suspects[0])
        for event in self._ledger.still_open("event"):  # A new cause can be on one of its channels.
            self._take_event(occurrence, event)
        self._gather_alerts(occurrence, suspects)
        occurrence.is_critical |= occurrence.period >= CRITICAL * self._routine.spans.every
        fields = {
            "channel": suspects[0],
            "time": occurrence.time_ns,
            "status": "open",
            "key": occurrence.key,
            "severity": "critical" if occurrence.is_critical else "warning",
            "reasons": list(occurrence.reasons),
            "summary": summary(occurrence, suspects, self._gains, self._preset.tick),
            "suspects": suspects,
            "ranks": ranks,
            "alerts": list(occurrence.alerts),
        }
        if occurrence.period:
            fields["return_period"] = float(f"{occurrence.period:.2g}")
        if occurrence.event and occurrence.event["magnitude"] is not None:
            fields["magnitude"] = occurrence.event["magnitude"]
        return fields

    def _begin(self, occurrence: Occurrence, channel: str) -> None:
        """Its key rests only on where and roughly when it began, so that replicas agree on it."""
        moves, told = occurrence.moves.values(), occurrence.exceedances.values()
        rarest = min((it.count for it in moves if it.pick.channel == channel), default=0.0)
        times_ns = [
            it.pick.time_ns for it in moves if it.pick.channel == channel and it.count == rarest
        ]
        times_ns += [min(it["time"], it["issued"]) for it in told if it["channel"] == channel]
        occurrence.time_ns = min(times_ns, default=occurrence.last_ns)
        identity = f"{occurrence.time_ns // self._quiet_ns} {channel}{occurrence.stage}"
        occurrence.key = hashlib.blake2b(identity.encode(), digest_size=8).hexdigest()

    def _gather_alerts(self, occurrence: Occurrence, suspects: Iterable[str]) -> None:
        """Those that were raised before their channel was suspected."""
        for channel in dict.fromkeys([*suspects, *occurrence.causes]):
            for kind in _ON_A_CHANNEL:
                told = self._ledger.latest(kind, channel)
                if told and told["issued"] >= occurrence.time_ns - self._before_ns:
                    occurrence.add_alert(told["id"])


def _is_open(told: Body | None) -> bool:
    return bool(told and told["status"] == "open")


def _size(event: Body) -> tuple[float, int]:
    return -9.0 if event["magnitude"] is None else event["magnitude"], event["stations"]
