"""What the prior implies for one leader and one follower (the paper's Propositions 2 and 3).

The leader has no leader of its own, so it changes as a Bernoulli process, and the time since its
last change is geometric. Averaging the impulse over that time gives every result here.
Ticks count from 0, and `tick=inf`, the default, is the stationary limit.
"""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray

from netcp_core.errors import InputError

Floats = NDArray[np.float64]


@dataclass(frozen=True)
class LeadLagPair:
    """Two channels joined by one geometric edge. Methods broadcast over ticks and lags.

    Args:
        leader_rate: the leader's chance of a change in each tick. The paper's q01.
        background_rate: the same for the follower's background. The paper's q02.
        weight: the edge's weight. The paper's W12.
        decay: the share of the impulse that is spent in each tick. The paper's q12.
        background_weight: the weight of the follower's background. The paper's W02.

    >>> pair = nc.LeadLagPair(leader_rate=0.02, background_rate=0.02, weight=5, decay=0.6)
    >>> pair.cross_correlation([1, 2, 3]).round(2)
    array([0.5 , 0.19, 0.08])
    """

    leader_rate: float
    background_rate: float
    weight: float
    decay: float
    background_weight: float = 1.0

    def __post_init__(self) -> None:
        for name in ("leader_rate", "background_rate", "decay"):
            if not 0 < getattr(self, name) < 1:
                raise InputError(f"{name} must lie between 0 and 1, not {getattr(self, name)}")
        for name in ("weight", "background_weight"):
            if not 0 < getattr(self, name) < math.inf:
                raise InputError(f"{name} must be positive and finite, not {getattr(self, name)}")

    def change_rate(self, tick: ArrayLike = math.inf) -> Floats:
        """The probability that the follower changes at `tick`, which is 1 or later."""
        impulse = self._mean_impulse(_at_least_one("tick", tick))
        return (1 - self._share) * self.background_rate + self._share * impulse

    def expected_count(self, length: ArrayLike) -> Floats:
        """The follower's expected number of changes in `length` ticks."""
        chances = _at_least_one("length", length) - 1
        # The impulse starts from nothing, and its shortfall from the limit is a geometric series.
        shortfall = self._mean_impulse(math.inf) * (1 - self._fade**chances) / (1 - self._fade)
        return chances * self.change_rate() - self._share * shortfall

    def cross_covariance(self, lag: ArrayLike, tick: ArrayLike = math.inf) -> Floats:
        """Of "the leader changes at `tick`" and "the follower changes `lag` ticks later"."""
        lag, tick = _at_least_one("lag", lag), _at_least_one("tick", tick)
        given_change = self._mean_impulse(lag) + self.decay * self._fade ** (lag - 1)
        return self.leader_rate * self._share * (given_change - self._mean_impulse(tick + lag))

    def cross_correlation(self, lag: ArrayLike, tick: ArrayLike = math.inf) -> Floats:
        """The same as a correlation."""
        covariance = self.cross_covariance(lag, tick)
        rate = self.change_rate(np.add(tick, lag))
        return covariance / np.sqrt(self.leader_rate * (1 - self.leader_rate) * rate * (1 - rate))

    @property
    def _share(self) -> float:
        return self.weight / (self.weight + self.background_weight)

    @property
    def _fade(self) -> float:
        """What is left of an impulse a tick later, if the leader has not replaced it."""
        return (1 - self.leader_rate) * (1 - self.decay)

    def _mean_impulse(self, tick: Floats | float) -> Floats:
        """The paper's λ."""
        return (
            self.leader_rate * self.decay * (1 - np.power(self._fade, tick - 1)) / (1 - self._fade)
        )


def _at_least_one(name: str, value: ArrayLike) -> Floats:
    values = np.asarray(value, np.float64)
    if not np.all(values >= 1):
        raise InputError(f"{name} must be at least 1, not {values.min():g}")
    return values
