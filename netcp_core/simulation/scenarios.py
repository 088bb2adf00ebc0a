"""The five scenarios of the paper's simulation study, under both of its likelihoods."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from netcp_core.checks import whole
from netcp_core.errors import InputError
from netcp_core.model.graph import Graph
from netcp_core.model.segments.autoregressive import AR
from netcp_core.model.segments.gaussian_mean import GaussianMean
from netcp_core.simulation.changes import Seed, simulate_changes
from netcp_core.simulation.signals import autoregress, simulate_samples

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
# The segment model that the study fits under each likelihood.
LIKELIHOODS: dict[str, AR | GaussianMean] = {
    "mean": GaussianMean(noise_variance=0.25, mean_variance=9.0),
    "ar": AR(order=1, alpha=1.0, beta=1.0, delta=1.0),
}
# AR segments take these in turn: the coefficient, and the innovations' standard deviation.
AR_REGIMES = np.array([(-0.8, 0.3), (0.8, 1.0), (-0.8, 2.0), (0.8, 3.0)])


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
