"""The grid of an edge's parameters, with what each cell predicts at every lag."""

from functools import lru_cache

import numpy as np

from netcp_core.arrays import Floats, Indices
from netcp_core.impulses.delayed import MAX_SPREAD, MIN_DELAY, MIN_SPREAD, Delayed
from netcp_core.leaders.sweep import Cells
from netcp_core.leaders.tuning import MODEL

_LAGS = np.unique(np.geomspace(1, 2**31, 4300).round()).astype(np.int64)  # then steps of 0.5%


@lru_cache(maxsize=1)
def cells_of(impulse: Delayed) -> Cells:
    delay, spread, shape_prior = _shapes(impulse)
    follows = np.array(MODEL.follows)
    bounds = np.r_[0, (follows[1:] + follows[:-1]) / 2, 1]
    prior = np.outer(shape_prior, np.diff(bounds**MODEL.follow_power)).ravel()
    columns = np.broadcast_arrays(follows, delay[:, None], spread[:, None])
    parameters = np.stack(columns, axis=-1).reshape(-1, 3)

    lags = np.r_[0, _LAGS[: _LAGS.searchsorted(impulse.max_delay)], impulse.max_delay]
    certain = np.c_[np.ones(len(delay)), delay, spread]

    def unanswered(lags: Indices) -> Floats:
        answered = impulse.delay_cdf(certain, delay, lags.astype(float)) * (lags > 0)
        return (1 - answered[:, None] * follows[:, None]).reshape(len(prior), -1)

    now, before = unanswered(lags), unanswered(np.maximum(lags - 1, 0))
    neighbours = _neighbours(delay, spread, len(follows))
    # Every impulse is counted at one lag of this table, and so pays once.
    tolled = np.log(now) - MODEL.toll * parameters[:, :1].clip(max=MODEL.tolled_follow)
    return Cells(parameters, prior, prior.cumsum(), neighbours, lags, now / before, tolled)


def _shapes(impulse: Delayed) -> tuple[Floats, Floats, Floats]:
    """Delays and spreads, and their prior. Delays are a set share of the lag's scale apart."""
    jitter, ends = max(impulse.jitter, MODEL.least_jitter), [MIN_DELAY, impulse.max_delay + 0.5]
    delays, spreads, widths = [], [], []
    for spread in np.geomspace(MAX_SPREAD, MIN_SPREAD, MODEL.spreads):
        low, high = np.arcsinh(spread * np.array(ends) / jitter)
        count = int(np.ceil((high - low) / (MODEL.delay_step * spread)))
        marks = np.sinh(np.linspace(low, high, 2 * count + 1)) * jitter / spread
        delays.append(marks[1::2])
        spreads.append(np.full(count, spread))
        widths.append(np.diff(np.log(marks[::2])))
    width = np.concatenate(widths)
    return np.concatenate(delays), np.concatenate(spreads), width / width.sum()


def _neighbours(delay: Floats, spread: Floats, follows: int) -> Indices:
    shape = np.arange(len(delay))
    level = np.unique(spread, return_inverse=True)[1]
    apart = np.abs(np.log(delay[:, None] / delay))
    steps = [shape]
    for way in (1, -1):
        for size in (1, 3):
            to = np.clip(shape + way * size, 0, len(shape) - 1)
            steps.append(np.where((level[to] == level) & (to - shape == way * size), to, shape))
        is_next = level == level[:, None] + way
        to = np.where(is_next, apart, np.inf).argmin(axis=1)
        back = np.where(is_next.T, apart, np.inf).argmin(axis=1)
        steps.append(np.where(is_next[shape, to] & (back[to] == shape), to, shape))
    follow = np.arange(follows)
    moves = []
    for index, to in enumerate(steps):
        for shift in (-1, 0, 1) if index else (-2, -1, -1, 1, 1, 2):
            is_inside = (follow + shift >= 0) & (follow + shift < follows)
            is_step = is_inside & ((to != shape) | (index == 0))[:, None]
            moved, still = to[:, None] * follows + follow + shift, shape[:, None] * follows + follow
            moves.append(np.where(is_step, moved, still).ravel())
    return np.stack(moves, axis=1)
