"""Passing a follower from one leader to another, with the leaders' changes summed out.

A leader's doubtful onsets line up with its follower's too, and so a rival that is just as good
looks worse. Here the old edge goes while its leader's path is summed over and then redrawn, and the
new one comes in the same way. The reverse move takes the same two steps backwards. Either edge may
be missing, which makes a death or a birth.
"""

import math

from netcp_core.collapsed import proposals
from netcp_core.collapsed.marginal import (
    heed_edge,
    heed_followers,
    load_edge,
    sum_paths,
    write_path,
)
from netcp_core.collapsed.moves import Collapsed
from netcp_core.jit import inline, step
from netcp_core.sampler.graph_moves import Moves, channel_score
from netcp_core.sampler.random import accepts, below, logistic, uniform
from netcp_core.sampler.reversal import copy_channel
from netcp_core.state.coordinates import (
    MAX_COORDINATE,
    coordinate_of,
    logistic_density,
    quantile_at,
)
from netcp_core.state.network import NONE
from netcp_core.state.paths import Paths

BIRTH_SHARE = 0.1  # and as many are deaths
COPY_SHARE = 0.3  # in which the new edge is like the old one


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
        worth, changes = _worth(work, old, True)
        gain -= worth
    gain += _shift_rate(work, moves, channel, _relief(work, old) - _relief(work, new))
    if new != NONE:
        worth, last = _worth(work, new, False)
        gain += worth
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
        log_ratio -= work.log_link_odds[linked] - math.log((free + 1) * work.appeal[old] * ratio)
    if kind < 1.0 - BIRTH_SHARE:
        new = proposals.pick_edge(work.appeal, first, stop, random)
        place = proposals.pick_place(work.memory, longest, new, random)
        if network.present[new] or proposals.prior_density(longest, place) == 0.0:
            return NONE, NONE, 0.0
        proposals.put_at(network, new, place)
        ratio = proposals.over_prior(work.memory, longest, new, place)
        log_ratio += work.log_link_odds[linked] - math.log((free + 1) * work.appeal[new] * ratio)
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
def _worth(work: Collapsed, edge: int, is_going: bool) -> tuple[float, int]:
    """The log likelihood ratio for an absent edge, with its leader's changes summed out.

    If it is going, its leader is redrawn without it, and the second number counts those changes.
    Otherwise that is a draw with the edge, for `write_path`.
    """
    nodes, network, paths, sums = work.nodes, work.network, work.paths, work.sums
    leader, rows, count = network.leader[edge], work.rows.trial, 0
    heed_followers(nodes, network, paths, leader, sums)
    for own in range(network.into[leader], network.into[leader + 1]):
        if network.present[own]:
            load_edge(nodes, network, paths, own, sums, count)
            rows[count], count = count, count + 1
    rate = network.background[leader, 1]
    without, last = sum_paths(nodes, leader, sums, rows[:count], rate, is_going, work.random)
    changes = write_path(nodes, leader, sums, last, paths) if is_going else 0
    heed_edge(nodes, network, paths, edge, sums)
    having, last = sum_paths(nodes, leader, sums, rows[:count], rate, not is_going, work.random)
    return having - without, changes if is_going else last


@inline
def _relief(work: Collapsed, edge: int) -> float:
    """As `Rows.relief`, but it must not depend on the leader's changes."""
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
