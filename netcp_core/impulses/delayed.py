"""An impulse with a delay, and its sums for the filter and the prior.

The chance that an impulse goes unanswered through a lag has a closed form, so a stretch of ticks
costs the same as one tick, and all work is by changes and candidate changes.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np

from netcp_core.arrays import Floats, Indices
from netcp_core.errors import positive, whole
from netcp_core.impulses.base import Impulse, Kernels, Rule
from netcp_core.jit import inline, step
from netcp_core.state import (
    FOREVER,
    Network,
    Particles,
    Paths,
    Traits,
    Triple,
    background_rate,
    change_at,
    changes_of,
    coordinate_of,
    count_before,
    multiply,
    quantile_at,
    rescale,
    strength,
    unled_hazard,
)

MAX_FOLLOW = 1.0 - 1e-9  # not following must stay possible, for its chance is divided by
MEMO_LAGS = 256

# follow, the height that scales the cut-off distribution to it, delay, 1 / spread, max_delay
Curve = tuple[float, float, float, float, int]

MIN_DELAY, MIN_SPREAD, MAX_SPREAD = 0.5, 0.01, 0.5


class Memo(NamedTuple):
    """Working memory. The first two hold `unanswered` by lag, or 0 where it is not yet known."""

    followers: Floats  # (edges out of the channel being filtered, MEMO_LAGS)
    leader: Floats  # (MEMO_LAGS,): of the edge being scored
    hazard: Floats  # by change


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
def clear_memo(network: Network, channel: int, memo: Memo) -> None:
    for slot in range(network.out[channel + 1] - network.out[channel]):
        if network.present[network.out_edges[network.out[channel] + slot]]:
            for lag in range(MEMO_LAGS):
                memo.followers[slot, lag] = 0.0


@inline
def _memoised(curve: Curve, memo: Floats, lag: int) -> float:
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
            _weight_by_follower(network, paths, base, edge, known, particles, count, previous, tick)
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
def _weight_by_follower(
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
        likelihood = _memoised(curve, memo, min(until, answer) - since)
        if answer <= until:
            likelihood += (
                max(_memoised(curve, memo, answer - 1 - since) - likelihood, 0.0) / otherwise
            )
        particles.weight[particle] *= likelihood / _memoised(curve, memo, previous - since)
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
            survival = _memoised(curve, memo, min(lag - 1, until - cause))
            if 0 < lag <= until - cause:
                chance = max(1.0 - _memoised(curve, memo, lag) / survival, 0.0)
                hazard[answer] += chance * (1.0 - hazard[answer])
            result, product = multiply(result, product, survival)
    for index in range(len(own)):
        result, product = multiply(result, product, hazard[index])
    return result + math.log(product)


@inline
def to_value(network: Network, which: int, coordinate: float) -> float:
    return _value(network.max_delay, which, quantile_at(coordinate))


@inline
def to_coordinate(network: Network, which: int, value: float) -> float:
    return _coordinate(network.max_delay, which, value)


@step
def _value(max_delay: int, which: int, quantile: float) -> float:
    if which == 0:
        return math.sqrt(quantile)
    low, high = (MIN_DELAY, max_delay + 0.5) if which == 1 else (MIN_SPREAD, MAX_SPREAD)
    return low * (high / low) ** quantile


@step
def _coordinate(max_delay: int, which: int, value: float) -> float:
    if which == 0:
        return coordinate_of(value * value)
    low, high = (MIN_DELAY, max_delay + 0.5) if which == 1 else (MIN_SPREAD, MAX_SPREAD)
    return coordinate_of(math.log(value / low) / math.log(high / low))


@step
def guess(network: Network, lags: Floats, chances: int, answered: int) -> tuple[Triple, Triple]:
    kept, longest = len(lags), network.max_delay
    median, precision = 0.5 * (lags[kept // 2] + lags[(kept - 1) // 2]), 1.0 / math.sqrt(kept)
    # The quartiles of a logistic are 2.2 scales apart, and a lag is rounded to a tick.
    width = math.log((lags[(3 * kept) // 4] + 0.25) / (lags[(kept - 1) // 4] - 0.25)) / 2.2
    spread = min(max(width, 1.5 * MIN_SPREAD), 0.7 * MAX_SPREAD)
    follow = (answered + 1.5) / (chances + 2.5)
    delay = min(median, 0.9 * longest + 0.3)
    centre = (
        _coordinate(longest, 0, follow),
        _coordinate(longest, 1, delay),
        _coordinate(longest, 2, spread),
    )
    nearer = delay * math.exp(-min(1.5 * spread * precision, 0.5))
    scale = (
        min(0.8 * math.sqrt(1.0 / (answered + 1) + 1.0 / (chances - answered + 1)), 1.0),
        min(centre[1] - _coordinate(longest, 1, nearer), 1.0),
        min(0.15 + 1.2 * precision, 1.0),
    )
    return centre, scale


@inline
def usual_lag(network: Network, delay: Any) -> Any:
    return delay


@inline
def first_answer(network: Network, edge: int, passed: int, room: int, chance: float) -> int:
    if passed >= network.max_delay:
        return room
    curve = curve_of(network, edge)
    lag = lag_reaching(curve, chance * unanswered(curve, passed))
    return min(max(lag, passed + 1), room)


@inline
def begin_block(network: Network, memo: Memo, since: Indices, tick: int) -> None:
    """A particle carries nothing but the tick of its change."""


@dataclass(frozen=True)
class Delayed(Impulse):
    """An impulse that can say "nearly certain, in about a second": (follow, delay, spread).

    The follower follows with probability `follow`, after a log-logistic lag of median `delay` ticks
    and log scale `spread`, cut off at `max_delay`. The impulse ends once either channel changes
    again. Leaders and the background act independently, so an edge does not dilute the background.

    `follow` is Beta(2, 1), so that an edge must predict something to earn its place. `delay` is
    log-uniform from half a tick to `max_delay` and a half, and `spread` from 0.01 to 0.5.

    Args:
        max_delay: the longest lag, in ticks.
        jitter: a scale in ticks that every lag has beside its own spread. Without it a few doubtful
            onsets can be lined up to an exact lag, which is overconfident and holds a chain in
            place.

    >>> y = nc.simulate_scenario("S1", "ar", length=100).y
    >>> nc.fit(y, impulse=nc.Delayed(max_delay=20), sweeps=50).edge_probability.shape
    (4, 4)
    """

    name: ClassVar[str] = "delayed"
    family: ClassVar[int] = 1
    traits: ClassVar[Traits] = Traits(
        parameters=3, finest_steps=(0.15, 0.004, 0.15), weighted=False, ends_when_answered=True
    )
    kernels: ClassVar[Kernels] = Kernels(
        to_value=to_value,
        to_coordinate=to_coordinate,
        guess=guess,
        usual_lag=usual_lag,
        edge_hazard=edge_hazard,
        first_answer=first_answer,
        log_prior=log_prior,
        begin_filter=clear_memo,
        begin_block=begin_block,
        carry=carry,
    )

    max_delay: int
    jitter: float = 0.0

    def __post_init__(self) -> None:
        object.__setattr__(self, "max_delay", whole("max_delay", self.max_delay, least=1))
        object.__setattr__(self, "jitter", positive("jitter", self.jitter) if self.jitter else 0.0)

    def rules(self, parameters: Floats) -> Iterator[Rule]:
        follow, delay, spread = parameters.T
        yield "follow", follow, (follow >= 0) & (follow <= 1), "from 0 to 1"
        within = (delay > 0) & (delay <= self.max_delay + 0.5)
        yield "delay", delay, within, f"above 0 and within max_delay, {self.max_delay}"
        yield "spread", spread, spread > 0, "above 0"

    def delay_cdf(self, parameters: Floats, share: Floats, lags: Floats) -> Floats:
        follow, delay, spread = parameters.T[:, :, None]
        spread = np.hypot(spread, self.jitter / delay)

        def log_logistic(lag: Floats | int) -> Floats:
            return -np.logaddexp(0, np.log(delay / (lag + 0.5)) / spread)

        within = log_logistic(np.minimum(lags, self.max_delay)) - log_logistic(self.max_delay)
        return follow * np.exp(within)

    @staticmethod
    def new_memory(degree: int, particles: int, nodes: int) -> Memo:
        return Memo(np.zeros((degree, MEMO_LAGS)), np.zeros(MEMO_LAGS), np.zeros(nodes))
