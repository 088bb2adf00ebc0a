"""Does a tenfold larger earthquake, 4 s after another from elsewhere, get an event of its own?

Simulated onsets, with no phase labels, on 16 stations 10 km apart. A tenth of them are missed.
"""

import argparse
import logging

import numpy as np

from netcp_stream import EngineSettings, Onset
from replay_tools import FitSettings, detect, fit_recordings
from replay_tools.onsets.table import OnsetTable
from replay_tools.scoring import KnownOnset
from replay_tools.scoring.network import NetworkScore

SOURCES = np.array([(3, 8, 6), (27, 22, 8), (6, 27, 5), (25, 2, 9)], float)


def quake(start: float, source: int, size: float, stations: dict, rng) -> list[Onset]:
    place, onsets = SOURCES[source] + rng.normal(0, 0.7, 3), []
    for name, position in stations.items():
        distance = np.linalg.norm(place - (*position, 0))
        for speed in (6.0, 3.4):
            time = 1.7e9 + start + distance / speed + rng.normal(0, 0.05)
            onsets += [Onset(name, round(time * 1e9), amplitude=size / distance)] * (
                rng.random() < 0.9
            )
    return onsets


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true")
    pairs, rng = 10 if parser.parse_args().quick else 50, np.random.default_rng(0)
    logging.disable(logging.WARNING)
    stations = {
        f"S{k}": tuple(10 * np.array(divmod(k, 4)) + rng.uniform(-2, 2, 2)) for k in range(16)
    }
    past = [o for k in range(60) for o in quake(70 * k, k % 4, rng.lognormal(1), stations, rng)]
    graph = fit_recordings([OnsetTable.of(past)], FitSettings(preset="seismic", sweeps=100)).graph
    onsets, picks = [], []
    for k in range(pairs):
        first, second = rng.choice(len(SOURCES), 2, replace=False)
        larger = quake(90 * k + 4, second, 10, stations, rng)
        onsets += quake(90 * k, first, 1, stations, rng) + larger
        picks += [KnownOnset(each.channel, each.time_ns, event=str(k)) for each in larger]
    ways = {"a graph": ({}, graph), "positions": (stations, None), "neither": ({}, None)}
    for name, (positions, fitted) in ways.items():
        settings, score = EngineSettings("seismic", positions=positions), NetworkScore()
        messages = detect(OnsetTable.of(onsets), settings, fitted)
        score.add([message.body for message in messages if message.is_alert], picks)
        print(f"With {name}: {sum(score.matched)} of {pairs}, among {score.events} events")


if __name__ == "__main__":
    main()
