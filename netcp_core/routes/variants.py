"""Splits routes into close variants, where there are enough cascades to tell them apart.

Cascades on one route still differ, and their lags differ together: what brings one channel early
brings its neighbours early too. So a factor analysis gives each cascade a few coordinates, on which
the lags of all routes depend linearly, and a variant is a cluster in those. The lag, odds and level
of a stop that few cascades make are then estimated from the cascades of every route.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.cluster.hierarchy import fcluster, linkage
from scipy.special import expit

from netcp_core.arrays import Floats, Indices
from netcp_core.routes.history import Found, History
from netcp_core.routes.table import MAX_CHANCE, SIZES, Records, Routes
from netcp_core.routes.tuning import LEARNING, VARIANTS


class _Table(NamedTuple):
    """Cascades by slots. A slot is a channel's first, second or later stop of one kind."""

    slots: Records  # a STOP that stands for each
    route: Indices  # by cascade
    size: Floats
    lag: Floats  # NaN where the stop was not made
    level: Floats
    watched: np.ndarray


def with_variants(routes: Routes, history: History, found: list[Found]) -> Routes:
    """`found` are the history's cascades on `routes`, which are returned as they are if too few."""
    placed = np.array([len(each.members) >= VARIANTS.rank for each in found], bool)
    if placed.sum() < VARIANTS.min_cascades or len(routes) < 2:
        return routes
    if routes.breadth.max() < VARIANTS.min_overlap * np.count_nonzero(
        np.bincount(routes.stops["channel"])
    ):
        return routes  # Routes in separate parts of a network have no coordinates in common.
    table = _tabulate(routes, history, found)
    place, loadings, scatter = _coordinates(table, float(np.median(routes.stops["spread"])))
    design = np.c_[np.ones(len(place)), place]
    log_odds, by_route = _odds(table, design, len(routes))
    levels = _levels(table, design, routes.amplitudes.slope)
    count = min(int(placed.sum() / VARIANTS.cascades_each), VARIANTS.max_variants)
    often = np.sqrt(np.isfinite(table.lag).mean(axis=0))
    shape = (design @ loadings.T)[placed]
    shape = (shape - np.average(shape, axis=1, weights=often**2)[:, None]) * often
    cluster = fcluster(linkage(shape, "ward"), count, "maxclust") - 1
    centres = np.array([design[placed][cluster == k].mean(0) for k in range(cluster.max() + 1)])
    within = (design[placed] - centres[cluster]) @ loadings.T
    within -= np.average(within, axis=1, weights=often**2)[:, None]
    spread = np.sqrt(scatter**2 + within.var(axis=0) + LEARNING.min_spread**2)
    stops = np.tile(table.slots, (len(centres), 1))
    stops["route"], stops["spread"] = np.arange(len(centres))[:, None], spread
    stops["lag"], stops["level"] = centres @ loadings.T, centres @ levels.T
    parents = np.zeros((len(centres), len(routes)))
    np.add.at(parents, (cluster, table.route[placed]), 1.0)
    parents /= parents.sum(axis=1, keepdims=True)
    stops["odds"] = np.exp(centres @ log_odds.T + parents @ by_route)
    share = parents * (np.bincount(cluster) + 1.0)[:, None]
    rate = (1 - VARIANTS.broad_share) * (share / share.sum(axis=0).clip(1e-9)) @ routes.rate
    variants = replace(routes, stops=stops[stops["odds"] > VARIANTS.min_odds], rate=rate)
    usable = np.flatnonzero(variants.breadth >= 2)
    given = (1 - VARIANTS.broad_share) * share[usable].sum(axis=0) / share.sum(axis=0).clip(1e-9)
    return replace(routes, rate=(1 - given) * routes.rate).followed_by(variants.only(usable))


def _tabulate(routes: Routes, history: History, found: list[Found]) -> _Table:
    stops = routes.stops
    order = np.lexsort((stops["lag"], stops["kind"], stops["channel"], stops["route"]))
    group = stops[["route", "channel", "kind"]][order]
    begins = np.r_[True, group[1:] != group[:-1]]
    visit, every = np.zeros(len(stops), np.int64), np.arange(len(stops))
    visit[order] = every - np.maximum.accumulate(every * begins)
    names = np.c_[stops["channel"], stops["kind"], visit]
    _, example, slot = np.unique(names, axis=0, return_index=True, return_inverse=True)
    lag, level = np.full((2, len(found), len(example)), np.nan)
    for k, each in enumerate(found):
        made = slot[each.hypotheses.stop[0, each.members - each.near.start]]
        lag[k, made] = history.times[each.members] - each.hypotheses.start[0]
        level[k, made] = history.onsets["level"][each.members]
    common = np.isfinite(lag).sum(axis=0) >= VARIANTS.rank
    slots = stops[example[common]]
    return _Table(
        slots,
        np.array([each.hypotheses.route[0] for each in found]),
        np.array([each.hypotheses.sizes[0] @ SIZES for each in found]),
        lag[:, common],
        level[:, common],
        np.array([np.isfinite(each.watched["since"][slots["channel"]]) for each in found]),
    )


def _ridge(
    design: Floats, weight: Floats, target: Floats, penalty: Floats
) -> tuple[Floats, Floats]:
    """A regression on `design` for each row of `target`. Also returns each one's covariance."""
    squares = (design[:, :, None] * design[:, None, :]).reshape(len(design), -1)
    covariance = np.linalg.inv(
        (weight @ squares).reshape(len(weight), *2 * design.shape[1:]) + penalty
    )
    return np.einsum("nij,nj->ni", covariance, (weight * target) @ design), covariance.astype(float)


def _coordinates(table: _Table, spread: float) -> tuple[Floats, Floats, Floats]:
    """Factor analysis with missing values, and a start for each cascade.

    Returns the cascades' coordinates, each slot's mean lag and loadings, and its own scatter.
    """
    seen, lag = np.isfinite(table.lag), np.nan_to_num(table.lag)
    start = (lag.sum(axis=1) / seen.sum(axis=1).clip(1))[:, None]
    for _ in range(10):
        mean = ((lag - start) * seen).sum(axis=0) / seen.sum(axis=0)
        start = (((lag - mean) * seen).sum(axis=1) / seen.sum(axis=1).clip(1))[:, None]
    rest = (lag - start - mean) * seen
    _, strength, directions = np.linalg.svd(rest, full_matrices=False)
    loadings = np.c_[
        mean, (directions[: VARIANTS.rank].T * strength[: VARIANTS.rank]) / np.sqrt(len(lag))
    ]
    rank, scatter = loadings.shape[1] - 1, np.full(len(mean), 2 * spread)
    weight, prior = seen / scatter**2, np.diag([1e-6 / spread**2, *np.ones(rank)])
    for _ in range(40):
        design = np.c_[np.ones(len(mean)), loadings[:, 1:]]
        fitted, covariance = _ridge(design, weight, lag - loadings[:, 0], prior)
        start, place = fitted[:, :1], np.c_[np.ones(len(lag)), fitted[:, 1:]]
        variance = np.einsum("si,eij,sj->es", design, covariance, design, optimize=True)
        covariance[:, 0, :] = covariance[:, :, 0] = 0.0
        penalty = (weight.T @ covariance.reshape(len(lag), -1)).reshape(-1, rank + 1, rank + 1)
        penalty += np.diag([0.0, *np.full(rank, 0.1 / spread**2)])
        loadings = _ridge(place, weight.T, (lag - start).T, penalty)[0]
        # Whitening the coordinates changes no lag, and makes EM converge sooner.
        centre = place[:, 1:].mean(axis=0)
        root = np.linalg.cholesky(
            np.cov(place[:, 1:].T).reshape(rank, rank) + covariance[:, 1:, 1:].mean(axis=0)
        )
        squared = (lag - start - place @ loadings.T) ** 2 + variance
        loadings = np.c_[loadings[:, 0] + loadings[:, 1:] @ centre, loadings[:, 1:] @ root]
        robust = seen * 5 / (4 + squared / scatter**2)
        pooled = (robust * squared).sum() / seen.sum()
        scatter = np.sqrt(((robust * squared).sum(axis=0) + 10 * pooled) / (seen.sum(axis=0) + 10))
        weight = robust / np.maximum(scatter, LEARNING.min_spread) ** 2
    place = np.linalg.solve(root, (place[:, 1:] - centre).T).T
    return place, loadings, scatter


def _odds(table: _Table, design: Floats, routes: int) -> tuple[Floats, Floats]:
    """Each slot's log odds: linear in the coordinates, with a small offset for each route."""
    made, watched = np.isfinite(table.lag).T, table.watched.T
    on_route = np.eye(routes)[table.route]
    linear, offset = np.zeros((len(made), design.shape[1])), np.zeros((routes, len(made)))
    penalty = np.diag([0.05, *np.ones(design.shape[1] - 1)])
    for _ in range(12):
        for by_route in (False, True):
            expected = MAX_CHANCE * expit(linear @ design.T + (on_route @ offset).T + table.size)
            curve = watched * (expected * (1 - expected) + 1e-4)
            miss = watched * (made - expected)
            if by_route:
                prior = VARIANTS.offset_precision
                offset += ((miss @ on_route).T - prior * offset) / ((curve @ on_route).T + prior)
            else:
                target = linear @ design.T + miss / curve.clip(1e-9)
                linear += (_ridge(design, curve, target, penalty)[0] - linear).clip(-1, 1)
    return linear, offset


def _levels(table: _Table, design: Floats, slope: float) -> Floats:
    known, level = np.isfinite(table.level), np.nan_to_num(table.level)
    gain, penalty = slope * table.size, np.diag([1e-6, *np.ones(design.shape[1] - 1)])
    weight = known * 1.0
    for _ in range(6):
        levels = _ridge(design, weight.T, (level - gain[:, None]).T, penalty)[0]
        rest = level - design @ levels.T
        gain = ((rest * weight).sum(axis=1) + slope * table.size) / (weight.sum(axis=1) + 1)
        weight = known * 5 / (4 + 4 * (rest - gain[:, None]) ** 2)
    levels[~known.any(axis=0)] = np.nan
    return levels
