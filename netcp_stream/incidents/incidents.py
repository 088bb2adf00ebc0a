"""Opens an incident for an alarm or a likely exceedance, adds to it what follows, and ends it.

Causes that come within a minute or so of each other are one occurrence. After that the incident
stays open for a while, but only for the same fault to go on or come back. A cause that is new or
much worse opens another, as does a channel's further stage, such as a major flood after a minor
one. So a fault that flaps or creeps pages once, and hides no other.
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

from netcp_core.errors import InputError
from netcp_stream.alerts.kinds import RULES, Body, Incident
from netcp_stream.alerts.ledger import Ledger
from netcp_stream.channels.gains import Gains
from netcp_stream.incidents.course import Course
from netcp_stream.incidents.occurrence import MOST_GATHERED, Occurrence
from netcp_stream.incidents.wording import summary
from netcp_stream.packet import NS_PER_SECOND
from netcp_stream.pick import Pick
from netcp_stream.routine.channel import Move
from netcp_stream.routine.followers import Heard
from netcp_stream.routine.network import Alarm, Routine
from netcp_stream.routine.tuning import TUNING
from netcp_stream.snapshots import Kept, Part

if TYPE_CHECKING:
    from netcp_stream.presets import Preset

MOST_REMEMBERED = 5000  # moves of closed incidents, by which a person can still mark them
_LONGEST_WAIT_NS = 10 * NS_PER_SECOND
_ON_A_CHANNEL = ("change", "warning", "lead_lag", "exceedance")

Explains = Callable[[Course], bool]  # whether a cause is only that fault again


@dataclass(slots=True)
class Closed:
    key: str
    moves: list[Move]  # those that caused it
    course: Course | None  # while its fault may come back


class Incidents(Part):
    _open: Kept[list[Occurrence]]
    _lately: Kept[list[Move]]  # the unusual ones, which the next incident may have begun with
    _closed: Kept[dict[str, Closed]]  # by id, the oldest first
    _dismissed: Kept[dict[str, bool]]  # exceedances of marked incidents: whether each had passed

    def __init__(
        self, preset: Preset, ledger: Ledger, routine: Routine, gains: Gains, heard: Heard
    ) -> None:
        self._ledger, self._routine, self._gains, self._heard = ledger, routine, gains, heard
        self._preset, self._spans = preset, (spans := routine.spans)
        self._quiet_ns = round(spans.quiet * NS_PER_SECOND)
        self._reach_ns = round((spans.quiet + spans.reach) * NS_PER_SECOND)
        self._before_ns = round(max(spans.quiet / 6, spans.together) * NS_PER_SECOND)
        self._open, self._lately, self._closed, self._dismissed = [], [], {}, {}

    def take(self, alerts: Iterable[Body]) -> None:
        """Those that have just been stated. A likely exceedance opens an incident at once."""
        for told in alerts:
            if told["kind"] == "exceedance":
                self._take_exceedance(told)
            for occurrence in self._open:
                if told["kind"] == "event":
                    occurrence.add_event(told, self._reach_ns, self._before_ns)
                elif told["kind"] in _ON_A_CHANNEL and told["channel"] in occurrence.causes:
                    occurrence.add_alert(told["id"])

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
            elif self._may_be_news(occurrence, now_ns):
                self._ledger.revise(occurrence.id, self._fields(occurrence, now_ns), now_ns)
            else:
                self._ledger.renew(occurrence.id, now_ns)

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
        self._routine.mark(self._closed[incident_id].moves)

    def _review(self, now_ns: int) -> None:
        alarms, unusual = self._routine.review(self._heard)
        if not unusual:
            return
        oldest_ns = now_ns - self._before_ns - round(self._spans.settle * NS_PER_SECOND)
        lately = (move for move in self._lately if oldest_ns <= move.pick.time_ns <= now_ns)
        self._lately = [*lately, *unusual][-MOST_GATHERED:]
        for alarm in alarms:
            self._take_alarm(alarm, now_ns)
        for occurrence in self._open:
            if self._is_spreading(occurrence, now_ns):
                occurrence.gather(unusual)

    def _take_alarm(self, alarm: Alarm, now_ns: int) -> None:
        def explains(course: Course) -> bool:
            """What is new to it must be no incident by itself."""
            new = [move for move in alarm.moves if not course.has_had(move.pick)]
            return len(new) < len(alarm.moves) and not self._routine.rare_period(new)

        picks = [move.pick for move in alarm.moves]
        channels = [pick.channel for pick in picks]
        occurrence = (
            self._same_fault(explains, picks, now_ns)
            or self._unfolding(channels, now_ns)
            or self._begin(explains, picks, now_ns)
        )
        course, is_unfolding = occurrence.course, self._is_unfolding(occurrence, now_ns)
        course.go_on(picks, now_ns, self._spans)
        # Later returns do not count, or a fault could grow without bound a little at a time.
        course.widen([pick for pick in picks if is_unfolding or not course.has_had(pick)])
        occurrence.cause(alarm.reason, channels)
        occurrence.gather(alarm.moves)
        occurrence.period = max(occurrence.period, alarm.period)
        vouched = min(alarm.period, self._routine.watched) if alarm.reason == "rare" else 0.0
        occurrence.is_critical |= vouched >= TUNING.critical * self._spans.every

    def _take_exceedance(self, told: Body) -> None:
        def explains(course: Course) -> bool:
            return course.has_come_to(told)

        known = next((each for each in self._open if told["id"] in each.exceedances), None)
        is_cause = told["probability"] >= RULES.likely and told["status"] == "open"
        if known:
            known.add_exceedance(told)
        elif is_cause and self._dismissed.get(told["id"]) != told["passed"]:
            now_ns = self._ledger.now_ns or told["issued"]
            channels = [told["channel"], told.get("leader", "")]
            is_further = any(each.is_outdone_by(told) for each in self._open)
            occurrence = (
                self._same_fault(explains, [], now_ns)
                or (None if is_further else self._unfolding(channels, now_ns))
                or self._begin(explains, [], now_ns, f" {told['threshold']}" * is_further)
            )
            occurrence.course.go_on([], now_ns, self._spans)
            occurrence.cause("exceedance", [told["channel"]])
            occurrence.add_exceedance(told)
            self._raise(occurrence, told["issued"])

    def _same_fault(
        self, explains: Explains, picks: Sequence[Pick], now_ns: int
    ) -> Occurrence | None:
        timely = (it for it in self._open[::-1] if it.course.is_in_time(picks, now_ns, self._spans))
        return next((each for each in timely if explains(each.course)), None)

    def _unfolding(self, channels: Collection[str], now_ns: int) -> Occurrence | None:
        """The one that a new cause is part of. On other channels it must come sooner."""
        own = (each for each in self._open if not each.causes.keys().isdisjoint(channels))
        related = (each for each in own if self._is_unfolding(each, now_ns) or self._is_held(each))
        spreading = (each for each in self._open if self._is_spreading(each, now_ns))
        if occurrence := next(related, None) or next(spreading, None):
            occurrence.news_ns = now_ns
        return occurrence

    def _begin(
        self, explains: Explains, picks: Sequence[Pick], now_ns: int, stage: str = ""
    ) -> Occurrence:
        """A fault that is back after its incident has closed is waited for longer this time."""
        occurrence = Occurrence(Course(now_ns), now_ns, stage=stage)
        for other in self._open:  # A fault that has got worse set out from where it first did.
            origins = other.course.origins
            known = {pick.channel for pick in picks} & origins.keys()
            occurrence.course.origins |= {channel: origins[channel] for channel in known}
        self._open.append(occurrence)
        occurrence.gather(it for it in self._lately if it.pick.time_ns >= now_ns - self._before_ns)
        for closed in reversed(self._closed.values()):
            course = closed.course
            if course and course.is_in_time(picks, now_ns, self._spans) and explains(course):
                occurrence.course, closed.course = course, None
                break
        return occurrence

    def _is_unfolding(self, occurrence: Occurrence, now_ns: int) -> bool:
        return abs(now_ns - occurrence.news_ns) <= self._quiet_ns

    def _is_spreading(self, occurrence: Occurrence, now_ns: int) -> bool:
        seconds = self._spans.spread if occurrence.magnitude is None else self._spans.quiet
        return abs(now_ns - occurrence.news_ns) <= seconds * NS_PER_SECOND

    def _is_held(self, occurrence: Occurrence) -> bool:
        told = map(self._ledger.get, reversed(occurrence.exceedances))
        return any(each and each["status"] == "open" for each in told)

    def _is_over(self, occurrence: Occurrence, now_ns: int) -> bool:
        course = occurrence.course
        if self._is_held(occurrence):
            course.last_ns = now_ns
        # An earthquake does not come back: an aftershock is another.
        lasts = course.may_go_on if occurrence.magnitude is None else course.is_going_on
        return not lasts(now_ns, self._spans)

    def _may_be_news(self, occurrence: Occurrence, now_ns: int) -> bool:
        """Ranking the suspects of a wide cascade is slow, so it is not done at every hop."""
        if abs(now_ns - occurrence.stated_ns) >= RULES.seconds_for_suspects * NS_PER_SECOND:
            return True
        told = self._ledger.get(occurrence.id) or {}
        return self._ledger.is_news(occurrence.id, told | occurrence.gravity(), now_ns)

    def _raise(self, occurrence: Occurrence, issued_ns: int) -> None:
        if not occurrence.id:
            fields = self._fields(occurrence, issued_ns)
            occurrence.id = self._ledger.open("incident", fields, issued_ns)

    def _end(self, occurrence: Occurrence, now_ns: int, **ending: bool) -> None:
        self._raise(occurrence, now_ns)
        fields = self._fields(occurrence, now_ns)
        self._ledger.end(occurrence.id, Incident.ending | ending, now_ns, fields)
        self._open.remove(occurrence)
        course = occurrence.course if occurrence.magnitude is None else None
        self._closed[occurrence.id] = Closed(occurrence.key, occurrence.causing(), course)
        while sum(len(each.moves) + 10 for each in self._closed.values()) > MOST_REMEMBERED:
            del self._closed[next(iter(self._closed))]

    def _fields(self, occurrence: Occurrence, now_ns: int) -> Body:
        suspects, ranks = occurrence.suspects(self._preset.tick_ns, self._routine.followers.leaders)
        if not occurrence.key:
            self._name(occurrence, suspects[0], now_ns)
        for event in self._ledger.still_open("event"):  # A new cause can be on one of its channels.
            occurrence.add_event(event, self._reach_ns, self._before_ns)
        self._gather_alerts(occurrence, suspects)
        occurrence.stated_ns = now_ns
        return {
            "channel": suspects[0],
            "time": occurrence.time_ns,
            "status": "open",
            "key": occurrence.key,
            **occurrence.gravity(),
            **occurrence.excess(),
            "summary": summary(occurrence, suspects, self._gains, self._preset.tick),
            "suspects": suspects,
            "ranks": ranks,
            "alerts": list(occurrence.alerts),
        }

    def _name(self, occurrence: Occurrence, channel: str, now_ns: int) -> None:
        """Give it its time and key. If it is part of one that a crash lost, it gets that one's."""
        taken = {each.key for each in self._open} | {each.key for each in self._closed.values()}
        for told in self._ledger.left_open("incident"):
            is_here = not occurrence.causes.keys().isdisjoint(told["suspects"])
            seconds = self._spans.quiet if is_here else self._spans.spread
            is_soon = 0 <= now_ns - told["issued"] <= seconds * NS_PER_SECOND
            is_held = not occurrence.exceedances.keys().isdisjoint(told["alerts"])
            if told["key"] not in taken and (is_soon or is_held):
                occurrence.time_ns, occurrence.key = told["time"], told["key"]
                return
        occurrence.name(channel, self._quiet_ns, taken)

    def _gather_alerts(self, occurrence: Occurrence, suspects: Iterable[str]) -> None:
        """Those that were raised before their channel was suspected."""
        first_ns, last_ns = occurrence.time_ns - self._before_ns, occurrence.course.last_ns
        for channel in dict.fromkeys([*suspects, *occurrence.causes]):
            for kind in _ON_A_CHANNEL:
                told = self._ledger.latest(kind, channel)
                if told and first_ns <= told["issued"] <= last_ns + self._quiet_ns:
                    occurrence.add_alert(told["id"])
