"""Whether a graph suits the engine, and what to tell subscribers about the one in use."""

from __future__ import annotations

import json
import logging
import re
from collections import Counter
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from netcp_core.errors import InputError
from netcp_stream.channels.selection import list_names
from netcp_stream.detectors.registry import detector_of
from netcp_stream.engine.settings import EngineSettings, Timing
from netcp_stream.message import VERSION, Message
from netcp_stream.presets import Preset
from netcp_stream.snapshots import Kept, Part

if TYPE_CHECKING:
    from netcp_core import GraphDraws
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


def check_graph(
    settings: EngineSettings, running: Preset | None, graph: GraphFile, what: str = "the graph"
) -> None:
    """Raises InputError unless an engine with these settings can use the graph.

    A detector that the user names stands in for the graph's, if its edges are of the same family.
    """
    wanted, found = running or settings.preset, settings.tuned(graph.preset)
    check_suits(settings.tuned(wanted) if isinstance(wanted, Preset) else wanted, found, what)
    ours, theirs = (each.conditioning.kind for each in (found, graph.preset))
    if ours != theirs and detector_of(found).impulse().name != graph.draws.impulse.name:
        raise InputError(f"{what} was made with the {theirs} detector, and cannot suit {ours}")


class GraphInUse(Part):
    """Matches the graph's channels with the rows that there are."""

    rows: Kept[dict[str, int]]

    def __init__(self, preset: Preset, source: str) -> None:
        self._source, self._stride_ns = source, Timing.of(preset).stride
        self.rows = {}
        self._graph: GraphFile | None = None
        self._known: frozenset[str] = frozenset()
        self._changes: dict[str, Any] = {}
        self._applied = self._called = False  # since the graph or the rows last changed
        self._called_ns = 0  # the pace at the last roll call
        self._mismatch: dict[str, list[str]] = {"unknown": [], "absent": []}

    def join(self, name: str, row: int) -> None:
        self.rows[name] = row
        self._note_change(name)

    def leave(self, name: str) -> None:
        del self.rows[name]
        self._note_change(name)

    def swap(self, graph: GraphFile) -> Message:
        edges, before = graph.likely_edges(), self._graph.likely_edges() if self._graph else set()
        self._changes = {"added": _listed(edges - before), "removed": _listed(before - edges)}
        self._graph, self._known, self._applied = graph, frozenset(graph.channels), False
        if self.rows:
            self._compare()
        return self._message(graph)

    def due(self) -> tuple[GraphDraws, NDArray[np.int64]] | None:
        """What the window must be given before its next sweep, if anything.

        It is not told of each new channel, because thousands may join in a row.
        """
        if not self._graph or self._applied:
            return None
        self._applied = True
        rows = [self.rows.get(name, -1) for name in self._graph.channels]
        return self._graph.draws, np.array(rows, np.int64)

    def roll_call(self, pace_ns: int) -> list[Message]:
        """The graph again, if channels have come or gone and it now matches them differently."""
        if not self._graph or self._called or abs(pace_ns - self._called_ns) <= self._stride_ns:
            return []
        self._called, self._called_ns = True, pace_ns
        return [self._message(self._graph)] if self._compare() else []

    def _note_change(self, name: str) -> None:
        self._applied, self._called = self._applied and name not in self._known, False

    def _compare(self) -> bool:
        known, watched = self._known, self.rows.keys()
        before = self._mismatch
        self._mismatch = {
            "unknown": sorted(watched - known),
            "absent": sorted(known.difference(watched)),
        }
        for key, names in self._mismatch.items():
            if names and names != before[key]:
                log.warning("running without edges for %s: %s", _SAID[key], list_names(names))
        if self._mismatch != before and (prefix := _common_prefix(**self._mismatch)):
            hint = f'rename = {{ {json.dumps(prefix + "*")} = "*" }}'
            log.warning("if they are the same channels, put this under [engine]: %s", hint)
        return self._mismatch != before

    def _message(self, graph: GraphFile) -> Message:
        body = {"v": VERSION, "source": self._source, **graph.summary()}
        return Message(("graph", self._source), body | self._changes | self._mismatch)


def _common_prefix(unknown: list[str], absent: list[str]) -> str | None:
    """What most often stands before a name that the graph has, as `plant/` in `plant/Tag`."""
    wanted = set(absent)
    cuts = ((name, mark.end()) for name in unknown for mark in re.finditer(r"[/.:\\]", name))
    prefixes = Counter(name[:cut] for name, cut in cuts if name[cut:] in wanted)
    return max(prefixes, key=prefixes.__getitem__, default=None)


def _listed(edges: set[tuple[str, str]]) -> list[dict[str, str]]:
    return [{"leader": leader, "follower": follower} for leader, follower in sorted(edges)]
