"""What the rest of NetCP needs of an impulse family."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from typing import Any, ClassVar, NamedTuple

import numpy as np
from numpy.typing import NDArray

from netcp_core.arrays import Floats, Indices
from netcp_core.state import Network, Particles, Paths, Traits, Triple

Memory = Any  # a family's own working arrays, as its `new_memory` made them
# A parameter's name, its values, which of them are allowed, and the same rule in words.
Rule = tuple[str, Floats, NDArray[np.bool_], str]


class Kernels(NamedTuple):
    """A family's part in sweeps and forecasts. Each is a `step` or `inline` of `netcp_core.jit`.

    Attributes:
        to_value: (network, which, coordinate). An edge's parameter number `which`, from the logit
            of its prior quantile. So this is the family's prior.
        to_coordinate: (network, which, value). The inverse.
        guess: (network, lags, chances, answered). The centre and scale, in each coordinate, from
            which to propose a new edge. The leader changed `chances` times, and `answered` of
            those were followed; `lags` holds some of their lags, sorted. It affects only speed.
        usual_lag: (network, timing). Ticks to a typical answer, from the second parameter.
        edge_hazard: (network, edge, lag). The hazard that one impulse gives, `lag` ticks on.
        first_answer: (network, edge, passed, room, chance). The lag, after `passed`, at which the
            chance of no answer falls to `chance`; or `room`, if that is sooner.
        log_prior: (network, paths, series, memory). Of a series' changes, given its leaders'.
        begin_filter: (network, channel, memory). Called before a channel is filtered.
        begin_block: (network, memory, since, tick). Called when the particles have been replaced
            by others, whose last changes are `since`, and are about to go on from `tick`.
        carry: (network, paths, series, memory, particles, count, previous, tick, last). Weights
            each particle by what the followers do in the ticks after `previous` and up to `tick`,
            and returns the odds of the channel's own change at `tick`. If an answer ends an
            impulse, each particle has a hazard of its own: then it leaves those in
            `particles.spare`, also weights by the channel's quiet ticks, and returns 1. With
            `last`, the series is over and no change falls at `tick`.
    """

    to_value: Callable[[Network, int, float], float]
    to_coordinate: Callable[[Network, int, float], float]
    guess: Callable[[Network, Floats, int, int], tuple[Triple, Triple]]
    usual_lag: Callable[[Network, Any], Any]
    edge_hazard: Callable[[Network, int, int], float]
    first_answer: Callable[[Network, int, int, int, float], int]
    log_prior: Callable[[Network, Paths, int, Memory], float]
    begin_filter: Callable[[Network, int, Memory], None]
    begin_block: Callable[[Network, Memory, Indices, int], None]
    carry: Callable[[Network, Paths, int, Memory, Particles, int, int, int, bool], float]


class Impulse(ABC):
    """Subclasses are frozen dataclasses, whose fields are their settings.

    An edge has up to three parameters, which each family reads in its own way. The first is its
    strength, at 0 of which it has no effect, and the second sets its timing.
    """

    name: ClassVar[str]  # in files
    family: ClassVar[int]  # in kernels; no two families share one
    traits: ClassVar[Traits]
    kernels: ClassVar[Kernels]
    max_delay: int  # the longest lag, or 0 if there is none
    jitter: float

    @abstractmethod
    def rules(self, parameters: Floats) -> Iterator[Rule]:
        """What the parameters, (edges, 3), must satisfy."""

    @abstractmethod
    def delay_cdf(self, parameters: Floats, share: Floats, lags: Floats) -> Floats:
        """The chance that a lone impulse is followed within each of `lags`, (edges, lags).

        `share` is each edge's part of its follower's total weight.
        """

    @staticmethod
    @abstractmethod
    def new_memory(degree: int, particles: int, nodes: int) -> Memory:
        """Kernels cannot allocate. These are the most edges, particles and nodes of a channel."""


def empty_network(impulse: Impulse, channels: int, leader: Indices, follower: Indices) -> Network:
    """No edge is present yet. The edges must be sorted by follower."""
    every = np.arange(channels + 1)
    out_edges = np.argsort(leader, kind="stable")
    return Network(
        family=impulse.family,
        traits=impulse.traits,
        max_delay=impulse.max_delay,
        jitter=impulse.jitter,
        leader=leader.copy(),
        follower=follower.copy(),
        into=np.searchsorted(follower, every),
        out=np.searchsorted(leader[out_edges], every),
        out_edges=out_edges,
        present=np.zeros(leader.size, bool),
        parameters=np.full((leader.size, 3), 0.5),
        background=np.ones((channels, 2)),
        coupling=np.ones(1),
        drive=np.zeros((0, 0, 3)),
    )
