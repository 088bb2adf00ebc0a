"""Graphs learned on rivers: flood warnings beside a rain rule, and edges beside lagged correlation.

On the Wangsuk, a rise is the lowest gauge 0.2 m over its low of the last 6 hours. An alarm is true
if a rise follows within 12 hours. Rises, or alarms, within a day of the last are one. On the
Danube, an edge between two gauges of one watercourse should point downstream.
"""

import argparse
import csv
import logging
import tempfile
from collections.abc import Collection, Iterable, Sequence
from itertools import combinations
from pathlib import Path

import numpy as np

from benchmarks.recordings import data_folder
from benchmarks.tables import alerts_on, raised_at, read_table
from netcp_stream import write_graph
from replay_tools import FitSettings, fit_recordings, open_recording

HOUR = 3600
RISE, RAIN = 0.2, 10  # metres, and millimetres, in six hours


def fitted(path: Path, budget: float):
    return fit_recordings([open_recording([path], quiet=True)], FitSettings(budget=budget)).graph


def episodes(times: np.ndarray) -> np.ndarray:
    times = np.sort(times)
    return times[np.diff(times, prepend=-np.inf) > 24 * HOUR]


def floods(budget: float) -> None:
    folder = data_folder() / "wangsuk"
    with tempfile.TemporaryDirectory() as scratch:
        graph = Path(scratch) / "graph.json"
        write_graph(graph, fitted(folder / "train.csv.gz", budget))
        alerts = alerts_on(folder / "test.csv.gz", graph=graph)
    times, columns = read_table(folder / "test.csv.gz")
    level, hours = columns["lower"], np.arange(len(times))
    low = np.min([level[np.maximum(hours - back, 0)] for back in range(1, 7)], axis=0)
    rises = episodes(times[level - low > RISE])
    rain = (np.nan_to_num(columns["rain_a"]) + np.nan_to_num(columns["rain_b"])) / 2
    wet = times[np.convolve(rain, np.ones(6))[: len(rain)] >= RAIN]
    warnings = [a for a in alerts if a["kind"] == "warning" and a["channel"] == "lower"]
    standing = [a for a in warnings if a["status"] == "open"]
    alarms = {
        "NetCP": [a["at"] for a in standing if a["probability"] >= 0.5],
        "NetCP, at 0.4": [a["at"] for a in standing if a["probability"] >= 0.4],
        "the rule, at its last reading": wet,
        "the rule, an hour later, as NetCP": wet + HOUR,
    }
    print(f"{len(rises)} rises, {len(raised_at(alerts, 'health'))} health alerts")
    for label, raised in alarms.items():
        lead = np.subtract.outer(rises, episodes(np.array(raised)))
        ahead = (lead > 0) & (lead <= 12 * HOUR)
        true = ahead.any(axis=0).sum() / max(ahead.shape[1], 1)
        print(f"{label:36} warned {ahead.any(axis=1).mean():.2f}, true {true:.2f}")


def lagged_correlation(columns: dict[str, np.ndarray]) -> Iterable[tuple[str, str]]:
    """Of two gauges, the one whose daily change of log flow better foretells the other's leads."""
    changes = {name: np.diff(np.log(flow)) for name, flow in columns.items()}
    for pair in combinations(changes, 2):
        ahead = {
            (a, b): np.corrcoef(changes[a][:-1], changes[b][1:])[0, 1]
            for a, b in (pair, pair[::-1])
        }
        if max(ahead.values()) > 0.3:
            yield max(ahead, key=ahead.__getitem__)


def along_the_danube(label: str, pairs: Collection[tuple[str, str]]) -> None:
    rows = (data_folder() / "danube" / "edges.csv").read_text().splitlines()
    below = dict(list(csv.reader(rows))[1:])

    def flows_to(upper: str, lower: str) -> bool:
        return upper in below and (below[upper] == lower or flows_to(below[upper], lower))

    down, up = sum(flows_to(a, b) for a, b in pairs), sum(flows_to(b, a) for a, b in pairs)
    share = down / max(down + up, 1)
    print(f"{label:36} {len(pairs)} edges: {down} downstream ({share:.2f}), {up} upstream")


def danube(budget: float) -> None:
    path = data_folder() / "danube" / "flow.csv.gz"
    edges = [edge for edge in fitted(path, budget).edges if edge.probability > 0.5]
    along_the_danube("NetCP", [(edge.leader, edge.follower) for edge in edges])
    along_the_danube("lagged correlation", list(lagged_correlation(read_table(path).columns)))


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="fits of 10 s and not 180 s")
    budget = 10 if parser.parse_args(argv).quick else 180
    logging.disable(logging.WARNING)
    floods(budget)
    danube(budget)


if __name__ == "__main__":
    main()
