"""`event` alerts on real earthquakes with no graph, beside ObsPy's coincidence trigger.

An earthquake is found by an event timed within 10 s after its origin, and an event more than 2 s
before the origin is false. Ours run at the default settings and are scored as first published. The
trigger is tuned on these very recordings, over a grid, and its best is shown for each number of
false events.
"""

import argparse
import csv
import itertools
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from benchmarks.recordings import data_folder
from netcp_stream.channels.names import station_of
from netcp_stream.engine import EngineSettings
from netcp_stream.message import parse_time
from netcp_stream.presets import default_channels, get_preset
from replay_tools import detect, open_recording

OPENEEW = {
    "2020_6_23.jsonl.gz": "2020-06-23T15:29:03Z",
    "2020_1_29.jsonl.gz": "2020-01-29T23:17:48Z",
}

BANDS = ((2, 10), (5, 15), (5, 30), (10, 40))  # Hz
AVERAGES = ((0.1, 5), (0.2, 5), (0.2, 10), (0.5, 5), (0.5, 10))  # seconds: short and long
THRESHOLDS = (3, 4, 5, 6, 8, 10)
EXTENSIONS = (0, 1)  # seconds for which a station stays triggered
STATIONS = (2, 3, 4, 5)


class Score(NamedTuple):
    found: int
    false: int


def score(times: Iterable[Sequence[float]], within: float = 10.0) -> Score:
    """`times` has, for each recording, its events' seconds after the origin."""
    listed = list(times)
    found = sum(any(0 <= time <= within for time in events) for events in listed)
    return Score(found, sum(time < -2 for events in listed for time in events))


def alerts_on(path: Path, sensitivity: float | None = None) -> list[dict[str, Any]]:
    settings = EngineSettings(sensitivity=sensitivity, probabilities=False)
    return [message.body for message in detect(open_recording([path]), settings)]


def event_times(alerts: Iterable[dict[str, Any]], origin: str, last: bool = False) -> list[float]:
    """Seconds after the origin, of each event as first published or as it stood at the `last`."""
    events = {a["id"]: a for a in alerts if a["kind"] == "event" and (last or not a["revision"])}
    return [_after(origin, a["time"]) for a in events.values() if not a.get("retracted")]


def alpine_origins(data: Path) -> dict[Path, str]:
    with (data / "alpine-fault/events.csv").open(newline="") as file:
        return {data / "alpine-fault" / row["file"]: row["origin"] for row in csv.DictReader(file)}


def trigger_scores(origins: dict[Path, str], quick: bool) -> dict[str, Score]:
    """By setting, in words."""
    times = defaultdict(list)
    for path, origin in origins.items():
        for setting, events in _triggers(path, quick):
            times[setting].append([(event - parse_time(origin)) / 1e9 for event in events])
    return {setting: score(each) for setting, each in times.items()}


def _triggers(path: Path, quick: bool) -> Iterator[tuple[str, list[int]]]:
    import obspy
    from obspy.signal.trigger import coincidence_trigger

    stream = obspy.read(path)
    watched = default_channels(get_preset("seismic"), [trace.id for trace in stream])
    stream.traces = [trace for trace in stream if trace.id in watched]
    for low, high in BANDS[2:3] if quick else BANDS:
        filtered = stream.copy().detrend("demean").filter("bandpass", freqmin=low, freqmax=high)
        for short, long in AVERAGES[:2] if quick else AVERAGES:
            ratios = filtered.copy().trigger("recstalta", sta=short, lta=long)
            for on, extension, needed in itertools.product(THRESHOLDS, EXTENSIONS, STATIONS):
                events = coincidence_trigger(
                    None, on, 1.0, ratios, needed, trigger_off_extension=extension
                )
                setting = (
                    f"{low}-{high} Hz, {short} s / {long} s, on at {on}, "
                    f"held {extension} s, {needed} stations"
                )
                yield setting, [event["time"].ns for event in events]


def _after(origin: str, time: str) -> float:
    return (parse_time(time) - parse_time(origin)) / 1e9


def _alpine(data: Path, quick: bool) -> None:
    origins = dict(itertools.islice(alpine_origins(data).items(), 5 if quick else None))
    print(f"alpine-fault, {len(origins)} earthquakes{'found':>42}  false")
    runs = [(alerts_on(path), origin) for path, origin in origins.items()]
    for label, last in (("as first published", False), ("as last revised", True)):
        ours = score(event_times(alerts, origin, last) for alerts, origin in runs)
        print(f"  {'NetCP, ' + label:<62}{ours.found:6}{ours.false:7}")
    scores = trigger_scores(origins, quick)
    print(f"  ObsPy, the best of {len(scores)} settings:")
    most = -1
    for setting, (found, false) in sorted(scores.items(), key=lambda s: (s[1].false, -s[1].found)):
        if found > most:
            most = found
            print(f"    {setting:<60}{found:6}{false:7}")


def _openeew(data: Path) -> None:
    print("openeew: seconds after the origin")
    for name, origin in OPENEEW.items():
        alerts = alerts_on(data / "openeew" / name)
        events = [alert for alert in alerts if alert["kind"] == "event"]
        last = {event["id"]: event for event in events}
        changed = {
            station_of(alert["channel"])
            for alert in alerts
            if alert["kind"] == "change" and 0 <= _after(origin, alert["time"]) <= 60
        }
        print(f"  {name}: changes on {len(changed)} devices within 60 s, {len(last)} event(s)")
        for first in (event for event in events if not event["revision"]):
            print(
                f"    timed {_after(origin, first['time']):+.1f}, "
                f"issued {_after(origin, first['issued']):+.1f}, "
                f"{last[first['id']]['stations']} devices in the end"
            )


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true")
    quick, data = parser.parse_args(argv).quick, data_folder()
    _alpine(data, quick)
    _openeew(data)


if __name__ == "__main__":
    main()
