"""Reading many MQTT messages with one system call.

paho takes a message's header a byte at a time, and aiomqtt goes round the event loop for each
message. Every one of those calls hands the interpreter to the engine's thread and waits to get it
back, and with thousands of channels those waits alone put the daemon behind.
"""

import socket
from typing import Any

import aiomqtt

READ_BYTES = 2**15


class ReadAhead:
    """A socket with a buffer. aiomqtt reads on while anything is `pending`, as it must for TLS."""

    def __init__(self, connection: socket.socket) -> None:
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)  # aiomqtt skips a wrapper
        self._connection, self._buffer = connection, bytearray()

    def __getattr__(self, name: str) -> Any:
        return getattr(self._connection, name)

    def recv(self, size: int) -> bytes:
        if not self._buffer:
            # Only a header refills the buffer, or a steady stream would never free the event loop.
            self._buffer += self._connection.recv(READ_BYTES if size == 1 else size)
        taken = bytes(self._buffer[:size])
        del self._buffer[:size]
        return taken

    def pending(self) -> int:
        decrypted = self._connection.pending() if hasattr(self._connection, "pending") else 0
        return len(self._buffer) + decrypted


def read_ahead(client: aiomqtt.Client) -> None:
    """Neither library has a public way to supply the socket. If theirs changes, only speed goes."""
    paho: Any = getattr(client, "_client", None)
    if connect := getattr(paho, "_create_socket", None):
        paho._create_socket = lambda: ReadAhead(connect())
