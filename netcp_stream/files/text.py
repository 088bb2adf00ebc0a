"""Text files as editors and spreadsheets save them: UTF-8, UTF-16 or Windows-1252."""

import gzip
import io
import logging
import re
import zlib
from contextlib import suppress
from pathlib import Path
from typing import Any

from charset_normalizer import from_bytes

from netcp_core.errors import InputError

GZIP_START = b"\x1f\x8b\x08"
MAX_TEXT_BYTES = 64 * 2**20
MAX_SETTINGS_BYTES = 4 * 2**20
CODE_PAGES = ("cp1252", "latin_1")  # Nothing in a file declares these, so their use is reported.

_HEAD_BYTES = 2**16
_CONTROL = re.compile(r"[\x00-\x08\x0e-\x19\x1c-\x1f]")

_log = logging.getLogger(__name__)


def encoding_of(content: bytes) -> str:
    """That of the byte-order mark, or else the first of UTF-8 and `CODE_PAGES` that is valid.

    The library can also rank encodings by how much the text looks like prose. That misreads tables
    of numbers, so it is given one byte to rank by.
    """
    best = from_bytes(
        content,
        cp_isolation=["utf_8", "utf_16", "utf_32", *CODE_PAGES],
        steps=1,
        chunk_size=1,
        preemptive_behaviour=False,
        threshold=99,
    )[0]
    return best.encoding.replace("utf_8", "utf-8-sig")  # This codec drops a mark, if there is one.


def open_text(file: "io.BufferedReader[Any]", encoding: str | None = None) -> io.TextIOWrapper:
    """A stream of any length as text, in the encoding of its first buffer. Bad bytes are U+FFFD."""
    encoding = encoding or encoding_of(_whole_characters(file.peek()))
    return io.TextIOWrapper(file, encoding, errors="replace")


def head_text(head: bytes, encoding: str | None = None) -> str:
    """The start of a file as text, or nothing if it is binary."""
    text = head.decode(encoding or encoding_of(_whole_characters(head)), "replace")
    return text if _is_text(text) else ""


def decode_text(content: bytes, name: str | Path) -> str:
    """The text of a whole file, with "\\n" for every line ending. `name` is for messages."""
    encoding = encoding_of(content)
    text = content.decode(encoding)
    if not _is_text(text):
        raise InputError(f"{name}: this is not a text file; if it should be, save it as UTF-8")
    if encoding in CODE_PAGES:
        advice = "if names look wrong, save it as UTF-8"
        _log.warning("%s is not UTF-8 and was read as %s; %s", name, encoding, advice)
    return text.replace("\r\n", "\n").replace("\r", "\n")


def read_head(path: str | Path) -> bytes:
    """The start of a file, to tell its format by. A pipe can be read only once, and gives none."""
    with suppress(OSError):  # The later read of the whole file reports the error.
        if Path(path).is_file():
            with Path(path).open("rb") as file:
                return file.read(_HEAD_BYTES)
    return b""


def read_text(path: str | Path) -> str:
    """The text of a small table, such as a list of stations. It may be gzipped."""
    opener = gzip.open if read_head(path).startswith(GZIP_START) else open
    try:
        with opener(path, "rb") as file:
            content = file.read(MAX_TEXT_BYTES + 1)
    except (gzip.BadGzipFile, EOFError, zlib.error) as error:
        raise InputError(f"{path}: the compressed data is damaged: {error}") from None
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from None
    if len(content) > MAX_TEXT_BYTES:
        raise InputError(f"{path}: larger than the limit of {MAX_TEXT_BYTES >> 20} MB")
    return decode_text(content, path)


def read_small_file(path: Path, what: str, limit: int = MAX_SETTINGS_BYTES) -> str:
    """The text of a config, a key or a graph. `what` names its kind in messages."""
    try:
        with path.open("rb") as file:
            content = file.read(limit + 1)
    except OSError as error:
        raise InputError(f"cannot read the {what} {path}: {error.strerror}") from None
    if len(content) > limit:
        raise InputError(f"{path} is too large for a {what}: over {limit >> 20} MiB")
    return decode_text(content, path)


def _whole_characters(head: bytes) -> bytes:
    """A file's first bytes may end inside a character. Steps of two keep UTF-16's pairs whole."""
    return head[: next((end for end in range(len(head), 0, -2) if head[end - 1] < 0x80), 0)]


def _is_text(text: str) -> bool:
    start = text[:4096].rstrip("\0") or text[:4096]  # A logger that lost power ends in zeros.
    return 100 * len(_CONTROL.findall(start)) <= len(start)
