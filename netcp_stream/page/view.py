"""What the daemon tells the page, and the routes on which the page asks for it.

The page polls for the rows that are on screen. So a viewer has no queue here and a slow one holds
nothing up, and all viewers together are held to a small share of one core.
"""

import asyncio
import secrets
import time
from collections.abc import Awaitable, Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import orjson
from aiohttp import web

from netcp_core.errors import InputError
from netcp_stream.channels.sites import locate
from netcp_stream.engine import ChannelStatus, EngineSettings
from netcp_stream.engine.probabilities_message import ProbabilitiesMessage
from netcp_stream.message import Message
from netcp_stream.onset import Input, Onset
from netcp_stream.packet import Packet
from netcp_stream.page.memory import Lane, Lanes, OnsetLane, RecentAlerts
from netcp_stream.page.past import Recall, past_strips
from netcp_stream.page.scales import Scales
from netcp_stream.presets import Preset

STATIC = Path(__file__).with_name("static")
CONTENT_TYPES = {".html": "text/html", ".css": "text/css", ".js": "text/javascript"}
HEADERS = {
    "Cache-Control": "no-cache",
    "Content-Security-Policy": "default-src 'self'; img-src 'self' data:",
    "X-Content-Type-Options": "nosniff",
}

CORE_SHARE = 0.04  # for all viewers together
MAX_DEBT = 3.0  # seconds that viewers may owe before they are turned away
PAST_CORE_SHARE = 0.1  # for reading the past, on a thread of its own
MAX_PAST_DEBT = 30.0
MAX_ROWS = 80
MAX_COLUMNS = 2_000
MAX_TIME = 7 * 10**12  # milliseconds, so that the end of any window fits 64 bits as nanoseconds
MAX_ALERT_BYTES = 200_000  # in one answer
MAX_EDGES = 5_000

Query = Mapping[str, str]
Handler = Callable[[web.Request], Awaitable[web.Response]]


class Allowance:
    """Holds some work to a `share` of one core. Its `debt` is how long it should now rest."""

    def __init__(self, share: float, clock: Callable[[], float]) -> None:
        self._share, self._clock, self._paid_until = share, clock, 0.0
        self._asked_at = 0.0

    def debt(self) -> float:
        self._asked_at = self._clock()
        return max(self._paid_until - self._asked_at, 0.0)

    def answer(self, work: Callable[[], dict[str, Any]]) -> bytes:
        """Its result as JSON. Ask for the `debt` first."""
        began = time.thread_time()
        try:
            return orjson.dumps(work(), option=orjson.OPT_SERIALIZE_NUMPY)
        finally:
            cost = (time.thread_time() - began) / self._share
            self._paid_until = max(self._paid_until, self._asked_at) + cost


class LiveView:
    """Call every method on the event loop's thread. `recall` reads the past, on another."""

    def __init__(
        self,
        settings: EngineSettings,
        recall: Recall = lambda *_: (),
        clock: Callable[[], float] = time.monotonic,
    ) -> None:
        self.refused = 0  # requests turned away to keep within the shares of a core
        self.network_time_ns: int | None = None  # the clock, where no channel has samples
        self.verdict: str | None = None  # of the last refit
        self._scales, self._recall = Scales(settings), recall
        self._warming: list[str] = []  # channels that cannot raise a change yet
        self._lanes, self._alerts = Lanes(), RecentAlerts()
        self._graph: dict[str, Any] = {}
        self._edits = 0  # of the graph and the settings
        self._run = secrets.token_hex(4)  # tells the page that the daemon has restarted
        self._for_present = Allowance(CORE_SHARE, clock)
        self._for_past, self._reading = Allowance(PAST_CORE_SHARE, clock), asyncio.Lock()

    def on_engine(
        self, settings: EngineSettings, preset: Preset | None, channels: Sequence[ChannelStatus]
    ) -> None:
        """Remember what the engine is watching, and how."""
        if settings is not self._scales.settings or preset is not self._scales.preset:
            self._scales = Scales(settings, preset)
            self._edits += 1
        self._warming = [each.name for each in channels if each.is_warming_up]
        for each in channels:
            self._lanes.add_watched(each.name, each.rate)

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
        elif isinstance(message, ProbabilitiesMessage):
            self._lanes.add_probabilities(message.tick, message.columns)
        elif message.levels[0] == "graph":
            self._graph = message.body
            self._edits += 1

    def routes(self) -> list[web.RouteDef]:
        files = [path for path in STATIC.iterdir() if path.suffix in CONTENT_TYPES]
        return [
            web.get("/", _serve_file(STATIC / "index.html")),
            web.get("/page/layout", self._metered(self._layout)),
            web.get("/page/state", self._metered(self._state)),
            web.get("/page/past", self._past),
            *(web.get(f"/page/{path.name}", _serve_file(path)) for path in files),
        ]

    def _layout(self, query: Query) -> dict[str, Any]:
        """What seldom changes: the channels in row order, where they are, and the graph."""
        lanes = self._lanes.rows
        edges = [edge for edge in self._graph.get("edges") or () if edge["probability"] > 0.5]
        edges.sort(key=lambda edge: -edge["probability"])
        placed = locate((lane.name for lane in lanes), self._scales.settings.positions)
        preset = self._scales.preset
        return {
            "version": self._layout_version(),
            "source": self._scales.settings.source,
            "forwards": self._scales.settings.forwards,
            "tick": preset.tick if preset else self._lanes.tick,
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
            "warming": {"count": len(self._warming), "names": self._warming[:MAX_ROWS]},
            "more": reached < self._alerts.count,
            "window": self._window(query) if same_run and query.get("rows") else None,
        }

    def _window(self, query: Query) -> dict[str, Any]:
        (lanes, frame, window), scales, strips = self._asked(query), self._scales, []
        for lane in lanes:
            strip = lane.strip(*window, scales.screen(lane.name, lane.rate))
            strips.append([lane.name, strip | scales.of(lane.name, lane.rate)])
        return frame | {"strips": strips}

    def _asked(
        self, query: Query
    ) -> tuple[list[Lane | OnsetLane], dict[str, Any], tuple[int, int, int]]:
        """The lanes, and their start, step and columns: as they are asked, and in nanoseconds."""
        lanes = self._lanes.rows
        rows = query.get("rows", "").split(",")[:MAX_ROWS]
        asked = [lanes[_integer(row, "rows", 0, len(lanes) - 1)] for row in rows]
        start = _integer(query.get("start"), "start", -MAX_TIME, MAX_TIME)
        step = _integer(query.get("step"), "step", 1, 10**9)
        columns = _integer(query.get("columns"), "columns", 1, MAX_COLUMNS)
        frame = {"start": start, "step": step, "columns": columns}
        return asked, frame, (start * 10**6, step * 10**6, columns)

    async def _past(self, request: web.Request) -> web.Response:
        """As a state's window. What cannot be read is no error: its `problem` says why."""
        lanes, frame, window = self._asked(request.query)
        rates = {lane.name: lane.rate for lane in lanes}

        def read() -> dict[str, Any]:
            try:
                return frame | {"strips": past_strips(self._recall, rates, self._scales, window)}
            except InputError as error:
                return frame | {"strips": [[name, {"problem": str(error)}] for name in rates]}

        async with self._reading:
            if self._for_past.debt() > MAX_PAST_DEBT:
                self.refused += 1
                return web.Response(status=429, headers=HEADERS)
            body = await asyncio.to_thread(self._for_past.answer, read)
        return web.Response(body=body, content_type="application/json", headers=HEADERS)

    def _layout_version(self) -> int:
        return self._lanes.version + self._edits + bool(self._lanes.unshown_packets)

    def _metered(self, answer: Callable[[Query], dict[str, Any]]) -> Handler:
        """Charge each answer's processor time to the viewers, and tell them how long to wait."""

        async def handle(request: web.Request) -> web.Response:
            debt = self._for_present.debt()
            headers = {**HEADERS, "X-Wait": f"{debt:.3f}"}
            if debt > MAX_DEBT:
                self.refused += 1
                return web.Response(status=429, headers=headers)
            body = self._for_present.answer(lambda: answer(request.query))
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
