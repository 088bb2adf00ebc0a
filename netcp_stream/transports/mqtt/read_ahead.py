"""Reading many MQTT messages with one system call, and acknowledging them with another.

paho takes a message's header a byte at a time, builds several objects of it and acknowledges it
alone, and aiomqtt goes round the event loop for each. So whole, ordinary messages are skimmed off
the stream before paho sees it, which takes 19 µs a message where paho takes 73. paho still gets the
rest, in order: control packets, and whatever is cut short or malformed. This uses private parts of
paho, so pyproject.toml caps its version.
"""

import socket
import time
from collections.abc import Callable
from typing import Any

from paho.mqtt.client import MQTTv5

READ_BYTES = 2**16

Receive = Callable[[str, bytes, int, bool], None]
"""Takes a message's topic, payload, QoS and retain flag."""

_PUBLISH, _PUBACK = 0x30, 0x40
_QOS_1, _RETAIN, _DUPLICATE = 0x02, 0x01, 0x08
_ACK_HEADER = bytes([_PUBACK, 2])


class ReadAhead:
    """A socket with a buffer. aiomqtt reads on while anything is `pending`, as it must for TLS.

    `skim` is shown the buffer before each byte of a header, and says how much of it it has used.
    """

    def __init__(self, connection: socket.socket, skim: Callable[[bytearray], int]) -> None:
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)  # aiomqtt skips a wrapper
        self._connection, self._skim, self._buffer = connection, skim, bytearray()
        self.read_at = time.monotonic()

    def __getattr__(self, name: str) -> Any:
        return getattr(self._connection, name)

    def recv(self, size: int) -> bytes:
        if not self._buffer:
            # Only a header refills the buffer, or a steady stream would never free the event loop.
            self._buffer += self._connection.recv(READ_BYTES if size == 1 else size)
            self.read_at = time.monotonic()
        if size == 1 and self._buffer:
            del self._buffer[: self._skim(self._buffer)]
            if not self._buffer:
                raise BlockingIOError
        taken = bytes(self._buffer[:size])
        del self._buffer[:size]
        return taken

    def pending(self) -> int:
        decrypted = self._connection.pending() if hasattr(self._connection, "pending") else 0
        return len(self._buffer) + decrypted


def skim_messages(stream: bytes, has_properties: bool, receive: Receive) -> tuple[int, bytes]:
    """Pass on the messages of QoS 0 and 1 that `stream` begins with.

    Returns how many bytes they take, and the acknowledgements that are owed for them.
    """
    used, acks = 0, bytearray()
    while used + 5 < len(stream):
        flags, at, size = stream[used], used + 2, stream[used + 1]
        if size > 127:
            at, size = at + 1, size - 128 + (stream[at] << 7)
        # A length of more than two bytes is a large message's, which gains little.
        if flags & ~(_QOS_1 | _RETAIN | _DUPLICATE) != _PUBLISH or size >= 2**14:
            break
        end, topic_end = at + size, at + 2 + (stream[at] << 8) + stream[at + 1]
        body = topic_end + (2 if flags & _QOS_1 else 0)
        if end > len(stream) or body + has_properties > end or topic_end == at + 2:
            break
        if has_properties:
            body = body + 1 + stream[body] if stream[body] < 128 else end + 1
        if body > end:
            break
        try:
            topic = stream[at + 2 : topic_end].decode()
        except UnicodeDecodeError:
            break
        receive(topic, stream[body:end], flags >> 1 & 1, bool(flags & _RETAIN))
        if flags & _QOS_1:
            acks += _ACK_HEADER + stream[topic_end : topic_end + 2]
        used = end
    return used, bytes(acks)


def read_ahead(paho: Any, receive: Receive) -> None:
    """Most messages to this paho client will go to `receive`, and not to its `on_message`."""

    def skim(buffer: bytearray) -> int:
        if paho._in_packet["command"]:  # It is in the middle of a packet.
            return 0
        used, acks = skim_messages(bytes(buffer), paho.protocol == MQTTv5, receive)
        if acks:
            paho._packet_queue(_PUBACK, acks, 0, 1)
        return used

    connect = paho._create_socket
    paho._create_socket = lambda: ReadAhead(connect(), skim)
