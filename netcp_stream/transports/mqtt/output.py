"""Alerts, probabilities and status to a broker."""

import asyncio
from collections import deque
from collections.abc import Sequence
from typing import Any

import aiomqtt

from netcp_stream.transports.base import Backlog, Outgoing, Output, until_one_fails
from netcp_stream.transports.endpoint import Endpoint
from netcp_stream.transports.mqtt.session import Session, until_disconnected
from netcp_stream.transports.security import MqttSettings

OUTBOX_BYTES = 32 * 2**20  # Of probabilities waiting for a slow broker.
_IN_FLIGHT = 100


class MqttOutput(Session, Output):
    """Alerts go at QoS 1 from the backlog, so an outage delays them and loses none."""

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
        super().__init__(endpoint, settings, f"{identifier}-out", persistent=False)
        self.backlog = backlog
        self._will = aiomqtt.Will(will.topic, will.payload, qos=1, retain=True)
        self._retained: dict[str, Outgoing] = {}
        self._unsent_retained: dict[str, Outgoing] = {}
        self._outbox: deque[Outgoing] = deque()
        self._outbox_bytes = 0
        self._has_work = asyncio.Event()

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
    def idle(self) -> bool:
        return super().idle and not (self.connected and self._has_work.is_set())

    def _own_options(self) -> dict[str, Any]:
        return {"will": self._will}

    async def _serve(self, client: aiomqtt.Client) -> None:
        # The broker has published the will by now, or has restarted and forgotten everything.
        self._unsent_retained = dict(self._retained)
        self._has_work.set()
        self._note_connected()
        try:
            await until_one_fails(
                until_disconnected(client), self._send_state(client), self._send_alerts(client)
            )
        finally:
            self.dropped += len(self._outbox)
            self._outbox.clear()
            self._outbox_bytes = 0

    async def _send_alerts(self, client: aiomqtt.Client) -> None:
        while True:
            alerts = await self.backlog.peek(_IN_FLIGHT)
            await until_one_fails(*(client.publish(a.topic, a.payload, qos=1) for a in alerts))
            self.backlog.confirm(alerts[-1].seq)

    async def _send_state(self, client: aiomqtt.Client) -> None:
        while await self._has_work.wait():
            if self._unsent_retained:
                _, message = self._unsent_retained.popitem()
                await client.publish(message.topic, message.payload, qos=1, retain=True)
            elif self._outbox:
                count = min(len(self._outbox), _IN_FLIGHT)
                batch = [self._outbox.popleft() for _ in range(count)]
                self._outbox_bytes -= sum(len(message.payload) for message in batch)
                await until_one_fails(*(client.publish(m.topic, m.payload) for m in batch))
            else:
                self._has_work.clear()
