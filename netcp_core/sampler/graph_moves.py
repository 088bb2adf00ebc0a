"""Redrawing the graph given the changes, by Metropolis moves that read only their times.

A new edge's parameters are proposed from the lags that its two channels show. A well-observed delay
has a far narrower posterior than prior, so a prior draw would almost never be accepted. The
proposal is a mixture of the prior and a logistic bump on the estimate.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from netcp_core.arrays import Floats, Indices
from netcp_core.impulses import kernels
from netcp_core.jit import step, view
from netcp_core.sampler.random import Random, accepts, below, logistic, uniform
from netcp_core.state import (
    MAX_COORDINATE,
    NONE,
    Network,
    Paths,
    Triple,
    change_at,
    changes_of,
    logistic_density,
    weight_or_rate,
    weight_or_rate_coordinate,
)

BACKGROUND_STEP = 0.15  # as `Traits.finest_steps`

PRIOR_SHARE = 0.25
LONGEST_LAG = 32  # that informs the guess, in a family that has no `max_delay`
MAX_LAGS = 64  # enough to place a median


class Moves(NamedTuple):
    """Which edges may move, and working memory."""

    reverse: Indices  # the candidate edge in the other direction, or NONE
    required: NDArray[np.bool_]
    log_link_odds: Floats  # by the number of other pairs that are linked
    score: Floats  # by channel: the log prior of its changes under the graph as it stands
    lags: Floats
    memory: kernels.Memories
    random: Random


@step
def channel_score(network: Network, paths: Paths, channel: int, moves: Moves) -> float:
    """The log prior of a channel's changes in all recordings, given its leaders'."""
    total = 0.0
    for series in range(channel, len(paths.count), len(network.background)):
        total += kernels.log_prior(network, paths, series, moves.memory)
    return total


@view
def update_graph(network: Network, paths: Paths, moves: Moves) -> None:
    channels, random = len(network.background), moves.random
    for channel in range(channels):
        moves.score[channel] = channel_score(network, paths, channel, moves)
        walk_parameters(network, paths, channel, moves)
    linked = 0
    for edge in range(len(network.present)):
        linked += network.present[edge] and not moves.required[edge]
    for edge in range(len(network.present)):
        if moves.reverse[edge] < edge and not moves.required[edge]:
            old, new = _other_state_of_pair(network, moves, edge)
            linked += _exchange(network, paths, moves, old, new, linked)
    # Several leaders can explain one follower about equally well, and holding two at once costs
    # too much for one to replace the other by a birth and a death.
    for channel in range(channels):
        first, candidates = network.into[channel], network.into[channel + 1] - network.into[channel]
        for _ in range(candidates * min(candidates, 4)):
            old, new = first + below(random, candidates), first + below(random, candidates)
            taken = moves.reverse[new] != NONE and network.present[moves.reverse[new]]
            if network.present[old] and not (moves.required[old] or network.present[new] or taken):
                _exchange(network, paths, moves, old, new, linked)


@step
def _other_state_of_pair(network: Network, moves: Moves, edge: int) -> tuple[int, int]:
    """The edge that the pair has, and one of its other states at random. Either may be NONE."""
    back = moves.reverse[edge]
    heads = back == NONE or uniform(moves.random) < 0.5
    if network.present[edge]:
        return edge, NONE if heads else back
    if back != NONE and network.present[back]:
        return back, NONE if heads else edge
    return NONE, edge if heads else back


@step
def _exchange(network: Network, paths: Paths, moves: Moves, old: int, new: int, linked: int) -> int:
    """Try removing edge `old` and adding `new`. Returns the change in the number of edges."""
    log_ratio, growth = 0.0, int(new != NONE) - int(old != NONE)
    if growth != 0:
        log_ratio = growth * moves.log_link_odds[min(linked, linked + growth)]
    for edge, sign in ((old, -1.0), (new, 1.0)):
        if edge != NONE:
            birth = birth_log_ratio(network, paths, edge, sign > 0.0, moves.lags, moves.random)
            log_ratio += sign * (birth - (math.log(2.0) if moves.reverse[edge] != NONE else 0.0))
            network.present[edge] = sign > 0.0
    one = network.follower[old if old != NONE else new]
    other = network.follower[new if new != NONE else old]
    one_score = channel_score(network, paths, one, moves)
    other_score = one_score if other == one else channel_score(network, paths, other, moves)
    log_ratio += one_score - moves.score[one]
    log_ratio += 0.0 if other == one else other_score - moves.score[other]
    if accepts(moves.random, log_ratio):
        moves.score[one], moves.score[other] = one_score, other_score
        return growth
    if old != NONE:
        network.present[old] = True
    if new != NONE:
        network.present[new] = False
    return 0


@view
def walk_parameters(network: Network, paths: Paths, channel: int, moves: Moves) -> None:
    """One random-walk step on each parameter of a channel's hazard. Its score must be current."""
    for which in range(0 if network.traits.weighted else 1, 2):
        walk(network, paths, channel, moves, NONE, which)
    for edge in range(network.into[channel], network.into[channel + 1]):
        if network.present[edge]:
            for which in range(network.traits.parameters):
                walk(network, paths, channel, moves, edge, which)


@step
def walk(network: Network, paths: Paths, channel: int, moves: Moves, edge: int, which: int) -> None:
    """A step on a parameter of an edge into `channel`, or of its background if `edge` is NONE."""
    values = network.background[channel] if edge == NONE else network.parameters[edge]
    # Posteriors range from the whole prior to a hundredth of it, so the step's size is random too.
    smallest = BACKGROUND_STEP if edge == NONE else network.traits.finest_steps[which]
    before, size = values[which], 1.5 * smallest ** uniform(moves.random)
    if edge == NONE:
        start = weight_or_rate_coordinate(which, before)
    else:
        start = kernels.to_coordinate(network, which, before)
    stop = start + size * logistic(moves.random)
    if abs(stop) > MAX_COORDINATE:
        return
    values[which] = (
        weight_or_rate(which, stop) if edge == NONE else kernels.to_value(network, which, stop)
    )
    score = channel_score(network, paths, channel, moves)
    log_prior_ratio = math.log(logistic_density(stop) / logistic_density(start))
    if accepts(moves.random, score - moves.score[channel] + log_prior_ratio):
        moves.score[channel] = score
    else:
        values[which] = before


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
