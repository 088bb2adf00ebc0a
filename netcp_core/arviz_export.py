"""A posterior's chains in ArviZ's layout, for its trace plots and summaries."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from netcp_core.batch.posterior import Posterior
from netcp_core.errors import InputError


def to_arviz(posterior: Posterior, names: Sequence[str] | None = None) -> Any:
    """An xarray DataTree whose `posterior` group has three variables by chain and draw.

    `edge` is 1 where a candidate edge is present, `edges` counts those, and `changes` is each
    channel's number of changes. Needs the `arviz` extra.

    Args:
        posterior: what `fit` returned.
        names: labels for the channels.

    >>> y = nc.simulate_scenario("S1", "ar", length=100).y
    >>> sorted(nc.to_arviz(nc.fit(y, sweeps=50), list("abcd")).posterior.data_vars)
    ['changes', 'edge', 'edges']
    """
    try:
        from arviz_base import from_dict
    except ImportError:
        raise InputError("exporting to ArviZ needs an extra: pip install 'netcp[arviz]'") from None
    channels = posterior.draws.channels
    labels = [str(name) for name in (range(channels) if names is None else names)]
    if len(labels) != channels:
        raise InputError(f"{len(labels)} names for {channels} channels")
    pairs = zip(posterior.leader, posterior.follower, strict=True)
    variables: dict[str, Any] = {"changes": posterior.count_trace}
    if posterior.leader.size:
        present = posterior.edge_trace.astype(np.int8)
        variables |= {"edge": present, "edges": present.sum(axis=2)}
    return from_dict(
        {"posterior": variables},
        dims={"changes": ["channel"], "edge": ["pair"]},
        coords={"channel": labels, "pair": [f"{labels[i]} -> {labels[j]}" for i, j in pairs]},
    )
