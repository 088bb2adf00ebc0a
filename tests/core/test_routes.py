"""Routes, against enumeration and against cascades simulated from known ones."""

import itertools
from dataclasses import replace

import numpy as np
import orjson
import pytest
from scipy import stats

from netcp_core.routes import table
from netcp_core.routes.associator import Associator
from netcp_core.routes.fitting import fit_routes, replay
from netcp_core.routes.forecast import EXPECTED_ARRIVAL, expected_arrivals, score_warnings
from netcp_core.routes.hazard import added_rate, cascades_due
from netcp_core.routes.history import SPAN, History
from netcp_core.routes.learning import Learner
from netcp_core.routes.likelihood import likelihood
from netcp_core.routes.table import (
    SIZES,
    STOP,
    AmplitudeModel,
    Calibration,
    FittedRoutes,
    Routes,
    Timing,
    new_channels,
    new_onsets,
)
from netcp_core.routes.variants import with_variants

TIMING = Timing(max_delay=100.0, min_gap=10.0, horizon=100.0, delay=2.0)
CHANNELS, FALSE_RATE = 8, 1e-4


def make_routes(lags, spread=1.5, odds=4.0, rate=2e-4):
    """`lags` has, for each route, a list of (channel, lag)."""
    stops = [
        (route, channel, -1, lag, spread, odds, 0.0)
        for route, some in enumerate(lags)
        for channel, lag in some
    ]
    channels = new_channels(CHANNELS, FALSE_RATE)
    channels["level"] = 0.0
    rates = np.full(len(lags), rate)
    return Routes(np.array(stops, STOP), rates, channels, amplitudes=AmplitudeModel(0.5, 0.2, 0.3))


# One front comes twice to each channel, one goes the other way, and one comes to pairs at once.
TRUTH = make_routes(
    [
        [(c, 10.0 * c) for c in range(8)] + [(c, 25 + 17.0 * c) for c in range(8)],
        [(c, 12.0 * (7 - c)) for c in range(8)],
        [(c, 20.0 * (abs(c - 3.5) - 0.5)) for c in range(8)],
    ]
)


def simulate(routes, length, seed, stretch=0.0):
    rng, rows = np.random.default_rng(seed), []
    for route, rate in enumerate(routes.rate):
        for start in rng.uniform(0, length, rng.poisson(rate * length)):
            stops, size = routes.of(route), rng.choice(SIZES, p=routes.sizes)
            stops = stops[rng.random(len(stops)) < 0.97 / (1 + np.exp(-size) / stops["odds"])]
            lags = stops["lag"] * (1 + stretch * rng.normal())
            times = start + lags + stops["spread"] * rng.standard_t(4, len(stops))
            levels = 0.5 * size + 0.2 * rng.standard_t(4) + 0.3 * rng.standard_t(4, len(stops))
            rows += zip(stops["channel"], times, levels, strict=True)
    for _ in range(rng.poisson(FALSE_RATE * CHANNELS * length)):
        rows.append((rng.integers(CHANNELS), rng.uniform(0, length), rng.standard_t(4)))
    channel, time, level = zip(*rows, strict=True)
    spans = np.array([(c, 0, length + 300) for c in range(CHANNELS)], SPAN)
    return History(new_onsets(channel, time, level=level), spans, CHANNELS)


def enumerated(routes, onsets, until):
    """The odds of a cascade, each onset's chance of being in it, and its size: all ways summed."""
    stops, starts = routes.of(0), np.linspace(-60, 60, 2401)
    choices = [[None, *np.flatnonzero(onsets["channel"] == stop["channel"])] for stop in stops]
    total, claims, sizes = 0.0, np.zeros(len(onsets)), np.zeros(len(SIZES))
    for (k, size), way in itertools.product(enumerate(SIZES), itertools.product(*choices)):
        taken = [each for each in way if each is not None]
        if not taken or len(set(taken)) < len(taken):
            continue
        mass = np.full(len(starts), routes.rate[0] * routes.sizes[k] * 0.05)
        for stop, each in zip(stops, way, strict=True):
            made = table.MAX_CHANCE / (1 + np.exp(-size) / stop["odds"])
            x = ((until if each is None else onsets["time"][each]) - starts - stop["lag"]) / 1.5
            mass *= 1 - made * stats.t.cdf(x, 4) if each is None else made * stats.t.pdf(x, 4) / 1.5
        mass = mass.sum() / FALSE_RATE ** len(taken)
        total, sizes[k], claims[taken] = total + mass, sizes[k] + mass, claims[taken] + mass
    return np.log(total), claims / total, sizes / total


@pytest.mark.parametrize(
    ("channel", "time", "until"),
    [
        ([0, 1, 2, 0], [0.5, 19.0, 20.7, 41.0], 200.0),  # every stop, one of them a second visit
        ([0, 1, 2], [0.0, 21.0, 120.0], 200.0),  # two stops missed, and a false pick
        ([0, 1], [0.0, 20.5], 21.0),  # the rest are not due yet
        ([0, 1, 1, 2], [0.0, 18.5, 22.5, 20.0], 30.0),  # two onsets compete for one stop
    ],
)
def test_the_likelihood_matches_enumeration(channel, time, until):
    routes = make_routes([[(0, 0.0), (1, 20.0), (2, 20.0), (0, 40.0)]])
    onsets, channels = new_onsets(channel, time), routes.channels.copy()
    channels["until"] = until
    rivals = np.full(len(onsets), FALSE_RATE)
    found = likelihood(routes.arrays, channels, onsets, rivals, np.array([0]), np.array([1.0]))
    odds, claims, sizes = enumerated(routes, onsets, until)
    # The start is integrated by Laplace's method, which is what the tolerances allow for.
    assert found.evidence[0] == pytest.approx(odds, abs=0.3)
    np.testing.assert_allclose(found.membership[0], claims, atol=0.06)
    np.testing.assert_allclose(found.sizes[0], sizes, atol=0.02)


def track(routes, onsets, now):
    associator = Associator(routes, TIMING, 500.0)
    for channel, kind, time, level, _ in onsets.tolist():
        associator.channels["until"] = time
        associator.add(channel, time, kind, level)
        associator.update(time + TIMING.delay)
    associator.channels["until"] = now - TIMING.delay
    associator.update(now)
    return associator


@pytest.mark.parametrize("has_come", [False, True])
def test_the_rate_that_a_cascade_adds_matches_enumeration_and_ignores_the_onset_itself(has_come):
    routes = make_routes([[(0, 0.0), (1, 20.0), (2, 20.0), (3, 40.0)]])
    three, four = (new_onsets([0, 1, 2, 3][:n], [0.5, 19.0, 20.7, 41.5][:n]) for n in (3, 4))
    before, after = (np.logaddexp(enumerated(routes, some, 58.0)[0], 0) for some in (three, four))
    associator = track(routes, four if has_come else three, 60.0)
    rate = added_rate(associator, cascades_due(associator, 3, 41.5), 3, 41.5, table.UNKNOWN)
    assert np.log(rate + FALSE_RATE) == pytest.approx(np.log(FALSE_RATE) + after - before, abs=0.3)
    assert not cascades_due(associator, 3, 5.0) and not cascades_due(associator, 4, 41.5)


def test_forecasts_of_data_from_the_model_are_calibrated():
    trial = replay(TRUTH, simulate(TRUTH, 4e5, seed=1), TIMING, lambda: False)
    said = score_warnings(trial.arrivals, Calibration(), trial.now, TIMING, 0.2)
    came = trial.came <= trial.now + TIMING.horizon
    for low, high in itertools.pairwise([0, 0.3, 0.7, 0.9, 1]):
        some = (said["probability"] > low) & (said["probability"] <= high)
        assert came[some].mean() == pytest.approx(said["probability"][some].mean(), abs=0.08)
    covered = (said["low"] <= trial.came) & (trial.came <= said["high"])
    assert covered[came].mean() == pytest.approx(0.9, abs=0.06)


@pytest.mark.parametrize(
    ("members", "chance", "ahead", "opens"),
    [(2, 0.5, 0.3, False), (3, 0.5, 0.3, True), (2, 0.9, 0.3, True), (2, 0.5, 0.15, True)],
)
def test_a_doubtful_warning_waits_for_a_cascade_while_there_is_time(members, chance, ahead, opens):
    arrival = np.zeros(1, EXPECTED_ARRIVAL)
    arrival["members"], arrival["chance"], arrival["concentration"] = members, chance, 1.0
    arrival["time"] = ahead * TIMING.horizon
    said = score_warnings(arrival, Calibration(), 0.0, TIMING._replace(fewest=3), 0.2)
    assert said["opens"] == opens


def test_overlapping_cascades_keep_their_own_onsets():
    first, second = TRUTH.of(0), TRUTH.of(1)
    times = np.r_[first["lag"], 47 + second["lag"]]
    onsets = new_onsets(np.r_[first["channel"], second["channel"]], times)
    cascades = [c for c in track(TRUTH, onsets, 200.0).state.cascades if c.probability > 0.5]
    found = {int(c.hypotheses.route[0]): len(c.members) for c in cascades}
    assert found == {0: 16, 1: 8}


def test_a_loud_start_is_expected_to_go_further():
    def last_chance(level):
        associator = track(TRUTH, new_onsets([7, 6], [0.0, 12.0], level=level), 14.0)
        prospects = expected_arrivals(associator, 14.0)
        assert prospects["time"][0] == pytest.approx(84, abs=1)
        return prospects["chance"][0]

    assert last_chance(2.0) > 0.9 > 0.5 > last_chance(-1.8)


@pytest.fixture(scope="module")
def fitted():
    return fit_routes(simulate(TRUTH, 2e5, seed=2), TIMING)


def test_the_routes_and_their_number_are_learned(fitted):
    def pattern(routes, route):
        # Onsets that happen to overlap the largest cascade can leave stops of next to no odds.
        stops = routes.of(route)[routes.of(route)["odds"] > 0.05]
        return stops["channel"].tolist(), stops["lag"] - stops["lag"].mean()

    learned = [pattern(fitted.routes, route) for route in range(len(fitted.routes))]
    assert len(learned) == 3
    for channels, lags in (pattern(TRUTH, route) for route in range(3)):
        assert any(c == channels and abs(found - lags).max() < 1.5 for c, found in learned)
    assert fitted.routes.amplitudes.slope > 0.25


def test_false_picks_alone_have_no_routes():
    assert fit_routes(simulate(replace(TRUTH, rate=TRUTH.rate * 1e-9), 1e6, 3), TIMING) is None


def test_variants_explain_unseen_cascades_better_where_speeds_vary():
    busy = replace(TRUTH, rate=np.array([4e-4, 1e-4, 1e-9]))
    seen, unseen = (simulate(busy, length, 4 + k, 0.06) for k, length in enumerate((5e5, 1e5)))
    learner = Learner(seen, TIMING)
    broad = learner.learn(1, lambda: False)
    fine = with_variants(broad, seen, learner.cascades(broad))
    found = [Learner(unseen, TIMING).cascades(routes) for routes in (broad, fine)]
    before, after = (sum(np.logaddexp.reduce(c.hypotheses.evidence) for c in f) for f in found)
    assert len(fine) > len(broad) and after > before


def test_routes_in_separate_parts_of_a_network_are_not_mixed_into_variants():
    lines = [[(6 * line + c, 10.0 * c) for c in range(6)] for line in range(3)]
    routes = replace(make_routes(lines), channels=new_channels(18, FALSE_RATE))
    starts, stops = 500.0 * np.arange(1, 41)[:, None], routes.stops
    times = starts + 150 * stops["route"] + stops["lag"]
    spans = np.array([(c, 0, 21_000) for c in range(18)], SPAN)
    history = History(new_onsets(np.tile(stops["channel"], 40), times.ravel()), spans, 18)
    found = Learner(history, TIMING).cascades(routes)
    assert len(found) == 120
    assert with_variants(routes, history, found) is routes


def test_routes_survive_json(fitted):
    again = FittedRoutes.from_dict(orjson.loads(orjson.dumps(fitted.to_dict())))
    assert again.routes.stops.tobytes() == fitted.routes.stops.tobytes()
    assert again.calibration == fitted.calibration


@pytest.mark.parametrize(
    ("column", "value"), [("channel", 8), ("route", -1), ("kind", 0), ("spread", 0), ("lag", None)]
)
def test_a_stop_that_kernels_would_trip_on_is_refused(fitted, column, value):
    stored = fitted.to_dict()
    stored["stops"][column][0] = value
    with pytest.raises(ValueError, match="routes: "):
        FittedRoutes.from_dict(stored)


def test_waves_that_are_each_picked_twice_make_one_cascade_with_every_channel():
    """Where stops are broad, the picks of a pair vie for one, and neither is likelier than not."""
    routes = make_routes([[(c, 100.0 * c) for c in range(6)]], spread=30.0)
    associator = Associator(routes, TIMING, 0.0)
    for channel, time in [(0, 0), (1, 90), (1, 110), (2, 185), (2, 200), (2, 215), (3, 300)]:
        associator.add(channel, float(time))
        associator.channels["until"] = time
        associator.update(time + 2.0)
    for now in range(305, 320):
        associator.update(float(now))
        (cascade,) = (each for each in associator.state.cascades if each.probability >= 0.7)
        assert associator.state.onsets["channel"][cascade.members].tolist() == [0, 1, 2, 3]
