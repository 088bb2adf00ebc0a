"""The one queue between the inputs and the engine, bounded in bytes.

An input that can make its sender wait stops reading at an eighth of the bound. The rest is left for
the inputs that cannot, which lose packets only once all of it is taken.
"""

import asyncio
import logging
import time
from collections import Counter, deque
from typing import NamedTuple

from netcp_stream.transports.throttle import ThrottledLog

log = logging.getLogger(__name__)

BATCH_PACKETS = 2048
BATCH_BYTES = 2**19

_OVERHEAD_BYTES = 256  # What Python spends on a queued payload, so that tiny ones count too.
_CROWDED = 1 / 8


class Arrival(NamedTuple):
    payload: bytes
    topic: str | None
    sender: str | None
    time_ns: int  # UTC
    queued: float  # monotonic seconds
    delayed: bool = False

    @property
    def size(self) -> int:
        return len(self.payload) + len(self.topic or "") + _OVERHEAD_BYTES


class Inbox:
    def __init__(self, max_bytes: float, max_packet_bytes: int) -> None:
        self.received: Counter[str] = Counter()
        self.rejected = Counter(dict.fromkeys(("queue_full", "too_large", "malformed"), 0))
        self.fill_when_taken = 0.0
        self._max_bytes, self._max_packet_bytes = max_bytes, max_packet_bytes
        self._waiting: deque[Arrival] = deque()
        self._bytes = 0
        self._closed = False
        self._has_packets, self._has_room = asyncio.Event(), asyncio.Event()
        self._log = ThrottledLog(log)

    def __len__(self) -> int:
        return len(self._waiting)

    @property
    def fill(self) -> float:
        return self._bytes / self._max_bytes

    @property
    def crowded(self) -> bool:
        return self._bytes >= _CROWDED * self._max_bytes

    def put(
        self,
        payload: bytes,
        topic: str | None = None,
        sender: str | None = None,
        delayed: bool = False,
    ) -> None:
        if len(payload) > self._max_packet_bytes:
            limit = f"limits.max_packet_bytes is {self._max_packet_bytes}"
            self.reject("too_large", f"it has {len(payload)} bytes, and {limit}")
        elif self._bytes >= self._max_bytes:
            self.reject("queue_full", "input comes faster than the engine can take it")
        else:
            arrival = Arrival(payload, topic, sender, time.time_ns(), time.monotonic(), delayed)
            self._waiting.append(arrival)
            self._bytes += arrival.size
            self._has_packets.set()

    def reject(self, reason: str, detail: str) -> None:
        self.rejected[reason] += 1
        self._log.warning(reason, "rejected a packet (%s): %s", reason, detail)

    async def wait_for_room(self) -> None:
        while self.crowded:
            self._has_room.clear()
            await self._has_room.wait()

    async def take(self) -> list[Arrival]:
        """All that waits, up to one batch. Empty only once the inbox is closed and drained."""
        while not (self._waiting or self._closed):
            self._has_packets.clear()
            await self._has_packets.wait()
        self.fill_when_taken = self.fill
        batch: list[Arrival] = []
        taken = 0
        while self._waiting and len(batch) < BATCH_PACKETS and taken < BATCH_BYTES:
            batch.append(self._waiting.popleft())
            taken += batch[-1].size
        self._bytes -= taken
        self._has_room.set()
        return batch

    def close(self) -> None:
        self._closed = True
        self._has_packets.set()

    def discard(self) -> int:
        """Give up on what still waits, and say how many packets that is."""
        count = len(self._waiting)
        self._waiting.clear()
        self._bytes = 0
        return count


class Door:
    """One transport's way into the inbox, which counts what comes by it."""

    def __init__(self, inbox: Inbox, transport: str) -> None:
        self._inbox, self._transport = inbox, transport
        inbox.received[transport] += 0

    @property
    def crowded(self) -> bool:
        return self._inbox.crowded

    async def wait_for_room(self) -> None:
        await self._inbox.wait_for_room()

    def put(
        self,
        payload: bytes,
        topic: str | None = None,
        sender: str | None = None,
        delayed: bool = False,
    ) -> None:
        self._inbox.received[self._transport] += 1
        self._inbox.put(payload, topic, sender, delayed)

    def reject(self, reason: str, detail: str) -> None:
        self._inbox.received[self._transport] += 1
        self._inbox.reject(reason, detail)
