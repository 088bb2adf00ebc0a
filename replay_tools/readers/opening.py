"""From the files, folders and globs that a user names to one `Recording`.

A file is recognised by its content. To add a format, write a module with `recognises(head)` and
`read(source)`, and list it in `FORMATS`. `read` puts pieces in `source.catalogue`: with `add` if it
can fetch them again from the file, and with `store` if not.
"""

import glob
import logging
import os
import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Protocol, TypeGuard

from netcp_core.errors import InputError
from netcp_stream.channels.selection import ChannelFilter
from netcp_stream.channels.stations import is_station_xml
from netcp_stream.files.text import head_text
from netcp_stream.wire.miniseed import NAMES_FILE

from ..catalogue import Catalogue, NotARecording
from ..recording import Recording
from . import arrays, edf, eeg, miniseed, openeew, other, parquet, quakeml, spreadsheet, xdf
from .delimited import reader as delimited
from .delimited.grid import CellGrid
from .options import ReadOptions
from .source import Source, plain_file

HEAD_BYTES = 2**16

_OBSPY_TEXT = re.compile(
    rb"TIMESERIES|WID[12]|XW01|DELTA:|Origin Time|BEGIN GSE"
    rb"|(.{75}\r?\n){14}(.{50}\r?\n){8}.{8,24}\r?\n"  # The fixed lines of an ASCII SAC header.
)

MAX_FILES = 200_000

_NOTES_LOGGED = 12
_log = logging.getLogger(__name__)

PathLike = str | os.PathLike[str]


class Format(Protocol):
    def recognises(self, head: bytes) -> bool: ...

    def read(self, source: Source) -> None: ...


class TableFormat(Format, Protocol):
    """One whose rows can also be had as text, for tables that are not of samples."""

    def grids(self, source: Source) -> list[CellGrid]: ...


FORMATS: tuple[Format, ...] = (
    *(arrays, spreadsheet, parquet, edf, eeg, xdf, miniseed, openeew),
    delimited,  # It takes any text, so comes last.
)


def find_format(source: Source) -> Format | None:
    with source.path.open("rb") as file:
        head = file.read(HEAD_BYTES)
    if not head:
        raise NotARecording("the file is empty")
    if is_station_xml(head):
        raise NotARecording("this is StationXML, which holds no samples; give it to --stations")
    if quakeml.recognises(head):
        raise NotARecording("this is QuakeML, which holds no samples; give it to --onsets")
    if _OBSPY_TEXT.match(head):  # These would pass for a table with title rows.
        return None
    found = next((known for known in FORMATS if known.recognises(head)), None)
    # UTF-16 with no byte-order mark is text only once `--encoding` says so.
    return found or (delimited if head_text(head, source.options.encoding) else None)


def is_table(known: Format | None) -> TypeGuard[TableFormat]:
    return known in (delimited, spreadsheet, parquet)


def read_as(known: Format | None, source: Source) -> None:
    (known or other).read(source)


def open_recording(
    paths: PathLike | Iterable[PathLike], options: ReadOptions | None = None, *, quiet: bool = False
) -> Recording:
    """Index files, folders and globs as one recording, merged by time.

    Args:
        paths: one, or several.
        options: how to read them.
        quiet: whatever was skipped, repaired or assumed is in `.notes`, and is logged unless this
            is set.

    >>> np.save("pump.npy", np.zeros((2, 100)))
    >>> recording = rt.open_recording("pump.npy", rt.ReadOptions(rate=10.0))
    >>> [(channel.rate, channel.samples) for channel in recording.channels]
    [(10.0, 100), (10.0, 100)]
    """
    options = options or ReadOptions()
    catalogue = Catalogue()
    notes: list[str] = []
    for path in [paths] if isinstance(paths, str | os.PathLike) else paths:
        notes += _read_argument(Path(path), options, catalogue)
    if not catalogue.count:
        raise InputError("; ".join(["found no waveform to read", *notes[:3]]))
    recording = Recording(catalogue, notes)
    wanted = ChannelFilter(options.channels, options.exclude)
    kept = wanted.choose(recording.names)
    notes += [f"no channel matches {pattern!r}" for pattern in wanted.unmatched(recording.names)]
    recording = recording.select(kept)
    if overlapping := [channel.name for channel in recording.channels if channel.overlaps]:
        notes.append(
            f"channels with samples that overlap in time: {len(overlapping)} "
            f"(first {overlapping[0]!r}); detection keeps the first of each"
        )
    if not quiet:
        log_notes(notes)
    return recording


def _read_argument(path: Path, options: ReadOptions, catalogue: Catalogue) -> list[str]:
    """Read one file, or what a folder or glob holds, and return the notes."""
    named = path.exists() and not path.is_dir()
    notes: list[str] = []
    tables: list[Source] = []
    before = catalogue.count
    for file in map(eeg.header_of, [path] if named else _expand(path)):
        if (resolved := file.resolve()) in catalogue.files:
            continue
        catalogue.files.add(resolved)
        source = Source(file, file, options, catalogue)
        with naming_file(source, notes, tolerant=not named):
            source.path = plain_file(file, catalogue, source.note)
            known = find_format(source)
            if is_table(known) and path.is_dir():
                tables.append(source)
            else:
                read_as(known, source)
    # Beside waveform files, a table is a list of stations or picks, and not a recording.
    if tables and catalogue.count > before:
        first = tables[0].origin
        return [*notes, f"skipped tables beside the waveforms: {len(tables)} (first {first})"]
    for source in tables:
        with naming_file(source, notes, tolerant=True):
            read_as(find_format(source), source)
    return notes


@contextmanager
def naming_file(source: Source, notes: list[str], tolerant: bool) -> Iterator[None]:
    """Put the file's name on its notes and errors."""
    try:
        yield
    except InputError as error:
        if not (tolerant and isinstance(error, NotARecording)):
            raise InputError(f"{source.origin}: {error}") from None
        notes.append(f"{source.origin}: skipped: {error}")
    except OSError as error:
        raise InputError(f"{source.origin}: {error.strerror or error}") from None
    else:
        notes += [f"{source.origin}: {note}" for note in source.all_notes()]


def _expand(path: Path) -> list[Path]:
    """The files in a folder, at any depth as in an SDS archive, or those that a glob matches."""
    matches = [str(path)] if path.is_dir() else glob.glob(str(path), recursive=True)  # noqa: PTH207
    if not matches:
        raise InputError(f"{path}: no such file or folder")
    files: list[Path] = []
    for match in matches:
        for file in _walk(match) if Path(match).is_dir() else [Path(match)]:
            files.append(file)
            if len(files) > MAX_FILES:
                raise InputError(f"{path}: holds more files than the limit of {MAX_FILES:,}")
    if not files:
        raise InputError(f"{path}: the folder holds no files")
    return sorted(files)


def _walk(top: str) -> Iterator[Path]:
    """Follows links, with which archives are often put together, but not round a loop."""
    visited = set()
    for folder, folders, names in os.walk(top, followlinks=True):
        if (real := os.path.realpath(folder)) in visited:
            folders.clear()
            continue
        visited.add(real)
        folders[:] = [name for name in folders if not name.startswith(".")]
        files = (Path(folder, name) for name in names if name[0] != "." and name != NAMES_FILE)
        yield from (file for file in files if file.is_file())


def log_notes(notes: list[str]) -> None:
    for note in notes[:_NOTES_LOGGED]:
        _log.warning("%s", note)
    if len(notes) > _NOTES_LOGGED:
        _log.warning("and %d more notes, which `netcp inspect` lists", len(notes) - _NOTES_LOGGED)
