"""The arrivals that the cascades under way should bring next, and the scores of their warnings.

A warning names a time, so it is scored by the chance of a change near that time. While that time is
far off, the next onsets will tell more, and only a sure warning opens. As it nears, the threshold
comes down to the user's.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from netcp_core.arrays import Floats, Indices
from netcp_core.jit import inline, kernel, part
from netcp_core.routes.associator import Associator, Cascade
from netcp_core.routes.likelihood import Hypotheses, chance, t_cdf, unseen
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
        far = far[far["time"] > beyond - timely_within(associator.routes.spread, horizon)]
        later = score_warnings(far, calibration, now, timing._replace(horizon=horizon), threshold)
        later["opens"] = (later["probability"] >= FORECAST.sure) & (far["time"] > beyond)
        merits = [2 * it["opens"] + (it["probability"] >= threshold) for it in (scores, later)]
        merits[1] = merits[1] + 0.5 * (later["probability"] >= FORECAST.sure)
        arrivals, scores = _joined([arrivals, far]), _joined([scores, later])
        best = _best_by_channel(arrivals["channel"], np.concatenate(merits))
        arrivals, scores = arrivals[best], scores[best]
    return arrivals, scores


def _best_by_channel(channel: Indices, merit: Floats) -> Indices:
    """The place of each channel's highest merit, or of the first of several."""
    order = np.lexsort((-merit, channel))
    ordered, is_first = channel[order], np.ones(len(order), bool)
    is_first[1:] = ordered[1:] != ordered[:-1]
    return order[is_first]


def _joined(parts: Sequence[Records]) -> Records:
    """As bytes, for NumPy compares the fields of records one by one."""
    return np.frombuffer(b"".join(some.tobytes() for some in parts), parts[0].dtype)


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
    if len(each) <= 1:
        return each[0] if each else np.zeros(0, EXPECTED_ARRIVAL)
    channel, chances = (np.concatenate([some[n] for some in each]) for n in ("channel", "chance"))
    best = _best_by_channel(channel, chances)
    arrivals = _joined(each)[best]
    arrivals["others"] += np.bincount(channel, chances)[channel[best]] - chances[best]
    return arrivals


def _of_cascade(associator: Associator, cascade: Cascade, begin: float, cell: float) -> Records:
    posterior = cascade.posterior
    weight = posterior.probability * posterior.weight
    arrivals = _arrivals(
        associator.arrays, associator.channels, cascade.hypotheses, weight, begin, cell
    )
    arrivals["cascade"], arrivals["level"] = cascade.number, posterior.level
    return arrivals


class _Cells(NamedTuple):
    """Chances of an arrival, with a row for each channel that a hypothesis stops at."""

    place: Indices  # by channel: its row
    mass: Floats  # (rows, CELLS)
    kinds: Floats  # (rows, CELLS, kinds + 1): the same by kind, with the unknown kind last
    later: Floats  # (rows, CELLS): the part of `mass` that is not from a first stop
    reached: Floats  # by row: the chance that the cascade has been there


@kernel
def _arrivals(
    routes: RouteArrays,
    channels: Records,
    hypotheses: Hypotheses,
    weight: Floats,
    begin: float,
    cell: float,
) -> Records:
    place = np.zeros(len(channels), np.int64)
    for route in hypotheses.route[weight > FORECAST.negligible]:
        for stop in routes.stops[routes.first[route] : routes.first[route + 1]]:
            place[stop.channel] = 1
    listed = np.flatnonzero(place)
    place[listed] = np.arange(len(listed))
    kinds = np.zeros((len(listed), CELLS, len(routes.kind_shares) + 1))
    mass, later = np.zeros((len(listed), CELLS)), np.zeros((len(listed), CELLS))
    cells = _Cells(place, mass, kinds, later, np.zeros(len(listed)))
    members, size = 0.0, 0.0
    for k in np.flatnonzero(weight > FORECAST.negligible):
        _add_hypothesis(routes, channels, hypotheses, int(k), weight[k], begin, cell, cells)
        members += weight[k] * hypotheses.membership[k].sum()
        size += weight[k] * (hypotheses.sizes[k] * SIZES).sum()
    likely = np.flatnonzero(cells.mass.sum(axis=1) >= FORECAST.least)
    arrivals = np.zeros(len(likely), EXPECTED_ARRIVAL)
    for index, row in enumerate(likely):
        each = arrivals[index]
        each.channel, each.probability = listed[row], weight.sum()
        each.members, each.size = members / each.probability, size / each.probability
        each.reached = cells.reached[row] / each.probability
        each.others = channels[each.channel].false_rate * cell * CELLS
        _describe(cells, int(row), int(timely_within(routes.spread, cell * CELLS) / cell), each)
        each.time = begin + each.time * cell
    return arrivals


@inline
def timely_within(spread: float, horizon: float) -> float:
    """A change this near its expected time came on time. `spread` is that of the usual stop."""
    return min(max(horizon / 10, 1.5 * spread), horizon / 2)


@part
def _describe(cells: _Cells, row: int, reach: int, arrival: Records) -> None:
    """Fill in an arrival from its channel's cells. Its `time` is left in cells."""
    mass, cdf, total = cells.mass[row], arrival["cdf"], 0.0
    peak, arrival["concentration"] = _likeliest(mass, reach)
    arrival["time"], cell = peak + 0.5, int(peak + 0.5)
    kind = cells.kinds[row, cell].argmax()
    arrival["kind"] = kind if kind < cells.kinds.shape[2] - 1 else UNKNOWN
    arrival["later"] = cells.later[row, cell] / (mass[cell] + 1e-12)
    for cell in range(CELLS):
        arrival["chance"] += mass[cell]
        total += mass[cell] + arrival["others"] / CELLS * (1.0 - arrival["chance"])
        cdf[cell] = total
    cdf /= total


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
    made = np.zeros(len(stops))
    for onset in np.flatnonzero(hypotheses.stop[k] != UNKNOWN):
        made[hypotheses.stop[k, onset] - first] += hypotheses.membership[k, onset]
    waiting = hypotheses.sizes[k].copy()  # by size: no earlier stop has brought the change
    for index, stop in enumerate(stops):
        channel, row = channels[stop.channel], cells.place[stop.channel]
        later = index > 0 and stops[index - 1].channel == stop.channel
        if not later:
            waiting[:] = hypotheses.sizes[k]
        cells.reached[row] += weight * made[index]
        due, spread = start + stop.lag, math.sqrt(stop.spread**2 + hypotheses.start_variance[k])
        since = max(begin, channel.until)
        low = t_cdf((since - due) / spread)
        within = t_cdf((begin + CELLS * cell - due) / spread) - low
        if within * (1.0 - made[index]) * weight < FORECAST.negligible / 10:
            continue
        scale, left = 0.0, unseen(channel, due, spread)
        for size in range(len(SIZES)):
            prior = chance(stop.odds * channel.detectability * SIZE_ODDS[size])
            pending = (1.0 - made[index]) * prior / (1.0 - prior + prior * left)
            scale += weight * waiting[size] * pending
            waiting[size] *= 1.0 - pending * within
        if scale * within > FORECAST.negligible / 10:
            _add_stop(cells, row, stop.kind, later, scale, low, (due - begin) / cell, spread / cell)


@inline
def _add_stop(
    cells: _Cells,
    row: int,
    kind: int,
    later: bool,
    scale: float,
    low: float,
    due: float,
    spread: float,
) -> None:
    """`due` and `spread` are in cells, and the share `low` has been ruled out."""
    for cell in range(max(int(due - 6 * spread), 0), min(int(due + 6 * spread) + 1, CELLS)):
        high = max(t_cdf((cell + 1 - due) / spread), low)
        cells.mass[row, cell] += scale * (high - low)
        cells.kinds[row, cell, kind] += scale * (high - low)
        cells.later[row, cell] += later * scale * (high - low)
        low = high


@part
def _likeliest(mass: Floats, reach: int) -> tuple[float, float]:
    """The middle of the first high peak, in cells, and the share of the mass that is near it."""
    near = np.zeros(CELLS)
    for cell in range(CELLS):
        for other in range(max(cell - reach, 0), min(cell + reach + 1, CELLS)):
            near[cell] += mass[other] * (1.0 - ((other - cell) / (reach + 1)) ** 2)
    peak, enough = 0, FORECAST.earlier_peak * near.max()
    while peak < CELLS - 1 and (near[peak] < enough or near[peak + 1] > near[peak]):
        peak += 1
    low, high = max(peak - reach, 0), min(peak + reach + 1, CELLS)
    concentration = mass[low:high].sum()
    return (mass[low:high] * np.arange(low, high)).sum() / concentration, concentration / mass.sum()


def score_warnings(
    arrivals: Records,
    calibration: Calibration,
    now: float | Floats,
    timing: Timing,
    threshold: float,
) -> Records:
    """A WARNING_SCORE record for each expected arrival, which was forecast at `now`."""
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
        out.probability = _expit(terms[index, 1] + (terms[index] * weights[0]).sum())
        out.timely = min(
            _expit(terms[index, 2] + (terms[index] * weights[1]).sum()), out.probability
        )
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
