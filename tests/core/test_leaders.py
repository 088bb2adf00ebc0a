"""The sampler of each follower's leaders: against enumeration, its prior, and on busy records."""

import itertools

import numpy as np
import pytest

import netcp_core as nc
from netcp_core.leaders import cells, chains, fitting, follower
from netcp_core.leaders.fitting import fit_leaders
from netcp_core.leaders.follower import follower_of
from netcp_core.leaders.onsets import Onsets
from netcp_core.leaders.sweep import Chain, Scratch, Trace, run_sweeps
from netcp_core.sampler.random import new_random

SHORT, LONG = nc.Delayed(4, 0.3), nc.Delayed(200, 0.6)
BOUNDS = [3, 9, 27]  # of the background's states, under SHORT
STATES, SURE = 4, 25.0


def recording(onsets, length):
    ticks = [np.unique(np.asarray(each, int)) for each in onsets]
    return nc.Ticks(length, [np.full((len(each), 1), SURE) for each in ticks], ticks)


def naive_quiet(parameters, leader, own, tick):
    """The chance that an edge causes no change at a tick, given the onsets before it."""
    cause = max((t for t in leader if t < tick), default=-99)
    if tick - cause > SHORT.max_delay or any(cause <= t < tick for t in own):
        return np.ones(len(parameters))
    follow, delay, spread = parameters.T
    scale = np.hypot(spread, SHORT.jitter / delay)

    def answered(lag):
        return (lag > 0) / (1 + (delay / (lag + 0.5)) ** (1 / scale))

    now, before = (1 - follow * answered(k) / answered(4) for k in (tick - cause, tick - cause - 1))
    return now / before


def naive_state(own, tick):
    return sum(tick - max((t for t in own if t < tick), default=-999) > b for b in BOUNDS)


@pytest.fixture
def few_cells(monkeypatch):
    coarse = cells.MODEL._replace(follows=(0.2, 0.6, 0.9), spreads=2, delay_step=3.0)
    monkeypatch.setattr(cells, "MODEL", coarse)
    monkeypatch.setattr(chains, "MODEL", coarse)
    for cached in (caches := [cells.cells_of, follower._by_lag]):
        cached.cache_clear()
    yield cells.cells_of(SHORT)
    for cached in caches:
        cached.cache_clear()


@pytest.mark.parametrize("required", [0, 1])
def test_the_edges_and_a_doubtful_onset_match_enumeration(few_cells, monkeypatch, required):
    """With a tie, a burst, a renewed impulse and one that the recording's end cuts off."""
    leaders = [[10, 60, 110, 112, 198], [11, 30, 61, 85, 111, 150, 170], [9, 59, 109, 152]]
    own, evidence, length = [12, 62, 64, 113, 152], np.array([SURE] * 3 + [4.5, SURE]), 200
    rates = np.geomspace(1e-6, 3, 70)
    usual = (len(own) + 0.5) / length
    rate_prior = rates / (usual + rates) ** 2
    options = [np.r_[few_cells.parameters, [[0, 1, 1]]] for _ in leaders]  # The last is no edge.
    by_state = np.ones((STATES, *map(len, options), len(rates)))
    for tick in range(1, length):
        quiets = [naive_quiet(o, each, own, tick) for o, each in zip(options, leaders, strict=True)]
        quiet = np.einsum("a,b,c,r->abcr", *quiets, np.exp(-rates))
        doubt = np.exp(-evidence[own.index(tick)]) if tick in own else None
        by_state[naive_state(own, tick)] *= quiet if doubt is None else 1 - quiet + quiet * doubt
        if tick == 113:
            is_real = (1 - quiet) / (1 - quiet + quiet * doubt)
    tolls = [0.1 * len(each) * np.minimum(options[0][:, 0], 0.5) for each in leaders]
    priors = np.r_[few_cells.prior, 1] * np.exp(-np.array(tolls))
    each_state, doubtful = by_state @ rate_prior, naive_state(own, 113)
    posterior = each_state.prod(axis=0) * np.einsum("a,b,c->abc", *priors)
    present = np.indices(posterior.shape) < len(few_cells.prior)
    rho, free = np.linspace(0, 1, 20001), present[required:].sum(axis=0)
    by_count = [np.mean(rho**n * (1 - rho) ** (18 + 3 - required - n)) for n in range(4)]
    posterior *= np.take(by_count, free) * (present[0] if required else 1)
    posterior /= posterior.sum()

    monkeypatch.setattr(fitting, "_MOST_TRACED", 10_000)
    allowed, held = np.zeros((2, 4, 4), bool)
    allowed[:3, 3], held[0, 3] = True, required
    data = recording([*leaders, own], length)
    data.statistics[3][:, 0] = evidence
    found = fit_leaders([data], SHORT, allowed=allowed, required=held, sweeps=8_000)
    exact = (present * posterior).sum(axis=(1, 2, 3))
    assert 0.03 < exact[1:].min() < exact[1:].max() < 0.97  # so that there is something to miss
    np.testing.assert_allclose(found.edge_probability[:3, 3], exact, atol=0.01)
    real = (by_state[doubtful] * is_real) @ rate_prior / each_state[doubtful]
    assert found.change_probability[3, 113] == pytest.approx((real * posterior).sum(), abs=0.01)


def drifts(grid, plant=lambda data: data):
    """As in `test_joint_distribution`: sweeps from a draw of the model move no statistic."""
    size, length, usual, moves = len(grid.prior), 30, 0.1, []
    spans = np.array([[0, length]])
    grid = grid._replace(log_unanswered=grid.log_unanswered - grid.log_unanswered[:, :1])  # no toll
    for trial in range(600):
        rng = np.random.default_rng(trial)
        leaders = [np.flatnonzero(rng.random(length - 1) < 0.2) + 1 for _ in range(3)]
        held = np.flatnonzero(rng.random(3) < 0.5)
        keys = held * size + rng.choice(size, len(held), p=grid.prior)
        rates = usual * np.exp(rng.logistic(size=80))
        rates, own = rates[rates < 3][:STATES], []
        for tick in range(1, length):
            edges = (
                naive_quiet(grid.parameters[[k % size]], leaders[k // size], own, tick)
                for k in keys
            )
            quiet = np.prod([*edges]) * np.exp(-rates[naive_state(own, tick)])
            own += [tick] * bool(rng.random() > quiet)
        own = np.array(own, int)
        onsets = Onsets(own, np.zeros(len(own)), own)
        data, _ = follower_of(onsets, leaders, 0, spans, grid.lags)
        data = plant(data._replace(usual_rate=usual, log_link_odds=np.zeros(3)))
        slots, pool = np.r_[keys, [-1] * (4 - len(keys))], np.sort(rng.integers(2 * size, size=9))
        chain = Chain(slots, rates, pool, new_random(trial))

        def statistics(chain=chain, own=own):
            follow, delay, spread = grid.parameters[chain.keys[chain.keys >= 0] % size].T
            rates = np.log(chain.rates)
            edges = [
                len(follow),
                (chain.keys >= 2 * size).sum(),
                *map(np.sum, (follow, delay, spread)),
            ]
            return np.array([*edges, len(own) * follow.sum(), rates[0], rates.sum()])

        before = statistics()
        trace = Trace(
            np.zeros((1, 4), int), np.zeros((1, len(rates))), np.zeros(1), np.zeros(len(own))
        )
        room = Scratch(np.zeros(len(own)), np.zeros(1, int))
        run_sweeps(data, grid, chain, 12, 6, trace, room)
        moves.append(statistics() - before)
    return np.mean(moves, axis=0) / np.std(moves, axis=0) * np.sqrt(len(moves))


def test_sweeps_leave_the_joint_distribution_alone():
    assert np.abs(drifts(cells.cells_of(SHORT))).max() < 4


def test_a_planted_bug_is_caught():
    def plant(data):
        return data._replace(exposure=0.5 * data.exposure)

    assert np.abs(drifts(cells.cells_of(SHORT), plant)).max() > 4


def likely(posterior):
    return set(map(tuple, np.argwhere(posterior.edge_probability > 0.5).tolist()))


def test_an_order_that_is_seldom_reversed_earns_no_edge_back_but_two_way_fronts_do():
    rng, starts = np.random.default_rng(0), np.arange(1, 2000) * 5000
    lag = rng.normal(12, 10, len(starts))
    assert likely(fit_leaders([recording([starts, starts + lag], 10**7)], LONG)) == {(0, 1)}
    lag = rng.normal(25, 2, len(starts)) * rng.choice([1, -1], len(starts), p=[0.6, 0.4])
    assert likely(fit_leaders([recording([starts, starts + lag], 10**7)], LONG)) == {(0, 1), (1, 0)}


def test_ties_give_no_direction():
    starts = np.arange(1, 200) * 5000
    scatter = np.random.default_rng(0).choice([-1, 0, 1], len(starts), p=[0.1, 0.8, 0.1])
    for other in (starts, starts + scatter):
        assert fit_leaders([recording([starts, other], 10**6)], LONG).edge_probability.max() < 0.15


def test_a_slight_lead_among_many_ties_gives_no_direction():
    """Fewer tie than follow, but 22 against 18 could be scatter."""
    starts, scatter = np.arange(1, 61) * 5000, np.repeat([-1, 0, 1], [18, 20, 22])
    unanswered = np.arange(1, 61) * 5000 + 2500
    data = recording([np.r_[starts, unanswered], np.r_[starts + scatter, unanswered + 1000]], 10**6)
    assert not likely(fit_leaders([data], LONG))


def test_a_weak_narrow_edge_is_guessed_once_the_strong_one_is_in():
    """Alone, the second leader is best at the lag of their common cause."""
    rng, starts, grid = np.random.default_rng(0), np.arange(1, 1001) * 5000, cells.cells_of(LONG)
    second = np.sort(np.r_[starts + rng.integers(-8, 9, 1000), starts + 2500])
    own, spans = np.sort(np.r_[starts + 40, starts[:10] + 2650]), np.array([[0, 5_010_000]])
    onsets = Onsets(own, np.zeros(len(own)), own)
    data, _ = follower_of(onsets, [starts, second], 0, spans, grid.lags)
    strong = np.abs(grid.parameters - [0.995, 40, 0.01]).sum(axis=1).argmin()

    def share_at_150(keys):
        chain = Chain(np.array(keys), follower.unled_rates(data), None, None)
        leader, cell = np.divmod(follower.guess_keys(data, LONG, chain, rng, 2000), len(grid.prior))
        return np.mean(abs(grid.parameters[cell[leader == 1], 1] - 150) < 5)

    assert share_at_150([-1]) < 0.05 < 0.5 < share_at_150([strong, -1])


def test_chains_agree_and_halve_the_credit_of_equal_leaders():
    starts, rng = np.arange(1, 31) * 4000, np.random.default_rng(0)
    onsets = [starts, starts, starts + 80 + rng.normal(0, 1, 30)]
    posterior = fit_leaders([recording(onsets, 130_000)], LONG)
    assert (posterior.stopped, posterior.diagnostics.agreed) == ("agreed", True)
    assert abs(posterior.edge_probability[0, 2] - posterior.edge_probability[1, 2]) < 0.1
    assert posterior.edge_probability[:2, 2].sum() > 0.95


def test_a_long_record_of_a_chain_has_only_its_links():
    """Its lags are normal, so the model is a little wrong, and a second leader could mend that."""
    lags = np.random.default_rng(0).normal(25, 2.5, (3000, 4))
    onsets = (np.arange(1, 3001)[:, None] * 3000 + lags.cumsum(axis=1)).T
    assert likely(fit_leaders([recording(onsets, 10**7)], LONG)) == set(
        itertools.pairwise(range(4))
    )


def test_chains_that_never_agree_stop_at_a_set_amount_of_work(monkeypatch):
    monkeypatch.setattr(chains, "EDGE_GAP", -1)
    monkeypatch.setattr(fitting, "SAMPLER", fitting.SAMPLER._replace(most_work=2e8))
    data = [recording([np.arange(1, 9) * 900, np.arange(1, 9) * 900 + 20], 9000)]
    one, other = (fit_leaders(data, LONG) for _ in range(2))
    assert (one.stopped, one.sweeps) == ("work", other.sweeps)
    np.testing.assert_array_equal(one.draws.parameters, other.draws.parameters)


def test_with_no_time_there_is_no_edge_and_no_agreement():
    posterior = fit_leaders([recording([[100, 900], [120, 920]], 1000)], LONG, seconds=-1)
    assert (posterior.stopped, posterior.diagnostics.agreed) == ("budget", False)
    assert not posterior.draws.present.any()
