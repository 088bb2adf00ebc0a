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
