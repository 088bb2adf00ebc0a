"""Proposals for one channel's leaders. Each fills `Rows.trial`, and leaves `Rows.held` alone."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from netcp_core.arrays import Floats, Indices
from netcp_core.collapsed import proposals
from netcp_core.collapsed.marginal import Sums, load_edge
from netcp_core.collapsed.nodes import Nodes
from netcp_core.jit import inline
from netcp_core.sampler.random import Random, below, uniform
from netcp_core.state.network import Network, Triple
from netcp_core.state.paths import Paths

REFUSED = -1
SPARE_ROWS = proposals.LARGEST_SET  # for the edges on trial


class Rows(NamedTuple):
    """The edge in each row of `Sums.effects`, and two orders of the rows.

    In each order the rows in use come first, and the first of those hold the required edges.
    """

    edge: Indices
    place: Floats
    log_proposed: Floats  # the log density of proposing it, over its prior's; NaN until needed
    relief: Floats  # about how far it lowers the logit of the background rate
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
    appeal: Floats  # by edge: its chance of being the one proposed for its follower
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
    rows.relief[row] = network.parameters[edge, 0] * min(share, 1.0)


@inline
def place_in(rows: Rows, row: int) -> Triple:
    return rows.place[row, 0], rows.place[row, 1], rows.place[row, 2]


@inline
def _log_gain(work: Collapsed, row: int, free: int, linked: int) -> float:
    """The log prior and proposal ratios of adding a row's edge to `free` that may be dropped."""
    rows, edge = work.rows, work.rows.edge[row]
    if math.isnan(rows.log_proposed[row]):
        ratio = proposals.over_prior(work.memory, work.network.max_delay, edge, place_in(rows, row))
        rows.log_proposed[row] = math.log(work.appeal[edge] * ratio)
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
    """Drop up to two of `count` edges and add up to two, since rivals seldom pay to hold at once.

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
        edge = proposals.pick_edge(work.appeal, first, stop, random)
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
