"""The table of known onsets behind `netcp score`."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from netcp_core.errors import InputError
from netcp_stream.files.zones import NO_TIME
from replay_tools.readers.delimited.grid import Row
from replay_tools.readers.opening import log_notes
from replay_tools.readers.options import ReadOptions
from replay_tools.readers.records import UNDATED_BELOW_NS, RecordTable, open_records

Span = tuple[int, int]

_ROLES = ("event", "phase", "file", "quiet_from", "quiet_to")


@dataclass(frozen=True)
class KnownOnset:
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

    def dated(self, start_ns: int) -> "KnownOnset":
        if not self.elapsed:
            return self
        quiet = self.quiet and (self.quiet[0] + start_ns, self.quiet[1] + start_ns)
        return replace(self, time_ns=self.time_ns + start_ns, quiet=quiet, elapsed=False)


def read_picks(path: Path, options: ReadOptions | None = None) -> list[KnownOnset]:
    """Any table of onsets is one of picks. `options` settle doubts about its times and numbers."""
    # These describe the recording's own files.
    unset: dict[str, Any] = {"start_time": None, "delimiter": None, "encoding": None, "sheet": ()}
    options, notes = replace(options or ReadOptions(), **unset), list[str]()
    with open_records(Path(path), options, _ROLES, notes, beside=True) as table:
        if ("quiet_from" in table.columns) != ("quiet_to" in table.columns):
            raise InputError("it needs both quiet_from and quiet_to, or neither")
        if not (rows := [row for row in table.rows() if table.text(row, "kind") != "watched"]):
            raise InputError("it lists no picks")
        times = (table.times(rows, role).tolist() for role in ("time", "quiet_from", "quiet_to"))
        picks = [_pick(table, *each) for each in zip(rows, *times, strict=True)]
    log_notes(notes)
    return picks


def _pick(table: RecordTable, row: Row, time_ns: int, first_ns: int, last_ns: int) -> KnownOnset:
    if (first_ns == NO_TIME) != (last_ns == NO_TIME) or first_ns > last_ns:
        raise InputError(f"line {row[0]} has no valid quiet span")
    return KnownOnset(
        channel=table.name(row) or "*",
        time_ns=time_ns,
        quiet=None if first_ns == NO_TIME else (first_ns, last_ns),
        file=table.text(row, "file"),
        elapsed=0 <= time_ns < UNDATED_BELOW_NS,
        event=table.text(row, "event"),
        phase=table.text(row, "phase")[:1].upper(),
    )
