"""The amplitudes that warnings give, through the engine."""

from dataclasses import replace

import numpy as np
import pytest

from netcp_stream import Engine, EngineSettings
from netcp_stream.channels.stations import read_stations
from replay_tools import FitSettings, OnsetTable, fit_recordings
from replay_tools.scoring.amplitudes import amplitude_figures, sized_warnings
from tests.support import streams
from tests.support.cascades import cascades
from tests.support.onsets import delayed_graph

NAMES = [f"S{k}" for k in range(5)]
UNITS = dict(zip(NAMES, (1.0, 300.0, 0.002, 7.0, 5e4), strict=True))
EDGES = delayed_graph(NAMES, [(k, k + 1) for k in range(4)])


def sized(sizes, scatter=0.2, seed=0):
    """Cascades of these sizes, on channels that each have their own unit."""
    errors = np.exp(scatter * np.random.default_rng(seed).normal(size=len(sizes) * len(NAMES)))
    return OnsetTable.of(
        replace(onset, amplitude=sizes[k // len(NAMES)] * UNITS[onset.channel] * errors[k])
        for k, onset in enumerate(cascades(NAMES, len(sizes), seed=seed))
    )


def alerts_of(engine, packets):
    return [message.body for item in packets for message in engine.feed(item) if message.is_alert]


def warned(table, graph):
    engine = Engine(EngineSettings(probabilities=False), graph)
    return sized_warnings(alerts_of(engine, table.packets()))


@pytest.fixture(scope="module")
def routed():
    history = sized(np.geomspace(1, 3, 24), seed=1)
    return fit_recordings([history], FitSettings("seismic", sweeps=10, chains=1)).graph


def test_what_small_cascades_taught_holds_for_one_a_thousand_times_larger(routed):
    small, large = (warned(sized([size]), routed) for size in (3, 3000))
    assert len(small) == len(large) >= 3
    assert [it.error for it in large] == pytest.approx([it.error for it in small], abs=0.01)
    assert all(it.is_covered and it.error < 0.2 for it in large)


def test_the_verdict_says_how_good_they_were(routed):
    assert 0 < routed.verdict.worth.amplitude_error < 0.15
    assert "amplitudes were typically within a factor of 1." in routed.verdict.summary


@pytest.mark.parametrize("scatter", [0.05, 1.0])
def test_intervals_come_to_fit_a_scatter_that_the_fit_did_not_see(routed, scatter):
    found = warned(sized(np.ones(120), scatter), routed)[200:]
    assert 0.82 < amplitude_figures(found)["amplitude_coverage"] < 0.98


def test_edges_learn_their_ratios_from_the_first_cascade():
    found = warned(sized([1, 50, 0.1, 2000], scatter=0.02), EDGES)
    assert len(found) == 3 * 4 and all(it.error < 0.05 and it.is_covered for it in found)


@pytest.mark.parametrize("way", ["edges", "routes"])
def test_what_was_learned_survives_a_restart(routed, way):
    graph, packets = EDGES if way == "edges" else routed, list(sized(np.ones(8), 0.6).packets())
    engine, again = (Engine(EngineSettings(probabilities=False), graph) for _ in range(2))
    alerts_of(engine, packets[: (cut := len(packets) // 2)])
    again.restore(*engine.snapshot())
    after = alerts_of(again, packets[cut:])
    assert sized_warnings(after) and after == alerts_of(engine, packets[cut:])


def test_positions_and_gains_give_them_in_real_units_from_the_first_earthquake(tmp_path):
    rows = [f"{name},{6 * k},{2 * (k % 2)},{10**k},m/s" for k, name in enumerate(streams.NAMES)]
    (tmp_path / "stations.csv").write_text("\n".join(["name,x,y,gain,unit", *rows]))
    samples = streams.signals() * 10.0 ** np.arange(5)[:, None]
    positions = read_stations(tmp_path / "stations.csv")
    alerts = streams.run(streams.packets(samples), None, positions=positions).alerts()
    assert {it["unit"] for it in alerts if it["kind"] == "warning"} == {"m/s"}
    assert (found := sized_warnings(alerts)) and all(it.is_covered for it in found)
