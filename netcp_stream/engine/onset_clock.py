"""Data time where there are only onsets. Any of them moves it, but no one clock can hold it wrong.

A long silence and a clock that is far ahead look the same at first, so every leap forward is
followed. It is undone if the next other source to speak is still where time was before.
"""

from dataclasses import dataclass
from enum import Enum

from netcp_stream.engine.settings import Timing
from netcp_stream.snapshots import Kept, Part


class Move(Enum):
    ON = "it is now no earlier than that"
    BACK = "a leap was undone, so time has stepped back"
    REFUSED = "the source's clock is known to be wrong"


@dataclass(frozen=True, slots=True)
class _Leap:
    source: str
    from_ns: int | None


class OnsetClock(Part):
    now_ns: Kept[int | None]
    _leap: Kept[_Leap | None]  # until a second source agrees with it
    _ahead_ns: Kept[dict[str, int]]  # by source, how wrong its clock proved

    def __init__(self, timing: Timing) -> None:
        self._window_ns, self._latest_ns = timing.window, timing.latest
        self.now_ns, self._leap, self._ahead_ns = None, None, {}

    def hear(self, source: str, time_ns: int) -> Move:
        now_ns, leap = self.now_ns, self._leap
        if now_ns is None or time_ns - now_ns > self._window_ns:
            if now_ns is not None and 2 * (time_ns - now_ns) > self._ahead_ns.get(source, 2**65):
                return Move.REFUSED
            self._leap = leap if leap and leap.source == source else _Leap(source, now_ns)
        elif now_ns - time_ns <= self._window_ns:
            self._ahead_ns.pop(source, None)
            self._leap = leap if leap and leap.source == source else None
        elif leap and self._is_before(leap, time_ns, now_ns):
            if leap.source != source:
                self._ahead_ns[leap.source] = now_ns - time_ns
            self.set(time_ns)
            return Move.BACK
        self.now_ns = time_ns if now_ns is None else max(now_ns, time_ns)
        return Move.ON

    def set(self, time_ns: int) -> None:
        self.now_ns, self._leap = time_ns, None

    def _is_before(self, leap: _Leap, time_ns: int, now_ns: int) -> bool:
        """Whether a time belongs with those before the leap, and is not merely late."""
        if now_ns - time_ns <= self._latest_ns:
            return False
        return leap.from_ns is None or abs(time_ns - leap.from_ns) < now_ns - time_ns
