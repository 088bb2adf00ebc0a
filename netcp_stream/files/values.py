"""What a written value means, in a table's cell or in a live message.

A number may have either decimal mark, grouped digits, any of several minus signs, and a unit, which
dashboards change to suit its size: 851 W, then 1.40 kW. Words stand for a state or for no value.
"""

import math
import re
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from netcp_core.errors import InputError

POINT, COMMA = ".", ","

_MISSING = {"", "-", "--", "---", "?", ".", "–", "—", "na", "n/a", "n.a.", "null", "none", "\\n"}
# What historians write in place of a value.
_MISSING |= {"bad", "bad input", "bad data", "no data", "no result", "i/o timeout", "comm fail"}
_MISSING |= {"shutdown", "intf shut", "scan off", "pt created", "calc failed", "not connect"}
_MISSING |= {"over range", "under range", "out of serv", "unavailable", "unknown", "undefined"}
# And the USGS, for a gauge that is frozen, broken, out of season and so on.
_MISSING |= {"ice", "eqp", "ssn", "dis", "mnt", "rat", "bkw", "fld", "tst", "***"}
_CODE = re.compile(r"\d+[^\W\dWV]")  # 2B is likelier a name than two bytes.
_EITHER = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")  # 1,234 is about one, or about a thousand.
_FORMS = {
    POINT: re.compile(r"[+-]?([1-9]\d{0,2}(,\d{3})+|\d*)(\.\d*)?([eE][+-]?\d+)?"),
    COMMA: re.compile(r"[+-]?([1-9]\d{0,2}(\.\d{3})+|\d*)(,\d*)?([eE][+-]?\d+)?"),
}

_PREFIXES = {f"{letter}i": 1024.0**power for power, letter in enumerate("KMGTP", 1)}  # Tried first.
_PREFIXES |= {"p": 1e-12, "n": 1e-9, "µ": 1e-6, "μ": 1e-6, "u": 1e-6, "m": 1e-3, "c": 1e-2}
_PREFIXES |= {"h": 1e2, "k": 1e3, "K": 1e3, "M": 1e6, "G": 1e9, "T": 1e12, "P": 1e15}
# Multiples that are not a prefix and a unit. Those of no unit are how Grafana shortens a count.
_MULTIPLES: dict[str, Mapping[str, float]] = {
    "s": {"sec": 1, "min": 60, "mins": 60, "h": 3600, "hour": 3600, "hours": 3600}
    | {"day": 86_400, "days": 86_400, "week": 604_800, "weeks": 604_800},
    "g": {"t": 1e6},
    "": {"k": 1e3, "K": 1e3, "M": 1e6, "Mil": 1e6, "Bil": 1e9, "Tri": 1e12},
}
_WORD = r"(?:[^\W\d_]{1,4}|hours|weeks)[23]?(?:/[^\W\d_]{1,3}[23]?)?"
_SYMBOL = r"(?:[pnµμumchkKMGT]i?)?(?:Wh?|VA?|Hz|Pa|bar|[ABgms])(?:/[sh])?|[kKM]"
_UNIT = re.compile(rf"(?<=\d)(?: ?[%°][A-Za-z]{{0,2}}|[KM]?\s{_WORD}|{_SYMBOL})$")

_ON = ("on", "true", "open", "opened", "yes", "running", "active", "locked")
_OFF = ("off", "false", "closed", "close", "no", "stopped", "inactive", "unlocked")
_TRANSLATED = {"wahr": 1.0, "falsch": 0.0, "vrai": 1.0, "faux": 0.0}  # As spreadsheets save them.

STATES = dict.fromkeys(_ON, 1.0) | dict.fromkeys(_OFF, 0.0) | _TRANSLATED

# Numbers that are written for no value: a field of nines, or the limit of an integer register,
# which may have been scaled. Well logs have -999.25, Campbell's loggers 6999 and 7999, and the
# driver of a DS18B20 thermometer -127.
_NINES = [(10**n - 1) / 10**part for n in range(2, 11) for part in range(min(n - 1, 5))]
_LIMITS = [n / 10**part for n in (2**15 - 1, 2**15, 2**16 - 1) for part in range(3)]
_LIMITS += [2**31 - 1, 2**32 - 1, 6999, 7999]
_WRITTEN = np.array([*_NINES, *_LIMITS, *np.negative([*_NINES, *_LIMITS, 999.25, 127])])
# One may have passed through single precision, but not so as to become a round number.
CODES = np.union1d(_WRITTEN, [x for x in _WRITTEN.astype(np.float32).tolist() if x % 1])
CODE_ROUNDING = 1e-13
FILL_VALUE = 1e20  # From here up, as in netCDF's 9.97e36 and SCPI's 9.9e37, every number is one.

_GIVE_THE_MARK = "give --decimal point or --decimal comma"
_SIGNED = re.compile(r"\((?P<bracketed>.+)\)|(?P<trailing>.+)-")
_PADDED_SIGN = re.compile(r"^([+-]) +")
_SPACED_GROUP = re.compile(r"(?<=\d)[ '’](?=\d{3}(?!\d))")


def is_missing(cell: str) -> bool:
    return cell.strip().lower() in _MISSING


def is_blank(cell: str) -> bool:
    """As `is_missing`, for a cell that is not read as a number, where NaN is only a word."""
    return is_missing(cell) or cell.strip().lower() in ("nan", "nat")


def is_number(cell: str) -> bool:
    return not _CODE.fullmatch(cell) and parse_number(split_unit(cell)[0], POINT) is not None


def may_be_code(values: NDArray[np.float64]) -> NDArray[np.bool_]:
    """Which numbers are written as codes for no value are. Only its channel can tell if one is."""
    slack = CODE_ROUNDING * np.abs(values)
    with np.errstate(invalid="ignore"):
        listed = CODES.searchsorted(values - slack) < CODES.searchsorted(values + slack, "right")
    return np.isfinite(values) & (listed | (np.abs(values) >= FILL_VALUE))


def is_state(cell: str) -> bool:
    return cell.strip().lower() in STATES


def parse_number(cell: str, mark: str | None, remedy: str = _GIVE_THE_MARK) -> float | None:
    """The value, or None. `mark` is needed only where there is doubt, as with 1,234."""
    text = plain_number(cell)
    if _EITHER.fullmatch(text):
        if mark is None:
            raise InputError(
                f"{cell.strip()!r} could have a decimal mark or a thousands separator; {remedy}"
            )
    else:
        mark = next((known for known, form in _FORMS.items() if form.fullmatch(text)), None)
    if mark is not None:
        text = text.replace(COMMA if mark == POINT else POINT, "").replace(COMMA, POINT)
    try:
        return None if "_" in text else float(text)
    except ValueError:
        return None


def marks_shown(cells: Iterable[str]) -> set[str]:
    """The decimal marks that these cells can only be read with."""
    shown = set()
    for text in map(plain_number, cells):
        fitting = [mark for mark, form in _FORMS.items() if form.fullmatch(text)]
        if len(fitting) == 1 and any(map(str.isdigit, text)):
            shown.add(fitting[0])
    return shown


def might_group_with_points(cells: Sequence[str]) -> bool:
    """Whether, as in `998` then `1.002`, the points are likelier to separate thousands."""
    texts = [plain_number(cell).lstrip("+-") for cell in cells]
    hundreds = any(len(text) == 3 and text.isdigit() for text in texts)
    return hundreds and any(POINT in text and _EITHER.fullmatch(text) for text in texts)


@dataclass(slots=True)
class NumberColumn:
    """Reads one column, a batch of cells at a time. With `mark` None, doubt is an error.

    With `states`, words such as ON and OFF are 1 and 0. Among measurements they mean no value.
    """

    mark: str | None
    plain_points: bool = True
    states: bool = False
    remedy: str = _GIVE_THE_MARK  # for that error
    _unit: str | None = None

    def read(self, cells: Sequence[str] | NDArray[Any]) -> tuple[NDArray[np.float64], list[int]]:
        """The values, all in one unit and NaN if missing, and the indices of unreadable cells."""
        values, unreadable, units = self.measure(cells)
        if units:
            if self._unit is None:
                self._unit = choose_unit(units)
            factors = factors_to(self._unit, units)
            values *= factors
            unreadable = sorted({*unreadable, *np.flatnonzero(np.isnan(factors)).tolist()})
        return values, unreadable

    def measure(
        self, cells: Sequence[str] | NDArray[Any]
    ) -> tuple[NDArray[np.float64], list[int], Sequence[str]]:
        """As `read`, but with the values as written, and then their units if any has one."""
        if isinstance(cells, np.ndarray):
            return cells.astype(np.float64), [], ()
        if (values := self._read_plain(cells)) is not None:
            return values, [], ()
        cells, units = zip(*map(split_unit, cells), strict=True)
        if self.mark is None and len(shown := marks_shown(cells)) == 1:
            self.mark = shown.pop()
        read = [self._read_one(cell) for cell in cells]
        unreadable = [index for index, value in enumerate(read) if value is None]
        return np.array(read, np.float64), unreadable, units if any(units) else ()

    def _read_one(self, cell: str) -> float | None:
        if is_missing(cell):
            return math.nan
        if self.states and is_state(cell):
            return STATES[cell.lower()]
        plain = self.plain_points and self.mark != COMMA and COMMA not in cell
        return parse_number(cell, POINT if plain else self.mark, self.remedy)

    def _read_plain(self, cells: Sequence[str]) -> NDArray[np.float64] | None:
        """Nearly every batch is one that NumPy can read whole."""
        text = "".join(cells)
        if "_" in text or (POINT in text and (self.mark == COMMA or not self.plain_points)):
            return None
        if self.mark == COMMA:
            cells = [cell.replace(COMMA, POINT) for cell in cells]
        try:
            return np.array([cell or "nan" for cell in cells], dtype=np.float64)
        except ValueError:
            return None


def split_unit(cell: str) -> tuple[str, str]:
    """`21.5 °C` gives `21.5` and `°C`."""
    text = cell.strip()
    found = _UNIT.search(text) if not text[-1:].isdecimal() or " " in text else None
    return (text[: found.start()], found[0].strip()) if found else (text, "")


def unit_of(cells: Iterable[str]) -> str:
    """The unit that follows every number, or nothing if no one does."""
    units = {split_unit(cell)[1] for cell in cells if any(map(str.isdigit, cell))}
    return units.pop() if len(units) == 1 else ""


def choose_unit(units: Iterable[str]) -> str:
    """The unit to give a channel in: its first, or the smallest multiple of it that it shows."""
    shown = list(dict.fromkeys(units))
    first = next(filter(None, shown), "")
    factors = {unit: factor for unit in shown if (factor := _factor(unit, first))}
    return min(factors, key=factors.__getitem__, default=first)


def factors_to(unit: str, units: Sequence[str]) -> NDArray[np.float64]:
    """What to multiply each value by, or NaN if its unit is no multiple of `unit`."""
    factors = {own: _factor(own, unit) or (np.nan if own and unit else 1.0) for own in set(units)}
    return np.array([factors[own] for own in units])


@lru_cache(maxsize=1024)
def _factor(unit: str, to: str) -> float | None:
    ours, theirs = _meanings(unit), _meanings(to)
    return next((size / theirs[base] for base, size in ours.items() if base in theirs), None)


def _meanings(unit: str) -> dict[str, float]:
    """Each unit that this one may be a multiple of, and the multiple. `mm` may be 0.001 `m`."""
    meanings = {unit: 1.0}
    meanings |= {base: float(own[unit]) for base, own in _MULTIPLES.items() if unit in own}
    for prefix, size in _PREFIXES.items():
        if unit.startswith(prefix) and (base := unit.removeprefix(prefix).strip()):
            power = re.match(r"m([²2³3])", base)
            meanings.setdefault(base, size ** (1 if not power else 2 if power[1] in "²2" else 3))
    return meanings


def plain_number(cell: str) -> str:
    """A number with ordinary digits, its sign in front, and no spaces between its thousands."""
    text = cell.strip()
    if not text.isascii():
        text = unicodedata.normalize("NFKC", text).replace("−", "-").replace("–", "-")
    if signed := _SIGNED.fullmatch(text):
        text = "-" + (signed["bracketed"] or signed["trailing"]).strip()
    return _SPACED_GROUP.sub("", _PADDED_SIGN.sub(r"\1", text))


@lru_cache(maxsize=2**15)
def clean_name(name: str) -> str:
    """One spelling for names that look the same, so that a channel is not split in two."""
    return unicodedata.normalize("NFC", " ".join(name.replace("\0", "").split()))
