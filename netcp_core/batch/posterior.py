"""The result of a fit: its probabilities, what each edge means, and its chains for ArviZ."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from netcp_core.arrays import Floats, Indices
from netcp_core.batch.chains import Sample, Stop
from netcp_core.diagnostics import Diagnostics, diagnose
from netcp_core.errors import InputError
from netcp_core.model.graph import GraphDraws

Pair = tuple[int, int]

_LAGS = np.unique(np.geomspace(1, 1e6, 3000).round())  # every lag to 200, then steps of 0.5%
_QUANTILES = np.array([0.5, 0.05, 0.95])
_MOST_DRAWS = 100_000  # of all edges together; past this, each edge's are thinned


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

    def __init__(self, sample: Sample, sweeps: int, stopped: Stop) -> None:
        self.sweeps, self.stopped = sweeps, stopped
        self.leader, self.follower = sample.leader, sample.follower
        self.edge_trace, self.count_trace = sample.edge_trace, sample.count_trace
        self.draws: GraphDraws = sample.draws
        self._sample, self._lengths = sample, sample.lengths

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
        return self._sample.change_ticks[series], self._sample.change_shares[series]

    @cached_property
    def chain_edge_probability(self) -> Floats:
        """(chains, channels, channels)."""
        channels, shares = self.draws.channels, self._sample.edge_shares
        probability = np.zeros((len(shares), channels, channels))
        probability[:, self.leader, self.follower] = shares
        return probability

    @cached_property
    def edge_probability(self) -> Floats:
        """(channels, channels): `[i, j]` is that i leads j."""
        return self.chain_edge_probability.mean(axis=0)

    @cached_property
    def diagnostics(self) -> Diagnostics:
        return diagnose(self.edge_trace, self.count_trace)

    def edges(self, min_probability: float = 0.05) -> list[Edge]:
        """The edges that are at least this probable, likeliest first."""
        probability = self._sample.edge_shares.mean(axis=0)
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


def responses_of(draws: GraphDraws, pairs: Iterable[Pair]) -> dict[Pair, tuple[float, ...]]:
    """The chance of following, then the delay's `_QUANTILES`, for the pairs that any draw holds."""
    known = list(zip(draws.leader.tolist(), draws.follower.tolist(), strict=True))
    wanted = set(pairs)
    columns = np.array([k for k, pair in enumerate(known) if pair in wanted], np.int64)
    held = draws.present[:, columns]
    stride = 1 + np.count_nonzero(held) // _MOST_DRAWS
    edge, draw = np.nonzero((held & ((held.cumsum(axis=0) - 1) % stride == 0)).T)
    if edge.size == 0:
        return {}
    parameters, shares = draws.parameters[draw, columns[edge]], draws.shares()[draw, columns[edge]]
    starts = np.flatnonzero(np.diff(edge, prepend=-1))
    counts = np.diff(starts, append=edge.size)
    lags = _LAGS[: np.searchsorted(_LAGS, draws.impulse.max_delay or np.inf) + 1]

    def followed(places: Indices) -> Floats:
        each = draws.impulse.delay_cdf(parameters, shares, np.repeat(lags[places], counts, axis=0))
        return np.add.reduceat(each, starts) / counts[:, None]

    # Bisection, of all edges at once.
    high = np.full((starts.size, _QUANTILES.size), lags.size - 1)
    low, ever = np.zeros_like(high), followed(high[:, :1])
    while (low < high).any():
        middle = (low + high) // 2
        is_enough = followed(middle) >= ever * _QUANTILES
        low, high = np.where(is_enough, low, middle + 1), np.where(is_enough, middle, high)
    figures = np.column_stack([ever, lags[high]]).tolist()
    return {known[k]: tuple(row) for k, row in zip(columns[edge[starts]], figures, strict=True)}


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
