"""What the benchmarks of a running daemon share: starting one, feeding it, and listening to it."""

import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from itertools import groupby
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from benchmarks.engine import true_graph
from netcp_stream import Packet, subscribe
from netcp_stream.graph.file import write_graph
from replay_tools.synthetic import WaveNetwork
from tests.support.broker import Broker
from tests.support.daemon import Daemon

Alert = dict[str, Any]


@contextmanager
def serving(
    network: WaveNetwork, mqtt: bool = False, delay: float = 1.0, config: str = ""
) -> Iterator[Daemon]:
    """`netcp serve` with the network's true graph, and all else at its default."""
    with ExitStack() as stack:
        folder = Path(stack.enter_context(TemporaryDirectory()))
        write_graph(folder / "graph.json", true_graph(network, delay))
        url = stack.enter_context(Broker(folder)).url if mqtt else None
        flags = ("--graph", folder / "graph.json")
        yield stack.enter_context(Daemon(folder, *flags, config=config, ingest=url, publish=url))


def paced(network: WaveNetwork, seconds: float, speed: float = 1.0) -> Iterator[list[Packet]]:
    """Each round of single-channel packets, all at once when it is due."""
    began = None
    for k, (_, packets) in enumerate(groupby(network.packets(seconds, 1), lambda p: p.start_ns)):
        round_ = list(packets)
        began = began or time.monotonic()
        time.sleep(max(0.0, began + k * seconds / speed - time.monotonic()))
        yield round_


@contextmanager
def listening(
    url: str, topics: str | list[str] = "alerts/#"
) -> Iterator[list[tuple[float, Alert]]]:
    """A list that fills with each alert and the monotonic time at which it came."""
    heard: list[tuple[float, Alert]] = []
    done = threading.Event()

    def listen() -> None:
        while (message := subscription.receive(0.5)) or not done.is_set():
            if message:
                heard.append((time.monotonic(), message.body))

    with subscribe(url, topics) as subscription:
        subscription.wait_until_live()
        listener = threading.Thread(target=listen)
        listener.start()
        try:
            yield heard
        finally:
            done.set()
            listener.join()


def print_table(columns: dict[str, dict[str, str]]) -> None:
    rows = list(next(iter(columns.values())))
    width = max(map(len, rows))
    print(" " * width, *(f"{name:>16}" for name in columns))
    for row in rows:
        print(f"{row:<{width}}", *(f"{column[row]:>16}" for column in columns.values()))
