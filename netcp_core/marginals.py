"""What the samplers that NetCP is compared with return, and the loop that gathers it."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import islice

import numpy as np
from numpy.typing import NDArray

from netcp_core.arrays import Floats
from netcp_core.checks import whole
from netcp_core.diagnostics import Diagnostics, diagnose
from netcp_core.errors import InputError

# A chain yields its changes, (channels, time), and adjacency after each sweep. It may reuse both.
Sweeps = Iterator[tuple[NDArray[np.bool_], NDArray[np.bool_]]]


@dataclass(frozen=True, eq=False)
class Marginals:
    """As the attributes of `Posterior` that have these names."""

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
