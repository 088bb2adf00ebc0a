"""The life of an `exceedance` alert, whichever forecaster speaks."""

import logging
from dataclasses import replace

import numpy as np
import pytest

from netcp_stream import Engine, EngineSettings, Onset, Packet, Threshold
from netcp_stream.alerts.display import describe
from netcp_stream.alerts.exceedances import Exceedances, Measured, PeakForecast
from netcp_stream.alerts.ledger import Ledger
from netcp_stream.channels.stations import read_stations
from netcp_stream.channels.thresholds import Limit, Thresholds
from tests.support.levels import (
    MINUTE,
    PRESET,
    START,
    engine_for,
    exceedances,
    minute,
    of_kind,
    packets,
)


class Script:
    """Plays a chance or a reading each minute, against a high of 10."""

    def __init__(self, is_heard=lambda now_ns: now_ns):
        self.ledger = ledger = Ledger(PRESET, "main")
        table = Thresholds([Threshold("a", 10)])
        self.alerts = Exceedances(PRESET, ledger, table, lambda _: is_heard(ledger.now_ns))

    def play(self, *steps):
        for step in steps:
            self.ledger.now_ns = now_ns = (self.ledger.now_ns or 0) + MINUTE
            if step >= 10:
                self.alerts.observe(Measured("a", now_ns, step), now_ns)
            else:
                times_ns = now_ns, now_ns + 5 * MINUTE, now_ns + 20 * MINUTE
                forecast = PeakForecast("a", Limit("up", 10), step, 1200, times_ns, (8, 10, 12))
                self.alerts.expect(forecast, now_ns)
            self.ledger.expire({"exceedance": self.alerts.lapsed})
        return [message.body for message in self.ledger.take()]


def test_a_forecast_that_comes_true_is_one_alert_until_the_danger_is_over():
    told = Script().play(0.1, 0.42, 0.45, 0.51, 11, 10.5, 30, *[0] * 30)
    assert len({it["id"] for it in told}) == 1
    assert [it["probability"] for it in told] == [0.42, 0.51, 1, 1, 1]
    assert [it["passed"] for it in told] == [False, False, True, True, True]
    last = told[-1]
    assert (last["status"], last["outcome"], last["lead_time"]) == ("confirmed", "confirmed", 180)
    assert (last["peak_low"], last["peak"], last["peak_high"]) == (30, 30, 30)
    assert "may go over 10 in 5 min, peak 10 (8 to 12), p=0.42" in describe(told[0])
    assert "ended: went over 10, peak 30" in describe(last)


@pytest.mark.parametrize(
    ("is_heard", "outcome"),
    [
        (lambda now: now, "expired"),
        (lambda now: MINUTE, "unobserved"),
        (lambda now: None, "unobserved"),
    ],
)
def test_a_forecast_expires_only_if_its_channel_was_heard(is_heard, outcome):
    assert Script(is_heard).play(0.6, *[0] * 300)[-1]["outcome"] == outcome


def test_a_gauge_that_falls_silent_past_its_threshold_keeps_its_alert():
    [told] = Script(lambda now: MINUTE).play(12, *[0] * 300)
    assert told["status"] == "open"


@pytest.mark.parametrize("sign", [1, -1])
def test_a_threshold_passed_with_no_warning_is_raised_at_once(sign):
    level = sign * np.repeat([0.0, 20, 0], [50, 10, 200])
    first, *_, last = exceedances({"a": level}, high=10, low=-10)
    assert (minute(first["time"]), minute(first["issued"])) == (50, 51)
    assert (first["probability"], first["threshold"], first["passed"]) == (1, sign * 10, True)
    assert (last["outcome"], last["peak"]) == ("late", sign * 20)
    assert minute(last["issued"]) < 200


@pytest.mark.parametrize(("lost", "delay"), [(1, 0), (3, 0), (30, 1)])
def test_lost_readings_do_not_hold_up_the_next(lost, delay):
    engine, stream = engine_for(Threshold("a", 10)), packets({"a": np.repeat([0, 20], [50, 20])})
    engine.feed_many((it, None) for it in stream[: 50 - lost])
    assert [bool(of_kind(engine.feed(it))) for it in stream[50:]].index(True) == delay


def test_one_wrong_stamp_costs_a_slow_channel_no_reading():
    engine, stream = engine_for(Threshold("a", 10)), packets({"a": np.repeat([0, 20], [50, 1])})
    stream.insert(40, replace(stream[40], start_ns=stream[40].start_ns + 60 * MINUTE))
    assert of_kind(engine.feed_many((it, None) for it in stream))
    assert engine.stats["late"] == 0


def test_a_channel_that_hovers_round_its_threshold_does_not_flap():
    told = exceedances({"a": np.random.default_rng(0).normal(9.9, 0.1, 1000)}, high=10)
    assert len({it["id"] for it in told}) == 1 and len(told) <= 8


def test_nor_does_one_that_is_far_slower_than_the_tick():
    hourly = packets({"lab": np.tile([10.1, 9.9, 9.9], 4)})
    hourly = [
        replace(it, start_ns=START + 60 * (it.start_ns - START), rate=1 / 3600) for it in hourly
    ]
    told = of_kind(engine_for(Threshold("lab", 10)).feed_many((it, None) for it in hourly))
    assert len({it["id"] for it in told}) == 1


def test_the_table_can_be_replaced_while_running():
    engine, stream = engine_for(Threshold("a", 4)), packets({"a": [5] * 9, "b": [5] * 9})
    [before] = of_kind(engine.feed_many((it, None) for it in stream[:5]))
    assert not of_kind(engine.reconfigure(engine_for(Threshold("b", low=6)).settings))
    after, gone = of_kind(engine.feed(stream[5]))
    assert (gone["id"], gone["outcome"], gone["retracted"]) == (before["id"], "retracted", True)
    assert (after["channel"], after["direction"]) == ("b", "down")


def test_a_row_that_matches_no_channel_is_named(caplog):
    engine = engine_for(Threshold("a", 4), Threshold("tnak*", 4))
    engine.feed_many((it, None) for it in packets({"a": [1, 2], "tank": [1, 2]}))
    with caplog.at_level(logging.WARNING):
        engine.poll(0)
        assert "tnak" not in caplog.text
        engine.poll(2 * MINUTE)
        engine.flush()
    assert caplog.text.count("raise nothing: tnak*. The channels so far are a, tank") == 2


def test_a_low_on_a_channel_of_onsets_is_named(caplog):
    Engine(EngineSettings("seismic", thresholds=[Threshold("a", low=1)])).feed(Onset("a", START))
    assert "raises nothing on a channel of onsets: a" in caplog.text


def test_a_dead_hourly_gauge_is_told_of_in_about_a_day():
    engine, hour = Engine(EngineSettings("process")), 60 * MINUTE
    for time_ns in range(START, START + 5 * hour, hour):
        engine.feed(Packet(("a",), time_ns, 1 / 3600, np.ones((1, 1))), time_ns)
    assert not engine.poll(time_ns + 25 * hour)
    assert [it.body["condition"] for it in engine.poll(time_ns + 27 * hour)] == ["silent"]


def creep(length=900):
    return np.arange(length) / 800 + np.random.default_rng(0).normal(0, 0.01, length)


@pytest.mark.parametrize(("factor", "offset"), [(1, 0), (-1e-9, 0), (3, 1e6)])
def test_with_no_graph_a_creep_is_seen_coming_in_any_unit(factor, offset):
    limit = {"high" if factor > 0 else "low": factor + offset}
    told = exceedances({"a": factor * creep() + offset}, **limit)
    likely = next(it for it in told if it["probability"] >= 0.5)
    assert minute(likely["issued"]) < np.argmax(creep() >= 1) - 30
    assert (len({it["id"] for it in told}), told[-1]["outcome"]) == (1, "confirmed")


def test_a_threshold_is_in_its_stations_unit(tmp_path):
    (table := tmp_path / "stations.csv").write_text("name,x,y,gain,unit\na,0,0,-100,m\n")
    settings = replace(engine_for(Threshold("a", 1)).settings, positions=read_stations(table))
    told = of_kind(Engine(settings).feed_many((it, None) for it in packets({"a": -100 * creep()})))
    assert (told[0]["passed"], told[0]["unit"], told[-1]["passed"]) == (False, "m", True)
    assert 0.9 < told[0]["peak"] < told[-1]["peak"] < 1.2


@pytest.mark.parametrize("shape", ["cycle", "sawtooth", "steps"])
def test_a_channel_that_always_turns_back_soon_raises_nothing(shape):
    turns = np.arange(1200) / 150
    shapes = {"cycle": np.sin(2 * np.pi * turns), "sawtooth": turns % 1, "steps": turns // 1 % 2}
    told = exceedances({"a": shapes[shape] + np.random.default_rng(0).normal(0, 0.01, 1200)}, 1.1)
    assert not [it for it in told if minute(it["first_issued"]) > 400]


def test_a_gauge_that_sends_no_values_has_not_come_back_under_its_threshold():
    stream = packets({"a": [0, 12] + [np.nan] * 300})
    [told] = of_kind(engine_for(Threshold("a", 10)).feed_many((it, None) for it in stream))
    assert told["status"] == "open"


@pytest.mark.parametrize("is_resent", [True, False])
def test_an_alert_that_ended_after_the_checkpoint_neither_repeats_nor_hides_the_next(is_resent):
    stream = packets({"a": np.repeat([0.0, 20, 0, 20], [5, 5, 140, 150])})
    first, second = engine_for(Threshold("a", 10)), engine_for(Threshold("a", 10))
    messages = first.feed_many((it, None) for it in stream[:12])
    second.restore(*first.snapshot())
    messages += first.feed_many((it, None) for it in stream[12:150])
    second.recall([it.body for it in messages if it.is_alert])
    messages += second.feed_many((it, None) for it in stream[12 if is_resent else 150 :])
    told = [(it["revision"], it["status"], minute(it["time"])) for it in of_kind(messages)]
    assert told == [(0, "open", 5), (1, "expired", 5), (0, "open", 150)]
    assert minute(of_kind(messages)[-1]["issued"]) == 151
