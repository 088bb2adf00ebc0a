"""Which leader's change a change is due to.

Given a change at a tick, each cause takes its share of the hazard there. The shares are averaged
over draws of the graph and over when each leader last changed.
"""

from typing import NamedTuple

import numpy as np

from netcp_core.arrays import Floats, Indices
from netcp_core.impulses import kernels
from netcp_core.jit import lean_kernel, step
from netcp_core.state import NEVER, Network, quiet_hazard, total_weight
from netcp_core.window.store import LIKELY, Graphs, Store, network_of, oldest_tick

MAX_DRAWS = 32
MAX_TICKS = 16  # that a leader's last change is spread over


class Cause(NamedTuple):
    """One leader that may have caused a change. See `Window` for an example.

    Args:
        leader: the leader's row.
        probability: that the change happened and this leader's caused it.
        tick: about when the leader changed.
    """

    leader: int
    probability: float
    tick: int


class _Shares(NamedTuple):
    """By edge into the row and then by candidate for its leader's last change."""

    ticks: Indices
    chance: Floats
    hazard: Floats
    credit: Floats  # by edge alone, as are the rest
    strongest: Floats
    when: Indices


def find_causes(store: Store, graphs: Graphs, row: int, first: int, last: int) -> list[Cause]:
    leaders = graphs.edges.leader[graphs.edges.into[row] : graphs.edges.into[row + 1]]
    if leaders.size == 0:
        return []
    shape = leaders.size, MAX_TICKS
    by_tick = np.zeros(shape, np.int64), np.zeros(shape), np.zeros(shape)
    by_edge = np.zeros(leaders.size), np.zeros(leaders.size), np.zeros(leaders.size, np.int64)
    shares = _Shares(*by_tick, *by_edge)
    changes = _attribute(store, graphs, row, first, last, shares)
    credits = [credit / max(changes, 1.0) for credit in shares.credit.tolist()]
    causes = map(Cause, leaders.tolist(), credits, shares.when.tolist())
    return sorted((it for it in causes if it.probability > LIKELY), key=lambda it: -it.probability)


@lean_kernel
def _attribute(
    store: Store, graphs: Graphs, row: int, first: int, last: int, shares: _Shares
) -> float:
    """Returns the expected number of changes, which the leaders and the background share."""
    edges, changes = graphs.edges, 0.0
    oldest, length = oldest_tick(store, row), store.probability.shape[1]
    for tick in range(max(first, oldest), min(last + 1, store.paths.end[row])):
        if store.probability[row, tick % length] < LIKELY:
            continue
        changes += store.probability[row, tick % length]
        for slot in range(len(shares.credit)):
            leader = edges.leader[edges.into[row] + slot]
            _last_changes(store, leader, tick, shares.ticks[slot], shares.chance[slot])
            if edges.traits.ends_when_answered:
                _discount_answered(store, row, first, shares.ticks[slot], shares.chance[slot])
        probability = store.probability[row, tick % length]
        draws = min(len(graphs.present), MAX_DRAWS, 1 + int(2 * MAX_DRAWS * probability))
        for draw in range(draws):
            # Unlikely ticks take few draws, and each takes others.
            number = (draw * len(graphs.present) // draws + tick * 61) % len(graphs.present)
            _share(network_of(graphs, number), row, tick, probability / draws, shares)
    return changes


@step
def _last_changes(store: Store, row: int, before: int, ticks: Indices, chance: Floats) -> None:
    """Where the row last changed before a tick. Past the room there is, the least likely go."""
    for index in range(len(ticks)):
        ticks[index], chance[index] = NEVER, 0.0
    left, tick = 1.0, min(before - 1, store.last_likely[row])
    length = store.probability.shape[1]
    slot, least = tick % length, 0
    while left > LIKELY and tick >= oldest_tick(store, row):
        probability = min(store.probability[row, slot], left)
        if probability > max(LIKELY, chance[least]):
            ticks[least], chance[least], least = tick, probability, 0
            for index in range(len(ticks)):
                least = index if chance[index] < chance[least] else least
        left, tick, slot = left - probability, tick - 1, slot - 1 if slot else length - 1


@step
def _discount_answered(store: Store, row: int, first: int, ticks: Indices, chance: Floats) -> None:
    """An impulse is spent if the follower changed after it but before tick `first`."""
    for index in range(len(ticks)):
        answered = 0.0
        if chance[index] > 0.0:
            for tick in range(max(ticks[index], oldest_tick(store, row)), first):
                answered += store.probability[row, tick % store.probability.shape[1]]
        chance[index] *= max(1.0 - answered, 0.0)


@step
def _share(network: Network, row: int, tick: int, mass: float, shares: _Shares) -> None:
    total = background = quiet_hazard(network, row, total_weight(network, row))
    for slot in range(len(shares.credit)):
        edge = network.into[row] + slot
        for index in range(MAX_TICKS if network.present[edge] else 0):
            hazard, lag = 0.0, tick - shares.ticks[slot, index]
            if shares.chance[slot, index] > 0.0:
                hazard = kernels.edge_hazard(network, edge, lag)
            shares.hazard[slot, index] = hazard
            total += hazard * shares.chance[slot, index]
    for slot in range(len(shares.credit)):
        if not network.present[network.into[row] + slot]:
            continue
        others = total
        for index in range(MAX_TICKS):
            others -= shares.hazard[slot, index] * shares.chance[slot, index]
        for index in range(MAX_TICKS):
            hazard = shares.hazard[slot, index]
            credit = mass * shares.chance[slot, index] * hazard / (hazard + max(others, background))
            shares.credit[slot] += credit
            if credit > shares.strongest[slot]:
                shares.strongest[slot], shares.when[slot] = credit, shares.ticks[slot, index]
