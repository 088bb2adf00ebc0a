"""An earlier graph as the starting point of a fit whose channels may differ from its own."""

import logging
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

import netcp_core as nc
from netcp_core.impulses.base import Impulse
from netcp_stream.graph.file import GraphFile
from netcp_stream.presets import Preset

log = logging.getLogger(__name__)


def starting_draws(
    graph: GraphFile, names: Sequence[str], preset: Preset, impulse: Impulse
) -> nc.GraphDraws | None:
    """The graph's draws, renumbered as `names`. A channel that it lacks starts with no edges."""
    if graph.preset.tick_ns != preset.tick_ns or graph.draws.impulse.max_delay != impulse.max_delay:
        log.warning("starting afresh: the earlier graph has another tick or impulse family")
        return None
    index = {name: k for k, name in enumerate(graph.channels)}
    known = np.flatnonzero([name in index for name in names])
    if not known.size:
        log.warning("starting afresh: the earlier graph has none of these channels")
        return None
    draws = graph.draws.select([index[names[k]] for k in known.tolist()])
    background = np.tile([1.0, preset.background_rate], (len(draws), len(names), 1))
    background[:, known] = draws.background
    leader, follower = known[draws.leader], known[draws.follower]
    return replace(
        draws,
        impulse=impulse,
        channels=len(names),
        leader=leader,
        follower=follower,
        background=background,
    )
