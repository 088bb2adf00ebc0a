"""What real streams do to their order and their clocks."""

import logging
from dataclasses import replace

import numpy as np
import pytest

from netcp_stream import Engine, EngineSettings
from tests.support.onsets import START_NS, seconds
from tests.support.streams import (
    GRAPH,
    NAMES,
    ONSETS,
    SECOND,
    Outcome,
    at,
    clean,
    noise,
    of,
    packets,
    run,
    shifted,
    signals,
    span,
)

A, B, C, D, E = NAMES
TO_2211 = (2211 - 2023) * 365.25 * 86_400


def test_the_clean_stream_gives_the_front_with_its_warnings_and_one_event():
    outcome = clean()
    assert outcome.finds_only_the_front()
    assert [(a["leader"], a["channel"]) for a in outcome.standing("lead_lag")] == [
        (A, B), (B, C), (C, D), (D, E),
    ]  # fmt: skip
    assert {alert["channel"] for alert in outcome.alerts("warning")} == {B, C, D, E}
    [event] = outcome.standing("event")
    assert [member["channel"] for member in event["members"]] == list(NAMES)
    assert outcome.health() == []
    assert outcome.stats["samples"] == signals().size


def test_packets_out_of_order_give_the_same_onsets():
    rng, stream = np.random.default_rng(0), packets()
    outcome = run(stream[:5] + sorted(stream[5:], key=lambda p: at(p) + rng.uniform(0, 1.5)))
    for name in NAMES:
        assert outcome.onsets(name) == pytest.approx(clean().onsets(name), abs=0.011)
    assert outcome.stats["reordered"] > 100
    assert (outcome.stats["gaps"], outcome.health()) == (0, [])


def test_duplicates_and_conflicts_change_nothing_and_are_counted():
    stream = []
    for packet in packets():
        stream += [packet, packet, replace(packet, samples=packet.samples * 1000)]
    outcome = run(stream)
    assert outcome.alerts() == clean().alerts()
    assert outcome.stats["duplicate"] == outcome.stats["conflict"] == len(stream) // 3


def test_a_resend_after_a_reconnect_changes_nothing():
    stream = packets()
    again = [packet for packet in stream[:800] if of(packet, B, 10)]
    outcome = run(stream[:800] + again + stream[800:])
    assert outcome.alerts() == clean().alerts()
    assert outcome.stats["duplicate"] + outcome.stats["old"] == len(again)


@pytest.mark.parametrize("length", [0.25, 3, 22])
def test_a_gap_raises_no_change(length):
    outcome = run([p for p in packets() if not of(p, C, 12, 12 + length)])
    assert outcome.finds_only_the_front()
    assert outcome.stats["gaps"] == 1


@pytest.mark.parametrize("value", [np.nan, np.inf, -np.inf])
def test_samples_that_are_not_finite_are_missing(value):
    samples = signals()
    samples[1, span(12, 20)] = samples[2, span(25, 25.03)] = value
    outcome = run(packets(samples))
    assert outcome.finds_only_the_front()
    assert outcome.stats["non_finite"] == 803
    assert outcome.health() == [("missing", "open"), ("missing", "recovered")]


@pytest.mark.parametrize("hours", [3, 10_000])
def test_an_outage_of_the_whole_network_costs_nothing_and_raises_nothing(hours):
    outcome = run([shifted(p, -3600 * hours) if at(p) < 20 else p for p in packets()])
    assert outcome.finds_only_the_front()
    assert len(outcome.standing("lead_lag")) == 4
    assert outcome.health() == []
    assert outcome.stats["hops"] < 1.1 * clean().stats["hops"]


@pytest.mark.parametrize("delay", [4, 25])
def test_a_late_station_delays_no_other(delay):
    outcome = run(sorted(packets(), key=lambda p: at(p) + delay * of(p, C)))
    assert outcome.finds_only_the_front()
    for name in NAMES:
        assert outcome.alerts("change", name)[0]["issued"] <= first_issued(name, slack=0.25)
    assert outcome.health(C)[0] == ("late", "open")
    assert outcome.health() == outcome.health(C)
    # Inside the window, its data is folded in.
    assert bool(outcome.standing("lead_lag", C)) == (delay < 20)


def first_issued(name, slack):
    from netcp_stream.message import format_time, parse_time

    return format_time(parse_time(clean().alerts("change", name)[0]["issued"]) + slack * SECOND)


@pytest.mark.parametrize("dead", [[C], [B, C, D, E]])
def test_dead_stations_are_reported_and_do_not_hold_time_back(dead):
    outcome = run([p for p in packets() if p.channels[0] not in dead or not 10 <= at(p) < 55])
    assert outcome.finds_only_the_front([name for name in NAMES if name not in dead])
    for name in NAMES:
        expected = [("silent", "open"), ("silent", "recovered")] if name in dead else []
        assert outcome.health(name) == expected
    opened = outcome.alerts("health")[0]
    assert seconds(opened["time"]) == 10
    assert seconds(opened["issued"]) < 26


def test_a_clock_that_steps_back_is_followed():
    outcome = run([shifted(p, -2) if of(p, C, 38) else p for p in packets()])
    assert outcome.finds_only_the_front([A, B, D, E])
    assert outcome.onsets(C) == pytest.approx([ONSETS[C] - 2], abs=0.1)
    assert outcome.stats["clock_step"] == 1
    assert outcome.stats["samples"] == signals().size


@pytest.mark.parametrize("error", [1800, -1800, TO_2211])
@pytest.mark.parametrize("since", [0, 15])
def test_a_wrong_clock_moves_nothing_and_joins_no_claim(error, since):
    engine, messages = Engine(EngineSettings(), GRAPH), []
    for packet in packets():
        messages += engine.feed(shifted(packet, error) if of(packet, A, since) else packet)
        if engine.network_time_ns is not None:
            assert abs(engine.network_time_ns - packet.start_ns) <= 3 * SECOND
    outcome = Outcome(engine, messages)
    assert outcome.finds_only_the_front([B, C, D, E])
    assert outcome.onsets(A) == pytest.approx([ONSETS[A] + error], abs=0.1)
    assert outcome.claims_about(A) == []
    assert len(outcome.standing("lead_lag")) == 3
    assert ("wrong_clock", "open") in outcome.health(A)
    assert outcome.health() == outcome.health(A)


def test_a_wrong_clock_that_had_the_network_to_itself_is_outvoted():
    stream = packets()
    wrong = [shifted(p, TO_2211) for p in stream if of(p, A)]
    outcome = run(wrong + [p for p in stream if not of(p, A)])
    assert outcome.finds_only_the_front([B, C, D, E])
    assert len(outcome.standing("lead_lag")) == 3
    assert outcome.engine.network_time_ns == START_NS + 70 * SECOND


def test_a_flood_from_a_wrong_clock_does_not_move_time():
    stream = packets()
    flood = packets(noise(120, 1), ["XX.FAR..HHZ"], start_ns=START_NS + 86_400 * SECOND)
    outcome = run(stream[:600] + flood)
    assert outcome.engine.network_time_ns == START_NS + 30 * SECOND
    assert outcome.health() == [("wrong_clock", "open")]


def test_a_clock_that_is_put_right_rejoins():
    outcome = run([shifted(p, 1800) if of(p, C, 0, 20) else p for p in packets()])
    assert outcome.finds_only_the_front()
    assert len(outcome.standing("lead_lag")) == 4
    assert outcome.health() == [("wrong_clock", "open"), ("wrong_clock", "recovered")]


def test_jitter_and_a_measured_rate_leave_one_continuous_channel():
    rng = np.random.default_rng(0)
    outcome = run(
        replace(shifted(p, rng.uniform(-0.02, 0.02)), rate=rng.normal(100.000016, 0.3))
        for p in packets()
    )
    assert outcome.finds_only_the_front()
    assert outcome.stats["samples"] == signals().size
    assert outcome.stats["gaps"] == outcome.stats["rate_change"] == 0


def test_a_new_rate_restarts_that_channel_alone():
    slower = packets(signals()[2:3, 2000::2], [C], 10, 50.0, START_NS + 20 * SECOND)
    outcome = run(sorted([p for p in packets() if not of(p, C, 20)] + slower, key=at))
    assert outcome.finds_only_the_front()
    assert outcome.stats["rate_change"] == 1
    assert [status.rate for status in outcome.engine.channels()] == [100, 100, 50, 100, 100]
    for name in (A, B, D, E):
        assert outcome.onsets(name) == pytest.approx(clean().onsets(name), abs=0.011)


def test_uneven_bursts_are_healthy():
    samples = signals()
    lengths = [130, 412, 700, 25, 1500]
    stream = [p for k, n in enumerate(lengths) for p in packets(samples[[k]], [NAMES[k]], n)]
    outcome = run(sorted(stream, key=lambda packet: packet.end_ns))
    assert outcome.finds_only_the_front()
    assert outcome.health() == []


def test_a_recording_played_again_raises_nothing_and_the_log_says_why(caplog):
    with caplog.at_level(logging.WARNING):
        outcome = run(packets() + packets())
    assert outcome.alerts() == clean().alerts()
    assert outcome.stats["samples"] == signals().size
    assert "--restamp" in caplog.text
    assert len(caplog.records) < 10


@pytest.mark.parametrize("names", [NAMES, [f"YY.T{k}..HHZ" for k in range(3)]])
def test_an_older_recording_after_a_newer_one_is_watched(names):
    outcome = run([shifted(p, 86_400) for p in packets(noise(20))] + packets(names=names))
    for name, original in zip(names, NAMES, strict=False):
        assert outcome.onsets(name) == pytest.approx([ONSETS[original]], abs=0.1)
    assert outcome.engine.network_time_ns == START_NS + 70 * SECOND


def test_poll_reports_silence_when_nothing_at_all_arrives():
    engine = Engine(EngineSettings("seismic"))
    engine.feed_many((packet, packet.end_ns + SECOND) for packet in packets(noise(5)))
    assert [status.latency for status in engine.channels()] == [1.0] * 5
    assert engine.poll(START_NS + 30 * SECOND) == []
    silent = Outcome(engine, engine.poll(START_NS + 90 * SECOND))
    assert silent.health() == [("silent", "open")] * 5
    assert engine.poll(START_NS + 100 * SECOND) == []
    back = engine.feed_many((p, None) for p in packets(noise(9), start_ns=START_NS + 100 * SECOND))
    assert Outcome(engine, back).health() == [("silent", "recovered")] * 5


@pytest.mark.parametrize("length", [8, 16, 19])
def test_a_later_gap_is_no_evidence_against_a_change(length):
    outcome = run([p for p in packets() if not 47 <= at(p) < 47 + length])
    assert len(outcome.standing("change")) == 5
    assert len(outcome.standing("event")) == 1
