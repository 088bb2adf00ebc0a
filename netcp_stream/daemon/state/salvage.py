"""Reading what is left of a damaged journal."""

import sqlite3
from collections.abc import Iterator, Mapping
from contextlib import closing, suppress
from itertools import islice
from math import inf
from pathlib import Path
from typing import Any

from netcp_stream.daemon.state.database import Database, connect, read_facts, select_alerts
from netcp_stream.files.sqlite import HIGHEST_ROWID, readable_rows, replace_damaged
from netcp_stream.transports.base import Outgoing

_COPIED_AT_ONCE = 5000


def readable_alerts(
    connection: sqlite3.Connection, after: int, last: int = HIGHEST_ROWID
) -> Iterator[Outgoing]:
    """Each alert after `after`, and up to `last`, that can be read. Other faults are raised."""

    def first_from(seq: int) -> Iterator[tuple[int, Outgoing]]:
        found = select_alerts(connection, "WHERE seq >= ? ORDER BY seq LIMIT 1", (seq,))
        return ((alert.seq, alert) for alert in found)

    return readable_rows(first_from, after, last)


def rebuild(path: Path, suffix: str, facts: Mapping[str, Any]) -> tuple[Path, int]:
    """Replace the file by all that can be read of it, with `facts` over its own.

    Returns where the damaged file is kept, and how many alerts were saved.
    """

    def copy(draft: Path) -> int:
        saved, known = 0, dict(facts)
        with closing(connect(path, "mode=rw")) as damaged, closing(Database(draft)) as fresh:
            with suppress(sqlite3.DatabaseError):
                known = read_facts(damaged) | known
            alerts = readable_alerts(damaged, 0)
            while some := list(islice(alerts, _COPIED_AT_ONCE)):
                fresh.write(some, {}, inf)
                saved += len(some)
            fresh.write([], known, inf)
            fresh.settle()
        return saved

    return replace_damaged(path, suffix, copy)
