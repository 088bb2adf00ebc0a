"""The table of known onsets behind `netcp score`."""

import logging
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from netcp_core.errors import InputError
from netcp_stream.files.stamps import split_stamp
from netcp_stream.files.tables import read_table
from netcp_stream.files.values import NumberColumn
from netcp_stream.files.zones import NO_TIME, wall_offsets
from replay_tools.catalogue import Catalogue
from replay_tools.readers.delimited.clocks import NumberClock, WrittenClock
from replay_tools.readers.options import ReadOptions
from replay_tools.readers.source import Source

log = logging.getLogger(__name__)

Span = tuple[int, int]

_HEADINGS = {
    "time": ("time", "onset", "pick_time", "pick", "arrival_time", "datetime", "timestamp"),
    "date": ("date",),
    "channel": ("channel", "seed_id", "station", "sensor", "name"),
    "file": ("file", "filename", "recording"),
    "event": ("event", "event_id", "evid"),
    "phase": ("phase", "phase_type", "phase_hint"),
    "quiet_from": ("quiet_from",),
    "quiet_to": ("quiet_to",),
}
_ELAPSED_BELOW_NS = 10**17  # three years: a smaller number is no date


@dataclass(frozen=True)
class Pick:
    """`channel` is a name, a glob or a station's code. `quiet` is a span known to hold no onset.

    With `elapsed`, times count from the start of the recording.
    """

    channel: str
    time_ns: int
    quiet: Span | None = None
    file: str = ""
    elapsed: bool = False
    event: str = ""
    phase: str = ""

    def dated(self, start_ns: int) -> "Pick":
        if not self.elapsed:
            return self
        quiet = self.quiet and (self.quiet[0] + start_ns, self.quiet[1] + start_ns)
        return replace(self, time_ns=self.time_ns + start_ns, quiet=quiet, elapsed=False)


def read_picks(path: Path, options: ReadOptions | None = None) -> list[Pick]:
    """`options` settle doubts about dates, as they do for a recording."""
    header, rows = read_table(path, {word for words in _HEADINGS.values() for word in words})
    words = [re.sub(r"\W+", "_", re.split(r"[(\[]", text)[0].strip().lower()) for text in header]
    places = {
        role: words.index(found[0])
        for role, spellings in _HEADINGS.items()
        if (found := [word for word in spellings if word in words])
    }
    if "time" not in places:
        raise InputError(f"{path} needs a column called time; it has {', '.join(header)}")
    if ("quiet_from" in places) != ("quiet_to" in places):
        raise InputError(f"{path} needs both quiet_from and quiet_to, or neither")
    if not rows:
        raise InputError(f"{path} lists no picks")

    def cells(role: str) -> list[str]:
        return [row[places[role]] if role in places else "" for row in rows]

    source = Source(path, path, replace(options or ReadOptions(), start_time=None), Catalogue())
    try:
        times, firsts, lasts = (
            _read_times(source, header[places.get(role, 0)], cells("date"), cells(role))
            for role in ("time", "quiet_from", "quiet_to")
        )
        columns = zip(cells("channel"), times, firsts, lasts, cells("file"), strict=True)
        picks = [
            replace(_pick(*row), event=event, phase=phase[:1].upper())
            for row, event, phase in zip(columns, cells("event"), cells("phase"), strict=True)
        ]
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    for note in source.all_notes():
        log.warning("%s: %s", path, note)
    return picks


def _pick(channel: str, time: int | None, first: int | None, last: int | None, file: str) -> Pick:
    if time is None:
        raise InputError(f"a pick on {channel or 'any channel'} has no time")
    if (first is None) != (last is None) or (first or 0) > (last or 0):
        raise InputError(f"a pick on {channel or 'any channel'} has no valid quiet span")
    quiet = None if first is None or last is None else (first, last)
    return Pick(channel or "*", time, quiet, file, elapsed=0 <= time < _ELAPSED_BELOW_NS)


def _read_times(
    source: Source, heading: str, dates: Sequence[str], cells: Sequence[str]
) -> list[int | None]:
    """None for an empty cell. A time of day takes its row's date."""
    filled = [_with_date(date, cell) for date, cell in zip(dates, cells, strict=True) if cell]
    if not filled:
        return [None] * len(cells)
    clock: WrittenClock | NumberClock
    if source.options.time_format or split_stamp(filled[0]):
        clock = WrittenClock(source, filled, source.options.time_format)
    else:
        mark = {"point": ".", "comma": ",", None: None}[source.options.decimal]
        clock = NumberClock(source, heading, NumberColumn(mark), filled)
    times = []
    for cell, time_ns in zip(filled, clock.read(filled).tolist(), strict=True):
        if time_ns == NO_TIME:
            raise InputError(f"{cell!r} under {heading!r} is not a time")
        is_local = clock.local and abs(time_ns) >= _ELAPSED_BELOW_NS
        times.append(time_ns - wall_offsets(time_ns, source.zone)[0] * is_local)
    remaining = iter(times)
    return [next(remaining) if cell else None for cell in cells]


def _with_date(date: str, cell: str) -> str:
    stamp = split_stamp(cell)
    return f"{date} {cell}" if date and stamp and not stamp.date else cell
