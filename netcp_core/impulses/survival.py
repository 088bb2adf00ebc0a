"""The sums behind `Delayed`.

The chance that an impulse goes unanswered through a lag has a closed form, so a stretch of ticks
costs the same as one tick, and all work is by changes and candidate changes.
"""

import math
from typing import NamedTuple

from netcp_core.arrays import Floats
from netcp_core.jit import inline, step
from netcp_core.state.network import Network, background_rate, strength, unled_hazard
from netcp_core.state.particles import Particles, multiply, rescale
from netcp_core.state.paths import FOREVER, Paths, change_at, changes_of, count_before

MAX_FOLLOW = 1.0 - 1e-9  # not following must stay possible, for its chance is divided by
MEMO_LAGS = 256


class Memo(NamedTuple):
    """Working memory. The first two hold `unanswered` by lag, or 0 where it is not yet known."""

    followers: Floats  # (edges out of the channel being filtered, MEMO_LAGS)
    leader: Floats  # (MEMO_LAGS,): of the edge being scored
    hazard: Floats  # by change


# follow, the height that scales the cut-off distribution to it, delay, 1 / spread, max_delay
Curve = tuple[float, float, float, float, int]


@inline
def curve_of(network: Network, edge: int) -> Curve:
    follow = min(strength(network, edge), MAX_FOLLOW)
    delay = network.parameters[edge, 1]
    steepness = 1.0 / math.sqrt(network.parameters[edge, 2] ** 2 + (network.jitter / delay) ** 2)
    height = follow * (1.0 + (delay / (network.max_delay + 0.5)) ** steepness)
    return follow, height, delay, steepness, network.max_delay


@step
def unanswered(curve: Curve, lag: int) -> float:
    """The chance that an impulse has caused no change by `lag` ticks after its own."""
    follow, height, delay, steepness, max_delay = curve
    if lag <= 0:
        return 1.0
    if lag >= max_delay:
        return 1.0 - follow
    return 1.0 - height / (1.0 + (delay / (lag + 0.5)) ** steepness)


@step
def forget(network: Network, channel: int, memo: Memo) -> None:
    for slot in range(network.out[channel + 1] - network.out[channel]):
        if network.present[network.out_edges[network.out[channel] + slot]]:
            for lag in range(MEMO_LAGS):
                memo.followers[slot, lag] = 0.0


@inline
def _recalled(curve: Curve, memo: Floats, lag: int) -> float:
    """`unanswered`, whose power would otherwise be taken again for every particle or change."""
    if not 0 <= lag < len(memo):
        return unanswered(curve, lag)
    if memo[lag] == 0.0:
        memo[lag] = unanswered(curve, lag)
    return float(memo[lag])


@inline
def lag_reaching(curve: Curve, survival: float) -> int:
    """The first lag at which `unanswered` is `survival` or less, or FOREVER if there is none."""
    follow, height, delay, steepness, max_delay = curve
    if survival <= 1.0 - follow:
        return FOREVER
    lag = delay * (height / (1.0 - survival) - 1.0) ** (-1.0 / steepness) - 0.5
    return int(min(lag + 1.0, max_delay))


@step
def edge_hazard(network: Network, edge: int, lag: int) -> float:
    if lag > network.max_delay:
        return 0.0
    curve = curve_of(network, edge)
    return max(1.0 - unanswered(curve, lag) / unanswered(curve, lag - 1), 0.0)


@inline
def carry(
    network: Network,
    paths: Paths,
    series: int,
    memo: Memo,
    particles: Particles,
    count: int,
    previous: int,
    tick: int,
    last: bool,
) -> float:
    tick += last
    channel = series % len(network.background)
    base, first = series - channel, network.out[channel]
    for slot in range(network.out[channel + 1] - first):
        edge = network.out_edges[first + slot]
        if network.present[edge] and previous - particles.since[count - 1] < network.max_delay:
            known = memo.followers[slot]
            _heed_follower(network, paths, base, edge, known, particles, count, previous, tick)
    weight, hazard = particles.weight[:count], particles.spare[:count]
    rate = unled_hazard(network, series, tick)
    for particle in range(count):
        hazard[particle] = rate
    last_quiet = min(tick, paths.end[series]) - 1
    for edge in range(network.into[channel], network.into[channel + 1]):
        if not network.present[edge]:
            continue
        changes = changes_of(paths, series - channel + network.leader[edge])
        # A leader's change after `previous` is after every particle's, and weights them all alike.
        index = count_before(changes, previous + 1)
        cause = change_at(changes, index - 1)
        if previous - cause < network.max_delay and last_quiet > previous:
            curve, until = curve_of(network, edge), min(change_at(changes, index), last_quiet)
            survival = unanswered(curve, until - cause) / unanswered(curve, previous - cause)
            for particle in range(count_before(particles.since[:count], cause)):
                weight[particle] *= survival
        if change_at(changes, index) < tick:
            cause = changes[count_before(changes, tick) - 1]
        if tick - cause <= network.max_delay:
            chance = edge_hazard(network, edge, tick - cause)
            for particle in range(count_before(particles.since[:count], cause)):
                hazard[particle] += chance * (1.0 - hazard[particle])
    return 1.0


@inline
def _heed_follower(
    network: Network,
    paths: Paths,
    base: int,
    edge: int,
    memo: Floats,
    particles: Particles,
    count: int,
    previous: int,
    tick: int,
) -> None:
    """Weight each particle that still excites this follower by whether, and when, it answers."""
    follower = base + network.follower[edge]
    changes = changes_of(paths, follower)
    index = count_before(changes, previous + 1)
    newest_spent = max(change_at(changes, index - 1), previous - network.max_delay)
    until, answer = min(tick, paths.end[follower] - 1), change_at(changes, index)
    if particles.since[count - 1] <= newest_spent or until <= previous:
        return
    curve = curve_of(network, edge)
    otherwise = hazard_without(network, paths, follower, edge, index) if answer <= until else 1.0
    for particle in range(count_before(particles.since[:count], newest_spent + 1), count):
        since = particles.since[particle]
        likelihood = _recalled(curve, memo, min(until, answer) - since)
        if answer <= until:
            likelihood += (
                max(_recalled(curve, memo, answer - 1 - since) - likelihood, 0.0) / otherwise
            )
        particles.weight[particle] *= likelihood / _recalled(curve, memo, previous - since)
    if answer <= until:
        rescale(particles.weight[:count])


@step
def hazard_without(network: Network, paths: Paths, series: int, without: int, index: int) -> float:
    """The hazard at a series' change number `index`, from all causes but the edge `without`."""
    channel, own = series % len(network.background), changes_of(paths, series)
    hazard = unled_hazard(network, series, own[index])
    for edge in range(network.into[channel], network.into[channel + 1]):
        if network.present[edge] and edge != without:
            changes = changes_of(paths, series - channel + network.leader[edge])
            cause = change_at(changes, count_before(changes, own[index]) - 1)
            if cause > change_at(own, index - 1):
                hazard += edge_hazard(network, edge, own[index] - cause) * (1.0 - hazard)
    return hazard


@step
def log_prior(network: Network, paths: Paths, series: int, memory: Memo) -> float:
    _, memo, hazard = memory
    channel, own = series % len(network.background), changes_of(paths, series)
    rate, last_tick = background_rate(network, channel), paths.end[series] - 1
    for index in range(len(own)):
        hazard[index] = unled_hazard(network, series, own[index])
    result, product = (last_tick - len(own)) * math.log1p(-rate), 1.0
    for edge in range(network.into[channel], network.into[channel + 1]):
        if not network.present[edge]:
            continue
        changes = changes_of(paths, series - channel + network.leader[edge])
        curve, answer = curve_of(network, edge), 0
        for lag in range(len(memo)):
            memo[lag] = 0.0
        for index in range(len(changes)):
            cause, until = changes[index], min(change_at(changes, index + 1), last_tick)
            while change_at(own, answer) < cause:
                answer += 1
            lag = change_at(own, answer) - cause
            survival = _recalled(curve, memo, min(lag - 1, until - cause))
            if 0 < lag <= until - cause:
                chance = max(1.0 - _recalled(curve, memo, lag) / survival, 0.0)
                hazard[answer] += chance * (1.0 - hazard[answer])
            result, product = multiply(result, product, survival)
    for index in range(len(own)):
        result, product = multiply(result, product, hazard[index])
    return result + math.log(product)
