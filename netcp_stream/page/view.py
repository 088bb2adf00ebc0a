"""What the daemon tells the page, and the routes on which the page asks for it.

The page polls for the rows that are on screen. So a viewer has no queue here and a slow one holds
nothing up, and all viewers together are held to a small share of one core.
"""

import secrets
import time
from collections.abc import Awaitable, Callable, Mapping
from pathlib import Path
from typing import Any

import orjson
from aiohttp import web

from netcp_stream.channels.sites import locate
from netcp_stream.channels.stations import Place
from netcp_stream.message import Message
from netcp_stream.onset import Input, Onset
from netcp_stream.packet import Packet
from netcp_stream.page.memory import Lanes, OnsetLane, RecentAlerts

STATIC = Path(__file__).with_name("static")
CONTENT_TYPES = {".html": "text/html", ".css": "text/css", ".js": "text/javascript"}
HEADERS = {
    "Cache-Control": "no-cache",
    "Content-Security-Policy": "default-src 'self'; img-src 'self' data:",
    "X-Content-Type-Options": "nosniff",
}

CORE_SHARE = 0.04  # for all viewers together
MAX_DEBT = 3.0  # seconds that viewers may owe before they are turned away
MAX_ROWS = 80
MAX_COLUMNS = 2_000
MAX_ALERT_BYTES = 200_000  # in one answer
MAX_EDGES = 5_000

Query = Mapping[str, str]
Handler = Callable[[web.Request], Awaitable[web.Response]]


class LiveView:
    """Call every method on the event loop's thread. `positions` is a table of stations."""

    def __init__(
        self,
        source: str = "main",
        positions: Mapping[str, Place] | None = None,
        clock: Callable[[], float] = time.monotonic,
    ) -> None:
        self.source, self.positions = source, positions or {}
        self.refused = 0  # requests turned away to keep within CORE_SHARE
        self.network_time_ns: int | None = None  # the clock, where no channel has samples
        self.verdict: str | None = None  # of the last refit
        self.warming_up: list[str] = []  # channels that cannot raise a change yet
        self._lanes, self._alerts = Lanes(), RecentAlerts()
        self._graph: dict[str, Any] = {}
        self._graphs_seen = 0
        self._run = secrets.token_hex(4)  # tells the page that the daemon has restarted
        self._clock, self._paid_until = clock, 0.0

    def on_packet(self, *packets: Input) -> None:
        """Remember decoded packets' samples, or onsets."""
        for packet in packets:
            if isinstance(packet, Packet):
                self._lanes.add_packet(packet)
            elif isinstance(packet, Onset):
                self._lanes.add_onset(packet)

    def on_message(self, message: Message) -> None:
        """Remember a published message."""
        if message.is_alert:
            self._alerts.add(message)
        elif message.levels[0] == "probabilities":
            self._lanes.add_probabilities(message.body)
        elif message.levels[0] == "graph":
            self._graph = message.body
            self._graphs_seen += 1

    def routes(self) -> list[web.RouteDef]:
        files = [path for path in STATIC.iterdir() if path.suffix in CONTENT_TYPES]
        return [
            web.get("/", _serve_file(STATIC / "index.html")),
            web.get("/page/layout", self._metered(self._layout)),
            web.get("/page/state", self._metered(self._state)),
            *(web.get(f"/page/{path.name}", _serve_file(path)) for path in files),
        ]

    def _layout(self, query: Query) -> dict[str, Any]:
        """What seldom changes: the channels in row order, where they are, and the graph."""
        lanes = self._lanes.rows
        edges = [edge for edge in self._graph.get("edges") or () if edge["probability"] > 0.5]
        edges.sort(key=lambda edge: -edge["probability"])
        placed = locate((lane.name for lane in lanes), self.positions)
        return {
            "version": self._layout_version(),
            "source": self.source,
            "tick": self._lanes.tick,
            "channels": [[lane.name, lane.probability is not None] for lane in lanes],
            "complete": not self._lanes.unshown_packets,
            # The two tables may have different origins, so they are never mixed.
            "positions": placed.on_the_map() or self._graph.get("positions") or {},
            "has_graph": bool(self._graph.get("channels")),
            "edges": edges[:MAX_EDGES],
            "routes": self._graph.get("route_count", 0),
            "only_onsets": all(isinstance(lane, OnsetLane) for lane in lanes),
        }

    def _state(self, query: Query) -> dict[str, Any]:
        """The time, the alerts after `since`, and the strips of `rows`. Times are milliseconds."""
        same_run = query.get("run") == self._run
        since = _integer(query.get("since", "0"), "since", 0, 2**62) if same_run else 0
        reached, alerts = self._alerts.since(since, MAX_ALERT_BYTES)
        now_ns = self._lanes.now_ns() or self.network_time_ns
        return {
            "run": self._run,
            "layout": self._layout_version(),
            "now": None if now_ns is None else now_ns / 1e6,
            "alerts": [orjson.Fragment(alert) for alert in alerts],
            "since": reached,
            "verdict": self.verdict or (self._graph.get("verdict") or {}).get("summary"),
            "warming": {"count": len(self.warming_up), "names": self.warming_up[:MAX_ROWS]},
            "more": reached < self._alerts.count,
            "window": self._window(query) if same_run and query.get("rows") else None,
        }

    def _window(self, query: Query) -> dict[str, Any]:
        lanes = self._lanes.rows
        rows = query["rows"].split(",")[:MAX_ROWS]
        asked = [lanes[_integer(row, "rows", 0, len(lanes) - 1)] for row in rows]
        start = _integer(query.get("start"), "start", -(10**15), 10**15)
        step = _integer(query.get("step"), "step", 1, 10**9)
        columns = _integer(query.get("columns"), "columns", 1, MAX_COLUMNS)
        strips = [[lane.name, lane.strip(start * 10**6, step * 10**6, columns)] for lane in asked]
        return {"start": start, "step": step, "columns": columns, "strips": strips}

    def _layout_version(self) -> int:
        return self._lanes.version + self._graphs_seen + bool(self._lanes.unshown_packets)

    def _metered(self, answer: Callable[[Query], dict[str, Any]]) -> Handler:
        """Charge each answer's processor time to the viewers, and tell them how long to wait."""

        async def handle(request: web.Request) -> web.Response:
            now = self._clock()
            debt = max(self._paid_until - now, 0.0)
            headers = {**HEADERS, "X-Wait": f"{debt:.3f}"}
            if debt > MAX_DEBT:
                self.refused += 1
                return web.Response(status=429, headers=headers)
            began = time.thread_time()
            body = orjson.dumps(answer(request.query), option=orjson.OPT_SERIALIZE_NUMPY)
            self._paid_until = now + debt + (time.thread_time() - began) / CORE_SHARE
            return web.Response(body=body, content_type="application/json", headers=headers)

        return handle


def _serve_file(path: Path) -> Handler:
    content, kind = path.read_bytes(), CONTENT_TYPES[path.suffix]

    async def handle(request: web.Request) -> web.Response:
        return web.Response(body=content, content_type=kind, charset="utf-8", headers=HEADERS)

    return handle


def _integer(text: str | None, name: str, least: int, most: int) -> int:
    try:
        if least <= (value := int(text or "")) <= most:
            return value
    except ValueError:
        pass
    raise web.HTTPBadRequest(text=f"{name} must be a whole number from {least} to {most}\n")
