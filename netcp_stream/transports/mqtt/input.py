"""Packets and readings from a broker."""

import asyncio
import hashlib
import time
from collections.abc import Sequence
from contextlib import suppress
from functools import lru_cache, partial
from pathlib import Path
from typing import Any

import aiomqtt
import orjson

from netcp_stream.files.atomic import write_atomically
from netcp_stream.transports.base import Intake, Outgoing, until_one_fails
from netcp_stream.transports.endpoint import Endpoint
from netcp_stream.transports.mqtt.filters import is_wanted, without_overlap
from netcp_stream.transports.mqtt.read_ahead import read_ahead
from netcp_stream.transports.mqtt.session import Session, until_disconnected
from netcp_stream.transports.security import MqttSettings
from netcp_stream.wire.topics import check_filter

_REMEMBERED_TOPICS = 2**14
_WAITING_REQUESTS = 1000
_BACKLOG_SECONDS = 30.0  # Live messages can look like a backlog, if they come fast enough.
_NO_FILTER = "netcp/unused"


class MqttInput(Session):
    """In a `persistent` session the broker keeps what is sent at QoS 1 while the daemon is away.

    It keeps the subscriptions too, and cannot be asked what they are. They are therefore noted in
    the folder `state`, so that those which leave the config can be ended.
    """

    purpose = "ingest"

    def __init__(
        self,
        endpoint: Endpoint,
        settings: MqttSettings,
        identifier: str,
        filters: Sequence[str],
        intake: Intake,
        state: Path | None = None,
        persistent: bool = True,
    ) -> None:
        super().__init__(endpoint, settings, f"{identifier}-in", persistent)
        self.left_out.update(retained=0, unwanted_topic=0)
        self._requests: asyncio.Queue[Outgoing] = asyncio.Queue(_WAITING_REQUESTS)
        self._delayed = 0  # Messages that the broker had kept, since they were last counted.
        self._filters, self._intake = filters, intake
        self._is_wanted = lru_cache(_REMEMBERED_TOPICS)(partial(is_wanted, filters))
        digest = hashlib.sha256(f"{self.url} {identifier}".encode()).hexdigest()[:12]
        self._note = state / f"mqtt-{digest}.json" if state else None

    def _new_client(self) -> aiomqtt.Client:
        read_ahead(client := super()._new_client(), self._receive)
        return client

    def _own_options(self) -> dict[str, Any]:
        receive = self._receive

        class StraightToIntake(asyncio.Queue[aiomqtt.Message]):
            """Stands in for aiomqtt's queue, whose drops are uncounted and reads cost a task."""

            def put_nowait(self, item: aiomqtt.Message) -> None:
                receive(item.topic.value, item.payload, item.qos, item.retain)

        return {"queue_type": StraightToIntake}

    def _receive(self, topic: str, payload: bytes, qos: int, retained: bool) -> None:
        delayed = self._persistent and not self.connected and qos > 0  # 0 is never kept.
        self._delayed += delayed
        if retained:
            # Only what the broker replays to a new subscription has the flag. It may be days old.
            self.left_out["retained"] += 1
        elif self._is_wanted(topic):
            self._intake.put(payload, topic, delayed=delayed)
        else:
            self.left_out["unwanted_topic"] += 1

    async def _serve(self, client: aiomqtt.Client) -> None:
        jobs = self._subscribe(client), self._send_requests(client)
        await until_one_fails(until_disconnected(client), *jobs)

    def request(self, requests: Sequence[Outgoing]) -> None:
        """Never blocks. One that finds no room is made again while its cause lasts."""
        with suppress(asyncio.QueueFull):
            for request in requests:
                self._requests.put_nowait(request)

    async def _send_requests(self, client: aiomqtt.Client) -> None:
        while True:
            request = await self._requests.get()
            await client.publish(request.topic, request.payload)

    async def _subscribe(self, client: aiomqtt.Client) -> None:
        wanted = without_overlap(self._filters)
        # Noted before they are asked for, so that a crash leaves none that is not in the note.
        held = await asyncio.to_thread(self._read_note)
        await asyncio.to_thread(self._write_note, held | set(wanted), held)
        granted: Sequence[Any] = await client.subscribe([(pattern, 1) for pattern in wanted])
        if stale := sorted(held.union(self._filters).difference(wanted)):
            await client.unsubscribe(stale)
            await asyncio.to_thread(self._write_note, set(wanted), held)
        for pattern, code in zip(wanted, granted, strict=False):
            if getattr(code, "value", code) >= 0x80:
                why = "" if pattern in self._filters else ", which covers topics that overlap"
                raise aiomqtt.MqttError(f"it refused the subscription to {pattern}{why}")
        await self._take_backlog(client)
        self._note_connected()

    async def _take_backlog(self, client: aiomqtt.Client) -> None:
        """Wait for what the broker has kept, which nothing marks as such.

        It sends a fixed number ahead, as few as 20, and more as we acknowledge them. So it has run
        out when a round trip brings nothing, or under half as much as the one before.
        """
        deadline, before = time.monotonic() + _BACKLOG_SECONDS, 0
        while self._delayed >= max(before // 2, 1) and time.monotonic() < deadline:
            before, self._delayed = self._delayed, 0
            await client.unsubscribe(_NO_FILTER)  # A request that changes nothing.
        self._delayed = 0

    def _read_note(self) -> set[str]:
        """Without it, what an old subscription brings is still left out on arrival."""
        with suppress(OSError, ValueError, TypeError, AttributeError):
            if self._note:
                return set(map(check_filter, orjson.loads(self._note.read_bytes())))
        return set()

    def _write_note(self, filters: set[str], noted: set[str]) -> None:
        if self._note and filters != noted:
            with suppress(OSError):  # The journal reports a bad disk.
                write_atomically(self._note, orjson.dumps(sorted(filters)))
