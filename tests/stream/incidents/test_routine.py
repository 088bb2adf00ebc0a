"""What is learned of routine, from picks alone."""

import math
from collections import Counter

import numpy as np
import pytest

from netcp_stream import get_preset
from netcp_stream.pick import Pick
from netcp_stream.routine.network import History, Routine
from netcp_stream.routine.precedents import Measure, Precedents
from netcp_stream.routine.tuning import DAY, HOUR, Spans


def jump(channel, second, size):
    time_ns = round(second * 1e9)
    fields = {"amplitude": abs(size), "channel": channel}
    return Pick(0, time_ns, time_ns, time_ns, (size / 6) ** 2, "jump", size, size, **fields)


def play(moves, names="a", every=None, period=1, history=None):
    """`moves` are (second, channel, size). Gives the routine, their periods and when it alarmed."""
    routine = Routine(Spans.of(get_preset("process", [1 / period]), every), 1000)
    routine.set_history(history)
    routine.advance(0, 0)
    periods, alarms = [], []
    for name in names:
        routine.join(name)
    for second, name, size in moves:
        routine.advance(round(second * 1e9), round(second * 1e9))
        periods.append(routine.rate(jump(name, second, size)))
        alarms += [second] * bool(routine.review(lambda _: None).alarms)
    return routine, np.array(periods), np.array(alarms)


def ordinary(channels, count, seconds, seed=0):
    """Lognormal sizes, on channels whose rates differ tenfold."""
    random, names = np.random.default_rng(seed), [f"tag{k}" for k in range(channels)]
    rates = 10 ** random.random(channels)
    which = random.choice(names, count, p=rates / rates.sum()).tolist()
    times = np.sort(random.uniform(0, seconds, count)).tolist()
    return names, list(zip(times, which, random.lognormal(3, 0.7, count).tolist(), strict=True))


@pytest.mark.parametrize("trend", [0, 0.002])
def test_thinning_changes_no_rate(trend):
    values = np.random.default_rng(0).normal(size=3000) + trend * np.arange(3000)
    precedents = Precedents()
    for at, value in enumerate(values):
        precedents.add(value, at, 0, apart=0.5, counted=8)
    assert len(precedents.entries) <= 3 * 96
    for value in np.quantile(values, [0.3, 0.9, 0.99, 0.996]):
        eighth = np.flatnonzero(values >= value)[-8]
        rarity = precedents.rarity(Measure(value, 1e-9, -9), (0, 3000), 0.5, 8)
        assert rarity.period == pytest.approx((3000 - eighth) / 8)


def test_a_return_period_comes_true():
    names, moves = ordinary(1, 4000, 40 * DAY)
    periods = play(moves, names)[1][400:]
    for period in (HOUR, 6 * HOUR, DAY):
        assert 0.7 < (periods >= period).sum() / (36 * DAY / period) < 1.4


@pytest.mark.parametrize(("channels", "count"), [(10, 6000), (1000, 40_000)])
def test_ordinary_running_raises_as_many_as_were_asked_for(channels, count):
    names, moves = ordinary(channels, count, 100 * HOUR)
    routine, _, alarms = play(moves, names, every=HOUR)
    begun = alarms[np.diff(alarms, prepend=-math.inf) > routine.spans.quiet]
    assert 0.5 < (begun > 20 * HOUR).sum() / 80 < 2


@pytest.mark.parametrize("days", [1, 7])
def test_a_burst_that_recurs_is_soon_routine(days):
    sizes = np.random.default_rng(0).normal(100, 3, 30)
    _, _, alarms = play([(DAY * days * (k + 1), "a", size) for k, size in enumerate(sizes)])
    assert 1 <= len(alarms) <= 3
    assert alarms[-1] <= 3 * days * DAY


def test_a_nightly_burst_is_rare_at_noon_or_when_it_is_far_larger():
    nights = [(DAY * k, "a", 100) for k in range(1, 21)]
    for second, size, is_rare in [(21, 100, False), (20.5, 100, True), (21, 400, True)]:
        _, _, alarms = play([*nights, (second * DAY, "a", size)], period=300)
        assert (second * DAY in alarms) == is_rare


def test_a_fault_that_comes_back_is_rare_all_shift_and_counts_once():
    returns = [(10 * HOUR + 600 * k, "a", 100) for k in range(48)]
    routine, periods, alarms = play(returns)
    assert len(alarms) == 48
    assert periods.min() == periods[0]
    assert len(routine.history().channels["a"].precedents["jump"].entries) == 3


def test_a_young_and_busy_network_hears_one_channel_that_goes_far():
    names, moves = ordinary(1000, 12_000, 6 * HOUR)
    busiest = Counter(name for _, name, _ in moves).most_common(1)[0][0]
    assert 6 * HOUR in play([*moves, (6 * HOUR, busiest, 1e6)], names)[2]


def test_one_wild_value_hides_no_later_fault():
    names, moves = ordinary(1, 500, 20 * DAY)
    moves[250] = (*moves[250][:2], 1e12)
    assert 21 * DAY in play([*moves, (21 * DAY, "tag0", 1000)], names)[2]


def test_a_history_gives_the_same_periods_as_having_watched_it():
    names, moves = ordinary(3, 600, 6 * HOUR)
    cut = moves[499][0]
    history = History.from_dict(play(moves[:500], names)[0].history().to_dict())
    later = [(second - cut, name, size) for second, name, size in moves[500:]]
    taken_over, whole = play(later, names, history=history)[1], play(moves, names)[1][500:]
    assert np.median(np.abs(np.log(taken_over / whole))) < 1e-6
