"""From the files, folders and globs that a user names to one `Recording`."""

import glob
import logging
import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from netcp_core.errors import InputError
from netcp_stream.channels.selection import ChannelFilter
from netcp_stream.wire.seed_names import NAMES_FILE

from ..catalogue import Catalogue, NotARecording
from ..recording import Recording
from . import eeg, formats
from .options import ReadOptions
from .source import Source, plain_file

MAX_FILES = 200_000

_NOTES_LOGGED = 12
_log = logging.getLogger(__name__)

PathLike = str | os.PathLike[str]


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
        with blamed_on(source, notes, tolerant=not named):
            source.path = plain_file(file, catalogue, source.note)
            known = formats.find_format(source)
            if formats.is_table(known) and path.is_dir():
                tables.append(source)
            else:
                formats.read_as(known, source)
    # Beside waveform files, a table is a list of stations or picks, and not a recording.
    if tables and catalogue.count > before:
        first = tables[0].origin
        return [*notes, f"skipped tables beside the waveforms: {len(tables)} (first {first})"]
    for source in tables:
        with blamed_on(source, notes, tolerant=True):
            formats.read_as(formats.find_format(source), source)
    return notes


@contextmanager
def blamed_on(source: Source, notes: list[str], tolerant: bool) -> Iterator[None]:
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
