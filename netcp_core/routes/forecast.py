"""The arrivals that the cascades under way should bring next, and the scores of their warnings.

A warning names a time, so it is scored by the chance of a change near that time. While that time is
far off, the next onsets will tell more, and only a sure warning opens. As it nears, the threshold
comes down to the user's.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np

from netcp_core.arrays import Floats, Indices
from netcp_core.jit import inline, kernel, part
from netcp_core.routes.associator import Associator, Cascade
from netcp_core.routes.likelihood import Hypotheses, chance_given, finite_t_cdf, t_cdf, unseen
from netcp_core.routes.table import (
    FEATURES,
    SIZE_ODDS,
    SIZES,
    UNKNOWN,
    Calibration,
    Records,
    RouteArrays,
    Timing,
)
from netcp_core.routes.tuning import FORECAST

CELLS = 64  # the horizon is cut into this many
EXPECTED_ARRIVAL = np.dtype(
    [
        ("channel", "i8"),
        ("cascade", "i8"),  # by its number
        ("kind", "i8"),  # of the change that is expected
        ("chance", "f8"),  # of a change within the horizon
        ("time", "f8"),  # its likeliest time
        ("concentration", "f8"),  # if it comes, the chance that it is near that time
        ("probability", "f8"),  # of the cascade
        ("members", "f8"),  # its onsets so far
        ("size", "f8"),
        ("level", "f8"),  # of those onsets, in spreads above the usual
        ("later", "f8"),  # 1 if what is expected is not its route's first stop at this channel
        ("reached", "f8"),  # 1 if the cascade has reached this channel before
        ("others", "f8"),  # the expected number of false picks and other cascades' arrivals
        ("cdf", "f8", CELLS),  # if it comes, the chance that it has by the end of each cell
    ]
)
WARNING_SCORE = np.dtype(
    [
        ("probability", "f8"),  # of a change within the horizon
        ("timely", "f8"),  # of one near the time expected
        ("low", "f8"),  # a 90% interval for its time
        ("high", "f8"),
        ("horizon", "f8"),  # from now
        ("opens", "?"),
    ]
)

# Is given the EXPECTED_ARRIVAL records of a cascade, and returns those that are to be believed.
Vet = Callable[[Cascade, Records], Records]


def _all(_: Cascade, arrivals: Records) -> Records:
    return arrivals


def forecast(
    associator: Associator,
    calibration: Calibration,
    now: float,
    threshold: float,
    sure: Sequence[Cascade] = (),
    vet: Vet = _all,
) -> tuple[Records, Records]:
    """By channel, an EXPECTED_ARRIVAL and its WARNING_SCORE.

    Cascades that are `sure` are followed to their ends, over ever longer horizons. A channel gets
    the shortest in which a warning would open, or else the shortest in which a change is likely.
    But a horizon that would cut a sure arrival's spread in two gives way to the next.
    """
    timing = associator.timing
    arrivals = expected_arrivals(associator, now, vet=vet)
    scores, horizon = score_warnings(arrivals, calibration, now, timing, threshold), timing.horizon
    while sure := [cascade for cascade in sure if cascade.posterior.ends > now + horizon]:
        beyond, horizon = now + horizon, FORECAST.longer * horizon
        far = expected_arrivals(associator, now, horizon, sure, vet)
        if len(far):
            later = score_warnings(
                far, calibration, now, timing._replace(horizon=horizon), threshold
            )
            span = beyond - timely_within(associator.routes.spread, horizon), beyond
            arrivals, scores = _extended(arrivals, scores, far, later, span, threshold)
    return arrivals, scores


@kernel
def _extended(
    near: Records,
    scores: Records,
    far: Records,
    later: Records,
    span: tuple[float, float],
    threshold: float,
) -> tuple[Records, Records]:
    """A longer horizon's arrivals count from `span[0]`, and open warnings from `span[1]`."""
    pairs, count = _pair_up(near, far), 0
    arrivals, chosen = np.empty(len(pairs), EXPECTED_ARRIVAL), np.empty(len(pairs), WARNING_SCORE)
    for k in range(len(pairs)):
        one, other, merit, far_merit = pairs[k, 0], pairs[k, 1], -1.0, -1.0
        if one != UNKNOWN:
            merit = 2.0 * scores[one].opens + (scores[one].probability >= threshold)
        if other != UNKNOWN and far[other].time > span[0]:
            score = later[other]
            is_sure = score.probability >= FORECAST.sure
            score.opens = is_sure and far[other].time > span[1]
            far_merit = 2.0 * score.opens + (score.probability >= threshold) + 0.5 * is_sure
        if far_merit > merit:
            arrivals[count], chosen[count], count = far[other], later[other], count + 1
        elif one != UNKNOWN:
            arrivals[count], chosen[count], count = near[one], scores[one], count + 1
    return arrivals[:count], chosen[:count]


@part
def _pair_up(one: Records, other: Records) -> Indices:
    """(channels, 2): each one's place in two lists of arrivals by channel, or UNKNOWN."""
    pairs, a, b, count = np.empty((len(one) + len(other), 2), np.int64), 0, 0, 0
    while a < len(one) or b < len(other):
        has_one = a < len(one) and (b == len(other) or one[a].channel <= other[b].channel)
        has_other = b < len(other) and (a == len(one) or other[b].channel <= one[a].channel)
        pairs[count, 0], pairs[count, 1] = a if has_one else UNKNOWN, b if has_other else UNKNOWN
        a, b, count = a + has_one, b + has_other, count + 1
    return pairs[:count]


def expected_arrivals(
    associator: Associator,
    now: float,
    horizon: float | None = None,
    cascades: Sequence[Cascade] | None = None,
    vet: Vet = _all,
) -> Records:
    """EXPECTED_ARRIVAL records by channel, each from the cascade likeliest to reach it."""
    timing = associator.timing
    begin, cell = now - timing.delay, ((horizon or timing.horizon) + timing.delay) / CELLS
    each = [
        vet(cascade, _of_cascade(associator, cascade, begin, cell))
        for cascade in cascades or associator.state.cascades
        if cascade.posterior.ends > begin and cascade.probability > FORECAST.least
    ]
    each = [some for some in each if len(some)]
    return reduce(_likelier, each) if each else np.zeros(0, EXPECTED_ARRIVAL)


@kernel
def _likelier(known: Records, more: Records) -> Records:
    """Where another cascade may reach a channel too, the less likely counts among `others`."""
    pairs = _pair_up(known, more)
    arrivals = np.empty(len(pairs), EXPECTED_ARRIVAL)
    for k in range(len(pairs)):
        one, other = pairs[k, 0], pairs[k, 1]
        if other == UNKNOWN or (one != UNKNOWN and known[one].chance >= more[other].chance):
            arrivals[k] = known[one]
        else:
            arrivals[k] = more[other]
        if one != UNKNOWN and other != UNKNOWN:
            arrivals[k].others = known[one].others + min(known[one].chance, more[other].chance)
    return arrivals


def _of_cascade(associator: Associator, cascade: Cascade, begin: float, cell: float) -> Records:
    posterior = cascade.posterior
    whole = cascade.number, posterior.probability, posterior.level
    model = associator.arrays, associator.channels
    return _arrivals(*model, cascade.hypotheses, posterior.weight, whole, begin, cell)


class _Cells(NamedTuple):
    """Chances of an arrival, with a row for each channel that a hypothesis stops at."""

    place: Indices  # by channel: its row
    mass: Floats  # (rows, kinds + 1, 2, CELLS): the unknown kind last; first stops, then later
    total: Floats  # by row: the sum of that. While it is 0, the row's `mass` has not been cleared.
    reached: Floats  # by row: the chance that the cascade has been there


@kernel
def _arrivals(
    routes: RouteArrays,
    channels: Records,
    hypotheses: Hypotheses,
    shares: Floats,
    whole: tuple[int, float, float],
    begin: float,
    cell: float,
) -> Records:
    """`shares` is by hypothesis, and `whole` has the cascade's number, probability and level."""
    number, probability, level = whole
    weight = probability * shares
    place = np.zeros(len(channels), np.int64)
    weighty = np.flatnonzero(weight > FORECAST.negligible)
    for k in weighty:
        for stop in range(routes.first[hypotheses.route[k]], routes.first[hypotheses.route[k] + 1]):
            place[routes.stops[stop].channel] = 1
    listed = np.flatnonzero(place)
    for rank in range(len(listed)):
        place[listed[rank]] = rank
    mass = np.empty((len(listed), len(routes.kind_shares) + 1, 2, CELLS))
    cells = _Cells(place, mass, np.zeros(len(listed)), np.zeros(len(listed)))
    members, size = 0.0, 0.0
    for k in weighty:
        _add_hypothesis(routes, channels, hypotheses, int(k), weight[k], begin, cell, cells)
        members += weight[k] * hypotheses.membership[k].sum()
        for index in range(len(SIZES)):
            size += weight[k] * hypotheses.sizes[k, index] * SIZES[index]
    likely = np.flatnonzero(cells.total >= FORECAST.least)
    arrivals = np.zeros(len(likely), EXPECTED_ARRIVAL)
    for index, row in enumerate(likely):
        each = arrivals[index]
        each.channel, each.cascade = listed[row], number
        each.probability, each.level = probability, level
        each.members, each.size = members / probability, size / probability
        each.reached = cells.reached[row] / probability
        each.others = channels[each.channel].false_rate * cell * CELLS
        _describe(mass[row], int(timely_within(routes.spread, cell * CELLS) / cell), each)
        each.time = begin + each.time * cell
    return arrivals


@inline
def timely_within(spread: float, horizon: float) -> float:
    """A change this near its expected time came on time. `spread` is that of the usual stop."""
    return min(max(horizon / 10, 1.5 * spread), horizon / 2)


@part
def _describe(parts: Floats, reach: int, arrival: Records) -> None:
    """Fill in an arrival from its channel's cells. Its `time` is left in cells."""
    mass, cdf, total = np.zeros(CELLS), arrival["cdf"], 0.0
    for kind in range(len(parts)):
        for cell in range(CELLS):
            mass[cell] += parts[kind, 0, cell] + parts[kind, 1, cell]
    peak, arrival["concentration"] = _likeliest(mass, reach)
    arrival["time"], middle, kinds = peak + 0.5, int(peak + 0.5), np.empty(len(parts))
    for k in range(len(parts)):
        kinds[k] = parts[k, 0, middle] + parts[k, 1, middle]
        arrival["later"] += parts[k, 1, middle] / (mass[middle] + 1e-12)
    arrival["kind"] = kinds.argmax() if kinds.argmax() < len(parts) - 1 else UNKNOWN
    for cell in range(CELLS):
        arrival["chance"] += mass[cell]
        total += mass[cell] + arrival["others"] / CELLS * (1.0 - arrival["chance"])
        cdf[cell] = total
    for cell in range(CELLS):
        cdf[cell] /= total


@part
def _add_hypothesis(
    routes: RouteArrays,
    channels: Records,
    hypotheses: Hypotheses,
    k: int,
    weight: float,
    begin: float,
    cell: float,
    cells: _Cells,
) -> None:
    """Add the chance, cell by cell, that each stop brings its channel's next change."""
    first, start = routes.first[hypotheses.route[k]], hypotheses.start[k]
    stops = routes.stops[first : routes.first[hypotheses.route[k] + 1]]
    made, sizes, edges = np.zeros(len(stops)), hypotheses.sizes[k], np.empty(CELLS + 1)
    for onset in range(hypotheses.stop.shape[1]):
        if hypotheses.stop[k, onset] != UNKNOWN:
            made[hypotheses.stop[k, onset] - first] += hypotheses.membership[k, onset]
    waiting, waiter = sizes.copy(), UNKNOWN  # by size: no stop at this channel has brought it
    for index in range(len(stops)):
        stop, unmade = stops[index], 1.0 - made[index]
        channel, row = channels[stop.channel], cells.place[stop.channel]
        cells.reached[row] += weight * made[index]
        due, spread = start + stop.lag, math.sqrt(stop.spread**2 + hypotheses.start_variance[k])
        low = t_cdf(max(begin, channel.until) - due, spread)
        within = t_cdf(begin + CELLS * cell - due, spread) - low
        if within * unmade * weight < FORECAST.negligible / 10:
            continue
        scale, left, odds = 0.0, unseen(channel, due, spread), stop.odds * channel.detectability
        for size in range(len(SIZES)):
            waits = waiting[size] if waiter == stop.channel else sizes[size]
            pending = unmade * chance_given(odds * SIZE_ODDS[size], left)
            scale += weight * waits * pending
            waiting[size] = waits * (1.0 - pending * within)
        waiter = stop.channel
        if scale * within > FORECAST.negligible / 10:
            if not cells.total[row]:
                cells.mass[row].fill(0.0)
            is_later = index > 0 and stops[index - 1].channel == stop.channel
            mass, shape = cells.mass[row, stop.kind, int(is_later)], (due - begin, spread, cell)
            cells.total[row] += _add_stop(mass, edges, scale, low, *shape)


@inline
def _add_stop(
    mass: Floats, edges: Floats, scale: float, low: float, due: float, spread: float, cell: float
) -> float:
    """The share `low` has been ruled out, and `edges` is scratch. Returns the mass added."""
    first = min(max(int((due - 6 * spread) / cell), 0), CELLS)
    own = mass[first : max(min(int((due + 6 * spread) / cell) + 1, CELLS), first)]
    edges[0], ends = low, edges[1:]
    for k in range(len(own)):
        ends[k] = max(finite_t_cdf((first + k + 1) * cell - due, spread), low)
    for k in range(len(own)):
        own[k] += scale * (ends[k] - edges[k])
    return float(scale * (edges[len(own)] - low))


@part
def _likeliest(mass: Floats, reach: int) -> tuple[float, float]:
    """The middle of the first high peak, in cells, and the share of the mass that is near it."""
    near = np.zeros(CELLS)
    for shift in range(-reach, reach + 1):
        to, source = near[max(-shift, 0) : CELLS - max(shift, 0)], mass[max(shift, 0) :]
        weight = 1.0 - (shift / (reach + 1)) ** 2
        for cell in range(len(to)):
            to[cell] += weight * source[cell]
    peak, enough = 0, FORECAST.earlier_peak * near.max()
    while peak < CELLS - 1 and (near[peak] < enough or near[peak + 1] > near[peak]):
        peak += 1
    concentration, moment = 0.0, 0.0
    for cell in range(max(peak - reach, 0), min(peak + reach + 1, CELLS)):
        concentration, moment = concentration + mass[cell], moment + cell * mass[cell]
    return moment / concentration, concentration / mass.sum()


def score_warnings(
    arrivals: Records,
    calibration: Calibration,
    now: float | Floats,
    timing: Timing,
    threshold: float,
) -> Records:
    """A WARNING_SCORE record for each expected arrival, which was forecast at `now`."""
    if not len(arrivals):
        return np.zeros(0, WARNING_SCORE)
    within, timely, low, high = calibration
    weights = np.array((within, timely))
    scales = timing.horizon, timing.delay, float(timing.fewest)
    moments = np.full(len(arrivals), now, float)
    return _score(arrivals, weights, (low, high), moments, scales, threshold)


@kernel
def features(arrivals: Records) -> Floats:
    """The regressions' terms. The second and third are the raw log odds of the two chances."""
    terms = np.empty((len(arrivals), FEATURES))
    for index, each in enumerate(arrivals):
        odds = _logit(1 - (1 - each.chance) * math.exp(-each.others))
        timely, scarcity = _logit(each.chance * each.concentration), 1 / max(each.members, 1.0)
        reached, size, doubt = min(each.reached, 1.0), each.size / 3, 1 - each.probability
        chances = 1.0, odds, timely, max(odds, 0.0)
        plain = scarcity, math.sqrt(scarcity), reached, size, doubt
        mixed = odds * scarcity, odds * reached, odds * size, size * scarcity, each.level * scarcity
        rest = each.level, each.concentration, each.later, min(each.others, 1.0)
        for place, term in enumerate(chances + plain + mixed + rest):
            terms[index, place] = term
    return terms


@kernel
def _score(
    arrivals: Records,
    weights: Floats,
    quantiles: tuple[float, float],
    now: Floats,
    scales: tuple[float, float, float],
    threshold: float,
) -> Records:
    scores, terms = np.zeros(len(now), WARNING_SCORE), features(arrivals)
    horizon, delay, fewest = scales
    for index, each in enumerate(arrivals):
        out, begin = scores[index], now[index] - delay
        out.horizon = horizon
        within, timely = terms[index, 1], terms[index, 2]
        for place in range(FEATURES):
            within += terms[index, place] * weights[0, place]
            timely += terms[index, place] * weights[1, place]
        out.probability, out.timely = _expit(within), _expit(min(timely, within))
        out.low = min(begin + _quantile(each.cdf, quantiles[0]) * (horizon + delay), each.time)
        out.high = max(begin + _quantile(each.cdf, quantiles[1]) * (horizon + delay), each.time)
        ahead = (each.time - now[index]) / horizon
        distance = min(max((ahead - FORECAST.near) / (FORECAST.far - FORECAST.near), 0.0), 1.0)
        is_young = each.members < fewest - 0.5 and ahead > FORECAST.least_notice
        # A channel that missed the cascade's first arrival needs a sure warning of a later one.
        caution = 1.0 if is_young or each.later > 0.5 > each.reached else distance
        out.opens = out.timely >= threshold + caution * max(FORECAST.sure - threshold, 0.0)
    return scores


@inline
def _quantile(cdf: Floats, share: float) -> float:
    before = 0.0
    for cell in range(CELLS):
        if cdf[cell] > share:
            return (cell + (share - before) / (cdf[cell] - before)) / CELLS
        before = cdf[cell]
    return 1.0


@inline
def _logit(p: float) -> float:
    p = min(max(p, 1e-3), 0.995)
    return math.log(p / (1 - p))


@inline
def _expit(odds: float) -> float:
    return 1 / (1 + math.exp(-odds))
