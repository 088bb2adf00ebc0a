"""A second opinion on one change, from many sweeps of its channel and those linked to it.

A hop's probabilities are given a few samples of the other channels. Now and then those hold an
unlikely change, which makes one on a neighbour look sure. A reader who waits for a probability to
pass a threshold would pick out just those moments.
"""

import numpy as np

from netcp_core.arrays import Floats, Indices
from netcp_core.state.network import Network

MOST_ROWS = 6
SWEEPS = 32
BURN_IN = 4  # of them
WEAKEST_LINK = 0.05  # A tie is the chance that its edges are there, halved for each.


def neighbourhood(edges: Network, chance: Floats, row: int) -> Indices:
    """The row, then those that are most surely linked to it. `chance` is each edge's."""
    ties = {row: 1.0}
    rows: list[int] = []
    while ties and len(rows) < MOST_ROWS:
        nearest = max(ties, key=ties.__getitem__)
        tie = ties.pop(nearest)
        rows.append(nearest)
        into = range(edges.into[nearest], edges.into[nearest + 1])
        out = edges.out_edges[edges.out[nearest] : edges.out[nearest + 1]]
        for edge in (*into, *out):
            other = int(edges.leader[edge] + edges.follower[edge]) - nearest
            onward = 0.5 * tie * chance[edge]
            if other not in rows and onward > max(ties.get(other, 0.0), WEAKEST_LINK):
                ties[other] = onward
    return np.array(rows, np.int64)
