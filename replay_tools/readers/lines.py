"""The lines of a text recording of any size, in any encoding."""

from collections.abc import Iterator

from netcp_core.errors import InputError
from netcp_stream.files.text import Encoding, detect_encoding

from .source import Source

MAX_LINE_CHARACTERS = 2**20

_HEAD_BYTES = 2**20


def head_text(head: bytes) -> str:
    """The start of a file as text, or nothing if it is binary."""
    encoding = detect_encoding(head)
    return head.decode(encoding.name, errors="replace") if encoding else ""


def read_lines(source: Source) -> Iterator[str]:
    """Each line, ending in "\\n" whatever the file used."""
    name = source.options.encoding or _encoding(source).name
    try:
        file = source.path.open(encoding=name, errors="replace")
    except LookupError:
        raise InputError(f"--encoding {name!r} is not an encoding such as cp1252") from None
    with file:
        while line := file.readline(MAX_LINE_CHARACTERS + 1):
            if len(line) > MAX_LINE_CHARACTERS:
                raise InputError(
                    f"a line is longer than the limit of {MAX_LINE_CHARACTERS:,} characters"
                )
            if "\ufffd" in line:
                source.note(f"some bytes are not valid {name}; --encoding names another encoding")
            # Files that were joined keep a byte-order mark at each seam.
            yield line.strip("\ufeff\0\x1a")


def _encoding(source: Source) -> Encoding:
    with source.path.open("rb") as file:
        encoding = detect_encoding(file.read(_HEAD_BYTES)) or Encoding("utf-8")
    if encoding.guessed:
        source.note(f"not UTF-8, so read as {encoding.name}; if names look wrong, give --encoding")
    return encoding
