"""The client's MQTT connections, on paho's own thread, which also reconnects them."""

import logging
import queue
import ssl
import threading
import time
from collections.abc import Sequence
from typing import Any

import paho.mqtt.client as paho
from paho.mqtt.enums import CallbackAPIVersion
from paho.mqtt.reasoncodes import ReasonCode

from netcp_core.errors import InputError
from netcp_stream.transports.endpoint import Endpoint
from netcp_stream.transports.security import MqttSettings
from netcp_stream.transports.throttle import ThrottledLog

log = logging.getLogger(__name__)

_UNCONFIRMED = 200
_RECEIVE_QUEUE = 20_000


class _Connection:
    def __init__(self, endpoint: Endpoint, settings: MqttSettings) -> None:
        login = settings.login(endpoint)
        self._endpoint, self._keepalive = endpoint, settings.keepalive_seconds
        self._answered = threading.Event()
        self._refusal: str | None = None
        self._client = paho.Client(CallbackAPIVersion.VERSION2)
        self._client.on_connect = self._on_connect
        self._client.reconnect_delay_set(1, max(1, round(settings.max_backoff_seconds)))
        if login.username:
            self._client.username_pw_set(login.username, login.reveal_password())
        if login.tls:
            self._client.tls_set_context(login.tls)

    def _connect(self, timeout: float) -> None:
        deadline = time.monotonic() + timeout
        while True:
            try:
                self._client.connect(self._endpoint.host, self._endpoint.port, self._keepalive)
                break
            except (OSError, ValueError) as error:
                if isinstance(error, ssl.SSLError | ValueError) or time.monotonic() > deadline:
                    raise InputError(
                        f"cannot connect to the broker {self._endpoint}: {error}"
                    ) from None
                time.sleep(0.2)
        self._client.loop_start()
        if not self._answered.wait(min(timeout, threading.TIMEOUT_MAX)) or self._refusal:
            self.abandon()
            cause = self._refusal or "no answer; does it need mqtts:// or a client certificate?"
            raise InputError(f"the broker {self._endpoint} refused the connection: {cause}")

    def _on_connect(self, client: Any, _: Any, flags: Any, code: ReasonCode, __: Any) -> None:
        if code.is_failure:
            self._refusal = str(code)
            self._answered.set()
        else:
            self._on_accepted()

    def _on_accepted(self) -> None:
        self._answered.set()

    def abandon(self) -> None:
        self._client.disconnect()
        self._client.loop_stop()


class MqttSender(_Connection):
    """QoS 1 with a bounded number unconfirmed, which paho sends again after a reconnect."""

    def __init__(self, endpoint: Endpoint, settings: MqttSettings, timeout: float) -> None:
        super().__init__(endpoint, settings)
        self._timeout = min(timeout, threading.TIMEOUT_MAX)
        self._slots = threading.Semaphore(_UNCONFIRMED)
        self._client.max_inflight_messages = 0  # paho's own bound costs a search for each packet.
        self._client.on_publish = lambda *_: self._slots.release()
        self._connect(timeout)

    def send(self, topic: str, payload: bytes) -> None:
        self._take_slot()
        self._client.publish(topic, payload, qos=1)

    def _take_slot(self) -> None:
        if not self._slots.acquire(timeout=self._timeout):
            raise InputError(f"the broker {self._endpoint} took no packet in {self._timeout:g} s")

    def close(self) -> None:
        try:
            for _ in range(_UNCONFIRMED):
                self._take_slot()
        finally:
            self.abandon()


class MqttReceiver(_Connection):
    def __init__(
        self, endpoint: Endpoint, settings: MqttSettings, filters: Sequence[str], timeout: float
    ) -> None:
        super().__init__(endpoint, settings)
        self._filters = filters
        self._received: queue.Queue[tuple[str, bytes]] = queue.Queue(_RECEIVE_QUEUE)
        self._log = ThrottledLog(log)
        self._client.on_message = self._on_message
        self._client.on_subscribe = self._on_subscribe
        self._connect(timeout)

    def _on_accepted(self) -> None:
        self._client.subscribe([(pattern, 1) for pattern in self._filters])

    def _on_subscribe(self, client: Any, _: Any, mid: int, codes: Any, __: Any) -> None:
        if any(code.is_failure for code in codes):
            self._refusal = f"not allowed to subscribe to {', '.join(self._filters)}"
        self._answered.set()

    def _on_message(self, client: Any, _: Any, message: paho.MQTTMessage) -> None:
        try:
            self._received.put_nowait((message.topic, bytes(message.payload)))
        except queue.Full:
            self._log.warning("full", "dropped a message: they come faster than they are read")

    def receive(self, timeout: float) -> tuple[str, bytes] | None:
        try:
            return self._received.get(timeout=timeout)
        except queue.Empty:
            if self._refusal:
                raise InputError(
                    f"the broker {self._endpoint} refused the connection: {self._refusal}"
                ) from None
            return None

    def close(self) -> None:
        self.abandon()
