"""The ticks at which each channel may change, with all its recordings laid end to end."""

from typing import NamedTuple

import numpy as np

from netcp_core.arrays import Floats, Indices
from netcp_core.sampler.lattice import Lattice

MOST_PAIRS = 64  # for each node; denser evidence is left to the particle filter


class Nodes(NamedTuple):
    """Channel c has the nodes from `first[c, 0]` to `first[c, -1]`.

    A change at node n may follow one at any node before `able[n]`. Those from `near[n]` on are
    recent enough for it to matter which, and the weight of each such pair has a place of its own.
    """

    first: Indices  # (channels, recordings + 1)
    tick: Indices  # within its recording
    in_lattice: Indices
    odds: Floats
    near: Indices
    able: Indices
    pairs: Indices  # how many pairs end before each node, and then how many there are
    onsets: Floats  # by channel: about how many separate onsets it may have


def lay_out(lattice: Lattice, channels: int, max_delay: int) -> Nodes | None:
    """None if the nodes are too dense."""
    sizes = np.diff(lattice.roots).reshape(-1, channels).T - 2  # less a root and a terminal
    ends = np.cumsum(sizes).reshape(sizes.shape)
    first = np.column_stack([ends - sizes, ends[:, -1]])
    starts = lattice.roots[:-1].reshape(-1, channels).T + 1
    series = np.repeat(np.arange(sizes.size), sizes.ravel())
    in_lattice = np.arange(series.size) + (starts - first[:, :-1]).ravel()[series]
    tick, reach = lattice.tick[in_lattice], max(max_delay, lattice.min_gap - 1)
    apart = tick + series * (int(lattice.tick.max()) + reach + 1)
    near = np.searchsorted(apart, apart - reach)
    able = np.searchsorted(apart, apart - lattice.min_gap, side="right")
    pairs = np.append(0, np.cumsum(able - near))
    if pairs[-1] > MOST_PAIRS * tick.size:
        return None
    is_new = np.diff(apart, prepend=-lattice.min_gap) >= lattice.min_gap
    onsets = np.bincount(series // sizes.shape[1], is_new, minlength=channels) + np.ones(channels)
    return Nodes(first, tick, in_lattice, lattice.odds[in_lattice], near, able, pairs, onsets)
