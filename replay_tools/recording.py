"""A recording of any length: its channels, and the packets that `replay` and `detect` cut it into.

Packets are cut at whole multiples of their length in absolute time, so they do not depend on how a
file was divided into records. Channels whose samples fall at the same times share a packet.
"""

import math
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import compress

import numpy as np

from netcp_core.errors import InputError
from netcp_stream.packet import NS_PER_SECOND, Packet

from .catalogue import TIME_LIMIT_NS, Catalogue, Piece

_BREAK_SAMPLES = 0.5  # A smaller step in time is jitter, and not a gap or an overlap.

PACKET_SECONDS = 0.25

_VALUES_PER_PACKET = 2**15
_CHANNELS_PER_PACKET = 256
_VALUES_PER_ROUND = 2**20
_PACKETS_PER_ROUND = 2**16
_JOIN_SAMPLES = 0.02  # Records further out of step keep their own times, for the engine to judge.


@dataclass(frozen=True, slots=True)
class ChannelInfo:
    """One channel of a recording. See `open_recording` for an example.

    Args:
        name: as alerts will give it.
        rate: samples a second; the rate that most of its samples have.
        samples: how many it has.
        start_ns, end_ns: the first sample's time, and when the one after the last is due, in
            nanoseconds since 1970.
        gaps, overlaps: how many of each it has.
    """

    name: str
    rate: float
    samples: int
    start_ns: int
    end_ns: int
    gaps: int
    overlaps: int = 0


class Recording:
    """Channels of samples, which stay on disk until they are asked for.

    Made by `open_recording`. `channels` lists a `ChannelInfo` for each, and `notes` says what was
    skipped or assumed. See `open_recording` for an example.
    """

    def __init__(
        self, catalogue: Catalogue, notes: list[str], channels: list[ChannelInfo] | None = None
    ) -> None:
        self._catalogue = catalogue
        self.notes = notes
        self.channels = _summarise(catalogue) if channels is None else channels

    @property
    def names(self) -> list[str]:
        return [channel.name for channel in self.channels]

    @property
    def start_ns(self) -> int:
        return min(channel.start_ns for channel in self.channels)

    @property
    def end_ns(self) -> int:
        return max(channel.end_ns for channel in self.channels)

    def select(self, names: Iterable[str]) -> "Recording":
        """The same recording with only these channels."""
        wanted = set(names)
        kept = [channel for channel in self.channels if channel.name in wanted]
        return Recording(self._catalogue, self.notes, kept)

    def packets(
        self,
        seconds: float = PACKET_SECONDS,
        start_ns: int | None = None,
        end_ns: int | None = None,
    ) -> Iterator[Packet]:
        """The samples from `start_ns` up to `end_ns`, in time order, as sensors send them."""
        rates = {channel.name: channel.rate for channel in self.channels}
        return packetise(self._blocks(start_ns, end_ns), seconds, rates)

    def traces(self, start_ns: int | None = None, end_ns: int | None = None) -> list[Packet]:
        """One packet for each unbroken stretch of each channel, all in memory at once."""
        parts = defaultdict(list)
        for block in self._blocks(start_ns, end_ns):
            for name, row in zip(block.channels, block.samples, strict=True):
                parts[name].append(Packet((name,), block.start_ns, block.rate, row[None]))
        return [trace for name in self.names for trace in join(parts.pop(name, []), _BREAK_SAMPLES)]

    def _blocks(self, start_ns: int | None, end_ns: int | None) -> Iterator[Packet]:
        """The pieces, loaded, in the order in which they start."""
        low = -TIME_LIMIT_NS if start_ns is None else start_ns
        high = TIME_LIMIT_NS if end_ns is None else end_ns
        wanted = set(self.names)
        for piece in self._catalogue.pieces():
            if piece.start_ns >= high:
                return
            if piece.end_ns <= low or wanted.isdisjoint(piece.channels):
                continue
            samples = piece.load(piece.offset, piece.size)
            block = Packet(piece.channels, piece.start_ns, piece.rate, samples)
            if not wanted.issuperset(piece.channels):
                block = take_channels(block, [name in wanted for name in piece.channels])
            if piece.start_ns < low or piece.end_ns > high:
                block = clip(block, low, high)
            if block.samples.size:
                yield block


@dataclass(slots=True)
class _Coverage:
    """One channel's totals, as its pieces go by in time order."""

    start_ns: int
    end_ns: int
    gaps: int = 0
    overlaps: int = 0
    samples_by_rate: Counter[float] = field(default_factory=Counter)

    def extend(self, piece: Piece, end_ns: int) -> None:
        step = (piece.start_ns - self.end_ns) * piece.rate / NS_PER_SECOND
        self.gaps += step > _BREAK_SAMPLES
        self.overlaps += step < -_BREAK_SAMPLES
        self.end_ns = max(self.end_ns, end_ns)
        # Rounded, or a rate that is measured afresh for each record would add a key each time.
        known = piece.rate in self.samples_by_rate or len(self.samples_by_rate) < 16
        self.samples_by_rate[piece.rate if known else float(f"{piece.rate:.4g}")] += piece.samples

    def describe(self, name: str) -> ChannelInfo:
        rate = self.samples_by_rate.most_common(1)[0][0]
        samples = self.samples_by_rate.total()
        return ChannelInfo(
            name, rate, samples, self.start_ns, self.end_ns, self.gaps, self.overlaps
        )


def _summarise(catalogue: Catalogue) -> list[ChannelInfo]:
    coverage: dict[str, _Coverage] = {}
    for piece in catalogue.pieces():
        end_ns = piece.end_ns
        for name in piece.channels:
            if name not in coverage:
                coverage[name] = _Coverage(piece.start_ns, piece.start_ns)
            coverage[name].extend(piece, end_ns)
    return [coverage[name].describe(name) for name in catalogue.names if name in coverage]


def packetise(
    blocks: Iterable[Packet], seconds: float, rates: Mapping[str, float]
) -> Iterator[Packet]:
    """`blocks` come in order of start time. `rates` lists the channels in the order to keep."""
    if not 1e-3 <= seconds <= 3600:
        raise InputError(f"a packet must hold from 0.001 to 3600 seconds, not {seconds:g}")
    packet_ns = round(seconds * NS_PER_SECOND)
    order = {name: index for index, name in enumerate(rates)}
    # Joining and stacking cost by the channel, so they are done for many packets at once.
    each = min(_VALUES_PER_ROUND / (seconds * sum(rates.values())), _PACKETS_PER_ROUND / len(rates))
    for parts in _rounds(blocks, packet_ns * max(1, min(int(each), 240))):
        by_channels = defaultdict(list)
        for part in parts:
            by_channels[part.channels].append(part)
        joined = [block for same in by_channels.values() for block in join(same, _JOIN_SAMPLES)]
        joined.sort(key=lambda block: order[block.channels[0]])
        packets = [packet for block in _stack(joined, seconds) for packet in _cut(block, packet_ns)]
        yield from sorted(packets, key=lambda packet: packet.start_ns)


def join(parts: Sequence[Packet], tolerance: float) -> Iterator[Packet]:
    """Joins each run of parts whose times agree with one clock to within `tolerance` samples."""
    first = 0
    while first < len(parts):
        head, stop = parts[first], first + 1
        length = head.samples.shape[1]
        while stop < len(parts) and parts[stop].rate == head.rate:
            position = (parts[stop].start_ns - head.start_ns) * head.rate / NS_PER_SECOND
            if abs(position - length) > tolerance:
                break
            length += parts[stop].samples.shape[1]
            stop += 1
        samples = np.concatenate([part.samples for part in parts[first:stop]], axis=1)
        yield Packet(head.channels, head.start_ns, head.rate, samples)
        first = stop


def clip(packet: Packet, start_ns: int, end_ns: int) -> Packet:
    """The samples from `start_ns` up to `end_ns`, which may be none."""
    return _slice(packet, _samples_before(packet, start_ns), _samples_before(packet, end_ns))


def take_channels(packet: Packet, keep: Sequence[bool]) -> Packet:
    channels = tuple(compress(packet.channels, keep))
    return Packet(channels, packet.start_ns, packet.rate, packet.samples[np.array(keep)])


def _rounds(blocks: Iterable[Packet], round_ns: int) -> Iterator[list[Packet]]:
    """The parts of the blocks that fall in each stretch of `round_ns`, skipping empty stretches."""
    source = iter(blocks)
    upcoming = next(source, None)
    active: list[tuple[Packet, int]] = []  # A block, and how many of its samples have gone.
    while active or upcoming is not None:
        times = [_time_of(block, done) for block, done in active]
        earliest = min(times if upcoming is None else [*times, upcoming.start_ns])
        end_ns = (earliest // round_ns + 1) * round_ns
        while upcoming is not None and upcoming.start_ns < end_ns:
            active.append((upcoming, 0))
            upcoming = next(source, None)
        parts, unfinished = [], []
        for block, done in active:
            stop = done
            if _time_of(block, done) < end_ns:
                stop = max(done + 1, _samples_before(block, end_ns))
                parts.append(_slice(block, done, stop))
            if stop < block.samples.shape[1]:
                unfinished.append((block, stop))
        active = unfinished
        yield parts


def _stack(blocks: Iterable[Packet], seconds: float) -> Iterator[Packet]:
    """Puts together the channels that share their sample times, as far as a packet has room."""
    grids = defaultdict(list)
    copies: dict[tuple[object, ...], int] = defaultdict(int)
    for block in blocks:
        grid = (block.start_ns, block.rate, block.samples.shape[1], block.samples.dtype)
        copies[grid, block.channels] += 1  # A duplicate must not share a packet with its original.
        grids[grid, copies[grid, block.channels]].append(block)
    for same in grids.values():
        channels = tuple(name for block in same for name in block.channels)
        if len(set(channels)) < len(channels):
            yield from same
            continue
        start_ns, rate = same[0].start_ns, same[0].rate
        samples = np.concatenate([block.samples for block in same])
        room = max(1, min(_CHANNELS_PER_PACKET, _VALUES_PER_PACKET // math.ceil(rate * seconds)))
        for row in range(0, len(channels), room):
            yield Packet(channels[row : row + room], start_ns, rate, samples[row : row + room])


def _cut(block: Packet, packet_ns: int) -> Iterator[Packet]:
    first, length = 0, block.samples.shape[1]
    while first < length:
        start_ns = _time_of(block, first)
        stop = max(first + 1, _samples_before(block, (start_ns // packet_ns + 1) * packet_ns))
        stop = min(stop, first + _VALUES_PER_PACKET)
        samples = np.ascontiguousarray(block.samples[:, first:stop])
        yield Packet(block.channels, start_ns, block.rate, samples)
        first = stop


def _slice(packet: Packet, first: int, stop: int) -> Packet:
    return Packet(
        packet.channels, _time_of(packet, first), packet.rate, packet.samples[:, first:stop]
    )


def _time_of(packet: Packet, index: int) -> int:
    return packet.start_ns + round(index * NS_PER_SECOND / packet.rate)


def _samples_before(packet: Packet, time_ns: int) -> int:
    """How many samples have a time before `time_ns`, once it is rounded to the nanosecond."""
    position = (time_ns - packet.start_ns - 0.5) * packet.rate / NS_PER_SECOND
    return min(max(math.ceil(position), 0), packet.samples.shape[1])
