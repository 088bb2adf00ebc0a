"""Values that go round, and cycles that are not a day of UTC."""

from datetime import UTC, datetime
from zoneinfo import ZoneInfo

import numpy as np
import pytest

from netcp_stream import Batch
from tests.stream.detectors.test_level import HOUR, normal, onsets, raised, started, step

DAY = 24 * HOUR


def named(name, period=60):
    detector = started(period)
    detector.start(0, name, 1 / period)
    return detector


@pytest.mark.parametrize(("turn", "low"), [(360, 0), (360, -180), (2 * np.pi, 0)])
@pytest.mark.parametrize("period", [60, 0.2])
def test_an_angle_that_flickers_across_its_seam_changes_only_when_it_veers(turn, low, period):
    each = max(1, round(1 / period))
    degrees = 352 + 6 * normal(1200 * each) + step(1200 * each, 900 * each, 70)
    changes = raised((degrees * turn / 360) % turn + low, period)
    (veer,) = [change for change in changes if change.at > 50 * each]
    assert (veer.at, veer.direction) == (pytest.approx(900 * each, abs=each - 1), "up")
    assert turn / 8 < veer.shift < turn / 4


def test_a_channel_that_is_named_as_an_angle_may_veer_through_north_at_once():
    wind = (300 + 4 * normal(300) + step(300, 200, 90)) % 360
    (veer,) = raised(wind, 60, named("mast/WindDir"))
    assert (veer.at, veer.shift) == (200, pytest.approx(90, rel=0.1))


@pytest.mark.parametrize("idle", [0, 3])
def test_a_flow_of_nearly_360_that_trips_is_no_angle(idle):
    running = np.tile(1 - step(300, 200), 3)
    flow = np.where(running, 354 + 1.5 * normal(900), idle * (1 + 0.2 * normal(900, 1)))
    assert onsets(flow, 60) == [
        (k + 1, "up" if running[k + 1] else "down") for k in np.diff(running).nonzero()[0]
    ]


@pytest.mark.parametrize(("size", "low"), [(2**32, 0), (2**16, -(2**15)), (100_000, 0)])
def test_a_counter_s_overflows_after_the_first_are_no_change(size, low):
    rate = size / 125 * (1 + 0.03 * normal(1200) - step(1200, 780, 0.5))
    first, *others = raised(rate.cumsum().round() % size + low, 60)
    assert first.at == pytest.approx(125, abs=2)
    assert [change[:3] for change in others] == [(780, "slope", "down")]


def test_nor_are_those_of_a_busy_counter_once_it_has_shown_a_few():
    total = (7e8 * (1 + 0.05 * normal(500) - step(500, 400, 0.5))).cumsum() % 2**32
    assert [each for each in onsets(total, 300) if each[0] > 50] == [(400, "down")]


@pytest.mark.parametrize("tooth", [(229, 230, 231), (1, 2, 3, 4, 5)])
def test_a_short_sawtooth_that_comes_to_be_taken_for_a_counter_has_not_changed(tooth):
    assert raised(np.resize(tooth, 300).astype(float), 10) == []


def test_nor_are_those_of_a_counter_whose_readings_are_held():
    total = (1000 + 30 * normal(400)).cumsum().round() % 2**16
    overflows = 5 * (np.flatnonzero(np.diff(total) < 0) + 1)
    assert {at for at, _ in onsets(total.repeat(5)) if at >= overflows[1]} == set()


@pytest.mark.parametrize("hours", [24, 8])
def test_a_total_that_starts_afresh_on_time_changes_only_with_its_rate_or_out_of_turn(hours):
    rate = 0.8 + 0.06 * normal(1920) + step(1920, 1581, 0.5)
    total = rate.reshape(-1, 4 * hours).cumsum(axis=1).ravel()
    total[980 : 960 + 4 * hours] -= total[979]
    found = [change[:3] for change in raised(total.round(2), 900) if change.at > 8 * hours]
    assert {(980, "level", "down"), (1581, "slope", "up")} <= set(found)
    assert not [at for at, _, _ in found if (at + 1) % (4 * hours) <= 2]


def tide(hours):
    """The Moon's and the Sun's main constituents, in metres."""
    heights = {12.4206: 1.5, 12.0: 0.5, 12.6583: 0.3, 23.9345: 0.2, 25.8193: 0.15}
    return sum(h * np.cos(2 * np.pi * hours / period + period) for period, h in heights.items())


@pytest.mark.parametrize("minutes", [1, 6, 15, 60])
def test_a_surge_shows_through_the_tide(minutes):
    hours = np.arange(0, 24 * 23, minutes / 60)
    level = tide(hours) + 0.015 * normal(len(hours)) + 0.8 * np.clip((hours - 500) / 3, 0, 1)
    level[(hours > 300) & (hours < 305)] = np.nan
    found = [(hours[at], way) for at, way in onsets(level, 60 * minutes) if hours[at] > 24 * 14]
    assert found[0] == (pytest.approx(500, abs=2), "up")
    assert all(hour < 512 for hour, _ in found)  # The next tides are ordinary again.


def test_a_cycle_may_have_any_period_and_is_the_same_however_the_samples_are_cut():
    turns = 2 * np.pi * np.arange(1500) / 47.3
    samples = 30 * np.sin(turns) + 8 * np.cos(2 * turns) + 0.3 * normal(1500) + step(1500, 1300, 3)
    assert [each for each in onsets(samples, 10) if each[0] > 500] == [(1300, "up")]
    whole, cut = started(10), started(10)
    whole.find(Batch.gather([0], [0], [samples]))
    for first in range(0, 1500, 7):
        cut.find(Batch.gather([0], [first * 10**10], [samples[first : first + 7]]))
    assert whole.table["channel"].tobytes() == cut.table["channel"].tobytes()


@pytest.mark.parametrize(
    ("zone", "month"),
    [("Europe/Berlin", 3), ("America/Chicago", 10), ("Australia/Sydney", 9), ("UTC", 3)],
)
@pytest.mark.parametrize("shape", [np.sign, np.positive], ids=["switched", "smooth"])
def test_a_daily_cycle_follows_the_local_clock_if_the_channel_does(zone, month, shape):
    start = int(datetime(2025, month, 15, tzinfo=UTC).timestamp())
    local = (datetime.fromtimestamp(start + 1800 * k, ZoneInfo(zone)) for k in range(48 * 30))
    load = 90 * shape(np.sin([(t.hour + t.minute / 60 - 5.9) * np.pi / 12 for t in local]))
    load += 45 + 1.5 * normal(len(load)) + step(len(load), 1301, 35)
    picks = started(1800).find(Batch.gather([0], [start * 10**9], [load]))
    found = {(pick.time_ns // 10**9 - start) // 1800 for pick in picks if pick.strength >= 1}
    assert {at for at in found if at > 48 * 4} == {1301}
