"""`netcp simulate`, `fit` and `compare`, as a user runs them."""

import json
import signal
import subprocess
import sys

import numpy as np
import pytest

from netcp_core.errors import InputError
from netcp_stream.graph.file import read_graph
from tests.support.commands import netcp


@pytest.fixture(scope="module")
def chain(tmp_path_factory):
    path = tmp_path_factory.mktemp("simulated") / "chain.csv"
    netcp("simulate", "S1", "--length", 1200, "-o", path)
    return path


def true_edges(path):
    truth = json.loads(path.with_suffix(".truth.json").read_text())
    return {(edge["leader"], edge["follower"]) for edge in truth["edges"]}


def test_a_fit_finds_the_simulated_edges_and_exports_them(chain, tmp_path):
    networkx, xarray = pytest.importorskip("networkx"), pytest.importorskip("xarray")
    graph, graphml, chains = (tmp_path / name for name in ("g.json", "g.graphml", "g.nc"))
    exports = "-o", graph, "--graphml", graphml, "--arviz", chains
    said = netcp("fit", chain, "--preset", "raw", "--chains", 2, "--sweeps", 400, *exports)
    assert read_graph(graph).likely_edges() == true_edges(chain)
    assert said.split()[:3] == ["leader", "follower", "probability"]
    assert "400 sweeps" in said
    assert true_edges(chain) <= set(networkx.read_graphml(graphml).edges)
    with xarray.open_datatree(chains) as tree:
        assert tree.posterior.edge.sel(pair="s1 -> s2").mean() > 0.9


def test_the_true_changes_are_where_the_simulated_mean_moves(tmp_path):
    netcp("simulate", "prior", "--size", 6, "--likelihood", "mean", "-o", tmp_path / "y.csv")
    table = np.genfromtxt(tmp_path / "y.csv", delimiter=",", names=True)
    truth = json.loads((tmp_path / "y.truth.json").read_text())
    assert table.dtype.names == ("time_s", *truth["channels"])
    jumps = {name: np.flatnonzero(abs(np.diff(table[name])) > 4) + 1 for name in truth["channels"]}
    assert sum(map(len, jumps.values())) > 6
    assert all(set(jumps[name]) <= set(ticks) for name, ticks in truth["changes"].items())


def test_compare_finds_lead_and_lag_unless_the_edges_are_forbidden(chain):
    brief = "compare", chain, "--preset", "raw", "--runs", 8, "--steps", 150
    assert "Strong evidence of lead-lag structure" in netcp(*brief)
    found = json.loads(netcp(*brief, "--json", "--channels", "s[14]", "--forbid", "s1:s4"))
    assert found["verdict"].startswith("No ")
    # With one candidate edge, whose prior is 0.1, no data can favour Yao by more than this.
    factor = found["priors"]["Yao"]["log_bayes_factor"]
    assert factor["value"] < -np.log(0.9) + 3 * factor["error"]
    with pytest.raises(InputError, match="no pair of channels"):
        netcp(*brief, "--channels", "s1")


def test_ctrl_c_writes_what_was_sampled(chain, tmp_path):
    graph = tmp_path / "graph.json"
    command = "fit", chain, "--preset", "raw", "--sweeps", "100000000", "-o", graph
    with subprocess.Popen(
        [sys.executable, "-m", "netcp_cli", *command],
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as child:
        try:
            next(line for line in child.stderr if "sampling" in line)
            child.send_signal(signal.SIGINT)
            said, logged = child.communicate(timeout=300)
        finally:
            child.kill()
    assert (child.returncode, "Interrupted after" in said) == (0, True), logged
    assert read_graph(graph).diagnostics.stopped == "interrupted"


def test_exceedances_are_scored_and_exported_with_no_picks(tmp_path):
    level = np.r_[np.arange(300) / 250, [0] * 200, [2] * 3, [0] * 60]  # a creep, and a jump
    np.savetxt(record := tmp_path / "tank.csv", level, header="level", comments="")
    (limits := tmp_path / "limits.csv").write_text("channel,high\nlevel,1\n")
    given = record, "--rate", 1, "--preset", "process", "--thresholds", limits
    found = json.loads(netcp("score", *given, "--json"))
    assert [found[key] for key in ("passed", "warned", "alarms", "true")] == [2, 1, 1, 1]
    saved, table = tmp_path / "saved.jsonl", tmp_path / "alerts.csv"
    outputs = "--csv", table, "--report", tmp_path / "a.html", "--mne", tmp_path / "a.txt"
    saved.write_text(netcp("detect", *given, "--json", *outputs))
    assert "level: thresholds were passed 2 times, 1 of them" in netcp("score", "--alerts", saved)
    assert "1.0,True,2.0,2.0,2.0,late" in table.read_text()
