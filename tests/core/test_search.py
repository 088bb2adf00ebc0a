"""The indexed search for routes, against scoring every stop in turn."""

import math

import numpy as np
import pytest

from netcp_core.routes.search import propose
from netcp_core.routes.table import STOP, Routes, new_channels, new_onsets
from netcp_core.routes.tuning import ASSOCIATION

CHANNELS = 5


def random_routes(rng, visits):
    """Each route stops at each channel as often as a draw from `visits`."""
    stops = [
        (route, channel, rng.integers(-1, 2), rng.uniform(0, 40), *rng.uniform(1, 4, 2), 0.0)
        for route in range(40)
        for channel in range(CHANNELS)
        for _ in range(max(rng.choice(visits), channel == route % CHANNELS))
    ]
    return Routes(np.array(stops, STOP), rng.uniform(1e-5, 1e-3, 40), new_channels(CHANNELS, 1e-3))


def clashes(stop, onset):
    return min(stop["kind"], onset["kind"]) >= 0 and stop["kind"] != onset["kind"]


def peak(stop):
    return math.log(0.375 * stop["odds"] / stop["spread"])


def score(routes, stop, anchor, neighbours):
    own = routes.of(stop["route"])
    total = math.log(routes.rate[stop["route"]]) + peak(stop) - 4 * clashes(stop, anchor)
    total -= np.log1p(own["odds"][own["lag"] <= stop["lag"]]).sum()
    for onset, background in neighbours:
        gains = [0.0]
        for other in own[own["channel"] == onset["channel"]]:
            miss = onset["time"] - anchor["time"] - (other["lag"] - stop["lag"])
            square = miss**2 / (other["spread"] ** 2 + stop["spread"] ** 2)
            if square < 16 and not clashes(other, onset):
                gains.append(peak(other) - math.log(background) - square / 2)
        total += max(gains)
    return total


@pytest.mark.parametrize("visits", [[2], [0, 1], [0, 1, 2, 2, 2, 3]])
def test_the_best_stops_are_proposed_in_order(visits):
    rng = np.random.default_rng(0)
    routes, background = random_routes(rng, visits), rng.uniform(1e-4, 1e-2, 20)
    times = 1e10 + rng.uniform(0, 90, 20)
    onsets = new_onsets(rng.integers(CHANNELS, size=20), times, rng.integers(-1, 2, 20))
    for place in (0, 7, 19):
        anchor, gaps = onsets[place], abs(onsets["time"] - onsets["time"][place])
        near = [k for k in gaps.argsort()[1:] if gaps[k] <= routes.reach]
        neighbours = [(onsets[k], background[k]) for k in near[: ASSOCIATION.neighbours]]
        stops = routes.stops[routes.stops["channel"] == anchor["channel"]]
        best = sorted(stops, key=lambda stop: -score(routes, stop, anchor, neighbours))[:10]
        route, start = propose(routes.index, onsets, background, place, 10)
        assert route.tolist() == [stop["route"] for stop in best]
        assert anchor["time"] - start == pytest.approx([stop["lag"] for stop in best], abs=1e-4)
