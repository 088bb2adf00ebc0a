"""Keeps a second daemon with the same name from taking the first one's session on a broker.

A broker gives a client id to whoever asked last. So a daemon first takes an id that carries no
messages. One that is already running takes it straight back, and the newcomer then waits. This
needs no topic, so no access list has to allow it.
"""

import asyncio
import logging

from netcp_stream.transports.base import Backoff
from netcp_stream.transports.endpoint import Endpoint
from netcp_stream.transports.mqtt.connection import ConnectFailed
from netcp_stream.transports.mqtt.session import Session
from netcp_stream.transports.security import MqttSettings

log = logging.getLogger(__name__)

TRIAL_SECONDS = 1.5  # A running daemon takes its id back in well under this.
RETRY_SECONDS = 10.0
_STRIKES = 2


class Claim(Session):
    """Once granted, it stays so. Where a broker allows no further id, it is granted untried."""

    purpose = "claim"

    def __init__(self, endpoint: Endpoint, settings: MqttSettings, identifier: str) -> None:
        super().__init__(endpoint, settings, f"{identifier}-claim")
        self._is_granted = self._is_contested = False
        self._fault: ConnectFailed | None = None
        self._news = asyncio.Event()

    @property
    def problem(self) -> str | None:
        if self._is_granted or not self._is_contested:
            return None
        return (
            f"another daemon has the same network and source on {self.url}: waiting for it to "
            "stop. To run both, give each its own --source"
        )

    async def granted(self) -> None:
        """Waits for that, or raises ConnectFailed while the broker cannot be reached."""
        while not self._is_granted:
            if self._fault:
                raise self._fault.with_traceback(None)
            self._news.clear()
            await self._news.wait()

    async def run(self) -> None:
        backoff, strikes = Backoff(self._settings.max_backoff_seconds), 0
        # Some brokers allow a user one connection, and then the rival is this very daemon.
        while strikes < _STRIKES:
            try:
                lasted = await self._hold()
            except ConnectFailed as error:
                is_refused = bool(error.code or error.hung_up)
                self._note(error, is_granted=is_refused)
                await asyncio.sleep(RETRY_SECONDS if is_refused else backoff.next_wait())
                continue
            backoff.reset()
            if self._is_granted:
                strikes = 0 if lasted else strikes + 1
            else:
                self._is_contested = True
                self._log.warning("contested", "%s", self.problem)
                await asyncio.sleep(RETRY_SECONDS)

    async def _hold(self) -> bool:
        """Connect, until the connection ends. Returns whether it outlasted its trial."""
        # Trying MQTT 5 first can take longer than a rival's trial, and gains nothing here.
        connection = await self._connect_by("5" if self._settings.protocol == "5" else "3.1.1")
        self._note(None, is_granted=False)
        # A rival that is known to be there may only be busy, or still finding the broker again.
        patience = 3 * self._settings.max_backoff_seconds if self.problem else 0
        try:
            ended, _ = await asyncio.wait([connection.ended], timeout=TRIAL_SECONDS + patience)
            if self.problem and not ended:
                log.info("the other daemon has left %s: taking over", self.url)
                self._is_contested = False
            self._note(None, is_granted=not ended)
            await asyncio.wait([connection.ended])
        finally:
            await connection.close()
        return not ended

    def _note(self, fault: ConnectFailed | None, is_granted: bool) -> None:
        self._fault = fault
        self._is_granted |= is_granted and not self._is_contested
        self._news.set()
