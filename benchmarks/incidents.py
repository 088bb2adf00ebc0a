"""Incidents on a lathe, on servers, on earthquakes and in simulated ordinary running.

`numenta --kind incident` has single series.
"""

import argparse
import csv
import logging
import tempfile
from collections.abc import Sequence
from pathlib import Path

import numpy as np

import netcp_stream as ns
import replay_tools as rt
from benchmarks.recordings import data_folder
from benchmarks.tables import alerts_on, raised_at, read_table, seconds
from netcp_stream.channels.stations import read_stations

OWN_ALARMS = ("*_A_[0-9]*",)  # The lathe's would give its faults away.
HALF_HOUR = 1800


def rows(path: Path) -> list[dict[str, str]]:
    return list(csv.DictReader(path.read_text().splitlines()))


def fitted(history: Path, graph: Path, budget: float, exclude: tuple[str, ...] = ()) -> Path:
    if not graph.exists():
        recording = rt.open_recording(history, rt.ReadOptions(exclude=exclude), quiet=True)
        ns.write_graph(graph, rt.fit_recordings([recording], rt.FitSettings(budget=budget)).graph)
    return graph


def incidents(alerts: Sequence[dict]) -> list[dict]:
    return [alert for alert in alerts if alert["kind"] == "incident"]


def lathe(graphs: Path, quick: bool) -> str:
    """A fault is found by an incident that is told during it, and was at most a minute old."""
    folder = data_folder() / "lathe"
    graph = fitted(folder / "train.csv.gz", graphs / "lathe.json", 60, OWN_ALARMS)
    marks = []
    for fault in rows(folder / "faults.csv")[:: 10 if quick else 1]:
        path, causes = folder / "faults" / fault["file"], set(fault["causes"].split())
        if causes.isdisjoint(read_table(path).columns):
            continue
        start, end = seconds(fault["start"]), seconds(fault["end"]) + 5
        told = incidents(alerts_on(path, OWN_ALARMS, graph))
        began = {it["id"]: it["at"] for it in told if it["revision"] == 0}
        fresh = (it for it in told if it["status"] == "open" and began[it["id"]] >= start - 60)
        during = [it for it in fresh if start <= it["at"] <= end]
        suspects = [it["suspects"][:3] for it in during if it["id"] == during[0]["id"]] or [[]]
        is_early = any(start - 60 <= at < start for at in began.values())
        marks.append((bool(during), not causes.isdisjoint(suspects[-1]), is_early))
    found, named, early = np.mean(marks, axis=0)
    hours = np.ptp(read_table(folder / "normal.csv.gz").times) / 3600
    false = len(raised_at(alerts_on(folder / "normal.csv.gz", OWN_ALARMS, graph), "incident"))
    return (
        f"{false / hours:.2f} false an hour; of {len(marks)} faults, found {found:.2f}, "
        f"named among three {named:.2f}, early {early:.2f}"
    )


def _marked(raised: Sequence[np.ndarray], spans: Sequence[np.ndarray]) -> tuple[float, int]:
    """The share of spans with an alarm, and the runs of alarms outside them."""
    found, false = [], 0
    for times, (starts, ends) in zip(raised, spans, strict=True):
        inside = (starts <= times[:, None]) & (times[:, None] <= ends)
        found += inside.any(axis=0).tolist()
        false += int((np.diff(np.sort(times[~inside.any(axis=1)]), prepend=0) > HALF_HOUR).sum())
    return float(np.mean(found)), false


def _jumps(folder: Path) -> tuple[np.ndarray, np.ndarray]:
    """The rival: the largest jump from the last hour's median, over that metric's usual largest."""
    past, table = (read_table(folder / f"{name}.csv.gz") for name in ("train", "test"))
    values, count = np.r_[past.matrix(), table.matrix()], len(table.times)
    hours = np.lib.stride_tricks.sliding_window_view(values[:-1], 12, axis=0)
    jumps = np.abs(values[12:] - np.median(hours, axis=2))
    usual = np.maximum(np.quantile(jumps[:-count], 0.999, axis=0), 0.01)
    return table.times, (jumps[-count:] / usual).max(axis=1)


def servers(graphs: Path, quick: bool) -> str:
    """A span is found by an incident raised from 10 minutes before it to 30 after."""
    raised, spans, jumps = [], [], []
    for folder in sorted((data_folder() / "servers").iterdir())[: 1 if quick else None]:
        graph = fitted(folder / "train.csv.gz", graphs / f"server{folder.name}.json", 30)
        raised.append(raised_at(alerts_on(folder / "test.csv.gz", (), graph), "incident"))
        labels = rows(folder / "incidents.csv")
        spans.append(
            np.array(
                [(seconds(it["start"]) - 600, seconds(it["end"]) + HALF_HOUR) for it in labels]
            ).T
        )
        jumps.append(_jumps(folder))
    days = sum(len(times) for times, _ in jumps) / 288
    found, false = _marked(raised, spans)
    bars = np.geomspace(0.3, 5, 80)
    rules = [_marked([times[size > bar] for times, size in jumps], spans) for bar in bars]
    rival = max((it for it, wrong in rules if wrong <= false + 0.02 * days), default=rules[-1][0])
    return f"found {found:.2f} at {false / days:.2f} false a day; a rule on jumps finds {rival:.2f}"


def quakes(graphs: Path, quick: bool) -> str:
    """Accelerograms with thresholds and no graph, and then a swarm's picks with a graph."""
    folder, lines = data_folder() / "shaking", []
    for quake in rows(folder / "catalogue.csv")[: 1 if quick else None]:
        settings = ns.EngineSettings(
            positions=read_stations(folder / f"{quake['file'].split('.')[0]}.stations.csv"),
            thresholds=[ns.Threshold("*", high=float(quake["threshold"]))],
            probabilities=False,
        )
        recording = rt.open_recording(folder / quake["file"], quiet=True)
        alerts = [it.body for it in rt.detect(recording, settings) if it.is_alert]
        told = incidents(alerts)
        likely = (it for it in alerts if it["kind"] == "exceedance" and it["probability"] >= 0.5)
        is_prompt = told[0]["issued"] <= min(it["issued"] for it in likely)
        lines.append(
            f"M{quake['magnitude']}: {len(alerts)} alerts, {len({it['id'] for it in told})} "
            f"incident in {len(told)} messages, {'in time' if is_prompt else 'LATE'}"
        )
    return "\n  ".join([*lines, *([] if quick else _swarm(graphs))])


def _swarm(graphs: Path) -> list[str]:
    folder, graph = data_folder() / "salton", graphs / "salton.json"
    if not graph.exists():
        history = rt.open_onsets(folder / "train.csv.gz")
        ns.write_graph(graph, rt.fit_recordings([history], rt.FitSettings(budget=60)).graph)
    settings = ns.EngineSettings(
        positions=read_stations(folder / "stations.csv"), probabilities=False
    )
    messages = rt.detect(rt.open_onsets(folder / "test.csv.gz"), settings, ns.read_graph(graph))
    told = incidents([it.body for it in messages if it.is_alert])
    last = {it["id"]: it for it in told}
    return [f"salton: {len(last)} incidents in {len(told)} messages"] + [
        f"{it['time'][11:19]} to {it['issued'][11:19]}  {it['summary']}" for it in last.values()
    ]


def simulated_rate(channels: int, hours: float, every: float, seed: int = 0) -> float:
    """Incidents in `every`, after the first quarter of a run with no graph.

    Each channel is noise that is read every 10 s. It has steps and bursts at its own rate, from one
    in ten minutes to one in two hours, with lognormal sizes of about 15 standard deviations.
    """
    random, length, period = np.random.default_rng(seed), round(hours * 360), 10
    rates = period / np.exp(random.uniform(np.log(600), np.log(7200), (channels, 1)))
    moves = (random.random((channels, length)) < rates) * random.lognormal(
        np.log(15), 0.7, (channels, length)
    )
    moves *= random.choice([-1, 1], moves.shape)
    stays = random.random(moves.shape) < 0.5
    samples = random.normal(size=moves.shape) + (moves * stays).cumsum(axis=1) + moves * ~stays
    names = tuple(f"tag{k}" for k in range(channels))
    preset = ns.get_preset("process", [1 / period])
    engine = ns.Engine(ns.EngineSettings(preset, incident_every=every, probabilities=False))
    count = 0
    for k in range(length):
        messages = engine.feed(
            ns.Packet(names, k * period * 10**9, 1 / period, samples[:, k : k + 1])
        )
        told = (it.body for it in messages if it.levels == ("alerts", "incident"))
        count += sum(it["revision"] == 0 and k >= length / 4 for it in told)
    return count * every / (0.75 * hours * 3600)


def simulation(graphs: Path, quick: bool) -> str:
    cases = [(10, 24, 1800)] if quick else [(10, 96, 3600), (1000, 12, 900)]
    return "; ".join(
        f"{channels:,} channels for {hours} h: {simulated_rate(channels, hours, every):.2f} in "
        f"each {every} s"
        for channels, hours, every in cases
    )


STUDIES = {study.__name__: study for study in (lathe, servers, quakes, simulation)}


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=", ".join(STUDIES))
    parser.add_argument("--quick", action="store_true", help="a part of each set")
    parser.add_argument("--graphs", type=Path, help="a folder that keeps the fits between runs")
    options = parser.parse_args(argv)
    if unknown := set(options.names) - STUDIES.keys():
        parser.error(f"there is no study called {', '.join(sorted(unknown))}")
    logging.disable(logging.WARNING)
    with tempfile.TemporaryDirectory() as folder:
        for name in options.names or STUDIES:
            print(f"{name}: {STUDIES[name](options.graphs or Path(folder), options.quick)}")


if __name__ == "__main__":
    main()
