"""Proposals for one channel's leaders. Each fills `Rows.trial`, and leaves `Rows.held` alone.

`trade` and `walk` alter an edge or two. But two explanations of one channel can differ in several
edges and delays at once, with nothing probable between them. Once a chain has found both, `jump`
goes straight from one set of leaders to the other.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from netcp_core.arrays import Floats, Indices
from netcp_core.collapsed import proposals
from netcp_core.collapsed.marginal import Nodes, Sums, load_edge
from netcp_core.collapsed.proposals import LARGEST_SET
from netcp_core.jit import inline, step
from netcp_core.sampler.random import Random, below, uniform
from netcp_core.state import NONE, Network, Paths, Triple

REFUSED = -1
SPARE_ROWS = proposals.LARGEST_SET  # for the edges on trial

# Sweeps before a remembered set may be proposed. A newer one is correlated with the current state,
# which would overstate the chance of the reverse jump.
MIN_SET_AGE = 200


class Rows(NamedTuple):
    """The edge in each row of `Sums.effects`, and two orders of the rows.

    In each order the rows in use come first, and the first of those hold the required edges.
    """

    edge: Indices
    place: Floats
    log_proposed: Floats  # the log density of proposing it, over its prior's; NaN until needed
    rate_offset: Floats  # about how far it lowers the logit of the background rate
    held: Indices
    trial: Indices


def new_rows(count: int) -> Rows:
    numbers = np.zeros((count, 3)), np.zeros(count), np.zeros(count)
    return Rows(np.zeros(count, np.int64), *numbers, np.arange(count), np.arange(count))


class Collapsed(NamedTuple):
    """All that a sweep uses. Its state is `network`, `paths`, `memory` and `random`."""

    nodes: Nodes
    network: Network
    paths: Paths
    memory: proposals.Memory
    random: Random
    required: NDArray[np.bool_]
    log_link_odds: Floats  # by the number of other edges
    sums: Sums
    rows: Rows
    pick_chance: Floats  # by edge: its chance of being the one proposed for its follower
    changes: Floats  # by channel: how many it has


@inline
def load_row(work: Collapsed, row: int, edge: int, place: Triple) -> None:
    network, rows = work.network, work.rows
    proposals.put_at(network, edge, place)
    load_edge(work.nodes, network, work.paths, edge, work.sums, row)
    rows.edge[row], rows.log_proposed[row] = edge, math.nan
    for which in range(3):
        rows.place[row, which] = place[which]
    share = work.changes[network.leader[edge]] / work.nodes.onsets[network.follower[edge]]
    rows.rate_offset[row] = network.parameters[edge, 0] * min(share, 1.0)


@inline
def place_in(rows: Rows, row: int) -> Triple:
    return rows.place[row, 0], rows.place[row, 1], rows.place[row, 2]


@inline
def _log_gain(work: Collapsed, row: int, free: int, linked: int) -> float:
    """The log prior and proposal ratios of adding a row's edge to `free` that may be dropped."""
    rows, edge = work.rows, work.rows.edge[row]
    if math.isnan(rows.log_proposed[row]):
        ratio = proposals.over_prior(work.memory, work.network.max_delay, edge, place_in(rows, row))
        rows.log_proposed[row] = math.log(work.pick_chance[edge] * ratio)
    return work.log_link_odds[linked + free] - math.log(free + 1) - rows.log_proposed[row]


@inline
def _size_of_trade(random: Random) -> tuple[int, int]:
    """How many edges to drop and to add. Each size is as likely as its reverse."""
    chance, heads = uniform(random), below(random, 2)
    if chance < 0.4:
        return heads, 1 - heads
    if chance < 0.7:
        return 1, 1
    return (1 + heads, 2 - heads) if chance < 0.88 else (2, 2)


@inline
def trade(work: Collapsed, channel: int, fixed: int, count: int, linked: int) -> tuple[int, float]:
    """Drop up to two of `count` edges and add up to two, as rival edges are seldom likely together.

    `fixed` of them are required, and other channels have `linked` that are not. Returns the new
    count or REFUSED, and the log of the prior and proposal ratios.
    """
    network, random, trial = work.network, work.random, work.rows.trial
    first, stop = network.into[channel], network.into[channel + 1]
    dropped, added = _size_of_trade(random)
    kept, log_ratio = count - dropped, 0.0
    if kept < fixed or kept + added > stop - first:
        return REFUSED, 0.0
    for index in range(count - 1, kept - 1, -1):
        other = fixed + below(random, index + 1 - fixed)
        trial[index], trial[other] = trial[other], trial[index]
        log_ratio -= _log_gain(work, trial[index], index - fixed, linked)
    for index in range(kept, kept + added):
        edge = proposals.pick_edge(work.pick_chance, first, stop, random)
        place = proposals.pick_place(work.memory, network.max_delay, edge, random)
        is_possible = proposals.prior_density(network.max_delay, place) > 0.0
        for row in trial[:index]:
            is_possible = is_possible and work.rows.edge[row] != edge
        if not is_possible:
            return REFUSED, 0.0
        spare = index + dropped + added
        trial[index], trial[spare] = trial[spare], trial[index]
        load_row(work, trial[index], edge, place)
        log_ratio += _log_gain(work, trial[index], index - fixed, linked)
    return kept + added, log_ratio


@inline
def walk(work: Collapsed, count: int) -> tuple[int, float]:
    """Move one of the `count` edges a little. Returns what `trade` does."""
    network, trial, index = work.network, work.rows.trial, below(work.random, count)
    edge, start = work.rows.edge[trial[index]], place_in(work.rows, trial[index])
    chances, size = work.changes[network.leader[edge]], 3.0 ** uniform(work.random)
    widths = proposals.widths_at(network, start, chances)
    stop = proposals.near(start, widths, size, work.random)
    ratio = proposals.prior_density(network.max_delay, stop)
    if ratio == 0.0:
        return REFUSED, 0.0
    ratio *= proposals.bump_density(stop, proposals.widths_at(network, stop, chances), size, start)
    ratio /= proposals.bump_density(start, widths, size, stop)
    trial[index], trial[count] = trial[count], trial[index]
    load_row(work, trial[index], edge, stop)
    return count, math.log(ratio / proposals.prior_density(network.max_delay, start))


@inline
def remember_set(work: Collapsed, channel: int, rows: Indices) -> None:
    """The rows' edges must be on the network."""
    memory, network, sets = work.memory, work.network, work.memory.set_edges.shape[1]
    if len(rows) > LARGEST_SET:
        return
    seen = memory.sets_seen[channel]
    memory.sets_seen[channel] += 1
    slot = seen if seen < sets else below(work.random, seen + 1)
    if slot >= sets:
        return
    memory.set_born[channel, slot] = seen
    for index in range(LARGEST_SET):
        edge = work.rows.edge[rows[index]] if index < len(rows) else NONE
        memory.set_edges[channel, slot, index] = edge
        if edge != NONE:
            chances = work.changes[network.leader[edge]]
            proposals.keep(network, edge, chances, memory.set_bumps[channel, slot, index])


@inline
def _size(memory: proposals.Memory, channel: int, slot: int) -> int:
    """How many edges a set has, or REFUSED if it is too new."""
    size = 0
    for index in range(LARGEST_SET):
        size += memory.set_edges[channel, slot, index] != NONE
    return (
        size
        if memory.sets_seen[channel] - memory.set_born[channel, slot] > MIN_SET_AGE
        else REFUSED
    )


@inline
def jump(work: Collapsed, channel: int, fixed: int, count: int, linked: int) -> tuple[int, float]:
    """Takes and returns what `trade` does."""
    memory, trial, longest = work.memory, work.rows.trial, work.network.max_delay
    before = _log_weight(work, channel, trial[:count], fixed, linked)
    if not math.isfinite(before):  # There would be no way back.
        return REFUSED, 0.0
    slot = below(work.random, min(memory.sets_seen[channel], memory.set_edges.shape[1]))
    edges, size = memory.set_edges[channel, slot], _size(memory, channel, slot)
    if size == REFUSED:
        return REFUSED, 0.0
    for index in range(size):
        centre, widths = proposals.unpack(memory.set_bumps[channel, slot, index])
        place = proposals.near(centre, widths, 1.0, work.random)
        if proposals.prior_density(longest, place) == 0.0:
            return REFUSED, 0.0
        if index < count:
            spare = max(count, size) + index
            trial[index], trial[spare] = trial[spare], trial[index]
        load_row(work, trial[index], edges[index], place)
    return size, _log_weight(work, channel, trial[:size], fixed, linked) - before


@step
def _log_weight(work: Collapsed, channel: int, rows: Indices, fixed: int, linked: int) -> float:
    """The log of these edges' prior density over that of a jump's landing on them."""
    memory, density, log_prior = work.memory, 0.0, 0.0
    for slot in range(min(memory.sets_seen[channel], memory.set_edges.shape[1])):
        if _size(memory, channel, slot) != len(rows):
            continue
        edges, product = memory.set_edges[channel, slot], 1.0
        for index in range(len(rows)):
            centre, widths = proposals.unpack(memory.set_bumps[channel, slot, index])
            factor = 0.0
            for row in rows:
                if work.rows.edge[row] == edges[index] and product > 0.0:
                    factor = proposals.bump_density(centre, widths, 1.0, place_in(work.rows, row))
            product *= factor
        density += product
    for index in range(len(rows)):
        place = place_in(work.rows, rows[index])
        log_prior += math.log(proposals.prior_density(work.network.max_delay, place))
        log_prior += work.log_link_odds[linked + index - fixed] if index >= fixed else 0.0
    return log_prior - math.log(density) if density > 0.0 else math.inf
