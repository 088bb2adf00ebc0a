"""From prospects to what a warning would say, and whether it is worth giving yet.

A warning names a time, so it is judged by the chance of a change *near that time*. While that time
is far off the next onsets will tell more, and only a sure warning is given. As it nears, the bar
comes down to the user's threshold.
"""

import math
from typing import NamedTuple

import numpy as np

from netcp_core.arrays import Floats
from netcp_core.jit import inline, kernel
from netcp_core.routes.history import Timing
from netcp_core.routes.outlook import CELLS
from netcp_core.routes.table import Records

FEATURES = 18
SURE = 0.7
_NEAR, _FAR = 0.32, 0.5  # of the horizon: the bar rises from the one to the other

WORRY = np.dtype(
    [
        ("probability", "f8"),  # of a change within the horizon
        ("timely", "f8"),  # of one near the time expected
        ("low", "f8"),  # a 90% interval for its time
        ("high", "f8"),
        ("opens", "?"),
    ]
)


class Calibration(NamedTuple):
    """Weights that correct each chance's log odds, and the quantiles that bound an interval."""

    within: tuple[float, ...] = (0.0,) * FEATURES
    timely: tuple[float, ...] = (0.0,) * FEATURES
    low: float = 0.05
    high: float = 0.95


def worry(
    prospects: Records,
    calibration: Calibration,
    now: float | Floats,
    timing: Timing,
    threshold: float,
) -> Records:
    """A WORRY record for each prospect, which was held at `now`."""
    within, timely, low, high = calibration
    weights, scales = np.array((within, timely)), (timing.horizon, timing.delay)
    moments = np.full(len(prospects), now, float)
    return _worry(prospects, weights, (low, high), moments, scales, threshold)


@kernel
def describe(prospects: Records) -> Floats:
    """The regressions' terms. The second and third are the raw log odds of the two chances."""
    terms = np.empty((len(prospects), FEATURES))
    for index, each in enumerate(prospects):
        odds = _logit(1 - (1 - each.chance) * math.exp(-each.others))
        timely, youth = _logit(each.chance * each.focus), 1 / max(each.members, 1.0)
        echo, size, doubt = min(each.echo, 1.0), each.size / 3, 1 - each.probability
        plain = 1.0, odds, timely, max(odds, 0.0), youth, math.sqrt(youth), echo, size, doubt
        mixed = odds * youth, odds * echo, odds * size, size * youth, each.level * youth
        rest = each.level, each.focus, each.later, min(each.others, 1.0)
        for place, term in enumerate(plain + mixed + rest):
            terms[index, place] = term
    return terms


@kernel
def _worry(
    prospects: Records,
    weights: Floats,
    quantiles: tuple[float, float],
    now: Floats,
    scales: tuple[float, float],
    threshold: float,
) -> Records:
    worries, terms, (horizon, delay) = np.zeros(len(now), WORRY), describe(prospects), scales
    for index, each in enumerate(prospects):
        out, begin = worries[index], now[index] - delay
        out.probability = _expit(terms[index, 1] + (terms[index] * weights[0]).sum())
        out.timely = min(
            _expit(terms[index, 2] + (terms[index] * weights[1]).sum()), out.probability
        )
        out.low = min(begin + _quantile(each.by, quantiles[0]) * (horizon + delay), each.time)
        out.high = max(begin + _quantile(each.by, quantiles[1]) * (horizon + delay), each.time)
        distance = min(max(((each.time - now[index]) / horizon - _NEAR) / (_FAR - _NEAR), 0.0), 1.0)
        # A channel that has missed a cascade's first arrival is not lightly warned of the next.
        caution = 1.0 if each.later > 0.5 > each.echo else distance
        out.opens = out.timely >= threshold + caution * max(SURE - threshold, 0.0)
    return worries


@inline
def _quantile(by: Floats, share: float) -> float:
    before = 0.0
    for cell in range(CELLS):
        if by[cell] > share:
            return (cell + (share - before) / (by[cell] - before)) / CELLS
        before = by[cell]
    return 1.0


@inline
def _logit(chance: float) -> float:
    chance = min(max(chance, 1e-3), 0.995)
    return math.log(chance / (1 - chance))


@inline
def _expit(odds: float) -> float:
    return 1 / (1 + math.exp(-odds))
