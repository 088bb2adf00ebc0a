"""Change-points drawn from the NetCP prior, a tick at a time."""

import numpy as np
from numpy.typing import NDArray

from netcp_core.checks import whole
from netcp_core.impulses import kernels
from netcp_core.impulses.base import empty_network
from netcp_core.jit import kernel
from netcp_core.model.graph import KnownGraph
from netcp_core.state.network import Network, quiet_hazard, total_weight

Seed = int | np.random.Generator | np.random.SeedSequence


def simulate_changes(graph: KnownGraph, length: int, seed: Seed = 0) -> NDArray[np.bool_]:
    """Which ticks begin a new segment, (channels, length). Tick 0 never does.

    Args:
        graph: a `Graph` or a `DelayedGraph`.
        length: in ticks.
        seed: a number, or a NumPy generator.

    >>> graph = nc.DelayedGraph([[0, 1], [0, 0]], 0.9, 5, 0.1, 0.01, max_delay=20)
    >>> nc.simulate_changes(graph, length=1000).shape
    (2, 1000)
    """
    draws = graph.draws()
    changes = np.zeros((draws.channels, whole("length", length, least=1)), np.bool_)
    order = np.lexsort((draws.leader, draws.follower))
    network = empty_network(draws.impulse, len(changes), draws.leader[order], draws.follower[order])
    network.present[:], network.parameters[:] = draws.present[0, order], draws.parameters[0, order]
    network.background[:] = draws.background[0]
    _run(network, np.random.default_rng(seed), changes)
    return changes


@kernel
def _run(network: Network, rng: np.random.Generator, changes: NDArray[np.bool_]) -> None:
    channels, length = changes.shape
    last, quiet, hazard = np.zeros(channels, np.int64), np.empty(channels), np.empty(channels)
    for channel in range(channels):
        quiet[channel] = quiet_hazard(network, channel, total_weight(network, channel))
    for tick in range(1, length):
        for channel in range(channels):
            hazard[channel] = quiet[channel]
        for edge in range(len(network.present)):
            cause, follower = last[network.leader[edge]], network.follower[edge]
            spent = last[follower] if network.traits.ends_when_answered else 0
            if network.present[edge] and cause > spent:
                impulse = kernels.edge_hazard(network, edge, tick - cause)
                hazard[follower] += impulse * (
                    1.0 if network.traits.weighted else 1.0 - hazard[follower]
                )
        for channel in range(channels):
            if rng.random() < hazard[channel]:
                changes[channel, tick], last[channel] = True, tick
