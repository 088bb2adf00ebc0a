"""The result of a fit."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from netcp_core.arrays import Floats, Indices
from netcp_core.batch.chains import Stop
from netcp_core.batch.problem import Problem
from netcp_core.batch.record import ChainRecord
from netcp_core.batch.responses import responses_of
from netcp_core.diagnostics import Diagnostics
from netcp_core.model.draws import GraphDraws
from netcp_core.sampler.lattice import node_ticks


@dataclass(frozen=True)
class Edge:
    """An edge, and what it means if it is there. See `fit` for an example.

    The last four figures are None if no draw holds the edge.

    Args:
        leader, follower: the channels' numbers.
        probability: that the edge is there.
        follow_probability: the chance that a leader's change, acting alone, causes a follower's.
        delay: the median lag between the two, in ticks.
        delay_low, delay_high: the ticks between which 90% of lags lie.
    """

    leader: int
    follower: int
    probability: float
    follow_probability: float | None
    delay: float | None
    delay_low: float | None
    delay_high: float | None


class Posterior:
    """Change and edge probabilities, draws of the graph, and how far to trust them.

    `edge_trace` is (chains, draws, edges) over the candidate edges `leader` to `follower`, and
    `count_trace` is (chains, draws, channels). Long runs are thinned; the probabilities are not.
    Made by `fit`. See `fit` for an example.
    """

    def __init__(self, problem: Problem, record: ChainRecord, sweeps: int, stopped: Stop) -> None:
        self.sweeps, self.stopped = sweeps, stopped
        self.leader, self.follower = problem.candidates.leader, problem.candidates.follower
        self.edge_trace, self.count_trace = record.edge_trace, record.count_trace
        self.draws: GraphDraws = record.graph_draws(problem)
        self._record = record
        self._lengths = [recording.length for recording in problem.recordings]
        self._ticks = node_ticks(problem.recordings)
        shares = record.changes / (record.sweeps * len(record.edges))
        self._shares = np.split(shares, np.cumsum([len(ticks) for ticks in self._ticks])[:-1])

    def __repr__(self) -> str:
        likely = np.count_nonzero(self.edge_probability > 0.5)
        size = f"{self.draws.channels} channels, {sum(self._lengths)} ticks"
        return f"<Posterior: {size}, {likely} likely edges. {self.diagnostics.verdict}>"

    @cached_property
    def change_probability(self) -> Floats:
        """(channels, time): that a sample begins a new segment. Recordings lie end to end."""
        probability = np.zeros((self.draws.channels, sum(self._lengths)))
        for recording, offset in enumerate(np.cumsum([0, *self._lengths[:-1]])):
            for channel, row in enumerate(probability):
                ticks, shares = self.change_marginals(recording, channel)
                row[offset + ticks] = shares
        return probability

    def change_marginals(self, recording: int, channel: int) -> tuple[Indices, Floats]:
        """The ticks at which a channel could change, and the probability of each."""
        series = recording * self.draws.channels + channel
        return self._ticks[series][1:-1], self._shares[series][1:-1]

    @cached_property
    def chain_edge_probability(self) -> Floats:
        """(chains, channels, channels)."""
        channels, edges = self.draws.channels, self._record.edges
        probability = np.zeros((len(edges), channels, channels))
        probability[:, self.leader, self.follower] = edges / self._record.sweeps
        return probability

    @cached_property
    def edge_probability(self) -> Floats:
        """(channels, channels): `[i, j]` is that i leads j."""
        return self.chain_edge_probability.mean(axis=0)

    @cached_property
    def diagnostics(self) -> Diagnostics:
        return self._record.diagnostics()

    def edges(self, min_probability: float = 0.05) -> list[Edge]:
        """The edges that are at least this probable, likeliest first."""
        probability = self._record.edges.mean(axis=0) / self._record.sweeps
        order = np.argsort(-probability, kind="stable")
        order = order[probability[order] >= min_probability]
        pairs = list(zip(self.leader[order].tolist(), self.follower[order].tolist(), strict=True))
        responses = responses_of(self.draws, pairs)
        return [
            Edge(*pair, chance, *responses.get(pair, (None,) * 4))
            for pair, chance in zip(pairs, probability[order].tolist(), strict=True)
        ]

    def plot(self, *args: Any, **options: Any) -> Any:
        """The paper's figures: see `netcp_core.plotting.plot_posterior`. Needs matplotlib."""
        from netcp_core.plotting import plot_posterior

        return plot_posterior(self, *args, **options)
