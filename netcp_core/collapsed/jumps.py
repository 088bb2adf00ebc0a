"""Jumping to a whole set of leaders that the channel has had before.

Two explanations of one channel can differ in several edges and delays at once, with nothing good
between them. Once a chain has found both, this move goes straight from one to the other.
"""

import math

from netcp_core.arrays import Indices
from netcp_core.collapsed import proposals
from netcp_core.collapsed.moves import REFUSED, Collapsed, load_row, place_in
from netcp_core.collapsed.proposals import LARGEST_SET
from netcp_core.jit import inline, step
from netcp_core.sampler.random import below
from netcp_core.state.network import NONE

# Sweeps before a set may be used. Until the chain has moved on from it, it would make a jump away
# look easier to undo than it is.
RIPE = 200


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
    """How many edges a set has, or REFUSED if it is not ripe."""
    size = 0
    for index in range(LARGEST_SET):
        size += memory.set_edges[channel, slot, index] != NONE
    return size if memory.sets_seen[channel] - memory.set_born[channel, slot] > RIPE else REFUSED


@inline
def jump(work: Collapsed, channel: int, fixed: int, count: int, linked: int) -> tuple[int, float]:
    """Takes and returns what `moves.trade` does."""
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
