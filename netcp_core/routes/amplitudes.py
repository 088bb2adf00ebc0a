"""The amplitudes that a cascade will bring, from those that it has brought so far.

An arrival's level, which is the logarithm of its amplitude, is

    size + path + term + error

The cascade's `size` is any number, so what small cascades teach holds for one of any size. The
`path` is the level that the fit gave the stop, or on a grid a power of the distance. The `term` is
for the channel and the kind of arrival, and is learned live. Errors follow Student's t, and those
at one channel are correlated. Each hypothesis makes its own forecast, and these are mixed.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from netcp_core.arrays import Floats, Indices
from netcp_core.jit import kernel, part
from netcp_core.routes.likelihood import Hypotheses, robust_weight
from netcp_core.routes.table import UNKNOWN, Records, RouteArrays, Routes
from netcp_core.routes.tuning import AMPLITUDES, MEDIUM

# What a stop's path rests on. Each of these bases has its own terms.
FITTED, DISTANCE, NOTHING = range(3)


class Terms(NamedTuple):
    """All that is learned live. Checkpoints store the arrays under these names."""

    offsets: Floats  # (bases, channels, kinds + 1), with the unknown kind last
    counts: Floats  # of the arrivals that each of those rests on
    decay: Floats  # the power of distance by which amplitudes fall, and its precision
    alike: Floats  # the correlation of a channel's errors in one cascade, and its weight
    gains: Floats  # by channel: the log of what it sends for one of a real unit, or 0
    learned: int  # The routes from this one on are a grid's.
    second: int  # the kind that is a grid's S

    @classmethod
    def of(cls, routes: Routes, learned: int, gains: Floats) -> Terms:
        offsets, counts = np.zeros((2, 3, len(routes.channels), len(routes.kinds) + 1))
        decay, alike = np.array([AMPLITUDES.decay, AMPLITUDES.alike])
        return cls(offsets, counts, decay, alike, gains, learned, routes.kind("S"))


class Members(NamedTuple):
    """The onsets of a cascade that have an amplitude."""

    place: Indices  # among its hypotheses' columns
    level: Floats
    is_clipped: NDArray[np.bool_]  # so that its level is only a lower bound


class _Fit(NamedTuple):
    """One hypothesis's account of the members."""

    size: float
    doubt: float  # the variance of that
    unseen: float  # the variance of a term that nothing has been learned of, on a grid
    residual: Floats  # by member; NaN if it has no say
    variance: Floats


@kernel
def expected_levels(
    routes: RouteArrays,
    terms: Terms,
    hypotheses: Hypotheses,
    weight: Floats,
    members: Members,
    arrivals: Records,
) -> tuple[Floats, Floats]:
    """The mean and the spread of the level of each EXPECTED_ARRIVAL. NaN where nothing tells."""
    total, means, squares = np.zeros((3, len(arrivals)))
    for k in range(len(weight)):
        if weight[k] < AMPLITUDES.negligible:
            continue
        route, made = hypotheses.route[k], hypotheses.stop[k][members.place]
        fit = _fit(routes.stops, routes.amplitudes[2], terms, made, members)
        if math.isnan(fit.size):
            continue
        heard = np.full(len(terms.gains), UNKNOWN)  # by channel, its latest member
        for member in np.flatnonzero(np.isfinite(fit.residual)):
            heard[routes.stops[made[member]].channel] = member
        for index, arrival in enumerate(arrivals):
            place = _stop_of(routes, route, arrival, arrival.time - hypotheses.start[k])
            if place != UNKNOWN:
                stop, member = routes.stops[place], heard[arrival.channel]
                mean, variance = _predict(stop, routes.amplitudes[2], terms, fit, member)
                total[index] += weight[k]
                means[index] += weight[k] * mean
                squares[index] += weight[k] * (mean * mean + variance)
    means /= total
    return means, np.sqrt(squares / total - means * means)


@part
def _stop_of(routes: RouteArrays, route: int, arrival: Records, lag: float) -> int:
    """The route's stop of the arrival's channel and kind that is nearest to it in time."""
    first, end = routes.first[route], routes.first[route + 1]
    low, high, best, least = first, end, UNKNOWN, np.inf
    while low < high:
        middle = (low + high) // 2
        is_before = routes.stops[middle].channel < arrival["channel"]
        low, high = (middle + 1, high) if is_before else (low, middle)
    while low < end and routes.stops[low].channel == arrival["channel"]:
        if routes.stops[low].kind == arrival["kind"] and abs(routes.stops[low].lag - lag) < least:
            best, least = low, abs(routes.stops[low].lag - lag)
        low += 1
    return int(best)


@part
def _predict(
    stop: Records, own: float, terms: Terms, fit: _Fit, member: int
) -> tuple[float, float]:
    """`member` is an earlier arrival at the stop's channel, if there is one."""
    basis, level = _basis(stop, terms), _usual(stop, terms)
    error, doubt = _variances(stop, basis, own, terms, fit.unseen)
    if member == UNKNOWN:
        return fit.size + level, fit.doubt + error + doubt
    shared = terms.alike[0] * error + doubt
    share = min(shared / fit.variance[member], 1.0)
    variance = (1 - share) ** 2 * fit.doubt + error + doubt - share * shared
    return fit.size + level + share * fit.residual[member], variance


@kernel
def _fit(stops: Records, own: float, terms: Terms, made: Indices, members: Members) -> _Fit:
    """`made` is each member's stop, and `own` the scatter about a fitted level."""
    excess, variance = np.full(len(made), np.nan), np.ones(len(made))
    count, total, squares = 0.0, 0.0, 0.0
    for member in np.flatnonzero(made != UNKNOWN):
        stop = stops[made[member]]
        excess[member] = members.level[member] - _usual(stop, terms)
        bare = excess[member] + terms.offsets[DISTANCE, stop.channel, stop.kind]
        count, total, squares = count + 1, total + bare, squares + bare * bare
    # Channels that have been heard differ by about as much as the next one will.
    unseen = max(AMPLITUDES.site_spread**2, squares / count - (total / count) ** 2)
    for member in np.flatnonzero(made != UNKNOWN):
        stop = stops[made[member]]
        variance[member] = sum(_variances(stop, _basis(stop, terms), own, terms, unseen))
    size, doubt = _size(excess, variance, members.is_clipped)
    excess[members.is_clipped & (excess < size)] = np.nan
    return _Fit(size, doubt, unseen, excess - size, variance)


@part
def _size(excess: Floats, variance: Floats, is_clipped: NDArray[np.bool_]) -> tuple[float, float]:
    """A robust mean and its variance. A lower bound counts only while it is above the mean."""
    size, weights = np.nan, 0.0
    for step in range(AMPLITUDES.steps):
        total, weights = 0.0, 0.0
        for member in np.flatnonzero(np.isfinite(excess)):
            miss = (excess[member] - size) / math.sqrt(variance[member]) if step else 0.0
            if not (is_clipped[member] and miss < -1e-6):
                weight = robust_weight(miss) / variance[member]
                total, weights = total + weight * excess[member], weights + weight
        size = total / weights
    return size, 1 / weights


@part
def _basis(stop: Records, terms: Terms) -> int:
    if stop["route"] >= terms.learned:
        return DISTANCE
    return NOTHING if math.isnan(stop["level"]) else FITTED


@part
def _usual(stop: Records, terms: Terms) -> float:
    """The stop's level in a cascade of size 0: its path and its term."""
    basis, channel = _basis(stop, terms), stop["channel"]
    level = terms.offsets[basis, channel, stop["kind"]]
    if basis == DISTANCE:
        level += terms.gains[channel] - terms.decay[0] * _log_distance(stop, terms)
        return float(level + AMPLITUDES.of_s * (stop["kind"] == terms.second))
    return float(level + (stop["level"] if basis == FITTED else 0.0))


@part
def _log_distance(stop: Records, terms: Terms) -> float:
    """Of a grid's stop, as the time that P takes."""
    lag = max(float(stop["lag"]), 1.0)
    return math.log(lag / MEDIUM.ratio if stop["kind"] == terms.second else lag)


@part
def _variances(
    stop: Records, basis: int, own: float, terms: Terms, unseen: float
) -> tuple[float, float]:
    """Of an arrival's error, and of its term."""
    error = (own if basis == FITTED else AMPLITUDES.scatter) ** 2
    counts = terms.counts[basis, stop["channel"]]
    if basis == FITTED or counts.any():
        return error, error / max(counts[stop["kind"]] + AMPLITUDES.term_priors[basis], 0.5)
    return error, unseen if basis == DISTANCE else AMPLITUDES.unknown_unit**2


@kernel
def learn_terms(routes: RouteArrays, terms: Terms, made: Indices, members: Members) -> None:
    """From a cascade that is over. `made` is each member's stop on its likeliest route."""
    fit = _fit(routes.stops, routes.amplitudes[2], terms, made, members)
    taught = np.flatnonzero(np.isfinite(fit.residual) & ~members.is_clipped)
    if len(taught) < 2:
        return
    most = AMPLITUDES.bound * np.sqrt(fit.variance[taught])
    stops, variance = routes.stops[made[taught]], fit.variance[taught]
    residual = np.minimum(np.maximum(fit.residual[taught], -most), most)
    if _basis(stops[0], terms) == DISTANCE:
        _learn_decay(terms, stops, residual, variance)
    _learn_alike(terms, stops, residual / np.sqrt(variance))
    asked = [terms.offsets[_basis(stop, terms), stop.channel, stop.kind] for stop in stops]
    for member, stop in enumerate(stops):
        _learn_term(terms, stop, asked[member] + residual[member])


@part
def _learn_term(terms: Terms, stop: Records, asked: float) -> None:
    """A running mean. The channel's kinds that have not been heard yet follow this one."""
    basis, kind = _basis(stop, terms), stop["kind"]
    offsets, counts = terms.offsets[basis, stop["channel"]], terms.counts[basis, stop["channel"]]
    counts[kind] = min(counts[kind] + 1, AMPLITUDES.term_memory)
    offsets[kind] += (asked - offsets[kind]) / (counts[kind] + AMPLITUDES.term_priors[basis])
    for other in np.flatnonzero(counts == 0):
        offsets[other] = offsets[kind]


@part
def _learn_decay(terms: Terms, stops: Records, residual: Floats, variance: Floats) -> None:
    """A step of recursive least squares, whose part of `residual` is then taken out."""
    far = np.array([_log_distance(stop, terms) for stop in stops])
    far -= (far / variance).sum() / (1 / variance).sum()
    terms.decay[1] = min(terms.decay[1], AMPLITUDES.decay_memory) + (far * far / variance).sum()
    step = (far * residual / variance).sum() / terms.decay[1]
    terms.decay[0] -= step
    residual -= step * far


@part
def _learn_alike(terms: Terms, stops: Records, residual: Floats) -> None:
    """Likewise, for the slope of each residual on the one before it at its channel."""
    earlier = np.full(len(terms.gains), np.nan)
    for member, stop in enumerate(stops):
        before = earlier[stop.channel]
        if not math.isnan(before):
            terms.alike[1] = min(terms.alike[1], AMPLITUDES.alike_memory) + before * before
            step = before * (residual[member] - terms.alike[0] * before) / terms.alike[1]
            terms.alike[0] = min(max(terms.alike[0] + step, 0.0), AMPLITUDES.most_alike)
        earlier[stop.channel] = residual[member]
