"""Faults inside the real engine, after it has taken part of a batch."""

from contextlib import closing
from itertools import count
from unittest import mock

import pytest

from netcp_stream import Engine, EngineSettings, Threshold
from netcp_stream.daemon.inbox import Arrival
from netcp_stream.daemon.state.journal import Journal
from netcp_stream.daemon.worker import Worker
from netcp_stream.engine.analysis import Analysis
from netcp_stream.engine.sample_feed import SampleFeed
from netcp_stream.wire import Decoder, encode
from replay_tools.synthetic import wave_network

PACKETS = list(wave_network(4, 40, first=15, interval=15).packets(0.25, 1))
BATCH = [Arrival(encode(packet), None, None, packet.end_ns, 0.0) for packet in PACKETS]
SAMPLES = sum(packet.samples.size for packet in PACKETS)


def process(folder):
    with closing(Journal(folder, "default", 2**30)) as journal:
        engine = Engine(EngineSettings(preset="seismic"))
        return Worker(engine, Decoder(), journal, "default", lambda _: None).process(BATCH, 0)


def changes(result):
    bodies = (message.body for message, _ in result.messages if message.is_alert)
    return {(body["channel"], body["time"][:19]) for body in bodies if body["kind"] == "change"}


def failing_once(owner, name, call):
    calls, method = count(1), getattr(owner, name)

    def faulty(*arguments):
        if next(calls) == call:
            raise ZeroDivisionError
        return method(*arguments)

    return mock.patch.object(owner, name, faulty)


@pytest.mark.parametrize(
    ("owner", "name", "call", "packets_lost"),
    [(SampleFeed, "take_usual", 350, 1), (Analysis, "_hop", 85, 0)],
)
def test_a_fault_in_the_middle_of_a_batch_feeds_nothing_twice(
    tmp_path, owner, name, call, packets_lost
):
    """Each fault comes at about 22 s, between two earthquakes."""
    expected = changes(process(tmp_path))
    with failing_once(owner, name, call):
        result = process(tmp_path)
    stats = result.figures.stats
    assert (result.figures.errors, stats["duplicate"], stats["old"]) == (1, 0, 0)
    assert stats["samples"] == SAMPLES - packets_lost * PACKETS[0].samples.size
    assert changes(result) == expected
    seconds = [int(time[-2:]) for _, time in expected]
    assert min(seconds) < 20 < 25 < max(seconds)


def test_an_engine_that_takes_nothing_is_given_up_on_and_the_batch_counted(tmp_path):
    with mock.patch.object(Engine, "feed_many", side_effect=ZeroDivisionError):
        assert process(tmp_path).figures.abandoned == len(BATCH)


def test_a_state_that_begins_past_its_threshold_is_raised_though_it_never_changes(tmp_path):
    engine, start_ns = Engine(EngineSettings(thresholds=[Threshold("leak", 1)])), BATCH[0].time_ns
    with closing(Journal(tmp_path, "default", 2**30)) as journal:
        worker = Worker(engine, Decoder(), journal, "default", lambda _: None)
        worker.process([Arrival(b"ON", name, None, start_ns, 0.0) for name in ("leak", "fan")], 0)
        told = [it for k in range(0, 60, 5) for it, _ in worker.tend(start_ns + k * 10**9).messages]
    assert ("alerts", "exceedance", "leak") in [it.levels for it in told]
    assert [it.name for it in engine.channels()] == ["leak"]


def test_a_forwarder_sends_on_a_constant_state_since_its_hub_may_have_a_threshold(tmp_path):
    hub, decoder = Engine(EngineSettings(thresholds=[Threshold("leak", 1)])), Decoder()
    engine, start_ns = Engine(EngineSettings(forwards=True)), BATCH[0].time_ns
    with closing(Journal(tmp_path, "default", 2**30)) as journal:
        worker = Worker(engine, Decoder(), journal, "default", lambda _: None)
        worker.process([Arrival(b"ON", name, None, start_ns, 0.0) for name in ("leak", "fan")], 0)
        times = (start_ns + k * 10**9 for k in range(0, 3000, 10))
        sent = [ready.payload for now in times for _, ready in worker.tend(now).messages]
    told = hub.feed_many((it, None) for payload in sent for it in decoder.decode(payload))
    alerts = {it.levels[1:] for it in told if it.is_alert}
    assert alerts == {("exceedance", "leak"), ("incident",)}


@pytest.mark.parametrize(("value", "first", "readings"), [(7, 3600, 2), (7, 600, 2), (3, 3600, 5)])
def test_a_new_gauge_that_is_past_its_threshold_waits_for_two_readings(
    tmp_path, value, first, readings
):
    engine, heard, told = Engine(EngineSettings(thresholds=[Threshold("gauge", 6)])), [], []
    with closing(Journal(tmp_path, "default", 2**30)) as journal:
        worker = Worker(engine, Decoder(), journal, "default", heard.append)
        for sent, second in enumerate([-first, *range(0, 6 * 3600, 3600)], 1):
            time_ns = BATCH[0].time_ns + second * 10**9
            result = worker.process([Arrival(b"%d" % value, "gauge", None, time_ns, 0.0)], 0)
            told += [message.levels[1] for message, _ in result.messages if message.is_alert]
            assert bool(heard) == (sent >= readings)
            assert ("incident" in told) == (value > 6 and sent >= readings)
    assert len(heard) == sent and heard[-1].rate == pytest.approx(1 / 3600, rel=0.02)
    assert "health" not in told
