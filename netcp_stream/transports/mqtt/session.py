"""A connection to a broker that is made again whenever it ends, and publishing across those."""

import asyncio
import logging
import time
from collections import deque
from collections.abc import Awaitable, Callable, Coroutine, Sequence
from typing import Any

import aiomqtt
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties

from netcp_stream.transports.base import Backoff, Link, Outgoing, until_one_fails
from netcp_stream.transports.endpoint import Endpoint
from netcp_stream.transports.mqtt.connection import ConnectFailed, Connection
from netcp_stream.transports.security import MqttSettings
from netcp_stream.transports.throttle import ThrottledLog

log = logging.getLogger(__name__)

HANGS_UP = "it closes the connection when given this"
HANG_UP_PATIENCE = 12  # What costs a connection is tried again this many times less often.

_STEADY_SECONDS = 5.0
_EVICTIONS = 3  # So many in a short while are no longer taken for chance.
_VERSIONS = {"5": aiomqtt.ProtocolVersion.V5, "3.1.1": aiomqtt.ProtocolVersion.V311}

# CONNACK's reason codes (MQTT 5.0, 3.2.2.2), by what they suggest trying next.
_VERSION = {0x81, 0x82, 0x84}  # Malformed packet, protocol error, unsupported version.
_WILL_FLAGS = {0x9A, 0x9B}  # Retain or QoS not supported.
_WILL = {0x87, 0x90, 0x95, 0x99}  # Not authorised, or a bad topic, size or payload.


class Session(Link):
    transport = "mqtt"
    purpose: str
    _connack_seconds = 10.0  # A broker without MQTT 5 may just not answer.

    def __init__(
        self,
        endpoint: Endpoint,
        settings: MqttSettings,
        identifier: str,
        persistent: bool = False,
        will: Outgoing | None = None,
    ) -> None:
        super().__init__(str(endpoint))
        self._endpoint, self._settings, self._identifier = endpoint, settings, identifier
        self._persistent, self._will = persistent, will
        self.may_connect: Callable[[], Awaitable[None]] | None = None  # Awaited before it does.
        self._login = settings.login(endpoint)
        self._connection: Connection | None = None
        self._reconnected, self._sending = asyncio.Event(), asyncio.Lock()
        self._lost_at: deque[float] = deque(maxlen=_EVICTIONS)  # With no failed attempt between.
        self._log = ThrottledLog(log)

    @property
    def problem(self) -> str | None:
        return self._eviction() or super().problem

    def _eviction(self) -> str | None:
        """A broker gives an id to whoever asked last, and seldom tells the loser why it hung up.

        So it is known by its pattern: idle connections keep ending, yet each attempt gets through.
        """
        a_while = _EVICTIONS * (self._settings.max_backoff_seconds + _STEADY_SECONDS)
        if len(self._lost_at) < _EVICTIONS or time.monotonic() - self._lost_at[0] > a_while:
            return None
        return (
            f"the broker {self.url} keeps closing our connection, most likely because another "
            f"daemon uses the client id {self._identifier}: give each its own --source"
        )

    async def run(self) -> None:
        try:
            await until_one_fails(self._stay_connected(), *self._jobs())
        finally:
            self.connected = False
            if self._connection:
                await self._connection.close()

    def _jobs(self) -> list[Coroutine[Any, Any, None]]:
        """Work that goes on across connections."""
        return []

    async def _serve(self, connection: Connection) -> None:
        """Work for one connection, which is cancelled when that ends. It sets `connected`."""
        self._note_connected()

    def _receive(self, topic: str, payload: bytes, qos: int, retained: bool) -> None:
        """Takes each message that comes."""

    async def deliver(self, messages: Sequence[Outgoing]) -> list[str]:
        """Publish until the broker has answered each: ACCEPTED, or the cause of its refusal.

        MQTT 3.1.1 can refuse only by hanging up, and some MQTT 5 brokers do so too. So what was in
        flight when a connection ended is sent again one at a time, and a message that ends a
        second connection by itself counts as refused.
        """
        async with self._sending:
            answers = await (await self._open_connection()).send(messages)
            for place, message in enumerate(messages):
                if answers[place] is None:
                    connection = await self._open_connection()
                    [answer] = await connection.send([message])
                    if answer is None:
                        answer = f"{HANGS_UP} ({await connection.ended})"
                    answers[place] = answer
        return [answer or "" for answer in answers]

    async def _open_connection(self) -> Connection:
        while not self._connection or self._connection.ended.done():
            self._reconnected.clear()
            await self._reconnected.wait()
        return self._connection

    async def _stay_connected(self) -> None:
        backoff = Backoff(self._settings.max_backoff_seconds)
        while True:
            try:
                if self.may_connect:
                    await self.may_connect()
                connection = self._connection = await self._connect()
            except ConnectFailed as error:
                self._note_failure(error)
            else:
                began = time.monotonic()
                self._reconnected.set()
                await _while_open(connection, self._serve(connection))
                self.connected = False
                await connection.close()
                self._note_loss(connection)
                if connection.explained or time.monotonic() - began > _STEADY_SECONDS:
                    backoff.reset()
            await asyncio.sleep(backoff.next_wait())

    async def _connect(self) -> Connection:
        """MQTT 5 is tried first every time, since only it tells of a refused message."""
        protocol = self._settings.protocol
        if protocol == "auto":
            try:
                return await self._connect_by("5")
            except ConnectFailed as error:
                if not (error.hung_up or error.code in _VERSION):
                    raise
        return await self._connect_by("3.1.1" if protocol == "auto" else protocol)

    async def _connect_by(self, version: str) -> Connection:
        """A broker's limits apply to the will, which is sent before they are known.

        So less is asked of it each time. Under MQTT 3.1.1 that is the only way to learn them.
        """
        will = self._will
        flags = ((1, True), (1, False), (0, True), (0, False))
        wills = [aiomqtt.Will(will.topic, will.payload, *each) for each in flags] if will else []
        while True:
            connection = self._new_connection(version, wills[0] if wills else None)
            try:
                await connection.open()
            except ConnectFailed as error:
                if wills and (error.code in _WILL_FLAGS or (error.hung_up and version != "5")):
                    del wills[0]
                elif wills and error.code in _WILL:
                    wills.clear()
                else:
                    raise
                continue
            if wills and version != "5":
                self._warn("3.1.1", "is reached by MQTT 3.1.1, which may not say what it refuses")
                limits = connection.limits._replace(qos=wills[0].qos, retain=wills[0].retain)
                connection.limits = limits
            if will and not wills:
                self._warn("will", "refuses our will, so it cannot announce a crash")
            return connection

    def _new_connection(self, version: str, will: aiomqtt.Will | None) -> Connection:
        return Connection(
            self._endpoint.host,
            self._endpoint.port,
            self._receive,
            username=self._login.username,
            password=self._login.reveal_password(),
            tls_context=self._login.tls,
            identifier=self._identifier,
            protocol=_VERSIONS[version],
            keepalive=self._settings.keepalive_seconds,
            will=will,
            timeout=self._connack_seconds if version == "5" else None,
            **self._session_options(version),
        )

    def _session_options(self, version: str) -> dict[str, Any]:
        if version != "5":
            return {"clean_session": not self._persistent}
        properties = Properties(PacketTypes.CONNECT)
        # By default mosquitto sends 20 ahead and drops what queues up behind them past 1,000.
        properties.ReceiveMaximum = 65535
        if self._persistent:
            properties.SessionExpiryInterval = self._settings.session_seconds
        return {"clean_start": not self._persistent, "properties": properties}

    def _warn(self, key: str, text: str) -> None:
        self._log.warning(key, "the broker %s (%s) %s", self.url, self.purpose, text)

    def _note_connected(self) -> None:
        self.connected = True
        if not self._eviction():
            log.info("connected to the broker %s (%s)", self.url, self.purpose)

    def _note_failure(self, error: ConnectFailed) -> None:
        self.failures += 1
        self.refusals += error.is_over_credentials
        self._lost_at.clear()
        text = "cannot connect to the broker %s (%s): %s; trying again"
        kind = f"{error.code} {error.hung_up} {error.is_over_credentials}"
        self._log.warning(kind, text, self.url, self.purpose, error)

    def _note_loss(self, connection: Connection) -> None:
        self.failures += 1
        text = "lost the broker %s (%s): %s; reconnecting"
        self._log.warning("lost", text, self.url, self.purpose, connection.ended.result())
        if not connection.explained:
            self._lost_at.append(time.monotonic())
            if eviction := self._eviction():
                self._log.warning("evicted", "%s", eviction)


async def _while_open(connection: Connection, job: Coroutine[Any, Any, None]) -> None:
    """Wait for the connection to end, and run `job` meanwhile."""
    task = asyncio.create_task(job)
    try:
        either: list[asyncio.Future[Any]] = [task, connection.ended]
        await asyncio.wait(either, return_when=asyncio.FIRST_COMPLETED)
        if task.done():
            task.result()
        await asyncio.wait([connection.ended])
    finally:
        task.cancel()
