"""Writes the newest release's folder. It must run on that release, and never on later code:

    git worktree add ../netcp-0.2.0 2cb6fec
    cp tests/release/*.py ../netcp-0.2.0/tests/release
    cd ../netcp-0.2.0 && python -m tests.release.write

Then copy the folder back. The configs in it are written by hand.
"""

import json
import shutil
import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np

import netcp_stream as ns
from tests.release import session, surface
from tests.release.manual import Manual
from tests.release.releases import RELEASES
from tests.release.streams import CUT_FRONT, PICKS, SEISMIC
from tests.support.commands import netcp
from tests.support.daemon import Daemon, wait_until

RELEASE = RELEASES[-1]
STORED = RELEASE.folder
ROOT = Path(ns.__file__).parents[1]
# Classes that the manual shows as results, and that users never make.
RESULTS = ["netcp_core:Posterior", "replay_tools:OnsetTable", "replay_tools:Recording"]


def write_samples(stream, folder):
    start_ns = stream.packets(0, stream.packet)[0].start_ns
    np.savez(folder / "data.npz", y=stream.samples, rate=stream.rate, names=stream.names)
    return [folder / "data.npz", "--start-time", np.datetime64(start_ns, "ns").astype("M8[s]")]


def write_graph(name, stream, folder):
    if name == "edges":
        graph = ns.read_graph(RELEASE.graph("seismic"))
        ns.write_graph(RELEASE.graph(name), replace(graph, routes=None, positions={}))
        return
    rows = (f"{channel},{6 * k},{k % 2}" for k, channel in enumerate(stream.names))
    (folder / "stations.csv").write_text("\n".join(["name,x,y", *rows]))
    flags = ["--preset", stream.preset, "--chains", 2, "--sweeps", 230, "--burn-in", 200]
    flags += ["--stations", folder / "stations.csv"] if stream is SEISMIC else []
    print(netcp("fit", *write_samples(stream, folder), "-o", RELEASE.graph(name), *flags))


def write_checkpoint(name, engine, packets):
    alerts = session.alerts_of(engine, packets)
    state, arrays = engine.snapshot()
    header = json.dumps({"state": state, "alerts": alerts}, default=lambda array: array.tolist())
    arrays["test header"] = np.frombuffer(header.encode(), np.uint8)
    np.savez_compressed(STORED / "checkpoints" / f"{name}.npz", **arrays)


def write_checkpoints():
    for name, case in RELEASE.checkpoints.items():
        stream = case.stream
        write_checkpoint(name, session.new_engine(RELEASE, case), stream.packets(0, stream.cut))
        if stream.rate >= 100:
            # On waveforms, an engine that started afresh would miss the next change.
            rest = stream.packets(stream.cut, stream.resumed_until)
            changes = session.latest(
                session.alerts_of(session.new_engine(RELEASE, case), rest), "change"
            )
            last = len(stream.names) - 1
            assert not any(stream.is_onset(each, CUT_FRONT, last) for each in changes), name
    engine = ns.Engine()
    write_checkpoint("no-preset", engine, SEISMIC.packets(0, SEISMIC.packet))
    assert engine.preset is None


def write_archive(folder):
    """One archive with both kinds of onset, a detector's and a picker's, and its export."""
    daemon = Daemon(folder, "--preset", "seismic", config=session.CONFIG)
    daemon.state.mkdir()
    archive, picks = daemon.state / "onsets.sqlite", PICKS.packets(0, 200)
    netcp("onsets", *write_samples(SEISMIC, folder), "--preset", "seismic", "-o", archive)
    with daemon, ns.Sender(daemon.ingest) as sender:
        for each in picks:
            sender.send(each)
        count = sum(isinstance(each, ns.Onset) for each in picks)
        wait_until(lambda: len(session.latest(daemon.alerts(), "change")) == count)
    shutil.copy(archive, STORED)
    netcp("onsets", archive, "-o", STORED / "onsets.csv")


def write_state(folder):
    daemon = Daemon(folder, config=session.CONFIG)
    daemon.state.mkdir()
    shutil.copy(RELEASE.graph(RELEASE.daemon.graph), daemon.state / "graph.json")
    with daemon:
        daemon.feed(SEISMIC.packets(0, SEISMIC.cut))
        alerts = daemon.alerts()
    (daemon.state / "journal.reserve").unlink()  # megabytes of padding, which a start makes again
    shutil.copytree(daemon.state, STORED / "state")
    (STORED / "journalled.jsonl").write_text("".join(json.dumps(each) + "\n" for each in alerts))


def python_surface():
    exports = [f"{name}:{it}" for name in surface.PACKAGES for it in surface.find(name).__all__]
    listed = {}
    for path in [*exports, "replay_tools.synthetic:wave_network"]:
        found = surface.find(path)
        listed[path] = None if path in RESULTS else surface.parameters(found)
        if isinstance(found, type):
            listed |= {f"{path}.{name}": each for name, each in surface.members(found).items()}
    return listed


def write_surface(folder):
    seen = session.resume_daemon(RELEASE, folder)
    listed = {
        "python": python_surface(),
        "returned": {name: surface.members(it) for name, it in session.returned_types().items()},
        "commands": surface.commands(hidden=False),
        "routes": seen.routes,
        "topics": surface.topics(seen.messages),
        "metrics": surface.metrics(seen.metrics),
        "schemas": surface.schemas(ROOT / "schemas"),
    }
    (STORED / "surface.json").write_text(one_entry_a_line(Manual(ROOT).cut(listed)))


def one_entry_a_line(listed):
    def section(entries):
        if isinstance(entries, list):
            return json.dumps(entries, indent=1)
        lines = (f" {json.dumps(key)}: {json.dumps(value)}" for key, value in entries.items())
        return "{\n" + ",\n".join(lines) + "\n}"

    return "{\n" + ",\n".join(f'"{name}": {section(it)}' for name, it in listed.items()) + "\n}\n"


def main():
    for name in ("graphs", "checkpoints"):
        (STORED / name).mkdir(parents=True)
    with tempfile.TemporaryDirectory() as scratch:
        for name, stream in RELEASE.graphs.items():
            write_graph(name, stream, Path(scratch))
        write_checkpoints()
        write_archive(Path(scratch))
        write_state(Path(scratch) / "first")
        write_surface(Path(scratch) / "second")


if __name__ == "__main__":
    main()
