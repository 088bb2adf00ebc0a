"""Delivery to a webhook: in order, across restarts, and around an alert that it will not take.

A refusal does not say whether the receiver or the alert is at fault. So later alerts are tried too.
If none is taken, all of them wait, however long. One that is refused again after another was taken
is set aside, and tried now and then while the rest go on.
"""

import asyncio
import logging
import math
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import orjson

from netcp_stream.files.atomic import write_atomically
from netcp_stream.transports.base import Backlog, Backoff, Output, until_one_fails
from netcp_stream.transports.throttle import ThrottledLog
from netcp_stream.transports.webhook.alertmanager import Alertmanager
from netcp_stream.transports.webhook.formats import Alert, Format, Notice, Publisher
from netcp_stream.transports.webhook.outbox import Outbox
from netcp_stream.transports.webhook.receiver import Answer, Receiver
from netcp_stream.transports.webhook.settings import WebhookSettings
from netcp_stream.transports.webhook.slack import Slack

log = logging.getLogger(__name__)

FORMATS = {"json": Format, "alertmanager": Alertmanager, "slack": Slack}

MAX_OWED = 1000  # Further alerts wait in the journal. Half as many may be set aside.
PATIENCE_SECONDS = 30.0  # Order is kept through an outage this short.
SET_ASIDE_SECONDS = 3600.0  # Then it is given up on, if the receiver still takes others.
_ABOUT_THE_BODY = frozenset({400, 409, 413, 415, 422})  # These need no patience.
_PROBES = 10  # The most later alerts that are tried after each refusal.
_SAVE_SECONDS = 1.0


@dataclass(slots=True)
class _Refusal:
    first_at: float
    last_at: float
    is_set_aside: bool = False


class WebhookOutput(Output):
    transport = "webhook"
    backlog: Backlog

    def __init__(
        self, settings: WebhookSettings, publisher: Publisher, backlog: Backlog, state: Path
    ) -> None:
        self._format = FORMATS[settings.format](settings, publisher)
        self.receiver = Receiver(settings, self._format.spacing)
        super().__init__(self.receiver.shown)
        self._settings, self._path = settings, state / "journal.webhook"
        self.backlog, self._outbox = backlog, Outbox(self._format)
        self.connected = True  # Until an attempt fails.
        self._problem, self._failing_since, self._taken_at = "", 0.0, 0.0
        self._refusals: dict[str, _Refusal] = {}  # by subject
        self._saved = self._outbox.content()
        self._disk = ThreadPoolExecutor(1, "outbox")  # So no save overtakes a cancelled one.
        self._noted, self._room, self._changed = (asyncio.Event() for _ in range(3))
        self._log = ThrottledLog(log)

    @property
    def pending(self) -> int:
        return self.backlog.pending + len(self._outbox.owed(time.time()))

    @property
    def idle(self) -> bool:
        waiting = self.pending - sum(each.is_set_aside for each in self._refusals.values())
        return not self.connected or waiting <= 0

    @property
    def failing_seconds(self) -> float:
        """For how long the receiver has taken nothing that was posted."""
        return 0.0 if self.connected else time.time() - self._failing_since

    def status(self) -> dict[str, Any]:
        told = {"format": self._settings.format, "pending": self.pending}
        problem = {"state": "failing", "problem": self._problem}
        return told | ({"state": "ok"} if self.connected else problem)

    def paged(self) -> dict[str, dict[str, Any]]:
        return self._format.paged

    def left_open(self) -> list[Alert]:
        """The alerts whose end the receiver is waiting for. Any thread may ask."""
        notices = list(self._outbox.notices.values())
        return [notice.alert for notice in notices if self._format.is_left_open(notice)]

    async def open(self) -> None:
        self._outbox.load(self._path)
        self._saved = self._outbox.content()
        self.backlog.keep_from(self.backlog.confirmed + 1)

    async def run(self) -> None:
        async with self.receiver:
            jobs = self._collect(), self._deliver(), self._keep_saving()
            try:
                await until_one_fails(*jobs, self._format.keep_up(self.receiver))
            finally:
                await self._save()

    async def _collect(self) -> None:
        kinds = self._settings.posted_kinds
        while True:
            while len(self._outbox.owed(time.time())) >= MAX_OWED:
                self._room.clear()
                await self._room.wait()
            alerts = await self.backlog.peek(100)
            for alert in alerts:
                if alert.topic.split("/")[3] in kinds:
                    self._outbox.note(orjson.loads(alert.payload), time.time())
                    self._noted.set()
            self.backlog.confirm(alerts[-1].seq)
            self._changed.set()

    async def _keep_saving(self) -> None:
        while await self._changed.wait():
            self._changed.clear()
            await self._save()
            await asyncio.sleep(_SAVE_SECONDS)

    async def _save(self) -> None:
        """After a restart, the journal is read from where the saved outbox ends."""
        content, through = self._outbox.content(), self.backlog.confirmed
        try:
            if content != self._saved:
                self._saved = b""
                await asyncio.wrap_future(self._disk.submit(write_atomically, self._path, content))
        except OSError as error:
            self._log.warning("save", "cannot save the webhook's outbox: %s", error)
            self._changed.set()
        else:
            self._saved = content
            self.backlog.keep_from(through + 1)

    async def _deliver(self) -> None:
        backoff = Backoff(self._settings.max_backoff_seconds)
        while True:
            await self.receiver.wait_for_turn()
            due, next_at = self._due()
            if not due:
                await self._wait_for_news(next_at - time.time())
                continue
            await self._format.prepare(self.receiver, self._outbox.notices.values())
            if await self._offer(self._format.batches(self._due()[0])):
                backoff.reset()
            else:
                await self._back_off(backoff.next_wait(), due)

    def _due(self) -> tuple[list[Notice], float]:
        """The notices to post now, and when the next will be due."""
        self._noted.clear()
        due, next_at, now = [], math.inf, time.time()
        for moment, notice in self._outbox.schedule():
            if (refusal := self._refusal(notice)) and refusal.is_set_aside:
                moment = max(moment, refusal.last_at + self._settings.max_backoff_seconds)
            if moment <= now:
                due.append(notice)
            next_at = min(next_at, moment)
        for subject in self._refusals.keys() - self._outbox.notices.keys():
            del self._refusals[subject]
        self._room.set()
        return due, next_at

    async def _wait_for_news(self, seconds: float) -> None:
        with suppress(TimeoutError):
            async with asyncio.timeout(min(seconds, 60)):  # The clock may be stepped.
                await self._noted.wait()

    async def _back_off(self, seconds: float, due: list[Notice]) -> None:
        """If all that was due has been refused, a new alert may fare better, and need not wait."""
        at_least = min(seconds, 1.0) if all(map(self._refusal, due)) else seconds
        await asyncio.sleep(at_least)
        await self._wait_for_news(seconds - at_least)

    async def _offer(self, batches: list[list[Notice]]) -> bool:
        """Whether the receiver is taking alerts."""
        for place, batch in enumerate(batches):
            answer = await self._post(batch)
            if not answer.problem or (answer.refused and self._is_set_aside(batch)):
                continue
            is_suspect = answer.status in _ABOUT_THE_BODY or self.failing_seconds > PATIENCE_SECONDS
            return answer.refused and is_suspect and await self._probe(batches[place + 1 :])
        return True

    async def _probe(self, later: list[list[Notice]]) -> bool:
        """Whether it takes any of these. They are tried in turn, since several may be at fault."""

        def last_tried(batch: list[Notice]) -> float:
            return min(each.last_at if each else 0.0 for each in map(self._refusal, batch))

        for batch in sorted(later, key=last_tried)[:_PROBES]:
            if not (answer := await self._post(batch)).refused:
                return not answer.problem
        return False

    async def _post(self, batch: list[Notice]) -> Answer:
        await self.receiver.wait_for_turn()
        if not (batch := [each for each in batch if self._format.due(each) is not None]):
            return Answer()
        now, alerts = time.time(), [notice.alert for notice in batch]
        answer = await self.receiver.post(self._format.body(batch, now))
        if answer.problem:
            self._note_failure(batch, answer)
        else:
            for notice, alert in zip(batch, alerts, strict=True):
                self._format.taken(notice, alert, now)
                self._refusals.pop(self._format.subject(alert), None)
            self.connected, self._taken_at = True, time.time()
        self._changed.set()
        return answer

    def _note_failure(self, batch: list[Notice], answer: Answer) -> None:
        self.failures += 1
        if answer.refused:
            for notice in batch:
                self._note_refusal(notice, answer.problem)
            if self._is_set_aside(batch):
                return
        if self.connected:
            self.connected, self._failing_since = False, time.time()
        self._problem = answer.problem
        text = "the webhook %s failed: %s; trying again"
        self._log.warning("failed", text, self.url, answer.problem)

    def _note_refusal(self, notice: Notice, problem: str) -> None:
        now, seq = time.time(), notice.alert["seq"]
        if not (refusal := self._refusal(notice)):
            self.refused += 1
            self._refusals[self._format.subject(notice.alert)] = _Refusal(now, now)
            return
        others_were_taken, refusal.last_at = self._taken_at > refusal.last_at, now
        if not others_were_taken:
            return
        refusal.is_set_aside = True
        crowd = sum(each.is_set_aside for each in self._refusals.values())
        if now - refusal.first_at < SET_ASIDE_SECONDS and crowd <= MAX_OWED // 2:
            text = "the webhook %s takes others, but refuses alert %d: %s; trying again"
            self._log.warning("set aside", text, self.url, seq, problem)
        else:
            self._outbox.discard(notice)
            self.dropped_alerts += 1
            text = "the webhook %s will not get alert %d, which stays in the journal: %s"
            self._log.warning("dropped", text, self.url, seq, problem)

    def _refusal(self, notice: Notice) -> _Refusal | None:
        return self._refusals.get(self._format.subject(notice.alert))

    def _is_set_aside(self, batch: list[Notice]) -> bool:
        return all(each and each.is_set_aside for each in map(self._refusal, batch))
