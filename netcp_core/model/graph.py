"""Graphs: a sample of them, which a fit learns and the window runs on, or one that is known.

A known graph is stated as matrices in which `[i, j]` is the edge from leader i to follower j.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from numpy.typing import ArrayLike, NDArray

from netcp_core.arrays import Floats, Indices
from netcp_core.errors import InputError, whole
from netcp_core.impulses.base import Impulse
from netcp_core.impulses.delayed import Delayed
from netcp_core.impulses.geometric import Geometric
from netcp_core.impulses.listed import FAMILIES
from netcp_core.model.tags import from_tagged, to_tagged


@dataclass(frozen=True, eq=False)
class GraphDraws:
    """Graphs over one list of edges, as a posterior holds them. See `DelayedGraph` for an example.

    Args:
        impulse: the family of the edges.
        channels: how many channels there are.
        leader, follower: by edge, the channels' numbers.
        present: (draws, edges); whether a draw holds an edge.
        parameters: (draws, edges, 3), in the family's order. They mean nothing where an edge is
            absent.
        background: (draws, channels, 2); each channel's background weight, and its rate a tick.
    """

    impulse: Impulse
    channels: int
    leader: Indices
    follower: Indices
    present: NDArray[np.bool_]
    parameters: Floats
    background: Floats

    def __post_init__(self) -> None:
        if not isinstance(self.impulse, FAMILIES):
            raise InputError(f"{self.impulse!r} is not an impulse family")
        whole("the number of channels", self.channels, least=0)
        self._check_shapes()
        ends = np.concatenate([self.leader, self.follower])
        if ((ends < 0) | (ends >= self.channels)).any():
            raise InputError(f"an edge names a channel outside 0 to {self.channels - 1}")
        if (self.leader == self.follower).any():
            raise InputError("a channel cannot lead itself")
        if np.unique(self.leader * self.channels + self.follower).size < self.leader.size:
            raise InputError("an edge is listed twice")
        self._check_values()

    def __len__(self) -> int:
        return len(self.background)

    def shares(self) -> Floats:
        """Each edge's part of its follower's total weight, (draws, edges), in a weighted family."""
        weight = self.parameters[..., 0] * self.present
        total = self.background[..., 0].copy()
        np.add.at(total.T, self.follower, weight.T)
        return weight / total[:, self.follower]

    def select(self, channels: Sequence[int] | Indices) -> GraphDraws:
        """The graph among these channels alone, numbered in the order given."""
        chosen = np.asarray(channels, dtype=np.int64)
        number = np.full(self.channels, -1)
        number[chosen] = np.arange(chosen.size)
        kept = (number[self.leader] >= 0) & (number[self.follower] >= 0)
        background = self.background[:, chosen]
        if self.impulse.traits.weighted:
            # A lost leader's weight passes to the background at rate 0, so no other hazard moves.
            lost = np.zeros((len(self), self.channels))
            weight = self.parameters[..., 0] * self.present * ~kept
            np.add.at(lost.T, self.follower, weight.T)
            background[..., 1] *= background[..., 0] / (background[..., 0] + lost[:, chosen])
            background[..., 0] += lost[:, chosen]
        edges = number[self.leader[kept]], number[self.follower[kept]]
        present, parameters = self.present[:, kept], self.parameters[:, kept]
        return GraphDraws(self.impulse, chosen.size, *edges, present, parameters, background)

    def to_dict(self) -> dict[str, Any]:
        """Ready for JSON. Each draw lists only the edges that it holds."""
        return {
            "impulse": to_tagged(self.impulse),
            "channels": self.channels,
            "leader": self.leader.tolist(),
            "follower": self.follower.tolist(),
            "graphs": [
                {
                    "edges": np.flatnonzero(present).tolist(),
                    "parameters": parameters[present].tolist(),
                    "background": background.tolist(),
                }
                for present, parameters, background in zip(
                    self.present, self.parameters, self.background, strict=True
                )
            ],
        }

    @classmethod
    def from_dict(cls, stored: dict[str, Any]) -> GraphDraws:
        try:
            leader, follower = (np.array(stored[end], np.int64) for end in ("leader", "follower"))
            graphs = stored["graphs"]
            present = np.zeros((len(graphs), leader.size), bool)
            parameters = np.zeros((*present.shape, 3))
            for draw, graph in enumerate(graphs):
                edges = np.array(graph["edges"], np.uint32)
                present[draw, edges] = True
                parameters[draw, edges] = np.reshape(graph["parameters"], (edges.size, 3))
            background = np.array([graph["background"] for graph in graphs], float)
            impulse, channels = from_tagged(stored["impulse"]), stored["channels"]
        except KeyError as error:
            raise InputError(f"the graph draws lack {error}") from None
        except (ValueError, TypeError, IndexError, OverflowError) as error:
            raise InputError(f"the graph draws are malformed: {error}") from None
        return cls(impulse, channels, leader, follower, present, parameters, background)

    def _check_shapes(self) -> None:
        draws, edges = len(self), self.leader.size
        if draws == 0:
            raise InputError("there must be at least one draw of the graph")
        for name, shape in [
            ("leader", (edges,)),
            ("follower", (edges,)),
            ("present", (draws, edges)),
            ("parameters", (draws, edges, 3)),
            ("background", (draws, self.channels, 2)),
        ]:
            if (actual := getattr(self, name).shape) != shape:
                raise InputError(f"{name} must have shape {shape}, not {actual}")

    def _check_values(self) -> None:
        weight, rate = self.background[..., 0], self.background[..., 1]
        _require("background_weight", weight, weight > 0, "above 0")
        _require("background_rate", rate, (rate >= 0) & (rate < 1), "at least 0 and below 1")
        for rule in self.impulse.rules(self.parameters[self.present]):
            _require(*rule)


def _require(name: str, values: Floats, fine: NDArray[np.bool_], rule: str) -> None:
    if (wrong := values[~(fine & np.isfinite(values))]).size:
        raise InputError(f"{name} must be {rule}, not {wrong[0]:g}")


class KnownGraph(Protocol):
    """What `fit` and `simulate` need of a fixed graph, of any impulse family."""

    @property
    def adjacency(self) -> ArrayLike: ...

    def draws(self) -> GraphDraws: ...


@dataclass(frozen=True, eq=False)
class Graph:
    """A known graph of the paper's kind. One number may stand for all of an array.

    Args:
        adjacency: (channels, channels); `[i, j]` is 1 if i leads j. The paper's A.
        weight: by edge, its weight in the follower's hazard. The paper's W.
        decay: by edge, the share of the impulse that is spent in each tick. The paper's q.
        background_weight: by channel, the weight of the background. The paper's W0.
        background_rate: by channel, the background's chance of a change in each tick. The paper's
            q0.

    >>> graph = nc.Graph([[0, 1], [0, 0]], 5, 0.6, background_weight=1, background_rate=0.02)
    >>> y, changes = nc.simulate(graph, nc.AR(), length=100)
    >>> nc.fit(y, graph=graph, sweeps=50).change_probability.shape
    (2, 100)
    """

    adjacency: ArrayLike
    weight: ArrayLike
    decay: ArrayLike
    background_weight: ArrayLike
    background_rate: ArrayLike

    def __post_init__(self) -> None:
        _make_arrays(self, ("weight", "decay"), ("background_weight", "background_rate"))
        self.draws()

    @property
    def impulse(self) -> Geometric:
        return Geometric()

    def draws(self) -> GraphDraws:
        """This graph as a sample of one."""
        edge, background = (self.weight, self.decay, 0.0), self.background_weight
        return one_draw(self.impulse, self.adjacency, edge, (background, self.background_rate))


@dataclass(frozen=True, eq=False)
class DelayedGraph:
    """A known graph of `Delayed` impulses. One number may stand for all of an array.

    Args:
        adjacency: (channels, channels); `[i, j]` is 1 if i leads j.
        follow: by edge, the chance that the follower follows.
        delay: by edge, the median lag in ticks.
        spread: by edge, the scale of the lag's logarithm.
        background_rate: by channel, the chance in each tick of an unprompted change.
        max_delay, jitter: in ticks, as for `Delayed`.

    >>> graph = nc.DelayedGraph([[0, 1], [0, 0]], 0.9, 5, 0.1, 0.01, max_delay=20)
    >>> graph.draws().leader, graph.draws().follower
    (array([0]), array([1]))
    """

    adjacency: ArrayLike
    follow: ArrayLike
    delay: ArrayLike
    spread: ArrayLike
    background_rate: ArrayLike
    max_delay: int
    jitter: float = 0.0

    def __post_init__(self) -> None:
        _make_arrays(self, ("follow", "delay", "spread"), ("background_rate",))
        self.draws()

    @property
    def impulse(self) -> Delayed:
        return Delayed(self.max_delay, self.jitter)

    def draws(self) -> GraphDraws:
        """This graph as a sample of one."""
        edge = self.follow, self.delay, self.spread
        return one_draw(self.impulse, self.adjacency, edge, (1.0, self.background_rate))


def _make_arrays(graph: Any, by_edge: tuple[str, ...], by_channel: tuple[str, ...]) -> None:
    adjacency = _numbers("adjacency", graph.adjacency)
    if adjacency.ndim != 2 or adjacency.shape[0] != adjacency.shape[1]:
        raise InputError(f"adjacency must be a square matrix, not of shape {adjacency.shape}")
    if not np.isin(adjacency, (0, 1)).all():
        raise InputError("adjacency must hold only 0 and 1")
    object.__setattr__(graph, "adjacency", adjacency.astype(bool))
    for name in by_edge + by_channel:
        values = _numbers(name, getattr(graph, name))
        shape = adjacency.shape if name in by_edge else adjacency.shape[:1]
        if values.shape not in ((), shape):
            raise InputError(f"{name} must be one number or of shape {shape}, not {values.shape}")
        object.__setattr__(graph, name, np.full(shape, values))


def _numbers(name: str, values: ArrayLike) -> Floats:
    try:
        return np.asarray(values, dtype=float)
    except (TypeError, ValueError):
        raise InputError(f"{name} must be an array of numbers") from None


def one_draw(
    impulse: Impulse,
    adjacency: ArrayLike,
    edge: tuple[ArrayLike, ...],
    background: tuple[ArrayLike, ...],
) -> GraphDraws:
    """`edge` is three matrices of parameters, and `background` the weights and the rates."""
    leader, follower = np.argwhere(adjacency).T.copy()
    parameters = np.stack(np.broadcast_arrays(*edge), axis=-1)[leader, follower]
    rates = np.stack(np.broadcast_arrays(*background), axis=-1)
    present = np.ones((1, leader.size), bool)
    return GraphDraws(impulse, len(rates), leader, follower, present, parameters[None], rates[None])
