"""The HTTP server, its probes, and its routes for machines. The page brings its own routes.

The server holds a bounded number of connections, each for a bounded idle time. It accepts them
itself, one at a time: asyncio's own server takes all that come, and when the descriptors run out it
logs a traceback for each attempt, while no checkpoint can be written.
"""

import asyncio
import errno
import hmac
import logging
import socket
import time
from collections import Counter
from collections.abc import Awaitable, Callable, Iterable
from dataclasses import dataclass
from functools import partial

from aiohttp import web
from aiohttp.typedefs import Handler
from prometheus_client import CollectorRegistry
from prometheus_client.aiohttp import make_aiohttp_handler

from netcp_core.errors import InputError
from netcp_stream.daemon.config import HttpSection
from netcp_stream.daemon.links import Links
from netcp_stream.daemon.pipeline import Pipeline
from netcp_stream.daemon.reload import Reloader
from netcp_stream.transports.base import until_one_fails
from netcp_stream.transports.endpoint import EVERY_INTERFACE, join_address, parse_address
from netcp_stream.transports.throttle import ThrottledLog

log = logging.getLogger(__name__)
STUCK_SECONDS = 120.0


# aiohttp logs a traceback for each malformed request, which anyone can send without end.
_server_log = logging.getLogger(f"{__name__}.server")
_server_log.addFilter(lambda record: not _is_malformed_request(record))


def _is_malformed_request(record: logging.LogRecord) -> bool:
    error = record.exc_info[1] if record.exc_info else None
    return type(error).__module__ == "aiohttp.http_exceptions"


@dataclass(slots=True)
class _Connection:
    socket: socket.socket
    used_at: float
    unsent_bytes: int = 0


class HttpServer:
    """A connection is in use when a whole request comes, or its reader takes part of an answer."""

    def __init__(self, settings: HttpSection, routes: Iterable[web.RouteDef]) -> None:
        self.closed = Counter(idle=0, crowded=0)
        self._settings = settings
        app = web.Application(client_max_size=4096, middlewares=[self._note_request])
        app.add_routes(routes)
        self._runner = web.AppRunner(app, access_log=None, logger=_server_log, shutdown_timeout=1)
        self._listeners: list[socket.socket] = []
        self._connections: dict[asyncio.Transport, _Connection] = {}
        self._log = ThrottledLog(log)

    @property
    def connections(self) -> int:
        return len(self._connections)

    async def open(self) -> str:
        """Returns the server's URL, with the port that it got."""
        host, port = parse_address(self._settings.bind)
        await self._runner.setup()
        try:
            self._listen(None if host == "*" else host, port)
        except (OSError, UnicodeError) as error:
            cause = str(getattr(error, "strerror", error)).partition(" (while")[0].lower()
            raise InputError(f"cannot listen for HTTP on {self._settings.bind}: {cause}") from None
        known_as = socket.gethostname() if host in EVERY_INTERFACE else host
        return f"http://{join_address(known_as, self._listeners[0].getsockname()[1])}"

    def _listen(self, host: str | None, port: int) -> None:
        """On each address of the host, but for those of a family that is turned off here."""
        places = socket.getaddrinfo(host, port, type=socket.SOCK_STREAM, flags=socket.AI_PASSIVE)
        absent = None
        for family, _, _, _, address in dict.fromkeys(places):
            try:
                listener = socket.create_server(address, family=family, backlog=socket.SOMAXCONN)
            except OSError as error:
                if error.errno not in (errno.EAFNOSUPPORT, errno.EADDRNOTAVAIL):
                    raise
                absent = error
            else:
                listener.setblocking(False)
                self._listeners.append(listener)
        if absent and not self._listeners:
            raise absent

    async def run(self) -> None:
        await until_one_fails(self._close_idle(), *map(self._accept, self._listeners))

    async def close(self) -> None:
        for listener in self._listeners:
            listener.close()
        await self._runner.cleanup()

    async def _accept(self, listener: socket.socket) -> None:
        loop, handlers = asyncio.get_running_loop(), self._runner.server
        assert handlers
        while True:
            try:
                accepted, _ = await loop.sock_accept(listener)
                self._make_room()
                transport, _ = await loop.connect_accepted_socket(handlers, accepted)
            except OSError as error:
                self._log.warning("accept", "cannot accept an HTTP connection: %s", error)
                await asyncio.sleep(0.1)
            else:
                self._connections[transport] = _Connection(accepted, time.monotonic())

    @web.middleware
    async def _note_request(self, request: web.Request, handler: Handler) -> web.StreamResponse:
        if request.transport in self._connections:
            self._connections[request.transport].used_at = time.monotonic()
        return await handler(request)

    def _make_room(self) -> None:
        """Close the idlest connection and never the new one, which may be a health probe."""
        if self.connections >= self._settings.max_connections:
            self._review()
        if self.connections >= self._settings.max_connections:
            idlest = min(self._connections, key=lambda each: self._connections[each].used_at)
            self._drop(idlest, "crowded")
            text = "%d HTTP connections are open: closed the one idle longest"
            self._log.warning("crowded", text, self._settings.max_connections)

    async def _close_idle(self) -> None:
        while True:
            await asyncio.sleep(min(1.0, self._settings.idle_seconds))
            self._review()

    def _review(self) -> None:
        now = time.monotonic()
        for transport, connection in list(self._connections.items()):
            if connection.socket.fileno() < 0:
                del self._connections[transport]
            elif (unsent := transport.get_write_buffer_size()) != connection.unsent_bytes:
                connection.used_at, connection.unsent_bytes = now, unsent
            elif now - connection.used_at > self._settings.idle_seconds:
                self._drop(transport, "idle")

    def _drop(self, transport: asyncio.Transport, reason: str) -> None:
        del self._connections[transport]
        transport.abort()  # `close` would wait for a reader that never reads.
        self.closed[reason] += 1


class Probes:
    """Whether the daemon is ready and healthy, for the probes and the metrics."""

    def __init__(self, links: Links) -> None:
        self.errors = 0  # Tasks that failed and were started again.
        self._links = links
        self._phase = "starting"
        self._running: Pipeline | None = None

    def note_running(self, pipeline: Pipeline) -> None:
        self._running = pipeline

    def note_stopping(self) -> None:
        self._phase, self._running = "stopping", None

    @property
    def is_running(self) -> bool:
        return self._running is not None

    def not_ready(self) -> str | None:
        if not self._running:
            return self._phase
        return "; ".join(self._links.problems()) or None

    def not_healthy(self) -> str | None:
        """Only what a restart could mend, so not a full disk or an absent broker."""
        waited = time.monotonic() - self._running.answered_at if self._running else 0
        return f"the engine has not answered for {waited:.0f} s" if waited > STUCK_SECONDS else None


def machine_routes(
    probes: Probes,
    registry: CollectorRegistry,
    request_refit: Callable[[], None],
    token: str | None,
) -> list[web.RouteDef]:
    return [
        web.get("/healthz", partial(_probe, probes.not_healthy)),
        web.get("/readyz", partial(_probe, probes.not_ready)),
        web.get("/metrics", make_aiohttp_handler(registry)),
        web.post("/refresh", partial(_refresh, request_refit, token)),
    ]


async def _probe(find_problem: Callable[[], str | None], request: web.Request) -> web.Response:
    problem = find_problem()
    return web.Response(status=503 if problem else 200, text=f"{problem or 'ok'}\n")


async def _refresh(
    request_refit: Callable[[], None], token: str | None, request: web.Request
) -> web.Response:
    _authorise(request, token)
    request_refit()
    return web.Response(status=202, text="a refit is requested\n")


def reload_route(probes: Probes, reloader: Reloader, token: str | None) -> web.RouteDef:
    async def reload(request: web.Request) -> web.Response:
        _authorise(request, token)
        if not probes.is_running:
            raise web.HTTPServiceUnavailable(text=f"{probes.not_ready()}\n")
        succeeded, text = await asyncio.shield(reloader.reload())
        return web.Response(status=200 if succeeded else 400, text=f"{text}\n")

    return web.post("/reload", reload)


def routine_route(
    probes: Probes, mark: Callable[[str], Awaitable[None]], token: str | None
) -> web.RouteDef:
    async def mark_routine(request: web.Request) -> web.Response:
        _authorise(request, token)
        if not probes.is_running:
            raise web.HTTPServiceUnavailable(text=f"{probes.not_ready()}\n")
        try:
            await asyncio.shield(mark(request.match_info["id"]))
        except InputError as error:
            raise web.HTTPNotFound(text=f"{error}\n") from None
        except OSError as error:
            text = f"it is marked, but a restart may lose that: {error.strerror}; try again\n"
            raise web.HTTPInsufficientStorage(text=text) from None
        return web.Response(text="the like of it is routine from now on\n")

    return web.post("/incidents/{id}/routine", mark_routine)


def paged_route(paged: Callable[[], object]) -> web.RouteDef:
    """For this daemon's replicas."""

    async def answer(request: web.Request) -> web.Response:
        return web.json_response(paged())

    return web.get("/paged", answer)


def _authorise(request: web.Request, token: str | None) -> None:
    if token is None:
        raise web.HTTPForbidden(text="set http.token or http.token_file to turn this on\n")
    scheme, _, given = request.headers.get("Authorization", "").partition(" ")
    matches = hmac.compare_digest(given.encode(errors="replace"), token.encode())
    if not (matches and scheme.lower() == "bearer"):
        raise web.HTTPUnauthorized(text="wrong token\n", headers={"WWW-Authenticate": "Bearer"})
