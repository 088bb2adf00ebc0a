"""The amplitudes that warnings give, against the picks', under a graph with no positions."""

import argparse
import logging

import numpy as np

from benchmarks.recordings import data_folder
from netcp_stream import EngineSettings, read_graph
from replay_tools import FitSettings, detect, fit_recordings, open_onsets
from replay_tools.scoring.amplitudes import sized_warnings

LARGEST = 0.95  # the quantile of an amplitude over its station's usual one


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("name", nargs="?", default="salton")
    parser.add_argument("--graph", help="use this one, and fit none")
    parser.add_argument("--quick", action="store_true", help="20 minutes of each half")
    options = parser.parse_args()
    logging.disable(logging.WARNING)
    folder = data_folder() / options.name
    history, test = (open_onsets(folder / f"{half}.csv.gz") for half in ("train", "test"))
    if options.quick:
        history, test = (it.part(None, it.start_ns + 1200 * 10**9) for it in (history, test))
    settings = FitSettings(budget=10 if options.quick else 180)
    graph = (
        read_graph(options.graph) if options.graph else fit_recordings([history], settings).graph
    )
    messages = detect(test, EngineSettings(probabilities=False), graph)
    usual = {
        name: np.median(history.rows["amplitude"][history.rows["channel"] == k])
        for k, name in enumerate(history.names)
    }
    sized = sized_warnings((each.body for each in messages if each.is_alert), ahead_ns=10**9)
    sized = [each for each in sized if each.channel in usual]
    errors = np.array([each.error for each in sized])
    excess = np.log10([each.came / usual[each.channel] for each in sized])
    largest = excess >= np.quantile(excess, LARGEST)
    print(f"{len(sized):,} warnings came true. Median errors, in factors of ten:")
    for name, misses in (("NetCP", errors), ("the station's median", abs(excess))):
        print(
            f"{name}: {np.median(misses):.2f}, and {np.median(misses[largest]):.2f} on the largest"
        )
    print(f"The 90% intervals covered {np.mean([each.is_covered for each in sized]):.0%}")


if __name__ == "__main__":
    main()
