"""A fit's draws of the graph, renumbered to the window's rows."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from netcp_core.arrays import Floats, Indices
from netcp_core.impulses.base import Impulse, empty_network
from netcp_core.jit import view
from netcp_core.model.draws import GraphDraws
from netcp_core.state.network import Network


class Graphs(NamedTuple):
    """`edges` lists the edges; the rest have the draw as their first index."""

    edges: Network
    present: NDArray[np.bool_]
    parameters: Floats
    background: Floats


def graphs_on_rows(
    draws: GraphDraws | None, rows: Indices, drive: Floats, rate: float, idle: Impulse
) -> Graphs:
    """`rows[k]` is the row of the draws' channel k, or -1. Other rows change alone, at `rate`.

    `drive` is by row, and is shared and not copied. `idle` is the family if there are no draws.
    """
    capacity = len(drive)
    background = np.tile([1.0, rate], (1 if draws is None else len(draws), capacity, 1))
    if draws is None:
        none = np.zeros(0, np.int64)
        edges = empty_network(idle, capacity, none, none)._replace(drive=drive)
        return Graphs(edges, edges.present[None], edges.parameters[None], background)
    draws, rows = draws.select(np.flatnonzero(rows >= 0)), rows[rows >= 0]
    order = np.lexsort((rows[draws.leader], rows[draws.follower]))
    leader, follower = rows[draws.leader[order]], rows[draws.follower[order]]
    background[:, rows] = draws.background
    return Graphs(
        empty_network(draws.impulse, capacity, leader, follower)._replace(drive=drive),
        np.ascontiguousarray(draws.present[:, order]),
        np.ascontiguousarray(draws.parameters[:, order]),
        background,
    )


@view
def network_of(graphs: Graphs, draw: int) -> Network:
    edges = graphs.edges
    return Network(
        edges.family,
        edges.traits,
        edges.max_delay,
        edges.jitter,
        edges.leader,
        edges.follower,
        edges.into,
        edges.out,
        edges.out_edges,
        graphs.present[draw],
        graphs.parameters[draw],
        graphs.background[draw],
        edges.coupling,
        edges.drive,
    )
