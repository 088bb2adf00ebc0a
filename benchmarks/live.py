"""What the benchmarks of a running daemon share: starting one, feeding it, and listening to it."""

import json
import threading
import time
from collections.abc import Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from benchmarks import workloads
from benchmarks.release import ROOT, environment, measure
from netcp_stream import Packet, subscribe
from replay_tools.synthetic import WaveNetwork
from tests.support.broker import Broker
from tests.support.daemon import Daemon

Alert = dict[str, Any]


@contextmanager
def serving(
    network: WaveNetwork | None,
    mqtt: bool = False,
    delay: float = 1.0,
    config: str = "",
    tree: Path = ROOT,
) -> Iterator[Daemon]:
    """`netcp serve` from the code in `tree`, with the true edges of the network."""
    with ExitStack() as stack:
        folder = Path(stack.enter_context(TemporaryDirectory()))
        graph = folder / "graph.json"
        if network:
            graph.write_text(json.dumps([network.names, network.edges, delay]))
            measure(tree, workloads.__file__, "store_graph", json.dumps(str(graph)))
        flags = ["--graph", graph] if graph.exists() else []
        url = stack.enter_context(Broker(folder)).url if mqtt else None
        links = {"ingest": url, "publish": url, "env": environment(tree)}
        yield stack.enter_context(Daemon(folder, *flags, config=config, **links))


def one_ahead(rounds: Iterable[list[Any]]) -> Iterator[list[Any]]:
    """Each round is made while the one before is in use, so that making it delays no packet."""
    remaining = iter(rounds)
    with ThreadPoolExecutor(1) as maker:
        coming = maker.submit(next, remaining, None)
        while (round_ := coming.result()) is not None:
            coming = maker.submit(next, remaining, None)
            yield round_


def paced(network: WaveNetwork, seconds: float, speed: float = 1.0) -> Iterator[list[Packet]]:
    """Each round of single-channel packets, all at once when it is due."""
    began = None
    for k, round_ in enumerate(workloads.rounds_of(network, seconds)):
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
        print(f"{row:<{width}}", *(f"{column[row]:>16}" for column in columns.values()), flush=True)
