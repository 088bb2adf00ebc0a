"""Events as QuakeML 1.2, each with its picks, and its origin where it has one."""

import re
from collections.abc import Mapping, Sequence
from xml.etree.ElementTree import Element, SubElement, indent, tostring

from netcp_stream.message import format_time, parse_time
from netcp_stream.packet import NS_PER_SECOND
from netcp_stream.wire.miniseed import seed_name

from .findings import Alert

_NAMESPACES = {
    "xmlns:q": "http://quakeml.org/xmlns/quakeml/1.2",
    "xmlns": "http://quakeml.org/xmlns/bed/1.2",
}
_CODES = ("networkCode", "stationCode", "locationCode", "channelCode")
_FITS_CODES = re.compile(r"[\w-]{0,8}(\.[\w-]{0,8}){3}", re.ASCII)


def quakeml(alerts: Sequence[Alert]) -> bytes:
    """QuakeML has no place for a pick outside an event, so lone changes are left out."""
    changes = {alert["id"]: alert for alert in alerts if alert["kind"] == "change"}
    root = Element("q:quakeml", _NAMESPACES)
    catalogue = SubElement(root, "eventParameters", publicID=_identifier("events"))
    catalogue.extend(_event(alert, changes) for alert in alerts if alert["kind"] == "event")
    indent(root)
    return tostring(root, encoding="utf-8", xml_declaration=True) + b"\n"


def _event(alert: Alert, changes: Mapping[str, Alert]) -> Element:
    event = Element("event", publicID=_identifier("event", alert["id"]))
    if alert.get("common_mode"):
        _put(event, "type", "not existing")
        _put(event, "comment/text", "common-mode glitch")
    _put(event, "creationInfo/author", f"NetCP {alert['source']}")
    arrivals = [*alert["members"], *alert.get("later", ())]
    for arrival in arrivals:
        # A saved file may hold the event and not its changes.
        pick = _pick({**changes.get(arrival["change_id"], {}), **arrival})
        pick.set("publicID", _identifier("event", alert["id"], "pick", arrival["change_id"]))
        event.append(pick)
    if "latitude" in alert.get("origin", ()):  # QuakeML has no place for x and y
        event.append(_origin(alert, arrivals))
        _put(event, "preferredOriginID", _identifier("event", alert["id"], "origin"))
    return event


def _origin(alert: Alert, arrivals: Sequence[Alert]) -> Element:
    known, path = alert["origin"], ("event", alert["id"])
    origin = Element("origin", publicID=_identifier(*path, "origin"))
    for name, value, error in (
        ("time", known["time"], known["time_error"]),
        ("depth", round(1000 * known["depth"]), round(1000 * known["depth_error"])),
    ):
        quantity = SubElement(origin, name)
        _put(quantity, "value", value)
        _put(quantity, "uncertainty", error)
        _put(quantity, "confidenceLevel", 90)
    _put(origin, "latitude/value", known["latitude"])
    _put(origin, "longitude/value", known["longitude"])
    doubt = SubElement(origin, "originUncertainty")
    _put(doubt, "horizontalUncertainty", round(1000 * known["horizontal_error"]))
    _put(doubt, "preferredDescription", "horizontal uncertainty")
    _put(doubt, "confidenceLevel", 90)
    _put(origin, "comment/text", "uniform medium; depth is below the stations")
    _put(origin, "evaluationMode", "automatic")
    for each in (each for each in arrivals if "phase" in each):
        name = _identifier(*path, "arrival", each["change_id"])
        arrival = SubElement(origin, "arrival", publicID=name)
        _put(arrival, "pickID", _identifier(*path, "pick", each["change_id"]))
        _put(arrival, "phase", each["phase"])
    return origin


def _pick(change: Alert) -> Element:
    pick, name, onset_ns = Element("pick"), change["channel"], parse_time(change["time"])
    time = SubElement(pick, "time")
    _put(time, "value", format_time(onset_ns))
    if "time_low" in change and "time_high" in change:
        before = onset_ns - parse_time(change["time_low"])
        after = parse_time(change["time_high"]) - onset_ns
        _put(time, "lowerUncertainty", max(before, 0) / NS_PER_SECOND)
        _put(time, "upperUncertainty", max(after, 0) / NS_PER_SECOND)
        _put(time, "confidenceLevel", 90)
    codes = name if _FITS_CODES.fullmatch(name) else seed_name(name)
    SubElement(pick, "waveformID", dict(zip(_CODES, codes.split("."), strict=True)))
    if "phase" in change:
        _put(pick, "phaseHint", change["phase"])
    if codes != name:
        _put(pick, "comment/text", f"channel: {name}")
    if "probability" in change:
        _put(pick, "comment/text", f"probability: {change['probability']}")
    _put(pick, "evaluationMode", "automatic")
    return pick


def _put(parent: Element, path: str, value: object) -> None:
    for tag in path.split("/"):
        parent = SubElement(parent, tag)
    # XML cannot hold control characters, even escaped.
    parent.text = "".join(c if c.isprintable() else repr(c)[1:-1] for c in str(value))


def _identifier(*parts: str) -> str:
    return "/".join(["smi:local/netcp", *(re.sub(r"[^A-Za-z0-9-]", "_", part) for part in parts)])
