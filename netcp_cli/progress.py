"""What stays in view on a terminal: a fit's progress, and the demo's address."""

from __future__ import annotations

import logging
import time
from typing import TYPE_CHECKING, Self

from rich.console import Console
from rich.live import Live
from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn
from rich.text import Text

from replay_tools.fitting import Watcher

if TYPE_CHECKING:
    import netcp_core as nc

log = logging.getLogger(__name__)

LOG_EVERY = 15.0  # seconds


class PinningConsole:
    """Lines on standard output. On a terminal, the pinned one stays beneath the others."""

    def __init__(self) -> None:
        self._live = Live(console=Console(), auto_refresh=False, transient=True)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._live.stop()

    def say(self, line: str) -> None:
        print(line, flush=True)  # While the pinned line is up, it prints this above itself.

    def pin(self, line: str) -> None:
        if self._live.console.is_terminal:
            self._live.update(Text(line, style="bold"))
            self._live.start(refresh=True)
        else:
            self.say(line)


class FitProgress(Watcher):
    """On standard error: a bar on a terminal, and an occasional line in a log."""

    def __init__(self) -> None:
        console = Console(stderr=True)
        self._bar = Progress(
            BarColumn(bar_width=24),
            TimeElapsedColumn(),
            TextColumn("{task.description}"),
            console=console,
            transient=True,
            refresh_per_second=4,
            disable=not console.is_terminal,
        )
        self._task = self._bar.add_task("reading")
        self._stage, self._logged_at = "", 0.0

    def __enter__(self) -> Self:
        self._bar.start()
        return self

    def __exit__(self, *failure: object) -> None:
        if not self._bar.disable:
            self._bar.stop()

    def reading(self, share: float) -> None:
        self._show("reading", f"{share:.0%}", share)

    def starting(self) -> None:
        self._show("starting the chains", "the first fit after installing also compiles", 0.0)

    def sampling(self, progress: nc.Progress) -> None:
        share = progress.sweeps / progress.planned
        self._show("sampling", f"{progress.sweeps:,} of {progress.planned:,} sweeps", share)

    def trying(self) -> None:
        self._show("trying the fit", "on the newest cascades, unseen", 0.5)

    def annealing(self, runs: int, planned: int) -> None:
        self._show("annealing", f"{runs} of {planned} runs", runs / planned)

    def _show(self, stage: str, detail: str, share: float) -> None:
        # Never quite full, because a finished bar stops its clock.
        self._bar.update(self._task, description=f"{stage}: {detail}", completed=99.9 * share)
        due = stage != self._stage or time.monotonic() - self._logged_at > LOG_EVERY
        if self._bar.disable and due:
            self._stage, self._logged_at = stage, time.monotonic()
            log.info("%s: %s", stage, detail)
