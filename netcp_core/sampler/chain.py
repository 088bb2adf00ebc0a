"""One Markov chain: its state, how it starts, and the kernel that takes it on by whole sweeps."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from netcp_core.arrays import Floats, Indices
from netcp_core.jit import lean_kernel
from netcp_core.sampler.births import MAX_LAGS
from netcp_core.sampler.candidates import Candidates
from netcp_core.sampler.filter import Workspace, new_workspace
from netcp_core.sampler.graph_moves import Moves, update_graph
from netcp_core.sampler.lattice import Lattice
from netcp_core.sampler.path_update import update_path
from netcp_core.sampler.priors import log_link_odds
from netcp_core.sampler.random import Random, uniform
from netcp_core.sampler.reversal import Trade, earned_rate, new_trade, reverse_edge
from netcp_core.sampler.twins import swap_twins
from netcp_core.state.network import Network
from netcp_core.state.paths import Paths, changes_of, count_before, empty_paths


class Schedule(NamedTuple):
    """What a sweep does beside redrawing every path."""

    learn_graph: bool = True
    least_reversals: float = 0.0  # bounds on the chance of one annealed reversal
    most_reversals: float = 0.0
    reversal_stages: int = 32
    graph_updates: int = 1
    smooth: bool = False  # tally the changes' probabilities, which costs more than their draws


class Tally(NamedTuple):
    """How many sweeps had a change at each node, and a trace for as long as its rows last."""

    changes: Floats
    edges: NDArray[np.bool_]  # (sweeps, edges)
    counts: NDArray[np.int32]  # (sweeps, channels): the number of changes
    reach: Indices  # when smoothing, as `History.reach`


class Chain(NamedTuple):
    """All that a sweep writes. State is `network`, `paths`, `work.random`, `trade.record`."""

    network: Network
    paths: Paths
    work: Workspace
    moves: Moves
    trade: Trade
    series: Indices  # those that a sweep redraws


def new_chain(
    lattice: Lattice,
    candidates: Candidates,
    network: Network,
    particles: int,
    random: Random,
    exact: bool = False,
) -> Chain:
    """A chain at `network`, with no changes yet."""
    nodes, ends = np.diff(lattice.roots), lattice.tick[lattice.roots[1:] - 1]
    work = new_workspace(lattice, network, particles, random, exact)
    moves = Moves(
        reverse=candidates.reverse.copy(),  # a read-only array, as from Dask, would recompile
        required=candidates.required.copy(),
        log_link_odds=log_link_odds(candidates.free_pairs, candidates.max_density),
        score=np.zeros(candidates.channels),
        lags=np.zeros(MAX_LAGS),
        memory=work.memory,
        random=random,
    )
    trade = new_trade(network, empty_paths(nodes, ends))
    return Chain(network, empty_paths(nodes, ends), work, moves, trade, np.arange(nodes.size))


def new_tally(lattice: Lattice, network: Network, sweeps: int = 0) -> Tally:
    edges = np.zeros((sweeps, len(network.present)), bool)
    counts = np.zeros((sweeps, len(network.background)), np.int32)
    return Tally(np.zeros(len(lattice.tick)), edges, counts, np.zeros_like(lattice.reach))


@lean_kernel
def run_sweeps(
    lattice: Lattice, chain: Chain, schedule: Schedule, sweeps: int, tally: Tally
) -> None:
    network, paths, work, moves, trade, redrawn = chain
    for sweep in range(sweeps):
        for series in redrawn:
            update_path(lattice, series, network, paths, series, work, schedule.smooth)
            if schedule.smooth:
                root = lattice.roots[series]
                for node in range(root, lattice.roots[series + 1] - 1):
                    tally.changes[node] += work.history.probability[node - root] * (node > root)
                    tally.reach[node] = work.history.reach[node - root]
        if schedule.learn_graph:
            for _ in range(schedule.graph_updates):
                update_graph(network, paths, moves)
            swap_twins(lattice, network, paths, work.particles, moves)
            rate = min(max(earned_rate(trade), schedule.least_reversals), schedule.most_reversals)
            if uniform(work.random) < rate:
                reverse_edge(lattice, network, paths, work, moves, trade, schedule.reversal_stages)
        for series in range(0 if schedule.smooth else len(paths.count)):
            root = lattice.roots[series]
            ticks = lattice.tick[root : lattice.roots[series + 1]]
            for change in changes_of(paths, series):
                tally.changes[root + count_before(ticks, change)] += 1
        if sweep < len(tally.edges):
            for edge in range(len(network.present)):
                tally.edges[sweep, edge] = network.present[edge]
            for series in range(len(paths.count)):
                tally.counts[sweep, series % len(network.background)] += paths.count[series]
