"""The faults of real networks, on purpose: loss, duplicates, reordering, delay and wrong clocks."""

import heapq
import math
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache
from itertools import count
from typing import NamedTuple

import numpy as np

from netcp_core.errors import InputError
from netcp_stream.channels.selection import list_names, matches_any
from netcp_stream.onset import Clock, Input, Onset
from netcp_stream.packet import NS_PER_SECOND, Packet

MAX_DELAY_SECONDS = 3600  # Delayed packets are held in memory.
MAX_OFFSET_SECONDS = 7e9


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
