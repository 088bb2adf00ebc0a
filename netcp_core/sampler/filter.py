"""The steps of the particle filter over one channel's nodes, given all the other channels.

Between resamplings no particle dies and one is born at each node, so a node costs one dot product
of weights and levels.

Follower terms are left unnormalised: normalising them, as the paper does, changes the posterior.

Resampling is conditional, stratified and optimal (Fearnhead and Liu, 2007; Whiteley et al., 2011).
A particle whose mass is above a threshold survives as it is. A lighter one survives with
probability mass / threshold, and then has the threshold's mass, so nothing is biased and no
particle is duplicated. The particle on the current path always survives, which makes the sweep
exact with any number of particles.
"""

import math
from typing import NamedTuple

import numpy as np

from netcp_core.arrays import Floats, Indices
from netcp_core.impulses import kernels
from netcp_core.jit import inline, step
from netcp_core.model.segments.onsets import FLAT
from netcp_core.sampler.lattice import CHANGE_COST, Lattice, fresh_level, prefetch
from netcp_core.sampler.random import Random, uniform
from netcp_core.state import (
    History,
    Network,
    Particles,
    Paths,
    count_before,
    new_particles,
    rescale,
)

PROMISING = 1e-3  # of the total mass: the least importance of a young particle
AHEAD = 3  # visits
_REPAID = math.exp(CHANGE_COST)


class Workspace(NamedTuple):
    particles: Particles
    history: History
    memory: kernels.Memories
    random: Random


def new_workspace(
    lattice: Lattice, network: Network, limit: int, random: Random, exact: bool = False
) -> Workspace:
    nodes = int(np.diff(lattice.roots).max())
    particles, history = new_particles(limit, nodes, lattice.totals.shape[1], exact)
    return Workspace(particles, history, kernels.new_memories(network, particles, nodes), random)


@step
def advance(
    lattice: Lattice,
    network: Network,
    paths: Paths,
    series: int,
    work: Workspace,
    count: int,
    first: int,
    stop: int,
) -> None:
    """Take `count` particles through `history.visited[first:stop]`, adding one at each node."""
    particles, history, memory, _ = work
    tick = lattice.tick[history.visited[first - 1]]
    kernels.begin_block(network, memory, particles.since[:count], tick + 1)
    row = (first - 1) % len(history.inflow)
    for visit in range(first, stop):
        node = history.visited[visit]
        previous, tick = tick, lattice.tick[node]
        odds = lattice.odds[node] / history.chance[node - history.visited[0]]
        weight, hazard = particles.weight[:count], particles.spare[:count]
        last = tick >= paths.end[series]
        if last:
            tick = _last_follower_tick(network, paths, series)
        odds *= kernels.carry(
            network, paths, series, memory, particles, count, previous, tick, last
        )
        by_hazard = network.traits.ends_when_answered and not last
        if by_hazard:
            for particle in range(count):
                weight[particle] *= hazard[particle]
        able, inflow = count, history.inflow[row + visit - first]
        while not last and able > 0 and tick - particles.since[able - 1] < lattice.min_gap:
            able -= 1
            inflow[able] = 0.0
        ahead = min(visit + AHEAD, history.visits[0] - 1)
        if lattice.density != FLAT and history.visited[ahead] > node + AHEAD:
            _prefetch_levels(lattice, particles.node[:count], history.visited[visit : ahead + 1])
        total = _masses(lattice, particles, node, inflow[:able])
        if by_hazard:
            for particle in range(count):
                weight[particle] *= 1.0 / hazard[particle] - 1.0
        particles.node[count], particles.since[count] = node, tick
        particles.weight[count] = total * odds * (1.0 if lattice.density == FLAT else _REPAID)
        count += 1
        if not 1e-100 < particles.weight[count - 1] < 1e100:
            rescale(particles.weight[:count])


@inline
def _last_follower_tick(network: Network, paths: Paths, series: int) -> int:
    """A live follower may be further on than its leader, whose last change still acts on it."""
    channel, end = series % len(network.background), paths.end[series]
    for edge in network.out_edges[network.out[channel] : network.out[channel + 1]]:
        if network.present[edge]:
            end = max(end, paths.end[series - channel + network.follower[edge]])
    return end - 1


@inline
def _prefetch_levels(lattice: Lattice, starts: Indices, coming: Indices) -> None:
    """Levels outgrow the processor's cache, and it cannot foresee which nodes will be skipped.

    So fetch those that the last `coming` node will need, for the particles now and by then.
    """
    row = lattice.row[coming[len(coming) - 1]]
    for particle in range(len(starts)):
        prefetch(lattice.levels, row + starts[particle])
    for place in range(len(coming) - 1):
        prefetch(lattice.levels, row + coming[place])


@inline
def _masses(lattice: Lattice, particles: Particles, node: int, mass: Floats) -> float:
    """Fill `mass` with that of the first particles at `node`, and return its sum."""
    total = 0.0
    if lattice.density == FLAT:
        for particle in range(len(mass)):
            mass[particle] = particles.weight[particle]
            total += mass[particle]
        return total
    cached, row = 0, lattice.row[node]
    while cached < len(mass) and particles.node[cached] < lattice.oldest[node]:
        height = fresh_level(lattice, particles.node[cached], node, particles.statistics)
        mass[cached] = particles.weight[cached] * height
        total += mass[cached]
        cached += 1
    starts, weight, rest = particles.node[cached:], particles.weight[cached:], mass[cached:]
    for particle in range(len(rest)):
        # An unsigned index needs no test for wrapping round.
        value = weight[particle] * lattice.levels[np.uint64(row + starts[particle])]
        rest[particle] = value
        total += value
    return total


@inline
def thin(lattice: Lattice, work: Workspace, count: int, node: int, reference: int) -> int:
    """Resample, keeping the particle whose change is at tick `reference`. Returns the new count."""
    particles, history = work.particles, work.history
    mass, before = particles.spare[:count], particles.importance[:count]
    total = _masses(lattice, particles, node, before) + 1e-290
    for particle in range(count):
        # Any positive numbers may stand for the masses here, since survivors are weighted back.
        if node < lattice.reach[particles.node[particle]] and before[particle] > 0.0:
            before[particle] += PROMISING * total
        mass[particle] = before[particle]
    # The youngest have too little data to be judged on, so they all survive.
    old = max(count - history.block // 2, 0)
    held = count_before(particles.since[:old], reference)
    if held == old or particles.since[held] != reference or mass[held] == 0.0:
        held = -1
    # A change within `min_gap` cannot be followed yet. Were the floor set by its mass, a poor
    # reference lifted to the floor would outweigh all that can be, and the chain would stick.
    able = count_before(particles.since[:count], lattice.tick[node] - lattice.min_gap + 1)
    floor = 1e-290
    for particle in range(able):
        floor += history.floor * before[particle]
    resample(mass[:old], history.limit - (count - old), floor, held, work.random)
    survivors = 0
    for particle in range(count):
        # Dropped particles are copied and then overwritten, since a branch would be mispredicted.
        particles.node[survivors] = particles.node[particle]
        particles.since[survivors] = particles.since[particle]
        gain = mass[particle] / before[particle] if mass[particle] > 0.0 else 0.0
        particles.weight[survivors] = particles.weight[particle] / total * gain
        survivors += mass[particle] > 0.0
    return survivors


@step
def resample(mass: Floats, limit: int, floor: float, reference: int, random: Random) -> None:
    """Leave at most `limit` masses above 0, among them that of `reference`, unless it is -1.

    The threshold is at least `floor`, so that negligible particles go even when there is room.
    """
    threshold = _threshold(mass, limit, floor)
    # Systematic resampling of the light particles, at points one threshold apart.
    point = uniform(random) * threshold
    if reference >= 0 and mass[reference] < threshold:
        before = 0.0
        for particle in range(reference):
            before += mass[particle] if mass[particle] < threshold else 0.0
        point = (before + uniform(random) * mass[reference]) % threshold
    for particle in range(len(mass)):
        if mass[particle] < threshold:
            point -= mass[particle]
            # Rounding can move the point off a very light reference.
            survives = point < 0.0 or particle == reference
            point += threshold if survives else 0.0
            mass[particle] = threshold if survives else 0.0


@step
def _threshold(mass: Floats, limit: int, floor: float) -> float:
    """The least threshold, from `floor` up, at which `limit` or fewer survivors are expected."""
    heavy, light_mass = _split(mass, floor)
    if heavy + light_mass / floor <= limit:
        return floor
    threshold, counted = 1e300, -1
    while True:
        heavy, light_mass = _split(mass, threshold)
        if heavy <= counted or heavy >= limit:
            return threshold
        threshold, counted = max(light_mass / (limit - heavy), floor), heavy


@step
def _split(mass: Floats, threshold: float) -> tuple[int, float]:
    heavy, light_mass = 0, 0.0
    for particle in range(len(mass)):
        heavy += mass[particle] >= threshold
        light_mass += mass[particle] if mass[particle] < threshold else 0.0
    return heavy, light_mass
