"""Units written after numbers, which dashboards change to suit the size: 851 W, then 1.40 kW."""

import re
from collections.abc import Iterable, Mapping, Sequence
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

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
