"""Which nodes a sweep considers: the current changes, and each other node with its own chance.

The filter divides a visited node's odds by that chance. That makes the choice a Gibbs step, so
skipping biases nothing, as long as the chances do not depend on the path being redrawn.
"""

from netcp_core.arrays import Floats, Indices
from netcp_core.jit import step
from netcp_core.sampler.lattice import Lattice
from netcp_core.sampler.random import Random, uniform
from netcp_core.state.network import Network
from netcp_core.state.particles import History
from netcp_core.state.paths import Paths, change_at, changes_of, count_before

NEAR = 3  # ticks after a leader's change, or before a follower's, that are always visited


@step
def choose_nodes(
    lattice: Lattice,
    row: int,
    network: Network,
    paths: Paths,
    series: int,
    history: History,
    random: Random,
) -> int:
    """Fill `history.visited`, from root to terminal, and return how many there are."""
    root, stop = lattice.roots[row], lattice.roots[row + 1]
    ticks, chance = lattice.tick[root:stop], history.chance[: stop - root]
    planned, skips = lattice.visit_chance[root:stop], False
    for node in range(len(chance)):
        chance[node] = planned[node]
        skips |= chance[node] < 1.0
    channel = series % len(network.background)
    if skips:
        for edge in range(network.into[channel], network.into[channel + 1]):
            if network.present[edge]:
                _mark(ticks, chance, changes_of(paths, series - channel + network.leader[edge]), 1)
        for edge in network.out_edges[network.out[channel] : network.out[channel + 1]]:
            if network.present[edge]:
                answers = changes_of(paths, series - channel + network.follower[edge])
                _mark(ticks, chance, answers, -NEAR)
    current = changes_of(paths, series)
    history.visited[0], visits, passed = root, 1, count_before(current, ticks[0] + 1)
    # One random number serves for a whole run of skipped nodes.
    due, skipping, luck = change_at(current, passed), 1.0, uniform(random)
    for node in range(1, len(ticks) - 1):
        skipping *= 1.0 - chance[node]
        if skipping < luck or ticks[node] == due:
            history.visited[visits] = root + node
            visits, passed = visits + 1, passed + (ticks[node] == due)
            due, skipping, luck = change_at(current, passed), 1.0, uniform(random)
    history.visited[visits] = stop - 1
    history.visits[0] = visits + 1
    return visits + 1


@step
def _mark(ticks: Indices, chance: Floats, changes: Indices, offset: int) -> None:
    """Make sure of NEAR ticks, from `offset` after each change."""
    for change in changes:
        node = count_before(ticks, change + offset)
        while node < len(ticks) and ticks[node] < change + offset + NEAR:
            chance[node] = 1.0
            node += 1
