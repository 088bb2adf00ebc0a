"""What each edge means: how often and how soon a follower answers, over the draws that hold it."""

from collections.abc import Iterable

import numpy as np

from netcp_core.arrays import Floats, Indices
from netcp_core.model.draws import GraphDraws

Pair = tuple[int, int]

_LAGS = np.unique(np.geomspace(1, 1e6, 3000).round())  # every lag to 200, then steps of 0.5%
_QUANTILES = np.array([0.5, 0.05, 0.95])
_MOST_DRAWS = 100_000  # of all edges together; past this, each edge's are thinned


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
