"""Kill the daemon at random moments of a replay, among other troubles, and audit its alerts.

After every other kill the sender repeats its last 20 s, as a broker or a SeedLink server would, so
the restarted engine meets occurrences again that are already in the journal. Meanwhile the broker
is restarted, and the disk is filled and freed, each at random and with no regard to the kills.

The disk is a real one of 64 MB, mounted where only this benchmark sees it, which needs Linux.
"""

import argparse
import json
import random
import subprocess
import sys
import threading
import time
from collections import Counter, defaultdict, deque
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from itertools import chain, combinations, islice
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from paho.mqtt.client import CallbackAPIVersion, Client

from benchmarks.live import Alert, listening, paced
from benchmarks.troubles import DISK_MEGABYTES, Troubles
from benchmarks.workloads import true_graph
from netcp_stream import Packet, Sender
from netcp_stream.graph.file import write_graph
from netcp_stream.message import parse_time
from replay_tools.synthetic import WaveNetwork, wave_network
from tests.support.broker import Broker
from tests.support.daemon import Daemon, wait_until

CHANNELS = 16
PACKET_SECONDS = 0.25
SPEED = 10
SAME_SECONDS = 0.5  # A channel's true onsets are several seconds apart.
# Narrower than alerts/#, so that the client fetches nothing and shows what was really published.
UNAIDED = ["alerts/+/+", "alerts/event"]


@dataclass
class Audit:
    ready_seconds: list[float]
    journal: list[Alert]
    seen: list[Alert]
    onsets_found: float
    troubles: dict[str, int]
    assured: bool  # Whether the transport promises to deliver every alert.

    def faults(self) -> dict[str, int]:
        by_seq = {alert["seq"]: alert for alert in self.journal}
        unseen = by_seq.keys() - {alert["seq"] for alert in self.seen}
        revisions = Counter((alert["id"], alert["revision"]) for alert in self.journal)
        return {
            "seen but not in the journal": sum(by_seq.get(a["seq"]) != a for a in self.seen),
            "in the journal but not seen": len(unseen) if self.assured else 0,
            "holes or repeats in seq": sum(a["seq"] != k for k, a in enumerate(self.journal, 1)),
            "changes of journal id": len({alert["journal"] for alert in self.journal}) - 1,
            "repeated revisions": len(self.journal) - len(revisions),
            "occurrences with two ids": count_twins(self.journal),
        }


def count_twins(journal: Sequence[Alert]) -> int:
    """Pairs of standing ids that say the same of the same channel at the same time."""
    groups = defaultdict(list)
    for alert in {alert["id"]: alert for alert in journal}.values():
        if not alert.get("retracted"):
            moment = alert["leader_time"] if alert["kind"] == "warning" else alert["time"]
            key = (alert["kind"], alert["channel"], alert.get("leader"), alert.get("condition"))
            groups[key].append(parse_time(moment) / 1e9)
    pairs = (pair for times in groups.values() for pair in combinations(times, 2))
    return sum(abs(one - other) < SAME_SECONDS for one, other in pairs)


def share_found(onsets: dict[str, np.ndarray], journal: Sequence[Alert], until_ns: int) -> float:
    times = defaultdict(list)
    for alert in journal:
        if alert["kind"] == "change":
            times[alert["channel"]].append(parse_time(alert["time"]))
    found = [
        any(abs(time_ns - onset) < SAME_SECONDS * 1e9 for time_ns in times[name])
        for name, each in onsets.items()
        for onset in each[each < until_ns]
    ]
    return float(np.mean(found))


def run(kills: int, seed: int = 0, mqtt: bool = False, disk: Path | None = None) -> Audit:
    """With `mqtt`, alerts go through a broker that restarts. `disk` is a small one, to fill."""
    rng = random.Random(seed)
    network = wave_network(CHANNELS, 40 * (kills + 1), seed=seed, line=4, first=8, interval=8)
    rounds = paced(network, PACKET_SECONDS, speed=np.inf)
    recent: deque[list[Packet]] = deque(maxlen=round(20 / PACKET_SECONDS))
    ready_seconds = []
    with ExitStack() as stack:
        folder = Path(stack.enter_context(TemporaryDirectory()))
        broker = stack.enter_context(Broker(folder, persistent=True)) if mqtt else None
        daemon = stack.enter_context(_daemon(network, folder, disk, broker))
        troubles = Troubles(rng, broker, disk)
        with _recording(broker) if broker else listening(daemon.publish, UNAIDED) as heard:
            for run_number in range(kills + 1):
                with Sender(daemon.ingest, timeout=60) as sender:
                    for packet in chain(*list(recent) * (run_number % 2)):
                        sender.send(packet)
                    for packets in islice(rounds, rng.randint(40, 160)):
                        time.sleep(PACKET_SECONDS / SPEED)
                        troubles.stir()
                        recent.append(packets)
                        for packet in packets:
                            sender.send(packet)
                if run_number < kills:
                    time.sleep(rng.uniform(0, 0.01))  # The engine is still at the last packets.
                    troubles.note_kill()
                    ready_seconds.append(_kill_and_start(daemon))
            troubles.end()
            daemon.stop()
            journal = daemon.start().alerts()
            wait_until(lambda: not daemon.metric("netcp_alerts_pending"))
    found = share_found(network.onsets, journal, recent[-4][0].start_ns)
    seen = [alert for _, alert in heard]
    return Audit(ready_seconds, journal, seen, found, dict(troubles.counts), assured=mqtt)


def _daemon(network: WaveNetwork, folder: Path, disk: Path | None, broker: Broker | None) -> Daemon:
    write_graph(folder / "graph.json", true_graph(network, 1.0))
    config = (
        "[checkpoint]\ninterval_seconds = 1\n[mqtt]\nmax_backoff_seconds = 0.3\n"
        "[record]\nmax_bytes = 8_000_000"
    )
    flags = ("--graph", folder / "graph.json")
    return Daemon(disk or folder, *flags, config=config, publish=broker and broker.url)


def _kill_and_start(daemon: Daemon) -> float:
    """Seconds until it detects again, which it does without its broker too."""

    def detecting() -> bool:
        with suppress(OSError):
            return daemon.ready() or daemon.request("/readyz")[1] != "starting\n"
        return False

    daemon.kill()
    began = time.monotonic()
    daemon.start(wait=False)
    wait_until(detecting)
    return time.monotonic() - began


@contextmanager
def _recording(broker: Broker) -> Iterator[list[tuple[float, Alert]]]:
    """A plain MQTT subscriber with a lasting session, which asks the daemon for nothing."""
    heard: list[tuple[float, Alert]] = []
    subscribed, done = threading.Event(), threading.Event()
    client = Client(CallbackAPIVersion.VERSION2, "audit", clean_session=False)
    client.on_connect = lambda *_: client.subscribe([("netcp/+/alerts/#", 1), ("done", 1)])
    client.on_subscribe = lambda *_: subscribed.set()
    client.on_message = lambda _, __, m: heard.append((time.monotonic(), json.loads(m.payload)))
    client.message_callback_add("done", lambda *_: done.set())
    client.reconnect_delay_set(1, 1)
    client.connect("127.0.0.1", broker.port)
    client.loop_start()
    try:
        wait_until(subscribed.is_set)
        yield heard
        broker.publish([("done", "")])
        wait_until(done.is_set)
    finally:
        client.loop_stop()


def _again_with_a_small_disk(arguments: Sequence[str]) -> None:
    """Run this benchmark in a mount namespace of its own, where any user may make a disk."""
    with TemporaryDirectory() as disk:
        mount = f'mount -t tmpfs -o size={DISK_MEGABYTES}m netcp "$0" && exec "$@"'
        again = [sys.executable, "-m", "benchmarks.restarts", *arguments, "--disk", disk]
        unshare = ["unshare", "--map-root-user", "--mount"]
        subprocess.run([*unshare, "sh", "-c", mount, disk, *again], check=True)


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="3 kills")
    parser.add_argument("--kills", type=int, default=200)
    parser.add_argument("--zeromq", action="store_true", help="no broker")
    parser.add_argument("--roomy", action="store_true", help="no full disk")
    parser.add_argument("--disk", type=Path, help=argparse.SUPPRESS)
    parser.add_argument("--mqtt", action="store_false", dest="zeromq", help="the default")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args(argv)
    if not (options.roomy or options.disk):
        _again_with_a_small_disk(sys.argv[1:] if argv is None else argv)
        return
    kills = 3 if options.quick else options.kills
    audit = run(kills, options.seed, not options.zeromq, options.disk)
    rows = {
        "kills": len(audit.ready_seconds),
        **audit.troubles,
        "ready again after, median": f"{np.median(audit.ready_seconds):.1f} s",
        "and at worst": f"{max(audit.ready_seconds):.1f} s",
        "alerts in the journal": len(audit.journal),
        "raised on a full disk": sum("durable" in alert for alert in audit.journal),
        "seen by the subscriber": len(audit.seen),
        "true onsets found": f"{audit.onsets_found:.0%}",
        **audit.faults(),
    }
    for name, value in rows.items():
        print(f"{name:<30}{value:>8}")


if __name__ == "__main__":
    main()
