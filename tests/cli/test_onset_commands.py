"""`--onsets` on the commands, from a table to a graph to warnings."""

import json
from itertools import pairwise

import pytest

from netcp_core.errors import InputError
from netcp_stream.graph.file import read_graph
from netcp_stream.message import parse_time
from tests.support.cascades import START_NS, cascades, write_onsets
from tests.support.commands import netcp

NAMES = "abc"


def detect(*arguments):
    return list(map(json.loads, netcp("detect", "--json", *arguments).splitlines()))


@pytest.mark.parametrize(("lag", "preset"), [(1, "seismic"), (600, "process")])
def test_a_table_gives_a_graph_and_the_graph_gives_warnings(tmp_path, lag, preset):
    table = write_onsets(tmp_path / "log.csv", cascades(NAMES, 12, every=200 * lag, lag=lag))
    graph = tmp_path / "graph.json"
    printed = netcp("fit", "--onsets", table, "-o", graph, "--sweeps", 300)
    assert "6 warnings, of which 100% came true" in printed
    assert read_graph(graph).preset.name == preset
    assert read_graph(graph).likely_edges() == set(pairwise(NAMES))
    alerts = detect("--onsets", table, "--graph", graph)
    assert sum(each.get("status") == "confirmed" for each in alerts) == 24
    assert not [each for each in alerts if each["kind"] == "health"]


def test_a_part_of_some_channels_is_alerted_no_sooner_than_it_was_issued(tmp_path):
    table, start = tmp_path / "log.csv", START_NS // 10**9
    rows = [f"{name},{start + at},{start + at + 3}\n" for at in (0, 50, 99) for name in "ab"]
    table.write_text("channel,time,issued\n" + "".join(rows))
    (change,) = detect("--onsets", table, "--start", 10, "--end", 60, "--exclude", "b")
    assert (change["channel"], parse_time(change["time"])) == ("a", START_NS + 50 * 10**9)
    assert parse_time(change["issued"]) == START_NS + 53 * 10**9


def test_a_refit_that_is_refused_writes_its_verdict_and_no_graph(tmp_path):
    table = write_onsets(tmp_path / "log.csv", cascades(NAMES, 2))
    netcp("fit", "--onsets", table, "-o", tmp_path / "graph.json", "--refit", tmp_path / "verdict")
    assert json.loads((tmp_path / "verdict").read_text())["cascades"] == 2
    assert not (tmp_path / "graph.json").exists()


@pytest.mark.parametrize(
    ("cause", "arguments"),
    [
        ("or a table with --onsets", "detect"),
        ("cannot be used with the raw detector", "detect --onsets log.csv --preset raw"),
        ("cannot be used with the raw detector", "fit --onsets log.csv --preset raw -o g"),
        ("need samples", "fit --onsets log.csv --band 4- -o g"),
        ("leave no onsets", "fit --onsets log.csv --start 9000 -o g"),
        ("would destroy the other", "fit --onsets log.csv -o log.csv"),
        ("absent.csv: No such file", "replay --onsets absent.csv"),
    ],
)
def test_what_cannot_be_done_is_refused_with_the_cause(tmp_path, monkeypatch, cause, arguments):
    monkeypatch.chdir(tmp_path)
    write_onsets(tmp_path / "log.csv", cascades(NAMES, 2))
    with pytest.raises(InputError, match=cause):
        netcp(*arguments.split())
