"""The `process` preset on series of the Numenta Anomaly Benchmark, in its standard profile.

The first alarm in a labelled window earns from 1 down to a half as it comes later. An alarm outside
costs 0.055, or less just after a window. The first 15% of a series, up to 750 rows, is left out.
"""

import argparse
import json
import logging
from collections.abc import Sequence

import numpy as np

from benchmarks.recordings import data_folder
from benchmarks.tables import alerts_on, raised_at, read_table, seconds

FALSE_COST = 0.055


def earnings(rows: np.ndarray, windows: Sequence[np.ndarray]) -> tuple[float, int, int]:
    """What the alarms at these rows earn, how many windows they find, and how many are false."""
    earned, found, outside, cost = 0.0, 0, np.ones(len(rows), bool), np.ones(len(rows))
    for first, last in windows:
        inside = (rows >= first) & (rows <= last)
        if inside.any():
            left = (last + 1 - rows[inside].min()) / (last + 1 - first)
            earned, found = earned + (1 + np.tanh(2.5 * left) / np.tanh(2.5)) / 2, found + 1
        past = (rows - last) / (last - first)
        cost = np.where(past > 3, 1.0, np.where(past > 0, np.tanh(2.5 * past), cost))
        outside &= ~inside
    return earned - FALSE_COST * cost[outside].sum(), found, outside.sum()


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="three short series")
    parser.add_argument("--kind", choices=("change", "incident"), default="change")
    options, folder = parser.parse_args(argv), data_folder() / "nab"
    logging.disable(logging.WARNING)
    totals, labelled = np.zeros(3), 0
    for name, spans in json.loads((folder / "windows.json").read_text()).items():
        if options.quick and not name.startswith("realAdExchange"):
            continue
        path = folder / f"{name}.gz"
        times = read_table(path).times
        rows = np.unique(times.searchsorted(raised_at(alerts_on(path), options.kind)))
        windows = [times.searchsorted([seconds(each) for each in span]) for span in spans]
        totals += earnings(rows[rows >= min(0.15 * len(times), 750)], windows)
        labelled += len(windows)
    earned, found, false = totals
    print(
        f"score {100 * earned / labelled:.1f}: {found:.0f} of {labelled} found, {false:.0f} false"
    )


if __name__ == "__main__":
    main()
