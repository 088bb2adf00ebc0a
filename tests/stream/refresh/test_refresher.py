"""What becomes of each kind of fit, with a stand-in for the child, and when one is due."""

import asyncio
import os
import signal
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from prometheus_client import CollectorRegistry

from netcp_stream import Engine, Packet
from netcp_stream.graph.file import FitDiagnostics, read_graph, write_graph
from netcp_stream.presets import Preset, get_preset
from netcp_stream.refresh import (
    FitOptions,
    GraphRefresh,
    RecordSettings,
    RefreshSettings,
    refitter,
)
from netcp_stream.refresh.refitter import FitFailed, run_fit
from netcp_stream.refresh.schedule import RefitSchedule
from tests.support.graphs import known_graph

OLD, NEW = known_graph("ab", [("a", "b")]), known_graph("ab", [("b", "a")])
THEIRS = known_graph("ab", [])
UNSURE = FitDiagnostics(agreed=False, stopped="budget", chains=4, sweeps=9, verdict="they differ")


def refit(state, monkeypatch, child):
    """Ask for one refit, which `child(output, arguments)` makes. Gives outcome and engine."""

    async def stand_in(arguments, *_):
        child(Path(arguments[0].removeprefix("--output=")), arguments)

    async def on_graph(graph):
        engine.set_graph(graph)

    def outcomes():
        samples = (sample for family in registry.collect() for sample in family.samples)
        return [s.labels["outcome"] for s in samples if s.name == "netcp_refits_total" and s.value]

    async def run():
        running = asyncio.create_task(refresh.run(on_graph))
        refresh.record(Packet(("a", "b"), 10**18, 100.0, np.zeros((2, 100), np.int32)))
        refresh.request()
        async with asyncio.timeout(120):
            while not outcomes():
                await asyncio.sleep(0.01)
        running.cancel()

    monkeypatch.setattr(refitter, "run_fit", stand_in)
    write_graph(state / "graph.json", OLD)
    registry = CollectorRegistry()
    refresh = GraphRefresh(RecordSettings(), RefreshSettings(), state, None, registry)
    engine = Engine(graph=refresh.load())
    asyncio.run(run())
    return *outcomes(), engine


def fail(*_):
    raise FitFailed("out of memory")


@pytest.mark.parametrize(
    ("expected", "child"),
    [
        ("failed", fail),
        ("corrupt", lambda path, _: None),
        ("corrupt", lambda path, _: path.write_text('{"format": "netcp-graph", "v": 1}')),
        ("unconverged", lambda path, _: write_graph(path, replace(NEW, diagnostics=UNSURE))),
        ("no_gain", lambda path, _: write_graph(path, THEIRS)),
        ("incompatible", lambda path, _: write_graph(path, replace(NEW, preset=get_preset("eeg")))),
    ],
)
def test_a_bad_fit_changes_nothing_and_is_counted(tmp_path, monkeypatch, caplog, expected, child):
    outcome, engine = refit(tmp_path, monkeypatch, child)
    assert outcome == expected
    assert f"the refit is not used ({expected})" in caplog.text
    assert engine.graph.edges == read_graph(tmp_path / "graph.json").edges == OLD.edges


def test_a_good_fit_starts_from_the_old_graph_and_replaces_it(tmp_path, monkeypatch):
    def child(path, arguments):
        assert f"--warm-start={tmp_path / 'graph.json'}" in arguments
        write_graph(path, NEW)

    outcome, engine = refit(tmp_path, monkeypatch, child)
    assert outcome == "success"
    assert engine.graph.edges == read_graph(tmp_path / "graph.json").edges == NEW.edges
    assert read_graph(tmp_path / "refit" / "previous.json").edges == OLD.edges


def test_a_fit_does_not_overwrite_a_file_that_came_while_it_ran(tmp_path, monkeypatch):
    def child(path, _):
        write_graph(tmp_path / "graph.json", THEIRS)
        write_graph(path, NEW)

    assert refit(tmp_path, monkeypatch, child)[0] == "superseded"
    assert read_graph(tmp_path / "graph.json").edges == THEIRS.edges


SWAPPER = """
import os, pathlib, signal, sys
from prometheus_client import CollectorRegistry
from netcp_stream.refresh import GraphRefresh, RecordSettings, RefreshSettings
state, syncs = pathlib.Path(sys.argv[1]), iter(range(1, 9))
os.fsync = lambda _: next(syncs) == int(sys.argv[2]) and os.kill(os.getpid(), signal.SIGKILL)
refresh = GraphRefresh(RecordSettings(), RefreshSettings(), state, None, CollectorRegistry())
refresh._install(state / "refit" / "candidate.json")
"""


@pytest.mark.parametrize(("sync", "survivor"), [(3, OLD), (4, NEW)], ids=["before", "after"])
def test_a_kill_on_either_side_of_the_swap_leaves_a_whole_graph(tmp_path, sync, survivor):
    (tmp_path / "refit").mkdir()
    write_graph(tmp_path / "graph.json", OLD)
    write_graph(tmp_path / "refit" / "candidate.json", NEW)
    killed = subprocess.run([sys.executable, "-c", SWAPPER, tmp_path, str(sync)])
    assert killed.returncode == -signal.SIGKILL
    refresh = GraphRefresh(RecordSettings(), RefreshSettings(), tmp_path, None, CollectorRegistry())
    assert refresh.load().edges == survivor.edges
    assert read_graph(tmp_path / "refit" / "previous.json").edges == OLD.edges


def test_the_child_is_given_the_very_tick_in_use(tmp_path):
    preset = get_preset("raw", [31.25])
    given = dict(argument.split("=") for argument in FitOptions(preset).arguments(tmp_path))
    assert Preset.model_validate_json(Path(given["--preset"]).read_text()) == preset


@pytest.mark.skipif(sys.platform == "win32", reason="needs a named pipe")
def test_a_child_that_hangs_is_ended(tmp_path):
    os.mkfifo(never := tmp_path / "preset.json")
    arguments = [f"--preset={never}", f"--output={tmp_path / 'graph.json'}", str(never)]
    with pytest.raises(FitFailed, match="stopped after"):
        asyncio.run(run_fit(arguments, tmp_path / "log", timeout=0.3))


def test_refits_come_as_the_record_doubles_and_then_on_time():
    schedule, fits = RefitSchedule(every=3600, min_data=300, last_time=0), []
    for now in range(0, 13_000, 10):
        if schedule.is_due(now, kept=now, written=now):
            fits.append(now)
            schedule.note_fit(now, now, now)
    assert fits == [300, 600, 1200, 2400, 4800, 8400, 12_000]
    assert not schedule.is_due(99_000, kept=12_000, written=12_000)  # Nothing new came.
    assert schedule.is_due(12_100, kept=12_100, written=12_100, onsets=20)  # Many onsets came.
    assert not RefitSchedule(every=0, min_data=0, last_time=0).is_due(99_000, 500, 500)


def test_a_first_refit_waits_for_the_end_of_a_fast_replay():
    schedule = RefitSchedule(every=3600, min_data=300, last_time=0)
    kept = {now: 400 * min(now, 100) for now in range(200)}
    assert next(now for now in kept if schedule.is_due(now, kept[now], kept[now])) == 110
