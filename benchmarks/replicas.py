"""Two daemons on one broker page the real Alertmanager, while each is killed in turn."""

import argparse
import re
import sys
import time
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from netcp_stream import Sender
from tests.support.broker import Broker
from tests.support.daemon import Daemon, wait_until
from tests.support.levels import packets
from tests.support.webhook import Alertmanager, Receiver

CALM, APART = 240, 90  # readings before the first fault, and between faults
TURN = 5  # faults for which a daemon stays dead, and then both live


def plant(faults: int) -> dict[str, np.ndarray]:
    """Each tag goes under its threshold once."""
    values = np.random.default_rng(0).normal(32, 0.5, (faults, CALM + APART * faults))
    for k in range(faults):
        values[k, CALM + APART * k + 10 :][:5] -= 20
    return {f"tag{k}": row for k, row in enumerate(values)}


def replicas(folder: Path, broker: str, manager: str, told_of_each_other: bool) -> list[Daemon]:
    pair = [Daemon(folder / it, "--source", it, ingest=broker, publish=broker) for it in "ab"]
    (folder / "limits.csv").write_text("channel,low\n*,20\n")
    for daemon, other in zip(pair, pair[::-1], strict=True):
        config = '[engine]\npreset = "process"\nthresholds = "../limits.csv"\n'
        config += "[record]\nenabled = false\n"
        config += f'[webhook]\nformat = "alertmanager"\nurl = "{manager}"\nkinds = ["incident"]\n'
        config += f'replicas = ["{other.http}"]\n' * told_of_each_other
        (daemon.folder / "netcp.toml").write_text(config)
    return pair


def run(pair: Sequence[Daemon], broker: str, faults: int) -> None:
    readings = packets(plant(faults))
    with Sender(broker) as sender:
        for k in range(-1, faults):
            victim = pair[k // (2 * TURN) % 2]
            for packet in readings[(CALM + APART * k) * (k >= 0) : CALM + APART * (k + 1)]:
                sender.send(packet)
            time.sleep(1)
            if k >= 0 and k % (2 * TURN) == 0:
                victim.kill()
            elif k % (2 * TURN) == TURN:
                victim.start()


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="20 faults and not 50")
    parser.add_argument("--strangers", action="store_true", help="leave webhook.replicas unset")
    options = parser.parse_args(argv)
    faults = 20 if options.quick else 50
    with (
        TemporaryDirectory() as folder,
        Broker(folder, "max_queued_messages 0") as broker,
        Receiver() as people,
        Alertmanager(Path(folder), people, group_wait="1s") as manager,
    ):
        pair = replicas(Path(folder), broker.url, manager.http, not options.strangers)
        with pair[0], pair[1]:
            run(pair, broker.url, faults)
            time.sleep(5)
            wait_until(lambda: not manager.alerts())
            keys = [{it["key"] for it in one.alerts() if it["kind"] == "incident"} for one in pair]
        firing = [text for state, text in manager.told() if state == "Firing"]
    pages = Counter(tag for text in firing for tag in re.findall(r"(tag\d+) went under", text))
    print(f"The two raised {len(keys[0])} and {len(keys[1])}, under {len(keys[0] | keys[1])} keys.")
    print(
        f"{len(firing)} pages, of which {pages.total()} were for {len(pages)} of {faults} faults."
    )
    if not (options.strangers or pages.total() == len(pages) == faults):
        sys.exit("not one page for each fault:\n" + "\n".join(firing))


if __name__ == "__main__":
    main()
