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
from netcp_stream.graph.file import GraphFile, read_graph
from netcp_stream.packet import Packet
from netcp_stream.refresh.fit_child import FitFailed, FitOptions, run_fit
from netcp_stream.refresh.metrics import RefreshMetrics
from netcp_stream.refresh.recorder import Recorder
from netcp_stream.refresh.schedule import Schedule
from netcp_stream.refresh.settings import DEFAULT_EVERY, RecordSettings, RefreshSettings
from netcp_stream.refresh.watcher import GraphWatcher

log = logging.getLogger(__name__)

# Puts a graph to use, or raises InputError if it does not suit the engine.
OnGraph = Callable[[GraphFile], Awaitable[None]]

_READING_SECONDS = 1800.0  # What a fit may take beyond its budget, which covers only sampling.
_BACKLOG_CHECK_SECONDS = 0.2


class _Refused(Exception):
    def __init__(self, outcome: str, cause: object) -> None:
        super().__init__(cause)
        self.outcome = outcome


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
        self.recorder = Recorder(state / "record", record)
        self.graph_path = graph_path or state / "graph.json"
        self._record, self._refresh, self._fit_options = record, refresh, fit_options
        self._named = graph_path is not None
        self._work = state / "refit"
        self._metrics = RefreshMetrics(registry, self.recorder)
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
        return graph

    def record(self, packet: Packet) -> None:
        if self._record.enabled:
            self.recorder.add(packet)

    def request(self) -> None:
        """Refit now, or next if a refit is running. Call it on the event loop."""
        self._requested.set()

    async def run(self, on_graph: OnGraph) -> None:
        """Until cancelled; then a running fit is ended, and the record is written out."""
        try:
            async with asyncio.TaskGroup() as tasks:
                tasks.create_task(self._keep_watching(on_graph))
                tasks.create_task(self._keep_refitting(on_graph))
                if self._record.enabled:
                    tasks.create_task(self._keep_recording())
        finally:
            if self._record.enabled:
                self.recorder.flush()

    async def _keep_recording(self) -> None:
        while True:
            await asyncio.to_thread(self.recorder.flush)
            due = time.monotonic() + self._record.flush
            while (left := due - time.monotonic()) > 0 and not self.recorder.is_filling:
                await asyncio.sleep(min(left, _BACKLOG_CHECK_SECONDS))

    async def _keep_watching(self, on_graph: OnGraph) -> None:
        while True:
            await asyncio.sleep(self._refresh.poll)
            async with self._swapping:
                if await asyncio.to_thread(self._watcher.has_settled_change):
                    self._metrics.reloads.labels(await self._reload(on_graph)).inc()

    async def _reload(self, on_graph: OnGraph) -> str:
        try:
            await _swap_in(self.graph_path, on_graph)
        except _Refused as refusal:
            log.error("the new graph file is %s; the old graph stays: %s", refusal.outcome, refusal)
            self._note_file(in_use=False)
            return refusal.outcome
        self._reloads += 1
        self._note_file(in_use=True)
        return "success"

    async def _keep_refitting(self, on_graph: OnGraph) -> None:
        recorder, schedule = self.recorder, await self._resume_schedule()
        while True:
            with suppress(TimeoutError):
                async with asyncio.timeout(self._refresh.poll):
                    await self._requested.wait()
            began = time.monotonic()
            due = schedule.is_due(began, recorder.seconds, recorder.seconds_written)
            if due or self._requested.is_set():
                self._requested.clear()
                kept, written = recorder.seconds, recorder.seconds_written
                with self._metrics.refitting.track_inprogress(), self._metrics.refit_seconds.time():
                    outcome = await self._refit(on_graph)
                self._metrics.refits.labels(outcome).inc()
                schedule.note_fit(time.monotonic(), kept, written)

    async def _resume_schedule(self) -> Schedule:
        """The graph file's age counts, so that restarts neither put off a refit nor cause one."""
        schedule = Schedule(self._every, self._refresh.min_data, time.monotonic())
        if self._file_in_use and self._record.enabled:
            await asyncio.to_thread(self.recorder.flush)
            schedule.last_kept = max(self.recorder.seconds, self._refresh.min_data)
            with suppress(OSError):
                schedule.last_time -= max(0.0, time.time() - self.graph_path.stat().st_mtime)
        return schedule

    async def _refit(self, on_graph: OnGraph) -> str:
        reloads = self._reloads
        try:
            candidate = await self._fit_candidate()
            async with self._swapping:
                if self._reloads != reloads or self._watcher.has_unread_change():
                    raise _Refused("superseded", "someone replaced the graph file meanwhile")
                await _swap_in(candidate, on_graph, must_agree=True)
                await asyncio.to_thread(self._install, candidate)
        except _Refused as refusal:
            log.warning("the refit is not used (%s): %s", refusal.outcome, refusal)
            return refusal.outcome
        return "success"

    async def _fit_candidate(self) -> Path:
        files = await asyncio.to_thread(self.recorder.hold) if self._record.enabled else []
        if not files:
            raise _Refused("no_data", "the record is empty, or is turned off")
        candidate, log_file = self._work / "candidate.json", self._work / "fit.log"
        arguments = [f"--output={candidate}", f"--budget={self._refresh.budget}"]
        if self._file_in_use and self.graph_path.exists():
            arguments.append(f"--warm-start={self.graph_path}")
        log.info("refitting the graph on %.0f s of data", self.recorder.seconds)
        try:
            self._work.mkdir(parents=True, exist_ok=True)
            candidate.unlink(missing_ok=True)
            arguments += [*self._fit_options().arguments(self._work), "--", *map(str, files)]
            await run_fit(arguments, log_file, 2 * self._refresh.budget + _READING_SECONDS)
        except (FitFailed, OSError) as error:
            raise _Refused("failed", f"{error} (see {log_file})") from None
        finally:
            self.recorder.release()
        return candidate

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


async def _swap_in(path: Path, on_graph: OnGraph, must_agree: bool = False) -> None:
    try:
        graph = await asyncio.to_thread(read_graph, path)
    except InputError as error:
        raise _Refused("corrupt", error) from None
    if must_agree and graph.diagnostics and not graph.diagnostics.agreed:
        raise _Refused("unconverged", graph.diagnostics.verdict)
    try:
        await on_graph(graph)
    except InputError as error:
        raise _Refused("incompatible", error) from None
