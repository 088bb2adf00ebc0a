"""Draws from the model: change-points given a graph, and samples given the changes.

`simulate_scenario` draws the five scenarios of the paper's study, under both of its likelihoods.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from netcp_core.errors import InputError, whole
from netcp_core.impulses import kernels
from netcp_core.impulses.base import empty_network
from netcp_core.jit import kernel
from netcp_core.model.graph import Graph, KnownGraph
from netcp_core.model.segments.autoregressive import AR
from netcp_core.model.segments.gaussian_mean import GaussianMean
from netcp_core.state import Network, quiet_hazard, total_weight

Seed = int | np.random.Generator | np.random.SeedSequence

Floats = NDArray[np.float64]

CHANNELS = 4
RATE = 1 / 40
MAX_DENSITY = 0.2
MAX_SAMPLES = 10_000_000
# For each scenario, its edges, and the channel whose changes each channel takes.
SCENARIOS = {
    "S1": ([(0, 1), (1, 2), (2, 3)], [0, 1, 2, 3]),  # a chain
    "S2": ([(0, 1), (2, 3)], [0, 1, 2, 3]),  # two pairs
    "S3": ([], [0, 0, 0, 0]),  # all change together
    "S4": ([], [0, 0, 2, 2]),  # each pair changes together
    "S5": ([], [0, 1, 2, 3]),  # independent
}
# AR segments take these in turn: the coefficient, and the innovations' standard deviation.
AR_REGIMES = np.array([(-0.8, 0.3), (0.8, 1.0), (-0.8, 2.0), (0.8, 3.0)])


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


def simulate(
    graph: KnownGraph, segments: AR | GaussianMean, length: int, seed: Seed = 0
) -> tuple[Floats, NDArray[np.bool_]]:
    """Samples and their true changes, both (channels, length), drawn from the model.

    See `Graph` for an example.

    Args:
        graph: a `Graph` or a `DelayedGraph`.
        segments: an `AR` or a `GaussianMean`.
        length: in samples.
        seed: a number, or a NumPy generator.
    """
    rng = np.random.default_rng(seed)
    changes = simulate_changes(graph, length, rng)
    return simulate_samples(changes, segments, rng), changes


def simulate_samples(
    changes: NDArray[np.bool_], segments: AR | GaussianMean, seed: Seed = 0
) -> Floats:
    """Samples, (channels, length), with each segment's parameters drawn from their prior."""
    rng = np.random.default_rng(seed)
    # A draw for every tick is the simplest way to have one for every segment.
    own = np.arange(len(changes))[:, None], changes.cumsum(axis=1)
    noise = rng.standard_normal(changes.shape)
    if isinstance(segments, GaussianMean):
        means = rng.normal(0, np.sqrt(segments.mean_variance), changes.shape)
        return means[own] + np.sqrt(segments.noise_variance) * noise
    if not isinstance(segments, AR):
        raise InputError(f"only AR and GaussianMean segments describe samples, not {segments!r}")
    deviation = np.sqrt(segments.beta / rng.gamma(segments.alpha, size=changes.shape))[own]
    unit = rng.standard_normal((*changes.shape, segments.order))[own]
    samples = autoregress(unit * np.sqrt(segments.delta) * deviation[..., None], deviation * noise)
    if not np.all(np.abs(samples) < 1e100):
        raise InputError(
            "the samples overflowed, because the AR prior drew an explosive segment: "
            "lower delta or beta, or raise alpha"
        )
    return samples


def autoregress(coefficients: Floats, innovations: Floats) -> Floats:
    """Run a time-varying AR filter. `coefficients` is (channels, length, order), lag 1 first."""
    channels, length, order = coefficients.shape
    padded = np.concatenate([np.zeros((channels, order)), innovations], axis=1)
    with np.errstate(over="ignore", invalid="ignore"):
        for tick in range(length):
            lags = padded[:, tick : tick + order][:, ::-1]
            padded[:, order + tick] += np.vecdot(coefficients[:, tick], lags)
    return padded[:, order:]


# The segment model that the study fits under each likelihood.
LIKELIHOODS: dict[str, AR | GaussianMean] = {
    "mean": GaussianMean(noise_variance=0.25, mean_variance=9.0),
    "ar": AR(order=1, alpha=1.0, beta=1.0, delta=1.0),
}


@dataclass(frozen=True, eq=False)
class Simulation:
    """One data set and the truth behind it."""

    y: NDArray[np.float64]  # (channels, length)
    changes: NDArray[np.bool_]  # (channels, length)
    adjacency: NDArray[np.bool_]  # [i, j]: i leads j
    segments: AR | GaussianMean  # the model to fit


def scenario_adjacency(scenario: str) -> NDArray[np.bool_]:
    """The true graph of a scenario. Channels that change together have no edge between them."""
    if scenario not in SCENARIOS:
        raise InputError(f"unknown scenario {scenario!r}: choose from {', '.join(SCENARIOS)}")
    adjacency = np.zeros((CHANNELS, CHANNELS), np.bool_)
    for edge in SCENARIOS[scenario][0]:
        adjacency[edge] = True
    return adjacency


def simulate_scenario(
    scenario: str, likelihood: str = "ar", length: int = 500, seed: Seed = 0
) -> Simulation:
    """Four channels from one of the paper's simulated scenarios, with the truth.

    Args:
        scenario: "S1" to "S5".
        likelihood: "ar" or "mean".
        length: in samples.
        seed: a number, or a NumPy generator.

    >>> nc.simulate_scenario("S1", "ar", length=200).y.shape
    (4, 200)
    """
    rng = np.random.default_rng(seed)
    adjacency = scenario_adjacency(scenario)
    graph = Graph(adjacency, weight=5.0, decay=0.6, background_weight=1.0, background_rate=RATE)
    changes = simulate_changes(graph, length, rng)[SCENARIOS[scenario][1]]
    return _observe(changes, adjacency, likelihood, rng)


def simulate_network(
    channels: int,
    likelihood: str = "ar",
    length: int = 500,
    seed: Seed = 0,
    background_rate: float = RATE,
) -> Simulation:
    """Any number of channels, on a graph drawn from the paper's hyperpriors.

    The background rate is given, since its uniform hyperprior changes a channel every other tick.
    """
    rng = np.random.default_rng(seed)
    square = whole("channels", channels, least=1), channels
    if channels * whole("length", length, least=1) > MAX_SAMPLES:
        raise InputError(f"{channels} channels of {length:,} is over {MAX_SAMPLES:,} samples")
    linked = np.triu(rng.random(square) < rng.uniform(0, MAX_DENSITY), k=1)
    forward = rng.random(square) < 0.5
    adjacency = (linked & forward) | (linked & ~forward).T
    weight, background_weight = rng.exponential(size=square), rng.exponential(size=channels)
    graph = Graph(adjacency, weight, 1 - rng.random(square), background_weight, background_rate)
    return _observe(simulate_changes(graph, length, rng), adjacency, likelihood, rng)


def _observe(
    changes: NDArray[np.bool_],
    adjacency: NDArray[np.bool_],
    likelihood: str,
    rng: np.random.Generator,
) -> Simulation:
    if likelihood not in LIKELIHOODS:
        raise InputError(f"unknown likelihood {likelihood!r}: choose from {', '.join(LIKELIHOODS)}")
    if likelihood == "mean":
        y = simulate_samples(changes, LIKELIHOODS[likelihood], rng)
    else:
        regimes = AR_REGIMES[changes.cumsum(axis=1) % len(AR_REGIMES)]
        y = autoregress(regimes[..., :1], regimes[..., 1] * rng.standard_normal(changes.shape))
    return Simulation(y, changes, adjacency, LIKELIHOODS[likelihood])
