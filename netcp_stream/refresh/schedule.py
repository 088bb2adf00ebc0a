"""When the graph is to be renewed: a refit is due, or its file has changed, whoever wrote it."""

from dataclasses import dataclass
from pathlib import Path

LEAST_PAUSE = 30.0
GROWTH = 1.25
FEWEST_NEW_ONSETS = 20
RACING = 30.0  # seconds of data a second, as when a history is being replayed
_PACE_SECONDS = 10.0


@dataclass(slots=True)
class RefitSchedule:
    """Every `every` seconds if new data came; while the record is young, each time it doubles.

    Onsets are what a fit learns from, so one is also due when they have grown by a quarter.
    While data races in, that waits: the fit would be out of date before it ended.
    `last_time` and `last_kept` are the time of the last fit and the seconds of data that it had.
    """

    every: float
    min_data: float
    last_time: float
    last_kept: float = 0.0
    last_written: float = 0.0
    last_onsets: int = 0
    _paced: tuple[float, float] | None = None  # a time, and the seconds kept then
    _is_racing: bool = False

    def is_due(self, now: float, kept: float, written: float, onsets: int = 0) -> bool:
        self._note_pace(now, kept)
        if not self.every or kept < self.min_data or written <= self.last_written:
            return False
        waited = now - self.last_time
        grown = (
            kept >= 2 * self.last_kept or onsets >= GROWTH * self.last_onsets + FEWEST_NEW_ONSETS
        )
        return waited >= self.every or (waited >= LEAST_PAUSE and grown and not self._is_racing)

    def note_fit(self, now: float, kept: float, written: float, onsets: int = 0) -> None:
        self.last_time, self.last_kept, self.last_written = now, kept, written
        self.last_onsets = onsets

    def _note_pace(self, now: float, kept: float) -> None:
        then, kept_then = self._paced = self._paced or (now, kept)
        if now - then >= _PACE_SECONDS:
            self._is_racing, self._paced = kept - kept_then > RACING * (now - then), (now, kept)


Stamp = tuple[int, int, int]


class GraphWatcher:
    """Polls, since file events do not cross network file systems or follow a swapped link."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._taken = self._seen = self._stamp()

    def has_settled_change(self) -> bool:
        """True once for each new file, at the second look that finds it the same.

        The second look spares a false alarm over a file that `cp` or `scp` is still writing.
        """
        before, self._seen = self._seen, self._stamp()
        if self._seen is None or self._seen != before or self._seen == self._taken:
            return False
        self._taken = self._seen
        return True

    def has_unread_change(self) -> bool:
        return self._stamp() not in (None, self._taken)

    def skip_present(self) -> None:
        """The file now there is known already."""
        self._taken = self._seen = self._stamp()

    def _stamp(self) -> Stamp | None:
        try:
            status = self.path.stat()
        except OSError:
            return None
        return status.st_ino, status.st_size, status.st_mtime_ns
