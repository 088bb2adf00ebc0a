"""A known graph, stated as matrices in which `[i, j]` is the edge from leader i to follower j."""

from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from numpy.typing import ArrayLike

from netcp_core.arrays import Floats
from netcp_core.errors import InputError
from netcp_core.impulses.base import Impulse
from netcp_core.impulses.delayed import Delayed
from netcp_core.impulses.geometric import Geometric
from netcp_core.model.draws import GraphDraws


class KnownGraph(Protocol):
    """What `fit` and `simulate` need of a fixed graph, of any impulse family."""

    @property
    def adjacency(self) -> ArrayLike: ...

    def draws(self) -> GraphDraws: ...


@dataclass(frozen=True, eq=False)
class Graph:
    """The paper's graph: its A, W, q, W0 and q0 in that order. One number may stand for all."""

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
    """A graph of `Delayed` impulses. Delays are in ticks. One number may stand for all."""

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
