"""Expected levels, against a slow twin and against cascades simulated from known terms."""

import numpy as np
import pytest

from netcp_core.routes.amplitudes import DISTANCE, Members, Terms, expected_levels, learn_terms
from netcp_core.routes.forecast import EXPECTED_ARRIVAL
from netcp_core.routes.likelihood import Hypotheses
from netcp_core.routes.table import STOP, AmplitudeModel, Routes, new_channels
from netcp_core.routes.tuning import AMPLITUDES, MEDIUM

COUNT, OWN = 6, 0.3


def routes_of(lags, levels):
    """By route, channel and kind. A stop's number is then its place in those arrays."""
    stops = np.zeros(lags.shape, STOP)
    stops["route"], stops["channel"], stops["kind"] = np.indices(lags.shape)
    stops["lag"], stops["level"], stops["spread"], stops["odds"] = lags, levels, 1.0, 4.0
    known = {"kinds": {"P": 0.5, "S": 0.5}, "amplitudes": AmplitudeModel(own=OWN)}
    return Routes(stops.ravel(), np.ones(len(lags)), new_channels(COUNT, 1e-4), **known)


def members_of(levels, clipped=()):
    places = np.arange(len(levels))
    return Members(places, np.array(levels, float), np.isin(places, clipped))


def expected(routes, terms, weight, made, members, wanted):
    """`made` and `wanted` are stops of the first route, and each hypothesis has its like."""
    route = np.arange(len(weight))
    stop, flat = 2 * COUNT * route[:, None] + made, np.zeros((len(route), 1))
    hypotheses = Hypotheses(route, 0.0 * route, 0.0 * route, 0.0 * route, flat, stop, flat)
    arrivals = np.zeros(len(wanted), EXPECTED_ARRIVAL)
    arrivals["channel"], arrivals["kind"] = np.divmod(wanted, 2)
    return expected_levels(routes.arrays, terms, hypotheses, np.array(weight), members, arrivals)


def slowly(levels, made, heard, wanted):
    """One hypothesis's mean and variance, on a fitted route that has learned nothing yet."""
    doubt = OWN**2 / AMPLITUDES.term_priors[0]
    variance, excess = OWN**2 + doubt, heard - levels[made]
    size = excess.mean()
    for _ in range(AMPLITUDES.steps - 1):
        weights = 5 / (4 + (excess - size) ** 2 / variance) / variance
        size = np.average(excess, weights=weights)
    if wanted - 1 not in made or wanted % 2 == 0:
        return size + levels[wanted], 1 / weights.sum() + variance
    alike = (AMPLITUDES.alike[0] * OWN**2 + doubt) / variance
    mean = size + levels[wanted] + alike * (excess[list(made).index(wanted - 1)] - size)
    return mean, (1 - alike) ** 2 / weights.sum() + (1 - alike**2) * variance


@pytest.mark.parametrize("seed", range(5))
def test_the_forecast_is_the_mixture_of_its_hypotheses(seed):
    rng = np.random.default_rng(seed)
    levels, weight = rng.normal(size=(3, COUNT, 2)), [0.5, 0.3, 0.2]
    routes = routes_of(np.tile([10.0, 20.0], (3, COUNT, 1)), levels)
    made, wanted, heard = np.array([0, 2, 4, 6]), np.array([1, 5, 8, 11]), rng.normal(7, 1, 4)
    terms = Terms.of(routes, 3, np.zeros(COUNT))
    got = expected(routes, terms, weight, made, members_of(heard), wanted)
    for stop, mean, spread in zip(wanted, *got, strict=True):
        means, variances = np.transpose([slowly(it.ravel(), made, heard, stop) for it in levels])
        assert mean == pytest.approx(weight @ means)
        assert spread**2 == pytest.approx(weight @ (variances + (means - mean) ** 2))


def test_a_clipped_level_can_raise_the_size_and_cannot_lower_it():
    routes = routes_of(np.tile([10.0, 20.0], (1, COUNT, 1)), 0.0)
    terms, made = Terms.of(routes, 1, np.zeros(COUNT)), np.array([0, 2, 4])

    def size(*heard):
        return expected(routes, terms, [1.0], made, members_of(heard, [0]), np.array([10]))[0][0]

    assert size(4.5, 5, 5) == pytest.approx(5) and size(5.5, 5, 5) > 5.1


def test_a_grid_learns_how_amplitudes_fall_and_each_stations_terms():
    rng = np.random.default_rng(0)
    distance = rng.uniform(20, 300, (200, COUNT, 1))
    routes = routes_of(distance * [1, MEDIUM.ratio], np.nan)
    terms, true = Terms.of(routes, 0, np.zeros(COUNT)), rng.normal(0, 2, (COUNT, 2))
    for route in range(200):
        errors = 0.2 * rng.normal(size=(COUNT, 1)) + 0.1 * rng.normal(size=(COUNT, 2))
        levels = rng.normal(0, 3) - 2.2 * np.log(distance[route]) + true + errors
        made = np.arange(routes.first[route], routes.first[route + 1])
        learn_terms(routes.arrays, terms, made, members_of(levels.ravel()))
    learned = terms.offsets[DISTANCE, :, :2] + [0, AMPLITUDES.of_s]
    assert terms.decay[0] == pytest.approx(2.2, abs=0.1)
    assert terms.alike[0] == pytest.approx(0.8, abs=0.12)
    np.testing.assert_allclose(learned - learned.mean(), true - true.mean(), atol=0.15)
