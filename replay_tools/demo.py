"""The whole product in one process: a fit, a daemon, a replay into it and a subscriber.

The parts talk over real sockets, on whichever loopback ports are free.
"""

import asyncio
import math
import threading
import time
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Self

from netcp_stream import Sender, subscribe
from netcp_stream.alerts.display import Summary, describe, is_headline
from netcp_stream.client.subscription import Subscription
from netcp_stream.daemon import Config, Service
from netcp_stream.engine import Engine
from netcp_stream.graph.file import write_graph
from netcp_stream.message import format_duration
from netcp_stream.packet import NS_PER_SECOND, Packet
from replay_tools.fitting import Fit, FitSettings, Watcher, fit_recordings
from replay_tools.fitting.wording import edge_table
from replay_tools.readers.opening import open_recording
from replay_tools.readers.options import ReadOptions
from replay_tools.recording import Recording
from replay_tools.replay import Replay, ReplaySettings

FIT_BUDGET = 20.0  # seconds
STREAM_SECONDS = 40.0  # how long the stream takes, unless a speed is given

_ANY_PORT = "127.0.0.1:0"
_QUIET_SECONDS = 1.0  # With no new sample for this long, the daemon has had them all.
_GOODBYE_SECONDS = 30.0

Say = Callable[[str], None]


@dataclass(frozen=True)
class Demo:
    """A graph is fitted on the first `fit_seconds` of the recording, and the rest is streamed.

    `folder` takes the daemon's files, and `say` the lines for the user.
    """

    recording: Recording
    fit_seconds: float
    settings: FitSettings
    folder: Path
    say: Say

    @classmethod
    def of(cls, recording: Recording, settings: FitSettings, folder: Path, say: Say) -> Self:
        return cls(recording, _seconds(recording) / 2, settings, folder, say)

    @classmethod
    def synthetic(cls, settings: FitSettings, folder: Path, say: Say) -> Self:
        from replay_tools.synthetic import wave_network

        say("A made-up line of 7 seismometers: wave fronts take 1 s from each to the next.")
        say("They come from the west end, from the east end, or from the middle.")
        network = wave_network(7, 990, seed=settings.seed, interval=20, sources=(0, 6, 3))
        reading = ReadOptions(channels=tuple(settings.channels), exclude=tuple(settings.exclude))
        recording = open_recording([network.write(folder / "waves.mseed")], reading)
        settings = replace(settings, positions=settings.positions or network.positions)
        return cls(recording, 900, settings, folder, say)

    def fit(self, watcher: Watcher | None = None) -> Fit:
        self.say(f"Learning who leads whom from the first {format_duration(self.fit_seconds)}.")
        settings = replace(self.settings, end=f"{self.fit_seconds:.3f}", budget=FIT_BUDGET)
        fit = fit_recordings([self.recording], settings, watcher)
        if fit.posterior.stopped == "interrupted":
            raise KeyboardInterrupt
        return fit

    def stream(self, fit: Fit, speed: float | None = None) -> None:
        """Replay the second part into a daemon that has the fitted graph, and tell its alerts."""
        edges = [edge for edge in fit.graph.edges if edge.probability > 0.5]
        self.say(f"\n{edge_table(edges)}" if edges else "\nNo edge is likely: expect few warnings.")
        if routes := fit.graph.routes:
            self.say(f"\nRoutes: {len(routes.routes)}, from {routes.cascades} cascades.")
        self.say(f"\n{fit.posterior.diagnostics.verdict}\n")
        config = self._config()
        write_graph(self.folder / "graph.json", fit.graph)
        Engine.compile(graph=fit.graph)  # Here Ctrl-C can stop it, unlike on the daemon's thread.

        seconds = _seconds(self.recording) - self.fit_seconds
        speed = speed or max(1.0, seconds / STREAM_SECONDS)
        how_fast = "at full speed" if speed == math.inf else f"at {speed:.3g}x real time"
        self.say(f"Streaming the other {format_duration(seconds)} through a daemon, {how_fast}.")
        pace = ReplaySettings(speed, start=f"{self.fit_seconds:.3f}")
        with asyncio.Runner(loop_factory=asyncio.SelectorEventLoop) as runner:
            runner.run(_serve(config, self.recording, pace, self.say))

    def _config(self) -> Config:
        return Config.model_validate(
            {
                "ingest": f"tcp://{_ANY_PORT}",
                "publish": f"tcp://{_ANY_PORT}",
                "http": {"bind": _ANY_PORT},
                "state": self.folder / "state",
                "graph": self.folder / "graph.json",
                "engine": {"seed": self.settings.seed, "channels": self.settings.channels},
                "record": {"enabled": False},
                "checkpoint": {"enabled": False},
            }
        )


async def _serve(config: Config, recording: Recording, pace: ReplaySettings, say: Say) -> None:
    summary = Summary()
    with ExitStack() as exits:
        async with Service(config) as service:
            say(f"Live page: {service.http_url}/\n")
            url = service.publish_urls[0]
            messages = exits.enter_context(subscribe(url, ["alerts/#", "status/+"], since=0))
            await asyncio.to_thread(messages.wait_until_live)
            telling = asyncio.create_task(_tell(messages, summary, say))
            sending = asyncio.create_task(_send(service, recording, pace))
            try:
                ended, _ = await asyncio.wait([telling, sending], return_when="FIRST_COMPLETED")
                ended.pop().result()
            except BaseException:
                telling.cancel()
                sending.cancel()
                await asyncio.wait([telling, sending])
                raise
        # A daemon that stops cleanly first finishes its packets, and then says goodbye.
        await asyncio.wait_for(telling, _GOODBYE_SECONDS)
    say(f"\nDone; {summary}.")


async def _tell(messages: Subscription, summary: Summary, say: Say) -> None:
    async for message in messages:
        if message.body.get("status") == "offline":
            return
        if message.is_alert:
            summary.add(message.body)
            if is_headline(message.body):
                say(describe(message.body))


async def _send(service: Service, recording: Recording, pace: ReplaySettings) -> None:
    clock = _StoppableClock()
    try:
        await asyncio.to_thread(
            _replay, Replay(recording, pace, clock), service.ingest_urls[0], clock
        )
    finally:
        clock.stopped.set()
    accepted = -1
    while accepted < service.samples:
        accepted = service.samples
        await asyncio.sleep(_QUIET_SECONDS)


def _replay(replay: Replay, url: str, clock: "_StoppableClock") -> None:
    def send(packet: Packet) -> None:
        if clock.stopped.is_set():
            raise InterruptedError
        sender.send(packet)

    with Sender(url) as sender:
        replay.run(send)


class _StoppableClock:
    """Lets Ctrl-C end a replay that is waiting on another thread."""

    time_ns, monotonic = staticmethod(time.time_ns), staticmethod(time.monotonic)

    def __init__(self) -> None:
        self.stopped = threading.Event()

    def sleep(self, seconds: float, /) -> None:
        self.stopped.wait(seconds)


def _seconds(recording: Recording) -> float:
    return (recording.end_ns - recording.start_ns) / NS_PER_SECOND
