"""Rays against Fermat's principle, and what is learned of the medium."""

import numpy as np
import pytest
from scipy.optimize import minimize

from netcp_core.routes.grid import grid_routes, make_grid, timed
from netcp_core.routes.medium import BY_DEPTH, BY_DISTANCE, IN_LAYERS, TIME, Layers, Medium, trace
from netcp_core.routes.sources import fit_point

TOPS, SPEEDS = np.array([0.0, 4.0, 10.0, 30.0]), np.array([4.0, 6.0, 5.5, 8.0])
TICK = 0.04


def least_time(depth, across, receiver):
    """Over the sideways run in each layer, for a path that turns at each possible depth."""
    edges, times = np.array([-np.inf, *TOPS[1:], np.inf]), []
    for turn in [max(depth, receiver), *TOPS[max(depth, receiver) < TOPS]]:
        legs = np.concatenate([np.diff(edges.clip(end, turn)) for end in (depth, receiver)])
        speeds, along = np.tile(SPEEDS, 2)[legs > 0], SPEEDS[TOPS.searchsorted(turn, "right") - 1]

        def time(runs, legs=legs[legs > 0], speeds=speeds, along=along):
            return (np.hypot(runs, legs) / speeds).sum() + (across - runs.sum()) / along

        within = {"type": "ineq", "fun": lambda runs: across - runs.sum()}
        times.append(minimize(time, np.zeros(len(speeds)), constraints=within, tol=1e-10).fun)
    return min(times)


@pytest.mark.parametrize("across", [0.5, 25.0, 300.0])
@pytest.mark.parametrize(("depth", "receiver"), [(2, -1), (12, 0.1), (120, -2), (1, 5)])
def test_a_ray_takes_the_least_time_and_has_that_times_derivatives(depth, across, receiver):
    def ray(depth=depth, across=across, speeds=SPEEDS):
        places = np.array([across]), np.array([float(receiver)])
        return trace(TOPS, 1 / np.array([speeds] * 2), float(depth), *places, np.zeros(1, int))[0]

    found, step = ray(), 1e-4
    assert found[TIME] == pytest.approx(least_time(depth, across, receiver), abs=1e-3)
    nudged = [ray(across=across + step), ray(depth=depth + step)]
    nudged += [ray(speeds=SPEEDS * np.exp(-step * own)) for own in np.eye(len(TOPS))]
    slopes = [(each[TIME] - found[TIME]) / step for each in nudged]
    expected = [found[BY_DISTANCE], found[BY_DEPTH], *found[IN_LAYERS:]]
    assert slopes == pytest.approx(expected, rel=0.01, abs=1e-3)


@pytest.mark.parametrize("ratios", [[1.7] * 4, [2.2, 1.8, 1.7, 1.7]])
def test_a_grids_lags_are_its_rays_and_delays_however_often_it_is_timed(ratios):
    rng = np.random.default_rng(0)
    grid = make_grid(rng.uniform([-30, -30, -1], [30, 30, 1], (5, 3)))
    medium = Medium.given(Layers(TOPS, np.array([[1] * 4, ratios]) / (SPEEDS * TICK)), 60.0)
    routes = grid_routes(grid, 1e-3, 1e-4)
    for delays in rng.normal(0, 50, (2, 5, 2)):  # so large that S can come before P
        routes = timed(routes, grid, medium, delays)
    for route, channel, phase, lag, *_ in rng.choice(routes.stops, 50).tolist():
        node, site = grid.nodes[route], grid.positions[channel]
        across = np.linalg.norm(node[:2] - site[:2], keepdims=True)
        ray = medium.rays(node[2], across, site[2:], np.array([phase]))[0]
        assert lag == pytest.approx(ray[TIME] + delays[channel, phase])


def speed_of(medium):
    """Of P, on a usual path."""
    return 1 / (medium.usual[:-1] @ medium.slowness[0] * TICK)


def taught(medium, speed, cascades):
    rng = np.random.default_rng(0)
    sites = np.tile(np.c_[rng.uniform(-20, 20, (15, 2)), np.zeros(15)], (2, 1))
    phases = np.arange(2).repeat(15)
    for _ in range(cascades):
        place = np.array([*rng.uniform(-10, 10, 2), 6.0])
        times = np.linalg.norm(sites - place, axis=1) * 1.75**phases / (speed * TICK)
        source, covariance = fit_point(medium, sites, times + rng.normal(size=30), phases, place)
        medium = medium.taught(np.array(source.state[4:]), np.linalg.inv(covariance))
    return medium


def test_absurd_cascades_cannot_spoil_the_speeds_for_long():
    sound = taught(Medium.assumed(5 * TICK, 50.0), 6.0, 20)
    assert speed_of(sound) == pytest.approx(6.0, rel=0.03)
    assert speed_of(taught(sound, 15.0, 3)) == pytest.approx(6.0, rel=0.05)
    spoiled = taught(Medium.assumed(5 * TICK, 50.0), 15.0, 20)
    assert speed_of(spoiled) < 9
    assert speed_of(taught(spoiled, 6.0, 60)) == pytest.approx(6.0, rel=0.05)


@pytest.mark.parametrize(("stored", "is_kept"), [(3.8, True), (6.2, True), (15.0, False)])
def test_the_speed_that_release_0_2_stored_is_kept_unless_it_was_spoiled(stored, is_kept):
    fresh = Medium.assumed(5 * TICK, 50.0)
    restored = fresh.restored(np.vstack([np.log([1 / (stored * TICK), 1.75]), 4e3 * np.eye(2)]))
    assert speed_of(restored) == pytest.approx(stored if is_kept else speed_of(fresh), rel=0.03)


def test_what_was_learned_of_one_model_is_not_applied_to_another():
    learned, other = taught(Medium.assumed(5 * TICK, 50.0), 6.0, 2), Medium.assumed(TICK, 50.0)
    again = Medium.assumed(5 * TICK, 50.0).restored(learned.to_array())
    assert again.mean.tolist() == learned.mean.tolist()
    assert other.restored(learned.to_array()) is other
