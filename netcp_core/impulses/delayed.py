"""An impulse with a delay. The long sums of its filter and its prior are in `survival`."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from netcp_core.arrays import Floats, Indices
from netcp_core.checks import positive, whole
from netcp_core.impulses import survival
from netcp_core.impulses.base import Impulse, Kernels, Rule
from netcp_core.impulses.survival import MEMO_LAGS, Memo, curve_of, lag_reaching, unanswered
from netcp_core.jit import inline, step
from netcp_core.state.coordinates import coordinate_of, quantile_at
from netcp_core.state.network import Network, Traits, Triple

MIN_DELAY, MIN_SPREAD, MAX_SPREAD = 0.5, 0.01, 0.5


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
        edge_hazard=survival.edge_hazard,
        first_answer=first_answer,
        log_prior=survival.log_prior,
        begin_filter=survival.forget,
        begin_block=begin_block,
        carry=survival.carry,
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
