"""Reduces one follower's onsets and its candidates' to what the likelihood needs."""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array

from netcp_core.arrays import Floats, Indices
from netcp_core.impulses.delayed import Delayed
from netcp_core.leaders.cells import cells_of
from netcp_core.leaders.onsets import FAR, Onsets
from netcp_core.leaders.sweep import NO_EDGE, Cells, Chain, Follower
from netcp_core.leaders.tuning import MODEL, SAMPLER


def follower_of(
    own: Onsets, leaders: Sequence[Indices], required: int, spans: Indices, lags: Indices
) -> tuple[Follower, Indices]:
    """Also which of `own` each of its onsets is. The first `required` of `leaders` must lead."""
    state, exposure = _background_states(own, spans, int(lags[-1]))
    order = np.argsort(state, kind="stable")
    place = np.argsort(order)
    answers, answer_lags = [np.zeros(0, int)], [np.zeros(0, int)]
    waited = np.zeros((len(leaders), len(lags)))
    for row, causes in zip(waited, leaders, strict=True):
        answer, lag, waits = _impulses(causes, own.ticks, spans, int(lags[-1]))
        answers.append(place[answer])
        answer_lags.append(lags.searchsorted(lag))
        row[:] = np.bincount(lags.searchsorted(waits), minlength=len(lags))
    follower = Follower(
        first=np.cumsum([len(each) for each in answers]),
        onset=np.concatenate(answers).astype(np.uint32),
        lag=np.concatenate(answer_lags).astype(np.uint32),
        waited=waited,
        sureness=1 - own.doubt[order],
        states=state[order].searchsorted(np.arange(len(exposure) + 1)),
        exposure=exposure,
        usual_rate=float((len(own.likely) + 0.5) / np.diff(spans).sum()),
        required=required,
        log_link_odds=np.r_[np.zeros(required), _log_link_odds(len(leaders) - required)],
    )
    return follower, order


def _impulses(
    causes: Indices, own: Indices, spans: Indices, max_delay: int
) -> tuple[Indices, Indices, Indices]:
    """The onsets that came while an impulse was live, their lags, and each impulse's quiet ticks.

    An impulse ends with either channel's next onset, so a tie is neither answered nor unanswered.
    """
    last = spans[spans[:, 0].searchsorted(causes, "right") - 1, 1] - 1
    life = np.minimum(np.diff(causes, append=FAR), last - causes).clip(max=max_delay)
    answer = own.searchsorted(causes)
    lag = np.r_[own, FAR][answer] - causes
    is_answered = (lag > 0) & (lag <= life)
    return answer[is_answered], lag[is_answered], np.clip(lag - 1, 0, life)


def _background_states(own: Onsets, spans: Indices, max_delay: int) -> tuple[Indices, Floats]:
    """Each onset's state, and each state's ticks without one.

    A state is a range of the time since the channel's last likely onset. So a channel that repeats
    itself needs no leader to explain that.
    """
    steps = int(np.log(MODEL.repeat_reach * max_delay) / np.log(MODEL.repeat_ratio))
    bounds = (MODEL.repeat_ratio ** np.arange(1, steps + 1)).round().astype(np.int64)
    last = spans[spans[:, 0].searchsorted(own.likely, "right") - 1, 1] - 1
    waits = np.minimum(np.diff(own.likely, append=FAR), last - own.likely)
    within = [np.minimum(waits, bound).sum() for bound in bounds]
    ticks = np.diff([0, *within, (np.diff(spans) - 1).sum()])
    since = own.ticks - np.r_[-FAR, own.likely][own.likely.searchsorted(own.ticks)]
    state = bounds.searchsorted(since)
    return state, (ticks - np.bincount(state, minlength=len(ticks))).astype(float)


def _log_link_odds(candidates: int) -> Floats:
    """Each leads with one chance, which is Beta(1, the odds against) and is integrated out."""
    others = np.arange(candidates)
    against = max(MODEL.least_odds_against, candidates)
    return np.log((others + 1) / (against + candidates - others - 1))


def unled_rates(data: Follower) -> Floats:
    """By state: about the background's rate, if there were no leaders."""
    onsets = np.diff(data.states)
    return (onsets + 1) / (data.exposure + onsets + 1 + 1 / data.usual_rate)


def guess_keys(
    data: Follower, impulse: Delayed, chain: Chain, rng: np.random.Generator, count: int
) -> Indices:
    """Keys drawn by about what each would add to the chain's, since a narrow delay is hard to hit.

    An answer counts for less the better it is explained already. The products are sparse, and so
    do not depend on how many threads a BLAS would use.
    """
    hazard, log_unanswered = _by_lag(impulse)
    explained = _hazards(data, cells_of(impulse), chain)
    rate = np.exp(np.average(np.log(chain.rates), weights=np.diff(data.states) + 1e-9))
    worth = np.log1p(SAMPLER.weak_hazard / explained) / np.log1p(SAMPLER.weak_hazard / rate)
    answered = np.zeros(data.waited.shape, np.float32)
    leader = np.repeat(np.arange(len(answered)), np.diff(data.first))
    np.add.at(answered, (leader, data.lag), worth.astype(np.float32)[data.onset])
    seen = answered.any(axis=0)
    gain = csr_array(answered[:, seen]) @ np.log(1 + hazard[seen] / np.float32(rate))
    gain += csr_array(data.waited.astype(np.float32)) @ log_unanswered
    best = gain.max(axis=1, keepdims=True)
    chance = np.zeros(gain.shape)
    for flattening in (1, (best / SAMPLER.guess_gain).clip(1)):
        each = cells_of(impulse).prior * np.exp((gain - best) / flattening)
        chance += each * (best.clip(1, SAMPLER.guess_gain) / each.sum(axis=1, keepdims=True))
    cumulative = chance.cumsum()
    return cumulative.searchsorted(rng.random(count) * cumulative[-1])


def _hazards(data: Follower, cells: Cells, chain: Chain) -> Floats:
    """By onset: its term in the likelihood, as in `sweep`."""
    quiet = data.sureness * np.repeat(np.exp(-chain.rates), np.diff(data.states))
    for key in chain.keys[chain.keys != NO_EDGE].tolist():
        leader, cell = divmod(key, len(cells.prior))
        pairs = slice(*data.first[leader : leader + 2])
        quiet[data.onset[pairs]] *= cells.quiet[cell, data.lag[pairs]]
    return 1 - quiet


@lru_cache(maxsize=1)
def _by_lag(impulse: Delayed) -> list[NDArray[np.float32]]:
    cells = cells_of(impulse)
    return [table.T.astype(np.float32, "C") for table in (1 - cells.quiet, cells.log_unanswered)]
