"""Redrawing one channel's changes given all the others': a conditional filter, then a draw back.

The filter goes through the nodes in blocks, and resamples between blocks. Backward sampling then
reads what the filter kept. Of a long series it kept little, so the blocks that hold a drawn change
are replayed.

A sweep visits the nodes of the current changes, and each other node with its own chance. The filter
divides a visited node's odds by that chance. That makes the choice a Gibbs step, so skipping biases
nothing, as long as the chances do not depend on the path being redrawn.
"""

from netcp_core.arrays import Floats, Indices
from netcp_core.impulses import kernels
from netcp_core.jit import inline, step, view
from netcp_core.sampler.filter import Workspace, advance, thin
from netcp_core.sampler.lattice import Lattice
from netcp_core.sampler.random import Random, uniform
from netcp_core.state import History, Network, Particles, Paths, change_at, changes_of, count_before

LIKELY_SEGMENT = 1e-5

NEAR = 3  # ticks after a leader's change, or before a follower's, that are always visited


@step
def update_path(
    lattice: Lattice,
    row: int,
    network: Network,
    paths: Paths,
    series: int,
    work: Workspace,
    smooth: bool,
) -> None:
    """Redraw the changes of `series` over the lattice's series `row`. Earlier changes stay.

    With `smooth`, also fill `work.history.probability`, `reach` and `in_span`.
    """
    particles, history = work.particles, work.history
    root, terminal = lattice.roots[row], lattice.roots[row + 1] - 1
    current = changes_of(paths, series)
    kept = count_before(current, lattice.tick[root] + 1)
    ancestor = change_at(current, kept - 1)
    visits = choose_nodes(lattice, row, network, paths, series, history, work.random)
    blocks = _filter(lattice, network, paths, series, work, visits, ancestor)
    drawn = paths.ticks[paths.start[series] + kept :]
    found, target = 0, terminal
    if smooth:
        history.in_span[0] = 0.0
        for node in range(root, terminal + 1):
            history.probability[node - root] = node == terminal
            history.reach[node - root] = 0
    for block in range(blocks - 1, -1, -1):
        first = 1 + block * history.block
        nodes = history.visited[first : min(first + history.block, visits)]
        needed = len(nodes) if smooth else count_before(nodes, target + 1)
        if needed == 0:
            continue
        count = _restore(lattice, particles, history, block, ancestor)
        if block == blocks - 1 or len(history.inflow) == history.block:
            advance(lattice, network, paths, series, work, count, first, first + needed)
        for place in range(needed):
            particles.node[count + place] = nodes[place]
        inflow = history.inflow[(first - 1) % len(history.inflow) :]
        if smooth:
            _pass_back(particles, history, inflow, count, nodes)
        while target >= nodes[0]:
            place = count_before(nodes, target)
            target = particles.node[_pick(inflow[place, : count + place], work.random)]
            if target != root:
                drawn[found] = lattice.tick[target]
                found += 1
    for index in range(found // 2):
        drawn[index], drawn[found - 1 - index] = drawn[found - 1 - index], drawn[index]
    paths.count[series] = kept + found


@view
def _filter(
    lattice: Lattice,
    network: Network,
    paths: Paths,
    series: int,
    work: Workspace,
    visits: int,
    ancestor: int,
) -> int:
    """Save the particles as each block begins, and return the number of blocks."""
    particles, history, current = work.particles, work.history, changes_of(paths, series)
    kernels.begin_filter(network, series % len(network.background), work.memory)
    particles.node[0], particles.since[0], particles.weight[0] = history.visited[0], ancestor, 1.0
    count, blocks = 1, (visits - 2) // history.block + 1
    for block in range(blocks):
        first = 1 + block * history.block
        if block > 0:
            advance(lattice, network, paths, series, work, count, first - history.block, first)
            node = history.visited[first]
            reference = change_at(current, count_before(current, lattice.tick[node]) - 1)
            count = thin(lattice, work, count + history.block, node, reference)
        history.alive[block] = count
        for particle in range(count):
            history.node[block, particle] = particles.node[particle]
            history.weight[block, particle] = particles.weight[particle]
    return blocks


@inline
def _restore(
    lattice: Lattice, particles: Particles, history: History, block: int, ancestor: int
) -> int:
    for particle in range(history.alive[block]):
        node = history.node[block, particle]
        particles.node[particle], particles.weight[particle] = node, history.weight[block, particle]
        particles.since[particle] = ancestor if node == history.visited[0] else lattice.tick[node]
    return history.alive[block]


@step
def _pass_back(
    particles: Particles, history: History, inflows: Floats, count: int, nodes: Indices
) -> None:
    """Share each node's probability among the starts of the segment that it would end."""
    root, alive = history.visited[0], count + len(nodes)
    # Sums are kept by particle and handed to the nodes at the end, so that the loops vectorise.
    gained, reach = particles.spare[:alive], particles.importance[:alive]
    for particle in range(alive):
        gained[particle] = reach[particle] = 0.0
    for place in range(len(nodes) - 1, -1, -1):
        inflow, total = inflows[place, : count + place], 0.0
        probability = history.probability[nodes[place] - root] + gained[count + place]
        for particle in range(len(inflow) if probability > 1e-12 else 0):
            total += inflow[particle]
        if total > 1e-300:
            scale, node = probability / total, float(nodes[place])
            for particle in range(len(inflow)):
                share = scale * inflow[particle]
                gained[particle] += share
                reach[particle] = max(reach[particle], node if share > LIKELY_SEGMENT else 0.0)
            if history.span[0] <= nodes[place] < history.span[1]:  # Count a span's first change.
                for particle in range(count_before(particles.node[: len(inflow)], history.span[0])):
                    history.in_span[0] += scale * inflow[particle]
    for particle in range(alive):
        start = particles.node[particle] - root
        history.probability[start] += gained[particle]
        history.reach[start] = max(history.reach[start], int(reach[particle]))


@step
def _pick(mass: Floats, random: Random) -> int:
    total = 0.0
    for particle in range(len(mass)):
        total += mass[particle]
    left, chosen = uniform(random) * total, 0
    for particle in range(len(mass)):
        if mass[particle] > 0.0:
            left, chosen = left - mass[particle], particle
            if left <= 0.0:
                break
    return chosen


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
