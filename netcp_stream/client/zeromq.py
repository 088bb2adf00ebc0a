"""The client's ZeroMQ sockets. ZeroMQ retries in silence, so a monitor tells what is going on."""

import os
import select
import sys
import threading
import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress

import zmq
from zmq.utils.monitor import recv_monitor_message

from netcp_core.errors import InputError
from netcp_stream.transports.endpoint import Endpoint
from netcp_stream.transports.security import ZeromqSettings
from netcp_stream.transports.zeromq import secure_client
from netcp_stream.wire.topics import prefix_of

_SEND_QUEUE = 256
_LINGER_MS = 24 * 3600 * 1000
_BAD_HANDSHAKE = zmq.EVENT_HANDSHAKE_FAILED_NO_DETAIL | zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL
_EVENTS = (
    zmq.EVENT_HANDSHAKE_SUCCEEDED
    | zmq.EVENT_HANDSHAKE_FAILED_AUTH
    | zmq.EVENT_CONNECTED
    | zmq.EVENT_DISCONNECTED
    | zmq.EVENT_MONITOR_STOPPED
    | _BAD_HANDSHAKE
)


class _Connection:
    def __init__(self, kind: int, endpoint: Endpoint, settings: ZeromqSettings) -> None:
        self._endpoint = endpoint
        self._context: zmq.Context[zmq.Socket[bytes]] = zmq.Context()
        self._socket = self._context.socket(kind)
        self._socket.linger = 0
        self._socket.sndhwm = _SEND_QUEUE
        self._socket.tcp_keepalive = 1
        self._socket.ipv6 = ":" in endpoint.host
        self._monitor = self._socket.get_monitor_socket(_EVENTS)
        self._connected = self._finished = False
        self._bad_handshakes = 0
        self._descriptor = -1
        try:
            secure_client(self._socket, settings)
            self._socket.connect(str(endpoint))
        except (InputError, zmq.ZMQError) as error:
            self.abandon()
            raise InputError(f"cannot connect to {endpoint}: {error}") from None

    def _follow_events(self, timeout: float = 0.0) -> None:
        """Raises InputError once the daemon has refused this client."""
        while self._monitor.poll(round(timeout * 1000)):
            timeout = 0.0
            report = recv_monitor_message(self._monitor)
            event = report["event"]
            if event == zmq.EVENT_CONNECTED:
                self._descriptor = int(report["value"])
            self._connected = event == zmq.EVENT_HANDSHAKE_SUCCEEDED
            self._finished |= event == zmq.EVENT_MONITOR_STOPPED
            if event == zmq.EVENT_HANDSHAKE_FAILED_AUTH:
                raise InputError(
                    f"{self._endpoint} refused this CURVE key: it is not in zeromq.allowed_keys"
                )
            # One failure may be a daemon that was just stopping; a mismatch is never retried.
            self._bad_handshakes += 3 * (event == zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL)
            self._bad_handshakes += event == zmq.EVENT_HANDSHAKE_FAILED_NO_DETAIL
            self._bad_handshakes *= not self._connected
            if self._bad_handshakes >= 3:
                raise InputError(
                    f"{self._endpoint} refused the handshake: check that it is the right port, "
                    "and that both sides or neither use CURVE, with the daemon's own key"
                )

    def abandon(self) -> None:
        self._context.destroy(linger=0)


class ZeromqSender(_Connection):
    def __init__(self, endpoint: Endpoint, settings: ZeromqSettings, timeout: float) -> None:
        super().__init__(zmq.PUSH, endpoint, settings)
        self._timeout = timeout
        try:
            self._await_daemon()
        except BaseException:
            self.abandon()
            raise

    def _await_daemon(self) -> None:
        deadline = time.monotonic() + self._timeout
        self._follow_events()
        while not (self._connected or self._finished):
            if time.monotonic() > deadline:
                raise InputError(
                    f"no daemon took packets at {self._endpoint} within {self._timeout:g} s: "
                    "is `netcp serve` running, with this as an ingest URL?"
                )
            self._follow_events(0.1)

    def send(self, topic: str, payload: bytes) -> None:
        while True:
            try:
                self._socket.send(payload, zmq.NOBLOCK)
            except zmq.Again:
                self._await_daemon()
                self._socket.poll(100, zmq.POLLOUT)
            else:
                return

    def close(self) -> None:
        """Waits for as long as the daemon is there: a busy one takes the rest at its own pace."""
        try:
            self._await_daemon()
            with _held_until_read(self._descriptor):
                self._socket.close(linger=_LINGER_MS)
                while not self._finished:
                    self._follow_events(0.1)
                    self._await_daemon()
        finally:
            self._socket.close(linger=0)
            self._monitor.close(linger=0)
            # After a failure this blocks for the linger, which cannot be shortened any more.
            closing = threading.Thread(target=self._context.term, daemon=True)
            closing.start()
            closing.join(1.0)


@contextmanager
def _held_until_read(descriptor: int) -> Iterator[None]:
    """Keep a connection open past ZeroMQ's close, until the other side has taken all of it.

    A busy receiver on ipc:// throws away what is still in the system's buffer when we hang up.
    """
    if sys.platform != "linux":
        yield
        return
    import fcntl
    import termios

    with ExitStack() as stack:
        try:
            held = os.dup(descriptor)
        except OSError:
            yield  # The connection has just ended, which the monitor will report.
            return
        stack.callback(os.close, held)
        yield
        hang_up = select.poll()
        hang_up.register(held, select.POLLHUP)
        with suppress(OSError):
            while any(fcntl.ioctl(held, termios.TIOCOUTQ, bytes(4))) and not hang_up.poll(10):
                pass


class ZeromqReceiver(_Connection):
    def __init__(
        self, endpoint: Endpoint, settings: ZeromqSettings, filters: Sequence[str]
    ) -> None:
        super().__init__(zmq.SUB, endpoint, settings)
        for pattern in filters:
            self._socket.subscribe(prefix_of(pattern))

    def receive(self, timeout: float) -> tuple[str, bytes] | None:
        if not self._socket.poll(round(timeout * 1000)):
            self._follow_events()
            return None
        frames = self._socket.recv_multipart()
        return frames[0].decode(errors="replace"), frames[-1]

    def close(self) -> None:
        self.abandon()
