"""An edge's whole curve at once. A loop without calls vectorises, and is ten times quicker."""

import math
from typing import NamedTuple

import numpy as np

from netcp_core.arrays import Floats
from netcp_core.impulses.survival import curve_of
from netcp_core.jit import inline, step
from netcp_core.state.network import Network


class Curve(NamedTuple):
    """By lag, from 0 to `max_delay`."""

    unanswered: Floats  # the chance that an impulse has caused no change yet
    hazard: Floats
    log_lag: Floats  # of the lag and a half


def new_curve(max_delay: int) -> Curve:
    lags = np.arange(max_delay + 1)
    return Curve(np.ones(lags.size), np.zeros(lags.size), np.log(lags + 0.5))


@inline
def _exp(power: float) -> float:
    """To 12 digits, for powers within 40 of 0. Those beyond are brought to that."""
    small = min(max(power, -40.0), 40.0) / 256.0
    value = 1.0
    for order in range(9, 0, -1):
        value = 1.0 + value * small * (1.0 / order)
    for _ in range(8):
        value *= value
    return value


@step
def trace_curve(network: Network, edge: int, curve: Curve) -> None:
    follow, height, delay, steepness, max_delay = curve_of(network, edge)
    unanswered, hazard, log_lag = curve.unanswered[1:], curve.hazard[1:], curve.log_lag[1:]
    log_delay, before = math.log(delay), curve.unanswered
    for lag in range(len(unanswered)):
        unanswered[lag] = 1.0 - height / (1.0 + _exp(steepness * (log_delay - log_lag[lag])))
    curve.unanswered[max_delay] = 1.0 - follow
    for lag in range(len(hazard)):
        hazard[lag] = max(1.0 - unanswered[lag] / before[lag], 0.0)


@inline
def unanswered_at(curve: Curve, lag: int) -> float:
    return curve.unanswered[np.uint64(min(lag, len(curve.unanswered) - 1))]
