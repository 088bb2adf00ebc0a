"""The likelihood of one channel's leaders, summed over all the paths that the channel could take.

A path is weighed against the one with no change at all, in which every impulse goes unanswered.
Each change then adds a factor that depends only on the change before it, and only if that is within
`max_delay`. So one pass over the nodes sums all paths, with the older changes pooled in one number.

The nodes are the ticks at which a channel may change, with all its recordings laid end to end.
"""

import math
from typing import NamedTuple

import numpy as np

from netcp_core.arrays import Floats, Indices
from netcp_core.impulses.delayed import curve_of, hazard_without
from netcp_core.jit import inline, step
from netcp_core.sampler.lattice import Lattice
from netcp_core.sampler.random import Random, uniform
from netcp_core.state import Network, Paths, change_at, changes_of, multiply

MOST_PAIRS = 64  # for each node; denser evidence is left to the particle filter

NO_CHANGE = -1
# What an edge does to a change at a node: the ticks since its leader changed, or 0 if that impulse
# is over; the chance that the impulse causes the change; one over the chance that it would have
# gone unanswered from then on; and the same for a change of the leader's in the node's own tick.
_LAG, _HAZARD, _SPARED, _SAME_TICK = range(4)


class Nodes(NamedTuple):
    """Channel c has the nodes from `first[c, 0]` to `first[c, -1]`.

    A change at node n may follow one at any node before `able[n]`. Those from `near[n]` on are
    recent enough for it to matter which, and the weight of each such pair has a place of its own.
    """

    first: Indices  # (channels, recordings + 1)
    tick: Indices  # within its recording
    in_lattice: Indices
    odds: Floats
    near: Indices
    able: Indices
    pairs: Indices  # how many pairs end before each node, and then how many there are
    onsets: Floats  # by channel: about how many separate onsets it may have


def lay_out(lattice: Lattice, channels: int, max_delay: int) -> Nodes | None:
    """None if the nodes are too dense."""
    sizes = np.diff(lattice.roots).reshape(-1, channels).T - 2  # less a root and a terminal
    ends = np.cumsum(sizes).reshape(sizes.shape)
    first = np.column_stack([ends - sizes, ends[:, -1]])
    starts = lattice.roots[:-1].reshape(-1, channels).T + 1
    series = np.repeat(np.arange(sizes.size), sizes.ravel())
    in_lattice = np.arange(series.size) + (starts - first[:, :-1]).ravel()[series]
    tick, reach = lattice.tick[in_lattice], max(max_delay, lattice.min_gap - 1)
    apart = tick + series * (int(lattice.tick.max()) + reach + 1)
    near = np.searchsorted(apart, apart - reach)
    able = np.searchsorted(apart, apart - lattice.min_gap, side="right")
    pairs = np.append(0, np.cumsum(able - near))
    if pairs[-1] > MOST_PAIRS * tick.size:
        return None
    is_new = np.diff(apart, prepend=-lattice.min_gap) >= lattice.min_gap
    onsets = np.bincount(series // sizes.shape[1], is_new, minlength=channels) + np.ones(channels)
    return Nodes(first, tick, in_lattice, lattice.odds[in_lattice], near, able, pairs, onsets)


class Curve(NamedTuple):
    """By lag, from 0 to `max_delay`."""

    unanswered: Floats  # the chance that an impulse has caused no change yet
    hazard: Floats
    log_lag: Floats  # of the lag and a half


def new_curve(max_delay: int) -> Curve:
    lags = np.arange(max_delay + 1)
    return Curve(np.ones(lags.size), np.zeros(lags.size), np.log(lags + 0.5))


@inline
def _exp(power: float) -> float:
    """To 12 digits, for powers within 40 of 0. Those beyond are brought to that."""
    small = min(max(power, -40.0), 40.0) / 256.0
    value = 1.0
    for order in range(9, 0, -1):
        value = 1.0 + value * small * (1.0 / order)
    for _ in range(8):
        value *= value
    return value


@step
def trace_curve(network: Network, edge: int, curve: Curve) -> None:
    """All lags at once. A loop without calls vectorises, and is ten times quicker."""
    follow, height, delay, steepness, max_delay = curve_of(network, edge)
    unanswered, hazard, log_lag = curve.unanswered[1:], curve.hazard[1:], curve.log_lag[1:]
    log_delay, before = math.log(delay), curve.unanswered
    for lag in range(len(unanswered)):
        unanswered[lag] = 1.0 - height / (1.0 + _exp(steepness * (log_delay - log_lag[lag])))
    curve.unanswered[max_delay] = 1.0 - follow
    for lag in range(len(hazard)):
        hazard[lag] = max(1.0 - unanswered[lag] / before[lag], 0.0)


@inline
def unanswered_at(curve: Curve, lag: int) -> float:
    return curve.unanswered[np.uint64(min(lag, len(curve.unanswered) - 1))]


class Sums(NamedTuple):
    """Working memory for one channel, whose nodes and pairs are counted from its first."""

    effects: Floats  # (rows, 4, nodes): a row for each edge in use or on trial
    log_unanswered: Floats  # by row: the log chance that the edge is never answered
    follower_factor: Floats  # by node: what a change there multiplies the followers' likelihood by
    cut_factor: Floats  # by pair: the same, when the pair's second change cuts it short
    weight: Floats  # by node: of all paths up to a change there
    before: Indices  # by node: a draw of the change before it
    arrival: Floats  # (3, nodes): the hazard, factor and longest lag of all the edges together
    curve: Curve


def new_sums(nodes: Nodes, rows: int, max_delay: int) -> Sums:
    ends = nodes.first[:, [0, -1]]
    size, pairs = int(np.diff(ends).max()), int(np.diff(nodes.pairs[ends]).max())
    return Sums(
        effects=np.empty((rows, 4, size)),  # most rows are never touched, and cost no memory
        log_unanswered=np.zeros(rows),
        follower_factor=np.zeros(size),
        cut_factor=np.zeros(pairs),
        weight=np.zeros(size),
        before=np.zeros(size, np.int64),
        arrival=np.zeros((3, size)),
        curve=new_curve(max_delay),
    )


@inline
def _fill(values: Floats, value: float) -> None:
    for index in range(len(values)):
        values[index] = value


@step
def weight_by_followers(
    nodes: Nodes, network: Network, paths: Paths, channel: int, sums: Sums
) -> None:
    """Fill `follower_factor` and `cut_factor`, which do not depend on the channel's own leaders."""
    origin, stop = nodes.first[channel, 0], nodes.first[channel, -1]
    _fill(sums.follower_factor[: stop - origin], 1.0)
    _fill(sums.cut_factor[: nodes.pairs[stop] - nodes.pairs[origin]], 1.0)
    for edge in network.out_edges[network.out[channel] : network.out[channel + 1]]:
        if network.present[edge]:
            weight_by_edge(nodes, network, paths, edge, sums)


@step
def weight_by_edge(nodes: Nodes, network: Network, paths: Paths, edge: int, sums: Sums) -> None:
    """Add one follower to `follower_factor` and `cut_factor`."""
    first = nodes.first[network.leader[edge]]
    trace_curve(network, edge, sums.curve)
    for recording in range(len(first) - 1):
        if first[recording] < first[recording + 1]:
            _weight_by_follower(nodes, network, paths, edge, recording, sums)


@inline
def _weight_by_follower(
    nodes: Nodes, network: Network, paths: Paths, edge: int, recording: int, sums: Sums
) -> None:
    channel, curve = network.leader[edge], sums.curve
    series = recording * len(network.background) + network.follower[edge]
    answers, last_tick = changes_of(paths, series), paths.end[series] - 1
    origin, first = nodes.first[channel, 0], nodes.first[channel, recording]
    index, known, otherwise, pair = 0, -1, 1.0, nodes.pairs[first] - nodes.pairs[origin]
    ticks, wholes, lags = nodes.tick[origin:], sums.weight, sums.before  # as scratch
    for at in range(first - origin, nodes.first[channel, recording + 1] - origin):
        while change_at(answers, index) < ticks[at]:
            index += 1
        lag = min(change_at(answers, index), last_tick) - ticks[at]
        whole = unanswered_at(curve, lag)
        if 0 < lag <= network.max_delay and index < len(answers):
            if known != index:
                known, otherwise = index, hazard_without(network, paths, series, edge, index)
            whole += max(unanswered_at(curve, lag - 1) - whole, 0.0) / otherwise
        sums.follower_factor[at] *= whole
        wholes[at], lags[at] = whole, lag
        for earlier in range(nodes.near[origin + at] - origin, nodes.able[origin + at] - origin):
            before = np.uint64(earlier)
            gap = ticks[at] - ticks[before]
            cut_short = unanswered_at(curve, gap)
            sums.cut_factor[np.uint64(pair)] *= wholes[before] if lags[before] <= gap else cut_short
            pair += 1


@step
def load_edge(
    nodes: Nodes, network: Network, paths: Paths, edge: int, sums: Sums, row: int
) -> None:
    """Fill a row of `effects` and `log_unanswered` for an edge, whether or not it is present."""
    channel, curve, effects = network.follower[edge], sums.curve, sums.effects[row]
    origin, result, product = nodes.first[channel, 0], 0.0, 1.0
    ticks = nodes.tick[origin : nodes.first[channel, -1]]
    trace_curve(network, edge, curve)
    for effect in range(4):
        _fill(effects[effect, : len(ticks)], 0.0 if effect in (_LAG, _HAZARD) else 1.0)
    for recording in range(nodes.first.shape[1] - 1):
        series = recording * len(network.background) + network.leader[edge]
        causes, last_tick = changes_of(paths, series), paths.end[series] - 1
        first = at = nodes.first[channel, recording] - origin
        stop = nodes.first[channel, recording + 1] - origin
        for index in range(len(causes)):
            cause = causes[index]
            span = min(change_at(causes, index + 1), last_tick, cause + network.max_delay) - cause
            result, product = multiply(result, product, curve.unanswered[span])
            inverse = 1.0 / curve.unanswered[span]
            while at < stop and ticks[at] <= cause:
                at += 1
            if at > first and ticks[at - 1] == cause:
                effects[_SAME_TICK, at - 1] = inverse
            while at < stop and ticks[at] - cause <= span:
                lag = ticks[at] - cause
                effects[_LAG, at], effects[_HAZARD, at] = lag, curve.hazard[lag]
                effects[_SPARED, at] = curve.unanswered[lag - 1] * inverse
                at += 1
    sums.log_unanswered[row] = result + math.log(product)


@inline
def _arrival(
    effects: Floats, rows: Indices, at: int, rate: float, gap: float
) -> tuple[float, float]:
    """The factor of a change `gap` ticks after the last, and the gap at which it next differs."""
    hazard, factor, longest = rate, 1.0, 0.0
    for row in rows:
        factor *= effects[row, _SAME_TICK, at]
        if effects[row, _LAG, at] < gap:
            hazard += effects[row, _HAZARD, at] * (1.0 - hazard)
            factor *= effects[row, _SPARED, at]
            longest = max(longest, effects[row, _LAG, at])
    return factor * hazard, longest


@step
def sum_paths(
    nodes: Nodes, channel: int, sums: Sums, rows: Indices, rate: float, draw: bool, random: Random
) -> tuple[float, int]:
    """The log of the sum, but for the background's quiet ticks, under the edges in `rows`.

    With `draw`, also one path: its last node, counted from the channel's first, or NO_CHANGE. The
    others follow from `sums.before`.
    """
    origin, stop = nodes.first[channel, 0], nodes.first[channel, -1]
    size, total = stop - origin, _combine(sums, rows, stop - origin, rate)
    hazards, factors, lags = sums.arrival[0], sums.arrival[1], sums.arrival[2]
    ticks, near, able = nodes.tick[origin:], nodes.near[origin:], nodes.able[origin:]
    odds, weight, busy = nodes.odds[origin:], sums.weight, 1.0 / (1.0 - rate)
    # An unsigned index needs no test for wrapping round.
    old, oldest, chosen, pair, one = 1.0, np.uint64(0), NO_CHANGE, np.uint64(0), np.uint64(1)
    for at in range(size + 1):
        while oldest < np.uint64(near[at] - origin if at < size else size):
            retired = weight[oldest] * sums.follower_factor[oldest]
            old += retired
            if draw and uniform(random) * old < retired:
                chosen = int(np.int64(oldest))
            oldest += one
        if at == size:
            break
        factor, longest = factors[at] * hazards[at], lags[at]
        inflow, before, earlier = old * factor, chosen, oldest
        while earlier < np.uint64(able[at] - origin):
            gap = float(ticks[at] - ticks[earlier])
            if gap <= longest:
                factor, longest = _arrival(sums.effects, rows, at, rate, gap)
            mass = weight[earlier] * sums.cut_factor[pair] * factor
            inflow += mass
            if draw and uniform(random) * inflow < mass:
                before = int(np.int64(earlier))
            earlier, pair = earlier + one, pair + one
        weight[at], sums.before[at] = inflow * odds[at] * busy, before
        if weight[at] > 1e100:
            scale = weight[at]
            total, old = total + math.log(scale), old / scale
            for each in range(np.int64(oldest), at + 1):
                weight[each] /= scale
    return total + math.log(old), chosen


@step
def _combine(sums: Sums, rows: Indices, size: int, rate: float) -> float:
    """`_arrival` at every node, long after the last change. Returns the log of no answer at all."""
    hazards, factors, lags = sums.arrival[0], sums.arrival[1], sums.arrival[2]
    total = 0.0
    for at in range(size):
        hazards[at], factors[at], lags[at] = rate, 1.0, 0.0
    for row in rows:
        total += sums.log_unanswered[row]
        lag, hazard = sums.effects[row, _LAG], sums.effects[row, _HAZARD]
        spared, same_tick = sums.effects[row, _SPARED], sums.effects[row, _SAME_TICK]
        for at in range(size):
            hazards[at] += hazard[at] * (1.0 - hazards[at])
        for at in range(size):
            factors[at] *= spared[at] * same_tick[at]
        for at in range(size):
            lags[at] = max(lags[at], lag[at])
    return total


@step
def write_path(nodes: Nodes, channel: int, sums: Sums, last: int, paths: Paths) -> int:
    """Give the channel the path that `sum_paths` has just drawn. Returns its number of changes."""
    origin, changes = nodes.first[channel, 0], 0
    for recording in range(nodes.first.shape[1] - 2, -1, -1):
        series, found = recording * len(nodes.first) + channel, 0
        drawn = paths.ticks[paths.start[series] :]
        while last != NO_CHANGE and origin + last >= nodes.first[channel, recording]:
            drawn[found], found, last = nodes.tick[origin + last], found + 1, sums.before[last]
        for index in range(found // 2):
            drawn[index], drawn[found - 1 - index] = drawn[found - 1 - index], drawn[index]
        paths.count[series], changes = found, changes + found
    return changes
