"""Two daemons on one broker page the real Alertmanager, while each is killed in turn.

Half of the faults pass a threshold, and half are only rare. One daemon starts late, and each is
killed and comes back in the middle of an incident, so they learn different things.
"""

import argparse
import re
import sys
import time
from collections import Counter
from collections.abc import Sequence
from contextlib import ExitStack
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
    """Each fault is a dip on two tags of its own. Those of even faults go under a threshold."""
    values = np.random.default_rng(0).normal(32, 0.5, (faults, 2, CALM + APART * (faults + 1)))
    for k in range(faults):
        values[k, :, CALM + APART * (k + 1) - 15 :][:, :5] -= 9 if k % 2 else 20
    return {f"tag{k}{ab}": values[k, side] for k in range(faults) for side, ab in enumerate("ab")}


def replicas(folder: Path, broker: str, manager: str, told_of_each_other: bool) -> list[Daemon]:
    pair = [Daemon(folder / it, "--source", it, ingest=broker, publish=broker) for it in "ab"]
    (folder / "limits.csv").write_text("channel,low\n*,18\n")
    for daemon, other in zip(pair, pair[::-1], strict=True):
        config = '[engine]\npreset = "process"\nthresholds = "../limits.csv"\n'
        config += "incident_every = 3600\n[record]\nenabled = false\n"
        config += f'[webhook]\nformat = "alertmanager"\nurl = "{manager}"\nkinds = ["incident"]\n'
        config += f'replicas = ["{other.http}"]\n' * told_of_each_other
        (daemon.folder / "netcp.toml").write_text(config)
    return pair


def run(pair: Sequence[Daemon], broker: str, faults: int) -> None:
    readings = packets(plant(faults))
    with Sender(broker) as sender:
        for k in range(-1, faults + 1):
            for packet in readings[(CALM + APART * k) * (k >= 0) : CALM + APART * (k + 1)]:
                sender.send(packet)
            time.sleep(1)
            turn, step = divmod(k + TURN, 2 * TURN)
            if step == 0 and k + TURN < faults:
                pair[turn % 2].kill()
            elif step == TURN and k < faults:
                pair[turn % 2].start()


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
        with pair[1], ExitStack() as late:
            late.callback(lambda: pair[0].process and pair[0].stop())
            run(pair, broker.url, faults)
            time.sleep(5)
            wait_until(lambda: not manager.alerts())
            keys = [{it["key"] for it in one.alerts() if it["kind"] == "incident"} for one in pair]
        firing = [text for state, text in manager.told() if state == "Firing"]
    pages = Counter(k for text in firing for k in {*re.findall(r"tag(\d+)", text)})
    print(f"The two raised {len(keys[0])} and {len(keys[1])}, under {len(keys[0] | keys[1])} keys.")
    print(
        f"{len(firing)} pages, of which {pages.total()} were for {len(pages)} of {faults} faults."
    )
    if not (options.strangers or len(firing) == pages.total() == len(pages) == faults):
        sys.exit("not one page for each fault:\n" + "\n".join(firing))


if __name__ == "__main__":
    main()
