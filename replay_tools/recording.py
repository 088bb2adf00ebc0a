"""A recording of any length: its channels, and its samples in time order."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field

from netcp_stream.packet import NS_PER_SECOND, Packet

from .catalogue import TIME_LIMIT_NS, Catalogue, Piece
from .packetiser import PACKET_SECONDS, clip, join, packetise, take_channels

_BREAK_SAMPLES = 0.5  # A smaller step in time is jitter, and not a gap or an overlap.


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
