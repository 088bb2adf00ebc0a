"""The paper's own model, live: its speed beside fast-bocpd, and its agreement with the batch fit.

Packets hold 0.25 s of all channels, and encoding every message is included. fast-bocpd keeps 200
run lengths, takes a whole channel at a time, and has no graph and no alerts. Times are CPU time.
"""

import argparse
import gc
import time
from collections.abc import Iterable, Sequence
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

import netcp_core as nc
from benchmarks.engine import fast_bocpd, speed_of
from benchmarks.recordings import read_columns
from netcp_core.arrays import Floats
from netcp_core.simulation import simulate_changes
from netcp_stream import Engine, EngineSettings, Message, Packet, Sender
from netcp_stream.detectors.registry import with_detector
from netcp_stream.graph.file import GraphFile, write_graph
from netcp_stream.message import parse_time
from netcp_stream.presets import get_preset
from replay_tools.synthetic import START_NS
from tests.support.daemon import Daemon

PACKET_SECONDS = 0.25
TURNS = 5
EEG_CHANNELS, EEG_RATE = 23, 256.0
EEG_NAMES = [f"e{channel}" for channel in range(EEG_CHANNELS)]


def packets_of(y: Floats, names: Sequence[str], rate: float) -> list[Packet]:
    size = round(PACKET_SECONDS * rate)
    return [
        Packet(tuple(names), START_NS + round(first * 1e9 / rate), rate, y[:, first : first + size])
        for first in range(0, y.shape[1], size)
    ]


def run(packets: Sequence[Packet], graph: GraphFile | None) -> tuple[list[Message], float]:
    """The messages, and the samples a second."""
    engine, messages = Engine(EngineSettings("raw"), graph), []
    gc.freeze()  # as the daemon does, or each full collection would walk all of numba
    began = time.thread_time()
    for packet in packets:
        for message in engine.feed(packet):
            message.payload()
            messages.append(message)
    return messages, engine.stats["samples"] / (time.thread_time() - began)


def settled(messages: Iterable[Message], names: Sequence[str], ticks: int) -> Floats:
    """The last probability that was published for each tick."""
    result = np.zeros((len(names), ticks))
    for body in (message.body for message in messages if message.levels == ("probabilities",)):
        for name, entry in body["channels"].items():
            first = round((parse_time(entry["start"]) - START_NS) / 1e9 / body["tick"])
            result[names.index(name), first : first + len(entry["ticks"])] = entry["ticks"]
    return result


def race(
    title: str, packets: Sequence[Packet], graph: GraphFile | None, signal: Floats
) -> list[Message]:
    """They take turns, so that a busy spell of the machine slows both."""
    speeds = []
    for _ in range(TURNS):
        messages, speed = run(packets, graph)
        speeds.append((speed, speed_of(fast_bocpd, signal) or 0.0))
    speed, rival = np.median(speeds, axis=0)
    beside = f"{speed / rival:.2f} times fast-bocpd's {rival:,.0f}" if rival else "no fast-bocpd"
    print(f"{title}: {speed:,.0f} samples a second, {beside}")
    return messages


def parkfield(sweeps: int) -> None:
    names, y = read_columns("parkfield/processed.csv")
    fit = nc.fit(y, nc.AR(), sweeps=sweeps)
    graph = GraphFile.from_draws(names, fit.draws, get_preset("raw", [20.0]))
    title = "Parkfield with its graph (aim: 0.25 times)"
    messages = race(title, packets_of(y, names, 20.0), graph, y[0].copy())
    live = settled(messages, names, y.shape[1])
    correlation = np.corrcoef(live.ravel(), fit.change_probability.ravel())[0, 1]
    print(f"  Its settled probabilities correlate with the batch fit's at {correlation:.3f}")


def noise(seconds: float) -> None:
    y = np.random.default_rng(0).normal(size=(EEG_CHANNELS, round(seconds * EEG_RATE)))
    title = f"{EEG_CHANNELS} channels of noise at {EEG_RATE:g} Hz"
    race(title, packets_of(y, EEG_NAMES, EEG_RATE), None, y[0])


def cascades(seconds: float) -> tuple[Floats, GraphFile]:
    """A tree of channels in microvolts, each of which changes its variance about once a second."""
    rng, followers = np.random.default_rng(0), np.arange(1, EEG_CHANNELS)
    adjacency = np.zeros((EEG_CHANNELS, EEG_CHANNELS), bool)
    adjacency[(followers - 1) // 2, followers] = True
    model = nc.Graph(adjacency, 5.0, 0.1, 1.0, np.where(adjacency.any(axis=0), 0.005, 0.004))
    segment = simulate_changes(model, round(seconds * EEG_RATE), rng).cumsum(axis=1)
    spreads = rng.lognormal(0.0, 0.7, (EEG_CHANNELS, segment.max() + 1))
    y = 400 + 30 * np.take_along_axis(spreads, segment, axis=1) * rng.normal(size=segment.shape)
    preset = with_detector(get_preset("raw", [EEG_RATE]), settings={"standardise": True})
    return y, GraphFile.from_draws(EEG_NAMES, model.draws(), preset)


def daemon(seconds: float) -> None:
    import psutil

    y, graph = cascades(seconds)
    with TemporaryDirectory() as folder:
        write_graph(path := Path(folder) / "graph.json", graph)
        with Daemon(folder, "--graph", path) as served, Sender(served.ingest) as sender:
            process = psutil.Process(served.process.pid)
            used, began = sum(process.cpu_times()[:2]), time.monotonic()
            for number, packet in enumerate(packets_of(y, EEG_NAMES, EEG_RATE), 1):
                time.sleep(max(0.0, began + number * PACKET_SECONDS - time.monotonic()))
                sender.send(packet)
            served.wait_for_samples(y.size)
            late, used = time.monotonic() - began - seconds, sum(process.cpu_times()[:2]) - used
            shed, alerts = served.metric("netcp_sweeps_shed_total"), len(served.alerts())
    print(
        f"A daemon, {EEG_CHANNELS} channels at {EEG_RATE:g} Hz with a graph, for {seconds:g} s: "
        f"{used / seconds:.0%} of a core, {alerts:,} alerts, {shed:.0f} sweeps shed, "
        f"done {late:.2f} s after the last packet"
    )


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true")
    quick = parser.parse_args(argv).quick
    Engine.compile(EngineSettings("raw"))
    parkfield(1000 if quick else 5000)
    noise(10 if quick else 30)
    daemon(15 if quick else 30)


if __name__ == "__main__":
    main()
