"""Which of a row's ticks a sweep considers, and what they hold.

Most ticks have long been shown to hold no change. So a run of them, whose probabilities add up to
less than the window's tolerance, becomes one node. One of its ticks stands for all, with the odds
of all: the one that the path has a change at, or else one at random. That choice is a Gibbs step.
What is approximate is that a run holds one change at most, and that its ticks share its
probability evenly.
"""

import math
from typing import NamedTuple

from netcp_core.arrays import Floats, Indices
from netcp_core.jit import inline, step
from netcp_core.model.segments.onsets import FLAT
from netcp_core.sampler.lattice import MAX_LOG_ODDS, Lattice
from netcp_core.sampler.random import Random, below
from netcp_core.state.paths import change_at, changes_of, count_before
from netcp_core.window.store import Store, add_ticks, open_segment

LONGEST_RUN = 24
AGE_PER_TICK = 6  # New data say most about recent ticks, so a run grows by one for this much age.
SURPRISE = 5.0  # A run that proves this many times the tolerance is taken apart.


class Nodes(NamedTuple):
    """Working memory. The arrays beside the lattice are by its nodes, but for `guide`."""

    lattice: Lattice
    first: Indices  # the first of the ticks that a node stands for
    count: Indices  # type: ignore[assignment]
    mean: Floats  # the probability of a change in them
    guide: (
        Floats  # by tick, from the first that is swept: the probability that it is thought to have
    )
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
    """Give each tick of a surprising run, and of those beside it, a node. Says if there was one."""
    root, terminal = nodes.lattice.roots[series], nodes.lattice.roots[series + 1] - 1
    origin, surprised = nodes.first[root + 1], False
    for node in range(root + 1, terminal):
        if nodes.count[node] > 1 and probability[node - root] > SURPRISE * nodes.tolerance:
            surprised = True
            for tick in range(
                nodes.first[max(node - 1, root + 1)], nodes.first[min(node + 2, terminal)]
            ):
                nodes.guide[tick - origin] = 1.0
    return surprised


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
