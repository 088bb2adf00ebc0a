"""From a packet to its alert, by the wall clock, with the journal synced to disk.

The first table times 64 simulated channels from the sending of the packet that revealed a change
until a subscriber has the alert. Packets hold 0.25 s of one channel. Each channel sends at its own
moment, as separate sensors do, or all in the same instant, which is the worst case.

For the second, which needs NETCP_DATA, `bardarbunga` is played to one daemon, to three forwarders
and their hub, and to a daemon with two workers, all at once. It says how much later the last two
give the first one's alerts.
"""

import argparse
import math
import os
import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

from benchmarks.live import Alert, listening, print_table, serving
from benchmarks.recordings import data_folder
from benchmarks.release import VERSION, release_folder
from benchmarks.workloads import SECOND, rounds_of
from netcp_stream import Packet, Sender
from netcp_stream.message import parse_time
from replay_tools import open_recording
from replay_tools.synthetic import WaveNetwork, wave_network
from tests.support.broker import MOSQUITTO
from tests.support.daemon import Daemon, wait_until
from tests.support.hub import shared_out

CHANNELS = 64
PACKET_SECONDS = 0.25
WARM_UP = 8  # seconds of each simulated run, which are sent at once
SWARM_FROM = 80  # seconds into bardarbunga
FORWARDERS = 3

Heard = list[tuple[float, Alert]]


def sleep_until(moment: float) -> None:
    if (wait := moment - time.monotonic()) > 0:
        time.sleep(wait)


def spread_of(delays: Sequence[float]) -> dict[str, str]:
    figures = 1000 * np.percentile(delays or [np.nan], [50, 90, 100])
    return {
        name: f"{ms:.1f} ms" for name, ms in zip(("median", "p90", "worst"), figures, strict=True)
    }


def first_revisions(heard: Heard, kind: str) -> Heard:
    return [(moment, it) for moment, it in heard if it["kind"] == kind and it["revision"] == 0]


def to_change(network: WaveNetwork, at_once: bool = False, **how: Any) -> dict[str, str]:
    sent: dict[tuple[str, int], float] = {}
    step = 0.0 if at_once else 0.95 * PACKET_SECONDS / CHANNELS
    rounds, warm = list(rounds_of(network, PACKET_SECONDS)), round(WARM_UP / PACKET_SECONDS)
    with serving(network, **how) as daemon, listening(daemon.publish) as heard:
        daemon.feed([packet for packets in rounds[:warm] for packet in packets])
        with Sender(daemon.ingest) as sender:
            began = time.monotonic()
            for k, packets in enumerate(rounds[warm:]):
                for position, packet in enumerate(packets):
                    sleep_until(began + k * PACKET_SECONDS + position * step)
                    sent[packet.channels[0], warm + k] = time.monotonic()
                    sender.send(packet)
        daemon.wait_for_samples(CHANNELS * network.rate * network.seconds)
    delays = []
    for moment, alert in first_revisions(heard, "change"):
        issued = (parse_time(alert["issued"]) - network.start_ns) / SECOND
        delays.append(moment - sent[alert["channel"], math.ceil(issued / PACKET_SECONDS) - 1])
    return {"changes": f"{len(delays)}"} | spread_of(delays)


def play_to_all(packets: list[Packet], stations: Path) -> dict[str, Heard]:
    with ExitStack() as stack:
        folder = Path(stack.enter_context(TemporaryDirectory()))

        def start(name: str, *flags: object, **links: Any) -> Daemon:
            shared = "--source", name, "--preset", "seismic", "--stations", stations
            return stack.enter_context(Daemon(folder / name, *shared, *flags, wait=False, **links))

        ends = {"one": start("one"), "hub": start("hub"), "pool": start("pool", "--workers", 2)}
        to_hub = "--forward", ends["hub"].ingest
        parts = [start(f"part-{k}", *to_hub, publish=False) for k in range(FORWARDERS)]
        wait_until(lambda: all(each.ready() for each in (*ends.values(), *parts)), 600, interval=1)
        heard = {name: stack.enter_context(listening(it.publish)) for name, it in ends.items()}
        inputs = (*parts, ends["one"], ends["pool"])
        senders = [stack.enter_context(Sender(each.ingest)) for each in inputs]
        sendings = [(k, each) for each in packets for k in (FORWARDERS, FORWARDERS + 1)]
        sendings = sorted(
            [*sendings, *shared_out(packets, FORWARDERS)], key=lambda it: it[1].end_ns
        )
        began = time.monotonic()
        for k, packet in sendings:
            sleep_until(began + (packet.end_ns - packets[0].end_ns) / SECOND)
            senders[k].send(packet)
        time.sleep(1)
    return heard


def later_by(ours: Heard, theirs: Heard) -> Iterator[float]:
    """An alert is the same if it is on that channel, and its time is within half a second."""
    for moment, alert in theirs:
        delays = [
            heard_at - moment
            for heard_at, each in ours
            if each["channel"] == alert["channel"]
            and abs(parse_time(each["time"]) - parse_time(alert["time"])) < SECOND / 2
        ]
        if delays:
            yield min(delays, key=abs)


def beside_one_daemon(seconds: int) -> None:
    folder = data_folder() / "bardarbunga"
    recording = open_recording([folder / "bardarbunga_20140824.mseed"])
    start_ns = recording.start_ns + SWARM_FROM * SECOND
    packets = list(recording.packets(PACKET_SECONDS, start_ns, start_ns + seconds * SECOND))
    heard = play_to_all(packets, folder / "stations.csv")
    for kind in ("change", "warning"):
        theirs, columns = first_revisions(heard["one"], kind), {}
        for title, name in (("hub", "hub"), ("--workers 2", "pool")):
            delays = list(later_by(first_revisions(heard[name], kind), theirs))
            columns[title] = {"it has too": f"{len(delays)}"} | spread_of(delays)
            columns[title]["over 0.3 s later"] = f"{sum(each > 0.3 for each in delays)}"
        print(f"\nlater than one daemon, which has {len(theirs)} {kind}s", flush=True)
        print_table(columns)


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="today's code over ZeroMQ only")
    parser.add_argument("--seconds", type=int, default=30, help="of each simulated run")
    parser.add_argument("--swarm", type=int, default=50, help="seconds of bardarbunga; 0 for none")
    options = parser.parse_args(argv)
    runs: dict[str, dict[str, Any]] = {"today": {}}
    if not options.quick:
        runs |= {VERSION: {"tree": release}} if (release := release_folder()) else {}
        runs |= {"at once": {"at_once": True}} | (
            {"mosquitto": {"mqtt": True}} if MOSQUITTO else {}
        )
    if options.seconds:
        network = wave_network(CHANNELS, WARM_UP + options.seconds, first=WARM_UP, interval=15)
        print_table({name: to_change(network, **how) for name, how in runs.items()})
    if options.swarm and os.environ.get("NETCP_DATA") and not options.quick:
        beside_one_daemon(options.swarm)


if __name__ == "__main__":
    main()
