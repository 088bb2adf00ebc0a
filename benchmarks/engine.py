"""The live engine's speed on one core, beside the release's and other online detectors'.

NetCP samples its posterior in ticks of 40 ms, and the others work on every sample. They have no
graph and raise no alerts. All times are CPU time.
"""

import argparse
import json
import time
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from benchmarks import workloads
from benchmarks.release import ROOT, VERSION, measure, release_folder
from replay_tools.synthetic import wave_network

Signal = NDArray[np.float64]


def fast_bocpd(signal: Signal) -> None:
    import fast_bocpd as fb

    fb.BOCPD(fb.GaussianNIG(0.0, 1.0, 1.0, 1.0), fb.ConstantHazard(2500)).batch_update(signal)


def changepoint(signal: Signal) -> None:
    import changepoint as cp

    detector = cp.Bocpd(cp.NormalGamma(), 2500.0)
    for value in signal.tolist():
        detector.step(value)


def changepoint_online(signal: Signal) -> None:
    import changepoint_online as co

    detector = co.Focus(co.Gaussian())
    for value in signal.tolist():
        detector.update(value)
        detector.statistic()


def sta_lta(signal: Signal) -> None:
    from obspy.signal.trigger import recursive_sta_lta

    recursive_sta_lta(signal, 10, 500)


OTHERS: dict[str, Callable[[Signal], None]] = {
    "fast-bocpd, whole array": fast_bocpd,
    "changepoint (Bocpd)": changepoint,
    "changepoint-online (Focus)": changepoint_online,
    "ObsPy recursive STA/LTA, whole array": sta_lta,
}


def speed_of(detector: Callable[[Signal], None], signal: Signal) -> float | None:
    try:
        detector(signal[:1000])
    except ImportError:
        return None
    began, calls = time.thread_time(), 0
    while time.thread_time() - began < 0.2:
        detector(signal)
        calls += 1
    return calls * len(signal) / (time.thread_time() - began)


def both(work: Callable[..., Any], *arguments: object) -> list[Any]:
    """What today's code makes of a workload, and then the release, if it can be had."""
    trees = filter(None, [ROOT, release_folder()])
    words = work.__name__, *map(json.dumps, arguments)
    return [measure(tree, workloads.__file__, *words) for tree in trees]


def heading(title: str) -> None:
    print(f"\n{title:62}{'today':>12}{VERSION:>12}{'ratio':>8}")


def show(name: str, form: str, figures: Sequence[float]) -> None:
    ratio = f"{figures[0] / figures[1]:8.2f}" if len(figures) > 1 and figures[1] else ""
    print(f"  {name:60}" + "".join(f"{figure:>12{form}}" for figure in figures) + ratio, flush=True)


def compare(seconds: float) -> None:
    heading("Samples a second: 64 channels at 100 Hz, in 0.25 s packets")
    batched, singly = (both(workloads.waves, 64, seconds, 0.25, batch) for batch in (64, 1))
    show("NetCP, 64 packets a call", ",.0f", [run["speed"] for run in batched])
    show("NetCP, a packet a call", ",.0f", [run["speed"] for run in singly])
    signal = np.concatenate([block.samples[0] for block in wave_network(1, 30, first=8).blocks()])
    signal = (signal - signal.mean()) / signal[:500].std()
    for name, detector in OTHERS.items():
        speed = speed_of(detector, signal)
        show(name if speed else f"{name}: not installed", ",.0f", [speed] if speed else [])
    heading("Milliseconds from a lone packet to its change alert")
    for name, rank in (("median", 50), ("99th percentile", 99)):
        show(name, ".2f", [1000 * np.percentile(run["to_alert"], rank) for run in singly])


def flood(channels: int) -> None:
    heading(f"{channels:,} channels at 100 Hz, in 1 s packets, and an event on all")
    runs = both(workloads.flood, channels)
    show("share of a core before it", ".1%", [np.median(run["rounds"][5:10]) for run in runs])
    show("seconds that the busiest second takes", ".2f", [max(run["rounds"][5:]) for run in runs])
    show("changes", ",", [run["alerts"].get("change", 0) for run in runs])


def readings(sizes: Sequence[int], seconds: int) -> None:
    heading("Single readings a second under `process` (aim: 120,000)")
    for channels in sizes:
        runs = both(workloads.readings, channels, seconds)
        show(f"{channels:,} channels", ",.0f", [run["speed"] for run in runs])


def decoding(channels: int) -> None:
    heading("Microseconds to decode")
    runs = both(workloads.decoding, channels, 100)
    show("a packet of 100 samples", ".1f", [run["packet"] for run in runs])
    show("a JSON reading", ".1f", [run["reading"] for run in runs])


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="fewer channels, for less time")
    quick = parser.parse_args(argv).quick
    readings((100,) if quick else (100, 1000), 200 if quick else 600)
    compare(30 if quick else 90)
    flood(200 if quick else 2000)
    decoding(50 if quick else 200)


if __name__ == "__main__":
    main()
