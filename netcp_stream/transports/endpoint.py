"""Transport URLs. One may hold a password, so only the form without it is ever shown."""

import ipaddress
from dataclasses import dataclass, field
from urllib.parse import unquote, urlsplit

from netcp_core.errors import InputError

# Where a daemon listens unless told otherwise, so that the commands find it with no flags.
DEFAULT_INGEST = "tcp://127.0.0.1:7550"
DEFAULT_PUBLISH = "tcp://127.0.0.1:7551"
DEFAULT_HTTP = "127.0.0.1:7552"

_BROKER_PORTS = {"mqtt": 1883, "mqtts": 8883}
_FORMS = "tcp://HOST:PORT, ipc://PATH, mqtt://HOST[:PORT] or mqtts://HOST[:PORT]"
EVERY_INTERFACE = ("*", "0.0.0.0", "::", "")


@dataclass(frozen=True)
class Endpoint:
    """For `ipc`, `host` is the socket's path."""

    scheme: str
    host: str
    port: int = 0
    username: str | None = None
    password: str | None = field(default=None, repr=False)

    @property
    def is_mqtt(self) -> bool:
        return self.scheme in _BROKER_PORTS

    @property
    def is_local(self) -> bool:
        return self.scheme == "ipc" or is_loopback(self.host)

    def __str__(self) -> str:
        place = self.host if self.scheme == "ipc" else join_address(self.host, self.port)
        return f"{self.scheme}://{place}"


def parse_endpoint(url: str) -> Endpoint:
    scheme, _, rest = url.strip().partition("://")
    scheme = scheme.lower()
    if scheme == "ipc" and rest:
        return Endpoint(scheme, rest)
    if scheme not in ("tcp", *_BROKER_PORTS):
        raise InputError(f"{redact(url)!r} is not one of {_FORMS}")
    try:
        parts = urlsplit(f"{scheme}://{rest}")
        port = _BROKER_PORTS.get(scheme) if parts.port is None else parts.port
        (parts.hostname or "").encode("idna")
    except ValueError:
        raise InputError(f"{redact(url)!r} has no valid host and port") from None
    if not parts.hostname or port is None or parts.path.strip("/") or parts.query or parts.fragment:
        raise InputError(f"{redact(url)!r} is not one of {_FORMS}")
    if scheme == "tcp" and parts.username is not None:
        raise InputError(f"{redact(url)!r}: ZeroMQ takes CURVE keys, not a user and password")
    username, password = (text and unquote(text) for text in (parts.username, parts.password))
    return Endpoint(scheme, parts.hostname, port, username, password)


def parse_address(text: str) -> tuple[str, int]:
    """HOST:PORT, with an IPv6 host in brackets."""
    host, colon, port = text.strip().removeprefix("http://").rstrip("/").rpartition(":")
    if not (colon and host and port.isdecimal() and int(port) < 2**16):
        raise InputError(f"{redact(text)!r} is not HOST:PORT, such as 127.0.0.1:7552")
    return host.strip("[]"), int(port)


def join_address(host: str, port: int) -> str:
    return f"[{host}]:{port}" if ":" in host else f"{host}:{port}"


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"


def redact(url: str) -> str:
    """The URL without its user and password, even if it is too malformed to parse."""
    if "@" not in url or url.startswith("ipc://"):
        return url
    scheme, separator, _ = url.partition("://")
    return (scheme + separator if separator else "") + url.rpartition("@")[2]
