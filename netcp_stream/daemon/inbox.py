"""The one queue between the inputs and the engine, bounded in bytes, and load shedding.

An input that can make its sender wait stops reading at an eighth of the bound. The rest is left for
the inputs that cannot, which lose packets only once all of it is taken.
"""

import asyncio
import logging
import time
from collections import Counter, deque
from typing import NamedTuple

from netcp_stream.packet import NS_PER_SECOND
from netcp_stream.transports.throttle import ThrottledLog

log = logging.getLogger(__name__)


BATCH_PACKETS = 2048
BATCH_BYTES = 2**20
MAX_LEVEL = 2

_OVERHEAD_BYTES = 256  # What Python spends on a queued payload, so that tiny ones count too.
_CROWDED = 1 / 8
_PERIOD_SECONDS = 2.0
_BEHIND_SECONDS = 2.0
_CAUGHT_UP_SECONDS = 0.5
_DANGEROUS_FILL = 0.5


class Arrival(NamedTuple):
    payload: bytes
    topic: str | None
    sender: str | None
    time_ns: int  # UTC
    queued: float  # monotonic seconds
    delayed: bool = False
    is_outage: bool = False  # No payload: it marks the place at which a broker was lost.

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
            self._append(Arrival(payload, topic, sender, time.time_ns(), time.monotonic(), delayed))

    def note_outage(self) -> None:
        if not (self._waiting and self._waiting[-1].is_outage):
            self._append(Arrival(b"", None, None, time.time_ns(), time.monotonic(), is_outage=True))

    def _append(self, arrival: Arrival) -> None:
        self._waiting.append(arrival)
        self._bytes += arrival.size
        self._has_packets.set()

    def reject(self, reason: str, detail: str, count: int = 1) -> None:
        self.rejected[reason] += count
        self._log.warning(reason, "rejected a packet (%s): %s", reason, detail)

    async def wait_for_room(self) -> None:
        while self.crowded:
            self._has_room.clear()
            await self._has_room.wait()

    async def wait_for_lull(self, longest: float) -> None:
        """For a chore that would slow the engine, which should not be in the middle of an event."""
        deadline = time.monotonic() + longest
        while self._waiting and time.monotonic() < deadline:
            await asyncio.sleep(0.02)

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


class InputPort:
    """One transport's `Intake`, which counts the payloads that it puts in the inbox."""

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

    def note_dropped(self, count: int) -> None:
        cause = "the system had no room for datagrams; raise its net.core.rmem_max"
        self._inbox.reject("queue_full", cause, count)

    def note_outage(self) -> None:
        self._inbox.note_outage()

    def reject(self, reason: str, detail: str) -> None:
        self._inbox.received[self._transport] += 1
        self._inbox.reject(reason, detail)


class Governor:
    """Sheds sweeps when the engine falls behind real time, or the queue nears its bound.

    A long queue is not enough: a recording replayed at full speed keeps the queue long, waits for
    the engine, and must give the same alerts as offline.
    """

    def __init__(self) -> None:
        self.level = 0
        self._began: tuple[float, int | None] | None = None

    def observe(self, now: float, waited: float, fill: float, data_ns: int | None) -> int:
        """The level for the next batch, whose oldest packet has `waited`. Times are seconds."""
        if self._began is None:
            self._began = (now, data_ns)
        began, began_ns = self._began
        if fill >= _DANGEROUS_FILL:
            self._set(MAX_LEVEL)
        if now - began < _PERIOD_SECONDS:
            return self.level
        self._began = (now, data_ns)
        slower_than_real_time = (
            data_ns is not None
            and began_ns is not None
            and (data_ns - began_ns) / NS_PER_SECOND < now - began
        )
        if waited < _CAUGHT_UP_SECONDS and fill < _DANGEROUS_FILL:
            self._set(max(self.level - 1, 0))
        elif waited > _BEHIND_SECONDS and slower_than_real_time:
            self._set(min(self.level + 1, MAX_LEVEL))
        return self.level

    def excuse(self) -> None:
        """The engine has stood still for a chore, which says nothing of whether it can keep up."""
        self._began = None

    def _set(self, level: int) -> None:
        if level > self.level:
            log.warning("input is faster than the engine: shedding sweeps, level %d", level)
        elif level == 0 < self.level:
            log.info("caught up: no longer shedding sweeps")
        self.level = level
