"""Using a release's stored files through public names alone. Both the writer and the tests do."""

import json
import shutil
from types import SimpleNamespace

import numpy as np
import zmq
from prometheus_client.parser import text_string_to_metric_families

import netcp_core as nc
import netcp_stream
from replay_tools.synthetic import wave_network
from tests.release.streams import CUT_FRONT, SEISMIC, with_a_dead_sensor
from tests.support.daemon import Daemon, wait_until

TOKEN = "a token"
CONFIG = f"[refresh]\nevery = 0\n[http]\ntoken = '{TOKEN}'"
ROUTES = [
    *(f"GET {path}" for path in ("/", "/healthz", "/readyz", "/metrics", "/alerts?since=0")),
    *("GET /alerts?since=x", "GET /alerts?journal=other", "GET /page/layout", "GET /page/state"),
    "POST /refresh",
]


def new_engine(release, case):
    graph = netcp_stream.read_graph(release.graph(case.graph)) if case.graph else None
    return netcp_stream.Engine(netcp_stream.EngineSettings(**case.settings), graph)


def alerts_of(engine, packets):
    messages = engine.feed_many((packet, None) for packet in packets)
    return [json.loads(message.payload()) for message in messages if message.is_alert]


def latest(alerts, kind):
    """The last revision of each occurrence of a kind, unless it was retracted."""
    by_id = {alert["id"]: alert for alert in alerts if alert["kind"] == kind}
    return [alert for alert in by_id.values() if not alert.get("retracted")]


def resume_daemon(release, folder):
    """Start on a copy of the stored state, go on for two more fronts, and note all that is seen."""
    daemon, seen = Daemon(folder, config=CONFIG), SimpleNamespace(release=release, messages=[])
    shutil.copytree(release.folder / "state", daemon.state)
    middle, end = SEISMIC.resumed_until // 1, SEISMIC.onset(CUT_FRONT + 3, 0) // 1 - 2
    packets = SEISMIC.packets(SEISMIC.cut, end)
    with_a_dead_sensor(packets[round((middle - SEISMIC.cut) / SEISMIC.packet) :])
    with daemon, zmq.Context() as context, context.socket(zmq.SUB) as socket:

        def has_heard(topic):
            while socket.poll(0):
                name, payload = socket.recv_multipart()
                seen.messages.append((name.decode(), json.loads(payload)))
            return any(topic in name for name, _ in seen.messages)

        socket.subscribe(b"")
        socket.connect(daemon.publish)
        wait_until(lambda: has_heard("/status/") and has_heard("/graph/"))
        seen.journal_at_start = daemon.alerts()
        daemon.feed(packets)
        wait_until(lambda: has_heard("/alerts/health/"))
        wait_until(lambda: "netcp_channel_latency_seconds{" in daemon.get("/metrics"))
        seen.journal, seen.state, seen.seconds = daemon.alerts(), daemon.state, end
        seen.metrics = list(text_string_to_metric_families(daemon.get("/metrics")))
        seen.routes = {route: daemon.request(*route.split()[::-1])[0] for route in ROUTES}
    seen.log = daemon.log
    return seen


def returned_types():
    """The classes that public functions hand out, and that no package exports."""
    simulation = nc.simulate_scenario("S1", "ar", length=60)
    posterior = nc.fit(simulation.y, sweeps=10)
    engine = netcp_stream.Engine(netcp_stream.EngineSettings(preset="seismic"))
    alerts_of(engine, SEISMIC.packets(0, 1))
    found = {
        "simulate_scenario()": simulation,
        "Posterior.diagnostics": posterior.diagnostics,
        "fit_rival()": nc.fit_rival(simulation.y, nc.AR(), "Yao", sweeps=10),
        "wave_network()": wave_network(1, 1),
        "Engine.channels()": engine.channels()[0],
    }
    return {name: type(value) for name, value in found.items()}


def load_checkpoint(release, name):
    """What `Engine.snapshot` returned, and the alerts that came before it."""
    with np.load(release.folder / "checkpoints" / f"{name}.npz") as file:
        arrays = dict(file)
    header = json.loads(arrays.pop("test header").tobytes())
    return header["state"], arrays, header["alerts"]
