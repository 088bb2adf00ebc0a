"""Samples given the change-points: every segment draws its own parameters."""

import numpy as np
from numpy.typing import NDArray

from netcp_core.errors import InputError
from netcp_core.model.graph import KnownGraph
from netcp_core.model.segments.autoregressive import AR
from netcp_core.model.segments.gaussian_mean import GaussianMean
from netcp_core.simulation.changes import Seed, simulate_changes

Floats = NDArray[np.float64]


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
