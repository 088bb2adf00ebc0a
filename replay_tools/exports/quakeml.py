"""Events as QuakeML 1.2, each with its picks, and its origin where it has one."""

import math
import re
from collections.abc import Mapping, Sequence
from xml.etree.ElementTree import Element, SubElement, indent, tostring

from netcp_stream.channels.names import seed_codes
from netcp_stream.channels.stations import EARTH_RADIUS_KM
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
_KM_PER_DEGREE = math.radians(EARTH_RADIUS_KM)
_CONFIDENCE = 90  # percent, of every interval in an alert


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
    if remark := _remark(alert):
        _put(event, "comment/text", remark)
    _put_all(event, "creationInfo", author=f"NetCP {alert['source']}", version=alert["revision"])
    arrivals = [*alert["members"], *alert.get("later", ())]
    for arrival in arrivals:
        # A saved file may hold the event and not its changes.
        pick = _pick({**changes.get(arrival["change_id"], {}), **arrival})
        pick.set("publicID", _identifier("event", alert["id"], "pick", arrival["change_id"]))
        if alert.get("distant"):
            _put(pick, "backazimuth/value", alert.get("bearing"))
            if speed := alert.get("apparent_speed"):
                _put(pick, "horizontalSlowness/value", round(_KM_PER_DEGREE / speed, 3))
        event.append(pick)
    if {"latitude", "longitude"} <= alert.get("origin", {}).keys():
        event.append(_origin(alert, [each for each in arrivals if "phase" in each]))
        _put(event, "preferredOriginID", _identifier("event", alert["id"], "origin"))
    if "magnitude" in alert:
        event.append(_magnitude(alert, event.findtext("preferredOriginID")))
        _put(event, "preferredMagnitudeID", _identifier("event", alert["id"], "magnitude"))
    return event


def _magnitude(alert: Alert, origin_id: str | None) -> Element:
    magnitude = Element("magnitude", publicID=_identifier("event", alert["id"], "magnitude"))
    value, error = alert["magnitude"], alert.get("magnitude_error")
    _put_all(magnitude, "mag", value=value, uncertainty=error, confidenceLevel=_CONFIDENCE)
    _put(magnitude, "type", "M")  # of no one scale
    _put(magnitude, "originID", origin_id)
    _put(magnitude, "methodID", _identifier("peak-ground-motion"))
    _put(magnitude, "evaluationMode", "automatic")
    return magnitude


def _remark(alert: Alert) -> str | None:
    """What QuakeML 1.2 has no element for."""
    if alert.get("common_mode"):
        return "common-mode glitch"
    if alert.get("distant"):
        return "distant source: a plane wave crossed the network, so there is no origin"
    if "x" in (origin := alert.get("origin", {})) and "latitude" not in origin:
        place = ", ".join(f"{axis} {origin.get(axis)} km" for axis in ("x", "y", "depth"))
        return f"origin on the stations' own map: {origin['time']}, {place}"
    return None


def _origin(alert: Alert, arrivals: Sequence[Alert]) -> Element:
    known, path = alert["origin"], ("event", alert["id"])
    origin = Element("origin", publicID=_identifier(*path, "origin"))
    for name, value, error in (
        ("time", known["time"], known.get("time_error")),
        ("depth", _metres(known["depth"]), _metres(known.get("depth_error"))),
    ):
        level = None if error is None else _CONFIDENCE
        _put_all(origin, name, value=value, uncertainty=error, confidenceLevel=level)
    _put(origin, "latitude/value", known["latitude"])
    _put(origin, "longitude/value", known["longitude"])
    _put(origin, "depthType", "from location")
    if "horizontal_error" in known:
        _put_all(
            origin,
            "originUncertainty",
            horizontalUncertainty=_metres(known["horizontal_error"]),
            preferredDescription="horizontal uncertainty",
            confidenceLevel=_CONFIDENCE,
        )
    _put_quality(origin, alert, arrivals)
    if "rms" not in known:  # Release 0.2.0 located it.
        _put(origin, "comment/text", "uniform medium; depth is below the stations")
    _put(origin, "evaluationMode", "automatic")
    _put(origin, "evaluationStatus", "preliminary")
    for each in arrivals:
        arrival = _put_all(
            origin,
            "arrival",
            pickID=_identifier(*path, "pick", each["change_id"]),
            phase=each["phase"],
            timeResidual=each.get("residual"),
            distance=_degrees(each.get("distance")),
            azimuth=each.get("azimuth"),
        )
        arrival.set("publicID", _identifier(*path, "arrival", each["change_id"]))
    return origin


def _put_quality(origin: Element, alert: Alert, arrivals: Sequence[Alert]) -> None:
    known = alert["origin"]
    distances = [each["distance"] for each in alert["members"] if "distance" in each]
    _put_all(
        origin,
        "quality",
        associatedPhaseCount=len(arrivals),
        usedPhaseCount=sum("residual" in each for each in arrivals) or None,
        associatedStationCount=len(alert["members"]),
        usedStationCount=known.get("stations"),
        standardError=known.get("rms"),
        azimuthalGap=known.get("gap"),
        minimumDistance=_degrees(min(distances, default=None)),
        maximumDistance=_degrees(max(distances, default=None)),
    )


def _metres(km: float | None) -> int | None:
    return None if km is None else round(1000 * km)


def _degrees(km: float | None) -> float | None:
    return None if km is None else round(km / _KM_PER_DEGREE, 6)


def _pick(change: Alert) -> Element:
    pick, name, onset_ns = Element("pick"), change["channel"], parse_time(change["time"])
    time = SubElement(pick, "time")
    _put(time, "value", format_time(onset_ns))
    if "time_low" in change and "time_high" in change:
        before = onset_ns - parse_time(change["time_low"])
        after = parse_time(change["time_high"]) - onset_ns
        _put(time, "lowerUncertainty", max(before, 0) / NS_PER_SECOND)
        _put(time, "upperUncertainty", max(after, 0) / NS_PER_SECOND)
        _put(time, "confidenceLevel", _CONFIDENCE)
    is_whole = _FITS_CODES.fullmatch(name)
    codes = name.split(".") if is_whole else seed_codes(name) or seed_name(name).split(".")
    SubElement(pick, "waveformID", dict(zip(_CODES, codes, strict=True)))
    _put(pick, "phaseHint", change.get("phase"))
    if not is_whole:
        _put(pick, "comment/text", f"channel: {name}")
    if "probability" in change:
        _put(pick, "comment/text", f"probability: {change['probability']}")
    _put(pick, "evaluationMode", "automatic")
    return pick


def _put_all(parent: Element, tag: str, **values: object) -> Element:
    element = SubElement(parent, tag)
    for name, value in values.items():
        _put(element, name, value)
    return element


def _put(parent: Element, path: str, value: object) -> None:
    """What is not known is left out."""
    if value is None:
        return
    for tag in path.split("/"):
        parent = SubElement(parent, tag)
    # XML cannot hold control characters, even escaped.
    parent.text = "".join(c if c.isprintable() else repr(c)[1:-1] for c in str(value))


def _identifier(*parts: str) -> str:
    return "/".join(["smi:local/netcp", *(re.sub(r"[^A-Za-z0-9-]", "_", part) for part in parts)])
