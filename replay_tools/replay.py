"""Sends a recording as its sensors would have sent it, at any speed."""

import logging
import math
import time
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from itertools import count
from typing import Any, Protocol

from netcp_core.errors import InputError
from netcp_stream.message import format_duration
from netcp_stream.onset import Input, Onset
from netcp_stream.packet import NS_PER_SECOND, Packet

from .catalogue import TIME_LIMIT_NS
from .faults import Faults, Timed, inject, moved
from .feed import Feed, Source
from .packetiser import PACKET_SECONDS

LONGEST_PAUSE_SECONDS = 10

_SENT = ("packets", "samples", "onsets")
_log = logging.getLogger(__name__)


class WallClock(Protocol):
    """The part of the `time` module that a replay uses."""

    def time_ns(self) -> int: ...

    def monotonic(self) -> float: ...

    def sleep(self, seconds: float, /) -> None: ...


@dataclass(frozen=True, slots=True)
class ReplaySettings:
    """`start` and `end` are ISO times, or seconds from the recording's start.

    A `speed` of infinity sends as fast as the receiver takes it. `passes` None loops for ever.
    """

    speed: float = 1.0
    start: str | None = None
    end: str | None = None
    passes: int | None = 1
    restamp: bool = False
    packet_seconds: float = PACKET_SECONDS
    faults: Faults = field(default_factory=Faults)

    def __post_init__(self) -> None:
        if not self.speed >= 1e-3:
            raise InputError(f"--speed must be 'max', or 0.001 or more, not {self.speed:g}")


class Replay:
    """`tally` counts the packets, samples and onsets sent so far, and the faults caused."""

    def __init__(
        self,
        recording: Source,
        settings: ReplaySettings,
        clock: WallClock = time,
    ) -> None:
        self._feed, self._settings, self._clock = Feed.of(recording), settings, clock
        self.start_ns, self.end_ns = _span(self._feed, settings)
        self.tally: Counter[str] = Counter()
        self.position_ns = 0  # How far into the replay the last packet sent was.
        settings.faults.check_channels(recording.names)

    def run(self, send: Callable[[Any], object]) -> None:
        """`send` is given each Packet, and for a table each Onset and Clock."""
        shift_ns = self._restamp() if self._settings.restamp else 0
        stream = self._passes(shift_ns)
        if self._settings.faults:
            stream = inject(stream, self._settings.faults, self.tally)
        for packet in self._paced(stream):
            send(packet)
            if isinstance(packet, Packet):
                self.tally["packets"] += 1
                self.tally["samples"] += packet.samples.size
            elif isinstance(packet, Onset):
                self.tally["onsets"] += 1

    def summary(self) -> str:
        tally = self.tally
        faults = [f"{n:,} {what}" for what, n in tally.items() if what not in _SENT]
        parts = (
            [f"{tally['samples']:,} samples in {tally['packets']:,} packets"]
            if self._feed.recording
            else []
        )
        parts += [f"{tally['onsets']:,} onsets"] if self._feed.onsets else []
        sent = f"sent {' and '.join(parts)}"
        return f"{sent} ({', '.join(faults)})" if faults else sent

    def _restamp(self) -> int:
        """The shift to the present. It is whole seconds, so that samples keep their ticks."""
        now_ns = self._clock.time_ns()
        wait_ns = (self.start_ns - now_ns) % NS_PER_SECOND
        self._clock.sleep(wait_ns / NS_PER_SECOND)
        return now_ns + wait_ns - self.start_ns

    def _passes(self, shift_ns: int) -> Iterator[Timed]:
        """Each pass follows on in time from the last, or a daemon would drop it as a repeat."""
        settings, length_ns = self._settings, self.end_ns - self.start_ns
        due_ns = 0
        for number in count() if settings.passes is None else range(settings.passes):
            item, passed_ns = None, number * length_ns
            for at_ns, item in self._feed.timed(
                settings.packet_seconds, self.start_ns, self.end_ns
            ):
                due_ns = max(due_ns, at_ns - self.start_ns + passed_ns)
                yield Timed(due_ns, moved(item, shift_ns + passed_ns))
            if item is None:
                what = "samples" if self._feed.recording else "onsets"
                raise InputError(f"there are no {what} between --start and --end")

    def _paced(self, stream: Iterable[Timed]) -> Iterator[Input]:
        """Waits against a fixed origin, so that the time spent sending does not add up."""
        speed, origin = self._settings.speed, self._clock.monotonic()
        # On a channel of onsets silence is data, and is never skipped.
        slowest_ns = (
            math.inf if self._feed.onsets else 2 * NS_PER_SECOND / max(self._feed.rates.values())
        )
        for due_ns, packet in stream:
            idle_ns, self.position_ns = due_ns - self.position_ns, due_ns
            pause = idle_ns / NS_PER_SECOND / speed
            empty = idle_ns > max(slowest_ns, 2 * self._settings.packet_seconds * NS_PER_SECOND)
            # Restamped data has to keep to the real clock, gaps and all.
            if empty and pause > LONGEST_PAUSE_SECONDS and not self._settings.restamp:
                _log.info("skipping %s with no data", format_duration(idle_ns / NS_PER_SECOND))
                origin -= pause
            if speed < math.inf:
                wait = origin + due_ns / NS_PER_SECOND / speed - self._clock.monotonic()
                self._clock.sleep(max(wait, 0))
            yield packet


def parse_speed(text: str) -> float:
    try:
        return math.inf if text.lower() == "max" else float(text.lower().removesuffix("x"))
    except ValueError:
        raise InputError(f"--speed must be a number or 'max', not {text!r}") from None


def _span(recording: Feed, settings: ReplaySettings) -> tuple[int, int]:
    start_ns, end_ns = recording.span(settings.start, settings.end)
    for offset in settings.faults.clock_offsets:
        if abs(end_ns + offset.seconds * NS_PER_SECOND) > TIME_LIMIT_NS:
            raise InputError("--clock-offset moves the times outside the years 1685 to 2254")
    return start_ns, end_ns
