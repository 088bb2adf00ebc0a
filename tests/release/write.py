"""Writes the files in 0.1.0/. It must run on that release, and so never again on today's code:

    git worktree add ../netcp-0.1.0 d8c56fb
    cd ../netcp-0.1.0 && PYTHONPATH=.:../netcp python -m tests.release.write

The configs there are written by hand.
"""

import json
import shutil
import tempfile
from pathlib import Path

import numpy as np

import netcp_core
from netcp_stream import Engine
from tests.release import session, surface
from tests.release.session import STORED
from tests.release.streams import CUT_CHANNEL, CUT_FRONT, SEISMIC, STREAMS
from tests.support.commands import netcp
from tests.support.daemon import Daemon

# Everything that these export is pinned, with the methods and fields of its classes.
EXPORTING = ["netcp_core", "netcp_stream", "replay_tools"]
# What the manual names beside those, pinned in the same way.
NAMED = [
    "netcp_core.model.segments.base:Segments",
    "netcp_stream.client:Subscription",
    "netcp_stream.transports.base:Link",
    "netcp_stream.transports.base:Output",
    "replay_tools.fitting:Fit",
    "replay_tools.synthetic:wave_network",
]
# Of these, only how they are called: their members are the workings of the daemon and commands.
CALLED = [
    "netcp_core.model.segments.base:density_address",
    "netcp_stream.engine:ChannelStatus",
    "netcp_stream.engine:Engine",
    "netcp_stream.engine:EngineSettings",
]
CALLED_EXPORTS = [
    *("netcp_stream.client", "netcp_stream.daemon", "netcp_stream.wire"),
    *("replay_tools.exports", "replay_tools.fitting", "replay_tools.report"),
    "replay_tools.scoring",
]


def write_graph(stream, folder):
    data, stations = folder / "data.npz", folder / "stations.csv"
    np.savez(data, y=stream.samples, rate=stream.rate, names=stream.names)
    rows = (f"{name},{6 * k},{k % 2}" for k, name in enumerate(stream.names))
    stations.write_text("\n".join(["name,x,y", *rows]))
    flags = ["--preset", stream.preset, "--chains", 2, "--sweeps", 230, "--burn-in", 200]
    flags += ["--stations", stations] if stream is SEISMIC else []
    print(netcp("fit", data, "-o", STORED / "graphs" / f"{stream.preset}.json", *flags))


def write_checkpoint(name, engine, packets):
    alerts = session.alerts_of(engine, packets)
    state, arrays = engine.snapshot()
    header = json.dumps({"state": state, "alerts": alerts}, default=lambda array: array.tolist())
    arrays["test header"] = np.frombuffer(header.encode(), np.uint8)
    np.savez_compressed(STORED / "checkpoints" / f"{name}.npz", **arrays)
    return alerts


def write_checkpoints():
    from netcp_stream.graph_file import read_graph  # where the release has it

    for name, stream in STREAMS.items():
        graph = read_graph(STORED / "graphs" / f"{name}.json")
        if stream is not SEISMIC:  # whose checkpoint is in the state folder
            engine = Engine(graph=graph)
            session.still_open(write_checkpoint(name, engine, stream.packets(0, stream.cut)))
        # The next change proves a restore only if an engine that starts afresh misses it.
        rest = session.alerts_of(
            Engine(graph=graph), stream.packets(stream.cut, stream.resumed_until)
        )
        changes = session.latest(rest, "change")
        assert not any(stream.is_onset(each, CUT_FRONT, CUT_CHANNEL) for each in changes), name
    engine = Engine()
    write_checkpoint("no-preset", engine, SEISMIC.packets(0, SEISMIC.packet))
    assert engine.preset is None


def write_state(folder):
    daemon = Daemon(folder, config=session.CONFIG)
    daemon.state.mkdir()
    shutil.copy(STORED / "graphs" / "seismic.json", daemon.state / "graph.json")
    with daemon:
        daemon.feed(SEISMIC.packets(0, SEISMIC.cut))
        alerts = daemon.alerts()
    session.still_open(alerts)
    shutil.copytree(daemon.state, STORED / "state")
    (STORED / "journalled.jsonl").write_text("".join(json.dumps(each) + "\n" for each in alerts))


def python_surface():
    def exports(modules):
        return [f"{name}:{each}" for name in modules for each in surface.find(name).__all__]

    listed = {}
    for path in exports(EXPORTING) + NAMED + exports(CALLED_EXPORTS) + CALLED:
        found = surface.find(path)
        listed[path] = surface.parameters(found)
        if isinstance(found, type) and path in exports(EXPORTING) + NAMED:
            listed |= {f"{path}.{name}": each for name, each in surface.members(found).items()}
    listed["netcp_stream.client:Subscription"] = None  # Only `subscribe` makes one.
    listed["netcp_core:Posterior"] = listed["replay_tools:Recording"] = None  # And likewise.
    return listed


def write_surface(folder):
    seen = session.resume_daemon(folder)
    listed = {
        "python": python_surface(),
        "returned": {name: surface.members(it) for name, it in session.returned_types().items()},
        "commands": surface.commands(),
        "routes": seen.routes,
        "topics": surface.topics(seen.messages),
        "metrics": surface.metrics(seen.metrics),
        "schemas": surface.schemas(Path(netcp_core.__file__).parents[1] / "schemas"),
    }
    (STORED / "surface.json").write_text(_one_entry_a_line(listed))


def _one_entry_a_line(listed):
    def section(entries):
        if isinstance(entries, list):
            return json.dumps(entries, indent=1)
        lines = (f" {json.dumps(key)}: {json.dumps(value)}" for key, value in entries.items())
        return "{\n" + ",\n".join(lines) + "\n}"

    return "{\n" + ",\n".join(f'"{name}": {section(it)}' for name, it in listed.items()) + "\n}\n"


def main():
    for name in ("graphs", "checkpoints", "state"):
        shutil.rmtree(STORED / name, ignore_errors=True)
    for name in ("graphs", "checkpoints"):
        (STORED / name).mkdir(parents=True)
    with tempfile.TemporaryDirectory() as scratch:
        for stream in STREAMS.values():
            write_graph(stream, Path(scratch))
        write_checkpoints()
        write_state(Path(scratch) / "first")
        write_surface(Path(scratch) / "second")


if __name__ == "__main__":
    main()
