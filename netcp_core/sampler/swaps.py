"""Two moves in which a pair of channels trade places, which no run of small steps would achieve.

`reverse_edge` turns an edge round together with its change-points. When two channels change within
a tick or two of each other, the changes line up with whichever direction the edge has, and then the
other direction fits badly. In this move the two trade places: the edge turns, and each takes the
other's background and leaders. Their hazards fade from the old to the new while both are redrawn,
and the end is accepted by the work done along the way (Nilmeier et al., 2011). The trade undoes
itself and leaves the prior as it was, and the reverse move takes the same steps backwards, so the
posterior is unchanged.

`swap_twins` swaps two channels that nearly always change together. Which of two such twins leads,
and which has the edges to the rest, is hardly in the data. But tight delays pin every change to its
neighbours', so no small step gets from one answer to the other. This Metropolis move swaps all
their edges and all the changes that they share. It undoes itself, and it leaves the graph's prior
as it was.
"""

import math
from typing import NamedTuple

import numpy as np

from netcp_core.arrays import Floats, Indices
from netcp_core.impulses import kernels
from netcp_core.jit import step, view
from netcp_core.sampler.filter import Workspace
from netcp_core.sampler.graph_moves import Moves, channel_score
from netcp_core.sampler.lattice import Lattice, level
from netcp_core.sampler.path_update import update_path
from netcp_core.sampler.random import accepts, uniform
from netcp_core.state import (
    NEVER,
    NONE,
    Network,
    Particles,
    Paths,
    change_at,
    changes_of,
    count_before,
    find_edge,
)

MAX_REVERSIBLE_DELAY = 4.0  # ticks; changes further apart than this cannot trade places
# The fade is slow at its ends, where a faint impulse already outweighs the background.
FADE_LOGITS = 4.0
ABSENT = -1.0
IN_STEP = 2  # ticks between changes that hold each other in place
LEAST_PICK_WEIGHT = 0.03

MAX_APART = 4  # ticks; changes further apart than this are not shared


class Trade(NamedTuple):
    """The two ends of a move. The first index is 0 for before it and 1 for after."""

    strength: Floats  # (2, edges), or ABSENT
    background: Floats  # (2, channels, 2)
    paths: Paths  # before
    record: Indices  # how many moves this chain has tried, and how many it accepted


def new_trade(network: Network, spare: Paths) -> Trade:
    ends = np.zeros((2, len(network.present))), np.stack([network.background] * 2)
    return Trade(*ends, spare, np.zeros(2, np.int64))


@step
def attempt_rate(trade: Trade) -> float:
    """The chance of a try in a sweep. It follows the acceptance rate: a try costs 12 sweeps.

    One success earns many tries, since it may have led into a minor mode that is as hard to leave.
    The record grows without end, so the rate settles, and that leaves the posterior as it is.
    """
    return max(0.005, 6.0 * (trade.record[1] + 0.2) / (trade.record[0] + 1.0))


@view
def reverse_edge(
    lattice: Lattice,
    network: Network,
    paths: Paths,
    work: Workspace,
    moves: Moves,
    trade: Trade,
    stages: int,
) -> None:
    """Try one edge at random."""
    edge, channels = _pick_edge(network, paths, moves), len(network.background)
    if edge == NONE:
        return
    log_ratio = -_log_pick_chance(network, paths, moves, edge)
    pair = network.leader[edge], network.follower[edge]
    _propose(network, moves, trade, edge)
    for channel in pair:
        copy_channel(paths, trade.paths, channel, channels)
    for stage in range(1, stages + 1):
        logit = FADE_LOGITS * (2.0 * stage / stages - 1.0)
        progress = 0.5 + 0.5 * math.tanh(0.5 * logit) / math.tanh(0.5 * FADE_LOGITS)
        for channel in pair:
            log_ratio -= channel_score(network, paths, channel, moves)
            _blend(network, trade, channel, min(progress, 1.0))
            log_ratio += channel_score(network, paths, channel, moves)
        # The reverse move has the pair the other way round, and so redraws in the opposite order.
        for channel in pair:
            for series in range(channel, len(paths.count) if stage < stages else 0, channels):
                update_path(lattice, series, network, paths, series, work, False)
    for channel in pair:
        _settle(network, trade, channel, 1)
    log_ratio += _log_pick_chance(network, paths, moves, moves.reverse[edge])
    accepted = accepts(moves.random, log_ratio)
    trade.record[0] += 1
    trade.record[1] += accepted
    if not accepted:
        for channel in pair:
            _settle(network, trade, channel, 0)
            copy_channel(trade.paths, paths, channel, channels)


@step
def _pick_edge(network: Network, paths: Paths, moves: Moves) -> int:
    chosen, total = NONE, 0.0
    for edge in range(len(network.present)):
        pick_chance = _pick_weight(network, paths, moves, edge)
        total += pick_chance
        if pick_chance > 0.0 and uniform(moves.random) * total <= pick_chance:
            chosen = edge
    return chosen


@step
def _log_pick_chance(network: Network, paths: Paths, moves: Moves, edge: int) -> float:
    total = 0.0
    for each in range(len(network.present)):
        total += _pick_weight(network, paths, moves, each)
    return math.log(_pick_weight(network, paths, moves, edge) / total)


@step
def _pick_weight(network: Network, paths: Paths, moves: Moves, edge: int) -> float:
    """An edge's weight in the choice. Only one whose channels change in step needs this move."""
    if not network.present[edge] or moves.reverse[edge] == NONE or moves.required[edge]:
        return 0.0
    if kernels.usual_lag(network, network.parameters[edge, 1]) > MAX_REVERSIBLE_DELAY:
        return 0.0
    in_step, changes = 0, 1
    for base in range(0, len(paths.count), len(network.background)):
        causes = changes_of(paths, base + network.leader[edge])
        for change in changes_of(paths, base + network.follower[edge]):
            in_step += change - change_at(causes, count_before(causes, change) - 1) <= IN_STEP
            changes += 1
    return LEAST_PICK_WEIGHT + (in_step / changes) ** 2


@step
def _propose(network: Network, moves: Moves, trade: Trade, turned: int) -> None:
    """Fill both ends of `trade`, for the two channels that the edge `turned` joins."""
    one, other = network.leader[turned], network.follower[turned]
    for channel in (one, other):
        for edge in range(network.into[channel], network.into[channel + 1]):
            held = network.parameters[edge, 0] if network.present[edge] else ABSENT
            trade.strength[0, edge] = trade.strength[1, edge] = held
        for which in range(2):
            value = network.background[channel, which]
            trade.background[0, channel, which] = value
            trade.background[1, one + other - channel, which] = value
    _swap(network, trade, turned, moves.reverse[turned])
    for edge in range(network.into[one], network.into[one + 1]):
        twin = find_edge(network, network.leader[edge], other)
        if twin == NONE:
            continue
        backs = moves.reverse[edge], moves.reverse[twin]
        free = not (moves.required[edge] or moves.required[twin]) and min(backs) != NONE
        if free and not (network.present[backs[0]] or network.present[backs[1]]):
            _swap(network, trade, edge, twin)


@step
def _swap(network: Network, trade: Trade, edge: int, twin: int) -> None:
    """The two edges trade strengths, and one that was absent takes the other's timing."""
    before, after = trade.strength[0], trade.strength[1]
    after[edge], after[twin] = before[twin], before[edge]
    if network.present[edge] != network.present[twin]:
        source, target = (edge, twin) if network.present[edge] else (twin, edge)
        for which in range(1, 3):
            network.parameters[target, which] = network.parameters[source, which]


@step
def _blend(network: Network, trade: Trade, channel: int, progress: float) -> None:
    """Give a channel a hazard that is this far along from the old to the new."""
    edges = range(network.into[channel], network.into[channel + 1])
    for edge in edges:
        network.present[edge] = max(trade.strength[0, edge], trade.strength[1, edge]) != ABSENT
        network.parameters[edge, 0] = 0.0
    weight, quiet = 0.0, 0.0
    for end in range(2):
        total = own = trade.background[end, channel, 0]
        for edge in edges:
            total += max(trade.strength[end, edge], 0.0)
        part = progress if end == 1 else 1.0 - progress
        scale = part / total if network.traits.weighted else part
        for edge in edges:
            network.parameters[edge, 0] += scale * max(trade.strength[end, edge], 0.0)
        weight += scale * own
        quiet += scale * own * trade.background[end, channel, 1]
    network.background[channel, 0], network.background[channel, 1] = weight, quiet / weight


@step
def _settle(network: Network, trade: Trade, channel: int, end: int) -> None:
    for edge in range(network.into[channel], network.into[channel + 1]):
        network.present[edge] = trade.strength[end, edge] != ABSENT
        network.parameters[edge, 0] = max(trade.strength[end, edge], 0.0)
    for which in range(2):
        network.background[channel, which] = trade.background[end, channel, which]


@step
def copy_channel(source: Paths, target: Paths, channel: int, channels: int) -> None:
    for series in range(channel, len(source.count), channels):
        target.count[series] = source.count[series]
        for index in range(source.start[series], source.start[series] + source.count[series]):
            target.ticks[index] = source.ticks[index]


@view
def swap_twins(
    lattice: Lattice, network: Network, paths: Paths, particles: Particles, moves: Moves
) -> None:
    """Try half of the candidate pairs."""
    for edge in range(len(network.present)):
        one, other = network.leader[edge], network.follower[edge]
        if edge > find_edge(network, other, one) or uniform(moves.random) < 0.5:
            continue
        if not (
            _shared(network, paths, one, other, False) and _edges(network, moves, one, other, False)
        ):
            continue
        log_ratio = -_log_posterior(lattice, network, paths, particles, moves, one, other)
        _try_twins(network, paths, moves, one, other)
        log_ratio += _log_posterior(lattice, network, paths, particles, moves, one, other)
        if not accepts(moves.random, log_ratio):
            _try_twins(network, paths, moves, one, other)


@step
def _try_twins(network: Network, paths: Paths, moves: Moves, one: int, other: int) -> None:
    _shared(network, paths, one, other, True)
    _edges(network, moves, one, other, True)
    background = network.background
    for which in range(2):
        background[one, which], background[other, which] = (
            background[other, which],
            background[one, which],
        )


@step
def _shared(network: Network, paths: Paths, one: int, other: int, swap: bool) -> bool:
    """Whether most of the two channels' changes are shared. With `swap`, those trade ticks.

    A shared pair has no third change near it, so the same pairs are found after a swap.
    """
    shared, total = 0, 0
    for base in range(0, len(paths.count), len(network.background)):
        firsts, seconds = changes_of(paths, base + one), changes_of(paths, base + other)
        total, j = total + len(firsts) + len(seconds), 0
        for i in range(len(firsts)):
            while change_at(seconds, j) < firsts[i] - MAX_APART:
                j += 1
            early, late = (
                min(firsts[i], change_at(seconds, j)),
                max(firsts[i], change_at(seconds, j)),
            )
            before = max(change_at(firsts, i - 1), change_at(seconds, j - 1))
            after = min(change_at(firsts, i + 1), change_at(seconds, j + 1))
            if late - early <= MAX_APART < min(early - before, after - late):
                shared += 2
                if swap:
                    firsts[i], seconds[j] = seconds[j], firsts[i]
    return 2 * shared > total


@step
def _edges(network: Network, moves: Moves, one: int, other: int, swap: bool) -> bool:
    """Whether each edge of either channel has its like on the other. With `swap`, they trade."""
    for channel in (one, other):
        incoming = network.into[channel + 1] - network.into[channel]
        for index in range(incoming + network.out[channel + 1] - network.out[channel]):
            edge = network.into[channel] + index
            if index >= incoming:
                edge = network.out_edges[network.out[channel] + index - incoming]
            leader, follower = network.leader[edge], network.follower[edge]
            between = leader + follower == one + other
            if between or index >= incoming:
                leader = one + other - leader
            if between or index < incoming:
                follower = one + other - follower
            twin = find_edge(network, leader, follower)
            alike = twin != NONE and not (moves.required[edge] or moves.required[twin])
            alike = alike and (moves.reverse[edge] == NONE) == (moves.reverse[twin] == NONE)
            if network.present[edge] and not alike:
                return False
            if swap and alike and channel == one and not (between and index >= incoming):
                network.present[edge], network.present[twin] = (
                    network.present[twin],
                    network.present[edge],
                )
                mine, theirs = network.parameters[edge], network.parameters[twin]
                for which in range(3):
                    mine[which], theirs[which] = theirs[which], mine[which]
    return True


@step
def _log_posterior(
    lattice: Lattice,
    network: Network,
    paths: Paths,
    particles: Particles,
    moves: Moves,
    one: int,
    other: int,
) -> float:
    """All the terms that a swap of the two can change."""
    total = 0.0
    for channel in (one, other):
        for series in range(channel, len(paths.count), len(network.background)):
            total += _log_fit(lattice, paths, particles, series)
    if total == -math.inf:
        return total
    for channel in (one, other):
        total += channel_score(network, paths, channel, moves)
        for edge in network.out_edges[network.out[channel] : network.out[channel + 1]]:
            follower = network.follower[edge]
            if network.present[edge] and follower != one and follower != other:
                twin = find_edge(network, one + other - channel, follower)
                if channel == one or not network.present[twin]:
                    total += channel_score(network, paths, follower, moves)
    return total


@step
def _log_fit(lattice: Lattice, paths: Paths, particles: Particles, series: int) -> float:
    """The log likelihood of a series' changes, but for a term in their number."""
    root, terminal = lattice.roots[series], lattice.roots[series + 1] - 1
    total, start, previous = 0.0, root, NEVER
    for change in changes_of(paths, series):
        node = root + count_before(lattice.tick[root:terminal], change)
        if lattice.tick[node] != change or node == terminal or change - previous < lattice.min_gap:
            return -math.inf
        total += math.log(level(lattice, start, node, particles.statistics) * lattice.odds[node])
        start, previous = node, change
    return total + math.log(level(lattice, start, terminal, particles.statistics))
