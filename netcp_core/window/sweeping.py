"""Sweeps over channels' recent ticks, starting from their last paths.

The path before them is held as it was sampled, so the segment that is open there keeps its
statistics and the left edge is no change.

Where every tick may hold a change, most sweeps are shallow. But a long segment can settle a change
hundreds of ticks back, so now and then a sweep revisits the whole window.
"""

from typing import NamedTuple

import numpy as np

from netcp_core.arrays import Floats, Indices
from netcp_core.jit import inline, lean_kernel, step
from netcp_core.model.segments.base import Segments
from netcp_core.model.segments.onsets import FLAT
from netcp_core.sampler.filter import Workspace
from netcp_core.sampler.lattice import cache_levels, empty_lattice
from netcp_core.sampler.path_update import update_path
from netcp_core.sampler.random import below
from netcp_core.state.paths import NEVER, count_before
from netcp_core.window.graphs import Graphs, network_of
from netcp_core.window.nodes import Nodes, load_row, refine_guide, start_guide
from netcp_core.window.store import LIKELY, Store, drop_giants, oldest_tick

MAX_BAND = 1024  # nodes in a cached segment
DEPTH = 96  # ticks that a shallow sweep takes before the first new one
UNSETTLED = 32  # new data replace the probabilities of this many ticks before them
REVISIT = 32  # the whole window is swept as the head passes each multiple of this
THOROUGH = 4  # times as many sweeps as usual are made then, since their results are what lasts
SHIELD = 1.5  # new data say little of a tick that this many changes are expected to follow
GROUP = 8  # rows that are loaded together, and then swept in turn
MARGIN = 64  # ticks before a span that are swept with it
FOCUS = 8  # further than this from a span, ticks are only its context
COARSER = 10.0  # and are merged by this many times the tolerance


class Plan(NamedTuple):
    """With a span of ticks, the sweeps are there to weigh a change in it on the first row."""

    rounds: int
    burn_in: int = 0
    first: int = NEVER
    last: int = NEVER


class Group(NamedTuple):
    """The rows that are loaded. The arrays are by their series in the lattice."""

    nodes: Nodes
    row: Indices
    rounds: Indices
    advance: Indices  # ticks since its last sweep of this depth
    settled: Indices  # the tick before which earlier sweeps still count
    cached: Indices  # where its levels begin
    chance: Floats  # one number: of any change in the span, on the first row
    room: int  # how many rows to load at once


def new_group(segments: Segments, length: int, tolerance: float) -> Group:
    size = GROUP * (length + 2)
    lattice = empty_lattice(segments, GROUP, size, min(length + 2, MAX_BAND))
    first, count = np.zeros((2, size), np.int64)
    nodes = Nodes(lattice, first, count, np.zeros(size), np.zeros(length), tolerance)
    # Onsets are so decisive that nothing is gained by taking their rows in turn.
    room = 1 if lattice.density == FLAT else GROUP
    row, rounds, advance, settled, cached = np.zeros((5, GROUP + 1), np.int64)
    return Group(nodes, row, rounds, advance, settled, cached, np.zeros(1), room)


@lean_kernel
def sweep_rows(
    store: Store, graphs: Graphs, group: Group, work: Workspace, rows: Indices, plan: Plan
) -> float:
    """Each sweep takes another draw of the graph. Returns the chance of a change in the span."""
    weighing, taken = plan.first != NEVER, 0
    group.chance[0] = 0.0
    while taken < len(rows):
        loaded, rounds = 0, 0
        while taken < len(rows) and loaded < (GROUP if weighing else group.room):
            if _begin(store, graphs, group, work, rows[taken], loaded, plan):
                loaded, rounds = loaded + 1, max(rounds, group.rounds[loaded])
            taken += 1
        for round_ in range(1, rounds):
            for series in range(loaded):
                if round_ < group.rounds[series]:
                    _redraw(store, graphs, group, work, series, plan)
                    _tally(group, series, work, round_, plan)
        for series in range(loaded):
            _publish(store, group, series, plan)
    return min(group.chance[0], 1.0) if len(rows) and group.row[0] == rows[0] else 0.0


@step
def _begin(
    store: Store, graphs: Graphs, group: Group, work: Workspace, row: int, series: int, plan: Plan
) -> bool:
    """Load a row as this series and give it its first sweep, unless it can hold no change."""
    nodes, lattice = group.nodes, group.nodes.lattice
    if lattice.density != FLAT and store.paths.end[row] // REVISIT != store.fresh[row] // REVISIT:
        drop_giants(store, row)
    first = _schedule(store, graphs, group, row, series, plan)
    wanted = store.last_evidence[row] >= first
    if wanted and lattice.density != FLAT:
        start_guide(store, row, first, nodes.guide)
        if plan.first != NEVER:
            _focus(nodes.guide[: store.paths.end[row] - first], first, plan, series == 0)
    for attempt in range(2 if wanted else 0):
        load_row(store, row, first, nodes, series, work.random)
        if lattice.density != FLAT:
            band, used = len(lattice.scores), group.cached[series]
            scratch = work.particles.statistics
            group.cached[series + 1] = cache_levels(lattice, series, band, used, scratch)
        _redraw(store, graphs, group, work, series, plan)
        last_try = attempt > 0 or plan.first != NEVER
        if last_try or not refine_guide(nodes, series, work.history.probability):
            _tally(group, series, work, 0, plan)
            break
    if plan.first == NEVER:
        store.fresh[row] = store.paths.end[row]
    return bool(wanted)


@inline
def _schedule(store: Store, graphs: Graphs, group: Group, row: int, series: int, plan: Plan) -> int:
    """Note how often to sweep the row and how to average the result. Returns its first tick."""
    edges, first = graphs.edges, max(oldest_tick(store, row), store.begin[row] + 1)
    head, fresh, rounds = store.paths.end[row], store.fresh[row], plan.rounds
    advance, settled = max(head - fresh, 1), fresh - UNSETTLED
    alone = edges.into[row] == edges.into[row + 1] and edges.out[row] == edges.out[row + 1]
    weighing, dense = plan.first != NEVER, group.nodes.lattice.density != FLAT
    if weighing or (dense and head // REVISIT != fresh // REVISIT):
        advance, settled = max(advance, REVISIT), fresh - store.probability.shape[1] // 2
        settled = settled if alone else _shielded(store, row, settled)
        first = max(first, plan.first - MARGIN)
        rounds *= 1 if weighing else THOROUGH
    elif dense:
        first = max(first, fresh - DEPTH)
    group.row[series], group.advance[series], group.settled[series] = row, advance, settled
    # Alone, a row's probabilities depend on nothing that is sampled.
    group.rounds[series] = 1 if alone else rounds
    return first


@inline
def _shielded(store: Store, row: int, earliest: int) -> int:
    """The last tick that SHIELD settled changes follow, if it is after `earliest`."""
    tick, mass = store.fresh[row] - UNSETTLED, 0.0
    while tick > max(earliest, oldest_tick(store, row)) and mass < SHIELD:
        mass, tick = mass + store.probability[row, tick % store.probability.shape[1]], tick - 1
    return tick if mass >= SHIELD else earliest


@inline
def _focus(guide: Floats, first: int, plan: Plan, asked: bool) -> None:
    """Each tick of the span gets a node on the row that is `asked` about, and far ones get few."""
    for index in range(len(guide)):
        distance = max(plan.first - (first + index), first + index - plan.last)
        if distance > FOCUS:
            guide[index] /= COARSER
        elif asked and distance <= 0:
            guide[index] = 1.0


@step
def _redraw(
    store: Store, graphs: Graphs, group: Group, work: Workspace, series: int, plan: Plan
) -> None:
    starts = group.nodes.first[1 : group.nodes.lattice.roots[1] - 1]
    work.history.span[0] = 1 + count_before(starts, plan.first)
    work.history.span[1] = 1 + count_before(starts, plan.last + 1)
    network = network_of(graphs, below(work.random, len(graphs.present)))
    update_path(group.nodes.lattice, series, network, store.paths, group.row[series], work, True)


@step
def _tally(group: Group, series: int, work: Workspace, round_: int, plan: Plan) -> None:
    nodes, burn_in = group.nodes, min(plan.burn_in, group.rounds[series] - 1)
    share = (round_ >= burn_in) / (group.rounds[series] - burn_in)
    mean = nodes.mean[nodes.lattice.roots[series] : nodes.lattice.roots[series + 1]]
    for node in range(len(mean)):
        mean[node] += share * work.history.probability[node]
    group.chance[0] += share * work.history.in_span[0]


@step
def _publish(store: Store, group: Group, series: int, plan: Plan) -> None:
    """Store the new probabilities. Before the settled tick, each sweep so far counts equally."""
    nodes, row, advance = group.nodes, group.row[series], group.advance[series]
    root, length = nodes.lattice.roots[series], store.probability.shape[1]
    first, stop, node = nodes.lattice.tick[root] + 1, store.paths.end[row], root + 1
    if plan.first != NEVER:
        first, stop = max(first, plan.first - FOCUS), min(stop, plan.last + FOCUS + 1)
    if first <= store.last_likely[row] < stop:
        store.last_likely[row] = first - 1 if first > oldest_tick(store, row) + 1 else NEVER
    slot = first % length
    for tick in range(first, stop):
        while tick >= nodes.first[node] + nodes.count[node]:
            node += 1
        if tick >= nodes.first[node]:
            share = advance / (advance + max(group.settled[series] - tick, 0))
            before, now = store.probability[row, slot], nodes.mean[node] / nodes.count[node]
            store.probability[row, slot] = min(before + share * (now - before), 1.0)
            if store.probability[row, slot] > LIKELY:
                store.last_likely[row] = max(store.last_likely[row], tick)
        else:
            store.probability[row, slot] = 0.0
        slot = slot + 1 if slot + 1 < length else 0
