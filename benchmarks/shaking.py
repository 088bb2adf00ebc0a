"""Magnitudes and warnings of shaking on accelerograms, from positions and gains alone.

A station is warned by an `exceedance` of 0.5 or more that still stands a second before it passes
its threshold. Those that pass it within 5 s of the first are not counted. The rival warns every
station within 100 km of one that has passed. Last comes the cost of thresholds on quiet data.
"""

import argparse
import csv
import logging
import math
import time
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from benchmarks.recordings import data_folder
from netcp_stream import Engine, EngineSettings, Packet, Threshold
from netcp_stream.channels.gains import Gain
from netcp_stream.channels.sites import locate
from netcp_stream.channels.stations import Positions, read_stations
from netcp_stream.message import parse_time
from replay_tools import detect, open_recording
from replay_tools.scoring.network import final


@dataclass
class Warnings:
    leads: list[float] = field(default_factory=list)  # seconds, at each station that counts
    came_true: list[bool] = field(default_factory=list)

    def add(self, warned: float, passed: float, first: float) -> None:
        if warned < passed:
            self.came_true.append(passed < math.inf)
        if first + 5 < passed < math.inf:
            self.leads.append(passed - warned)

    def __str__(self) -> str:
        timely = [lead for lead in self.leads if lead >= 1]
        return (
            f"{len(timely) / len(self.leads):.2f} of {len(self.leads)} stations warned, by a "
            f"median of {np.median(timely):.1f} s; {np.mean(self.came_true):.2f} of "
            f"{len(self.came_true)} warnings true"
        )


def seconds(text: str) -> float:
    return parse_time(text) / 1e9 if text else math.inf


def rows(path: Path) -> list[dict]:
    return list(csv.DictReader(path.read_text().splitlines()))


def alerts_of(folder: Path, quake: dict) -> list[dict]:
    positions = read_stations(folder / f"{quake['file'].split('.')[0]}.stations.csv")
    thresholds = [Threshold("*", float(quake["threshold"]))]
    settings = EngineSettings(positions=positions, thresholds=thresholds, probabilities=False)
    recording = open_recording(folder / quake["file"], quiet=True)
    return [message.body for message in detect(recording, settings) if message.is_alert]


def warned_at(alerts: list[dict], station: str, passed: float) -> float:
    own = [a for a in alerts if a["kind"] == "exceedance" and a["channel"].startswith(station)]
    status = {a["id"]: a["status"] for a in own if seconds(a["issued"]) <= passed - 1 < math.inf}
    likely = (a for a in own if a["probability"] >= 0.5 and status.get(a["id"], "open") == "open")
    return min((seconds(a["issued"]) for a in likely), default=math.inf)


def judge(folder: Path, quake: dict, alerts: list[dict], ours: Warnings, rival: Warnings) -> float:
    """Prints the earthquake's line, and returns the error of its magnitude."""
    name, origin = quake["file"].split(".")[0], seconds(quake["origin"])
    passed = {row["name"]: seconds(row["passed"]) for row in rows(folder / f"{name}.peaks.csv")}
    places = locate(passed, read_stations(folder / f"{name}.stations.csv"))
    for station, place in places.items():
        near = (at for other, at in passed.items() if math.dist(place, places[other]) <= 100)
        rival.add(min(near), passed[station], min(passed.values()))
        ours.add(warned_at(alerts, station, passed[station]), passed[station], min(passed.values()))
    events = [
        event
        for event in final(alerts, "event")
        if 0 <= seconds(event["time"]) - origin <= float(quake["alone_s"])
    ]
    event = max(events, key=lambda each: each.get("magnitude", 0))
    told = {
        round(seconds(each["issued"]) - origin, 1): each.get("magnitude", 0)
        for each in alerts
        if each["id"] == event["id"]
    }
    early = sum(a["kind"] == "exceedance" and seconds(a["issued"]) < origin for a in alerts)
    print(
        f"{name}, M{quake['magnitude']}: {len(events)} event, {early} exceedances before it; "
        + ", ".join(f"M{size:.1f} at {after} s" for after, size in told.items())
        + f" (±{event.get('magnitude_error')})"
    )
    return abs(event.get("magnitude", 0) - float(quake["magnitude"]))


def cost(channels: int, length: int) -> None:
    """The runs take turns, a second at a time, so that a busy machine slows all alike."""
    names = [f"XX.S{k}..HNZ" for k in range(channels)]
    placed = Positions({name: (10.0 * (k % 32), 10.0 * (k // 32)) for k, name in enumerate(names)})
    placed.gains = dict.fromkeys(names, Gain(2e5, "m/s2"))
    plain = EngineSettings("seismic", probabilities=False)
    settings = [plain, replace(plain, positions=placed)]
    settings += [replace(each, thresholds=[Threshold("*", 1e3)]) for each in settings]
    engines, spent, rng = list(map(Engine, settings)), np.zeros(4), np.random.default_rng(0)
    for second in range(length):
        packets = [
            (Packet((name,), (4 * second + k) * 250_000_000, 100.0, samples), None)
            for k in range(4)
            for name, samples in zip(names, rng.normal(0, 50, (channels, 1, 25)), strict=True)
        ]
        for k in rng.permutation(4):
            began = time.thread_time()
            engines[k].feed_many(packets)
            spent[k] += (time.thread_time() - began) * (second >= 10)
    alone, with_gains = spent[2:] / spent[:2] - 1
    print(f"thresholds on {channels} quiet channels cost {alone:.1%}; with gains, {with_gains:.1%}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="two earthquakes, and less noise")
    options = parser.parse_args()
    logging.disable(logging.WARNING)
    folder, ours, rival = data_folder() / "shaking", Warnings(), Warnings()
    quakes = rows(folder / "catalogue.csv")[: 2 if options.quick else None]
    errors = [judge(folder, quake, alerts_of(folder, quake), ours, rival) for quake in quakes]
    print(f"median error of magnitude: {np.median(errors):.2f}\nNetCP: {ours}\nrival: {rival}")
    cost(10, 60 if options.quick else 300)
    cost(500, 15 if options.quick else 40)


if __name__ == "__main__":
    main()
