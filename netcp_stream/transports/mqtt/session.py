"""One connection to a broker, made again whenever it ends."""

import asyncio
import logging
import socket
import time
from collections import deque
from typing import Any

import aiomqtt
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties

from netcp_stream.transports.base import (
    Backoff,
    Link,
)
from netcp_stream.transports.endpoint import Endpoint
from netcp_stream.transports.security import MqttSettings
from netcp_stream.transports.throttle import ThrottledLog

log = logging.getLogger(__name__)

# The libraries would log each refused connection with a traceback; we log it once, in a line.
_library_log = logging.getLogger(f"{__name__}.library")
_library_log.disabled = True

_SIGNS_OF_REFUSAL = ("authori", "password", "SSL", "refused the subscription")
_STEADY_SECONDS = 5.0
_EVICTIONS = 3  # So many in a short while are no longer taken for chance.
_VERSIONS = {"5": aiomqtt.ProtocolVersion.V5, "3.1.1": aiomqtt.ProtocolVersion.V311}


class Session(Link):
    transport = "mqtt"
    purpose: str

    def __init__(
        self, endpoint: Endpoint, settings: MqttSettings, identifier: str, persistent: bool
    ) -> None:
        super().__init__(str(endpoint))
        self._endpoint, self._settings, self._identifier = endpoint, settings, identifier
        self._persistent = persistent
        self._login = settings.login(endpoint)
        self._version = "5" if settings.protocol == "auto" else settings.protocol
        self._lost_at: deque[float] = deque(maxlen=_EVICTIONS)  # With no failed attempt between.
        self._log = ThrottledLog(log)

    @property
    def problem(self) -> str | None:
        return self._eviction() or super().problem

    def _eviction(self) -> str | None:
        """A broker gives an id to whoever asked last, and seldom tells the loser why it hung up.

        So it is known by its pattern: connections keep ending, yet each attempt gets through.
        """
        a_while = _EVICTIONS * (self._settings.max_backoff_seconds + _STEADY_SECONDS)
        if len(self._lost_at) < _EVICTIONS or time.monotonic() - self._lost_at[0] > a_while:
            return None
        return (
            f"the broker {self.url} keeps closing our connection, most likely because another "
            f"daemon uses the client id {self._identifier}: give each its own --source"
        )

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
            self._lost_at.append(time.monotonic())
            if eviction := self._eviction():
                self._log.warning("evicted", "%s", eviction)
            return
        self._lost_at.clear()
        # A broker without MQTT 5 either says so or hangs up, which is seen as a timeout.
        cause = str(error)
        self.refusals += any(sign in cause for sign in _SIGNS_OF_REFUSAL)
        if self._settings.protocol == "auto" and ("protocol" in cause or "timed out" in cause):
            self._version = "3.1.1" if self._version == "5" else "5"
        text = "cannot connect to the broker %s (%s): %s; trying again"
        self._log.warning(type(error).__name__, text, self.url, self.purpose, cause)

    def _note_connected(self) -> None:
        self.connected = True
        if not self._eviction():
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
            return {"clean_session": not self._persistent}
        properties = Properties(PacketTypes.CONNECT)
        if self._persistent:
            properties.SessionExpiryInterval = self._settings.session_seconds
            # By default mosquitto sends 20 ahead and drops what queues up behind them past 1,000.
            properties.ReceiveMaximum = 65535
        return {"clean_start": not self._persistent, "properties": properties}

    def _own_options(self) -> dict[str, Any]:
        raise NotImplementedError

    async def _serve(self, client: aiomqtt.Client) -> None:
        raise NotImplementedError


async def until_disconnected(client: aiomqtt.Client) -> None:
    """Raises MqttError when the connection ends, the only way in which aiomqtt tells of it."""
    async for _ in client.messages:
        pass
