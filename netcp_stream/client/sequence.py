"""Turns what a transport delivers into each source's alerts in order, once each, with no hole.

A hole shows as a jump in `seq`, or as a status that is ahead of the last alert. It is filled from
the daemon's `/alerts`, whose address the status gives.
"""

import logging
import time
import urllib.request
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from http.client import HTTPException
from typing import Any
from urllib.parse import urlencode

import orjson

from netcp_stream.transports.throttle import ThrottledLog

log = logging.getLogger(__name__)

Body = dict[str, Any]
Fetch = Callable[[str, int, str], list[Body]]

MAX_SOURCES = 1000
MAX_HOLES = 1000  # For each source.
_MAX_PAGE_BYTES = 256 * 2**20


def plain_opener() -> urllib.request.OpenerDirector:
    """No files and no redirects: an address may come from a message, or be given a token."""
    opener = urllib.request.OpenerDirector()
    opener.add_handler(urllib.request.HTTPHandler())
    opener.add_handler(urllib.request.HTTPSHandler())
    opener.add_handler(urllib.request.UnknownHandler())
    return opener


def fetch_alerts(http: str, since: int, journal: str) -> list[Body]:
    """One page of `/alerts`."""
    query = urlencode({"since": since, "journal": journal})
    with plain_opener().open(f"{http.rstrip('/')}/alerts?{query}", timeout=5) as response:
        if response.status != 200:
            raise OSError(f"HTTP {response.status}")
        page = orjson.loads(response.read(_MAX_PAGE_BYTES))
    if not isinstance(page, list) or not all(map(is_numbered, page)):
        raise ValueError("the answer is not a list of alerts")
    return page


def is_numbered(body: Any) -> bool:
    return (
        isinstance(body, dict)
        and type(body.get("seq")) is int
        and all(isinstance(body.get(key), str) for key in ("source", "journal"))
    )


@dataclass
class _Position:
    """Alerts after `start` and up to `last` have been handed over, or given up on."""

    journal: str
    start: int
    last: int
    holes: list[range] = field(default_factory=list)  # Those given up on.

    def close_hole(self, seq: int) -> bool:
        """Whether this alert had been given up on."""
        for place, hole in enumerate(self.holes):
            if seq in hole:
                parts = range(hole.start, seq), range(seq + 1, hole.stop)
                self.holes[place : place + 1] = filter(None, parts)
                del self.holes[:-MAX_HOLES]
                return True
        return False


class Sequencer:
    def __init__(self, since: int | None = None, fetch: Fetch = fetch_alerts) -> None:
        self.filled = 0
        self.missed = 0
        self.addresses: dict[str, str] = {}
        self._since, self._fetch = since, fetch
        self._positions: dict[str, _Position] = {}
        self._began = time.monotonic()
        self._log = ThrottledLog(log)

    def on_status(self, status: Body, http: str | None) -> Iterator[Body]:
        """The alerts that the status shows to be missing."""
        # A daemon younger than this subscription raised all of its alerts since we subscribed.
        uptime, first = status.get("uptime_seconds"), status.get("start_seq")
        younger = isinstance(uptime, int | float) and uptime < time.monotonic() - self._began
        position = self._position(status, first if younger and type(first) is int else None)
        if http:
            self.addresses[status["source"]] = http
        yield from self._fill(status["source"], position, status["seq"])

    def on_alert(self, alert: Body) -> Iterator[Body]:
        """Any alerts that are missing before this one, then the alert unless it is a repeat."""
        source, seq = alert["source"], alert["seq"]
        position = self._position(alert, seq - 1)
        yield from self._fill(source, position, seq - 1)
        if seq > position.last:
            self._advance(source, position, seq)
            yield alert
        elif position.close_hole(seq):
            self.missed -= 1
            yield alert  # The broker refused it at first.
        elif seq <= position.start and self._since is None:
            yield alert  # Raised before we subscribed, and delayed by a broker's outage.

    def _position(self, body: Body, start: int | None) -> _Position:
        source, journal = body["source"], body["journal"]
        known = self._positions.get(source)
        if known and known.journal == journal:
            return known
        if known:
            log.warning("source %r has a new journal", source)
            start = body["first_seq"] - 1 if type(body.get("first_seq")) is int else start
        elif self._since is not None:
            start = self._since
        if len(self._positions) >= MAX_SOURCES:
            self.addresses.pop(oldest := next(iter(self._positions)), None)
            del self._positions[oldest]
        start = body["seq"] if start is None else start
        self._positions[source] = _Position(journal, start, start)
        return self._positions[source]

    def _fill(self, source: str, position: _Position, through: int) -> Iterator[Body]:
        while position.last < through and source in self.addresses:
            try:
                page = self._fetch(self.addresses[source], position.last, position.journal)
            except (OSError, ValueError, HTTPException) as error:
                self._log.warning("fetch", "cannot fetch missed alerts of %r: %s", source, error)
                return
            page = [
                a for a in page if a["source"] == source and position.last < a["seq"] <= through
            ]
            if not page:
                return
            for alert in page:
                self._advance(source, position, alert["seq"])
                self.filled += 1
                yield alert

    def _advance(self, source: str, position: _Position, seq: int) -> None:
        if seq > position.last + 1:
            self.missed += seq - position.last - 1
            position.holes = [*position.holes[1 - MAX_HOLES :], range(position.last + 1, seq)]
            text = "missed alerts %d to %d of %r, and could not fetch them"
            self._log.warning("missed", text, position.last + 1, seq - 1, source)
        position.last = seq
