"""Parameters for a new edge, proposed from the lags that its two channels show.

A well-observed delay is pinned to a sliver of its prior, so a draw from the prior would almost
never be accepted. The proposal is a mixture of the prior and a logistic bump on the estimate.
"""

import math

from netcp_core.arrays import Floats
from netcp_core.impulses import kernels
from netcp_core.jit import step
from netcp_core.sampler.random import Random, logistic, uniform
from netcp_core.state.coordinates import MAX_COORDINATE, logistic_density
from netcp_core.state.network import Network, Triple
from netcp_core.state.paths import Paths, change_at, changes_of

PRIOR_SHARE = 0.25
LONGEST_LAG = 32  # that informs the guess, in a family that has no `max_delay`
MAX_LAGS = 64  # enough to place a median


@step
def birth_log_ratio(
    network: Network, paths: Paths, edge: int, draw: bool, lags: Floats, random: Random
) -> float:
    """log(prior / proposal) at the edge's parameters, which `draw` first draws afresh."""
    centre, scale = guess_edge(network, paths, edge, lags)
    informed = draw and uniform(random) > PRIOR_SHARE
    bump_over_prior = 1.0
    for which in range(network.traits.parameters):
        if draw:
            coordinate = logistic(random)
            coordinate = centre[which] + scale[which] * coordinate if informed else coordinate
            coordinate = min(max(coordinate, -MAX_COORDINATE), MAX_COORDINATE)
            value = kernels.to_value(network, which, coordinate)
            network.parameters[edge, which] = value
        else:
            value = network.parameters[edge, which]
            coordinate = kernels.to_coordinate(network, which, value)
        bump = logistic_density((coordinate - centre[which]) / scale[which]) / scale[which]
        bump_over_prior *= bump / logistic_density(coordinate)
    return -math.log(PRIOR_SHARE + (1.0 - PRIOR_SHARE) * bump_over_prior)


@step
def guess_edge(network: Network, paths: Paths, edge: int, lags: Floats) -> tuple[Triple, Triple]:
    """The centre and scale of the proposal in each coordinate."""
    chances, answered = observe_lags(network, paths, edge, lags)
    if answered == 0:
        return (0.0, 0.0, 0.0), (1.0, 1.0, 1.0)
    return kernels.guess(network, lags[: min(answered, len(lags))], chances, answered)


@step
def observe_lags(network: Network, paths: Paths, edge: int, lags: Floats) -> tuple[int, int]:
    """How many changes the leader made, and how many were answered. Sorts the first into `lags`."""
    longest = network.max_delay if network.max_delay > 0 else LONGEST_LAG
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
