"""Where the sensors stand: the table or StationXML behind `--stations`, as km on a flat map."""

import logging
import math
import re
from collections.abc import Mapping, Sequence
from itertools import zip_longest
from pathlib import Path
from typing import NamedTuple
from xml.etree.ElementTree import Element, ParseError, iterparse

import numpy as np

from netcp_core.errors import InputError
from netcp_stream.files.columns import find_roles, split_heading
from netcp_stream.files.tables import TextTable, is_error_cell, is_total, read_table
from netcp_stream.files.text import head_text, read_head
from netcp_stream.files.values import (
    COMMA,
    POINT,
    NumberColumn,
    clean_name,
    is_missing,
    marks_shown,
    split_unit,
)

from .gains import Gain, plain_unit
from .selection import list_names

Place = tuple[float, float]  # east and north, in km

EARTH_RADIUS_KM = 6371.0

_NAMES = ("code", "station", "seed_id", "name")  # A station answers to each of these columns,
_OTHER_NAMES = ("sensor", "channel", "id")  # or else to the first of these.
_OF_GAINS = ("location", "gain", "unit")
_ROLES = (
    *_NAMES,
    *_OTHER_NAMES,
    "network",
    "latitude",
    "longitude",
    "x",
    "y",
    "elevation",
    *_OF_GAINS,
)
_METRES_PER_UNIT = {"km": 1e3, "cm": 1e-2, "mm": 1e-3, "ft": 0.3048, "feet": 0.3048}
_METRES_PER_UNIT |= dict.fromkeys(("", "m", "metres", "meters"), 1.0)
_ABOVE_SEA = re.compile(r" ?(a\.?m?\.?s\.?l\.?|above (mean )?sea level)$")
_KM_PER_UNIT = {"": 1.0, "km": 1.0, "m": 1e-3, "cm": 1e-5, "mm": 1e-6}
_DEGREES = re.compile(r"(°|(decimal )?deg(rees)?|dd|wgs ?84)? ?(?P<towards>[nsew])?")
_CODE = re.compile(r"(?!TOTAL)[A-Z]{3,5}")  # A station may be called SUM.
_CHANNEL_CODE = re.compile(r"[A-Z]{2}[A-Z\d]")

_SAME_PLACE = (0.001, 0.001, 100.0)  # About 100 m: in latitude, in longitude and in elevation.

_log = logging.getLogger(__name__)


class Position(tuple[float, float]):
    """A `Place` that also has an `elevation`, in metres above sea level.

    It unpacks and compares as (east, north), which is what the public `positions` hold.
    """

    elevation: float

    def __new__(cls, east: float, north: float, elevation: float = 0.0) -> "Position":
        position = super().__new__(cls, (east, north))
        position.elevation = elevation
        return position

    def __getnewargs__(self) -> tuple[float, ...]:
        return (*self, self.elevation)


class Positions(dict[str, Position]):
    """Positions by name. `centre` is the latitude and longitude of (0, 0), where known.

    `aliases` gives the name that each other name of a station stands for, and `gains` is by
    any name.
    """

    def __init__(
        self, places: Mapping[str, Place], centre: tuple[float, float] | None = None
    ) -> None:
        super().__init__(
            (name, at if isinstance(at, Position) else Position(*at)) for name, at in places.items()
        )
        self.centre = centre
        self.aliases: dict[str, str] = {}
        self.gains: dict[str, Gain] = {}

    @classmethod
    def of(cls, places: Mapping[str, Place]) -> "Positions":
        return places if isinstance(places, Positions) else cls(places)

    def on_the_map(self) -> dict[str, list[float]]:
        """East and north by name, for JSON."""
        return {name: list(place) for name, place in self.items()}


def on_the_globe(place: Place, among: Mapping[str, Place]) -> tuple[float, float] | None:
    """The latitude and longitude of a place on the map of `among`, if it has a centre."""
    if (centre := Positions.of(among).centre) is None:
        return None
    latitude, longitude = map(math.radians, centre)
    angle, bearing = math.hypot(*place) / EARTH_RADIUS_KM, math.atan2(*place)
    north, east = math.sin(angle) * math.cos(bearing), math.sin(angle) * math.sin(bearing)
    up = math.sin(latitude) * math.cos(angle) + math.cos(latitude) * north
    out = math.cos(latitude) * math.cos(angle) - math.sin(latitude) * north
    turned = math.remainder(longitude + math.atan2(east, out), math.tau)
    return math.degrees(math.atan2(up, math.hypot(east, out))), math.degrees(turned)


def read_stations(path: Path | str) -> Positions:
    """Read StationXML, or a table of names with latitude and longitude, or with x and y.

    x and y are in km and elevations in m, unless a heading such as `x (m)`, a row of units or a
    cell differs. A name listed again, as each epoch of a station is, must be at the same place to
    within 100 m.
    """
    path = Path(path)
    is_xml = is_station_xml(read_head(path))
    table, gains = read_station_xml(path) if is_xml else (read_table(path, _ROLES), {})
    try:
        positions = _positions(table.header, table.rows, path)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    positions.gains |= gains
    return positions


def _positions(header: list[str], rows: list[list[str]], path: Path) -> Positions:
    columns = find_roles(header, _ROLES)
    axes = ("longitude", "latitude") if {"longitude", "latitude"} <= set(columns) else ("x", "y")
    naming = [role for role in _NAMES if role in columns]
    if naming in ([], ["seed_id"]):
        naming += [role for role in _OTHER_NAMES if role in columns][:1]
    if not (naming and set(axes) <= set(columns)):
        raise InputError(
            "it needs the columns name, latitude and longitude, or name, x and y; "
            f"it has {', '.join(header)}"
        )
    units = {role: split_heading(header[column])[1] for role, column in columns.items()}
    if rows and _is_total([rows[-1][columns[r]] for r in (*naming, "network") if r in columns]):
        _log.warning("%s: skipped the row of totals", path)
        rows.pop()
    if not rows:
        raise InputError("it lists no stations")
    cells = {role: [row[column] for row in rows] for role, column in columns.items()}
    namings = [_names(cells[role], cells.get("network", ())) for role in naming]
    labels = [next(filter(None, names), "") for names in zip(*namings, strict=True)]
    if "" in labels:
        raise InputError(f"the row {', '.join(rows[labels.index('')])} has no name")
    numbers = NumberColumn(_decimal_mark({axis: cells[axis] for axis in axes}))
    places = np.transpose([_coordinates(numbers, cells[a], a, units[a], labels) for a in axes])
    centre, heights = None, np.zeros(len(rows))
    if axes != ("x", "y"):
        places, centre = _flatten(*np.radians(places.T))
    if "elevation" in cells:
        heights = _elevations(numbers, cells["elevation"], units["elevation"])
    if unknown := [labels[k] for k in np.flatnonzero(np.isnan(heights))]:
        _log.warning("%s: no elevation in m, km or ft, so 0 for %s", path, list_names(unknown))
    rows_placed = np.column_stack([places, np.nan_to_num(heights)]).tolist()
    positions = _by_name([labels, *namings], [Position(*row) for row in rows_placed], centre)
    if cells.keys() & {"gain", "unit"}:
        positions.gains = _gains([labels, *namings], cells, numbers.mark, path)
    return positions


def _gains(
    namings: Sequence[Sequence[str]], cells: Mapping[str, list[str]], mark: str | None, path: Path
) -> dict[str, Gain]:
    """A unit with no column of gains is what is sent. A name with two gains has none.

    An FDSN list has a row for each epoch of each channel, and there the last one counts.
    """
    count = len(namings[0])
    texts, units = cells.get("gain", ["1"] * count), cells.get("unit", [""] * count)
    shown = marks_shown(texts)
    values = NumberColumn(shown.pop() if len(shown) == 1 else mark).measure(texts)[0].tolist()
    if by_channel := "station" in cells and all(
        map(_CHANNEL_CODE.fullmatch, cells.get("channel", [""]))
    ):
        codes = zip(namings[0], cells.get("location", [""] * count), cells["channel"], strict=True)
        namings = [[f"{station}.{at.strip('- ')}.{code}" for station, at, code in codes]]
    gains: dict[str, Gain | None] = {}
    for value, unit, *names in zip(values, units, *namings, strict=True):
        unit = "" if is_missing(unit) or is_error_cell(unit) else plain_unit(unit)
        gain = Gain(value, unit) if 0 < abs(value) < math.inf else None
        for name in filter(None, names):
            gains[name] = gain if by_channel or gains.get(name, gain) == gain else None
    if unknown := [name for name in dict.fromkeys(namings[0]) if not gains[name]]:
        _log.warning("%s: no one gain, so no unit either, for %s", path, list_names(unknown))
    return {name: gain for name, gain in gains.items() if gain}


def _is_total(names: Sequence[str]) -> bool:
    return any(names) and all(is_total(it) and not _CODE.fullmatch(it) for it in names if it)


def _names(cells: Sequence[str], networks: Sequence[str]) -> list[str]:
    """Each with its network's code in front. A cell that shows an error is empty."""
    names = ["" if is_error_cell(cell) else clean_name(cell) for cell in cells]
    return [
        f"{network}.{name}" if network and name and "." not in name else name
        for name, network in zip_longest(names, (clean_name(it).rstrip(".") for it in networks))
    ]


def _decimal_mark(cells: Mapping[str, Sequence[str]]) -> str:
    """A comma in a latitude marks decimals. In x or y, some cell must show what it marks."""
    marked = [split_unit(cell)[0] for own in cells.values() for cell in own]
    shown = marks_shown(marked)
    commas = [cell for cell in marked if COMMA in cell]
    if commas and not shown and "x" in cells:
        raise InputError(
            f"the comma in {commas[0]!r} may mark decimals or thousands: "
            "write decimals with a point, and thousands with nothing"
        )
    return COMMA if commas and ("x" not in cells or COMMA in shown) else POINT


def _coordinates(
    numbers: NumberColumn, cells: Sequence[str], axis: str, unit: str, names: Sequence[str]
) -> list[float]:
    """In km, or in degrees east or north. A cell's own unit overrules its column's."""
    values, _, own_units = numbers.measure(cells)
    found = []
    for name, cell, value, own in zip_longest(names, cells, values.tolist(), own_units):
        if not abs(value) <= {"latitude": 90, "longitude": 360}.get(axis, 1e9):
            raise InputError(f"{cell!r} cannot be the {axis} of {name!r}")
        found.append(value * _scale(axis, (own if own not in (None, "", "°") else unit).lower()))
    return found


def _scale(axis: str, unit: str) -> float:
    if axis in ("x", "y"):
        if unit not in _KM_PER_UNIT:
            raise InputError(f"the unit of {axis} must be km, m, cm or mm, not {unit!r}")
        return _KM_PER_UNIT[unit]
    if not (degrees := _DEGREES.fullmatch(unit)):
        raise InputError(f"the {axis} must be in decimal degrees, not {unit!r}")
    return -1.0 if degrees["towards"] in ("s", "w") else 1.0


def _elevations(numbers: NumberColumn, cells: Sequence[str], unit: str) -> np.ndarray:
    """In metres. NaN where there is none, or a code for none such as -99999."""
    values, _, own_units = numbers.measure(cells)
    units = [(own or unit).lower() for own in own_units or [""] * len(cells)]
    metres = values * [_METRES_PER_UNIT.get(_ABOVE_SEA.sub("", each), np.nan) for each in units]
    return np.where((metres > -12_000) & (metres < 9_000), metres, np.nan)


def _flatten(longitude: np.ndarray, latitude: np.ndarray) -> tuple[np.ndarray, tuple[float, float]]:
    """Azimuthal equidistant projection about the middle: right at the poles and the date line."""
    cos_latitude = np.cos(latitude)
    points = np.stack(
        [cos_latitude * np.cos(longitude), cos_latitude * np.sin(longitude), np.sin(latitude)], 1
    )
    x, y, z = points.mean(axis=0)
    middle_longitude, middle_latitude = math.atan2(y, x), math.atan2(z, math.hypot(x, y))
    east = np.array([-math.sin(middle_longitude), math.cos(middle_longitude), 0.0])
    up = np.array([east[1], -east[0], 0.0]) * math.cos(middle_latitude)
    up[2] = math.sin(middle_latitude)
    flat = np.stack([points @ east, points @ np.cross(up, east)], axis=1)
    angle = np.arctan2(np.hypot(*flat.T), points @ up)
    centre = math.degrees(middle_latitude), math.degrees(middle_longitude)
    return EARTH_RADIUS_KM * flat / np.sinc(angle / np.pi)[:, None], centre


def _by_name(
    namings: Sequence[Sequence[str]], places: Sequence[Position], centre: tuple[float, float] | None
) -> Positions:
    """The first column that gives each name one place is the key, and the others are aliases."""
    moved = [_at_two_places(names, places) for names in namings]
    usable = (names for names, own in zip(namings, moved, strict=True) if all(names) and not own)
    if not (keys := next(usable, None)):
        raise InputError(f"it lists {min(moved[0])!r} twice, at different places")
    positions = Positions({}, centre)
    for key, place in zip(keys, places, strict=True):
        positions.setdefault(key, place)
    for names, own in zip(namings, moved, strict=True):
        pairs = zip(names, keys, strict=True)
        positions.aliases |= {name: key for name, key in pairs if name and name not in own}
    return positions


def _at_two_places(names: Sequence[str], places: Sequence[Position]) -> set[str]:
    firsts: dict[str, Position] = {}
    pairs = zip(names, places, strict=True)
    return {name for name, at in pairs if math.dist(firsts.setdefault(name, at), at) > 0.1}


class _Epoch(NamedTuple):
    start: str
    latitude: str
    longitude: str
    elevation: str
    sensitivity: str
    unit: str


def is_station_xml(head: bytes) -> bool:
    text = head_text(head)
    return text.lstrip().startswith("<") and "FDSNStationXML" in text


def read_station_xml(path: Path) -> tuple[TextTable, dict[str, Gain]]:
    """Each station where it last stood, each channel that stands apart, and the last gains."""
    try:
        epochs = _read_epochs(path)
    except (ParseError, LookupError, ValueError) as error:
        raise InputError(f"{path}: the StationXML is damaged: {error}") from None
    latest = {name: max(own) for name, own in epochs.items()}
    moved = [name for name, own in epochs.items() if any(_apart(e, latest[name]) for e in own)]
    if moved:
        _log.warning("%s: these have moved, and get their last place: %s", path, list_names(moved))
    rows = [
        [name, *epoch[1:4]]
        for name, epoch in latest.items()
        if name.count(".") < 3 or _apart(epoch, latest.get(name.rsplit(".", 2)[0], epoch))
    ]
    sensitivities = NumberColumn(POINT).measure([each.sensitivity for each in latest.values()])[0]
    gains = {
        name: Gain(value, plain_unit(epoch.unit))
        for (name, epoch), value in zip(latest.items(), sensitivities.tolist(), strict=True)
        if 0 < abs(value) < math.inf
    }
    return TextTable(["name", "latitude", "longitude", "elevation"], rows), gains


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
    overall = "Response/{*}InstrumentSensitivity/{*}"
    tags = "Latitude", "Longitude", "Elevation", overall + "Value", overall + "InputUnits/{*}Name"
    texts = (element.findtext("{*}" + tag, "").strip() for tag in tags)
    return _Epoch(element.get("startDate", ""), *texts)


def _apart(one: _Epoch, other: _Epoch) -> bool:
    try:
        pairs = zip(one[1:4], other[1:4], _SAME_PLACE, strict=True)
        return any(abs(float(a) - float(b)) > most for a, b, most in pairs)
    except ValueError:
        return False  # A station's own position is checked with the rest of the table.
