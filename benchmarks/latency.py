"""From a packet to its alert, at 64 channels in real time, with the journal synced to disk.

Timed from outside: from the sending of the packet that revealed a change until a subscriber has the
alert, so both transports are included. Packets hold 0.25 s of one channel. Either all channels send
in the same instant, which is the worst case, or each at its own moment, as separate sensors do.
The daemon has the true edges, or in the column for routes a graph fitted to an earlier recording.
"""

import argparse
import math
import time
from collections.abc import Sequence
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

from benchmarks.live import listening, paced, print_table, serving
from benchmarks.release import release_folder
from netcp_stream import GraphFile, Sender
from netcp_stream.message import parse_time
from replay_tools import FitSettings, fit_recordings, open_recording
from replay_tools.synthetic import WaveNetwork, wave_network
from tests.support.broker import MOSQUITTO

CHANNELS = 64
PACKET_SECONDS = 0.25


def graph_with_routes() -> GraphFile:
    with TemporaryDirectory() as folder:
        past = wave_network(CHANNELS, 600, seed=1, first=8, interval=15)
        recording = open_recording([past.write(Path(folder) / "past.mseed")], quiet=True)
        graph = fit_recordings([recording], FitSettings(sweeps=100)).graph
    print(f"The fitted graph has {len(graph.routes.routes)} routes.")
    return graph


def run(network: WaveNetwork, mqtt: bool, spread: bool, **daemon_options: Any) -> dict[str, str]:
    sent: dict[tuple[str, int], float] = {}
    step = 0.95 * PACKET_SECONDS / CHANNELS if spread else 0.0
    with serving(network, mqtt, **daemon_options) as daemon, listening(daemon.publish) as heard:
        with Sender(daemon.ingest) as sender:
            for k, packets in enumerate(paced(network, PACKET_SECONDS)):
                began = time.monotonic()
                for position, packet in enumerate(packets):
                    if (wait := began + position * step - time.monotonic()) > 0:
                        time.sleep(wait)
                    sent[packet.channels[0], k] = time.monotonic()
                    sender.send(packet)
        daemon.wait_for_samples(CHANNELS * network.rate * network.seconds)
        quick = daemon.metric("netcp_alert_latency_seconds_bucket", le="0.025")
        share = quick / daemon.metric("netcp_alert_latency_seconds_count")
    delays = []
    for moment, alert in heard:
        if alert["kind"] == "change" and alert["revision"] == 0:
            issued = (parse_time(alert["issued"]) - network.start_ns) / 1e9
            delays.append(moment - sent[alert["channel"], math.ceil(issued / PACKET_SECONDS) - 1])
    median, p90, p99, worst = 1000 * np.percentile(delays, [50, 90, 99, 100])
    return {
        "changes": f"{len(delays)}",
        "median": f"{median:.1f} ms",
        "p90": f"{p90:.1f} ms",
        "p99": f"{p99:.1f} ms",
        "worst": f"{worst:.1f} ms",
        "all alerts within 25 ms, inside the daemon": f"{share:.1%}",
    }


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="20 s, today's code over ZeroMQ")
    parser.add_argument("--seconds", type=int, help="of each run; default 60")
    options = parser.parse_args(argv)
    seconds = options.seconds or (20 if options.quick else 60)
    network = wave_network(CHANNELS, seconds, first=8, interval=15)
    columns = {"today": {}, "with routes": {"fitted": graph_with_routes()}}
    if not options.quick and (release := release_folder()):
        columns["release"] = {"tree": release}
    runs = {"zeromq, at once": (False, False), "zeromq, spread": (False, True)}
    if MOSQUITTO and not options.quick:
        runs["mqtt, spread"] = (True, True)
    for title, (mqtt, spread) in runs.items():
        print(f"\n{title}", flush=True)
        print_table({name: run(network, mqtt, spread, **how) for name, how in columns.items()})


if __name__ == "__main__":
    main()
