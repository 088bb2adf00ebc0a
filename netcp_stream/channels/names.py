"""What a channel's name tells: its kind of sensor, its station and its axis."""

import re
from collections import Counter
from collections.abc import Iterable, Sequence
from functools import lru_cache

_SEED = re.compile(r"(?P<station>[\w-]*\.[\w-]+)\.[\w-]*\.\w\w(?P<axis>\w)")
# As pickers and tables shorten those: IV.ARRO..HH, IV.ARRO.00, IV.ARRO.HHZ and ARRO.HHZ. Only
# capitals and a seismometer's codes count, so that a plant's dotted tags are not taken for them.
_SENSOR = r"[BC-HLMS][HLNP]"
_SHORT_SEED = re.compile(
    rf"(?P<station>[A-Z\d]{{0,2}}\.[A-Z\d]{{1,5}})"
    rf"(\.(\d\d|--)?|\.[A-Z\d-]{{0,2}}\.{_SENSOR}[?*]?|\.{_SENSOR}[ZNE123?*])"
)
_NO_NETWORK = re.compile(rf"(?P<station>[A-Z\d]{{3,5}})(\.(\d\d)?)?\.{_SENSOR}[ZNE123]")
_STATION = re.compile(r"([A-Z\d]{0,2}\.)?[A-Z\d]{1,5}")
_ACCELEROMETER = re.compile(r"(?P<station>.+)[./](?P<axis>[xyz])")
_ELECTRODE = re.compile(r"e[ex]g|\b(fp|af|fc|ft|cp|tp|po|[fcpto])(z|10|[1-9])\b", re.IGNORECASE)
_AUXILIARY = re.compile(  # What OpenBCI's boards record beside the EEG.
    r"((accel|analog|digital) channel \d+( \(\w+\))?|marker( channel)?|other|not used)(#\d+)?",
    re.IGNORECASE,
)
_CONTACT = re.compile(r"(?:POL )?(?P<electrode>[A-Z]{1,5}'?) ?\d{1,2}(?:-Ref)?", re.IGNORECASE)
_VIBRATION = re.compile(
    r"acc(el|_|\b|[xyz])|vib|seis|geophone|hydrophone|infrasound", re.IGNORECASE
)
_AXIS = re.compile(r"(\b|_)([xyz]|[bdehs][hlnp][zne])$", re.IGNORECASE)
_PLANT_QUANTITY = re.compile(
    r"pressure|temp|flow|level|humid|torque|speed|rpm|weight|valve|pump|tank|setpoint|power"
    r"|(?<![a-z])(bar|psi|kpa|[ptfl]i?[tc][-_]?\d{3})",
    re.IGNORECASE,
)

# SEED's vertical is Z, and OpenEEW's is x.
_HORIZONTALS = {"Z": "NE12RT", "x": "yz"}


def stream_labels(stated: Sequence[str], count: int, stream_type: str) -> list[str]:
    """The names of an LSL stream's channels, live or recorded. With no label, one is `EEG 3`."""
    labels = [label.strip() for label in stated] if len(stated) == count else [""] * count
    uses = Counter(labels)
    return [
        label if label and uses[label] == 1 else f"{label or stream_type or 'channel'} {number}"
        for number, label in enumerate(labels, 1)
    ]


def is_seed(name: str) -> bool:
    return bool(_SEED.fullmatch(name))


def is_electrode(name: str) -> bool:
    return bool(_ELECTRODE.search(name.replace("_", " ")))


def are_implanted(names: Sequence[str]) -> bool:
    """Whether most are numbered contacts along several electrodes, such as LAD1 and G12."""
    matches = filter(None, map(_CONTACT.fullmatch, names))
    contacts = Counter(match["electrode"].upper() for match in matches)
    strips = [count for count in contacts.values() if count >= 4]
    return len(strips) >= 3 and 2 * sum(strips) > len(names)


def is_motion(name: str) -> bool:
    return is_vibration(name) or bool(_AXIS.search(name))


def is_vibration(name: str) -> bool:
    return bool(_VIBRATION.search(name))


def is_plant_quantity(name: str) -> bool:
    """Whether it names something that has a level, in words or as a tag such as PT-101."""
    return bool(_PLANT_QUANTITY.search(name))


def is_auxiliary(name: str) -> bool:
    """Whether a channel is one that an EEG amplifier adds, such as its accelerometer."""
    return bool(_AUXILIARY.fullmatch(name))


def station_of(name: str) -> str:
    """What a station's sensors and components share. Any other channel is a station by itself."""
    return _split(name)[0]


def seed_codes(name: str) -> list[str] | None:
    """The network, station, location and channel in a name such as `IV.ARRO`. Some may be empty."""
    station = station_of(name)
    if not _STATION.fullmatch(station) or _ACCELEROMETER.fullmatch(name):
        return None
    rest = name[len(station) + 1 :].split(".")
    if len(rest) == 1:
        rest = ["", *rest] if len(rest[0]) == 3 else [*rest, ""]
    return ["", *station.split(".")][-2:] + rest


def without_horizontals(names: Iterable[str]) -> list[str]:
    """The names, less the horizontal components of each station that has a vertical one."""
    parts = {name: _split(name) for name in names}
    spare = {
        (station, horizontal)
        for station, axis in parts.values()
        for horizontal in _HORIZONTALS.get(axis, "")
    }
    return [name for name, part in parts.items() if part not in spare]


def vertical_name(name: str) -> str | None:
    """What the same sensor's vertical component is called, if this is a horizontal one."""
    axis = _split(name)[1]
    ups = [up for up, level in _HORIZONTALS.items() if axis and axis in level]
    return name[:-1] + ups[0] if ups else None


@lru_cache(maxsize=2**15)
def _split(name: str) -> tuple[str, str]:
    match = _SEED.fullmatch(name) or _ACCELEROMETER.fullmatch(name)
    if match:
        return match["station"], match["axis"]
    short = _SHORT_SEED.fullmatch(name) or _NO_NETWORK.fullmatch(name)
    return short["station"] if short else name, ""
