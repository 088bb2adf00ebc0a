"""What the level detector raises for each kind of tag, and how soon."""

from typing import NamedTuple

import numpy as np
import pytest
from scipy import signal

from netcp_stream import Batch
from netcp_stream.detectors.registry import detector_of
from netcp_stream.presets import get_preset

HOUR = 3600
ROWS = np.zeros(1, np.int64)


class Raised(NamedTuple):
    at: int
    what: str
    direction: str
    after: int  # samples, the onset's included
    shift: float


def normal(length, seed=0):
    return np.random.default_rng(seed).normal(size=length)


def step(length, at, by=1.0):
    return by * (np.arange(length) >= at)


def started(period=1, **settings):
    detector = detector_of(get_preset("process", [1 / period]).replace(**settings)).make()
    detector.start(0, "tag", 1 / period)
    return detector


def raised(samples, period=1, detector=None, **settings):
    """Each change as it was last described, with how long it took to be raised first."""
    detector, changes = detector or started(period, **settings), {}
    for found in detector.find(Batch.gather([0], [0], [np.asarray(samples, float)])):
        at, known = (round(each / period / 1e9) for each in (found.time_ns, found.known_ns))
        if found.strength >= 1:
            earlier = [changes.pop(old) for old in list(changes) if abs(old - at) < 5]
            after = earlier[0].after if earlier else known - at
            changes[at] = Raised(at, found.what, found.direction, after, found.shift)
    return list(changes.values())


def onsets(*args, **settings):
    return [(change.at, change.direction) for change in raised(*args, **settings)]


@pytest.mark.parametrize(("scale", "offset"), [(1, 0), (1e-9, 0), (1, 1e6)])
def test_a_large_step_is_raised_on_its_second_sample(scale, offset):
    (change,) = raised(scale * (normal(200) + step(200, 150, -10)) + offset)
    assert change[:4] == (150, "level", "down", 2)
    assert change.shift == pytest.approx(-10 * scale, rel=0.15)


@pytest.mark.parametrize("lasts", [5, 8, 15, 40])
def test_a_step_back_is_found_however_soon_it_comes(lasts):
    changes = raised(normal(300) + step(300, 150, 20) - step(300, 150 + lasts, 20))
    assert [(c.at, c.direction, c.after) for c in changes] == [
        (150, "up", 2),
        (150 + lasts, "down", 2),
    ]


@pytest.mark.parametrize("lasts", [2, 3, 4])
def test_a_brief_pulse_is_one_change(lasts):
    assert onsets(normal(300) + step(300, 150, 20) - step(300, 150 + lasts, 20)) == [(150, "up")]


@pytest.mark.parametrize("at", [4, 8, 15, 25])
def test_the_first_samples_are_revisited(at):
    assert onsets(normal(60) + step(60, at, 15)) == [(at, "up")]


@pytest.mark.parametrize("wild", [[0], [1], [0, 5], [60, 61 + 5, 140], range(30, 180, 12)])
def test_lone_wild_readings_raise_nothing_and_hide_nothing(wild):
    samples = normal(260) + step(260, 200, 10)
    samples[list(wild)] = 800
    assert [(c.at, c.after) for c in raised(samples)] == [(200, 2)]


def test_whatever_came_before_a_plain_step_is_found_after_twenty_clean_readings():
    misdated = 0
    for seed in range(400):
        random, samples = np.random.default_rng(seed), 1000 + normal(700, seed)
        for first in random.integers(0, 620, 25):
            spoilt = samples[first : first + random.integers(1, 30)]
            faults = [0.0, np.nan, spoilt[0], 10.0 ** random.integers(3, 40) * normal(len(spoilt))]
            spoilt[:] = faults[random.integers(4)]
        late = [c for c in raised(samples + step(700, 670, 12)) if c.at > 660]
        assert [(c.direction, c.after <= 11) for c in late] == [("up", True)], seed
        # The last reading before it can be high enough to pass for its start.
        misdated += late[0].at != 670
    assert misdated <= 4


@pytest.mark.parametrize("correlation", [0, 0.7, 0.95])
def test_drift_and_a_slow_wander_raise_nothing(correlation):
    assert (
        raised(signal.lfilter([1], [1, -correlation], normal(3000)) + 0.02 * np.arange(3000)) == []
    )


@pytest.mark.parametrize(("gain", "direction"), [(30, "up"), (5, "up"), (0.1, "down"), (0, "down")])
def test_another_spread_is_one_change_of_variance(gain, direction):
    (change,) = raised(normal(400) * np.where(step(400, 250), gain, 1))
    assert (change.what, change.direction) == ("variance", direction)
    assert change.at == pytest.approx(250, abs=3)


def test_each_turn_of_a_ramp_is_raised_soon():
    slopes = np.repeat([0, 1, -1, 1, -1, 1, -1, 1, 0], [600, *[100] * 8])
    changes = raised(normal(1400) + slopes.cumsum())
    assert [c.at for c in changes] == pytest.approx(range(600, 1400, 100), abs=3)
    assert [c.direction for c in changes] == ["up", "down"] * 4
    assert max(c.after for c in changes) <= 10


def test_a_counter_changes_when_its_rate_does_and_not_when_readings_are_missed():
    total = (100 + normal(900) + step(900, 700, 10)).cumsum()
    total[[200, 300, 301, 302]] = np.nan
    assert [c[:3] for c in raised(total)] == [(700, "slope", "up")]


@pytest.mark.parametrize("states", [(0, 1), (1, 0), (20, 35), (0, 1, 2, 3)])
def test_every_switch_of_a_state_is_raised(states):
    dwells = np.r_[40, np.random.default_rng(0).integers(6, 90, 60)]
    samples = np.repeat(np.resize(states, len(dwells)), dwells)
    changes = raised(samples)
    assert [c.at for c in changes] == dwells.cumsum()[:-1].tolist()
    assert [c.shift for c in changes] == [samples[c.at] - samples[c.at - 1] for c in changes]
    assert max(c.after for c in changes) <= 2


def test_a_state_on_a_timer_is_not_taken_for_a_held_reading():
    samples = np.repeat(np.resize([5, 6, 7, 8], 40), 40)
    assert [c.at for c in raised(samples)] == list(range(40, 1600, 40))


def test_a_lone_wild_reading_of_a_state_is_no_switch():
    samples = np.repeat(np.resize([20, 35], 10), 50)
    samples[420] = 99
    assert [c.at for c in raised(samples)] == list(range(50, 500, 50))


def test_a_set_point_may_take_any_values_and_move_by_any_amount():
    levels = [70, 72.5, 60, 66, 80, 71, 50, 58, 58.5, 90, 89, 40]
    dwells = [200, 90, 400, 130, 75, 300, 180, 100, 150, 80, 110, 90]
    assert [c.at for c in raised(np.repeat(levels, dwells))] == np.cumsum(dwells)[:-1].tolist()


def test_a_wander_across_a_hole_is_no_step():
    walks = normal((20, 800)).cumsum(axis=1)
    walks[:, 700:750] = np.nan
    assert sum(745 < at < 755 for walk in walks for at, _ in onsets(walk)) <= 2


def test_a_machine_that_is_mostly_off_is_seen_to_start_and_to_stop():
    running = np.tile(step(200, 170), 8)
    found = onsets(running * (850 + 10 * normal(1600)))
    assert found == [
        (k + 1, "up" if running[k + 1] else "down") for k in np.diff(running).nonzero()[0]
    ]


def test_a_shower_is_raised_at_once_and_sized_by_its_fading_sum():
    rain, detector = np.zeros(400), started(HOUR)
    rain[50], rain[150:152], rain[250], rain[300:306] = 1, (2, 1), 2.5, (1, 8, 20, 0, 6, 2)
    assert [c[:4] for c in raised(rain, HOUR)] == [
        (k, "level", "up", 1) for k in (50, 150, 250, 300)
    ]
    assert detector.find(Batch.gather([0], [0], [rain]))[-1].amplitude == round(
        20 + 8 * 0.75 + 0.75**2, 2
    )


def test_where_showers_are_common_a_downpour_is_dated_from_when_it_becomes_one():
    rain = np.zeros(1300)
    rain[20:1000:40], rain[1020:1100:40] = np.resize([1, 3, 12], 25), 2
    rain[1200:1208] = 1, 1, 0, 1, 1, 2, 15, 9
    assert [at for at, _ in onsets(rain, HOUR) if at > 1000] == [1206]


def test_among_many_small_bursts_only_a_large_one_is_raised():
    samples = normal(3000)
    sizes = np.r_[60, 55, 58, 62, np.random.default_rng(0).uniform(15, 35, 23), 150]
    for k, size in enumerate(sizes):
        samples[100 * (k + 1) :][:4] += size
    samples += step(3000, 2950, 8)
    assert [at for at, _ in onsets(samples) if at > 450] == [2800, 2950]


@pytest.mark.parametrize(("fall", "expected"), [(0, []), (1000, ["down"])])
def test_the_way_back_from_a_burst_is_raised_only_if_it_goes_far_beyond(fall, expected):
    samples = normal(800) - fall * np.clip((np.arange(800) - 620) / 20, 0, 1)
    for k, size in enumerate([60, 55, 58, 62, 57, 150]):
        samples[100 * (k + 1) :][:4] += size
    assert [direction for at, direction in onsets(samples) if at >= 600] == ["up", *expected]


@pytest.mark.parametrize("hold", [2, 2.5, 10, 100])
def test_held_readings_are_judged_one_by_one(hold):
    readings = normal(120) + step(120, 100, 12)
    samples = readings[(np.arange(120 * hold) / hold).astype(int)]
    early = [(hold, "down")] * (hold > 30)  # So long a first stay looks like a state's.
    assert onsets(samples) == [*early, (100 * hold, "up")]


@pytest.mark.parametrize("spread", [0.2, 0.5])
def test_the_flicker_of_a_rounded_sensor_is_no_change(spread):
    assert onsets(np.round(20.1 + spread * normal(2000) + step(2000, 1900, 4))) == [(1900, "up")]


def test_nor_is_it_where_a_reading_is_the_mean_of_several_samples():
    samples = np.round(20.1 + 0.1 * normal(20_000) + 0.3 * np.sin(np.arange(20_000) / 3000))
    assert raised(samples, period=0.1) == []


@pytest.mark.parametrize(("at", "by"), [(15, 40), (300, 100)])
def test_a_step_does_not_echo_on_later_days(at, by):
    samples = 30 * (np.arange(720) % 24 > 8) + normal(720) + step(720, at, by)
    assert {onset for onset, _ in onsets(samples, HOUR) if onset > 6 * 24} <= {at}


@pytest.mark.parametrize("weekend", [1, 0.3])
def test_a_step_shows_through_a_cycle_once_that_is_learned(weekend):
    hours = np.arange(24 * 7 * 7)
    swing = 30 * (hours % 24 > 8) * np.where(hours // 24 % 7 < 5, 1, weekend)
    learned = 24 * (4 if weekend == 1 else 21)
    found = onsets(swing + normal(len(hours)) + step(len(hours), 950, 8), HOUR)
    assert [each for each in found if each[0] > learned] == [(950, "up")]


@pytest.mark.parametrize("spread", [0, 0.05])
def test_a_change_shorter_than_the_least_duration_is_not_raised_nor_is_its_end(spread):
    samples = 5 + spread * normal(500) + step(500, 100) - step(500, 115) + step(500, 300)
    assert [(c.at, c.after) for c in raised(samples, min_duration=90)] == [(300, 90)]


def test_it_is_ready_after_twelve_steps():
    detector = started()
    detector.find(Batch.gather([0], [0], [normal(11)]))
    assert not detector.ready(ROWS)[0]
    detector.find(Batch.gather([0], [11 * 10**9], [normal(1)]))
    assert detector.ready(ROWS)[0]


@pytest.mark.parametrize(
    ("past", "ordinary"),
    [
        (np.zeros(1), True),
        (np.repeat([0, 1, 0, 1], 50), True),
        (np.r_[np.zeros(200), np.abs(normal(20)), 0], True),
        (np.round(np.linspace(30, 0, 500)), True),
        (normal(200), False),
        (np.r_[50 + normal(200), 0], False),
        (np.repeat(normal(50), 10), False),
    ],
    ids=["never moved", "switch", "rain", "river", "stuck", "dead", "stuck analyser"],
)
def test_standing_still_is_a_fault_only_where_it_is_unusual(past, ordinary):
    detector = started()
    detector.find(Batch.gather([0], [0], [np.r_[past, np.full(900, past[-1])]]))
    assert detector.may_stand_still(ROWS)[0] == ordinary
