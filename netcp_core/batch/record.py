"""What the chains have sampled since burn-in, thinned so that its size is bounded."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from netcp_core.arrays import Floats, Indices
from netcp_core.batch.problem import Problem
from netcp_core.batch.rounds import Draw, Round, Strides
from netcp_core.diagnostics import Diagnostics, diagnose
from netcp_core.model.draws import GraphDraws


@dataclass(frozen=True, eq=False)
class ChainRecord:
    """Immutable, so that an interrupt between two statements cannot leave it half updated."""

    sweeps: int  # of each chain
    strides: Strides
    changes: Floats  # by node, over all chains
    edges: Indices  # (chains, edges)
    edge_trace: NDArray[np.bool_]  # (chains, traced sweeps, edges)
    count_trace: NDArray[np.int32]
    draws: list[list[Draw]]  # by chain

    @classmethod
    def of(cls, rounds: list[Round], strides: Strides) -> ChainRecord:
        return cls(
            sweeps=rounds[0].sweeps,
            strides=strides,
            changes=np.sum([each.changes for each in rounds], axis=0),
            edges=np.stack([each.edges for each in rounds]),
            edge_trace=np.stack([each.edge_trace for each in rounds]),
            count_trace=np.stack([each.count_trace for each in rounds]),
            draws=[each.draws for each in rounds],
        )

    def followed_by(self, later: ChainRecord) -> ChainRecord:
        return replace(
            self,
            sweeps=self.sweeps + later.sweeps,
            changes=self.changes + later.changes,
            edges=self.edges + later.edges,
            edge_trace=np.concatenate([self.edge_trace, later.edge_trace], axis=1),
            count_trace=np.concatenate([self.count_trace, later.count_trace], axis=1),
            draws=[old + new for old, new in zip(self.draws, later.draws, strict=True)],
        )

    def thinned(self, strides: Strides) -> ChainRecord:
        trace, draw = strides.trace // self.strides.trace, strides.draw // self.strides.draw
        return replace(
            self,
            strides=strides,
            edge_trace=self.edge_trace[:, ::trace],
            count_trace=self.count_trace[:, ::trace],
            draws=[draws[::draw] for draws in self.draws],
        )

    def diagnostics(self) -> Diagnostics:
        return diagnose(self.edge_trace, self.count_trace)

    def graph_draws(self, problem: Problem) -> GraphDraws:
        """The chains' draws in turn, over the edges that any of them holds."""
        draws = [draw for turn in zip(*self.draws, strict=True) for draw in turn]
        seen = np.unique(np.concatenate([draw.edges for draw in draws]))
        present = np.zeros((len(draws), seen.size), bool)
        parameters = np.zeros((*present.shape, 3))
        for index, draw in enumerate(draws):
            places = np.searchsorted(seen, draw.edges)
            present[index, places], parameters[index, places] = True, draw.parameters
        edges = problem.candidates
        ends = edges.leader[seen], edges.follower[seen]
        background = np.stack([draw.background for draw in draws])
        return GraphDraws(problem.impulse, edges.channels, *ends, present, parameters, background)


def strides_for(sweeps: int, chains: int, edges: int) -> Strides:
    """Powers of two that keep the record of this many sweeps a chain within its bounds."""
    room = chains * max(edges, 1)
    most_traced, most_drawn = (
        np.clip(20_000_000 // room, 256, 8192),
        np.clip(4_000_000 // room, 16, 128),
    )
    trace, draw = (
        2 ** (max(sweeps - 1, 0) // int(most)).bit_length() for most in (most_traced, most_drawn)
    )
    return Strides(trace, draw)
