"""Magnitudes from onsets whose amplitudes follow the relations, and the parts beneath them."""

import math

import numpy as np
import pytest

from netcp_stream import Clock, Engine, EngineSettings, Onset, Threshold
from netcp_stream.alerts.display import describe
from netcp_stream.channels.gains import Gain, Gains
from netcp_stream.channels.sites import Sites
from netcp_stream.channels.stations import Positions
from netcp_stream.shaking.hypocentre import rough_hypocentre
from netcp_stream.shaking.relations import log_peaks, magnitudes
from netcp_stream.shaking.stations import BIN_NS, BINS, Stations
from tests.support.onsets import START_NS, final
from tests.support.streams import run

PLACES = {f"XX.S{k}": (20.0 * (k % 3), 20.0 * (k // 3)) for k in range(9)}
SOURCE = (14.0, 23.0)


def listed(unit="m/s"):
    positions = Positions(PLACES)
    positions.gains = dict.fromkeys(PLACES, Gain(1e9, unit))
    return positions


def peak_velocity(magnitude, km):
    """Of S on rock in m/s, written out from the published relation."""
    saturation = 0.8386 * math.exp(0.98 * (magnitude - 5)) * (math.atan(magnitude - 5) + 1.4)
    reach = km + saturation
    return 10 ** (0.861988 * magnitude - 5.578e-4 * reach - 2.58053) / reach**1.3676 / 100


def quake(magnitude, at=0.0, factors=None):
    onsets = []
    for name, place in PLACES.items():
        km = math.hypot(math.dist(place, SOURCE), 8)
        size = 1e9 * peak_velocity(magnitude, km) * (factors or {}).get(name, 1)
        for phase, speed, share in (("P", 6.0, 0.3), ("S", 3.5, 1.0)):
            time_ns = START_NS + round((at + km / speed) * 1e9)
            onsets.append(Onset(name, time_ns, phase=phase, amplitude=share * size))
    return sorted(onsets, key=lambda onset: onset.time_ns)


def events(onsets, positions=None, **settings):
    return run(onsets, None, positions=positions or listed(), **settings).alerts("event")


def test_the_relations_are_the_published_ones_and_can_be_inverted():
    km, soil = np.array([3.0, 40.0, 180.0]), np.zeros(3)
    for size in (0.7, 3.2, 5.9):
        peaks = log_peaks(size, km, soil)
        assert 10 ** peaks[:, 1, 1] == pytest.approx([peak_velocity(size, r) for r in km], rel=0.01)
        assert magnitudes(peaks, km, soil) == pytest.approx(size, abs=0.05)


@pytest.mark.parametrize("magnitude", [0.5, 3.0, 6.5])
def test_an_event_has_a_magnitude_from_its_first_message(magnitude):
    told = events(quake(magnitude))
    assert all(abs(it["magnitude"] - magnitude) < it["magnitude_error"] for it in told)
    assert told[-1]["magnitude"] == pytest.approx(magnitude, abs=0.1)
    assert told[-1]["magnitude_error"] < told[0]["magnitude_error"]
    assert f"M{told[-1]['magnitude']:.1f} ± " in describe(told[-1])


def test_one_wild_station_hardly_moves_it():
    assert events(quake(3, factors={"XX.S4": 1e6}))[-1]["magnitude"] == pytest.approx(3, abs=0.15)


@pytest.mark.parametrize("positions", [Positions(PLACES), listed("Pa")])
def test_there_is_none_without_a_unit_of_motion(positions):
    told = events(quake(3), positions)
    assert told
    assert not any("magnitude" in event for event in told)


def test_a_stations_term_is_learned_and_survives_a_restart():
    soft, settings = (
        {"XX.S8": 4.0},
        {"positions": listed(), "thresholds": [Threshold("XX.S8", 5e-5)]},
    )
    engine, restarted = (Engine(EngineSettings("seismic", **settings)) for _ in range(2))
    history = [onset for k in range(10) for onset in quake(1, 60.0 * k, soft)]
    engine.feed_many((each, None) for each in [*history, Clock(START_NS + 700 * 10**9)])
    restarted.restore(*engine.snapshot())

    def expected(engine, at):
        others = [onset for onset in quake(3.5, at) if onset.channel not in soft]
        told = engine.feed_many((onset, None) for onset in others[:12])
        return [it.body["peak"] for it in told if it.levels == ("alerts", "exceedance", "XX.S8")]

    untaught = expected(Engine(EngineSettings("seismic", **settings)), 710)
    assert 2.3 < expected(restarted, 710)[0] / untaught[0] < 4


def test_a_pickers_amplitude_passes_a_threshold():
    outcome = run(quake(3), None, positions=listed(), thresholds=[Threshold("XX.S4", 1e-4)])
    (ended,) = final(outcome.alerts("exceedance"), "exceedance")
    assert (ended["channel"], ended["passed"], ended["unit"]) == ("XX.S4", True, "m/s")
    assert ended["peak"] == pytest.approx(peak_velocity(3, math.hypot(6, 3, 8)), rel=1e-3)


def test_a_rough_hypocentre_improves_with_each_pick():
    places = np.array([(*place, 0) for place in PLACES.values()])
    times = np.hypot(np.hypot(*(places[:, :2] - (9, 13)).T), 10) / 6
    order, errors = np.argsort(times), []
    for count in (2, 8):
        times_ns = (times[order[:count]] * 1e9).astype(int).tolist()
        source = rough_hypocentre(places[order[:count]], times_ns, places)
        assert math.dist(source.place[:2], (9, 13)) < 2 * source.error
        errors.append(source.error)
    assert errors[1] < errors[0] < 10
    assert abs(source.time_ns) < 1e9


def test_envelopes_give_the_peaks_that_a_plain_list_does():
    positions, rng, kept = listed(), np.random.default_rng(0), []
    stations, rows = Stations(Sites(positions), Gains(positions), 1), np.zeros(1, np.int64)
    stations.join(0, "XX.S0")
    for end_ns in START_NS + (rng.exponential(0.7, 400) * 1e9).astype(int).cumsum():
        motions, is_clipped = rng.exponential(size=(1, 3)), rng.random(1) < 0.05
        strong = stations.add(rows, np.array([end_ns]), motions, is_clipped, np.full(3, 2.0))
        assert strong.tolist() == [0] * bool(motions.max() >= 2)
        kept.append(((end_ns - 1) // BIN_NS, [*motions[0], is_clipped[0]]))
        first, stop = sorted(kept[-1][0] + rng.integers(-BINS - 20, 5, 2))
        inside = [peak for at, peak in kept if max(first, kept[-1][0] - BINS + 1) <= at < stop]
        peaks = stations.peaks(rows, np.array([[first, stop]]) * BIN_NS)
        assert peaks[0, 0] == pytest.approx(np.max([[0] * 4, *inside], axis=0), rel=1e-6)
