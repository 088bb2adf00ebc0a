"""`netcp fit` on simulated archives, from miniSEED on disk until the chains agree.

Each row is a fresh process with default settings and `--stations`. The AUC is over the candidate
edges only: counting the pairs that distance rules out would flatter it.
"""

import argparse
import tempfile
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from scipy.stats import mannwhitneyu

from benchmarks.processes import Cost, run_netcp
from netcp_stream.graph.file import GraphFile, read_graph
from replay_tools.fitting import FitSettings
from replay_tools.fitting.candidates import candidate_edges
from replay_tools.synthetic import WaveNetwork, wave_network

# Channels, minutes, and seconds between the fronts on each line of eight stations.
Case = tuple[int, float, float]
FULL: list[Case] = [
    *((32, minutes, 120) for minutes in (60, 180, 600)),
    *((channels, 10, 25) for channels in (125, 250, 500)),
]
QUICK: list[Case] = [(8, 10, 60), (8, 30, 60), (40, 5, 25)]


def run_fit(network: WaveNetwork, folder: Path, budget: float) -> tuple[GraphFile, Cost]:
    recording, graph = network.write(folder / "archive.mseed"), folder / "graph.json"
    stations = network.write_stations(folder / "stations.csv")
    cost = run_netcp("fit", recording, "-o", graph, "--stations", stations, "--budget", str(budget))
    return read_graph(graph), cost


def edge_auc(network: WaveNetwork, graph: GraphFile) -> float:
    index = {name: k for k, name in enumerate(network.names)}
    probability = np.zeros(network.adjacency.shape)
    for edge in graph.edges:
        probability[index[edge.leader], index[edge.follower]] = edge.probability
    settings = FitSettings(positions=network.positions)
    allowed, _ = candidate_edges(network.names, network.positions, settings)
    true, false = probability[network.adjacency], probability[allowed & ~network.adjacency]
    return float(mannwhitneyu(true, false).statistic / (true.size * false.size))


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true")
    parser.add_argument(
        "--case", nargs=3, type=int, action="append", metavar=("CHANNELS", "MINUTES", "INTERVAL")
    )
    parser.add_argument("--budget", type=float, default=600, help="seconds of sampling")
    arguments = parser.parse_args(argv)
    print(
        "channels  minutes  onsets  seconds  CPU s  s/channel-hour     MB  sweeps  stopped"
        "    AUC  edges found  false"
    )
    with tempfile.TemporaryDirectory() as folder:
        run_fit(wave_network(2, 40), Path(folder), arguments.budget)  # compiles
        for channels, minutes, interval in arguments.case or (QUICK if arguments.quick else FULL):
            network = wave_network(channels, 60 * minutes, interval=interval)
            graph, cost = run_fit(network, Path(folder), arguments.budget)
            likely, true, ended = graph.likely_edges(), set(network.edges), graph.diagnostics
            assert ended is not None
            print(
                f"{channels:8}{minutes:9}{np.isfinite(network.arrivals).sum():8}{cost.seconds:9.1f}"
                f"{cost.cpu_seconds:7.1f}{cost.seconds / (channels * minutes / 60):16.2f}"
                f"{cost.megabytes:7.0f}{ended.sweeps:8}{ended.stopped:>9}"
                f"{edge_auc(network, graph):7.3f}{len(likely & true):6} of {len(true):<4}"
                f"{len(likely - true):6}",
                flush=True,
            )


if __name__ == "__main__":
    main()
