"""What a sensor source offers, the reading of its URL, and its use as an input of the daemon."""

from collections.abc import Awaitable, Callable
from typing import NamedTuple, Protocol
from urllib.parse import parse_qsl, urlsplit

from netcp_core.errors import InputError
from netcp_stream.transports.base import Intake, Link

# Takes a payload and the station that sent it, if the payload does not say. It may wait for room.
Deliver = Callable[[bytes, str | None], Awaitable[None]]


class Source(Protocol):
    url: str
    connected: bool

    async def open(self) -> None:
        """Bind what needs binding, so that a busy port stops the daemon from starting."""

    async def run(self, deliver: Deliver) -> None:
        """Deliver payloads until cancelled, outlasting any fault of the sensor's."""


class Location(NamedTuple):
    host: str
    port: int
    values: list[str]


def parse_url(url: str, default_port: int, option: str) -> Location:
    """`SCHEME://HOST[:PORT][?option=A,B&option=C]`, with the values A, B and C."""
    try:
        parts = urlsplit(url)
        port = default_port if parts.port is None else parts.port
    except ValueError as error:
        raise InputError(f"a sensor URL is not valid: {error}") from None
    if "@" in parts.netloc:
        raise InputError(f"{parts.scheme}:// takes no user name or password")
    query = parse_qsl(parts.query, keep_blank_values=True)
    stray = parts.path.strip("/") or parts.fragment or any(key != option for key, _ in query)
    if not parts.hostname or stray:
        raise InputError(f"{url} does not have the form {parts.scheme}://HOST:PORT?{option}=...")
    values = [value.strip() for _, listed in query for value in listed.split(",")]
    return Location(parts.hostname, port, values)


class SensorInput(Link):
    def __init__(self, source: Source, intake: Intake) -> None:
        super().__init__(source.url)
        self.transport = source.url.partition("://")[0]
        self.source, self._intake = source, intake
        # A source of datagrams has this. Its senders cannot be made to wait.
        self._take_dropped: Callable[[], int] | None = getattr(source, "take_dropped", None)

    @property
    def connected(self) -> bool:  # type: ignore[override]
        return self.source.connected

    async def open(self) -> None:
        await self.source.open()
        self.url = self.source.url

    async def run(self) -> None:
        await self.source.run(self._deliver)

    async def _deliver(self, payload: bytes, sender: str | None) -> None:
        if self._take_dropped is None:
            await self._intake.wait_for_room()
        elif dropped := self._take_dropped():
            self._intake.note_dropped(dropped)
        self._intake.put(payload, sender=sender)
