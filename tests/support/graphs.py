"""Graph files whose edges are given and not fitted."""

from dataclasses import replace

import numpy as np

import netcp_core as nc
from netcp_stream.graph.file import GraphFile
from netcp_stream.presets import get_preset


def known_graph(names, edges, delay=1.0, **details):
    """A seismic graph in which each (leader, follower) of `edges` follows after `delay` seconds."""
    preset, names = get_preset("seismic"), list(names)
    adjacency = np.zeros((len(names), len(names)), bool)
    for leader, follower in edges:
        adjacency[names.index(leader), names.index(follower)] = True
    graph = nc.DelayedGraph(
        adjacency,
        follow=0.95,
        delay=delay / preset.tick,
        spread=0.06,
        background_rate=preset.background_rate,
        max_delay=preset.ticks(preset.max_delay),
    )
    bare = GraphFile.from_draws(names, graph.draws(), preset, **details)
    terms = {"follow_probability": 0.95, "delay": delay}
    return replace(bare, edges=tuple(edge.model_copy(update=terms) for edge in bare.edges))
