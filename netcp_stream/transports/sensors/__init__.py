"""Sensors that speak neither ZeroMQ nor MQTT. A source only fetches bytes; `wire` decodes them."""

from pathlib import Path

from netcp_core.errors import InputError
from netcp_stream.transports.sensors.lsl import LslSource
from netcp_stream.transports.sensors.seedlink import SeedLinkSource
from netcp_stream.transports.sensors.source import Deliver, Source
from netcp_stream.transports.sensors.udp import UdpSource

__all__ = ["SCHEMES", "Deliver", "SeedLinkSource", "Source", "open_source"]

SCHEMES = ("udp", "seedlink", "lsl")


def open_source(url: str, state: Path | None = None, alone: bool = True) -> Source:
    """Checks the URL, and touches no socket. `state` is a folder for where to resume from.

    `alone`: no other source of this scheme is in use, so names need not tell them apart.
    """
    match url.partition("://")[0]:
        case "udp":
            return UdpSource(url)
        case "seedlink":
            return SeedLinkSource(url, state)
        case "lsl":
            return LslSource(url, alone)
    raise InputError(f"a sensor URL starts with {' or '.join(f'{s}://' for s in SCHEMES)}")
