"""CURVE keys for ZeroMQ, in the certificate files that other ZeroMQ programs read too."""

import logging
import os
import re
from pathlib import Path
from typing import Any

import zmq

from netcp_core.errors import InputError
from netcp_stream.files.text import read_small_file
from netcp_stream.transports.security import ZeromqSettings
from netcp_stream.transports.throttle import ThrottledLog

log = logging.getLogger(__name__)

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


class Gatekeeper:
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
    def from_settings(cls, settings: ZeromqSettings) -> "Gatekeeper | None":
        if settings.secret_key_file:
            return cls(settings.secret_key_file, settings.allowed_keys)
        if settings.allowed_keys:
            raise InputError("zeromq.allowed_keys needs zeromq.secret_key_file")
        return None

    def secure(self, socket: zmq.Socket[Any]) -> None:
        socket.curve_server = True
        socket.curve_secretkey = self._secret
        # Refuse everyone, not no one, whenever the authenticator is not running.
        socket.zap_domain = DOMAIN.encode()
        socket.setsockopt(zmq.ZAP_ENFORCE_DOMAIN, 1)

    def callback(self, domain: str, key: bytes) -> bool:
        """Asked by pyzmq's authenticator at each handshake."""
        if key in self._allowed:
            return True
        self.refusals += 1
        self._log.warning("key", "refused the public key %s: not in allowed_keys", key.decode())
        return False
