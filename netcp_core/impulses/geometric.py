"""The paper's impulse, which fades by a fixed ratio each tick, and its sums for the sweeps.

A channel's own hazard does not depend on its own past. Its followers' hazards do, so each particle
carries its fading impulse on each follower, and is weighted by what the follower does.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np

from netcp_core.arrays import Floats, Indices
from netcp_core.impulses.base import Impulse, Kernels, Rule
from netcp_core.jit import inline, step
from netcp_core.state import (
    LANES,
    MAX_BLOCK,
    NEVER,
    Network,
    Particles,
    Paths,
    Traits,
    Triple,
    change_at,
    changes_of,
    count_before,
    multiply,
    quiet_hazard,
    rescale,
    strength,
    total_weight,
    weight_or_rate,
    weight_or_rate_coordinate,
)

CHUNK = 256  # ticks whose hazards are computed together
NEGLIGIBLE = 1e-5  # an impulse is dropped once what is left of it is this part of the background
SERIES_BELOW = 3e-3  # log(1 - x) is taken to second order below this: 1e-6 a leader's change


class Pulses(NamedTuple):
    """Working memory, by the edges that one channel has present."""

    edge: Indices
    cursor: Indices
    due: Indices  # the tick of a leader's next change
    height: Floats  # of an impulse in its first tick
    fade: Floats
    faded: Floats  # (edges, CHUNK): the powers of `fade`
    reach: Floats  # ticks until it is negligible
    value: Floats
    last_value: Floats
    carried: Floats  # (edges, particles): each particle's impulse
    response: Floats  # (edges, CHUNK): a follower's likelihood ratio is 1 + impulse * response
    odds: Floats  # (CHUNK,): of the channel's own change
    chunk: Indices  # one number: the first tick of `response` and `odds`
    followers: Indices  # one number: how many the channel being filtered has


def new_pulses(edges: int, particles: int) -> Pulses:
    return Pulses(
        edge=np.zeros(edges, np.int64),
        cursor=np.zeros(edges, np.int64),
        due=np.zeros(edges, np.int64),
        height=np.zeros(edges),
        fade=np.zeros(edges),
        faded=np.ones((edges, CHUNK)),
        reach=np.zeros(edges),
        value=np.zeros(edges),
        last_value=np.zeros(edges),
        carried=np.zeros((edges, particles)),
        response=np.zeros((edges, CHUNK)),
        odds=np.zeros(CHUNK),
        chunk=np.zeros(1, np.int64),
        followers=np.zeros(1, np.int64),
    )


@step
def find_followers(network: Network, channel: int, pulses: Pulses) -> None:
    """Make `pulses` ready to filter a channel."""
    followers = 0
    for edge in network.out_edges[network.out[channel] : network.out[channel + 1]]:
        if network.present[edge] and strength(network, edge) > 0.0:
            total = total_weight(network, network.follower[edge])
            share, decay = strength(network, edge) / total, network.parameters[edge, 1]
            least = NEGLIGIBLE * quiet_hazard(network, network.follower[edge], total)
            pulses.edge[followers], pulses.height[followers] = edge, share * decay
            pulses.fade[followers] = 1.0 - decay
            _fill_powers(pulses.faded[followers], 1.0 - decay)
            pulses.reach[followers] = 1.0 + math.log(least / share) / math.log1p(-decay)
            followers += 1
    pulses.chunk[0], pulses.followers[0] = NEVER, followers


@inline
def _fill_powers(powers: Floats, fade: float) -> None:
    """By doubling. The floor keeps clear of denormal numbers, which are slow."""
    known = 1
    while known < CHUNK:
        lower, upper = powers[:known], powers[known : 2 * known]
        for lag in range(known):
            upper[lag] = lower[lag] * fade + 1e-100
        known, fade = 2 * known, fade * fade + 1e-100


@step
def load_impulses(network: Network, pulses: Pulses, since: Indices, tick: int) -> None:
    """Give each particle the impulses that it has at `tick`."""
    for slot in range(pulses.followers[0]):
        value, lag, oldest = pulses.height[slot], 1, len(since)
        for particle in range(min(len(since) + MAX_BLOCK + LANES, pulses.carried.shape[1])):
            pulses.carried[slot, particle] = 0.0
        while oldest > 0 and tick - since[oldest - 1] <= pulses.reach[slot]:
            oldest -= 1
            wait, lag = tick - since[oldest] - lag, tick - since[oldest]
            value *= pulses.faded[slot, wait] if wait < CHUNK else pulses.fade[slot] ** wait
            pulses.carried[slot, oldest] = value
        pulses.cursor[slot] = oldest


@inline
def carry(
    network: Network,
    paths: Paths,
    series: int,
    pulses: Pulses,
    particles: Particles,
    count: int,
    previous: int,
    until: int,
    last: bool,
) -> float:
    if until <= previous:
        return 1.0
    tick, followers = previous + 1, pulses.followers[0]
    while tick <= until:
        if not 0 <= tick - pulses.chunk[0] < CHUNK:
            _fill_chunk(network, paths, series, pulses, tick)
        felt, ticks = False, min(until + 1 - tick, pulses.chunk[0] + CHUNK - tick, 4)
        for slot in range(followers):
            oldest = pulses.cursor[slot]
            while oldest < count and tick - particles.since[oldest] > pulses.reach[slot]:
                pulses.carried[slot, oldest] = 0.0
                oldest += 1
            pulses.cursor[slot] = oldest
            if oldest < count:
                _weight_by_ticks(
                    pulses, slot, particles.weight, count, tick - pulses.chunk[0], ticks
                )
                felt = True
        tick = tick + ticks if felt else max(until, tick + ticks)
    for slot in range(followers):
        pulses.carried[slot, count] = pulses.height[slot]  # for the particle about to be born
    return pulses.odds[until - pulses.chunk[0]]


@inline
def _weight_by_ticks(
    pulses: Pulses, slot: int, weights: Floats, count: int, first: int, ticks: int
) -> None:
    """Weight the particles by up to four ticks of one follower, in one pass."""
    response, faded = pulses.response[slot, first:], pulses.faded[slot]
    a = response[0]
    b = response[1] * faded[1] if ticks > 1 else 0.0
    c = response[2] * faded[2] if ticks > 2 else 0.0
    d = response[3] * faded[3] if ticks > 3 else 0.0
    # Whole vectors are quicker, and the particles that fill them out carry no impulse.
    start, stop = pulses.cursor[slot] & -LANES, (count + LANES - 1) & -LANES
    weight, impulse, fade = weights[start:stop], pulses.carried[slot, start:], faded[ticks]
    for particle in range(len(weight)):
        x = impulse[particle]
        weight[particle] *= (1.0 + x * a) * (1.0 + x * b) * (1.0 + x * c) * (1.0 + x * d)
        impulse[particle] = x * fade
    if max(a, b, c, d) > 0.0:
        rescale(weights[:count])


@step
def _fill_chunk(network: Network, paths: Paths, series: int, pulses: Pulses, first: int) -> None:
    pulses.chunk[0] = first
    channel = series % len(network.background)
    base, odds = series - channel, pulses.odds
    _hazards(network, paths, base, channel, -1, first, odds)
    for index in range(CHUNK):
        odds[index] /= 1.0 - odds[index]
    for slot in range(pulses.followers[0]):
        follower, response = network.follower[pulses.edge[slot]], pulses.response[slot]
        _hazards(network, paths, base, follower, pulses.edge[slot], first, response)
        changes = changes_of(paths, base + follower)
        # A change multiplies the odds by 1 / hazard and a quiet tick by -1 / (1 - hazard).
        for change in changes[count_before(changes, first) : count_before(changes, first + CHUNK)]:
            response[change - first] *= -1.0
        for index in range(CHUNK):
            response[index] = -1.0 / ((response[index] > 0.0) - abs(response[index]))
        for index in range(max(paths.end[base + follower] - first, 0), CHUNK):
            response[index] = 0.0


@step
def _hazards(
    network: Network, paths: Paths, base: int, channel: int, without: int, first: int, out: Floats
) -> None:
    """The channel's hazard from tick `first` on, less the impulse of the edge `without`."""
    total = total_weight(network, channel)
    quiet = quiet_hazard(network, channel, total)
    for index in range(len(out)):
        out[index] = quiet
    for edge in range(network.into[channel], network.into[channel + 1]):
        if not network.present[edge] or edge == without:
            continue
        decay = network.parameters[edge, 1]
        changes = changes_of(paths, base + network.leader[edge])
        for index in range(max(count_before(changes, first) - 1, 0), len(changes)):
            tick = max(changes[index] + 1, first)
            stop = min(change_at(changes, index + 1) + 1, first + len(out))
            if tick >= stop:
                break
            value = strength(network, edge) / total * decay
            value *= (1.0 - decay) ** (tick - changes[index] - 1)
            while tick < stop and value > NEGLIGIBLE * quiet * decay:
                out[tick - first] += value
                value *= 1.0 - decay
                tick += 1


@step
def log_prior(network: Network, paths: Paths, series: int, pulses: Pulses) -> float:
    """The log probability of a series' changes given its leaders', in time linear in changes."""
    channel = series % len(network.background)
    total, leaders = total_weight(network, channel), 0
    quiet = quiet_hazard(network, channel, total)
    for edge in range(network.into[channel], network.into[channel + 1]):
        if network.present[edge]:
            decay = network.parameters[edge, 1]
            pulses.edge[leaders] = series - channel + network.leader[edge]
            pulses.height[leaders] = strength(network, edge) / total * decay / (1.0 - quiet)
            pulses.fade[leaders], pulses.value[leaders], pulses.cursor[leaders] = 1.0 - decay, 0, 0
            pulses.due[leaders] = change_at(changes_of(paths, pulses.edge[leaders]), 0)
            leaders += 1
    own, passed = changes_of(paths, series), 0
    # Every tick is first counted as quiet, and impulses are in units of a quiet tick's chance.
    result, product, tick = (paths.end[series] - 1) * math.log1p(-quiet), 1.0, 1
    while tick < paths.end[series]:
        event = min(change_at(own, passed), paths.end[series] - 1)
        for slot in range(leaders):
            event = min(event, pulses.due[slot])
        strong, survival = _strong_survival(pulses, leaders, event - tick)
        result += _faint_log_survival(pulses, leaders, event - tick - strong)
        impulse = 0.0
        for slot in range(leaders):
            impulse += pulses.value[slot]
            pulses.value[slot] *= pulses.fade[slot]
            if pulses.due[slot] == event:
                pulses.value[slot] = pulses.height[slot]
                pulses.cursor[slot] += 1
                causes = changes_of(paths, pulses.edge[slot])
                pulses.due[slot] = change_at(causes, pulses.cursor[slot])
        changed = change_at(own, passed) == event
        chance = quiet / (1.0 - quiet) + impulse if changed else 1.0 - impulse
        result, product = multiply(result, product, survival * chance)
        passed, tick = passed + changed, event + 1
    return result + math.log(product)


@inline
def _strong_survival(pulses: Pulses, leaders: int, ticks: int) -> tuple[int, float]:
    """For how many of the next `ticks` the impulses are strong, and the product of 1 - impulse."""
    value, fade = pulses.value, pulses.fade
    done, survival, d = 0, 1.0, 0.0
    for slot in range(leaders):
        d += value[slot]
    while done + 4 <= ticks and d > SERIES_BELOW:  # one tick at a time would wait on memory
        a = b = c = d = 0.0
        for slot in range(leaders):
            x, square = value[slot], fade[slot] * fade[slot]
            a, b, c, d = a + x, b + x * fade[slot], c + x * square, d + x * fade[slot] * square
            value[slot] = x * (square * square)
        done, survival = done + 4, survival * ((1.0 - a) * (1.0 - b) * (1.0 - c) * (1.0 - d))
    while done < ticks and d > SERIES_BELOW:
        d = 0.0
        for slot in range(leaders):
            d += value[slot]
            value[slot] *= fade[slot]
        done, survival = done + 1, survival * (1.0 - d)
    return done, survival


@inline
def _faint_log_survival(pulses: Pulses, leaders: int, ticks: int) -> float:
    """The sum of log(1 - impulse) over the next `ticks`, through which faint impulses fade."""
    value, fade, last = pulses.value, pulses.fade, pulses.last_value
    result = 0.0
    if ticks == 0:
        return result
    for slot in range(leaders):
        last[slot] = value[slot] * fade[slot] ** ticks if value[slot] > 1e-100 else 0.0
        result -= (value[slot] - last[slot]) / (1.0 - fade[slot])
        for other in range(slot + 1):
            square = value[slot] * value[other] - last[slot] * last[other]
            result -= square / (1.0 - fade[slot] * fade[other]) * (0.5 if other == slot else 1.0)
    for slot in range(leaders):
        value[slot] = last[slot]
    return result


@inline
def to_value(network: Network, which: int, coordinate: float) -> float:
    return weight_or_rate(which, coordinate)


@inline
def to_coordinate(network: Network, which: int, value: float) -> float:
    return weight_or_rate_coordinate(which, value)


@step
def guess(network: Network, lags: Floats, chances: int, answered: int) -> tuple[Triple, Triple]:
    kept = len(lags)
    median, precision = 0.5 * (lags[kept // 2] + lags[(kept - 1) // 2]), 1.0 / math.sqrt(kept)
    return (0.0, -math.log(median), 0.0), (1.0, min(0.4 + precision, 1.0), 1.0)


@inline
def usual_lag(network: Network, decay: Any) -> Any:
    return 1.0 / np.maximum(decay, 1e-9)


@inline
def _share(network: Network, edge: int) -> float:
    return strength(network, edge) / total_weight(network, network.follower[edge])


@inline
def _power(fade: float, ticks: int) -> float:
    """By squaring. What has faded to nothing stops short of denormal numbers, which are slow."""
    result = 1.0
    while ticks > 0:
        if fade < 1e-100:
            return 0.0
        result, fade, ticks = result * fade if ticks & 1 else result, fade * fade, ticks >> 1
    return result


@step
def edge_hazard(network: Network, edge: int, lag: int) -> float:
    decay = network.parameters[edge, 1]
    return _share(network, edge) * decay * _power(1.0 - decay, lag - 1)


@inline
def first_answer(network: Network, edge: int, passed: int, room: int, chance: float) -> int:
    decay, survival = network.parameters[edge, 1], 1.0
    left = _share(network, edge) * _power(1.0 - decay, passed)
    for lag in range(passed + 1, room):
        if (
            survival * (1.0 - left) > chance
        ):  # the rest of the impulse is too weak to reach this chance
            break
        survival, left = survival * (1.0 - left * decay), left * (1.0 - decay)
        if survival <= chance:
            return lag
    return room


@dataclass(frozen=True)
class Geometric(Impulse):
    """The paper's impulse, with parameters (weight, decay, unused).

    The hazard is the weighted mean of the background rate and, for each leader that last changed
    `lag` ticks ago, `decay * (1 - decay) ** (lag - 1)`. A weight is Gamma(1, 1) and a decay is
    Uniform(0, 1), as in the paper.

    >>> y = nc.simulate_scenario("S1", "ar", length=100).y
    >>> nc.fit(y, impulse=nc.Geometric(), sweeps=50).edge_probability.shape
    (4, 4)
    """

    name: ClassVar[str] = "geometric"
    family: ClassVar[int] = 0
    traits: ClassVar[Traits] = Traits(
        parameters=2, finest_steps=(0.15, 0.15, 0.15), weighted=True, ends_when_answered=False
    )
    kernels: ClassVar[Kernels] = Kernels(
        to_value=to_value,
        to_coordinate=to_coordinate,
        guess=guess,
        usual_lag=usual_lag,
        edge_hazard=edge_hazard,
        first_answer=first_answer,
        log_prior=log_prior,
        begin_filter=find_followers,
        begin_block=load_impulses,
        carry=carry,
    )

    max_delay = 0
    jitter = 0.0

    def rules(self, parameters: Floats) -> Iterator[Rule]:
        weight, decay, _ = parameters.T
        yield "weight", weight, weight >= 0, "at least 0"
        yield "decay", decay, (decay > 0) & (decay <= 1), "above 0 and at most 1"

    def delay_cdf(self, parameters: Floats, share: Floats, lags: Floats) -> Floats:
        decay = parameters[:, 1:2]
        pulse = share[:, None] * decay
        remaining = (1 - decay) ** lags
        # log(1 - x) as a series in x, each of whose terms sums over the lags in closed form.
        log_survival, left = np.zeros_like(remaining), np.ones_like(remaining)
        for power in range(1, 25):
            left *= remaining
            log_survival -= (1 - left) * (pulse**power / power / (1 - (1 - decay) ** power))
        return -np.expm1(log_survival)

    @staticmethod
    def new_memory(degree: int, particles: int, nodes: int) -> Pulses:
        return new_pulses(degree, particles)
