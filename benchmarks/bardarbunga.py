"""Does a learned graph forecast a real swarm? Fitted on the first half, and run on the second.

The forecast of each channel in each `probabilities` message is scored against whether a `change`
alert on that channel has its onset within the horizon.
"""

import argparse
import csv
import logging
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from benchmarks.forecasts import Published, brier, run
from benchmarks.recordings import data_folder
from netcp_stream.graph.file import GraphFile
from netcp_stream.message import parse_time
from netcp_stream.presets import Preset
from replay_tools import FitSettings, Recording, fit_recordings, open_recording

TOLERANCE_NS = 250_000_000

KnownOnset = tuple[str, int, float]  # channel, time and signal-to-noise ratio


def p_picks(data: Path) -> dict[str, list[KnownOnset]]:
    """The automatic P picks of each earthquake."""
    picks = defaultdict(list)
    with (data / "bardarbunga/automatic_picks.csv").open(newline="") as file:
        for row in csv.DictReader(file):
            if row["kind"] == "P_auto":
                pick = row["channel"], parse_time(row["time"]), float(row["snr"])
                picks[row["event"]].append(pick)
    return picks


def pick_lags(picks: dict[str, list[KnownOnset]], leader: str, follower: str) -> list[float]:
    """Seconds from the leader's pick to the follower's, in each earthquake that has both."""
    times = [{channel: time for channel, time, _ in each} for each in picks.values()]
    return [(t[follower] - t[leader]) / 1e9 for t in times if leader in t and follower in t]


def agrees(lags: Sequence[float]) -> bool:
    """The leader is picked first in most earthquakes. With no picks, it does not agree."""
    return 2 * sum(lag > 0 for lag in lags) > len(lags)


def fit_first_half(
    recording: Recording, sweeps: int, seed: int = 0, preset: Preset | None = None
) -> GraphFile:
    half = (recording.end_ns - recording.start_ns) / 2e9
    settings = FitSettings(preset=preset, end=f"{half:.3f}", sweeps=sweeps, seed=seed)
    return fit_recordings([recording], settings).graph


def run_second_half(recording: Recording, preset: Preset, graph: GraphFile | None) -> Published:
    middle_ns = (recording.start_ns + recording.end_ns) // 2
    return run(recording.packets(start_ns=middle_ns), preset, graph)


def without_edges(graph: GraphFile, rates: np.ndarray) -> GraphFile:
    """Independent channels that change at these rates a tick."""
    draws = graph.draws
    background = np.stack([np.ones_like(rates), rates], axis=1)[None]
    alone = replace(
        draws,
        present=np.zeros_like(draws.present[:1]),
        parameters=draws.parameters[:1],
        background=background,
    )
    return replace(graph, edges=(), draws=alone, routes=None)


def _edges(graph: GraphFile, picks: dict[str, list[KnownOnset]]) -> None:
    print("leader        follower      probability  delay  P picks' median lag")
    likely, agreeing = [edge for edge in graph.edges if edge.probability > 0.5], 0
    for edge in likely:
        lags = pick_lags(picks, edge.leader, edge.follower)
        agreeing += agrees(lags)
        picked = f"{np.median(lags):+6.2f} s in {len(lags)}" if lags else "  no picks"
        print(
            f"{edge.leader:14}{edge.follower:14}{edge.probability:11.2f}{edge.delay:7.2f}  {picked}"
        )
    print(f"{len(likely)} edges above 0.5, of which {agreeing} agree with the picks' order")
    print(graph.diagnostics.verdict if graph.diagnostics else "")


def _forecasts(runs: dict[str, Published]) -> None:
    print("\nBrier score, against the alerts of    the same run  the run with no graph")
    for name, each in runs.items():
        own, common = (each.forecasts(truth.onsets()) for truth in (each, runs["no graph"]))
        print(f"  {name:36}{brier(*own):12.4f}{brier(*common):23.4f}")


def _warnings(graph_run: Published) -> None:
    warnings = graph_run.last("warning")
    outcomes = [warning["outcome"] for warning in warnings if "outcome" in warning]
    counts = ", ".join(f"{outcomes.count(name)} {name}" for name in sorted(set(outcomes)))
    leads = np.array([warning["lead_time"] for warning in warnings if "lead_time" in warning])
    print(f"\n{len(warnings)} warnings: {counts}")
    if leads.size:
        low, median, high = np.quantile(leads, [0.1, 0.5, 0.9])
        print(
            f"lead time of those confirmed or late: median {median:.2f} s, "
            f"10-90% {low:.2f} to {high:.2f} s; {np.mean(leads > 0):.0%} came before the onset"
        )


def _weak_arrivals(runs: dict[str, Published], picks: dict[str, list[KnownOnset]]) -> None:
    start_ns = runs["no graph"].start_ns + 10 * 10**9
    later = sorted((p for each in picks.values() for p in each if p[1] > start_ns), key=_snr)
    weak, strong = later[: len(later) // 2], later[len(later) // 2 :]
    print(f"\nP picks found within 0.25 s: {len(weak)} weaker  {len(strong)} stronger  all changes")
    for name, each in runs.items():
        onsets = each.onsets()
        found = [
            sum(any(abs(t - time) <= TOLERANCE_NS for t in onsets[c]) for c, time, _ in group)
            for group in (weak, strong)
        ]
        print(f"  {name:30}{found[0]:6}{found[1]:13}{sum(map(len, onsets.values())):13}")


def _snr(pick: KnownOnset) -> float:
    return pick[2]


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true")
    parser.add_argument("--seed", type=int, default=0)
    arguments, data = parser.parse_args(argv), data_folder()
    logging.disable(logging.WARNING)
    recording, picks = (
        open_recording([data / "bardarbunga/bardarbunga_20140824.mseed"]),
        p_picks(data),
    )
    graph = fit_first_half(recording, 500 if arguments.quick else 5000, arguments.seed)
    _edges(graph, picks)

    middle_ns = (recording.start_ns + recording.end_ns) // 2
    before = run(recording.packets(end_ns=middle_ns), graph.preset, None).onsets()
    ticks = (middle_ns - recording.start_ns) / graph.preset.tick_ns
    rates = np.array([(len(before[name]) + 1) / ticks for name in graph.channels])
    graphs = {
        "graph": graph,
        "edges alone": replace(graph, routes=None),
        "no graph": None,
        "rates alone": without_edges(graph, rates),
    }
    runs = {name: run_second_half(recording, graph.preset, each) for name, each in graphs.items()}
    _forecasts(runs)
    _warnings(runs["graph"])
    _weak_arrivals(runs, picks)


if __name__ == "__main__":
    main()
