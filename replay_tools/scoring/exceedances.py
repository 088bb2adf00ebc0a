"""How well `exceedance` alerts did. They record what was passed, so no labels are needed."""

from collections.abc import Iterable, Mapping, Sequence
from statistics import median
from typing import Any, NamedTuple, Self

from netcp_stream.alerts.kinds import RULES
from netcp_stream.channels.selection import list_names
from netcp_stream.graph.worth import ExceedanceWorth
from netcp_stream.message import format_duration, parse_time
from netcp_stream.packet import NS_PER_SECOND


class ExceedanceScore(NamedTuple):
    whole: ExceedanceWorth
    channels: dict[str, ExceedanceWorth]

    @classmethod
    def of(cls, alerts: Sequence[Mapping[str, Any]]) -> Self:
        """`alerts` are every revision of the `exceedance` alerts, in order."""
        own: dict[str, list[Mapping[str, Any]]] = {}
        for alert in alerts:
            own.setdefault(alert["channel"], []).append(alert)
        return cls(score_exceedances(alerts), {k: score_exceedances(own[k]) for k in sorted(own)})

    def summary(self) -> dict[str, Any]:
        channels = {name: worth.model_dump() for name, worth in self.channels.items()}
        return self.whole.model_dump() | {"channels": channels}

    def __str__(self) -> str:
        lines = [f"{list_names([name])}: {in_words(it)}" for name, it in self.channels.items()]
        return "\n".join(lines + [f"In all: {in_words(self.whole)}"] * (len(lines) != 1))


def score_exceedances(alerts: Iterable[Mapping[str, Any]]) -> ExceedanceWorth:
    """An *alarm* is an alert that became likelier than not before its threshold was passed."""
    last: dict[str, Mapping[str, Any]] = {}
    alarms: dict[str, Mapping[str, Any]] = {}  # the first revision that was one
    for alert in alerts:
        if alert["kind"] == "exceedance":
            last[alert["id"]] = alert
            if alert["probability"] >= RULES.likely and not alert["passed"]:
                alarms.setdefault(alert["id"], alert)
    true = [(alarm, last[key]) for key, alarm in alarms.items() if last[key]["passed"]]
    leads = [_seconds(alarm["issued"], end["time"]) for alarm, end in true]
    leads = [lead for lead in leads if lead > 0]
    errors = [abs(_seconds(alarm["time"], end["time"])) for alarm, end in true]
    return ExceedanceWorth(
        passed=sum(alert["passed"] for alert in last.values()),
        warned=len(leads),
        alarms=len(true) + sum(last[key].get("outcome") == "expired" for key in alarms),
        true=len(true),
        lead=median(leads) if leads else None,
        error=median(errors) if errors else None,
    )


def in_words(worth: ExceedanceWorth) -> str:
    """To follow a colon."""
    text = f"thresholds were passed {worth.passed:,} times"
    text = {0: "no threshold was passed", 1: "a threshold was passed once"}.get(worth.passed, text)
    if worth.passed:
        text += f", {worth.warned:,} of them after an alarm"
    if worth.lead is not None:
        text += f", typically {format_duration(worth.lead)} before"
    if not worth.alarms:
        return f"{text}. No alert reached {RULES.likely} beforehand."
    return (
        f"{text}. Of {worth.alarms:,} alarms, at {RULES.likely} or more, {worth.true:,} came true."
    )


def _seconds(earlier: str, later: str) -> float:
    return (parse_time(later) - parse_time(earlier)) / NS_PER_SECOND
