"""The daemon's side of graph refresh. Whatever goes wrong here, the graph in use stays in use."""

import asyncio
import logging
import time
from collections.abc import Awaitable, Callable
from contextlib import suppress
from pathlib import Path

from prometheus_client import CollectorRegistry

from netcp_core.errors import InputError
from netcp_stream.files.atomic import write_atomically
from netcp_stream.graph.file import GraphFile, read_graph, write_graph
from netcp_stream.graph.worth import TrialVerdict
from netcp_stream.packet import Packet
from netcp_stream.refresh.history import Archives, Collect, nothing_recorded
from netcp_stream.refresh.metrics import RefreshMetrics
from netcp_stream.refresh.refitter import FitOptions, Refitter, Refused
from netcp_stream.refresh.schedule import GraphWatcher, RefitSchedule
from netcp_stream.refresh.settings import DEFAULT_EVERY, RecordSettings, RefreshSettings

log = logging.getLogger(__name__)

# Puts a graph to use, or raises InputError if it does not suit the engine.
OnGraph = Callable[[GraphFile], Awaitable[None]]

OnVerdict = Callable[[TrialVerdict], Awaitable[None]]


class GraphRefresh:
    """`graph_path` is the file that the user named, or None for the daemon's own in `state`."""

    def __init__(
        self,
        record: RecordSettings,
        refresh: RefreshSettings,
        state: Path,
        graph_path: Path | None,
        registry: CollectorRegistry,
        fit_options: Callable[[], FitOptions] = FitOptions,
    ) -> None:
        self.history = Archives(state, record)
        self.recorder = self.history.recorder
        self.graph_path = graph_path or state / "graph.json"
        self._refresh, self._fit_options = refresh, fit_options
        self._named = graph_path is not None
        self._work = state / "refit"
        self._metrics = RefreshMetrics(registry, self.history)
        self._refitter = Refitter(self.history, self._work, refresh)
        self._in_use: GraphFile | None = None
        self._watcher = GraphWatcher(self.graph_path)
        self._requested = asyncio.Event()
        self._swapping = asyncio.Lock()
        self._reloads = 0
        self._file_in_use = False
        unless_set = 0 if self._named else DEFAULT_EVERY
        self._every = unless_set if refresh.every is None else refresh.every

    def load(self) -> GraphFile | None:
        """The graph to start with. A named file must be good, unless it is yet to be learned."""
        self._watcher.skip_present()
        if not self.graph_path.exists() and (self._every or not self._named):
            return None
        try:
            graph = read_graph(self.graph_path)
        except InputError as error:
            if self._named:
                raise
            log.error("starting with no graph: %s", error)
            self._metrics.reloads.labels("corrupt").inc()
            self._note_file(in_use=False)
            return None
        self._note_file(in_use=True)
        self._note_graph(graph)
        return graph

    def record(self, packet: Packet) -> None:
        self.history.add(packet)

    def request(self) -> None:
        """Refit now, or next if a refit is running. Call it on the event loop."""
        self._requested.set()

    async def run(
        self,
        on_graph: OnGraph,
        collect: Collect = nothing_recorded,
        on_verdict: OnVerdict | None = None,
    ) -> None:
        """Until cancelled; then a running fit is ended, and the history is written out."""
        async with self.history.open(collect), asyncio.TaskGroup() as tasks:
            tasks.create_task(self._keep_watching(on_graph))
            tasks.create_task(self._keep_refitting(on_graph, on_verdict))
            tasks.create_task(self.history.keep_writing())

    async def only_record(self) -> None:
        """In place of `run`, for a forwarder, which has no graph."""
        async with self.history.open(nothing_recorded):
            await self.history.keep_writing()

    async def _keep_watching(self, on_graph: OnGraph) -> None:
        while True:
            await asyncio.sleep(self._refresh.poll)
            async with self._swapping:
                if await asyncio.to_thread(self._watcher.has_settled_change):
                    self._metrics.reloads.labels(await self._reload(on_graph)).inc()

    async def _reload(self, on_graph: OnGraph) -> str:
        try:
            await self._swap_in(await _read(self.graph_path), on_graph)
        except Refused as refusal:
            log.error("the new graph file is %s; the old graph stays: %s", refusal.outcome, refusal)
            self._note_file(in_use=False)
            return refusal.outcome
        self._reloads += 1
        self._note_file(in_use=True)
        return "success"

    async def _keep_refitting(self, on_graph: OnGraph, on_verdict: OnVerdict | None) -> None:
        history, schedule = self.history, await self._resume_schedule()
        awaits_preset = True
        while True:
            if awaits_preset and (options := self._fit_options()).preset:
                awaits_preset = False
                await self._refitter.fill_archive(options)
            with suppress(TimeoutError):
                async with asyncio.timeout(self._refresh.poll):
                    await self._requested.wait()
            held = history.seconds, history.written, history.onsets.count
            if schedule.is_due(time.monotonic(), *held) or self._requested.is_set():
                self._requested.clear()
                with self._metrics.refitting.track_inprogress(), self._metrics.refit_seconds.time():
                    outcome = await self._refit(on_graph, on_verdict)
                self._metrics.refits.labels(outcome).inc()
                schedule.note_fit(time.monotonic(), *held)

    async def _resume_schedule(self) -> RefitSchedule:
        """The graph file's age counts, so that restarts neither put off a refit nor cause one."""
        schedule = RefitSchedule(self._every, self._refresh.min_data, time.monotonic())
        if self._file_in_use:
            await self.history.flush()
            schedule.last_kept = max(self.history.seconds, self._refresh.min_data)
            schedule.last_onsets = self.history.onsets.count
            with suppress(OSError):
                schedule.last_time -= max(0.0, time.time() - self.graph_path.stat().st_mtime)
        return schedule

    async def _refit(self, on_graph: OnGraph, on_verdict: OnVerdict | None) -> str:
        reloads, verdict, outcome = self._reloads, None, "success"
        try:
            path, verdict = await self._refitter.fit(self._fit_options(), await self._rival())
            await self._adopt(path, verdict, on_graph, reloads)
        except Refused as refusal:
            outcome = refusal.outcome
            level = logging.INFO if verdict and outcome == verdict.outcome else logging.WARNING
            log.log(level, "the refit is not used (%s): %s", outcome, refusal)
        if verdict and outcome == verdict.outcome:
            self._metrics.note_verdict("refit", verdict)
            if on_verdict:
                await on_verdict(verdict)
        return outcome

    async def _adopt(
        self, path: Path, verdict: TrialVerdict | None, on_graph: OnGraph, reloads: int
    ) -> None:
        if verdict and verdict.outcome != "success":
            raise Refused(verdict.outcome, verdict.summary)
        graph = await _read(path)
        if not verdict:
            _check_untried(graph, self._in_use)
        async with self._swapping:
            if self._reloads != reloads or self._watcher.has_unread_change():
                raise Refused("superseded", "someone replaced the graph file meanwhile")
            await self._swap_in(graph, on_graph)
            await asyncio.to_thread(self._install, path)
        log.info("the refit is in use. %s", verdict.summary if verdict else "Its chains agree.")

    async def _rival(self) -> Path | None:
        """The graph in use as a file, even if its own has been spoilt or deleted."""
        if self._in_use is None or (self._file_in_use and self.graph_path.exists()):
            return self.graph_path if self._in_use else None
        try:
            self._work.mkdir(parents=True, exist_ok=True)
            await asyncio.to_thread(write_graph, self._work / "in-use.json", self._in_use)
        except OSError as error:
            raise Refused("failed", error) from None
        return self._work / "in-use.json"

    async def _swap_in(self, graph: GraphFile, on_graph: OnGraph) -> None:
        try:
            await on_graph(graph)
        except InputError as error:
            raise Refused("incompatible", error) from None
        self._note_graph(graph)

    def _note_graph(self, graph: GraphFile) -> None:
        self._in_use = graph
        self._metrics.note_verdict("in_use", graph.verdict)

    def _install(self, candidate: Path) -> None:
        """Make the graph now in use the one that the next start loads, and keep the one before."""
        try:
            if self.graph_path.exists():
                write_atomically(self._work / "previous.json", self.graph_path.read_bytes())
            write_atomically(self.graph_path, candidate.read_bytes())
        except OSError as error:
            log.error("the new graph is in use, but a restart will lose it: %s", error)
            self._note_file(in_use=False)
        else:
            self._watcher.skip_present()
            self._note_file(in_use=True)

    def _note_file(self, in_use: bool) -> None:
        self._file_in_use = in_use
        self._metrics.file_in_use.set(in_use)


async def _read(path: Path) -> GraphFile:
    try:
        return await asyncio.to_thread(read_graph, path)
    except InputError as error:
        raise Refused("corrupt", error) from None


def _check_untried(graph: GraphFile, in_use: GraphFile | None) -> None:
    """With no onsets to try it on, a fit must agree with itself, and must not lose every edge."""
    if graph.diagnostics and not graph.diagnostics.agreed:
        raise Refused("unconverged", graph.diagnostics.verdict)
    if in_use and in_use.likely_edges() and not graph.likely_edges():
        raise Refused("no_gain", "it has no edges, as a quiet record would give")
