"""A fit keeps to its budget, says when it had nothing to fit, and prints delays in their units."""

import itertools
import json
import os
import time
from types import SimpleNamespace

import numpy as np
import pytest
from numba.core.event import trigger_event

import netcp_core as nc
from netcp_core.batch.posterior import responses_of
from netcp_stream.graph.file import GraphEdge
from replay_tools import FitSettings, OnsetTable, fit_recordings, open_recording
from replay_tools.fitting import budget
from replay_tools.fitting.wording import edge_cells
from replay_tools.report import write_fit_report
from replay_tools.synthetic import wave_network
from tests.support.cascades import cascades
from tests.support.commands import netcp


@pytest.fixture
def slow_clock(monkeypatch):
    """A second passes whenever it is looked at, which is once for each packet that is read."""
    clock = SimpleNamespace(monotonic=itertools.count().__next__)
    monkeypatch.setattr(budget, "time", clock)


@pytest.fixture(scope="module")
def recording(tmp_path_factory):
    path = tmp_path_factory.mktemp("budget") / "network.mseed"
    return open_recording(wave_network(2, 300, rate=50).write(path))


def test_compiling_is_not_charged():
    began = time.monotonic()
    with budget.budget_of(100) as whole:
        with trigger_event("numba:compile"):
            time.sleep(0.1)
        assert whole.clock() <= time.monotonic() - began - 0.1


def test_a_short_budget_reads_the_newest_and_says_so(recording, slow_clock, caplog, tmp_path):
    fit = fit_recordings([recording], FitSettings(budget=70))
    assert 60 < fit.seconds < 200
    assert fit.stretches[-1].span[1] * 0.04 == pytest.approx(recording.end_ns / 1e9, abs=0.1)
    assert fit.graph.diagnostics.unread == pytest.approx(1 - fit.seconds / 300, abs=0.01)
    write_fit_report(tmp_path / "fit.html", fit)
    for text in (caplog.text, fit.graph.verdict.summary, (tmp_path / "fit.html").read_text()):
        assert f"read only {1 - fit.graph.diagnostics.unread:.0%} of the data" in text


def test_a_table_too_long_for_the_budget_is_read_from_its_newest_rows(slow_clock):
    table = OnsetTable.of(cascades("abc", 100))
    fit = fit_recordings([table], FitSettings(budget=300))
    assert 0.3 < fit.graph.diagnostics.unread < 0.8
    assert fit.stretches[-1].picks.rows["time_ns"].max() == table.rows["time_ns"].max()


def test_a_stage_takes_as_many_of_the_newest_as_its_pace_allows():
    now = [0.0]

    def learn(count):
        now[0] += count / 100
        return count

    short, ample = (budget.Budget(lambda: now[0], deadline, "routes") for deadline in (11, 1000))
    assert (short.newest(5000, 100, learn), list(short.cuts)) == (800, ["routes"])
    assert now[0] <= 11
    assert (ample.newest(5000, 100, learn), list(ample.cuts)) == (5000, [])


def test_neither_cores_nor_a_budget_that_suffices_change_the_graph(recording, monkeypatch):
    def fitted(cores, seconds):
        monkeypatch.setattr(os, "cpu_count", lambda: cores)
        graph = fit_recordings([recording], FitSettings(budget=seconds)).graph
        return (
            graph.edges,
            graph.draws.to_dict(),
            graph.routes and graph.routes.to_dict(),
            graph.verdict,
        )

    assert repr(fitted(1, None)) == repr(fitted(5, 1e6))


@pytest.mark.parametrize(("seconds", "said"), [(60, "No onset was found"), (3, "warm-up")])
def test_a_recording_without_onsets_is_told_so(seconds, said, tmp_path):
    path = wave_network(3, seconds, first=1000).write(tmp_path / "quiet.mseed")
    graph, report = tmp_path / "graph.json", tmp_path / "fit.html"
    printed = netcp("fit", path, "-o", graph, "--report", report)
    diagnostics = json.loads(graph.read_text())["diagnostics"]
    assert not diagnostics["agreed"]
    for text in (printed, report.read_text(), diagnostics["verdict"]):
        assert said in text
        assert "chains agree" not in text


@pytest.mark.parametrize(
    ("seconds", "cells"),
    [
        (0.05, ("0.050 s", "0.025 to 0.100 s")),
        (40, ("40 s", "20 to 80 s")),
        (900, ("15 min", "8 to 30 min")),
        (14_340, ("4.0 h", "2.0 to 8.0 h")),
        (3 * 86_400, ("3.0 d", "1.5 to 6.0 d")),
    ],
)
def test_delays_are_printed_in_a_unit_that_suits(seconds, cells):
    delays = {"delay": seconds, "delay_low": seconds / 2, "delay_high": seconds * 2}
    assert edge_cells(GraphEdge(leader="a", follower="b", probability=1, **delays))[-2:] == cells


@pytest.mark.parametrize("impulse", [nc.Geometric(), nc.Delayed(150, 0.6)])
def test_every_edges_delays_at_once_are_those_of_each_alone(impulse):
    rng, ends = np.random.default_rng(0), np.array([[0, 0, 1, 3], [1, 2, 2, 2]])
    present, parameters = rng.random((9, 4)) < [0.9, 0.5, 0.5, 0], rng.uniform(0.1, 0.9, (9, 4, 3))
    parameters[..., 1] *= impulse.max_delay or 1
    draws = nc.GraphDraws(impulse, 4, *ends, present, parameters, np.full((9, 4, 2), 0.1))
    found, lags = responses_of(draws, zip(*ends.tolist(), strict=True)), np.arange(1.0, 200)
    assert len(found) == 3
    for edge, figures in enumerate(found.values()):
        held = present[:, edge]
        cdf = impulse.delay_cdf(parameters[held, edge], draws.shares()[held, edge], lags).mean(0)
        quantiles = [lags[np.argmax(cdf >= share * cdf[-1])] for share in (0.5, 0.05, 0.95)]
        assert figures == pytest.approx((cdf[-1], *quantiles))
