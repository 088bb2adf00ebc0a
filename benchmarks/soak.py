"""A day of data through the engine at full speed: does memory grow, and do the alerts decay?

The stream is a little faulty, as real ones are: some packets are lost, repeated or out of order.
"""

import argparse
from collections.abc import Iterable, Iterator, Sequence
from itertools import groupby

import numpy as np
import psutil

from benchmarks.workloads import true_graph
from netcp_stream import Engine, EngineSettings, Packet
from netcp_stream.message import parse_time
from netcp_stream.packet import NS_PER_SECOND
from replay_tools.synthetic import WaveNetwork, wave_network

_FAULT_RATE = 0.001  # of each kind, a packet
_MATCH_NS = NS_PER_SECOND // 4


def spoil(packets: Iterable[Packet], channels: int) -> Iterator[Packet]:
    rng = np.random.default_rng(0)
    delayed: dict[int, Packet] = {}
    for number, packet in enumerate(packets):
        fault = int(rng.random() / _FAULT_RATE)
        if fault in (0, 1):  # It comes two rounds later: instead of now, or as well.
            delayed[number + 2 * channels] = packet
        if fault not in (0, 2):
            yield packet
        if number in delayed:
            yield delayed.pop(number)


def score(network: WaveNetwork, changes: dict[str, list[int]], first_ns: int, end_ns: int) -> str:
    """Onsets found, false changes a channel-hour, and the median error in milliseconds."""
    errors, false = [], 0
    for name, onsets in network.onsets.items():
        raised = np.array([0, *changes[name]])
        due = onsets[(onsets >= first_ns) & (onsets < end_ns - NS_PER_SECOND)]
        errors += [np.abs(raised - onset).min() for onset in due]
        false += sum(np.abs(onsets - time_ns).min() > _MATCH_NS for time_ns in changes[name])
    hours = len(network.names) * (end_ns - first_ns) / (3600 * NS_PER_SECOND)
    found = np.mean(np.array(errors) <= _MATCH_NS)
    return f"{len(errors):8}{found:8.3f}{false / hours:9.2f}{np.median(errors) / 1e6:10.1f}"


def soak(channels: int, periods: int, period_seconds: int) -> None:
    network = wave_network(channels, periods * period_seconds, interval=60)
    engine = Engine(EngineSettings(), true_graph(network))
    period_ns, memory = period_seconds * NS_PER_SECOND, []
    print(f"{'hours':>6}{'MB':>8}{'onsets':>8}{'found':>8}{'false/h':>9}{'error ms':>10}  lead-lag")
    by_period = groupby(
        network.packets(1.0, channels=1), key=lambda p: (p.start_ns - network.start_ns) // period_ns
    )
    for period, packets in by_period:
        changes: dict[str, list[int]] = {name: [] for name in network.names}
        claims = 0
        for packet in spoil(packets, channels):
            for message in engine.feed(packet, packet.end_ns):
                if message.is_alert and message.body["revision"] == 0:
                    alert = message.body
                    claims += alert["kind"] == "lead_lag"
                    if alert["kind"] == "change":
                        changes[alert["channel"]].append(parse_time(alert["time"]))
        first_ns = network.start_ns + period * period_ns
        scores = score(network, changes, first_ns, first_ns + period_ns)
        memory.append(psutil.Process().memory_info().rss / 1e6)
        hours = (period + 1) * period_seconds / 3600
        print(f"{hours:6.2f}{memory[-1]:8.1f}{scores}{claims:10}", flush=True)
    print(f"Memory grew by {memory[-1] / memory[0] - 1:.2%} after the first row.")
    print(", ".join(f"{name} {count:,}" for name, count in engine.stats.items() if count))


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="half an hour, and not a day")
    parser.add_argument("--channels", type=int, default=8)
    arguments = parser.parse_args(argv)
    Engine.compile(EngineSettings("seismic"))
    soak(arguments.channels, *((3, 600) if arguments.quick else (24, 3600)))


if __name__ == "__main__":
    main()
