"""`GET /alerts`: a page of the journal, whole or by time, channel, kind and id."""

import asyncio
import re
from functools import partial
from typing import get_args

from aiohttp import web

from netcp_stream.daemon.state.index import JournalIndex, Query
from netcp_stream.daemon.state.journal import PAGE_ALERTS, Journal, JournalUnreadableError
from netcp_stream.message import AlertKind, parse_time

_SINGLE = ("since", "journal", "from", "to", "latest")
_PARAMETERS = (*_SINGLE, "channel", "kind", "id")
_PATIENCE_SECONDS = 25.0  # An answer must come before the connection is closed as idle.
_HEADERS = {"X-Content-Type-Options": "nosniff", "Cache-Control": "no-store"}


def alerts_route(journal: Journal, index: JournalIndex) -> web.RouteDef:
    return web.get("/alerts", partial(_alerts, journal, index))


async def _alerts(journal: Journal, index: JournalIndex, request: web.Request) -> web.Response:
    try:
        query, since = _read_query(request), _read_count(request, "since")
    except ValueError as error:
        raise web.HTTPBadRequest(text=f"{error}\n", headers=_HEADERS) from None
    if "journal" in request.query:
        if request.query["journal"] != journal.id:
            raise web.HTTPConflict(text="this daemon has another journal\n")
        since = max(since, journal.first_seq - 1)
    try:
        if query == Query():
            page = await asyncio.to_thread(journal.after, since)
        else:
            page = await asyncio.wait_for(index.find(query, since), _PATIENCE_SECONDS)
    except (JournalUnreadableError, TimeoutError) as error:
        state = "is being indexed" if isinstance(error, TimeoutError) else "cannot be read"
        raise web.HTTPServiceUnavailable(
            text=f"the journal {state} just now\n", headers={"Retry-After": "2"}
        ) from None
    body = b"[" + b",".join(alert.payload for alert in page) + b"]"
    return web.Response(body=body, content_type="application/json", headers=_HEADERS)


def _read_count(request: web.Request, name: str) -> int:
    text = request.query.get(name, "0")
    if not (text.isascii() and text.isdigit() and len(text) <= 18):
        raise ValueError(f"{name} must be a whole number, 0 or more")
    return int(text)


def _read_query(request: web.Request) -> Query:
    given, known = request.query, get_args(AlertKind)
    for name in given:
        if name not in _PARAMETERS:
            raise ValueError(f"{name!r:.100} is not a parameter: use {', '.join(_PARAMETERS)}")
        if name in _SINGLE and len(given.getall(name)) > 1:
            raise ValueError(f"{name} is given twice")
    kinds = {kind for text in given.getall("kind", ()) for kind in text.split(",")}
    if unknown := kinds.difference(known):
        raise ValueError(f"{unknown.pop()!r:.100} is not a kind: use {', '.join(known)}")
    if not all(channels := tuple(given.getall("channel", ()))):
        raise ValueError("channel is empty: give a name or a glob")
    start, end = (_read_time(name, given.get(name)) for name in ("from", "to"))
    if start is not None and end is not None and start > end:
        raise ValueError("from is later than to")
    ids = tuple(each for text in given.getall("id", ()) for each in text.split(","))
    latest = _read_count(request, "latest") if "latest" in given else min(len(ids), PAGE_ALERTS)
    if "latest" in given and not 1 <= latest <= PAGE_ALERTS:
        raise ValueError(f"latest must be from 1 to {PAGE_ALERTS}")
    return Query(tuple(kinds), channels, start, end, latest, ids)


def _read_time(name: str, text: str | None) -> int | None:
    if text is None:
        return None
    # The + of an offset arrives as a space, unless it was percent-encoded.
    text = re.sub(r"(?<=\d)([T ][\d:.]+) (?=\d)", r"\1+", text)
    try:
        if text[4:5] == "-":  # Python would read some counts of seconds as a date with no dashes.
            return parse_time(text)
    except (ValueError, OverflowError):
        pass
    raise ValueError(f"{name} must be an ISO 8601 time, such as 2024-03-01T06:00:00Z")
