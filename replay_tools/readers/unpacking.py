"""Compressed files and pipes are copied to a scratch file, in which readers can seek."""

import bz2
import gzip
import lzma
import tempfile
import zlib
from collections.abc import Callable
from io import BufferedIOBase
from pathlib import Path
from typing import IO

from netcp_core.errors import InputError
from netcp_stream.files.text import GZIP_START

from ..catalogue import Catalogue

MAX_EXPANSION = 200
ALWAYS_UNPACKED_BYTES = 256 * 2**20

_CHUNK_BYTES = 2**20
_OPENERS: dict[bytes, Callable[[Path], BufferedIOBase]] = {
    GZIP_START: gzip.GzipFile,
    b"BZh9": bz2.BZ2File,
    b"\xfd7zXZ\0": lzma.LZMAFile,
}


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
