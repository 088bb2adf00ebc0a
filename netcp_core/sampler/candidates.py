"""The edges that a fit considers, their prior, and the graph that a chain starts from.

Each pair of channels is linked with probability rho ~ Uniform(0, 0.2), split evenly between its
allowed directions. Where a pair may be linked both ways, each direction is a pair of its own, with
rho ~ Uniform(0, 0.1), so an edge is as likely as before.

The priors of an edge's parameters belong to the impulse family.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray

from netcp_core.arrays import Floats, Indices
from netcp_core.errors import InputError
from netcp_core.impulses.base import Impulse, empty_network
from netcp_core.model.graph import GraphDraws
from netcp_core.state import NONE, Network

MAX_DENSITY = 0.2

MAX_EDGES = 1_000_000


def log_link_odds(pairs: int, most: float) -> Floats:
    """`[n]` is the log prior odds that one more pair is linked, when n others are.

    rho is integrated out, so it needs no sampling and cannot stall on a dense graph. The integral
    of rho^n (1 - rho)^(pairs - n) up to `most` is a beta function times a binomial tail.
    """
    linked = np.arange(pairs + 1)
    ratios = np.log((pairs + 1 - linked) / (linked + 1) * most / (1 - most))
    log_tail = np.logaddexp.accumulate(np.cumsum(ratios)[::-1])[::-1]
    return np.diff(log_tail) + np.log((linked[:-1] + 1) / (pairs - linked[:-1]))


@dataclass(frozen=True, eq=False)
class Candidates:
    """Sorted by follower. The reverse of a required edge is no candidate, unless required too."""

    channels: int
    leader: Indices
    follower: Indices
    required: NDArray[np.bool_]
    reverse: Indices  # the edge that may not be present with this one, or NONE
    both_ways: bool

    @classmethod
    def among(
        cls,
        channels: int,
        allowed: ArrayLike | None = None,
        required: ArrayLike | None = None,
        both_ways: bool = False,
    ) -> Candidates:
        held = _edge_matrix("required", False if required is None else required, channels)
        free = _edge_matrix("allowed", True if allowed is None else allowed, channels)
        if held.diagonal().any():
            raise InputError("a channel cannot be required to lead itself")
        if (held & ~free).any():
            leader, follower = np.argwhere(held & ~free)[0]
            raise InputError(f"the edge from {leader} to {follower} is required, but not allowed")
        considered = held | (free & ~held.T & ~np.eye(channels, dtype=bool))
        if (edges := np.count_nonzero(considered)) > MAX_EDGES:
            raise InputError(
                f"{edges:,} candidate edges are more than the limit of {MAX_EDGES:,}: "
                "allow fewer, for example by station position"
            )
        follower, leader = np.nonzero(considered.T)
        back = np.searchsorted(follower * channels + leader, leader * channels + follower)
        reverse = np.where(considered[follower, leader] & (not both_ways), back, NONE)
        return cls(channels, leader, follower, held[leader, follower], reverse, both_ways)

    @property
    def max_density(self) -> float:
        return MAX_DENSITY / 2 if self.both_ways else MAX_DENSITY

    @property
    def free_pairs(self) -> int:
        return int(np.count_nonzero(self._first_of_free_pair()))

    def random_network(self, impulse: Impulse, ticks: int, rng: np.random.Generator) -> Network:
        """A start from the prior, but with few changes expected and at most an edge a channel."""
        network = empty_network(impulse, self.channels, self.leader, self.follower)
        density = min(self.max_density, self.channels / max(self.free_pairs, 1))
        linked = np.flatnonzero(
            self._first_of_free_pair() & (rng.random(self.leader.size) < density)
        )
        turned = (self.reverse[linked] != NONE) & (rng.random(linked.size) < 0.5)
        network.present[np.where(turned, self.reverse[linked], linked)] = True
        network.present[self.required] = True
        for edge in np.flatnonzero(network.present):
            network.parameters[edge] = [
                impulse.kernels.to_value(network, which, rng.normal()) for which in range(3)
            ]
        network.background[:, 1] = 5 / (ticks + 10)
        return network

    def set_to_draw(self, network: Network, draws: GraphDraws, draw: int) -> None:
        """Give `network` the draw's background, and those of its edges that are candidates."""
        keys = self.follower * self.channels + self.leader
        wanted = np.where(draws.present[draw], draws.follower * self.channels + draws.leader, -1)
        _, edges, sources = np.intersect1d(keys, wanted, return_indices=True)
        network.present[:] = self.required
        network.present[edges] = True
        network.parameters[edges] = draws.parameters[draw, sources]
        network.background[:] = draws.background[draw]
        rivals = self._first_of_free_pair() & (self.reverse != NONE)
        network.present[rivals] &= ~network.present[self.reverse[rivals]]

    def _first_of_free_pair(self) -> NDArray[np.bool_]:
        return (self.reverse < np.arange(self.reverse.size)) & ~self.required


def _edge_matrix(name: str, matrix: ArrayLike, channels: int) -> NDArray[np.bool_]:
    values = np.asarray(matrix, dtype=bool)
    if values.shape not in ((), (channels, channels)):
        raise InputError(f"{name} must have shape {(channels, channels)}, not {values.shape}")
    return np.broadcast_to(values, (channels, channels))
