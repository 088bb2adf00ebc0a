"""`--workers` raises what one process would, whatever happens to the workers."""

import os
import signal
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np
import pytest

from netcp_core import InputError
from netcp_stream import Engine, EngineSettings, Onset, Packet, write_graph
from netcp_stream.daemon import Service, load_config
from netcp_stream.daemon.pool import workers
from netcp_stream.daemon.pool.engine import PooledEngine
from netcp_stream.daemon.state.checkpoint import Checkpoints
from netcp_stream.engine.shares import owner_of
from tests.release.releases import SECOND as RELEASE
from tests.release.session import load_checkpoint, new_engine
from tests.support.daemon import Daemon, wait_until
from tests.support.streams import (
    GRAPH,
    NAMES,
    RATE,
    SECOND,
    START_NS,
    Outcome,
    at,
    noise,
    packets,
    run,
    signals,
)

SEISMIC = EngineSettings("seismic")


@cache
def stream():
    return packets(length=100)


def together(seconds):
    """The same with every channel in each packet, which is how a hub takes a round of them."""
    pieces = enumerate(np.split(signals(), 70 // seconds, axis=1))
    return [Packet(NAMES, START_NS + seconds * k * SECOND, RATE, it) for k, it in pieces]


def between(first, last):
    return [each for each in stream() if first <= at(each) < last]


def feed(engine, items):
    return engine.feed_many((each, None) for each in items)


def told(outcome):
    fields = "kind", "channel", "time", "amplitude", "leader", "outcome", "stations", "condition"
    alerts = outcome.standing("change") + outcome.standing("lead_lag") + outcome.standing("event")
    alerts += outcome.standing("warning") + outcome.alerts("health")
    return sorted(repr([alert.get(key) for key in fields]) for alert in alerts)


@pytest.fixture(scope="module")
def children():
    """Starting a process is most of a test's time, so the engines take turns with these."""
    started = [workers.Child(), workers.Child()]
    yield started
    for child in started:
        child.close()


@pytest.fixture
def pooled(children):
    def make(count=2, settings=SEISMIC, graph=GRAPH, saved=None):
        engine = PooledEngine(settings, count, lambda: saved)
        engine.workers.children = children if count == len(children) else children[:count]
        if graph:
            engine.set_graph(graph)
        if saved:
            engine.restore(*saved)
        return engine

    return make


def whole(engine, items):
    return Outcome(engine, feed(engine, items) + engine.flush())


def test_a_stations_channels_share_a_worker_and_stations_are_spread():
    assert {owner_of(name, 2) for name in NAMES} == {0, 1}
    owners = [
        {owner_of(f"IV.S{k}.{code}", 4) for code in (".HHZ", ".HHN", "00.HNE")} for k in range(400)
    ]
    assert all(80 < owners.count({worker}) < 120 for worker in range(4))
    assert all(len(each) == 1 for each in owners)


@pytest.mark.parametrize(
    ("items", "seconds", "settings"),
    [
        (stream, 1, {}),
        (lambda: together(35), 35, {}),
        (stream, 1, {"channel_sensitivity": {NAMES[0]: 1e-3}}),
    ],
    ids=["a channel to a packet", "long packets of all", "sensitivity"],
)
def test_the_alerts_are_those_of_one_process(pooled, items, seconds, settings):
    ours = whole(pooled(settings=replace(SEISMIC, **settings)), items())
    alone = run(together(seconds), **settings)
    assert ours.finds_only_the_front() and told(ours) == told(alone)
    chances = (
        [it["probability"] for it in each.standing("change", NAMES[0])] for each in (ours, alone)
    )
    assert next(chances) == pytest.approx(next(chances), abs=1e-3)
    assert ours.stats["samples"] == alone.stats["samples"] and not ours.stats["gaps"]


def test_horizontals_that_come_first_onsets_and_faults_go_as_in_one_process(pooled):
    names = [f"IV.S{k}..HH{axis}" for k in range(3) for axis in "ENZ"]
    items = packets(noise(30, len(names)), names, length=100)
    items += [items[-1], Onset("picked", START_NS + 29 * SECOND)]
    ours, alone = whole(pooled(settings=EngineSettings(), graph=None), items), run(items, None)
    watched = ({each.name for each in it.engine.channels()} for it in (ours, alone))
    assert next(watched) == next(watched) == {*names[2::3], "picked"}
    assert told(ours) == told(alone) != []
    assert ours.stats["duplicate"] == 1 and ours.stats["samples"] == alone.stats["samples"]


def test_slow_channels_are_counted_once_and_keep_what_was_learned(pooled):
    values = np.random.default_rng(0).normal(20, 1, (len(NAMES), 150))
    values[:, 110:] += 8
    items, settings = packets(values, length=1, rate=1.0), EngineSettings("process")
    before = pooled(settings=settings, graph=None)
    feed(before, items[:500])
    assert before.stats["samples"] == 500
    (after := Engine(settings)).restore(*before.snapshot())
    alone = run(items, None, preset="process")
    assert told(whole(after, items[500:])) == told(alone) != []


def test_no_channel_warms_up_again_when_the_number_of_workers_changes(pooled):
    engine, messages = Engine(SEISMIC, GRAPH), []
    for count, (first, last) in {2: (0, 34), 1: (34, 36), 0: (36, 38)}.items():
        messages += feed(engine, between(first, last))
        assert all(each.ready for each in engine.channels())
        saved = engine.snapshot()
        engine = pooled(count, saved=saved) if count else Engine(SEISMIC, GRAPH)
        engine.restore(*saved)
    outcome = Outcome(engine, messages + feed(engine, between(38, 70)) + engine.flush())
    assert told(outcome) == told(run(stream())) and not outcome.stats["gaps"]


@pytest.mark.parametrize("name", ["power", "level"])
def test_workers_go_on_from_a_releases_checkpoint_as_one_process_does(pooled, name):
    case, (state, arrays, _) = RELEASE.checkpoints[name], load_checkpoint(RELEASE, name)
    alone, stream = new_engine(RELEASE, case), case.stream
    alone.restore(state, arrays)
    ours = pooled(settings=alone.settings, graph=alone.graph, saved=(state, arrays))
    items = list(stream.packets(stream.cut, stream.cut + 4 * stream.delay))
    found = [
        sorted((it["channel"], it["time"]) for it in whole(each, items).standing("change"))
        for each in (ours, alone)
    ]
    assert found[0] == found[1] != []


def test_horizontals_keep_what_was_learned_when_they_move(pooled):
    names = [f"IV.S{k}..HH{axis}" for k in range(3) for axis in "ZNE"]
    samples = noise(40, len(names))
    samples[1:3, round(32 * RATE) :] *= 30  # Only the first station's horizontals see it.
    items, before = packets(samples, names, length=100), Engine(SEISMIC)
    feed(before, items[: 31 * len(names)])
    outcome = whole(pooled(graph=None, saved=before.snapshot()), items[31 * len(names) :])
    assert outcome.onsets(names[0]) == [pytest.approx(32, abs=0.1)]


def test_a_reload_reaches_the_workers(pooled):
    engine = pooled(graph=None)
    messages = feed(engine, between(0, 38))
    with pytest.raises(InputError, match="cannot run with --workers"):
        engine.reconfigure(replace(SEISMIC, detector="raw"))
    messages += engine.reconfigure(replace(SEISMIC, exclude=[NAMES[4]]))
    outcome = Outcome(engine, messages + feed(engine, between(38, 70)) + engine.flush())
    assert outcome.finds_only_the_front(NAMES[:4]) and not outcome.onsets(NAMES[4])
    assert engine.stats["samples"] == signals().size - 32 * RATE


def test_a_worker_that_cannot_be_started_again_yet_leaves_silent_channels(pooled, monkeypatch):
    monkeypatch.setattr(workers.Workers, "revive", lambda _: None)
    engine, dead = pooled(), workers.Child()
    dead.close()
    messages = feed(engine, between(0, 20))
    engine.workers.children = [engine.workers.children[0], dead]
    outcome = Outcome(engine, messages + feed(engine, between(20, 35)))
    lost = [name for name in NAMES if owner_of(name, 2)]
    assert {it["channel"] for it in outcome.alerts("health") if it["condition"] == "silent"} == {
        *lost
    }
    assert engine.stats["worker_died"] == 15 * len(lost)


def children_of(pid):
    lists = Path(f"/proc/{pid}/task").glob("*/children")
    return [int(child) for each in lists for child in each.read_text().split()]


def samples_saved(state):
    """How many the worker's detector has had of its first channel."""
    snapshot = Checkpoints(state).load()
    name = "workers.0.frontend.samples.detections.main.detector.table.channel"
    return snapshot.arrays[name]["samples"].max(initial=0) if snapshot else 0


def is_running(pid):
    try:
        return "State:\tZ" not in Path(f"/proc/{pid}/status").read_text()
    except OSError:
        return False


@pytest.mark.skipif(not Path("/proc/self/task").exists(), reason="it finds processes in /proc")
def test_a_daemon_starts_a_killed_worker_again_and_takes_its_workers_with_it(tmp_path):
    write_graph(tmp_path / "graph.json", GRAPH)
    flags = "--workers", 1, "--graph", tmp_path / "graph.json"
    with Daemon(tmp_path, *flags, config="[checkpoint]\ninterval_seconds = 0.2") as daemon:
        daemon.feed(between(0, 38))
        wait_until(lambda: samples_saved(daemon.state) > 37.5 * RATE, 120)
        [worker] = children_of(daemon.process.pid)
        os.kill(worker, signal.SIGKILL)
        wait_until(lambda: daemon.metric("netcp_worker_restarts_total") == 1, 120)
        daemon.feed(between(38, 50))
        changes = {it["channel"] for it in daemon.alerts() if it["kind"] == "change"}
        assert changes == {*NAMES}
        assert daemon.metric("netcp_engine_errors_total") == 1 and "worker 0 ended" in daemon.log
        [worker] = children_of(daemon.process.pid)
        daemon.kill()
        wait_until(lambda: not is_running(worker), 20)


@pytest.mark.parametrize(
    ("flags", "refusal"),
    [
        ({"engine": {"preset": "raw"}}, "raw detector finds no picks, so it cannot run with"),
        ({"forward": "tcp://127.0.0.1:1"}, "a forwarder cannot have workers"),
    ],
)
def test_what_cannot_work_is_refused_before_the_start(tmp_path, flags, refusal):
    with pytest.raises(InputError, match=refusal):
        Service(load_config(flags={"workers": 2, "state": tmp_path, **flags}, environment={}))
