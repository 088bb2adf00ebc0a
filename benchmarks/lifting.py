"""Does a learned graph find weak arrivals that a channel alone would miss?

The Alpine Fault's earthquakes are taken turn about as two halves. Each half is run with the graph
that was fitted to the other, and with none, at several sensitivities.
"""

import argparse
import logging
from dataclasses import replace

from benchmarks.recordings import data_folder
from netcp_stream import EngineSettings
from replay_tools import FitSettings, fit_recordings
from replay_tools.scoring import cases, read_picks, score_recordings

SENSITIVITIES = (0.1, 0.3, 1, 3, 10)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="the default sensitivity alone")
    quick, folder = parser.parse_args().quick, data_folder() / "alpine-fault"
    logging.disable(logging.WARNING)
    files = list(cases(read_picks(folder / "picks.csv"), (), folder))
    halves = files[::2], files[1::2]
    settings = FitSettings(preset="seismic", sweeps=1000)
    fitted = [fit_recordings([each for each, _ in half], settings).graph for half in halves[::-1]]
    ways = {
        "no graph": [None, None],
        "edges alone": [replace(graph, routes=None) for graph in fitted],
        "edges and routes": fitted,
    }
    for label, graphs in ways.items():
        for sensitivity in [1] if quick else SENSITIVITIES:
            engine = EngineSettings("seismic", sensitivity=sensitivity, probabilities=False)
            pairs = zip(halves, graphs, strict=True)
            scores = [score_recordings(half, engine, graph).summary() for half, graph in pairs]
            picks, found, false = (
                sum(s[key] for s in scores) for key in ("picks", "found", "false")
            )
            print(f"{label:18} sensitivity {sensitivity:<5}{found} of {picks} found, {false} false")


if __name__ == "__main__":
    main()
