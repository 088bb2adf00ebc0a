"""Whether a graph suits the engine, and what to tell subscribers about the one in use."""

from __future__ import annotations

import logging
from typing import TYPE_CHECKING, Any

import numpy as np

from netcp_core.errors import InputError
from netcp_stream.channels.selection import list_names
from netcp_stream.message import VERSION, Message
from netcp_stream.presets import Preset

if TYPE_CHECKING:
    from netcp_core import Window
    from netcp_stream.engine.frontend import Frontend
    from netcp_stream.graph.file import GraphFile

log = logging.getLogger("netcp_stream.engine")

# What gives a graph's numbers their meaning. The other settings only shape the alerts.
_MODEL_SETTINGS = ("name", "tick", "conditioning", "min_gap", "max_delay")
_SAID = {
    "unknown": "channels that the graph does not know",
    "absent": "channels of the graph that are absent",
}


def check_suits(wanted: Preset | str | None, found: Preset, what: str) -> None:
    """Raises InputError unless `what`, which was made with `found`, can be used with `wanted`."""
    if wanted is None:
        return
    name = wanted if isinstance(wanted, str) else wanted.name
    if name != found.name:
        raise InputError(f"{what} was made with the {found.name} preset, but {name} is in use")
    for setting in () if isinstance(wanted, str) else _MODEL_SETTINGS:
        ours, theirs = getattr(wanted, setting), getattr(found, setting)
        if ours != theirs:
            raise InputError(f"{what} was made with {setting} {theirs}, but {ours} is in use")


class GraphInUse:
    """Keeps the window's edges in step with the channels that are there."""

    def __init__(self, frontend: Frontend, window: Window, source: str) -> None:
        self._frontend, self._window, self._source = frontend, window, source
        self._graph: GraphFile | None = None
        self._changes: dict[str, Any] = {}
        self._applied = -1  # how many channels there were when the window was last told
        self._called = (0, 0)  # how many there were at the last roll call, and the pace then
        self._mismatch: dict[str, list[str]] = {"unknown": [], "absent": []}

    def swap(self, graph: GraphFile) -> Message:
        edges, before = graph.likely_edges(), self._graph.likely_edges() if self._graph else set()
        self._changes = {"added": _listed(edges - before), "removed": _listed(before - edges)}
        self._graph, self._applied = graph, -1
        self._frontend.roster.want(graph.channels)
        if self._frontend.watched:
            self._compare(graph)
        return self._message(graph)

    def apply(self) -> None:
        """Call before a sweep, and not for each new channel: thousands may join in a row."""
        count = len(self._frontend.names)
        if self._graph and count != self._applied:
            rows = [self._frontend.watched.get(name, -1) for name in self._graph.channels]
            self._window.set_graph(self._graph.draws, np.array(rows, np.int64))
            self._applied = count

    def roll_call(self) -> list[Message]:
        """The graph again, if channels have joined and it now matches them differently."""
        count, pace_ns = len(self._frontend.names), self._frontend.quorum.pace_ns
        is_due = (
            count != self._called[0] and pace_ns - self._called[1] > self._frontend.timing.stride
        )
        if not (self._graph and is_due):
            return []
        self._called = (count, pace_ns)
        return [self._message(self._graph)] if self._compare(self._graph) else []

    def _compare(self, graph: GraphFile) -> bool:
        known, watched = set(graph.channels), self._frontend.watched.keys()
        before = self._mismatch
        self._mismatch = {"unknown": sorted(watched - known), "absent": sorted(known - watched)}
        for key, names in self._mismatch.items():
            if names and names != before[key]:
                log.warning("running without edges for %s: %s", _SAID[key], list_names(names))
        return self._mismatch != before

    def _message(self, graph: GraphFile) -> Message:
        body = {"v": VERSION, "source": self._source, **graph.summary()}
        return Message(("graph", self._source), body | self._changes | self._mismatch)


def _listed(edges: set[tuple[str, str]]) -> list[dict[str, str]]:
    return [{"leader": leader, "follower": follower} for leader, follower in sorted(edges)]
