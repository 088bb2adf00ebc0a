"""The likelihood ratio of one cascade on a given route, against there being none.

Given the route, start and size, stops are independent. A stop with chance p multiplies the ratio by

    1 - p + p * (unseen + sum over its channel's onsets of density / background)

where `unseen` is the share of its arrivals that would fall outside the time watched, or be
masked by what came before, and `background` is the rate at which the onset would have come without
this cascade. So silence counts as well as onsets.

Sizes are summed over, and the start is integrated out by Laplace's method. An onset is matched only
to the stop of its channel that suits it best.

Arrivals scatter by Student's t with four degrees of freedom. Real picks have tails too heavy for a
Gaussian, and this law needs only a square root.
"""

import math
from typing import NamedTuple

import numpy as np

from netcp_core.arrays import Floats, Indices
from netcp_core.jit import inline, kernel, step
from netcp_core.routes.table import (
    MAX_CHANCE,
    MISLABELLED,
    SIZE_ODDS,
    SIZES,
    UNKNOWN,
    Records,
    RouteArrays,
)
from netcp_core.routes.tuning import ASSOCIATION

_IN_A_PRODUCT = 16  # stops; many more could overflow


@inline
def t_density(x: float) -> float:
    base = 1.0 + 0.25 * x * x
    return 0.375 / (base * base * math.sqrt(base))


@inline
def t_cdf(miss: float, spread: float) -> float:
    if abs(miss) > 30.0 * spread:  # The tail beyond has under four in a million.
        return 1.0 if miss > 0.0 else 0.0
    return finite_t_cdf(miss, spread)


@inline
def finite_t_cdf(miss: float, spread: float) -> float:
    u = miss / math.sqrt(4.0 * spread * spread + miss * miss)
    return 0.5 + 0.25 * u * (3.0 - u * u)


@inline
def robust_weight(x: float) -> float:
    """A residual's weight in iteratively reweighted least squares."""
    return 5.0 / (4.0 + x * x)


class Hypotheses(NamedTuple):
    """Alternative explanations of one cascade. The first index is the hypothesis."""

    route: Indices
    start: Floats
    start_variance: Floats
    evidence: Floats  # log odds against there being no cascade
    sizes: Floats  # (hypotheses, SIZES): the posterior of the size
    stop: Indices  # (hypotheses, onsets): the stop that each onset would be, or UNKNOWN
    membership: Floats  # (hypotheses, onsets): the chance that it is


class _Pairs(NamedTuple):
    """Scratch for one hypothesis. Onsets are chained by channel."""

    latest: Indices  # by channel
    earlier: Indices  # by onset
    ratio: Floats  # by onset: its density at its stop, over its background
    total: Floats  # by onset: the sum of `ratio` at its stop
    telling: Floats  # (2, stops): the odds and the `total` of each stop that tells anything


@kernel
def likelihood(
    routes: RouteArrays,
    channels: Records,
    onsets: Records,
    background: Floats,
    route: Indices,
    start: Floats,
) -> Hypotheses:
    """Evaluate each `route` at the best start near `start`."""
    count, seen = len(route), len(onsets)
    stop, membership = np.full((count, seen), UNKNOWN), np.zeros((count, seen))
    sizes = np.empty((count, len(SIZES)))
    out = Hypotheses(route, start.copy(), np.empty(count), np.empty(count), sizes, stop, membership)
    latest, earlier = np.full(len(channels), UNKNOWN), np.empty(seen, np.int64)
    for index in range(seen):
        earlier[index], latest[onsets[index].channel] = latest[onsets[index].channel], index
    most = 0
    for each in route:
        most = max(most, routes.first[each + 1] - routes.first[each])
    pairs = _Pairs(latest, earlier, np.zeros(seen), np.zeros(seen), np.empty((2, most)))
    for k in range(count):
        _evaluate(routes, channels, onsets, background, pairs, out, k)
    return out


@step
def _evaluate(
    routes: RouteArrays,
    channels: Records,
    onsets: Records,
    background: Floats,
    pairs: _Pairs,
    out: Hypotheses,
    k: int,
) -> None:
    route, stop, sizes = out.route[k], out.stop[k], out.sizes[k]
    for attempt in range(ASSOCIATION.start_steps + 1):
        _match(routes, onsets, background, pairs, route, out.start[k], stop)
        shift, precision = _newton_step(routes.stops, onsets, pairs, out.start[k], stop)
        if attempt == ASSOCIATION.start_steps or shift * shift * precision < 0.02:
            break
        out.start[k] += shift
    out.start_variance[k] = 1.0 / precision
    evidence = _over_stops(routes, channels, pairs, route, out.start[k], stop, sizes)
    _memberships(routes.stops, channels, pairs, stop, sizes, out.membership[k])
    evidence += _over_levels(routes, channels, onsets, background, stop, out.membership[k], sizes)
    width = math.sqrt(2.0 * math.pi / precision)
    out.evidence[k] = evidence + math.log(routes.rate[route] * width)


@inline
def _match(
    routes: RouteArrays,
    onsets: Records,
    background: Floats,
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
            miss, kind = onsets[index].time - start - each.lag, onsets[index].kind
            if abs(miss) < ASSOCIATION.gate * each.spread:
                ratio = t_density(miss / each.spread) / (each.spread * background[index])
                if kind != UNKNOWN and each.kind != UNKNOWN:
                    right = (1.0 - 2 * MISLABELLED) / routes.kind_shares[kind]
                    ratio *= 2 * MISLABELLED + (right if kind == each.kind else 0.0)
                if ratio > pairs.ratio[index]:
                    stop[index], pairs.ratio[index] = place, ratio
            index = pairs.earlier[index]


@inline
def _newton_step(
    stops: Records, onsets: Records, pairs: _Pairs, start: float, stop: Indices
) -> tuple[float, float]:
    """A step towards the best start, and the precision of the start."""
    gradient, weights, precision = 0.0, 0.0, 0.0
    for index in range(len(onsets)):
        if stop[index] != UNKNOWN:
            each = stops[stop[index]]
            miss = onsets[index].time - start - each.lag
            odds = pairs.ratio[index] * each.odds
            share = odds / (1.0 + odds) / each.spread**2
            weight = share * robust_weight(miss / each.spread)
            gradient, weights = gradient + weight * miss, weights + weight
            precision = max(precision + 0.7 * share, 0.9 / each.spread**2)
    return (gradient / weights, precision) if weights > 0.0 else (0.0, 1.0)


@inline
def unseen(channel: Records, expected: float, spread: float) -> float:
    """The share of a stop's arrivals that would come when its channel could not show them."""
    watched = t_cdf(channel["until"] - expected, spread)
    first, last = channel["masked_from"], min(channel["masked_to"], channel["until"])
    if first < last:
        watched -= t_cdf(last - expected, spread) - t_cdf(first - expected, spread)
    return min(1.0 - watched + t_cdf(channel["since"] - expected, spread), 1.0)


@inline
def chance(odds: float) -> float:
    return MAX_CHANCE * odds / (1.0 + odds)


@inline
def chance_given(odds: float, total: float) -> float:
    """p / (1 - p + p * total), where p is the `chance` of these odds."""
    return MAX_CHANCE * odds / (1.0 + odds * (1.0 + MAX_CHANCE * (total - 1.0)))


@inline
def _over_stops(
    routes: RouteArrays,
    channels: Records,
    pairs: _Pairs,
    route: int,
    start: float,
    stop: Indices,
    sizes: Floats,
) -> float:
    """The log likelihood ratio of the times. Leaves the posterior of the size in `sizes`."""
    odds, totals, count = pairs.telling[0], pairs.telling[1], 0
    for place in range(routes.first[route], routes.first[route + 1]):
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
        odds[count], totals[count] = each.odds * channel.detectability, total
        count += abs(total - 1.0) > 1e-3
    evidence = 0.0
    for size in range(len(SIZES)):
        sizes[size] = routes.sizes[size]
    for first in range(0, max(count, 1), _IN_A_PRODUCT):
        end = min(first + _IN_A_PRODUCT, count)
        for size in range(len(SIZES)):
            sizes[size] *= _product(odds[first:end], totals[first:end], SIZE_ODDS[size])
        evidence += _normalise(sizes)
    return evidence


@inline
def _product(odds: Floats, totals: Floats, size_odds: float) -> float:
    """Of the stops' ratios, as one fraction, since a division costs as much as all the rest."""
    above, below = 1.0, 1.0
    for k in range(len(odds)):
        own = odds[k] * size_odds
        above *= 1.0 + own * (1.0 + MAX_CHANCE * (totals[k] - 1.0))
        below *= 1.0 + own
    return above / below


@inline
def _memberships(
    stops: Records,
    channels: Records,
    pairs: _Pairs,
    stop: Indices,
    sizes: Floats,
    membership: Floats,
) -> None:
    for index in range(len(stop)):
        if stop[index] != UNKNOWN:
            each = stops[stop[index]]
            odds, total = each.odds * channels[each.channel].detectability, pairs.total[index]
            for size in range(len(SIZES)):
                membership[index] += (
                    sizes[size] * pairs.ratio[index] * chance_given(odds * SIZE_ODDS[size], total)
                )


@inline
def _over_levels(
    routes: RouteArrays,
    channels: Records,
    onsets: Records,
    background: Floats,
    stop: Indices,
    membership: Floats,
    sizes: Floats,
) -> float:
    """The log likelihood ratio of the members' levels, which also update `sizes`."""
    slope, shared, own = routes.amplitudes[0], routes.amplitudes[1], routes.amplitudes[2]
    mean, count, evidence = 0.0, 0.0, 0.0
    for last in (False, True):
        for index in range(len(onsets)):
            onset, weight = onsets[index], membership[index]
            channel = channels[onset.channel]
            # The channel's usual level is no baseline where another cascade may explain the onset.
            if weight < 0.5 or background[index] > ASSOCIATION.contested * channel.false_rate:
                continue
            excess = onset.level - routes.stops[stop[index]].level
            if math.isnan(excess + channel.level):
                continue
            if last:
                usual = t_density((onset.level - channel.level) / channel.level_spread)
                ratio = t_density((excess - mean) / own) / own * channel.level_spread / usual
                evidence += weight * math.log(ratio)
            else:
                count += weight
                mean += weight * (excess - mean) / count
    if count == 0.0:
        return 0.0
    spread = math.sqrt(shared * shared + own * own / count)
    for size in range(len(SIZES)):
        sizes[size] *= t_density((mean - slope * SIZES[size]) / spread) / spread
    return evidence + math.log(own / (0.375 * math.sqrt(count))) + _normalise(sizes)


@inline
def _normalise(values: Floats) -> float:
    total = 0.0
    for value in values:
        total += value
    for index in range(len(values)):
        values[index] /= total
    return math.log(total)
