"""`exceedance` alerts on three rivers beside the best single rule, and their cost on quiet data.

A flood is the gauge passing its threshold. An alarm is an alert of 0.5 or more while the gauge is
under it, timed at the reading that raised it. It is true if a flood follows within a day, and the
flood is warned if that is two hours or more. Floods, or alarms, within a day of the last are one.
The rule is one threshold on a gauge, on the river's rise or on six hours' rain, whichever did best
on the history.
"""

import argparse
import logging
import time
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from benchmarks.recordings import data_folder
from benchmarks.tables import Table, read_table
from netcp_core.peaks import regression
from netcp_core.peaks.learning import Series, learn_model
from netcp_stream import Engine, EngineSettings, GraphFile, Packet, Threshold
from netcp_stream.channels.thresholds import read_thresholds
from netcp_stream.message import parse_time
from replay_tools import FitSettings, detect, fit_recordings, open_recording

HOUR, DAY = 3600, 86_400
RIVERS = ("cance", "han", "wangsuk")


def tally(times: np.ndarray, is_over: np.ndarray, is_raised: np.ndarray) -> np.ndarray:
    """Floods warned, floods, true alarms and alarms."""

    def beginnings(flags: np.ndarray) -> np.ndarray:
        places = np.flatnonzero(flags)
        return places[np.diff(times[places], prepend=-np.inf) > DAY]

    floods, alarms = beginnings(is_over), beginnings(is_over | is_raised)
    leads = np.subtract.outer(times[floods], times[alarms[~is_over[alarms]]])
    true = (leads > 0) & (leads <= DAY)
    warned = (true & (leads >= 2 * HOUR)).any(axis=1)
    return np.array([warned.sum(), len(floods), true.any(axis=0).sum(), leads.shape[1]])


def shares(counts: np.ndarray) -> tuple[float, float, float]:
    """Warned, true, and their harmonic mean."""
    warned, true = counts[::2] / np.maximum(counts[1::2], 1)
    return warned, true, 2 * warned * true / max(warned + true, 1e-9)


def signs(table: Table, gauge: str, high: float) -> dict[str, np.ndarray]:
    found = {name: np.nan_to_num(values, nan=-9e9) for name, values in table.columns.items()}
    for name in [name for name in found if "rain" in name]:
        found[name] = np.convolve(np.maximum(found[name], 0), np.ones(6))[: len(table.times)]
    step = np.diff(found[gauge], prepend=found[gauge][0])
    return found | {"rise": found[gauge] + 3 * np.minimum(step, high)}


def best_rule(past: Table, later: Table, gauge: str, high: float) -> np.ndarray:
    """Which of the later readings raise it."""
    is_over, merits = past.columns[gauge] >= high, {}
    for name, values in signs(past, gauge, high).items():
        for bar in np.quantile(values, 1 - np.logspace(-3.3, -1, 30)):
            merits[name, bar] = shares(tally(past.times, is_over, values >= bar))[2]
    name, bar = max(merits, key=merits.__getitem__)
    return signs(later, gauge, high)[name] >= bar


def river(folder: Path, graph: GraphFile) -> np.ndarray:
    """The tallies of NetCP and of the rule."""
    ((gauge, high, _),) = thresholds = read_thresholds(folder / "thresholds.csv")
    settings = EngineSettings(thresholds=thresholds, probabilities=False)
    messages = detect(open_recording([folder / "test.csv.gz"], quiet=True), settings, graph)
    alerts = [it.body for it in messages if it.levels[:2] == ("alerts", "exceedance")]
    issued = [it["issued"] for it in alerts if it["status"] == "open" and it["probability"] >= 0.5]
    past, later = read_table(folder / "train.csv.gz"), read_table(folder / "test.csv.gz")
    ours = np.zeros(len(later.times), bool)
    ours[np.searchsorted(later.times, [parse_time(it) / 1e9 for it in issued]) - 1] = True
    is_over, rule = later.columns[gauge] >= high, best_rule(past, later, gauge, high)
    return np.array([tally(later.times, is_over, raised) for raised in (ours, rule)])


def report(name: str, floods: int, ours: Sequence[float], rule: Sequence[float]) -> None:
    figures = "warned {:.2f}, true {:.2f}"
    print(f"{name:8} {floods:3} floods: {figures.format(*ours)}; the rule {figures.format(*rule)}")


def cost(graph: GraphFile, channels: int, ticks: int) -> None:
    """Noisy tags, each with a model of eight leaders, and thresholds 10 sigma away on both sides.

    An engine with the thresholds and one without take turns at the same packets.
    """
    random, tick_ns = np.random.default_rng(0), graph.preset.tick_ns
    names, count = tuple(f"tag{k}" for k in range(channels)), regression.TUNING.most_inputs
    past = {it: Series(tick_ns * np.arange(5000), random.normal(size=5000)) for it in names[:count]}
    model = learn_model(names[0], names[1:count], [], past, tick_ns, 1)
    inputs = [tuple(np.roll(names, -k)[:count].tolist()) for k in range(channels)]
    graph = replace(graph, peaks={own[0]: model._replace(inputs=own) for own in inputs})
    rate, samples = 1 / graph.preset.tick, random.normal(size=(ticks, channels, 1))
    tables = [], [Threshold("*", 10, -10)]
    engines = [Engine(EngineSettings(thresholds=it, probabilities=False), graph) for it in tables]
    seconds = np.zeros((ticks, 2))
    for tick in range(ticks):
        packet = Packet(names, tick * tick_ns, rate, samples[tick])
        for k in (0, 1) if tick % 2 else (1, 0):
            began = time.thread_time()
            engines[k].feed(packet)
            seconds[tick, k] = time.thread_time() - began
    without, given = np.median(seconds[ticks // 3 :], axis=0)
    print(
        f"{channels:5} quiet channels, {count} inputs each: {1e6 * without / channels:.1f} us a "
        f"reading, and {given / without - 1:+.1%} with thresholds on all"
    )


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="fits of 300 sweeps and not 180 s")
    is_quick = parser.parse_args(argv).quick
    logging.disable(logging.WARNING)
    effort, graphs, rows = {"sweeps": 300, "chains": 1} if is_quick else {"budget": 180}, {}, []
    for name in RIVERS:
        folder = data_folder() / name
        settings = FitSettings(thresholds=read_thresholds(folder / "thresholds.csv"), **effort)
        history = open_recording([folder / "train.csv.gz"], quiet=True)
        graphs[name] = fit_recordings([history], settings).graph
        ours, rule = river(folder, graphs[name])
        rows.append((ours[1], shares(ours), shares(rule)))
        report(name, *rows[-1])
    floods, *figures = map(np.array, zip(*rows, strict=True))
    report("pooled", floods.sum(), *(np.average(each, 0, floods) for each in figures))
    for channels, ticks in (10, 1500), (1000, 600):
        cost(graphs["han"], channels, ticks)


if __name__ == "__main__":
    main()
