"""One daemon: its parts, the order in which they start, and the order in which they stop."""

import asyncio
import logging
import time
from collections.abc import Awaitable, Callable
from contextlib import AsyncExitStack
from functools import partial
from typing import Self

from prometheus_client import CollectorRegistry

from netcp_stream.channels.stations import read_stations
from netcp_stream.channels.thresholds import read_thresholds
from netcp_stream.channels.velocity import read_velocity
from netcp_stream.daemon.alerts_route import alerts_route
from netcp_stream.daemon.config import Config
from netcp_stream.daemon.http import (
    HttpServer,
    Probes,
    machine_routes,
    paged_route,
    reload_route,
    routine_route,
)
from netcp_stream.daemon.inbox import Inbox
from netcp_stream.daemon.links import Links
from netcp_stream.daemon.metrics import DaemonMetrics
from netcp_stream.daemon.pipeline import Pipeline
from netcp_stream.daemon.pool.engine import PooledEngine, check_finds_picks
from netcp_stream.daemon.reload import Reloader
from netcp_stream.daemon.renaming import Renaming
from netcp_stream.daemon.state import FolderLock, check_folder
from netcp_stream.daemon.state.checkpoint import Checkpoints
from netcp_stream.daemon.state.index import JournalIndex
from netcp_stream.daemon.state.journal import Journal
from netcp_stream.daemon.state.marks import load_marks, save_marks
from netcp_stream.daemon.status import Status, offline_status
from netcp_stream.daemon.worker import Worker
from netcp_stream.engine import Engine, EngineSettings, graphs
from netcp_stream.engine.checkpoints import Saved
from netcp_stream.page import LiveView
from netcp_stream.refresh import FitOptions, GraphRefresh
from netcp_stream.refresh.lookup import Lookup
from netcp_stream.transports.throttle import ThrottledLog
from netcp_stream.wire import Decoder

log = logging.getLogger(__name__)

Job = Callable[[], Awaitable[None]]

_FLUSH_SECONDS = 3.0
_PAGE_ALERTS = 500


class Service:
    """`async with Service(config) as service:` runs a daemon, which is detecting inside the block.

    Making one reads and checks all that the config names, and writes, binds and connects nothing.
    `read_config` gives the config at a reload. With none, only the tables are read again.
    """

    def __init__(self, config: Config, read_config: Callable[[], Config] | None = None) -> None:
        self.config = config
        self.registry = CollectorRegistry(auto_describe=True)
        self._settings = _engine_settings(config)
        self._renaming = Renaming(config.engine.rename)
        read_config = read_config or (lambda: config)
        self.reloader = Reloader(config, read_config, self._reconfigure, self.registry)
        self._inbox = Inbox(config.queue.max_megabytes * 2**20, config.limits.max_packet_bytes)
        self.links = Links(config, self._inbox)
        self.view = LiveView(self._settings, Lookup(config.state).read)
        self.checkpoints = Checkpoints(config.state)
        check_folder(config.state)
        self.refresh = GraphRefresh(
            config.record, config.refresh, config.state, config.graph, self.registry, self._fitting
        )
        self.graph = None if config.forward else self.refresh.load()
        if self.graph:
            what = f"the graph {self.refresh.graph_path}"
            graphs.check_graph(self._settings, None, self.graph, what)
        if config.workers:
            check_finds_picks(self._settings, self.graph)
        self.probes = Probes(self.links)
        self._token = config.http.read_token()
        self._exits = AsyncExitStack()
        self._log = ThrottledLog(log)

    @property
    def ingest_urls(self) -> list[str]:
        return [link.url for link in self.links.inputs]

    @property
    def publish_urls(self) -> list[str]:
        return [link.url for link in self.links.outputs if link.transport != "webhook"]

    @property
    def samples(self) -> int:
        """How many have been accepted, and have had their alerts published."""
        return self.pipeline.figures.stats.get("samples", 0)

    @property
    def errors(self) -> int:
        return self.probes.errors

    def not_ready(self) -> str | None:
        return self.probes.not_ready()

    def not_healthy(self) -> str | None:
        return self.probes.not_healthy()

    async def __aenter__(self) -> Self:
        try:
            await self._open()
            await self._warm_up()
        except BaseException:
            await self._exits.aclose()
            raise
        self._begin()
        return self

    async def __aexit__(self, *_: object) -> None:
        self.probes.note_stopping()
        await self._exits.aclose()
        log.info("stopped")

    async def _open(self) -> None:
        """Whatever can refuse to start does so here, before the wait for the compiler."""
        config, exits = self.config, self._exits
        exits.callback(FolderLock(config.state).release)
        self.journal = Journal(config.state, config.network, config.journal.max_megabytes * 2**20)
        exits.callback(self.journal.close)
        self.index = JournalIndex(config.state, self.journal)
        exits.callback(self.index.close)
        decoder, engine = Decoder(config.limits, config.sensors), self._engine()
        decoder.takes_digests, record = not config.forward, self.refresh.record
        worker = Worker(engine, decoder, self.journal, config.network, record, self._renaming)
        self.pipeline = Pipeline(
            worker, self._inbox, self.links.publish, self.view, config.network, self.registry
        )
        exits.callback(self.pipeline.close)
        self.status = Status(config.source, config.queue.silence_seconds, self.journal)
        exits.callback(self.links.close)
        await self.links.open(self.journal)
        await self._open_http()
        self.status.advertise(config.http.public_url or self.http_url, bool(config.http.public_url))
        for link in (*self.links.claims.values(), *self.links.outputs):
            exits.push_async_callback(_cancel, self._supervise(link.run))
        self._inputs = [self._supervise(link.run) for link in self.links.inputs]
        exits.push_async_callback(_cancel, *self._inputs)

    def _engine(self) -> Engine:
        if not self.config.workers:
            return Engine(self._settings)

        def last_saved() -> Saved | None:
            snapshot = self.checkpoints.load() if self.config.checkpoint.enabled else None
            return snapshot[:2] if snapshot else None

        engine = PooledEngine(self._settings, self.config.workers, last_saved)
        self._exits.callback(engine.close)
        return engine

    async def _open_http(self) -> None:
        config, probes, journal = self.config, self.probes, self.journal
        routes = machine_routes(probes, self.registry, self.refresh.request, self._token)
        if not config.forward:
            routes.append(alerts_route(journal, self.index))
            routes.append(routine_route(probes, self._mark_routine, self._token))
        if self.links.webhook:
            routes.append(paged_route(self.links.webhook.paged))
        routes.append(reload_route(probes, self.reloader, self._token))
        server = HttpServer(config.http, [*routes, *self.view.routes()])
        parts = (self.pipeline, self.status, self.links, server, journal, self.checkpoints)
        DaemonMetrics(config, probes, *parts).register(self.registry)
        self._exits.push_async_callback(server.close)
        self.http_url = await server.open()
        self._exits.push_async_callback(_cancel, self._supervise(server.run))

    async def _warm_up(self) -> None:
        pipeline = self.pipeline
        notice = "compiling, which takes a minute or two; `netcp compile` does this beforehand"
        timer = asyncio.get_running_loop().call_later(4, log.info, notice)
        try:
            await pipeline.on_engine_thread(Engine.compile, self._settings, self.graph)
        finally:
            timer.cancel()
        if isinstance(engine := pipeline.worker.engine, PooledEngine):
            await pipeline.on_engine_thread(engine.open, self.graph)
        if self.graph:
            await pipeline.set_graph(self.graph)
        checkpoints = self.checkpoints if self.config.checkpoint.enabled else None
        if self.links.webhook:
            pipeline.worker.left_open = self.links.webhook.left_open
        earlier = await pipeline.on_engine_thread(pipeline.worker.resume, checkpoints)
        await pipeline.on_engine_thread(load_marks, pipeline.worker.engine, self.config.state)
        for alert in earlier[-_PAGE_ALERTS:]:
            self.view.on_message(alert)
        pipeline.published_seq = self.journal.last_seq

    def _begin(self) -> None:
        pipeline, saving = self.pipeline, self.config.checkpoint
        hooks = pipeline.set_graph, pipeline.take_picks, pipeline.tell_verdict
        jobs: list[Job] = [self._maintain, self.reloader.run]
        if self.config.forward:
            jobs.append(self.refresh.only_record)
        else:
            jobs.append(partial(self.refresh.run, *hooks))
            jobs.append(partial(self.index.run, self._inbox.wait_for_lull))
        if saving.enabled:
            jobs.append(partial(pipeline.keep_saving, self.checkpoints, saving.interval_seconds))
        self._announce_status()
        self._periodic = [self._supervise(job) for job in jobs]
        self._pump = self._supervise(pipeline.pump)
        self._exits.push_async_callback(self._shut_down)
        self.probes.note_running(pipeline)
        ingest, publish = ", ".join(self.ingest_urls), ", ".join(self.publish_urls) or "nowhere"
        verb = "forward" if self.config.forward else "publish"
        log.info("ready: ingest %s, %s %s, page %s", ingest, verb, publish, self.http_url)

    async def _reconfigure(self, config: Config) -> None:
        renaming = Renaming(config.engine.rename)
        settings = await asyncio.to_thread(_engine_settings, config)
        # Beside the engine, which goes on detecting if the new settings need other kernels.
        await asyncio.to_thread(Engine.compile, settings, self.pipeline.worker.engine.graph)
        await self.pipeline.reconfigure(settings, renaming)
        self.config = config

    async def _mark_routine(self, incident: str) -> None:
        await self.pipeline.mark_routine(incident)
        await self.pipeline.on_engine_thread(
            save_marks, self.pipeline.worker.engine, self.config.state
        )

    async def _shut_down(self) -> None:
        await _cancel(*self._inputs)
        self._inbox.close()
        await asyncio.wait([self._pump], timeout=self.config.queue.drain_seconds)
        if lost := self._inbox.discard():
            log.warning("stopping with %d packets unprocessed; see queue.drain_seconds", lost)
        await self._pump
        await _cancel(*self._periodic)
        if self.config.checkpoint.enabled:
            await self.pipeline.save(self.checkpoints)
        self._announce_status()
        await self._let_outputs_finish()
        self.pipeline.announce(offline_status(self.config.source, "stopped"))
        await self._let_outputs_finish()

    async def _let_outputs_finish(self) -> None:
        deadline = time.monotonic() + _FLUSH_SECONDS
        while time.monotonic() < deadline and not all(out.idle for out in self.links.outputs):
            await asyncio.sleep(0.02)

    async def _maintain(self) -> None:
        while True:
            self.links.request(await self.pipeline.tend(self.links.hears_brokers()))
            self._announce_status()
            await asyncio.sleep(1)

    def _announce_status(self) -> None:
        if preset := self.pipeline.worker.engine.preset:
            self.status.note_tick(preset.tick)
        self.status.note_samples(self.samples + self.pipeline.figures.signs_of_life)
        webhook = self.links.webhook.status() if self.links.webhook else None
        if message := self.status.due(self.pipeline.published_seq, webhook):
            self.pipeline.announce(message)

    def _supervise(self, job: Job) -> asyncio.Task[None]:
        """A fault in one part is logged and counted, and that part starts again."""

        async def restart_on_failure() -> None:
            while True:
                try:
                    return await job()
                except Exception:
                    self.probes.errors += 1
                    self._log.warning(repr(job), "a task failed; restarting it", exc_info=True)
                    await asyncio.sleep(1)

        return asyncio.create_task(restart_on_failure())

    def _fitting(self) -> FitOptions:
        own, preset = self.config.engine, self.pipeline.worker.engine.preset
        chosen = own.channels, own.exclude
        return FitOptions(preset, own.seed, *chosen, own.stations, own.detector, own.thresholds)


def _engine_settings(config: Config) -> EngineSettings:
    own = config.engine
    positions = read_stations(own.stations) if own.stations else {}
    fields = own.model_dump(exclude={"rename", "stations"})
    fields["velocity"] = read_velocity(own.velocity) if own.velocity else ()
    fields["thresholds"] = read_thresholds(own.thresholds, positions) if own.thresholds else ()
    fields |= {"record_picks": config.record.enabled, "forwards": bool(config.forward)}
    return EngineSettings(source=config.source, positions=positions, **fields)


async def _cancel(*tasks: asyncio.Task[None]) -> None:
    """Asks again until they end, since `wait_for` can swallow a cancellation before Python 3.12."""
    while running := [task for task in tasks if not task.done()]:
        for task in running:
            task.cancel()
        await asyncio.wait(running, timeout=2)
