"""Parameters for a new edge, proposed from the lags that its two channels show.

A well-observed delay is pinned to a sliver of its prior, so a draw from the prior would almost
never be accepted. The proposal is a mixture of the prior and a logistic bump on the estimate.
"""

import math

from netcp_core.jit import step
from netcp_core.model.impulses import GEOMETRIC, Floats
from netcp_core.sampler.network import Network
from netcp_core.sampler.paths import Paths, change_at, changes_of
from netcp_core.sampler.priors import (
    MAX_COORDINATE,
    MAX_SPREAD,
    MIN_SPREAD,
    logistic_density,
    to_coordinate,
    to_value,
)
from netcp_core.sampler.random import Random, logistic, uniform

PRIOR_SHARE = 0.25
GEOMETRIC_LAGS = 32  # the longest lag that informs a geometric decay
MAX_LAGS = 64  # enough to place a median

Triple = tuple[float, float, float]


@step
def birth_log_ratio(
    network: Network, paths: Paths, edge: int, draw: bool, lags: Floats, random: Random
) -> float:
    """log(prior / proposal) at the edge's parameters, which `draw` first draws afresh."""
    centre, scale = _bump(network, paths, edge, lags)
    informed = draw and uniform(random) > PRIOR_SHARE
    bump_over_prior = 1.0
    for which in range(2 if network.family == GEOMETRIC else 3):
        if draw:
            coordinate = logistic(random)
            coordinate = centre[which] + scale[which] * coordinate if informed else coordinate
            coordinate = min(max(coordinate, -MAX_COORDINATE), MAX_COORDINATE)
            value = to_value(network.family, network.max_delay, which, coordinate)
            network.parameters[edge, which] = value
        else:
            value = network.parameters[edge, which]
            coordinate = to_coordinate(network.family, network.max_delay, which, value)
        bump = logistic_density((coordinate - centre[which]) / scale[which]) / scale[which]
        bump_over_prior *= bump / logistic_density(coordinate)
    return -math.log(PRIOR_SHARE + (1.0 - PRIOR_SHARE) * bump_over_prior)


@step
def _bump(network: Network, paths: Paths, edge: int, lags: Floats) -> tuple[Triple, Triple]:
    """The centre and scale of the proposal in each coordinate."""
    chances, answered = _observe_lags(network, paths, edge, lags)
    if answered == 0:
        return (0.0, 0.0, 0.0), (1.0, 1.0, 1.0)
    kept = min(answered, len(lags))
    median, precision = 0.5 * (lags[kept // 2] + lags[(kept - 1) // 2]), 1.0 / math.sqrt(kept)
    if network.family == GEOMETRIC:
        return (0.0, -math.log(median), 0.0), (1.0, min(0.4 + precision, 1.0), 1.0)
    # The quartiles of a logistic are 2.2 scales apart, and a lag is rounded to a tick.
    width = math.log((lags[(3 * kept) // 4] + 0.25) / (lags[(kept - 1) // 4] - 0.25)) / 2.2
    spread = min(max(width, 1.5 * MIN_SPREAD), 0.7 * MAX_SPREAD)
    follow = (answered + 1.5) / (chances + 2.5)
    delay = min(median, 0.9 * network.max_delay + 0.3)
    family, longest = network.family, network.max_delay
    centre = (
        to_coordinate(family, longest, 0, follow),
        to_coordinate(family, longest, 1, delay),
        to_coordinate(family, longest, 2, spread),
    )
    nearer = delay * math.exp(-min(1.5 * spread * precision, 0.5))
    scale = (
        min(0.8 * math.sqrt(1.0 / (answered + 1) + 1.0 / (chances - answered + 1)), 1.0),
        min(centre[1] - to_coordinate(family, longest, 1, nearer), 1.0),
        min(0.15 + 1.2 * precision, 1.0),
    )
    return centre, scale


@step
def _observe_lags(network: Network, paths: Paths, edge: int, lags: Floats) -> tuple[int, int]:
    """How many changes the leader made, and how many were answered. Sorts the first into `lags`."""
    longest = GEOMETRIC_LAGS if network.family == GEOMETRIC else network.max_delay
    chances, answered = 0, 0
    for base in range(0, len(paths.count), len(network.background)):
        causes = changes_of(paths, base + network.leader[edge])
        answers, answer = changes_of(paths, base + network.follower[edge]), 0
        chances += len(causes)
        for index in range(len(causes)):
            while change_at(answers, answer) <= causes[index]:
                answer += 1
            latest = min(causes[index] + longest, change_at(causes, index + 1))
            if change_at(answers, answer) > latest:
                continue
            if answered < len(lags):
                place, lag = answered, answers[answer] - causes[index]
                while place > 0 and lags[place - 1] > lag:
                    lags[place] = lags[place - 1]
                    place -= 1
                lags[place] = lag
            answered += 1
    return chances, answered
