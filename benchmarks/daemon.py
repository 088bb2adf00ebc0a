"""The whole daemon in real time: thousands of channels, a packet a second each.

The sender and a subscriber run on the same machine, and so does the broker. Recording, checkpoints
and the journal are on. In the `steady` run a front crosses each line of 8 stations at 100 Hz every
two minutes or so, and in the `event` run one front reaches every channel within two seconds. Both
go over ZeroMQ, and the release runs beside them. `broker` is the steady run through mosquitto. In
`readings` each channel publishes a JSON reading a second on a topic of its own.
"""

import argparse
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import psutil

from benchmarks.live import listening, one_ahead, print_table, serving
from benchmarks.release import ROOT, VERSION, release_folder
from benchmarks.workloads import (
    EVENT_DELAY,
    SECOND,
    event_network,
    plant,
    reading_payload,
    rounds_of,
)
from netcp_stream import Sender
from netcp_stream.client.mqtt import MqttSender
from netcp_stream.transports.endpoint import parse_endpoint
from netcp_stream.transports.security import MqttSettings
from replay_tools.synthetic import WaveNetwork, wave_network
from tests.support.broker import MOSQUITTO
from tests.support.daemon import Daemon

CHANNELS = {"steady": 10_000, "event": 10_000, "broker": 5_000, "readings": 6_000}
WORKERS = {"steady": [0], "event": [0, 1], "broker": [0], "readings": [0]}
OVER_ZEROMQ = ("steady", "event")
EVENT_AT, EVENT_RUN = 15.0, 40.0
SHORT_RUN = 60  # seconds: through a broker, and of the release, which only falls further behind
JOINING = 10  # seconds at the start, whose lag is given apart
CAUGHT_UP = 1.0  # seconds: a round is done before the next is due
GIVE_UP = 30.0  # seconds with no progress after the last packet

Figures = dict[str, str]


class Progress:
    """When each round was due, and when the daemon had counted all of its samples."""

    def __init__(self, daemon: Daemon, per_round: int) -> None:
        self.due: list[float] = []
        self.done: list[float] = []
        self._daemon, self._per_round = daemon, per_round

    def send(self, rounds: Iterable[list[Any]], send: Callable[[Any], None]) -> None:
        for k, round_ in enumerate(one_ahead(rounds)):
            self.due.append(self.due[0] + k if k else time.monotonic())
            time.sleep(max(0.0, self.due[-1] - time.monotonic()))
            for each in round_:
                send(each)
            self._follow(self.due[-1] + 1)

    def finish(self) -> None:
        before = -1
        while before < len(self.done) < len(self.due):
            before = len(self.done)
            self._follow(time.monotonic() + GIVE_UP)
        self.done += [np.inf] * (len(self.due) - len(self.done))

    def _follow(self, until: float) -> None:
        """It looks at least once, so that a sender with no time to spare still sees progress."""
        while len(self.done) < len(self.due):
            rounds = int(self._daemon.metric("netcp_samples_total")) // self._per_round
            self.done += [time.monotonic()] * (rounds - len(self.done))
            if (left := until - time.monotonic()) <= 0:
                return
            time.sleep(min(left, 0.05))


def processes(daemon: Daemon) -> list[psutil.Process]:
    parent = psutil.Process(daemon.process.pid)
    return [parent, *parent.children()]


def cpu_seconds(daemon: Daemon) -> float:
    return sum(sum(each.cpu_times()[:2]) for each in processes(daemon))


def peak_megabytes(daemon: Daemon) -> float:
    """The sum of each process's own peak, with the libraries that they share counted once."""

    def kilobytes(process: psutil.Process, key: str) -> int:
        return int(Path(f"/proc/{process.pid}/status").read_text().partition(key)[2].split()[0])

    every = processes(daemon)
    shared = sum(kilobytes(each, "RssFile:") for each in every[1:])
    return (sum(kilobytes(each, "VmHWM:") for each in every) - shared) / 1024


def watch(
    daemon: Daemon, rounds: Iterable[list[Any]], per_round: int, send: Callable[[Any], None]
) -> tuple[Figures, set[str]]:
    """Send a round a second, each of `per_round` samples. Also gives the channels that changed."""
    with listening(daemon.publish) as heard:
        progress = Progress(daemon, per_round)
        cpu, own_cpu = cpu_seconds(daemon), time.process_time()
        progress.send(rounds, send)
        progress.finish()
        cpu = cpu_seconds(daemon) - cpu
        own_cpu, seconds = time.process_time() - own_cpu, len(progress.due)
    first_lags, lags = np.split(np.subtract(progress.done, progress.due), [JOINING])
    behind = "".join("x" if lag > CAUGHT_UP else " " for lag in lags).split()
    lost = seconds * per_round - daemon.metric("netcp_samples_total")
    figures = {
        "seconds": f"{seconds}",
        "samples lost": f"{lost:,.0f}",
        "samples not recorded": f"{daemon.metric('netcp_record_dropped_samples_total'):,.0f}",
        "sweeps shed": f"{daemon.metric('netcp_sweeps_shed_total'):,.0f}",
        "a round done after, median": f"{np.median(lags):.2f} s",
        "and at worst": f"{lags.max():.2f} s",
        "at worst while the channels join": f"{first_lags.max():.2f} s",
        "longest time to catch up": f"{max(map(len, behind), default=0)} s",
        "daemon, share of a core": f"{cpu / seconds:.0%}",
        "sender and subscriber": f"{own_cpu / seconds:.0%}",
        "peak memory of its processes": f"{peak_megabytes(daemon):.0f} MB",
        "alerts published": f"{daemon.metric('netcp_alerts_total'):,.0f}",
        "alerts heard": f"{len(heard):,}",
    }
    return figures, {alert["channel"] for _, alert in heard if alert["kind"] == "change"}


def run_waves(network: WaveNetwork, **daemon_options: Any) -> Figures:
    per_round = round(len(network.names) * network.rate)
    with serving(network, **daemon_options) as daemon, Sender(daemon.ingest, timeout=60) as to:
        figures, changed = watch(daemon, rounds_of(network, 1.0), per_round, to.send)
    reached = np.isfinite(network.arrivals).any(axis=0).sum()
    return figures | {"channels changed / reached": f"{len(changed)} / {reached}"}


def run_readings(channels: int, seconds: int, config: str) -> Figures:
    def rounds() -> Iterator[list[tuple[str, bytes]]]:
        began_ns = time.time_ns()
        for k, values in enumerate(plant(channels, seconds).T):
            payloads = (reading_payload(value, began_ns + k * SECOND) for value in values.tolist())
            yield list(zip(topics, payloads, strict=True))

    topics = [f"netcp/default/data/plant/{k}" for k in range(channels)]
    config += "[engine]\npreset = 'process'\n[sensors]\nrate = 1.0\n"
    with serving(None, mqtt=True, config=config) as daemon:
        sender = MqttSender(parse_endpoint(daemon.ingest), MqttSettings(), 60)
        figures, changed = watch(daemon, rounds(), channels, lambda each: sender.send(*each))
        sender.close()
    return figures | {"channels changed / reached": f"{len(changed)} / {len(topics[::10])}"}


def run(kind: str, options: argparse.Namespace, workers: int = 0, tree: Path = ROOT) -> Figures:
    channels = options.channels or (200 if options.quick else CHANNELS[kind])
    seconds = options.seconds or (20 if options.quick else 600)
    seconds = seconds if kind == "steady" and tree == ROOT else min(seconds, SHORT_RUN)
    config = f"workers = {workers}\n" * bool(workers)
    if kind == "readings":
        figures = run_readings(channels, seconds, config)
    elif kind == "event":
        network = event_network(channels, EVENT_RUN, EVENT_AT)
        figures = run_waves(network, delay=EVENT_DELAY, config=config, tree=tree)
    else:
        network = wave_network(channels, seconds, first=10, interval=120)
        figures = run_waves(network, mqtt=kind == "broker", config=config, tree=tree)
    return {"channels": f"{channels:,}"} | figures


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="200 channels for 20 s, today's only")
    parser.add_argument("--seconds", type=int, help="of the steady run; default 600")
    parser.add_argument("--channels", type=int, help=f"default {CHANNELS}")
    parser.add_argument("--workers", type=int, nargs="+", help=f"a column each; default {WORKERS}")
    parser.add_argument("--run", choices=list(CHANNELS), nargs="+", help="default: all")
    parser.add_argument("--no-release", action="store_true", help="run only today's code")
    options = parser.parse_args(argv)
    release = None if options.quick or options.no_release else release_folder()
    for kind in options.run or (CHANNELS if MOSQUITTO else OVER_ZEROMQ):
        print(f"\n{kind}", flush=True)
        columns = {
            f"--workers {count}" if count else "today": run(kind, options, count)
            for count in options.workers or WORKERS[kind]
        }
        if release and kind in OVER_ZEROMQ:
            columns[VERSION] = run(kind, options, tree=release)
        print_table(columns)


if __name__ == "__main__":
    main()
