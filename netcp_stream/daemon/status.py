"""The `status/<source>` message: whether the daemon is up, is getting data, and its last `seq`."""

import logging
import math
import time
from collections.abc import Callable
from typing import Any

from netcp_stream.daemon.state.journal import Journal
from netcp_stream.message import VERSION, Message, format_time

log = logging.getLogger(__name__)

HEARTBEAT_SECONDS = 10.0
_SILENT_TICKS = 3  # Hourly gauges have not fallen silent after a minute.


def offline_status(source: str, reason: str) -> Message:
    body = {"v": VERSION, "source": source, "status": "offline", "reason": reason}
    return Message(("status", source), body)


class Status:
    def __init__(
        self,
        source: str,
        silence_limit: float,
        journal: Journal,
        clock: Callable[[], float] = time.monotonic,
    ) -> None:
        self._source, self.limit, self._clock = source, silence_limit, clock
        self._facts: dict[str, Any] = {
            "journal": journal.id,
            "first_seq": journal.first_seq,
            "start_seq": journal.last_seq,
        }
        self._started = self._heard = clock()
        self._samples = 0
        self._told: tuple[str, int, Any] | None = None
        self._told_at = -math.inf

    def advertise(self, http: str, is_public: bool) -> None:
        """Tell subscribers where /alerts is."""
        self._facts |= {"http": http, "http_is_public": is_public}

    @property
    def silence(self) -> float:
        """Seconds since a sample was last accepted, or since the start."""
        return self._clock() - self._heard

    @property
    def input(self) -> str:
        if self.silence > self.limit:
            return "silent"
        return "flowing" if self._samples else "waiting"

    def note_tick(self, seconds: float) -> None:
        self.limit = max(self.limit, _SILENT_TICKS * seconds)

    def note_samples(self, total: int) -> None:
        if total > self._samples:
            self._samples, self._heard = total, self._clock()

    def due(self, seq: int, webhook: dict[str, Any] | None = None) -> Message | None:
        """A message if something has changed, or if it is time for a heartbeat."""
        now, state = self._clock(), self.input
        news = (state, seq, webhook and webhook["state"])
        if news == self._told and now - self._told_at < HEARTBEAT_SECONDS:
            return None
        was_silent = self._told is not None and self._told[0] == "silent"
        if state == "silent" and not was_silent:
            log.warning("no data has been accepted for %.0f s", self.silence)
        elif state != "silent" and was_silent:
            log.info("data is arriving")
        self._told, self._told_at = news, now
        body = {
            "v": VERSION,
            "source": self._source,
            "status": "online",
            "time": format_time(time.time_ns()),
            "uptime_seconds": round(now - self._started, 3),
            "input": state,
            "silence_seconds": round(self.silence, 1),
            "seq": seq,
            **self._facts,
            **({"webhook": webhook} if webhook else {}),
        }
        return Message(("status", self._source), body)
