"""The order in which a report lists alerts: the most important first."""

from collections.abc import Mapping, Sequence

from replay_tools.exports.findings import Alert

_NO_MAGNITUDE = -9.0


def by_importance(alerts: Sequence[Alert]) -> list[Alert]:
    """The critical first, and then by magnitude, by how far a threshold was passed, and by rarity.

    An event or a change went as far past a threshold as its incident did. How many channels it
    reached only breaks ties, since any shower reaches all the gauges of a small river.
    """
    by_id = {alert["id"]: alert for alert in alerts}
    excesses: dict[str, float] = {}
    for incident in (alert for alert in alerts if alert["kind"] == "incident"):
        excesses |= dict.fromkeys([incident["id"], *incident["alerts"]], _excess(incident, by_id))

    def importance(alert: Alert) -> tuple[float, ...]:
        return (
            alert.get("severity") == "critical",
            alert.get("magnitude", _NO_MAGNITUDE),
            excesses.get(alert["id"], 0.0),
            alert.get("return_period", 0.0),
            len(alert.get("members", ())),
            alert.get("size", 0.0),
        )

    return sorted(alerts, key=importance, reverse=True)


def _excess(incident: Alert, by_id: Mapping[str, Alert]) -> float:
    """How far its furthest peak went past a threshold, as a share of that threshold."""
    parts = (by_id[each] for each in incident["alerts"] if each in by_id)
    passed = ((each["peak"], each["threshold"]) for each in parts if each.get("passed"))
    return max((abs(peak - limit) / (abs(limit) or 1.0) for peak, limit in passed), default=0.0)
