"""What a channel's name tells: its kind of sensor, its station and its axis."""

import re
from collections.abc import Iterable

_SEED = re.compile(r"(?P<station>[\w-]*\.[\w-]+)\.[\w-]*\.\w\w(?P<axis>\w)")
_ACCELEROMETER = re.compile(r"(?P<station>.+)[./](?P<axis>[xyz])")
_ELECTRODE = re.compile(r"e[ex]g|\b(fp|af|fc|ft|cp|tp|po|[fcpto])(z|10|[1-9])\b", re.IGNORECASE)
_AUXILIARY = re.compile(  # What OpenBCI's boards record beside the EEG.
    r"((accel|analog|digital) channel \d+( \(\w+\))?|marker( channel)?|other|not used)(#\d+)?",
    re.IGNORECASE,
)

# SEED's vertical is Z, and OpenEEW's is x.
_HORIZONTALS = {"Z": "NE12RT", "x": "yz"}


def is_seed(name: str) -> bool:
    return bool(_SEED.fullmatch(name))


def is_electrode(name: str) -> bool:
    return bool(_ELECTRODE.search(name.replace("_", " ")))


def is_auxiliary(name: str) -> bool:
    """Whether a channel is one that an EEG amplifier adds, such as its accelerometer."""
    return bool(_AUXILIARY.fullmatch(name))


def station_of(name: str) -> str:
    """What a station's components share. Any other channel is a station by itself."""
    return _split(name)[0]


def without_horizontals(names: Iterable[str]) -> list[str]:
    """The names, less the horizontal components of each station that has a vertical one."""
    parts = {name: _split(name) for name in names}
    spare = {
        (station, horizontal)
        for station, axis in parts.values()
        for horizontal in _HORIZONTALS.get(axis, "")
    }
    return [name for name, part in parts.items() if part not in spare]


def _split(name: str) -> tuple[str, str]:
    match = _SEED.fullmatch(name) or _ACCELEROMETER.fullmatch(name)
    return (match["station"], match["axis"]) if match else (name, "")
