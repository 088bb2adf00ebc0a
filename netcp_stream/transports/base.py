"""What every transport looks like to the daemon, and what the daemon looks like to it."""

import asyncio
import random
from collections import Counter
from collections.abc import Coroutine, Sequence
from typing import Any, NamedTuple, Protocol


class Outgoing(NamedTuple):
    """A message ready for the wire. Only alerts have a `seq`; status and graph are `retained`."""

    topic: str
    payload: bytes
    seq: int = 0
    retained: bool = False


class Intake(Protocol):
    """Where an input puts what it receives."""

    @property
    def crowded(self) -> bool:
        """An input that can make its sender wait should do so now."""

    async def wait_for_room(self) -> None: ...

    def put(
        self,
        payload: bytes,
        topic: str | None = None,
        sender: str | None = None,
        delayed: bool = False,
    ) -> None:
        """Never blocks. A payload that does not fit is dropped and counted.

        A `delayed` one has waited in a broker, so its arrival says nothing of its time.
        """

    def note_dropped(self, count: int) -> None:
        """So many payloads found the system's buffer full."""

    def note_outage(self) -> None:
        """The broker was lost after the last payload, so some that follow it may never come."""

    def reject(self, reason: str, detail: str) -> None: ...


class Backlog(Protocol):
    """The alerts that one output has yet to deliver. It outlives connections and restarts."""

    @property
    def pending(self) -> int: ...

    @property
    def confirmed(self) -> int:
        """The `seq` up to which the output has taken them."""

    async def peek(self, limit: int) -> list[Outgoing]:
        """The oldest alerts not yet confirmed, waiting until there is one."""

    def confirm(self, seq: int) -> None: ...

    def rewind(self, seq: int) -> None:
        """Deliver again those after this one."""

    def keep_from(self, seq: int | None) -> None:
        """After a restart, begin again at this alert, though later ones are confirmed."""


class Link:
    """One socket or connection. `url` holds no secret, so it can be logged."""

    transport: str
    connected = False

    def __init__(self, url: str) -> None:
        self.url = url
        self.failures = 0
        self.refusals = 0  # The failures that were over a password or a certificate.
        self.left_out: Counter[str] = Counter()  # What an input did not pass on, by reason.

    @property
    def problem(self) -> str | None:
        """Why this link keeps the daemon from being ready."""
        return None if self.connected else f"not connected to {self.url}"

    async def open(self) -> None:
        """Take what must be there from the start, such as a port. Raises InputError."""

    async def run(self) -> None:
        """Work until cancelled, outliving any failure of the other side."""
        raise NotImplementedError


class Output(Link):
    def __init__(self, url: str) -> None:
        super().__init__(url)
        self.dropped = 0  # Messages other than alerts that were given up on.
        self.dropped_alerts = 0
        self.refused = 0  # Messages that the receiver refused, whether or not they are tried again.
        self.backlog: Backlog | None = None

    @property
    def pending(self) -> int:
        """How many alerts it has yet to deliver."""
        return self.backlog.pending if self.backlog else 0

    def publish(self, batch: Sequence[Outgoing]) -> None:
        """Never blocks, so that no subscriber can stall detection."""

    @property
    def idle(self) -> bool:
        """Whether stopping now would leave nothing that could still be delivered."""
        return not (self.connected and self.backlog and self.backlog.pending)


class Backoff:
    """Waits that double up to a cap, with jitter so that many clients do not return at once."""

    def __init__(self, longest: float, first: float = 0.2) -> None:
        self._first, self._longest = min(first, longest), longest
        self._next = self._first

    def next_wait(self) -> float:
        wait, self._next = self._next, min(2 * self._next, self._longest)
        return wait * random.uniform(0.5, 1.0)

    def reset(self) -> None:
        self._next = self._first


async def until_one_fails(*jobs: Coroutine[Any, Any, None]) -> None:
    """Not a TaskGroup, which on Python 3.11 leaves its caller marked as being cancelled."""
    tasks = [asyncio.create_task(job) for job in jobs]
    try:
        await asyncio.gather(*tasks)
    finally:
        for task in tasks:
            task.cancel()
