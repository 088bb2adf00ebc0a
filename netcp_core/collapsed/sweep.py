"""A sweep: for each channel in turn, its leaders and background rate, and then its changes.

`hand_over` passes the channel from one leader to another, with the leaders' changes summed out. A
leader's doubtful onsets line up with its follower's too, and so a rival that is just as good looks
worse. Here the old edge goes while its leader's path is summed over and then redrawn, and the new
one comes in the same way. The reverse move takes the same two steps backwards. Either edge may be
missing, which makes a death or a birth.
"""

import math

import numpy as np

from netcp_core.arrays import Floats, Indices
from netcp_core.collapsed import proposals
from netcp_core.collapsed.marginal import (
    NO_CHANGE,
    Nodes,
    load_edge,
    new_sums,
    sum_paths,
    weight_by_edge,
    weight_by_followers,
    write_path,
)
from netcp_core.collapsed.moves import (
    REFUSED,
    SPARE_ROWS,
    Collapsed,
    jump,
    load_row,
    new_rows,
    place_in,
    remember_set,
    trade,
    walk,
)
from netcp_core.jit import inline, lean_kernel, step
from netcp_core.sampler.chain import Chain, Tally
from netcp_core.sampler.graph_moves import Moves, channel_score
from netcp_core.sampler.lattice import Lattice
from netcp_core.sampler.random import accepts, below, logistic, uniform
from netcp_core.sampler.swaps import copy_channel, swap_twins
from netcp_core.state import (
    MAX_COORDINATE,
    NONE,
    Paths,
    coordinate_of,
    logistic_density,
    quantile_at,
)

WALK_SHARE, JUMP_SHARE = 0.25, 0.15  # of the moves; the rest are trades

BIRTH_SHARE = 0.1  # and as many are deaths
COPY_SHARE = 0.3  # in which the new edge is like the old one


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
        pick_chance=np.zeros(len(network.leader)),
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
            weight_by_followers(work.nodes, network, work.paths, channel, work.sums)
            fixed, count, level = _take_edges(work, channel)
            linked -= count - fixed
            count, level = _redraw(work, channel, fixed, count, level, linked, moves, power)
            linked += count - fixed
            _put_back(work, channel, count, level, tally.changes)
            if moves > 0:
                linked += hand_over(work, chain.moves, chain.trade.paths, channel, linked, power)
        if sweep < len(tally.edges):
            for edge in range(len(network.present)):
                tally.edges[sweep, edge] = network.present[edge]
            for channel in range(len(network.background)):
                tally.counts[sweep, channel] = work.changes[channel]


@inline
def _take_edges(work: Collapsed, channel: int) -> tuple[int, int, float]:
    """Take a channel's edges off the network and into rows.

    Returns how many are required, how many there are, and its *level*: the logit of its background
    rate before their offsets. Moves keep the level, so the rate falls as edges explain changes.
    """
    network, order = work.network, work.rows.held
    fixed, count, level = 0, 0, coordinate_of(network.background[channel, 1])
    first, stop = network.into[channel], network.into[channel + 1]
    proposals.set_pick_chances(work.memory, first, stop, work.pick_chance)
    for row in range(len(order)):
        order[row] = row
    for edge in range(first, stop):
        if network.present[edge]:
            load_row(work, count, edge, proposals.place_of(network, edge))
            level += work.rows.rate_offset[count]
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
def _rate_logit(work: Collapsed, rows: Indices, level: float) -> float:
    for row in rows:
        level -= work.rows.rate_offset[row]
    return level


@inline
def _score(work: Collapsed, channel: int, rows: Indices, level: float, ticks: int) -> float:
    """The log likelihood of these edges and this level, with the prior of the background rate."""
    logit = _rate_logit(work, rows, level)
    if abs(logit) > MAX_COORDINATE:
        return -math.inf
    rate = quantile_at(logit)
    total, _ = sum_paths(work.nodes, channel, work.sums, rows, rate, False, work.random)
    return total + ticks * math.log1p(-rate) + math.log(logistic_density(logit))


@inline
def _put_back(work: Collapsed, channel: int, count: int, level: float, tally: Floats) -> None:
    """Put the rows back on the network, and draw the channel's changes."""
    nodes, network, paths, held = work.nodes, work.network, work.paths, work.rows.held[:count]
    rate = network.background[channel, 1] = quantile_at(_rate_logit(work, held, level))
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


@inline
def hand_over(
    work: Collapsed, moves: Moves, spare: Paths, channel: int, linked: int, power: float
) -> int:
    """Try it on one of the channel's edges. Returns the change in their number."""
    network, paths, channels = work.network, work.paths, len(work.changes)
    old, new, log_ratio = _choose(work, channel, linked)
    if old == new:
        return 0
    rate, gain, last, changes = network.background[channel, 1], 0.0, 0, 0
    if old != NONE:
        copy_channel(paths, spare, network.leader[old], channels)
        network.present[old] = False
        log_gain, changes = _edge_log_ratio(work, old, True)
        gain -= log_gain
    gain += _shift_rate(work, moves, channel, _rate_offset(work, old) - _rate_offset(work, new))
    if new != NONE:
        log_gain, last = _edge_log_ratio(work, new, False)
        gain += log_gain
    if not accepts(work.random, power * gain + log_ratio):
        network.background[channel, 1] = rate
        if old != NONE:
            network.present[old] = True
            copy_channel(spare, paths, network.leader[old], channels)
        return 0
    if old != NONE:
        work.changes[network.leader[old]] = changes
    if new != NONE:
        leader, network.present[new] = network.leader[new], True
        work.changes[leader] = write_path(work.nodes, leader, work.sums, last, paths)
    return int(new != NONE) - int(old != NONE)


@inline
def _choose(work: Collapsed, channel: int, linked: int) -> tuple[int, int, float]:
    """The edge to go and the one to come, with their log prior and proposal ratios.

    They are the same if there is nothing to try.
    """
    network, random, longest = work.network, work.random, work.network.max_delay
    first, stop = network.into[channel], network.into[channel + 1]
    old, new, free, log_ratio, kind = NONE, NONE, 0, 0.0, uniform(random)
    for edge in range(first, stop):
        if network.present[edge] and not work.required[edge]:
            free += 1
            old = edge if below(random, free) == 0 else old
    if first == stop or (old == NONE and kind >= BIRTH_SHARE):
        return NONE, NONE, 0.0
    if BIRTH_SHARE <= kind < BIRTH_SHARE + COPY_SHARE:
        return _copy(work, old, first + below(random, stop - first))
    if kind < BIRTH_SHARE:
        old = NONE
    else:
        ratio = proposals.over_prior(work.memory, longest, old, proposals.place_of(network, old))
        free, linked = free - 1, linked - 1
        log_ratio -= work.log_link_odds[linked] - math.log(
            (free + 1) * work.pick_chance[old] * ratio
        )
    if kind < 1.0 - BIRTH_SHARE:
        new = proposals.pick_edge(work.pick_chance, first, stop, random)
        place = proposals.pick_place(work.memory, longest, new, random)
        if network.present[new] or proposals.prior_density(longest, place) == 0.0:
            return NONE, NONE, 0.0
        proposals.put_at(network, new, place)
        ratio = proposals.over_prior(work.memory, longest, new, place)
        log_ratio += work.log_link_odds[linked] - math.log(
            (free + 1) * work.pick_chance[new] * ratio
        )
    return old, new, log_ratio


@inline
def _copy(work: Collapsed, old: int, new: int) -> tuple[int, int, float]:
    """Give `new` the parameters of `old`, but for the difference in their first guesses' delays."""
    network, guesses = work.network, work.memory.guesses[:, 0]
    follow, log_delay, spread = before = proposals.place_of(network, old)
    shift = math.exp(guesses[new, 1]) - math.exp(guesses[old, 1]) + 0.3 * logistic(work.random)
    place = follow, math.log(max(math.exp(log_delay) + shift, 1e-9)), spread
    density = proposals.prior_density(network.max_delay, place)
    if network.present[new] or density == 0.0:
        return NONE, NONE, 0.0
    proposals.put_at(network, new, place)
    ratio = density / proposals.prior_density(network.max_delay, before)
    return old, new, math.log(ratio) + log_delay - place[1]  # The step was in ticks, and not logs.


@step
def _edge_log_ratio(work: Collapsed, edge: int, is_going: bool) -> tuple[float, int]:
    """The log likelihood ratio for an absent edge, with its leader's changes summed out.

    If it is going, its leader is redrawn without it, and the second number counts those changes.
    Otherwise that is a draw with the edge, for `write_path`.
    """
    nodes, network, paths, sums = work.nodes, work.network, work.paths, work.sums
    leader, rows, count = network.leader[edge], work.rows.trial, 0
    weight_by_followers(nodes, network, paths, leader, sums)
    for own in range(network.into[leader], network.into[leader + 1]):
        if network.present[own]:
            load_edge(nodes, network, paths, own, sums, count)
            rows[count], count = count, count + 1
    rate = network.background[leader, 1]
    without, last = sum_paths(nodes, leader, sums, rows[:count], rate, is_going, work.random)
    changes = write_path(nodes, leader, sums, last, paths) if is_going else 0
    weight_by_edge(nodes, network, paths, edge, sums)
    having, last = sum_paths(nodes, leader, sums, rows[:count], rate, not is_going, work.random)
    return having - without, changes if is_going else last


@inline
def _rate_offset(work: Collapsed, edge: int) -> float:
    """As `Rows.rate_offset`, but it must not depend on the leader's changes."""
    network, onsets = work.network, work.nodes.onsets
    if edge == NONE:
        return 0.0
    share = onsets[network.leader[edge]] / onsets[network.follower[edge]]
    return network.parameters[edge, 0] * min(share, 1.0)


@inline
def _shift_rate(work: Collapsed, moves: Moves, channel: int, shift: float) -> float:
    """Move the logit of a channel's background rate, and return the rise in its log posterior."""
    network = work.network
    logit = coordinate_of(network.background[channel, 1])
    if abs(logit + shift) > MAX_COORDINATE:
        return -math.inf
    rise = math.log(logistic_density(logit + shift) / logistic_density(logit))
    rise -= channel_score(network, work.paths, channel, moves)
    network.background[channel, 1] = quantile_at(logit + shift)
    return rise + channel_score(network, work.paths, channel, moves)
