"""The live engine's speed on one core, with a graph and events, beside other online detectors.

NetCP samples its posterior in ticks of 40 ms, and the others work on every sample. They have no
graph and raise no alerts. All times are CPU time.
"""

import argparse
import time
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import groupby

import numpy as np
from numpy.typing import NDArray

import netcp_core as nc
from netcp_stream import Engine, EngineSettings, Packet
from netcp_stream.graph.file import GraphFile
from netcp_stream.presets import get_preset
from replay_tools.synthetic import WaveNetwork, wave_network

Signal = NDArray[np.float64]


def true_graph(network: WaveNetwork, delay: float = 1.0) -> GraphFile:
    """The graph that a default `wave_network` was made from."""
    preset = get_preset("seismic")
    graph = nc.DelayedGraph(
        network.adjacency,
        follow=0.95,
        delay=delay / preset.tick,
        spread=0.06,
        background_rate=preset.background_rate,
        max_delay=preset.ticks(preset.max_delay),
    )
    return GraphFile.from_draws(network.names, graph.draws(), preset)


@dataclass
class Timed:
    samples: int
    rounds: list[float]  # the time taken by each round of packets
    to_alert: list[float]  # and by each call that raised a new change
    alerts: Counter[str]

    @property
    def speed(self) -> float:
        return self.samples / sum(self.rounds)


def time_engine(network: WaveNetwork, graph: GraphFile, seconds: float, batch: int) -> Timed:
    """Single-channel packets, `batch` to a call. Encoding every message as JSON is included."""
    engine, timed = Engine(EngineSettings(), graph), Timed(0, [], [], Counter())
    for _, round_ in groupby(network.packets(seconds, channels=1), key=lambda p: p.start_ns):
        arrivals: list[tuple[Packet, int | None]] = [(p, p.end_ns) for p in round_]
        began = time.thread_time()
        for first in range(0, len(arrivals), batch):
            called = time.thread_time()
            messages = engine.feed_many(arrivals[first : first + batch])
            for message in messages:
                message.payload()
            if new := [m.body["kind"] for m in messages if m.is_alert and not m.body["revision"]]:
                timed.alerts.update(new)
                timed.to_alert += [time.thread_time() - called] * new.count("change")
        timed.rounds.append(time.thread_time() - began)
    timed.samples = engine.stats["samples"]
    return timed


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


def compare(seconds: float) -> None:
    network = wave_network(64, seconds, first=8)
    graph = true_graph(network)
    one_by_one, batched = (time_engine(network, graph, 0.25, batch) for batch in (1, 64))
    signal = np.concatenate([block.samples[0] for block in network.blocks()])[:3000].astype(float)
    signal = (signal - signal.mean()) / signal[:500].std()
    speeds = {
        "NetCP, a packet a call": one_by_one.speed,
        "NetCP, 64 packets a call": batched.speed,
        **{name: speed_of(detector, signal) for name, detector in OTHERS.items()},
    }
    print(f"64 channels at 100 Hz, 0.25 s single-channel packets; {dict(batched.alerts)}")
    print(f"{'':38}{'samples/s':>14}{'ratio':>9}")
    for name, speed in speeds.items():
        figures = f"{speed:14,.0f}{speed / one_by_one.speed:9.2f}" if speed else "  not installed"
        print(f"{name:38}{figures}")
    median, worst = 1000 * np.percentile(one_by_one.to_alert, [50, 99])
    print(f"From a packet to its change alert: median {median:.1f} ms, p99 {worst:.1f} ms")


def scale(sizes: Sequence[int], seconds: float) -> None:
    print(f"\n{'channels':>8}{'packet s':>10}{'samples/s':>12}{'share of a core':>17}")
    for channels in sizes:
        network = wave_network(channels, seconds, first=8)
        for length in (0.25, 1.0):
            timed = time_engine(network, true_graph(network), length, batch=256)
            load = sum(timed.rounds) / seconds
            print(f"{channels:8}{length:10}{timed.speed:12,.0f}{load:17.1%}")


def flood(channels: int) -> None:
    """One front crosses every channel in about two seconds, in 1 s packets."""
    shape = {"together": True, "first": 10, "interval": 100, "follow": 1, "jitter": 0.025}
    network = wave_network(channels, 22, delay=0.25, **shape)  # type: ignore[arg-type]
    timed = time_engine(network, true_graph(network, delay=0.25), 1.0, batch=256)
    backlog = worst = 0.0
    for taken in timed.rounds:
        backlog = max(0.0, backlog - 1.0) + taken
        worst = max(worst, backlog)
    print(f"\nAn event on all of {channels} channels: {dict(timed.alerts)}")
    print(f"The busiest second takes {max(timed.rounds):.2f} s; at worst {worst:.2f} s behind")


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="fewer channels, for less time")
    quick = parser.parse_args(argv).quick
    Engine.compile(EngineSettings("seismic"))
    compare(30 if quick else 120)
    scale((32, 128) if quick else (32, 125, 500, 2000), 30 if quick else 45)
    flood(200 if quick else 2000)


if __name__ == "__main__":
    main()
