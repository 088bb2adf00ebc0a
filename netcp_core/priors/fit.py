"""Change probabilities under a rival prior."""

from typing import Any

import numpy as np

from netcp_core.checks import whole
from netcp_core.errors import InputError
from netcp_core.marginals import Marginals, Sweeps, gather
from netcp_core.model.segments.base import Segments
from netcp_core.model.ticks import as_recordings
from netcp_core.priors.channels import Changes, Channels
from netcp_core.priors.rivals import RIVALS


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
