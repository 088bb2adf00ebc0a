"""The HTTP routes for machines. The page brings its own."""

import asyncio
import hmac
from collections.abc import Callable
from functools import partial

from aiohttp import web
from prometheus_client import CollectorRegistry
from prometheus_client.aiohttp import make_aiohttp_handler

from netcp_stream.daemon.state.journal import Journal, JournalUnreadableError
from netcp_stream.daemon.vitals import Vitals


def machine_routes(
    vitals: Vitals,
    registry: CollectorRegistry,
    journal: Journal,
    request_refit: Callable[[], None],
    token: str | None,
) -> list[web.RouteDef]:
    return [
        web.get("/healthz", partial(_probe, vitals.not_healthy)),
        web.get("/readyz", partial(_probe, vitals.not_ready)),
        web.get("/metrics", make_aiohttp_handler(registry)),
        web.get("/alerts", partial(_alerts, journal)),
        web.post("/refresh", partial(_refresh, request_refit, token)),
    ]


async def _probe(find_problem: Callable[[], str | None], request: web.Request) -> web.Response:
    problem = find_problem()
    return web.Response(status=503 if problem else 200, text=f"{problem or 'ok'}\n")


async def _alerts(journal: Journal, request: web.Request) -> web.Response:
    text = request.query.get("since", "0")
    if not (text.isascii() and text.isdigit() and len(text) <= 18):
        raise web.HTTPBadRequest(text="since must be a whole number, 0 or more\n")
    since = int(text)
    if "journal" in request.query:
        if request.query["journal"] != journal.id:
            raise web.HTTPConflict(text="this daemon has another journal\n")
        since = max(since, journal.first_seq - 1)
    try:
        page = await asyncio.to_thread(journal.after, since)
    except JournalUnreadableError:
        raise web.HTTPServiceUnavailable(
            text="the journal cannot be read just now\n", headers={"Retry-After": "2"}
        ) from None
    body = b"[" + b",".join(alert.payload for alert in page) + b"]"
    headers = {"X-Content-Type-Options": "nosniff", "Cache-Control": "no-store"}
    return web.Response(body=body, content_type="application/json", headers=headers)


async def _refresh(
    request_refit: Callable[[], None], token: str | None, request: web.Request
) -> web.Response:
    if token is None:
        raise web.HTTPForbidden(text="set http.token or http.token_file to turn this on\n")
    scheme, _, given = request.headers.get("Authorization", "").partition(" ")
    matches = hmac.compare_digest(given.encode(errors="replace"), token.encode())
    if not (matches and scheme.lower() == "bearer"):
        raise web.HTTPUnauthorized(text="wrong token\n", headers={"WWW-Authenticate": "Bearer"})
    request_refit()
    return web.Response(status=202, text="a refit is requested\n")
