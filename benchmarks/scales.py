"""The shortest and the slowest changes, and a day of noise, beside ObsPy's recursive STA/LTA.

An icequake is found by an event, as last revised, within 2.5 s after its catalogued origin. The
trigger is tuned on this very recording: the most found with at most a tenth unmatched.
"""

import argparse
import csv
import itertools
import logging
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from benchmarks.events import alerts_on
from benchmarks.recordings import data_folder
from netcp_stream.message import parse_time
from replay_tools import open_recording

GREAT_EARTHQUAKE = "openeew/2020_6_23.jsonl.gz"
NOISE_SAMPLES, STRONG = 1000, 10  # Shaking is strong at this many times the first samples' noise.


def matched(events_ns: Sequence[int], data: Path) -> tuple[float, float]:
    """The share of the icequakes that are found, and of the events that match none."""
    with (data / "rutford/catalogue.csv").open(newline="") as file:
        origins_ns = [parse_time(row["origin"]) for row in csv.DictReader(file)]
    lags = np.subtract.outer(np.array(events_ns, np.int64), origins_ns) / 1e9
    near = (lags >= 0) & (lags <= 2.5)
    return near.any(axis=0).mean(), 1 - near.any(axis=1).sum() / max(len(lags), 1)


def icequake_events(data: Path) -> list[int]:
    last = {a["id"]: a for a in alerts_on(data / "rutford/rutford.mseed") if a["kind"] == "event"}
    return [parse_time(event["time"]) for event in last.values() if not event.get("retracted")]


def triggers(data: Path) -> Iterator[tuple[str, list[int]]]:
    import obspy
    from obspy.signal.trigger import coincidence_trigger

    stream = obspy.read(data / "rutford/rutford.mseed").detrend("demean")
    stream.filter("highpass", freq=20)
    for short, long in ((0.02, 1), (0.05, 2), (0.05, 5)):
        ratios = stream.copy().trigger("recstalta", sta=short, lta=long)
        for on, needed in itertools.product((8, 10, 12, 15, 18, 22), (3, 4)):
            events = coincidence_trigger(None, on, 1.0, ratios, needed, trigger_off_extension=0.5)
            setting = f"{short} s / {long} s, on at {on}, {needed} stations"
            yield setting, [event["time"].ns for event in events]


def swell_delays(data: Path) -> dict[str, tuple[float, float | None]]:
    """By vertical that shook strongly: its peak over its noise, and its first change's delay."""
    changes = [a for a in alerts_on(data / GREAT_EARTHQUAKE) if a["kind"] == "change"]
    traces = sorted(open_recording(data / GREAT_EARTHQUAKE).traces(), key=lambda t: t.start_ns)
    delays = {}
    for name in sorted({name for t in traces for name in t.channels if name.endswith(".x")}):
        own = [trace for trace in traces if name in trace.channels]
        samples = np.concatenate([t.samples[t.channels.index(name)] for t in own])
        times = np.concatenate(
            [t.start_ns / 1e9 + np.arange(t.samples.shape[1]) / t.rate for t in own]
        )
        size = np.abs(samples - np.median(samples)) / samples[:NOISE_SAMPLES].std()
        if size.max() > STRONG:
            passed = times[np.argmax(size > STRONG)]
            raised = (
                parse_time(a["issued"]) / 1e9 - passed for a in changes if a["channel"] == name
            )
            delays[name] = size.max(), min((each for each in raised if each > -30), default=None)
    return delays


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="without the day of noise")
    quick, data = parser.parse_args(argv).quick, data_folder()
    logging.disable(logging.WARNING)
    print(
        "rutford: NetCP finds {:.2f}, with {:.2f} unmatched".format(
            *matched(icequake_events(data), data)
        )
    )
    scores = [(*matched(events, data), setting) for setting, events in triggers(data)]
    best = max(score for score in scores if score[1] <= 0.1)
    print("  the best of {} triggers {:.2f}, with {:.2f}: {}".format(len(scores), *best))
    print("openeew, M7.4: peak over noise, and seconds from passing ten times to a change")
    for name, (peak, delay) in swell_delays(data).items():
        print(f"  {name}{peak:7.0f}  {'none' if delay is None else f'{delay:+.1f}'}", flush=True)
    if not quick:
        alerts = alerts_on(next((data / "noise").glob("*.mseed")))
        print(
            "noise: changes in a day:",
            sum(a["kind"] == "change" and not a["revision"] for a in alerts),
        )


if __name__ == "__main__":
    main()
