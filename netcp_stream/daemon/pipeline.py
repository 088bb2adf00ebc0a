"""The event loop's side of the engine: hands batches to its thread, and publishes what returns."""

import asyncio
import logging
import time
from collections import Counter
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

from prometheus_client import CollectorRegistry, Histogram

from netcp_stream.daemon.inbox import Governor, Inbox
from netcp_stream.daemon.renaming import Renaming
from netcp_stream.daemon.state.checkpoint import Checkpoints
from netcp_stream.daemon.worker import Figures, Result, Worker, outgoing
from netcp_stream.engine import ChannelStatus, EngineSettings
from netcp_stream.engine.pick_recorder import Recorded
from netcp_stream.graph.file import GraphFile
from netcp_stream.graph.worth import TrialVerdict
from netcp_stream.message import Message
from netcp_stream.page import LiveView
from netcp_stream.transports.base import Outgoing

log = logging.getLogger(__name__)

T = TypeVar("T")

_BUCKETS = (0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 10)
_CHECKPOINT_SHARE = 0.05


class Pipeline:
    def __init__(
        self,
        worker: Worker,
        inbox: Inbox,
        publish: Callable[[list[Outgoing]], None],
        view: LiveView,
        network: str,
        registry: CollectorRegistry,
    ) -> None:
        self.worker, self.inbox = worker, inbox
        self.governor = Governor()
        self.figures = Figures()
        self.channels: list[ChannelStatus] = []
        self.alerts: Counter[str] = Counter()
        self.changes: Counter[str] = Counter()  # By channel, of those that are watched.
        self.published_seq = 0
        self.answered_at = time.monotonic()
        self._publish, self._view, self._network = publish, view, network
        self._thread = ThreadPoolExecutor(1, "engine")
        self._unsaved = False
        self._saving = asyncio.Lock()  # So that an older checkpoint never lands on a newer.

        def histogram(name: str, meaning: str) -> Histogram:
            return Histogram(f"netcp_{name}_seconds", meaning, buckets=_BUCKETS, registry=registry)

        self._hop_time = histogram("hop_duration", "Engine time for each hop.")
        self._alert_time = histogram(
            "alert_latency", "From the arrival of a batch's oldest packet to each of its alerts."
        )
        self._busy_seconds = 0.0

    def on_engine_thread(self, job: Callable[..., T], *arguments: Any) -> "asyncio.Future[T]":
        return asyncio.get_running_loop().run_in_executor(self._thread, job, *arguments)

    def _run(self, job: Callable[..., Result], *arguments: Any) -> "asyncio.Future[Result]":
        """Results are delivered in the order made, even if the task that asked is cancelled."""
        running = self.on_engine_thread(job, *arguments)

        async def deliver() -> Result:
            self._deliver(result := await running)
            return result

        return asyncio.shield(deliver())

    def _deliver(self, result: Result) -> None:
        self._publish([ready for _, ready in result.messages])
        self.figures, self.answered_at = result.figures, time.monotonic()
        if result.channels is not None:
            self.channels = result.channels
            self._view.on_engine(
                self.worker.engine.settings, self.worker.engine.preset, self.channels
            )
            self.changes = Counter({c.name: self.changes[c.name] for c in self.channels})
        for message, ready in result.messages:
            if ready.seq:
                self.published_seq = ready.seq
                self.alerts[message.body["kind"]] += 1
                self._unsaved = True
                if message.body["kind"] == "change" and message.body["revision"] == 0:
                    self.changes[message.body["channel"]] += 1
        for reason, detail in result.rejections:
            self.inbox.reject(reason, detail)

    def _show(self, result: Result) -> None:
        self._view.network_time_ns = result.figures.network_time_ns
        self._view.on_packet(*result.packets)
        for message, _ in result.messages:
            self._view.on_message(message)

    def announce(self, message: Message) -> None:
        self._publish([outgoing(self._network, message)])
        self._view.on_message(message)

    async def pump(self) -> None:
        """Until the inbox is closed and empty."""
        unshown: Result | None = None
        while batch := await self.inbox.take():
            began, before = time.monotonic(), self.figures
            waited, fill = began - batch[0].queued, self.inbox.fill_when_taken
            level = self.governor.observe(began, waited, fill, before.network_time_ns)
            running = self._run(self.worker.process, batch, level)
            if unshown:  # Meanwhile, for the engine's kernels leave the interpreter free.
                self._show(unshown)
            result = await running
            self._unsaved = True
            self._time(result, before, began, batch[0].queued)
            if not (unshown := result if len(self.inbox) else None):
                self._show(result)

    def _time(self, result: Result, before: Figures, began: float, queued: float) -> None:
        for _, ready in result.messages:
            if ready.seq:
                self._alert_time.observe(self.answered_at - queued)
        self._busy_seconds += self.answered_at - began
        if hops := result.figures.stats["hops"] - before.stats.get("hops", 0):
            for _ in range(hops):
                self._hop_time.observe(self._busy_seconds / hops)
            self._busy_seconds = 0.0

    async def tend(self, listening: bool) -> list[Outgoing]:
        """Returns any requests to sensors. A silence means no change only while `listening`."""
        heard_ns = time.time_ns() if listening and not len(self.inbox) else None
        result = await self._run(self.worker.tend, heard_ns)
        self._unsaved |= bool(result.packets)
        self._show(result)
        return result.requests

    async def set_graph(self, graph: GraphFile) -> None:
        self._show(await self._run(self.worker.set_graph, graph))
        self._view.verdict = None

    async def reconfigure(self, settings: EngineSettings, renaming: Renaming) -> None:
        self._show(await self._run(self.worker.reconfigure, settings, renaming))

    async def mark_routine(self, incident: str) -> None:
        self._show(await self._run(self.worker.mark_routine, incident))
        self._unsaved = True

    async def take_picks(self) -> Recorded:
        return await self.on_engine_thread(self.worker.engine.take_picks)

    async def tell_verdict(self, verdict: TrialVerdict) -> None:
        self._view.verdict = verdict.summary
        self._show(await self._run(self.worker.tell_verdict, verdict))

    async def keep_saving(self, checkpoints: Checkpoints, interval: float) -> None:
        took = 0.0
        while True:
            await asyncio.sleep(max(interval, took / _CHECKPOINT_SHARE))
            await self.inbox.wait_for_lull(interval)
            began = time.monotonic()
            await self.save(checkpoints)
            took = time.monotonic() - began

    async def save(self, checkpoints: Checkpoints) -> None:
        """The engine stops only for the copy. It is packed and written on another thread."""
        async with self._saving:
            if self._unsaved:
                self._unsaved = saved = False
                try:
                    snapshot = await self.on_engine_thread(self.worker.snapshot)
                    self.governor.excuse()
                    saved = await asyncio.to_thread(checkpoints.save, snapshot)
                finally:
                    self._unsaved |= not saved

    def close(self) -> None:
        self._thread.shutdown(wait=False, cancel_futures=True)
