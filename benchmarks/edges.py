"""Edges where the truth is known, and whether chains agree on real recordings.

Only the edges are sampled, as `netcp fit` samples them, and each row gives their processor time.
"""

import argparse
import csv
import logging
import math
import time
from collections.abc import Sequence
from unittest.mock import patch

from benchmarks.recordings import data_folder
from benchmarks.rivers import along_the_danube
from netcp_core.leaders import fitting
from netcp_stream import Onset
from replay_tools import FitSettings, OnsetTable, ReadOptions, open_onsets, open_recording
from replay_tools.feed import Source
from replay_tools.fitting.budget import Budget
from replay_tools.fitting.edges import compile_edges, sample_edges
from replay_tools.fitting.material import Material, Watcher, prepare
from replay_tools.onsets.reader import open_onsets_by
from replay_tools.synthetic import wave_network

Pairs = set[tuple[str, str]]


def read(sources: Sequence[Source], settings: FitSettings | None = None) -> Material:
    material = prepare(sources, settings or FitSettings(), Watcher())
    compile_edges(material.preset)
    return material


def likely_edges(label: str, material: Material, seed: int = 0) -> Pairs:
    began, names = time.process_time(), material.names
    posterior = sample_edges(material, FitSettings(seed=seed), Budget(), Watcher(), None)
    edges = [edge for edge in posterior.edges(0.5) if edge.probability > 0.5]
    print(
        f"{label:16} seed {seed}: {len(edges):4} edges in {time.process_time() - began:5.1f} s,",
        "agreed" if posterior.diagnostics.agreed else "NOT agreed",
        f"to {posterior.diagnostics.largest_disagreement:.2f}",
        flush=True,
    )
    return {(names[edge.leader], names[edge.follower]) for edge in edges}


def against(found: Pairs, true: Pairs, channels: int) -> None:
    backwards = sum(edge not in true and edge[::-1] in true for edge in found)
    print(
        f"  {len(found & true)} of {len(true)} true, {len(found - true)} false and {backwards}",
        f"of those backwards; F1 {2 * len(found & true) / (len(found) + len(true)):.2f},",
        f"and {2 * len(true) / (channels * (channels - 1) + len(true)):.2f} for naming every pair",
    )


def alarms(name: str) -> None:
    folder = data_folder() / "alarms" / name
    material = read(open_onsets_by(folder / "log.csv.gz", "device", ReadOptions()))
    rows = csv.DictReader((folder / "edges.csv").read_text().splitlines())
    true = {(row["upstream"], row["downstream"]) for row in rows}
    against(likely_edges(f"alarms/{name}", material), true, len(material.names))


def simulated(hours: int) -> None:
    """From the true arrivals, since `benchmarks.fit` has the detector's."""
    network = wave_network(32, 3600 * hours, interval=120)
    onsets = [Onset(name, t) for name, times in network.onsets.items() for t in times.tolist()]
    material = read([OnsetTable.of(onsets)], FitSettings(positions=network.positions))
    against(likely_edges(f"{hours} hours", material), set(network.edges), len(material.names))


def recorded(name: str) -> Material:
    folder = data_folder() / name
    if name == "italy":
        return read([open_onsets(folder / "train.csv.gz")])
    patterns = "*.mseed", "train.csv.gz", "flow.csv.gz"
    files = sorted(file for pattern in patterns for file in folder.glob(pattern))
    return read([open_recording(files, quiet=True)])


def swarm(name: str) -> None:
    material = recorded(name)
    for seed in range(3):
        likely_edges(name, material, seed)


def italy_in_full() -> None:
    """With no limit on the work, so that every follower's chains run until they agree."""
    with patch.object(fitting, "SAMPLER", fitting.SAMPLER._replace(most_work=math.inf)):
        likely_edges("italy, in full", recorded("italy"))


CASES = {
    "alarms": lambda: [alarms(name) for name in ("18", "24")],
    "simulated": lambda: [simulated(hours) for hours in (10, 100)],
    "swarms": lambda: [swarm(name) for name in ("bardarbunga", "alpine-fault")],
    "danube": lambda: along_the_danube("", likely_edges("danube", recorded("danube"))),
    "wangsuk": lambda: likely_edges("wangsuk", recorded("wangsuk")),
    "italy": italy_in_full,
}


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--case", choices=CASES, action="append", help="default: all but italy")
    parser.add_argument("--quick", action="store_true", help="only ten simulated hours")
    options = parser.parse_args(argv)
    logging.disable(logging.WARNING)
    if options.quick:
        simulated(10)
        return
    for name in options.case or [name for name in CASES if name != "italy"]:
        CASES[name]()


if __name__ == "__main__":
    main()
