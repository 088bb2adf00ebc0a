"""How well warnings foretell onsets, and events match the known ones.

Tolerances are shares of the warnings' horizon. The figures beside them are for `seismic`.
"""

from __future__ import annotations

from bisect import bisect_left
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from netcp_stream.channels.selection import answers_to
from netcp_stream.message import parse_time
from netcp_stream.packet import NS_PER_SECOND
from replay_tools.scoring.amplitudes import Sized, amplitude_figures, sized_warnings
from replay_tools.scoring.picks import KnownOnset

Alert = Mapping[str, Any]

_AHEAD = 0.2  # 1 s: how early a warning must stand
_NEAR = 0.1  # 0.5 s: how close its time must be
_WARNABLE = 0.26  # 1.3 s after an event's third arrival, the earliest that could be warned of
_UNREPORTED = 0.048  # 0.24 s: an onset this recent is not yet known
_CALM, _STALE = 2.0, 4.0  # 10 s with no onset make the next a first arrival; 20 s end a warning
_FEWEST_IN_A_TENTH = 200
_SHARED = 0.6  # of the stations of both, for two events to be the same
_THRESHOLDS = np.arange(0.2, 1, 0.025)


class _Warning(NamedTuple):
    issued_ns: int
    time_ns: int
    alert: Alert

    @property
    def chance(self) -> float:
        """0 once it has ended."""
        stands = self.alert["status"] == "open" and not self.alert.get("retracted")
        return self.alert["probability"] if stands else 0.0


@dataclass
class NetworkScore:
    """`tolerance` is the seconds within which an event's member is a known pick."""

    tolerance: float = 0.25
    standing: list[float] = field(default_factory=list)  # by warnable pick: its warning's chance
    ahead: list[list[tuple[float, bool]]] = field(default_factory=list)  # by warning and revision
    said: list[tuple[float, bool]] = field(default_factory=list)
    covered: list[bool] = field(default_factory=list)
    sized: list[Sized] = field(default_factory=list)
    matched: list[bool] = field(default_factory=list)  # by known event
    phases_right: list[bool] = field(default_factory=list)
    events: int = 0

    def add(
        self,
        alerts: Sequence[Alert],
        picks: Sequence[KnownOnset],
        onsets: Sequence[KnownOnset] | None = None,
    ) -> None:
        """One run. Warnings are judged by `onsets`, which by default are its own changes."""
        names = sorted({alert["channel"] for alert in alerts})
        known = _by_event(picks, names)
        self._add_events(final(alerts, "event"), known)
        warnings: dict[str, list[_Warning]] = defaultdict(list)
        for alert in (alert for alert in alerts if alert["kind"] == "warning"):
            times = parse_time(alert["issued"]), parse_time(alert["time"])
            warnings[alert["channel"]].append(_Warning(*times, alert))
        if not warnings:
            return
        horizons = (each.alert["horizon"] for own in warnings.values() for each in own)
        horizon_ns = min(horizons) * NS_PER_SECOND  # the preset's
        self.sized += sized_warnings(alerts, _AHEAD * horizon_ns)
        came = defaultdict(list)
        for onset in map(_as_pick, final(alerts, "change")) if onsets is None else onsets:
            came[onset.channel].append(onset)
        for channel, own in warnings.items():
            own.sort(key=lambda each: each.issued_ns)
            if onsets is None or channel in came:
                self._add_warnings(own, came[channel], horizon_ns)
        for pick in (pick for event in known for pick in _warnable(event, horizon_ns)):
            self.standing.append(_standing(warnings[pick.channel], pick.time_ns, horizon_ns))

    def summary(self) -> dict[str, Any]:
        """A figure that nothing was known for is None."""
        return {
            "warnings": len(self.said),
            "came_true": _share([came for _, came in self.said]),
            "calibration_gap": self._gap(),
            "interval_coverage": _share(self.covered),
            "foretold": self._foretold(),
            **amplitude_figures(self.sized),
            "events": self.events,
            "events_matched": _share(self.matched),
            "phases_right": _share(self.phases_right),
        }

    def __str__(self) -> str:
        figures = ((name.replace("_", " "), value) for name, value in self.summary().items())
        return "\n".join(f"{name.capitalize()}: {v}" for name, v in figures if v is not None)

    def _add_warnings(self, own: list[_Warning], came: list[KnownOnset], horizon_ns: float) -> None:
        times = sorted(each.time_ns for each in came)
        firsts = sorted(each.time_ns for each in came if each.phase != "S")
        revisions = defaultdict(list)
        for each in own:
            issued_ns, time_ns, alert = each
            if alert["revision"] == 0:
                since_ns = issued_ns - round(_UNREPORTED * horizon_ns)
                until_ns = issued_ns + round(alert["horizon"] * NS_PER_SECOND)
                following = _between(times, since_ns, until_ns)
                self.said.append((alert["probability"], bool(following)))
                low, high = parse_time(alert["time_low"]), parse_time(alert["time_high"])
                self.covered += [low <= first <= high for first in following[:1]]
            calm = not _between(times, issued_ns - round(_CALM * horizon_ns), issued_ns)
            if each.chance and calm and time_ns - issued_ns >= _AHEAD * horizon_ns:
                near_ns = round(_NEAR * horizon_ns)
                right = bool(_between(firsts, time_ns - near_ns, time_ns + near_ns + 1))
                revisions[alert["id"]].append((each.chance, right))
        self.ahead += revisions.values()

    def _add_events(self, events: list[Alert], known: list[list[KnownOnset]]) -> None:
        self.events += len(events)
        free = [[_as_pick(member) for member in event["members"]] for event in events]
        tolerance_ns = self.tolerance * NS_PER_SECOND
        for picks in known:
            stations, first_ns, last_ns = len({p.channel for p in picks}), *_span(picks)
            for members in free:
                if members[0].time_ns > last_ns or members[-1].time_ns < first_ns:
                    continue
                pairs = [
                    (member, pick)
                    for member in members
                    for pick in picks
                    if member.channel == pick.channel
                    and abs(member.time_ns - pick.time_ns) <= tolerance_ns
                ]
                if len(pairs) >= _SHARED * max(len(members), stations):
                    free.remove(members)
                    self.phases_right += [a.phase == b.phase for a, b in pairs if b.phase]
                    self.matched.append(True)
                    break
            else:
                self.matched.append(False)

    def _gap(self) -> float | None:
        tenths = defaultdict(list)
        for chance, came in self.said:
            tenths[min(int(10 * chance), 9)].append(chance - came)
        full = [abs(np.mean(each)) for each in tenths.values() if len(each) >= _FEWEST_IN_A_TENTH]
        return round(float(max(full)), 3) if full else None

    def _foretold(self) -> float | None:
        """At the lowest threshold where half of the warnings are right as they first pass it."""
        if not self.standing:
            return None
        for threshold in _THRESHOLDS:
            passing = ([ok for chance, ok in each if chance >= threshold] for each in self.ahead)
            if (_share([each[0] for each in passing if each]) or 0) >= 0.5:
                return _share([chance >= threshold for chance in self.standing])
        return 0.0


def final(alerts: Iterable[Alert], kind: str) -> list[Alert]:
    """The last revision of each occurrence that stands."""
    last = {alert["id"]: alert for alert in alerts if alert["kind"] == kind}
    return [alert for alert in last.values() if not alert.get("retracted")]


def _as_pick(alert: Alert) -> KnownOnset:
    return KnownOnset(alert["channel"], parse_time(alert["time"]), phase=alert.get("phase", ""))


def _by_event(picks: Sequence[KnownOnset], names: Sequence[str]) -> list[list[KnownOnset]]:
    """Each event's picks in time order, under the names that the alerts use."""
    named = {
        given: next((name for name in names if answers_to(name, given)), given)
        for given in {pick.channel for pick in picks} - set(names)
    }
    events = defaultdict(list)
    for pick in sorted((pick for pick in picks if pick.event), key=lambda pick: pick.time_ns):
        channel = named.get(pick.channel, pick.channel)
        events[pick.event].append(KnownOnset(channel, pick.time_ns, phase=pick.phase))
    return list(events.values())


def _span(picks: Sequence[KnownOnset]) -> tuple[int, int]:
    return picks[0].time_ns, picks[-1].time_ns


def _warnable(event: list[KnownOnset], horizon_ns: float) -> list[KnownOnset]:
    firsts = [pick for pick in event if pick.phase != "S"]
    return [p for p in firsts[3:] if p.time_ns - firsts[2].time_ns >= _WARNABLE * horizon_ns]


def _standing(own: list[_Warning], time_ns: int, horizon_ns: float) -> float:
    """The chance given by the warning that stood ahead of an onset, if it had the time right."""
    ends = (time_ns - round(share * horizon_ns) for share in (_STALE, _AHEAD))
    first, stop = (bisect_left(own, end, key=lambda each: each.issued_ns) for end in ends)
    latest = {each.alert["id"]: each for each in own[first:stop]}
    best = max(latest.values(), key=lambda each: each.chance, default=None)
    return best.chance if best and abs(best.time_ns - time_ns) <= _NEAR * horizon_ns else 0.0


def _between(times: list[int], first_ns: int, stop_ns: int) -> list[int]:
    return times[bisect_left(times, first_ns) : bisect_left(times, stop_ns)]


def _share(flags: Sequence[Any]) -> float | None:
    return round(float(np.mean(flags)), 3) if flags else None
