"""Onsets in place of samples, alone and beside them."""

import numpy as np
import orjson
import pytest

from netcp_core import InputError
from netcp_stream import Clock, Engine, EngineSettings, Onset, Packet
from tests.support.onsets import START_NS, seconds
from tests.support.streams import GRAPH, NAMES, ONSETS, SECOND, at, noise, packets, run

A, B, C, D, E = NAMES
WEEK = 7 * 86_400


def onset(channel, time, **fields):
    return Onset(channel, START_NS + round(time * SECOND), **fields)


def clock(time):
    return Clock(START_NS + round(time * SECOND))


def front(time):
    """It passes A to E, a second a station."""
    told = [(clock(time + k + 0.25), onset(name, time + k)) for k, name in enumerate(NAMES)]
    return [item for pair in told for item in pair]


def test_an_onset_is_a_change_at_once_and_keeps_its_labels():
    [message] = [
        message
        for message in Engine().feed(onset(A, 3.01, probability=0.85, phase="P", amplitude=2e-7))
        if message.is_alert
    ]
    change = message.body
    assert (change["kind"], change["what"], change["channel"]) == ("change", "onset", A)
    assert (change["phase"], change["amplitude"]) == ("P", 2e-7)
    assert seconds(change["time"]) == seconds(change["issued"]) == 3.01
    assert change["probability"] == pytest.approx(0.85, abs=0.02)


def test_channels_are_warned_before_their_first_onset():
    outcome = run([*front(10), clock(100)])
    assert [alert["channel"] for alert in outcome.standing("lead_lag")] == [B, C, D, E]
    assert outcome.engine.warning_outcomes["confirmed"] == 4
    [event] = outcome.standing("event")
    assert [member["channel"] for member in event["members"]] == list(NAMES)
    assert event["status"] == "closed"
    assert outcome.health() == outcome.engine.poll(0) == outcome.engine.poll(10**18) == []


def test_a_leader_lifts_a_doubtful_onset_and_silence_ends_a_warning():
    doubtful = [onset(A, 10), onset(B, 11, probability=0.2), *map(clock, range(12, 30))]
    assert run(doubtful, None).onsets(B) == []
    outcome = run(doubtful)
    assert outcome.onsets(B) == [11]
    assert outcome.alerts("warning", C)[-1]["outcome"] == "expired"


def test_the_work_follows_the_onsets_and_not_the_time_between_them():
    near, far = (run([*front(0), *front(wait), *front(2 * wait)]) for wait in (100, WEEK))
    assert far.stats == near.stats
    assert len(far.standing("lead_lag")) == 12


@pytest.mark.parametrize("late", [3, 15, 100])
def test_a_late_onset_is_still_a_change(late):
    outcome = run([onset(A, 0), clock(200), onset(B, 200 - late), clock(201)], None)
    [change] = outcome.alerts("change", B)
    assert (seconds(change["time"]), seconds(change["issued"])) == (200 - late, 200)


def test_repeats_raise_nothing_and_are_counted():
    again = [onset(A, 10, phase="P"), onset(A, 10, phase="P"), onset(A, 10.5, phase="S")]
    outcome = run([*again, onset(B, 50), onset(A, 100), onset(A, 10)], None)
    assert [seconds(alert["time"]) for alert in outcome.alerts("change", A)] == [10, 100]
    assert [outcome.stats[reason] for reason in ("duplicate", "merged", "old")] == [1, 1, 1]


@pytest.mark.parametrize("first", [True, False])
def test_one_wrong_clock_does_not_hold_the_networks_time(first):
    def wrong(time):
        return onset("XX.BAD..HHZ", time + 6e9)

    during = front(100)
    during.insert(4, wrong(101.5))
    outcome = run([*([] if first else front(0)), wrong(50), clock(60), *during])
    assert len(outcome.standing("lead_lag")) == (4 if first else 8)
    assert len(outcome.onsets("XX.BAD..HHZ")) == 2
    assert outcome.engine.network_time_ns == clock(104.25).time_ns


def mixed():
    """A and C send onsets, and the others samples."""
    stream = [(at(p) + 0.25, p) for p in packets() if p.channels[0] not in (A, C)]
    stream += [(ONSETS[name] + 0.25, onset(name, ONSETS[name])) for name in (A, C)]
    return [item for _, item in sorted(stream, key=lambda pair: pair[0])]


def test_onsets_and_samples_share_a_network():
    outcome = run([clock(0), onset(C, 0), *mixed()])
    claims = {alert["channel"]: alert["leader"] for alert in outcome.standing("lead_lag")}
    assert claims == {B: A, C: B, D: C, E: D}
    assert outcome.health() == []
    rates = {status.name: status.rate for status in outcome.engine.channels()}
    assert rates == {A: 0, B: 100, C: 0, D: 100, E: 100}


def test_an_onset_cannot_outvote_samples_but_goes_on_when_they_stop():
    stream = mixed()
    stream.insert(300, onset(A, WEEK))
    outcome = run([*stream, clock(500), onset(A, 500), onset(C, 600)])
    assert len(outcome.standing("lead_lag")) == 4
    assert outcome.engine.network_time_ns == clock(600).time_ns


def test_an_onset_that_cannot_be_used_is_counted():
    assert run([*packets(noise(1)), onset(A, 1)]).stats["onset_for_samples"] == 1
    assert run([onset(A, 1)], None, preset="raw").stats["onset_unsupported"] == 1
    assert run([onset(A, 1)], None, exclude=[A]).stats["unselected"] == 1


@pytest.mark.parametrize("stream", [mixed(), [*front(0), *front(30)]], ids=["mixed", "alone"])
def test_restoring_a_snapshot_changes_no_alert(stream):
    engine, alerts, size = Engine(EngineSettings("seismic"), GRAPH), [], len(stream) // 19
    for first in range(0, len(stream), size):
        alerts += engine.feed_many((item, None) for item in stream[first : first + size])
        state, arrays = engine.snapshot()
        engine = Engine(EngineSettings("seismic"), GRAPH)
        engine.restore(orjson.loads(orjson.dumps(state)), arrays)
    alerts = [message.body for message in alerts + engine.flush() if message.is_alert]
    assert alerts == run(stream).alerts()


@pytest.mark.parametrize(
    "bad",
    [
        Packet((A,), START_NS, 100.0, np.zeros(25)),
        Packet((A, B), START_NS, 100.0, np.zeros((25, 2))),
        Packet((A, A), START_NS, 100.0, np.zeros((2, 25))),
        onset(A, 0, probability=2),
    ],
)
def test_malformed_input_is_refused_and_loses_nothing_else(bad):
    stream, engine = packets(), Engine(EngineSettings(), GRAPH)
    arrivals = ((item, None) for item in [*stream[:850], bad, *stream[850:]])
    with pytest.raises(InputError):
        engine.feed_many(arrivals)
    messages = engine.feed_many(arrivals) + engine.flush()
    assert [message.body for message in messages if message.is_alert] == run(stream).alerts()


def test_masked_samples_are_missing_ones():
    samples = np.ma.masked_array(noise(30, 1))
    samples[0, 2000:2300] = 1e9
    samples[0, 2000:2300] = np.ma.masked
    outcome = run(packets(samples), None)
    assert (outcome.alerts("change"), outcome.stats["non_finite"]) == ([], 300)
