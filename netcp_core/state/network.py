"""One graph as the kernels read it: a list of candidate edges, some of which are present."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from netcp_core.arrays import Floats, Indices
from netcp_core.jit import inline, step
from netcp_core.state.paths import count_before

NONE = -1  # no edge
MIN_RATE = 1e-30  # a change must stay possible, for its hazard is divided by


Triple = tuple[float, float, float]


class Traits(NamedTuple):
    """What is true of a whole impulse family."""

    parameters: int  # how many of an edge's three it uses
    finest_steps: Triple  # by parameter: how small a part of its prior the data can pin it to
    # The hazard is a mean of the background rate and the impulses, weighted by their strengths.
    # Otherwise each acts independently, and a strength is the chance of being followed.
    weighted: bool
    ends_when_answered: bool  # an impulse is over once its follower has changed


class Network(NamedTuple):
    """Edges are sorted by follower, so those into channel j are `into[j]` to `into[j + 1]`.

    Those out of it are `out_edges[out[j] : out[j + 1]]`.
    """

    family: int
    traits: Traits
    max_delay: int
    jitter: float
    leader: Indices
    follower: Indices
    into: Indices
    out: Indices
    out_edges: Indices
    present: NDArray[np.bool_]
    parameters: Floats  # (edges, 3)
    background: Floats  # (channels, 2): weight and rate
    coupling: Floats  # one number that scales every edge's strength: 1, except when annealing
    drive: Floats  # (series or none, spans, 3): first tick, last tick and a hazard from no edge


@inline
def strength(network: Network, edge: int) -> float:
    return network.parameters[edge, 0] * network.coupling[0]


@inline
def background_rate(network: Network, channel: int) -> float:
    return max(network.background[channel, 1], MIN_RATE)


@inline
def unled_hazard(network: Network, series: int, tick: int) -> float:
    """The hazard of the background and of whatever else drives a series, acting independently."""
    hazard = background_rate(network, series % len(network.background))
    if series < len(network.drive):
        for span in range(network.drive.shape[1]):
            if network.drive[series, span, 0] <= tick <= network.drive[series, span, 1]:
                hazard += network.drive[series, span, 2] * (1.0 - hazard)
    return hazard


@step
def total_weight(network: Network, channel: int) -> float:
    total = network.background[channel, 0]
    for edge in range(network.into[channel], network.into[channel + 1]):
        if network.present[edge]:
            total += network.parameters[edge, 0]
    return total


@inline
def quiet_hazard(network: Network, channel: int, total: float) -> float:
    """The hazard with no impulse, given the channel's `total_weight`."""
    if not network.traits.weighted:
        return background_rate(network, channel)
    # With no coupling the background has all the weight, whichever edges are present.
    share = (network.background[channel, 0] / total) ** network.coupling[0]
    return max(share * background_rate(network, channel), MIN_RATE)


@step
def find_edge(network: Network, leader: int, follower: int) -> int:
    """The candidate edge between these two, or NONE."""
    first, stop = network.into[follower], network.into[follower + 1]
    edge = first + count_before(network.leader[first:stop], leader)
    return edge if edge < stop and network.leader[edge] == leader else NONE
