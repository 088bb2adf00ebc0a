"""Turning an edge round together with its change-points.

When two channels change within a tick or two of each other, the changes line up with whichever
direction the edge has, and then the other direction fits badly. In this move the two trade places:
the edge turns, and each takes the other's background and leaders. Their hazards fade from the old
to the new while both are redrawn, and the end is accepted by the work done along the way (Nilmeier
et al., 2011). The trade undoes itself and leaves the prior as it was, and the reverse move takes
the same steps backwards, so the posterior is unchanged.
"""

import math
from typing import NamedTuple

import numpy as np

from netcp_core.arrays import Floats, Indices
from netcp_core.impulses import kernels
from netcp_core.jit import step, view
from netcp_core.sampler.filter import Workspace
from netcp_core.sampler.graph_moves import Moves, channel_score
from netcp_core.sampler.lattice import Lattice
from netcp_core.sampler.path_update import update_path
from netcp_core.sampler.random import accepts, uniform
from netcp_core.state.network import NONE, Network, find_edge
from netcp_core.state.paths import Paths, change_at, changes_of, count_before

MAX_REVERSIBLE_DELAY = 4.0  # ticks; changes further apart than this cannot trade places
# The fade is slow at its ends, where a faint impulse already outweighs the background.
FADE_LOGITS = 4.0
ABSENT = -1.0
IN_STEP = 2  # ticks between changes that hold each other in place
LEAST_APPEAL = 0.03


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
def earned_rate(trade: Trade) -> float:
    """The chance of a try in a sweep. A try costs a dozen sweeps, so it has to keep succeeding.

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
        appeal = _appeal(network, paths, moves, edge)
        total += appeal
        if appeal > 0.0 and uniform(moves.random) * total <= appeal:
            chosen = edge
    return chosen


@step
def _log_pick_chance(network: Network, paths: Paths, moves: Moves, edge: int) -> float:
    total = 0.0
    for each in range(len(network.present)):
        total += _appeal(network, paths, moves, each)
    return math.log(_appeal(network, paths, moves, edge) / total)


@step
def _appeal(network: Network, paths: Paths, moves: Moves, edge: int) -> float:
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
    return LEAST_APPEAL + (in_step / changes) ** 2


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
