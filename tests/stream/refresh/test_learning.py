"""A real daemon, its real `netcp fit` child and a real broker, on a simulated network."""

import json
import signal

from netcp_stream import subscribe
from netcp_stream.graph.file import read_graph, write_graph
from netcp_stream.message import parse_time
from replay_tools.synthetic import START_NS, wave_network
from tests.support.broker import Broker
from tests.support.daemon import Daemon, wait_until
from tests.support.graphs import known_graph
from tests.support.scripted import take

LESSON, EXAM = 300, 30  # seconds


class Ground:
    """Four stations in a line, whose data goes on from one stretch to the next."""

    def __init__(self, daemon):
        self._daemon, self._elapsed = daemon, 0

    def shake(self, seconds, reverse=False):
        """Returns the stretch's true edges, and the (leader, channel) that warnings confirmed."""
        start_ns = START_NS + self._elapsed * 10**9
        shape = {"first": 10, "interval": 15, "follow": 1, "start_ns": start_ns}
        network = wave_network(4, seconds, 50, reverse=reverse, **shape)
        self._elapsed += seconds
        self._daemon.feed(list(network.packets(1)))
        warned = {
            (alert["via"], alert["channel"])
            for alert in self._daemon.alerts()
            if alert["kind"] == "warning"
            and alert["status"] == "confirmed"
            and parse_time(alert["issued"]) > start_ns
        }
        return set(network.edges), warned


def pairs(edges):
    return {(edge["leader"], edge["follower"]) for edge in edges}


def next_swap(graphs):
    """The graph message is sent again when channels join, and to each new subscriber."""
    seen = set()
    while True:
        graph = take(graphs, 1, timeout=300)[0]
        if graph["created"] not in seen:
            seen.add(graph["created"])
            yield graph


def test_a_daemon_with_no_graph_learns_it_and_follows_a_reversal(tmp_path):
    config = f"""
        [record]
        keep = {LESSON - 40}
        flush = 0.1
        [refresh]
        every = 0.1
        min_data = {LESSON - 40}
        poll = 0.1
    """
    with (
        Broker(tmp_path) as broker,
        Daemon(tmp_path, config=config, ingest=broker.url, publish=broker.url) as daemon,
        subscribe(broker.url, "graph/main") as graphs,
    ):
        ground, swaps = Ground(daemon), next_swap(graphs)
        forwards, warned = ground.shake(LESSON - 50)
        assert not warned
        ground.shake(50)
        assert pairs(next(swaps)["added"]) == forwards
        assert ground.shake(EXAM)[1] == forwards

        backwards, _ = ground.shake(LESSON, reverse=True)
        edges = set(forwards)
        while edges != backwards:
            swap = next(swaps)
            edges = (edges - pairs(swap["removed"])) | pairs(swap["added"])
        assert ground.shake(EXAM, reverse=True)[1] == backwards
        assert daemon.metric("netcp_refits_total", outcome="success") >= 2
        assert daemon.metric("netcp_graph_edges") == 3
    assert read_graph(daemon.state / "graph.json").likely_edges() == backwards
    assert "Traceback" not in daemon.log


def test_bad_graph_files_and_a_failed_fit_leave_the_old_graph_at_work(tmp_path):
    network, path = wave_network(4), tmp_path / "graph.json"
    write_graph(path, known_graph(network.names, network.edges))
    good = json.loads(path.read_text())
    stations = network.write_stations(tmp_path / "stations.csv")
    flags = ("--graph", path, "--stations", stations)
    bad = [
        ("corrupt", "cut short", json.dumps(good)[:200]),
        ("corrupt", "format version 99", json.dumps(good | {"v": 99})),
        (
            "incompatible",
            "with tick 0.05",
            json.dumps(good | {"preset": good["preset"] | {"tick": 0.05}}),
        ),
    ]
    with Daemon(tmp_path, *flags, config="[refresh]\npoll = 0.05") as daemon:
        ground = Ground(daemon)
        ground.shake(EXAM)
        for count, (_, cause, text) in enumerate(bad, 1):
            path.write_text(text)
            wait_until(lambda: daemon.metric("netcp_graph_reloads_total") == count)  # noqa: B023
            wait_until(lambda: cause in daemon.log)  # noqa: B023
        assert daemon.metric("netcp_graph_reloads_total", outcome="corrupt") == 2
        assert daemon.metric("netcp_graph_reloads_total", outcome="incompatible") == 1
        assert daemon.metric("netcp_graph_reload_successful") == 0

        stations.unlink()  # The fit cannot do without it.
        daemon.process.send_signal(signal.SIGUSR1)
        wait_until(lambda: daemon.metric("netcp_refits_total", outcome="failed"))
        wait_until(lambda: "stations.csv" in daemon.log)
        forwards, warned = ground.shake(EXAM)
        assert warned == forwards

        write_graph(path, known_graph(network.names, [edge[::-1] for edge in forwards]))
        wait_until(lambda: daemon.metric("netcp_graph_reloads_total", outcome="success"))
        backwards, warned = ground.shake(EXAM, reverse=True)
        assert warned == backwards
        assert daemon.metric("netcp_graph_reload_successful") == 1
    assert "Traceback" not in daemon.log
