"""The priors on the graph, in the coordinates that the sampler moves in.

A parameter's coordinate is the logit of its prior quantile. Every prior is then the standard
logistic, and a step of one size suits a rate of 1e-6 as well as one of 0.1.

Both families: each pair of channels is linked with probability rho ~ Uniform(0, 0.2), split evenly
between its allowed directions, and a background rate is Uniform(0, 1).
Geometric: weights are Gamma(1, 1) and decay is Uniform(0, 1), as in the paper.
Delayed: follow is Beta(2, 1), so that an edge must predict something to earn its place; delay is
log-uniform from half a tick to `max_delay` and a half; spread is log-uniform from 0.01 to 0.5.
"""

import math

import numpy as np

from netcp_core.jit import step
from netcp_core.model.impulses import GEOMETRIC, Floats

MAX_DENSITY = 0.2
MIN_DELAY, MIN_SPREAD, MAX_SPREAD = 0.5, 0.01, 0.5
MAX_COORDINATE = 27.0  # quantiles stop 2e-12 short of 0 and 1, where parameters lose their digits


def log_link_odds(pairs: int) -> Floats:
    """`[n]` is the log prior odds that one more pair is linked, when n others are.

    rho is integrated out, so it needs no sampling and cannot stall on a dense graph. The integral
    of rho^n (1 - rho)^(pairs - n) up to 0.2 is a beta function times a binomial tail.
    """
    linked = np.arange(pairs + 1)
    ratios = np.log((pairs + 1 - linked) / (linked + 1) * MAX_DENSITY / (1 - MAX_DENSITY))
    log_tail = np.logaddexp.accumulate(np.cumsum(ratios)[::-1])[::-1]
    return np.diff(log_tail) + np.log((linked[:-1] + 1) / (pairs - linked[:-1]))


@step
def logistic_density(coordinate: float) -> float:
    tail = math.exp(-abs(coordinate))
    return tail / (1.0 + tail) ** 2


@step
def to_value(family: int, max_delay: int, which: int, coordinate: float) -> float:
    """An edge's parameter number `which`. A background is read as a geometric edge is."""
    quantile = 1.0 / (1.0 + math.exp(-coordinate))
    if family == GEOMETRIC:
        return math.log1p(math.exp(coordinate)) if which == 0 else quantile
    if which == 0:
        return math.sqrt(quantile)
    low, high = (MIN_DELAY, max_delay + 0.5) if which == 1 else (MIN_SPREAD, MAX_SPREAD)
    return low * (high / low) ** quantile


@step
def to_coordinate(family: int, max_delay: int, which: int, value: float) -> float:
    """The inverse of `to_value`. A value outside the prior's range is brought to its edge."""
    if family == GEOMETRIC:
        quantile = -math.expm1(-value) if which == 0 else value
    elif which == 0:
        quantile = value * value
    else:
        low, high = (MIN_DELAY, max_delay + 0.5) if which == 1 else (MIN_SPREAD, MAX_SPREAD)
        quantile = math.log(value / low) / math.log(high / low)
    quantile = min(max(quantile, 2e-12), 1.0 - 2e-12)
    return math.log(quantile / (1.0 - quantile))
