"""A second opinion on one change, from many sweeps of its channel and those linked to it.

A hop's probabilities are given one sample of the other channels. Now and then that sample holds an
unlikely change, which makes one on a neighbour look sure. A reader who waits for a probability to
pass a threshold would pick out just those moments.
"""

from typing import NamedTuple

import numpy as np

from netcp_core.jit import lean_kernel
from netcp_core.model.segments.base import Floats, Segments
from netcp_core.sampler.filter import Workspace
from netcp_core.sampler.lattice import Lattice, empty_lattice
from netcp_core.sampler.path_update import update_path
from netcp_core.sampler.random import below
from netcp_core.state.network import Network
from netcp_core.state.paths import changes_of, count_before
from netcp_core.window.graphs import Graphs, network_of
from netcp_core.window.store import Store, oldest_tick
from netcp_core.window.sweeping import MAX_BAND, REVISIT, load_row, publish

MOST_ROWS = 6
MARGIN = 64  # ticks before the span that are swept with it
BURN_IN, ROUNDS = 4, 28


class _Row(NamedTuple):
    number: int
    lattice: Lattice
    mean: Floats  # by node: the probability of a change


def weigh_span(
    store: Store,
    segments: Segments,
    graphs: Graphs,
    work: Workspace,
    row: int,
    first: int,
    last: int,
) -> float:
    """The chance of any change in the span. The rows' stored probabilities gain by the sweeps."""
    nearby = _neighbourhood(graphs.edges, row)
    rows = [each for other in nearby if (each := _row(store, segments, other, first - MARGIN))]
    if not rows or rows[0].number != row:
        return 0.0
    counts = np.zeros(BURN_IN + ROUNDS, np.int64)
    for round_ in range(BURN_IN + ROUNDS):
        share = (round_ >= BURN_IN) / ROUNDS
        drawn = [_redraw(store, graphs, work, each, share, first, last) for each in rows]
        counts[round_] = drawn[0]
    for each in rows:
        _keep(store, each, first)
    ticks = rows[0].lattice.tick[1 : len(rows[0].mean) - 1]
    expected = rows[0].mean[1:-1][(ticks >= first) & (ticks <= last)].sum()
    # Changes come in bunches, as at both ends of a glitch, and a bunch must count only once.
    bunches = counts[BURN_IN:][counts[BURN_IN:] > 0]
    return min(1.0, float(expected / bunches.mean() if bunches.size else expected))


def _neighbourhood(edges: Network, row: int) -> list[int]:
    """The row, then those nearest to it in the graph."""
    rows = [row]
    for each in rows:
        leaders = edges.leader[edges.into[each] : edges.into[each + 1]]
        followers = edges.follower[edges.out_edges[edges.out[each] : edges.out[each + 1]]]
        for other in (*leaders.tolist(), *followers.tolist()):
            if other not in rows and len(rows) < MOST_ROWS:
                rows.append(other)
    return rows


def _row(store: Store, segments: Segments, row: int, first: int) -> _Row | None:
    """A row's ticks from `first` on, unless none of them could hold a change."""
    first = int(max(first, oldest_tick(store, row), store.begin[row] + 1))
    if store.last_evidence[row] < first:
        return None
    room = store.paths.end[row] - first + 2
    lattice = empty_lattice(segments, 1, room, min(room, MAX_BAND))
    return _Row(row, lattice, np.zeros(_load(store, row, first, lattice, np.zeros(segments.width))))


@lean_kernel
def _load(store: Store, row: int, first: int, lattice: Lattice, scratch: Floats) -> int:
    return load_row(store, row, first, lattice, scratch)


@lean_kernel
def _redraw(
    store: Store, graphs: Graphs, work: Workspace, row: _Row, share: float, first: int, last: int
) -> int:
    """Sweep the row once, and count the changes that it drew in the span."""
    network = network_of(graphs, below(work.random, len(graphs.present)))
    update_path(row.lattice, 0, network, store.paths, row.number, work, True)
    for node in range(len(row.mean)):
        row.mean[node] += share * work.history.probability[node]
    changes = changes_of(store.paths, row.number)
    return count_before(changes, last + 1) - count_before(changes, first)


@lean_kernel
def _keep(store: Store, row: _Row, settled: int) -> None:
    ticks = row.lattice.tick
    publish(store, row.number, ticks[0] + 1, ticks, row.mean, REVISIT, settled)
