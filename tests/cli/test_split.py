"""One network shared between two real daemons on one broker."""

from itertools import pairwise

from typer.testing import CliRunner

from netcp_cli.main import app
from netcp_stream import Sender, subscribe
from netcp_stream.graph.file import write_graph
from replay_tools.synthetic import wave_network
from tests.support.broker import Broker
from tests.support.daemon import Daemon
from tests.support.graphs import known_graph


def test_two_daemons_cover_the_network_and_their_alerts_stay_apart(tmp_path):
    network = wave_network(6, 35, rate=50, together=True, follow=1, amplitude=(30, 40))
    names, graph = network.names, tmp_path / "graph.json"
    write_graph(graph, known_graph(names, network.edges))
    said = CliRunner().invoke(app, ["split", str(graph), "-o", str(tmp_path)]).output
    assert "Cut 1 of the 5 edges" in said
    assert f"{names[2]}  {names[3]}" in said

    def daemon(source):
        config = (tmp_path / f"{source}.toml").read_text()
        return Daemon(tmp_path / source, config=config, ingest=broker.url, publish=broker.url)

    with (
        Broker(tmp_path) as broker,
        daemon("part-1") as first,
        daemon("part-2") as second,
        subscribe(broker.url) as alerts,
    ):
        alerts.wait_until_live(120)
        with Sender(broker.url, timeout=120) as sender:
            for packet in network.packets(0.25):
                sender.send(packet)
        for each in (first, second):
            each.wait_for_samples(3 * 35 * 50)
        heard = [alerts.receive(120).body for _ in first.alerts() + second.alerts()]

    for source, own in [("part-1", names[:3]), ("part-2", names[3:])]:
        said = [alert for alert in heard if alert["source"] == source]
        assert [alert["seq"] for alert in said] == list(range(1, len(said) + 1))
        assert {alert["channel"] for alert in said if alert["kind"] == "change"} == set(own)
        claims = {(a["leader"], a["channel"]) for a in said if a["kind"] == "lead_lag"}
        assert claims == set(pairwise(own))
    assert len({(alert["id"], alert["revision"]) for alert in heard}) == len(heard)
