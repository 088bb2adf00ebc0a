"""The recent ticks of every channel, in rings, and what is left of the ticks before them.

Beside them the window holds a fit's draws of the graph, renumbered to its rows.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from netcp_core.arrays import Floats, Indices
from netcp_core.impulses.base import Impulse, empty_network
from netcp_core.jit import inline, lean_kernel, step, view
from netcp_core.model.graph import GraphDraws
from netcp_core.model.segments.base import Segments
from netcp_core.state import NEVER, Network, Paths, change_at, changes_of, count_before, empty_paths

LIKELY = 1e-3  # a change less probable than this starts no forecast and is no cause
OUTLIER_RATIO = 1e10  # times the latest statistics: sums that held this would round those away
LATEST = 16  # ticks


class Store(NamedTuple):
    """A channel's ticks run up to its own head, `paths.end[row]`. Tick t is at `t % length`."""

    statistics: Floats  # (rows, length, width)
    probability: NDArray[np.float32]  # (rows, length)
    carried: Floats  # (rows, width): the open segment's statistics from before the ring
    begin: Indices  # the channel's first tick, which is not a change
    fresh: Indices  # the first tick written since the last sweep
    last_evidence: Indices  # the last tick that might hold a change
    last_likely: Indices  # the last that is LIKELY to
    paths: Paths


def empty_store(segments: Segments, rows: int, length: int) -> Store:
    return Store(
        statistics=np.full((rows, length, segments.width), segments.missing),
        probability=np.zeros((rows, length), np.float32),
        carried=np.zeros((rows, segments.width)),
        begin=np.zeros(rows, np.int64),
        fresh=np.zeros(rows, np.int64),
        last_evidence=np.full(rows, NEVER),
        last_likely=np.full(rows, NEVER),
        paths=empty_paths(np.full(rows, length + 1), np.zeros(rows, np.int64)),
    )


def by_row(store: Store) -> dict[str, NDArray[np.generic]]:
    """Views of all the state, each with the row as its first index."""
    arrays = store._asdict()
    paths = arrays.pop("paths")
    changes = paths.ticks.reshape(len(paths.end), -1)
    return {**arrays, "head": paths.end, "change_count": paths.count, "changes": changes}


@inline
def oldest_tick(store: Store, row: int) -> int:
    return max(store.begin[row], store.paths.end[row] - store.probability.shape[1])


@lean_kernel
def write_ticks(
    store: Store, missing: float, rows: Indices, firsts: Indices, counts: Indices, block: Floats
) -> None:
    length = store.probability.shape[1]
    for index in range(len(rows)):
        row, first = rows[index], firsts[index]
        for tick in range(first, first + counts[index]):
            if tick >= store.paths.end[row]:
                _extend(store, row, tick + 1, missing)
            if tick < oldest_tick(store, row):
                continue
            slot, altered = store.statistics[row, tick % length], False
            for column in range(len(slot)):
                value = block[index, tick - first, column]
                altered |= value != slot[column]
                slot[column] = value
            if altered:
                store.fresh[row] = min(store.fresh[row], tick)
            if slot[0] > -np.inf:
                store.last_evidence[row] = max(store.last_evidence[row], tick)


@inline
def _extend(store: Store, row: int, head: int, missing: float) -> None:
    """Move a row's head on, at a cost of at most one ring however far it moves."""
    length, old_head = store.probability.shape[1], store.paths.end[row]
    changes = changes_of(store.paths, row)
    leaving = count_before(changes, head - length)
    if missing == 0.0:
        change, stop = change_at(changes, leaving - 1), min(old_head, head - length)
        open_segment(store, row, change, stop, store.carried[row])
    if leaving > 1:  # the last of them stays, as the start of the open segment
        for index in range(leaving - 1, len(changes)):
            changes[index - leaving + 1] = changes[index]
        store.paths.count[row] -= leaving - 1
    for tick in range(max(old_head, head - length), head):
        store.probability[row, tick % length] = 0.0
        for column in range(store.statistics.shape[2]):
            store.statistics[row, tick % length, column] = missing
    store.paths.end[row] = head


@step
def drop_outliers(store: Store, row: int) -> None:
    """Make missing whatever dwarfs the row's latest ticks, as wild values do once they are over.

    A segment's statistics are a difference of running sums, so one such tick would swamp the rest.
    """
    head, length, usual = store.paths.end[row], store.probability.shape[1], 0.0
    oldest = oldest_tick(store, row)
    for tick in range(max(head - LATEST, oldest), head):
        usual = max(usual, _largest(store.statistics[row, tick % length]))
    if usual == 0.0:
        return
    for tick in range(oldest, head - LATEST):
        _drop_if_above(store.statistics[row, tick % length], OUTLIER_RATIO * usual)
    # What is carried may be the sum of very many ordinary ticks, and so is allowed more.
    _drop_if_above(store.carried[row], 100 * OUTLIER_RATIO * usual)


@inline
def _largest(statistics: Floats) -> float:
    largest = 0.0
    for column in range(len(statistics)):
        largest = max(largest, abs(statistics[column]))
    return largest


@inline
def _drop_if_above(statistics: Floats, limit: float) -> None:
    if _largest(statistics) > limit:
        for column in range(len(statistics)):
            statistics[column] = 0.0


@step
def open_segment(store: Store, row: int, change: int, stop: int, total: Floats) -> None:
    """The statistics of the segment that began at tick `change`, up to tick `stop`."""
    oldest = oldest_tick(store, row)
    for column in range(len(total)):
        total[column] = store.carried[row, column] if change < oldest else 0.0
    add_ticks(store, row, max(change, oldest), stop, total)


@inline
def add_ticks(store: Store, row: int, first: int, stop: int, total: Floats) -> None:
    length = store.probability.shape[1]
    slot = first % length
    for _ in range(first, stop):
        for column in range(len(total)):
            total[column] += store.statistics[row, slot, column]
        slot = slot + 1 if slot + 1 < length else 0


@lean_kernel
def read_totals(store: Store, rows: Indices, bounds: Indices, out: Floats) -> None:
    for index in range(len(rows)):
        oldest, head = oldest_tick(store, rows[index]), store.paths.end[rows[index]]
        for span in range(out.shape[1]):
            first, stop = max(bounds[index, span], oldest), min(bounds[index, span + 1], head)
            add_ticks(store, rows[index], first, stop, out[index, span])


@lean_kernel
def read_probability(store: Store, rows: Indices, out: NDArray[np.float32]) -> None:
    """Fill `out` with the ticks before each row's head. Those outside the ring are left alone."""
    length = store.probability.shape[1]
    for index in range(len(rows)):
        row = rows[index]
        first = store.paths.end[row] - out.shape[1]
        start = max(first, oldest_tick(store, row))
        slot = start % length
        for place in range(start - first, out.shape[1]):
            out[index, place] = store.probability[row, slot]
            slot = slot + 1 if slot + 1 < length else 0


class Graphs(NamedTuple):
    """`edges` lists the edges; the rest have the draw as their first index."""

    edges: Network
    present: NDArray[np.bool_]
    parameters: Floats
    background: Floats


def graphs_on_rows(
    draws: GraphDraws | None, rows: Indices, drive: Floats, rate: float, idle: Impulse
) -> Graphs:
    """`rows[k]` is the row of the draws' channel k, or -1. Other rows change alone, at `rate`.

    `drive` is by row, and is shared and not copied. `idle` is the family if there are no draws.
    """
    capacity = len(drive)
    background = np.tile([1.0, rate], (1 if draws is None else len(draws), capacity, 1))
    if draws is None:
        none = np.zeros(0, np.int64)
        edges = empty_network(idle, capacity, none, none)._replace(drive=drive)
        return Graphs(edges, edges.present[None], edges.parameters[None], background)
    draws, rows = draws.select(np.flatnonzero(rows >= 0)), rows[rows >= 0]
    order = np.lexsort((rows[draws.leader], rows[draws.follower]))
    leader, follower = rows[draws.leader[order]], rows[draws.follower[order]]
    background[:, rows] = draws.background
    return Graphs(
        empty_network(draws.impulse, capacity, leader, follower)._replace(drive=drive),
        np.ascontiguousarray(draws.present[:, order]),
        np.ascontiguousarray(draws.parameters[:, order]),
        background,
    )


@view
def network_of(graphs: Graphs, draw: int) -> Network:
    edges = graphs.edges
    return Network(
        edges.family,
        edges.traits,
        edges.max_delay,
        edges.jitter,
        edges.leader,
        edges.follower,
        edges.into,
        edges.out,
        edges.out_edges,
        graphs.present[draw],
        graphs.parameters[draw],
        graphs.background[draw],
        edges.coupling,
        edges.drive,
    )
