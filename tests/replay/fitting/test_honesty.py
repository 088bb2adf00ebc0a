"""A fit keeps to its budget, says when it had nothing to fit, and prints delays in their units."""

import itertools
import json
import time
from types import SimpleNamespace

import numpy as np
import pytest
from numba.core.event import trigger_event

import netcp_core as nc
from netcp_core.batch.posterior import responses_of
from netcp_stream.graph.file import GraphEdge
from replay_tools import FitSettings, fit_recordings, open_recording
from replay_tools.fitting import budget, material
from replay_tools.fitting.wording import edge_cells
from replay_tools.synthetic import wave_network
from tests.support.commands import netcp


@pytest.fixture
def slow_reading(monkeypatch):
    """A clock on which each packet takes a second to read."""
    clock = SimpleNamespace(monotonic=itertools.count().__next__)
    monkeypatch.setattr(budget, "time", clock)


@pytest.fixture(scope="module")
def recording(tmp_path_factory):
    path = tmp_path_factory.mktemp("budget") / "network.mseed"
    return open_recording(wave_network(2, 300, rate=50).write(path))


def test_reading_is_charged_to_the_budget(recording, slow_reading, caplog):
    _, left = budget.prepare_within([recording], FitSettings(budget=200), material.Watcher(), False)
    assert 100 < left.budget < 200 - 300 / 5  # A packet holds five seconds.
    assert "--budget" not in caplog.text


def test_compiling_is_not_charged():
    began = time.monotonic()
    with budget.stopwatch() as elapsed:
        with trigger_event("numba:compile"):
            time.sleep(0.1)
        assert elapsed() <= time.monotonic() - began - 0.1


def test_reading_stops_while_there_is_time_to_fit_what_was_read(recording, slow_reading, caplog):
    fit = fit_recordings([recording], FitSettings(budget=50))
    assert fit.seconds == pytest.approx(150, abs=10)
    assert f"only the first {fit.seconds / 300:.0%}" in caplog.text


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
