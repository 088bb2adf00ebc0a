"""The positions in an FDSN StationXML file."""

import logging
from pathlib import Path
from typing import NamedTuple
from xml.etree.ElementTree import Element, ParseError, iterparse

from netcp_core.errors import InputError
from netcp_stream.files.tables import TextTable
from netcp_stream.files.text import detect_encoding

from .selection import list_names

_SAME_PLACE_DEGREES = 0.001  # About 100 m.

_log = logging.getLogger(__name__)


class _Epoch(NamedTuple):
    start: str
    latitude: str
    longitude: str


def is_station_xml(head: bytes) -> bool:
    encoding = detect_encoding(head)
    text = head.decode(encoding.name, errors="replace") if encoding else ""
    return text.lstrip().startswith("<") and "FDSNStationXML" in text


def read_station_xml(path: Path) -> TextTable:
    """Each station where it last stood, and each channel that stands apart from its station."""
    try:
        epochs = _read_epochs(path)
    except (ParseError, LookupError, ValueError) as error:
        raise InputError(f"{path}: the StationXML is damaged: {error}") from None
    latest = {name: max(own) for name, own in epochs.items()}
    moved = [name for name, own in epochs.items() if any(_apart(e, latest[name]) for e in own)]
    if moved:
        _log.warning("%s: these have moved, and get their last place: %s", path, list_names(moved))
    rows = [
        [name, epoch.latitude, epoch.longitude]
        for name, epoch in latest.items()
        if name.count(".") < 3 or _apart(epoch, latest.get(name.rsplit(".", 2)[0], epoch))
    ]
    return TextTable(["name", "latitude", "longitude"], rows)


def _read_epochs(path: Path) -> dict[str, list[_Epoch]]:
    """Responses make these files large, so what has been read is let go."""
    epochs: dict[str, list[_Epoch]] = {}
    codes: list[str] = []
    with path.open("rb") as file:
        for event, element in iterparse(file, ("start", "end")):
            tag = element.tag.rpartition("}")[2]
            if tag not in ("Network", "Station", "Channel"):
                continue
            if event == "start":
                location = f"{element.get('locationCode', '').strip()}." * (tag == "Channel")
                codes.append(location + element.get("code", "").strip())
                continue
            if tag != "Network":
                epochs.setdefault(".".join(codes), []).append(_epoch(element))
            codes.pop()
            element.clear()
    return epochs


def _epoch(element: Element) -> _Epoch:
    latitude, longitude = (
        element.findtext(f"{{*}}{axis}", "") for axis in ("Latitude", "Longitude")
    )
    return _Epoch(element.get("startDate", ""), latitude.strip(), longitude.strip())


def _apart(one: _Epoch, other: _Epoch) -> bool:
    try:
        pairs = zip(one[1:], other[1:], strict=True)
        return any(abs(float(a) - float(b)) > _SAME_PLACE_DEGREES for a, b in pairs)
    except ValueError:
        return False  # A station's own position is checked with the rest of the table.
