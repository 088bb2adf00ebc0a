"""Sweeps over channels' recent ticks, starting from their last paths.

The path before them is held as it was sampled, so the segment that is open there keeps its
statistics and the left edge is no change.

Where every tick may hold a change, most sweeps are shallow. But a long segment can settle a change
hundreds of ticks back, so now and then a sweep revisits the whole window.

Most ticks have long been shown to hold no change. So a run of them, whose probabilities add up to
less than the window's tolerance, becomes one node. One of its ticks stands for all, with the odds
of all: the one that the path has a change at, or else one at random. That choice is a Gibbs step.
What is approximate is that a run holds one change at most, and that its ticks share its probability
evenly.
"""

import math
from typing import NamedTuple

import numpy as np

from netcp_core.arrays import Floats, Indices
from netcp_core.jit import inline, lean_kernel, step
from netcp_core.model.segments.base import Segments
from netcp_core.model.segments.onsets import FLAT
from netcp_core.sampler.filter import Workspace
from netcp_core.sampler.lattice import MAX_LOG_ODDS, Lattice, cache_levels, empty_lattice
from netcp_core.sampler.path_update import update_path
from netcp_core.sampler.random import Random, below
from netcp_core.state import NEVER, Network, change_at, changes_of, count_before
from netcp_core.window.store import (
    LIKELY,
    Graphs,
    Store,
    add_ticks,
    drop_outliers,
    network_of,
    oldest_tick,
    open_segment,
)

LONGEST_RUN = 24
AGE_PER_TICK = 6  # New data say most about recent ticks, so a run grows by one for this much age.
SPLIT_RATIO = 5.0  # A run that proves this many times the tolerance is taken apart.

MAX_BAND = 1024  # nodes in a cached segment
DEPTH = 96  # ticks that a shallow sweep takes before the first new one
UNSETTLED = 32  # new data replace the probabilities of this many ticks before them
REVISIT = 32  # the whole window is swept as the head passes each multiple of this
THOROUGH = 4  # times as many sweeps as usual are made then, since their results are what lasts
SETTLING_CHANGES = 1.5  # new data say little of a tick that this many changes follow
GROUP = 8  # rows that are loaded together, and then swept in turn
MARGIN = 64  # ticks before a span that are swept with it
FOCUS = 8  # further than this from a span, ticks are only its context
COARSER = 10.0  # and are merged by this many times the tolerance

WEIGHED_ROWS = 6
WEIGHING_SWEEPS = 32
WEIGHING_BURN_IN = 4  # of them
WEAKEST_LINK = 0.05  # A tie is the chance that its edges are there, halved for each.


class Nodes(NamedTuple):
    """Working memory. The arrays beside the lattice are by its nodes, but for `guide`."""

    lattice: Lattice
    first: Indices  # the first of the ticks that a node stands for
    count: Indices  # type: ignore[assignment]
    mean: Floats  # the probability of a change in them
    guide: Floats  # by tick, from the first that is swept: its probability so far
    tolerance: float


@step
def start_guide(store: Store, row: int, first: int, guide: Floats) -> None:
    length = store.probability.shape[1]
    slot = first % length
    for index in range(store.paths.end[row] - first):
        guide[index] = store.probability[row, slot]
        slot = slot + 1 if slot + 1 < length else 0


@step
def refine_guide(nodes: Nodes, series: int, probability: Floats) -> bool:
    """Split each run that proved too probable, and its neighbours, into ticks. True if any was."""
    root, terminal = nodes.lattice.roots[series], nodes.lattice.roots[series + 1] - 1
    origin, was_split = nodes.first[root + 1], False
    for node in range(root + 1, terminal):
        if nodes.count[node] > 1 and probability[node - root] > SPLIT_RATIO * nodes.tolerance:
            was_split = True
            for tick in range(
                nodes.first[max(node - 1, root + 1)], nodes.first[min(node + 2, terminal)]
            ):
                nodes.guide[tick - origin] = 1.0
    return was_split


@step
def load_row(store: Store, row: int, first: int, nodes: Nodes, series: int, random: Random) -> None:
    """Make one series of the lattice, after those before it, of the row's ticks from `first`."""
    lattice, root = nodes.lattice, nodes.lattice.roots[series]
    if lattice.density == FLAT:
        terminal = _load_onsets(store, row, first, nodes, root + 1)
    else:
        terminal = _load_runs(store, row, first, nodes, root + 1, random)
    lattice.tick[root] = first - 1
    _place(nodes, terminal, store.paths.end[row], store.paths.end[row], 1, 1.0)
    lattice.roots[series + 1] = terminal + 1


@inline
def _place(nodes: Nodes, node: int, tick: int, first: int, count: int, odds: float) -> None:
    nodes.lattice.tick[node], nodes.lattice.odds[node] = tick, odds
    nodes.first[node], nodes.count[node], nodes.mean[node] = first, count, 0.0


@step
def _load_onsets(store: Store, row: int, first: int, nodes: Nodes, node: int) -> int:
    length = store.probability.shape[1]
    slot = first % length
    for tick in range(first, store.last_evidence[row] + 1):
        if store.statistics[row, slot, 0] > -math.inf:
            odds = math.exp(min(store.statistics[row, slot, 0], MAX_LOG_ODDS))
            _place(nodes, node, tick, tick, 1, odds)
            node += 1
        slot = slot + 1 if slot + 1 < length else 0
    return node


@step
def _load_runs(store: Store, row: int, first: int, nodes: Nodes, node: int, random: Random) -> int:
    totals, changes = nodes.lattice.totals, changes_of(store.paths, row)
    head, passed = store.paths.end[row], count_before(changes, first)
    for column in range(totals.shape[1]):
        totals[node - 1, column] = 0.0
    open_segment(store, row, change_at(changes, passed - 1), first, totals[node])
    start = summed = first
    while start < head:
        longest = min(1 + (store.fresh[row] - start) // AGE_PER_TICK, LONGEST_RUN)
        stop = min(start + longest, head, change_at(changes, passed + 1))
        count, mass = 1, nodes.guide[start - first]
        while start + count < stop and mass + nodes.guide[start + count - first] < nodes.tolerance:
            count, mass = count + 1, mass + nodes.guide[start + count - first]
        if change_at(changes, passed) < start + count:
            tick, passed = changes[passed], passed + 1
        else:
            tick = start + (below(random, count) if count > 1 else 0)
        _place(nodes, node, tick, start, count, float(count))
        add_ticks(store, row, summed, tick, totals[node])
        for column in range(totals.shape[1]):
            totals[node + 1, column] = totals[node, column]
        start, summed, node = start + count, tick, node + 1
    add_ticks(store, row, summed, head, totals[node])
    return node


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
        drop_outliers(store, row)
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
        settled = settled if alone else _last_settled(store, row, settled)
        first = max(first, plan.first - MARGIN)
        rounds *= 1 if weighing else THOROUGH
    elif dense:
        first = max(first, fresh - DEPTH)
    group.row[series], group.advance[series], group.settled[series] = row, advance, settled
    # Alone, a row's probabilities depend on nothing that is sampled.
    group.rounds[series] = 1 if alone else rounds
    return first


@inline
def _last_settled(store: Store, row: int, earliest: int) -> int:
    """The last tick that SETTLING_CHANGES settled changes follow, if it is after `earliest`."""
    tick, mass = store.fresh[row] - UNSETTLED, 0.0
    while tick > max(earliest, oldest_tick(store, row)) and mass < SETTLING_CHANGES:
        mass, tick = mass + store.probability[row, tick % store.probability.shape[1]], tick - 1
    return tick if mass >= SETTLING_CHANGES else earliest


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


def neighbourhood(edges: Network, chance: Floats, row: int) -> Indices:
    """The row, then those that are most surely linked to it. `chance` is each edge's.

    `Window.weigh` sweeps these many times. A hop's probabilities rest on a few samples of the other
    channels, and a rare sample can make a change look sure, which a threshold would pick out.
    """
    ties = {row: 1.0}
    rows: list[int] = []
    while ties and len(rows) < WEIGHED_ROWS:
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
