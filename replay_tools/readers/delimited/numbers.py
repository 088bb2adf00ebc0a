"""Numbers as people write them: either decimal mark, grouped digits, and several minus signs."""

import math
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from netcp_core.errors import InputError
from netcp_stream.channels.states import STATES
from netcp_stream.files.tables import plain_number

from .units import choose_unit, factors_to, split_unit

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


def is_missing(cell: str) -> bool:
    return cell.strip().lower() in _MISSING


def is_number(cell: str) -> bool:
    return not _CODE.fullmatch(cell) and parse_number(split_unit(cell)[0], POINT) is not None


def is_state(cell: str) -> bool:
    return cell.strip().lower() in STATES


def parse_number(cell: str, mark: str | None) -> float | None:
    """The value, or None. `mark` is needed only where there is doubt, as with 1,234."""
    text = plain_number(cell)
    if _EITHER.fullmatch(text):
        if mark is None:
            raise InputError(
                f"{cell.strip()!r} could have a decimal mark or a thousands separator; "
                "give --decimal point or --decimal comma"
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
        return parse_number(cell, POINT if plain else self.mark)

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
