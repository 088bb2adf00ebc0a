"""Alerts, probabilities and status to a broker."""

import asyncio
import time
from collections import deque
from collections.abc import Coroutine, Sequence
from itertools import islice
from typing import Any, NamedTuple

from netcp_stream.transports.base import Backlog, Backoff, Outgoing, Output
from netcp_stream.transports.endpoint import Endpoint
from netcp_stream.transports.mqtt.connection import Connection
from netcp_stream.transports.mqtt.session import HANG_UP_PATIENCE, HANGS_UP, Session
from netcp_stream.transports.security import MqttSettings

OUTBOX_BYTES = 32 * 2**20  # Of probabilities waiting for a slow broker.
HELD_BYTES = 32 * 2**20  # Of refused alerts waiting to be tried again.
HELD_SECONDS = 3600.0  # For an alert that the broker refuses while it takes later ones.

_BATCH = 100
_LONGEST_PAUSE_SECONDS = 3600.0


class _Held(NamedTuple):
    alert: Outgoing
    since: float


class _Pause(NamedTuple):
    """A topic's messages of this size or more are not sent until then."""

    size: int
    until: float
    seconds: float


class MqttOutput(Session, Output):
    """Alerts go at QoS 1 from the backlog, so an outage delays them and loses none.

    One that the broker refuses is held and tried again, while those behind it go on.
    """

    purpose = "publish"
    backlog: Backlog

    def __init__(
        self,
        endpoint: Endpoint,
        settings: MqttSettings,
        identifier: str,
        will: Outgoing,
        backlog: Backlog,
    ) -> None:
        super().__init__(endpoint, settings, f"{identifier}-out", will=will)
        self.backlog = backlog
        self._held: dict[int, _Held] = {}  # By seq, oldest first.
        self._held_bytes = self._last_accepted = 0
        self._hangs_up = False  # Whether that is how the last alert was refused.
        self._retained: dict[str, Outgoing] = {}
        self._unsent_retained: dict[str, Outgoing] = {}
        self._outbox: deque[Outgoing] = deque()
        self._outbox_bytes = 0
        self._pauses: dict[str, _Pause] = {}
        self._largest_accepted: dict[str, int] = {}
        self._has_work, self._has_held = asyncio.Event(), asyncio.Event()

    def publish(self, batch: Sequence[Outgoing]) -> None:
        for message in batch:
            if message.retained:
                self._retained[message.topic] = self._unsent_retained[message.topic] = message
            elif message.seq:
                continue
            elif self.connected and self._outbox_bytes < OUTBOX_BYTES:
                self._outbox.append(message)
                self._outbox_bytes += len(message.payload)
            else:
                self.dropped += 1
        self._has_work.set()

    @property
    def pending(self) -> int:
        return self.backlog.pending + len(self._held)

    @property
    def idle(self) -> bool:
        return super().idle and not (self.connected and self._has_work.is_set())

    def _jobs(self) -> list[Coroutine[Any, Any, None]]:
        return [self._send_alerts(), self._retry_held(), self._send_state()]

    async def _serve(self, connection: Connection) -> None:
        # The broker has published the will by now, or has restarted and forgotten everything.
        self._unsent_retained = dict(self._retained)
        self._largest_accepted.clear()
        self._has_work.set()
        self._note_connected()
        if not connection.limits.retain:
            self._warn("retain", "retains nothing, so a new subscriber will not get the graph")
        if not connection.limits.qos:
            self._warn("qos", "takes only QoS 0, so it cannot say if it refuses an alert")

    def _note_loss(self, connection: Connection) -> None:
        super()._note_loss(connection)
        self.dropped += len(self._outbox)
        self._outbox.clear()
        self._outbox_bytes = 0

    async def _send_alerts(self) -> None:
        while True:
            alerts = await self.backlog.peek(_BATCH)
            await self._offer(alerts)
            self.backlog.confirm(alerts[-1].seq)

    async def _retry_held(self) -> None:
        """Oldest first, for as long as that frees any."""
        backoff = Backoff(self._settings.max_backoff_seconds)
        while await self._has_held.wait():
            await asyncio.sleep(backoff.next_wait() * (HANG_UP_PATIENCE if self._hangs_up else 1))
            while oldest := list(islice(self._held.values(), 1 if self._hangs_up else _BATCH)):
                await self._offer([held.alert for held in oldest])
                if all(held.alert.seq in self._held for held in oldest):
                    break
            else:
                self._has_held.clear()
                backoff.reset()

    async def _offer(self, alerts: Sequence[Outgoing]) -> None:
        for alert, cause in zip(alerts, await self.deliver(alerts), strict=True):
            if cause:
                self._hold(alert, cause)
            else:
                self._last_accepted = max(self._last_accepted, alert.seq)
                self._release(alert.seq)
        while self._held_bytes > HELD_BYTES:
            self._give_up(next(iter(self._held)), "too many are waiting")
        self.backlog.keep_from(next(iter(self._held), None))

    def _hold(self, alert: Outgoing, cause: str) -> None:
        self._hangs_up = cause.startswith(HANGS_UP)
        self._warn("alert", f"refused alert {alert.seq} on {alert.topic}: {cause}; trying again")
        if (held := self._held.get(alert.seq)) is None:
            if alert.seq > self.backlog.confirmed:  # Or it was given up on during this attempt.
                self.refused += 1
                self._held[alert.seq] = _Held(alert, time.monotonic())
                self._held_bytes += len(alert.payload)
                self._has_held.set()
        elif self._last_accepted > alert.seq and time.monotonic() - held.since > HELD_SECONDS:
            self._give_up(alert.seq, cause)

    def _release(self, seq: int) -> None:
        if held := self._held.pop(seq, None):
            self._held_bytes -= len(held.alert.payload)

    def _give_up(self, seq: int, cause: str) -> None:
        self._release(seq)
        self.dropped_alerts += 1
        self._warn("dropped", f"will not get alert {seq}, which stays in the journal: {cause}")

    async def _send_state(self) -> None:
        while await self._has_work.wait():
            retained = (each for each in self._unsent_retained.values() if not self._paused(each))
            if message := next(retained, None):
                del self._unsent_retained[message.topic]
                if not await self._send_confirmed(message):
                    self._unsent_retained.setdefault(message.topic, message)
            elif self._outbox:
                await self._send_probabilities()
            else:
                self._has_work.clear()

    async def _send_probabilities(self) -> None:
        """At QoS 0, which shows no refusal. So the largest so far goes at QoS 1."""
        batch = [self._outbox.popleft() for _ in range(min(len(self._outbox), _BATCH))]
        self._outbox_bytes -= sum(len(message.payload) for message in batch)
        for message in batch:
            if self._paused(message):
                self.dropped += 1
            elif len(message.payload) > self._largest_accepted.get(message.topic, -1):
                accepted = await self._send_confirmed(message)
                self.dropped += not accepted
            else:
                async with self._sending:
                    [answer] = await (await self._open_connection()).send([message], confirm=False)
                self.dropped += answer != ""

    async def _send_confirmed(self, message: Outgoing) -> bool:
        topic, size = message.topic, len(message.payload)
        [cause] = await self.deliver([message])
        pause = self._pauses.get(topic)
        if not cause:
            self._largest_accepted[topic] = max(size, self._largest_accepted.get(topic, 0))
            if pause and size >= pause.size:
                del self._pauses[topic]
            return True
        self.refused += 1
        self._warn(topic, f"refused a message on {topic}: {cause}")
        # Each attempt may cost the connection, so the pauses double.
        seconds = 2 * (pause.seconds if pause else self._settings.max_backoff_seconds)
        seconds = min(seconds, _LONGEST_PAUSE_SECONDS if cause.startswith(HANGS_UP) else 60.0)
        smallest = min(size, pause.size) if pause else size
        self._pauses[topic] = _Pause(smallest, time.monotonic() + seconds, seconds)
        return False

    def _paused(self, message: Outgoing) -> bool:
        pause = self._pauses.get(message.topic)
        return bool(pause and len(message.payload) >= pause.size and time.monotonic() < pause.until)
