"""What a channel sends for one of a real unit, as the list of stations says."""

import re
import unicodedata
from collections.abc import Mapping
from functools import lru_cache
from typing import NamedTuple

from .names import is_seed, seed_codes, station_of

# A length, and then how often it is differentiated in time. StationXML writes M/S**2.
_MOTION = re.compile(r"(?P<length>[nuμmc]?m)(?P<time>(/s(ec)?){0,2})(?P<squared>(\*\*|\^)?2)?")
_NO_LENGTHS = ("Nm", "nM", "uM", "μM", "mM")  # A torque, and concentrations.
_METRES = {"m": 1.0, "cm": 1e-2, "mm": 1e-3, "um": 1e-6, "μm": 1e-6, "nm": 1e-9}
_ACCELERATIONS = {"gal": 1e-2, "g": 9.80665}
_PER = ("", "/s", "/s2")
_ALIKE = 0.1  # A sensor's components differ in gain by less than this share.

# OpenEEW's devices send cm/s², and are known by their axes' names and their unusual rate.
_OPENEEW_AXES, _OPENEEW_RATES = (".x", ".y", ".z"), (29.0, 31.9)


class Gain(NamedTuple):
    """A channel sends `counts` for one `unit`. The default leaves its values as they are."""

    counts: float = 1.0
    unit: str = ""

    @property
    def motion(self) -> tuple[int, float] | None:
        """0 for a displacement, 1 for a velocity or 2 for an acceleration, and a count in SI."""
        if size := _ACCELERATIONS.get(self.unit.lower()):
            return 2, size / abs(self.counts)
        length, per = self.unit.partition("/")[0], "".join(self.unit.partition("/")[1:])
        if length in _METRES and per in _PER:
            return _PER.index(per), _METRES[length] / abs(self.counts)
        return None

    @property
    def label(self) -> dict[str, str]:
        """The field that names the unit in an alert, if there is one."""
        return {"unit": self.unit} if self.unit else {}

    def size(self, sent: float) -> float:
        """An amplitude in the unit."""
        return sent if self.counts == 1 else float(f"{sent / abs(self.counts):.6g}")


def plain_unit(text: str) -> str:
    """One spelling for each unit of motion, such as `m/s2`. Any other stays as it is."""
    written = unicodedata.normalize("NFKC", text).replace(" ", "")
    found = None if written in _NO_LENGTHS else _MOTION.fullmatch(written.lower())
    if not found or (found["squared"] and found["time"].count("/") != 1):
        return text.strip()
    return found["length"] + _PER[found["time"].count("/") + bool(found["squared"])]


class Gains:
    """Matches channels to the gains of a list of stations.

    A station's sensors stand at one place but differ in gain, so this is stricter than `Sites`.
    """

    def __init__(self, stations: Mapping[str, object]) -> None:
        self._listed: Mapping[str, Gain] = getattr(stations, "gains", {})
        self._by_code: dict[str, list[str]] = {}
        for name in self._listed:
            self._by_code.setdefault(_code(name), []).append(name)
        self._openeew: set[str] = set()
        self._find = lru_cache(maxsize=2**15)(self._search)

    def note(self, channel: str, rate: float) -> None:
        """A channel of samples has begun."""
        if channel.endswith(_OPENEEW_AXES) and _OPENEEW_RATES[0] < rate < _OPENEEW_RATES[1]:
            self._openeew.add(channel)
        else:
            self._openeew.discard(channel)

    def of(self, channel: str) -> Gain:
        listed = self._find(channel) if self._listed else None
        return listed or (Gain(1.0, "cm/s2") if channel in self._openeew else Gain())

    def _search(self, channel: str) -> Gain | None:
        """The longest entry that covers the channel, or else those that it covers if they agree."""
        network = (seed_codes(channel) or [""])[0]
        names = [channel, *(channel[:-1] + end for end in ("", "?", "*") if is_seed(channel))]
        names += reversed([channel[: match.start()] for match in re.finditer(r"[./]", channel)])
        if network:  # Its code alone names no station, and the list may leave it out.
            names = [*names[:-1], *(name.partition(".")[2] for name in names[:-1])]
        if name := next((name for name in names if name in self._listed), None):
            return self._listed[name]
        own, entries = channel.rstrip("?*"), self._by_code.get(_code(channel), ())
        gains = [
            self._listed[name]
            for name in entries
            if name.startswith(own) or name.partition(".")[2].startswith(own)
        ]
        return gains[0] if gains and all(_agree(gain, gains[0]) for gain in gains) else None


def _code(name: str) -> str:
    return station_of(name).split(".", 1)[-1]


def _agree(one: Gain, other: Gain) -> bool:
    return one.unit == other.unit and abs(abs(one.counts / other.counts) - 1) < _ALIKE
