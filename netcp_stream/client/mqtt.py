"""The client's MQTT connections: the daemon's own kind of session, on a thread of its own."""

import asyncio
import queue
import secrets
import threading
import time
from collections import deque
from collections.abc import Coroutine, Sequence
from contextlib import suppress
from typing import Any

from netcp_core.errors import InputError
from netcp_stream.transports.base import Backoff, Outgoing
from netcp_stream.transports.endpoint import Endpoint
from netcp_stream.transports.mqtt.connection import ConnectFailed, Connection
from netcp_stream.transports.mqtt.input import without_overlap
from netcp_stream.transports.mqtt.session import HANGS_UP, Session
from netcp_stream.transports.security import MqttSettings

_UNCONFIRMED = 200
_RECEIVE_QUEUE = 20_000


class _Client(Session):
    """Once it is made, it is connected."""

    def __init__(self, endpoint: Endpoint, settings: MqttSettings, timeout: float) -> None:
        super().__init__(endpoint, settings, f"netcp{secrets.token_hex(8)}")
        self._timeout = min(timeout, threading.TIMEOUT_MAX)
        if settings.protocol == "auto":
            self._connack_seconds = min(self._connack_seconds, timeout / 3)
        self._settled = threading.Event()  # The first connection is made, or is refused.
        self._failure = "no answer; does it need mqtts:// or a client certificate?"
        self._refusal: str | None = None
        # Windows' default loop cannot watch the socket.
        self._loop = asyncio.SelectorEventLoop()
        self._task = self._loop.create_task(self.run())
        self._thread = threading.Thread(target=self._run_loop, name="netcp-mqtt", daemon=True)
        self._thread.start()
        try:
            if not self._settled.wait(self._timeout):
                raise InputError(f"cannot connect to the broker {self.url}: {self._failure}")
            self._raise_if_refused()
        except BaseException:
            self.abandon()
            raise

    def _run_loop(self) -> None:
        with asyncio.Runner(loop_factory=lambda: self._loop) as runner:
            runner.run(asyncio.wait([self._task]))

    def _note_connected(self) -> None:
        self.connected = True
        self._settled.set()

    def _note_failure(self, error: ConnectFailed) -> None:
        self._failure = str(error)
        if error.is_over_credentials or (error.code and not self._settled.is_set()):
            self._refuse(f"refused the connection: {error}")
        elif self._settled.is_set() and not self._refusal:
            super()._note_failure(error)

    def _eviction(self) -> None:
        """No one else has this client id."""

    def _refuse(self, what: str) -> None:
        self._refusal = self._refusal or f"the broker {self.url} {what}"
        self._settled.set()

    def _raise_if_refused(self) -> None:
        if refusal := self._refusal:
            self._refusal = None
            raise InputError(refusal)

    def abandon(self) -> None:
        with suppress(RuntimeError):  # It is closed already.
            self._loop.call_soon_threadsafe(self._task.cancel)
        self._thread.join(2)


class MqttSender(_Client):
    """A bounded number are unconfirmed. A refusal is raised by the next `send`, or by `close`."""

    purpose = "send"

    def __init__(self, endpoint: Endpoint, settings: MqttSettings, timeout: float) -> None:
        self._slots = threading.Semaphore(_UNCONFIRMED)
        self._waiting: deque[Outgoing] = deque()
        self._has_work = asyncio.Event()
        super().__init__(endpoint, settings, timeout)

    def _jobs(self) -> list[Coroutine[Any, Any, None]]:
        return [self._send_waiting()]

    async def _send_waiting(self) -> None:
        while await self._has_work.wait():
            self._has_work.clear()
            if batch := [self._waiting.popleft() for _ in range(len(self._waiting))]:
                await self._send_within_quota(batch)
                self._slots.release(len(batch))

    async def _send_within_quota(self, batch: list[Outgoing]) -> None:
        """A quota passes with time, unlike other refusals."""
        backoff, deadline = Backoff(1.0), time.monotonic() + self._timeout / 2
        while batch:
            answers, batch = zip(batch, await self.deliver(batch), strict=True), []
            for message, cause in answers:
                if cause.startswith("Quota exceeded") and time.monotonic() < deadline:
                    batch.append(message)
                elif cause:
                    self._refuse(f"refused a packet on {message.topic}: {cause}")
            if batch:
                await asyncio.sleep(backoff.next_wait())

    def send(self, topic: str, payload: bytes) -> None:
        self._take_slot()
        self._waiting.append(Outgoing(topic, payload))
        if not self._has_work.is_set():
            self._loop.call_soon_threadsafe(self._has_work.set)
        self._raise_if_refused()

    def _take_slot(self) -> None:
        if not self._slots.acquire(timeout=self._timeout):
            self._raise_if_refused()
            raise InputError(f"the broker {self.url} took no packet in {self._timeout:g} s")

    def close(self) -> None:
        try:
            for _ in range(_UNCONFIRMED):
                self._take_slot()
            self._raise_if_refused()
        finally:
            self.abandon()


class MqttReceiver(_Client):
    purpose = "subscribe"

    def __init__(
        self, endpoint: Endpoint, settings: MqttSettings, filters: Sequence[str], timeout: float
    ) -> None:
        self._filters = without_overlap(filters)
        self._received: queue.Queue[tuple[str, bytes]] = queue.Queue(_RECEIVE_QUEUE)
        super().__init__(endpoint, settings, timeout)

    async def _serve(self, connection: Connection) -> None:
        for pattern in self._filters:
            self._failure = f"{HANGS_UP} subscription: {pattern}"
            if (cause := await connection.add_filter(pattern)) is None:
                return
            if cause:
                self._refuse(f"refused the subscription to {pattern}: {cause}")
        self._note_connected()

    def _receive(self, topic: str, payload: bytes, qos: int, retained: bool) -> None:
        try:
            self._received.put_nowait((topic, payload))
        except queue.Full:
            self._warn("full", "sends faster than messages are read, so one was dropped")

    def receive(self, timeout: float) -> tuple[str, bytes] | None:
        try:
            return self._received.get(timeout=timeout)
        except queue.Empty:
            self._raise_if_refused()
            return None

    def close(self) -> None:
        self.abandon()
