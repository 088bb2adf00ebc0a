"""Codes for no value, and sensors whose ordinary ways once passed for faults."""

import json
import re

import numpy as np
import pytest

from netcp_stream import Batch, Engine, EngineSettings, Packet, Threshold
from netcp_stream.engine.codes import CodeScreen
from netcp_stream.wire import Decoder
from tests.stream.engine.test_plant_inputs import alerts_of, standing
from tests.support.field import START, level

SETTINGS = EngineSettings("process", probabilities=False)


def run(samples, seconds=900, settings=SETTINGS):
    engine, samples, messages = Engine(settings), np.array([samples], float), []
    for row in range(0, samples.size, 10):
        start_ns = row * seconds * 10**9
        messages += engine.feed(Packet(("tag",), start_ns, 1 / seconds, samples[:, row : row + 10]))
    return alerts_of([*messages, *engine.flush()])


def rows(alerts, seconds=900):
    return [(second // seconds, direction) for _, second, direction in standing(alerts)]


def conditions(alerts):
    return [a["condition"] for a in alerts if a["kind"] == "health" and not a["revision"]]


def river(code):
    """Five outages, and then a rise of a hundred standard deviations over six hours."""
    flow = level(330, 3, 700) + 300 * np.clip((np.arange(700) - 600) / 24, 0, 1).round(2)
    for first in range(80, 580, 100):
        flow[first : first + 6] = code
    return flow


@pytest.mark.parametrize("code", [-999999, -99, 9999, 999.9, 3276.7, np.float32(-999.9), 9.97e36])
def test_a_code_for_no_value_is_missing_and_hides_no_flood(code, caplog):
    assert rows(run(river(code)))[0] == (pytest.approx(601, abs=1), "up")
    assert f"'tag': took {code:.10g} for a code" in caplog.text


@pytest.mark.parametrize(
    ("leap", "high", "is_raised"), [(99.9, 90, True), (99.0, 45, False), (9999, 90, False)]
)
def test_nines_are_a_reading_where_a_threshold_is_near_them(leap, high, is_raised):
    samples = np.r_[level(30, 0.2, 100), [leap] * 20]
    settings = EngineSettings("process", thresholds=[Threshold("tag", high)])
    alerts = run(samples, settings=settings)
    assert any(alert.get("passed") for alert in alerts) == is_raised


def test_the_kernel_knows_a_code_by_its_digits():
    values = [sign * n / 10**k for n in range(990, 10_010) for k in range(3) for sign in (1, -1)]
    pairs = np.column_stack([np.full(len(values), 0.5), values])
    batch = Batch.gather(range(len(values)), 0, pairs)
    found = {values[row] for row, _ in CodeScreen(len(values)).screen(batch)}
    written = {x for x in values if re.fullmatch(r"-?(99+(\.9+)?|[67]999)|-127", f"{x:g}")}
    assert found == written


def test_nor_does_a_code_hide_one_in_live_messages():
    decoder, engine, messages = Decoder(), Engine(SETTINGS), []
    for row, value in enumerate(river(-9999).tolist()):
        payload = json.dumps({"ts": START + 900 * row, "value": value}).encode()
        messages += engine.feed_many((packet, None) for packet in decoder.decode(payload, "a/flow"))
    assert standing(alerts_of(messages), START * 10**9)[0] == ("a/flow", 900 * 601, "up")


def test_a_code_of_an_unknown_form_is_raised_but_hides_no_flood_either():
    assert (pytest.approx(601, abs=1), "up") in rows(run(river(-7777)))


def test_a_code_may_come_first_and_fill_most_rows():
    heights = np.where(np.arange(720) % 6 == 4, level(1.2, 0.05, 720, step=1.5, at=570), 99)
    alerts = run(heights)
    assert (rows(alerts), conditions(alerts)) == ([(574, "up")], [])


@pytest.mark.parametrize(
    ("samples", "changes"),
    [
        (np.repeat([0, 99, 0, 99], 80), [80, 160, 240]),
        (np.repeat([99.9, 50, 99.9], 80), [80, 160]),
        (level(1003, 2, 300, digits=0), []),
    ],
    ids=["valve", "availability", "pressure"],
)
def test_nines_within_a_channel_s_reach_are_readings(samples, changes, caplog):
    alerts = run(samples)
    assert ([row for row, _ in rows(alerts)], conditions(alerts)) == (changes, [])
    assert ("took 999 " in caplog.text, "took 99 " in caplog.text) == (False, False)


def daylight(days, dark=0.0):
    hours = 12 + np.arange(days * 144) / 6
    sun = np.maximum(np.sin((hours - 6) * np.pi / 12), 0)
    return (dark + 50_000 * sun * level(1, 0.05, len(sun), digits=6)).round(1)


def test_a_light_meter_is_not_flat_at_night_unless_the_night_never_ends():
    alerts = run(daylight(4), 600)
    assert conditions(alerts) == []
    assert max((abs(a.get("size", 0)) for a in alerts), default=0) <= 1e4
    assert conditions(run(np.r_[daylight(2)[:200], np.zeros(500)], 600)) == ["flat"]


def test_a_floor_that_is_not_zero_is_learned_from_the_first_night():
    assert conditions(run(daylight(4, dark=0.3), 600)) == ["flat"]


def test_a_sensor_that_freezes_is_still_flat():
    assert conditions(run(np.r_[level(20, 1, 200), np.full(100, 20.5)])) == ["flat"]


def test_an_axis_that_stops_somewhere_new_each_time_is_flat_only_until_that_is_usual():
    def job(k, idle):
        return np.r_[level(20, 1, 200), np.full(idle, 20 + k / 7)]

    assert conditions(run(np.concatenate([job(k, 150) for k in range(8)]))) == ["flat"] * 3
    idling = [*(job(k, 40) for k in range(3)), job(3, 70), job(4, 130)]
    assert conditions(run(np.concatenate(idling))) == []
    assert conditions(run(np.concatenate([*idling, job(5, 300)]))) == ["flat"]


def test_plateaus_are_clipping_only_at_the_end_of_a_channel_s_range():
    humidity = np.r_[level(80, 3, 200, digits=1), level(50, 1, 400, digits=1)]
    for first in range(220, 560, 60):
        humidity[first : first + 28] = 56
    assert conditions(run(humidity)) == []
    assert set(conditions(run(np.where(humidity == 56, 100, humidity)))) == {"clipped"}


def test_the_last_bits_of_decimal_fractions_are_not_a_counter_s_resolution():
    total = np.round(np.cumsum(0.1 + 0.2 * (np.arange(300) >= 200)), 1)
    (change,) = {a["id"]: a for a in run(total) if a["kind"] == "change"}.values()
    assert abs(change["size"]) < 1000
