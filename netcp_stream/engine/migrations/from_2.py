"""From format 2, which version 0.2.0 wrote."""

from typing import Any

from netcp_stream.engine.migrations import detectors_from_2, routes_from_2
from netcp_stream.snapshots import Arrays


def migrate(state: dict[str, Any], arrays: Arrays) -> tuple[dict[str, Any], Arrays]:
    return state, detectors_from_2.renamed(state, routes_from_2.renamed(arrays))
