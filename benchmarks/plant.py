"""The `process` preset on the SKAB pump recordings, beside PCA and ruptures.

The score is SKAB's own for change-points, in its standard profile. It leaves out each run's first
400 rows. The first alarm in the minute after a labelled change-point earns from 1 down to 0.445
as it comes later, and an alarm in no such minute costs 0.055.
"""

import argparse
import logging
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks.monitors import pca_alarms, ruptures_changes
from benchmarks.recordings import data_folder
from benchmarks.tables import alerts_on, raised_at, read_table
from netcp_stream.message import parse_time

LABELS = ("anomaly", "changepoint")
TRAINING = 400  # rows
EARLY, LATE, TOGETHER = 10.0, 60.0, 30.0  # seconds
FALSE_COST = 0.055

Detector = Callable[[Path], np.ndarray]  # gives times, in seconds


def netcp_alarms(path: Path) -> np.ndarray:
    return raised_at(alerts_on(path, LABELS))


def alert_times(path: Path) -> np.ndarray:
    """The onsets of NetCP's changes, as first published."""
    changes = (a for a in alerts_on(path, LABELS) if a["kind"] == "change" and not a["revision"])
    return np.array([parse_time(change["time"]) / 1e9 for change in changes])


def rival_times(path: Path, rival: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
    table = read_table(path, ";")
    return table.times[rival(table.matrix(LABELS))]


def score(paths: Iterable[Path], detector: Detector) -> float:
    """100 is every change-point at once with no false alarm, and 0 is silence."""
    earned, labelled = 0.0, 0
    for path in paths:
        table = read_table(path, ";")
        times, marks = table.times[TRAINING:], table.columns["changepoint"][TRAINING:] > 0
        alarms = detector(path)
        alarms = np.unique(np.ceil(alarms[alarms >= times[0]]))
        ends = times[marks] + LATE
        starts = np.maximum(times[marks], np.r_[-np.inf, ends[:-1]])
        places = (alarms[:, None] - starts) / (ends - starts)
        inside = (places >= 0) & (places <= 1)
        firsts = np.where(inside, places, np.inf).min(axis=0, initial=np.inf)[inside.any(axis=0)]
        lateness = (1 + np.tanh(np.pi * (firsts - 0.5)) / np.tanh(np.pi / 2)) / 2
        earned += (1 - 0.555 * lateness).sum() - FALSE_COST * (~inside.any(axis=1)).sum()
        labelled += len(ends)
    return 100 * earned / labelled


def judge(paths: Iterable[Path], detector: Detector) -> tuple[int, int, int, float]:
    """Change-points found, of how many; false detections, in how many hours.

    The labels are of the whole rig, so onsets within 30 s are one detection. It finds a
    change-point from 10 s before it to 60 s after.
    """
    found = labelled = false = hours = 0
    for path in paths:
        table = read_table(path, ";")
        truth = table.times[table.columns.get("changepoint", np.zeros(len(table.times))) > 0]
        detections: list[float] = []
        for time in np.sort(detector(path)):
            if not detections or time - detections[-1] > TOGETHER:
                detections.append(time)
        after = np.subtract.outer(detections, truth)
        hits = (after >= -EARLY) & (after <= LATE)
        found, labelled = found + hits.any(axis=0).sum(), labelled + len(truth)
        false += len(detections) - hits.any(axis=1).sum()
        hours += np.ptp(table.times) / 3600
    return found, labelled, false, hours


def _rivals() -> dict[str, Detector]:
    rivals: dict[str, Callable[[np.ndarray], np.ndarray]] = {}
    for risk in (1e-2, 1e-4):
        rivals[f"PCA, risk {risk:g}"] = lambda rows, r=risk: pca_alarms(rows[:TRAINING], rows, r)
    for kernel, penalty in [("rbf", 5), ("rbf", 30), ("linear", 300)]:
        label = f"ruptures, {kernel}, penalty {penalty}"
        rivals[label] = partial(ruptures_changes, kernel=kernel, penalty=penalty)
    return {label: partial(rival_times, rival=rival) for label, rival in rivals.items()}


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="NetCP alone")
    quick, folder = parser.parse_args(argv).quick, data_folder() / "skab"
    logging.disable(logging.WARNING)
    runs = sorted(folder.glob("*/*.csv"))
    detectors: dict[str, tuple[Detector, Detector]] = {"NetCP": (netcp_alarms, alert_times)}
    detectors |= {} if quick else {label: (rival, rival) for label, rival in _rivals().items()}
    print(f"{'':32}{'score':>6}{'found':>10}{'false an hour':>15}{'on the clean run':>18}")
    for label, (alarms, onsets) in detectors.items():
        found, labelled, false, hours = judge(runs, onsets)
        *_, clean, clean_hours = judge([folder / "anomaly-free.csv"], onsets)
        rates = f"{false / hours:15.1f}{clean / clean_hours:18.1f}"
        print(f"{label:32}{score(runs, alarms):6.1f}{found:4} of {labelled}{rates}")


if __name__ == "__main__":
    main()
