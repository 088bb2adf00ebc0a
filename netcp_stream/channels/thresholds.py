"""The table behind `--thresholds`: the values that channels should not pass."""

import logging
import math
import re
from collections.abc import Iterable, Mapping, Sequence
from functools import lru_cache
from pathlib import Path
from typing import Any, Literal, NamedTuple

from netcp_core.errors import InputError
from netcp_stream.files.columns import find_roles, split_heading
from netcp_stream.files.tables import number_column, read_table
from netcp_stream.files.values import (
    NumberColumn,
    clean_name,
    is_missing,
)

from .gains import Gain, Gains, plain_unit
from .names import station_of
from .selection import answers_to, list_names

_NAMES = ("channel", "seed_id", "station", "sensor", "name")
_SIDES = ("high", "low")
_WILDCARD = re.compile(r"[*?]|\[.*?\]")
_MOST_ROWS = 100_000

_log = logging.getLogger(__name__)


class Threshold(NamedTuple):
    """A row of the table of thresholds.

    Args:
        channel: a channel's name, a station or a glob.
        high, low: in the station's unit if it has one, and otherwise as the channel sends it.

    >>> ns.EngineSettings(thresholds=[ns.Threshold("tank*", high=9.5, low=1)]).thresholds[0].low
    1
    """

    channel: str
    high: float | None = None
    low: float | None = None


class Limit(NamedTuple):
    """One threshold of one channel: a `high` is passed going up, and a `low` going down."""

    direction: Literal["up", "down"]
    value: float

    @property
    def sign(self) -> int:
        return 1 if self.direction == "up" else -1

    def excess(self, value: float) -> float:
        """How far past it a value is. A value that equals it has passed it."""
        return self.sign * (value - self.value)


class Thresholds:
    """Matches channels to rows.

    On each side, the rows that name a channel most closely are its own, so an exact name overrides
    a glob. Several rows of one name are stages, such as a minor and a major flood.
    """

    def __init__(self, rows: Iterable[Threshold] = ()) -> None:
        self._rows: dict[str, list[Threshold]] = {}
        for row in rows:
            self._rows.setdefault(row[0], []).append(Threshold(*row))
        self._globs = [name for name in self._rows if _WILDCARD.search(name)]
        self.limits = lru_cache(maxsize=2**15)(self._limits)

    def __bool__(self) -> bool:
        return bool(self._rows)

    def __contains__(self, name: object) -> bool:
        """Whether a row has exactly this name."""
        return name in self._rows

    def unmatched(self, names: Iterable[str]) -> list[str]:
        """The rows that match none of these channels or places."""
        matched = {row for name in names for row in self.matching(name)}
        return [name for name in self._rows if name not in matched]

    def log_unmatched(self, names: Sequence[str], places: Iterable[str] = ()) -> None:
        if rows := self.unmatched([*names, *(place for place in places if place in self)]):
            _log.warning(
                "no channel matches these rows of the thresholds, so they raise nothing: %s. "
                "The channels so far are %s",
                list_names(rows),
                list_names(names) or "none",
            )

    def _limits(self, channel: str) -> tuple[Limit, ...]:
        highs: set[float] = set()
        lows: set[float] = set()
        for name in self.matching(channel):
            highs = highs or {row.high for row in self._rows[name] if row.high is not None}
            lows = lows or {row.low for row in self._rows[name] if row.low is not None}
        return (
            *(Limit("up", float(value)) for value in sorted(highs)),
            *(Limit("down", float(value)) for value in sorted(lows, reverse=True)),
        )

    def matching(self, channel: str) -> list[str]:
        """The closest first: its own name, its station's, and then the longest globs."""
        station = station_of(channel)
        names = [channel, station]
        if station != channel:
            names += [channel[:-1], channel.rpartition(".")[0], station.rpartition(".")[2]]
        globs = [it for it in self._globs if answers_to(channel, it) or answers_to(station, it)]
        globs.sort(key=lambda glob: -len(_WILDCARD.sub("", glob)))
        exact = sorted({name for name in names if name in self._rows}, key=len, reverse=True)
        return exact + globs


def read_thresholds(
    path: Path | str, stations: Mapping[str, Any] | None = None
) -> tuple[Threshold, ...]:
    """Read a table with the column `channel`, and `high`, `low` or both.

    A length or a motion that is written with its unit is converted to that of its `stations`.
    """
    header, rows, separator = read_table(path, (*_NAMES, *_SIDES))
    try:
        return _thresholds(header, rows, separator, stations or {}, path)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _thresholds(
    header: list[str], rows: list[list[str]], separator: str, stations: Any, path: Path | str
) -> tuple[Threshold, ...]:
    columns = find_roles(header, (*_NAMES, *_SIDES, "unit"))
    named = next((columns[role] for role in _NAMES if role in columns), None)
    if named is None or not columns.keys() & _SIDES:
        raise InputError(
            f"it needs the column channel, and high or low; it has {', '.join(header)}"
        )
    if not rows:
        raise InputError("it lists no thresholds")
    sides = {side: columns[side] for side in _SIDES if side in columns}
    numbers = number_column([row[k] for row in rows for k in sides.values()], separator)
    names = [clean_name(row[named]) for row in rows]
    stated = [row[columns["unit"]] if "unit" in columns else "" for row in rows]
    units = _Units(names, stations)
    values: dict[str, list[float | None]] = {side: [None] * len(rows) for side in _SIDES}
    for side, k in sides.items():
        found, own = _values(numbers, header[k], names, [row[k] for row in rows])
        usual = split_heading(header[k])[1]
        written = (it or other or usual for it, other in zip(own, stated, strict=True))
        values[side] = list(map(units.convert, names, found, written))
    check_thresholds(table := tuple(map(Threshold, names, *values.values())))
    if units.unconverted:
        text = "%s: not converted from %s, so each must be in its station's unit, or as it is sent"
        _log.warning(text, path, ", ".join(sorted(units.unconverted)))
    used = named, columns.get("unit"), *sides.values()
    if skipped := [name for k, name in enumerate(header) if k not in used]:
        _log.warning("%s: skipped the columns %s", path, list_names(skipped))
    return table


def check_thresholds(rows: Sequence[Threshold]) -> None:
    if len(rows) > _MOST_ROWS:
        raise InputError(f"there can be at most {_MOST_ROWS:,} thresholds, not {len(rows):,}")
    for name, high, low in (Threshold(*row) for row in rows):
        given = [value for value in (high, low) if value is not None]
        if not name:
            raise InputError("a row of thresholds names no channel")
        if not given:
            raise InputError(f"the row for {name!r} has neither a high nor a low")
        if not all(map(math.isfinite, given)):
            raise InputError(f"the thresholds for {name!r} must be finite numbers")
        if high is not None and low is not None and low >= high:
            raise InputError(f"the low for {name!r}, {low:g}, is not under its high, {high:g}")


def _values(
    numbers: NumberColumn, heading: str, names: list[str], cells: list[str]
) -> tuple[list[float | None], Sequence[str]]:
    values, _, units = numbers.measure(cells)
    for name, cell, value in zip(names, cells, values.tolist(), strict=True):
        if math.isnan(value) and not (is_missing(cell) or cell.lower() == "nan"):
            raise InputError(f"{cell!r}, under {heading!r} for {name!r}, is not a number")
    found = [None if math.isnan(value) else value for value in values.tolist()]
    return found, units or [""] * len(cells)


class _Units:
    """The units of the stations that each row is for."""

    def __init__(self, names: Sequence[str], stations: Mapping[str, Any]) -> None:
        gains, table = Gains(stations), Thresholds(map(Threshold, names))
        self._of_row = {name: {gains.of(name).unit} - {""} for name in names}
        for listed, gain in getattr(stations, "gains", {}).items():
            for name in table.matching(listed)[: bool(gain.unit)]:
                self._of_row[name].add(gain.unit)
        self.unconverted: set[str] = set()

    def convert(self, name: str, value: float | None, written: str) -> float | None:
        theirs = self._of_row[name]
        if (
            value is None
            or is_missing(written)
            or {it.lower() for it in theirs} == {written.lower()}
        ):
            return value
        own = Gain(1.0, plain_unit(written)).motion
        motions = {motion for unit in theirs if (motion := Gain(1.0, unit).motion)}
        if not (own and motions):
            self.unconverted.add(written)
            return value
        order, size = motions.pop()
        if motions or order != own[0]:
            raise InputError(
                f"the row for {name!r} is in {written}, but its stations are in "
                f"{' and '.join(sorted(theirs))}; give each kind of sensor a row of its own"
            )
        return float(f"{value * own[1] / size:.12g}")
