"""All that a network sent: samples, onsets or both, in the order in which a daemon would get it."""

import heapq
import os
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from operator import itemgetter
from typing import Any

import numpy as np
from numpy.typing import NDArray

from netcp_core.errors import InputError
from netcp_stream.channels.selection import ChannelFilter, list_names
from netcp_stream.message import format_time, parse_time
from netcp_stream.onset import Input
from netcp_stream.packet import NS_PER_SECOND, Packet
from netcp_stream.presets.choice import TELLING_SAMPLES
from replay_tools.onsets.reader import open_onsets
from replay_tools.onsets.table import OnsetTable
from replay_tools.readers.opening import log_notes, open_recording
from replay_tools.readers.options import ReadOptions
from replay_tools.recording import PACKET_SECONDS, Recording

Timed = tuple[int, Input]  # when it is due, in nanoseconds, and what


@dataclass(frozen=True)
class Feed:
    """Channels of samples and channels of onsets, as one network. Either may be absent.

    Args:
        recording: the samples.
        onsets: the onsets.
        limits: if given, only what lies between these two times, in nanoseconds since 1970.

    >>> np.save("pump.npy", np.zeros((2, 100)))
    >>> recording = rt.open_recording("pump.npy", rt.ReadOptions(rate=10))
    >>> len(rt.Feed(recording, rt.OnsetTable.of([ns.Onset("alarm", 10**9)])).names)
    3
    """

    recording: Recording | None = None
    onsets: OnsetTable | None = None
    limits: tuple[int, int] | None = None

    def __post_init__(self) -> None:
        if self.recording and self.onsets:
            both = sorted(set(self.recording.names) & set(self.onsets.names))
            if both:
                raise InputError(
                    f"a channel gives samples or onsets, and these have both: {list_names(both)}"
                )

    @classmethod
    def of(cls, source: "Source") -> "Feed":
        if isinstance(source, Feed):
            return source
        return cls(onsets=source) if isinstance(source, OnsetTable) else cls(source)

    @property
    def names(self) -> list[str]:
        return [name for part in self._parts() for name in part.names]

    @property
    def rates(self) -> dict[str, float]:
        """Of the channels that have samples."""
        return {each.name: each.rate for each in self.recording.channels} if self.recording else {}

    @property
    def start_ns(self) -> int:
        return min(part.start_ns for part in self._parts())

    @property
    def end_ns(self) -> int:
        if self.recording and self.onsets:  # The table's quiet end is no gap in the samples.
            return max(self.recording.end_ns, int(self.onsets.rows["known_ns"][-1]) + 1)
        return self._parts()[0].end_ns

    def span(self, start: str | None, end: str | None) -> tuple[int, int]:
        """`--start` and `--end` in nanoseconds. Each is a time, or seconds from the beginning."""
        first_ns, last_ns = self.start_ns, self.end_ns
        start_ns = max(first_ns, _moment(start, "--start", first_ns, first_ns))
        end_ns = min(last_ns, _moment(end, "--end", first_ns, last_ns))
        if start_ns >= end_ns:
            raise InputError(
                "there is nothing between --start and --end; "
                f"the recording runs from {format_time(first_ns)} to {format_time(last_ns)}"
            )
        return start_ns, end_ns

    def between(self, start: str | None, end: str | None) -> "Feed":
        return replace(self, limits=self.span(start, end)) if start or end else self

    def first_samples(self, names: Iterable[str]) -> dict[str, NDArray[Any]]:
        """What the engine would choose a preset from: these channels, until one has enough."""
        firsts: dict[str, NDArray[Any]] = {}
        for packet in self.recording.select(names).packets() if self.recording else ():
            if len(firsts.get(packet.channels[0], ())) >= TELLING_SAMPLES:
                break
            for name, samples in zip(packet.channels, packet.samples, strict=True):
                firsts[name] = np.r_[firsts.get(name, []), samples]
        return firsts

    def select(self, names: Iterable[str]) -> "Feed":
        """The same feed with only these channels."""
        wanted = set(names)
        recording = self.recording and self.recording.select(wanted)
        onsets = self.onsets and self.onsets.select(wanted)
        recording = recording if recording and recording.channels else None
        return Feed(recording, onsets or None, self.limits)

    def timed(
        self,
        seconds: float = PACKET_SECONDS,
        start_ns: int | None = None,
        end_ns: int | None = None,
    ) -> Iterator[Timed]:
        """What lies between two times, each after the time at which it is due to be sent."""
        if self.limits and start_ns is None and end_ns is None:
            start_ns, end_ns = self.limits
        packets = self.recording.packets(seconds, start_ns, end_ns) if self.recording else ()
        last_ns = self.end_ns if end_ns is None else end_ns
        return merged(packets, self.onsets.timed(start_ns, last_ns) if self.onsets else ())

    def packets(
        self,
        seconds: float = PACKET_SECONDS,
        start_ns: int | None = None,
        end_ns: int | None = None,
    ) -> Iterator[Input]:
        return map(itemgetter(1), self.timed(seconds, start_ns, end_ns))

    def _parts(self) -> list[Recording | OnsetTable]:
        return [part for part in (self.recording, self.onsets) if part]


Source = Recording | OnsetTable | Feed


def open_feed(
    files: Sequence[os.PathLike[str]],
    onsets: os.PathLike[str] | None,
    options: ReadOptions,
    newest: int | None = None,
) -> Feed:
    """What a command's FILE arguments and `--onsets` name."""
    if not onsets:
        if not files:
            raise InputError("give files of samples, or a table with --onsets")
        return Feed(open_recording(files, options))
    if not files:
        return Feed(onsets=open_onsets(onsets, options, newest=newest))
    # A glob need match on one side only, and the flags that name columns are about the files.
    everything = replace(options, channels=(), exclude=())
    by_headings = replace(everything, time_column=(), channel_column=())
    recording, table = (
        open_recording(files, everything),
        open_onsets(onsets, by_headings, newest=newest),
    )
    names, wanted = recording.names + table.names, ChannelFilter(options.channels, options.exclude)
    log_notes([f"no channel matches {pattern!r}" for pattern in wanted.unmatched(names)])
    kept = wanted.choose(names)
    return Feed(Feed(recording).select(kept).recording, table.select(kept) or None)


def merged(packets: Iterable[Packet], others: Iterable[Timed]) -> Iterator[Timed]:
    return heapq.merge(_when_complete(packets), others, key=itemgetter(0))


def _when_complete(packets: Iterable[Packet]) -> Iterator[Timed]:
    """A sensor sends a packet once it has the last sample."""
    due_ns = -(2**63)
    for packet in packets:
        due_ns = max(due_ns, packet.end_ns - round(NS_PER_SECOND / packet.rate))
        yield due_ns, packet


def _moment(text: str | None, flag: str, origin_ns: int, default_ns: int) -> int:
    if text is None:
        return default_ns
    try:
        is_offset = text.replace(".", "", 1).isdigit()
        return origin_ns + round(float(text) * NS_PER_SECOND) if is_offset else parse_time(text)
    except (ValueError, OverflowError):
        raise InputError(
            f"{flag} takes seconds from the recording's start, or a time such as "
            f"{format_time(origin_ns)[:19]}, not {text!r}"
        ) from None
