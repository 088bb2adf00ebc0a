"""Where the sweeps should look: a few exact passes with no edges find the likely segments.

Most ticks almost never hold a change, and a sweep that skips them is that much cheaper. And a long
segment can look hopeless until hundreds of ticks have borne it out, so the filter must know not to
drop it. Both only steer the sampler's effort: any values give the same posterior.
"""

import numpy as np

from netcp_core.impulses.base import empty_network
from netcp_core.impulses.geometric import Geometric
from netcp_core.model.segments.onsets import FLAT
from netcp_core.sampler.candidates import Candidates
from netcp_core.sampler.chain import Schedule, new_chain, new_tally, run_sweeps
from netcp_core.sampler.lattice import Lattice
from netcp_core.sampler.random import new_random

PASSES, LEAST_PARTICLES = 3, 200
MARGIN = 20.0  # an edge seldom makes a change more than this much likelier than it is with none
LEAST_CHANCE = 0.025


def focus_visits(lattice: Lattice, channels: int) -> None:
    """Set `lattice.visit_chance` and `reach`. Onset evidence is left alone: it is sparse."""
    if lattice.density == FLAT:
        return
    alone = Candidates.among(channels, allowed=False)
    network = empty_network(Geometric(), channels, alone.leader, alone.follower)
    particles = max(len(lattice.levels) // len(lattice.tick), LEAST_PARTICLES)
    chain = new_chain(lattice, alone, network, particles, new_random(0), exact=True)
    tally = new_tally(lattice, network)
    channel = np.repeat(np.arange(len(lattice.roots) - 1) % channels, np.diff(lattice.roots))
    nodes = np.bincount(channel)
    network.background[:, 1] = 0.02
    for _ in range(PASSES):
        tally.changes.fill(0.0)
        run_sweeps(lattice, chain, Schedule(learn_graph=False, smooth=True), 1, tally)
        network.background[:, 1] = (np.bincount(channel, tally.changes) + 1) / (nodes + 2)
    np.clip(MARGIN * tally.changes, LEAST_CHANCE, 1.0, out=lattice.visit_chance)
    lattice.reach[:] = tally.reach
