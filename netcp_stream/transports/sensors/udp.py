"""`udp://HOST:PORT[?station=NAME[@ADDRESS],...]`: listens for Raspberry Shake datacasts."""

import asyncio
import ipaddress
import logging
import re
import socket
import struct
import sys
from contextlib import suppress

from netcp_core.errors import InputError
from netcp_stream.transports.sensors.source import Deliver, parse_url

log = logging.getLogger(__name__)

DEFAULT_PORT = 8888

_LARGEST_DATAGRAM = 65_535
_BUFFER_BYTES = 8 * 2**20  # The only queue, so it rides out a pause. The system may grant less.
_SO_MEMINFO = 55  # Linux's, whose ninth number counts the datagrams that found no room.
_MEMINFO = struct.Struct("32xI")
_STATION = re.compile(r"[\w-]+|[\w-]*\.[\w-]+(\.[\w-]*)?")


class UdpSource:
    def __init__(self, url: str) -> None:
        self.url = url
        self.connected = False
        self._dropped = 0
        self._host, self._port, stations = parse_url(url, DEFAULT_PORT, "station")
        self._stations = dict(map(_read_station, stations))  # By address; "" is any sender.
        if len(self._stations) < len(stations):
            raise InputError(f"{url}: tell the stations apart by sender, as NAME@ADDRESS")

    async def open(self) -> None:
        family = socket.AF_INET6 if ":" in self._host else socket.AF_INET
        self._socket = socket.socket(family, socket.SOCK_DGRAM)
        self._socket.setblocking(False)
        with suppress(OSError):
            self._socket.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, _BUFFER_BYTES)
        try:
            self._socket.bind((self._host, self._port))
        except OSError as error:
            self._socket.close()
            raise InputError(f"cannot listen on {self.url}: {error.strerror}") from None
        address, port = self._socket.getsockname()[:2]
        if not self._port:
            self.url, self._port = re.sub(r":0+(?=$|[/?])", f":{port}", self.url, count=1), port
        if not ipaddress.ip_address(address).is_loopback:
            log.warning("%s takes data from anyone who can reach it: UDP has no login", self.url)
        self.connected = True

    async def run(self, deliver: Deliver) -> None:
        loop = asyncio.get_running_loop()
        try:
            while True:
                payload, sender = await loop.sock_recvfrom(self._socket, _LARGEST_DATAGRAM)
                await deliver(payload, self._station_at(sender[0].removeprefix("::ffff:")))
                await asyncio.sleep(0)  # Neither call yields while datagrams are waiting.
        finally:
            self.connected = False
            self._socket.close()

    def take_dropped(self) -> int:
        """How many datagrams the system has dropped since the last call, where it tells."""
        before = self._dropped
        with suppress(OSError, struct.error):
            if sys.platform == "linux":
                info = self._socket.getsockopt(socket.SOL_SOCKET, _SO_MEMINFO, _MEMINFO.size)
                (self._dropped,) = _MEMINFO.unpack(info)
        return (self._dropped - before) % 2**32

    def _station_at(self, address: str) -> str:
        """Unnamed, a station is its address and our port: its own port changes at each boot."""
        named = self._stations.get(address) or self._stations.get("")
        return named or f"{re.sub(r'[^0-9a-z]', '-', address)}_{self._port}"


def _read_station(text: str) -> tuple[str, str]:
    name, at, address = text.partition("@")
    if not _STATION.fullmatch(name):
        raise InputError(f"{name!r} is not a station: write STA, NET.STA or NET.STA.LOC")
    try:
        return str(ipaddress.ip_address(address)) if at else "", name
    except ValueError:
        raise InputError(f"{address!r}, after {name}@, is not an IP address") from None
