"""Finding a table of onsets in a file, by the names of its columns."""

import re
from dataclasses import dataclass

from netcp_core.errors import InputError
from netcp_stream.channels.selection import list_names
from netcp_stream.files.tables import trim
from replay_tools.readers.delimited.columns import named_columns
from replay_tools.readers.delimited.grid import CellGrid
from replay_tools.readers.delimited.layout import Layout, column_kind
from replay_tools.readers.source import Source

# Each column's own name, then what pickers and alarm logs call it.
_NAMES = {
    "channel": ("channel", "station_id", "trace_id", "seed_id", "station", "sensor", "tag"),
    "time": ("time", "phase_time", "peak_time", "pick_time", "timestamp", "datetime", "date_time"),
    "date": ("date",),
    "issued": ("issued",),
    "time_low": ("time_low",),
    "time_high": ("time_high",),
    "until": ("until",),
    "probability": ("probability", "phase_score", "peak_value", "prob"),
    "phase": ("phase", "phase_type", "phase_hint"),
    "amplitude": ("amplitude", "phase_amplitude", "amp"),
    "kind": ("kind",),
}
_KNOWN = {name for names in _NAMES.values() for name in names}
_UNIT = re.compile(r"\s*[(\[].*[)\]]$|[ _](utc|s|ms|us|ns)$")
_TYPED_ROWS = 60


@dataclass(frozen=True, slots=True)
class OnsetColumns:
    """Indices of columns. The cells of `channel`, and those of `time`, are joined."""

    layout: Layout
    channel: list[int]
    time: list[int]
    optional: dict[str, int]


def find_columns(grid: CellGrid, source: Source) -> OnsetColumns:
    layout, options = _find_layout(grid, source), source.options
    found = _by_name(layout)
    channel = named_columns(options.channel_column, "--channel-column", layout)
    time = named_columns(options.time_column, "--time-column", layout)
    for own, given in (("channel", channel), ("time", time)):
        if given:
            found.pop(own, None)
    optional = {own: c for own, c in found.items() if c not in {*channel, *time}}
    channel = channel or _channel_columns(layout, optional)
    time = time or _time_columns(layout, optional)
    for own, column in found.items():
        if _key(layout.headings[column]) != own:
            source.note(f"{layout.headings[column]!r} was taken for the column {own!r}")
    used = {*channel, *time, *optional.values()}
    if unused := [name for c, name in enumerate(layout.headings) if name and c not in used]:
        source.note(f"skipped columns: {list_names(unused)}")
    return OnsetColumns(layout, channel, time, optional)


def _key(heading: str) -> str:
    """`Time (UTC)` is `time`."""
    return re.sub(r"[\s-]+", "_", _UNIT.sub("", heading.lstrip("#% ").lower()))


def _find_layout(grid: CellGrid, source: Source) -> Layout:
    options = source.options
    rows = {line: kept for line, cells in grid.first_rows() if (kept := trim(cells))}
    if not rows:
        raise InputError("the file is empty")
    known = _KNOWN | set(map(_key, (*options.channel_column, *options.time_column)))
    named = {line: len(known & set(map(_key, cells))) for line, cells in rows.items()}
    line = max(named, key=named.__getitem__)
    if not named[line]:
        raise InputError(
            "a table of onsets needs a header that names the columns 'channel' and 'time', "
            f"and this begins {list_names(next(iter(rows.values())))[:200]}"
        )
    headings = [" ".join(cell.split()) for cell in rows[line]]
    if headings[0] == "#" and grid.separator.isspace():
        del headings[0]
    headings[0] = headings[0].lstrip("#% ")
    body = [cells for at, cells in rows.items() if at > line and cells[0][:1] != "#"]
    width = len(headings)
    sample = list(zip(*((cells + [""] * width)[:width] for cells in body), strict=True))
    if not sample:
        raise InputError("the table has a header and no onsets")
    return Layout(grid, line + 1, headings, [""] * width, list(map(column_kind, sample)), sample)


def _by_name(layout: Layout) -> dict[str, int]:
    keys, found = list(map(_key, layout.headings)), {}
    for own, names in _NAMES.items():
        if name := next((name for name in names if name in keys), None):
            if keys.count(name) > 1:
                raise InputError(f"{keys.count(name)} columns are called {name!r}; rename one")
            found[own] = keys.index(name)
    return found


def _channel_columns(layout: Layout, found: dict[str, int]) -> list[int]:
    """Beside a `station`, a `channel` is only a component, such as HHZ, that many stations have."""
    column, keys = _required(layout, found, "channel"), list(map(_key, layout.headings))
    parts = [
        keys.index(key) for key in ("network", "station", "location", "channel") if key in keys
    ]
    whole = any("." in cell for cell in layout.sample[column])
    return parts if "station" in keys and column in parts and not whole else [column]


def _time_columns(layout: Layout, found: dict[str, int]) -> list[int]:
    date = found.pop("date", None)
    if date is None:
        return [_required(layout, found, "time")]
    if "time" not in found:
        return [date]
    time = found.pop("time")
    is_clock = any(re.match(r"\d\d?:", cell) for cell in layout.sample[time][:_TYPED_ROWS])
    return [date, time] if is_clock else [time]


def _required(layout: Layout, found: dict[str, int], name: str) -> int:
    if name not in found:
        raise InputError(
            f"there is no column {name!r} among {list_names(layout.headings)}; "
            f"--{name}-column names another"
        )
    return found.pop(name)
