"""Tables with a row for each onset or pick, whose columns are known by their headings.

Each row is a claim of its own, so one that is unclear is refused, where a table of samples would
skip it.
"""

import re
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import NoReturn

import numpy as np
from numpy.typing import NDArray

from netcp_core.errors import InputError
from netcp_stream.channels.selection import list_names
from netcp_stream.files.columns import count_roles, find_header, find_roles, split_heading
from netcp_stream.files.tables import is_comment, is_total, trim
from netcp_stream.files.text import read_head
from netcp_stream.files.values import clean_name, is_blank, unit_of
from netcp_stream.files.zones import NO_TIME, Times, both_passes, is_newest_first, to_utc

from ..catalogue import Catalogue
from . import quakeml
from .delimited.clocks import Clock, ZoneColumn, choose_clock, time_cell
from .delimited.columns import named_columns, number_columns
from .delimited.grid import CellGrid, Row
from .delimited.layout import Kind, Layout, column_kind
from .delimited.time_columns import TimeColumns, find_zones, says_utc
from .opening import find_format, is_table, naming_file
from .options import ReadOptions
from .phase_columns import a_row_for_each_phase
from .source import Source, plain_file

UNDATED_BELOW_NS = 10**17  # Three years from 1970. A smaller time is no date.

# The first of these that is present names the channel.
_NAMES = ("channel", "seed_id", "station", "sensor", "name", "alarm", "id")
_CODES = ("network", "station", "location", "channel")
_ALWAYS = (*_NAMES, "network", "location", "time", "date", "kind", "type")
_GUARD = re.compile(r"^'(?=[=+@-])")  # Exports add it, so that a spreadsheet runs no name.
_UNITS = re.compile(r"(\([^()]*\)|\[[^][]*\]|-|UTC)+")
_PHASE = re.compile(r"([PS][gnb]?)?", re.IGNORECASE)
_CLOCK = re.compile(r"\d\d?:")
# NetCP's own table of alerts has a `kind` column, and of its rows only the changes are onsets.
_OTHER_KINDS = {"warning", "lead_lag", "event", "health", "exceedance", "clock"}
_OWN_KINDS = _OTHER_KINDS | {"change", "onset", "watched"}


class RecordTable:
    """`columns` has the place of each role that was found. `channel` may name no column at all.

    A table that is read `beside` a recording shares its flags, so `--time-column` and
    `--channel-column` count only if it has such headings. The column `apart` has the role
    `recording`, and no other.
    """

    def __init__(
        self,
        grid: CellGrid,
        source: Source,
        roles: Collection[str],
        beside: bool,
        apart: str | None,
    ) -> None:
        self.source, self.layout = source, _find_layout(grid, source, roles)
        self.columns = found = find_roles(self.layout.headings, roles)
        self._beside = beside
        self.channel = self._named("channel", source.options.channel_column)
        time = self._named("time", source.options.time_column)
        recording = [] if apart is None else named_columns([apart], "--separate-by", self.layout)
        taken = *self.channel, *time, *recording
        for role in [role for role, column in found.items() if column in taken]:
            del found[role]
        if recording:
            found["recording"] = recording[0]
        self._settle_vague_headings()
        self.channel = self.channel or self._channel_columns()
        self._times = {"time": time or self._time_columns("time" if "time" in found else "date")}
        if "kind" in found and not _OWN_KINDS.issuperset(self.layout.sample[found["kind"]]):
            del found["kind"]
        self._zone = find_zones(self.layout)
        self._numbers = number_columns(self.layout, source)
        self._clocks: dict[str, Clock] = {}

    def rows(self) -> Iterator[Row]:
        """Each as wide as the header, without comments, totals and alerts of other kinds."""
        headings = self.layout.headings
        for line, untrimmed in self.layout.rows():
            cells = trim(untrimmed)
            if not cells or cells == trim(headings):  # Files that were joined repeat their header.
                continue
            cells += [""] * (len(headings) - len(cells))
            if why := self._why_skipped((line, cells)):
                self.source.tally(f"skipped {why}", f"line {line}: {cells[0][:40]!r}")
            elif len(cells) > len(headings):
                raise InputError(
                    f"line {line} has {len(cells)} cells, but the header has {len(headings)}"
                )
            else:
                yield line, cells

    def name(self, row: Row) -> str:
        """The row's channel, or nothing if it names none."""
        parts = [clean_name(row[1][column]) for column in self.channel]
        station = self.columns.get("station")
        named = parts[self.channel.index(station)] if station in self.channel else any(parts)
        return _GUARD.sub("", ".".join(parts)) if named else ""

    def text(self, row: Row, role: str) -> str:
        """Nothing if there is no such column, or if the cell holds a word for no value."""
        if role not in self.columns:
            return ""
        cell = row[1][self.columns[role]]
        if role == "phase" and _PHASE.fullmatch(cell):
            return cell.capitalize()
        return "" if is_blank(cell) else cell

    def times(self, rows: Sequence[Row], role: str = "time") -> Times:
        """As UTC. In any column but `time`, a blank cell is `NO_TIME`."""
        times = np.full(len(rows), NO_TIME)
        if role != "time" and role not in self.columns:
            return times
        if given := [at for at, row in enumerate(rows) if role == "time" or self.text(row, role)]:
            times[given] = self._read_times([rows[at] for at in given], role)
        return times

    def values(self, rows: Sequence[Row], role: str) -> NDArray[np.float64]:
        """NaN where there is none."""
        if (column := self.columns.get(role)) is None:
            return np.full(len(rows), np.nan)
        values, unreadable = self._numbers[column].read([cells[column] for _, cells in rows])
        for bad in [*unreadable, *np.flatnonzero(np.isinf(values)).tolist()][:1]:
            refuse(rows[bad], role, rows[bad][1][column], "is not a finite number")
        values[np.isin(values, self.source.options.missing)] = np.nan
        return values

    def is_percent(self, role: str) -> bool:
        column = self.columns[role]
        return "%" in self.layout.headings[column] + unit_of(self.layout.sample[column])

    def lacks(self, role: str) -> InputError:
        listed = list_names(self.layout.headings)
        return InputError(
            f"there is no column {role!r} among {listed}; --{role}-column names another"
        )

    def _named(self, role: str, names: Sequence[str]) -> list[int]:
        headings = {heading.lower() for heading in self.layout.headings}
        if self._beside and not headings.issuperset(name.lower() for name in names):
            return []
        return named_columns(names, f"--{role}-column", self.layout)

    def _settle_vague_headings(self) -> None:
        """GaMMA's `id` is the station and its `type` the phase, but not every table's are."""
        found, sample = self.columns, self.layout.sample
        if "type" in found and all(map(_PHASE.fullmatch, sample[found["type"]])):
            found.setdefault("phase", found.pop("type"))
        for role in {"id", "alarm"} & set(found):
            cells = sample[found[role]]
            is_text = self.layout.kinds[found[role]] is Kind.TEXT
            # Known onsets need name no channel, so there only a station's code is taken for one.
            if not is_text or (self._beside and not all("." in cell for cell in cells)):
                del found[role]

    def _channel_columns(self) -> list[int]:
        """Beside a `station`, a `channel` is only a component, such as HHZ, that many have."""
        found = self.columns
        if (role := next((role for role in _NAMES if role in found), None)) is None:
            return []
        whole = any("." in cell for cell in self.layout.sample[found[role]])
        joined = role in _CODES and "station" in found and not whole
        return [found[code] for code in _CODES if code in found] if joined else [found[role]]

    def _time_columns(self, role: str) -> list[int]:
        """A time of day takes the row's date."""
        if (column := self.columns.get(role)) is None:
            raise self.lacks("time")
        is_clock = any(map(_CLOCK.match, self.layout.sample[column]))
        date = self.columns.get("date", column)
        return [date, column] if is_clock and date != column else [column]

    def note_columns(self) -> None:
        headings = self.layout.headings
        used = {
            c: role for role, c in self.columns.items() if role == "kind" or role not in _ALWAYS
        }
        used |= dict.fromkeys(self.channel, "channel") | dict.fromkeys(self._times["time"], "time")
        for column, role in used.items():
            letters = split_heading(headings[column])[0]
            is_guessed = column in self.columns.values() and role != "recording"
            if is_guessed and letters not in (role.replace("_", ""), "date"):
                self.source.note(f"{headings[column]!r} was taken for the column {role!r}")
        if unused := [
            name for c, name in enumerate(headings) if name and c not in (*used, self._zone)
        ]:
            self.source.note(f"skipped columns: {list_names(unused)}")

    def _why_skipped(self, row: Row) -> str | None:
        cells = row[1]
        if is_comment(cells[0]):
            return "comments"
        if self.text(row, "kind") in _OTHER_KINDS:
            return "rows whose kind is not a change"
        timeless = not any(map(str.isdigit, cells[self._times["time"][0]]))
        if timeless and (is_total(cells[0]) or _UNITS.fullmatch("".join(cells))):
            return "rows of totals or units"
        return None

    def _read_times(self, rows: Sequence[Row], role: str) -> Times:
        source, layout = self.source, self.layout
        if role not in self._clocks:
            columns = self._times[role] = self._times.get(role) or self._time_columns(role)
            described = TimeColumns(columns, source.options.time_format)
            self._clocks[role] = choose_clock(layout, described, self._numbers, source)
        cells = [time_cell(row, self._times[role]) for row in rows]
        times = self._clocks[role].read(cells)
        for bad in np.flatnonzero(times == NO_TIME)[:1].tolist():
            refuse(rows[bad], role, cells[bad], "is not a time; --time-format describes odd ones")
        in_utc = says_utc(layout, self._times[role]) and source.options.timezone is None
        if in_utc or not self._clocks[role].local or self._is_elapsed(times):
            return times
        if self._zone is not None and source.options.timezone is None:
            zones = ZoneColumn(layout.name(self._zone), layout.sample[self._zone], source)
            return zones.to_utc(times, [cells[self._zone] for _, cells in rows], NO_TIME)
        return self._from_local(rows, times)

    def _is_elapsed(self, times: Times) -> bool:
        """Picks with only a time of day count from their recording's start, in no zone."""
        return self._beside and bool(((times >= 0) & (times < UNDATED_BELOW_NS)).all())

    def _from_local(self, rows: Sequence[Row], wall: Times) -> Times:
        """Only the order of the rows can say which of a repeated hour's two passes one is in."""
        first, second = both_passes(wall, self.source.zone)
        if not (twice := np.flatnonzero(second > first)).size:
            return first
        order = -1 if is_newest_first(wall) else 1
        times, line = to_utc(wall[::order], self.source.zone)[::order], rows[twice[0]][0]
        if (np.diff(times[::order]) < 0).any():
            raise InputError(
                f"line {line} is in the hour that comes twice when summer time ends, and the rows "
                "are not in time order; give such times their offset, as in 02:30:00+02:00"
            )
        what = "times in the hour that comes twice, placed by the order of the rows"
        self.source.tally(what, f"line {line}", twice.size)
        return times


@contextmanager
def open_records(
    path: Path,
    options: ReadOptions,
    roles: Sequence[str],
    notes: list[str],
    beside: bool = False,
    apart: str | None = None,
) -> Iterator[RecordTable]:
    """The table, with any of `roles` beside its channel and time. Errors get the file's name."""
    source, roles = Source(path, path, options, Catalogue()), (*_ALWAYS, *roles)
    with naming_file(source, notes, tolerant=False):
        source.path = plain_file(source.origin, source.catalogue, source.note)
        yield (table := RecordTable(_grid(source, roles), source, roles, beside, apart))
        table.note_columns()


def _grid(source: Source, roles: Collection[str]) -> CellGrid:
    if quakeml.recognises(read_head(source.path)):
        return quakeml.grid(source)
    if not is_table(known := find_format(source)):
        raise InputError(
            "this is not a table of onsets or picks; samples go as FILE, without --onsets, "
            "and UTF-16 may need --encoding"
        )
    grid, *others = grids = known.grids(source)
    if others:
        grid = max(grids, key=lambda each: max(count_roles(c, roles) for _, c in each.first_rows()))
        source.note(f"only the sheet {grid.title!r} was read; --sheet names another")
    return a_row_for_each_phase(grid, source, roles)


def refuse(row: Row, column: str, cell: str, fault: str) -> NoReturn:
    raise InputError(f"line {row[0]}: the {column} {cell[:40]!r} {fault}")


def _find_layout(grid: CellGrid, source: Source, roles: Collection[str]) -> Layout:
    rows = {line: kept for line, cells in grid.first_rows() if (kept := trim(cells))}
    named = (*roles, *source.options.channel_column, *source.options.time_column)
    line, headings = find_header(rows, named, grid.separator)
    if not count_roles(headings, named):
        raise InputError(
            "the table needs a header that names the columns 'channel' and 'time', "
            f"and this begins {list_names(headings)[:200]}"
        )
    body = [cells for at, cells in rows.items() if at > line and not is_comment(cells[0])]
    if 2 * sum(len(cells) > len(headings) for cells in body) > len(body):
        # A table's last column may have a blank heading, as its row numbers do.
        headings += [""] * (len(dict(grid.first_rows())[line]) - len(rows[line]))
    width = len(headings)
    sample = list(zip(*((cells + [""] * width)[:width] for cells in body), strict=True))
    if not sample:
        raise InputError("the table has a header and no rows")
    return Layout(grid, line + 1, headings, [""] * width, list(map(column_kind, sample)), sample)
