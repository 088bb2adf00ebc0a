"""The filter's working memory. A particle is a guess at where the open segment began."""

import math
from typing import NamedTuple

import numpy as np

from netcp_core.arrays import Floats, Indices
from netcp_core.jit import inline, step

MAX_BLOCK = 16
LANES = 4  # particles in one vector of the processor
MAX_INFLOW = 2**22  # numbers; a longer series keeps one block's, and replays the rest
# Shares of the total mass below which particles are resampled even when there is room. The second
# leaves all that could ever matter again, and so makes a filter with enough particles exact.
THIN_BELOW, EXACT_BELOW = 1e-4, 1e-13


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
