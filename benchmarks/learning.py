"""Does a daemon with no graph and no settings learn one from what it is sent?

Each recording is replayed as fast as the daemon takes it, and nobody asks for a refit. Once a graph
is in use and no refit is due, the rest of the recording shows whether it warns.
"""

import argparse
import shutil
import time
from collections import Counter
from pathlib import Path
from tempfile import TemporaryDirectory

from benchmarks.processes import run_netcp
from benchmarks.recordings import data_folder
from netcp_stream import read_graph
from netcp_stream.refresh.schedule import LEAST_PAUSE
from tests.support.daemon import Daemon

PATIENCE = 3600  # seconds


def replay(daemon: Daemon, *source: object) -> None:
    run_netcp("replay", *source, "--to", daemon.ingest, "--speed", "max")


def settle(daemon: Daemon) -> None:
    """Wait until the daemon has been idle for longer than its pause between refits."""
    began = busy_at = time.monotonic()
    while time.monotonic() - busy_at < LEAST_PAUSE + 10 and time.monotonic() - began < PATIENCE:
        if daemon.metric("netcp_refit_running") or daemon.metric("netcp_queue_packets"):
            busy_at = time.monotonic()
        time.sleep(2)


def teach(daemon: Daemon, *source: object) -> None:
    replay(daemon, *source)
    settle(daemon)
    refits = (each for each in daemon.samples() if each.name == "netcp_refits_total" and each.value)
    print("refits:", {each.labels["outcome"]: int(each.value) for each in refits})
    if (path := daemon.state / "graph.json").exists():
        graph = read_graph(path)
        assert graph.verdict
        print(f"{len(graph.likely_edges())} edges from {graph.verdict.cascades} cascades.")
        print(graph.verdict.summary)


def examine(daemon: Daemon, *source: object) -> None:
    since = int(daemon.alerts()[-1]["seq"])
    replay(daemon, *source)
    while daemon.metric("netcp_queue_packets"):
        time.sleep(1)
    time.sleep(3)
    last = {each["id"]: each for each in daemon.alerts(since) if each["kind"] == "warning"}
    print("live warnings:", dict(Counter(each.get("outcome", "open") for each in last.values())))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=["bardarbunga", "italy"])
    parser.add_argument("--quick", action="store_true", help="an hour of italy, and short refits")
    parser.add_argument("--budget", type=float, help="seconds for a refit, in place of the default")
    parser.add_argument("--keep", type=Path, help="a folder to copy the learned graphs to")
    options, data = parser.parse_args(), data_folder()
    swarm = sorted((data / "bardarbunga").glob("*.mseed"))
    train, test = (("--onsets", data / f"italy/{part}.csv.gz") for part in ("train", "test"))
    lessons = {
        "bardarbunga": ((*swarm, "--end", 360), (*swarm, "--start", 360)),
        "italy": ((*train, *("--end", 3600) * options.quick), (*test, "--end", 600)),
    }
    budget = options.budget or (60 if options.quick else None)
    for name in options.names:
        print(f"\n{name}")
        config = f"[refresh]\nbudget = {budget}" if budget else ""
        with TemporaryDirectory() as folder, Daemon(folder, config=config) as daemon:
            teach(daemon, *lessons[name][0])
            if options.keep:
                shutil.copy(daemon.state / "graph.json", options.keep / f"{name}.json")
            examine(daemon, *lessons[name][1])


if __name__ == "__main__":
    main()
