"""The `process` preset on the simulated Tennessee Eastman plant, beside PCA with T² and SPE.

A fault begins at row 160, and is found by an alarm in the next 100 rows. Alarms before it, and all
those of the clean run, are false. PCA is fitted to the clean run, which therefore flatters it.
"""

import argparse
import logging
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks.monitors import pca_alarms
from benchmarks.recordings import data_folder
from benchmarks.tables import alerts_on, raised_at, read_table

ONSET, ALLOWED, ROW_SECONDS = 160, 100, 180


def netcp_rows(path: Path, kind: str) -> np.ndarray:
    return (raised_at(alerts_on(path), kind) - read_table(path).times[0]) / ROW_SECONDS


def pca_rows(path: Path, risk: float) -> np.ndarray:
    calm = read_table(path.with_name("clean.csv.gz")).matrix()
    return pca_alarms(calm, read_table(path).matrix(), risk) + 1.0  # when the row is over


def judge(paths: Sequence[Path], detector: Callable[[Path], np.ndarray]) -> str:
    delays, faults, false, calm_rows = [], 0, 0, 0
    for path in paths:
        rows, is_clean = detector(path), path.name.startswith("clean")
        onset = len(read_table(path).times) - 1 if is_clean else ONSET
        false, calm_rows = false + (rows < onset).sum(), calm_rows + onset
        faults += not is_clean
        if not is_clean and len(timely := rows[(rows >= onset) & (rows <= onset + ALLOWED)]):
            delays.append(timely.min() - onset)
    a_day = false / (calm_rows * ROW_SECONDS / 86_400)
    return f"{len(delays):4} of {faults}{np.median(delays):14.1f}{a_day:13.2f}"


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="the clean run and two faults")
    paths = sorted((data_folder() / "tep").glob("*.csv.gz"))
    paths = paths[:3] if parser.parse_args(argv).quick else paths
    logging.disable(logging.WARNING)
    detectors = {f"NetCP, {kind}": partial(netcp_rows, kind=kind) for kind in ("change", "event")}
    detectors |= {f"PCA, risk {risk:g}": partial(pca_rows, risk=risk) for risk in (1e-2, 1e-4)}
    print(f"{'':20}{'found':>10}{'rows after':>14}{'false a day':>13}")
    for label, detector in detectors.items():
        print(f"{label:20}{judge(paths, detector)}")


if __name__ == "__main__":
    main()
