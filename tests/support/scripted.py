"""The real service in this process, around an engine that does as its packets say.

That makes a test of the sockets, the journal or the queue exact and quick. The tests that start
`netcp serve` cover the real engine.
"""

import asyncio
import threading
from collections import Counter, deque
from concurrent.futures import Future
from typing import ClassVar
from unittest import mock

import numpy as np

from netcp_stream import Sender, get_preset
from netcp_stream.alerts.ledger import Ledger
from netcp_stream.daemon import Config, Service
from netcp_stream.engine import ChannelStatus
from netcp_stream.message import Message, alert_message
from netcp_stream.packet import Packet
from tests.support.daemon import Probe, free_port

START_NS = 1_700_000_000 * 10**9
QUIET, ALERT, BULKY, FAULT = range(4)


def packet(second, order=ALERT, channel="a", samples=10):
    values = np.full((1, samples), order, np.int32)
    return Packet((channel,), START_NS + second * 10**9, float(samples), values)


def send(url, packets, **options):
    with Sender(url, **options) as sender:
        for each in packets:
            sender.send(each)


def take(subscription, count, timeout=60):
    """The bodies of the next `count` messages."""
    bodies = []
    while len(bodies) < count:
        message = subscription.receive(timeout)
        assert message, f"only {len(bodies)} of {count} messages came"
        bodies.append(message.body)
    return bodies


class ScriptedEngine:
    graph = preset = network_time_ns = None
    warning_outcomes: ClassVar = {}

    def __init__(self, settings):
        self.settings = settings
        self.gate = threading.Event()  # Cleared, it holds the engine up.
        self.gate.set()
        self.levels = set()
        self._ledger = Ledger(get_preset("seismic"), settings.source)
        self._counts = Counter(samples=0, hops=0)
        self.told = deque()  # Alerts for the next poll to raise.
        self._names = {}
        self._outbox = []

    @staticmethod
    def compile(settings, graph):
        pass

    @property
    def stats(self):
        return dict(self._counts)

    def feed_many(self, arrivals):
        self.gate.wait()
        for packet, _ in arrivals:
            if packet.samples[0, 0] == FAULT:
                raise ZeroDivisionError
            self._outbox += self._obey(packet)
        messages, self._outbox = self._outbox, []
        return messages

    def _obey(self, packet):
        self._counts.update(samples=packet.samples.size, hops=1)
        self._names[name := packet.channels[0]] = None
        if packet.samples[0, 0] == ALERT:
            self._ledger.open("change", {"channel": name, "time": packet.start_ns}, packet.end_ns)
            yield from self._ledger.take()
        if packet.samples[0, 0] == BULKY:
            yield Message(("probabilities",), {"padding": "x" * 2**18})

    def recall(self, alerts):
        self.recalled = alerts

    def shed(self, level):
        self.levels.add(level)

    def poll(self, now_ns):
        return [self.told.popleft() for _ in range(len(self.told))]

    def channels(self):
        return [ChannelStatus(name, 10.0, 0.5, 0.0, "ok", 0.25) for name in self._names]

    def snapshot(self):
        return {"names": list(self._names)}, {"zeros": np.zeros(3)}

    def restore(self, state, arrays):
        self._names = dict.fromkeys(state["names"])


class Scripted(Probe):
    """Keyword arguments are the config. It can be started again after `stop`."""

    def __init__(self, folder, **config):
        self.config = {
            "ingest": f"tcp://127.0.0.1:{free_port()}",
            "publish": f"tcp://127.0.0.1:{free_port()}",
            "state": folder / "state",
            "record": {"enabled": False},
            **config,
            "http": {"bind": f"127.0.0.1:{free_port()}", **config.get("http", {})},
        }
        self.ingest, self.publish = self.config["ingest"], self.config["publish"]
        self.http = f"http://{self.config['http']['bind']}"

    def start(self):
        started = Future()
        self._thread = threading.Thread(target=asyncio.run, args=[self._run(started)], daemon=True)
        with mock.patch("netcp_stream.daemon.service.Engine", ScriptedEngine):
            self._thread.start()
            self.service = started.result(60)
        self.engine = self.service.pipeline.worker.engine
        return self

    async def _run(self, started):
        self._loop, self._stopping = asyncio.get_running_loop(), asyncio.Event()
        try:
            async with Service(Config.model_validate(self.config)) as service:
                started.set_result(service)
                await self._stopping.wait()
        except Exception as error:
            started.set_exception(error)

    def call(self, function, *arguments):
        """On the daemon's event loop."""
        self._loop.call_soon_threadsafe(function, *arguments)

    def tell(self, *alerts):
        """Journal and publish these, as if the engine had raised them."""
        source = {"source": self.service.config.source}
        self.engine.told.extend([alert_message(alert | source) for alert in alerts])
        asyncio.run_coroutine_threadsafe(self.service.pipeline.tend(False), self._loop).result(60)

    def is_ready(self):
        return self.request("/readyz")[0] == 200

    def stop(self):
        self._loop.call_soon_threadsafe(self._stopping.set)
        self.engine.gate.set()
        self._thread.join(60)
        assert not self._thread.is_alive()

    def __enter__(self):
        return self.start()

    def __exit__(self, *_):
        self.stop()
