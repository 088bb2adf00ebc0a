"""A forwarder's digests to its hub, in order, with the journal as the queue.

The hub drops what it has had, so sending again is always safe. Through a broker it asks for what
it lacks. A ZeroMQ socket has no way back, so each connection begins with the last few minutes.
"""

import asyncio
import gzip
import logging
import time
from collections import deque
from collections.abc import Coroutine
from contextlib import suppress
from typing import Any

import orjson
import zmq
import zmq.asyncio
from zmq.utils.monitor import parse_monitor_message

from netcp_stream.digest import KIND, digest_levels, resend_levels
from netcp_stream.transports.base import Backlog, Backoff, Outgoing, Output, until_one_fails
from netcp_stream.transports.endpoint import Endpoint
from netcp_stream.transports.mqtt.connection import Connection
from netcp_stream.transports.mqtt.session import Session
from netcp_stream.transports.security import MqttSettings, ZeromqSettings
from netcp_stream.transports.throttle import ThrottledLog
from netcp_stream.transports.zeromq import STALLED_MS, SharedContext, secure_client
from netcp_stream.wire.topics import topic_for

log = logging.getLogger(__name__)

# Longer than a dead connection can go unnoticed, plus the time since a hub's last checkpoint.
RESENT_SECONDS = 180.0

_BATCH = 20
_NOTICE_SECONDS = 2.0
_SEND_QUEUE = 64
_LONGEST_BACKOFF_SECONDS = 1.0
_HANDSHAKE_SECONDS = 5.0
_ENDINGS = zmq.EVENT_DISCONNECTED | zmq.EVENT_CLOSED


async def _next_digests(backlog: Backlog) -> list[Outgoing]:
    return [
        each._replace(payload=gzip.compress(each.payload, 1)) for each in await backlog.peek(_BATCH)
    ]


class ZeromqForward(Output):
    transport = "zeromq"
    backlog: Backlog

    def __init__(
        self, context: SharedContext, endpoint: Endpoint, settings: ZeromqSettings, backlog: Backlog
    ) -> None:
        super().__init__(str(endpoint))
        self._context, self._endpoint, self._settings = context, endpoint, settings
        self.backlog = backlog
        self._marks: deque[tuple[float, int]] = deque()  # when it was about to send each number
        self._log = ThrottledLog(log)

    async def open(self) -> None:
        self._socket().close()  # Bad keys are refused at the start.

    async def run(self) -> None:
        backoff = Backoff(_LONGEST_BACKOFF_SECONDS)
        while True:
            with self._socket() as socket, socket.get_monitor_socket() as monitor:
                socket.connect(str(self._endpoint))
                with suppress(ConnectionError, TimeoutError):
                    async with asyncio.timeout(_HANDSHAKE_SECONDS):
                        await _event(monitor, zmq.EVENT_HANDSHAKE_SUCCEEDED)
                    log.info("connected to the hub %s", self.url)
                    self.connected = True
                    backoff.reset()
                    await until_one_fails(self._send(socket), _event(monitor, 0))
                socket.disable_monitor()
                socket.linger = 0
            self.connected, self.failures = False, self.failures + 1
            text = "no hub at %s, or it refuses our CURVE key; keeping what it has not taken"
            self._log.warning("hub", text, self.url)
            await asyncio.sleep(backoff.next_wait())

    def _socket(self) -> zmq.asyncio.Socket:
        """It never connects again by itself, or new digests would overtake lost ones."""
        options = {zmq.RECONNECT_IVL: -1, zmq.SNDHWM: _SEND_QUEUE, zmq.TCP_MAXRT: STALLED_MS}
        socket = self._context.socket(zmq.PUSH, self._endpoint, options | {zmq.LINGER: 1000})
        if self._settings.server_key_file:  # Without that, its keys are for its own ingest.
            secure_client(socket, self._settings)
        return socket

    async def _send(self, socket: zmq.asyncio.Socket) -> None:
        marks, backlog = self._marks, self.backlog
        if marks:
            backlog.rewind(marks[0][1] - 1)
            marks.clear()
        while True:
            digests, now = await _next_digests(backlog), time.monotonic()
            if not marks or now - marks[-1][0] >= 1:
                marks.append((now, digests[0].seq))
            while len(marks) > 1 and now - marks[1][0] > RESENT_SECONDS:
                marks.popleft()
            backlog.keep_from(marks[0][1])
            for digest in digests:
                await socket.send(digest.payload)
                backlog.confirm(digest.seq)


async def _event(monitor: zmq.asyncio.Socket, awaited: int) -> None:
    """Raises ConnectionError if the connection ends first."""
    while (event := parse_monitor_message(await monitor.recv_multipart())["event"]) != awaited:
        if event & _ENDINGS:
            raise ConnectionError


class MqttForward(Session, Output):
    purpose = "forward"
    backlog: Backlog

    def __init__(
        self,
        endpoint: Endpoint,
        settings: MqttSettings,
        identifier: str,
        network: str,
        source: str,
        backlog: Backlog,
    ) -> None:
        super().__init__(endpoint, settings, f"{identifier}-out")
        self.backlog, self._source = backlog, source
        self._topic = topic_for(network, digest_levels(source))
        self._resend_topic = topic_for(network, resend_levels(source))
        self.journal = ""  # the id of the numbers in which the hub must ask

    def _jobs(self) -> list[Coroutine[Any, Any, None]]:
        return [self._send(), self._give_notice()]

    async def _give_notice(self) -> None:
        """With no later digest to show it, the hub would not know that the last ones were lost."""
        while True:
            seq = self.backlog.confirmed
            await asyncio.sleep(_NOTICE_SECONDS)
            if 0 < seq == self.backlog.confirmed:
                body = {"kind": KIND, "source": self._source, "journal": self.journal, "seq": seq}
                await self.deliver([Outgoing(self._topic, orjson.dumps(body | {"spans": None}))])

    async def _serve(self, connection: Connection) -> None:
        if cause := await connection.add_filter(self._resend_topic):
            self._warn("resend", f"refused {self._resend_topic}, so the hub cannot ask: {cause}")
        self._note_connected()

    def _receive(self, topic: str, payload: bytes, qos: int, retained: bool) -> None:
        with suppress(ValueError, LookupError, TypeError):
            request = orjson.loads(payload)
            if request["journal"] == self.journal and not retained:
                self.backlog.rewind(int(request["after"]))

    async def _send(self) -> None:
        backlog, backoff = self.backlog, Backoff(self._settings.max_backoff_seconds)
        while True:
            digests = await _next_digests(backlog)
            for digest, cause in zip(digests, await self.deliver(digests), strict=True):
                if cause:
                    self.refused += 1
                    self._warn("digest", f"refused a digest on {digest.topic}: {cause}")
                    await asyncio.sleep(backoff.next_wait())
                    break
                if backlog.confirmed == digest.seq - 1:  # Or the hub has asked for earlier ones.
                    backlog.confirm(digest.seq)
                backoff.reset()
