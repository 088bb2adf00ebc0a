"""Swapping the places of two channels that nearly always change together.

Which of two such twins leads, and which has the edges to the rest, is hardly in the data. But tight
delays pin every change to its neighbours', so no small step gets from one answer to the other. This
Metropolis move swaps all their edges and all the changes that they share. It undoes itself, and it
leaves the graph's prior as it was.
"""

import math

from netcp_core.jit import step, view
from netcp_core.sampler.graph_moves import Moves, channel_score
from netcp_core.sampler.lattice import Lattice, level
from netcp_core.sampler.random import accepts, uniform
from netcp_core.state.network import NONE, Network, find_edge
from netcp_core.state.particles import Particles
from netcp_core.state.paths import NEVER, Paths, change_at, changes_of, count_before

MAX_APART = 4  # ticks; changes further apart than this are not shared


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
        _swap(network, paths, moves, one, other)
        log_ratio += _log_posterior(lattice, network, paths, particles, moves, one, other)
        if not accepts(moves.random, log_ratio):
            _swap(network, paths, moves, one, other)


@step
def _swap(network: Network, paths: Paths, moves: Moves, one: int, other: int) -> None:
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
