"""MQTT in and out, each on its own connection, which is rebuilt for as long as it takes."""

import asyncio
import logging
import socket
import time
from collections import deque
from collections.abc import Sequence
from typing import Any

import aiomqtt
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties

from netcp_stream.transports.base import (
    Backlog,
    Backoff,
    Intake,
    Link,
    Outgoing,
    Output,
    until_one_fails,
)
from netcp_stream.transports.endpoint import Endpoint
from netcp_stream.transports.read_ahead import read_ahead
from netcp_stream.transports.security import MqttSettings
from netcp_stream.transports.throttle import ThrottledLog

log = logging.getLogger(__name__)

# The libraries would log each refused connection with a traceback; we log it once, in a line.
_library_log = logging.getLogger(f"{__name__}.library")
_library_log.disabled = True

OUTBOX_BYTES = 32 * 2**20  # Of probabilities waiting for a slow broker.
_IN_FLIGHT = 100
_SIGNS_OF_REFUSAL = ("authori", "password", "SSL", "refused the subscription")
_STEADY_SECONDS = 5.0
_VERSIONS = {"5": aiomqtt.ProtocolVersion.V5, "3.1.1": aiomqtt.ProtocolVersion.V311}


class _Session(Link):
    transport = "mqtt"
    purpose: str
    persistent: bool

    def __init__(self, endpoint: Endpoint, settings: MqttSettings, identifier: str) -> None:
        super().__init__(str(endpoint))
        self._endpoint, self._settings, self._identifier = endpoint, settings, identifier
        self._login = settings.login(endpoint)
        self._version = "5" if settings.protocol == "auto" else settings.protocol
        self._log = ThrottledLog(log)

    async def run(self) -> None:
        backoff = Backoff(self._settings.max_backoff_seconds)
        while True:
            began = time.monotonic()
            try:
                async with self._new_client() as client:
                    client.pending_calls_threshold = 2**31
                    await self._serve(client)
            except (aiomqtt.MqttError, OSError) as error:
                if (task := asyncio.current_task()) and task.cancelling():
                    raise asyncio.CancelledError from None  # The goodbye failed; stop anyway.
                if self.connected and time.monotonic() - began > _STEADY_SECONDS:
                    backoff.reset()
                self._note_failure(error)
            finally:
                self.connected = False
            await asyncio.sleep(backoff.next_wait())

    def _note_failure(self, error: Exception) -> None:
        self.failures += 1
        if self.connected:
            text = "lost the broker %s (%s): %s; reconnecting"
            self._log.warning("lost", text, self.url, self.purpose, error.__cause__ or error)
            return
        # A broker without MQTT 5 either says so or hangs up, which is seen as a timeout.
        cause = str(error)
        self.refusals += any(sign in cause for sign in _SIGNS_OF_REFUSAL)
        if self._settings.protocol == "auto" and ("protocol" in cause or "timed out" in cause):
            self._version = "3.1.1" if self._version == "5" else "5"
        text = "cannot connect to the broker %s (%s): %s; trying again"
        self._log.warning(type(error).__name__, text, self.url, self.purpose, cause)

    def _note_connected(self) -> None:
        self.connected = True
        log.info("connected to the broker %s (%s)", self.url, self.purpose)

    def _new_client(self) -> aiomqtt.Client:
        return aiomqtt.Client(
            self._endpoint.host,
            self._endpoint.port,
            username=self._login.username,
            password=self._login.reveal_password(),
            tls_context=self._login.tls,
            identifier=self._identifier,
            protocol=_VERSIONS[self._version],
            keepalive=self._settings.keepalive_seconds,
            logger=_library_log,
            socket_options=[(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)],
            **self._session_options(),
            **self._own_options(),
        )

    def _session_options(self) -> dict[str, Any]:
        if self._version != "5":
            return {"clean_session": not self.persistent}
        properties = Properties(PacketTypes.CONNECT)
        if self.persistent:
            properties.SessionExpiryInterval = self._settings.session_seconds
            # By default mosquitto sends 20 ahead and drops what queues up behind them past 1,000.
            properties.ReceiveMaximum = 65535
        return {"clean_start": not self.persistent, "properties": properties}

    def _own_options(self) -> dict[str, Any]:
        raise NotImplementedError

    async def _serve(self, client: aiomqtt.Client) -> None:
        raise NotImplementedError


async def _until_disconnected(client: aiomqtt.Client) -> None:
    """Raises MqttError when the connection ends, the only way in which aiomqtt tells of it."""
    async for _ in client.messages:
        pass


class MqttInput(_Session):
    """A persistent session, so the broker keeps what is sent at QoS 1 while the daemon is away."""

    purpose = "ingest"
    persistent = True

    def __init__(
        self,
        endpoint: Endpoint,
        settings: MqttSettings,
        identifier: str,
        filters: Sequence[str],
        intake: Intake,
    ) -> None:
        super().__init__(endpoint, settings, f"{identifier}-in")
        self._filters, self._intake = filters, intake

    def _new_client(self) -> aiomqtt.Client:
        read_ahead(client := super()._new_client())
        return client

    def _own_options(self) -> dict[str, Any]:
        intake = self._intake

        class StraightToIntake(asyncio.Queue[aiomqtt.Message]):
            """Stands in for aiomqtt's queue, whose drops are uncounted and reads cost a task."""

            def put_nowait(self, item: aiomqtt.Message) -> None:
                intake.put(item.payload, item.topic.value)

        return {"queue_type": StraightToIntake}

    async def _serve(self, client: aiomqtt.Client) -> None:
        granted: Sequence[Any] = await client.subscribe([(pattern, 1) for pattern in self._filters])
        for pattern, code in zip(self._filters, granted, strict=False):
            if getattr(code, "value", code) >= 0x80:
                raise aiomqtt.MqttError(f"it refused the subscription to {pattern}")
        self._note_connected()
        await _until_disconnected(client)


class MqttOutput(_Session, Output):
    """Alerts go at QoS 1 from the backlog, so an outage delays them and loses none."""

    purpose = "publish"
    persistent = False
    backlog: Backlog

    def __init__(
        self,
        endpoint: Endpoint,
        settings: MqttSettings,
        identifier: str,
        will: Outgoing,
        backlog: Backlog,
    ) -> None:
        super().__init__(endpoint, settings, f"{identifier}-out")
        self.backlog = backlog
        self._will = aiomqtt.Will(will.topic, will.payload, qos=1, retain=True)
        self._retained: dict[str, Outgoing] = {}
        self._unsent_retained: dict[str, Outgoing] = {}
        self._outbox: deque[Outgoing] = deque()
        self._outbox_bytes = 0
        self._has_work = asyncio.Event()

    def publish(self, batch: Sequence[Outgoing]) -> None:
        for message in batch:
            if message.retained:
                self._retained[message.topic] = self._unsent_retained[message.topic] = message
            elif message.seq:
                continue
            elif self.connected and self._outbox_bytes < OUTBOX_BYTES:
                self._outbox.append(message)
                self._outbox_bytes += len(message.payload)
            else:
                self.dropped += 1
        self._has_work.set()

    @property
    def idle(self) -> bool:
        return super().idle and not (self.connected and self._has_work.is_set())

    def _own_options(self) -> dict[str, Any]:
        return {"will": self._will}

    async def _serve(self, client: aiomqtt.Client) -> None:
        # The broker has published the will by now, or has restarted and forgotten everything.
        self._unsent_retained = dict(self._retained)
        self._has_work.set()
        self._note_connected()
        try:
            await until_one_fails(
                _until_disconnected(client), self._send_state(client), self._send_alerts(client)
            )
        finally:
            self.dropped += len(self._outbox)
            self._outbox.clear()
            self._outbox_bytes = 0

    async def _send_alerts(self, client: aiomqtt.Client) -> None:
        while True:
            alerts = await self.backlog.peek(_IN_FLIGHT)
            await until_one_fails(*(client.publish(a.topic, a.payload, qos=1) for a in alerts))
            self.backlog.confirm(alerts[-1].seq)

    async def _send_state(self, client: aiomqtt.Client) -> None:
        while await self._has_work.wait():
            if self._unsent_retained:
                _, message = self._unsent_retained.popitem()
                await client.publish(message.topic, message.payload, qos=1, retain=True)
            elif self._outbox:
                count = min(len(self._outbox), _IN_FLIGHT)
                batch = [self._outbox.popleft() for _ in range(count)]
                self._outbox_bytes -= sum(len(message.payload) for message in batch)
                await until_one_fails(*(client.publish(m.topic, m.payload) for m in batch))
            else:
                self._has_work.clear()
