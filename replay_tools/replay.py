"""Sends a recording as its sensors would have sent it, at any speed.

`Faults` adds what real networks do: loss, duplicates, reordering, delay and wrong clocks.
"""

import heapq
import logging
import math
import time
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cache
from itertools import count
from typing import Any, NamedTuple, Protocol

import numpy as np

from netcp_core.errors import InputError
from netcp_stream.channels.selection import list_names, matches_any
from netcp_stream.message import format_duration
from netcp_stream.onset import Clock, Input, Onset
from netcp_stream.packet import NS_PER_SECOND, Packet

from .catalogue import TIME_LIMIT_NS
from .feed import Feed, Source
from .recording import PACKET_SECONDS

MAX_DELAY_SECONDS = 3600  # Delayed packets are held in memory.
MAX_OFFSET_SECONDS = 7e9

LONGEST_PAUSE_SECONDS = 10

_SENT = ("packets", "samples", "onsets")
_log = logging.getLogger(__name__)


class Timed(NamedTuple):
    """A packet, and the moment of the recording at which it is to be sent."""

    due_ns: int
    packet: Input


class Shift(NamedTuple):
    """So many seconds, for the channels that match a glob."""

    glob: str
    seconds: float

    @classmethod
    def parse(cls, text: str, flag: str) -> "Shift":
        """From `GLOB=SECONDS`, or `SECONDS` for every channel."""
        glob, _, seconds = text.rpartition("=")
        try:
            return cls(glob or "*", float(seconds))
        except ValueError:
            raise InputError(f"{flag} takes GLOB=SECONDS or SECONDS, not {text!r}") from None


@dataclass(frozen=True, slots=True)
class Faults:
    """`loss`, `duplicates` and `reorder` are chances, for each packet of each channel.

    A reordered packet, and the copy of a duplicated one, come up to `reorder_seconds` late.
    """

    loss: float = 0.0
    duplicates: float = 0.0
    reorder: float = 0.0
    reorder_seconds: float = 1.0
    delays: Sequence[Shift] = ()
    clock_offsets: Sequence[Shift] = ()
    seed: int = 0

    def __post_init__(self) -> None:
        for name in ("loss", "duplicates", "reorder"):
            _check(f"--{name}", getattr(self, name), 0, 1)
        _check("--reorder-seconds", self.reorder_seconds, 0, MAX_DELAY_SECONDS)
        for delay in self.delays:
            _check("--delay", delay.seconds, 0, MAX_DELAY_SECONDS)
        for offset in self.clock_offsets:
            _check("--clock-offset", offset.seconds, -MAX_OFFSET_SECONDS, MAX_OFFSET_SECONDS)

    def __bool__(self) -> bool:
        return any((self.loss, self.duplicates, self.reorder, self.delays, self.clock_offsets))

    def check_channels(self, names: Sequence[str]) -> None:
        for glob, _ in (*self.delays, *self.clock_offsets):
            if not any(matches_any(name, [glob]) for name in names):
                raise InputError(
                    f"no channel matches {glob!r}; the channels are {list_names(names)}"
                )


def inject(stream: Iterable[Timed], faults: Faults, tally: Counter[str]) -> Iterator[Timed]:
    """The stream as a faulty network would deliver it. `tally` counts what was done."""
    random = np.random.default_rng(faults.seed)
    waiting: list[tuple[int, int, Input]] = []
    order = count()

    @cache
    def shifts_of(name: str) -> tuple[int, int]:
        return _total_ns(faults.delays, name), _total_ns(faults.clock_offsets, name)

    for due_ns, packet in stream:
        if isinstance(packet, Clock):  # It belongs to no channel's link.
            heapq.heappush(waiting, (due_ns, next(order), packet))
        for name, own in _by_channel(packet):  # As if each had a link of its own.
            delay_ns, offset_ns = shifts_of(name)
            part = moved(own, offset_ns)
            for late_ns in _deliveries(faults, random, tally):
                heapq.heappush(waiting, (due_ns + delay_ns + late_ns, next(order), part))
        while waiting and waiting[0][0] <= due_ns:
            sent_ns, _, part = heapq.heappop(waiting)
            yield Timed(sent_ns, part)
    for sent_ns, _, part in sorted(waiting):
        yield Timed(sent_ns, part)


def moved(item: Input, by_ns: int) -> Input:
    """The same packet, onset or clock at a later time."""
    if isinstance(item, Packet):
        return replace(item, start_ns=item.start_ns + by_ns)
    return replace(item, time_ns=item.time_ns + by_ns)


def _by_channel(item: Input) -> Iterator[tuple[str, Input]]:
    if isinstance(item, Packet):
        for row, name in enumerate(item.channels):
            yield name, Packet((name,), item.start_ns, item.rate, item.samples[[row]])
    elif isinstance(item, Onset):
        yield item.channel, item


def _deliveries(faults: Faults, random: np.random.Generator, tally: Counter[str]) -> list[int]:
    """How late each copy of one packet arrives."""
    lose, reorder, duplicate, *lateness = random.random(5).tolist()
    late_ns, copy_ns = (round(share * faults.reorder_seconds * NS_PER_SECOND) for share in lateness)
    if lose < faults.loss:
        tally["lost"] += 1
        return []
    copies = [0]
    if reorder < faults.reorder:
        tally["held back"] += 1
        copies = [late_ns]
    if duplicate < faults.duplicates:
        tally["duplicated"] += 1
        copies.append(copy_ns)
    return copies


def _total_ns(shifts: Iterable[Shift], name: str) -> int:
    seconds = math.fsum(shift.seconds for shift in shifts if matches_any(name, [shift.glob]))
    return round(seconds * NS_PER_SECOND)


def _check(flag: str, value: float, low: float, high: float) -> None:
    if not low <= value <= high:
        raise InputError(f"{flag} must be from {low:g} to {high:g}, not {value:g}")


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
