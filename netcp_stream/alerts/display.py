"""Alerts as lines for a terminal."""

import math
from collections import Counter
from collections.abc import Callable, Mapping
from typing import Any

from netcp_stream.message import format_duration, parse_time
from netcp_stream.packet import NS_PER_SECOND

Alert = Mapping[str, Any]

_MEMBERS_SHOWN = 5
_SUSPECTS_SHOWN = 3
_MOST_FIGURES = 7  # No sensor has more.


def describe(body: Alert) -> str:
    """One line: when, what kind, which channel, and what happened."""
    kind = str(body.get("kind", "alert"))
    try:
        detail = _DETAILS[kind](body)
    except (LookupError, TypeError, ValueError):
        detail = ""  # A newer daemon may know other kinds and fields.
    if body.get("retracted"):
        detail = "retracted"
    elif body.get("revision") and body.get("status", "open") == "open":
        detail += " (revised)"
    time = str(body.get("time", ""))[:23].replace("T", " ")
    return printable(f"{time}  {kind:<8}  {body.get('channel', '')}  {detail}".rstrip())


def printable(line: str) -> str:
    """Channel names come from the network, and must not move the cursor or forge a line."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in line)


def is_headline(body: Alert) -> bool:
    """Whether a person following the feed needs this revision. The others only refine figures."""
    ended = body.get("status", "open") != "open"
    is_always_news = body["kind"] in ("health", "exceedance", "incident")
    return body["revision"] == 0 or ended or "retracted" in body or is_always_news


def peak_text(exceedance: Alert, field: str = "peak", figures: int = 4) -> str:
    """With more figures if it takes them to show on which side of its threshold a peak is."""
    peak, past = exceedance[field], abs(exceedance[field] - exceedance["threshold"])
    if 0 < past < abs(peak):
        needed = math.floor(math.log10(abs(peak))) - math.floor(math.log10(past)) + 1
        figures = max(figures, min(needed, _MOST_FIGURES))
    return f"{float(f'{peak:.{figures}g}'):.12g}"


def _incident(body: Alert) -> str:
    ending = "marked as routine" if body.get("routine") else "over"
    state = body["severity"] if body["status"] == "open" else ending
    suspects = body["suspects"][:_SUSPECTS_SHOWN]
    where = f"; look first at {', '.join(suspects)}" * (len(suspects) > 1)
    return f"{state}: {body['summary']}{where} [{body['id']}]"


def _change(body: Alert) -> str:
    what, direction, size = body["what"], body.get("direction", "changed"), body["size"]
    if what == "onset":
        return f"{body.get('phase', '')} onset, {_chance(body)}".lstrip()
    amount = f"by {abs(size):.3g} sigma" if what in ("level", "slope", "spike") else f"x{size:.3g}"
    if "unit" in body:
        amount += f", {'at least ' * ('clipped' in body)}{body['amplitude']:.3g} {body['unit']}"
    return f"{what} {direction} {amount}, {_chance(body)}"


def _warning(body: Alert) -> str:
    if body["status"] == "confirmed":
        lead = body["lead_time"]
        return f"came true, {_span(lead)} after the warning" if lead > 0 else "came true"
    if body["status"] == "expired":
        endings = {"late": "came too late", "unobserved": "could not be seen"}
        return endings.get(body.get("outcome", ""), "expired")
    wait = _seconds(body["issued"], body["time"])
    latest = _seconds(body["issued"], body["time_high"])
    due = f"expected in {_span(wait)}" if wait >= 0 else f"due since {_span(-wait)}"
    due = f"{body.get('phase') or body.get('direction', '')} {due}".lstrip()
    due += f" (within {_span(latest)})" * (latest > 0)
    if "amplitude" in body:
        due += f", about {body['amplitude']:g} {body.get('unit', '')}".rstrip()
    return f"{due}, following {body['leader']}, {_chance(body)}"


def _exceedance(body: Alert) -> str:
    way, peak = ("over", "peak") if body["direction"] == "up" else ("under", "trough")
    unit = f" {body['unit']}" if body.get("unit") else ""
    limit, peak = f"{way} {body['threshold']:.12g}{unit}", f"{peak} {peak_text(body)}"
    if body["peak_low"] < body["peak_high"]:
        peak += f" ({peak_text(body, 'peak_low')} to {peak_text(body, 'peak_high')})"
    if body["status"] != "open":
        unpassed = "did not go" if body["outcome"] == "expired" else "was not seen to go"
        return f"ended: went {limit}, {peak}" if body["passed"] else f"ended: {unpassed} {limit}"
    if body["passed"]:
        lead = body["lead_time"]
        return f"is {limit}, {peak}" + f", {_span(lead)} after the warning" * (lead > 0)
    wait = _seconds(body["issued"], body["time"])
    due = f"in {_span(wait)}" if wait > 0 else "at any moment"
    leader = f", following {body['leader']}" if body.get("leader") else ""
    return f"may go {limit} {due}, {peak}{leader}, {_chance(body)}"


def _lead_lag(body: Alert) -> str:
    return f"followed {body['leader']} by {_span(body['lag'])}, {_chance(body)}"


def _event(body: Alert) -> str:
    members = body["members"]
    if body["common_mode"]:
        # On waveforms that is a glitch, but slow gauges can truly move within one reading.
        return f"on {len(members)} stations at once (common mode)"
    order = [f"{each['channel']} +{_span(each['lag'])}" for each in members[1:_MEMBERS_SHOWN]]
    order += ["..."] * (len(members) > _MEMBERS_SHOWN)
    state = "over, " if body["status"] == "closed" else ""
    if "magnitude" in body:
        state += f"M{body['magnitude']:.1f} ± {body['magnitude_error']:.1f}, "
    if origin := body.get("origin"):
        axes, unit = (("latitude", "longitude"), "°") if "latitude" in origin else ("xy", " km")
        place = ", ".join(f"{round(origin[axis], 3)}{unit}" for axis in axes)
        state += f"from {place} at {origin['depth']:.1f} km depth, "
    elif body.get("distant"):
        state += f"distant, from a bearing of {body['bearing']:.0f}°, "
    return f"{state}first of {len(members)} stations" + f"; then {', '.join(order)}" * bool(order)


def _health(body: Alert) -> str:
    said = "detail" if body.get("status", "open") == "open" else "status"
    return ": ".join(str(body[name]) for name in ("condition", said) if body.get(name))


def _chance(body: Alert) -> str:
    return f"p={body['probability']:.2f}"


def _span(seconds: float) -> str:
    return f"{seconds:.2f} s" if seconds < 100 else format_duration(seconds)


def _seconds(earlier: str, later: str) -> float:
    return (parse_time(later) - parse_time(earlier)) / NS_PER_SECOND


_DETAILS: dict[str, Callable[[Alert], str]] = {
    "incident": _incident,
    "change": _change,
    "warning": _warning,
    "exceedance": _exceedance,
    "lead_lag": _lead_lag,
    "event": _event,
    "health": _health,
}


class Summary:
    """Counts the occurrences in a stream of alerts, leaving out those that were retracted."""

    def __init__(self) -> None:
        self._kinds: Counter[str] = Counter()
        self._retracted: set[str] = set()
        self._confirmed: Counter[str] = Counter()

    def add(self, body: Alert) -> None:
        stood = body["revision"] > 0 and body["id"] not in self._retracted
        stands = not body.get("retracted")
        self._kinds[body["kind"]] += stands - stood
        (self._retracted.discard if stands else self._retracted.add)(body["id"])
        self._confirmed[body["kind"]] += body.get("status") == "confirmed"

    def __str__(self) -> str:
        counts = {kind: count for kind in _DETAILS if (count := self._kinds[kind])}
        if not counts:
            return "no alerts"
        notes = {it: f" ({self._confirmed[it]:,} came true)" for it in ("warning", "exceedance")}
        return "alerts: " + ", ".join(
            f"{count:,} {kind}{notes.get(kind, '')}" for kind, count in counts.items()
        )
