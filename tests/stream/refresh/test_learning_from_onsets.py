"""A real daemon that is sent a table, and its real refits from the onset archive."""

import json
import signal
from itertools import pairwise

import pytest

from netcp_stream import subscribe
from netcp_stream.graph.file import read_graph
from replay_tools import open_onsets
from replay_tools.synthetic import wave_network
from tests.support.cascades import HOUR, cascades, write_onsets
from tests.support.commands import netcp
from tests.support.daemon import Daemon, wait_until
from tests.support.scripted import take

NAMES = "abcd"
ON_DEMAND = "[refresh]\nevery = 0\npoll = 0.1\n"


def send(daemon, path, count):
    before = daemon.metric("netcp_onsets_total")
    netcp("replay", "--onsets", path, "--to", daemon.ingest, "--speed", "max")
    last = open_onsets(path).end_ns / 1e9
    wait_until(lambda: daemon.metric("netcp_network_time_seconds") == pytest.approx(last, abs=1e-3))
    assert daemon.metric("netcp_onsets_total") == before + count


def refit(daemon, outcome):
    before = daemon.metric("netcp_refits_total")
    daemon.process.send_signal(signal.SIGUSR1)
    wait_until(lambda: daemon.metric("netcp_refits_total") > before, timeout=300)
    assert daemon.metric("netcp_refits_total", outcome=outcome), daemon.log


def test_a_daemon_learns_from_rare_onsets_across_a_kill_and_keeps_its_graph(tmp_path):
    week = cascades(NAMES, 28, every=6 * HOUR)
    first, rest = (
        write_onsets(tmp_path / "1.csv", week[:24]),
        write_onsets(tmp_path / "2.csv", week[24:]),
    )
    with Daemon(tmp_path, config=ON_DEMAND + "[record]\nflush = 0.1") as daemon:
        send(daemon, first, 24)
        offline = netcp("detect", "--onsets", first, "--json").splitlines()
        live = [
            {key: alert[key] for key in alert.keys() - {"journal"}} for alert in daemon.alerts()
        ]
        assert len(live) >= 30
        *same, closing = map(json.loads, offline)  # Only a recording's end closes the last event.
        assert live == same and closing["status"] == "closed"

        wait_until(lambda: daemon.metric("netcp_archive_onsets") == 24)
        daemon.kill()
        daemon.start()
        send(daemon, rest, 88)
        refit(daemon, "success")
        assert daemon.metric("netcp_refit_cascades") == 28
        assert daemon.metric("netcp_trial_right_ratio", graph="in_use") == 1

        with subscribe(daemon.publish, "graph/main") as graphs:
            assert take(graphs, 1)[0]["verdict"]["outcome"] == "success"
            refit(daemon, "too_few")
            while not (graph := take(graphs, 1)[0])["refit"] or graph["refit"] == graph["verdict"]:
                pass
        assert "Of 28 cascades, 0 came after" in graph["refit"]["summary"]
        assert json.loads(daemon.get("/page/state"))["verdict"] == graph["refit"]["summary"]
    assert read_graph(daemon.state / "graph.json").likely_edges() == set(pairwise(NAMES))
    assert "Traceback" not in daemon.log


def test_a_daemon_with_a_record_and_no_archive_fills_one_from_it(tmp_path):
    network = wave_network(3, 100, 50, follow=1, amplitude=(30, 40))
    with Daemon(tmp_path, config=ON_DEMAND) as daemon:
        daemon.feed(list(network.packets(1)))
        daemon.stop()
        live = open_onsets(daemon.state / "onsets.sqlite").times()
        for path in daemon.state.glob("onsets.sqlite*"):
            path.unlink()
        daemon.start()
        wait_until(lambda: daemon.metric("netcp_archive_onsets"), timeout=120)
    netcp("onsets", daemon.state / "onsets.sqlite", "-o", tmp_path / "export.csv")
    filled = open_onsets(tmp_path / "export.csv").times()
    assert sum(map(len, live.values())) >= network.arrivals.size >= 9
    assert {name: list(times) for name, times in filled.items()} == {
        name: list(times) for name, times in live.items()
    }
