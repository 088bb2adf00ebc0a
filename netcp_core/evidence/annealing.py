"""The ratio of two priors' evidence, by annealed importance sampling (Neal, 2001).

A run starts in the posterior of independent channels, whose evidence is known, and turns their
coupling up a little before each sweep. Its weight is the product of what each turn did to the prior
probability of its changes. The mean weight is the ratio, however slowly the sampler mixes.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import logsumexp

from netcp_core.arrays import Floats
from netcp_core.impulses.base import Impulse
from netcp_core.jit import lean_kernel
from netcp_core.priors.channels import Changes, Channels
from netcp_core.sampler.candidates import Candidates
from netcp_core.sampler.chain import Schedule, new_chain, new_tally, run_sweeps
from netcp_core.sampler.graph_moves import Moves, channel_score
from netcp_core.sampler.lattice import Lattice
from netcp_core.sampler.random import new_random
from netcp_core.state.network import Network
from netcp_core.state.paths import Paths

BURN_IN = 50  # independent channels forget their start within a few sweeps
GRAPH_UPDATES = 5  # a sweep: it is the graph that lags behind the coupling, and not the changes


@dataclass(frozen=True)
class Estimate:
    """A logarithm, and its Monte Carlo standard error."""

    value: float
    error: float = 0.0

    def __add__(self, other: "Estimate") -> "Estimate":
        return Estimate(self.value + other.value, float(np.hypot(self.error, other.error)))

    def __sub__(self, other: "Estimate") -> "Estimate":
        return self + Estimate(-other.value, other.error)


def log_mean_weight(log_weights: Floats) -> Estimate:
    """With the jackknife's error, which unlike the delta method's grows when one run dominates."""
    runs = len(log_weights)
    without_each = logsumexp(np.tile(log_weights, (runs, 1)), b=1 - np.eye(runs), axis=1)
    error = np.sqrt((runs - 1) * without_each.var())
    return Estimate(float(logsumexp(log_weights, b=1 / runs)), float(error))


def anneal_graph(
    lattice: Lattice,
    candidates: Candidates,
    impulse: Impulse,
    steps: int,
    particles: int,
    rng: np.random.Generator,
) -> float:
    """One run's log weight from Yao to NetCP, as every edge's share of a hazard rises from nothing.

    The share is scaled and not the weight. A small background weight would undo a scaled weight, in
    a mode that runs seldom find, and strong structure would be understated by several log units.
    """
    length = int(lattice.tick.max())
    network = candidates.random_network(impulse, length, rng)
    chain = new_chain(lattice, candidates, network, particles, new_random(int(rng.integers(2**63))))
    tally, schedule = new_tally(lattice, network), Schedule(graph_updates=GRAPH_UPDATES)
    network.coupling[0] = 0.0
    run_sweeps(lattice, chain, schedule, BURN_IN, tally)
    # An edge counts by its ratio to a background rate, which is lower in a longer recording.
    couplings = (length ** np.linspace(0, 0.5, steps + 1)[1:] - 1) / (length**0.5 - 1)
    log_weight = 0.0
    for coupling in couplings:
        run_sweeps(lattice, chain, schedule, 1, tally)
        log_weight += _couple(network, chain.paths, chain.moves, coupling)
    return log_weight


@lean_kernel
def _couple(network: Network, paths: Paths, moves: Moves, coupling: float) -> float:
    """Set the coupling, and return the rise in the log prior of the changes."""
    rise = 0.0
    for sign in (-1.0, 1.0):
        for channel in range(len(network.background)):
            rise += sign * channel_score(network, paths, channel, moves)
        network.coupling[0] = coupling
    return rise


def anneal_together(
    channels: Channels, log_patterns: Floats, steps: int, particles: int, rng: np.random.Generator
) -> float:
    """One run's log weight to NG-CCP, from independent changes at the odds it gives a lone one.

    `log_patterns[k]` is the log probability that k named channels, and no others, change in a tick.
    The weight leaves out the factor `log_patterns[0]` that every tick has.
    """
    lone = log_patterns[1] - log_patterns[0]
    bonus = log_patterns - log_patterns[0] - lone * np.arange(len(log_patterns))
    changes, log_weight = Changes(channels, particles, rng), 0.0
    for step in range(-BURN_IN // 5, steps):  # with the odds fixed, there is less to forget
        odds = np.exp(lone + np.diff(bonus) * max(step, 0) / steps)
        for channel in range(len(channels)):
            changes.redraw(channel, odds)
        if step >= 0:
            log_weight += bonus[changes.together].sum() / steps
    return log_weight
