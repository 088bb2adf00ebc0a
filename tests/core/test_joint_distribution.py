"""Geweke's (2004) test of the whole sampler: paths, graph moves and reversals.

Draw a graph, changes and data from the model. The graph and changes are then a draw from the
posterior of those data, and so must still be after any number of correct sweeps. No statistic of
the three may therefore move on average. Restarting from the model each time makes the trials
independent, so that a plain z-test is exact however slowly the sampler mixes.
"""

from functools import cache

import numpy as np
import pytest

import netcp_core as nc
from netcp_core.impulses.base import empty_network
from netcp_core.model.ticks import as_recordings
from netcp_core.sampler.candidates import Candidates
from netcp_core.sampler.chain import Schedule, new_chain, new_tally, run_sweeps
from netcp_core.sampler.lattice import build_lattice
from netcp_core.sampler.random import new_random
from netcp_core.simulation import simulate_samples
from tests.core import naive

CHANNELS, RECORDINGS, TICKS, MAX_DELAY = 4, 2, 12, 5
TRIALS, SWEEPS = 1200, 4
LIMIT = 4.0  # standard errors: a correct sampler passes 999 times in 1,000
# The last two are delayed: with edges both ways, and with a cascade passing along a route.
FAMILIES = ["geometric", "delayed", "both ways", "routed"]
CANDIDATES = {each: Candidates.among(CHANNELS, both_ways=each == "both ways") for each in FAMILIES}
SQUARE = CHANNELS, CHANNELS


def draw_graph(family, density, rng):
    linked, forward = np.triu(rng.random(SQUARE) < density, 1), rng.random(SQUARE) < 0.5
    adjacency, rate = (linked & forward) | (linked & ~forward).T, rng.random(CHANNELS)
    if family == "both ways":
        density = density if density == 0.5 else density / 2
        adjacency = (rng.random(SQUARE) < density) & ~np.eye(CHANNELS, dtype=bool)
    if family == "geometric":
        weights = rng.exponential(size=SQUARE), rng.exponential(size=CHANNELS)
        return nc.Graph(adjacency, weights[0], rng.random(SQUARE), weights[1], rate)
    delay, spread = (
        np.exp(rng.uniform(*np.log(ends), SQUARE)) for ends in [(0.5, MAX_DELAY + 0.5), (0.01, 0.5)]
    )
    return nc.DelayedGraph(adjacency, rng.beta(2, 1, SQUARE), delay, spread, rate, MAX_DELAY, 0.2)


def draw_cascade(rng):
    """The hazard that it adds, (channels, ticks): a channel is due at one lag, give or take."""
    miss = np.arange(TICKS) - rng.uniform(0, 4) - rng.uniform(0, 8, (CHANNELS, 1))
    return rng.uniform(0.3, 0.95) * np.exp(-(miss**2) / 2)


def routed_changes(graph, drive, rng):
    spread = np.hypot(graph.spread, graph.jitter / graph.delay)
    lags = graph.follow, graph.delay, spread, graph.background_rate, MAX_DELAY
    hazard = naive.driven(naive.delayed(graph.adjacency, *lags), drive)
    changes, last = np.zeros((CHANNELS, TICKS, RECORDINGS), bool), np.zeros((CHANNELS, RECORDINGS))
    for tick in range(1, TICKS):
        for j in range(CHANNELS):
            changes[j, tick] = rng.random(RECORDINGS) < hazard(j, tick, last)
        last = np.where(changes[:, tick], tick, last)
    return changes.transpose(2, 0, 1).copy()


def draw_data(family, changes, rng):
    """The segment model, and weak data, which leave the changes room to move."""
    if family == "geometric":
        segments = nc.GaussianMean(1.0, 3.0)
        return segments, np.array([simulate_samples(each, segments, rng) for each in changes])
    # The log Bayes factor of a unit normal that a change shifts by 1.5.
    return nc.Onsets(), 1.5 * rng.normal(1.5 * changes) - 1.5**2 / 2


@cache
def draw_trial(family, trial):
    """Every other trial links half the pairs, for the paper's prior seldom gives two leaders."""
    rng = np.random.default_rng(trial)
    graph = draw_graph(family, 0.5 if trial % 2 else rng.uniform(0, 0.2), rng)
    changes = np.array([nc.simulate_changes(graph, TICKS, rng) for _ in range(RECORDINGS)])
    drive = np.zeros((0, 0, 3))
    if family == "routed":
        added, ticks = draw_cascade(rng), np.arange(TICKS)
        changes = routed_changes(graph, added, rng)
        drive = np.stack(np.broadcast_arrays(ticks, ticks, np.tile(added, (RECORDINGS, 1))), axis=2)
    segments, y = draw_data(family, changes, rng)
    lattice = build_lattice(as_recordings(list(y), segments), segments)
    lattice.visit_chance[:] = rng.uniform(0.4, 1, len(lattice.tick))
    lattice.reach[:] = np.arange(len(lattice.tick)) + rng.integers(0, TICKS, len(lattice.tick))
    return graph.draws(), drive, changes, y, lattice


def chain_at(candidates, draws, drive, changes, lattice, trial):
    network = empty_network(draws.impulse, CHANNELS, candidates.leader, candidates.follower)
    network = network._replace(drive=drive.copy())
    candidates.set_to_draw(network, draws, 0)
    chain = new_chain(lattice, candidates, network, 3, new_random(trial))
    if trial % 2:
        chain.moves.log_link_odds[:] = 0.0
    for series, row in enumerate(changes.reshape(-1, TICKS)):
        chain.paths.count[series] = row.sum()
        chain.paths.ticks[chain.paths.start[series] :][: row.sum()] = np.flatnonzero(row)
    return chain


def statistics(chain, y):
    network, paths = chain.network, chain.paths
    changes = np.zeros(y.shape)
    for row, start, count in zip(changes.reshape(-1, TICKS), paths.start, paths.count, strict=True):
        row[paths.ticks[start : start + count]] = 1
    leader, follower = network.leader[network.present], network.follower[network.present]
    first, second, third = network.parameters[network.present].T
    centred = changes - changes.mean(axis=2, keepdims=True)
    next_tick = (centred[:, leader, :-1] * centred[:, follower, 1:]).sum(axis=(0, 2))
    rate = network.background[:, 1]
    return {
        "edges": leader.size,
        "edges that point up the list": np.sum(leader < follower) - leader.size / 2,
        "shared followers": np.sum(np.bincount(follower) ** 2) - leader.size,
        "strength": np.log(first).sum(),
        "decay or delay": np.log(second).sum(),
        "spread": np.log(third / 0.07).sum() if network.max_delay else 0.0,
        "background weight": np.log(network.background[:, 0]).sum(),
        "background rate": rate.sum(),
        "rate against changes": np.sum((rate - changes.mean(axis=(0, 2))) ** 2),
        "changes": changes.sum(),
        "changes against data": np.sum(centred[..., 1:] * np.abs(np.diff(y))),
        "followers a tick after leaders": next_tick.sum(),
        "the same by decay or delay": next_tick @ np.log(second),
        "leaders a tick after followers": np.sum(
            centred[:, leader, 1:] * centred[:, follower, :-1]
        ),
    }


def sweep(lattice, chain):
    schedule = Schedule(least_reversals=1.0, most_reversals=1.0, reversal_stages=4)
    run_sweeps(lattice, chain, schedule, SWEEPS, new_tally(lattice, chain.network))


def drifts(family, plant=None):
    """How far each statistic moved, in standard errors."""
    moves = []
    for trial in range(TRIALS):
        draws, drive, changes, y, lattice = draw_trial(family, trial)
        lattice = lattice._replace(odds=lattice.odds.copy())
        chain = chain_at(CANDIDATES[family], draws, drive, changes, lattice, trial)
        before = statistics(chain, y)
        if plant:
            plant(chain, lattice)
        sweep(lattice, chain)
        moves.append(np.subtract(list(statistics(chain, y).values()), list(before.values())))
    errors = np.maximum(np.std(moves, axis=0), 1e-12) / np.sqrt(TRIALS)
    return dict(zip(before, np.mean(moves, axis=0) / errors, strict=True))


@pytest.mark.parametrize("family", FAMILIES)
def test_sweeps_leave_the_joint_distribution_alone(family):
    found = drifts(family)
    assert max(map(abs, found.values())) < LIMIT, found
    assert sum(drift != 0 for drift in found.values()) == len(found) - 1  # one is the other's


def link_odds_not_split_between_directions(chain, lattice):
    chain.moves.log_link_odds[:] += np.log(2)


def skipped_ticks_not_made_up_for(chain, lattice):
    lattice.odds[:] *= lattice.visit_chance


def edges_left_half_annealed(chain, lattice):
    chain.network.coupling[0] = 0.25


def test_sweeps_that_ignore_the_cascade_are_caught():
    def ignore(chain, lattice):
        chain.network.drive[:] = 0

    assert max(map(abs, drifts("routed", ignore).values())) > LIMIT


@pytest.mark.parametrize("family", FAMILIES[:2])
@pytest.mark.parametrize(
    "bug",
    [
        link_odds_not_split_between_directions,
        skipped_ticks_not_made_up_for,
        edges_left_half_annealed,
    ],
)
def test_a_planted_bug_is_caught(family, bug):
    assert max(map(abs, drifts(family, bug).values())) > LIMIT
