"""Packets and readings from a broker, and the filters that ask for each of them once."""

import asyncio
import hashlib
import math
import re
from collections.abc import Coroutine, Iterable, Sequence
from contextlib import suppress
from functools import lru_cache, partial
from itertools import zip_longest
from pathlib import Path
from typing import Any

import orjson

from netcp_stream.files.atomic import write_atomically
from netcp_stream.transports.base import Backoff, Intake, Outgoing
from netcp_stream.transports.endpoint import Endpoint
from netcp_stream.transports.mqtt.connection import Connection
from netcp_stream.transports.mqtt.session import HANG_UP_PATIENCE, HANGS_UP, Session
from netcp_stream.transports.security import MqttSettings
from netcp_stream.wire.sparkplug.payload import NAMESPACE
from netcp_stream.wire.topics import check_filter, matches

_REMEMBERED_TOPICS = 2**14
_WAITING_REQUESTS = 1000
_SHARED = re.compile(r"^\$share/[^/]+/|^\$queue/")
_PROBE_SECONDS, _UNANSWERED_SECONDS = 1.5, 5.0
_BACKLOG_SECONDS = 30.0  # Live messages can look like a backlog, if they come fast enough.
_PACED_SECONDS = 3600.0  # An engine that has not caught up by then will not.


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
        self._crowded = asyncio.Event()
        self._refused: dict[str, str] = {}  # What the broker said of each filter that it refused.
        self._filters, self._intake = filters, intake
        self._is_wanted = lru_cache(_REMEMBERED_TOPICS)(partial(is_wanted, filters))
        digest = hashlib.sha256(f"{self.url} {identifier}".encode()).hexdigest()[:12]
        self._note = state / f"mqtt-{digest}.json" if state else None

    @property
    def problem(self) -> str | None:
        refused = (f"{self.url} {refusal}" for refusal in self._refused.values())
        return next(refused, None) or super().problem

    @property
    def is_hearing(self) -> bool:
        """Whether a sensor's silence is its own, and not the broker's."""
        silence = self._connection.silence if self._connection else math.inf
        return not self.problem and silence < _UNANSWERED_SECONDS

    def _receive(self, topic: str, payload: bytes, qos: int, retained: bool) -> None:
        delayed = self._persistent and not self.connected  # Some brokers keep QoS 0 as well.
        self._delayed += delayed
        if delayed and self._intake.crowded:
            self._crowded.set()
        if retained:
            # Only what the broker replays to a new subscription has the flag. It may be days old.
            self.left_out["retained"] += 1
        elif self._is_wanted(topic):
            self._intake.put(payload, topic, delayed=delayed)
        else:
            self.left_out["unwanted_topic"] += 1

    def _note_loss(self, connection: Connection) -> None:
        super()._note_loss(connection)
        self._intake.note_outage()

    def _jobs(self) -> list[Coroutine[Any, Any, None]]:
        return [self._send_requests(), self._pace_backlog(), self._keep_probing()]

    async def _keep_probing(self) -> None:
        """The keep-alive takes a minute to notice a cut cable, and held values must not run on."""
        while True:
            await asyncio.sleep(_PROBE_SECONDS)
            if (connection := await self._open_connection()).silence >= _PROBE_SECONDS:
                connection.probe()

    async def _pace_backlog(self) -> None:
        """What the broker has kept may be more than our queue holds, and it can keep it longer."""
        while await self._crowded.wait():
            await (await self._open_connection()).pause_until(self._intake.wait_for_room())
            self._crowded.clear()

    def request(self, requests: Sequence[Outgoing]) -> None:
        """Never blocks. One that finds no room is made again while its cause lasts."""
        with suppress(asyncio.QueueFull):
            for request in requests:
                self._requests.put_nowait(request)

    async def _send_requests(self) -> None:
        while True:
            request = await self._requests.get()
            if request.topic.startswith(NAMESPACE):  # Sparkplug's commands must go at QoS 0.
                [cause] = await (await self._open_connection()).send([request], confirm=False)
            else:
                [cause] = await self.deliver([request])
            if cause:
                self._warn("request", f"refused a request on {request.topic!r}: {cause}")

    async def _serve(self, connection: Connection) -> None:
        """A filter that is refused is asked for again, while the others bring their messages."""
        wanted = without_overlap(self._filters)
        # Noted before they are asked for, so that a crash leaves none that is not in the note.
        held = await asyncio.to_thread(self._read_note)
        await asyncio.to_thread(self._write_note, held | set(wanted), held)
        await self._subscribe(connection, [each for each in wanted if each not in self._refused])
        if stale := sorted(held.union(self._filters).difference(wanted)):
            kept = {each for each in stale if await connection.remove_filter(each) != ""}
            await asyncio.to_thread(self._write_note, kept.union(wanted), held)
        await self._take_backlog(connection)
        if connection.ended.done():
            return
        self._note_connected()
        self._warn_of_limits(connection)
        backoff = Backoff(self._settings.max_backoff_seconds)
        while self._refused:
            hangs_up = any(HANGS_UP in refusal for refusal in self._refused.values())
            await asyncio.sleep(backoff.next_wait() * (HANG_UP_PATIENCE if hangs_up else 1))
            await self._subscribe(connection, list(self._refused))

    async def _subscribe(self, connection: Connection, patterns: Sequence[str]) -> None:
        for pattern in patterns:
            if connection.ended.done():
                return
            if (cause := await connection.add_filter(pattern)) == "":
                self._refused.pop(pattern, None)
                continue
            self.refusals += cause is not None
            why = "" if pattern in self._filters else ", which covers topics that overlap"
            cause = cause or HANGS_UP
            self._refused[pattern] = f"refused the subscription to {pattern}{why}: {cause}"
            self._warn(pattern, self._refused[pattern])

    def _warn_of_limits(self, connection: Connection) -> None:
        seconds = connection.limits.session_seconds
        if self._persistent and not connection.granted_qos:
            self._warn("qos", "grants only QoS 0, so it keeps nothing while the daemon is away")
        elif self._persistent and seconds is not None and seconds < self._settings.session_seconds:
            self._warn("session", f"keeps packets for only {seconds} s while the daemon is away")

    async def _take_backlog(self, connection: Connection) -> None:
        """Wait for what the broker has kept, which nothing marks as such.

        It sends a fixed number ahead, as few as 20, and more as we acknowledge them. So it has run
        out when a round trip brings nothing, or under half as much as the one before.
        """
        now = asyncio.get_running_loop().time
        began, before = now(), 0
        while self._delayed >= max(before // 2, 1):
            unpaused = now() - max(began, connection.paused_at)
            if unpaused > _BACKLOG_SECONDS or now() - began > _PACED_SECONDS:
                break
            before, self._delayed = self._delayed, 0
            await connection.round_trip()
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


def unshared(pattern: str) -> str:
    """The filter inside a shared subscription, or any other as it is."""
    return _SHARED.sub("", pattern)


def is_wanted(filters: Iterable[str], topic: str) -> bool:
    return any(matches(unshared(pattern), topic) for pattern in filters)


def without_overlap(filters: Iterable[str]) -> list[str]:
    """Filters of which no two match one topic, and which match all that these do, or more.

    A broker may send a copy for each subscription that matches, and copies of a reading that has no
    time cannot be told from new readings.
    """
    apart: list[str] = []
    for pattern in filters:
        while other := next((each for each in apart if _overlap(each, pattern)), None):
            apart.remove(other)
            pattern = _cover(other, pattern)
        apart.append(pattern)
    return apart


def _overlap(one: str, other: str) -> bool:
    if one.startswith("$") != other.startswith("$"):
        return False  # No wildcard stands for a first level such as $SYS or $share.
    for pair in zip_longest(one.split("/"), other.split("/")):
        if "#" in pair:
            return True
        if None in pair or (pair[0] != pair[1] and "+" not in pair):
            return False
    return True


def _cover(one: str, other: str) -> str:
    levels: list[str] = []
    for pair in zip_longest(one.split("/"), other.split("/")):
        if "#" in pair:
            return "/".join([*levels, "#"])
        levels.append(pair[0] if pair[0] == pair[1] else "+")
    return "/".join(levels)
