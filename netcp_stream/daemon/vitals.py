"""Whether the daemon is ready and healthy: what the probes and the metrics both report."""

import time

from netcp_stream.daemon.links import Links
from netcp_stream.daemon.pipeline import Pipeline

STUCK_SECONDS = 120.0


class Vitals:
    def __init__(self, links: Links) -> None:
        self.errors = 0  # Tasks that failed and were started again.
        self._links = links
        self._phase = "starting"
        self._running: Pipeline | None = None

    def note_running(self, pipeline: Pipeline) -> None:
        self._running = pipeline

    def note_stopping(self) -> None:
        self._phase, self._running = "stopping", None

    def not_ready(self) -> str | None:
        if not self._running:
            return self._phase
        return "; ".join(self._links.problems()) or None

    def not_healthy(self) -> str | None:
        """Only what a restart could mend, so not a full disk or an absent broker."""
        waited = time.monotonic() - self._running.answered_at if self._running else 0
        return f"the engine has not answered for {waited:.0f} s" if waited > STUCK_SECONDS else None
