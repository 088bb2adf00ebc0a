"""The coordinates that the sampler moves parameters in.

A parameter's coordinate is the logit of its prior quantile. Every prior is then the standard
logistic, and a step of one size suits a rate of 1e-6 as well as one of 0.1.
"""

import math

from netcp_core.jit import step

MAX_COORDINATE = 27.0  # quantiles stop 2e-12 short of 0 and 1, where parameters lose their digits


@step
def logistic_density(coordinate: float) -> float:
    tail = math.exp(-abs(coordinate))
    return tail / (1.0 + tail) ** 2


@step
def quantile_at(coordinate: float) -> float:
    return 1.0 / (1.0 + math.exp(-coordinate))


@step
def coordinate_of(quantile: float) -> float:
    """A quantile outside the prior's range is brought to its edge."""
    quantile = min(max(quantile, 2e-12), 1.0 - 2e-12)
    return math.log(quantile / (1.0 - quantile))


@step
def weight_or_rate(which: int, coordinate: float) -> float:
    """A background's two parameters: a Gamma(1, 1) weight, then a Uniform(0, 1) rate."""
    return math.log1p(math.exp(coordinate)) if which == 0 else quantile_at(coordinate)


@step
def weight_or_rate_coordinate(which: int, value: float) -> float:
    return coordinate_of(-math.expm1(-value) if which == 0 else value)
