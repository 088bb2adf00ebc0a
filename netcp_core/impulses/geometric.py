"""The paper's impulse. The long sums of its filter and its prior are in `pulses`."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from netcp_core.arrays import Floats
from netcp_core.impulses import pulses
from netcp_core.impulses.base import Impulse, Kernels, Rule
from netcp_core.jit import inline, step
from netcp_core.state.coordinates import weight_or_rate, weight_or_rate_coordinate
from netcp_core.state.network import Network, Traits, Triple, strength, total_weight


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
        if survival * (1.0 - left) > chance:  # not even all that is left would do it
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
        log_prior=pulses.log_prior,
        begin_filter=pulses.find_followers,
        begin_block=pulses.load_impulses,
        carry=pulses.carry,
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
    def new_memory(degree: int, particles: int, nodes: int) -> pulses.Pulses:
        return pulses.new_pulses(degree, particles)
