"""Evidence for NetCP and its three rivals, and so whether the data hold lead-lag structure.

Where channels are independent given their rates, each one's likelihood is summed over all its
paths. The evidence is then a quadrature over the rates, and has no Monte Carlo error.

The others come by annealed importance sampling (Neal, 2001), as a ratio to such a prior's. A run
starts in the posterior of independent channels, whose evidence is known, and turns their coupling
up a little before each sweep. Its weight is the product of what each turn did to the prior
probability of its changes. The mean weight is the ratio, however slowly the sampler mixes.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.interpolate import CubicSpline
from scipy.special import log_expit, logsumexp

from netcp_core.arrays import Floats
from netcp_core.errors import InputError, whole
from netcp_core.impulses.base import Impulse
from netcp_core.impulses.geometric import Geometric
from netcp_core.jit import lean_kernel
from netcp_core.model.segments.base import Segments
from netcp_core.model.segments.onsets import FLAT
from netcp_core.model.ticks import Ticks, as_recordings
from netcp_core.rivals import Changes, Channels, CorrelatedRates
from netcp_core.sampler.candidates import Candidates
from netcp_core.sampler.chain import Schedule, focus_visits, new_chain, new_tally, run_sweeps
from netcp_core.sampler.graph_moves import Moves, channel_score
from netcp_core.sampler.lattice import CHANGE_COST, Lattice, build_lattice, level, node_ticks
from netcp_core.sampler.random import new_random
from netcp_core.state import Network, Paths

MARGIN = 12.0  # logits beyond "one change" and "one quiet tick", where the likelihood has settled
SPACING = 0.25

BURN_IN = 50  # independent channels forget their start within a few sweeps
GRAPH_UPDATES = 5  # a sweep: it is the graph that lags behind the coupling, and not the changes

MAX_CHANNELS = 64
MAX_NODES = 20_000  # of one channel in one recording: summing over its paths is quadratic
STRONG, SOME = 5.0, 1.0  # log Bayes factors
IMPRECISE = 1.0
MEANINGS = {
    "NetCP": "changes lead and follow along a graph",
    "Yao": "channels change independently",
    "G-CCP": "channels change independently, at similar rates",
    "NG-CCP": "channels tend to change in the same tick",
}


class RateLikelihood:
    """Called with logit rates, gives the log likelihood of all of a channel's recordings."""

    def __init__(self, lattice: Lattice, chances: int) -> None:
        self._chances, self._bound = chances, math.log(chances) + MARGIN
        logits = np.linspace(-self._bound, self._bound, int(2 * self._bound / SPACING))
        log_sums, nodes = np.zeros(logits.size), np.diff(lattice.roots).max()
        scratch = np.empty((logits.size, nodes)), np.empty(nodes), np.empty(lattice.totals.shape[1])
        for series in range(len(lattice.roots) - 1):
            _sum_paths(lattice, series, np.exp(logits), log_sums, *scratch)
        self.log_sum = CubicSpline(logits, log_sums)  # over paths, of density * odds ** changes

    def __call__(self, logits: Floats | float) -> Floats:
        logits = np.clip(logits, -self._bound, self._bound)
        return self.log_sum(logits) + self._chances * log_expit(-logits)

    def log_mean(self) -> float:
        """The log evidence under a uniform prior on the rate."""
        logits, width = np.linspace(-self._bound, self._bound, 8000, retstep=True)
        return float(logsumexp(self(logits) + log_expit(logits) + log_expit(-logits), b=width))


@lean_kernel
def _sum_paths(
    lattice: Lattice,
    series: int,
    odds: Floats,
    log_sums: Floats,
    weights: Floats,
    levels: Floats,
    statistics: Floats,
) -> None:
    """Add to each of `log_sums` the log of the sum over paths of density * odds ** changes."""
    root, terminal = lattice.roots[series], lattice.roots[series + 1] - 1
    repaid = 1.0 if lattice.density == FLAT else math.exp(CHANGE_COST)
    for rate in range(len(odds)):
        weights[rate, 0] = 1.0
    for node in range(root + 1, terminal + 1):
        for start in range(root, node):
            gap = lattice.tick[node] - lattice.tick[start]
            able = gap >= lattice.min_gap or start == root or node == terminal
            levels[start - root] = level(lattice, start, node, statistics) if able else 0.0
        for rate in range(len(odds)):
            weight, inflow = weights[rate, : node - root + 1], 0.0
            for start in range(node - root):
                inflow += weight[start] * levels[start]
            if node == terminal:
                log_sums[rate] += math.log(inflow) + lattice.best[terminal]
                continue
            newest = weight[node - root] = inflow * odds[rate] * lattice.odds[node] * repaid
            if newest > 1e50:
                log_sums[rate] += math.log(newest)
                for start in range(len(weight)):
                    # What would become denormal is far too light to matter, and slow.
                    weight[start] = weight[start] / newest if weight[start] > 1e-150 else 0.0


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


@dataclass(frozen=True)
class Comparison:
    """The evidence for NetCP and its rival priors. See `compare` for an example.

    Args:
        log_evidence: an estimate in nats for each of "NetCP", "Yao", "G-CCP" and "NG-CCP". With
            `Onsets`, each is relative to the likelihood of no onsets at all.
    """

    log_evidence: dict[str, Estimate]

    def log_bayes_factor(self, prior: str) -> Estimate:
        """Of `prior` against NetCP, as in the paper: above 0 favours `prior`."""
        if prior == "NetCP":
            return Estimate(0.0)
        return self.log_evidence[prior] - self.log_evidence["NetCP"]

    @property
    def verdict(self) -> str:
        """Whether there is lead-lag structure, in plain words. NetCP must beat its best rival."""
        rivals = [prior for prior in self.log_evidence if prior != "NetCP"]
        rival = max(rivals, key=lambda prior: self.log_evidence[prior].value)
        factor = self.log_bayes_factor(rival)
        lead, sure = -factor.value, -factor.value - 2 * factor.error
        if sure >= SOME:
            strength = "Strong" if sure >= STRONG else "Some"
            text = f"{strength} evidence of lead-lag structure: NetCP beats its best rival, {rival}"
        elif lead > 0:
            text = f"No clear evidence of lead-lag structure: NetCP is too close to {rival}"
        else:
            text = f"No evidence of lead-lag structure: NetCP loses to {rival}"
        text += f" ({MEANINGS[rival]}), by a log Bayes factor of {abs(lead):.1f}."
        if factor.error > IMPRECISE:
            text += " The estimate is rough, and its error may be understated: use more steps."
        return text


def compare(
    y: Any,
    segments: Segments,
    *,
    impulse: Impulse | None = None,
    allowed: ArrayLike | None = None,
    runs: int = 16,
    steps: int = 500,
    particles: int = 100,
    seed: int = 0,
    on_progress: Callable[[int, int], None] | None = None,
) -> Comparison:
    """The evidence for NetCP and for each rival prior.

    Yao's and G-CCP's are exact. The other two are estimated by annealing.

    Args:
        y, segments, impulse, allowed, particles, seed: as for `fit`.
        runs: how many annealing runs each estimate takes.
        steps: the sweeps in each run.
        on_progress: called with the runs finished and planned.

    >>> y = nc.simulate_scenario("S1", "ar", length=100).y
    >>> sorted(nc.compare(y, nc.AR(), runs=4, steps=20).log_evidence)
    ['G-CCP', 'NG-CCP', 'NetCP', 'Yao']
    """
    for name, value, least in ("runs", runs, 2), ("steps", steps, 1), ("particles", particles, 2):
        whole(name, value, least)
    recordings = as_recordings(y, segments)
    _check_size(recordings)
    candidates = Candidates.among(recordings[0].channels, allowed)
    channels, lattice = Channels(recordings, segments), build_lattice(recordings, segments)
    focus_visits(lattice, len(channels))
    likelihoods = [RateLikelihood(each, channels.chances) for each in channels.lattices]
    rates = CorrelatedRates(channels.chances + 1)
    log_patterns = rates.log_pattern_probabilities(len(channels))

    log_weights = np.empty((2, runs))
    for run, rng in enumerate(np.random.default_rng(whole("seed", seed, least=0)).spawn(runs)):
        log_weights[:, run] = (
            anneal_graph(lattice, candidates, impulse or Geometric(), steps, particles, rng),
            anneal_together(channels, log_patterns, steps, particles, rng),
        )
        if on_progress:
            on_progress(run + 1, runs)

    yao = Estimate(sum(likelihood.log_mean() for likelihood in likelihoods))
    # Where NG-CCP's runs start: each path weighed by its odds, and each tick as if nothing changed.
    lone = log_patterns[1] - log_patterns[0]
    apart = sum(float(likelihood.log_sum(lone)) for likelihood in likelihoods)
    apart += channels.chances * float(log_patterns[0])
    return Comparison(
        {
            "NetCP": yao + log_mean_weight(log_weights[0]),
            "Yao": yao,
            "G-CCP": Estimate(rates.log_mean(likelihoods)),
            "NG-CCP": Estimate(apart) + log_mean_weight(log_weights[1]),
        }
    )


def _check_size(recordings: list[Ticks]) -> None:
    if (channels := recordings[0].channels) > MAX_CHANNELS:
        raise InputError(f"at most {MAX_CHANNELS} channels can be compared, not {channels}")
    if (nodes := max(map(len, node_ticks(recordings))) - 2) > MAX_NODES:
        raise InputError(
            f"a channel has {nodes:,} ticks that could hold a change, and at most {MAX_NODES:,} "
            "can be compared: take a shorter stretch, or decimate"
        )
