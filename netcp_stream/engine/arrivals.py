"""What only arrival times can show: that a channel has stopped, even if all of them have."""

from collections.abc import Iterator, Mapping

from netcp_stream.engine.health import Condition
from netcp_stream.engine.quorum import Rows
from netcp_stream.engine.timeline import Timeline
from netcp_stream.packet import NS_PER_SECOND

SILENCE_NS = 60 * NS_PER_SECOND


class Arrivals:
    def __init__(self) -> None:
        self.latest_ns: dict[str, int] = {}  # by channel
        # Where each channel's timeline stands, and the poll at which it was first seen there.
        self._progress: dict[str, tuple[int, int]] = {}

    def faults(
        self, now_ns: int, timelines: Mapping[int, Timeline], patience_ns: int, bursts_ns: Rows
    ) -> Iterator[tuple[int, Condition]]:
        """The rows that nothing arrives for, and those of which all that arrives is dropped."""
        latest, progress = self.latest_ns, self._progress
        self.latest_ns, self._progress = {}, {}
        limits_ns = (max(SILENCE_NS, patience_ns) + 2 * bursts_ns[[*timelines]]).tolist()
        for (row, timeline), limit_ns in zip(timelines.items(), limits_ns, strict=True):
            name = timeline.name
            self.latest_ns[name] = latest_ns = latest.get(name, now_ns)
            stood_ns, since_ns = progress.get(name, (None, now_ns))
            if stood_ns != timeline.next_ns or not timeline.is_behind:
                since_ns = now_ns
            self._progress[name] = timeline.next_ns, since_ns
            if now_ns - latest_ns > limit_ns:
                yield row, Condition.silent
            elif latest_ns - since_ns > limit_ns:
                yield row, Condition.repeating
