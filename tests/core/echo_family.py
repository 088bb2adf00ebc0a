"""A whole impulse family in one file, as docs/architecture.md describes. It is slow but plain."""

import math
from dataclasses import dataclass

import numpy as np

from netcp_core.impulses.base import Impulse, Kernels
from netcp_core.jit import step
from netcp_core.state import (
    NONE,
    Traits,
    background_rate,
    change_at,
    changes_of,
    coordinate_of,
    count_before,
    quantile_at,
    strength,
)


@step
def to_value(network, which, coordinate):
    return quantile_at(coordinate)


@step
def to_coordinate(network, which, value):
    return coordinate_of(value)


@step
def guess(network, lags, chances, answered):
    return (0.0, 0.0, 0.0), (1.0, 1.0, 1.0)  # the prior


@step
def usual_lag(network, timing):
    return 1.0


@step
def edge_hazard(network, edge, lag):
    return strength(network, edge) if lag == 1 else 0.0


@step
def first_answer(network, edge, passed, room, chance):
    return 1 if passed == 0 and chance >= 1.0 - strength(network, edge) else room


@step
def _changed(paths, series, tick):
    changes = changes_of(paths, series)
    return change_at(changes, count_before(changes, tick)) == tick


@step
def _calm(network, paths, series, tick, without):
    """The chance of no change at a tick, from all causes but the edge `without`."""
    channel = series % len(network.background)
    calm = 1.0 - background_rate(network, channel)
    for edge in range(network.into[channel], network.into[channel + 1]):
        leader = series - channel + network.leader[edge]
        if network.present[edge] and edge != without and _changed(paths, leader, tick - 1):
            calm *= 1.0 - strength(network, edge)
    return calm


@step
def log_prior(network, paths, series, memory):
    total = 0.0
    for tick in range(1, paths.end[series]):
        calm = _calm(network, paths, series, tick, NONE)
        total += math.log(1.0 - calm if _changed(paths, series, tick) else calm)
    return total


@step
def begin_filter(network, channel, memory):
    pass


@step
def begin_block(network, memory, since, tick):
    pass


@step
def carry(network, paths, series, memory, particles, count, previous, tick, last):
    """Only the newest particle can have changed at `previous`, and so be heard a tick later."""
    channel = series % len(network.background)
    for edge in network.out_edges[network.out[channel] : network.out[channel + 1]]:
        follower = series - channel + network.follower[edge]
        is_heard = particles.since[count - 1] == previous and previous + 1 < paths.end[follower]
        if network.present[edge] and is_heard:
            calm, ratio = _calm(network, paths, follower, previous + 1, edge), 1.0
            ratio -= strength(network, edge)
            if _changed(paths, follower, previous + 1):
                ratio = (1.0 - calm * ratio) / (1.0 - calm)
            particles.weight[count - 1] *= ratio
    return 1.0 if last else 1.0 / _calm(network, paths, series, tick, NONE) - 1.0


@dataclass(frozen=True)
class Echo(Impulse):
    """A follower changes in the very next tick with probability `follow`, which is uniform."""

    name = "echo"
    family = 2
    traits = Traits(1, (0.15, 0.15, 0.15), weighted=False, ends_when_answered=False)
    kernels = Kernels(
        *(to_value, to_coordinate, guess, usual_lag, edge_hazard, first_answer),
        *(log_prior, begin_filter, begin_block, carry),
    )
    max_delay = 1
    jitter = 0.0

    def rules(self, parameters):
        follow = parameters[:, 0]
        yield "follow", follow, (follow >= 0) & (follow < 1), "at least 0 and below 1"

    def delay_cdf(self, parameters, share, lags):
        return parameters[:, :1] * (lags >= 1)

    @staticmethod
    def new_memory(degree, particles, nodes):
        return np.zeros(0)
