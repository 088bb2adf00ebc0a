"""The priors that the paper sets against NetCP: Yao, G-CCP and NG-CCP. None has a graph.

Each gives a channel the odds of a change, at which particle Gibbs redraws it.

In both CCP priors (Quinlan, Page and Castro, 2024) the channels' logit rates are multivariate t,
with every pair correlated at a half:

    logit_j = centre + scale * (shared + own_j) / sqrt(2 * precision)

where `shared` and `own_j` are standard normal and `precision` is Gamma with mean 1. Given `shared`
and `precision` the channels are independent, so an average over any number of channels needs only a
grid over those two.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cache
from itertools import islice
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.special import expit, logsumexp, softmax

from netcp_core.arrays import Floats
from netcp_core.diagnostics import Diagnostics, diagnose
from netcp_core.errors import InputError, whole
from netcp_core.impulses.base import empty_network
from netcp_core.impulses.geometric import Geometric
from netcp_core.model.segments.base import Segments
from netcp_core.model.ticks import Ticks, as_recordings
from netcp_core.sampler.candidates import Candidates
from netcp_core.sampler.chain import Schedule, new_chain, new_tally, run_sweeps
from netcp_core.sampler.lattice import Lattice, build_lattice
from netcp_core.sampler.random import new_random

# A chain yields its changes, (channels, time), and adjacency after each sweep. It may reuse both.
Sweeps = Iterator[tuple[NDArray[np.bool_], NDArray[np.bool_]]]

_PATHS_ONLY = Schedule(learn_graph=False)


FREEDOM = 3.0  # ν
_PRECISION = np.exp(np.arange(-14, 3, 0.2))
_SHARED = np.arange(-7, 7, 0.05)
_SUM = np.arange(-12, 12, 0.01)  # shared + own; fine, because a long recording pins its rate down


@dataclass(frozen=True, eq=False)
class Marginals:
    """What a rival or baseline sampler returns. The fields are as in `Posterior`."""

    change_probability: Floats
    edge_probability: Floats
    diagnostics: Diagnostics


def gather(
    start: Callable[[np.random.Generator], Sweeps],
    chains: int,
    sweeps: int,
    burn_in: int | None,
    seed: int,
) -> Marginals:
    """Run the chains one after another. The arguments mean what they do for `fit`."""
    chains, sweeps = whole("chains", chains, least=1), whole("sweeps", sweeps, least=1)
    burn_in = min(sweeps // 5, 500) if burn_in is None else whole("burn_in", burn_in, least=0)
    if burn_in >= sweeps:
        raise InputError(f"sweeps ({sweeps}) include burn_in ({burn_in}), so must be more")
    tally, graphs, counts = np.zeros(()), [], []
    for rng in np.random.default_rng(whole("seed", seed, least=0)).spawn(chains):
        for changes, adjacency in islice(start(rng), burn_in, sweeps):
            tally = tally + changes
            graphs.append(adjacency.copy())
            counts.append(changes.sum(axis=1))
    draws, between = (chains, sweeps - burn_in), ~np.eye(len(tally), dtype=bool)
    edge_trace = np.reshape(graphs, (*draws, *between.shape))[..., between]
    diagnostics = diagnose(edge_trace, np.reshape(counts, (*draws, -1)))
    return Marginals(tally / len(counts), np.mean(graphs, axis=0), diagnostics)


class Channels:
    """Each channel's data by itself. Ticks are counted through the recordings laid end to end."""

    def __init__(self, recordings: Sequence[Ticks], segments: Segments) -> None:
        self.length = sum(recording.length for recording in recordings)
        self.chances = self.length - len(recordings)  # a recording's first tick cannot change
        if self.chances == 0:
            raise InputError("one sample cannot hold a change: at least two are needed")
        self.lattices = [
            build_lattice([_alone(recording, channel) for recording in recordings], segments)
            for channel in range(recordings[0].channels)
        ]

    def __len__(self) -> int:
        return len(self.lattices)


class Changes:
    """One chain's changes. A prior reads `counts` and `together` to give the next odds."""

    def __init__(self, channels: Channels, particles: int, rng: np.random.Generator) -> None:
        self._samplers = [_Sampler(lattice, particles, rng) for lattice in channels.lattices]
        self.ticks = [np.zeros(0, np.int64) for _ in channels.lattices]  # of each one's changes
        self.counts = np.zeros(len(channels), np.int64)
        self.together = np.zeros(channels.length + 1, np.int64)  # by tick: how many change

    def redraw(self, channel: int, odds: Floats) -> None:
        """`odds[k]` is the prior odds of a change in a tick in which k other channels change."""
        sampler = self._samplers[channel]
        self.together[self.ticks[channel]] -= 1
        self.ticks[channel] = sampler.draw(odds[self.together[sampler.ticks]])
        self.together[self.ticks[channel]] += 1
        self.counts[channel] = self.ticks[channel].size


class _Sampler:
    def __init__(self, lattice: Lattice, particles: int, rng: np.random.Generator) -> None:
        ends = lattice.tick[lattice.roots[1:] - 1]
        self.ticks = lattice.tick + np.repeat(np.cumsum(ends) - ends, np.diff(lattice.roots))
        self._evidence = lattice.odds
        self._lattice = lattice._replace(odds=lattice.odds.copy())
        alone = Candidates.among(1)
        network = empty_network(Geometric(), 1, alone.leader, alone.follower)
        network.background[0, 1] = 0.5  # even odds, which leaves the prior to the lattice's
        random = new_random(int(rng.integers(2**63)))
        self._chain = new_chain(lattice, alone, network, particles, random)
        self._tally = new_tally(lattice, network)

    def draw(self, odds: Floats) -> NDArray[np.int64]:
        np.multiply(self._evidence, odds, out=self._lattice.odds)
        self._tally.changes.fill(0)
        run_sweeps(self._lattice, self._chain, _PATHS_ONLY, 1, self._tally)
        return self.ticks[self._tally.changes > 0]


def _alone(recording: Ticks, channel: int) -> Ticks:
    ticks, statistics = recording.of_channel(channel)
    return Ticks(recording.length, [statistics], [ticks])


@dataclass(frozen=True)
class CorrelatedRates:
    """The paper's defaults, which expect about one change a channel in `length` ticks."""

    length: int

    @property
    def centre(self) -> float:
        return -float(np.log(self.length - 1))

    @property
    def scale(self) -> float:
        return float(np.sqrt((FREEDOM - 2) / FREEDOM * self.length / (self.length - 1)))

    def log_density(self, logits: Floats) -> float:
        """Of one logit rate for each channel, up to a constant."""
        standard = (logits - self.centre) / self.scale
        distance = 2 * (standard @ standard - standard.sum() ** 2 / (logits.size + 1))
        return float(-(FREEDOM + logits.size) / 2 * np.log1p(distance / FREEDOM))

    def log_mean(self, log_factors: Iterable[Callable[[Floats], Floats]]) -> float:
        """The log prior mean of a product in which each channel has one function of its logit."""
        total = _log_weights()
        for log_factor in log_factors:
            values = log_factor(self._logits())
            with np.errstate(divide="ignore"):
                total = total + np.log(_over_own(np.exp(values - values.max()))) + values.max()
        return float(logsumexp(total))

    def log_pattern_probabilities(self, channels: int) -> Floats:
        """[k]: that k named channels, and no others, change in a tick with rates of its own."""
        change, stay = (np.log(_over_own(expit(sign * self._logits()))) for sign in (1, -1))
        terms = (_log_weights() + k * change + (channels - k) * stay for k in range(channels + 1))
        return np.array([logsumexp(term) for term in terms])

    def _logits(self) -> Floats:
        """(precision, shared + own)."""
        return self.centre + self.scale * _SUM / np.sqrt(2 * _PRECISION[:, None])


def _over_own(values: Floats) -> Floats:
    """Average out a channel's own term: (precision, shared + own) to (precision, shared)."""
    return values @ _own_weights()


@cache
def _own_weights() -> Floats:
    return softmax(-0.5 * (_SUM[:, None] - _SHARED) ** 2, axis=0)


@cache
def _log_weights() -> Floats:
    """The prior mass of each (precision, shared) cell."""
    density = FREEDOM / 2 * (np.log(_PRECISION) - _PRECISION)[:, None] - 0.5 * _SHARED**2
    return density - logsumexp(density)


class Rival(ABC):
    """A prior over `channels` that each have `chances` ticks in which to change. One a chain."""

    def __init__(self, channels: int, chances: int) -> None:
        self.channels, self.chances = channels, chances

    @abstractmethod
    def odds(self, changes: Changes, channel: int, rng: np.random.Generator) -> Floats:
        """Update the prior's own state, and give the argument of `Changes.redraw`."""

    def sweep(self, changes: Changes, rng: np.random.Generator) -> None:
        for channel in range(self.channels):
            changes.redraw(channel, self.odds(changes, channel, rng))


class Yao(Rival):
    """Independent channels, each with a uniform prior on its rate: NetCP with no edges."""

    def odds(self, changes: Changes, channel: int, rng: np.random.Generator) -> Floats:
        count = changes.counts[channel]
        rate = rng.beta(1 + count, 1 + self.chances - count)
        return np.full(self.channels, rate / (1 - rate))


class GlobalCCP(Rival):
    """G-CCP: each channel has one rate for all time, and the channels' rates are correlated."""

    STEPS = 3

    def __init__(self, channels: int, chances: int) -> None:
        super().__init__(channels, chances)
        self._rates = CorrelatedRates(chances + 1)
        self._logits = np.full(channels, self._rates.centre)

    def odds(self, changes: Changes, channel: int, rng: np.random.Generator) -> Floats:
        count = changes.counts[channel]

        def log_posterior(logits: Floats) -> float:
            own = count * logits[channel] - self.chances * np.logaddexp(0, logits[channel])
            return own + self._rates.log_density(logits)

        current = log_posterior(self._logits)
        for step in rng.normal(0, 2.4 / np.sqrt(count + 3), self.STEPS):
            proposal = self._logits.copy()
            proposal[channel] += step
            if (proposed := log_posterior(proposal)) - current > -rng.exponential():
                self._logits, current = proposal, proposed
        return np.full(self.channels, np.exp(self._logits[channel]))


class LocalCCP(Rival):
    """NG-CCP: correlated rates are drawn afresh for each tick, so channels tend to change at once.

    The rates integrate out, which leaves odds that depend only on how many others change.
    """

    def __init__(self, channels: int, chances: int) -> None:
        super().__init__(channels, chances)
        self.log_patterns = CorrelatedRates(chances + 1).log_pattern_probabilities(channels)
        self._odds = np.exp(np.diff(self.log_patterns))

    def odds(self, changes: Changes, channel: int, rng: np.random.Generator) -> Floats:
        return self._odds


RIVALS: dict[str, type[Rival]] = {"Yao": Yao, "G-CCP": GlobalCCP, "NG-CCP": LocalCCP}


def fit_rival(
    y: Any,
    segments: Segments,
    prior: str,
    *,
    chains: int = 2,
    sweeps: int = 5000,
    burn_in: int | None = None,
    particles: int = 200,
    seed: int = 0,
) -> Marginals:
    """As `fit`, with a rival prior on the changes in place of NetCP's.

    Args:
        prior: "Yao", "G-CCP" or "NG-CCP".
        y, segments, chains, sweeps, burn_in, particles, seed: as for `fit`.

    >>> y = nc.simulate_scenario("S1", "ar", length=100).y
    >>> nc.fit_rival(y, nc.AR(), "Yao", sweeps=50).change_probability.shape
    (4, 100)
    """
    if prior not in RIVALS:
        raise InputError(f"unknown prior {prior!r}: choose from {', '.join(RIVALS)}")
    whole("particles", particles, least=2)
    channels = Channels(as_recordings(y, segments), segments)
    no_edges = np.zeros((len(channels), len(channels)), bool)

    def start(rng: np.random.Generator) -> Sweeps:
        rival = RIVALS[prior](len(channels), channels.chances)
        changes = Changes(channels, particles, rng)
        while True:
            rival.sweep(changes, rng)
            dense = np.zeros((len(channels), channels.length), bool)
            for row, ticks in zip(dense, changes.ticks, strict=True):
                row[ticks] = True
            yield dense, no_edges

    return gather(start, chains, sweeps, burn_in, seed)
