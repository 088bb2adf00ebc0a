"""The posterior of the hypotheses about one cascade's route and start."""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from netcp_core.arrays import Floats, Indices
from netcp_core.jit import kernel, part
from netcp_core.routes.likelihood import Hypotheses, likelihood
from netcp_core.routes.ranking import lowest
from netcp_core.routes.table import UNKNOWN, Records, RouteArrays
from netcp_core.routes.tuning import ASSOCIATION


class CascadePosterior(NamedTuple):
    log_odds: float  # that there is a cascade,
    probability: float  # and the same as a chance
    ends: float  # it has no stop after this time
    level: float  # of its members, in spreads above their channels' usual; 0 if unknown
    weight: Floats  # by hypothesis
    membership: Floats  # by onset: the chance that it is a member, if there is a cascade
    intensity: Floats  # by onset: what this cascade adds to other cascades' background
    members: Indices


@kernel
def infer(
    routes: RouteArrays,
    channels: Records,
    onsets: Records,
    background: Floats,
    route: Indices,
    start: Floats,
    held: Indices,
) -> tuple[Hypotheses, CascadePosterior]:
    """The best hypothesis on each likely route, best first, and their posterior.

    A hypothesis that lacks most of the onsets `held` describes another cascade, and is ruled out.
    """
    hypotheses = likelihood(routes, channels, onsets, background, route, start)
    for k in range(len(route)):
        claimed = 0.0
        for index in held:
            claimed += hypotheses.membership[k, index]
        if claimed < ASSOCIATION.kept * len(held):
            hypotheses.evidence[k] -= 1e3
    best = _best(hypotheses)
    weight, membership = np.exp(best.evidence - best.evidence[0]), np.zeros(len(onsets))
    log_odds = best.evidence[0] + math.log(weight.sum())
    probability = 1.0 / (1.0 + math.exp(min(-log_odds, 50.0)))
    weight /= weight.sum()
    for k in range(len(weight)):
        for index in range(len(onsets)):
            membership[index] += weight[k] * best.membership[k, index]
    membership = np.minimum(membership, 1.0 - 1e-6)
    intensity = probability * background * membership / (1.0 - membership)
    members = _members(best.stop[0], membership)
    ends, level = best.start[0] + routes.last[best.route[0]], _level(channels, onsets, membership)
    return best, CascadePosterior(
        log_odds, probability, ends, level, weight, membership, intensity, members
    )


@part
def _best(hypotheses: Hypotheses) -> Hypotheses:
    route, start, start_variance, evidence, sizes, stop, membership = hypotheses
    k, count = np.empty(ASSOCIATION.max_hypotheses, np.int64), 0
    for each in lowest(-evidence, len(route)):
        is_wanted = count == 0 or evidence[each] > evidence[k[0]] - ASSOCIATION.beam
        for better in k[:count]:
            is_wanted &= route[better] != route[each]
        if is_wanted and count < ASSOCIATION.max_hypotheses:
            k[count], count = each, count + 1
    k = k[:count]
    tables = _rows(sizes, k), _rows(stop, k), _rows(membership, k)
    return Hypotheses(route[k], start[k], start_variance[k], evidence[k], *tables)


@part
def _rows(table: NDArray[Any], rows: Indices) -> NDArray[Any]:
    """`table[rows]`, which numba is slow both to compile and to run."""
    taken = np.empty((len(rows), table.shape[1]), table.dtype)
    for k in range(len(rows)):
        for column in range(table.shape[1]):
            taken[k, column] = table[rows[k], column]
    return taken


@part
def _members(stop: Indices, membership: Floats) -> Indices:
    """The likely onsets. Where several vie for one stop their chances add, for the likeliest."""
    chances, vying = membership.copy(), np.flatnonzero((stop != UNKNOWN) & (membership > 0.01))
    for index in vying[membership[vying] <= 0.5]:
        rivals = vying[stop[vying] == stop[index]]
        if rivals[membership[rivals].argmax()] == index:
            chances[index] = membership[rivals].sum()
    return np.flatnonzero(chances > 0.5)


@part
def _level(channels: Records, onsets: Records, membership: Floats) -> float:
    total, count = 0.0, 0.1
    for index in range(len(onsets)):
        channel = channels[onsets[index].channel]
        excess = (onsets[index].level - channel.level) / channel.level_spread
        if not math.isnan(excess):
            total += membership[index] * min(max(excess, -3.0), 5.0)
            count += membership[index]
    return total / count
