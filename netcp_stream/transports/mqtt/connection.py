"""One connection to a broker, which keeps to the broker's limits and reports what it refuses.

aiomqtt hides the properties of CONNACK and the reason codes of PUBACK and DISCONNECT. So this
overrides its private callbacks, and pyproject.toml caps its version. Section numbers are those of
the MQTT 5.0 standard.
"""

import asyncio
import logging
import math
import socket
import ssl
import time
from collections.abc import Awaitable, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import aiomqtt
from paho.mqtt.properties import Properties
from paho.mqtt.reasoncodes import ReasonCode

from netcp_stream.transports.base import Outgoing
from netcp_stream.transports.mqtt.read_ahead import Receive, read_ahead

Answer = str | None
"""What became of a request: ACCEPTED, the cause of its refusal, or None if no answer came."""

ACCEPTED = ""
NO_ANSWER_SECONDS = 30.0

_CREDENTIALS = {0x86, 0x87, 0x8A, 0x8C}  # Bad password, not authorised, banned, bad method.
_SESSION_TAKEN_OVER = 0x8E
_HUNG_UP = "it hung up without an answer: does it need mqtts://, or another client certificate?"
_UNUSED_FILTER = "netcp/unused"
_LIMIT_PROPERTIES = (
    *("ReceiveMaximum", "MaximumPacketSize", "MaximumQoS", "RetainAvailable"),
    *("WildcardSubscriptionAvailable", "SharedSubscriptionAvailable", "SessionExpiryInterval"),
)


class BrokerLimits(NamedTuple):
    """What a broker allows, as its CONNACK says (3.2.2.3). paho applies its keep-alive."""

    in_flight: int = 65_535
    packet_bytes: int = 2**28
    qos: int = 1
    retain: bool = True
    wildcards: bool = True
    shared: bool = True
    session_seconds: int | None = None  # None: as long as was asked for.

    @classmethod
    def of(cls, properties: Properties | None) -> "BrokerLimits":
        pairs = zip(_LIMIT_PROPERTIES, cls(), strict=True)
        return cls._make(getattr(properties, name, default) for name, default in pairs)


class ConnectFailed(Exception):
    """`code` is CONNACK's reason code. `hung_up`: the broker closed the socket without one."""

    def __init__(self, cause: str, code: int = 0, hung_up: bool = False, tls: bool = False) -> None:
        super().__init__(cause)
        self.code, self.hung_up = code, hung_up
        self.is_over_credentials = tls or code in _CREDENTIALS


class _SocketErrors(logging.Handler):
    """paho tells of a socket's error, such as a TLS alert, only in its log."""

    last: OSError | None = None

    def emit(self, record: logging.LogRecord) -> None:
        self.last = next((e for e in record.args or () if isinstance(e, OSError)), self.last)


class Connection(aiomqtt.Client):
    """`ended` gives the cause once it is over. `explained`: an eviction is not the likely one."""

    def __init__(self, host: str, port: int, receive: Receive, **options: Any) -> None:
        self._errors, library_log = _SocketErrors(), logging.Logger("paho", logging.ERROR)
        library_log.addHandler(self._errors)
        super().__init__(host, port, logger=library_log, max_inflight_messages=0, **options)
        read_ahead(self._client, receive)
        self.limits = BrokerLimits()
        self.ended: asyncio.Future[str] = self._loop.create_future()
        self.explained = False
        self.granted_qos = 1  # The lowest that any subscription got.
        self.paused_at = -math.inf  # When it last ended a pause. Infinite during one.
        self._receive = receive
        self._asked: dict[int, asyncio.Future[Answer]] = {}
        self._disconnected.add_done_callback(lambda done: self._end(str(done.exception())))

    async def open(self) -> None:
        """Raises ConnectFailed."""
        try:
            await self.__aenter__()
        except BaseException as error:
            self._abort("it could not be opened")
            if not isinstance(error, aiomqtt.MqttError | ValueError):
                raise
            tls = isinstance(error.__context__, ssl.SSLError)
            silent = isinstance(error.__context__, TimeoutError) and self._client.socket()
            raise ConnectFailed(str(error), hung_up=bool(silent), tls=tls) from None

    async def close(self) -> None:
        """Say goodbye if it is still open, so that the broker does not publish the will."""
        try:
            if not self.ended.done():
                self._client.disconnect()
                await asyncio.wait([self.ended], timeout=1)
        finally:
            self._abort("it was closed")

    async def send(self, messages: Sequence[Outgoing], confirm: bool = True) -> list[Answer]:
        """Publish in order, one caller at a time. Without `confirm`, to write is to be ACCEPTED."""
        qos, answers = min(int(confirm), self.limits.qos), list[Answer]()
        for first in range(0, len(messages), self.limits.in_flight):  # Flow control, 4.9
            some = messages[first : first + self.limits.in_flight]
            answers += await self._await([self._publish(message, qos) for message in some])
        if confirm and not qos and await self.round_trip() is None:
            return [answer or None for answer in answers]
        return answers

    async def add_filter(self, pattern: str) -> Answer:
        """Each goes in a SUBSCRIBE of its own, since brokers limit how many one may hold."""
        if not self.limits.wildcards and ("#" in pattern or "+" in pattern):
            return "it takes no wildcards"
        if not self.limits.shared and pattern.startswith("$share/"):
            return "it has no shared subscriptions"
        return (await self._await([self._expect(self._client.subscribe(pattern, 1)[1])]))[0]

    async def remove_filter(self, pattern: str) -> Answer:
        return (await self._await([self._expect(self._client.unsubscribe(pattern)[1])]))[0]

    async def round_trip(self) -> Answer:
        """A request that changes nothing. Its answer shows that all before it was read."""
        return await self.remove_filter(_UNUSED_FILTER)

    def probe(self) -> None:
        """A `round_trip` that nobody waits for, so a late answer does not end the connection."""
        self._client.unsubscribe(_UNUSED_FILTER)

    @property
    def silence(self) -> float:
        """Seconds since anything came from the broker."""
        return time.monotonic() - getattr(self._client.socket(), "read_at", -math.inf)

    async def pause_until(self, ready: Awaitable[None]) -> None:
        """Read nothing meanwhile, which leaves the messages with the broker."""
        if (paused := self._client.socket()) is None:
            return await ready
        self._loop.remove_reader(paused.fileno())
        self.paused_at = math.inf
        try:
            await ready
        finally:
            self.paused_at = self._loop.time()
            if self._client.socket() is paused:
                self._loop.add_reader(paused.fileno(), self._read)

    def _read(self) -> None:
        try:
            self._client.loop_read()
            while (buffered := self._client.socket()) and buffered.pending():  # type: ignore[attr-defined]
                self._client.loop_read()
        except Exception as error:  # paho raises many kinds for a malformed packet.
            self._abort(repr(error))

    def _publish(self, message: Outgoing, qos: int) -> "asyncio.Future[Answer]":
        size = _packet_bytes(message, qos)
        if size > self.limits.packet_bytes:
            limit = self.limits.packet_bytes
            return self._known(f"it has {size} bytes, and the Maximum Packet Size is {limit}")
        retain = message.retained and self.limits.retain
        try:
            return self._expect(self._client.publish(*message[:2], qos, retain).mid)
        except ValueError as error:  # A topic that MQTT cannot carry.
            return self._known(str(error))

    def _known(self, answer: Answer) -> "asyncio.Future[Answer]":
        (future := self._loop.create_future()).set_result(answer)
        return future

    def _expect(self, mid: int | None) -> "asyncio.Future[Answer]":
        if mid is None or self.ended.done():
            return self._known(None)
        self._asked[mid] = self._loop.create_future()
        return self._asked[mid]

    async def _await(self, futures: Sequence["asyncio.Future[Answer]"]) -> list[Answer]:
        for future in futures:
            while not future.done():
                began = self._loop.time()
                await asyncio.wait([future], timeout=NO_ANSWER_SECONDS)
                if not future.done() and self.paused_at < began:
                    self._abort(f"no answer came in {NO_ANSWER_SECONDS:g} s")
        return [future.result() for future in futures]

    def _answer(self, mid: int, codes: Sequence[ReasonCode], properties: Any) -> None:
        if (future := self._asked.pop(mid, None)) and not future.done():
            failed = next((code for code in codes if code.is_failure), None)
            future.set_result(ACCEPTED if failed is None else _describe(failed, properties))

    def _abort(self, cause: str) -> None:
        self._end(cause)
        with suppress(OSError):
            if (open_socket := self._client.socket()) is not None:
                open_socket.shutdown(socket.SHUT_RDWR)  # type: ignore[attr-defined]

    def _end(self, cause: str) -> None:
        if not self.ended.done():
            self.ended.set_result(cause)
            self.explained |= bool(self._asked)
            for future in self._asked.values():
                if not future.done():
                    future.set_result(None)

    def _on_connect(self, _: Any, __: Any, flags: Any, code: Any, properties: Any = None) -> None:
        if self._connected.done():
            return
        if code.is_failure:
            self._connected.set_exception(ConnectFailed(_describe(code, properties), code.value))
        else:
            self.limits = BrokerLimits.of(properties)
            self._connected.set_result(None)

    def _on_disconnect(self, _: Any, __: Any, flags: Any, code: Any, details: Any = None) -> None:
        error, was_open = self._errors.last, not self.ended.done()
        if flags.is_disconnect_packet_from_server:
            self.explained = code.is_failure and code.value != _SESSION_TAKEN_OVER
            self._end(_describe(code, details))
        else:
            self._end(str(error or (code if "Keep alive" in str(code) else "it hung up")))
        if was_open and not self._connected.done():
            tls = isinstance(error, ssl.SSLError) and "ALERT" in str(error)
            cause = f"it refused our certificate, or wants one: {error}" if tls else _HUNG_UP
            self._connected.set_exception(ConnectFailed(cause, hung_up=not tls, tls=tls))

    def _on_message(self, _: Any, __: Any, message: Any) -> None:
        self._receive(message.topic, message.payload, message.qos, message.retain)

    def _on_publish(self, _: Any, __: Any, mid: int, code: Any, properties: Any) -> None:
        self._answer(mid, [code], properties)

    def _on_subscribe(self, _: Any, __: Any, mid: int, codes: Any, properties: Any = None) -> None:
        self.granted_qos = min([self.granted_qos, *(code.value for code in codes)])
        self._answer(mid, codes, properties)

    def _on_unsubscribe(self, _: Any, __: Any, mid: int, codes: Any, details: Any = None) -> None:
        self._answer(mid, codes, details)


def _describe(code: ReasonCode, properties: Properties | None) -> str:
    details = (getattr(properties, name, None) for name in ("ReasonString", "ServerReference"))
    return "".join([str(code), *(f" ({detail!r:.200})" for detail in details if detail)])


def _packet_bytes(message: Outgoing, qos: int) -> int:
    """A PUBLISH with no properties (3.3), whose length is written 7 bits to a byte (1.5.5)."""
    rest = 2 + len(message.topic.encode()) + 2 * qos + 1 + len(message.payload)
    return 1 + (rest.bit_length() + 6) // 7 + rest
