"""Room on the disk, set aside while there is some, for the alerts of a time when it is full.

Writing over a file's own blocks needs no free space. Each entry has its length and a checksum, so
reading stops where the writing did. A file system that copies on write may refuse even this.
"""

import os
import struct
import zlib
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path

from netcp_stream.transports.base import Outgoing

SIZE = 4 * 2**20

_HEADER = struct.Struct("<QHII")  # seq, the lengths of the topic and the payload, and a checksum


class Reserve:
    """It holds the alerts that follow those in the database, with none missing, or is `spent`."""

    def __init__(self, path: Path) -> None:
        self.spent = True
        self._path = path
        self._used = 0

    def resume(self, journal_id: str, after: int) -> list[Outgoing]:
        """What an earlier run left of the alerts after `after`. More can follow them."""
        content = b""
        with suppress(OSError):
            content = self._path.read_bytes()
            self._path.open("r+b").close()
            self.spent = False
        stored = list(_decode(content, journal_id))
        if not (stored and stored[0].seq <= after + 1 <= stored[-1].seq):
            return []
        self._used = sum(len(_encode(alert, journal_id)) for alert in stored)
        return [alert for alert in stored if alert.seq > after]

    def renew(self) -> None:
        """Call it once the database has all that is here."""
        self._used, self.spent = 0, True
        with suppress(OSError):
            with self._path.open("ab") as file:
                file.write(bytes(max(SIZE - file.tell(), 0)))
            self.spent = False

    def add(self, journal_id: str, alerts: Sequence[Outgoing]) -> bool:
        """Whether they are now on the disk."""
        entries = b"".join(_encode(alert, journal_id) for alert in alerts)
        self.spent |= self._used + len(entries) > SIZE
        if not self.spent:
            try:
                with self._path.open("r+b") as file:
                    file.seek(self._used)
                    file.write(entries)
                    file.flush()
                    os.fsync(file.fileno())
                self._used += len(entries)
            except OSError:
                self.spent = True
        return not self.spent


def _encode(alert: Outgoing, journal_id: str) -> bytes:
    topic = alert.topic.encode()
    checksum = zlib.crc32(f"{journal_id} {alert.seq}".encode() + topic + alert.payload)
    return _HEADER.pack(alert.seq, len(topic), len(alert.payload), checksum) + topic + alert.payload


def _decode(content: bytes, journal_id: str) -> Iterator[Outgoing]:
    """Up to the first entry that is torn, or is left from an earlier time."""
    start, due = 0, None
    while start + _HEADER.size <= len(content):
        seq, topic_size, payload_size, _ = _HEADER.unpack_from(content, start)
        middle = start + _HEADER.size + topic_size
        topic = content[middle - topic_size : middle].decode("ascii", "ignore")
        alert = Outgoing(topic, content[middle : middle + payload_size], seq)
        end = middle + payload_size
        if due not in (None, seq) or _encode(alert, journal_id) != content[start:end]:
            return
        yield alert
        start, due = end, seq + 1
