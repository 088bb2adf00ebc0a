"""Sharing a network's channels among several daemons, cutting as few edges as can be found.

A daemon sees only its own channels, so an edge between two parts gives no warning. Balanced
partitioning is NP-hard. This is Fiduccia and Mattheyses' local search from many starts, which the
tests compare with exhaustive search.
"""

import glob
import heapq
import json
import math
import random
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from netcp_core.errors import InputError
from netcp_stream.channels.names import station_of
from netcp_stream.channels.sites import locate
from netcp_stream.files.atomic import write_atomically
from netcp_stream.graph.file import GraphEdge, GraphFile, write_graph

STARTS = 24
PATIENCE = 100  # moves without a better split, after which a pass gives up

Links = list[dict[int, float]]  # for each station, the weight of its edges with each other one


@dataclass(frozen=True)
class Partition:
    parts: tuple[tuple[str, ...], ...]
    cut: tuple[GraphEdge, ...]  # the edges between parts, likeliest first


def split_graph(graph: GraphFile, parts: int, slack: float = 0.1, seed: int = 0) -> Partition:
    """Parts within `slack` of an even share of the stations, whose components stay together.

    What is minimised is the expected number of edges cut: each counts as its probability.
    """
    number: dict[str, int] = {}
    station = {name: number.setdefault(station_of(name), len(number)) for name in graph.channels}
    if not 2 <= parts <= len(number):
        raise InputError(f"cannot split {len(number)} stations into {parts} parts")
    if not 0 <= slack < 1:
        raise InputError(f"--slack must be at least 0 and below 1, not {slack:g}")
    links: Links = [defaultdict(float) for _ in number]
    for edge in graph.edges:
        if (i := station[edge.leader]) != (j := station[edge.follower]):
            links[i][j] = links[j][i] = links[i][j] + edge.probability
    side = partition(links, parts, slack, random.Random(seed))
    part = {name: side[station[name]] for name in graph.channels}
    members = [[name for name in part if part[name] == k] for k in dict.fromkeys(part.values())]
    cut = [edge for edge in graph.edges if part[edge.leader] != part[edge.follower]]
    return Partition(
        tuple(map(tuple, members)), tuple(sorted(cut, key=lambda edge: -edge.probability))
    )


def write_parts(folder: Path, graph: GraphFile, split: Partition, name: str) -> list[Path]:
    """Write each part's graph and its daemon's config, and return the configs' paths.

    Each daemon has its own `source`, which keeps its ids and sequence numbers apart from the rest.
    """
    if not name or Path(name).name != name:
        raise InputError(f"--name must do as a file's name, and {name!r} does not")
    folder.mkdir(parents=True, exist_ok=True)
    configs = []
    for number, channels in enumerate(split.parts, start=1):
        source = f"{name}-{number}"
        graph_path = (folder / f"{source}.json").resolve()
        write_graph(graph_path, _subgraph(graph, channels))
        lines = [
            f"source = {_toml(source)}",
            f"graph = {_toml(graph_path)}",
            f"state = {_toml(graph_path.with_name(f'{source}-state'))}",
            "\n[engine]\nchannels = [",
            *(f"    {_toml(glob.escape(channel))}," for channel in channels),
            "]\n",
        ]
        configs.append(folder / f"{source}.toml")
        write_atomically(configs[-1], "\n".join(lines).encode())
    return configs


def _toml(text: str | Path) -> str:
    return json.dumps(str(text), ensure_ascii=False).replace("\x7f", "\\u007f")


def _subgraph(graph: GraphFile, channels: tuple[str, ...]) -> GraphFile:
    index, kept = {name: k for k, name in enumerate(graph.channels)}, set(channels)
    return replace(
        graph,
        channels=channels,
        edges=tuple(edge for edge in graph.edges if {edge.leader, edge.follower} <= kept),
        draws=graph.draws.select([index[name] for name in channels]),
        positions=locate(channels, graph.positions),
        routes=graph.routes and graph.routes.select([index[name] for name in channels]),
        peaks={name: model for name, model in graph.peaks.items() if name in kept},
    )


def partition(links: Links, parts: int, slack: float, rng: random.Random) -> list[int]:
    """The part of each node."""
    even = len(links) / parts
    least = max(1, min(math.floor(even), math.ceil(even * (1 - slack))))
    most = max(math.ceil(even), math.floor(even * (1 + slack)))
    found = []
    for _ in range(STARTS):
        side = [0] * len(links)
        for rank, node in enumerate(_growth_order(links, rng)):
            side[node] = rank * parts // len(links)
        while _improve(links, side, parts, range(least, most + 1)):
            pass
        found.append(side)
    return min(found, key=lambda side: cut_weight(links, side))


def cut_weight(links: Links, side: Sequence[int]) -> float:
    ends = ((i, j, weight) for i, near in enumerate(links) for j, weight in near.items())
    return sum(weight for i, j, weight in ends if i < j and side[i] != side[j])


def _growth_order(links: Links, rng: random.Random) -> list[int]:
    """The nodes from a random one on, each time taking that most tied to those already taken."""
    ties = [0.0] * len(links)
    queue = [(0.0, rng.random(), node) for node in range(len(links))]
    heapq.heapify(queue)
    taken: dict[int, None] = {}
    while queue:
        if (node := heapq.heappop(queue)[2]) not in taken:
            taken[node] = None
            for other, weight in links[node].items():
                ties[other] += weight
                heapq.heappush(queue, (-round(ties[other], 1), -len(taken), other))
    return list(taken)


def _improve(links: Links, side: list[int], parts: int, sizes: range) -> bool:
    """One pass: move each node at most once, best move first, and keep the best balanced prefix.

    A part may be one node too large or small on the way, so that two full parts can swap.
    """
    size = Counter(side)
    moves = _Moves(links, side, parts)
    history: list[tuple[int, int]] = []
    gained, best, kept = 0.0, 1e-9, 0
    while len(history) < kept + PATIENCE and (move := moves.take_best(size, sizes)):
        gain, node, target = move
        history.append((node, side[node]))
        size.update({side[node]: -1, target: 1})
        moves.make(node, target)
        gained += gain
        if gained > best and all(count in sizes for count in size.values()):
            best, kept = gained + 1e-9, len(history)
    for node, origin in history[kept:]:
        side[node] = origin
    return kept > 0


class _Moves:
    """The moves still open in a pass, in a heap for each part that they leave and enter."""

    def __init__(self, links: Links, side: list[int], parts: int) -> None:
        self._links, self._side, self._parts = links, side, parts
        self._heaps: dict[tuple[int, int], list[tuple[float, int, int]]] = defaultdict(list)
        self._stamp = [0] * len(links)  # An entry with another stamp is stale. -1 marks a mover.
        for node in range(len(links)):
            self._offer(node)

    def take_best(self, size: Counter[int], sizes: range) -> tuple[float, int, int] | None:
        """(gain, node, part to enter). A part that is out of bounds is put right first."""
        over = [part for part in size if size[part] > sizes[-1]]
        under = [part for part in size if size[part] < sizes[0]]
        open_moves = []
        for (origin, target), heap in self._heaps.items():
            if origin in (over or size) and target in (under or size):
                while heap and heap[0][2] != self._stamp[heap[0][1]]:
                    heapq.heappop(heap)
                if heap:
                    open_moves.append((-heap[0][0], heap[0][1], target))
        return max(open_moves, default=None)

    def make(self, node: int, target: int) -> None:
        self._side[node], self._stamp[node] = target, -1
        for other in self._links[node]:
            if self._stamp[other] >= 0:
                self._stamp[other] += 1
                self._offer(other)

    def _offer(self, node: int) -> None:
        origin, pull = self._side[node], [0.0] * self._parts
        for other, weight in self._links[node].items():
            pull[self._side[other]] += weight
        for target in range(self._parts):
            if target != origin:
                entry = (pull[origin] - pull[target], node, self._stamp[node])
                heapq.heappush(self._heaps[origin, target], entry)
