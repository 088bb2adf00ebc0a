"""Text files however they were saved: byte-order marks, UTF-16, code pages, any line ending."""

import codecs
import gzip
import logging
import re
import zlib
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from netcp_core.errors import InputError

GZIP_START = b"\x1f\x8b\x08"
MAX_TEXT_BYTES = 64 * 2**20

_HEAD_BYTES = 2**16

_log = logging.getLogger(__name__)

# UTF-32 comes first, because its little-endian mark begins with UTF-16's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
_CONTROL = re.compile(rb"[\x00-\x08\x0e-\x19\x1c-\x1f]")
_FOREIGN_WORD = re.compile(rb"[\x80-\xff]{3}|(?:[\x81-\x9f][\x40-\xfc]){2}")
_NON_ASCII_FIELD = re.compile(rb"[^,;\t\r\n]*")
_CODE_PAGES = ["cp1252", "cp1251", "cp1253", "cp932", "gb18030", "cp949", "cp950"]

MAX_FILE_BYTES = 4 * 2**20


class Encoding(NamedTuple):
    """`guessed` is true for a legacy code page, which nothing in a file declares."""

    name: str
    guessed: bool = False


def detect_encoding(head: bytes) -> Encoding | None:
    """The encoding of a file that begins with `head`, or None if it is not text."""
    for mark, name in _MARKS:
        if head.startswith(mark):
            return Encoding(name)
    if wide := _unmarked_utf16(head[:4096]):
        return Encoding(wide)
    # A logger that lost power leaves zeros after its last line.
    start = head[:4096].rstrip(b"\0") or head[:4096]
    if len(_CONTROL.findall(start)) * 100 > len(start):
        return None
    try:
        codecs.getincrementaldecoder("utf-8")().decode(head)  # `head` may end inside a character.
    except UnicodeDecodeError:
        # A few damaged bytes in UTF-8 leave far more sound characters than a code page would.
        text = head.decode(errors="replace")
        damaged = text.count("\ufffd")
        if len(text) - len(text.encode("ascii", "ignore")) <= 4 * damaged:
            return Encoding(_guess_code_page(head), guessed=True)
    return Encoding("utf-8")


def decode_text(content: bytes, name: str | Path) -> str:
    """The text of a file, with "\\n" for every line ending. `name` is for messages."""
    encoding = detect_encoding(content)
    if encoding is None:
        raise InputError(f"{name}: this is not a text file")
    if encoding.guessed:
        _log.warning(
            "%s is not UTF-8 and was read as %s; if names look wrong, save it as UTF-8",
            name,
            encoding.name,
        )
    try:
        text = content.decode(encoding.name)
    except UnicodeDecodeError as error:
        raise InputError(
            f"{name}: byte {error.start} is not valid {encoding.name}; save the file as UTF-8"
        ) from None
    return text.replace("\r\n", "\n").replace("\r", "\n")


def read_head(path: str | Path) -> bytes:
    """The start of a file, to tell its format by. A pipe can be read only once, and gives none."""
    with suppress(OSError):  # Reading it in earnest will say what is wrong.
        if Path(path).is_file():
            with Path(path).open("rb") as file:
                return file.read(_HEAD_BYTES)
    return b""


def read_text(path: str | Path) -> str:
    """The text of a small file, such as a config or a list of stations. It may be gzipped."""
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


def _unmarked_utf16(head: bytes) -> str | None:
    """Mostly-ASCII text in UTF-16 has a zero in every other byte."""
    for name, high, low in (("utf-16-le", 1, 0), ("utf-16-be", 0, 1)):
        if head[high::2].count(0) * 3 > len(head) and not _CONTROL.search(head[low::2]):
            return name
    return None


def _guess_code_page(head: bytes) -> str:
    """Western text has an accent here and there; other scripts have whole words of high bytes."""
    fields = dict.fromkeys(f for f in _NON_ASCII_FIELD.findall(head) if not f.isascii())
    words = b" ".join(fields)
    if _FOREIGN_WORD.search(words):
        from charset_normalizer import from_bytes  # Slow to import, and seldom needed.

        if best := from_bytes(words, cp_isolation=_CODE_PAGES).best():
            return best.encoding
    try:
        words.decode("cp1252")
    except UnicodeDecodeError:
        return "latin-1"
    return "cp1252"


def read_small_file(path: Path, what: str, limit: int = MAX_FILE_BYTES) -> str:
    try:
        with path.open("rb") as file:
            content = file.read(limit + 1)
    except OSError as error:
        raise InputError(f"cannot read the {what} {path}: {error.strerror}") from None
    if len(content) > limit:
        raise InputError(f"{path} is too large for a {what}: over {limit >> 20} MiB")
    return decode_text(content, str(path))
