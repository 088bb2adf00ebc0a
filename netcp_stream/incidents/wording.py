"""An incident's summary: one sentence, in the channels' own units."""

from __future__ import annotations

import math
from collections.abc import Sequence

from netcp_stream.alerts.display import peak_text
from netcp_stream.alerts.kinds import RULES, Body
from netcp_stream.channels.gains import Gain, Gains
from netcp_stream.channels.names import station_of
from netcp_stream.incidents.occurrence import Occurrence
from netcp_stream.message import format_duration, format_time
from netcp_stream.packet import NS_PER_SECOND
from netcp_stream.pick import Pick
from netcp_stream.routine.channel import ABSENT, Move

# A change is measured over more readings than a swing, and so is the one to quote.
_QUOTED = ("level", "slope", "jump", "extreme")


def summary(occurrence: Occurrence, suspects: Sequence[str], gains: Gains, tick: float) -> str:
    """An earthquake comes first, and then a threshold, since a person chose it."""
    event, clauses = occurrence.event, []
    own = [move for move in occurrence.moves.values() if move.pick.channel == suspects[0]]
    if occurrence.exceedances:
        clauses.append(_exceedances(occurrence, tick))
    if event and event["magnitude"] is not None and not _has_outgrown(occurrence, event):
        place, count = station_of(event["channel"]), event["stations"]
        clauses.insert(0, f"M{event['magnitude']:.1f} near {place}, felt on {count} stations")
    elif own and (suspects[0] not in _passing(occurrence) or any(it.pick.shift for it in own)):
        clauses.append(_move(_telling(own, occurrence.causes.get(suspects[0])), gains, tick))
        if others := occurrence.causes.keys() - {suspects[0]} - _passing(occurrence):
            clauses[-1] += f", with {_others(len(others))}"
    clauses = clauses or [f"{suspects[0]} did something rare"]
    if returns := occurrence.course.returns:
        clauses.append(f"it has come {returns + 1} times")
    return "; ".join(clauses)


def _has_outgrown(occurrence: Occurrence, event: Body) -> bool:
    """Shaking that the event did not foretell is of a larger one, as yet with no magnitude."""
    if not occurrence.exceedances:
        return False
    first = occurrence.first_and_worst()[0]
    return bool(first["passed"] and first["lead_time"] <= 0 and first["time"] > event["issued"])


def _passing(occurrence: Occurrence) -> set[str]:
    return {told["channel"] for told in occurrence.exceedances.values()}


def _telling(moves: Sequence[Move], reason: str | None) -> Move:
    """Of one channel's moves, the one that says best what went wrong."""
    came = [move for move in moves if move.pick.what != ABSENT]
    if len(came) < len(moves) and (reason == "did_not_follow" or not came):
        absent = (move for move in moves if move.pick.what == ABSENT)
        return min(absent, key=lambda it: it.pick.time_ns - (it.leader or it.pick).time_ns)
    rarest = min(came, key=lambda move: move.count)
    alike = [move for move in came if move.pick.label == rarest.pick.label]
    shifts = [move for move in alike if move.pick.what in _QUOTED]
    if rarest.pick.what not in _QUOTED:
        return rarest
    reach = max(abs(move.pick.shift) for move in shifts)
    whole = [move for move in shifts if abs(move.pick.shift) >= 0.8 * reach]
    return min(whole, key=lambda move: _QUOTED.index(move.pick.what))


def _move(move: Move, gains: Gains, tick: float) -> str:
    pick, leader = move.pick, move.leader
    if leader is None:
        return f"{_did(pick, gains)} {_when(pick.time_ns, tick)}"
    if pick.what == ABSENT:
        verb = {"up": "rise", "down": "fall"}.get(pick.phase or "", "follow")
        when = _when(leader.time_ns, tick)
        return f"{pick.channel} did not {verb} after {_did(leader, gains)} {when}"
    lag = format_duration((pick.time_ns - leader.time_ns) / NS_PER_SECOND)
    return f"{_did(pick, gains)} {_when(pick.time_ns, tick)}, {lag} after {_did(leader, gains)}"


def _did(pick: Pick, gains: Gains) -> str:
    gain, name = gains.of(pick.channel), pick.channel
    if pick.has_shift and pick.shift:
        is_up = pick.shift / gain.counts > 0
        verb = "rose" if is_up else "fell"
        step = abs(pick.shift / gain.counts)
        if pick.before is None:
            return f"{name} {verb} by {_number(step, step)}{_unit(gain)}"
        was, now = (_number(x / gain.counts, step) for x in (pick.before, pick.before + pick.shift))
        if pick.what == "extreme":
            return f"{name} reached a {'high' if is_up else 'low'} of {now}{_unit(gain)}"
        if pick.what == "slope":  # Its shift is from where the old slope would have led.
            way, by = "up" if is_up else "down", _number(step, step)
            return f"{name} turned {way} by {by} from {was}{_unit(gain)}"
        return f"{name} {verb} from {was} to {now}{_unit(gain)}"
    if pick.what == "variance" and pick.size > 0:
        ratio, way = max(pick.size, 1 / pick.size), "noisier" if pick.size > 1 else "steadier"
        return f"{name} became {math.sqrt(ratio):.2g} times {way}"
    verb = "triggered" if pick.what == "onset" else "swung" if pick.amplitude else "changed"
    size = pick.amplitude and gain.size(pick.amplitude)
    return f"{name} {verb}" + (f" with an amplitude of {size:.3g}{_unit(gain)}" if size else "")


def _exceedances(occurrence: Occurrence, tick: float) -> str:
    told, (first, worst) = occurrence.exceedances.values(), occurrence.first_and_worst()
    passed = [each for each in told if each["passed"]]
    way = "over" if first["direction"] == "up" else "under"
    limit = f"{way} {first['threshold']:.12g} {first.get('unit', '')}".rstrip()
    ahead = "is likely to go" if first["probability"] >= RULES.likely else "may go"
    verb = "went" if passed else ahead if first["status"] == "open" else "did not go"
    text = f"{first['channel']} {verb} {limit} {_when(first['time'], tick)}"
    if passed or first["status"] == "open":
        text += f", to about {peak_text(worst, 'peak', 3)} {first.get('unit', '')}".rstrip()
    others = {each["channel"] for each in passed or told} - {first["channel"]}
    return text + f", with {_others(len(others))}" * bool(others)


def _others(count: int) -> str:
    return f"{count:,} other channel" + "s" * (count > 1)


def _when(time_ns: int, tick: float) -> str:
    """No finer than the data is. With slow readings, the day is in doubt too."""
    day, time = format_time(time_ns).split("T")
    if tick >= 86_400:
        return f"on {day}"
    return f"at {time[: 8 if tick < 60 else 5]} UTC" + f" on {day}" * (tick >= 3600)


def _number(value: float, step: float) -> str:
    """To the second figure of the step, so that a small step on a large level still shows."""
    places = 1 - math.floor(math.log10(step)) if 0 < step < math.inf else 0
    return f"{round(value, places) + 0.0:.12g}"


def _unit(gain: Gain) -> str:
    return f" {gain.unit}" if gain.unit else ""
