"""ZeroMQ in and out: a PULL socket that makes senders wait, and a publisher that never waits.

CURVE keys are kept in the certificate files that other ZeroMQ programs read too.
"""

import asyncio
import logging
import os
import re
import socket as sockets
import time
from collections import deque
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import zmq
import zmq.asyncio
from zmq.auth.asyncio import AsyncioAuthenticator
from zmq.utils.monitor import parse_monitor_message

from netcp_core.errors import InputError
from netcp_stream.files.text import read_small_file
from netcp_stream.transports.base import Intake, Link, Outgoing, Output
from netcp_stream.transports.endpoint import Endpoint, join_address
from netcp_stream.transports.security import ZeromqSettings
from netcp_stream.transports.throttle import ThrottledLog

log = logging.getLogger(__name__)


RECEIVE_QUEUE = 256  # Packets held for each sender before it has to wait.
SUBSCRIBER_QUEUE = 20_000  # Messages held for each subscriber before its own are dropped.
HELD_BYTES = 128 * 2**20  # Of large messages held for all subscribers together.
STALLED_MS = 60_000  # A TCP subscriber that takes nothing for this long is disconnected.

# ZeroMQ hangs up on a frame past its cap without telling us, so that cap is set well above the
# packet limit, and a packet between the two is refused where it can be counted.
FRAME_CAP_FACTOR = 8

Options = dict[zmq.SocketOption, int]

_LARGE_BYTES = 4096
_TURN_SECONDS = 0.002
_HANDSHAKE_FAULTS: dict[int, str] = {
    zmq.PROTOCOL_ERROR_ZMTP_CRYPTOGRAPHIC: "its CURVE keys are wrong; check its server_key_file",
    zmq.PROTOCOL_ERROR_ZMTP_MECHANISM_MISMATCH: "only one of the two sides uses CURVE",
}
DOMAIN = "netcp"
_Z85_KEY = r"[0-9a-zA-Z.\-:+=^!/*?&<>()\[\]{}@%$#]{40}"


def write_keys(stem: Path) -> tuple[Path, Path]:
    """Write `stem`.key, to hand out, and `stem`.key_secret, which only its owner can read."""
    public_file, secret_file = Path(f"{stem}.key"), Path(f"{stem}.key_secret")
    for path in (public_file, secret_file):
        if path.exists():
            raise InputError(f"{path} exists, and a key is never overwritten")
    public, secret = (key.decode() for key in zmq.curve_keypair())
    certificate = f'curve\n    public-key = "{public}"\n'
    stem.parent.mkdir(parents=True, exist_ok=True)
    descriptor = os.open(secret_file, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600)
    with os.fdopen(descriptor, "w") as file:
        file.write(f'{certificate}    secret-key = "{secret}"\n')
    public_file.write_text(certificate)
    return public_file, secret_file


def read_key(path: Path, kind: str) -> bytes:
    """The `public` or `secret` key of a certificate file."""
    pattern = rf"""^\s*{kind}-key\s*=\s*["']?({_Z85_KEY})["']?\s*$"""
    found = re.search(pattern, read_small_file(path, "key file"), re.MULTILINE)
    if not found:
        raise InputError(f"{path} holds no {kind} key; `netcp keys` makes one")
    return found[1].encode()


def secure_client(socket: zmq.Socket[Any], settings: ZeromqSettings) -> None:
    if not (settings.secret_key_file or settings.server_key_file):
        return
    if not (settings.secret_key_file and settings.server_key_file):
        raise InputError(
            "a CURVE client needs both NETCP_ZEROMQ__SECRET_KEY_FILE, its own key, "
            "and NETCP_ZEROMQ__SERVER_KEY_FILE, the daemon's"
        )
    socket.curve_publickey = read_key(settings.secret_key_file, "public")
    socket.curve_secretkey = read_key(settings.secret_key_file, "secret")
    socket.curve_serverkey = read_key(settings.server_key_file, "public")


class KeyChecker:
    """The daemon's key, and the clients that it lets in. CURVE alone would accept any key."""

    def __init__(self, secret_key_file: Path, allowed: tuple[Path, ...]) -> None:
        self._secret = read_key(secret_key_file, "secret")
        files = [f for path in allowed for f in (path.glob("*.key") if path.is_dir() else [path])]
        self._allowed = {read_key(file, "public") for file in files}
        if not self._allowed:
            raise InputError("zeromq.allowed_keys names no key, so no client could connect")
        self._log = ThrottledLog(log)
        self.refusals = 0

    @classmethod
    def from_settings(cls, settings: ZeromqSettings) -> "KeyChecker | None":
        if settings.secret_key_file:
            return cls(settings.secret_key_file, settings.allowed_keys)
        if settings.allowed_keys:
            raise InputError("zeromq.allowed_keys needs zeromq.secret_key_file")
        return None

    def secure(self, socket: zmq.Socket[Any]) -> None:
        socket.curve_server = True
        socket.curve_secretkey = self._secret
        # Fail closed: with the authenticator not running, every client is refused.
        socket.zap_domain = DOMAIN.encode()
        socket.setsockopt(zmq.ZAP_ENFORCE_DOMAIN, 1)

    def callback(self, domain: str, key: bytes) -> bool:
        """Asked by pyzmq's authenticator at each handshake."""
        if key in self._allowed:
            return True
        self.refusals += 1
        self._log.warning("key", "refused the public key %s: not in allowed_keys", key.decode())
        return False


class SharedContext:
    """The context that the daemon's sockets share, with its CURVE authenticator."""

    def __init__(self, key_checker: KeyChecker | None) -> None:
        self.key_checker = key_checker
        self._context = zmq.asyncio.Context()
        self._authenticator = AsyncioAuthenticator(self._context)
        self._watchers: list[asyncio.Task[None]] = []
        self._bad_handshakes = 0
        self._log = ThrottledLog(log)

    @property
    def refusals(self) -> int:
        return self._bad_handshakes + (self.key_checker.refusals if self.key_checker else 0)

    def start(self) -> None:
        if self.key_checker:
            self._authenticator.start()
            self._authenticator.configure_curve_callback(DOMAIN, self.key_checker)

    def socket(self, kind: int, endpoint: Endpoint, options: Options) -> zmq.asyncio.Socket:
        socket = self._context.socket(kind)
        for option, value in options.items():
            socket.setsockopt(option, value)
        socket.ipv6 = ":" in endpoint.host
        socket.tcp_keepalive = 1
        return socket

    def bind(self, kind: int, endpoint: Endpoint, options: Options) -> zmq.asyncio.Socket:
        socket = self.socket(kind, endpoint, options)
        if self.key_checker:
            self.key_checker.secure(socket)
        try:
            socket.bind(_bindable(endpoint))
        except (zmq.ZMQError, OSError) as error:
            socket.close(linger=0)
            cause = zmq.strerror(error.errno) if error.errno else error
            raise InputError(f"cannot listen on {endpoint}: {cause}") from None
        monitor = socket.get_monitor_socket(zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL)
        self._watchers.append(asyncio.create_task(self._report_handshakes(monitor)))
        return socket

    async def _report_handshakes(self, monitor: zmq.asyncio.Socket) -> None:
        """A client with the wrong server key never gets as far as the authenticator."""
        while True:
            event = parse_monitor_message(await monitor.recv_multipart())
            self._bad_handshakes += 1
            cause = _HANDSHAKE_FAULTS.get(event["value"], "it does not speak ZeroMQ as we do")
            text = "refused a client of %s: %s"
            self._log.warning(cause, text, event["endpoint"].decode(errors="replace"), cause)

    def close(self) -> None:
        for watcher in self._watchers:
            watcher.cancel()
        self._authenticator.stop()
        self._context.destroy()


def _bindable(endpoint: Endpoint) -> str:
    if endpoint.scheme == "ipc":
        _check_unused(Path(endpoint.host))
        return str(endpoint)
    host = "127.0.0.1" if endpoint.host == "localhost" else endpoint.host
    return f"tcp://{join_address(host, endpoint.port)}"


def _check_unused(path: Path) -> None:
    """ZeroMQ deletes whatever is at an ipc path, be it a file or another daemon's socket."""
    if not path.exists():
        return
    if not path.is_socket():
        raise OSError("a file that is not a socket is in the way")
    with sockets.socket(sockets.AF_UNIX) as probe:
        probe.settimeout(1)
        if probe.connect_ex(str(path)) == 0:
            raise OSError("Address already in use")


class ZeromqInput(Link):
    transport = "zeromq"

    def __init__(
        self, context: SharedContext, endpoint: Endpoint, intake: Intake, max_bytes: int
    ) -> None:
        super().__init__(str(endpoint))
        self._context, self._endpoint, self._intake = context, endpoint, intake
        self._frame_cap = FRAME_CAP_FACTOR * max_bytes

    async def open(self) -> None:
        options = {zmq.RCVHWM: RECEIVE_QUEUE, zmq.MAXMSGSIZE: self._frame_cap, zmq.LINGER: 0}
        self._socket = self._context.bind(zmq.PULL, self._endpoint, options)
        # The same socket without a future for each call, which would cost more than the call.
        self._direct: zmq.Socket[bytes] = zmq.Socket.shadow(self._socket.underlying)
        self.url = self._socket.getsockopt_string(zmq.LAST_ENDPOINT)
        self.connected = True

    async def run(self) -> None:
        try:
            while True:
                await self._intake.wait_for_room()
                await self._take_until_crowded()
        finally:
            # Take what is still buffered, since its senders count it as delivered.
            self._take(0.5, heed_crowding=False)

    async def _take_until_crowded(self) -> None:
        """pyzmq's own waiting costs more than a lone packet's detection, so the loop's is used.

        The descriptor tells only of news, so it is waited for only once nothing is left.
        """
        loop, descriptor, news = asyncio.get_running_loop(), self._direct.fileno(), asyncio.Event()
        loop.add_reader(descriptor, news.set)
        try:
            while not self._intake.crowded:
                is_drained = self._take(_TURN_SECONDS, heed_crowding=True)
                news.clear()
                await (news.wait() if is_drained else asyncio.sleep(0))
        finally:
            loop.remove_reader(descriptor)

    def _take(self, seconds: float, heed_crowding: bool) -> bool:
        """Returns whether it has taken all that there was."""
        deadline = time.monotonic() + seconds
        while time.monotonic() < deadline and not (heed_crowding and self._intake.crowded):
            try:
                payload = self._direct.recv(zmq.NOBLOCK)
            except zmq.Again:
                return True
            if self._direct.getsockopt(zmq.RCVMORE):
                self._direct.recv_multipart(copy=False)
                self._intake.reject("malformed", "a packet is one ZeroMQ frame, not several")
            else:
                self._intake.put(payload)
        return False


class ZeromqOutput(Output):
    """XPUB, so that each new subscriber can be sent the status and graph, as a broker would."""

    transport = "zeromq"

    def __init__(self, context: SharedContext, endpoint: Endpoint) -> None:
        super().__init__(str(endpoint))
        self._context, self._endpoint = context, endpoint
        self._retained: dict[bytes, bytes] = {}
        self._held: deque[tuple[zmq.MessageTracker, int]] = deque()
        self._held_bytes = 0

    async def open(self) -> None:
        options = {
            zmq.SNDHWM: SUBSCRIBER_QUEUE,
            zmq.XPUB_VERBOSE: 1,
            zmq.MAXMSGSIZE: 2**16,
            zmq.TCP_MAXRT: STALLED_MS,
            zmq.LINGER: 1000,
        }
        self._socket = self._context.bind(zmq.XPUB, self._endpoint, options)
        self._direct: zmq.Socket[bytes] = zmq.Socket.shadow(self._socket.underlying)
        self.url = self._socket.getsockopt_string(zmq.LAST_ENDPOINT)
        self.connected = True

    async def run(self) -> None:
        while True:
            # Sending on the direct socket can swallow the wake-up, hence the timeout.
            await self._socket.poll(timeout=100)
            wanted: set[bytes] = set()
            for _ in range(1000):
                if not self._direct.poll(0):
                    break
                request = self._direct.recv()
                if request.startswith(b"\x01"):
                    wanted.update(t for t in self._retained if t.startswith(request[1:]))
            for topic in sorted(wanted):
                self._send(topic, self._retained[topic])
            await asyncio.sleep(0.02)

    def publish(self, batch: Sequence[Outgoing]) -> None:
        while self._held and self._held[0][0].done:
            self._held_bytes -= self._held.popleft()[1]
        for message in batch:
            topic = message.topic.encode()
            if message.retained:
                self._retained[topic] = message.payload
            if message.seq or len(message.payload) < _LARGE_BYTES:
                self._send(topic, message.payload)
            else:
                self._send_large(topic, message.payload)

    def _send(self, topic: bytes, payload: bytes | zmq.Frame) -> None:
        self._direct.send(topic, zmq.SNDMORE)
        self._direct.send(payload)

    def _send_large(self, topic: bytes, payload: bytes) -> None:
        """ZeroMQ bounds its queues in messages, which for big ones is no bound on memory."""
        if self._held_bytes > HELD_BYTES:
            self.dropped += 1
            return
        frame = zmq.Frame(payload, track=True, copy=False)
        assert frame.tracker is not None
        self._held.append((frame.tracker, len(payload)))
        self._held_bytes += len(payload)
        self._send(topic, frame)
