"""What a reader is handed: one file, the user's options, and somewhere to put what it finds.

Compressed files and pipes are first copied to a scratch file, in which readers can seek.
"""

import bz2
import gzip
import lzma
import re
import tempfile
import zlib
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field, replace
from datetime import datetime, tzinfo
from io import BufferedIOBase, BufferedReader
from pathlib import Path
from typing import IO

from netcp_core.errors import InputError
from netcp_stream.files.text import CODE_PAGES, GZIP_START, open_text
from netcp_stream.files.zones import zone_setting
from netcp_stream.message import parse_time

from ..catalogue import Catalogue
from .options import ReadOptions

Notes = tuple[list[str], dict[str, str], Counter[str]]

MAX_EXPANSION = 200
ALWAYS_UNPACKED_BYTES = 256 * 2**20

_CHUNK_BYTES = 2**20
_OPENERS: dict[bytes, Callable[[Path], BufferedIOBase]] = {
    GZIP_START: gzip.GzipFile,
    b"BZh9": bz2.BZ2File,
    b"\xfd7zXZ\0": lzma.LZMAFile,
}

MAX_LINE_CHARACTERS = 2**20

_HEAD_BYTES = 2**20  # The encoding is judged by this much.


@dataclass(slots=True)
class Source:
    """`path` holds the plain bytes. It differs from `origin` if the file had to be unpacked."""

    origin: Path
    path: Path
    options: ReadOptions
    catalogue: Catalogue
    notes: list[str] = field(default_factory=list)
    _firsts: dict[str, str] = field(default_factory=dict)
    _counts: Counter[str] = field(default_factory=Counter)

    def note(self, text: str) -> None:
        """Tell the user about something that was skipped, repaired or assumed."""
        if text not in self.notes:
            self.notes.append(text)

    def tally(self, what: str, where: str, count: int = 1) -> None:
        """Count something that may happen many times, and remember where it first did."""
        self._firsts.setdefault(what, where)
        self._counts[what] += count

    def all_notes(self) -> list[str]:
        tallies = [
            f"{what}: {count:,} ({'first ' if count > 1 else ''}{self._firsts[what]})"
            for what, count in self._counts.items()
        ]
        return self.notes + tallies

    def notes_so_far(self) -> Notes:
        """For `restore_notes`, so that a reader that starts again counts nothing twice."""
        return list(self.notes), dict(self._firsts), Counter(self._counts)

    def restore_notes(self, notes: Notes) -> None:
        self.notes, self._firsts, self._counts = notes

    def take_zone_from(self, heading: str) -> None:
        """Use an offset such as that in `Date Time, GMT-05:00`, unless the user gave a zone."""
        found = re.search(r"(?:GMT|UTC) ?([+-])(\d\d?):?(\d\d)?", heading)
        if found and self.options.timezone is None:
            zone = f"{found[1]}{found[2]:0>2}:{found[3] or '00'}"
            self.options = replace(self.options, timezone=zone)
            self.note(f"times are at {zone} from UTC, as their heading says")

    @property
    def zone(self) -> tzinfo:
        """The zone of times that name none."""
        try:
            return zone_setting(self.options.timezone or "UTC")
        except InputError as error:
            raise InputError(f"--timezone {error}") from None

    def to_utc_ns(self, moment: datetime) -> int:
        aware = moment if moment.tzinfo else moment.replace(tzinfo=self.zone)
        return parse_time(aware.isoformat())

    @property
    def origin_ns(self) -> int:
        """When a recording that has no date begins."""
        text = self.options.start_time
        try:
            return self.to_utc_ns(datetime.fromisoformat(text)) if text else 0
        except ValueError as error:
            raise InputError(f"--start-time: {error}") from None

    def required_rate(self, reason: str) -> float:
        if self.options.rate is None:
            raise InputError(f"{reason}; give the samples per second with --rate")
        return self.options.rate


def read_bytes(path: Path, offset: int, size: int) -> bytes:
    """Opens the file each time, because an archive may have more files than can be held open."""
    with path.open("rb", buffering=0) as file:
        file.seek(offset)
        content = file.read(size)
    if len(content) < size:
        raise InputError(f"{path}: the file shrank while it was being read")
    return content


def unique_names(labels: Iterable[str], source: Source) -> list[str]:
    """The labels, with `#2`, `#3` and so on added to those that repeat."""
    names: dict[str, None] = {}
    seen: Counter[str] = Counter()
    for label in labels:
        name = label
        while name in names:
            seen[label] += 1
            name = f"{label}#{seen[label] + 1}"
        if name != label:
            source.tally("renamed channels whose label repeats", f"{name!r}")
        names[name] = None
    return list(names)


def plain_file(path: Path, catalogue: Catalogue, note: Callable[[str], None]) -> Path:
    """`path` itself if it is an ordinary uncompressed file, or else a copy that is."""
    if path.is_char_device():
        raise InputError("this is a device, not a file")
    if not path.is_file():
        path = copy_to_scratch(path.open("rb"), catalogue)
    with path.open("rb") as file:
        head = file.read(8)
    for magic, opener in _OPENERS.items():
        if head.startswith(magic):
            return copy_to_scratch(opener(path), catalogue, path.stat().st_size, note)
    return path


def copy_to_scratch(
    stream: IO[bytes] | BufferedIOBase,
    catalogue: Catalogue,
    packed_bytes: int | None = None,
    note: Callable[[str], None] | None = None,
) -> Path:
    """Copies and closes `stream`. Given `note`, one that is cut short keeps what it has."""
    limit = max(ALWAYS_UNPACKED_BYTES, MAX_EXPANSION * packed_bytes) if packed_bytes else None
    read = getattr(stream, "read1", stream.read)  # `read` loses its last chunk to an error.
    with stream, tempfile.NamedTemporaryFile(dir=catalogue.scratch, delete=False) as copy:
        while True:
            try:
                chunk = read(_CHUNK_BYTES)
            except (EOFError, OSError, zlib.error, lzma.LZMAError) as error:
                if note is None or not isinstance(error, EOFError):
                    raise InputError(f"the compressed data is damaged: {error}") from None
                note(f"the compressed data is cut short, after {copy.tell():,} unpacked bytes")
                chunk = b""
            if not chunk:
                return Path(copy.name)
            copy.write(chunk)
            if limit and copy.tell() > limit:
                raise InputError(
                    f"it unpacks to more than the limit of {MAX_EXPANSION} times its size; "
                    "if that is expected, unpack it first"
                )


def read_lines(source: Source) -> Iterator[str]:
    """Each line of a text file of any size, ending in "\\n" whatever the file used."""
    given = source.options.encoding
    with BufferedReader(source.path.open("rb", buffering=0), _HEAD_BYTES) as binary:
        file = open_text(binary, given)
        name = file.encoding
        if not given and name in CODE_PAGES:
            source.note(f"not UTF-8, so read as {name}; if names look wrong, give --encoding")
        while line := file.readline(MAX_LINE_CHARACTERS + 1):
            if len(line) > MAX_LINE_CHARACTERS:
                raise InputError(
                    f"a line is longer than the limit of {MAX_LINE_CHARACTERS:,} characters"
                )
            if "\ufffd" in line:
                source.note("some bytes do not fit its encoding; --encoding names another")
            # Files that were joined keep a byte-order mark at each seam.
            yield line.strip("\ufeff\0\x1a")
