"""Reading what is left of a damaged journal.

A query over a range fails as a whole at the first bad page. Asked for by its number, an alert needs
only the pages on the way to it, so damage costs the alerts that lie in it and no others.
"""

import sqlite3
from collections.abc import Iterator, Mapping
from contextlib import closing, suppress
from itertools import islice
from math import inf
from pathlib import Path
from typing import Any

from netcp_stream.daemon.state.database import (
    Database,
    connect,
    read_facts,
    select_alerts,
)
from netcp_stream.files.sqlite import is_corruption, set_aside
from netcp_stream.transports.base import Outgoing

_HIGHEST_SEQ = 2**62
_SINGLE_STEPS = 1000  # Through wider damage the steps grow, so that any amount is soon crossed.
_COPIED_AT_ONCE = 5000


def readable_alerts(
    connection: sqlite3.Connection, after: int, last: int = _HIGHEST_SEQ
) -> Iterator[Outgoing]:
    """Each alert after `after`, and up to `last`, that can be read. Other faults are raised."""
    seq = after + 1
    while seq <= last:
        found = _first_from(connection, seq)
        if found is None:
            seq = _end_of_damage(connection, seq, last)
        elif found and seq <= found[0].seq <= last:
            yield found[0]
            seq = found[0].seq + 1
        else:
            return


def _first_from(connection: sqlite3.Connection, seq: int) -> list[Outgoing] | None:
    """The first alert from `seq` on, or none at the end. None if it is damaged."""
    try:
        found = list(select_alerts(connection, "WHERE seq >= ? ORDER BY seq LIMIT 1", (seq,)))
    except sqlite3.Error as error:
        if not is_corruption(error):
            raise
        return None
    return None if found and found[0].seq < seq else found


def _end_of_damage(connection: sqlite3.Connection, start: int, last: int) -> int:
    """The first number after `start` from which the file can be read again, or past `last`."""
    bad, good = start, start + 1
    while good <= last and _first_from(connection, good) is None:
        bad, good = good, good + 1 + (good - start) // _SINGLE_STEPS
    while good - bad > 1:
        middle = (bad + good) // 2
        bad, good = (middle, good) if _first_from(connection, middle) is None else (bad, middle)
    return good


def rebuild(path: Path, suffix: str, facts: Mapping[str, Any]) -> tuple[Path, int]:
    """Replace the file by all that can be read of it, with `facts` over its own.

    Returns where the damaged file is kept, and how many alerts were saved. A crash or an error on
    the way leaves the damaged file in its place.
    """
    draft, saved = path.with_name(f".{path.name}.rebuilt"), 0
    _discard(draft)
    try:
        with closing(connect(path, "mode=rw")) as damaged, closing(Database(draft)) as fresh:
            with suppress(sqlite3.DatabaseError):
                facts = read_facts(damaged) | dict(facts)
            alerts = readable_alerts(damaged, 0)
            while some := list(islice(alerts, _COPIED_AT_ONCE)):
                fresh.write(some, {}, inf)
                saved += len(some)
            fresh.write([], facts, inf)
            fresh.settle()
        kept = set_aside(path, suffix)
        draft.replace(path)
    finally:
        _discard(draft)
    return kept, saved


def _discard(path: Path) -> None:
    for ending in ("-wal", "-shm", ""):
        Path(f"{path}{ending}").unlink(missing_ok=True)
