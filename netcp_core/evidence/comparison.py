"""NetCP against its three rivals on one data set."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from netcp_core.checks import whole
from netcp_core.errors import InputError
from netcp_core.evidence.annealing import Estimate, anneal_graph, anneal_together, log_mean_weight
from netcp_core.evidence.rates import RateLikelihood
from netcp_core.impulses.base import Impulse
from netcp_core.impulses.geometric import Geometric
from netcp_core.model.segments.base import Segments
from netcp_core.model.ticks import Ticks, as_recordings
from netcp_core.priors.channels import Channels
from netcp_core.priors.correlated_rates import CorrelatedRates
from netcp_core.sampler.candidates import Candidates
from netcp_core.sampler.lattice import build_lattice, node_ticks
from netcp_core.sampler.pilot import focus_visits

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
