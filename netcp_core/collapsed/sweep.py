"""A sweep: for each channel in turn, its leaders and background rate, and then its changes."""

import math

import numpy as np

from netcp_core.arrays import Floats, Indices
from netcp_core.collapsed import proposals
from netcp_core.collapsed.handover import hand_over
from netcp_core.collapsed.jumps import jump, remember_set
from netcp_core.collapsed.marginal import NO_CHANGE, heed_followers, new_sums, sum_paths, write_path
from netcp_core.collapsed.moves import (
    REFUSED,
    SPARE_ROWS,
    Collapsed,
    load_row,
    new_rows,
    place_in,
    trade,
    walk,
)
from netcp_core.collapsed.nodes import Nodes
from netcp_core.jit import inline, lean_kernel
from netcp_core.sampler.chain import Chain, Tally
from netcp_core.sampler.lattice import Lattice
from netcp_core.sampler.random import accepts, below, logistic, uniform
from netcp_core.sampler.twins import swap_twins
from netcp_core.state.coordinates import (
    MAX_COORDINATE,
    coordinate_of,
    logistic_density,
    quantile_at,
)

WALK_SHARE, JUMP_SHARE = 0.25, 0.15  # of the moves; the rest are trades


def collapse(chain: Chain, nodes: Nodes, memory: proposals.Memory) -> Collapsed:
    """Sweeps of the result move the chain's own graph, changes and random numbers."""
    network = chain.network
    rows = int(np.diff(network.into).max()) + SPARE_ROWS
    return Collapsed(
        nodes=nodes,
        network=network,
        paths=chain.paths,
        memory=memory,
        random=chain.work.random,
        required=chain.moves.required,
        log_link_odds=chain.moves.log_link_odds,
        sums=new_sums(nodes, rows, network.max_delay),
        rows=new_rows(rows),
        appeal=np.zeros(len(network.leader)),
        changes=chain.paths.count.reshape(-1, len(network.background)).sum(axis=0, dtype=float),
    )


@lean_kernel
def run_collapsed(
    lattice: Lattice,
    chain: Chain,
    work: Collapsed,
    sweeps: int,
    moves: int,
    power: float,
    tally: Tally,
) -> None:
    """`moves` are tried on each channel. A `power` below 1 flattens the likelihood, for burn-in."""
    network, linked = work.network, 0
    for edge in range(len(network.present)):
        linked += network.present[edge] and not work.required[edge]
    for sweep in range(sweeps):
        swap_twins(lattice, network, work.paths, chain.work.particles, chain.moves)
        for channel in range(len(network.background)):
            heed_followers(work.nodes, network, work.paths, channel, work.sums)
            fixed, count, level = _lift_edges(work, channel)
            linked -= count - fixed
            count, level = _redraw(work, channel, fixed, count, level, linked, moves, power)
            linked += count - fixed
            _settle(work, channel, count, level, tally.changes)
            if moves > 0:
                linked += hand_over(work, chain.moves, chain.trade.paths, channel, linked, power)
        if sweep < len(tally.edges):
            for edge in range(len(network.present)):
                tally.edges[sweep, edge] = network.present[edge]
            for channel in range(len(network.background)):
                tally.counts[sweep, channel] = work.changes[channel]


@inline
def _lift_edges(work: Collapsed, channel: int) -> tuple[int, int, float]:
    """Take a channel's edges off the network and into rows.

    Returns how many are required, how many there are, and its *level*: the logit of its background
    rate before their relief. Moves keep the level, so the rate falls as an edge explains changes.
    """
    network, order = work.network, work.rows.held
    fixed, count, level = 0, 0, coordinate_of(network.background[channel, 1])
    first, stop = network.into[channel], network.into[channel + 1]
    proposals.share_out(work.memory, first, stop, work.appeal)
    for row in range(len(order)):
        order[row] = row
    for edge in range(first, stop):
        if network.present[edge]:
            load_row(work, count, edge, proposals.place_of(network, edge))
            level += work.rows.relief[count]
            if work.required[edge]:
                order[count], order[fixed] = order[fixed], order[count]
                fixed += 1
            network.present[edge], count = False, count + 1
    return fixed, count, level


@inline
def _redraw(
    work: Collapsed,
    channel: int,
    fixed: int,
    count: int,
    level: float,
    linked: int,
    moves: int,
    power: float,
) -> tuple[int, float]:
    """Metropolis moves on the channel's rows and level. Returns their new count, and the level."""
    held, trial, random, ticks = work.rows.held, work.rows.trial, work.random, 0
    for series in range(channel, len(work.paths.count), len(work.network.background)):
        ticks += work.paths.end[series] - 1
    score = _score(work, channel, held[:count], level, ticks)
    for _ in range(moves):
        room = count + SPARE_ROWS
        for index in range(room):
            trial[index] = held[index]
        tried, log_ratio, moved = count, 0.0, level
        kind = uniform(random)
        if kind < JUMP_SHARE:
            tried, log_ratio = jump(work, channel, fixed, count, linked)
        elif kind > JUMP_SHARE + WALK_SHARE:
            tried, log_ratio = trade(work, channel, fixed, count, linked)
        elif below(random, count + 1) < count:
            tried, log_ratio = walk(work, count)
        else:
            moved += 3.0 * logistic(random) / math.sqrt(work.nodes.onsets[channel])
        if tried != REFUSED:
            rival = _score(work, channel, trial[:tried], moved, ticks)
            if accepts(random, power * (rival - score) + log_ratio):
                count, score, level = tried, rival, moved
                for index in range(room):
                    held[index] = trial[index]
    return count, level


@inline
def _relieved(work: Collapsed, rows: Indices, level: float) -> float:
    for row in rows:
        level -= work.rows.relief[row]
    return level


@inline
def _score(work: Collapsed, channel: int, rows: Indices, level: float, ticks: int) -> float:
    """The log likelihood of these edges and this level, with the prior of the background rate."""
    logit = _relieved(work, rows, level)
    if abs(logit) > MAX_COORDINATE:
        return -math.inf
    rate = quantile_at(logit)
    total, _ = sum_paths(work.nodes, channel, work.sums, rows, rate, False, work.random)
    return total + ticks * math.log1p(-rate) + math.log(logistic_density(logit))


@inline
def _settle(work: Collapsed, channel: int, count: int, level: float, tally: Floats) -> None:
    """Put the rows back on the network, and draw the channel's changes."""
    nodes, network, paths, held = work.nodes, work.network, work.paths, work.rows.held[:count]
    rate = network.background[channel, 1] = quantile_at(_relieved(work, held, level))
    for row in held:
        edge = work.rows.edge[row]
        network.present[edge] = True
        proposals.put_at(network, edge, place_in(work.rows, row))
        proposals.remember(
            network, work.memory, edge, work.changes[network.leader[edge]], work.random
        )
    remember_set(work, channel, held)
    _, last = sum_paths(nodes, channel, work.sums, held, rate, True, work.random)
    work.changes[channel] = write_path(nodes, channel, work.sums, last, paths)
    while last != NO_CHANGE:
        tally[nodes.in_lattice[nodes.first[channel, 0] + last]] += 1
        last = work.sums.before[last]
