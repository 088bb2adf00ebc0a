"""What kernels read and write: the sampled changes, one graph, and a filter's particles.

A series is one channel of one recording, numbered `recording * channels + channel`. A graph is a
list of candidate edges, some of which are present. A particle is a guess at where the open segment
began.

The sampler moves a parameter in its coordinate, which is the logit of its prior quantile. Every
prior is then the standard logistic, and a step of one size suits a rate of 1e-6 as well as 0.1.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from netcp_core.arrays import Floats, Indices
from netcp_core.jit import inline, step, view

NEVER = -(2**61)  # when a channel that has not changed last did: too long ago to excite anything
FOREVER = 2**61

NONE = -1  # no edge
MIN_RATE = 1e-30  # a change must stay possible, for its hazard is divided by

Triple = tuple[float, float, float]

MAX_COORDINATE = 27.0  # quantiles stop 2e-12 short of 0 and 1, where parameters lose their digits

MAX_BLOCK = 16
LANES = 4  # particles in one vector of the processor
MAX_INFLOW = 2**22  # numbers; a longer series keeps one block's, and replays the rest
# Shares of the total mass below which particles are resampled even when there is room. The second
# leaves all that could ever matter again, and so makes a filter with enough particles exact.
THIN_BELOW, EXACT_BELOW = 1e-4, 1e-13


class Paths(NamedTuple):
    """Series s has `count[s]` changes, at the ascending ticks from `ticks[start[s]]` on."""

    start: Indices
    count: Indices  # type: ignore[assignment]
    ticks: Indices
    end: Indices  # the tick after a series' last


def empty_paths(capacity: Indices, end: Indices) -> Paths:
    start = np.cumsum(capacity) - capacity
    return Paths(start, np.zeros_like(start), np.zeros(capacity.sum(), np.int64), end)


@view
def changes_of(paths: Paths, series: int) -> Indices:
    return paths.ticks[paths.start[series] : paths.start[series] + paths.count[series]]


@inline
def count_before(ascending: Indices | Floats, value: float) -> int:
    low, high = 0, len(ascending)
    while low < high:
        middle = (low + high) >> 1
        if ascending[middle] < value:
            low = middle + 1
        else:
            high = middle
    return low


@inline
def change_at(changes: Indices, index: int) -> int:
    """`changes[index]`, or NEVER before the first and FOREVER after the last."""
    if index < 0:
        return NEVER
    return changes[index] if index < len(changes) else FOREVER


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


@step
def logistic_density(coordinate: float) -> float:
    tail = math.exp(-abs(coordinate))
    return tail / (1.0 + tail) ** 2


@step
def quantile_at(coordinate: float) -> float:
    return 1.0 / (1.0 + math.exp(-coordinate))


@step
def coordinate_of(quantile: float) -> float:
    """A quantile outside the prior's range is brought to its edge."""
    quantile = min(max(quantile, 2e-12), 1.0 - 2e-12)
    return math.log(quantile / (1.0 - quantile))


@step
def weight_or_rate(which: int, coordinate: float) -> float:
    """A background's two parameters: a Gamma(1, 1) weight, then a Uniform(0, 1) rate."""
    return math.log1p(math.exp(coordinate)) if which == 0 else quantile_at(coordinate)


@step
def weight_or_rate_coordinate(which: int, value: float) -> float:
    return coordinate_of(-math.expm1(-value) if which == 0 else value)


class Particles(NamedTuple):
    """The live particles, oldest first. A particle's mass is its weight times its level."""

    node: Indices
    since: Indices  # the tick of its change
    weight: Floats
    spare: Floats  # one number a particle, for whichever step is running
    importance: Floats  # and another, for resampling
    statistics: Floats  # room for one segment's


class History(NamedTuple):
    """The particles as each block of nodes began, from which backward sampling replays a block."""

    limit: int  # the most particles that survive resampling
    floor: float  # THIN_BELOW or EXACT_BELOW
    block: int  # nodes from one resampling to the next
    visited: Indices  # the nodes that this sweep considers, from root to terminal
    visits: Indices  # one number: how many those are
    chance: Floats  # by node, from the root: that this sweep would visit it
    alive: Indices  # by block
    node: Indices  # (blocks, particles)
    weight: Floats
    inflow: Floats  # a ring of (visits, particles): each one's part in a change at that node
    probability: Floats  # by node, from the root: of a change, given the other channels
    reach: Indices  # by node, from the root: the last at which its segment is likely to end
    span: Indices  # two nodes, the first and the one after the last, that a caller asks about
    in_span: Floats  # one number: the probability of any change in those


def new_particles(limit: int, nodes: int, width: int, exact: bool) -> tuple[Particles, History]:
    """Room to filter a series of up to `nodes` nodes with `limit` particles."""
    block = min(max(limit // 4, 1), MAX_BLOCK)
    limit = min(limit, nodes + block)
    room, blocks = limit + block + 2 + LANES, nodes // block + 1
    whole = np.zeros(room, np.int64)
    particles = Particles(
        whole, whole.copy(), np.zeros(room), np.zeros(room), np.zeros(room), np.zeros(width)
    )
    history = History(
        limit=limit,
        floor=EXACT_BELOW if exact else THIN_BELOW,
        block=block,
        visited=np.zeros(nodes, np.int64),
        visits=np.zeros(1, np.int64),
        chance=np.ones(nodes),
        alive=np.zeros(blocks, np.int64),
        node=np.zeros((blocks, limit + 1), np.int64),
        weight=np.zeros((blocks, limit + 1)),
        inflow=np.zeros((block * (blocks if nodes * room <= MAX_INFLOW else 1), room)),
        probability=np.zeros(nodes),
        reach=np.zeros(nodes, np.int64),
        span=np.zeros(2, np.int64),
        in_span=np.zeros(1),
    )
    return particles, history


@step
def rescale(weight: Floats) -> None:
    """Bring the largest weight to 1. Only their ratios matter."""
    largest = 1e-300
    for particle in range(len(weight)):
        largest = max(largest, weight[particle])
    for particle in range(len(weight)):
        weight[particle] /= largest


@inline
def multiply(log_part: float, product: float, factor: float) -> tuple[float, float]:
    """A running product that takes a logarithm only when it nears the end of its range."""
    product *= factor
    return (
        (log_part + math.log(product), 1.0) if not 1e-200 < product < 1e200 else (log_part, product)
    )
