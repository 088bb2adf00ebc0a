"""The result of a fit."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from netcp_core.arrays import Floats, Indices
from netcp_core.batch.chains import Stop
from netcp_core.batch.problem import Problem
from netcp_core.batch.record import Record
from netcp_core.diagnostics import Diagnostics
from netcp_core.model.draws import GraphDraws
from netcp_core.sampler.lattice import node_ticks

_LAGS = np.unique(np.geomspace(1, 1e6, 3000).round())  # every lag to 200, then steps of 0.5%


@dataclass(frozen=True)
class Edge:
    """An edge, and what it means if it is there. Those figures are None if no draw holds it.

    `follow_probability` is the chance that a leader's change, acting alone, causes a follower's.
    `delay` is the median ticks between the two, and `delay_low` to `delay_high` holds 90% of them.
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
    """

    def __init__(self, problem: Problem, record: Record, sweeps: int, stopped: Stop) -> None:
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
        draws, shares, edges = self.draws, self.draws.shares(), []
        pairs = zip(draws.leader.tolist(), draws.follower.tolist(), strict=True)
        column = {pair: index for index, pair in enumerate(pairs)}
        for edge in np.argsort(-probability, kind="stable"):
            if probability[edge] < min_probability:
                break
            pair = int(self.leader[edge]), int(self.follower[edge])
            response = self._response(column[pair], shares) if pair in column else (None,) * 4
            edges.append(Edge(*pair, float(probability[edge]), *response))
        return edges

    def plot(self, *args: Any, **options: Any) -> Any:
        """The paper's figures: see `netcp_core.plotting.plot_posterior`. Needs matplotlib."""
        from netcp_core.plotting import plot_posterior

        return plot_posterior(self, *args, **options)

    def _response(self, column: int, shares: Floats) -> tuple[float, float, float, float]:
        held = np.flatnonzero(self.draws.present[:, column])
        parameters, impulse = self.draws.parameters[held, column], self.draws.impulse
        lags = _LAGS[: np.searchsorted(_LAGS, impulse.max_delay or np.inf) + 1]
        followed = impulse.delay_cdf(parameters, shares[held, column], lags).mean(axis=0)
        median, low, high = lags[
            np.searchsorted(followed, followed[-1] * np.array([0.5, 0.05, 0.95]))
        ]
        return float(followed[-1]), float(median), float(low), float(high)
