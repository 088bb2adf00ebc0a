"""The daemon's engine, run over a recording."""

from collections.abc import Iterable, Iterator
from itertools import islice
from typing import Protocol

from netcp_stream.engine import Engine, EngineSettings
from netcp_stream.graph.file import GraphFile
from netcp_stream.message import Message
from netcp_stream.packet import Packet

_BATCH = 256  # packets; the alerts are the same for any size, and larger is faster


class PacketSource(Protocol):
    def packets(self) -> Iterable[Packet]: ...


def detect(
    recording: PacketSource, settings: EngineSettings | None = None, graph: GraphFile | None = None
) -> Iterator[Message]:
    """What a new daemon would publish if the recording were replayed to it, to the very end."""
    return run_engine(Engine(settings, graph), recording.packets())


def run_engine(engine: Engine, packets: Iterable[Packet]) -> Iterator[Message]:
    """The engine's messages, with alerts numbered as a new journal would number them."""
    seq = 0
    for message in _messages(engine, iter(packets)):
        if message.is_alert:
            seq += 1
            message = Message(message.levels, {**message.body, "seq": seq})
        yield message


def _messages(engine: Engine, packets: Iterator[Packet]) -> Iterator[Message]:
    while batch := [(packet, None) for packet in islice(packets, _BATCH)]:
        yield from engine.feed_many(batch)
    yield from engine.flush()
