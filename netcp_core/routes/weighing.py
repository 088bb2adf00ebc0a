"""The evidence for one cascade, on each of some routes, against there being none.

Given the route, start and size, stops are independent. A stop with chance p multiplies the odds by

    1 - p + p * (unseen + sum over its channel's onsets of density / rival)

where `unseen` is the share of its arrivals that would fall outside the time watched, and `rival`
is the rate at which the onset would have come anyway. So silence counts as well as onsets. Sizes
are summed over, and the start is integrated out by Laplace's method. An onset is offered only to
the stop of its channel that suits it best.
"""

import math
from typing import NamedTuple

import numpy as np

from netcp_core.jit import inline, kernel, step
from netcp_core.routes.scatter import GATE, density, firmness, share_before
from netcp_core.routes.table import (
    MISLABELLED,
    SIZE_ODDS,
    SIZES,
    SUREST,
    UNKNOWN,
    Arrays,
    Floats,
    Indices,
    Records,
)

_CENTRINGS = 3


class Accounts(NamedTuple):
    """Rival accounts of one cascade. The first index is the account."""

    route: Indices
    start: Floats
    doubt: Floats  # the variance of the start
    evidence: Floats  # log odds against there being no cascade
    sizes: Floats  # (accounts, SIZES): the posterior of the size
    stop: Indices  # (accounts, onsets): the stop that each onset would be, or UNKNOWN
    claim: Floats  # (accounts, onsets): the chance that it is


class _Pairs(NamedTuple):
    """Scratch for one account. Onsets are chained by channel."""

    latest: Indices  # by channel
    earlier: Indices  # by onset
    ratio: Floats  # by onset: its density at its stop, over its rival
    total: Floats  # by onset: the sum of `ratio` at its stop


@kernel
def weigh(
    routes: Arrays,
    channels: Records,
    onsets: Records,
    rivals: Floats,
    route: Indices,
    start: Floats,
) -> Accounts:
    """Weigh each `route` at the best start near `start`."""
    count, seen = len(route), len(onsets)
    stop, claim = np.full((count, seen), UNKNOWN), np.zeros((count, seen))
    sizes = np.empty((count, len(SIZES)))
    out = Accounts(route, start.copy(), np.empty(count), np.empty(count), sizes, stop, claim)
    latest, earlier = np.full(len(channels), UNKNOWN), np.empty(seen, np.int64)
    for index in range(seen):
        earlier[index], latest[onsets[index].channel] = latest[onsets[index].channel], index
    pairs = _Pairs(latest, earlier, np.zeros(seen), np.zeros(seen))
    for k in range(count):
        _weigh_one(routes, channels, onsets, rivals, pairs, out, k)
    return out


@step
def _weigh_one(
    routes: Arrays,
    channels: Records,
    onsets: Records,
    rivals: Floats,
    pairs: _Pairs,
    out: Accounts,
    k: int,
) -> None:
    route, stop, sizes = out.route[k], out.stop[k], out.sizes[k]
    for centring in range(_CENTRINGS + 1):
        _match(routes, onsets, rivals, pairs, route, out.start[k], stop)
        shift, precision = _centre(routes.stops, onsets, pairs, out.start[k], stop)
        if centring == _CENTRINGS or shift * shift * precision < 0.02:
            break
        out.start[k] += shift
    out.doubt[k] = 1.0 / precision
    evidence = _over_stops(routes, channels, pairs, route, out.start[k], stop, sizes)
    _claim(routes.stops, channels, pairs, stop, sizes, out.claim[k])
    evidence += _over_levels(routes, channels, onsets, rivals, stop, out.claim[k], sizes)
    width = math.sqrt(2.0 * math.pi / precision)
    out.evidence[k] = evidence + math.log(routes.rate[route] * width)


@inline
def _match(
    routes: Arrays,
    onsets: Records,
    rivals: Floats,
    pairs: _Pairs,
    route: int,
    start: float,
    stop: Indices,
) -> None:
    for index in range(len(onsets)):
        stop[index], pairs.ratio[index] = UNKNOWN, 0.0
    for place in range(routes.first[route], routes.first[route + 1]):
        each = routes.stops[place]
        index = pairs.latest[each.channel]
        while index != UNKNOWN:
            x = (onsets[index].time - start - each.lag) / each.spread
            if abs(x) < GATE:
                ratio, kind = density(x) / (each.spread * rivals[index]), onsets[index].kind
                if kind != UNKNOWN and each.kind != UNKNOWN:
                    right = (1.0 - 2 * MISLABELLED) / routes.kind_shares[kind]
                    ratio *= 2 * MISLABELLED + (right if kind == each.kind else 0.0)
                if ratio > pairs.ratio[index]:
                    stop[index], pairs.ratio[index] = place, ratio
            index = pairs.earlier[index]


@inline
def _centre(
    stops: Records, onsets: Records, pairs: _Pairs, start: float, stop: Indices
) -> tuple[float, float]:
    """A step towards the best start, and the precision of the start."""
    pull, weights, precision = 0.0, 0.0, 0.0
    for index in range(len(onsets)):
        if stop[index] != UNKNOWN:
            each = stops[stop[index]]
            miss = onsets[index].time - start - each.lag
            odds = pairs.ratio[index] * max(each.odds, 0.3)
            share = odds / (1.0 + odds) / each.spread**2
            weight = share * firmness(miss / each.spread)
            pull, weights = pull + weight * miss, weights + weight
            precision = max(precision + 0.7 * share, 0.9 / each.spread**2)
    return (pull / weights, precision) if weights > 0.0 else (0.0, 1.0)


@inline
def unseen(channel: Records, expected: float, spread: float) -> float:
    """The share of a stop's arrivals that would fall outside the time its channel was watched."""
    watched = share_before((channel["until"] - expected) / spread)
    return min(1.0 - watched + share_before((channel["since"] - expected) / spread), 1.0)


@inline
def chance(odds: float) -> float:
    return SUREST * odds / (1.0 + odds)


@inline
def _over_stops(
    routes: Arrays,
    channels: Records,
    pairs: _Pairs,
    route: int,
    start: float,
    stop: Indices,
    sizes: Floats,
) -> float:
    """The log likelihood ratio of the times. Leaves the posterior of the size in `sizes`."""
    for size in range(len(SIZES)):
        sizes[size] = routes.sizes[size]
    evidence, first = 0.0, routes.first[route]
    for place in range(first, routes.first[route + 1]):
        each = routes.stops[place]
        channel = channels[each.channel]
        total, index = unseen(channel, start + each.lag, each.spread), pairs.latest[each.channel]
        while index != UNKNOWN:
            total += pairs.ratio[index] if stop[index] == place else 0.0
            index = pairs.earlier[index]
        index = pairs.latest[each.channel]
        while index != UNKNOWN:
            if stop[index] == place:
                pairs.total[index] = total
            index = pairs.earlier[index]
        if abs(total - 1.0) > 1e-3:
            odds = each.odds * channel.keenness
            for size in range(len(SIZES)):
                sizes[size] *= 1.0 + chance(odds * SIZE_ODDS[size]) * (total - 1.0)
        if (place - first) % 16 == 15:
            evidence += _normalise(sizes)
    return evidence + _normalise(sizes)


@inline
def _claim(
    stops: Records, channels: Records, pairs: _Pairs, stop: Indices, sizes: Floats, claim: Floats
) -> None:
    for index in range(len(stop)):
        if stop[index] != UNKNOWN:
            each = stops[stop[index]]
            odds, total = each.odds * channels[each.channel].keenness, pairs.total[index]
            for size in range(len(SIZES)):
                made = chance(odds * SIZE_ODDS[size])
                claim[index] += sizes[size] * made * pairs.ratio[index] / (1 + made * (total - 1))


@inline
def _over_levels(
    routes: Arrays,
    channels: Records,
    onsets: Records,
    rivals: Floats,
    stop: Indices,
    claim: Floats,
    sizes: Floats,
) -> float:
    """The log likelihood ratio of the claimed onsets' levels, which also sharpen `sizes`."""
    slope, shared, own = routes.loudness[0], routes.loudness[1], routes.loudness[2]
    mean, count, evidence = 0.0, 0.0, 0.0
    for last in (False, True):
        for index in range(len(onsets)):
            onset, weight = onsets[index], claim[index]
            channel = channels[onset.channel]
            # What another cascade may have brought cannot be compared with the usual level.
            if weight < 0.5 or rivals[index] > 4.0 * channel.strays:
                continue
            excess = onset.level - routes.stops[stop[index]].level
            if math.isnan(excess + channel.level):
                continue
            if last:
                usual = density((onset.level - channel.level) / channel.level_spread)
                ratio = density((excess - mean) / own) / own * channel.level_spread / usual
                evidence += weight * math.log(ratio)
            else:
                count += weight
                mean += weight * (excess - mean) / count
    if count == 0.0:
        return 0.0
    spread = math.sqrt(shared * shared + own * own / count)
    for size in range(len(SIZES)):
        sizes[size] *= density((mean - slope * SIZES[size]) / spread) / spread
    return evidence + math.log(own / (0.375 * math.sqrt(count))) + _normalise(sizes)


@inline
def _normalise(values: Floats) -> float:
    total = 0.0
    for value in values:
        total += value
    for index in range(len(values)):
        values[index] /= total
    return math.log(total)
