"""Seizures as `event` alerts on scalp EEG, beside line length.

Each Siena file is spliced at 60 s, from a calm minute to a seizure or to another calm minute (a
sham). A seizure is found by an event raised after the splice and dated from 50 s. Any event in a
sham, or in the calm recordings of children, is false.

To leave patients out, each detector's settings are chosen on the other patients and the other
children, and three channels within 20 s stand in for the engine's event.
"""

import argparse
import itertools
import logging
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy.ndimage import minimum_filter1d

from benchmarks.recordings import data_folder
from netcp_stream import Batch, EngineSettings
from netcp_stream.detectors.registry import detector_of, with_detector
from netcp_stream.message import parse_time
from netcp_stream.presets import get_preset
from replay_tools import detect, open_recording

FOLDERS = {"seizure": "siena/seizure", "sham": "siena/sham", "calm": "eeg-calm"}
SPLICE, EARLIEST, WARM_UP = 60.0, 50.0, 20.0  # seconds
MOST_SHAMS, MOST_CALM, LONGEST_DELAY = 2, 1, 40.0

Raised = list[tuple[float, float]]  # onset and time of issue, in seconds from the start


class Case(NamedTuple):
    kind: str
    path: Path
    rate: float
    samples: np.ndarray


def read_cases(data: Path, most: int | None = None) -> Iterator[Case]:
    for kind, folder in FOLDERS.items():
        for path in sorted((data / folder).glob("*.edf.gz"))[:most]:
            traces = open_recording(path, quiet=True).traces()
            yield Case(kind, path, traces[0].rate, np.vstack([t.samples for t in traces]))


def engine_events(path: Path) -> Raised:
    recording = open_recording(path, quiet=True)
    alerts = (m.body for m in detect(recording, EngineSettings(probabilities=False)) if m.is_alert)

    def seconds(text: str) -> float:
        return (parse_time(text) - recording.start_ns) / 1e9

    events = (alert for alert in alerts if alert["kind"] == "event" and not alert["revision"])
    return [(seconds(event["time"]), seconds(event["issued"])) for event in events]


def rhythm_changes(case: Case, rise: float, threshold: float) -> Iterator[tuple[int, float, float]]:
    preset = with_detector(get_preset("eeg"), None, {"rise": rise, "threshold": threshold})
    detector, rows = detector_of(preset).make(), range(len(case.samples))
    for row in rows:
        detector.start(row, "", case.rate)
    length = round(case.rate / 2)
    for first in range(0, case.samples.shape[1], length):
        packets = case.samples[:, first : first + length]
        for found in detector.find(Batch.gather(rows, round(first * 1e9 / case.rate), packets)):  # type: ignore[attr-defined]
            if found.strength >= 1:
                yield found.row, found.time_ns / 1e9, (first + length) / case.rate


def line_changes(case: Case, factor: float, lasting: float) -> Iterator[tuple[int, float, float]]:
    """Each second's line length stays `factor` times the median from 60 s to 10 s before."""
    size, span = round(case.rate), round(lasting)
    moves = np.abs(np.diff(case.samples.astype(float)))
    lengths = moves[:, : moves.shape[1] // size * size].reshape(len(moves), -1, size).sum(axis=2)
    lowest = minimum_filter1d(lengths, span, origin=(span - 1) // 2)
    for second in range(round(WARM_UP), lengths.shape[1]):
        usual = np.median(lengths[:, max(0, second - 60) : second - 10], axis=1)
        for row in np.flatnonzero(lowest[:, second] > factor * usual):
            yield row, second + 1 - span, second + 1


def together(changes: Iterator[tuple[int, float, float]]) -> Raised:
    """Events, at least 30 s apart."""
    latest: dict[int, float] = {}
    events: Raised = []
    for row, onset, issued in changes:
        latest[row] = onset
        near = [time for time in latest.values() if abs(time - onset) < 20]
        if len(near) >= 3 and not (events and issued - events[-1][1] < 30):
            events.append((min(near), issued))
    return events


def judge(runs: Sequence[tuple[Case, Raised]]) -> tuple[list[float], int, int]:
    """The delay of each seizure found, the shams that raised an event, and the calm events."""
    delays = [
        [issued - SPLICE for onset, issued in raised if onset > EARLIEST and issued > SPLICE]
        for case, raised in runs
        if case.kind == "seizure"
    ]
    shams = sum(bool(raised) for case, raised in runs if case.kind == "sham")
    calm = sum(len(raised) for case, raised in runs if case.kind == "calm")
    return [min(some) for some in delays if some], shams, calm


def left_out(
    cases: list[Case], changes: Callable[..., Iterator], grid: Sequence[Sequence[float]]
) -> list[tuple[Case, Raised]]:
    """Each case, under the quickest settings that keep the other folds' false events few."""
    patients = sorted({case.path.name[:4] for case in cases if case.kind != "calm"})
    folds = [
        k % len(patients) if case.kind == "calm" else patients.index(case.path.name[:4])
        for k, case in enumerate(cases)
    ]
    tried = [
        [(case, together(changes(case, *settings))) for case in cases]
        for settings in itertools.product(*grid)
    ]

    def cost(runs: list[tuple[Case, Raised]], fold: int) -> tuple[int, float]:
        delays, shams, calm = judge([run for run, k in zip(runs, folds, strict=True) if k != fold])
        excess = max(0, shams - MOST_SHAMS) + max(0, calm - MOST_CALM)
        return excess, sum(min(delay, LONGEST_DELAY) - LONGEST_DELAY for delay in delays)

    chosen = {fold: min(tried, key=lambda runs: cost(runs, fold)) for fold in set(folds)}
    return [chosen[fold][k] for k, fold in enumerate(folds)]


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a few files of each kind")
    logging.disable(logging.WARNING)
    cases = list(read_cases(data_folder(), 2 if parser.parse_args(argv).quick else None))

    def show(label: str, runs: list[tuple[Case, Raised]]) -> None:
        delays, shams, calm = judge(runs)
        delay = np.median(delays) if delays else np.nan
        print(f"{label:34}{len(delays):6}{delay:9.1f}{shams:7}{calm:13}", flush=True)

    print({kind: sum(case.kind == kind for case in cases) for kind in FOLDERS})
    print(f"{'':34} found  delay s  shams  calm events")
    show("NetCP", [(case, engine_events(case.path)) for case in cases])
    show("NetCP, patients left out", left_out(cases, rhythm_changes, [(3.5, 3.8, 4.1), (4, 6)]))
    grid = [(1.5, 2, 2.5, 3, 4, 6), (2, 4, 6, 8, 12)]
    show("Line length, patients left out", left_out(cases, line_changes, grid))


if __name__ == "__main__":
    main()
