"""Sweeps over a channel's recent ticks, starting from its last path.

The path before them is held as it was sampled, so the segment that is open there keeps its
statistics and the left edge is no change.

Where every tick may hold a change, most sweeps are shallow. But a long segment can settle a change
hundreds of ticks back, so now and then a sweep revisits the whole window.
"""

import math

import numpy as np

from netcp_core.arrays import Floats, Indices
from netcp_core.jit import lean_kernel, step
from netcp_core.model.segments.onsets import FLAT
from netcp_core.sampler.filter import Workspace
from netcp_core.sampler.lattice import MAX_LOG_ODDS, Lattice, cache_levels
from netcp_core.sampler.path_update import update_path
from netcp_core.sampler.random import below
from netcp_core.state.paths import NEVER, change_at, changes_of, count_before
from netcp_core.window.graphs import Graphs, network_of
from netcp_core.window.store import LIKELY, Store, oldest_tick, open_segment

MAX_BAND = 1024  # nodes in a cached segment
DEPTH = 96  # ticks that a shallow sweep takes before the first new one
UNSETTLED = 32  # new data replace the probabilities of this many ticks before them
REVISIT = 32  # the whole window is swept as the head passes each multiple of this


@lean_kernel
def sweep_rows(
    store: Store,
    graphs: Graphs,
    lattice: Lattice,
    work: Workspace,
    mean: Floats,
    rows: Indices,
    sweeps: int,
) -> None:
    """`lattice` and `mean` are scratch for one row. Each sweep takes another draw of the graph."""
    edges = graphs.edges
    for row in rows:
        first = max(oldest_tick(store, row), store.begin[row] + 1)
        head, fresh = store.paths.end[row], store.fresh[row]
        advance, settled = max(head - fresh, 1), fresh - UNSETTLED
        if lattice.density != FLAT and head // REVISIT == fresh // REVISIT:
            first = max(first, fresh - DEPTH)
        elif lattice.density != FLAT:
            advance, settled = max(advance, REVISIT), fresh - store.probability.shape[1] // 2
        if store.last_evidence[row] >= first:
            nodes = load_row(store, row, first, lattice, work.particles.statistics)
            alone = edges.into[row] == edges.into[row + 1] and edges.out[row] == edges.out[row + 1]
            passes = 1 if alone else sweeps  # alone, its probabilities depend on nothing sampled
            for node in range(nodes):
                mean[node] = 0.0
            for _ in range(passes):
                network = network_of(graphs, below(work.random, len(graphs.present)))
                update_path(lattice, 0, network, store.paths, row, work, True)
                for node in range(nodes):
                    mean[node] += work.history.probability[node] / passes
            publish(store, row, first, lattice.tick, mean, advance, settled)
        store.fresh[row] = head


@step
def load_row(store: Store, row: int, first: int, lattice: Lattice, scratch: Floats) -> int:
    """Make the lattice's one series of the row's ticks from `first`. Returns its nodes."""
    head, length = store.paths.end[row], store.probability.shape[1]
    lattice.tick[0], node = first - 1, 1
    if lattice.density == FLAT:
        slot = first % length
        for tick in range(first, store.last_evidence[row] + 1):
            if store.statistics[row, slot, 0] > -np.inf:
                lattice.tick[node] = tick
                lattice.odds[node] = math.exp(min(store.statistics[row, slot, 0], MAX_LOG_ODDS))
                node += 1
            slot = slot + 1 if slot + 1 < length else 0
    else:
        changes = changes_of(store.paths, row)
        change = change_at(changes, count_before(changes, first) - 1)
        open_segment(store, row, change, first, lattice.totals[1])
        for tick in range(first, head):
            lattice.tick[node] = tick
            for column in range(len(scratch)):
                added = store.statistics[row, tick % length, column]
                lattice.totals[node + 1, column] = lattice.totals[node, column] + added
            node += 1
    lattice.tick[node], lattice.roots[1] = head, node + 1
    if lattice.density != FLAT:
        band = len(lattice.levels) // len(lattice.tick)
        cache_levels(lattice, 0, band, 0, scratch)
    return node + 1


@step
def publish(
    store: Store, row: int, first: int, ticks: Indices, mean: Floats, advance: int, settled: int
) -> None:
    """Store the new probabilities, averaged with earlier sweeps' before the tick `settled`.

    Such sweeps come every `advance` ticks, and each counts equally.
    """
    head, length = store.paths.end[row], store.probability.shape[1]
    node, slot = 1, first % length
    if store.last_likely[row] >= first:
        store.last_likely[row] = first - 1 if first > oldest_tick(store, row) + 1 else NEVER
    for tick in range(first, head):
        if tick == ticks[node]:
            share = advance / (advance + max(settled - tick, 0))
            before = store.probability[row, slot]
            store.probability[row, slot] = min(before + share * (mean[node] - before), 1.0)
            if store.probability[row, slot] > LIKELY:
                store.last_likely[row] = tick
            node += 1
        else:
            store.probability[row, slot] = 0.0
        slot = slot + 1 if slot + 1 < length else 0
