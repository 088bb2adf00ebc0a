"""What a fit needs of a network's past: its onsets, and when each channel was watched."""

from collections.abc import Sequence
from typing import NamedTuple

from netcp_stream.onset import Onset


class Sighting(NamedTuple):
    """An onset as its detector or picker saw it, before the rest of the network had a say."""

    channel: str
    time_ns: int
    low_ns: int  # with `high_ns`, a 90% interval
    high_ns: int
    known_ns: int
    probability: float | None  # at a sensitivity of 1
    phase: str | None
    amplitude: float | None  # a picker's amplitude, or a detector's size

    def as_onset(self) -> Onset:
        return Onset(self.channel, self.time_ns, self.probability, self.phase, self.amplitude)


class Watch(NamedTuple):
    """From `start_ns` up to `end_ns`, the lack of an onset on this channel is evidence."""

    channel: str
    start_ns: int
    end_ns: int


class Seen(NamedTuple):
    """An onset replaces any earlier one that lies within `gap_ns` of it on its channel."""

    onsets: Sequence[Sighting] = ()
    watches: Sequence[Watch] = ()
    gap_ns: int = 1
    dropped: int = 0  # onsets that there was no room for
