"""The whole product in one process: a fit, a daemon, a replay into it and a subscriber.

The parts talk over real sockets, on loopback ports.
"""

import asyncio
import csv
import math
import threading
import time
from collections.abc import Mapping
from contextlib import ExitStack
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, Protocol, Self

import numpy as np

from netcp_stream import Sender, subscribe
from netcp_stream.alerts.display import Summary, describe
from netcp_stream.channels.stations import read_stations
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

if TYPE_CHECKING:
    from replay_tools.synthetic import WaveNetwork

FIT_BUDGET = 20.0  # seconds
STREAM_SECONDS = 40.0  # how long a pass over a recording takes, unless a speed is given

_ANY_PORT = "127.0.0.1:0"
_QUIET_SECONDS = 1.0  # With no new sample for this long, the daemon has had them all.
_GOODBYE_SECONDS = 30.0

_RECORD_BYTES = 2**26

# The made-up network's noise and threshold, in m/s2, and its one large front in multiples of noise.
_NOISE, _THRESHOLD, _LARGE = 1e-4, 0.05, 1500.0
_FITTED, _STREAMED, _LARGE_AFTER, _CALM = 900.0, 270.0, 25.0, 12.0  # seconds


class Console(Protocol):
    def say(self, line: str) -> None: ...

    def pin(self, line: str) -> None:
        """Keep this line in view, if the terminal allows."""


@dataclass(frozen=True)
class Demo:
    """A graph is fitted on the first `fit_seconds` of the recording, and the rest is streamed.

    `folder` takes the daemon's files. `tables` has the paths of its stations and thresholds.
    """

    recording: Recording
    fit_seconds: float
    settings: FitSettings
    folder: Path
    console: Console
    tables: Mapping[str, Path]
    speed: float

    @classmethod
    def of(
        cls,
        recording: Recording,
        settings: FitSettings,
        folder: Path,
        console: Console,
        stations: Path | None = None,
    ) -> Self:
        half, tables = _seconds(recording) / 2, {"stations": stations} if stations else {}
        speed = max(1.0, half / STREAM_SECONDS)
        return cls(recording, half, settings, folder, console, tables, speed)

    @classmethod
    def synthetic(
        cls, settings: FitSettings, folder: Path, console: Console, stations: Path | None = None
    ) -> Self:
        console.say("A made-up line of 7 accelerometers: fronts take 1 s from each to the next.")
        console.say("Small ones come from either end or the middle, and need nobody's attention.")
        console.say(f"Within a minute of the start, a large one will pass {_THRESHOLD:g} m/s2.")
        network = _network(settings.seed)
        reading = ReadOptions(channels=tuple(settings.channels), exclude=tuple(settings.exclude))
        recording = open_recording([network.write(folder / "waves.mseed")], reading)
        tables = _write_tables(network, folder) | ({"stations": stations} if stations else {})
        settings = replace(settings, positions=read_stations(tables["stations"]))
        return cls(recording, _FITTED, settings, folder, console, tables, speed=1.0)

    def fit(self, watcher: Watcher | None = None) -> Fit:
        fitted = format_duration(self.fit_seconds)
        self.console.say(f"Learning who leads whom from the first {fitted}.")
        settings = replace(self.settings, end=f"{self.fit_seconds:.3f}", budget=FIT_BUDGET)
        fit = fit_recordings([self.recording], settings, watcher)
        if fit.posterior.stopped == "interrupted":
            raise KeyboardInterrupt
        return fit

    def stream(self, fit: Fit, speed: float | None = None, port: int = 0) -> None:
        """Replay the second part into a daemon that has the fitted graph, and tell its alerts.

        It repeats until it is interrupted, except at full speed.
        """
        say = self.console.say
        edges = [edge for edge in fit.graph.edges if edge.probability > 0.5]
        say(f"\n{edge_table(edges)}" if edges else "\nNo edge is likely: expect few warnings.")
        if routes := fit.graph.routes:
            say(f"\nRoutes: {len(routes.routes)}, from {routes.cascades} cascades.")
        say(f"\n{fit.posterior.diagnostics.verdict}\n")
        config = self._config(port)
        write_graph(self.folder / "graph.json", fit.graph)
        Engine.compile(graph=fit.graph)  # Here Ctrl-C can stop it, unlike on the daemon's thread.

        seconds = _seconds(self.recording) - self.fit_seconds
        speed = speed or self.speed
        how_fast = "at full speed" if speed == math.inf else f"at {speed:.3g}x real time"
        say(f"Streaming the other {format_duration(seconds)} through a daemon, {how_fast}.")
        passes = 1 if speed == math.inf else None
        pace = ReplaySettings(speed, start=f"{self.fit_seconds:.3f}", passes=passes)
        with asyncio.Runner(loop_factory=asyncio.SelectorEventLoop) as runner:
            runner.run(_serve(config, self.recording, pace, self.console))

    def _config(self, port: int) -> Config:
        chosen = {"seed": self.settings.seed, "channels": self.settings.channels}
        return Config.model_validate(
            {
                "ingest": f"tcp://{_ANY_PORT}",
                "publish": f"tcp://{_ANY_PORT}",
                "http": {"bind": f"127.0.0.1:{port}"},
                "state": self.folder / "state",
                "graph": self.folder / "graph.json",
                "engine": {**chosen, **self.tables},
                "record": {"max_bytes": _RECORD_BYTES},
                "checkpoint": {"enabled": False},
            }
        )


def _network(seed: int) -> "WaveNetwork":
    """Fronts of ordinary sizes, and early in the streamed part a large one that reaches all."""
    from replay_tools.synthetic import wave_network

    network = wave_network(7, _FITTED + _STREAMED, seed=seed, interval=20, sources=(0, 6, 3))
    starts = np.nanmin(network.arrivals, axis=1)
    late = np.flatnonzero(starts > _FITTED + _LARGE_AFTER)[0]
    arrivals, amplitudes = network.arrivals.copy(), network.amplitudes.copy()
    # None comes while the daemon warms up, or is cut in two where the stream starts again.
    arrivals[(abs(starts - _FITTED) < _CALM) | (starts > network.seconds - _CALM)] = np.nan
    arrivals[late] = starts[late] + np.arange(7)
    amplitudes[late] = _LARGE * np.linspace(1, 0.5, 7)
    return replace(network, arrivals=arrivals, amplitudes=amplitudes)


def _write_tables(network: "WaveNetwork", folder: Path) -> dict[str, Path]:
    stations, thresholds = folder / "stations.csv", folder / "thresholds.csv"
    with stations.open("w", newline="", encoding="utf-8") as file:
        table = csv.writer(file)
        table.writerow(["name", "x", "y", "gain", "unit"])
        for name, gain in zip(network.names, network.gains, strict=True):
            table.writerow([name, *network.positions[name], round(gain / _NOISE), "m/s2"])
    thresholds.write_text(f"channel,high\n*,{_THRESHOLD}\n", encoding="utf-8")
    return {"stations": stations, "thresholds": thresholds}


async def _serve(
    config: Config, recording: Recording, pace: ReplaySettings, console: Console
) -> None:
    summary = Summary()
    with ExitStack() as exits:
        async with Service(config) as service:
            console.pin(f"Live page: {service.http_url}/   Ctrl-C ends the demo.")
            url = service.publish_urls[0]
            messages = exits.enter_context(subscribe(url, ["alerts/#", "status/+"], since=0))
            await asyncio.to_thread(messages.wait_until_live)
            telling = asyncio.create_task(_tell(messages, summary, console))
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
    console.say(f"\nDone; {summary}.")


async def _tell(messages: Subscription, summary: Summary, console: Console) -> None:
    async for message in messages:
        if message.body.get("status") == "offline":
            return
        if message.is_alert:
            summary.add(message.body)
            if _is_told(message.body):
                console.say(describe(message.body))


def _is_told(alert: Mapping[str, Any]) -> bool:
    """A small front gets one line, and a threshold two: its first word and its last."""
    if alert["kind"] == "exceedance":
        return bool(alert["revision"] == 0 or alert["status"] != "open")
    return alert["kind"] in ("incident", "health") or (
        alert["kind"] == "event" and not alert["revision"]
    )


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
