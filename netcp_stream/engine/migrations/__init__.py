"""Brings an engine's snapshot from any released format to the present one.

A migration works on plain JSON and arrays. It may leave out a field that its version did not have,
which then starts as in a new engine.
"""

from typing import Any

from netcp_stream.engine.migrations import from_1, from_2
from netcp_stream.snapshots import Arrays

_MIGRATIONS = [from_1.migrate, from_2.migrate]
VERSION = len(_MIGRATIONS) + 1


def upgraded(state: dict[str, Any], arrays: Arrays) -> tuple[dict[str, Any], Arrays]:
    for migrate in _MIGRATIONS[state["v"] - 1 :]:
        state, arrays = migrate(state, arrays)
    return state, arrays
