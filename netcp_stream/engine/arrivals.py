"""What only arrival times can show: that a channel has stopped, even if all of them have."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

from netcp_stream.engine.health import Condition
from netcp_stream.engine.quorum import Rows
from netcp_stream.engine.timeline import Timeline
from netcp_stream.packet import NS_PER_SECOND

SILENCE_NS = 60 * NS_PER_SECOND


@dataclass(slots=True)
class _Progress:
    """Where a channel's timeline stands, and the poll at which it was first seen there."""

    next_ns: int
    since_ns: int


class Arrivals:
    def __init__(self) -> None:
        self.latest_ns: dict[str, int] = {}  # by channel
        self._progress: dict[str, _Progress] = {}

    def faults(
        self, now_ns: int, timelines: Mapping[int, Timeline], patience_ns: int, bursts_ns: Rows
    ) -> Iterator[tuple[int, Condition]]:
        """The rows that nothing arrives for, and those of which all that arrives is dropped."""
        latest, progress = self.latest_ns, self._progress
        self.latest_ns, self._progress = {}, {}
        for row, timeline in timelines.items():
            name, limit_ns = timeline.name, max(SILENCE_NS, patience_ns) + 2 * int(bursts_ns[row])
            seen = progress.get(name)
            if seen is None or seen.next_ns != timeline.next_ns or not timeline.is_behind:
                seen = _Progress(timeline.next_ns, now_ns)
            self.latest_ns[name], self._progress[name] = latest.get(name, now_ns), seen
            if now_ns - self.latest_ns[name] > limit_ns:
                yield row, Condition.silent
            elif self.latest_ns[name] - seen.since_ns > limit_ns:
                yield row, Condition.repeating
